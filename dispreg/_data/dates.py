"""A column of dates, times of day or durations is read as seconds, whatever its type.

A date counts from 1970 on the clock of the training column's zone, and a time from midnight.
"""

import datetime
from collections import Counter
from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.date_text import SQL_FORM, needs_order, parse_text, possible_orders
from dispreg._data.numerals import marks_a_gap
from dispreg._data.table import Table
from dispreg._data.zones import DAY, EPOCH, on_local_clock, zone_name
from dispreg._typing import Floats, Mask
from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning

# These are the kinds of column. Their names are part of the saved format, and appear in messages.
DATES = "dates without a time zone"
ZONED_DATES = "dates with a time zone"
TIMES = "times of day"
DURATIONS = "durations"
# A cell of none of those kinds is either missing or unreadable.
_MISSING = "missing"
_UNREAD = "unread"
# A training column may have unreadable text in this share of its rows, as one of numbers may.
_LARGEST_UNREAD_SHARE = 0.05
# A column of objects is read in full only if one of about this many of its values is a date or a
# time, which spares the parsing of names and identifiers.
_N_TRIED_VALUES = 50


class TimeFormat(NamedTuple):
    """This is what the training column settled about how new rows are read."""

    kind: str
    zone: str | None = None
    # This is the order of day and month in text such as 03/04/2024.
    order: str | None = None
    # This is false if the column was text in a form that databases do not write.
    suits_sql: bool = True


class _Cell(NamedTuple):
    kind: str
    seconds: float = np.nan
    zone: str | None = None


def _seconds_of(values: Any) -> Floats:
    """Convert NumPy's dates or durations of any unit to seconds, with NaN for NaT."""
    microseconds = values.astype(f"{values.dtype.kind}8[us]")
    return np.where(np.isnat(values), np.nan, microseconds.astype(np.int64) / 1e6)


def _seconds_since_midnight(value: datetime.datetime | datetime.time) -> float:
    return 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6


def _read_cell(value: Any, order: str | None) -> _Cell:
    if value is None or (isinstance(value, str) and marks_a_gap(value)):
        return _Cell(_MISSING)
    if isinstance(value, str):
        value = parse_text(value, order)
    elif type(value).__name__ == "Period":
        value = value.start_time
    if isinstance(value, np.datetime64 | np.timedelta64):
        kind = DATES if isinstance(value, np.datetime64) else DURATIONS
        return _Cell(kind, float(_seconds_of(value)))
    if isinstance(value, datetime.timedelta):
        return _Cell(DURATIONS, value.total_seconds())
    if isinstance(value, datetime.time) and value.tzinfo is None:
        return _Cell(TIMES, _seconds_since_midnight(value))
    if not isinstance(value, datetime.date):
        return _Cell(_UNREAD)
    seconds = (value.toordinal() - EPOCH.toordinal()) * DAY
    if not isinstance(value, datetime.datetime):
        return _Cell(DATES, seconds)
    seconds += _seconds_since_midnight(value)
    offset = value.utcoffset()
    if offset is None:
        return _Cell(DATES, seconds)
    return _Cell(ZONED_DATES, seconds - offset.total_seconds(), zone_name(value))


def _with_single_spaces(values: list[Any]) -> list[Any]:
    return [" ".join(value.split()) if isinstance(value, str) else value for value in values]


def _texts(entries: list[Any]) -> list[str]:
    return list(dict.fromkeys(entry for entry in entries if isinstance(entry, str)))


def _read_cells(entries: list[Any], order: str | None) -> list[_Cell]:
    # Only text is read once for all its rows. Python takes the two moments of an hour that a zone
    # repeats in autumn for equal, though they are different instants.
    by_text = {text: _read_cell(text, order) for text in _texts(entries)}
    return [
        by_text[entry] if isinstance(entry, str) else _read_cell(entry, order) for entry in entries
    ]


def _typed_format(values: np.ndarray, zone: datetime.tzinfo | str | None) -> TimeFormat:
    if values.dtype.kind == "m":
        return TimeFormat(DURATIONS)
    if zone is None:
        return TimeFormat(DATES)
    name = zone if isinstance(zone, str) else zone_name(EPOCH.astimezone(zone))
    return TimeFormat(ZONED_DATES, name)


