"""The double families with their normalising constant."""

import laws
import numpy as np
import pytest
from laws import coefficients, numerical_gradient
from numpy.testing import assert_allclose

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, RobustDERegressor, SmoothICRegressor, metrics, nested_test
from dispreg.families import DoubleBinomial, DoublePoisson

POISSON = DoublePoisson(normalised=True), laws.normalised(laws.double_poisson, np.inf)
BINOMIAL = DoubleBinomial(normalised=True), laws.normalised(laws.double_binomial, 1)


@pytest.mark.parametrize(
    ("family", "logpdf", "mu", "phi", "units"),
    [
        (*POISSON, 0.03, 0.6, 1.0),
        (*POISSON, 2.4, 0.05, 1.0),
        (*POISSON, 1.5, 3.0, 2.5),
        (*POISSON, 10.0, 90.0, 1.0),
        (*POISSON, 1200.0, 9.0, 1.0),
        (*BINOMIAL, 0.9, 3.0, 4.0),
        (*BINOMIAL, 0.02, 0.7, 30.0),
        (*BINOMIAL, 0.4, 500.0, 2500.0),
    ],
)
def test_density_and_derivatives_match_brute_force(family, logpdf, mu, phi, units):
    grid = np.arange(min(3000, family.response_range.high * units + 1)) / units
    mass = np.exp(logpdf(grid[:1], mu, phi, units) + 0 * grid)
    raw = laws.double_poisson if family is POISSON[0] else laws.double_binomial
    mass *= np.exp(raw(grid, mu, phi, units) - raw(grid[:1], mu, phi, units))
    assert_allclose(np.exp(family.log_density(grid, mu, phi, units)), mass, rtol=1e-7, atol=1e-300)

    def terms(mu, log_phi):
        rows = np.full(grid.size, mu), np.full(grid.size, np.exp(log_phi) / units)
        return family.with_var_weights(units).likelihood_terms(grid, *rows)

    def slopes(of):
        at = np.log(phi)
        step = 1e-5 * min(mu, 1)
        along_mu = (of(terms(mu + step, at)) - of(terms(mu - step, at))) / (2 * step)
        return along_mu, (of(terms(mu, at + 1e-5)) - of(terms(mu, at - 1e-5))) / 2e-5

    exact_terms = terms(mu, np.log(phi))
    assert_allclose(exact_terms.score, slopes(lambda t: t.value), rtol=1e-4, atol=1e-4)
    first, mixed = slopes(lambda t: t.score[0])
    _, second = slopes(lambda t: t.score[1])
    assert_allclose(exact_terms.observed, [-first, -mixed, -second], rtol=1e-4, atol=1e-4)
    assert_allclose(
        np.array(exact_terms.observed) @ mass, np.array(exact_terms.expected)[:, 0], 1e-5, 1e-7
    )


def test_the_fit_maximises_the_exact_likelihood_and_predicts_the_exact_mean():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (200, 1))
    y = laws.LAWS["double_poisson"].draw(rng, np.exp(X[:, 0]), 1.5 * np.exp(X[:, 0] / 2), 1.0)
    model = Joint(POISSON[0], penalty=None).fit(X, y)

    def likelihood(theta):
        mu, phi = np.exp(theta.reshape(2, 2) @ [np.ones(200), X[:, 0]])
        return POISSON[1](y, mu, phi, 1.0).sum()

    assert model.log_likelihood_ == pytest.approx(likelihood(coefficients(model)))
    assert_allclose(numerical_gradient(likelihood, coefficients(model)), 0, atol=1e-4)
    assert_allclose(model.predict(X), model.predict_distribution(X).mean())
    assert 200 * metrics.log_likelihood_scorer(model, X, y) == pytest.approx(model.log_likelihood_)


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
def test_rare_events_are_warned_of_and_cured(estimator):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(4000, 2))
    y = rng.poisson(np.exp(-2 + 0.5 * X[:, 0]))
    with pytest.warns(ModelWarning, match=r"DoublePoisson\(normalised=True\)"):
        estimator("double_poisson").fit(X, y)
    model = estimator(POISSON[0]).fit(X, y)
    assert model.predict_distribution(X).sf(0).mean() == pytest.approx(np.mean(y > 0), rel=0.02)
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=1e-3)


