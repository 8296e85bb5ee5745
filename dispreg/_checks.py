"""Checks of parameter values. Every failure is a ValueError that says what is allowed."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from sklearn.base import clone

from dispreg._typing import Floats, Indices, Mask

T = TypeVar("T")


@dataclass(frozen=True)
class Range:
    """An interval of real numbers. Infinite ends are never part of it.

    Parameters
    ----------
    low, high : float
        The ends.
    closed : bool, default=False
        Whether the finite ends belong to the interval.
    """

    low: float = -math.inf
    high: float = math.inf
    closed: bool = False

    def contains(self, values: Floats | float) -> Mask:
        """Tell which values lie in the interval.

        Parameters
        ----------
        values : ndarray or float
            The values to test.

        Returns
        -------
        ndarray of bool
            False for NaN and infinity.
        """
        if self.closed:
            return np.isfinite(values) & (values >= self.low) & (values <= self.high)
        return np.logical_and(values > self.low, values < self.high)

    def clip_inside(self, values: Floats) -> Floats:
        """Move values into the interior, and far enough from 0 and infinity to be squared.

        Parameters
        ----------
        values : ndarray
            The values to move.

        Returns
        -------
        ndarray
            The nearest values inside the interval. An end at 0 is kept 1e-100 away, and an
            infinite end counts as 1e100.
        """
        low = max(self.low, -1e100) if self.low else 1e-100
        high = min(self.high, 1e100)
        return np.clip(values, np.nextafter(low, np.inf), np.nextafter(high, -np.inf))

    def __str__(self) -> str:
        left = "[" if self.closed and math.isfinite(self.low) else "("
        right = "]" if self.closed and math.isfinite(self.high) else ")"
        return f"{left}{self.low:g}, {self.high:g}{right}"


# These are the ranges that the parameters and the responses commonly have.
REAL = Range()
POSITIVE = Range(0)
NON_NEGATIVE = Range(0, closed=True)
OPEN_UNIT = Range(0, 1)
CLOSED_UNIT = Range(0, 1, closed=True)


def inner_point(allowed: Range) -> float:
    """Return a value well inside a range: 0.5 if that is inside, or else one near its ends."""
    if allowed.low < 0.5 < allowed.high:
        return 0.5
    if math.isinf(allowed.high):
        return allowed.low + 0.5
    return allowed.high - 0.5 if math.isinf(allowed.low) else (allowed.low + allowed.high) / 2


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def is_integer(value: object) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool)


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def are_equal(first: Any, second: Any) -> bool:
    """Compare two values that may be arrays, or dicts, lists and tuples that hold arrays."""
    if isinstance(first, dict) and isinstance(second, dict):
        same_keys = first.keys() == second.keys()
        return same_keys and all(are_equal(first[key], second[key]) for key in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(are_equal, first, second))
    return np.array_equal(first, second)


def check_number(name: str, value: Any, allowed: Range, alternatives: str = "") -> float:
    if not is_number(value) or not allowed.contains(float(value)):
        raise ValueError(f"{name} must be {alternatives}a number in {allowed}; got {value!r}.")
    return float(value)


def tails(coverage: object) -> Floats:
    """Return the probabilities below the two ends of a central interval."""
    return (1 + np.array([-1, 1]) * check_number("coverage", coverage, OPEN_UNIT)) / 2


def check_integer(name: str, value: Any, least: int) -> int:
    if not is_integer(value) or value < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")
    return int(value)


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_verbose(value: object) -> bool:
    return value if isinstance(value, bool) else check_integer("verbose", value, 0) > 0


def check_option(name: str, value: object, options: Collection[str], alternatives: str = "") -> str:
    if not isinstance(value, str) or value not in options:
        choices = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be {alternatives}one of {choices}; got {value!r}.")
    return value


def check_rows(
    name: str,
    values: Floats,
    allowed: Range,
    context: str = "",
    advice: str = "",
    rows: Indices | None = None,
) -> None:
    """Raise a ValueError that names the first value outside a range.

    ``rows`` are the values' positions in the user's data, if they are only some of it.
    """
    inside = allowed.contains(values)
    if not inside.all():
        first = int(np.argmin(inside))
        row = first if rows is None else rows[first]
        message = (
            f"{name} must lie in {allowed}{context}, but {inside.size - inside.sum()} of "
            f"{inside.size} values do not; the first is {float(values[first])!r} at row {row}."
        )
        raise ValueError(f"{message} {advice}".rstrip())


def resolve(name: str, value: object, kind: type, named: Mapping[str, Callable[[], T]]) -> T:
    """Return a new copy of a family or penalty that is given by name or as an instance."""
    if isinstance(value, kind):
        return clone(value)
    return named[check_option(name, value, named, f"a {kind.__name__} instance or ")]()


def listed(names: Sequence[str], most: int = 6) -> str:
    """Join the first few names for a message, and count the rest."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"
