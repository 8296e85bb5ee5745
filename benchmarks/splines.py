"""The studies of Gijbels, Prosdocimi and Claeskens (section 4), and selection among splines."""

import numpy as np
from common import publish, replicate
from scipy import special

from dispreg import JointMeanDispersionRegressor, SmoothICRegressor, Spline, families


def normal(x):
    wave = 8 * np.sin(0.1 - 5 * x) * np.cos(8 * x + 0.1) ** 2
    return 8.2 + 45 * np.sin(3 * x) * np.cos(7 * x) ** 2, 12 + wave + 2 * np.log(4.2 * x + 0.1)


def poisson(x):
    mean = 26 + 40 * x + 48 * (x - 0.6) ** 2 + 16 * np.sin(6 * x)
    return mean, 1.7 - 0.3 * x**2 + 0.4 * np.sin(6 * x)


def low_poisson(x):
    return poisson(x)[0] / 25, poisson(x)[1]


def binomial(x):
    mean = special.expit(-2.5 + 7.5 * x**2 + 3.3 * x**2 * np.sin(6 * x))
    return mean, np.exp(0.8 - 0.8 * np.cos(4 * x + 0.2) * np.sin(6 * x))


def logit(mu):
    return special.logit(mu)


# truth, family, link, n, trials, basis sizes (the paper's knots plus 4)
STUDIES = {
    "normal": (normal, families.Normal(), np.positive, 250, 1.0, (44, 38)),
    "Poisson, high mean": (poisson, families.DoublePoisson(), np.log, 210, 1.0, (49, 34)),
    "Poisson, low mean": (low_poisson, families.DoublePoisson(), np.log, 210, 1.0, (49, 34)),
    "binomial, 220 trials": (binomial, families.DoubleBinomial(), logit, 200, 220.0, (49, 42)),
    "binomial, 20 trials": (binomial, families.DoubleBinomial(), logit, 200, 20.0, (49, 42)),
}
METHODS = {
    "REML": {},
    "REML, `reml=True`": {"reml": True},
    "GCV": {"smoothing": "gcv"},
    "constant dispersion": {"dispersion_features": []},
}
GRID = np.linspace(0.02, 0.98, 200)


def curves(rng, study, method):
    truth, family, link, n, trials, sizes = STUDIES[study]
    x = rng.uniform(0, 1, n)
    mu, phi = truth(x)
    y = family.distribution(mu, phi / trials, np.full(n, trials)).rvs(random_state=rng)
    terms = {"mean_features": [Spline(0, sizes[0])], "dispersion_features": [Spline(0, sizes[1])]}
    model = JointMeanDispersionRegressor(
        family, penalty=None, var_weights=trials, **terms | METHODS[method]
    ).fit(x[:, None], y)
    parts = {
        "mean": (model.predict, link, model.intercept_),
        "dispersion": (model.predict_dispersion, np.log, model.dispersion_intercept_),
    }
    result = {"converged": model.converged_}
    for (part, (predict, to_link, intercept)), true in zip(parts.items(), truth(GRID), strict=True):
        result[f"{part} error"] = np.sum((predict(GRID[:, None]) - true) ** 2) / np.sum(true**2)
        if getattr(model, f"{part}_support_")[0]:
            curve, target = model.spline_curve(0, part, GRID), to_link(true) - intercept
            point, whole = ((b[:, 0] <= target) & (target <= b[:, 1]) for b in curve[-2:])
            result |= {f"{part} pointwise": point.mean(), f"{part} simultaneous": whole.all()}
    return result


def selection(rng, model):
    X = rng.uniform(0, 1, (500, 10))
    mean = np.sin(6 * X[:, 0]) + 4 * (X[:, 1] - 0.5) ** 2
    y = rng.normal(mean, np.exp((np.cos(5 * X[:, 1]) + np.sin(4 * X[:, 2]) - 1) / 2))
    terms = [Spline(column, 10) for column in range(10)]
    model.set_params(mean_features=terms, dispersion_features=terms).fit(X, y)
    result = {}
    for part, truth in (("mean", [0, 1]), ("dispersion", [1, 2])):
        kept = getattr(model, f"{part}_support_")
        result[f"{part}: lost, of 2"] = 2 - kept[truth].sum()
        result[f"{part}: false, of 8"] = kept.sum() - kept[truth].sum()
    return result


def main():
    rows = []
    for study in STUDIES:
        for method in METHODS:
            trials = replicate(100, curves, study, method)
            means, good = trials.mean(), trials[trials.converged]

            def coverage(part, means=means):
                keys = (f"{part} pointwise", f"{part} simultaneous")
                return ", ".join(f"{means[key]:.2f}" for key in keys if key in means)

            rows.append(
                {
                    "study": study,
                    "method": method,
                    "converged": f"{means.converged:.0%}",
                    "mean error": f"{good['mean error'].mean():.2g}",
                    "dispersion error": f"{good['dispersion error'].mean():.2g}",
                    "mean bands": coverage("mean"),
                    "dispersion bands": coverage("dispersion"),
                }
            )
    publish("curves", rows)
    selectors = {
        "group SCAD": JointMeanDispersionRegressor(),
        "group lasso": JointMeanDispersionRegressor(penalty="lasso"),
        "group MCP": JointMeanDispersionRegressor(penalty="mcp"),
        "smooth BIC": SmoothICRegressor(),
    }
    rows = [
        {"method": name, **replicate(40, selection, model).mean().map("{:.2f}".format)}
        for name, model in selectors.items()
    ]
    publish("spline_selection", rows)


if __name__ == "__main__":
    main()
