"""These functions match spellings of one level, such as "Lyon" and "LYON ", or 10 and "010"."""

import datetime
import re
import unicodedata
from collections.abc import Hashable, Iterable
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

# Spaces are ignored when levels are compared, except between digits: "1 12" and "11 2" differ.
_IGNORED_SPACE = re.compile(r"(?<!\d) | (?!\d)")
# Invisible characters are ignored when levels are compared. They are NUL, the soft hyphen, the
# characters of no width, and the byte order mark.
_INVISIBLE = re.compile(r"[\x00\xad\u200b-\u200f\u2060\ufeff]")
# A level that matches this pattern is compared by its numeric value, so that "010" equals 10.
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?", re.ASCII)

# The levels False and True match 0 and 1, because booleans beside numeric columns are read as such.
_TRUTH_VALUES = {"false": "0", "true": "1"}


def _fold_case_and_spaces(text: str) -> str:
    words = unicodedata.normalize("NFKC", _INVISIBLE.sub("", text)).casefold().split()
    return words[0] if len(words) == 1 else _IGNORED_SPACE.sub("", " ".join(words))


def spelling_key(level: Any) -> Hashable:
    """Return what all spellings of a level share: its number if it is one, or else plain text."""
    if level is None:
        return ""
    if isinstance(level, datetime.datetime):
        level = str(level).removesuffix(" 00:00:00")
    elif isinstance(level, Integral) and not isinstance(level, bool | np.timedelta64):
        return int(level)
    text = _fold_case_and_spaces(str(level))
    text = _TRUTH_VALUES.get(text, text)
    return Decimal(text) if _PLAIN_NUMBER.fullmatch(text) else text


def may_differ(first: Any, second: Any) -> bool:
    """Tell whether two levels with the same key may be distinct, as sections 1.1 and 1.10 are."""
    if not (isinstance(first, str) and isinstance(second, str)):
        return False
    key = spelling_key(first)
    is_fraction = isinstance(key, Decimal) and key != key.to_integral_value()
    return is_fraction and _fold_case_and_spaces(first) != _fold_case_and_spaces(second)


def kinds_of(levels: Iterable[Any]) -> set[str]:
    """Return which of "text", "number" and "other" occur among the levels.

    Text that reads as a number counts as both.
    """
    kinds = set()
    for level in levels:
        if isinstance(level, str):
            kinds.add("text")
            if isinstance(spelling_key(level), Decimal):
                kinds.add("number")
        elif level is not None:
            kinds.add("number" if isinstance(level, Real | Decimal) else "other")
    return kinds


def near_twins_note(name: str, levels: list[Any]) -> str | None:
    """Return a warning if two of a column's levels look like spellings of the same level."""
    if not any(isinstance(level, str) for level in levels):
        return None
    first_spellings: dict[Hashable, Any] = {}
    for level in levels:
        if level is None:
            continue
        first = first_spellings.setdefault(spelling_key(level), level)
        if first != level and not may_differ(first, level):
            return (
                f"X's {name} has levels that differ only in case, spaces, encoding or the form of "
                f"a number, such as {first!r} and {level!r}. They are fitted as different levels."
            )
    return None
