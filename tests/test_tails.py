"""Errors, tests, selection and smoothing when y's tail is not the family's."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, RandomEffect, SmoothICRegressor, Spline, nested_test


def text_of(model):
    return " ".join(str(model.summary()).split())


def claims(seed=0, n=3000, n_columns=4):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, n_columns))
    return X, rng.lognormal(7 + 0.3 * X[:, 0], 1.3)


def test_gamma_errors_use_pearsons_dispersion():
    X, y = claims()
    model = Joint("gamma", penalty=None, dispersion_features=[]).fit(X, y)
    design = np.c_[np.ones(len(y)), X]
    pearson = np.sum((y / model.predict(X) - 1) ** 2) / (len(y) - 5)
    expected = np.sqrt(pearson * np.linalg.inv(design.T @ design).diagonal()[1:])
    # The leverages of the far rows add a few percent to Pearson's statistic.
    assert_allclose(model.coef_se_, expected, rtol=0.05)
    assert "tail of y is not the family's, so the variances" in text_of(model)
    assert text_of(pickle.loads(pickle.dumps(model))) == text_of(model)


def test_a_named_covariance_trusts_the_family_and_the_summary_says_so():
    X, y = claims()
    model = Joint("gamma", penalty=None, dispersion_features=[], cov_type="expected").fit(X, y)
    design = np.c_[np.ones(len(y)), X]
    phi = np.exp(model.dispersion_intercept_)
    assert_allclose(model.coef_se_**2, phi * np.linalg.inv(design.T @ design).diagonal()[1:], 1e-6)
    assert "cannot be trusted. With cov_type='auto'" in text_of(model)


@pytest.mark.parametrize("law", [stats.laplace(), stats.uniform(-1, 2)])
def test_a_normal_dispersion_has_the_variance_of_its_kurtosis(law):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(20_000, 2))
    model = Joint(penalty=None).fit(X, law.rvs(size=20_000, random_state=rng))
    kurtosis = 3 + law.stats("k")
    assert_allclose(model.dispersion_coef_se_, np.sqrt((kurtosis - 1) / 20_000), rtol=0.06)


@pytest.mark.parametrize("family", ["normal", "gamma", "negative_binomial"])
def test_nothing_changes_where_the_family_fits(family):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(600, 4))
    mu = np.exp(1 + X[:, 0] / 2)
    y = {
        "normal": rng.normal(mu),
        "gamma": rng.gamma(2, mu / 2),
        "negative_binomial": rng.negative_binomial(2, 2 / (2 + mu)),
    }[family]
    terms = {"mean_features": [Spline(0), 1, 2, 3]}
    named = Joint(family, cov_type="expected", criterion="ebic", smoothing="reml", **terms)
    assert_array_equal(Joint(family, **terms).fit(X, y).covariance_, named.fit(X, y).covariance_)


def test_frequency_weights_give_the_factors_of_repeated_rows():
    X, y = claims(n=800)
    weights = np.random.default_rng(0).integers(1, 4, 800)
    weighted = Joint("gamma", penalty=None).fit(X, y, sample_weight=weights)
    repeated = Joint("gamma", penalty=None).fit(X.repeat(weights, axis=0), y.repeat(weights))
    assert "tail of y" in text_of(weighted)
    assert_allclose(weighted.covariance_, repeated.covariance_, rtol=1e-5, atol=1e-10)


def test_rows_in_dask_get_the_same_factors():
    array = pytest.importorskip("dask.array")
    X, y = claims()
    in_memory = Joint("gamma").fit(X, y)
    in_dask = Joint("gamma").fit(array.from_array(X, (1500, 4)), array.from_array(y, 1500))
    assert_allclose(in_dask.covariance_, in_memory.covariance_, rtol=1e-4, atol=1e-10)


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
def test_selection_keeps_the_real_column_and_no_noise(estimator):
    X, y = claims(seed=3, n_columns=10)
    trusting = estimator("gamma", criterion="bic").fit(X, y)
    assert trusting.mean_support_.sum() + trusting.dispersion_support_.sum() > 1
    model = estimator("gamma", criterion="auto").fit(X, y)
    assert np.flatnonzero(model.mean_support_).tolist() == [0]
    assert not model.dispersion_support_.any()
    assert "To allow for y's tail" in text_of(model)


def test_smoothing_does_not_follow_the_far_rows():
    edf = {"auto": [], "reml": []}
    for seed in range(6):
        X, y = claims(seed, 1500)
        for smoothing, values in edf.items():
            terms = {"mean_features": [Spline(1)], "dispersion_features": []}
            model = Joint("gamma", penalty=None, smoothing=smoothing, **terms).fit(X, y)
            values.append(model.terms_["edf"][0])
    assert np.mean(edf["auto"]) < 2 < np.mean(edf["reml"])


def test_likelihood_ratios_are_divided_by_the_factor():
    X, y = claims()
    full = Joint("gamma", penalty=None, dispersion_features=[]).fit(X, y)
    reduced = Joint("gamma", penalty=None, mean_features=[1, 2, 3], dispersion_features=[])
    wald = (full.coef_[0] / full.coef_se_[0]) ** 2
    assert nested_test(reduced.fit(X, y), full, X, y).statistic == pytest.approx(wald, rel=0.15)
    assert full.drop_terms(X, y)["statistic"][0] == pytest.approx(wald, rel=0.15)


def test_the_variance_between_groups_is_not_multiplied():
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(30), 200)
    X = np.c_[group % 2, rng.normal(size=group.size), group]
    y = rng.lognormal(rng.normal(size=30)[group], 1.2)
    terms = {"mean_features": [0, 1, RandomEffect(2)], "dispersion_features": []}
    default, trusting = (
        Joint("gamma", penalty=None, cov_type=kind, **terms).fit(X, y).coef_se_
        for kind in ("auto", "expected")
    )
    between, within = default[:2] / trusting[:2]
    assert between < 1.02
    assert within > 1.3


def test_overdispersed_counts_are_warned_of():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(500, 2))
    y = rng.negative_binomial(2, 0.4, 500)
    with pytest.warns(ModelWarning, match=r"overdispersed: y varies 2\.\d times"):
        Joint("poisson").fit(X, y)
    assert "overdispersed" not in text_of(Joint("poisson", cov_type="sandwich").fit(X, y))
    assert "overdispersed" not in text_of(Joint("poisson").fit(X, rng.poisson(3, 500)))


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
def test_a_category_of_many_levels_is_kept_at_its_stated_threshold(estimator):
    rng = np.random.default_rng(0)
    n, k = 4000, 39
    levels = np.arange(n) % (k + 1)
    X = pd.DataFrame({"area": pd.Categorical(levels), "noise": rng.normal(size=n)})
    errors = rng.normal(size=n)
    errors -= np.bincount(levels, errors)[levels] / (n / (k + 1))
    effects = stats.zscore(rng.normal(size=k + 1))[levels]
    threshold = optimize.brentq(lambda s: s - k - k * np.log(s / k) - 2 * np.log(n), k, 10 * k)
    for share in (0.95, 1.05):
        y = errors + effects * np.sqrt(errors.var() * np.expm1(share * threshold / n))
        model = estimator(criterion="auto", dispersion_features=[]).fit(X, y)
        assert model.mean_support_.tolist() == [share > 1, False]
    assert not estimator(criterion="bic", dispersion_features=[]).fit(X, y).mean_support_.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_few_very_precise_rows_are_not_taken_for_a_short_tail(seed):
    """The fit passes through those rows. y is normal, so the plain errors are the right ones."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 8))
    y = rng.normal(X.sum(axis=1), np.exp(2.3 * X[:, 0]))
    model = Joint(penalty=None, dispersion_features=[0]).fit(X, y)
    design = np.column_stack([np.ones(200), X]) / np.sqrt(model.predict_dispersion(X))[:, None]
    assert np.all(model.coef_se_ > 0.99 * np.sqrt(np.linalg.inv(design.T @ design).diagonal()[1:]))


def test_rows_that_the_fit_passes_through_do_not_narrow_the_errors():
    """The variance spans over 15 powers of ten, so several rows have a leverage of nearly 1."""
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(200, 10))
        y = rng.normal(X.sum(axis=1), np.exp(4 * X[:, 0]))
        model = Joint(penalty=None, dispersion_features=[0]).fit(X, y)
        plain = Joint(penalty=None, dispersion_features=[0], cov_type="expected").fit(X, y)
        assert np.all(model.coef_se_ > 0.99 * plain.coef_se_)
