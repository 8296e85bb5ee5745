"""Formulas give R's models, are never run as code, and point at their mistakes."""

import pickle
import re
from functools import reduce
from itertools import combinations

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from dispreg import (
    JointMeanDispersionRegressor,
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    Surface,
    plotting,
)
from dispreg._data.computed import learn_columns
from dispreg._data.table import Table
from dispreg._fitting.distributed import subsample
from dispreg._formulas.columns import ComputedColumns
from dispreg._formulas.formula import Formula

rng = np.random.default_rng(0)
N = 240
X = pd.DataFrame(
    {
        "x": rng.uniform(1, 3, N),
        "dose (mg)": rng.normal(size=N),
        "yrs.since": rng.uniform(1, 2, N),
        "a": rng.choice(["p", "q", "r"], N),
        "b": rng.choice(["u", "v"], N),
        "flag": rng.random(N) < 0.5,
        "site": rng.integers(0, 12, N),
    }
)
x = X.x.to_numpy()
dose = X["dose (mg)"].to_numpy()
years = X["yrs.since"].to_numpy()
site_effects = rng.normal(size=(12, 2))[X.site]
y = rng.normal(4 * np.log(x) + dose + 2 * (X.a == "q"), 0.4 * x)
ONE = np.ones(N)
A = pd.get_dummies(X.a).to_numpy(float).T
B = pd.get_dummies(X.b).to_numpy(float).T
CELLS = [a * b for a in A for b in B]
generated = settings(derandomize=True, database=None, deadline=None, max_examples=60)


def fit(formula, table=X, response=y, **options):
    options = {"penalty": None, "dispersion_features": "~ 1"} | options
    return JointMeanDispersionRegressor(mean_features=formula, **options).fit(table, response)


def estimates(model):
    return {
        name: value for name, value in zip(model.coef_names_, model.coef_, strict=True) if value
    }


def least_squares(columns, response=y):
    return np.linalg.lstsq(np.transpose(columns), response, rcond=None)[0]


@pytest.mark.parametrize(
    ("formula", "columns"),
    [
        ("~ 1", [ONE]),
        ("a * b", CELLS),
        ("0 + a:b", CELLS),
        ("a/x - 1", [*A, *(A * x)]),
        ("b + x %in% b", [*B, *(B * x)]),
        ("(x + a + b)^2 - a:b", [*A, B[1], *(A * x), B[1] * x]),
        ("a:x + a:b", [ONE, *(A * x), *(A * B[1])]),
        ("~ x:flag", [ONE, x * X.flag, x * ~X.flag]),
        ("x:I(x > 2)", [ONE, x * (x > 2), x * (x <= 2)]),
        ("poly(x, 2) * b", [*B, *(B * x), *(B * x**2)]),
        (". - site - a - flag", [ONE, x, dose, years, B[1]]),
        ("log(x + 1):`dose (mg)` + sqrt(yrs.since)", [ONE, np.log(x + 1) * dose, np.sqrt(years)]),
        ("sin(2 * pi * x) + I(-x^2 + 2^-x)", [ONE, np.sin(2 * np.pi * x), 2**-x - x**2]),
        ("I((x > 2 | a %in% c('p')) * x)", [ONE, ((x > 2) | (X.a == "p")) * x]),
        ("ifelse(x > 2, log(x - 2), 0)", [ONE, (x > 2) * np.log(np.abs(x - 2))]),
    ],
)
def test_a_formula_is_least_squares_on_the_columns_of_r(formula, columns):
    model = fit(formula)
    assert model.predict(X) == pytest.approx(least_squares(columns) @ columns, abs=1e-6)
    assert model.aic_ / 2 + model.log_likelihood_ == pytest.approx(len(columns) + 1)


def test_coefficients_are_named_and_coded_as_written():
    model = fit("0 + b + factor(a, reference='q') + I(x^2) + scale(yrs.since)")
    scaled = (years - years.mean()) / years.std(ddof=1)
    names = ["b[u]", "b[v]", *(f"factor(a, reference='q')[{k}]" for k in "pr")]
    names += ["I(x^2)", "scale(yrs.since)"]
    expected = least_squares([*B, A[0], A[2], x**2, scaled])
    assert estimates(model) == pytest.approx(dict(zip(names, expected, strict=True)))
    assert model.mean_support_.tolist() == [True, False, True, True, True, False, False]
    assert model.mean_edf_ == pytest.approx([1, 0, 1, 2, 2, 0, 0])
    assert (model.feature_importances_ > 0).tolist() == model.mean_support_.tolist()


def test_a_dict_names_reference_levels():
    model = fit(["a"], categorical_features={"a": "r"})
    means = pd.Series(y).groupby(X.a).mean()
    assert estimates(model) == pytest.approx({"a[p]": means.p - means.r, "a[q]": means.q - means.r})


def test_poly_is_orthonormal_and_keeps_its_training_basis():
    basis, triangle = np.linalg.qr(np.vander(x, 4, increasing=True))
    expected = (np.sign(triangle.diagonal()) * (y @ basis))[1:]
    assert list(estimates(fit("poly(x, 3)")).values()) == pytest.approx(expected)
    model = pickle.loads(pickle.dumps(fit("poly(log(x), 2) * b + scale(x)")))
    assert model.predict(X[["x", "b"]][:3]) == pytest.approx(model.predict(X)[:3])


