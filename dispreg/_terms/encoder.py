"""The encoder builds a part's encoding and design matrix from the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number, is_auto, is_integer
from dispreg._data.spelling import near_twins_note
from dispreg._data.table import Table
from dispreg._linalg.band import Band
from dispreg._linalg.dense import TINY, SourceColumns
from dispreg._linalg.matrix import DesignMatrix, SingleColumns, coordinates_within
from dispreg._linalg.sparse import SparseColumns
from dispreg._terms.basis import FittedSpline
from dispreg._terms.encoding import EncodedTerm, PartEncoding, TermNames
from dispreg._terms.levels import Levels, fit_levels
from dispreg._terms.missing import (
    MissingIndicator,
    NumberWithGaps,
    add_border,
    with_indicator,
    without_repeated_gaps,
)
from dispreg._terms.random import FittedRandomEffect, check_distinct_components, far_origin_note
from dispreg._terms.term import Covariates, FittedTerm, Term
from dispreg._typing import Floats, Indices

# A column counts as constant if it varies by less than this share of its size. That is about 18
# times the machine epsilon, which allows for the rounding of a few arithmetic operations.
_ROUNDING = 4e-15
# In any part but the mean, missing values need this many rows to get a coefficient. With one row,
# which the mean then fits exactly, the dispersion tends to zero. With k rows, its logarithm has a
# standard error of sqrt(2 / (k - 1)).
_LEAST_MISSING_ROWS = 5


def standardise(
    table: Table, positions: list[int], case_weights: Floats, has_intercept: bool
) -> tuple[SourceColumns, Floats, Floats]:
    """Return the standardised columns, after any intercept, with their centres and scales.

    Without an intercept the columns are not centred. A column that varies by no more than rounding
    error becomes zero, with a scale of 1.
    """
    source, places = table.array_with(positions)
    # Each column's first value is subtracted, so that a large mean costs the variance no digits.
    origin = source[0, places].astype(float) * has_intercept
    shifted = SourceColumns(source, places, origin, np.ones(places.size))
    mean, largest, deviation = shifted.measure(case_weights)
    if not np.isfinite(mean).all():
        table.check_finite(np.array(positions))
    centre = origin + mean * has_intercept
    varies = largest > np.maximum(_ROUNDING * np.abs(origin), TINY)
    scale = np.where(varies, np.hypot(deviation, centre - origin - mean), 1)
    columns = replace(shifted, centre=centre, factor=varies / scale)
    return columns.with_intercept(has_intercept), centre, scale


def _check_fitted_term(fitted: Any, term: Term, n_columns: int) -> FittedTerm:
    """Return what a term's ``fit`` gave, after checking that it is a valid ``FittedTerm``."""
    columns = list(getattr(fitted, "columns", ()))
    has_columns = columns and all(
        is_integer(position) and 0 <= position < n_columns for position in columns
    )
    if not (isinstance(fitted, FittedTerm) and has_columns and hasattr(fitted, "label")):
        raise ValueError(
            f"{type(term).__name__}.fit must return a FittedTerm with a label, and with the "
            "positions of its columns."
        )
    return fitted


def _fixed_smoothing(fitted: FittedTerm, smoothing: Any) -> float:
    """Return a penalty's fixed smoothing parameter, or NaN if it is to be estimated."""
    name = f"The smoothing of the term {fitted.label}"
    return (
        np.nan if is_auto(smoothing) else check_number(name, smoothing, NON_NEGATIVE, "'auto' or ")
    )


def _parent_terms(
    index: int,
    fitted: FittedTerm,
    margins: dict[frozenset[int], int],
    fitted_terms: dict[int, FittedTerm | None],
) -> list[int]:
    """List the terms that selection must keep with this one: margins and missing indicators."""
    parents: set[int] = set()
    if fitted._needs_margins:
        parents.update(j for span, j in margins.items() if span < frozenset(fitted.columns))
    parents.update(p for p in fitted.columns if isinstance(fitted_terms.get(p), MissingIndicator))
    return sorted(parents - {index})


def _by_decreasing_levels(effects: dict[int, FittedRandomEffect]) -> dict[int, FittedRandomEffect]:
    """Sort random effects so that those of the grouping column with the most levels come first."""

    def rank(index: int) -> tuple[int, tuple[int, ...], tuple[int, ...]]:
        effect = effects[index]
        return -len(effect.factor.levels), effect.factor.columns, effect.columns

    order = sorted(effects, key=rank)
    return {index: effects[index] for index in order}


