"""A level that the fit never saw has an unknown effect, and every answer allows for it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from sklearn.model_selection import GroupKFold, cross_val_score

from dispreg import AutoDispersionRegressor, RandomEffect, RobustDERegressor, metrics
from dispreg import JointMeanDispersionRegressor as Joint

N_GROUPS = 60
X = pd.DataFrame({"g": np.arange(600) % N_GROUPS})
NEW = pd.DataFrame({"g": [-1]})


def effects(sd, seed=0):
    return np.random.default_rng(seed).normal(0, sd, N_GROUPS)[X.g]


def fitted(family, y, dispersion=()):
    terms = {"mean_features": [RandomEffect("g")], "dispersion_features": list(dispersion)}
    return Joint(family, penalty=None, **terms).fit(X, y)


def over_the_effect(model, function):
    """SciPy's integral of a function of the mean's predictor, over a new level's effect."""
    predictor = stats.norm(model.intercept_, model.random_effect_sd_["mean"]["g"])
    return integrate.quad(
        lambda eta: function(eta) * predictor.pdf(eta),
        *predictor.ppf([1e-14, 1 - 1e-14]),
        limit=500,
    )[0]


@pytest.mark.parametrize("sd", [0.3, 3, 100])
def test_a_normal_y_has_the_sum_of_the_variances(sd):
    model = fitted("normal", np.random.default_rng(1).normal(effects(sd)))
    total = np.hypot(model.random_effect_sd_["mean"]["g"], np.exp(model.dispersion_intercept_ / 2))
    exact = stats.norm(model.intercept_, total)
    law = model.predict_distribution(NEW)
    y = exact.ppf([[0.001], [0.3], [0.95]])
    assert_allclose(law.cdf(y), exact.cdf(y), atol=1e-5)
    assert_allclose(law.logpdf(y), exact.logpdf(y), atol=1e-3)
    assert_allclose(law.ppf(exact.cdf(y)), y, atol=1e-4 * total)
    assert model.predict(NEW, return_std=True)[1] == pytest.approx(total)
    z = (y[2] - model.intercept_) / total
    for kind in ("quantile", "pearson", "deviance"):
        assert model.residuals(NEW, y[2], kind) == pytest.approx(z, abs=1e-3)
    crps = total * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert -metrics.crps_scorer(model, NEW, y[2]) == pytest.approx(crps, rel=1e-3)


def test_counts_have_the_poisson_lognormal_distribution():
    model = fitted("poisson", np.random.default_rng(1).poisson(np.exp(1 + effects(1))))
    law = model.predict_distribution(NEW)
    for count in (0, 3, 40):
        exact = over_the_effect(model, lambda eta, k=count: stats.poisson.pmf(k, np.exp(eta)))
        assert law.pmf(count) == pytest.approx(exact, rel=1e-3)
    mean = np.exp(model.intercept_ + model.random_effect_sd_["mean"]["g"] ** 2 / 2)
    assert [model.predict(NEW)[0], law.mean()[0]] == pytest.approx([mean, mean])
    assert model.predict_parameters(NEW)["mu"] == pytest.approx(np.exp(model.intercept_))
    plain, wide = (
        model.predict_interval(NEW, 0.99, parameter_uncertainty=k) for k in (False, True)
    )
    assert plain[0, 1] <= wide[0, 1] < 1.3 * plain[0, 1]
    draws = law.rvs((40_000, 1), random_state=0)
    assert draws.mean() == pytest.approx(mean, rel=0.03)


def test_a_probability_is_averaged_over_the_groups():
    model = fitted("binomial", np.random.default_rng(1).binomial(1, special.expit(effects(2) - 2)))
    assert model.predict(NEW) == pytest.approx(over_the_effect(model, special.expit), rel=1e-4)


def test_an_effect_on_the_dispersion_gives_a_scale_mixture():
    y = np.random.default_rng(1).normal(effects(1), np.exp(effects(1, seed=2) / 2))
    model = fitted("normal", y, [RandomEffect("g")])
    sd = model.random_effect_sd_
    within = np.exp(model.dispersion_intercept_ + sd["dispersion"]["g"] ** 2 / 2)
    variance = model.predict_distribution(NEW).var()
    assert variance == pytest.approx(within + sd["mean"]["g"] ** 2, rel=1e-3)


@pytest.mark.parametrize("family", ["gamma", "zero_adjusted_gamma", "von_mises"])
def test_known_levels_get_the_same_answers_beside_new_ones(family):
    rng = np.random.default_rng(1)
    y = rng.gamma(5, np.exp(effects(0.5)) / 5)
    if family == "zero_adjusted_gamma":
        y *= rng.random(y.size) < 0.7
    model = fitted(family, y)
    both = pd.DataFrame({"g": [3, -1, 7]})
    for rows in ([0, 2], [1]):
        alone = model.predict_interval(both.iloc[rows])
        assert_allclose(model.predict_interval(both)[rows], alone)
        alone = model.predict_distribution(both.iloc[rows]).logpdf(1.0)
        assert_allclose(model.predict_distribution(both).logpdf(1.0)[rows], alone)
    spread = model.predict_distribution(both).std() / model.predict(both) ** (family != "von_mises")
    assert spread[1] > 1.15 * spread[0]


def test_a_robust_fit_takes_no_new_group_for_outliers():
    y = np.random.default_rng(1).normal(effects(3), 0.5)
    model = RobustDERegressor(mean_features=[RandomEffect("g")], dispersion_features=[]).fit(X, y)
    assert_array_equal(model.outliers(X.assign(g=-1)[:3], [2, -4, 30]), [False, False, True])


@pytest.mark.parametrize("is_automatic", [False, True])
def test_folds_by_group_score_the_variance_between_groups(is_automatic):
    y = np.random.default_rng(1).normal(effects(2), 0.5)
    model = Joint(penalty=None, mean_features=[RandomEffect("g")], dispersion_features=[])
    if is_automatic:
        model = AutoDispersionRegressor("normal", categorical_features=["g"])
    scores = cross_val_score(
        model, X, y, groups=X.g, cv=GroupKFold(3), scoring=metrics.log_likelihood_scorer
    )
    assert scores.mean() == pytest.approx(-stats.norm(0, y.std()).entropy(), abs=0.1)
