"""The columns of the query: what ``predict`` and ``predict_parameters`` return."""

import math
from collections.abc import Sequence

from dispreg._export.graph import Node, apply, as_number, is_null, where
from dispreg._export.new_levels import average_over_new_levels
from dispreg._export.predictors import linear_predictor
from dispreg._export.response import TracedPredictors
from dispreg._export.row import Row
from dispreg._inference.extrapolation import columns_for_parameters
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import MEAN, SHAPE


def _read_predictors(model: FittedModel, parts: Sequence[int], row: Row) -> list[Node]:
    """Give these parts' predictors, and zero for the others."""
    # A numeric column that selection dropped is checked too, as the prediction methods check it.
    for position in sorted(columns_for_parameters(model, parts) & set(model.inputs.tolist())):
        row.number(position)
    predictors = [as_number(0.0) for _ in model.encodings]
    for part in parts:
        predictors[part] = linear_predictor(model, part, row)
        if predictors[part].constant is None:
            row.require(~is_null(predictors[part]))
    return predictors


def _read_var_weights(model: FittedModel, row: Row) -> Node:
    if not model.response.mean_needs_var_weights:
        return as_number(1.0)
    if model.roles.var_weights_column is None:
        return as_number(model.roles.var_weights_value)
    var_weights = row.complete_number(model.roles.var_weights_column)
    row.require(var_weights > 0)
    return var_weights


def _if_accepted(row: Row, values: Sequence[Node]) -> list[Node]:
    is_accepted = row.is_accepted
    return [where(is_accepted, apply("nan_to_null", value), math.nan) for value in values]


def _prediction(model: FittedModel) -> list[Node]:
    row = Row(model)
    parts = [MEAN] if model.response.family.mean_is_mu else range(len(model.encodings))
    predictors = _read_predictors(model, parts, row)
    var_weights = _read_var_weights(model, row)
    mean = TracedPredictors.of(model.response, predictors, var_weights).mean_node(is_clipped=True)
    return _if_accepted(row, [average_over_new_levels(model, row, predictors, var_weights, mean)])


def _parameters(model: FittedModel) -> list[Node]:
    row = Row(model)
    predictors = _read_predictors(model, range(len(model.encodings)), row)
    var_weights = _read_var_weights(model, row)
    values = TracedPredictors.of(model.response, predictors, var_weights).parameter_nodes()
    return _if_accepted(row, values)


def output_columns(model: FittedModel) -> list[tuple[str, Node]]:
    """Give each column's name and value, which is NULL where its method would refuse the row."""
    names = ["prediction", "mu", "phi", *model.response.part_names[SHAPE:]]
    return list(zip(names, _prediction(model) + _parameters(model), strict=True))
