"""The map from X to a part's design matrix, frozen at fit.

A part's terms are numbered as they stand in ``coef_``. Term j is column j of X, be it linear,
categorical, a spline or unused. Any other terms follow, in the order that they were listed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, check_rows
from dispreg._data.table import Table
from dispreg._linalg.band import Band, Mixing
from dispreg._linalg.dense import SourceColumns
from dispreg._linalg.effects import EffectsDesign
from dispreg._linalg.matrix import Columns, DesignMatrix
from dispreg._linalg.sparse import SparseColumns
from dispreg._terms.missing import with_indicator
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.term import Axis, Covariates, FittedTerm, diagonalised
from dispreg._typing import Floats, Indices, PerRow


class TermNames(NamedTuple):
    """What results call a term and its coefficients. A smooth one is summarised as a whole."""

    label: str
    coefficients: list[str]
    is_smooth: bool


@dataclass(frozen=True)
class EncodedTerm:
    """A fitted term in the solver's coordinates, where each of its penalties is a diagonal."""

    index: int
    term: FittedTerm
    to_user: Mixing
    roughness: Floats  # a row for each penalty
    smoothing: Floats  # NaN where it is yet to be estimated
    # The column, if any, in which a missing number gets the last coefficient in place of the term.
    gaps: Sequence[int] = ()
    # The terms that must be kept with it.
    parents: Sequence[int] = ()
    # Where in (intercept, ``coef_``) its centring moves other coefficients, and by what matrix.
    shifts: tuple[Indices, Floats] | None = None

    @property
    def size(self) -> int:
        return self.to_user.shape[1]

    def take(self, chosen: Indices) -> "EncodedTerm":
        shifts = self.shifts and (self.shifts[0], self.shifts[1][:, chosen])
        to_user, roughness = self.to_user[:, chosen], self.roughness[:, chosen]
        return replace(self, to_user=to_user, roughness=roughness, shifts=shifts)

    def user_band(self, table: Table, term: FittedTerm | None = None) -> Band:
        band = (term or self.term)._band(Covariates(table))
        if self.gaps:
            band = with_indicator(band, table.is_missing(self.gaps))
        if band.size != (size := self.to_user.shape[0]):
            label = self.term.label
            raise ValueError(
                f"The term {label} had {size} columns at fit, but now has {band.size}."
            )
        return band

    def band(self, table: Table) -> Band:
        return self.user_band(table).mixed(self.to_user)

    @property
    def axes(self) -> list[Axis] | None:
        """What each of the term's columns may hold, if it knows."""
        return self.term._axes()

    @property
    def numeric_columns(self) -> tuple[int, ...]:
        """The columns of X that the term is known to read as numbers."""
        return self.term._numeric

    def is_centred(self, table: Table, has_intercept: bool) -> bool:
        """Whether the term was made to average zero over these training rows."""
        return self.term._is_centred(self.user_band(table), has_intercept)

    def constraints(self) -> Floats | None:
        """The combinations of its design coefficients that must not be negative."""
        if (matrix := self.term._constraints()) is None:
            return None
        return np.pad(matrix, ((0, 0), (0, bool(self.gaps)))) @ self.to_user

    def tied(self, constraints: Floats) -> "EncodedTerm":
        """The term on the coefficients that make these combinations zero."""
        if not constraints.size:
            return self
        free = null_space(constraints, rcond=1e-10)
        roots = [np.sqrt(diagonal)[:, None] * free for diagonal in self.roughness]
        # A penalty whose coefficients are all tied leaves only rounding.
        roots = [
            r * (np.sum(r**2) > 1e-20 * d.max()) for r, d in zip(roots, self.roughness, strict=True)
        ]
        free, roughness = diagonalised(free, roots, self.term.label)
        # What rounding leaves of a penalty's null space is still in it.
        roughness[roughness < 1e-20 * self.roughness.max(initial=0)] = 0
        return replace(self, to_user=self.to_user @ free, roughness=roughness)


