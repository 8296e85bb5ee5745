"""The parts of a date that terms read: its trend, its places in three cycles, and its day.

The formulas use only arithmetic and ``np.floor``, so that the export to SQL can trace them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.dates import TimeFormat
from dispreg._data.zones import DAY
from dispreg._typing import Floats

# This is the mean length of a Gregorian year, in seconds.
YEAR = 365.2425 * DAY
# These are the units in which a duration may be counted, in seconds.
DURATION_UNITS = {"days": DAY, "hours": 3600.0, "minutes": 60.0, "seconds": 1.0}
# The calendar repeats after 400 years, which have this many days.
_DAYS_IN_ERA = 146097
# 1970 began this many days after 1 March of the year 0.
DAYS_BEFORE_1970 = 719468
_WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def _remainder(x: Any, divisor: float) -> Any:
    return x - divisor * np.floor(x / divisor)


def _day(seconds: Any) -> Any:
    return np.floor(seconds / DAY)


def days_before_march(year: Any) -> Any:
    """Count the days from 1 March of the year 0 to 1 March of a year."""
    return 365 * year + np.floor(year / 4) - np.floor(year / 100) + np.floor(year / 400)


def _day_of_year(seconds: Any) -> Any:
    """Number the days from 1 to 366 as in a leap year, so that a date always has one number."""
    # Years are counted from 1 March here, which puts each leap day at the end of its year.
    day = _remainder(_day(seconds) + DAYS_BEFORE_1970, _DAYS_IN_ERA)
    leap_days = np.floor(day / 1460) - np.floor(day / 36524) + np.floor(day / (_DAYS_IN_ERA - 1))
    since_march = day - days_before_march(np.floor((day - leap_days) / 365))
    return _remainder(since_march + 60, 366) + 1


def duration_unit(seconds: Floats) -> str:
    """Name the largest unit of which the longest duration has at least three."""
    longest = np.abs(seconds).max()
    return next((name for name, unit in DURATION_UNITS.items() if longest >= 3 * unit), "seconds")


def trend_as_dates(years: Floats) -> np.ndarray:
    return np.rint((years - 1970) * YEAR * 1e3).astype("datetime64[ms]")


class Part(NamedTuple):
    """This is a function of a column's seconds."""

    function: Callable[[Any], Any]
    # A cycle's two ends are the same point.
    cycle: tuple[float, float] | None = None
    # A category has a function that names the level of a number, and one that does the reverse.
    level_of: Callable[[int], str] | None = None
    number_of: Callable[[str], int] | None = None


def _in_unit(unit: float) -> Part:
    return Part(lambda seconds: seconds / unit)


# The names are part of the saved format.
PARTS = {
    "trend": Part(lambda seconds: 1970 + seconds / YEAR),
    "time_of_day": Part(lambda seconds: _remainder(seconds, DAY) / 3600, cycle=(0.0, 24.0)),
    "day_of_year": Part(_day_of_year, cycle=(1.0, 367.0)),
    # 1 January 1970 was a Thursday.
    "weekday": Part(
        lambda seconds: _remainder(_day(seconds) + 3, 7),
        level_of=_WEEKDAYS.__getitem__,
        number_of=_WEEKDAYS.index,
    ),
    "day": Part(
        _day,
        level_of=lambda day: str(np.datetime64(day, "D")),
        number_of=lambda level: int(np.datetime64(level, "D").astype(np.int64)),
    ),
    **{name: _in_unit(unit) for name, unit in DURATION_UNITS.items()},
}


class DatePart(NamedTuple):
    """This is one of the ``PARTS`` of the column of X at ``source``."""

    name: str
    source: int
    form: TimeFormat

    @property
    def part(self) -> Part:
        return PARTS[self.name]

    @property
    def expression(self) -> tuple[Any, ...]:
        return ("date_part", ("column", self.source), self.name, *self.form)

    @classmethod
    def within(cls, expression: tuple[Any, ...]) -> "DatePart | None":
        """Return the part that an expression computes, or clips to a range, if there is one."""
        while expression[0] in ("pmin", "pmax"):
            expression = expression[1]
        if expression[0] != "date_part":
            return None
        _, (_, source), name, *settings = expression
        return cls(name, source, TimeFormat(*settings))
