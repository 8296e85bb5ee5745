"""Predictive quantiles, confidence intervals, REML and residuals."""

import numpy as np
import pytest
from laws import LAWS, coefficients, numerical_gradient, settings, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import families, metrics
from dispreg.exceptions import ExtrapolationWarning

TRUE = {"penalty": None, "mean_features": [0, 1], "dispersion_features": [2]}


def test_reml_with_constant_variance_gives_the_classical_intervals():
    X, y = simulate("normal", n=20, p=3)
    model = Joint(penalty=None, dispersion_features=[], reml=True).fit(X, y)
    design = np.c_[np.ones(20), X]
    new = np.array([[1, 0, 0, 0], [1, 4, -9, 2.0]])
    coef, (rss,), *_ = np.linalg.lstsq(design, y, rcond=None)
    leverage = np.sum(new @ np.linalg.inv(design.T @ design) * new, axis=1)
    assert_allclose(model.predict_dispersion(X), rss / 16, rtol=1e-7)
    for method, extra in ((model.predict_interval, 1), (model.predict_mean_interval, 0)):
        wanted = stats.t.interval(0.9, 16, new @ coef, np.sqrt(rss / 16 * (extra + leverage)))
        assert_allclose(method(new[:, 1:], 0.9).T, wanted, rtol=1e-6)


def test_reml_maximises_the_restricted_likelihood():
    X, y = simulate("normal", n=40, p=3)
    design = np.c_[np.ones(40), X[:, :2]]

    def restricted(gamma):
        weight = np.exp(-gamma[0] - gamma[1] * X[:, 2])
        information = design.T * weight @ design
        residual = y - design @ np.linalg.solve(information, design.T @ (weight * y))
        return np.linalg.slogdet(information)[1] + np.sum(weight * residual**2 - np.log(weight))

    gamma = coefficients(Joint(reml=True, **TRUE).fit(X, y))[[4, 7]]
    assert_allclose(numerical_gradient(restricted, gamma), 0, atol=1e-5)


def test_reml_for_the_double_binomial_is_the_deviance_over_its_degrees_of_freedom():
    # Bickel, Hammel and O'Connell (1975) give these Berkeley admissions by department and sex.
    admitted = np.array([512, 89, 353, 17, 120, 202, 138, 131, 53, 94, 22, 24])
    applied = np.array([825, 108, 560, 25, 325, 593, 417, 375, 191, 393, 373, 341])
    X = np.c_[applied, np.arange(12) % 2, np.eye(6).repeat(2, axis=0)[:, 1:]]
    model = Joint("double_binomial", penalty=None, dispersion_features=[], var_weights=0, reml=True)
    phi = model.fit(X, admitted / applied).predict_dispersion(X)
    assert_allclose(5 * phi, 20.2, atol=0.01)
    assert np.sum(model.residuals(X, admitted / applied, "deviance") ** 2) == pytest.approx(5)


@pytest.mark.slow
@pytest.mark.parametrize("params", [TRUE, {}, {"penalty": "ridge"}], ids=str)
@pytest.mark.parametrize("family", LAWS)
def test_reml_raises_the_dispersion_a_little(family, params):
    X, y = simulate(family, n=150, p=3)
    plain, reml = (
        Joint(**settings(family), **params, reml=flag).fit(X, y) for flag in (False, True)
    )
    assert 0 < np.log(reml.predict_dispersion(X) / plain.predict_dispersion(X)).mean() < 0.06


def test_reml_treats_weights_as_repetition():
    X, y = simulate("gamma", n=50, p=3)
    counts = np.arange(50) % 3
    weighted = Joint("gamma", reml=True, **TRUE).fit(X, y, sample_weight=counts)
    repeated = Joint("gamma", reml=True, **TRUE).fit(X.repeat(counts, 0), y.repeat(counts))
    assert_allclose(weighted.predict_interval(X), repeated.predict_interval(X), rtol=1e-7)


