"""Making a part's encoding from the training rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number, is_auto, is_integer
from dispreg._data.table import Table
from dispreg._data.text import near_twins_note
from dispreg._linalg.band import Band
from dispreg._linalg.dense import TINY, SourceColumns
from dispreg._linalg.matrix import Columns, DesignMatrix, coordinates_within
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats, Indices
from dispreg.terms._encoding import EncodedTerm, PartEncoding, TermNames
from dispreg.terms._levels import Levels, fit_levels
from dispreg.terms._missing import NumberWithGaps, bordered, with_indicator
from dispreg.terms._random import FittedRandomEffect
from dispreg.terms._term import Covariates, FittedTerm, Term

_ROUNDING = 4e-15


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
            if self.table.fills is None or not self.table.is_missing([position]).any():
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
        self, index: int, fitted: FittedTerm, table: Covariates, gaps: list[int]
    ) -> tuple[EncodedTerm, Band]:
        band, is_missing = fitted._band(table), self.table.is_missing(gaps)
        known = table._known(gaps, self.weights) if gaps else self.weights
        to_user, roughness = fitted._coordinates(band, known / known.sum(), table._has_intercept)
        if gaps:
            band = with_indicator(band, is_missing)
            to_user, roughness = bordered(to_user, 1.0), np.pad(roughness, ((0, 0), (0, 1)))
        smoothing = np.array([_strength(fitted, each.smoothing) for each in fitted.penalties])
        return EncodedTerm(index, fitted, to_user, roughness, smoothing, gaps), band.mixed(to_user)

    def _gaps(self, fitted: FittedTerm, table: Covariates, covered: set[int]) -> list[int]:
        """The term's numeric columns with missing values that no earlier term has an effect for."""
        if self.table.fills is None:
            return []
        numeric = [p for p in fitted.columns if p not in covered and not table._is_categorical(p)]
        gaps = [position for position in numeric if self.table.is_missing([position]).any()]
        covered.update(gaps)
        return [] if isinstance(fitted, NumberWithGaps) else gaps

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
            if not each.gaps and (shifts := self._shifts(encoding, design, place)):
                terms[place] = replace(each, shifts=shifts)
            else:
                plain, bands[place] = self._encoded(each.index, uncentred, table, list(each.gaps))
                terms[place] = replace(plain, parents=each.parents)
            encoding, design = (
                replace(encoding, terms=tuple(terms)),
                replace(design, bands=tuple(bands)),
            )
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

    def encode(
        self, terms: dict[int, Term | None], has_intercept: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """A part's encoding, and its design on the training rows. None is a plain column."""
        margins = self._margins(terms) if any(terms.values()) else {}
        table = Covariates(
            self.table, self.categorical, self.unseen_is_reference, has_intercept, margins
        )
        linear, encoded, bands, effects = [], [], [], {}
        names: dict[int, TermNames] = {}
        covered: set[int] = set()
        # Without an intercept, the first categorical column stands in for it.
        has_reference = has_intercept
        for index, term in terms.items():
            if term is not None:
                fitted = _checked(term.fit(table, self.weights), term, self.table.n_columns)
            elif plain := self._plain(table, index, has_reference):
                fitted, has_reference = plain, has_reference or isinstance(plain, Levels)
            else:
                linear.append(index)
                continue
            if any(fitted.label == other.label for other in names.values()):
                raise ValueError(f"The term {fitted.label} is listed more than once in a part.")
            if isinstance(fitted, FittedRandomEffect):
                effects[index], names[index] = fitted, TermNames(fitted.label, [], True)
                continue
            self._report(fitted._note)
            each, band = self._encoded(index, fitted, table, self._gaps(fitted, table, covered))
            if not each.size:
                self.constant[index] = (
                    self.table.describe(index) if term is None else f"term {fitted.label}"
                )
                continue
            own = frozenset(fitted.columns if fitted._needs_margins else ())
            encoded.append(
                replace(each, parents=sorted({j for s, j in margins.items() if s < own}))
            )
            bands.append(band)
            coefficients = fitted._names(each.to_user.shape[0] - bool(each.gaps))
            coefficients += [f"{fitted.label}[missing]"] * bool(each.gaps)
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
