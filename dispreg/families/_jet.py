"""Values that carry their first and second derivatives, so that a log-density is written once."""

from collections.abc import Iterable, Sequence
from itertools import combinations_with_replacement
from typing import Any, TypeAlias

import numpy as np

from dispreg._typing import PerRow

Operand: TypeAlias = "Jet | PerRow"


def _multiply(a: PerRow, b: PerRow) -> PerRow:
    """Multiply, but skip a pass over the rows if either factor is the number 1."""
    if type(a) is float and a == 1:
        return b
    return a if type(b) is float and b == 1 else a * b


def _accumulate(sums: dict[Any, PerRow], key: Any, term: PerRow) -> None:
    sums[key] = sums[key] + term if key in sums else term


class Jet:
    """A jet holds a value and its nonzero derivatives, by variable and by pair of variables."""

    # This makes NumPy defer to the jet's operators when an array is the left operand.
    __array_ufunc__ = None

    def __init__(
        self,
        value: PerRow,
        first: dict[int, PerRow] | None = None,
        second: dict[tuple[int, int], PerRow] | None = None,
    ) -> None:
        self.value = value
        self.first = first or {}
        self.second = second or {}

    @classmethod
    def variable(cls, value: PerRow, index: int) -> "Jet":
        return cls(value, {index: 1.0})

    def __add__(self, operand: Operand) -> "Jet":
        if not isinstance(operand, Jet):
            return Jet(self.value + operand, self.first, self.second)
        return compose([self, operand], self.value + operand.value, (1.0, 1.0), (0.0, 0.0, 0.0))

    def __mul__(self, operand: Operand) -> "Jet":
        if not isinstance(operand, Jet):
            return self.apply(self.value * operand, operand, 0.0)
        slopes = operand.value, self.value
        return compose([self, operand], self.value * operand.value, slopes, (0.0, 1.0, 0.0))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "Jet":
        return self * -1.0

    def __sub__(self, operand: Operand) -> "Jet":
        return self + -operand

    def __rsub__(self, operand: PerRow) -> "Jet":
        return -self + operand

    def apply(self, value: PerRow, first: PerRow, second: PerRow) -> "Jet":
        """Apply a function to this jet, given the function's value and two derivatives here."""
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
    """Apply the chain rule to a function of several jets.

    ``first`` is the function's gradient, and ``second`` its Hessian's upper triangle, by rows.
    """
    result = Jet(value)
    for argument, slope in zip(arguments, first, strict=True):
        for index, derivative in argument.first.items():
            _accumulate(result.first, index, _multiply(slope, derivative))
        for pair, derivative in argument.second.items():
            _accumulate(result.second, pair, _multiply(slope, derivative))
    pairs = combinations_with_replacement(range(len(arguments)), 2)
    for (i, j), curvature in zip(pairs, second, strict=True):
        if type(curvature) is float and curvature == 0:
            continue
        for a, left in arguments[i].first.items():
            scaled = _multiply(curvature, left)
            for b, right in arguments[j].first.items():
                if i != j or a <= b:
                    term = _multiply(scaled, right)
                    if i != j and a == b:
                        term = 2 * term
                    _accumulate(result.second, (min(a, b), max(a, b)), term)
    return result
