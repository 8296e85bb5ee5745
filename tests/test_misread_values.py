"""Values that a plain conversion would misread: gaps, spellings, numbers as text and totals."""

import contextlib
import datetime
import pickle
import re
from decimal import Decimal
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.model_selection import GroupKFold, cross_val_predict

from dispreg import AutoDispersionRegressor as Auto
from dispreg import DataWarning, ExtrapolationWarning, Interaction, RandomEffect, Spline
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._data.numerals import read_numerals
from dispreg.families import Normal

pytestmark = pytest.mark.filterwarnings("error")
N = 120
ROW = np.arange(N)


def plain(*family, **settings):
    return Joint(*family, **{"penalty": None, "dispersion_features": []} | settings)


def auto(family="normal", **settings):
    return Auto(family, interactions=False, **settings)


def line():
    rng = np.random.default_rng(3)
    x = rng.uniform(800, 9000, N).round(2)
    return pd.DataFrame({"x": x}), rng.normal(10 + x / 1000, 0.3)


def grouped(levels):
    """The mean of the k-th level is 10 k."""
    codes = ROW % len(levels)
    y = np.random.default_rng(4).normal(10 * codes, 0.5)
    return pd.DataFrame({"g": [levels[code] for code in codes]}), y


def vectors_with_a_gap_at_row_5():
    days = (ROW + 1).astype("m8[D]").astype("m8[ms]")
    days[5] = np.timedelta64("NaT", "ms")
    dates = np.datetime64("2021-03-01") + days
    return {
        "numpy durations": days,
        "numpy dates": dates,
        "list": list(days),
        "pandas durations": pd.Series(days),
        "pandas objects": pd.Series(days).astype(object),
        "pandas zoned dates": pd.Series(dates).dt.tz_localize("UTC"),
        "pandas NA": pd.Series([*ROW[:5], pd.NA, *ROW[6:]], dtype=object),
        "polars durations": pl.Series(days),
        "polars dates": pl.Series(dates).dt.date(),
        "arrow": pa.array(days),
        "masked floats": np.ma.array(ROW + 1.0, mask=ROW == 5),
        "masked integers": np.ma.array(ROW + 1, mask=ROW == 5),
    }


@pytest.mark.parametrize("kind", vectors_with_a_gap_at_row_5())
def test_a_gap_in_y_or_the_weights_is_refused(kind):
    X, y = line()
    vector = vectors_with_a_gap_at_row_5()[kind]
    with pytest.raises(ValueError, match=r"^y .*(NaN|missing).* row 5"):
        plain().fit(X, vector)
    with pytest.raises(ValueError, match=r"^sample_weight .*(NaN|missing).* row 5"):
        plain().fit(X, y, sample_weight=vector)


@pytest.mark.parametrize("kind", ["numpy durations", "masked floats"])
def test_a_gap_in_censored_bounds_is_refused(kind):
    vector = vectors_with_a_gap_at_row_5()[kind]
    stack = np.ma.column_stack if kind == "masked floats" else np.column_stack
    with pytest.raises(ValueError, match=r"y has NaN.*row 5"):
        plain(censored=True).fit(line()[0], stack([vector, vector]))


def test_the_unit_of_durations_is_named():
    X, y = line()
    seconds = np.rint(100 * y).astype(int)
    with pytest.warns(DataWarning, match="y holds durations, counted in the unit 's'"):
        model = plain().fit(X, seconds.astype("m8[s]"))
    assert_allclose(model.coef_, np.polyfit(X.x, seconds, 1)[0])


@pytest.mark.parametrize("dtype", [float, int, object, "m8[ns]"])
def test_masked_cells_of_x_are_missing(dtype):
    X, y = line()
    whole = X.to_numpy().astype(int)
    masked = np.ma.array(whole.astype(dtype), mask=ROW[:, None] % 20 == 7)
    with pytest.raises(ValueError, match="NaN in column 0, first at row 7"):
        plain().fit(masked, y)
    with_nan = np.where(masked.mask, np.nan, whole)
    expected = plain(missing="indicator").fit(with_nan, y).predict(with_nan)
    assert_allclose(plain(missing="indicator").fit(masked, y).predict(masked), expected)


