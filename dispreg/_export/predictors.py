"""A part's linear predictor, and the variance that unseen levels leave in it."""

import math
from typing import NamedTuple

import numpy as np

from dispreg._export.functions import clip
from dispreg._export.graph import Node, apply, as_number, equal, take, total, where
from dispreg._export.row import Row
from dispreg._export.terms import contribution, find_cell, has_unseen_level
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._terms.grouping import CombinedLevels
from dispreg._terms.random import FittedRandomEffect, FittedRandomSlopes
from dispreg._terms.training_levels import HashedLevels


class Variance(NamedTuple):
    """The variance of a row's unknown effects, and a bound on it over all possible rows."""

    value: Node
    bound: float


def _group(term: FittedRandomEffect, row: Row) -> Node:
    """Give the place, from 1, of a row's group, or 0 for a group that the fit never saw."""
    factor = term.factor
    if isinstance(factor, HashedLevels):
        raise ValueError(
            f"The term {term.label} cannot be exported: its levels that occurred once look like "
            "identifiers, so the model has only their hashes. Pass random_effects=False, or fit "
            "without that column."
        )
    if not isinstance(factor, CombinedLevels):
        return row.code(factor) + 1
    codes = [row.code(levels) for levels in factor.factors]
    return find_cell(term.label, factor.factors, codes, factor.cells)


def _components(term: FittedRandomEffect, row: Row) -> list[Node]:
    """Give what each of a group's effects multiplies: 1, a number, or a level's indicator."""
    if not isinstance(term, FittedRandomSlopes):
        return [row.number(position) for position in term.slope_columns] or [as_number(1.0)]
    category_at = {factor.columns[0]: factor for factor in term.factors}
    components = []
    if term.has_intercept:
        components.append(as_number(1.0))
    for position in term.slope_columns:
        if factor := category_at.get(position):
            code = row.known_code(factor)
            levels = range(factor.first, len(factor.levels))
            components += [as_number(equal(code, level)) for level in levels]
        else:
            components.append(row.number(position))
    return components


def _random_effects(model: FittedModel, part: int, row: Row) -> list[Node]:
    addends = []
    start = 0
    for term in model.encodings[part].effects.values():
        components = _components(term, row)
        stop = start + len(components) * len(term.factor.levels)
        by_band = model.effects[part].values[start:stop].reshape(len(components), -1)
        group = _group(term, row)
        for component, effects in zip(components, term.components_of(by_band), strict=True):
            addends.append(take(np.append(0.0, effects), group) * component)
        start = stop
    return addends


def linear_predictor(model: FittedModel, part: int, row: Row) -> Node:
    """Give what ``FittedModel.predictor`` computes, or NULL if that is NaN."""
    encoding = model.encodings[part]
    of_singles, *of_terms = encoding.split_coef(model.coef[model.span(part)])
    slopes = of_singles[encoding.has_intercept :] / encoding.scale
    addends = [as_number(of_singles[0] if encoding.has_intercept else 0.0)]
    for position, centre, slope in zip(encoding.linear, encoding.centre, slopes, strict=True):
        addends.append((row.number(int(position)) - centre) * slope)
    for encoded, coef in zip(encoding.terms, of_terms, strict=True):
        addends.append(contribution(encoded, coef, row))
    predictor = total(addends)
    if part in model.bounds and predictor.constant is not None:
        predictor = as_number(np.clip(predictor.constant, *model.bounds[part]))
    elif part in model.bounds:
        predictor = clip(apply("nan_to_null", predictor), *model.bounds[part])
    if part == DISPERSION:
        predictor += model.response.dispersion_offset
    if part == MEAN and model.roles.offset_column is not None:
        predictor += row.complete_number(model.roles.offset_column)
    predictor = total([predictor, *_random_effects(model, part, row)])
    return predictor if predictor.constant is not None else apply("nan_to_null", predictor)


def new_level_variance(model: FittedModel, part: int, row: Row) -> Variance:
    """Give what ``FittedModel.new_level_variances`` computes."""
    encoding = model.encodings[part]
    addends = []
    bound = 0.0
    for index, term in encoding.effects.items():
        components = _components(term, row)
        basis = term.components_of(np.eye(len(components)))
        precisions = model.effects[part].precision[encoding.effect_spans[index]]
        squares = []
        for weights, precision in zip(basis.T, precisions, strict=True):
            pairs = zip(components, weights, strict=True)
            multiplier = total(component * weight for component, weight in pairs if weight)
            squares.append(multiplier * multiplier / precision)
        variance = total(squares)
        addends.append(where(_group(term, row) > 0, 0.0, variance))
        bound += math.inf if variance.constant is None else variance.constant
    for encoded in encoding.terms:
        if level_variance := model.level_variances.get((part, encoded.index)):
            addends.append(where(has_unseen_level(encoded.term, row), level_variance, 0.0))
            bound += level_variance
    return Variance(total(addends), bound)
