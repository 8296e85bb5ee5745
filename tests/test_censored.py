import pickle

import mpmath
import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, lognormal_by_mean, numerical_gradient, simulate, weibull
from numpy.testing import assert_allclose
from scipy import integrate, stats
from shape_laws import ALL_LAWS, family_of, shape_at, simulate_shape, typical_family
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RandomEffect, RobustDERegressor, SmoothICRegressor, Spline, metrics, nested_test

CONTINUOUS = [
    name for name, law in ALL_LAWS.items() if not (law.discrete or law.atoms or name == "von_mises")
]


def censor(y, seed=5):
    """Left, right and interval censoring at limits that do not depend on a row's y."""
    low, middle, upper, high = np.quantile(y, [0.15, 0.4, 0.6, 0.75])
    bounds, is_watched = np.c_[y, y], np.random.default_rng(seed).random(y.size) < 0.3
    bounds[~is_watched & (y < low)] = -np.inf, low
    bounds[~is_watched & (y > middle) & (y < upper)] = middle, upper
    bounds[~is_watched & (y > high)] = high, np.inf
    return bounds


@pytest.mark.parametrize("name", CONTINUOUS)
def test_the_fit_maximises_the_integrated_density(name):
    law = ALL_LAWS[name]
    X, y = simulate(name, 150) if name in LAWS else simulate_shape(name, 250, slope=0)
    bounds, columns = censor(y), [0, 2 if name in LAWS else 1]
    terms = {"mean_features": columns[:1], "dispersion_features": columns[1:]}
    model = Joint(family_of(name), penalty=None, censored=True, **terms).fit(X, bounds)
    is_exact, (lower, upper) = bounds[:, 0] == bounds[:, 1], np.clip(bounds, *law.support).T

    def log_likelihood(coef):
        mu = law.inverse_link(coef[0] + coef[1] * X[:, 0])
        phi = np.exp(coef[2] + coef[3] * X[:, columns[1]])
        shape = shape_at(name, dict(zip(law.shape, coef[4:], strict=True)))

        def density(y, mu, phi):
            with np.errstate(all="ignore"):
                return np.nan_to_num(np.exp(law.logpdf(y, mu, phi, 1, **shape)), posinf=0)

        ends = lower[~is_exact], upper[~is_exact]
        mass = integrate.tanhsinh(
            density, *ends, args=(mu[~is_exact], phi[~is_exact]), minlevel=6, maxlevel=6
        )
        return np.log(mass.integral).sum() + law.logpdf(y, mu, phi, 1, **shape)[is_exact].sum()

    table = model.summary().to_frame()
    coef = table.estimate.to_numpy()
    assert model.log_likelihood_ == pytest.approx(log_likelihood(coef), abs=1e-6)
    assert model.score(X, bounds) == pytest.approx(model.log_likelihood_ / y.size)
    assert_allclose(numerical_gradient(log_likelihood, coef, 1e-5) * table.std_error, 0, atol=1e-3)
    # One direction that moves every coefficient checks the whole information.
    covariance = model.covariance_[np.ix_(*[model.covariance_.diagonal() > 0] * 2)]
    step = 0.01 * np.linalg.cholesky(covariance) @ np.cos(np.arange(coef.size))
    fall = 2 * log_likelihood(coef) - log_likelihood(coef + step) - log_likelihood(coef - step)
    assert fall == pytest.approx(step @ np.linalg.solve(covariance, step), rel=2e-3)


@pytest.mark.parametrize("name", CONTINUOUS)
def test_narrow_intervals_give_the_uncensored_fit(name):
    X, y = simulate(name) if name in LAWS else simulate_shape(name, 500, slope=0)
    exact = Joint(family_of(name), penalty=None, cov_type="observed").fit(X, y)
    model = Joint(family_of(name), penalty=None, censored=True).fit(X, np.c_[y - 1e-11, y + 1e-11])
    assert_allclose(coefficients(model), coefficients(exact), atol=1e-5)
    assert_allclose(model.coef_se_, exact.coef_se_, rtol=1e-3)


