"""These checks tell categories from numbers, dates or identifiers that were read as text."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Any

from dispreg._data.date_text import MONTH_NAME

# This pattern matches text that looks like a number, with any sign, separators or unit.
_NUMBER = re.compile(
    r"[-+\u2212(]?[$€£¥]?[-+]?[.,]?\d[\d.,'\s]*(e[-+]?\d+)?\s*[%$€£¥)]?", re.IGNORECASE
)
# This pattern matches the open last class of a count, as in "0", "1", "2", "3+".
_OPEN_CLASS = re.compile(r"\d+ ?(\+|or more)", re.IGNORECASE)
# This pattern matches the common ways to write a date, a month or a time of day.
_DATE = re.compile(
    r"(\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|(19|20)\d\d[-/](0\d|1[0-2])"
    rf"|(\d{{1,2}}[- ]?)?{MONTH_NAME}[- ]?(\d{{1,2}},? )?\d{{2,4}})([ t]\d{{1,2}}:\d\d.*)?"
    r"|\d{1,2}:\d\d(:\d\d)?",
    re.IGNORECASE,
)
# A column with at most this many distinct values is a plausible factor even in a small sample, so
# it is taken for an identifier only if no value repeats.
FEW_LEVELS = 15
# This advice ends each error about a text column, in case the column does hold categories.
_CATEGORY_ADVICE = "If these are categories, list the column in categorical_features."


def looks_like_identifier(n_values: int, n_rows: int) -> bool:
    return n_values == n_rows > 5 or n_values > max(n_rows / 2, FEW_LEVELS)


def _are_classes_of_a_count(numbers: list[Any], non_numbers: set[Any]) -> bool:
    """Tell whether a column has a few whole numbers and one open class, and so is categorical."""
    return (
        len(numbers) < FEW_LEVELS
        and len(non_numbers) == 1
        and all(str(value).isdigit() for value in numbers)
        and all(_OPEN_CLASS.fullmatch(str(value)) for value in non_numbers)
    )


def text_fault(
    name: str, counts: Counter[Any], locate: Callable[[Any], int], allows_many: bool = False
) -> str | None:
    """Explain why a text column does not look like categories, or return None if it does.

    ``counts`` says how often each value occurs, and ``locate`` gives the first row with a value.
    With ``allows_many``, the mere number of values is no fault.
    """
    total = counts.total()

    def matching(pattern: re.Pattern[str]) -> list[Any]:
        """Return the matching values if they fill most rows or are over 3/4 of the values."""
        matches = [value for value in counts if pattern.fullmatch(str(value).strip())]
        fill_most_rows = 2 * sum(counts[value] for value in matches) > total
        are_most_values = 4 * len(matches) > 3 * len(counts)
        return matches if fill_most_rows or are_most_values else []

    if dates := matching(_DATE):
        return (
            f"X's {name} holds dates or times as text, such as {dates[0]!r}. Convert them to "
            f"numbers, such as the year or the weekday. {_CATEGORY_ADVICE}"
        )
    if numbers := matching(_NUMBER):
        non_numbers = counts.keys() - set(numbers)
        if _are_classes_of_a_count(numbers, non_numbers):
            return None
        non_number_note = ""
        if non_numbers:
            cell = next(value for value in counts if value in non_numbers)
            non_number_note = f", beside {cell!r} at row {locate(cell)}"
        return (
            f"X's {name} holds numbers as text, such as {numbers[0]!r}{non_number_note}. Convert "
            "it: when reading the file, set the decimal mark and the missing values. "
            f"{_CATEGORY_ADVICE}"
        )
    if not allows_many and looks_like_identifier(len(counts), total):
        return (
            f"X's {name} looks like an identifier, with {len(counts)} different values in {total} "
            f"rows. Leave it out of the model. {_CATEGORY_ADVICE}"
        )
    return None
