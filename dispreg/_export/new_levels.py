"""The mean of y over the unknown effects of unseen levels, on the grid of ``NewLevels.mean``."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._export.functions import floor, minimum, sqrt
from dispreg._export.graph import Node, as_number, in_order, take, total, where
from dispreg._export.predictors import Variance, new_level_variance
from dispreg._export.response import TracedPredictors
from dispreg._export.row import Row
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.new_levels import (
    FEWEST_OTHER_NODES,
    MOST_OTHER_NODES,
    NODES_PER_VARIANCE,
    effects_move_prediction,
    even_grid,
)
from dispreg._linalg.joint import MEAN


class _Point(NamedTuple):
    """A point of one part's quadrature rule: a value of its predictor, with a weight."""

    predictor: Node
    weight: Node


def _mean_rule(predictor: Node, variance: Variance) -> list[_Point]:
    scores, weights = even_grid(0)
    pairs = zip(scores, weights / weights.sum(), strict=True)
    deviation = sqrt(variance.value)
    return [_Point(predictor + deviation * score, as_number(weight)) for score, weight in pairs]


def _hermite_rule(predictor: Node, variance: Variance, slope: Node) -> list[_Point]:
    """Give each row the rule that its variance calls for, padded with points of no weight."""
    bound = math.inf if slope.constant is None else variance.bound * slope.constant**2
    n_points = int(min(FEWEST_OTHER_NODES + NODES_PER_VARIANCE * bound, MOST_OTHER_NODES))
    sizes = range(FEWEST_OTHER_NODES, n_points + 1)
    scores = np.zeros((n_points, len(sizes)))
    weights = np.zeros_like(scores)
    for rule, size in enumerate(sizes):
        scores[:size, rule], weights[:size, rule] = np.polynomial.hermite_e.hermegauss(size)
    weights /= weights.sum(axis=0)
    n_extra = floor(variance.value * slope * slope * NODES_PER_VARIANCE)
    chosen = where(n_extra > 0, minimum(n_extra, len(sizes) - 1), 0.0)
    deviation = sqrt(variance.value)
    return [
        _Point(predictor + deviation * take(point_scores, chosen), take(point_weights, chosen))
        for point_scores, point_weights in zip(scores, weights, strict=True)
    ]


def _parts_behind_mean(model: FittedModel, var_weights: Node) -> list[int]:
    """Find the parts that the family's mean reads. Effects on the others average out exactly."""
    markers = [Node("marker") for _ in model.encodings]
    mean = TracedPredictors.of(model.response, markers, var_weights).mean_node()
    used = set(in_order([mean]))
    return [part for part, marker in enumerate(markers) if marker in used]


def average_over_new_levels(
    model: FittedModel, row: Row, predictors: Sequence[Node], var_weights: Node, mean: Node
) -> Node:
    """Give the expectation of y, which is ``mean`` in a row that has no unseen level."""
    response = model.response
    if not (effects_move_prediction(response) and model.has_level_variances):
        return mean
    centre = TracedPredictors.of(response, predictors, var_weights)
    rules = [[_Point(predictor, as_number(1.0))] for predictor in predictors]
    variances = []
    for part in _parts_behind_mean(model, var_weights):
        variance = new_level_variance(model, part, row)
        if not variance.bound:
            continue
        variances.append(variance.value)
        if part == MEAN:
            rules[part] = _mean_rule(predictors[part], variance)
        else:
            rules[part] = _hermite_rule(predictors[part], variance, centre.slope_node(part))
    if not variances:
        return mean

    def integrate(fixed: list[Node]) -> Node:
        """Integrate over the parts that follow those whose predictors are fixed."""
        if len(fixed) == len(rules):
            return TracedPredictors.of(response, fixed, var_weights).mean_node()
        points = rules[len(fixed)]
        return total(integrate([*fixed, point.predictor]) * point.weight for point in points)

    return where(total(variances) > 0, integrate([]), mean)
