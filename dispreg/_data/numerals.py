"""These functions read numbers that are stored as text, such as "$1,250.00" or "3,5"."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dispreg._typing import Floats, Mask

# This pattern splits a number written as text into its sign, unit, digits and exponent.
_CELL = re.compile(
    r"(?P<sign>[-+]?) ?(?P<before>[$€£¥]?) ?(?P<inner_sign>[-+]?)"
    r"(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>e[-+]?\d{1,3})? ?(?P<after>[%$€£¥]?)",
    re.ASCII,
)
# For each decimal mark, this pattern matches the digits of a number. The whole part may stand in
# groups of three, or of two and then three as in India.
_DIGITS = {
    ".": re.compile(r"(\d*|[1-9]\d{0,2}([,' ]\d{3})+|[1-9]\d?(,\d\d)+,\d{3})(\.\d*)?"),
    ",": re.compile(r"(\d*|[1-9]\d{0,2}([.' ]\d{3})+)(,\d*)?"),
}
# This pattern matches the usual ways to write a missing value, including spreadsheet errors.
_GAP = re.compile(r"[-?.\u2013\u2014]*|n[./]?a\.?|nan|null|none|missing|unknown|<na>|#\S+")


class Numerals(NamedTuple):
    """This holds the number, or NaN, in each of some cells, and any ``unit`` that they carry.

    A cell without a number is blank, or marks a missing value ("n/a", "#DIV/0!"), or is ambiguous
    ("1,250" where no other cell shows the decimal mark). If it is none of these, it ``is_odd``.
    """

    values: Floats
    is_blank: Mask
    is_odd: Mask
    is_ambiguous: Mask
    unit: str

    @property
    def is_unread(self) -> Mask:
        return np.isnan(self.values) & ~self.is_blank


class _Cell(NamedTuple):
    """This holds a cell's number if its decimal mark is a point, and if it is a comma."""

    with_point: float = np.nan
    with_comma: float = np.nan
    unit: str = ""
    digits: str = ""


def _normalise_text(text: str) -> str:
    text = unicodedata.normalize("NFKC", text).strip().lower()
    return text.replace("\u2212", "-").replace("\u2019", "'")


def marks_a_gap(text: str) -> bool:
    """Tell whether text is blank, or is a usual way to write a missing value or date."""
    text = text.strip().lower()
    return text == "nat" or bool(_GAP.fullmatch(text))


def _parse_number(digits: str, exponent: str, mark: str) -> float:
    if not _DIGITS[mark].fullmatch(digits):
        return np.nan
    return float(re.sub(rf"[^\d{mark}]", "", digits).replace(",", ".") + exponent)


def _read_cell(value: Any) -> _Cell:
    if isinstance(value, Real | Decimal | np.bool_) and not isinstance(value, np.timedelta64):
        return _Cell(float(value), float(value))
    if not isinstance(value, str):
        return _Cell()
    text = _normalise_text(value)
    # In accounts, a negative amount may be written in brackets or with its sign last.
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    match = _CELL.fullmatch(text)
    if not match or (match["sign"] and match["inner_sign"]) or (match["before"] and match["after"]):
        return _Cell()
    sign = -1 if "-" in (match["sign"], match["inner_sign"]) else 1
    exponent = match["exponent"] or ""
    with_point = sign * _parse_number(match["digits"], exponent, ".")
    with_comma = sign * _parse_number(match["digits"], exponent, ",")
    return _Cell(with_point, with_comma, match["before"] or match["after"], match["digits"])


def _decimal_mark(cells: Sequence[_Cell], unit: str) -> str | None:
    """Return the decimal mark under which more cells are numbers, or None if that is unclear."""
    n_with_point = sum(not np.isnan(cell.with_point) for cell in cells)
    n_with_comma = sum(not np.isnan(cell.with_comma) for cell in cells)
    if n_with_point != n_with_comma:
        return "." if n_with_point > n_with_comma else ","
    with_commas = [cell.digits for cell in cells if "," in cell.digits]
    if unit in ("$", "£", "¥") or (not with_commas and unit != "€"):
        return "."
    # A column with both "12,500" and "987" uses the comma for thousands, since a format that padded
    # 12.5 to three decimals would have padded 987 too.
    has_bare_digits = any(cell.digits.isdigit() for cell in cells)
    if has_bare_digits and any(digits.endswith("0") for digits in with_commas):
        return "."
    return None


def read_numerals(values: Sequence[Any]) -> Numerals:
    """Read the distinct cells of one column, which share a decimal mark and a unit."""
    cells = list(map(_read_cell, values))
    units = [cell.unit for cell in cells if cell.digits]
    unit = max(sorted(set(units) - {""}), key=units.count, default="")
    if unit == "%" and units.count("") > units.count("%"):
        unit = ""
    # An amount may lack its currency's sign, but beside "12%" a bare 0.5 may mean 0.5% or 50%.
    allowed = {"%"} if unit == "%" else {unit, ""}
    cells = [cell if cell.unit in allowed or cell.with_point == 0 else _Cell() for cell in cells]
    with_point = np.array([cell.with_point for cell in cells])
    with_comma = np.array([cell.with_comma for cell in cells])
    mark = _decimal_mark(cells, unit)
    numbers = with_comma if mark == "," else with_point
    is_ambiguous = np.zeros(len(cells), dtype=bool)
    if mark is None:
        numbers = np.fmax(with_point, with_comma)
        is_ambiguous = np.abs(with_point - with_comma) > 0
        numbers[is_ambiguous] = np.nan
    is_blank = np.zeros(len(cells), dtype=bool)
    is_odd = np.zeros(len(cells), dtype=bool)
    for index in np.flatnonzero(np.isnan(numbers) & ~is_ambiguous).tolist():
        text = "" if values[index] is None else _normalise_text(str(values[index]))
        is_blank[index] = not text
        is_odd[index] = not _GAP.fullmatch(text)
    return Numerals(numbers, is_blank, is_odd, is_ambiguous, unit)
