"""Quadrature and the levels' sampling weights, against integration on a fine grid."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, RandomEffect, RobustDERegressor, WeightWarning, nested_test

GRID = np.linspace(-6, 6, 81)
TERMS = ["x", RandomEffect("g")]


def plain(family, terms=TERMS, **options):
    return Joint(family, penalty=None, mean_features=terms, dispersion_features=[], **options)


def grouped(n_levels, n_each, intercept, sd):
    rng = np.random.default_rng(0)
    levels = np.arange(n_levels).repeat(n_each)
    X = pd.DataFrame({"x": rng.normal(size=levels.size), "g": levels})
    X["h"] = rng.integers(0, 8, levels.size)
    return X, intercept + 0.5 * X.x.to_numpy() + rng.normal(0, sd, n_levels)[levels], rng


def binary_pairs():
    X, eta, rng = grouped(200, 2, -2.5, 2)
    return X, rng.binomial(1, special.expit(eta))


def bernoulli(y, eta):
    return y * eta - np.logaddexp(0, eta)


def poisson(y, eta):
    return y * eta - np.exp(eta) - special.gammaln(y + 1)


def level_log_likelihoods(parameters, X, y, log_density=bernoulli, slope_values=1.0):
    """Integrate by the trapezoid rule. The levels must be in order, and of equal sizes."""
    intercept, slope, sd = parameters
    eta = intercept + slope * X.x.to_numpy() + sd * GRID[:, None] * slope_values
    by_level = log_density(y, eta).reshape(GRID.size, X.g.nunique(), -1).sum(axis=2)
    prior = stats.norm.logpdf(GRID)[:, None] + np.log(GRID[1] - GRID[0])
    return special.logsumexp(by_level + prior, axis=0)


def maximise(log_likelihood):
    bounds = [(-9, 9), (-9, 9), (0.1, 9)]
    return optimize.minimize(lambda point: -log_likelihood(point), [-1, 0.5, 1.5], bounds=bounds)


def estimates(model):
    return [model.intercept_, model.coef_[0], *model.random_effect_sd_["mean"].values()]


def test_binary_pairs_maximise_the_integrated_likelihood():
    X, y = binary_pairs()
    model = plain("binomial").fit(X, y)
    best = maximise(lambda parameters: level_log_likelihoods(parameters, X, y).sum())
    # The nodes are chosen for a tenth of a standard error, which is about 2% of each estimate.
    assert_allclose(estimates(model), best.x, rtol=0.01)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.02)
    assert "adaptive quadrature" in str(model.summary())


def test_standard_errors_allow_for_the_error_in_the_variance():
    X, y = binary_pairs()
    model = plain("binomial").fit(X, y)

    def gradient(point):
        return optimize.approx_fprime(point, lambda p: level_log_likelihoods(p, X, y).sum(), 1e-4)

    information = -optimize.approx_fprime(estimates(model), gradient, 1e-4)
    std_errors = np.sqrt(np.linalg.inv(information).diagonal())
    assert_allclose([model.intercept_se_, model.coef_se_[0]], std_errors[:2], rtol=0.03)


def test_refits_for_tests_use_quadrature():
    X, y = binary_pairs()
    full = plain("binomial").fit(X, y)
    reduced = plain("binomial", [RandomEffect("g")]).fit(X, y)
    gain = full.log_likelihood_ - reduced.log_likelihood_
    assert nested_test(reduced, full, X, y).statistic == pytest.approx(2 * gain, abs=0.01)
    gain = full.log_likelihood_ - plain("binomial", ["x"]).fit(X, y).log_likelihood_
    assert full.drop_terms(X, y)["likelihood_ratio"][-1] == pytest.approx(2 * gain, abs=0.01)


def test_a_random_slope_on_small_counts_maximises_it_too():
    X, eta, rng = grouped(100, 2, -1, 0)
    X["dose"] = rng.uniform(0.5, 1.5, len(X))
    dose = X.dose.to_numpy()
    y = rng.poisson(np.exp(eta + rng.normal(size=100)[X.g] * dose))
    model = plain("poisson", ["x", RandomEffect("g", slope="dose")]).fit(X, y)
    best = maximise(lambda parameters: level_log_likelihoods(parameters, X, y, poisson, dose).sum())
    assert_allclose(estimates(model), best.x, rtol=2e-3)
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=0.02)


def test_selection_ends_at_the_same_fit():
    X, y = binary_pairs()
    X["noise"] = np.random.default_rng(1).normal(size=len(X))
    selected = Joint("binomial", mean_features=["noise", *TERMS]).fit(X, y)
    assert_allclose(estimates(selected), estimates(plain("binomial").fit(X, y)), rtol=2e-3)


def test_a_large_variance_gets_more_nodes():
    X, eta, rng = grouped(200, 4, 0, 6)
    y = rng.binomial(1, special.expit(eta))
    model = plain("binomial").fit(X, y)
    exact = level_log_likelihoods(estimates(model), X, y).sum()
    assert model.log_likelihood_ == pytest.approx(exact, abs=0.1)
    assert "with 15 nodes" not in str(model.summary())


def test_large_counts_keep_laplaces_approximation():
    X, eta, rng = grouped(40, 10, 3, 0.5)
    model = plain("poisson").fit(X, rng.poisson(np.exp(eta)))
    assert "quadrature" not in str(model.summary())


def test_crossed_effects_warn_only_if_their_levels_say_little():
    crossed = plain("binomial", [*TERMS, RandomEffect("h")])
    X, eta, rng = grouped(300, 2, 0, 2)
    with pytest.warns(ModelWarning, match=r"levels of re\(g\) hold too little"):
        crossed.fit(X, rng.binomial(1, special.expit(eta)))
    X, eta, rng = grouped(60, 10, 0, 1)
    assert "too little" not in str(crossed.fit(X, rng.binomial(1, special.expit(eta))).summary())


@pytest.mark.parametrize("n_each", [1, 3])
def test_levels_of_one_outcome_each_are_refused(n_each):
    X, _, rng = grouped(100, n_each, 0, 1)
    with pytest.raises(ValueError, match=r"variance of the term re\(g\) has no estimate"):
        plain("binomial").fit(X, rng.binomial(1, 0.3, 100)[X.g])


def test_a_sampling_weight_multiplies_its_levels_log_likelihood():
    X, eta, rng = grouped(150, 4, -1, 1.5)
    y = rng.binomial(1, special.expit(eta))
    weights = rng.lognormal(5, 0.7, 150)
    model = plain("binomial", weight_type="sampling").fit(X, y, weights[X.g])
    best = maximise(
        lambda parameters: np.average(level_log_likelihoods(parameters, X, y), weights=weights)
    )
    assert_allclose(estimates(model), best.x, rtol=2e-3)


@pytest.mark.parametrize("varies_within", [False, True])
def test_sampling_weights_keep_a_normal_variance(varies_within):
    X, eta, rng = grouped(1000, 5, 0, 0.5)
    weights = rng.lognormal(5, 1, 1000)[X.g]
    if varies_within:
        weights *= rng.lognormal(0, 0.5, len(X))
    model = plain("normal", weight_type="sampling").fit(X, rng.normal(eta), weights)
    assert model.random_effect_sd_["mean"]["g"] == pytest.approx(0.5, abs=0.06)
    assert np.exp(model.dispersion_intercept_) == pytest.approx(1, abs=0.08)


def test_levels_that_cannot_be_weighted_bring_a_warning():
    X, eta, rng = grouped(60, 5, 0, 1)
    y = rng.normal(eta)
    weights = rng.lognormal(0, 1, 60)[X.g]
    crossed = plain("normal", [*TERMS, RandomEffect("h")], weight_type="sampling")
    robust = RobustDERegressor(mean_features=TERMS, dispersion_features=[], weight_type="sampling")
    for model in (crossed, robust):
        with pytest.warns(WeightWarning, match=r"differ between the levels of re\(g\)"):
            model.fit(X, y, weights)
