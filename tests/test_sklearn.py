import numpy as np
import pytest
import sklearn
from laws import simulate
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dispreg import (
    AutoDispersionRegressor,
    ModelAverage,
    RobustDERegressor,
    SmoothICRegressor,
    metrics,
    penalties,
)
from dispreg import JointMeanDispersionRegressor as Joint

FEW = {"lambda_mean": [0.1, 1.0], "lambda_dispersion": [0.5, 1.0]}
RANDOM_WEIGHTS = {
    f"check_sample_weight_equivalence_on_{kind}_data": "Repeated rows get other random weights."
    for kind in ("dense", "sparse")
}


# Several checks fit a noiseless y, or more columns than rows, and are rightly warned.
@pytest.mark.filterwarnings(
    "ignore:The fit did not converge", "ignore:Set aside", "ignore:.*reweighted fits failed"
)
@parametrize_with_checks(
    [
        Joint(),
        Joint(penalty=None),
        SmoothICRegressor(),
        RobustDERegressor(),
        AutoDispersionRegressor(),
        Joint("gamma", penalty="lasso", refit=False, **FEW),
        Joint(criterion="cv", cv=2, **FEW),
        ModelAverage(Joint(penalty=None), 4),
    ],
    expected_failed_checks=lambda estimator: (
        RANDOM_WEIGHTS if isinstance(estimator, ModelAverage) else {}
    ),
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_and_cross_val_score():
    X, y = simulate("gamma", n=900)
    piped = cross_val_score(make_pipeline(StandardScaler(), Joint("gamma")), X, y, cv=3)
    assert piped == pytest.approx(cross_val_score(Joint("gamma"), X, y, cv=3))
    assert piped.mean() > 0.1


@pytest.mark.slow
def test_grid_search_over_family_penalty_and_lambdas():
    X, y = simulate("gamma")
    grid = {
        "family": ["normal", "gamma"],
        "penalty": ["lasso", penalties.MCP()],
        "lambda_mean": [5.0, 0.1],
        "lambda_dispersion": [5.0, 0.1],
    }
    search = GridSearchCV(Joint(), grid, cv=3, error_score="raise").fit(X, y)
    assert search.best_params_["lambda_mean"] == 0.1
    assert search.best_estimator_.mean_support_[:2].all()


def test_nested_parameters_reach_a_penalty_given_by_name():
    model = Joint().set_params(penalty__a=5.0)
    assert isinstance(model.penalty, penalties.SCAD)
    assert clone(model).get_params()["penalty__a"] == 5.0


def test_groups_are_routed_through_a_pipeline():
    X, y = simulate("normal")
    groups, model = np.arange(len(y)) % 5, Joint(criterion="cv", cv=GroupKFold(3), **FEW)
    direct = clone(model).fit(X, y, groups=groups).tuning_results_["mean_test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        make_pipeline(model.set_fit_request(groups=True)).fit(X, y, groups=groups)
    assert_array_equal(model.tuning_results_["mean_test_score"], direct)


def test_select_from_model():
    selector = SelectFromModel(Joint(), threshold=1e-12).fit(*simulate("normal"))
    assert selector.get_support(indices=True).tolist() == [0, 1]


def test_feature_importances_have_one_entry_for_each_column():
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(0, 4, 2000), rng.normal(size=(2000, 3)) * [1e3, 1, 1]]
    y = rng.normal(X[:, 1] / 500 + (X[:, 0] == 2), np.exp(X[:, 2] / 4))
    model = Joint(categorical_features=[0]).fit(X, y)
    # Each is the spread of its effect times the root of the information on its predictor.
    precision = np.exp(1 / 8)
    wanted = np.array([np.sqrt(3 / 16 * precision), 2 * np.sqrt(precision), 0.5 / np.sqrt(2), 0])
    assert model.feature_importances_ == pytest.approx(wanted / wanted.sum(), abs=0.02)
    selector = RFE(model, n_features_to_select=3, importance_getter="feature_importances_")
    assert selector.fit(X, y).support_.tolist() == [True, True, True, False]


def test_a_very_wide_model_displays_in_a_notebook():
    model = Joint(lambda_mean=0.6, lambda_dispersion=0.6).fit(*simulate("normal", n=60, p=7600))
    assert "JointMeanDispersionRegressor" in model._repr_html_()
    with pytest.raises(ValueError, match="the limit is 15000"):
        _ = model.covariance_


def test_cross_validation_scores_a_single_pair():
    X, y = simulate("normal")
    model = Joint(lambda_mean=0.15, lambda_dispersion=0.15)
    wanted = cross_val_score(model, X, y, cv=3, scoring=metrics.log_likelihood_scorer).mean()
    results = model.set_params(criterion="cv", cv=3).fit(X, y).tuning_results_
    assert results["mean_test_score"] == pytest.approx([wanted], rel=1e-4)
