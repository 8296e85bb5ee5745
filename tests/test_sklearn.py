import numpy as np
import pytest
import sklearn
from laws import simulate
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor, SmoothICRegressor, penalties

FEW = {"lambda_mean": [0.1, 1.0], "lambda_dispersion": [0.5, 1.0]}


# Several checks fit a noiseless y, or more columns than rows, and are rightly warned.
@pytest.mark.filterwarnings("ignore:The fit did not converge", "ignore:Set aside")
@parametrize_with_checks(
    [
        Joint(),
        Joint(penalty=None),
        SmoothICRegressor(),
        RobustDERegressor(),
        Joint("gamma", penalty="lasso", refit=False, **FEW),
        Joint(criterion="cv", cv=2, **FEW),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipeline_and_cross_val_score():
    X, y = simulate("gamma", n=900)
    piped = cross_val_score(make_pipeline(StandardScaler(), Joint("gamma")), X, y, cv=3)
    assert piped == pytest.approx(cross_val_score(Joint("gamma"), X, y, cv=3))
    assert piped.mean() > 0.1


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
