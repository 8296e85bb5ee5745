"""An encoding is the map from X to a part's design matrix, which is fixed by the fit.

A part's terms are numbered as they stand in ``coef_``. Term j is column j of X, be it linear,
categorical, a spline or unused. Any other terms follow, in the order that they were listed.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise, starmap
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, check_rows
from dispreg._data.table import Table
from dispreg._linalg.band import Band, Mixing
from dispreg._linalg.dense import SourceColumns
from dispreg._linalg.effects import EffectsDesign
from dispreg._linalg.matrix import DesignMatrix, SingleColumns
from dispreg._linalg.sparse import SparseColumns
from dispreg._terms.levels import Levels, factors_in
from dispreg._terms.missing import with_indicator
from dispreg._terms.random import FittedRandomEffect, FittedRandomSlopes
from dispreg._terms.term import Axis, Covariates, FittedTerm, diagonalise
from dispreg._typing import Floats, Indices, Mask, PerRow


class TermNames(NamedTuple):
    """These are the names of a term and its coefficients.

    A smooth term is summarised as a whole.
    """

    label: str
    coefficients: list[str]
    is_smooth: bool


@dataclass(frozen=True)
class EncodedTerm:
    """This is a fitted term in the solver's coordinates, where its penalties are diagonal."""

    index: int
    term: FittedTerm
    to_user: Mixing
    # Each row is the diagonal of one penalty matrix.
    roughness: Floats
    # Each penalty has a smoothing parameter, which is NaN until it is estimated.
    smoothing: Floats
    # This holds the column of X, if any, whose missing values get the term's last coefficient.
    gaps: Sequence[int] = ()
    # Selection may keep the term only together with the terms that have these indices.
    parents: Sequence[int] = ()
    # Centring the term changes other coefficients. This holds their places in (intercept, coef_),
    # and the matrix that maps the term's design coefficients to the changes.
    shifts: tuple[Indices, Floats] | None = None

    @property
    def size(self) -> int:
        return self.to_user.shape[1]

    def take(self, chosen: Indices) -> "EncodedTerm":
        shifts = self.shifts and (self.shifts[0], self.shifts[1][:, chosen])
        to_user = self.to_user[:, chosen]
        roughness = self.roughness[:, chosen]
        return replace(self, to_user=to_user, roughness=roughness, shifts=shifts)

    def user_band(self, table: Table, term: FittedTerm | None = None) -> Band:
        """Build the term's design for a table, in the coefficients that the user sees."""
        band = (term or self.term)._band(Covariates(table))
        if self.gaps:
            band = with_indicator(band, table.is_missing(self.gaps))
        size = self.to_user.shape[0]
        if band.size != size:
            label = self.term.label
            raise ValueError(
                f"The term {label} had {size} columns at fit, but now has {band.size}. Its "
                "design must have the same columns for any rows."
            )
        return band

    def unseen_rows(self, table: Table) -> Mask | None:
        """Mark the rows with a level that has no effect of its own, or return None for none."""
        return self.term._unseen_rows(Covariates(table))

    def band(self, table: Table) -> Band:
        return self.user_band(table).mixed(self.to_user)

    @property
    def axes(self) -> list[Axis] | None:
        """Return the values that each of the term's columns may take, or None if unknown."""
        return self.term._axes()

    @property
    def numeric_columns(self) -> tuple[int, ...]:
        """Return the columns of X that the term is known to read as numbers."""
        return self.term._numeric_columns

    def is_centred(self, table: Table, has_intercept: bool) -> bool:
        """Tell whether the term was made to average zero over these training rows."""
        return self.term._is_centred(self.user_band(table), has_intercept)

    def constraints(self) -> Floats | None:
        """Return the combinations of the term's design coefficients that must not be negative."""
        matrix = self.term._constraints()
        if matrix is None:
            return None
        # The coefficient of missing values is not constrained, so it gets a column of zeros.
        return np.pad(matrix, ((0, 0), (0, bool(self.gaps)))) @ self.to_user

    def tied(self, constraints: Floats) -> "EncodedTerm":
        """Restrict the term to the coefficients for which ``constraints @ coef`` is zero."""
        if not constraints.size:
            return self
        free = null_space(constraints, rcond=1e-10)
        roots = [np.sqrt(diagonal)[:, None] * free for diagonal in self.roughness]
        # If the constraints remove all that a penalty acts on, its root is only rounding error, and
        # is set to zero.
        roots = [
            root * (np.sum(root**2) > 1e-20 * diagonal.max())
            for root, diagonal in zip(roots, self.roughness, strict=True)
        ]
        free, roughness = diagonalise(free, roots, self.term.label)
        # A roughness of the size of rounding error is set to zero, so that a penalty's null space
        # stays unpenalised.
        roughness[roughness < 1e-20 * self.roughness.max(initial=0)] = 0
        return replace(self, to_user=self.to_user @ free, roughness=roughness)


