"""A date or a time in the database is read from its text, which has the form of ISO 8601.

That needs no function that differs between databases, or that fails on a cell that is no date.
"""

import math

from dispreg._data.date_parts import DAYS_BEFORE_1970, DatePart, days_before_march
from dispreg._data.dates import DATES, TIMES
from dispreg._data.zones import DAY
from dispreg._export.graph import Node, all_of, apply, equal, find, is_null, take, where
from dispreg._export.tracing import Traced, node_of

# Each month starts this many days after 1 March. The last entry is the next 1 March of a leap year.
_MONTH_STARTS = (0, 31, 61, 92, 122, 153, 184, 214, 245, 275, 306, 337, 366)


class _Fields:
    """This reads the fields of a text by their places, and collects the conditions on them."""

    def __init__(self, text: Node) -> None:
        self._text = text
        self.conditions: list[Node] = []

    def _piece(self, start: int, length: int) -> Node:
        return apply("substring", self._text, setting=(start, length))

    def expect(self, start: int, *marks: str) -> None:
        self.conditions.append(find(self._piece(start, 1), marks) > 0)

    def number(self, start: int, length: int, low: int, high: int, is_optional: bool) -> Node:
        """Read a number that is at least ``low`` and below ``high``. A faulty one gives ``low``."""
        piece = self._piece(start, length)
        value = apply("read_number", piece)
        is_valid = (value >= low) & (value < high)
        self.conditions.append(is_valid | (find(piece, [""]) > 0) if is_optional else is_valid)
        return where(is_valid, value, low)

    def seconds_since_midnight(self, start: int, is_optional: bool) -> Node:
        hour = self.number(start, 2, 0, 24, is_optional)
        self.expect(start + 2, ":", "")
        minute = self.number(start + 3, 2, 0, 60, is_optional)
        self.expect(start + 5, ":", "")
        # The seconds run to the end of the text, so a time zone after them makes them no number.
        second = self.number(start + 6, 30, 0, 60, is_optional=True)
        return hour * 3600 + minute * 60 + second

    def days_since_1970(self) -> Node:
        year = self.number(1, 4, 1, 10000, is_optional=False)
        self.expect(5, "-")
        month = apply("floor", self.number(6, 2, 1, 13, is_optional=False))
        self.expect(8, "-")
        day = self.number(9, 2, 1, 32, is_optional=False)
        self.expect(11, " ", "T", "")
        # January and February count as the last months of the year before.
        year = where(month < 3, year - 1, year)
        month = where(month < 3, month + 9, month - 3)
        year_start = node_of(days_before_march(Traced(year)))
        days = year_start + take(_MONTH_STARTS, month) + day - 1
        self.conditions.append(days < year_start + take(_MONTH_STARTS, month + 1))
        self.conditions.append(days < node_of(days_before_march(Traced(year + 1))))
        return days - DAYS_BEFORE_1970


def _check_exportable(date_part: DatePart, name: str) -> None:
    form = date_part.form
    if form.kind not in (DATES, TIMES):
        raise ValueError(
            f"The model cannot be exported, since {name} holds {form.kind}, which databases treat "
            "differently. Refit with dates on the local clock, and durations as numbers."
        )
    if not form.suits_sql:
        raise ValueError(
            f"The model cannot be exported, since {name} holds dates or times as text in a form "
            "that SQL does not read. Convert the column to dates or times, and refit."
        )


def read_date_part(date_part: DatePart, text: Node, name: str) -> tuple[Node, Node]:
    """Give a part of a date, or NULL if that is missing, and the test that the cell is readable."""
    _check_exportable(date_part, name)
    fields = _Fields(text)
    if date_part.form.kind == TIMES:
        seconds = fields.seconds_since_midnight(1, is_optional=False)
    else:
        days = fields.days_since_1970()
        seconds = days * DAY + fields.seconds_since_midnight(12, is_optional=True)
    is_missing = is_null(text) | equal(find(text, [""]), 1)
    value = node_of(date_part.part.function(Traced(seconds)))
    return where(is_missing, math.nan, value), is_missing | all_of(fields.conditions)