# This test ends by predicting far outside the training data, which rightly brings a warning.
@pytest.mark.filterwarnings("ignore::dispreg.ExtrapolationWarning")
@pytest.mark.parametrize("family", LAWS)
def test_intervals_cover_and_uncertainty_widens_them(family):
    X, y = simulate(family, n=3000, p=3)
    model = Joint(**settings(family), **TRUE).fit(X[:600], y[:600])
    assert 0.87 < metrics.interval_coverage(model, X[600:], y[600:], 0.9) < 0.95
    q = [0.9, 0.02, 0.5, 0.98]
    plain = model.predict_quantiles(X[:50], q, parameter_uncertainty=False)
    assert_array_equal(plain.T, model.predict_distribution(X[:50]).ppf(np.c_[q]))
    wide = model.fit(X[:60], y[:60]).predict_quantiles(X[:50], q)
    plain = model.predict_quantiles(X[:50], q, parameter_uncertainty=False)
    assert_allclose(wide[:, 2], plain[:, 2], rtol=1e-9)
    assert (wide[:, 1] <= plain[:, 1]).all()
    assert (wide[:, 3] >= plain[:, 3]).all()
    assert wide[:, 3].sum() > plain[:, 3].sum()
    assert_array_equal(model.predict(X, return_std=True)[1], model.predict_distribution(X).std())
    far = model.predict_interval(8 * X[:50], 0.999)
    assert np.isfinite(far).all()
    assert (far[:, 0] <= far[:, 1]).all()


@pytest.mark.parametrize("link", ["log", "inverse", "identity"])
def test_confidence_intervals_agree_with_the_covariance(link):
    X, y = simulate("lognormal", n=3000, p=3, dispersion_slope=0.5)
    model = Joint("lognormal", mean_link=link, dispersion_link=link, **TRUE).fit(X, y)
    inverse = {"log": np.exp, "inverse": np.reciprocal, "identity": np.positive}[link]

    def both(theta):
        phi = inverse(theta[4] + X[:5] @ theta[5:])
        return np.r_[inverse(theta[0] + X[:5] @ theta[1:4]) * np.exp(phi / 2), phi]

    slopes = numerical_gradient(both, coefficients(model))
    error = np.sqrt(np.sum(model.covariance_ @ slopes * slopes, axis=0))
    ends = np.r_[model.predict_mean_interval(X[:5]), model.predict_dispersion_interval(X[:5])]
    assert_allclose(ends[:, 1] - ends[:, 0], 2 * 1.96 * error, rtol=0.08)
    assert_allclose(ends.mean(axis=1), both(coefficients(model)), rtol=0.02)


def lognormal_with_zeros(eta, zeta, zero):
    """The mean of a zero-adjusted lognormal y, which depends on all three predictors."""
    return special.expit(-zero) * np.exp(eta + np.exp(zeta) / 2)


def brute_force_std_error(model, X, quantity):
    """The delta method by a numerical Jacobian in all the coefficients, for linear terms."""
    design = np.c_[np.ones(len(X)), X]
    shapes = [np.r_[model.shape_intercept_[k], coef] for k, coef in model.shape_coef_.items()]
    theta = np.concatenate([coefficients(model), *shapes])

    def at(theta):
        return quantity(*theta.reshape(-1, design.shape[1]) @ design.T)

    jacobian = numerical_gradient(at, theta)
    return at(theta), np.sqrt(np.sum(model.covariance_ @ jacobian * jacobian, axis=0))


def fit_with_clusters(family, X, y, shape_names):
    """With 10 clusters every confidence interval has 9 degrees of freedom, and all parts covary."""
    shape_features = {name: [0, 2] for name in shape_names}
    model = Joint(family, cov_type="cluster", shape_features=shape_features, **TRUE)
    return model.fit(X, y, groups=np.arange(len(y)) % 10)


def test_a_mean_of_all_parts_has_the_interval_of_the_jacobian_in_the_coefficients():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    y = rng.lognormal(0.5 * X[:, 0], np.exp(0.2 * X[:, 2]))
    y *= rng.random(600) < special.expit(1 + X[:, 0])
    model = fit_with_clusters(families.ZeroInflated(families.LogNormal()), X, y, ["zero"])
    log_mean, error = brute_force_std_error(
        model, X[:20], lambda *predictors: np.log(lognormal_with_zeros(*predictors))
    )
    expected = np.exp(stats.t.interval(0.9, 9, log_mean, error))
    assert_allclose(model.predict_mean_interval(X[:20], 0.9).T, expected, rtol=1e-7)


