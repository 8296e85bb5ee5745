"""The covariance of the fitted coefficients."""

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.point import Point
from dispreg._typing import Floats

COV_TYPES = ("expected", "observed", "sandwich")


def score_products(point: Point) -> Floats:
    """The scores' covariance per row. A sampling weight enters it squared, and a count once."""
    likelihood, score = point.block.problem.likelihood, point.rows.score
    mean, dispersion = score * (likelihood.n if likelihood.is_sampled else 1 / likelihood.share)
    return point.block.gram(
        (score[MEAN] * mean, score[MEAN] * dispersion, score[DISPERSION] * dispersion)
    )


def covariance(point: Point, cov_type: str, penalty_form: Floats | None = None) -> Floats | None:
    """(H + P)^-1 M (H + P)^-1 / n, or None where H + P is not positive definite.

    P stands for a penalty that shrinks the fit (Wu, Zhang and Xu, section 2.3). H includes the
    splines' penalty, which makes theirs the Bayesian covariance.
    """
    information = point.information("expected" if cov_type == "expected" else "observed")
    bread = information if penalty_form is None else information + penalty_form
    inverse = solve_definite(bread, np.eye(len(bread)))
    if inverse is None:
        return None
    if cov_type == "sandwich":
        meat = score_products(point) + np.diag(point.block.problem.ridge[point.block.columns])
        inverse = inverse @ meat @ inverse
    elif penalty_form is not None:
        inverse = inverse @ information @ inverse
    if not (inverse.diagonal() >= 0).all():
        return None
    return (inverse + inverse.T) / (2 * point.block.problem.likelihood.n)
