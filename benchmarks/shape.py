"""Families with shape parameters: calibration, tests on a boundary, and selection."""

import time

import numpy as np
from common import publish, replicate
from scipy import special

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import SmoothICRegressor, families, nested_test

# A family, its inverse link, the mean's intercept, a typical phi, and each shape's intercept.
DESIGNS = {
    "student_t": (families.StudentT(None), np.positive, 1.0, 1.0, [1.4]),
    "tweedie": (families.Tweedie(None), np.exp, 1.0, 1.0, [0.0]),
    "box_cox_normal": (families.BoxCoxNormal(), np.exp, 1.0, 0.04, [0.0]),
    "box_cox_t": (families.BoxCoxT(), np.exp, 1.0, 0.04, [0.0, 1.6]),
    "sinh_arcsinh": (families.SinhArcsinh(), np.positive, 1.0, 0.25, [0.3, -0.2]),
    "zero_inflated_poisson": (families.ZeroInflated(families.Poisson()), np.exp, 1.5, 1.0, [-1.0]),
    "zero_inflated_negative_binomial": (
        families.ZeroInflated(families.NegativeBinomial()),
        np.exp,
        2.0,
        0.3,
        [-1.0],
    ),
    "zero_adjusted_gamma": (families.ZeroInflated(families.Gamma()), np.exp, 1.0, 0.3, [-1.0]),
    "inflated_beta": (families.InflatedBeta(), special.expit, -0.5, 0.1, [-1.5, -1.5]),
}


def truth(name, eta, zeta, shapes):
    """The distribution at these departures from the typical linear predictors."""
    family, inverse, intercept, phi, intercepts = DESIGNS[name]
    predictors = [each + shape for each, shape in zip(intercepts, shapes, strict=True)]
    phi = phi * np.exp(zeta * (family.fixed_phi is None))
    at = family.with_shape(family.shape_from_predictors(predictors))
    return at.distribution(inverse(intercept + eta), phi, np.ones(eta.size))


def shape_names(name):
    return [each.name for each in DESIGNS[name][0].shape_parameters]


def calibration(rng, name, n):
    names, slope = shape_names(name), 0.5

    def draw(size):
        X = rng.uniform(-1, 1, (size, 5))
        return X, truth(name, 0.5 * X[:, 0], 0.8 * X[:, 1], slope * X.T[2 : 2 + len(names)])

    def fit(extra):
        shapes = {key: [2 + k, *extra] for k, key in enumerate(names)}
        terms = {"mean_features": [0], "dispersion_features": [1], "shape_features": shapes}
        return Joint(DESIGNS[name][0], penalty=None, **terms).fit(X, y)

    (X, law), (new, new_law) = draw(n), draw(90)
    y = law.rvs(random_state=rng)
    model = fit([])
    low, high = model.predict_interval(new).T
    errors = [
        (model.shape_coef_[key][2 + k] - slope) / model.shape_coef_se_[key][2 + k]
        for k, key in enumerate(names)
    ]
    return {
        "below": np.mean(new_law.cdf(low) - new_law.pmf(low)),
        "above": np.mean(new_law.sf(high)),
        "mean slope": abs(model.coef_[0] - 0.5) < 1.96 * model.coef_se_[0],
        "shape slopes": np.mean(np.abs(errors) < 1.96),
        "test level": nested_test(model, fit([4]), X, y).p_value < 0.05,
        "converged": model.converged_,
    }


# The true family with its phi, a larger one, and that one's shape features.
BOUNDARIES = {
    "normal in student_t": (families.Normal(), 1.0, families.StudentT(None), None),
    "poisson in negative_binomial": (families.Poisson(), 1.0, "negative_binomial", None),
    "poisson in zero_inflated_poisson": (families.Poisson(), 1.0, "zero_inflated_poisson", None),
    "the same, with a slope in zero": (
        families.Poisson(),
        1.0,
        "zero_inflated_poisson",
        {"zero": [0]},
    ),
    "negative_binomial in its zero-inflated form": (
        families.NegativeBinomial(),
        0.5,
        "zero_inflated_negative_binomial",
        None,
    ),
}


def boundary(rng, name, n=500):
    small, phi, large, shapes = BOUNDARIES[name]
    X = rng.uniform(-1, 1, (n, 1))
    y = small.distribution(np.exp(0.7 + X[:, 0] / 2), np.full(n, phi), np.ones(n)).rvs(
        random_state=rng
    )
    common = {"penalty": None, "dispersion_features": [], "mean_link": "log"}
    reduced, full = Joint(small, **common), Joint(large, shape_features=shapes, **common)
    return {"test level": nested_test(reduced.fit(X, y), full.fit(X, y), X, y).p_value < 0.05}


def selection(rng, name, n, estimator):
    """Of 20 candidates, two of its own act in each part."""
    names, X = shape_names(name), rng.uniform(-1, 1, (n, 20))
    eta, zeta, *shapes = X.T[: 4 + 2 * len(names) : 2] - X.T[1 : 4 + 2 * len(names) : 2]
    y = truth(name, 0.5 * eta, 0.8 * zeta, shapes).rvs(random_state=rng)
    start = time.process_time()
    model = estimator(DESIGNS[name][0], shape_features=dict.fromkeys(names)).fit(X, y)
    seconds = time.process_time() - start
    kept = np.array(
        [model.mean_support_, model.dispersion_support_, *model.shape_support_.values()]
    )
    acts = np.arange(20) // 2 == np.arange(len(kept))[:, None]
    return {
        "missed": (acts & ~kept).sum(axis=1),
        "false": (kept & ~acts).sum(axis=1),
        "seconds": seconds,
    }


def selection_row(name, n, estimator):
    found = replicate(20, selection, name, n, estimator)
    by_part = {
        key: ", ".join(map("{:.2f}".format, np.mean(found[key].tolist(), axis=0)))
        for key in ("missed", "false")
    }
    label = "SCAD" if estimator is Joint else "smooth BIC"
    return {
        "family": name,
        "n": n,
        "by": label,
        **by_part,
        "seconds": f"{found.seconds.median():.1f}",
    }


def main():
    def averages(*arguments):
        return replicate(300, *arguments).mean().map("{:z.3f}".format)

    rows = [
        {"family": f, "n": n, **averages(calibration, f, n)} for f in DESIGNS for n in (300, 2000)
    ]
    publish("shape_calibration", rows)
    publish("boundary", [{"test": name, **averages(boundary, name)} for name in BOUNDARIES])
    rows = [
        selection_row(name, n, estimator)
        for name in ("zero_inflated_negative_binomial", "box_cox_t")
        for n in (1000, 4000)
        for estimator in (Joint, SmoothICRegressor)
    ]
    publish("shape_selection", rows)


if __name__ == "__main__":
    main()