def test_one_of_two_chances_has_the_interval_of_the_jacobian_in_the_coefficients():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(600, 3))
    y = np.clip(1.5 * rng.beta(2 * np.exp(0.3 * X[:, 0]), 2) - 0.25, 0, 1)
    model = fit_with_clusters("inflated_beta", X, y, ["zero", "one"])
    log_odds, error = brute_force_std_error(
        model, X[:20], lambda eta, zeta, zero, one: zero - np.logaddexp(0, one)
    )
    expected = special.expit(stats.t.interval(0.9, 9, log_odds, error))
    assert_allclose(model.predict_parameter_interval(X[:20], "zero", 0.9).T, expected, rtol=1e-7)


def test_a_dispersion_clipped_at_zero_keeps_the_upper_end_of_its_interval():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 1))
    y = rng.normal(0, 1 + 0.5 * X[:, 0])
    model = Joint(penalty=None, dispersion_link="sqrt").fit(X, y)
    root = -model.dispersion_intercept_ / model.dispersion_coef_[0]
    row = np.array([1, root - 0.01])
    error = np.sqrt(row @ model.covariance_[2:, 2:] @ row)
    upper = (stats.norm.ppf(0.975) * error - 0.01 * model.dispersion_coef_[0]) ** 2
    with pytest.warns(ExtrapolationWarning, match="dispersion leaves its range"):
        ends = model.predict_dispersion_interval([row[1:]])
    assert_allclose(ends, [[0, upper]], atol=1e-12)


def test_offsets_and_var_weights_reach_the_distribution():
    X, y = simulate("gamma", p=3)
    X = np.c_[X, X[:, 1] / 4, 1 + np.arange(len(y)) % 4]
    model = Joint("gamma", offset=3, var_weights=4, **TRUE).fit(X, y)
    mu = np.exp(model.intercept_ + X @ model.coef_ + X[:, 3])
    law = model.predict_distribution(X)
    assert_allclose([law.mean(), law.var()], [mu, model.predict_dispersion(X) / X[:, 4] * mu**2])
    assert_allclose(model.residuals(X, y, "pearson"), (y - mu) / law.std())
    assert_allclose(model.residuals(X, y, "response"), y - mu)
    assert_allclose(model.residuals(X, y), stats.norm.ppf(law.cdf(y)), atol=1e-9)


@pytest.mark.parametrize("family", LAWS)
def test_deviance_residuals_measure_the_distance_to_the_best_mean(family):
    X, y = simulate(family, p=3)
    law = LAWS[family]
    model = Joint(**settings(family), **TRUE).fit(X, y)
    mu = model.predict_parameters(X)["mu"]
    phi = model.predict_dispersion(X)
    residuals = model.residuals(X, y, "deviance")
    for row in range(6):

        def deviance(mean, row=row):
            return -2 * law.logpdf(y[row], mean, phi[row], law.units)

        bounds = np.clip([y[row] - 2, y[row] + 3], law.support[0] + 1e-30, law.support[1] - 1e-12)
        best = optimize.minimize_scalar(deviance, bounds=bounds, options={"xatol": 1e-16})
        wanted = np.sign(best.x - mu[row]) * np.sqrt(deviance(mu[row]) - best.fun)
        assert residuals[row] == pytest.approx(wanted, abs=1e-4)


def test_von_mises_intervals_are_arcs_across_the_cut():
    X, y = simulate("von_mises", n=1500, p=3)
    wrapped = np.angle(np.exp(1j * (y + 2.6)))
    model = Joint("von_mises", **TRUE).fit(X, wrapped)
    low, high = model.predict_interval(X, 0.9).T
    assert (high - low < 2 * np.pi).all()
    on_arc = np.mean((wrapped - low) % (2 * np.pi) <= high - low)
    assert (
        metrics.interval_coverage(model, X, wrapped, 0.9) == on_arc == pytest.approx(0.9, abs=0.02)
    )


def test_bad_levels_and_kinds_are_named():
    X, y = simulate("normal")
    model = Joint(**TRUE).fit(X, y)
    with pytest.raises(ValueError, match=r"coverage must be a number in \(0, 1\); got 95"):
        model.predict_interval(X, 95)
    with pytest.raises(ValueError, match="q must be a number"):
        model.predict_quantiles(X, [0.5, 1])
    with pytest.raises(ValueError, match="kind must be one of 'quantile'"):
        model.residuals(X, y, "working")
