"""A categorical column's levels, frozen at fit."""

from collections import Counter
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from dispreg._data.table import Table
from dispreg._data.text import check_text
from dispreg._linalg.band import Band
from dispreg._typing import Floats, Indices

MOST_LEVELS = 2000


@dataclass(frozen=True)
class Levels:
    """Indicators of the levels in ``coded``, each divided by its ``spread``.

    The user has a coefficient for every level from ``first`` on; level 0 is the reference.
    """

    position: int
    levels: list[Any]
    first: int
    coded: Indices
    spread: Floats
    unseen_is_reference: bool
    smoothing = 0.0

    @property
    def size(self) -> int:
        return self.coded.size

    @property
    def roughness(self) -> Floats:
        return np.zeros(self.size)

    @property
    def _mixing(self) -> Floats:
        matrix = np.zeros((len(self.levels), self.size))
        matrix[self.coded, np.arange(self.size)] = 1 / self.spread
        return matrix

    @property
    def to_user(self) -> Floats:
        return self._mixing[self.first :]

    def names(self, label: str) -> list[str]:
        return [f"{label}[{level}]" for level in self.levels[self.first :]]

    def take(self, chosen: Indices) -> "Levels":
        return replace(self, coded=self.coded[chosen], spread=self.spread[chosen])

    def _band(self, codes: Any) -> Band:
        return Band(codes, np.ones((codes.size, 1)), self._mixing)

    def read(self, table: Table) -> Band:
        values = table.values(self.position)
        codes = _codes(values, self.levels)
        if codes.min() < 0 and all(type(level) is float for level in self.levels):
            # The fit saw floats, in which a large integer is rounded.
            codes = _codes([float(v) if type(v) is int else v for v in values], self.levels)
        if codes.min() < 0 and not self.unseen_is_reference:
            row = int(codes.argmin())
            raise ValueError(
                f"X has the level {values[row]!r} in {table.describe(self.position)}, at row "
                f"{table.row_number(row)}, which the fit never saw. With unseen_level='reference' "
                f"it is treated as {self.levels[0]!r}."
            )
        return self._band(np.maximum(codes, 0))


def _codes(values: list[Any], levels: list[Any]) -> Any:
    code = {level: index for index, level in enumerate(levels)}.get
    return np.array([code(value, -1) for value in values], dtype=np.intc)


def make_levels(
    table: Table,
    position: int,
    declared: bool,
    has_reference: bool,
    unseen_is_reference: bool,
    weights: Floats,
) -> tuple[Levels, Band]:
    """The levels of the training rows, and their band."""
    name, values = table.describe(position), table.values(position)
    counts = Counter(values)
    if len(counts) > MOST_LEVELS:
        raise ValueError(
            f"X's {name} has {len(counts)} levels, and the limit is {MOST_LEVELS}. If it is an "
            "identifier or holds numbers as text, leave it out or convert it. Otherwise pool "
            "its rare levels, or pass it one-hot encoded in a sparse matrix."
        )
    if not declared:
        check_text(name, counts)
    levels = [level for level in table.declared_levels(position) if level in counts]
    levels = levels or sorted(
        counts, key=lambda v: (0, v, "") if isinstance(v, Real) else (1, 0, str(v))
    )
    codes, first = _codes(values, levels), int(has_reference)
    share = np.bincount(codes, weights)[first:] / weights.sum()
    made = Levels(
        position, levels, first, np.arange(first, len(levels)), np.sqrt(share), unseen_is_reference
    )
    return made, made._band(codes)