def regularised_gamma(a, low, high):
    return mpmath.gammainc(a, low, high, regularized=True)


def inverse_gaussian_tail(y, mu, phi):
    root = mpmath.sqrt(1 / (phi * y))
    return mpmath.ncdf(root * (1 - y / mu)) - mpmath.exp(2 / (phi * mu)) * mpmath.ncdf(
        -root * (1 + y / mu)
    )


@pytest.mark.parametrize(
    ("name", "side", "y", "exact"),
    [
        (
            "gamma",
            "logsf",
            900,
            lambda y, mu, phi: regularised_gamma(1 / phi, y / mu / phi, mpmath.inf),
        ),
        ("gamma", "logcdf", 1e-70, lambda y, mu, phi: regularised_gamma(1 / phi, 0, y / mu / phi)),
        ("inverse_gaussian", "logsf", 3000, inverse_gaussian_tail),
        (
            "beta",
            "logcdf",
            1e-60,
            lambda y, mu, phi: mpmath.betainc(mu / phi, (1 - mu) / phi, 0, y, True),
        ),
        ("student_t", "logsf", 1e80, lambda y, mu, phi: 3 * phi**2 / y**4),
        (
            "weibull",
            "logcdf",
            1e-150,
            lambda y, mu, phi: (y / mu * mpmath.gamma(1 + phi**0.5)) ** phi**-0.5,
        ),
        (
            "box_cox_normal",
            "logsf",
            200,
            lambda y, mu, phi: (
                mpmath.ncdf((1 - (y / mu) ** 0.8) / (0.8 * phi**0.5))
                / mpmath.ncdf(1 / (0.8 * phi**0.5))
            ),
        ),
        (
            "box_cox_normal",
            "logcdf",
            1e-30,
            lambda y, mu, phi: (
                mpmath.npdf(c := 1 / (0.8 * phi**0.5)) * c * (y / mu) ** 0.8 / mpmath.ncdf(c)
            ),
        ),
    ],
)
def test_tails_hold_where_they_would_underflow(name, side, y, exact):
    law = ALL_LAWS[name]
    ours = typical_family(name).row_distribution(np.array([law.mu]), np.array([law.phi]), 1.0)
    with mpmath.workdps(60):
        wanted = float(mpmath.log(exact(*map(mpmath.mpf, (y, law.mu, law.phi)))))
    assert getattr(ours, side)(y) == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("name", ["normal", "gamma", "weibull"])
def test_a_row_censored_far_out_is_scored_and_fitted(name):
    X, y = simulate(name)
    bounds = censor(y)
    model = Joint(name, censored=True).fit(X, bounds)
    far = np.array([[2000, np.inf], [2000, 2001]])
    assert -np.inf < metrics.log_likelihood_scorer(model, X[:2], far) < -700
    assert (np.isfinite(residuals := model.residuals(X[:2], far)) & (residuals > 37)).all()
    bounds[:2] = far
    assert (
        Joint(name, penalty=None, dispersion_features=[], censored=True).fit(X, bounds).converged_
    )


def survival(n=600, seed=0):
    X, y = simulate("weibull", n, seed=seed)
    end = np.random.default_rng(seed).uniform(1, 6, n)
    return X, np.c_[np.minimum(y, end), np.where(y > end, np.inf, y)]


# These lambdas run from a model with no column to one with idle columns.
EMPTY_TO_FULL = dict.fromkeys(["lambda_mean", "lambda_dispersion"], (2.0, 0.12, 0.01))


@pytest.mark.parametrize(
    "model",
    [
        Joint("weibull", censored=True),
        Joint("weibull", censored=True, criterion="cv", cv=3, reml=True, **EMPTY_TO_FULL),
        SmoothICRegressor("weibull", censored=True),
    ],
)
def test_selection(model):
    model = pickle.loads(pickle.dumps(model.fit(*survival())))
    assert model.mean_support_[:2].all()
    assert model.dispersion_support_[2]
    assert model.mean_support_.sum() + model.dispersion_support_.sum() <= 3 + 2 * (
        model.criterion == "cv"
    )
    assert_allclose([*model.coef_[:2], model.dispersion_coef_[2]], [0.5, -0.4, 1.2], atol=0.2)


