"""The data of the comparison with other packages. Each workload has held-out rows."""

from dataclasses import dataclass

import numpy as np


@dataclass
class Workload:
    task: str
    family: str
    X: np.ndarray
    y: np.ndarray
    new_X: np.ndarray
    new_y: np.ndarray
    # Which columns matter to the mean and to the dispersion, where that is known.
    truth: np.ndarray | None = None


def held_out(task, family, X, y, n, truth=None):
    return Workload(task, family, X[:n], y[:n], X[n:], y[n:], truth)


def dense(rng, family, task="plain"):
    X = rng.normal(size=(105_000, 20))
    mean = rng.choice([-0.15, 0.15], 20)
    dispersion = rng.choice([-0.1, 0.1], 20) * (task == "plain")
    eta, phi = 1 + X @ mean, np.exp(X @ dispersion - 1)
    y = rng.normal(eta, phi**0.5) if family == "normal" else rng.gamma(1 / phi, np.exp(eta) * phi)
    return held_out(task, family, X, y, 100_000)


def sparse(rng, n, p):
    X, coef = rng.normal(size=(n + 5000, p)), np.zeros((2, p))
    coef[0, :6], coef[1, 4:10] = [3, -3, 2, -2, 1.5, 1.5], [1, -1, 0.75, -0.75, 0.5, 0.5]
    y = rng.normal(X @ coef[0], np.exp((1 + X @ coef[1]) / 2))
    return held_out("selection", "normal", X, y, n, coef != 0)


def additive(rng):
    a, b, c = (X := rng.uniform(0, 1, (25_000, 3))).T
    y = rng.normal(
        np.sin(5 * a) + b**3 + np.cos(9 * c) / 2, np.exp((np.sin(4 * b) - a * a + c) / 2)
    )
    return held_out("additive", "normal", X, y, 20_000)


def spoiled_counts(rng):
    X = rng.uniform(-0.5, 0.5, (105_000, 10))
    y = rng.poisson(np.exp(3 + X[:, 0] - X[:, 1])).astype(float)
    y[:5000] *= 10
    return held_out("robust", "double_poisson", X, y, 100_000)


def shuffled(rng, task, X, y):
    order = rng.permutation(len(y))
    return held_out(task, "normal", X[order], y[order], 2 * len(y) // 3)


def diabetes(rng):
    from sklearn.datasets import load_diabetes

    return shuffled(rng, "selection", *load_diabetes(return_X_y=True))


def engel(rng):
    from statsmodels.datasets import engel

    table = engel.load_pandas().data
    return shuffled(rng, "plain", table[["income"]].to_numpy(), table.foodexp.to_numpy())


# The data, and who is compared with dispreg on it.
WORKLOADS = {
    "normal, 100,000 x 20": (lambda rng: dense(rng, "normal"), ["ondil", "gamlss"]),
    "gamma, 100,000 x 20": (lambda rng: dense(rng, "gamma"), ["ondil", "gamlss"]),
    "gamma GLM, 100,000 x 20": (lambda rng: dense(rng, "gamma", "constant"), ["glum"]),
    "selection, 10,000 x 200": (lambda rng: sparse(rng, 10_000, 200), ["ondil"]),
    "selection, 200 x 100": (lambda rng: sparse(rng, 200, 100), ["ondil", "ngboost"]),
    "3 + 3 splines, 20,000": (additive, ["mgcv"]),
    "5% outliers, 100,000 x 10": (spoiled_counts, ["robustbase"]),
    "diabetes (scikit-learn)": (diabetes, ["ondil", "ngboost"]),
    "Engel (statsmodels)": (engel, ["ondil", "gamlss", "ngboost"]),
}
