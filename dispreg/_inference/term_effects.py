"""Each kept term's effect on its linear predictor, as arrays to draw."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dispreg._data.table import Table
from dispreg._inference import delta
from dispreg._inference.fitted_model import FittedModel
from dispreg._terms.encoding import EncodedTerm
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import level_name
from dispreg._terms.missing import MissingIndicator, NumberWithGaps
from dispreg._terms.term import Axis
from dispreg._typing import Floats, Indices

_N_POINTS = 100


@dataclass(frozen=True)
class TermEffect:
    """A term's effect at every combination of the values on its axes.

    Attributes
    ----------
    part, label : str
        As in ``terms_``.
    names : list of str
        What each axis is of.
    axes : list
        An array of numbers, or a list of the names of levels or coefficients, for each.
    value, margin : ndarray
        The effect, and half the width of its pointwise interval, with a dimension for each axis.
    observed : list of ndarray or None
        The numeric axes' values in X, if that was given.
    missing : pair of float or None
        The value and the margin of the effect of a missing number, if the term has one.
    is_random : bool
        Whether these are a random effect's levels.
    """

    part: str
    label: str
    names: list[str]
    axes: list[Any]
    value: Floats
    margin: Floats
    observed: list[Floats] | None = None
    missing: tuple[float, float] | None = None
    is_random: bool = False


@dataclass(frozen=True)
class _Part:
    model: FittedModel
    part: int
    table: Table | None
    z: float

    def _numbers(self, position: int) -> Floats:
        """Points across X's range, or without X across two standard deviations each way."""
        if self.table is not None:
            x = self.table.numbers([position])[0]
            return np.linspace(x.min(), x.max(), _N_POINTS)
        for encoding in self.model.encodings:
            for own in np.flatnonzero(encoding.linear == position):
                return encoding.centre[own] + encoding.scale[own] * np.linspace(-2, 2, _N_POINTS)
            for each in encoding.terms:
                for column, axis in zip(each.term.columns, each.axes or (), strict=False):
                    if column == position and isinstance(axis, np.ndarray):
                        return axis
        return np.empty(0)

    def _axes(self, encoded: EncodedTerm) -> list[Axis] | None:
        """None for a term that cannot be drawn over its columns."""
        term = encoded.term
        if isinstance(term, MissingIndicator):
            return None
        if not (axes := encoded.axes):
            factors = term.factors if isinstance(term, FittedInteraction) else []
            levels = {factor.columns[0]: factor.levels for factor in factors}
            numeric = [p for p in term.columns if p not in levels]
            if not set(numeric) <= set(encoded.numeric_columns) and (
                self.table is None or any(self.table.kind(p) != "number" for p in numeric)
            ):
                return None
            axes = [levels.get(position) or self._numbers(position) for position in term.columns]
        n_numeric = sum(isinstance(axis, np.ndarray) for axis in axes)
        return axes if all(map(len, axes)) and len(axes) <= 1 + bool(n_numeric) else None

    def _grid(self, columns: tuple[int, ...], axes: list[Axis]) -> Table:
        points = list(product(*axes))
        cells = np.zeros((len(points), len(self.model.labels)), dtype=object)
        for index, position in enumerate(columns):
            cells[:, position] = np.fromiter((point[index] for point in points), object)
        return Table(cells).with_fills(self.model.fills)

    def _estimates(self, design: Floats, places: Indices) -> tuple[Floats, Floats]:
        """The value and margin of each row of a design on some of the part's coefficients."""
        columns = self.model.span(self.part).start + places
        variance = delta.linear_variance(design, self.model.covariance_of(columns))
        return design @ self.model.coef[columns], self.z * np.sqrt(variance)

    def _effect(
        self,
        index: int,
        columns: tuple[int, ...],
        axes: list[Axis],
        estimates: Any,
        missing: Any = None,
    ) -> TermEffect:
        labels, shape = self.model.labels, list(map(len, axes))
        numeric = [p for p, axis in zip(columns, axes, strict=True) if isinstance(axis, np.ndarray)]
        observed = None
        if self.table is not None:
            observed = list(self.table.numbers(numeric)[:, ~self.table.is_missing(numeric)])
        return TermEffect(
            self.model.response.part_names[self.part],
            self.model.encodings[self.part].label(index, labels),
            [labels[position] for position in columns],
            [
                axis if isinstance(axis, np.ndarray) else list(map(level_name, axis))
                for axis in axes
            ],
            estimates[0].reshape(shape),
            estimates[1].reshape(shape),
            observed,
            missing,
        )

    def linear(self, own: int) -> TermEffect:
        encoding = self.model.encodings[self.part]
        x = self._numbers(position := int(encoding.linear[own]))
        design = ((x - encoding.centre[own]) / encoding.scale[own])[:, None]
        estimates = self._estimates(design, np.array([encoding.has_intercept + own]))
        return self._effect(position, (position,), [x], estimates)

    def banded(self, encoded: EncodedTerm, span: slice) -> TermEffect:
        encoding, places = self.model.encodings[self.part], np.arange(span.start, span.stop)
        by_coefficient = np.eye(encoded.to_user.shape[0]) @ encoded.to_user
        if (axes := self._axes(encoded)) is None:
            names, name = encoding.names[encoded.index], self.model.response.part_names[self.part]
            estimates = self._estimates(by_coefficient, places)
            return TermEffect(name, names.label, ["coefficient"], [names.coefficients], *estimates)
        band = encoded.band(self._grid(encoded.term.columns, axes))
        design, missing = band.dense.T, None
        if encoded.gaps or isinstance(encoded.term, NumberWithGaps):
            missing = tuple(float(each[0]) for each in self._estimates(by_coefficient[-1:], places))
        value, margin = self._estimates(design, places)
        if encoded.smoothing.size and encoding.has_intercept:  # as in ``spline_curve``
            margin = self._estimates(
                np.column_stack([np.ones(len(design)), design]), np.append(0, places)
            )[1]
        return self._effect(encoded.index, encoded.term.columns, axes, (value, margin), missing)

    def effects(self) -> dict[int, TermEffect]:
        encoding, name = self.model.encodings[self.part], self.model.response.part_names[self.part]
        found = {int(j): self.linear(own) for own, j in enumerate(encoding.linear)}
        for each, span in zip(encoding.terms, encoding.spans, strict=True):
            found[each.index] = self.banded(each, span)
        tables = self.model.effect_tables(self.part)
        for index, term in encoding.effects.items():
            table = tables[term.key]
            levels, margin = list(map(level_name, table["level"])), self.z * table["std_error"]
            found[index] = TermEffect(
                name,
                term.label,
                [term.factor.label],
                [levels],
                table["effect"],
                margin,
                is_random=True,
            )
        return found


def term_effects(model: FittedModel, table: Table | None, coverage: float) -> list[TermEffect]:
    z = model.critical_value(coverage)
    by_part = [_Part(model, part, table, z).effects() for part in range(len(model.encodings))]
    return [found[index] for found in by_part for index in sorted(found)]