@pytest.mark.parametrize("smoothing", ["reml", "gcv"])
def test_splines_and_random_effects_under_a_detection_limit(smoothing):
    rng, n = np.random.default_rng(0), 1500
    X = pd.DataFrame({"x": rng.uniform(-3, 3, n), "g": rng.integers(0, 50, n)})
    effects = rng.normal(0, 0.5, 50)
    y = rng.normal(np.sin(X.x) + effects[X.g], 0.5)
    bounds = pd.DataFrame({"lower": np.where(y < -0.3, -np.inf, y), "upper": np.maximum(y, -0.3)})
    terms = {"mean_features": [Spline("x", 10), RandomEffect("g")], "dispersion_features": []}
    model = Joint(penalty=None, censored=True, smoothing=smoothing, **terms).fit(X, bounds)
    curve = model.spline_curve("x")
    assert np.abs(curve.value - np.sin(curve.x)).mean() < 0.07
    assert model.random_effect_sd_["mean"]["g"] == pytest.approx(effects.std(), abs=0.06)
    assert model.predict_dispersion(X)[0] == pytest.approx(0.25, abs=0.03)


def test_weights_repeat_rows_and_zero_weights_may_hold_anything():
    X, bounds = survival(200)
    weights = np.random.default_rng(0).integers(0, 3, 200)
    repeated = Joint("weibull", censored=True).fit(X.repeat(weights, 0), bounds.repeat(weights, 0))
    bounds[weights == 0] = np.nan
    weighted = Joint("weibull", censored=True).fit(X, bounds, weights)
    assert_allclose(coefficients(weighted), coefficients(repeated), atol=1e-6)


def test_a_large_sample_in_pieces_with_an_offset_and_var_weights():
    rng, n = np.random.default_rng(0), 30_000
    X = np.c_[rng.normal(size=(n, 2)), rng.integers(1, 4, n)]
    y = lognormal_by_mean(np.exp(X[:, 0] / 2 + X[:, 1]), 0.6 / X[:, 2]).rvs(random_state=rng)
    model = Joint("lognormal_mean", penalty=None, censored=True, offset=1, var_weights=2).fit(
        X, censor(y)
    )
    assert_allclose([model.coef_[0], model.dispersion_intercept_], [0.5, np.log(0.6)], atol=0.03)


def test_pipelines_searches_and_tests():
    X, bounds = survival()
    pipeline = make_pipeline(StandardScaler(), Joint("weibull", penalty=None, censored=True))
    scores = cross_val_score(pipeline, X, bounds, cv=3, scoring=metrics.log_likelihood_scorer)
    assert_allclose(scores, cross_val_score(pipeline, X, bounds, cv=3))
    at = pipeline.fit(X[200:], bounds[200:])[-1].predict_parameters(pipeline[0].transform(X[:200]))
    law, (lower, upper) = weibull(at["mu"], at["phi"]), bounds[:200].T
    assert scores[0] == pytest.approx(
        np.where(lower == upper, law.logpdf(lower), law.logsf(lower)).mean()
    )
    grid = {"family": ["lognormal", "weibull"]}
    assert GridSearchCV(pipeline[-1], grid, cv=3).fit(X, bounds).best_params_["family"] == "weibull"
    small, large = (
        Joint("weibull", penalty=None, censored=True, dispersion_features=f).fit(X, bounds)
        for f in ([], [2])
    )
    statistic = 2 * (large.log_likelihood_ - small.log_likelihood_)
    assert nested_test(small, large, X, bounds).statistic == pytest.approx(statistic)
    assert large.drop_terms(X, bounds)["statistic"][-1] == pytest.approx(statistic)


