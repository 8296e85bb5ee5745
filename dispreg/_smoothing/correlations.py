"""The parameters that turn the basis of a correlated term, and the information on them.

In its basis a term's effects are independent, with variances d. A turn by a small angle t adds t
times the effect k, which has the larger variance, to the effect j. The covariance becomes A D A',
where A is the identity plus t at (j, k). Unlike a correlation, t keeps its meaning as d_j falls to
zero, so a singular covariance is reached as any other variance of zero is.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dispreg._objective.mixed import Effects, MixedEvaluation
from dispreg._typing import Floats

# An angle is at most this in one round. The turn is then 45 degrees, beyond which another pair of
# effects would be nearer.
_WIDEST_ANGLE = 1.0


class Turn(NamedTuple):
    """A turn adds ``sign`` times its angle times the band ``source`` to the band ``target``."""

    part: int
    source: int
    target: int
    sign: int


def turns_of(evaluation: MixedEvaluation) -> list[Turn]:
    """List a turn for each pair of bands of each correlated term."""
    turns = []
    for effects in evaluation.rows.effects:
        for label in effects.rotations:
            for first, second in combinations(effects.bands_of(label), 2):
                # The sign makes an angle mean the same rotation whichever variance is larger.
                if effects.precision[first] <= effects.precision[second]:
                    turns.append(Turn(effects.part, first, second, 1))
                else:
                    turns.append(Turn(effects.part, second, first, -1))
    return turns


def level_covariances(evaluation: MixedEvaluation, part: int, first: int, second: int) -> Floats:
    """Return each level's covariance of two bands' effects, given the coefficients.

    It follows from the variance of their sum, at one row of each level.
    """
    mode = evaluation.modes[part]
    design = mode.effects.design
    levels, rows = np.unique(design.bands[first].start, return_index=True)
    scales = np.zeros(len(design.bands))
    scales[[first, second]] = np.sqrt(mode.precision[[first, second]])
    bands = [
        replace(band, stored_values=np.full((rows.size, 1), scale))
        for band, scale in zip(design.take_rows(rows).bands, scales, strict=True)
    ]
    of_sum = mode.inverse.variances(replace(design, bands=tuple(bands)))[1]
    for band in (first, second):
        of_sum -= scales[band] ** 2 * mode.diagonal[design.spans[band]][levels]
    covariances = np.zeros(design.bands[first].size)
    covariances[levels] = of_sum / (2 * scales[first] * scales[second] * evaluation.rows.n)
    return covariances


def turn_scores(evaluation: MixedEvaluation, turns: Sequence[Turn], covariance: Floats) -> Floats:
    """Return twice the restricted likelihood's slope in each angle.

    That is 2 E[b_j'b_k] / d_j, by the effects' posterior. ``covariance`` is the inverse of the
    coefficients' information per row.
    """
    scores = []
    for part, source, target, sign in turns:
        mode = evaluation.modes[part]
        span = evaluation.rows.layout.parts[part]
        k = mode.effects.design.spans[source]
        j = mode.effects.design.spans[target]
        loadings = evaluation.loadings(part)
        product = mode.values[j] @ mode.values[k]
        product += mode.values[j] @ mode.shift[k] + mode.shift[j] @ mode.values[k]
        product += level_covariances(evaluation, part, source, target).sum()
        product += np.sum(loadings[j] @ covariance[span, span] * loadings[k]) / evaluation.rows.n
        scores.append(2 * sign * mode.effects.precision[target] * product)
    return np.array(scores)


def working_effects(
    evaluation: MixedEvaluation, part: int, turns: Sequence[Turn]
) -> tuple[list[int], Floats]:
    """Return the places of a part's parameters, and for each the column dD D^-1 b.

    The parameters are all parts' log precisions, followed by the angles of the ``turns``.
    """
    mode = evaluation.modes[part]
    effects = mode.effects
    spans = effects.design.spans
    keys = evaluation.rows.effect_keys
    places = [place for place, key in enumerate(keys) if key[0] == part]
    columns = list(-evaluation.effects_by_band(part).T)
    for place, (turn_part, source, target, sign) in enumerate(turns, len(keys)):
        if turn_part == part:
            ratio = effects.precision[target] / effects.precision[source]
            column = np.zeros(mode.values.size)
            column[spans[target]] = sign * mode.values[spans[source]]
            column[spans[source]] = sign * ratio * mode.values[spans[target]]
            places.append(place)
            columns.append(column)
    return places, np.transpose(columns)


def information_with_turns(
    evaluation: MixedEvaluation, turns: Sequence[Turn], covariance: Floats
) -> Floats:
    """Return twice the average information on the log precisions and the angles."""
    if not turns:
        return evaluation.variance_information(covariance)
    information = np.zeros((evaluation.precisions.size + len(turns),) * 2)
    for part in evaluation.modes:
        places, columns = working_effects(evaluation, part, turns)
        block = evaluation.average_information(part, columns, covariance)
        information[np.ix_(places, places)] = block
    return information


def boundary_curvatures(
    evaluation: MixedEvaluation, turns: Sequence[Turn], precision_scores: Floats
) -> Floats:
    """Return twice the curvature in each angle that the average information lacks.

    A turn adds t^2 d_k to the variance d_j. That costs likelihood wherever d_j is held at zero, and
    Newton's steps overshoot if it is ignored. ``precision_scores`` are twice the slopes in the log
    precisions.
    """
    parts = [part for part, _ in evaluation.rows.effect_keys]
    curvatures = []
    for part, source, target, _ in turns:
        precision = evaluation.modes[part].effects.precision
        score = max(precision_scores[parts.index(part) + target], 0)
        curvatures.append(2 * score * precision[target] / precision[source])
    return np.array(curvatures)


def turned(effects: Effects, turns: Sequence[Turn], angles: Floats) -> Effects:
    """Return a part's effects after the turns, in the basis where they are again independent."""
    shear = np.eye(effects.precision.size)
    for (part, source, target, sign), angle in zip(turns, angles, strict=True):
        if part == effects.part:
            shear[target, source] = sign * np.clip(angle, -_WIDEST_ANGLE, _WIDEST_ANGLE)
    for label in effects.rotations:
        bands = effects.bands_of(label)
        root = shear[np.ix_(bands, bands)] / np.sqrt(effects.precision[bands])
        axes, deviations, _ = np.linalg.svd(root)
        # Each new axis takes the place and the direction of the nearest old one, so that a
        # parameter keeps its meaning from round to round.
        order = linear_sum_assignment(-np.abs(axes))[1]
        rotation = axes[:, order] * np.copysign(1, axes[:, order].diagonal())
        effects = effects.rotated(label, rotation, deviations[order] ** -2)
    return effects
