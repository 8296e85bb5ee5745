"""The exported SQL gives what the prediction methods give, in SQLite and in DuckDB.

Set DISPREG_POSTGRES to a connection string, and install psycopg, to run it in PostgreSQL too.
"""

import datetime
import os
import pickle
import re
import sqlite3
import sys
import warnings
from contextlib import closing
from functools import cache
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pytest
import saved_catalogue
import saved_models
import sqlglot
from scipy import special
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dispreg
from dispreg import Interaction, RandomEffect, Spline, Surface, families
from dispreg._data.expressions import OPERATIONS
from dispreg._export.dialects import make_dialect
from dispreg._export.functions import FUNCTIONS
from dispreg._export.graph import Node, apply, as_number
from dispreg._export.query import write_query
from dispreg.export import to_sql

POSTGRES = os.environ.get("DISPREG_POSTGRES")
DIALECTS = ["duckdb", "sqlite", "postgres"] if POSTGRES else ["duckdb", "sqlite"]
# DuckDB is slow to plan a query, so tests with many cases leave it to those of terms and functions.
QUICK_DIALECTS = DIALECTS[1:]
ODD = 'V0 "{0}"; --'
KINDS = ["coupé", "it's {1}", "a\\'); DROP TABLE t; --\\", "NaN"]


def run(dialect, query, X):
    """Run a query on X, which is named t."""
    if dialect == "duckdb":
        with duckdb.connect(config={"threads": 1}) as database:
            return database.from_df(X).query("t", query).df()
    if dialect == "sqlite":
        with closing(sqlite3.connect(":memory:")) as database:
            X.to_sql("t", database, index=False)
            return pd.read_sql(query, database)
    import psycopg

    types = {"f": "float8", "i": "int8", "b": "boolean", "M": "timestamp"}
    quote = make_dialect(dialect).identifier
    columns = [f"{quote(str(name))} {types.get(X[name].dtype.kind, 'text')}" for name in X]
    with psycopg.connect(POSTGRES) as database:
        database.execute(f"CREATE TEMPORARY TABLE t ({', '.join(columns)})")
        with database.cursor().copy("COPY t FROM STDIN") as copy:
            for row in X.astype(object).where(X.notna(), None).itertuples(index=False):
                copy.write_row(row)
        cursor = database.execute(query)
        return pd.DataFrame(cursor.fetchall(), columns=[item.name for item in cursor.description])


def expected_row(model, row, **options):
    """Predict one row, leaving out the results of a method that refuses it."""
    values = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for method in (model.predict, model.predict_parameters):
            try:
                result = method(row, **options)
            except ValueError:
                continue
            values |= result if isinstance(result, dict) else {"prediction": result}
    return {name: value[0] for name, value in values.items()}


def assert_same(model, X, dialects=DIALECTS, **options):
    rows = [expected_row(model, X.iloc[[k]], **options) for k in range(len(X))]
    expected = pd.DataFrame(rows)
    assert "prediction" in expected
    for dialect in dialects:
        result = run(dialect, to_sql(model, "t", dialect, **options), X)
        assert list(result) == list(max(rows, key=len))
        for name in result:
            values = result[name].to_numpy(float)
            np.testing.assert_allclose(values, expected[name], 1e-10, err_msg=f"{dialect} {name}")
    return expected


@cache
def sample(n=400):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.uniform(1, 5, n), "b": rng.normal(size=n)})
    X["hour"] = rng.integers(0, 24, n)
    X[ODD] = rng.choice(KINDS, n)
    X["shop"] = rng.integers(0, 12, n)
    X["town"] = rng.choice(["Lyon", "Évry", "St Malo", "area 51", "010"], n)
    X["flag"] = rng.random(n) < 0.5
    X["dose"] = rng.choice([0.1, 0.1 + 0.2, 2.0], n)
    X["size"] = rng.uniform(1, 2, n)
    shop = rng.normal(0, 0.5, (3, 12))[:, X.shop]
    town = rng.normal(0, 0.5, 5)[pd.factorize(X.town)[0]]
    centre = np.sin(X.a) + X.b * (0.3 + shop[1]) + shop[0] + town + X.a * X.flag / 4
    return X, np.exp(centre + rng.normal(size=n) * 0.4 * np.exp(shop[2])).to_numpy()


def with_gaps(X):
    X = X.copy()
    for k, name in enumerate(["a", "b", ODD, "dose"]):
        X.loc[k::17, name] = np.nan
    return X