@pytest.mark.parametrize(
    "groups", [np.ma.array(ROW % 9, mask=ROW == 2), ["a", "b", np.nan, *"abc" * 39]]
)
def test_a_missing_group_is_refused(groups):
    with pytest.raises(ValueError, match="groups has a missing label, first at row 2"):
        plain(cov_type="cluster").fit(*line(), groups=groups)


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.from_pandas, lambda X: X.astype({"on": "boolean"})]
)
def test_true_and_false_each_get_a_curve(convert):
    rng = np.random.default_rng(5)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, N), "on": ROW % 2 == 0})
    y = rng.normal(np.where(X.on, X.x, np.cos(3 * X.x)), 0.1)
    model = plain(mean_features=["on", Spline("x", 8, by="on")])
    as_text = X.astype({"on": str})
    expected = model.fit(as_text, y).predict(as_text)
    assert_allclose(model.fit(convert(X), y).predict(convert(X)), expected, atol=1e-4)
    assert any(name.endswith("on[False]") for name in model.coef_names_)


LENIENT = {
    "automatic": lambda: auto(categorical_features=["g"]),
    "random effect": lambda: plain(mean_features=[RandomEffect("g")]),
    "reference": lambda: plain(categorical_features=["g"], unseen_level="reference"),
}


@pytest.mark.parametrize("kind", LENIENT)
@pytest.mark.parametrize(
    ("levels", "respelled"),
    [
        (["Ayr", "St Ives", "Åre"], ["\ufeffAYR\x00", " st  ives\xa0", "A\u030are"]),
        (["007", "010", "x"], [7, 10.0, "X"]),
        ([7, 10, 12], ["7.0", "010", " 12"]),
        ([0.1, 2.5, 3.0], ["0.10", "2.5", "3"]),
        (["False", "True"], [False, True]),
        (pd.date_range("2022-01-01", periods=2), ["2022-01-01", datetime.date(2022, 1, 2)]),
    ],
)
def test_a_level_in_another_spelling_is_matched(kind, levels, respelled):
    model = LENIENT[kind]().fit(*grouped(levels))
    predicted = model.predict(pd.DataFrame({"g": respelled}))
    assert_allclose(predicted, 10 * np.arange(len(levels)), atol=0.3)


@pytest.mark.parametrize("kind", LENIENT)
def test_twins_are_named_and_a_level_that_fits_both_is_not_guessed(kind):
    with pytest.warns(DataWarning, match="differ only in case.*'Bb' and 'bb'"):
        model = LENIENT[kind]().fit(*grouped(["Bb", "bb", "cc"]))
    assert_allclose(model.predict(pd.DataFrame({"g": ["Bb", "bb"]})), [0, 10], atol=0.3)
    with pytest.warns(ExtrapolationWarning, match="'BB' in column 'g'.*row 1.*'Bb' or 'bb'"):
        doubtful = model.predict(pd.DataFrame({"g": ["cc", "BB"]}))
    assert_array_equal(doubtful, model.predict(pd.DataFrame({"g": ["cc", "new"]})))
    with pytest.warns(ExtrapolationWarning, match="Every row counts as an unseen level"):
        model.predict(pd.DataFrame({"g": [1, 2]}))


def test_codes_that_only_look_alike_are_not_matched():
    model = LENIENT["random effect"]().fit(*grouped(["1.1", "1 12", "2.1"]))
    unseen = model.predict(pd.DataFrame({"g": ["9.9"]}))
    assert_array_equal(model.predict(pd.DataFrame({"g": ["11 2"]})), unseen)
    with pytest.warns(ExtrapolationWarning, match="may or may not be"):
        assert_array_equal(model.predict(pd.DataFrame({"g": ["1.10"]})), unseen)


@pytest.mark.parametrize("kind", LENIENT)
@pytest.mark.parametrize("levels", [list("abcdef"), list(range(6))])
def test_new_groups_bring_no_warning(kind, levels):
    X, y = grouped(levels)
    predicted = cross_val_predict(LENIENT[kind](), X, y, groups=X.g, cv=GroupKFold(2))
    assert np.unique(predicted.round(6)).size == 2


def test_an_error_for_an_unseen_level_names_its_match():
    model = plain().fit(*grouped(["a", "b"]))
    with pytest.raises(ValueError, match=r"level 'B'.*treated as 'b'"):
        model.predict(pd.DataFrame({"g": ["B"]}))


