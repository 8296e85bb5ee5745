"""The distribution of y in a group that the fit never saw.

The group's effect on each linear predictor is unknown, and normal about zero. So y has a mixture of
the family's distributions, which is integrated here on a grid of those effects.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import Identity, TanHalf
from dispreg._distributions.mixture import mixture_of
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import MEAN
from dispreg._objective.likelihood import Response
from dispreg._typing import Floats, Indices, PerRow

# The mean's effect is taken at equally spaced normal scores up to this far out. That is enough for
# y's variance under a log link, whose integrand peaks at twice the effect's standard deviation.
_FARTHEST_SCORE = 7.5
# The normal scores lie at most this far apart. The trapezoid rule then integrates the normal
# density itself with an error of about exp(-2 pi^2 / 0.75^2), which is rounding.
_WIDEST_SPACING = 0.75
# Neighbouring components of the mixture may lie this many of their own standard deviations apart.
# The trapezoid rule then errs by exp(-2 pi^2 / 1.3^2), which is 1e-5.
_COMPONENT_GAP = 1.3
# The spacing is halved at most this often, to 161 components. An effect that needs more has over
# 190 times the variance of y within a group, and is allowed for by widening the distribution.
_MOST_HALVINGS = 3
# An effect on the dispersion or the shape needs few Gauss-Hermite nodes, since it moves no
# component away from the others. It gets more of them as its variance grows.
FEWEST_OTHER_NODES = 3
NODES_PER_VARIANCE = 4
MOST_OTHER_NODES = 9
# A mixture's components are evaluated side by side up to this many rows in all. That spares
# Python's overhead on few rows, and keeps the arrays of several quantiles in the CPU cache: nine
# quantiles take a third longer with twice as many.
_BLOCK_ROWS = 1 << 13


def component_blocks(n_components: int, n_rows: int) -> list[slice]:
    """Cut a mixture's components into the blocks that are evaluated side by side."""
    size = max(_BLOCK_ROWS // n_rows, 1)
    return [slice(start, start + size) for start in range(0, n_components, size)]


def _equal_columns(matrix: Indices) -> list[Indices]:
    """Group the numbers of a matrix's columns that are equal."""
    if (matrix == matrix[:, :1]).all():
        return [np.arange(matrix.shape[1])]
    groups = np.unique(matrix, axis=1, return_inverse=True)[1].ravel()
    return [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]


def effects_move_prediction(response: Response) -> bool:
    """Effects that are symmetric about zero move no median, direction or linear mean."""
    family = response.family
    is_linear = family.mean_is_mu and isinstance(response.mean_link, Identity | TanHalf)
    return not (is_linear or family.predicts_median)


def even_grid(n_halvings: int) -> tuple[Floats, Floats]:
    """Return equally spaced normal scores, and their unscaled weights."""
    n_per_side = round(_FARTHEST_SCORE / _WIDEST_SPACING) * 2**n_halvings
    scores = np.linspace(-_FARTHEST_SCORE, _FARTHEST_SCORE, 2 * n_per_side + 1)
    return scores, np.exp(-(scores**2) / 2)


@dataclass(frozen=True)
class _Grid:
    """A mixture's components lie ``scores`` standard deviations from some rows' predictors.

    ``deviations`` are indexed by part and row, and ``scores`` by part and component.
    """

    predictors: Predictors
    deviations: Floats
    scores: Floats
    weights: Floats

    @property
    def var_weights(self) -> PerRow:
        return self.predictors.var_weights

    def take_rows(self, rows: Indices) -> "_Grid":
        predictors = self.predictors.take_rows(rows)
        return _Grid(predictors, self.deviations[:, rows], self.scores, self.weights)

    def predictors_by_block(self) -> Iterator[tuple[Predictors, Floats]]:
        """Yield blocks of components with their rows end to end, and those components' weights."""
        for block in component_blocks(self.weights.size, self.deviations.shape[1]):
            steps = self.scores[:, block, None] * self.deviations[:, None, :]
            yield self.predictors.repeated(steps), self.weights[block]

    def blocks(self) -> tuple[Sequence[Distribution], Floats]:
        return [block.distribution for block, _ in self.predictors_by_block()], self.weights

    def centre(self) -> Distribution:
        return self.predictors.distribution


@dataclass(frozen=True)
class NewLevels:
    """Rows at effects of zero, and the ``variances`` of their unknown effects, by part and row."""

    predictors: Predictors
    variances: Floats

    def take_rows(self, rows: Indices) -> "NewLevels":
        return NewLevels(self.predictors.take_rows(rows), self.variances[:, rows])

    @cached_property
    def variance_ratio(self) -> Floats:
        """The variance of the mean's effect, over that of y within a group on the same scale."""
        return self.variances[MEAN] * self.predictors.mean_information

    @cached_property
    def _halvings(self) -> Indices:
        """How often the spacing of each row's grid must be halved.

        The information on the mean is also taken two standard deviations of the effect to either
        side, since a count, for example, has less relative noise in a group with a high mean.
        """
        step = 2 * np.sqrt(self.variances[MEAN])
        information = [
            self.predictors.moved(MEAN, side * step).mean_information for side in (-1, 1)
        ]
        ratio = np.fmax(self.variances[MEAN] * np.fmax(*information), self.variance_ratio)
        needed = _WIDEST_SPACING * np.sqrt(1 + np.nan_to_num(ratio)) / _COMPONENT_GAP
        return np.clip(np.ceil(np.log2(needed)), 0, _MOST_HALVINGS + 1).astype(np.intp)

    @cached_property
    def _n_other_nodes(self) -> Indices:
        """The number of Gauss-Hermite nodes, by part after the mean and by row."""
        slopes = np.broadcast_arrays(*self.predictors.slopes[MEAN + 1 :], self.variances[MEAN])[:-1]
        variances = np.nan_to_num(self.variances[MEAN + 1 :] * np.square(slopes))
        n_nodes = np.minimum(
            FEWEST_OTHER_NODES + np.floor(NODES_PER_VARIANCE * variances), MOST_OTHER_NODES
        )
        return np.where(variances > 0, n_nodes, 1).astype(np.intp)

    def groups(self) -> list[Indices]:
        """Group the rows that share a grid. ``is_too_sharp`` and ``mixture`` are for one group."""
        halvings = np.where(self.variances[MEAN] > 0, self._halvings, -1)
        return _equal_columns(np.vstack([halvings, self._n_other_nodes]))

    @property
    def is_too_sharp(self) -> bool:
        """Whether the mean's effect is so large beside the noise that no grid can follow it."""
        return bool(self._halvings.max() > _MOST_HALVINGS)

    def _grid(self, centre: Predictors, n_halvings: int) -> "_Grid":
        mean_rule = (np.zeros(1), np.ones(1))
        if self.variances[MEAN].any():
            mean_rule = even_grid(n_halvings)
        other_rules = map(np.polynomial.hermite_e.hermegauss, self._n_other_nodes.max(axis=1))
        scores_by_part, weights_by_part = zip(mean_rule, *other_rules, strict=True)
        scores = np.array(list(itertools.product(*scores_by_part))).T
        weights = np.prod(list(itertools.product(*weights_by_part)), axis=1)
        return _Grid(centre, np.sqrt(self.variances), scores, weights / weights.sum())

    def mean(self) -> Floats:
        """Return the expectation of y over all groups."""
        total = np.zeros(self.variances.shape[1])
        # Each row keeps its own number of nodes, so that it does not depend on the other rows.
        for rows in _equal_columns(self._n_other_nodes):
            group = self.take_rows(rows)
            for block, weights in group._grid(group.predictors, 0).predictors_by_block():
                total[rows] += weights @ block.mean.reshape(weights.size, -1)
        return total

    def mixture(self, mean_step: Floats | float = 0.0) -> Distribution:
        """Return the distribution of y, after any step in the mean's predictor.

        If ``is_too_sharp``, only its mean and its variance are right.
        """
        n_halvings = 0 if self.is_too_sharp else int(self._halvings.max())
        return mixture_of(self._grid(self.predictors.moved(MEAN, mean_step), n_halvings))