def new_rows():
    """Return ordinary rows, and then rows with one far, missing or unseen value each."""
    changes = {
        "a": [-3.0, 0.0, 9.0, 1e9, 5e-324, np.nan, np.inf],
        "b": [-900.0, 900.0, 1e300, np.nan],
        "hour": [-1, 24, 50, 2**40],
        ODD: ["new", "COUPÉ ", None],
        "shop": [99],
        "town": ["Nice", "éVRY", " stmalo", "Area 51 ", "area 5 1", "10", None],
        "dose": [0.3, np.nan],
        "size": [0.0, np.nan],
    }
    cells = [(name, value) for name, values in changes.items() for value in values]
    X = sample()[0].head(len(cells) + 5).copy()
    for row, (name, value) in enumerate(cells, 5):
        X.loc[row, name] = value
    return X


def joint(family="gamma", mean=("a", "b"), spread=(), **options):
    return dispreg.JointMeanDispersionRegressor(
        family, penalty=None, mean_features=mean, dispersion_features=spread, **options
    )


def fit(model, X, y):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model.fit(X, y)


def curve(column, **options):
    return Spline(column, 6, smoothing=1.0, **options)


MODELS = {
    "levels": joint(
        mean=["b", ODD, "dose", "flag", "shop", Interaction("a", ODD), Interaction("town", "shop")],
        spread=["town", "hour"],
        categorical_features=["dose", "shop"],
        offset="size",
    ),
    "splines": joint(
        mean=[
            curve("a", extrapolation="linear", monotone="increasing"),
            curve("hour", kind="cyclic", bounds=(0, 24)),
            curve("b", kind="natural"),
            curve("a", by=ODD),
            curve("size", by="b", knots="quantile"),
            Surface("a", "hour", 4, smoothing=1.0, interaction_only=True),
        ],
        spread=[curve("hour", degree=0), curve("size", by="flag"), "a:b", "dose", "town"],
        categorical_features=["dose"],
        missing="indicator",
        unseen_level="reference",
    ),
    "effects": joint(
        "lognormal",
        ["a", RandomEffect("shop", slope="b", correlated=True), RandomEffect(("town", "flag"))],
        [RandomEffect("shop")],
        var_weights="size",
    ),
    "formula": joint(
        mean="poly(a, 2) + log(a):scale(b) + factor(hour %/% 7) + I(town == 'Lyon') + I(hour / 7)"
        " + ifelse(b > 0, sqrt(b), 0) + poly(size, 2):flag + (1 | town)",
        spread="I(a > 2 & b < 0) + factor(dose)",
        missing="indicator",
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_terms_agree_with_predict(name):
    X, y = sample()
    model = MODELS[name]
    fit(model, with_gaps(X) if model.missing == "indicator" else X, y)
    expected = assert_same(model, new_rows())
    assert 0 < expected.prediction.isna().sum() < len(expected) / 2


def test_the_automatic_model_agrees_with_predict():
    X, y = sample()
    model = fit(dispreg.AutoDispersionRegressor("lognormal"), with_gaps(X)[:200], y[:200])
    assert model._model.bounds
    assert model._model.level_variances
    assert_same(model, new_rows())


@pytest.mark.parametrize("name", families.BY_NAME)
def test_every_family_agrees_with_predict(name):
    X, y = sample()
    allowed = families.BY_NAME[name]().response_range
    if "binomial" in name or "poisson" in name:
        y = np.floor(y) if allowed.high > 1 else np.floor(np.minimum(y, 4)) / 4
    elif allowed.high == 1:
        y = y / (1 + y)
    if name in ("tweedie", "zero_adjusted_gamma", "inflated_beta"):
        y = y * (X.hour > 3)
    shapes = {shape.name: ["b"] for shape in families.BY_NAME[name]().shape_parameters}
    trials = {"var_weights": 4.0} if "binomial" in name and allowed.high == 1 else {}
    model = joint(name, shape_features=shapes, max_iter=4, **trials)
    rows = X.head(5).assign(b=[0.0, 1.0, -30.0, 1e4, -1e4])
    assert_same(fit(model, X[:120], y[:120]), rows, QUICK_DIALECTS)


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog", "identity", "inverse", "sqrt"])
def test_links_are_averaged_over_a_new_level_and_clipped(link):
    X, y = sample()
    family = "gamma" if link in ("inverse", "sqrt") else "beta"
    model = joint(family, ["b", RandomEffect("town")], mean_link=link, max_iter=5)
    rows = X.head(6).assign(b=[0, 0, 20, -20, 1e5, -1e5], town=["Lyon", "Nice"] * 3)
    assert_same(fit(model, X[:150], 0.2 + y[:150] / (2 + 2 * y[:150])), rows, QUICK_DIALECTS)


@pytest.mark.parametrize("path", sorted(saved_models.FOLDER.glob("*.pickle")), ids=lambda p: p.stem)
def test_saved_models_of_every_estimator_are_exported(path):
    model = pickle.loads(path.read_bytes())
    assert_same(model, saved_models.claims_for(model)[0].head(4), QUICK_DIALECTS)


@pytest.mark.parametrize("dialect", DIALECTS)
def test_functions_agree_with_numpy_and_scipy(dialect):
    x = [-800, -30.5, -2.5, -1, -1e-9, 0, 1e-200, 0.05, 0.5, 1, 1.5, 3.7, 8, 41.3, 1000, 1e12]
    X = pd.DataFrame(
        [(first, second) for first in x for second in (-3, 0.1, 2.0)], columns=["x", "y"]
    )
    operands = [apply("read_number", Node("column", setting=name)) for name in X]
    skipped = (np.bitwise_and, np.bitwise_or, np.invert, special.kv, special.gamma)
    ufuncs = [f for f in FUNCTIONS if isinstance(f, np.ufunc) and f not in skipped]
    assert {operation.function for operation in OPERATIONS.values()} <= set(ufuncs)
    nodes = [FUNCTIONS[ufunc](*operands[: ufunc.nin]) for ufunc in ufuncs]
    nodes.append(FUNCTIONS[special.kv](operands[1], as_number(0.25)))
    nodes.append(FUNCTIONS[special.gamma](operands[1] + 0.25))
    with np.errstate(all="ignore"):
        expected = [ufunc(*X.to_numpy().T[: ufunc.nin]) for ufunc in ufuncs]
    expected += [special.kv(X.y, 0.25), special.gamma(X.y + 0.25)]
    columns = [(f"f{k}", as_number(node)) for k, node in enumerate(nodes)]
    result = run(dialect, write_query(columns, ["t"], make_dialect(dialect)), X)
    for ufunc, name, values in zip([*ufuncs, *skipped[-2:]], result, expected, strict=True):
        # Log gamma is zero at 1 and 2, where only its absolute error can be small.
        slack = 1e-13 if ufunc is special.gammaln else 0
        np.testing.assert_allclose(
            result[name].to_numpy(float), values, 1e-12, slack, err_msg=str(ufunc)
        )


@pytest.mark.parametrize(
    "levels",
    [
        [2**62, 2**62 + 1, 7],
        ["1", "01", "1.0"],
        ["a", "A", "a "],
        list(pd.to_datetime(["2020-01-01 00:00", "2020-01-01 12:30", "2021-05-06 00:00"])),
    ],
    ids=["long", "numerals", "twins", "moments"],
)
def test_similar_levels_stay_apart(levels):
    X = pd.DataFrame({"g": levels * 10})
    model = fit(joint(mean=["g"], categorical_features=["g"]), X, sample()[1][:30])
    assert assert_same(model, X.head(3)).prediction.nunique() == 3


def test_thousands_of_levels_are_looked_up():
    rng = np.random.default_rng(0)
    codes = np.repeat(np.arange(1500), 2)
    X = pd.DataFrame({"g": [f"shop {code}" for code in codes]})
    y = rng.normal(size=1500)[codes] + rng.normal(size=codes.size)
    assert_same(fit(joint("normal", [RandomEffect("g")]), X, y), X[::333])


def test_keep_a_schema_and_no_random_effects():
    X, y = sample()
    model = fit(joint(mean=["a", RandomEffect("shop")]), X, y)
    query = to_sql(model, "main.step1", keep=[ODD, "a"], random_effects=False)
    with duckdb.connect() as database:
        database.from_df(X[["a", ODD]]).create("step1")
        result = database.sql(query).df()
    assert list(result) == [ODD, "a", "prediction", "mu", "phi"]
    assert result[ODD].tolist() == X[ODD].tolist()
    np.testing.assert_allclose(result.prediction, model.predict(X, random_effects=False), 1e-12)
    assert 'FROM "a.b"."c""d" AS' in to_sql(model, ["a.b", 'c"d'])


@pytest.mark.parametrize("dialect", DIALECTS)
def test_an_array_s_columns_are_named_by_position_and_text_is_no_number(dialect):
    X, y = sample()
    model = fit(joint(mean=[0]), X[["a"]].to_numpy(), y)
    query = to_sql(model, "t", dialect)
    result = run(dialect, query, pd.DataFrame({"x0": ["2.5", "2.5 kg", "", None]}))
    expected = [*model.predict([[2.5]]), np.nan, np.nan, np.nan]
    np.testing.assert_allclose(result.prediction.to_numpy(float), expected, 1e-12)
    with pytest.raises(Exception, match="x0"):
        run(dialect, query, X.head(1))


@pytest.mark.parametrize("dialect", [name for name in DIALECTS if name != "sqlite"])
def test_a_stored_nan_is_a_gap(dialect):
    X, y = sample()
    X = with_gaps(X)[["a", "dose"]]
    model = fit(joint(mean=["a", "dose"], categorical_features=["dose"], missing="indicator"), X, y)
    nan = "CAST('NaN' AS FLOAT8)"
    query = f"WITH gaps AS (SELECT {nan} AS a, {nan} AS dose) {to_sql(model, 'gaps', dialect)}"
    expected = model.predict(X.head(1) * np.nan)
    np.testing.assert_allclose(run(dialect, query, X.head(1)).prediction, expected, 1e-12)


def test_a_model_without_terms_gives_a_row_for_each_row():
    X, y = sample()
    assert_same(fit(joint("lognormal", []), X, y), X.head(3))


def test_another_dialect_is_translated():
    X, y = sample()
    model = fit(joint(mean=[curve("a"), ODD]), X, y)
    query = to_sql(model, "t", "snowflake")
    statement = sqlglot.parse_one(query, read="snowflake")
    assert statement.named_selects == ["prediction", "mu", "phi"]
    back = run("duckdb", statement.sql("duckdb"), X)
    np.testing.assert_allclose(back.prediction, model.predict(X), 1e-10)


class Truncated(saved_catalogue.OwnNormal):
    def mean(self, mu, phi):
        return mu / -np.expm1(-np.abs(mu) * phi)


class Unusual(saved_catalogue.OwnNormal):
    def mean(self, mu, phi):
        return mu * special.i0e(phi)


class Square(dispreg.terms.Term):
    def fit(self, table, weights):
        return FittedSquare()


class FittedSquare(dispreg.terms.FittedTerm):
    label = "square"
    columns = (0,)

    def design(self, table):
        return table.numbers(0)[:, None] ** 2


def test_a_user_s_family_is_traced():
    X, y = sample()
    assert_same(fit(joint(Truncated(), spread=["a"]), X, np.log(y)), X.head(4))


def test_searches_and_frozen_models_are_unwrapped():
    X, y = sample()
    search = fit(GridSearchCV(make_pipeline("passthrough", joint()), {}, cv=2), X, y)
    assert to_sql(FrozenEstimator(search), "t") == to_sql(search.best_estimator_[-1], "t")


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (joint(Unusual(), spread=["a"]), r"family Unusual.*Unusual\.mean needs i0e"),
        (joint(families.DoublePoisson(normalised=True)), r"family DoublePoisson\(normalised=True"),
        (joint(mean=[Square()]), "term square .* FittedSquare"),
        (joint(mean=["wait"], categorical_features=["wait"]), "level .* of the column 'wait'"),
        (joint(mean=["A"]), r"columns \['a', 'A'\]"),
        (
            TransformedTargetRegressor(joint(), func=np.sqrt, inverse_func=np.square),
            "A Transformed",
        ),
    ],
)
def test_what_cannot_be_exported_is_named(model, message):
    X, y = sample()
    X = X[["a", "b"]].assign(wait=[datetime.time(1), datetime.time(2)] * 200)
    if "columns" in message:
        X = X.assign(A=X.b)
    fit(model, X[:60], np.ceil(y[:60]))
    with pytest.raises(ValueError, match=message):
        to_sql(model, "t")


def test_bad_arguments_are_named():
    X, y = sample()
    pipeline = fit(make_pipeline(StandardScaler(), joint(mean=[0])), X[["a"]], y)
    with pytest.raises(ValueError, match="'standardscaler'"):
        to_sql(FrozenEstimator(pipeline), "t")
    with pytest.raises(NotFittedError):
        to_sql(joint(), "t")
    for options, message in [
        ({"table": "a..b"}, "table must"),
        ({"table": None}, "table must"),
        ({"table": "t", "dialect": "postgress"}, "postgress"),
        ({"table": "t", "keep": ["MU"]}, "'MU', 'mu'"),
        ({"table": "t", "keep": [1]}, "keep must"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_sql(pipeline[-1], **options)


def test_sqlglot_is_needed_only_by_the_call(monkeypatch):
    for path in Path(dispreg.__file__).parent.rglob("*.py"):
        assert not re.search(r"^(import|from) sqlglot", path.read_text(), re.MULTILINE)
    monkeypatch.setitem(sys.modules, "sqlglot", None)
    with pytest.raises(ImportError, match="to_sql needs sqlglot"):
        to_sql(joint(), "t")
