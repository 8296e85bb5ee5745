"""Ponnet et al.'s level and power studies (section 4), estimation error, and sparse recovery."""

import numpy as np
from common import DOCS, publish, replicate
from matplotlib import pyplot

from dispreg import JointMeanDispersionRegressor, RobustDERegressor, families, nested_test

SETTINGS = [(n, 0.0) for n in (50, 100, 250, 500)] + [(50, k / 20) for k in range(1, 6)]
# Table 1: the percentage of rejections at the 5% level, in the order of SETTINGS.
# The paper's program squares Huber's weights, so "huber" has no counterpart there.
PAPER = {
    "tukey": (7.7, 6.6, 6.5, 4.9, 8.5, 7.0, 6.8, 6.3, 5.2),
    "huber_squared": (7.6, 6.3, 6.2, 4.7, 5.5, 7.3, 15.0, 27.2, 58.6),
}
TITLES = {"tukey": "Tukey", "huber_squared": "squared Huber", "huber": "Huber"}
LEVEL_SAMPLES = {"tukey": 500, "huber_squared": 300, "huber": 500}


def counts(rng, mu, phi, fraction):
    """Double Poisson counts, of which the first are multiplied by ten."""
    ones = np.ones(mu.size)
    y = families.DoublePoisson().distribution(mu, phi * ones, ones).rvs(random_state=rng)
    y[: round(fraction * mu.size)] *= 10
    return y


def rejection(rng, psi, n, fraction, intercept, slope, phi, reduced_mean):
    """1 if the 5% test rejects, 0 if it does not, and NaN if the fit held the dispersion."""
    X = rng.uniform(-0.5, 0.5, (n, 1))
    y = counts(rng, np.exp(intercept + slope * X[:, 0]), phi, fraction)
    reduced, full = (
        RobustDERegressor("double_poisson", psi=psi, **params).fit(X, y)
        for params in (
            {"mean_features": reduced_mean, "fixed_dispersion": 1.0},
            {"dispersion_features": []},
        )
    )
    if "Dispersion: fixed at" in str(full.summary()):
        return np.nan
    return float(nested_test(reduced, full, X, y).p_value < 0.05)


def level():
    rows = []
    for index, (n, fraction) in enumerate(SETTINGS):
        row = {"n": n, "outliers": f"{fraction:.0%}"}
        untested = []
        for psi, title in TITLES.items():
            tests = replicate(LEVEL_SAMPLES[psi], rejection, psi, n, fraction, 3, 0, 1, [])[0]
            row[title] = f"{100 * tests.mean():.1f}"
            if psi in PAPER:
                row[title] += f" ({PAPER[psi][index]})"
            untested.append(str(tests.isna().sum()))
        rows.append(row | {"untested": ", ".join(untested)})
    publish("robust_level", rows)


def power():
    thetas = [0.25, 0.5, 0.7, 1, 1.4, 2, 3.5]
    figure, axes = pyplot.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
    for n, fraction in ((50, 0), (250, 0), (50, 0.1), (50, 0.25)):
        for ax, psi in zip(axes, ("huber", "tukey"), strict=True):
            rates = [
                replicate(80, rejection, psi, n, fraction, 2, -1, 1 / theta, [0])[0].mean()
                for theta in thetas
            ]
            ax.plot(thetas, rates, ".-", label=f"n = {n}, {fraction:.0%} outliers")
            ax.set(title=TITLES[psi], xlabel="1 / phi")
    axes[0].set_ylabel("power of the 5% test")
    axes[1].legend(fontsize="small")
    figure.savefig(DOCS / "figures" / "robust_power.png", dpi=90)


def errors(rng, fraction):
    X = rng.uniform(-1, 1, (200, 2))
    mean, dispersion = np.array([3, 0.5, -0.5]), np.array([0.5, 0.5, 0])
    y = counts(
        rng, np.exp(mean[0] + X @ mean[1:]), np.exp(dispersion[0] + X @ dispersion[1:]), fraction
    )
    models = {
        "maximum likelihood": JointMeanDispersionRegressor("double_poisson", penalty=None),
        "Huber": RobustDERegressor("double_poisson", psi="huber"),
        "squared Huber": RobustDERegressor("double_poisson", psi="huber_squared"),
        "Tukey": RobustDERegressor("double_poisson"),
    }
    result = {}
    for name, model in models.items():
        model.fit(X, y)
        fitted = np.r_[model.dispersion_intercept_, model.dispersion_coef_]
        result[f"{name} mean"] = np.sum((np.r_[model.intercept_, model.coef_] - mean) ** 2)
        result[f"{name} dispersion"] = np.sum((fitted - dispersion) ** 2)
    return result


def estimation():
    rows = []
    for fraction in (0, 0.05, 0.1, 0.25):
        means = replicate(150, errors, fraction).mean()
        cells = {
            name: f"{means[f'{name} mean']:.2g}, {means[f'{name} dispersion']:.2g}"
            for name in ("maximum likelihood", "Huber", "squared Huber", "Tukey")
        }
        rows.append({"outliers": f"{fraction:.0%}", **cells})
    publish("robust_error", rows)


def recovery(rng, model, fraction):
    X = rng.normal(size=(200, 100))
    mu, phi = np.exp(3 + X[:, :5] @ [0.3, -0.3, 0.2, -0.2, 0.15]), np.exp(0.8 * X[:, 5])
    model.fit(X, counts(rng, mu, phi, fraction))
    return {
        "mean: lost, of 5": 5 - model.mean_support_[:5].sum(),
        "mean: false": model.mean_support_[5:].sum(),
        "dispersion: lost, of 1": 1 - model.dispersion_support_[5],
        "dispersion: false": model.dispersion_support_.sum() - model.dispersion_support_[5],
    }


def sparse():
    models = {
        "robust adaptive lasso": RobustDERegressor("double_poisson", penalty="adaptive_lasso"),
        "robust SCAD": RobustDERegressor("double_poisson", penalty="scad"),
        "likelihood SCAD": JointMeanDispersionRegressor("double_poisson"),
    }
    rows = [
        {
            "method": name,
            "outliers": f"{fraction:.0%}",
            **replicate(30, recovery, model, fraction).mean().map("{:.2f}".format),
        }
        for name, model in models.items()
        for fraction in (0, 0.1)
    ]
    publish("robust_sparse", rows)


if __name__ == "__main__":
    for study in (level, estimation, sparse, power):
        study()