@dataclass
class Encoder:
    """An encoder turns columns of a table into the design matrices of a model's parts.

    As it does so, it collects what the user should be told in ``notes``, ``constant`` and
    ``single_levels``.
    """

    table: Table
    weights: Floats
    categorical: set[int]
    unseen_is_reference: bool
    # This says whether the fit selects terms. A search works on a few columns at a time, which is
    # quicker in a copy of X that is stored by column.
    selects: bool
    # This has the reference levels that the user named, by the position of their column.
    references: dict[int, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # This describes, by index, the terms that have no coefficient because they are constant.
    constant: dict[int, str] = field(default_factory=dict)
    # This lists, by column, the levels that occur in only one row.
    single_levels: dict[int, list[Any]] = field(default_factory=dict)

    def _linear_columns(
        self, positions: list[int], has_intercept: bool
    ) -> tuple[SingleColumns, Floats, Floats]:
        """Return the standardised linear columns, their centres and their scales."""
        case_weights = self.weights / self.weights.sum()
        # Sparse columns are scaled but not centred, since centring would make them dense.
        if self.table.is_sparse:
            raw = self.table.sparse_numbers(positions)
            scale = np.sqrt(raw.power(2) @ case_weights)
            scale[scale == 0] = 1
            return SparseColumns.scaled(raw, scale, has_intercept), np.zeros(scale.size), scale
        columns, centre, scale = standardise(self.table, positions, case_weights, has_intercept)
        return columns.copied() if self.selects else columns.copied_if_small(), centre, scale

    def _report(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def _fit_plain_column(
        self, table: Covariates, position: int, has_reference: bool
    ) -> FittedTerm | None:
        """Fit the term for a column that was listed by name or position.

        The result is None for a numeric column that needs no effect for missing values.
        """
        if not table._is_categorical(position):
            if self.table.fills is None or not table._has_gaps(position, self.weights):
                return None
            return NumberWithGaps(table.label(position), (position,), self.table.fills[position])
        fitted = fit_levels(table, position, has_reference, self.weights)
        self._report(near_twins_note(self.table.describe(position), fitted.levels))
        codes = fitted.codes(table)
        # A row of weight 2 or more stands for several rows, so its level does not occur only once.
        occurs_once = (np.bincount(codes) == 1) & (np.bincount(codes, self.weights) < 2)
        if occurs_once.any():
            single_codes = np.flatnonzero(occurs_once)
            self.single_levels[position] = [fitted.levels[code] for code in single_codes]
        return fitted

    def _encode_term(
        self, index: int, fitted: FittedTerm, table: Covariates, gaps: Sequence[int] = ()
    ) -> tuple[EncodedTerm, Band]:
        """Put a fitted term in the solver's coordinates, and return it with its design columns.

        ``gaps`` holds the column, if any, whose missing values get an extra coefficient.
        """
        band = fitted._band(table)
        known_weights = table._weights_where_known(gaps, self.weights) if gaps else self.weights
        to_user, roughness = fitted._coordinates(
            band, known_weights / known_weights.sum(), table._has_intercept
        )
        if gaps:
            band = with_indicator(band, self.table.is_missing(gaps))
            # The effect of a missing value is penalised if all the term's other coefficients are.
            is_shrunk = roughness.any(axis=0).all()
            to_user = add_border(to_user, 1.0)
            roughness = np.pad(roughness, ((0, 0), (0, 1)))
            roughness[:1, -1] = is_shrunk
            if self.table.shares_missing_effect(gaps[0]):
                # The term is zero in the missing rows, and has no free coefficient for them.
                to_user = (np.eye(to_user.shape[0]) @ to_user)[:, :-1]
                roughness = roughness[:, :-1]
        smoothing = np.array(
            [_fixed_smoothing(fitted, penalty.smoothing) for penalty in fitted.penalties]
        )
        return EncodedTerm(index, fitted, to_user, roughness, smoothing, gaps), band.mixed(to_user)

    def _centring_shifts(
        self, encoding: PartEncoding, design: DesignMatrix, place: int
    ) -> tuple[Indices, Floats] | None:
        """Find what centring an interaction's numbers adds to the coefficients of its margins.

        The result is the affected places in (intercept, ``coef_``), and the matrix that maps the
        term's coefficients to those additions. It is None if the margins cannot absorb the change.
        """
        encoded = encoding.terms[place]
        centred = design.bands[place]
        raw = encoded.user_band(self.table, encoded.term._without_centring())
        change = Band(centred.start, centred.values - raw.values, centred.mixing)
        change_matrix = DesignMatrix(design.columns.take(np.arange(0)), False, (change,))
        unsmoothed_parents = [
            j for j in encoded.parents if j not in encoding.names or not encoding.names[j].is_smooth
        ]
        columns = np.flatnonzero(np.isin(encoding.term_of, [-1, *unsmoothed_parents]))
        margin_shifts = coordinates_within(design.take(columns), change_matrix, self.weights)
        if margin_shifts is None:
            return None
        design_shifts = np.zeros((design.size, encoded.size))
        design_shifts[columns] = margin_shifts
        user_shifts = encoding.expanded(design_shifts)
        places = np.flatnonzero(np.abs(user_shifts).max(axis=1))
        return places, user_shifts[places]

    def _add_centring_shifts(
        self, encoding: PartEncoding, design: DesignMatrix, table: Covariates
    ) -> tuple[PartEncoding, DesignMatrix]:
        """Record how each centred term shifts its margins' coefficients.

        A term whose margins cannot absorb the centring is encoded again without it.
        """
        terms = list(encoding.terms)
        bands = list(design.bands)
        for place in sorted(range(len(terms)), key=lambda k: len(terms[k].term.columns)):
            encoded = terms[place]
            uncentred = encoded.term._without_centring()
            if uncentred is encoded.term:
                continue
            if shifts := self._centring_shifts(encoding, design, place):
                terms[place] = replace(encoded, shifts=shifts)
            else:
                reencoded, bands[place] = self._encode_term(encoded.index, uncentred, table)
                terms[place] = replace(reencoded, parents=encoded.parents)
            encoding = replace(encoding, terms=tuple(terms))
            design = replace(design, bands=tuple(bands))
        return encoding, design

    def _margins(
        self, terms: dict[int, Term | None], has_intercept: bool
    ) -> dict[frozenset[int], int]:
        """Map each set of columns that has an effect in the part to the first term with it."""
        table = Covariates(self.table, has_intercept=has_intercept)
        term_by_span: dict[frozenset[int], int] = {}
        for index, term in terms.items():
            for span in [frozenset([index])] if term is None else term._spans(table):
                if span in term_by_span and len(span) > 1:
                    raise ValueError(f"{term!r} is listed more than once in a part.")
                term_by_span.setdefault(span, index)
        return term_by_span

    def _fit_terms(
        self, terms: dict[int, Term | None], table: Covariates
    ) -> dict[int, FittedTerm | None]:
        """Fit the terms, and return them by index, with None for a linear column.

        A column with missing values that occurs only inside other terms gets an indicator of them.
        """
        fitted_terms: dict[int, FittedTerm | None] = {}
        # Without an intercept, the first categorical column gets a coefficient for every level.
        has_reference = table._has_intercept
        for index, term in terms.items():
            if term is None:
                fitted_terms[index] = self._fit_plain_column(table, index, has_reference)
                has_reference |= isinstance(fitted_terms[index], Levels)
                continue
            fitted = _check_fitted_term(term.fit(table, self.weights), term, self.table.n_columns)
            fitted_terms[index] = fitted
            self._report(fitted._note)
            # In a random effect's grouping columns, a missing value is a level.
            is_random = isinstance(fitted, FittedRandomEffect)
            positions = fitted.slope_columns if is_random else fitted.columns  # type: ignore[attr-defined]
            for position in positions:
                is_new = position not in fitted_terms and not table._is_categorical(position)
                if is_new and table._has_gaps(position, self.weights):
                    fitted_terms[position] = MissingIndicator(
                        f"{table.label(position)}[missing]", (position,)
                    )
        return without_repeated_gaps(dict(sorted(fitted_terms.items())), self.table)

    def encode(
        self, terms: dict[int, Term | None], has_intercept: bool, is_mean: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """Return a part's encoding, and its design matrix on the training rows.

        In ``terms``, None stands for a plain column.
        """
        margins = self._margins(terms, has_intercept) if any(terms.values()) else {}
        least_missing = 0 if is_mean else _LEAST_MISSING_ROWS
        table = Covariates(
            self.table,
            self.categorical,
            self.unseen_is_reference,
            has_intercept,
            margins,
            least_missing,
            self.references,
        )
        linear = []
        encoded_terms = []
        bands = []
        effects = {}
        names: dict[int, TermNames] = {}
        fitted_terms = self._fit_terms(terms, table)
        for index, fitted in fitted_terms.items():
            if fitted is None:
                linear.append(index)
                continue
            if any(fitted.label == earlier.label for earlier in names.values()):
                raise ValueError(f"The term {fitted.label} is listed more than once in a part.")
            if isinstance(fitted, FittedRandomEffect):
                effects[index] = fitted
                names[index] = TermNames(fitted.label, [], True)
                continue
            is_spline = isinstance(fitted, FittedSpline)
            gaps = [index] if is_spline and table._has_gaps(index, self.weights) else []
            encoded, band = self._encode_term(index, fitted, table, gaps)
            if not encoded.size:
                is_column = index < self.table.n_columns
                self.constant[index] = (
                    self.table.describe(index) if is_column else f"term {fitted.label}"
                )
                continue
            parents = _parent_terms(index, fitted, margins, fitted_terms)
            encoded_terms.append(replace(encoded, parents=parents))
            bands.append(band)
            coefficients = fitted._names(encoded.to_user.shape[0] - len(gaps))
            if gaps:
                coefficients.append(f"{fitted.label}[missing]")
            names[index] = TermNames(fitted.label, coefficients, encoded.smoothing.size > 0)
        check_distinct_components(effects.values())
        self._report(far_origin_note(list(effects.values()), table, self.weights))
        columns, centre, scale = self._linear_columns(linear, has_intercept)
        encoding = PartEncoding(
            self.table.n_columns,
            has_intercept,
            np.array(linear, dtype=np.intp),
            centre,
            scale,
            tuple(encoded_terms),
            sorted([*linear, *names]),
            names,
            _by_decreasing_levels(effects),
        )
        design = DesignMatrix(columns, has_intercept, tuple(bands))
        encoding, design = self._add_centring_shifts(encoding, design, table)
        return encoding, design.by_value()
