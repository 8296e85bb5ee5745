"""Under a penalty or a criterion, every one of some collinear columns is a candidate."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from dispreg import DataWarning, RobustDERegressor, SmoothICRegressor
from dispreg import JointMeanDispersionRegressor as Joint

every_selector = pytest.mark.parametrize(
    "model",
    [
        Joint(),
        Joint(penalty="adaptive_lasso"),
        Joint(penalty="mcp", refit=False),
        SmoothICRegressor(),
        SmoothICRegressor(refine=False),
        RobustDERegressor(penalty="scad"),
    ],
    ids=repr,
)


def indicators():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 8, 800)
    return np.eye(8)[level], rng.normal(2.0 * (level == 7), 1 + 1.5 * (level == 7))


@every_selector
def test_the_last_indicator_is_chosen_in_both_parts(model):
    fitted = clone(model).fit(*indicators())
    assert np.flatnonzero(fitted.mean_support_).tolist() == [7]
    assert np.flatnonzero(fitted.dispersion_support_).tolist() == [7]


@every_selector
def test_a_total_is_chosen_over_its_parts(model):
    rng = np.random.default_rng(0)
    parts = rng.normal(size=(400, 3))
    fitted = clone(model).fit(np.c_[parts, parts.sum(axis=1)], rng.normal(parts.sum(axis=1)))
    assert_allclose(fitted.coef_, [0, 0, 0, 1], atol=0.1)


@every_selector
def test_a_category_may_lie_within_another(model):
    rng = np.random.default_rng(0)
    town, effect = rng.integers(0, 6, 600), np.array([0, 1, 0, 5, 5, 4.0])
    X = pd.DataFrame({"county": town // 3, "town": town}).astype("category")
    fitted = clone(model).fit(X, rng.normal(effect[town]))
    assert_allclose(fitted.predict(X), effect[town], atol=0.35)
    assert np.isfinite(fitted.coef_se_).all()


def test_ridge_treats_all_indicators_alike():
    X, y = indicators()
    model = Joint(penalty="ridge", lambda_mean=0.2, lambda_dispersion=0.2)
    assert_allclose(model.fit(X[:, ::-1], y).coef_[::-1], model.fit(X, y).coef_, atol=1e-6)


def test_without_a_penalty_in_force_the_last_is_set_aside():
    X, y = indicators()
    with pytest.warns(DataWarning, match="Set aside.*column 7 of the mean"):
        model = Joint(refit=False, lambda_mean=0, dispersion_features=[]).fit(X, y)
    assert_allclose(model.predict(np.eye(8)), y @ X / X.sum(axis=0), atol=1e-5)


def test_importances_hold_where_all_indicators_are_kept():
    model = Joint(penalty="elastic_net", refit=False, lambda_mean=1e-3, dispersion_features=[])
    assert model.fit(*indicators()).feature_importances_[7] > 0.5
