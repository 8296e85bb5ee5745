"""The matching of a column's cells with the levels of a fit."""

import datetime
import re
from collections import Counter
from collections.abc import Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.gaps import INEXACT
from dispreg._data.spelling import spelling_key
from dispreg._export.graph import Node, apply, find, is_null, take, where


class Cell(NamedTuple):
    """A cell read as a number and as text, since the model does not know the column's SQL type."""

    name: str
    number: Node
    text: Node

    def is_missing(self, levels: Sequence[Any]) -> Node:
        """Test for NULL, and for NaN unless the levels show that it would be the text "NaN"."""
        has_text = any(isinstance(level, str) for level in levels)
        return is_null(self.text if has_text else self.number)


def _keys(level: Any, name: str) -> list[float | str]:
    """Return the numbers or the texts that a cell may hold if it has this level."""
    if level is None:
        return []
    if isinstance(level, str):
        return [str(level)]
    if isinstance(level, Integral) and not isinstance(level, np.timedelta64):
        # Long identifiers are compared as text, because a double would lose their last digits.
        return [float(level) if abs(int(level)) < INEXACT else str(level)]
    if isinstance(level, Decimal) and abs(level) >= INEXACT:
        return [str(level)]
    if isinstance(level, Real | Decimal | np.bool_) and not isinstance(level, np.timedelta64):
        return [float(level)]
    if isinstance(level, datetime.date):
        moment = str(level) if isinstance(level, datetime.datetime) else f"{level} 00:00:00"
        # Databases differ in how they write time zones and fractions of a second.
        if re.fullmatch(r"\S+ \d\d:\d\d:\d\d", moment):
            return [moment, moment.removesuffix(" 00:00:00")]
    raise ValueError(
        f"The level {level!r} of {name} cannot be exported, since SQL has no portable form of "
        f"this {type(level).__name__}. Convert the column to text or numbers, and refit."
    )


def _look_up(value: Node, code_of: dict[Any, int], otherwise: Node | float) -> Node | float:
    if not code_of:
        return otherwise
    place = find(value, list(code_of))
    codes = list(code_of.values())
    code = place - 1 if codes == list(range(len(codes))) else take([-1, *codes], place)
    return where(place > 0, code, otherwise)


def _lower_case(text: Node, keys: Sequence[str]) -> Node:
    """Fold a text's case. LOWER may know only ASCII, so the keys' other letters are replaced."""
    for letter in sorted(set("".join(keys))):
        capital = letter.upper()
        if not letter.isascii() and capital != letter and capital.casefold() == letter:
            text = apply("replace", text, setting=(capital, letter))
    return apply("lower", text)


def _code_of_other_spelling(cell: Cell, levels: Sequence[Any]) -> Node | float:
    """Match text that differs from one level in case or spaces, or in a whole number's form."""
    keys = list(map(spelling_key, levels))
    counts = Counter(keys)
    numbers: dict[float, int] = {}
    without_spaces: dict[str, int] = {}
    with_digits: dict[str, int] = {}
    for code, (level, key) in enumerate(zip(levels, keys, strict=True)):
        if counts[key] > 1 or not (isinstance(level, str) or level is None):
            continue
        if isinstance(key, Decimal):
            if abs(key) < INEXACT and key == key.to_integral_value():
                numbers[float(key)] = code
        elif re.search(r"\d ?\d", str(key)):
            # A space between digits is part of a level, so only the outer spaces are dropped.
            with_digits[" ".join(str(level).casefold().split())] = code
        else:
            without_spaces[str(key)] = code
    lower = _lower_case(cell.text, [*without_spaces, *with_digits])
    result = _look_up(cell.number, numbers, -1.0)
    result = _look_up(apply("trim", lower), with_digits, result)
    return _look_up(apply("replace", lower, setting=(" ", "")), without_spaces, result)


def level_code(cell: Cell, levels: Sequence[Any], in_any_spelling: bool) -> Node | float:
    """Give the place of a cell's level, or -1 if it has none of them."""
    numbers: dict[float, int] = {}
    texts: dict[str, int] = {}
    for code, level in enumerate(levels):
        for key in _keys(level, cell.name):
            if isinstance(key, str):
                texts.setdefault(key, code)
            else:
                numbers.setdefault(key, code)
    otherwise = _code_of_other_spelling(cell, levels) if in_any_spelling else -1.0
    return _look_up(cell.text, texts, _look_up(cell.number, numbers, otherwise))
