"""Making a part's encoding from the training rows."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dispreg._checks import NON_NEGATIVE, check_number, is_auto, is_integer
from dispreg._data.table import Table
from dispreg._data.text import near_twins_note
from dispreg._linalg.band import Band
from dispreg._linalg.dense import TINY, SourceColumns
from dispreg._linalg.matrix import Columns, DesignMatrix
from dispreg._linalg.sparse import SparseColumns
from dispreg._typing import Floats
from dispreg.terms._encoding import EncodedTerm, PartEncoding, TermNames
from dispreg.terms._levels import Levels, fit_levels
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
    constant: set[int] = field(default_factory=set)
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

    def _levels(self, table: Covariates, position: int, has_reference: bool) -> Levels:
        fitted = fit_levels(table, position, has_reference)
        note = near_twins_note(self.table.describe(position), fitted.levels)
        if note and note not in self.notes:
            self.notes.append(note)
        # One row of weight 2 or more stands for several.
        codes = fitted.codes(table)
        if (once := (np.bincount(codes) == 1) & (np.bincount(codes, self.weights) < 2)).any():
            self.single_levels[position] = [fitted.levels[code] for code in np.flatnonzero(once)]
        return fitted

    def _encoded(
        self, index: int, fitted: FittedTerm, table: Covariates
    ) -> tuple[EncodedTerm, Band]:
        band, case_weights = fitted._band(table), self.weights / self.weights.sum()
        to_user, roughness = fitted._coordinates(band, case_weights, table._has_intercept)
        smoothing = np.array([_strength(fitted, each.smoothing) for each in fitted.penalties])
        return EncodedTerm(index, fitted, to_user, roughness, smoothing), band.mixed(to_user)

    def encode(
        self, terms: dict[int, Term | None], has_intercept: bool
    ) -> tuple[PartEncoding, DesignMatrix]:
        """A part's encoding, and its design on the training rows. None is a plain column."""
        table = Covariates(self.table, self.categorical, self.unseen_is_reference, has_intercept)
        linear: list[int] = []
        made: list[tuple[EncodedTerm, Band]] = []
        for index, term in terms.items():
            if term is not None:
                fitted = _checked(term.fit(table, self.weights), term, self.table.n_columns)
                made.append(self._encoded(index, fitted, table))
            elif not table._is_categorical(index):
                linear.append(index)
            else:
                # Without an intercept, the first categorical column stands in for it.
                levels = self._levels(table, index, has_intercept or bool(made))
                if len(levels.levels) > levels.first:
                    made.append(self._encoded(index, levels, table))
                else:
                    self.constant.add(index)
        columns, centre, scale = self._linear(linear, has_intercept)
        names = {
            each.index: TermNames(
                each.term.label, each.term._names(each.to_user.shape[0]), each.smoothing.size > 0
            )
            for each, _ in made
        }
        encoding = PartEncoding(
            self.table.n_columns,
            has_intercept,
            np.array(linear, dtype=np.intp),
            centre,
            scale,
            tuple(each for each, _ in made),
            sorted([*linear, *names]),
            names,
        )
        return encoding, DesignMatrix(columns, has_intercept, tuple(band for _, band in made))