def test_a_robust_fit_only_changes_its_prediction():
    X, y = laws.simulate("double_poisson", p=3)
    plain, exact = (RobustDERegressor(DoublePoisson(flag)).fit(X, y) for flag in (False, True))
    assert_allclose(coefficients(exact), coefficients(plain))
    assert_allclose(exact.predict(X), plain.predict_distribution(X).mean())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dispreg.ModelWarning")
@pytest.mark.parametrize(("family", "units"), [("double_poisson", 1.0), ("double_binomial", 6.0)])
def test_tests_hold_their_level_at_small_counts(family, units):
    any_dispersion = []
    slope = []
    idle = []
    for seed in range(80):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (1000, 2))
        eta = X[:, 0] - 1.2
        y = rng.poisson(np.exp(eta)) if units == 1 else rng.binomial(6, 1 / (1 + np.exp(-eta))) / 6
        model = Joint(family, penalty=None, var_weights=units)
        full = Joint(**model.get_params()).fit(X, y)
        any_dispersion.append(
            nested_test(model.set_params(fixed_dispersion=1).fit(X, y), full, X, y)[2]
        )
        p_values = full.drop_terms(X, y)["p_value"]
        idle.append(p_values[1])
        slope.append(p_values[2])
    for p_values in (any_dispersion, slope, idle):
        assert 0.09 < np.mean(np.array(p_values) < 0.2) < 0.33


def long_tailed(size, mean):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    return X, rng.negative_binomial(size, size / (size + mean * np.exp(0.4 * X[:, 0])))


@pytest.mark.filterwarnings("ignore:The counts are small beside the dispersion")
def test_a_test_of_the_mean_is_the_quasi_poisson_one():
    X, y = long_tailed(0.5, 3)
    model = Joint("double_poisson", penalty=None, dispersion_features=[]).fit(X, y)
    reduced = Joint("double_poisson", penalty=None, mean_features=[1], dispersion_features=[])
    mu = model.predict(X)
    reduced_mu = reduced.fit(X, y).predict(X)
    deviance = 2 * np.sum(y * np.log(mu / reduced_mu))
    wanted = deviance / np.mean((y - mu) ** 2 / mu)
    assert nested_test(reduced, model, X, y).statistic == pytest.approx(wanted, rel=0.1)
    assert (
        model.set_params(dispersion_features=None).fit(X, y).drop_terms(X, y)["p_value"][0] < 1e-4
    )


@pytest.mark.parametrize("model", [Joint(), Joint(penalty=None), SmoothICRegressor()], ids=repr)
def test_counts_beyond_the_family_end_at_its_limit(model):
    X, y = long_tailed(0.2, 0.7)
    with pytest.warns(ModelWarning, match="as dispersed as a DoublePoisson.*negative_binomial"):
        model.set_params(family=POISSON[0]).fit(X, y)
    assert model.converged_
    assert model.predict(X).mean() == pytest.approx(y.mean(), rel=0.1)


def test_a_subclass_keeps_its_own_parameters_and_mean():
    class Scaled(DoublePoisson):
        def __init__(self, factor=2.0):
            self.factor = factor

        def mean(self, mu, phi):
            return self.factor * mu

    X, y = laws.simulate("double_poisson", p=3)
    scaled, plain = (
        Joint(family, penalty=None).fit(X, y) for family in (Scaled(), DoublePoisson())
    )
    assert_allclose(scaled.predict(X), 2 * plain.predict(X))
    assert_allclose(scaled.drop_terms(X, y)["p_value"], plain.drop_terms(X, y)["p_value"])
