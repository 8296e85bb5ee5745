import numpy as np
import pandas as pd
import polars as pl
import pytest
from laws import simulate
from numpy.testing import assert_allclose
from sklearn.compose import make_column_selector

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import penalties

NAMES = ["age", "dose", "batch", "noise"]


@pytest.fixture
def data():
    X, y = simulate("gamma", n=100, p=4)
    return pd.DataFrame(X, columns=NAMES), y


@pytest.mark.parametrize(
    "choice",
    [
        ["batch", "dose"],
        [1, -2],
        np.array([1, 2]),
        pd.Index(["dose", "batch"]),
        [False, True, True, False],
        slice(1, 3),
        slice("dose", "batch"),
        make_column_selector("dose|batch"),
    ],
)
def test_ways_to_choose_columns(data, choice):
    model = Joint(penalty=None, mean_features=choice, dispersion_features="age").fit(*data)
    assert model.mean_support_.tolist() == (model.coef_ != 0).tolist() == [0, 1, 1, 0]
    assert model.dispersion_support_.tolist() == [1, 0, 0, 0]
    assert model.coef_names_.tolist() == NAMES


def test_columns_with_a_role_are_not_candidates(data):
    X, y = data
    model = Joint(penalty=None, offset="age", var_weights="noise").fit(X.assign(noise=2), y)
    assert model.mean_support_.tolist() == model.dispersion_support_.tolist() == [0, 1, 1, 0]


def test_containers_agree_and_are_left_unchanged(data):
    X, y = data
    array = X.to_numpy().copy()
    wanted = Joint().fit(array, y).predict(array)
    for table in (X, pl.DataFrame(array, NAMES), array.tolist(), pd.DataFrame(array)):
        assert_allclose(Joint().fit(table, y).predict(table), wanted)
    assert (array == X.to_numpy()).all()


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"family": "gaussian"}, "family must be .*'normal'.*got 'gaussian'"),
        ({"family": "simplex"}, r"y must lie in \(0, 1\) for the Simplex family.*row 0"),
        ({"family": "gamma", "mean_link": "logit"}, "mean_link of the Gamma family .*'log'"),
        ({"dispersion_link": "logit"}, "dispersion_link must be one of 'log'"),
        ({"penalty": "l1"}, "penalty must be .*'lasso'"),
        ({"penalty": penalties.SCAD(a=2)}, r"penalty__a must be a number in \(2, inf\)"),
        ({"penalty": penalties.MCP(0.5)}, "penalty__gamma"),
        ({"penalty": penalties.ElasticNet(2)}, "penalty__l1_ratio"),
        ({"mean_features": ["agee"]}, "mean_features .*'agee'.*Did you mean 'age'"),
        ({"dispersion_features": [4]}, "dispersion_features .*column 4.*0 to 3"),
        ({"mean_features": [0, "age"]}, "lists column 'age' more than once"),
        ({"mean_features": [True, False]}, "mask of 2, but X has 4"),
        ({"mean_features": [0.5]}, "by name or position"),
        ({"offset": "exposure"}, "offset refers to column 'exposure'"),
        ({"var_weights": "age"}, r"var_weights \(column 'age'\) must lie in \(0, inf\)"),
        ({"var_weights": 10}, r"for a constant write 10\.0"),
        ({"var_weights": -1.5}, "var_weights must be"),
        ({"fixed_dispersion": 0}, "fixed_dispersion must be None or a number"),
        ({"mean_penalty_factor": {"age": -1}}, r"mean_penalty_factor\['age'\]"),
        ({"mean_penalty_factor": [1, 1]}, "must be a dict"),
        ({"mean_penalty_factor": {"age": 0}, "mean_features": []}, "not in mean_features"),
        ({"lambda_mean": -1}, "lambda_mean must be 'auto'"),
        ({"lambda_dispersion": []}, "lambda_dispersion must be"),
        ({"lambda_dispersion": [0.1, np.nan]}, "lambda_dispersion must be"),
        ({"criterion": "gcv"}, "criterion must be one of 'auto', 'ebic'"),
        ({"criterion": "cv", "cv": 1}, "cv must be an integer of at least 2"),
        ({"ebic_gamma": -1}, "ebic_gamma must be"),
        ({"cov_type": "robust"}, "cov_type must be one of"),
        ({"refit": "yes"}, "refit must be True or False"),
        ({"max_iter": 0}, "max_iter must be"),
        ({"tol": 0}, "tol must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_bad_parameter_is_named_and_leaves_no_fit(data, params, message):
    model = Joint(**params)
    with pytest.raises(ValueError, match=message):
        model.fit(*data)
    assert not [name for name in vars(model) if name.endswith("_")]


def test_bad_data_is_located(data):
    X, y = data
    holed = X.copy()
    holed.loc[7, "noise"] = np.nan
    with pytest.raises(ValueError, match="NaN in column 'noise', first at row 7"):
        Joint().fit(holed, y)
    with pytest.raises(ValueError, match="NaN in column 'noise', first at row 7"):
        Joint().fit(X, y).predict(holed)
    with pytest.raises(ValueError, match="y contains infinity, first at row 3"):
        Joint().fit(X, np.where(np.arange(100) == 3, np.inf, y))
    with pytest.raises(ValueError, match="X has 100 rows, but y has 99"):
        Joint().fit(X, y[1:])
    with pytest.raises(ValueError, match="no column names"):
        Joint(mean_features=["age"]).fit(X.to_numpy(), y)
    with pytest.raises(ValueError, match="sample_weight must lie in"):
        Joint().fit(X, y, sample_weight=X.age)
    with pytest.raises(ValueError, match="must not be scaled to sum to 1"):
        Joint().fit(X, y, sample_weight=np.full(100, 0.01))


def test_a_prediction_outside_the_range_is_clipped_with_a_warning(data):
    X, y = data
    model = Joint("gamma", penalty=None, mean_link="identity").fit(X, y)
    with pytest.warns(UserWarning, match="mean leaves its range"):
        assert (model.predict(X * 100) > 0).all()
