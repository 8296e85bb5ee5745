"""The selection studies of Antoniadis et al. (section 6) and Wu et al. (section 4.1)."""

import numpy as np
from common import publish, replicate
from scipy import special

from dispreg import JointMeanDispersionRegressor, families

N = 200


def normal(rng, rho):
    """Equation 6.1, whose dispersion coefficients are those of the log standard deviation."""
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    X = rng.multivariate_normal(np.zeros(100), rho**lags, N, method="cholesky")
    mean = np.r_[2, np.repeat([3, 1.5, 0, 2], 3), np.zeros(88)]
    dispersion = 2 * np.r_[1, np.repeat([1, 0, 0.5, 0, 0.75], 3), np.zeros(85)]
    return families.Normal(), np.positive, X, X, mean, dispersion


def separate(rng, family, inverse, size, intercepts, dispersion_slope):
    slopes = np.isin(np.arange(size), [0, 1, 4])
    X, Z = rng.uniform(-1, 1, (2, N, size))
    mean, dispersion = np.r_[intercepts[0], slopes], np.r_[intercepts[1], dispersion_slope * slopes]
    return family, inverse, X, Z, mean, dispersion


# design, arguments, the paper's wrong choices and errors (mean, dispersion)
STUDIES = {
    "normal, 100 candidates": (normal, [0.0], "0.76, 3.99", "2.08, 2.77"),
    "the same, correlation 0.5": (normal, [0.5], "3.17, 7.45", "13.87, 4.65"),
    "simplex": (
        separate,
        [families.Simplex(), lambda eta: special.expit(eta), 15, (2, 1), 1],
        "0.05, 0.04",
        "0.0018, 0.14",
    ),
    "inverse Gaussian": (
        separate,
        [families.InverseGaussian(), np.exp, 15, (2, 1), 1],
        "not given",
        "0.59, 0.27",
    ),
    "lognormal (Wu et al.)": (
        separate,
        [families.LogNormalMean(), np.exp, 8, (0, 0), 0.8],
        "0, 0.07",
        "0.016, 0.55",
    ),
}


def trial(rng, name):
    design, arguments, *_ = STUDIES[name]
    family, inverse, X, Z, mean, dispersion = design(rng, *arguments)
    mu, phi = inverse(mean[0] + X @ mean[1:]), np.exp(dispersion[0] + Z @ dispersion[1:])
    y = family.distribution(mu, phi, np.ones(N)).rvs(random_state=rng)
    size, result = X.shape[1], {}
    first, second = np.arange(size), size + np.arange(size)
    fits = {
        "ours": ("scad", first, second),
        "oracle": (None, first[mean[1:] != 0], second[dispersion[1:] != 0]),
    }
    for who, (penalty, in_mean, in_dispersion) in fits.items():
        model = JointMeanDispersionRegressor(
            family, penalty=penalty, mean_features=in_mean, dispersion_features=in_dispersion
        ).fit(np.c_[X, Z], y)
        found = {
            "mean": (np.r_[model.intercept_, model.coef_[first]], mean),
            "dispersion": (
                np.r_[model.dispersion_intercept_, model.dispersion_coef_[second]],
                dispersion,
            ),
        }
        for part, (coef, truth) in found.items():
            result[f"{who} wrong {part}"] = np.sum((coef[1:] != 0) != (truth[1:] != 0))
            result[f"{who} error {part}"] = np.sum((coef - truth) ** 2)
    return result


def main():
    rows = []
    for name, (_, _, wrong, error) in STUDIES.items():
        means = replicate(150, trial, name).mean()

        def pair(key, means=means):
            return f"{means[f'{key} mean']:.2g}, {means[f'{key} dispersion']:.2g}"

        rows.append(
            {
                "study": name,
                "wrong choices": pair("ours wrong"),
                "in the paper": wrong,
                "squared error": pair("ours error"),
                "with the true columns": pair("oracle error"),
                "the paper's error": error,
            }
        )
    publish("selection", rows)


if __name__ == "__main__":
    main()
