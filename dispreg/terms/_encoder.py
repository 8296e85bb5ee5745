"""Making a part's encoding from the training rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._data.table import Table
from dispreg._data.text import near_twins_note
from dispreg._linalg.band import Band
from dispreg._linalg.matrix import Columns, DesignMatrix
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats
from dispreg.terms._basis import Basis, make_basis
from dispreg.terms._encoding import PartEncoding
from dispreg.terms._levels import Levels, make_levels
from dispreg.terms._linear import standardise
from dispreg.terms._spline import Spline


@dataclass
class Encoder:
    """Encodes the columns of a table. ``notes`` and the two after it collect things to report."""

    table: Table
    weights: Floats
    categorical: set[int]
    unseen_is_reference: bool
    # A search works on a few columns at a time, which is quicker in a copy stored by column.
    selects: bool
    notes: list[str] = field(default_factory=list)
    constant: set[int] = field(default_factory=set)
    # By column, the levels that occur once.
    single_levels: dict[int, list[Any]] = field(default_factory=dict)

    def _linear(
        self, positions: list[int], has_intercept: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """A column with nothing to add to the intercept becomes zero."""
        share, chosen = self.weights / self.weights.sum(), np.array(positions, dtype=np.intp)
        columns: Columns
        if self.table.is_sparse:  # centring would fill it
            raw = self.table.sparse_numbers(positions)
            centre, spread = np.zeros(chosen.size), np.sqrt(raw.power(2) @ share)
            spread[spread == 0] = 1
            columns = SparseColumns.scaled(raw, spread, has_intercept)
        else:
            read, centre, spread = standardise(self.table, positions, share, has_intercept)
            columns = read.copied() if self.selects else read.copied_if_small()
        encoding = PartEncoding(chosen, centre, spread, has_intercept)
        return encoding, DesignMatrix(columns, has_intercept)

    def _spline(self, position: int, spline: Spline, has_intercept: bool) -> tuple[Basis, Band]:
        if not has_intercept:
            raise ValueError("A Spline averages zero, so it needs fit_intercept=True.")
        name, x = self.table.describe(position), self.table.numbers([position])[0]
        if position in self.categorical:
            raise ValueError(f"A Spline cannot be on {name}, which is in categorical_features.")
        return make_basis(spline, position, name, x, self.weights)

    def _levels(self, position: int, has_reference: bool) -> tuple[Levels, Band]:
        declared = position in self.categorical or self.table.kind(position) == "category"
        levels, band = make_levels(
            self.table,
            position,
            declared,
            has_reference,
            self.unseen_is_reference,
            self.weights,
        )
        note = near_twins_note(self.table.describe(position), levels.levels)
        if note and note not in self.notes:
            self.notes.append(note)
        # One row of weight 2 or more stands for several.
        once = (np.bincount(band.start) == 1) & (np.bincount(band.start, self.weights) < 2)
        if once.any():
            self.single_levels[position] = [levels.levels[code] for code in np.flatnonzero(once)]
        return levels, band

    def encode(
        self, terms: dict[int, Spline | None], has_intercept: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """A part's encoding, and its design on the training rows."""
        linear: list[int] = []
        made: list[tuple[Basis | Levels, Band]] = []
        for position, spline in terms.items():
            if spline is not None:
                made.append(self._spline(position, spline, has_intercept))
            elif position in self.categorical or self.table.kind(position) in ("category", "text"):
                # Without an intercept, the first categorical column stands in for it.
                levels, band = self._levels(position, has_intercept or bool(made))
                if levels.size:
                    made.append((levels, band))
                else:
                    self.constant.add(position)
            else:
                linear.append(position)
        encoding, design = self._linear(linear, has_intercept)
        bases = tuple(basis for basis, _ in made)
        labels = {basis.position: self.table.label(basis.position) for basis in bases}
        return (
            replace(
                encoding,
                bases=bases,
                expansions={basis.position: basis.names(labels[basis.position]) for basis in bases},
                smooth=tuple(position for position, spline in terms.items() if spline),
            ),
            replace(design, bands=tuple(band for _, band in made)),
        )