def test_each_part_loses_only_its_own_intercept():
    model = fit("a", dispersion_features="a - 1")
    variances = pd.Series(y).groupby(X.a).var(ddof=0)
    assert model.dispersion_coef_[model.dispersion_coef_ != 0] == pytest.approx(np.log(variances))
    assert model.intercept_ == pytest.approx(y[X.a == "p"].mean())
    assert "a[p]" in str(model.summary())


def test_offsets_add_up_and_their_columns_are_no_candidates():
    table = X[["x", "dose (mg)", "yrs.since"]]
    model = fit(". + offset(log(x))", table, offset="yrs.since", dispersion_features=None)
    assert list(model.terms_["label"]) == ["dose (mg)"] * 2
    model = fit(". + offset(log(x))", table, offset="yrs.since")
    offset = np.log(x) + years
    assert model.predict(table) == pytest.approx(
        offset + least_squares([ONE, dose], y - offset) @ [ONE, dose]
    )


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("s(log(x), k=6, by=b) + b", [Spline("log", 6, by="b"), "b"]),
        (
            "x + s(x, bounds=c(0, pi), kind='natural', k=5)",
            [Spline("x", 5, bounds=(0, np.pi), kind="natural")],
        ),
        ("ti(x, yrs.since, k=4)", [Surface("x", "yrs.since", 4, interaction_only=True)]),
        ("(log(x) | site)", [RandomEffect("site", slope="log", correlated=True)]),
        ("(x || site)", [RandomEffect("site"), RandomEffect("site", slope="x")]),
        ("(1 | site/a)", [RandomEffect("site"), RandomEffect(("site", "a"))]),
        ("(0 + b | site)", [RandomEffect("site", slope="b", correlated=True, intercept=False)]),
    ],
)
def test_a_formula_is_its_list_of_terms(formula, terms):
    response = y + site_effects[:, 0] + site_effects[:, 1] * (x + 2 * B[1])
    table = X.assign(log=np.log(x))
    expected = fit(terms, table, response).predict(table)
    assert fit(formula, X, response).predict(X) == pytest.approx(expected, abs=1e-5)


def test_a_name_stays_a_column():
    table = X.rename(columns={"x": "log(x) + 1"})
    assert list(estimates(fit("log(x) + 1", table))) == ["log(x) + 1"]
    assert list(fit("dose (mg):b").terms_["label"]) == ["dose (mg):b"]


def test_a_count_with_an_open_last_class_is_a_category():
    table = X.assign(children=np.array(["0", "1", "2", "3+"])[X.site % 4])
    assert list(estimates(fit("~ children", table)))[-1] == "children[3+]"


@pytest.mark.parametrize(
    "cls", [JointMeanDispersionRegressor, SmoothICRegressor, RobustDERegressor]
)
def test_every_estimator_treats_computed_columns_as_those_of_x(cls):
    table = pl.DataFrame(X.to_dict("list"))
    formulas = {"mean_features": "log(x) + C(a) + `dose (mg)`", "dispersion_features": "log(x)"}
    model = cls(**formulas).fit(table, y)
    plain = X[["dose (mg)", "a"]].assign(log=np.log(x))
    expected = cls(dispersion_features=["log"]).fit(plain, y).predict_interval(plain)
    assert model.predict_interval(table) == pytest.approx(expected, abs=1e-4)
    assert model.get_params() == clone(model).get_params() == cls(**formulas).get_params()


def test_searches_averages_tests_and_plots_take_formulas():
    candidates = {"mean_features": ["sqrt(yrs.since)", "poly(x, 2) + a"]}
    search = GridSearchCV(clone(fit("1")), candidates, cv=2).fit(X, y)
    model = search.best_estimator_
    assert model.drop_terms(X, y)["term"].tolist() == ["a", "poly(x, 2)"]
    assert plotting.TermsDisplay.from_estimator(model, X).effects[1].names == ["x"]
    average = ModelAverage(clone(fit("log(x)")), n_resamples=3, random_state=0).fit(X, y)
    assert average.feature_importances_.tolist() == [1, 0, 0, 0, 0, 0, 0]


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_columns_without_names_are_x0_and_x1(convert):
    table = convert(np.c_[x, dose])
    columns = [ONE, np.log(x), dose]
    assert fit("log(x0) + x1", table).predict(table) == pytest.approx(
        least_squares(columns) @ columns
    )


def test_terms_of_one_column_share_the_effect_of_its_missing_values():
    is_missing = np.arange(N) < 20
    table = X.assign(x=np.where(is_missing, np.nan, x))
    columns = [ONE, is_missing, x * ~is_missing, x**2 * ~is_missing]
    model = fit("x + I(x^2)", table, missing="indicator")
    assert model.predict(table) == pytest.approx(least_squares(columns) @ columns)


