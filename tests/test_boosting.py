"""Boosted trees take up what the automatic model leaves, and nothing else."""

import pickle
import sys

import numpy as np
import pandas as pd
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import dispreg
from dispreg import AutoDispersionRegressor as Auto
from dispreg._boosting.fit import boost
from dispreg._boosting.learner import Learner, as_arrays
from dispreg._fitting.fit import fitting, infer_and_report
from dispreg._fitting.reading import read_sample
from dispreg._fitting.solving import solve_sample


def simulate(n, seed):
    """The mean has a product of three columns, and the spread has a product of two."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 4)), columns=["a", "b", "c", "idle"])
    X["kind"] = rng.choice(["p", "q", "r"], n)
    mean = X.c + 2 * (X.a > 0) * (X.b > 0) * (X.kind == "q")
    sd = np.where(X.a * X.c > 0, 0.6, 0.2)
    X.loc[rng.random(n) < 0.1, "idle"] = np.nan
    return X, rng.normal(mean, sd), mean.to_numpy(), sd


def fit(X, y, sample_weight=None, family="normal", **params):
    params = {"boosting": True, "interactions": False, "random_state": 0} | params
    return Auto(family, **params).fit(X, y, sample_weight)


@pytest.fixture(scope="module")
def model():
    return fit(*simulate(2000, 0)[:2])


def test_trees_find_the_mean_and_the_spread_with_honest_coverage(model):
    X, y, mean, sd = simulate(4000, 1)
    additive = fit(*simulate(2000, 0)[:2], boosting=False)
    assert np.std(model.predict(X) - mean) < 0.5 * np.std(additive.predict(X) - mean)
    assert np.corrcoef(np.log(model.predict_dispersion(X)), np.log(sd))[0, 1] > 0.7
    low, high = model.predict_interval(X, 0.9).T
    assert 0.88 < np.mean((low < y) & (y < high)) < 0.93
    assert_array_equal(model.coef_, additive.coef_)
    assert model.feature_importances_.argmin() == 3
    assert model.feature_importances_[1] > additive.feature_importances_[1]


def test_the_reports_describe_the_whole_model(model):
    X, y, *_ = simulate(2000, 0)
    mean = model.predict(X)
    variance = model.predict_dispersion(X)
    terms = model.predict_terms(X)
    assert model.terms_["label"][model.terms_["part"] == "mean"][-1] == "boosted trees"
    assert terms.shape[1] == np.sum(model.terms_["part"] == "mean")
    assert_allclose(model.intercept_ + terms.sum(axis=1), mean, atol=1e-10)
    of_dispersion = model.predict_terms(X, "dispersion").sum(axis=1)
    assert_allclose(model.dispersion_intercept_ + of_dispersion, np.log(variance), atol=1e-10)
    assert_allclose(model.log_likelihood_, stats.norm.logpdf(y, mean, np.sqrt(variance)).sum())
    assert np.isnan(model.aic_)
    share = terms[:, -1].var() / (terms[:, -1].var() + terms[:, :-1].sum(axis=1).var())
    assert f"trees explain {100 * share:.3g}% of the variation in the mean" in str(model.summary())


def test_the_saved_trees_predict_as_lightgbm_does():
    rng = np.random.default_rng(0)
    inputs = np.column_stack([rng.normal(size=(3000, 2)), rng.integers(0, 70, 3000)])
    y = inputs[:, 0] * inputs[:, 1] + np.sin(inputs[:, 2])
    inputs[:, 1:][rng.random((3000, 2)) < 0.1] = np.nan
    booster = Learner(inputs, 2, n_threads=1, seed=0).new_booster()
    for _ in range(20):
        booster.add_tree(lambda fitted: (fitted - y, np.ones(y.size)))
    trees = as_arrays(booster.first_trees(20), 1.0)
    assert trees.level_sets[:, 4:].any()
    assert_allclose(trees.predict(inputs, 2), booster.fitted(), atol=1e-12)
    inputs[:100, 0] = np.nan
    inputs[100:200, 2] = 200
    assert_allclose(trees.predict(inputs, 2), booster._booster.predict(inputs), atol=1e-12)


def test_the_trees_do_not_depend_on_the_number_of_threads():
    inputs = np.random.default_rng(0).normal(size=(50_000, 3))
    y = inputs.prod(axis=1)
    sums = []
    for n_threads in (1, 2):
        booster = Learner(inputs, 3, n_threads, seed=0).new_booster()
        for _ in range(2):
            booster.add_tree(lambda fitted: (fitted - y, np.ones(y.size)))
        sums.append(booster.fitted())
    assert sums[0].any()
    assert_array_equal(*sums)


def test_a_saved_model_predicts_without_lightgbm_but_a_fit_needs_it(model, monkeypatch):
    X, y, *_ = simulate(50, 2)
    X.loc[0, "kind"] = "unseen"
    expected = model.predict_interval(X)
    assert np.isfinite(expected).all()
    pickled = pickle.dumps(model)
    archive = skops.io.dumps(model)
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    assert_array_equal(pickle.loads(pickled).predict_interval(X), expected)
    trusted = skops.io.get_untrusted_types(data=archive)
    assert not any("trees" in name or "lightgbm" in name for name in trusted)
    assert_array_equal(skops.io.loads(archive, trusted=trusted).predict_interval(X), expected)
    with pytest.raises(ImportError, match=r"dispreg\[boosting\]"):
        fit(X, y)


def test_what_needs_an_additive_model_is_refused_by_name(model):
    X, y, *_ = simulate(50, 2)
    for call in (
        lambda: model.predict_mean_interval(X),
        lambda: model.predict_dispersion_interval(X),
        lambda: model.drop_terms(X, y),
        lambda: dispreg.nested_test(model, model, X, y),
        lambda: dispreg.effects.marginal_effects(model, X),
        lambda: dispreg.effects.relativities(model, X),
        lambda: dispreg.export.to_sql(model, "rows"),
    ):
        with pytest.raises(ValueError, match="boosted trees"):
            call()


def test_an_additive_truth_keeps_no_trees_and_copies_of_rows_do_not_change_that():
    X, *_ = simulate(300, 3)
    X = pd.concat([X, X])
    y = X.a + np.tile(np.random.default_rng(3).normal(size=300), 2)
    boosted = fit(X, y)
    additive = fit(X, y, boosting=False)
    assert "none were kept" in str(boosted.summary())
    assert_array_equal(boosted.predict_interval(X), additive.predict_interval(X))
    assert_array_equal(boosted.predict_mean_interval(X), additive.predict_mean_interval(X))
    assert boosted.aic_ == additive.aic_


def test_weights_count_repeats_and_the_units_of_y_do_not_matter(capfd):
    X, y, *_ = simulate(500, 4)
    weights = np.random.default_rng(4).integers(0, 4, 500)
    rows = np.repeat(np.arange(500), weights)
    weighted = fit(X, y, weights)
    assert "boosted trees" in weighted.terms_["label"]
    expected = weighted.predict_interval(X)
    assert_allclose(fit(X.iloc[rows], y[rows]).predict_interval(X), expected, atol=1e-4)
    assert_allclose(fit(X, 1e9 * y, weights).predict_interval(X) / 1e9, expected, atol=1e-4)
    assert capfd.readouterr() == ("", "")


def test_a_table_of_counts_by_cell_shows_an_interaction_of_three():
    cells = np.array(np.unravel_index(np.arange(64), (4, 4, 4))).T
    chance = special.expit(np.where((cells > 1).sum(axis=1) % 2, 1.0, -1.0))
    successes = np.random.default_rng(5).binomial(200, chance)
    weights = np.concatenate([successes, 200 - successes])
    model = fit(np.vstack([cells, cells]), np.repeat([1, 0], 64), weights, "binomial")
    # An additive model can do no better than a half, which is 0.23 from every chance.
    assert np.abs(model.predict(cells) - chance).mean() < 0.1


def test_the_chance_of_a_zero_is_boosted_beside_an_offset():
    X, *_ = simulate(1500, 6)
    rng = np.random.default_rng(6)
    X["log_exposure"] = rng.normal(0, 0.5, 1500)
    chance = np.where(X.a * X.b > 0, 0.7, 0.1)
    y = rng.poisson(np.exp(2 + X.log_exposure)) * (rng.random(1500) > chance)
    model = fit(X, y, family="zero_inflated_poisson", offset="log_exposure")
    *_, fitted_chance = model.predict_parameters(X).values()
    assert np.abs(fitted_chance - chance).mean() < 0.12
    longer = X.assign(log_exposure=X.log_exposure + 0.1)
    assert_allclose(model.predict(longer), np.exp(0.1) * model.predict(X))


def boost_joint_model(estimator, X, y, groups=None):
    spec = estimator._specification()
    with fitting(spec):
        attempt = solve_sample(spec, read_sample(spec, X, y, None, None))
        return estimator._store(boost(infer_and_report(attempt), attempt, groups, seed=0))


def test_trees_that_only_recognise_groups_are_not_kept():
    rng = np.random.default_rng(7)
    groups = np.repeat(np.arange(60), 10)
    X = rng.normal(size=(60, 2))[groups]
    y = rng.normal(size=60)[groups] + 0.3 * rng.normal(size=600)
    estimator = dispreg.JointMeanDispersionRegressor(penalty=None, dispersion_features=[])
    assert "boosted trees" in boost_joint_model(estimator, X, y).terms_["label"]
    assert "boosted trees" not in boost_joint_model(estimator, X, y, groups).terms_["label"]


def test_trees_join_random_effects():
    X, y, mean, _ = simulate(1500, 8)
    rng = np.random.default_rng(8)
    X["shop"] = rng.integers(0, 100, 1500)
    effect = rng.normal(size=100)[X.shop]
    terms = ["a", "b", "c", "kind", dispreg.RandomEffect("shop")]
    estimator = dispreg.JointMeanDispersionRegressor(
        penalty=None, mean_features=terms, dispersion_features=[]
    )
    model = boost_joint_model(estimator, X, y + effect)
    assert np.std(model.predict(X) - mean - effect) < 0.3
    assert np.std(model.predict(X.drop(columns="shop"), random_effects=False) - mean) < 0.3
