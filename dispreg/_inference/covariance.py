"""The covariance of the coefficients, and what the choice of the smoothing adds to it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._inference.clusters import cluster_products
from dispreg._linalg.cholesky import solve_definite
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

COV_TYPES = ("expected", "observed", "sandwich", "cluster")
_LOG_STRENGTH_STEP = 0.25
# As shares of a typical coefficient's information: the least that a direction counts for, which
# gives it 10^5 times the typical standard error; and the most negative that is still rounding.
# Differences of a censored likelihood give the information to about 1e-8.
_LEAST_INFORMATION = 1e-10
_ROUNDING = -1e-5


class Sandwich(NamedTuple):
    """Per row: the inverse of the estimating equations' slope, and the scores' covariance.

    The slope includes the smoothing penalty's curvature, ``ridge``. The ``meat`` does not.
    """

    inverse: Floats
    meat: Floats
    ridge: Floats
    n: float
    is_inverse: bool = False  # whether the slope is just the meat and the ridge
    # The places of the coefficients that the information does not determine, and that one cluster
    # alone determines: one place for each such direction.
    undetermined: Sequence[int] = ()
    of_one_cluster: Sequence[int] = ()

    def covariance(self) -> Floats | None:
        """The penalty counts as a prior, so that a spline's errors allow for its bias."""
        matrix = self.inverse
        if not self.is_inverse:
            matrix = matrix @ (self.meat + np.diag(self.ridge)) @ matrix.T
        return (matrix + matrix.T) / (2 * self.n) if (matrix.diagonal() >= 0).all() else None


def _inverse_with_flat_directions(
    iterate: Iterate, matrix: Floats
) -> tuple[Floats, list[int]] | None:
    """Invert an information that is flat in some directions, and say where they lie.

    A level that is all censored or all zero takes its coefficient far out, where the likelihood is
    flat. That direction gets a vast variance, and every other keeps its own. The result is None if
    the likelihood clearly curves upwards, since the fit is then at no maximum.
    """
    typical = iterate.evaluation.total_information[iterate.layout.part_of]
    scale = np.sqrt(np.maximum(matrix.diagonal(), typical))
    scaled = matrix / np.outer(scale, scale)
    if not np.isfinite(scaled).all():
        return None
    sizes, directions = np.linalg.eigh(scaled)
    if sizes[0] < _ROUNDING:
        return None
    slopes_only = np.abs(directions) * ~iterate.layout.is_intercept[:, None]
    places = slopes_only[:, sizes < _LEAST_INFORMATION].argmax(axis=0).tolist()
    inverse = directions / np.maximum(sizes, _LEAST_INFORMATION) @ directions.T
    return inverse / np.outer(scale, scale), places


def sandwich(
    iterate: Iterate,
    cov_type: str,
    penalty_form: Floats | None = None,
    clusters: Indices | None = None,
) -> Sandwich | None:
    """None where the fit is not at a maximum.

    ``penalty_form`` stands for a penalty that shrinks the fit (Wu, Zhang and Xu, section 2.3).
    """
    kind = "expected" if cov_type == "expected" else "observed"
    bread = iterate.information(kind) + (0 if penalty_form is None else penalty_form)
    inverse = solve_definite(bread, np.eye(len(bread)))
    undetermined: list[int] = []
    if inverse is None:
        if (repaired := _inverse_with_flat_directions(iterate, bread)) is None:
            return None
        inverse, undetermined = repaired
    of_one_cluster: list[int] = []
    if clusters is not None:
        meat, of_one_cluster = cluster_products(iterate, clusters)
    elif cov_type == "sandwich":
        meat = iterate.evaluation.score_products()
    else:
        meat = iterate.unsmoothed_information(kind)
    if undetermined:
        # The scores are as flat as the information there, and would cancel the vast variance.
        meat = meat + (np.linalg.inv(inverse) - bread)
    is_inverse = cov_type == kind and penalty_form is None
    ridge = iterate.problem.ridge[iterate.columns]
    return Sandwich(
        inverse, meat, ridge, iterate.problem.n, is_inverse, undetermined, of_one_cluster
    )


def _second_moment(
    spectrum: Floats, loads: Floats, strength: float, strengths: Floats, others: Floats
) -> Floats:
    """What averaging over a penalty's ``strengths`` adds to the error, along its axes.

    Each has the weight of its restricted likelihood, times a prior that is flat in the variance of
    the curve's wiggles. One flat in their standard deviation covered 90% of a faint curve, not 94%.
    ``others`` are the other penalties, as strengths of this one.
    """
    change = (strengths - strength)[:, None]
    growth = np.maximum(1 + change * spectrum, 1e-12)
    shrink = change / growth
    deviance = shrink @ loads**2 + np.log(growth / (strengths[:, None] + others)).sum(axis=1)
    deviance += 2 * np.log(strengths)
    weights = np.exp((deviance.min() - deviance) / 2)
    weights /= weights.sum()
    moves = shrink * loads
    return moves.T * weights @ moves + np.diag(np.maximum(-weights @ shrink, 0))


def smoothing_error(iterate: Iterate) -> Floats | None:
    """The covariance that is added because strengths were estimated, if any were.

    A strength that came out far too high leaves a curve straight and its errors small. So each
    is integrated out on the quadratic model, in which a change of it is an update of low rank.
    """
    if iterate.problem.smoothing is None:
        return None
    roughness, strength, automatic, _, _ = iterate.problem.smoothing.take(iterate.columns)
    n, size = iterate.problem.n, iterate.coef.size
    if (inverse := solve_definite(n * iterate.information("expected"), np.eye(size))) is None:
        return None
    information = n * iterate.unsmoothed_information("expected").diagonal()
    added, precision = np.zeros((size, size)), strength * roughness
    for group in iterate.layout.groups:
        for row, is_free in enumerate(automatic[:, group] & (roughness[:, group] > 0)):
            if not (own := group.start + np.flatnonzero(is_free)).size:
                continue
            rough, typical = roughness[row, own], information[own].mean()
            # From hardly any smoothing, to a fit in the penalty's null space.
            low, high = np.log([1e-2 * typical / rough.max(), 1e4 * typical / rough.min()])
            columns = inverse[:, own] * np.sqrt(rough)
            spectrum, axes = np.linalg.eigh(np.sqrt(rough)[:, None] * columns[own])
            moment = _second_moment(
                spectrum,
                axes.T @ (np.sqrt(rough) * iterate.coef[own]),
                strength[row, own[0]],
                np.exp(np.arange(low, high, _LOG_STRENGTH_STEP)),
                np.delete(precision[:, own], row, axis=0).sum(axis=0) / rough,
            )
            loadings = columns @ axes
            added += loadings @ moment @ loadings.T
    return (added + added.T) / 2
