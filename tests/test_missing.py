"""Missing values as effects of their own."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimators_pickle

from dispreg import (
    DataWarning,
    ExtrapolationWarning,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    Surface,
    plotting,
)
from dispreg import JointMeanDispersionRegressor as Joint


def table(n=600):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.integers(50, 90, n) * 1.0, "b": rng.normal(size=n)})
    X["g"] = pd.Series(rng.choice([*"ppq"], n), dtype=object)
    no_a, no_g = rng.random((2, n)) < 0.2
    y = rng.normal(np.where(no_a, 9, X.a / 10) + X.b + no_g, np.exp(no_a / 2))
    X.loc[no_a, "a"], X.loc[no_g, "g"] = np.nan, None
    return X, y


def model(**params):
    return Joint(missing="indicator", **{"penalty": None} | params)


KINDS = {
    "pandas": lambda X: X,
    "nullable": lambda X: X.convert_dtypes(),
    "category": lambda X: X.astype({"g": "category"}),
    "objects": lambda X: X.astype(object).where(X.notna(), None).to_numpy(),
    "NA in objects": lambda X: X.convert_dtypes().to_numpy(),
    "polars": lambda X: pl.from_pandas(X.convert_dtypes()),
    "arrow": lambda X: pa.Table.from_pandas(X),
    "codes": lambda X: X.assign(g=X.g.map({"p": 0.0, "q": 1.0})).to_numpy(float),
    "sparse": lambda X: sparse.csr_array(KINDS["codes"](X)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_every_null_equals_hand_made_indicators(kind):
    X, y = table()
    wide = np.column_stack([X.a.fillna(X.a.mean()), X.a.isna(), X.b, X.g == "q", X.g.isna()])
    given, other = KINDS[kind](X), Joint(penalty=None).fit(wide, y)
    fitted = pickle.loads(pickle.dumps(model(categorical_features=[2]).fit(given, y)))
    assert [name.endswith("[missing]") for name in fitted.coef_names_] == [0, 1, 0, 0, 1]
    assert_allclose(fitted.coef_, other.coef_, atol=1e-6)
    assert_allclose(fitted.covariance_, other.covariance_, atol=1e-7)
    assert_allclose(fitted.predict_interval(given), other.predict_interval(wide), atol=1e-6)
    assert_allclose(
        fitted.intercept_ + fitted.predict_terms(given).sum(axis=1), other.predict(wide)
    )


@pytest.mark.parametrize("monotone", [None, "increasing"])
def test_rows_with_a_missing_number_get_their_own_mean_and_leave_the_curve_alone(monotone):
    X, y = table()
    settings = {"mean_features": [Spline("a", 8, monotone=monotone)], "fixed_dispersion": 1}
    fitted, known = model(**settings).fit(X, y), X.a.notna()
    complete = model(**settings).fit(X[known], y[known])
    assert_allclose(fitted.predict(X[~known]), y[~known].mean())
    assert_allclose(fitted.predict(X[known]), complete.predict(X[known]), atol=5e-3)
    assert "s(a)[missing]" in str(fitted.summary())
    assert plotting.TermsDisplay.from_estimator(fitted, X).effects[0].missing


@pytest.mark.parametrize("term", [Surface("a", "b", 5), "a:b", Spline("a", 5, by="b")], ids=repr)
def test_each_number_of_a_joint_term_has_its_own_effect(term):
    X, y = table()
    X.loc[::7, "b"], y[::7] = np.nan, y[::7] - 5
    fitted = pickle.loads(pickle.dumps(model(mean_features=[term], fixed_dispersion=1).fit(X, y)))
    assert fitted.terms_["label"][:2].tolist() == ["a[missing]", "b[missing]"]
    assert_allclose((y - fitted.predict(X)) @ X[["a", "b"]].isna(), 0, atol=1e-6)
    assert len(plotting.TermsDisplay.from_estimator(fitted, X).effects) == 3


def test_slopes_by_level_do_not_depend_on_the_origin():
    X, y = table()
    fitted = model(mean_features=["g", "g:a"], dispersion_features=[])
    slopes = fitted.fit(X, y).coef_[-3:]
    assert_allclose(fitted.fit(X.assign(a=X.a + 2000), y).coef_[-3:], slopes, rtol=1e-6)


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor, RobustDERegressor])
def test_one_missing_cell_costs_no_column(estimator):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=600), "g": rng.choice([*"pq"], 600)})
    y = rng.normal(X.x, np.exp(X.x / 2 + (X.g == "q")))
    X.loc[0, "x"], X.loc[1, "g"] = np.nan, None
    with pytest.warns(DataWarning, match="levels have one row"):
        fitted = estimator(missing="indicator").fit(X, y)
    assert_allclose([fitted.coef_[0], *fitted.dispersion_coef_], [1, 1, 2], atol=0.25)


def test_a_level_named_missing_is_told_from_a_null():
    X, y = table()
    names = model().fit(X.assign(g=X.g.replace({"p": "a", "q": "missing"})), y).coef_names_
    assert names[-2:].tolist() == ["g[missing]", "g[None]"]


def test_a_column_in_several_terms_has_one_effect_for_a_missing_number():
    X, y = table()
    terms = ["a", "b", "g", "a:b", Spline("b", 5, by="a"), RandomEffect("g", slope="a")]
    fitted = model(mean_features=terms[:4], dispersion_features=terms[4:]).fit(X, y)
    filled = X.a.fillna(X.a.mean())
    wide = np.column_stack([filled, X.a.isna(), X.b, X.g == "q", X.g.isna(), filled * X.b])
    assert_allclose(fitted.intercept_ + wide @ fitted.coef_, fitted.predict(X))


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor, RobustDERegressor])
def test_missingness_is_selected_with_its_column(estimator):
    X, y = table()
    X["noise"] = np.where(np.arange(600) % 7, np.cos(np.arange(600)), np.nan)
    fitted = estimator(
        missing="indicator", **{"penalty": "scad"} if estimator is RobustDERegressor else {}
    )
    assert fitted.fit(X, y).mean_support_.tolist() == [True, True, True, False]
    assert fitted.dispersion_support_.tolist() == [True, False, False, False]
    assert get_tags(fitted).input_tags.allow_nan
    assert not get_tags(estimator()).input_tags.allow_nan
    check_estimators_pickle(estimator.__name__, fitted)


@pytest.mark.parametrize("term", ["b", Spline("b", 6)])
def test_a_first_missing_value_counts_as_the_mean_or_the_commonest_level(term):
    X, y = table()
    X = X.assign(g=X.g.fillna("q").where(X.g != "q", "r"))
    fitted = model(mean_features=["a", term, "g"]).fit(X, y)
    for column, stand_in in (("b", X.b.mean()), ("g", "p")):
        with pytest.warns(ExtrapolationWarning, match=f"misses column '{column}' in 3 of 3 rows"):
            found = fitted.predict(X[:3].assign(**{column: None}))
        assert_allclose(found, fitted.predict(X[:3].assign(**{column: stand_in})))


def test_what_is_still_refused():
    X, y = table()
    with pytest.raises(ValueError, match=r"NaN in column 'a'.*missing='indicator'"):
        Joint().fit(X[["a"]], y)
    with pytest.raises(ValueError, match="NaN in column 'a'"):
        model(offset="a").fit(X, y)
    with pytest.raises(ValueError, match="infinity in column 'b'"):
        model().fit(X.assign(b=X.b.where(X.b < 2, np.inf)), y)
    with pytest.raises(ValueError, match="missing must be one of"):
        Joint(missing="drop").fit(X, y)
    with pytest.warns(DataWarning, match="Set aside as constant.*column 'b'"):
        assert not model().fit(X.assign(b=np.nan), y).mean_support_[1]
