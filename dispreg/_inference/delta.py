"""The delta method, which every standard error and interval of a prediction or a term uses.

The coefficients give each row's linear predictors, and ``Predictors`` turns those into any quantity
of the row. To first order that quantity has the variance g' C g, where g is its gradient in the
row's predictors and C is their covariance. Both have the rows on their last axis, so memory is
linear in the number of rows.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from dispreg._distributions.links import Identity, Log
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import MEAN, SHAPE, part_pairs
from dispreg._linalg.matrix import DesignMatrix
from dispreg._typing import Floats, PerRow

# The relative step of a central difference is near the cube root of the machine's precision, where
# the errors of truncation and of rounding are both about 1e-10.
_STEP = 1e-5
# The step in mu is never less than this, so that a mu of exactly zero has a step too.
_LEAST_STEP = 1e-100


def _step_in_mu(predictors: Predictors) -> Floats:
    """Return a step in proportion to mu, which has the units of y."""
    size = np.abs(predictors.mu)
    if np.isinf(predictors.response.mu_range.low):
        # A mu on the whole line may be near zero by chance, and a step in proportion to it would
        # be lost in the rounding of the mean.
        size = size + np.abs(predictors.mean - predictors.mu)
    return _STEP * size + _LEAST_STEP


def gradient(
    quantity: Callable[[Predictors], Floats], predictors: Predictors, mu_scale: Floats | None = None
) -> Floats:
    """Return a row-wise quantity's derivatives along each part's predictor, by part and row.

    The quantity may read the parameters and the distribution, but not the predictors' ``values``.
    It is differenced in mu, log(phi) and the shapes' predictors, where one size of step suits every
    link, and the links' exact slopes complete the chain rule. ``mu_scale`` is the change in mu over
    which the quantity bends, if that is not the size of mu itself.
    """
    response = replace(predictors.response, mean_link=Identity(), dispersion_link=Log())
    values = [predictors.mu, np.log(predictors.unit_phi), *predictors.values[SHAPE:]]
    centre = Predictors(response, values, predictors.var_weights)
    step_in_mu = _step_in_mu(predictors) if mu_scale is None else _STEP * mu_scale
    derivatives = []
    for part, slope in enumerate(predictors.slopes):
        step = step_in_mu if part == MEAN else _STEP
        above = centre.moved(part, step)
        below = centre.moved(part, -step)
        # A step in mu is cut short at an end of its range.
        distance = above.mu - below.mu if part == MEAN else 2 * step
        derivatives.append((quantity(above) - quantity(below)) / distance * slope)
    return np.array(derivatives)


def predictor_covariance(
    designs: Sequence[DesignMatrix], independent_variances: Sequence[PerRow], covariance: Floats
) -> Floats:
    """Return the covariance of each row's linear predictors, by part, part and row.

    ``covariance`` is that of the coefficients, part after part. ``independent_variances`` are those
    of each part's errors that do not depend on the coefficients.
    """
    ends = accumulate((design.size for design in designs), initial=0)
    spans = [slice(start, stop) for start, stop in pairwise(ends)]
    by_row = np.empty((len(designs), len(designs), designs[MEAN].columns.n_rows))
    for a, b in part_pairs(len(designs)):
        by_row[a, b] = designs[a].row_products(covariance[spans[a], spans[b]], designs[b])
        by_row[b, a] = by_row[a, b]
    for part, variance in enumerate(independent_variances):
        by_row[part, part] += variance
    return by_row


def row_variance(derivatives: Floats, covariance: Floats) -> Floats:
    """Return each row's g' C g, from the results of ``gradient`` and ``predictor_covariance``."""
    return np.maximum(np.einsum("an,bn,abn->n", derivatives, derivatives, covariance), 0)


def linear_variance(design: Floats, covariance: Floats | None) -> Floats:
    """Return the variance of ``design @ coef``, whose gradient is the design itself.

    A covariance of None stands for a fit with no finite standard errors.
    """
    if covariance is None:
        return np.full(len(design), np.inf)
    return np.maximum(np.einsum("ij,ij->i", design @ covariance, design), 0)


def interval(
    value_after_step: Callable[[Floats], Floats], variance: Floats, scores: Iterable[PerRow]
) -> Floats:
    """Return each row's lower and upper end, for an estimate with this variance on a link's scale.

    The ends lie ``scores`` standard errors from the estimate on that scale. ``value_after_step``
    takes such a step from the estimate, and undoes the link.
    """
    std_error = np.sqrt(np.maximum(variance, 0))
    return np.sort([value_after_step(score * std_error) for score in scores], axis=0).T