@dataclass(frozen=True)
class PartEncoding:
    """The intercept, then ``(X[:, linear] - centre) / scale``, then the other terms' columns.

    ``candidates`` are the terms that the part was offered, and ``names`` has those of them that
    are not linear, kept or not.
    """

    n_features: int
    has_intercept: bool
    linear: Indices
    centre: Floats
    scale: Floats
    terms: tuple[EncodedTerm, ...] = ()
    candidates: list[int] = field(default_factory=list)
    names: dict[int, TermNames] = field(default_factory=dict)
    # The random effects by their index, those with more levels first. They have no design column.
    effects: dict[int, FittedRandomEffect] = field(default_factory=dict)

    @cached_property
    def term_of(self) -> Indices:
        """The term behind each design column; -1 for the intercept."""
        wide = [np.full(each.size, each.index) for each in self.terms]
        return np.concatenate([np.full(int(self.has_intercept), -1), self.linear, *wide])

    @property
    def kept(self) -> Indices:
        """The terms that are in the model, in order."""
        return np.union1d(self.term_of[self.has_intercept :], np.fromiter(self.effects, np.intp))

    @property
    def n_terms(self) -> int:
        return max(self.n_features, max(self.names, default=0) + 1)

    @property
    def numeric(self) -> Indices:
        """The columns of X that the part reads as numbers."""
        others = [position for each in self.terms for position in each.term._numeric]
        others += [position for each in self.effects.values() for position in each._numeric]
        return np.union1d(self.linear, np.array(others, dtype=np.intp))

    @property
    def columns(self) -> set[int]:
        """The columns of X that the part reads, but for the groups of its random effects."""
        return {*self.numeric.tolist(), *(p for each in self.terms for p in each.term.columns)}

    def take(self, chosen: Indices) -> "PartEncoding":
        """The encoding of some design columns, given in rising order."""
        kept = np.isin(np.arange(self.term_of.size), chosen)
        linear = kept[self.has_intercept :][: self.linear.size]
        own = [(each, np.flatnonzero(kept[self.term_of == each.index])) for each in self.terms]
        return replace(
            self,
            linear=self.linear[linear],
            centre=self.centre[linear],
            scale=self.scale[linear],
            terms=tuple(each.take(columns) for each, columns in own if columns.size),
        )

    def embedded(self, smaller: "PartEncoding", coef: Floats) -> Floats:
        """From the coefficients of some of its columns, or of its terms with ties, to its own."""
        found = np.zeros((self.term_of.size, *coef.shape[1:]))
        singles = smaller.term_of[: smaller.has_intercept + smaller.linear.size]
        found[np.isin(self.term_of, singles)] = coef[: singles.size]
        wholes = {each.index: each.to_user for each in self.terms}
        for each, span in zip(smaller.terms, smaller.spans, strict=True):
            own, whole = coef[span], wholes[each.index]
            if each.size < whole.shape[1]:
                own = np.linalg.lstsq(np.asarray(whole), each.to_user @ own, rcond=None)[0]
            found[self.term_of == each.index] = own
        return found

    def _single_columns(self, table: Table) -> Columns:
        positions = self.linear.tolist()
        if table.is_sparse and not self.centre.any():
            rows = table.sparse_numbers(positions)
            return SparseColumns.scaled(rows, self.scale, self.has_intercept)
        columns = SourceColumns(*table.array_with(positions), self.centre, 1 / self.scale)
        return columns.with_intercept(self.has_intercept).copied_if_small()

    def transform(self, table: Table) -> DesignMatrix:
        bands = tuple(each.band(table) for each in self.terms)
        return DesignMatrix(self._single_columns(table), self.has_intercept, bands)

    @property
    def _fitted_terms(self) -> list[FittedTerm]:
        return [*(encoded.term for encoded in self.terms), *self.effects.values()]

    def extrapolation_notes(self, table: Table) -> list[str]:
        """What to say of new rows that lie outside what the terms were fitted to."""
        notes = (term._far_note(Covariates(table)) for term in self._fitted_terms)
        return [note for note in notes if note]

    def unconstrained_terms_on(self, column: int) -> list[str]:
        """The labels of the terms, linear ones aside, that read a column and may rise or fall."""
        return [
            term.label
            for term in self._fitted_terms
            if column in term._numeric or (column in term.columns and len(term.columns) > 1)
            if term._constraints() is None or term.columns[0] != column
        ]

    def effects_design(self, table: Table) -> EffectsDesign:
        terms = self.effects.values()
        return EffectsDesign(
            tuple(t._band(Covariates(table)) for t in terms), tuple(t.columns[0] for t in terms)
        )

    def _own_to_user(self, coef: Floats) -> Floats:
        start = self.has_intercept + self.linear.size
        slopes = (coef[self.has_intercept : start].T / self.scale).T
        intercept = coef[: int(self.has_intercept)].sum(axis=0) - self.centre @ slopes
        wide = [
            each.to_user @ coef[span] for each, span in zip(self.terms, self.spans, strict=True)
        ]
        return np.concatenate([intercept[None], slopes, *wide])

    def to_user(self, coef: Floats) -> Floats:
        """From design coefficients to the user's at ``coef_indices``, along the first axis."""
        if any(each.shifts for each in self.terms):
            return self.expanded(coef)[self.coef_indices]
        return self._own_to_user(coef)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each of the ``terms`` stands in the design."""
        sizes = [self.has_intercept + self.linear.size, *(each.size for each in self.terms)]
        return list(starmap(slice, pairwise(accumulate(sizes))))

    @cached_property
    def _starts(self) -> Indices:
        """Where each term starts in (intercept, ``coef_``), and then where that ends."""
        sizes = np.ones(self.n_terms + 1, dtype=np.intp)
        sizes[1 + self.n_features :] = 0
        for index, names in self.names.items():
            sizes[1 + index] = len(names.coefficients)
        return np.cumsum(sizes)

    @property
    def n_coefficients(self) -> int:
        """The length of (intercept, ``coef_``)."""
        return int(self._starts[-1])

    def terms_behind(self, places: Indices) -> list[int]:
        """The term at each of some places in (intercept, ``coef_``); -1 for the intercept."""
        return (np.searchsorted(self._starts, places, "right") - 1).tolist()

    def user_span(self, index: int) -> slice:
        """Where a term stands in (intercept, ``coef_``)."""
        return slice(*self._starts[index : index + 2])

    @cached_property
    def _own_indices(self) -> Indices:
        spans = [np.arange(*self._starts[each.index : each.index + 2]) for each in self.terms]
        return np.concatenate([[0], self._starts[self.linear], *spans])

    @cached_property
    def coef_indices(self) -> Indices:
        """The places in (intercept, ``coef_``) that the design's coefficients move."""
        shifted = [each.shifts[0] for each in self.terms if each.shifts]
        return (
            np.unique(np.concatenate([self._own_indices, *shifted]))
            if shifted
            else self._own_indices
        )

    def expanded(self, coef: Floats) -> Floats:
        """Design coefficients as (intercept, ``coef_``), along the first axis."""
        values = np.zeros((self.n_coefficients, *coef.shape[1:]))
        values[self._own_indices] = self._own_to_user(coef)
        for each, span in zip(self.terms, self.spans, strict=True):
            if each.shifts:
                values[each.shifts[0]] += each.shifts[1] @ coef[span]
        return values

    def contributions(self, coef: Floats, table: Table) -> Floats:
        """What each term adds to the predictor, as a row, beside the user's intercept."""
        user, found = self.expanded(coef), np.zeros((self.n_terms, table.n_rows))
        linear = [j for j in self.candidates if j not in self.names and user[self._starts[j]]]
        found[linear] = table.numbers(linear) * user[self._starts[linear], None]
        for each in self.terms:
            band = each.user_band(table, each.term._uncentred())
            found[each.index] = band.predict(user[self.user_span(each.index)])
        if shifting := [each.index for each in self.terms if each.shifts]:
            # A shift may fall on a margin that was set aside as collinear, and so has no design.
            found[shifting[-1]] += self.transform(table).predict(coef) - user[0] - found.sum(axis=0)
        return found

    def coef_names(self, labels: list[str]) -> list[str]:
        own = {j: [label] for j, label in enumerate(labels)}
        own |= {j: each.coefficients for j, each in sorted(self.names.items())}
        return [name for names in own.values() for name in names]

    def label(self, index: int, labels: list[str]) -> str:
        return self.names[index].label if index in self.names else labels[index]

    def by_term(self, values: Floats) -> Floats:
        """Totals of values by design column."""
        return np.bincount(self.term_of + 1, values, self.n_terms + 1)[1:].astype(float)

    def by_feature(self, by_term: Floats) -> Floats:
        """Totals for each column of X. A term's columns share its value equally."""
        found = by_term[: self.n_features].copy()
        for index, term in ({each.index: each.term for each in self.terms} | self.effects).items():
            if index >= self.n_features:
                np.add.at(found, list(term.columns), by_term[index] / len(term.columns))
        return found


@dataclass(frozen=True)
class RowRoles:
    """The columns of X that enter with no coefficient."""

    offset_column: int | None
    var_weights_column: int | None
    var_weights_value: float

    @property
    def positions(self) -> set[int]:
        return {p for p in (self.offset_column, self.var_weights_column) if p is not None}

    @staticmethod
    def _complete(table: Table, position: int) -> Floats:
        """No setting allows a gap in these columns, so an error must not advise one."""
        return table.with_fills(np.full(table.n_columns, np.nan)).numbers([position])[0]

    def offset(self, table: Table) -> PerRow:
        return 0.0 if self.offset_column is None else self._complete(table, self.offset_column)

    def var_weights(self, table: Table) -> PerRow:
        if self.var_weights_column is None:
            return self.var_weights_value
        values = self._complete(table, self.var_weights_column)
        name = f"var_weights ({table.describe(self.var_weights_column)})"
        check_rows(name, values, POSITIVE, rows=table.rows)
        return values