@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1.5", " 2 ", "-3e2", "\u22124", 5], [1.5, 2, -300, -4, 5]),
        (["$1,250", "($30)", "-$4", "$5-"], [1250, -30, -4, -5]),
        (["1.250,50 €", "1.250 €", "3,5"], [1250.5, 1250, 3.5]),
        (["1\u202f250,5", "1,250"], [1250.5, 1.25]),
        (["1'250.5", "12,34,567"], [1250.5, 1234567]),
        (["1,250", "987"], [1250, 987]),
        (["1,250", "2,375"], [np.nan, np.nan]),
        (["$1", "$2", "€3"], [1, 2, np.nan]),
        (["12%", "7.5 %", "0.5"], [12, 7.5, np.nan]),
        (["1.2.3", "2024-01-05", "1-2", "1 2", "inf", "1_0"], [np.nan] * 6),
    ],
)
def test_numerals(cells, numbers):
    assert_array_equal(read_numerals(cells).values, numbers)


@pytest.mark.parametrize(
    "write", [str, "${:,.2f}".format, lambda x: f"{x:.2f} €".replace(".", ",")]
)
def test_numbers_as_text_are_fitted_as_numbers(write):
    X, y = line()
    text = X.map(write)
    expected = auto().fit(X, y)
    model = pickle.loads(pickle.dumps(auto().fit(text, y)))
    for predicted in (model.predict(text), model.predict(X), expected.predict(text)):
        assert_allclose(predicted, expected.predict(X))
    assert_allclose(model.predict(text[:1]), expected.predict(X[:1]))


@pytest.mark.parametrize("cell", ["#REF!", "ask Sam"])
def test_a_bad_cell_among_numbers_is_named_and_missing(cell):
    X, y = line()
    text = X.map("£{:,.2f}".format)
    text.loc[33, "x"] = cell
    with_gap = X.mask(ROW[:, None] == 33)
    with pytest.warns(DataWarning, match=f"'{cell}' in column 'x'.*row 33.*count as missing"):
        model = auto().fit(text, y)
    with pytest.warns(DataWarning, match=f"'{cell}' in column 'x'.*row 33"):
        assert_allclose(model.predict(text), auto().fit(with_gap, y).predict(with_gap))
    with pytest.raises(ValueError, match=f"'{cell}' in column 'x'.*row 33"):
        plain().fit(X, y).predict(text)
    with pytest.raises(ValueError, match=f"'{cell}' at row 33"):
        plain().fit(text, y)


def test_an_ambiguous_mark_is_not_guessed():
    X, y = line()
    text = pd.DataFrame({"x": [f"{1 + k % 9},{100 + k}" for k in ROW]})
    with pytest.warns(DataWarning, match="'1,100'.*decimals or thousands.*left out"):
        assert not auto().fit(text, y).mean_support_.any()
    with pytest.raises(ValueError, match=r"'1,100'.*decimals or thousands"):
        auto().fit(X, y).predict(text)


def test_points_between_thousands_are_read_and_named():
    X, y = line()
    X = (X * 200).round()
    text = X.map(lambda x: f"{x:,.0f}".replace(",", "."))
    with pytest.warns(DataWarning, match="point was read as setting off thousands"):
        assert_allclose(auto().fit(text, y).predict(text), auto().fit(X, y).predict(X))


@pytest.mark.parametrize("levels", [["01", "02", "03"], ["1", "2", "3a"], ["5", "1", "9"]])
def test_codes_stay_categories(levels):
    with pytest.warns(DataWarning, match="taken as categories"):
        model = auto().fit(*grouped(levels))
    assert sorted(model.coef_names_) == sorted(f"g[{level}]" for level in levels)


def test_a_count_with_an_open_last_class_is_a_category_without_a_warning():
    model = auto().fit(*grouped(["1", "2", "3+"]))
    assert sorted(model.coef_names_) == ["g[1]", "g[2]", "g[3+]"]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("summed", ["y", "x", "both"])
