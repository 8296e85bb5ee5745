"""The automatic model uses dates, times and durations, whatever their type."""

import datetime
import pickle
from functools import cache
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from test_export import DIALECTS, run

from dispreg import AutoDispersionRegressor, effects, plotting
from dispreg._data.date_parts import PARTS
from dispreg._data.date_text import parse_text
from dispreg._data.zones import on_local_clock
from dispreg.exceptions import DataWarning
from dispreg.export import to_sql

ZONE = "America/New_York"


def fit(X, y, **params):
    return AutoDispersionRegressor("normal", random_state=0, **params).fit(X, y)


def frame(values):
    return pd.DataFrame({"d": values})


def parts(model):
    return [column.label.removesuffix("(d)") for column in model._model.computed]


def stamps(n, seed):
    minutes = np.random.default_rng(seed).integers(3 * 365 * 1440, size=n)
    return pd.Series(pd.Timestamp("2019-01-01") + pd.to_timedelta(minutes, "min"))


def true_mean(d):
    """There is a trend, a season, a weekend dip, and a rush hour on working days."""
    is_working = d.dt.day_of_week < 5
    rush = np.exp(-((d.dt.hour + d.dt.minute / 60 - 8) ** 2) / 4)
    season = np.cos(2 * np.pi * d.dt.day_of_year / 365)
    trend = (d - pd.Timestamp("2019")).dt.days / 365
    return (trend + season + is_working * (2 + 4 * rush)).to_numpy(float)


@cache
def fitted(zone=None):
    d = stamps(1500, 0)
    y = np.random.default_rng(1).normal(true_mean(d), 0.5)
    y[:60] = np.random.default_rng(2).normal(10, 0.5, 60)
    d[:60] = pd.NaT
    if zone:
        d = d.dt.tz_localize(zone, ambiguous=np.ones(d.size, bool), nonexistent="shift_forward")
    return fit(frame(d), y)


def test_trend_and_cycles_are_recovered():
    d = stamps(500, 3)
    assert parts(fitted()) == ["trend", "time_of_day", "weekday", "day_of_year"]
    assert np.sqrt(np.mean((fitted().predict(frame(d)) - true_mean(d)) ** 2)) < 0.3


def test_the_trend_is_held_and_the_cycles_join():
    # The calendar repeats after 28 years.
    future = fitted().predict(frame(pd.to_datetime(["2030-05-06 08:00", "2058-05-06 08:00"])))
    assert future[0] == future[1]
    for name, ends in [("time_of_day(d)", [0, 24 - 1e-9]), ("day_of_year(d)", [1, 367 - 1e-9])]:
        curve = fitted().spline_curve(name, x=ends)
        assert_allclose(*curve.value, atol=1e-6)


def test_a_missing_date_has_one_effect():
    for gap in (pd.NaT, None, "", np.nan):
        assert_allclose(fitted().predict(frame([gap])), 10, atol=0.3)
    mean = fitted()._model.encodings[0]
    design = mean.transform(fitted()._table(frame([pd.NaT]), [])).dense(slice(None))[:, 0]
    is_main_effect = (mean.term_of >= 0) & (mean.term_of < 5)
    assert np.count_nonzero(design[is_main_effect]) == 1


def test_calendar_and_zones_agree_with_pandas():
    days = pd.date_range("1890-01-01", "2110-01-01", freq="37h")
    seconds = days.as_unit("s").asi8.astype(float)
    leap_year_day = days.day_of_year + ((days.month > 2) & ~days.is_leap_year)
    assert_array_equal(PARTS["day_of_year"].function(seconds), leap_year_day)
    assert_array_equal(PARTS["weekday"].function(seconds), days.day_of_week)
    assert_array_equal(PARTS["time_of_day"].function(seconds), days.hour)
    instants = pd.date_range("2021", "2022", freq="30min", tz="UTC", unit="s")
    for zone in (ZONE, "Australia/Lord_Howe"):
        local = instants.tz_convert(zone).tz_localize(None)
        assert_array_equal(on_local_clock(instants.asi8.astype(float), zone), local.asi8)


