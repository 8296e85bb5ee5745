"""Making a part's encoding from the training rows."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number, is_auto, is_integer
from dispreg._data.spelling import near_twins_note
from dispreg._data.table import Table
from dispreg._linalg.band import Band
from dispreg._linalg.dense import TINY, SourceColumns
from dispreg._linalg.matrix import Columns, DesignMatrix, coordinates_within
from dispreg._linalg.sparse import SparseColumns
from dispreg._terms.basis import FittedSpline
from dispreg._terms.encoding import EncodedTerm, PartEncoding, TermNames
from dispreg._terms.levels import Levels, fit_levels
from dispreg._terms.missing import MissingIndicator, NumberWithGaps, bordered, with_indicator
from dispreg._terms.random import FittedRandomEffect
from dispreg._terms.term import Covariates, FittedTerm, Term
from dispreg._typing import Floats, Indices

_ROUNDING = 4e-15
# Outside the mean, a missing value needs so many rows for an effect of its own. On one row, which
# the mean then fits exactly, the dispersion collapses; on k its log errs by sqrt(2 / (k - 1)).
_LEAST_MISSING = 5


def standardise(
    table: Table, positions: list[int], case_weights: Floats, has_intercept: bool
) -> tuple[SourceColumns, Floats, Floats]:
    """The standardised columns after any intercept, and their centres and scales.

    Without an intercept they are not centred. One that varies by no more than its rounding
    becomes zero, with a scale of 1.
    """
    source, places = table.array_with(positions)
    # Measuring from the first row, a large level costs no digits.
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


def _checked(fitted: Any, term: Term, n_columns: int) -> FittedTerm:
    columns = list(getattr(fitted, "columns", ()))
    has_columns = columns and all(is_integer(each) and 0 <= each < n_columns for each in columns)
    if not (isinstance(fitted, FittedTerm) and has_columns and hasattr(fitted, "label")):
        raise ValueError(
            f"{type(term).__name__}.fit must return a FittedTerm with a label, and with the "
            "positions of its columns."
        )
    return fitted


def _strength(fitted: FittedTerm, given: Any) -> float:
    name = f"The smoothing of the term {fitted.label}"
    return np.nan if is_auto(given) else check_number(name, given, NON_NEGATIVE, "'auto' or ")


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
    # By index, the terms that have no coefficient.
    constant: dict[int, str] = field(default_factory=dict)
    # By column, the levels that occur once.
    single_levels: dict[int, list[Any]] = field(default_factory=dict)

    def _linear(self, positions: list[int], has_intercept: bool) -> tuple[Columns, Floats, Floats]:
        """The columns, their centres and their scales."""
        case_weights = self.weights / self.weights.sum()
        if self.table.is_sparse:  # centring would fill it
            raw = self.table.sparse_numbers(positions)
            scale = np.sqrt(raw.power(2) @ case_weights)
            scale[scale == 0] = 1
            return SparseColumns.scaled(raw, scale, has_intercept), np.zeros(scale.size), scale
        read, centre, scale = standardise(self.table, positions, case_weights, has_intercept)
        return read.copied() if self.selects else read.copied_if_small(), centre, scale

    def _report(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def _plain(self, table: Covariates, position: int, has_reference: bool) -> FittedTerm | None:
        """A plain column's term, or None if it is linear and complete."""
        if not table._is_categorical(position):
            if self.table.fills is None or not table._has_gaps(position, self.weights):
                return None
            return NumberWithGaps(table.label(position), (position,), self.table.fills[position])
        fitted = fit_levels(table, position, has_reference, self.weights)
        self._report(near_twins_note(self.table.describe(position), fitted.levels))
        # One row of weight 2 or more stands for several.
        codes = fitted.codes(table)
        if (once := (np.bincount(codes) == 1) & (np.bincount(codes, self.weights) < 2)).any():
            self.single_levels[position] = [fitted.levels[code] for code in np.flatnonzero(once)]
        return fitted

    def _encoded(
        self, index: int, fitted: FittedTerm, table: Covariates, gaps: Sequence[int] = ()
    ) -> tuple[EncodedTerm, Band]:
        band = fitted._band(table)
        known = table._known(gaps, self.weights) if gaps else self.weights
        to_user, roughness = fitted._coordinates(band, known / known.sum(), table._has_intercept)
        if gaps:
            band = with_indicator(band, self.table.is_missing(gaps))
            # A term that shrinks all its other coefficients shrinks this one too.
            is_shrunk = roughness.any(axis=0).all()
            to_user, roughness = bordered(to_user, 1.0), np.pad(roughness, ((0, 0), (0, 1)))
            roughness[:1, -1] = is_shrunk
        smoothing = np.array([_strength(fitted, each.smoothing) for each in fitted.penalties])
        return EncodedTerm(index, fitted, to_user, roughness, smoothing, gaps), band.mixed(to_user)

    def _shifts(
        self, encoding: PartEncoding, design: DesignMatrix, place: int
    ) -> tuple[Indices, Floats] | None:
        """What a term's centring adds to other coefficients, if its margins can take it up."""
        encoded, centred = encoding.terms[place], design.bands[place]
        raw = encoded.user_band(self.table, encoded.term._uncentred())
        change = Band(centred.start, centred.values - raw.values, centred.mixing)
        change_matrix = DesignMatrix(design.columns.take(np.arange(0)), False, (change,))
        plain = [
            j for j in encoded.parents if j not in encoding.names or not encoding.names[j].is_smooth
        ]
        columns = np.flatnonzero(np.isin(encoding.term_of, [-1, *plain]))
        if (
            solved := coordinates_within(design.take(columns), change_matrix, self.weights)
        ) is None:
            return None
        moved = np.zeros((design.size, encoded.size))
        moved[columns] = solved
        moved = encoding.expanded(moved)
        places = np.flatnonzero(np.abs(moved).max(axis=1))
        return places, moved[places]

    def _with_shifts(
        self, encoding: PartEncoding, design: DesignMatrix, table: Covariates
    ) -> tuple[PartEncoding, DesignMatrix]:
        terms, bands = list(encoding.terms), list(design.bands)
        for place in sorted(range(len(terms)), key=lambda k: len(terms[k].term.columns)):
            each = terms[place]
            if (uncentred := each.term._uncentred()) is each.term:
                continue
            if shifts := self._shifts(encoding, design, place):
                terms[place] = replace(each, shifts=shifts)
            else:
                plain, bands[place] = self._encoded(each.index, uncentred, table)
                terms[place] = replace(plain, parents=each.parents)
            encoding = replace(encoding, terms=tuple(terms))
            design = replace(design, bands=tuple(bands))
        return encoding, design

    def _margins(self, terms: dict[int, Term | None]) -> dict[frozenset[int], int]:
        """For each set of columns with an effect in the part, the first term that has it."""
        table = Covariates(self.table)
        found: dict[frozenset[int], int] = {}
        for index, term in terms.items():
            for span in [frozenset([index])] if term is None else term._spans(table):
                if span in found and len(span) > 1:
                    raise ValueError(f"{term!r} is listed more than once in a part.")
                found.setdefault(span, index)
        return found

    def _fitted(
        self, terms: dict[int, Term | None], table: Covariates
    ) -> dict[int, FittedTerm | None]:
        """By index, with None for a linear column, and with any indicators of missing numbers."""
        found: dict[int, FittedTerm | None] = {}
        # Without an intercept, the first categorical column stands in for it.
        has_reference = table._has_intercept
        for index, term in terms.items():
            if term is None:
                found[index] = self._plain(table, index, has_reference)
                has_reference |= isinstance(found[index], Levels)
                continue
            found[index] = fitted = _checked(
                term.fit(table, self.weights), term, self.table.n_columns
            )
            self._report(fitted._note)
            for position in fitted.columns[isinstance(fitted, FittedRandomEffect) :]:
                is_new = position not in found and not table._is_categorical(position)
                if is_new and table._has_gaps(position, self.weights):
                    found[position] = MissingIndicator(
                        f"{table.label(position)}[missing]", (position,)
                    )
        return dict(sorted(found.items()))

    def encode(
        self, terms: dict[int, Term | None], has_intercept: bool, is_mean: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """A part's encoding, and its design on the training rows. None is a plain column."""
        margins = self._margins(terms) if any(terms.values()) else {}
        least_missing = 0 if is_mean else _LEAST_MISSING
        table = Covariates(
            self.table,
            self.categorical,
            self.unseen_is_reference,
            has_intercept,
            margins,
            least_missing,
        )
        linear, encoded, bands, effects = [], [], [], {}
        names: dict[int, TermNames] = {}
        for index, fitted in (found := self._fitted(terms, table)).items():
            if fitted is None:
                linear.append(index)
                continue
            if any(fitted.label == other.label for other in names.values()):
                raise ValueError(f"The term {fitted.label} is listed more than once in a part.")
            if isinstance(fitted, FittedRandomEffect):
                effects[index], names[index] = fitted, TermNames(fitted.label, [], True)
                continue
            is_curve = isinstance(fitted, FittedSpline) and table._has_gaps(index, self.weights)
            each, band = self._encoded(index, fitted, table, [index] * is_curve)
            if not each.size:
                is_column = index < self.table.n_columns
                self.constant[index] = (
                    self.table.describe(index) if is_column else f"term {fitted.label}"
                )
                continue
            own = frozenset(fitted.columns if fitted._needs_margins else ())
            parents = {j for span, j in margins.items() if span < own}
            parents |= {p for p in fitted.columns if isinstance(found.get(p), MissingIndicator)}
            encoded.append(replace(each, parents=sorted(parents - {index})))
            bands.append(band)
            coefficients = fitted._names(each.to_user.shape[0] - is_curve)
            coefficients += [f"{fitted.label}[missing]"] * is_curve
            names[index] = TermNames(fitted.label, coefficients, each.smoothing.size > 0)
        columns, centre, scale = self._linear(linear, has_intercept)
        encoding = PartEncoding(
            self.table.n_columns,
            has_intercept,
            np.array(linear, dtype=np.intp),
            centre,
            scale,
            tuple(encoded),
            sorted([*linear, *names]),
            names,
            dict(sorted(effects.items(), key=lambda e: (-len(e[1].factor.levels), e[1].columns))),
        )
        return self._with_shifts(
            encoding, DesignMatrix(columns, has_intercept, tuple(bands)), table
        )