def test_dask_gives_the_fit_in_memory(monkeypatch):
    monkeypatch.setattr(subsample, "UNIFORM_ROWS", 30)
    formula = "poly(x, 2) * b + factor(site) + offset(log(yrs.since))"
    frame = dd.from_pandas(X.assign(y=y), npartitions=3)
    model = fit(formula, frame[list(X)], frame.y, dispersion_features="log(x)")
    expected = fit(formula, dispersion_features="log(x)").predict(X)
    assert model.predict(frame[list(X)]).compute() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x", "pass the response to fit as y"),
        ("x + log(yrs.sinc)", "Did you mean 'yrs.since'?\n    x + log(yrs.sinc)\n            ^"),
        ("x + log(x", "never closed.\n    x + log(x\n           ^"),
        ("dose (mg", "Did you mean the column 'dose (mg)'?"),
        ("x + I(__import__('os'))", "__import__() is no function"),
        ("x^2", "write I(x^2)"),
        ("log(`dose (mg)`)", f"first at row {np.argmax(dose < 0)}, where it needs log(-"),
        ("I(x^9^9^9^9)", "no finite value"),
        ("factor(a, reference='s')", "Its levels are 'p', 'q'"),
        ("s(x):a", "cannot be part of another term"),
        ("x + 1 | site", "needs brackets of its own"),
        ("poly(x, 1000000000)", "from 1 to 20"),
        pytest.param("(" * 5000 + "x" + ")" * 5000, "limit of 50", id="brackets"),
        pytest.param("~ x" + ":x" * 5000, "limit of 50", id="products"),
        pytest.param("x + " * 6000 + "x", "limit is 20000", id="length"),
        pytest.param("*".join(f"I(x^{k})" for k in range(40)), "limit of 2000", id="size"),
    ],
)
def test_a_mistake_is_pointed_at(formula, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        fit(formula)


def test_mistakes_in_other_parts_and_in_new_rows_are_refused():
    with pytest.raises(ValueError, match="only the mean can have"):
        fit("x", dispersion_features="offset(x)")
    with pytest.raises(ValueError, match="no term and no intercept"):
        fit("x", dispersion_features="0")
    with pytest.raises(ValueError, match=r"first at row 7, where it needs log\(-1\)"):
        fit("log(x)").predict(X.assign(x=np.where(X.index == 7, -1, x)))


def translate(text):
    table = Table(X)
    computed = ComputedColumns(table)
    formula = Formula("mean_features", text, table)
    part = formula.translate(computed, formula.role_columns(), ())
    extended = learn_columns(table, computed.columns, ONE, ())
    extended.numbers([p for p in range(7, extended.n_columns) if extended.kind(p) == "number"])
    return part


def combine(left, operator, right):
    """Return the text and the terms of an operation, by the definitions in R's manual."""
    crossed = {a | b for a in left[1] for b in right[1]}
    terms = {
        "+": left[1] | right[1],
        "-": left[1] - right[1] or None,
        ":": crossed,
        "*": left[1] | right[1] | crossed,
        "/": left[1] | {reduce(frozenset.union, left[1]) | b for b in right[1]},
    }[operator]
    return (f"({left[0]} {operator} {right[0]})", terms) if terms else left


def square(base):
    pairs = {a | b for a, b in combinations(base[1], 2)}
    return (f"({base[0]}^2)", base[1] | pairs) if pairs else base


valid_formulas = st.recursive(
    st.sampled_from(["x", "a", "b", "log(x)", "yrs.since"]).map(lambda v: (v, {frozenset([v])})),
    lambda inner: st.builds(combine, inner, st.sampled_from("+-:*/"), inner) | inner.map(square),
    max_leaves=10,
)
PIECES = [
    *[
        "x",
        "a",
        "b",
        ".",
        "0",
        "1",
        "2",
        "1e999",
        "pi",
        "TRUE",
        "'p'",
        "`",
        "'",
        "+",
        "-",
        "*",
        "/",
        ":",
        "^",
        "|",
        "||",
        "%in%",
        ">",
        "==",
        "!",
        "=",
        ",",
        "~",
        "(",
        ")",
        ")",
        ")",
        "$",
    ],
    *[
        "log(",
        "I(",
        "s(",
        "te(",
        "poly(",
        "factor(",
        "offset(",
        "scale(",
        "ifelse(",
        "c(",
        "k=",
        "by=",
        "reference=",
    ],
]


@generated
@given(valid_formulas)
def test_generated_formulas_expand_by_the_definitions(formula):
    text, terms = formula
    candidates = translate(text).candidates
    spans = [frozenset(getattr(term, "columns", [term])) for term in candidates]
    assert sorted(map(sorted, spans)) == sorted(map(sorted, terms))


@generated
@given(valid_formulas, st.integers(0, 60), st.lists(st.sampled_from(PIECES), max_size=6))
def test_a_damaged_formula_is_read_or_refused_by_a_value_error(formula, cut, pieces):
    text = formula[0][:cut] + " ".join(pieces) + formula[0][cut:]
    message = None
    try:
        translate(text)
    except ValueError as error:
        message = str(error)
    if message:
        assert re.search("mean_features|The term|column", message)
    else:
        assert "'" in text or "`" in text or text.count("(") == text.count(")")
