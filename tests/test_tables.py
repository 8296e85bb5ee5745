"""Data as analysts have it."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow
import pytest
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import cross_val_score

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor, SmoothICRegressor, Spline

ESTIMATORS = [Joint, SmoothICRegressor, RobustDERegressor]
LEVELS = ["north", "süd", "東"]


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "region": rng.choice(LEVELS, 300)})
    X["idle"] = rng.choice(list("abcd"), 300)
    return X, rng.normal(X.x + 2 * (X.region == "süd"), np.exp(1.0 * (X.region == "東")))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_numeric_types_agree(estimator, tmp_path):
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(0, 9, (200, 2)), rng.integers(0, 2, 200)].astype(float)
    y = rng.normal(X @ [1, 0, 2], np.exp(X[:, 1] / 6))
    wanted = estimator().fit(X, y).predict_interval(X)
    np.save(tmp_path / "X.npy", X)
    frame = pd.DataFrame(X, columns=list("abc"))
    for table in [
        X.astype(np.float32),
        X.astype(np.uint8),
        X.astype(object),
        np.asfortranarray(X),
        np.load(tmp_path / "X.npy", mmap_mode="r"),
        frame.astype({"a": "Int64", "b": "Float32", "c": "boolean"}),
        frame.astype({"a": object, "c": bool}),
        pl.DataFrame(X, list("abc")).cast({"a": pl.Int8, "c": pl.Boolean}),
        sparse.csr_matrix(X),
        sparse.coo_array(X),
    ]:
        assert_allclose(
            estimator().fit(table, pd.Series(y)).predict_interval(table), wanted, atol=1e-5
        )


@pytest.mark.parametrize(
    "params",
    [
        {},
        {"penalty": None},
        {"criterion": "cv", "cv": 2, "lambda_dispersion": 0.2},
        {"penalty": None, "mean_features": [Spline(0, 6), *range(1, 40)]},
    ],
    ids=["default", "plain", "cv", "spline"],
)
def test_sparse_equals_dense(params):
    rng = np.random.default_rng(0)
    X = sparse.random_array((4000, 40), density=0.05, rng=rng, format="csr")
    y, original = rng.normal(X[:, :3] @ [3, -3, 3], np.exp(X[:, [4]] @ [2])), X.copy()
    weights = np.arange(4000) % 3
    thin, full = (Joint(**params).fit(each, y, sample_weight=weights) for each in (X, X.toarray()))
    assert_allclose(coefficients(thin), coefficients(full), atol=1e-4)
    assert_allclose(thin.predict_interval(X), full.predict_interval(X), atol=1e-4)
    assert (original != X).nnz == 0


def test_sparse_input_is_not_made_dense():
    rng = np.random.default_rng(0)
    X = sparse.random_array((30_000, 2500), density=0.002, rng=rng, format="csr")
    y = rng.normal(X[:, :2] @ [4, -4])
    tracemalloc.start()
    model = Joint(lambda_mean=0.03, lambda_dispersion=0.1).fit(X, y)
    model.predict_interval(X)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1]
    assert peak < 30_000 * 2500 * 8 / 10


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_categories_equal_hand_made_indicators(data, fit_intercept):
    X, y = data[0][["region", "x"]], data[1]
    by_hand = pd.concat([pd.get_dummies(X.region), X.x], axis=1)
    params = {"penalty": None, "fit_intercept": fit_intercept}
    model = Joint(**params).fit(X, y)
    in_mean = [*LEVELS[fit_intercept:], "x"]
    plain = Joint(**params, mean_features=in_mean, dispersion_features=[*LEVELS[1:], "x"]).fit(
        by_hand, y
    )
    assert model.coef_names_.tolist() == [*(f"region[{level}]" for level in in_mean[:-1]), "x"]
    assert_allclose(
        [model.coef_, model.coef_se_],
        [plain.coef_[fit_intercept:], plain.coef_se_[fit_intercept:]],
        1e-6,
    )
    assert_allclose(model.predict_interval(X), plain.predict_interval(by_hand), atol=1e-6)
    assert model.bic_ == pytest.approx(plain.bic_)
    assert model.summary().to_frame().estimate["mean", "region[süd]"] == model.coef_[-3]


@pytest.mark.parametrize(
    "model", [Joint(), SmoothICRegressor(), RobustDERegressor(penalty="scad")], ids=repr
)
def test_categories_are_kept_or_dropped_whole_in_any_container(data, model):
    X, y = data
    wanted = model.fit(X, y).predict(X)
    assert model.mean_support_.tolist() == [True, True, False]
    assert model.dispersion_support_.tolist() == [False, True, False]
    assert (model.coef_ != 0).tolist() == [1, 1, 1, 0, 0, 0]
    assert model.predict(X.iloc[[7]])[0] == pytest.approx(wanted[7], rel=1e-14)
    polars = pl.DataFrame(X.to_dict("list"))
    for table in (polars, polars.cast({"region": pl.Categorical}), X.to_numpy().tolist()):
        assert_allclose(model.fit(table, y).predict(table), wanted)


def test_a_categorical_type_sets_the_reference_and_codes_can_be_declared(data):
    X, y = data[0][["region"]], data[1]
    typed = X.astype(pd.CategoricalDtype(["unused", *LEVELS[::-1]]))
    model = Joint(penalty=None).fit(typed, y)
    assert model.coef_names_.tolist() == ["region[süd]", "region[north]"]
    codes = typed.region.cat.codes.to_numpy()[:, None]
    declared = Joint(penalty=None, categorical_features=[0]).fit(codes, y)
    assert_allclose(declared.predict(1.0 * codes), model.predict(X))


def test_unseen_levels(data):
    X, y = data
    new = X.iloc[:2].assign(region=["north", "west"], x=0.0)
    with pytest.raises(ValueError, match="level 'west' in column 'region', at row 1"):
        Joint().fit(X, y).predict(new)
    assert_array_equal(*Joint(unseen_level="reference").fit(X, y).predict(new))
    X.loc[:3, "region"] = "west"
    assert np.isfinite(
        cross_val_score(Joint(unseen_level="reference", dispersion_features=[]), X, y, cv=2)
    ).all()


COUNT = np.arange(300) % 7
BADLY_READ = {
    "numbers as text.*decimal mark": [
        [f"{k},5" for k in COUNT],
        [f"{k}2%" for k in COUNT],
        [f" {k} " for k in COUNT],
    ],
    "beside 'n/a'": [[*COUNT[1:].astype(str), "n/a"], [*COUNT[1:].tolist(), "n/a"]],
    "dates or times": [
        [f"2024-03-0{k + 1}" for k in COUNT],
        [f"{k + 1} Mar 2024" for k in COUNT],
        [f"{k + 1}/3/24 10:00" for k in COUNT],
    ],
    "identifier": [[f"P-{k:04x}" for k in range(300)]],
}


@pytest.mark.filterwarnings("ignore:Some levels have one row.*'n/a'")
@pytest.mark.parametrize(
    ("message", "values"), [(m, v) for m, each in BADLY_READ.items() for v in each]
)
def test_a_badly_read_column_is_not_taken_for_categories(data, message, values):
    X, y = data[0].assign(odd=values), data[1]
    with pytest.raises(ValueError, match=f"column 'odd'.*{message}.*categorical_features"):
        Joint().fit(X, y)
    unused = Joint(penalty=None, mean_features=["x"], dispersion_features=["region"]).fit(X, y)
    assert np.isfinite(unused.predict(X.assign(odd=None))).all()
    if message != "identifier":
        declared = Joint(penalty=None, dispersion_features=[], categorical_features=["odd"])
        assert declared.fit(X, y).mean_support_[-1]


def test_dates_gaps_and_near_twins(data):
    X, y = data
    with pytest.raises(ValueError, match=r"column 'day'.*a date to its year"):
        Joint().fit(X.assign(day=pd.date_range("2020", periods=300)), y)
    for dtype in (object, "string", "category"):
        with pytest.raises(ValueError, match="NaN in column 'region', first at row 4"):
            Joint().fit(X.assign(region=X.region.mask(X.index == 4).astype(dtype)), y)
    with pytest.raises(ValueError, match="NaN in column 'x', first at row 4"):
        Joint().fit(X.assign(x=X.x.mask(X.index == 4).astype("Float64")), y)
    with pytest.raises(ValueError, match="infinity in column 1, first at row 2"):
        Joint().fit(sparse.csr_array([[1, 0], [0, 1], [2, np.inf]]), y[:3])
    with pytest.warns(UserWarning, match="differ only in case.*'North ' and 'north'"):
        Joint().fit(X.assign(region=X.region.mask(X.index < 30, "North ")), y)


@pytest.mark.slow
def test_requests_past_the_limits_are_refused():
    X, y = simulate("normal", n=3000, p=3)
    with pytest.raises(ValueError, match="column 0 has 3000 levels, and the limit is 2000"):
        Joint(categorical_features=[0]).fit(X, y)
    wide = sparse.random_array((3000, 100_000), density=3e-3, rng=0)
    for penalty in (None, "ridge"):
        with pytest.raises(ValueError, match="the limit is 15000"):
            Joint(penalty=penalty).fit(wide, y)


def test_columns_named_by_numpy_strings_are_checked():
    X, y = simulate("normal", p=3)
    frame = pd.DataFrame(X, columns=pd.Index(list(np.array(list("abc"))), dtype=object))
    model = Joint().fit(frame, y)
    assert model.feature_names_in_.tolist() == list("abc")
    assert_allclose(model.predict(pd.DataFrame(X, columns=list("abc"))), model.predict(frame))
    with pytest.raises(ValueError, match="same order"):
        model.predict(frame.iloc[:, ::-1])


@pytest.mark.parametrize("container", [pd.DataFrame, pl.DataFrame, list])
def test_large_integer_codes_stay_apart(container):
    X, y = simulate("normal", p=3)
    group = np.arange(300) % 3
    columns = {"x": X[:, 0].tolist(), "code": (2**60 + group).tolist()}
    table = list(zip(*columns.values(), strict=True)) if container is list else container(columns)
    model = Joint(penalty=None, categorical_features=[1]).fit(table, y + group)
    wanted = Joint(penalty=None, categorical_features=[1]).fit(np.c_[X[:, 0], group], y + group)
    assert_allclose(model.predict(table), wanted.predict(np.c_[X[:, 0], group]))
    assert model.coef_names_[-1].endswith(f"[{2**60 + 2}]")


def test_an_arrow_dictionary_is_a_category(data):
    X, y = data
    encoded = pd.arrays.ArrowExtensionArray(pyarrow.array(X.region).dictionary_encode())
    assert_allclose(Joint().fit(X.assign(region=encoded), y).coef_, Joint().fit(X, y).coef_)


def test_wide_integers_and_lazy_frames():
    X, y = simulate("normal", p=3)
    counts = np.arange(300) % 7
    wanted = Joint(penalty=None).fit(np.c_[counts, counts**2], y).coef_
    for dtype in (pl.Int128, pl.UInt64):
        frame = pl.DataFrame({"a": counts, "b": pl.Series(counts**2).cast(dtype)})
        assert_allclose(Joint(penalty=None).fit(frame, y).coef_, wanted)
    with pytest.raises(TypeError, match=r"Pass X\.collect\(\)"):
        Joint().fit(pl.DataFrame(X).lazy(), y)


@pytest.mark.parametrize("levels", [["market01", "market02"], ["decile10", "junior12", "mayor20"]])
def test_words_that_start_like_months_are_levels(data, levels):
    X, y = data
    model = Joint(penalty=None).fit(X.assign(idle=np.resize(levels, 300)), y)
    assert f"idle[{max(levels)}]" in model.coef_names_


def test_text_in_y_and_an_empty_column_are_located(data):
    X, y = data
    with pytest.raises(ValueError, match=r"y must hold one number.*'1,312\.19' at row 37"):
        Joint().fit(X, pd.Series(y).astype(str).mask(X.index == 37, "1,312.19"))
    for nothing in (np.nan, None):
        with pytest.raises(ValueError, match=r"column 'extra', in every row\. Drop that column"):
            Joint().fit(X.assign(extra=nothing), y)


def test_many_levels_are_never_a_dense_matrix_before_they_are_refused():
    rows = np.arange(4000)
    X = pd.DataFrame({f"c{j}": pd.Categorical((rows + j) // 2 % 2000) for j in range(8)})
    tracemalloc.start()
    with pytest.raises(ValueError, match="the limit is 15000"):
        Joint(penalty=None).fit(X, np.sin(rows))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 2000 * 8
