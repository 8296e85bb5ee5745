"""Levels such as dates and intervals as plain data, which skops can save.

A level is hashable, so a dict in a list of levels is always one of these records.
"""

import datetime
import importlib
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

# Levels of these types are saved as text, from which these functions restore them exactly.
_FROM_TEXT: dict[str, Any] = {
    "datetime": datetime.datetime.fromisoformat,
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "Decimal": Decimal,
}


def _zone_name(moment: datetime.datetime) -> str | None:
    """The time zone's name in zoneinfo or pytz. A fixed offset has none: the ISO text holds it."""
    return getattr(moment.tzinfo, "key", None) or getattr(moment.tzinfo, "zone", None)


def _pandas_fields(level: Any) -> list[Any] | None:
    """The plain values that define a pandas scalar, or None if its type is not one of these."""
    match type(level).__name__:
        case "Timestamp":
            return [level.isoformat(), _zone_name(level)]
        case "Timedelta":
            return [int(level.to_timedelta64().astype("int64")), str(level.to_timedelta64().dtype)]
        case "Period":
            return [level.ordinal, level.freqstr]
        case "Interval":
            return [write_level(level.left), write_level(level.right), level.closed]
    return None


def write_level(level: Any) -> Any:
    """The level as a record {type name: fields}, or unchanged if its type needs no record."""
    kind = type(level)
    fields: list[Any] | None = None
    if kind is datetime.datetime:
        fields = [level.isoformat(), _zone_name(level)]
    elif kind in (datetime.date, datetime.time, Decimal):
        fields = [str(level)]
    elif kind is datetime.timedelta:
        fields = [level.days, level.seconds, level.microseconds]
    elif kind.__module__.partition(".")[0] == "pandas":
        fields = _pandas_fields(level)
    return level if fields is None else {kind.__name__: fields}


def _read_pandas(kind: str, fields: list[Any]) -> Any:
    # pandas is optional, so it is imported only for a model whose levels have pandas types.
    pandas = importlib.import_module("pandas")
    match kind:
        case "Timestamp":
            moment = pandas.Timestamp(fields[0])
            return moment.tz_convert(fields[1]) if fields[1] else moment
        case "Timedelta":
            return pandas.Timedelta(np.int64(fields[0]).astype(fields[1]))
        case "Period":
            return pandas.Period(ordinal=fields[0], freq=fields[1])
    return pandas.Interval(read_level(fields[0]), read_level(fields[1]), fields[2])


def read_level(saved: Any) -> Any:
    """The level that ``write_level`` saved."""
    if not isinstance(saved, dict):
        return saved
    ((kind, fields),) = saved.items()
    if kind == "timedelta":
        return datetime.timedelta(*fields)
    if kind not in _FROM_TEXT:
        return _read_pandas(kind, fields)
    level = _FROM_TEXT[kind](fields[0])
    if kind == "datetime" and fields[1]:
        return level.astimezone(ZoneInfo(fields[1]))
    return level