def test_a_row_of_totals_is_named(summed):
    X, y = line()
    X["shop"] = np.resize(["north", "south"], N)
    X.loc[N] = [np.nan if summed == "y" else X.x.sum(), "Total" if summed == "x" else None]
    with pytest.warns(DataWarning, match=f"Row {N} looks like a row of totals"):
        auto().fit(X, np.append(y, y.mean() if summed == "x" else y.sum().round(1)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("scale", [1, 0.25])
def test_a_copy_of_counts_is_named(scale):
    X, mean = line()
    y = np.random.default_rng(6).poisson(mean)
    with pytest.warns(DataWarning, match="column 'visits' is a copy of y"):
        auto("poisson").fit(X.assign(visits=scale * y), y)


@pytest.mark.parametrize(("n_shared", "weight"), [(2, 1), (80, 1), (2, 3)])
def test_identifiers_are_not_saved(n_shared, weight):
    X, y = line()
    X["mail"] = ["desk@shop.test" if k < n_shared else f"person{k}@shop.test" for k in ROW]
    told = pytest.warns(DataWarning, match=f"Its {N - n_shared} values that occur once were left")
    with told if n_shared == 2 else contextlib.nullcontext():
        model = Auto("normal").fit(X, y + 5 * (n_shared > ROW), np.full(N, weight))
    assert not re.findall(rb"person\d+@", pickle.dumps(model))
    if n_shared == 80:
        effect = np.diff(model.predict(X.iloc[[-1, 0]].assign(x=2000)))
        assert effect == pytest.approx(5, abs=0.3)


def test_a_real_category_keeps_its_rare_levels():
    X, y = grouped(["a", "b", "c"])
    X.loc[:14, "g"] = [f"rare{k}" for k in range(15)]
    X.loc[15:24, "g"] = [f"pair{k // 2}" for k in range(10)]
    assert len(auto().fit(X, y).coef_names_) == 3 + 15 + 5
    addresses = X.assign(g=X.g + "@shop.test")
    assert len(auto().fit(addresses, y).coef_names_) == 3 + 5


def test_the_automatic_model_advises_no_parameter_that_it_lacks():
    X, y = line()
    model = auto().fit(X, y)
    with pytest.warns(ExtrapolationWarning) as heard:
        model.predict(X + 1e5)
    messages = [str(heard[0].message)]
    for call in (
        lambda: model.predict(X.assign(x="high")),
        lambda: auto(offset="x").fit(X.mask(ROW[:, None] == 1), y),
        lambda: auto(var_weights="x").fit(X.mask(ROW[:, None] == 1), y),
    ):
        with pytest.raises(ValueError, match="column 'x'") as error:
            call()
        messages.append(str(error.value))
    assert not re.search("extrapolation=|missing=|mean_features", " ".join(messages))
    with pytest.raises(ValueError, match=r"proportion of successes.*var_weights.*censored=True"):
        auto().fit(X, np.column_stack([ROW % 5, 4 - ROW % 5]))


@pytest.mark.parametrize(("n_factors", "n_levels"), [(30, 6), (40, 2)])
def test_an_interaction_of_too_many_factors_is_refused_by_name(n_factors, n_levels):
    X = np.random.default_rng(7).integers(n_levels, size=(N, n_factors))
    columns = list(range(n_factors))
    model = plain(mean_features=[Interaction(*columns)], categorical_features=columns)
    with pytest.raises(ValueError, match=f"Interaction x0:x1.* {n_factors} categorical columns"):
        model.fit(X, line()[1])


def test_a_record_batch_is_read_as_a_table():
    X, y = grouped(["a", "b"])
    batch = pa.RecordBatch.from_pandas(X)
    assert_array_equal(plain().fit(batch, y).predict(batch), plain().fit(X, y).predict(X))


def test_a_line_break_in_a_level_stays_in_the_name_of_its_coefficient():
    assert plain().fit(*grouped(["a", "b\nc"])).coef_names_.tolist() == ["g[b\nc]"]


@pytest.mark.parametrize(
    "levels",
    [
        pd.date_range("2022-01-01", periods=2, freq="ns"),
        pd.date_range("2022-01-01", periods=2, tz="Europe/Oslo"),
        pd.period_range("2022Q1", periods=2, freq="Q"),
        pd.to_timedelta([1, 2], "h"),
        pd.interval_range(0.0, 1.0, 2),
        pd.interval_range(pd.Timestamp("2022"), periods=2, closed="left"),
        [datetime.date(2022, 1, day) for day in (1, 2)],
        [datetime.datetime(2022, 1, day, tzinfo=ZoneInfo("Asia/Tokyo")) for day in (1, 2)],
        [datetime.timedelta(1), datetime.timedelta(2, 5)],
        [datetime.time(9), datetime.time(9, 30)],
        [Decimal("0.1"), Decimal("0.2")],
    ],
)
def test_levels_of_any_type_survive_skops(levels):
    y = grouped(levels)[1]
    X = np.fromiter((levels[k % 2] for k in range(N)), object)[:, None]
    model = plain(mean_features=[RandomEffect(0)]).fit(X, y)
    saved = skops.io.dumps(model)
    loaded = skops.io.loads(saved, trusted=[RandomEffect, Joint, Normal])
    assert_array_equal(loaded.predict(X), model.predict(X))
    restored = loaded.random_effects_["mean"][0]["level"]
    assert list(map(repr, restored)) == list(map(repr, levels))