def test_every_type_gives_the_same_prediction():
    model = pickle.loads(pickle.dumps(fitted()))
    d = pd.Series(pd.to_datetime(["2020-02-29 08:15", None, "2021-12-25 17:00"]))
    columns = [
        *(d.dt.as_unit(unit) for unit in ("s", "ms", "ns")),
        d.astype(object),
        # With pyarrow 17, this conversion overwrites the gaps of its source, so it gets a copy.
        d.copy().astype("timestamp[us][pyarrow]"),
        d.dt.to_period("min"),
        d.dt.strftime("%Y-%m-%dT%H:%M:%S"),
        d.dt.strftime("%a, %d %b %Y %H:%M"),
        d.dt.strftime("%B %d, %Y %I:%M %p"),
    ]
    tables = [*map(frame, columns), pl.from_pandas(frame(d)), pa.table(frame(d))]
    for X in tables:
        assert_allclose(model.predict(X), fitted().predict(frame(d)), rtol=1e-9)
    with pytest.warns(UserWarning, match="feature names"):
        from_array = model.predict(d.to_numpy("datetime64[ns]")[:, None])
    assert_allclose(from_array, model.predict(frame(d)), rtol=1e-9)
    dates = [datetime.date(2020, 2, 29), None, datetime.date(2021, 12, 25)]
    for X in (frame(dates), pl.DataFrame({"d": dates}), pa.table({"d": dates})):
        assert_allclose(model.predict(X), model.predict(frame(d.dt.normalize())), rtol=1e-9)


def test_cycles_follow_the_clock_of_the_training_zone():
    model = fitted(ZONE)
    clock = pd.Series(pd.to_datetime(["2020-01-15 08:00", "2020-07-15 08:00", "2020-07-17 23:00"]))
    local = clock.dt.tz_localize(ZONE)
    assert_allclose(model.predict(frame(local)), fitted().predict(frame(clock)), atol=0.02)
    tokyo = frame(local.dt.tz_convert("Asia/Tokyo"))
    objects = [moment.to_pydatetime().astimezone(ZoneInfo("Europe/Paris")) for moment in local]
    tables = [tokyo, pl.from_pandas(tokyo), pa.table(tokyo), tokyo.astype(str)]
    for X in [*tables, frame(pd.Series(objects, dtype=object))]:
        assert_allclose(model.predict(X), model.predict(frame(local)), rtol=1e-9)
    with pytest.raises(ValueError, match="'d' holds dates without a time zone, but the fit had"):
        model.predict(frame(clock))
    with pytest.raises(ValueError, match="'d' holds dates with a time zone, but the fit had"):
        fitted().predict(frame(["2020-01-15T08:00Z"]))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2024/3/1", "2024-03-01 00:00:00"),
        ("01MAR2024", "2024-03-01 00:00:00"),
        ("March 2024", "2024-03-01 00:00:00"),
        ("Mar. 2nd, 2024 at 12:05 am", "2024-03-02 00:05:00"),
        ("2024-W09-5", "2024-03-01 00:00:00"),
        ("2024Q2", "2024-04-01 00:00:00"),
        ("2024-03-01 10:00:00.25 -0530", "2024-03-01 10:00:00.250000-05:30"),
        ("3:30 PM", "15:30:00"),
        *((text, "None") for text in ("2023-02-29", "1/3/24", "20240301", "March", "25:10")),
    ],
)
def test_forms_of_text(text, expected):
    assert str(parse_text(text, None)) == expected


def test_the_order_of_day_and_month_is_saved():
    days = pd.date_range("2020-01-01", periods=200)
    y = np.random.default_rng(0).normal(np.arange(200) / 20)
    model = fit(frame(days.strftime("%d/%m/%Y")), y)
    assert model.predict(frame(["01/06/2020"])) == model.predict(frame(["2020-06-01"]))
    with pytest.raises(ValueError, match="had the day first"):
        model.predict(frame(["06/13/2020"]))
    with pytest.raises(ValueError, match="either order"):
        fitted().predict(frame(["01/06/2020"]))
    with pytest.raises(ValueError, match=r"cannot be read as dates.*2020.* in column 'd'"):
        model.predict(frame([2020]))
    with (
        pytest.warns(DataWarning, match=r"'soon'.*count as missing"),
        pytest.warns(UserWarning, match="X misses"),
    ):
        model.predict(frame(["01/06/2020", "soon"]))
    with pytest.warns(DataWarning, match="holds dates or times as text"):
        assert not parts(fit(frame(["01/02/2020", "01/03/2020"] * 100), y))


