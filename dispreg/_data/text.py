"""Telling categories from text that only a badly read file would hold."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

_NUMBER = re.compile(
    r"[-+\u2212(]?[$€£¥]?[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%$€£¥)]?", re.IGNORECASE
)
_MONTH = (
    r"(jan(uary)?|feb(ruary)?|mar(ch)?|apr(il)?|may|june?|july?|aug(ust)?|sep(t|tember)?"
    r"|oct(ober)?|nov(ember)?|dec(ember)?)\.?"
)
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(19|20)\d\d[-/](0\d|1[0-2])"
    rf"|(\d{{1,2}}[- ]?)?{_MONTH}[- ]?(\d{{1,2}},? )?\d{{2,4}})([ t]\d{{1,2}}:\d\d.*)?"
    r"|\d{1,2}:\d\d(:\d\d)?",
    re.IGNORECASE,
)
FEW_LEVELS = 15
_DECLARE = "If these are categories, list the column in categorical_features."


def looks_like_identifier(n_values: int, n_rows: int) -> bool:
    return n_values == n_rows > 5 or n_values > max(n_rows / 2, FEW_LEVELS)


def text_fault(name: str, counts: Counter[Any], locate: Callable[[Any], int]) -> str | None:
    """Why a text column, given by how often each value occurs, does not look like categories.

    ``locate`` gives the first row that holds a value.
    """
    total = counts.total()

    def matching(pattern: re.Pattern[str]) -> list[Any]:
        found = [value for value in counts if pattern.fullmatch(str(value).strip())]
        most_rows = 2 * sum(counts[value] for value in found) > total
        return found if most_rows or 4 * len(found) > 3 * len(counts) else []

    if dates := matching(_DATE):
        return (
            f"X's {name} holds dates or times as text, such as {dates[0]!r}. Convert them to "
            f"numbers, such as the year or the weekday. {_DECLARE}"
        )
    if numbers := matching(_NUMBER):
        others = counts.keys() - set(numbers)
        odd = ""
        if others:
            cell = next(value for value in counts if value in others)
            odd = f", beside {cell!r} at row {locate(cell)}"
        return (
            f"X's {name} holds numbers as text, such as {numbers[0]!r}{odd}. Convert it: "
            f"when reading the file, set the decimal mark and the missing values. {_DECLARE}"
        )
    if looks_like_identifier(len(counts), total):
        return (
            f"X's {name} looks like an identifier, with {len(counts)} different values in {total} "
            f"rows. Leave it out of the model. {_DECLARE}"
        )
    return None
