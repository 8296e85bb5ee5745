"""From the user's data to the rows, columns and random effects that the search works with."""

from typing import Any, NamedTuple

from dispreg._automatic.columns import UsableColumns, read_columns
from dispreg._automatic.dates import with_date_parts
from dispreg._automatic.groups import (
    RowGroups,
    counting_each_group_once,
    share_their_y,
    with_group_column,
)
from dispreg._automatic.random_effects import random_effects
from dispreg._data.censoring import check_informative
from dispreg._data.observations import Observations
from dispreg._fitting.columns import categorical_columns, reference_levels
from dispreg._fitting.mistakes import index_note
from dispreg._fitting.reading import make_sample, read_data
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._terms.random import FittedRandomEffect


class Inputs(NamedTuple):
    """``bare`` is the user's sample without terms, and ``data`` has the rows as they are fitted."""

    bare: Sample
    data: Observations
    columns: UsableColumns
    groups: RowGroups | None
    effects: list[FittedRandomEffect]
    report: Report


def read_inputs(spec: ModelSpec, X: Any, y: Any, sample_weight: Any, groups: Any) -> Inputs:
    data = read_data(spec, X, y, sample_weight)
    check_informative(data)
    data, date_warnings = with_date_parts(spec, data)
    row_groups = None if groups is None else RowGroups.read(groups, data)
    # Without any noise within the groups, a random effect would leave the dispersion at zero.
    has_group_effect = row_groups is not None and not share_their_y(data, row_groups.of(data.table))
    if has_group_effect:
        data = with_group_column(data)

    # Making a sample without terms checks the offset and the weights, and gives their warnings.
    bare = make_sample(spec, data)
    data = bare.data
    table = data.table
    reserved = bare.roles.positions
    if has_group_effect:
        reserved.add(table.n_columns - 1)
    elif row_groups is not None:
        data = counting_each_group_once(data, row_groups.of(table))
    columns, column_warnings = read_columns(
        data.counted_as(spec.weight_type),
        categorical_columns(spec, table.without_computed()),
        reference_levels(spec, table),
        reserved,
    )
    effects = random_effects(columns, row_groups if has_group_effect else None, table)
    on_index = index_note(table, y=y, sample_weight=sample_weight, groups=groups)
    report = Report.of_warnings(on_index, *column_warnings, *date_warnings)
    return Inputs(bare, data, columns, row_groups, effects, report)
