"""Marginal means along a column, as arrays to draw."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.date_parts import DURATION_UNITS, duration_unit
from dispreg._data.dates import DATES, DURATIONS, ZONED_DATES, TimeFormat, read_seconds
from dispreg._data.observations import read_weights
from dispreg._data.table import Table
from dispreg._effects.columns import Column
from dispreg._effects.editing import take_rows
from dispreg._effects.labels import value_text
from dispreg._effects.marginal import FEW_VALUES, Margins, read_inputs
from dispreg._terms.levels import weights_by_code
from dispreg._typing import Floats

# A curve has this many points at evenly spaced quantiles, and as many at evenly spaced values. So
# it is smooth both where the rows are dense and in a long tail.
_N_POINTS = 20
# At most this many levels are drawn, those with the most rows, so that their names stay legible.
_MOST_LEVELS = 40
# matplotlib has this many default colours, so more groups could not be told apart.
_MOST_GROUPS = 10


class EffectCurves(NamedTuple):
    """The arrays are indexed by group and value."""

    column: str
    quantity: str
    values: Floats | list[str]
    estimate: Floats
    lower: Floats
    upper: Floats
    groups: list[str]


def _values_to_draw(column: Column, weights: Floats) -> list[Any]:
    values = column.values
    if column.is_categorical:
        level_weights = weights_by_code(column.codes, weights, len(values))
        codes = np.sort(np.argsort(-level_weights, kind="stable")[:_MOST_LEVELS])
    elif len(values) <= FEW_VALUES:
        codes = np.arange(len(values))
    else:
        codes = column.quantile_codes(np.linspace(0.01, 0.99, _N_POINTS), weights)
        if codes[0] == codes[-1]:
            codes = np.array([0, len(values) - 1])
        if column.is_numeric:
            even = np.linspace(values[codes[0]], values[codes[-1]], _N_POINTS)
            codes = np.append(codes, np.searchsorted(np.asarray(values), even))
    return [values[code] for code in np.unique(codes)]


def _time_axis(values: Sequence[Any], form: TimeFormat) -> tuple[np.ndarray, str]:
    """Return dates on the model's clock, or else numbers, with the words that name their unit."""
    table = Table(np.fromiter(values, object)[:, None]).allowing_gaps()
    seconds = read_seconds(table, 0, form)
    if form.kind in (DATES, ZONED_DATES):
        return np.rint(1e3 * seconds).astype("datetime64[ms]"), ""
    unit = duration_unit(seconds) if form.kind == DURATIONS else "hours"
    return seconds / DURATION_UNITS[unit], f", in {unit}"


def _sample_rows(X: Any, sample_weight: Any, max_rows: int) -> tuple[Any, Any]:
    table = Table(X)
    if table.n_rows <= max_rows:
        return X, sample_weight
    weights = read_weights(sample_weight, table.n_rows)
    rows = np.sort(np.random.default_rng(0).permutation(np.flatnonzero(weights))[:max_rows])
    return take_rows(table.source, rows), weights[rows]


def effect_curves(
    model: Any,
    X: Any,
    name: Any,
    *,
    values: Any,
    quantity: Any,
    by: Any,
    sample_weight: Any,
    coverage: float,
    random_effects: bool,
    max_rows: int,
) -> EffectCurves:
    inputs, weights = read_inputs(model, *_sample_rows(X, sample_weight, max_rows), random_effects)
    margins = Margins(inputs, weights, quantity, by)
    n_groups = margins.groups.size
    if n_groups > _MOST_GROUPS:
        raise ValueError(
            f"by makes {n_groups} groups of rows, and a plot can show {_MOST_GROUPS}. Pass only "
            "the rows of the groups to draw."
        )
    column = inputs.find("column", name)
    axis_name = column.name
    if values is None:
        values = _values_to_draw(column, weights)
        if column.is_categorical and len(values) < len(column.values):
            axis_name += f", the commonest {len(values)} of {len(column.values)} levels"
    elif column.is_numeric:
        values = sorted(np.atleast_1d(values).tolist())
    means = margins.means(name, values, coverage)
    estimate, lower, upper = (
        np.reshape(means._columns[heading], (n_groups, -1))
        for heading in ("estimate", "ci_lower", "ci_upper")
    )
    labels = margins.groups.labels
    groups = [
        ", ".join(f"{by_name} {value_text(labels[by_name][k])}" for by_name in labels)
        for k in range(n_groups)
    ]
    axis = list(map(value_text, means._values)) if column.is_categorical else np.array(values)
    if form := inputs.time_format(column.position):
        axis, unit = _time_axis(means._values, form)
        axis_name += unit
    return EffectCurves(axis_name, margins.quantity_name, axis, estimate, lower, upper, groups)