def test_residuals_are_standard_normal_and_lie_within_the_bounds():
    X, y = simulate("gamma", 3000)
    bounds = censor(y)
    model = Joint("gamma", penalty=None, censored=True).fit(X, bounds)
    assert stats.kstest(model.residuals(X, bounds), "norm").pvalue > 0.05
    drawn = model.residuals(X, bounds, "response") + model.predict(X)
    assert_allclose(drawn, np.clip(drawn, *bounds.T))
    assert model.residuals(X, bounds, "pearson").std() == pytest.approx(1, abs=0.04)
    assert metrics.crps_scorer(model, X, y) < 0
    with pytest.raises(ValueError, match="some are censored"):
        metrics.crps_scorer(model, X, bounds)


def test_a_bound_at_the_end_of_the_range_is_open_and_a_row_open_at_both_says_nothing():
    X, bounds = survival(200)
    bounds[:20, 0], bounds[:5, 1] = -np.inf, np.inf
    says = np.isfinite(bounds).any(axis=1)
    model = Joint("weibull", penalty=None, censored=True).fit(X[says], bounds[says])
    again = Joint("weibull", penalty=None, censored=True).fit(X, np.maximum(bounds, 0))
    assert_allclose(coefficients(model), coefficients(again), atol=1e-6)


@pytest.mark.parametrize("name", ["weibull", "gamma", "lognormal", "normal"])
def test_a_level_that_is_wholly_censored_is_named_and_leaves_the_others_alone(name):
    X, bounds = survival(200)
    X[:, 5] = level = np.isinf(bounds[:, 1]) & (X[:, 5] > 0.5)
    model = Joint(name, penalty=None, censored=True, dispersion_features=[])
    with pytest.warns(ConvergenceWarning, match="all censored on one side.*See column 5"):
        coef = model.fit(X, bounds).coef_
    assert_allclose(coef[:5], model.fit(X[~level, :5], bounds[~level]).coef_, atol=1e-5)


def changed(row):
    return lambda bounds: np.vstack([bounds[:3], row, bounds[4:]])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (changed([3, 2]), r"lower bound above its upper bound .*row 3.*\[3, 2\]"),
        (changed([3, np.nan]), "has NaN, where an open end must be"),
        (changed([-2, 0]), "outside the family's range"),
        (changed([np.inf, np.inf]), "outside the family's range"),
        (lambda b: np.c_[b[:, 0], np.isfinite(b[:, 1])], "looks like .time, event"),
        (lambda b: b[:, 0], "must have two columns"),
        (lambda b: b[1:], "X has 50 rows, but y has 49"),
        (lambda b: b + np.array([0, np.inf]), "Every row of y is right-censored"),
        (lambda b: np.c_[0 * b[:, 0], b[:, 0]], "Every row of y is left-censored"),
        (
            lambda b: np.where(b[:, :1] > 2, [2, np.inf], [0, 2]),
            "Every row of y is censored, and 2 lies",
        ),
    ],
)
def test_bad_bounds_are_named(change, words):
    X, bounds = survival(50)
    with pytest.raises(ValueError, match=words):
        Joint("weibull", censored=True).fit(X, change(bounds))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        *(
            (Joint(name, censored=True), "needs a family with a density")
            for name in ("poisson", "tweedie", "von_mises", "zero_adjusted_gamma")
        ),
        (RobustDERegressor(censored=True), "cannot fit censored=True"),
        (Joint(), "For lower and upper bounds, set censored=True"),
        (Joint(censored="right"), "censored must be True or False"),
    ],
)
def test_what_cannot_be_censored_is_refused(model, words):
    with pytest.raises(ValueError, match=words):
        model.fit(*survival(50))


@pytest.mark.parametrize("name", ["normal", "weibull", "lognormal"])
def test_a_vast_upper_bound_is_as_good_as_an_open_one(name):
    X, bounds = survival(200)
    model = Joint(name, penalty=None, censored=True, dispersion_features=[])
    assert_allclose(
        model.fit(X, np.minimum(bounds, 1e99)).coef_, model.fit(X, bounds).coef_, atol=1e-5
    )