@dataclass(frozen=True)
class PartEncoding:
    """An encoding maps X to the design matrix of one part of the model.

    The design has the intercept, then ``(X[:, linear] - centre) / scale``, then the other terms'
    columns. ``candidates`` are the terms that the part was offered, and ``names`` has those of them
    that are not linear, kept or not.
    """

    n_features: int
    has_intercept: bool
    linear: Indices
    centre: Floats
    scale: Floats
    terms: tuple[EncodedTerm, ...] = ()
    candidates: list[int] = field(default_factory=list)
    names: dict[int, TermNames] = field(default_factory=dict)
    # The random effects are keyed by index, most levels first, and have no design columns.
    effects: dict[int, FittedRandomEffect] = field(default_factory=dict)

    @cached_property
    def term_of(self) -> Indices:
        """Return the index of the term behind each design column, with -1 for the intercept."""
        term_indices = [np.full(encoded.size, encoded.index) for encoded in self.terms]
        return np.concatenate([np.full(int(self.has_intercept), -1), self.linear, *term_indices])

    @property
    def kept(self) -> Indices:
        """Return the indices of the terms that are in the model, in order."""
        return np.union1d(self.term_of[self.has_intercept :], np.fromiter(self.effects, np.intp))

    @property
    def n_terms(self) -> int:
        return max(self.n_features, max(self.names, default=0) + 1)

    @property
    def numeric(self) -> Indices:
        """Return the columns of X that the part reads as numbers."""
        positions = [position for term in self._fitted_terms for position in term._numeric_columns]
        return np.union1d(self.linear, np.array(positions, dtype=np.intp))

    @cached_property
    def columns(self) -> frozenset[int]:
        """Return the columns of X that the part reads, except its random effects' groups."""
        of_terms = (encoded.term.columns for encoded in self.terms)
        of_slopes = (term.slope_columns for term in self.effects.values())
        return frozenset(self.numeric.tolist()).union(*of_terms, *of_slopes)

    def take(self, chosen: Indices) -> "PartEncoding":
        """Return the encoding of some design columns, which are given in increasing order."""
        is_chosen = np.isin(np.arange(self.term_of.size), chosen)
        linear = is_chosen[self.has_intercept :][: self.linear.size]
        chosen_by_term = [
            (encoded, np.flatnonzero(is_chosen[self.term_of == encoded.index]))
            for encoded in self.terms
        ]
        return replace(
            self,
            linear=self.linear[linear],
            centre=self.centre[linear],
            scale=self.scale[linear],
            terms=tuple(
                encoded.take(columns) for encoded, columns in chosen_by_term if columns.size
            ),
        )

    def embedded(self, smaller: "PartEncoding", coef: Floats) -> Floats:
        """Express the coefficients of a smaller encoding in this encoding's design columns.

        ``smaller`` has a subset of the columns, or has terms that were restricted by constraints.
        """
        full_coef = np.zeros((self.term_of.size, *coef.shape[1:]))
        singles = smaller.term_of[: smaller.has_intercept + smaller.linear.size]
        full_coef[np.isin(self.term_of, singles)] = coef[: singles.size]
        full_maps = {encoded.index: encoded.to_user for encoded in self.terms}
        for encoded, span in zip(smaller.terms, smaller.spans, strict=True):
            term_coef = coef[span]
            full_map = full_maps[encoded.index]
            if encoded.size < full_map.shape[1]:
                term_coef = np.linalg.lstsq(
                    np.asarray(full_map), encoded.to_user @ term_coef, rcond=None
                )[0]
            full_coef[self.term_of == encoded.index] = term_coef
        return full_coef

    def _single_columns(self, table: Table) -> SingleColumns:
        positions = self.linear.tolist()
        if table.is_sparse and not self.centre.any():
            rows = table.sparse_numbers(positions)
            return SparseColumns.scaled(rows, self.scale, self.has_intercept)
        columns = SourceColumns(*table.array_with(positions), self.centre, 1 / self.scale)
        return columns.with_intercept(self.has_intercept).copied_if_small()

    def transform(self, table: Table) -> DesignMatrix:
        bands = tuple(encoded.band(table) for encoded in self.terms)
        return DesignMatrix(self._single_columns(table), self.has_intercept, bands)

    def split_coef(self, coef: Floats) -> list[Floats]:
        """Split design coefficients into the single columns', and each term's in its user band."""
        of_singles = coef[: self.has_intercept + self.linear.size]
        pairs = zip(self.terms, self.spans, strict=True)
        return [of_singles, *(encoded.to_user @ coef[span] for encoded, span in pairs)]

    def predict(self, split_coef: Sequence[Floats], table: Table) -> Floats:
        """Multiply a table's design by the result of ``split_coef``, one term at a time."""
        of_singles, *of_terms = split_coef
        total: PerRow = 0.0
        for encoded, coef in zip(self.terms, of_terms, strict=True):
            total += encoded.user_band(table).predict(coef)
        if not self.linear.size:
            return np.full(table.n_rows, of_singles.sum()) + total
        return self._single_columns(table).predict(of_singles) + total

    @property
    def _fitted_terms(self) -> list[FittedTerm]:
        return [*(encoded.term for encoded in self.terms), *self.effects.values()]

    @cached_property
    def factors(self) -> dict[int, Levels]:
        """Return the levels of each column that the part reads as a category or as groups.

        A column in several terms has the longest list, and among equals that of the first term.
        """
        factors = [factor for term in reversed(self._fitted_terms) for factor in factors_in(term)]
        factors.sort(key=lambda factor: len(factor.levels))
        return {factor.columns[0]: factor for factor in factors}

    def extrapolation_notes(self, table: Table) -> list[str]:
        """Return warnings about new rows that lie outside what the terms were fitted to."""
        covariates = Covariates(table)
        notes = (term._extrapolation_note(covariates) for term in self._fitted_terms)
        return [note for note in notes if note]

    def unconstrained_terms_on(self, column: int) -> list[str]:
        """Return the labels of the non-linear terms that read a column and need not be monotone."""
        return [
            term.label
            for term in self._fitted_terms
            if column in term._numeric_columns or (column in term.columns and len(term.columns) > 1)
            if term._constraints() is None or term.columns[0] != column
        ]

    @cached_property
    def effect_spans(self) -> dict[int, slice]:
        """Return the slice of the effects' bands that each random term occupies, by its index."""
        ends = accumulate((len(term.component_keys) for term in self.effects.values()), initial=0)
        return dict(zip(self.effects, starmap(slice, pairwise(ends)), strict=True))

    @property
    def effect_labels(self) -> list[str]:
        """Return the label of the term behind each of the effects' bands."""
        return [term.label for term in self.effects.values() for _ in term.component_keys]

    @property
    def effect_rotations(self) -> dict[str, Floats]:
        """Return, by the label of each correlated term, the rotation that leaves it as it is."""
        terms = [term for term in self.effects.values() if term.is_correlated]
        return {term.label: np.eye(len(term.component_keys)) for term in terms}

    def with_rotated_effects(self, rotations: dict[str, Floats]) -> "PartEncoding":
        effects = dict(self.effects)
        for index, term in effects.items():
            if isinstance(term, FittedRandomSlopes) and term.label in rotations:
                effects[index] = replace(term, basis=term.basis @ rotations[term.label])
        return replace(self, effects=effects)

    def by_effect(self, by_band: Any) -> Floats:
        """Sum values that are given for the effects' bands within each random term."""
        return np.array([np.sum(by_band[span], axis=0) for span in self.effect_spans.values()])

    def effects_design(self, table: Table) -> EffectsDesign:
        covariates = Covariates(table)
        groupings = [term.factor.columns for term in self.effects.values()]
        bands = []
        groups = []
        for term in self.effects.values():
            bands += term.bands(covariates)
            groups += [groupings.index(term.factor.columns)] * len(term.component_keys)
        return EffectsDesign(tuple(bands), tuple(groups))

    def _unshifted_user_coef(self, coef: Floats) -> Floats:
        """Convert design coefficients to X's units, leaving out the shifts due to centring."""
        start = self.has_intercept + self.linear.size
        slopes = (coef[self.has_intercept : start].T / self.scale).T
        intercept = coef[: int(self.has_intercept)].sum(axis=0) - self.centre @ slopes
        term_coefs = self.split_coef(coef)[1:]
        return np.concatenate([intercept[None], slopes, *term_coefs])

    def to_user(self, coef: Floats) -> Floats:
        """Convert design coefficients to the user's at ``coef_indices``, along the first axis."""
        if any(encoded.shifts for encoded in self.terms):
            return self.expanded(coef)[self.coef_indices]
        return self._unshifted_user_coef(coef)

    @cached_property
    def spans(self) -> list[slice]:
        """Return the slice of design columns that each of the ``terms`` occupies."""
        sizes = [self.has_intercept + self.linear.size, *(encoded.size for encoded in self.terms)]
        return list(starmap(slice, pairwise(accumulate(sizes))))

    @cached_property
    def _starts(self) -> Indices:
        """Return where each term starts in (intercept, ``coef_``), followed by the total length."""
        sizes = np.ones(self.n_terms + 1, dtype=np.intp)
        sizes[1 + self.n_features :] = 0
        for index, names in self.names.items():
            sizes[1 + index] = len(names.coefficients)
        return np.cumsum(sizes)

    @property
    def n_coefficients(self) -> int:
        """Return the length of (intercept, ``coef_``)."""
        return int(self._starts[-1])

    def terms_behind(self, places: Indices) -> list[int]:
        """Return the term at each of some places in (intercept, ``coef_``). The intercept is -1."""
        return (np.searchsorted(self._starts, places, "right") - 1).tolist()

    def user_span(self, index: int) -> slice:
        """Return the slice of (intercept, ``coef_``) that a term occupies."""
        return slice(*self._starts[index : index + 2])

    @cached_property
    def _unshifted_indices(self) -> Indices:
        """Return the places in (intercept, ``coef_``) of the intercept and the design's terms."""
        spans = [
            np.arange(*self._starts[encoded.index : encoded.index + 2]) for encoded in self.terms
        ]
        return np.concatenate([[0], self._starts[self.linear], *spans])

    @cached_property
    def coef_indices(self) -> Indices:
        """Return the places in (intercept, ``coef_``) that depend on the design's coefficients."""
        shifted = [encoded.shifts[0] for encoded in self.terms if encoded.shifts]
        if not shifted:
            return self._unshifted_indices
        return np.unique(np.concatenate([self._unshifted_indices, *shifted]))

    def expanded(self, coef: Floats) -> Floats:
        """Convert design coefficients to all of (intercept, ``coef_``), along the first axis."""
        values = np.zeros((self.n_coefficients, *coef.shape[1:]))
        values[self._unshifted_indices] = self._unshifted_user_coef(coef)
        for encoded, span in zip(self.terms, self.spans, strict=True):
            if encoded.shifts:
                values[encoded.shifts[0]] += encoded.shifts[1] @ coef[span]
        return values

    def contributions(self, coef: Floats, table: Table) -> Floats:
        """Return what each term adds to the linear predictor, with one row for each term.

        The rows and the user's intercept sum to the predictor.
        """
        user_coef = self.expanded(coef)
        by_term = np.zeros((self.n_terms, table.n_rows))
        linear = [j for j in self.candidates if j not in self.names and user_coef[self._starts[j]]]
        by_term[linear] = table.numbers(linear) * user_coef[self._starts[linear], None]
        for encoded in self.terms:
            band = encoded.user_band(table, encoded.term._without_centring())
            by_term[encoded.index] = band.predict(user_coef[self.user_span(encoded.index)])
        if shifting := [encoded.index for encoded in self.terms if encoded.shifts]:
            # Centring may shift a margin that was dropped as collinear and so has no design column.
            # The last centred term takes whatever the other contributions leave unexplained.
            predictor = self.transform(table).predict(coef)
            by_term[shifting[-1]] += predictor - user_coef[0] - by_term.sum(axis=0)
        return by_term

    def coef_names(self, labels: list[str]) -> list[str]:
        names_by_term = {j: [label] for j, label in enumerate(labels)}
        names_by_term |= {
            j: term_names.coefficients for j, term_names in sorted(self.names.items())
        }
        return [name for names in names_by_term.values() for name in names]

    def label(self, index: int, labels: list[str]) -> str:
        return self.names[index].label if index in self.names else labels[index]

    def by_term(self, values: Floats) -> Floats:
        """Sum values that are given by design column within each term."""
        return np.bincount(self.term_of + 1, values, self.n_terms + 1)[1:].astype(float)

    def by_feature(self, by_term: Floats) -> Floats:
        """Sum values that are given by term for each column of X.

        A term with several columns shares its value equally among them.
        """
        totals = by_term[: self.n_features].copy()
        terms = {encoded.index: encoded.term for encoded in self.terms} | self.effects
        for index, term in terms.items():
            if index >= self.n_features:
                np.add.at(totals, list(term.columns), by_term[index] / len(term.columns))
        return totals


@dataclass(frozen=True)
class RowRoles:
    """These are the columns of X that enter with no coefficient, as offset or var_weights."""

    offset_column: int | None
    var_weights_column: int | None
    var_weights_value: float

    @property
    def positions(self) -> set[int]:
        return {p for p in (self.offset_column, self.var_weights_column) if p is not None}

    @staticmethod
    def _read_complete_column(table: Table, position: int) -> Floats:
        """Read a column that must have no missing values, whatever the ``missing`` setting.

        The fills are set to NaN so that an error does not advise changing that setting.
        """
        if table.fills is None or not np.isnan(table.fills[position]):
            table = table.allowing_gaps()
        return table.numbers([position])[0]

    def offset(self, table: Table) -> PerRow:
        return (
            0.0
            if self.offset_column is None
            else self._read_complete_column(table, self.offset_column)
        )

    def var_weights(self, table: Table) -> PerRow:
        if self.var_weights_column is None:
            return self.var_weights_value
        values = self._read_complete_column(table, self.var_weights_column)
        name = f"var_weights ({table.describe(self.var_weights_column)})"
        check_rows(name, values, POSITIVE, rows=table.rows)
        return values