def _may_hold_times(table: Table, position: int) -> bool:
    if table.kind(position) not in ("text", "other"):
        return False
    values = table.values(position)
    if table.kind(position) == "text":
        values = list(dict.fromkeys(value for value in values if isinstance(value, Hashable)))
    known = [value for value in values if value is not None]
    tried = _with_single_spaces(known[:: max(len(known) // _N_TRIED_VALUES, 1)])
    return any(not np.isnan(cell.seconds) for cell in _read_cells(tried, None))


def learn_format(table: Table, position: int) -> TimeFormat | None:
    """Find how a training column holds dates, times or durations, or return None if it does not."""
    if typed := table.typed_times(position):
        return _typed_format(*typed)
    if not _may_hold_times(table, position):
        return None
    entries = _with_single_spaces(table.values(position))
    texts = _texts(entries)
    orders = possible_orders(texts)
    order = next(iter(orders)) if len(orders) == 1 else None
    if not orders or (order is None and any(map(needs_order, texts))):
        return None
    cells = _read_cells(entries, order)
    counts = Counter(cell.kind for cell in cells if cell.kind != _MISSING)
    if counts[_UNREAD] > _LARGEST_UNREAD_SHARE * counts.total():
        return None
    kinds = counts.keys() - {_UNREAD}
    if kinds == {DATES, ZONED_DATES}:
        raise ValueError(
            f"X's {table.describe(position)} mixes dates with and without a time zone, which "
            "cannot be put on one clock. Give all of them a zone, or none."
        )
    if len(kinds) != 1:
        return None
    zones = Counter(cell.zone for cell in cells if cell.zone)
    # A tie goes to the first zone by name, so that the order of the rows does not matter.
    zone = max(sorted(zones), key=zones.__getitem__, default=None)
    suits_sql = all(SQL_FORM.fullmatch(text) or marks_a_gap(text) for text in texts)
    return TimeFormat(kinds.pop(), zone, order, suits_sql)


def _kind_error(table: Table, position: int, expected: str, actual: str) -> ValueError:
    advice = "Give the column the type that it had in the fit."
    if {expected, actual} == {DATES, ZONED_DATES}:
        advice = (
            "Say which clock is meant: add or remove the zone with dt.tz_localize in pandas, or "
            "dt.replace_time_zone in polars."
        )
    return ValueError(
        f"X's {table.describe(position)} holds {actual}, but the fit had {expected}. {advice}"
    )


def _check_order(table: Table, position: int, texts: list[str], order: str | None) -> None:
    """Refuse text whose day and month might be read the wrong way round."""
    for text in texts:
        if order is None and needs_order(text):
            fault = "whose day and month may be in either order"
        elif order is not None and order not in possible_orders([text]):
            fault = f"but the fit's dates had the {order}"
        else:
            continue
        raise ValueError(
            f"X has dates such as {text!r} in {table.describe(position)}, {fault}. Write them as "
            "year-month-day, or convert the column to dates."
        )


def _describe_unread(table: Table, position: int, is_unread: Mask, kind: str) -> str:
    value = table.values(position)[is_unread.argmax()]
    return (
        f"X has values that cannot be read as {kind}, such as {value!r} in "
        f"{table.describe(position)} {table.located(is_unread)}."
    )


def _read_entries(table: Table, position: int, form: TimeFormat) -> tuple[Floats, str | None]:
    entries = _with_single_spaces(table.values(position))
    _check_order(table, position, _texts(entries), form.order)
    kinds, seconds, _ = zip(*_read_cells(entries, form.order), strict=True)
    if wrong_kinds := set(kinds) - {form.kind, _MISSING, _UNREAD}:
        raise _kind_error(table, position, form.kind, min(wrong_kinds))
    if _UNREAD not in kinds:
        return np.array(seconds), None
    is_unread = np.array(kinds) == _UNREAD
    fault = _describe_unread(table, position, is_unread, form.kind)
    if kinds.count(_UNREAD) > kinds.count(form.kind):
        raise ValueError(f"{fault} Correct them, or make them missing values.")
    return np.array(seconds), f"{fault} Such cells count as missing."


def load_seconds(table: Table, position: int, form: TimeFormat) -> str | None:
    """Read a column into ``table.seconds``, and return a warning if some cells were unreadable."""
    note = None
    if typed := table.typed_times(position):
        seconds = _seconds_of(typed[0])
        kind = _typed_format(*typed).kind
        # A column that is wholly missing often has a type by accident.
        if kind != form.kind and not np.isnan(seconds).all():
            raise _kind_error(table, position, form.kind, kind)
    else:
        seconds, note = _read_entries(table, position, form)
    table.seconds[position, form] = on_local_clock(seconds, form.zone) if form.zone else seconds
    return note


def read_seconds(table: Table, position: int, form: TimeFormat) -> Floats:
    """Return a column as seconds, with NaN where it is missing. The array must not be changed."""
    if (position, form) not in table.seconds and (note := load_seconds(table, position, form)):
        warn_caller(DataWarning(note))
    return table.seconds[position, form]
