"""Values that carry their first and second derivatives, so that a log-density is written once."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from dispreg._typing import PerRow

Operand: TypeAlias = "Jet | PerRow"


def _times(a: PerRow, b: PerRow) -> PerRow:
    if type(a) is float and a == 1:
        return b
    return a if type(b) is float and b == 1 else a * b


def _accumulate(sums: dict[Any, PerRow], key: Any, term: PerRow) -> None:
    sums[key] = sums[key] + term if key in sums else term


class Jet:
    """A value with its nonzero derivatives, by variable and by ordered pair of variables."""

    __array_ufunc__ = None  # so that an array on the left of an operator defers to this class

    def __init__(
        self,
        value: PerRow,
        first: dict[int, PerRow] | None = None,
        second: dict[tuple[int, int], PerRow] | None = None,
    ) -> None:
        self.value, self.first, self.second = value, first or {}, second or {}

    @classmethod
    def variable(cls, value: PerRow, index: int) -> "Jet":
        return cls(value, {index: 1.0})

    def __add__(self, other: Operand) -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.value + other, self.first, self.second)
        return compose([self, other], self.value + other.value, (1.0, 1.0), (0.0, 0.0, 0.0))

    def __mul__(self, other: Operand) -> "Jet":
        if not isinstance(other, Jet):
            return self.apply(self.value * other, other, 0.0)
        slopes = other.value, self.value
        return compose([self, other], self.value * other.value, slopes, (0.0, 1.0, 0.0))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, other: Operand) -> "Jet":
        return self + -other

    def __rsub__(self, other: PerRow) -> "Jet":
        return -self + other

    def apply(self, value: PerRow, first: PerRow, second: PerRow) -> "Jet":
        """A function of this one, given its value and two derivatives here."""
        return compose([self], value, [first], [second])

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.apply(value, value, value)

    def log(self) -> "Jet":
        inverse = 1 / self.value
        return self.apply(np.log(self.value), inverse, -inverse * inverse)


def compose(
    arguments: Sequence[Jet], value: PerRow, first: Iterable[PerRow], second: Iterable[PerRow]
) -> Jet:
    """The chain rule for a function of several jets. ``second`` is an upper triangle, by rows."""
    result = Jet(value)
    for argument, slope in zip(arguments, first, strict=True):
        for index, each in argument.first.items():
            _accumulate(result.first, index, _times(slope, each))
        for pair, each in argument.second.items():
            _accumulate(result.second, pair, _times(slope, each))
    pairs = combinations_with_replacement(range(len(arguments)), 2)
    for (i, j), curvature in zip(pairs, second, strict=True):
        if type(curvature) is float and curvature == 0:
            continue
        for a, left in arguments[i].first.items():
            scaled = _times(curvature, left)
            for b, right in arguments[j].first.items():
                if i != j or a <= b:
                    term = _times(scaled, right)
                    term = 2 * term if i != j and a == b else term
                    _accumulate(result.second, (min(a, b), max(a, b)), term)
    return result
