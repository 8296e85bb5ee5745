"""An interaction is a product of numeric and categorical columns."""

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

# An interaction has at most this many categorical columns, because NumPy 1 can index only tables of
# fewer than 32 dimensions.
_MOST_FACTORS = 31
# A note about empty cells names this many of them, so that it stays short.
_N_EXAMPLE_CELLS = 3


def cell_name(factors: Sequence[Levels], codes: Sequence[int]) -> str:
    return ":".join(factor.name(code) for factor, code in zip(factors, codes, strict=True))


@dataclass
class FittedInteraction(BandedTerm):
    """This term is the product of centred numeric columns, within each coded cell of factors.

    A cell is a combination of levels, known by its index in their contingency table. ``cells`` are
    those of the training rows, in order, and ``is_coded`` says which of them have a coefficient.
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
    def _numeric_columns(self) -> tuple[int, ...]:
        return tuple(self.numbers)

    @property
    def shape(self) -> list[int]:
        return [len(factor.levels) for factor in self.factors]

    def _names(self, size: int) -> list[str]:
        return list(self.names)

    def _without_centring(self) -> FittedTerm:
        return replace(self, centres=0 * self.centres) if self.centres.any() else self

    def cells_of(self, table: Covariates) -> Any:
        """Return the index of each row's cell. Without factors, all rows are in cell 0."""
        if not self.factors:
            return np.zeros(table._table.n_rows, int)
        codes = [factor.known_codes(table) for factor in self.factors]
        return np.ravel_multi_index(codes, self.shape)

    def _band(self, table: Covariates) -> Band:
        cells = self.cells_of(table)
        places = np.minimum(np.searchsorted(self.cells, cells), self.cells.size - 1)
        values = (table._table.numbers(self.numbers).T - self.centres).prod(axis=1)
        values *= self.cells[places] == cells
        coded = np.flatnonzero(self.is_coded)
        mixing = SelectionMatrix(coded, np.ones(coded.size), self.cells.size)
        return Band(places.astype(np.intc), values[:, None], mixing)

    def _extrapolation_note(self, table: Covariates) -> str | None:
        for factor in self.factors:
            if note := factor._extrapolation_note(table):
                return note
        if self.cells.size == math.prod(self.shape):
            return None
        cells = self.cells_of(table)
        is_new = ~np.isin(cells, self.cells)
        if not is_new.any():
            return None
        first = cell_name(self.factors, np.unravel_index(cells[is_new][0], self.shape))
        return (
            f"The term {self.label} saw no row with {first} in the fit. X has such new "
            f"combinations of levels {table._table.located(is_new)}. The term adds nothing there."
        )


def _empty_cells_note(term: FittedInteraction, codes: Indices) -> str | None:
    """Describe the combinations of levels without training rows. ``codes`` lists those with."""
    n_empty = math.prod(term.shape) - term.cells.size
    if not n_empty:
        return None
    occupied = set(map(tuple, codes.tolist()))
    every_cell = product(*map(range, term.shape))
    empty = islice((cell for cell in every_cell if cell not in occupied), _N_EXAMPLE_CELLS)
    examples = listed([cell_name(term.factors, cell) for cell in empty])
    if n_empty > _N_EXAMPLE_CELLS:
        examples += ", ..."
    return (
        f"The term {term.label} has no rows in {n_empty} of its cells, and so fewer "
        f"coefficients: {examples}."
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

    def _coded_against_reference(self, has_margin: dict[int, bool]) -> dict[int, bool]:
        """Tell for each column whether, as a category, it leaves out its reference level."""
        return has_margin

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        columns = tuple(map(table.position, self.columns))
        has_margin = {p: frozenset(columns) - {p} in table._margins for p in columns}
        has_reference = self._coded_against_reference(has_margin)
        factors = [
            fit_levels(table, p, has_reference[p], weights)
            for p in columns
            if table._is_categorical(p)
        ]
        numbers = [position for position in columns if not table._is_categorical(position)]
        # A number is centred if the part has the margin without it. That changes only the margin's
        # coefficients, and makes selection independent of where the column has its zero.
        means = table._table.numbers(numbers) @ weights / weights.sum()
        centres = means * [has_margin[position] for position in numbers]
        label = ":".join(map(table.label, columns))
        term = FittedInteraction(
            label,
            columns,
            factors,
            numbers,
            centres,
            cells=np.arange(0),
            is_coded=np.zeros(0, bool),
        )
        if len(factors) > _MOST_FACTORS or math.prod(term.shape) > np.iinfo(np.intp).max:
            raise ValueError(
                f"The Interaction {label} has {len(factors)} categorical columns, whose levels "
                "have too many combinations to number. Use fewer columns, or join them into one."
            )
        term.cells = np.unique(term.cells_of(table))
        check_term_size(label, term.cells.size, "Pool rare levels.")
        codes: Any = np.empty((1, 0))
        if factors:
            codes = np.transpose(np.unravel_index(term.cells, term.shape))
        # A cell has a coefficient unless one of its levels is its factor's reference level.
        first_coded = [factor.first for factor in factors]
        term.is_coded = np.asarray((codes >= first_coded).all(axis=1))
        if table._has_intercept and not numbers and not any(has_reference.values()):
            # The indicators of all cells sum to the intercept, so the first cell is the reference.
            term.is_coded[0] = False

        def coefficient_name(cell: Indices) -> str:
            levels = {f.columns[0]: f.name(code) for f, code in zip(factors, cell, strict=True)}
            return ":".join(levels.get(position) or table.label(position) for position in columns)

        term.names = list(map(coefficient_name, codes[term.is_coded]))
        term._note = _empty_cells_note(term, codes)
        return term


class CodedInteraction(Interaction):
    """An interaction of a formula, where R's rule may give more columns a reference level."""

    has_reference: tuple[bool, ...]

    def __init__(self, *columns: str | int, has_reference: tuple[bool, ...]) -> None:
        super().__init__(*columns)
        object.__setattr__(self, "has_reference", has_reference)

    def _coded_against_reference(self, has_margin: dict[int, bool]) -> dict[int, bool]:
        pairs = zip(has_margin, self.has_reference, strict=True)
        return {position: has_margin[position] or by_rule for position, by_rule in pairs}
