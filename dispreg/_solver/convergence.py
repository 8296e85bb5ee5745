"""Telling a degenerate fit from a good one. The likelihood is unbounded."""

import math

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.fit import Status
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg.families import Family

# A fit has collapsed once rounding is this share of the standard deviation it claims.
COLLAPSE_NOISE = 1e-3
# A residual of this many rounding errors counts as zero.
_NEGLIGIBLE = 1e5
# Per coefficient, this is what a normal log dispersion of variance 2 gives.
_ORDINARY_CONCENTRATION = 1.0


def noise(point: Point) -> float:
    """The rounding error of the mean's predictor, in information units."""
    return point.block.problem.likelihood.rounding_error * math.sqrt(point.total_information[MEAN])


def has_collapsed(point: Point, noise: float) -> bool:
    return point.block.designs[DISPERSION].size > 0 and noise > COLLAPSE_NOISE


def _interpolates(problem: Problem, n_coefficients: int) -> bool:
    """Whether this many mean coefficients would have fitted any y exactly."""
    design = problem.designs[MEAN]
    if n_coefficients == design.size and problem.likelihood.n >= 2 * n_coefficients:
        return False
    return n_coefficients >= max(problem.n_distinct_rows, 2)


def _exact_fit(point: Point) -> Point | None:
    """The point without its idle columns, if its mean reproduces every y."""
    problem, columns = point.block.problem, point.block.columns
    information = point.row_information[MEAN]
    negligible = _NEGLIGIBLE * problem.likelihood.rounding_error
    if not (np.abs(point.rows.score[MEAN]) <= negligible * information).all():
        return None
    in_mean = problem.part_of[columns] == MEAN
    keep = problem.is_intercept[columns] | (in_mean & (np.abs(point.coef) > negligible))
    if _interpolates(problem, int(np.sum(keep & in_mean))):
        return None
    coef = point.coef[keep]
    coef[-1] = point.predictors()[DISPERSION][np.argmax(information)]
    return problem.block(columns[keep]).at(coef)


def diagnose(point: Point, symptom: Status) -> tuple[Point, Status]:
    """Name the cause of a failure."""
    if not point.block.designs[DISPERSION].size:
        return point, symptom
    if (exact := _exact_fit(point)) is not None:
        return exact, Status.EXACT
    return point, Status.COLLAPSED if few_rows_hold_all(point, 1e9) else symptom


def few_rows_hold_all(point: Point, ratio: float) -> bool:
    """Whether some row has so many times the median row's information on the mean."""
    per_row = point.row_information[MEAN] / point.block.problem.likelihood.share
    return bool(per_row.max() > ratio * np.median(per_row) > 0)


def concentration(point: Point) -> float:
    """How far the dispersion piles the mean's information on a few rows, beyond the ordinary.

    This is log det of that information, less the same at a constant dispersion and an allowance
    per coefficient. Near a collapse it grows as fast as twice the log-likelihood does.
    """
    return point.remember("concentration", _concentration)


def _concentration(point: Point) -> float:
    mean, dispersion = point.block.designs
    if not mean.size or dispersion.size <= dispersion.has_intercept:
        return 0.0
    likelihood = point.block.problem.likelihood
    eta, zeta = point.predictors()
    level = likelihood.evaluate(eta, np.full_like(zeta, likelihood.share @ zeta))
    if level is None:
        return 0.0
    fitted, constant = point.row_information[MEAN], level.information[MEAN]
    if likelihood.share @ np.square(np.log(fitted / constant)) < _ORDINARY_CONCENTRATION / 2:
        return 0.0
    problem, columns = point.block.problem, point.block.columns[: mean.size]
    ridge = np.diag(problem.ridge[columns])
    ours, theirs = (np.linalg.slogdet(mean.cross(mean, w) + ridge)[1] for w in (fitted, constant))
    excess = ours - theirs - _ORDINARY_CONCENTRATION * problem.count(columns)[MEAN]
    return float(excess) if 0 < excess < np.inf and mean.size < likelihood.y.size else 0.0


def family_note(point: Point) -> str | None:
    """What the family says of the fitted parameters."""
    likelihood = point.block.problem.likelihood
    family = likelihood.response.family._averaging(likelihood.var_weights)
    if type(family)._fit_note is Family._fit_note:
        return None
    mu, phi, _ = likelihood.parameters(*point.predictors())
    return family._fit_note(likelihood.y, mu, phi, likelihood.weights)


def rests_on_the_barrier(point: Point) -> bool:
    """Whether only the barrier keeps some rows' mean from the end of its range."""
    mean, likelihood = point.block.designs[MEAN], point.block.problem.likelihood
    if not (mean.size and likelihood.has_mean_barrier):
        return False
    if (pull := likelihood.barrier_scores(*point.predictors())) is None:
        return False
    gradient = mean.moments(pull, point.row_information[MEAN]).table[0]
    step = solve_definite(point.information("expected")[: mean.size, : mean.size], gradient)
    return step is None or bool(np.abs(mean.predict(step)).max() > 0.05)
