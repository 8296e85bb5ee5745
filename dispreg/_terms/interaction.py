"""Products of numeric and categorical columns."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, product
from typing import Any

import numpy as np

from dispreg._checks import listed
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._terms.levels import Levels, fit_levels
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm, Term, check_term_size
from dispreg._typing import Floats, Indices, Mask

# NumPy 1 numbers the cells of a table in fewer than 32 dimensions.
_MOST_FACTORS = 31


def _cell_name(factors: Sequence[Levels], codes: Sequence[int]) -> str:
    return ":".join(factor.name(code) for factor, code in zip(factors, codes, strict=True))


@dataclass
class FittedInteraction(BandedTerm):
    """The product of the numbers, each less its centre, in each coded cell of the factors.

    A cell is a combination of levels, known by its index in their table. ``cells`` are those of
    the training rows, in order, and ``is_coded`` says which of them have a coefficient.
    """

    label: str
    columns: tuple[int, ...]
    factors: list[Levels]
    numbers: list[int]
    centres: Floats
    cells: Indices
    is_coded: Mask
    names: Sequence[str] = ()

    _needs_margins = True
    _may_be_centred = False

    @property
    def _numeric(self) -> tuple[int, ...]:
        return tuple(self.numbers)

    @property
    def shape(self) -> list[int]:
        return [len(factor.levels) for factor in self.factors]

    def _names(self, size: int) -> list[str]:
        return list(self.names)

    def _uncentred(self) -> FittedTerm:
        return replace(self, centres=0 * self.centres) if self.centres.any() else self

    def cells_of(self, table: Covariates) -> Any:
        codes = [factor.known_codes(table) for factor in self.factors]
        return (
            np.ravel_multi_index(codes, self.shape) if codes else np.zeros(table._table.n_rows, int)
        )

    def _band(self, table: Covariates) -> Band:
        cells = self.cells_of(table)
        places = np.minimum(np.searchsorted(self.cells, cells), self.cells.size - 1)
        values = (table._table.numbers(self.numbers).T - self.centres).prod(axis=1)
        values *= self.cells[places] == cells
        coded = np.flatnonzero(self.is_coded)
        mixing = SelectionMatrix(coded, np.ones(coded.size), self.cells.size)
        return Band(places.astype(np.intc), values[:, None], mixing)

    def _far_note(self, table: Covariates) -> str | None:
        for factor in self.factors:
            if note := factor._far_note(table):
                return note
        if self.cells.size == math.prod(self.shape):
            return None
        cells = self.cells_of(table)
        if not (is_new := ~np.isin(cells, self.cells)).any():
            return None
        first = _cell_name(self.factors, np.unravel_index(cells[is_new][0], self.shape))
        return (
            f"The term {self.label} saw no row with {first}, or other such levels "
            f"{table._table.located(is_new)}. It adds nothing there."
        )


@dataclass(frozen=True, init=False, repr=False)
class Interaction(Term):
    """The product of some columns, for ``mean_features`` or ``dispersion_features``.

    In those lists ``"a:b"`` means ``Interaction("a", "b")``, unless a column has that name. As in
    R, a categorical column is coded against its reference level if the term without it is in the
    part too, and by all its levels otherwise. Selection keeps an interaction only together with
    the part's terms on fewer of its columns.

    Parameters
    ----------
    *columns : str or int
        Two or more different columns of X, numeric or categorical.
    """

    columns: tuple[str | int, ...]

    def __init__(self, *columns: str | int) -> None:
        object.__setattr__(self, "columns", columns)
        if len(columns) < 2:
            raise ValueError(f"An Interaction needs at least 2 columns; got {self!r}.")

    def __repr__(self) -> str:
        return f"Interaction({', '.join(map(repr, self.columns))})"

    def _spans(self, table: Covariates) -> list[frozenset[int]]:
        span = frozenset(map(table.position, self.columns))
        if len(span) < len(self.columns):
            raise ValueError(f"{self!r} has a column more than once.")
        return [span]

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        columns = tuple(map(table.position, self.columns))
        has_margin = {p: frozenset(columns) - {p} in table._margins for p in columns}
        factors = [
            fit_levels(table, p, has_margin[p], weights)
            for p in columns
            if table._is_categorical(p)
        ]
        numbers = [position for position in columns if not table._is_categorical(position)]
        # Centring changes only the margins' coefficients, and frees selection of the origins.
        means = table._table.numbers(numbers) @ weights / weights.sum()
        centres = means * [has_margin[position] for position in numbers]
        label = ":".join(map(table.label, columns))
        term = FittedInteraction(
            label, columns, factors, numbers, centres, np.arange(0), np.arange(0) > 0
        )
        if len(factors) > _MOST_FACTORS or math.prod(term.shape) > np.iinfo(np.intp).max:
            raise ValueError(
                f"The Interaction {label} has {len(factors)} categorical columns, whose levels "
                "have too many combinations to number. Use fewer columns, or join them into one."
            )
        term.cells = np.unique(term.cells_of(table))
        check_term_size(label, term.cells.size, "Pool rare levels.")
        codes = (
            np.transpose(np.unravel_index(term.cells, term.shape)) if factors else np.empty((1, 0))
        )
        term.is_coded = np.asarray((codes >= [factor.first for factor in factors]).all(axis=1))
        if table._has_intercept and not numbers and not any(has_margin.values()):
            term.is_coded[0] = False  # the reference cell

        def name(cell: Indices) -> str:
            levels = {f.columns[0]: f.name(code) for f, code in zip(factors, cell, strict=True)}
            return ":".join(levels.get(position) or table.label(position) for position in columns)

        term.names = list(map(name, codes[term.is_coded]))
        if n_empty := math.prod(term.shape) - term.cells.size:
            seen = set(map(tuple, codes.tolist()))
            every_cell = product(*map(range, term.shape))
            empty = islice((cell for cell in every_cell if cell not in seen), 3)
            examples = listed([_cell_name(factors, cell) for cell in empty])
            term._note = (
                f"The term {label} has no rows in {n_empty} of its cells, and so fewer "
                f"coefficients: {examples}{', ...' * (n_empty > 3)}."
            )
        return term
