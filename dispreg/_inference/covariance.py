"""The covariance of the coefficients, and what the choice of the smoothing adds to it."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dispreg._inference.clusters import cluster_products
from dispreg._linalg.cholesky import solve_definite
from dispreg._objective.quadrature import QuadratureEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

# These are the values that ``cov_type`` may take in a likelihood fit.
COV_TYPES = ("auto", "expected", "observed", "sandwich", "cluster", "small_sample")
# A smoothing strength is integrated out in steps of this size in its logarithm, which is small
# beside the spread of that logarithm's estimate.
_LOG_STRENGTH_STEP = 0.25
# A direction of the coefficients counts as having at least this share of a typical coefficient's
# information, which gives it 10^5 times the typical standard error.
_LEAST_INFORMATION = 1e-10
# An eigenvalue of the information may be this negative, as a share of a typical coefficient's, and
# still be rounding. Differences of a censored likelihood give the information to about 1e-8.
_MOST_NEGATIVE_INFORMATION = -1e-5


class Sandwich(NamedTuple):
    """The factors of a sandwich covariance, each for one row of the sample.

    ``inverse`` is the inverse of the estimating equations' slope, which includes the smoothing
    penalty's curvature, ``ridge``. ``meat`` is the scores' covariance, which does not.
    """

    inverse: Floats
    meat: Floats
    ridge: Floats
    n: float
    # If the slope equals the meat plus the ridge, the sandwich reduces to the slope's inverse.
    is_inverse: bool = False
    # Each direction that the information does not determine has its main coefficient listed here.
    undetermined: Sequence[int] = ()
    # Each direction that one cluster alone determines has its main coefficient listed here.
    of_one_cluster: Sequence[int] = ()
    # A likelihood ratio in each of these parts is to be divided by its factor.
    tail_factors: Mapping[int, float] = {}
    # For each part listed, this gives a test's denominator degrees of freedom. It takes contrasts
    # of the part's coefficients, as columns.
    denominator_df: Mapping[int, Callable[[Floats], float]] = {}
    # If the meat has Kenward and Roger's term, a test needs no other allowance for a small sample.
    is_small_sample: bool = False

    def covariance(self) -> Floats | None:
        """Return the coefficients' covariance, or None if a variance is negative.

        The smoothing penalty counts as a prior, so that a spline's errors allow for its bias.
        """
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
    if sizes[0] < _MOST_NEGATIVE_INFORMATION:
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
    """Return the factors of the covariance, or None if the fit is not at a maximum.

    ``penalty_form`` stands for a penalty that shrinks the fit (Wu, Zhang and Xu, section 2.3).
    """
    kind = "expected" if cov_type == "expected" else "observed"
    bread = iterate.information(kind) + (0 if penalty_form is None else penalty_form)
    inverse = solve_definite(bread, np.eye(len(bread)))
    undetermined: list[int] = []
    if inverse is None:
        repaired = _inverse_with_flat_directions(iterate, bread)
        if repaired is None:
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
        # In an undetermined direction the scores vary as little as the information, which would
        # cancel its vast variance. So the meat gets the same floor that the information got.
        meat = meat + (np.linalg.inv(inverse) - bread)
    is_inverse = cov_type == kind and penalty_form is None
    if isinstance(iterate.evaluation, QuadratureEvaluation):
        meat = meat + iterate.evaluation.scores_from_variance(inverse)
        is_inverse = False
    ridge = iterate.problem.ridge[iterate.columns]
    return Sandwich(
        inverse, meat, ridge, iterate.problem.n, is_inverse, undetermined, of_one_cluster
    )


def _second_moment(
    spectrum: Floats, loads: Floats, strength: float, strengths: Floats, other_penalties: Floats
) -> Floats:
    """Return what averaging over a penalty's ``strengths`` adds to the error, along its axes.

    Each strength has the weight of its restricted likelihood, times a prior that is flat in the
    variance of the penalised coefficients. With a prior flat in their standard deviation, bands
    covered 90% of a faint curve, not 94%. ``other_penalties`` are given as strengths of this one.
    """
    change = (strengths - strength)[:, None]
    growth = np.maximum(1 + change * spectrum, 1e-12)
    shrink = change / growth
    log_determinant = np.log(growth / (strengths[:, None] + other_penalties)).sum(axis=1)
    deviance = shrink @ loads**2 + log_determinant + 2 * np.log(strengths)
    weights = np.exp((deviance.min() - deviance) / 2)
    weights /= weights.sum()
    moves = shrink * loads
    return moves.T * weights @ moves + np.diag(np.maximum(-weights @ shrink, 0))


def smoothing_error(iterate: Iterate, tail_factors: Mapping[int, float]) -> Floats | None:
    """Return the covariance that is added because smoothing strengths were estimated, if any were.

    A strength that came out far too high leaves a curve straight and its errors small. So each
    is integrated out on the quadratic model, in which a change of it is an update of low rank.
    """
    if iterate.problem.smoothing is None:
        return None
    roughness, strength, automatic, _, _ = iterate.problem.smoothing.take(iterate.columns)
    n = iterate.problem.n
    size = iterate.coef.size
    inverse = solve_definite(n * iterate.information("expected"), np.eye(size))
    if inverse is None:
        return None
    information = n * iterate.unsmoothed_information("expected").diagonal()
    precision = strength * roughness
    added = np.zeros((size, size))
    for group in iterate.layout.groups:
        tail_factor = tail_factors.get(iterate.layout.part_of[group.start], 1.0)
        for penalty, is_tuned in enumerate(automatic[:, group] & (roughness[:, group] > 0)):
            places = group.start + np.flatnonzero(is_tuned)
            if not places.size:
                continue
            diagonal = roughness[penalty, places]
            root = np.sqrt(diagonal)
            typical = information[places].mean()
            # The strengths run from hardly any smoothing to a fit in the penalty's null space.
            low, high = np.log([1e-2 * typical / diagonal.max(), 1e4 * typical / diagonal.min()])
            columns = inverse[:, places] * root
            spectrum, axes = np.linalg.eigh(root[:, None] * columns[places])
            moment = _second_moment(
                spectrum,
                axes.T @ (root * iterate.coef[places]) / np.sqrt(tail_factor),
                strength[penalty, places[0]],
                np.exp(np.arange(low, high, _LOG_STRENGTH_STEP)),
                np.delete(precision[:, places], penalty, axis=0).sum(axis=0) / diagonal,
            )
            loadings = columns @ axes
            added += tail_factor * loadings @ moment @ loadings.T
    return (added + added.T) / 2
