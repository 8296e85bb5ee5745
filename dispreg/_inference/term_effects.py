"""Each kept term's effect on its linear predictor, as arrays to draw."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from dispreg._data.table import Table
from dispreg._inference import delta
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.overall_level import covariance_with_level
from dispreg._terms.encoding import EncodedTerm, PartEncoding
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import level_name
from dispreg._terms.missing import MissingIndicator, NumberWithGaps
from dispreg._terms.term import Axis
from dispreg._typing import Floats, Indices

# A numeric axis has this many points, which draws a smooth curve and keeps a surface's grid small.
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
class _PartEffects:
    """Computes the effects of one part's terms. A margin is ``critical_value`` standard errors."""

    model: FittedModel
    part: int
    table: Table | None
    critical_value: float

    @property
    def _encoding(self) -> PartEncoding:
        return self.model.encodings[self.part]

    @property
    def _part_name(self) -> str:
        return self.model.response.part_names[self.part]

    def _numeric_axis(self, position: int) -> Floats:
        """Return points across a column's range in X, or else across what the model knows of it.

        Without X, a linear term's axis spans two standard deviations to either side of the mean.
        """
        if self.table is not None:
            x = self.table.numbers([position])[0]
            return np.linspace(x.min(), x.max(), _N_POINTS)
        for encoding in self.model.encodings:
            if position in encoding.linear:
                k = np.flatnonzero(encoding.linear == position)[0]
                return encoding.centre[k] + encoding.scale[k] * np.linspace(-2, 2, _N_POINTS)
            for encoded in encoding.terms:
                for column, axis in zip(encoded.term.columns, encoded.axes or (), strict=False):
                    if column == position and isinstance(axis, np.ndarray):
                        return axis
        return np.empty(0)

    def _are_numeric(self, encoded: EncodedTerm, positions: list[int]) -> bool:
        """Tell whether the term, or else X, shows these columns to hold numbers."""
        if set(positions) <= set(encoded.numeric_columns):
            return True
        table = self.table
        return table is not None and all(table.kind(position) == "number" for position in positions)

    def _axes(self, encoded: EncodedTerm) -> list[Axis] | None:
        """Return an axis for each of a term's columns, or None if it cannot be drawn over them."""
        term = encoded.term
        if isinstance(term, MissingIndicator):
            return None
        axes = encoded.axes
        if not axes:
            factors = term.factors if isinstance(term, FittedInteraction) else []
            levels = {factor.columns[0]: factor.levels for factor in factors}
            without_levels = [position for position in term.columns if position not in levels]
            if not self._are_numeric(encoded, without_levels):
                return None
            axes = [
                levels.get(position) or self._numeric_axis(position) for position in term.columns
            ]
        most_axes = 2 if any(isinstance(axis, np.ndarray) for axis in axes) else 1
        return axes if all(map(len, axes)) and len(axes) <= most_axes else None

    def _grid(self, columns: tuple[int, ...], axes: list[Axis]) -> Table:
        """Return a table with a row for every combination of the values on the axes."""
        points = list(product(*axes))
        cells = np.zeros((len(points), len(self.model.labels)), dtype=object)
        for index, position in enumerate(columns):
            cells[:, position] = np.fromiter((point[index] for point in points), object)
        return Table(cells).with_fills(self.model.fills)

    def _value_and_margin(self, design: Floats, places: Indices) -> tuple[Floats, Floats]:
        """Evaluate a design whose columns belong to the part's coefficients at these places."""
        columns = self.model.span(self.part).start + places
        variance = delta.linear_variance(design, self.model.covariance_of(columns))
        return design @ self.model.coef[columns], self.critical_value * np.sqrt(variance)

    def _effect_on_grid(
        self,
        index: int,
        columns: tuple[int, ...],
        axes: list[Axis],
        value: Floats,
        margin: Floats,
        missing: tuple[float, float] | None = None,
    ) -> TermEffect:
        labels = self.model.labels
        shape = list(map(len, axes))
        observed = None
        if self.table is not None:
            pairs = zip(columns, axes, strict=True)
            numeric = [position for position, axis in pairs if isinstance(axis, np.ndarray)]
            observed = list(self.table.numbers(numeric)[:, ~self.table.is_missing(numeric)])
        named_axes = [
            axis if isinstance(axis, np.ndarray) else list(map(level_name, axis)) for axis in axes
        ]
        return TermEffect(
            self._part_name,
            self._encoding.label(index, labels),
            [labels[position] for position in columns],
            named_axes,
            value.reshape(shape),
            margin.reshape(shape),
            observed,
            missing,
        )

    def _linear_effect(self, k: int) -> TermEffect:
        """Return the effect of the part's k-th linear column."""
        encoding = self._encoding
        position = int(encoding.linear[k])
        x = self._numeric_axis(position)
        design = ((x - encoding.centre[k]) / encoding.scale[k])[:, None]
        value, margin = self._value_and_margin(design, np.array([encoding.has_intercept + k]))
        return self._effect_on_grid(position, (position,), [x], value, margin)

    def _encoded_effect(self, encoded: EncodedTerm, span: slice) -> TermEffect:
        """Return a term's effect over its columns, or its coefficients if that cannot be drawn."""
        places = np.arange(span.start, span.stop)
        by_coefficient = np.eye(encoded.to_user.shape[0]) @ encoded.to_user
        axes = self._axes(encoded)
        if axes is None:
            names = self._encoding.names[encoded.index]
            value, margin = self._value_and_margin(by_coefficient, places)
            return TermEffect(
                self._part_name, names.label, ["coefficient"], [names.coefficients], value, margin
            )
        missing = None
        has_gaps = encoded.gaps or isinstance(encoded.term, NumberWithGaps)
        if has_gaps and by_coefficient[-1].any():
            missing_value, missing_margin = self._value_and_margin(by_coefficient[-1:], places)
            missing = (float(missing_value[0]), float(missing_margin[0]))
        columns = encoded.term.columns
        design = encoded.band(self._grid(columns, axes)).dense.T
        value, margin = self._value_and_margin(design, places)
        if encoded.smoothing.size:
            # A smooth term is centred, so its band includes the error of the overall level.
            covariance = covariance_with_level(self.model, self.part, encoded.index)
            with_level = np.column_stack([np.ones(len(design)), design])
            margin = self.critical_value * np.sqrt(delta.linear_variance(with_level, covariance))
        return self._effect_on_grid(encoded.index, columns, axes, value, margin, missing)

    def effects(self) -> list[TermEffect]:
        """Return the effects of the part's kept terms, in the terms' order."""
        encoding = self._encoding
        by_term = {int(index): self._linear_effect(k) for k, index in enumerate(encoding.linear)}
        for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
            by_term[encoded.index] = self._encoded_effect(encoded, span)
        effects = {index: [effect] for index, effect in by_term.items()}
        tables = self.model.effect_tables(self.part)
        for index, term in encoding.effects.items():
            keys = term.component_keys
            effects[index] = [
                TermEffect(
                    self._part_name,
                    term.label if len(keys) == 1 else f"re({key})",
                    [term.factor.label],
                    [list(map(level_name, tables[key]["level"]))],
                    tables[key]["effect"],
                    self.critical_value * tables[key]["std_error"],
                    is_random=True,
                )
                for key in keys
            ]
        return [effect for index in sorted(effects) for effect in effects[index]]


def term_effects(model: FittedModel, table: Table | None, coverage: float) -> list[TermEffect]:
    critical_value = model.critical_value(coverage)
    effects = []
    for part in range(len(model.encodings)):
        effects += _PartEffects(model, part, table, critical_value).effects()
    return effects
