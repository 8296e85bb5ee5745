"""The automatic model reads a date through computed columns: those that its values can support."""

from dataclasses import replace

import numpy as np

from dispreg._data.computed import ComputedColumn, ComputedTable, computed_columns, date_formats
from dispreg._data.date_parts import PARTS, YEAR, DatePart, duration_unit
from dispreg._data.dates import DURATIONS, TIMES, learn_format, load_seconds, read_seconds
from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._data.zones import DAY
from dispreg._fitting.columns import categorical_columns, reference_levels, row_roles
from dispreg._fitting.spec import ModelSpec
from dispreg._terms.shrunk import LevelCounts, NumberScale
from dispreg._terms.time_curves import CycleScale, TrendScale
from dispreg._typing import Floats
from dispreg.exceptions import DataWarning
from dispreg.terms import Covariates

# A cycle is offered if the dates span this many turns of it. Half of it is then seen twice, which
# tells it from the trend.
_LEAST_TURNS = 1.5
# Weekdays are offered from this many different days on, so that each can occur twice.
_LEAST_DAYS_FOR_WEEKDAYS = 14
# Each day gets an effect of its own if the days average this many rows. With fewer, that effect is
# hard to tell from the noise.
_LEAST_ROWS_PER_DAY = 3
# The days get effects only if there are at most this many. With a limit of 400, a fit to a table
# of processors and their release dates took over twice as long, for about the same CRPS.
_MOST_DAYS = 100


def _count_periods(days: Floats, unit: str) -> int:
    """Count the calendar months ("M") or years ("Y") in which these days lie."""
    return np.unique(days.astype("datetime64[D]").astype(f"datetime64[{unit}]")).size


def _parts_of_dates(seconds: Floats, weights: Floats) -> list[str]:
    span = np.ptp(seconds)
    days = np.unique(PARTS["day"].function(seconds))
    names = ["trend"]
    if span >= _LEAST_TURNS * DAY and np.ptp(PARTS["time_of_day"].function(seconds)) > 0:
        names.append("time_of_day")
    # A date that stands for its month has no meaningful weekday, and one for its year no season.
    if days.size >= _LEAST_DAYS_FOR_WEEKDAYS and days.size > _count_periods(days, "M"):
        names.append("weekday")
    if span >= _LEAST_TURNS * YEAR and days.size > _count_periods(days, "Y"):
        names.append("day_of_year")
    # The trend already gives two days an effect each.
    if 2 < days.size <= min(_MOST_DAYS, weights.sum() / _LEAST_ROWS_PER_DAY):
        names.append("day")
    return names


def _supported_parts(kind: str, seconds: Floats, weights: Floats) -> list[str]:
    """Name the parts that a column's known values can show. The first is always there."""
    if kind == TIMES:
        return ["time_of_day"]
    if kind == DURATIONS:
        return [duration_unit(seconds)]
    return _parts_of_dates(seconds, weights)


def _computed_column(date_part: DatePart, label: str, seconds: Floats) -> ComputedColumn:
    expression = date_part.expression
    if date_part.name == "trend":
        # The trend is clipped to the training dates, so a later date is no cause for a warning.
        years = date_part.part.function(seconds)
        expression = ("pmax", expression, ("number", float(years.min())))
        expression = ("pmin", expression, ("number", float(years.max())))
    is_category = date_part.part.level_of is not None
    return ComputedColumn(f"{date_part.name}({label})", expression, is_category)


def _unused_label(label: str, table: Table) -> str:
    """Add primes to a label for as long as a column of X has it."""
    while label in (table.names or ()):
        label += "'"
    return label


def with_date_parts(spec: ModelSpec, data: Observations) -> tuple[Observations, list[Warning]]:
    """Add the computed columns of all dates, times and durations, and give any warnings."""
    table = data.table.allowing_gaps()
    weights = data.counted_as(spec.weight_type).weights
    exempt = row_roles(spec, table).positions.union(
        categorical_columns(spec, table), reference_levels(spec, table)
    )
    computed = []
    warnings: list[Warning] = []
    for position in range(table.n_columns):
        form = None if position in exempt else learn_format(table, position)
        if form is None:
            continue
        if note := load_seconds(table, position, form):
            warnings.append(DataWarning(note))
        seconds = read_seconds(table, position, form)
        is_known = ~np.isnan(seconds)
        if not is_known.any():
            continue
        for name in _supported_parts(form.kind, seconds[is_known], weights[is_known]):
            date_part = DatePart(name, position, form)
            column = _computed_column(date_part, table.label(position), seconds[is_known])
            computed.append(column._replace(label=_unused_label(column.label, table)))
    if not computed:
        return data, warnings
    return data._replace(table=ComputedTable(data.table, computed, None)), warnings


def date_sources(table: Table) -> set[int]:
    """Return the columns of X that enter the model only through their parts."""
    return set(date_formats(computed_columns(table)))


def summarise_date_part(
    table: Table, position: int, weights: Floats
) -> NumberScale | LevelCounts | None:
    """Measure a computed column that is part of a date, or return None if it is constant."""
    covariates = Covariates(table)
    date_part = computed_columns(table)[position - table.n_inputs].date_part
    assert date_part is not None
    if date_part.part.level_of:
        return _without_missing_level(LevelCounts.of(covariates, position, weights))
    scale = NumberScale.of(covariates, position, weights)
    if scale is None or date_part.form.kind == DURATIONS:
        return scale
    n_rows = float(weights.sum())
    if date_part.part.cycle is None:
        return TrendScale(**vars(scale), n_rows=n_rows)
    return CycleScale(**vars(scale), n_rows=n_rows, ends=date_part.part.cycle)


def _without_missing_level(counts: LevelCounts | None) -> LevelCounts | None:
    """Drop the level of the missing dates, since the trend has their effect."""
    if counts is None or counts.every.levels[-1] is not None:
        return counts
    if counts.mass.size < 3:
        return None
    every = replace(counts.every, levels=counts.every.levels[:-1])
    return replace(counts, every=every, mass=counts.mass[:-1])