@pytest.mark.parametrize(
    ("frequency", "expected"),
    [
        ("YE", ["trend"]),
        ("MS", ["trend", "day_of_year"]),
        ("D", ["trend", "weekday"]),
        ("2h", ["trend", "time_of_day", "day"]),
        ("min", ["trend"]),
    ],
)
def test_only_cycles_that_the_dates_can_show_are_offered(frequency, expected):
    y = np.random.default_rng(0).normal(size=60)
    assert parts(fit(frame(pd.date_range("1950", periods=60, freq=frequency)), y)) == expected


def test_repeated_days_are_no_worse_than_categories():
    rng = np.random.default_rng(0)
    code = rng.integers(12, size=600)
    X = frame(pd.date_range("2020", periods=12, freq="9D").strftime("%Y-%m-%d")[code])
    mean = rng.normal(0, 3, 12)[code]
    y = rng.normal(mean)
    as_dates = fit(X, y).predict(X) - mean
    as_categories = fit(X, y, categorical_features=["d"]).predict(X) - mean
    assert as_dates.std() < 1.05 * as_categories.std()


def test_durations_and_times_beside_numbers_as_text():
    rng = np.random.default_rng(0)
    hour = rng.integers(24, size=300)
    wait = rng.uniform(0, 10, 300)
    price = rng.uniform(0, 3, 300).round(2)
    X = pd.DataFrame(
        {
            "at": list(map(datetime.time, hour)),
            "wait": pd.to_timedelta(wait, "h"),
            "price": [f"${value}" for value in price],
        }
    )
    mean = np.cos(hour * np.pi / 12) + wait / 5 + price
    model = fit(X, rng.normal(mean, 0.2))
    assert parts(model) == ["time_of_day(at)", "hours(wait)"]
    assert np.std(model.predict(X) - mean) < 0.08
    assert_allclose(model.predict(pl.from_pandas(X)), model.predict(X), rtol=1e-9)
    with pytest.raises(ValueError, match="'wait' holds durations"):
        to_sql(model, table="t")


@pytest.mark.parametrize("dialect", DIALECTS)
def test_sql_agrees_with_predict(dialect):
    query = to_sql(fitted(), table="t", dialect=dialect)
    edges = pd.Series(pd.to_datetime(["1900-03-01", "2000-02-29", "2100-12-31", None]))
    X = frame(pd.concat([stamps(30, 4) + pd.Timedelta("1.5s"), edges], ignore_index=True))
    assert_allclose(run(dialect, query, X).iloc[:, 0], fitted().predict(X), rtol=1e-9)
    faulty = frame(["2021-02-29", "2021-04-31", "2021-03-01 10:00:00+01", "soon", "2021-03-01"])
    assert run(dialect, query, faulty).iloc[:, 0].isna().tolist() == [True] * 4 + [False]


def test_sql_refuses_time_zones():
    with pytest.raises(ValueError, match="'d' holds dates with a time zone"):
        to_sql(fitted(ZONE), table="t")


def test_effects_and_plots():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    d = stamps(40, 5)
    days = ["2020-06-05", "2020-06-06"]
    means = effects.marginal_means(fitted(), frame(d), "d", values=days).to_frame()
    assert_allclose(means["estimate"], fitted().predict(frame(days)))
    typed = plotting.EffectDisplay.from_estimator(fitted(), frame(d), "d")
    text = plotting.EffectDisplay.from_estimator(fitted(), frame(d.dt.strftime("%d %b %Y %R")), "d")
    assert_array_equal(text.values, typed.values)
    assert_allclose(text.estimate[0], fitted().predict(frame(text.values)))
    display = plotting.TermsDisplay.from_estimator(fitted(), frame(d), max_terms=3)
    axes = {effect.label: effect.axes[0] for effect in display.effects if effect.part == "mean"}
    assert str(axes["s(trend(d))"][0]).startswith("2019-01")
    assert axes["s(time_of_day(d))"][[0, -1]].tolist() == [0, 24]
    assert axes["weekday(d)"][:2] == ["Monday", "Tuesday"]
    pyplot.close("all")
