"""SmoothICRegressor against exhaustive search, and in O'Neill and Burke's study (section 3)."""

import itertools

import numpy as np
from common import publish, replicate

from dispreg import JointMeanDispersionRegressor, SmoothICRegressor

MEAN = np.array([1, 0.5, 0.5, 1, 0.5, 1, 0, 0, 0, 0, 0, 0])
DISPERSION = np.array([0.5, 1, 0.5, 1, 0, 0, 0.5, 1, 0, 0, 0, 0])
# Which four columns are binary is our choice.
BINARY = [3, 5, 7, 11]

# The paper's figures at n = 100, 500 and 1000. Those of its Table 4 are averaged over a part's
# six slopes, as ours are.
PAPER = {
    "mean: zeros found, of 6": (5.28, 5.89, 5.93),
    "mean: true columns lost": (0, 0, 0),
    "mean: true model found": (0.53, 0.90, 0.94),
    "mean: squared error": (0.06, 0, 0),
    "mean: sd of estimates": (0.075, 0.022, 0.012),
    "mean: standard error": (0.05, 0.022, 0.012),
    "mean: coverage of slopes": (0.81, 0.94, 0.943),
    "dispersion: zeros found, of 6": (5.50, 5.91, 5.94),
    "dispersion: true columns lost": (0.64, 0, 0),
    "dispersion: true model found": (0.31, 0.91, 0.94),
    "dispersion: squared error": (0.59, 0.04, 0.02),
    "dispersion: sd of estimates": (0.265, 0.07, 0.045),
    "dispersion: standard error": (0.148, 0.067, 0.05),
    "dispersion: coverage of slopes": (0.76, 0.94, 0.948),
    "prediction coverage, low spread": (0.78, 0.93, 0.94),
    "prediction coverage, middle": (0.89, 0.95, 0.95),
    "prediction coverage, high spread": (0.94, 0.95, 0.95),
    "prediction coverage": (0.86, 0.94, 0.95),
}


def against_all_subsets(rng, n, correlation):
    X = np.sqrt(1 - correlation) * rng.normal(size=(n, 4))
    X += np.sqrt(correlation) * rng.normal(size=(n, 1))
    mean, dispersion = rng.normal(0, 0.5, (2, 4)) * (rng.random((2, 4)) < 0.6)
    y = rng.normal(X @ mean, np.exp(X @ dispersion / 2))
    masks = list(itertools.product([False, True], repeat=4))
    fits = (
        JointMeanDispersionRegressor(penalty=None, mean_features=a, dispersion_features=b).fit(X, y)
        for a, b in itertools.product(masks, masks)
    )
    best = min(fit.bic_ for fit in fits if fit.converged_)
    return {
        name: SmoothICRegressor(refine=refine).fit(X, y).bic_ < best + 1e-4
        for name, refine in (("telescope alone", False), ("with refine", True))
    }


def draw(rng, n):
    X = rng.normal(size=(n, 12))
    X[:, BINARY] = np.sign(X[:, BINARY])
    return X, rng.normal(X @ MEAN, np.exp(X @ DISPERSION / 2))


def trial(rng, n):
    X, y = draw(rng, n)
    model, result = SmoothICRegressor().fit(X, y), {}
    for part, prefix, truth in (("mean", "", MEAN), ("dispersion", "dispersion_", DISPERSION)):
        coef, error = getattr(model, f"{prefix}coef_"), getattr(model, f"{prefix}coef_se_")
        real, miss = truth != 0, getattr(model, f"{prefix}intercept_") + X @ (coef - truth)
        result |= {
            f"{part}: zeros found, of 6": np.sum(coef[~real] == 0),
            f"{part}: true columns lost": np.sum(coef[real] == 0),
            f"{part}: true model found": np.all((coef != 0) == real),
            f"{part}: squared error": np.mean(miss**2),
            f"{part}: standard error": error[real].mean(),
            f"{part}: coverage of slopes": np.mean((np.abs(coef - truth) < 1.96 * error)[real]),
            f"{part} slopes": coef[real],
        }
    X, y = draw(rng, 300)
    low, high = model.predict_interval(X).T
    thirds = ((low < y) & (y < high))[np.argsort(X @ DISPERSION)].reshape(3, -1).mean(axis=1)
    names = (f"prediction coverage, {third}" for third in ("low spread", "middle", "high spread"))
    return result | dict(zip(names, thirds, strict=True)) | {"prediction coverage": thirds.mean()}


def main():
    rows = [
        {
            "n": n,
            "correlation": rho,
            **replicate(100, against_all_subsets, n, rho).mean().map("{:.0%}".format),
        }
        for n, rho in ((60, 0.0), (60, 0.8), (200, 0.8))
    ]
    publish("exhaustive", rows)
    rows = [{"ours (the paper's)": name} for name in PAPER]
    for index, n in enumerate((100, 500, 1000)):
        trials = replicate(500, trial, n)
        for part in ("mean", "dispersion"):
            spread = np.std(trials.pop(f"{part} slopes").tolist(), axis=0).mean()
            trials[f"{part}: sd of estimates"] = spread
        for row, (name, figures) in zip(rows, PAPER.items(), strict=True):
            row[f"n = {n}"] = f"{trials[name].mean():.3f} ({figures[index]})"
    publish("smooth_ic", rows)


if __name__ == "__main__":
    main()
