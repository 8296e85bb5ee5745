"""What var_weights, offsets and sample weights mean, checked by simulation."""

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, simulate, standard_errors
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor, SmoothICRegressor, metrics, nested_test

# How units combine, where that is not their arithmetic mean.
AVERAGES = {
    "lognormal": stats.gmean,
    "von_mises": lambda y, axis: stats.circmean(y, np.pi, -np.pi, axis),
}
MODELS = [Joint(), Joint(penalty=None, reml=True), SmoothICRegressor(), RobustDERegressor()]


def averaged_units(family, n=6000):
    """Each y averages 1 or 6 single draws, whose mean has a slope of 0.3 and an offset."""
    law, rng = LAWS[family], np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, n), "offset": rng.uniform(-0.2, 0.2, n)})
    grid = np.linspace(-5, 5, 10_001)
    intercept = np.interp(law.mu, law.inverse_link(grid), grid)
    mu = law.inverse_link(intercept + 0.3 * X.x + X.offset).to_numpy()
    draws = np.array([law.draw(rng, mu, np.full(n, law.phi), law.units) for _ in range(6)])
    many = np.arange(n) % 2 == 1
    y = np.where(many, AVERAGES.get(family, np.mean)(draws, axis=0), draws[0])
    return X.assign(w=law.units * np.where(many, 6, 1)), y, many


# The beta-binomial's trials share one chance, and so are no independent units.
@pytest.mark.parametrize("family", [name for name in LAWS if name != "beta_binomial"])
def test_var_weights_describe_an_average_of_units(family):
    X, y, many = averaged_units(family)
    params = {"penalty": None, "dispersion_features": [], "offset": "offset", "var_weights": "w"}
    model = Joint(family, **params).fit(X, y)
    assert model.coef_[0] == pytest.approx(0.3, abs=0.03)
    # In these four the average leaves the family, so phi / w only comes near to it.
    error = 0.2 if family in ("student_t", "von_mises", "simplex", "weibull") else 0.07
    assert model.predict_dispersion(X)[0] == pytest.approx(LAWS[family].phi, rel=error)
    pearson = model.residuals(X, y, "pearson")
    assert_allclose([pearson[many].std(), pearson[~many].std()], 1, atol=error)
    score = metrics.log_likelihood_scorer(model, X, y)
    assert score == pytest.approx(model.predict_distribution(X).logpdf(y).mean())
    assert score == pytest.approx(model.log_likelihood_ / y.size, abs=0.01)


def test_the_negative_binomial_average_is_a_convolution_of_its_units():
    X, y, _ = averaged_units("negative_binomial", n=400)
    model = Joint("negative_binomial", penalty=None, var_weights="w").fit(X, y)
    row, counts = X[:1].assign(w=3), np.arange(3000)
    mu, phi = model.predict(row)[0], model.predict_dispersion(row)[0]
    unit = stats.nbinom.pmf(counts, 1 / phi, 1 / (1 + mu * phi))
    mass = np.convolve(np.convolve(unit, unit), unit)[: counts.size]
    law, values = model.predict_distribution(row), counts[:, None] / 3
    assert_allclose(law.pmf(values)[:, 0], mass, atol=1e-13)
    assert_allclose(law.cdf(values)[:, 0], mass.cumsum(), atol=1e-12)
    assert law.var() == pytest.approx((mu + phi * mu**2) / 3)
    assert law.ppf(0.9) == np.argmax(mass.cumsum() >= 0.9) / 3
    assert law.pmf(30.1) == 0
    crps = np.sum((mass.cumsum() - (counts >= 100)) ** 2) / 3
    assert metrics.crps_scorer(model, row, [100 / 3]) == pytest.approx(-crps, rel=1e-3)


@pytest.mark.parametrize("model", MODELS, ids=repr)
def test_sampling_weights_may_have_any_scale(model):
    X, y = simulate("normal")
    weights = np.random.default_rng(0).uniform(1, 5, y.size)
    model = clone(model).set_params(weight_type="sampling")
    small, large = (clone(model).fit(X, y, sample_weight=weights * k) for k in (1e-4, 1e4))
    assert_allclose(coefficients(small), coefficients(large), atol=1e-9)
    assert_allclose(standard_errors(small), standard_errors(large), atol=1e-9)
    assert f"n = {weights.sum() ** 2 / (weights @ weights):.10g}," in str(large.summary())
    assert "sandwich" in str(large.summary())


def test_sampling_weights_give_the_sandwich_of_weighted_least_squares():
    X, y = simulate("normal", p=3)
    weights, design = np.random.default_rng(0).lognormal(size=y.size), np.c_[np.ones(y.size), X]
    model = Joint(penalty=None, dispersion_features=[], weight_type="sampling")
    model.fit(X, y, sample_weight=weights)
    bread = np.linalg.inv(design.T * weights @ design)
    scores = design.T * weights * (y - design @ bread @ design.T @ (weights * y))
    assert_allclose(model.covariance_[:4, :4], bread @ scores @ scores.T @ bread, rtol=1e-5)


@pytest.mark.slow
def test_tests_and_robust_errors_allow_for_sampling_weights():
    slopes, errors, rejected = [], [], []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        X, y, weights = rng.normal(size=(300, 1)), rng.normal(size=300), rng.uniform(9, 999, 300)
        params = {"weight_type": "sampling", "dispersion_features": [], "penalty": None}
        robust = RobustDERegressor(**params).fit(X, y, sample_weight=weights)
        slopes.append(robust.coef_[0])
        errors.append(robust.coef_se_[0])
        models = [Joint(mean_features=c, **params).fit(X, y, weights) for c in ([], [0])]
        rejected.append(nested_test(*models, X, y, weights).p_value < 0.1)
    assert np.mean(errors) == pytest.approx(np.std(slopes), rel=0.12)
    assert 0.04 < np.mean(rejected) < 0.17


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor, RobustDERegressor])
def test_rows_without_weight_may_hold_anything(estimator):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "g": np.resize(["a", "b"], 300), "years": 2.0})
    X["log_size"] = rng.uniform(size=300)
    y = rng.poisson(2 * np.exp(2 + X.x / 2 + (X.g == "b") + X.log_size)) / 2
    X.loc[:2], y[:3] = [np.nan, "c", 0.0, -np.inf], [np.nan, -1, np.inf]
    weights = np.arange(300) > 2
    model = estimator("double_poisson", offset="log_size", var_weights="years")
    wanted = clone(model).fit(X[3:], y[3:])
    assert_allclose(coefficients(model.fit(X, y, weights)), coefficients(wanted))
    assert_allclose(
        model.drop_terms(X, y, weights)["p_value"], wanted.drop_terms(X[3:], y[3:])["p_value"]
    )
    for score in (metrics.log_likelihood_scorer, metrics.crps_scorer, metrics.interval_coverage):
        assert score(model, X, y, sample_weight=weights) == pytest.approx(
            score(wanted, X[3:], y[3:])
        )
    y[40] = -1
    with pytest.raises(ValueError, match="at row 40"):
        model.fit(X, y, weights)
    X.loc[50, "x"] = np.nan
    with pytest.raises(ValueError, match="at row 50"):
        model.fit(X, np.abs(y), weights)
