"""The robust estimator's covariance and its quasi-deviance test."""

import numpy as np
from scipy import stats

from dispreg._inference.comparison import NestedTestResult, coordinates, edf_added
from dispreg._inference.covariance import score_products
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.robust import RobustLikelihood
from dispreg._solver.point import Point
from dispreg._typing import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE_EIGENVALUE = 0.02


def _robust(point: Point) -> RobustLikelihood:
    likelihood = point.block.problem.likelihood
    assert isinstance(likelihood, RobustLikelihood)
    return likelihood


def _bread_and_meat(point: Point) -> tuple[Floats, Floats]:
    """The paper's M and Q per row, for the calibrated scores, and with the splines' penalty."""
    likelihood, block = _robust(point), point.block
    mu, phi, (along_mu, along_phi) = likelihood.parameters(*block.designs.predictors(point.coef))
    x = along_mu * np.sqrt(likelihood.family._information(mu, phi)[0])
    z, m = along_phi, likelihood.moments(mu, phi, full=True)
    (first, second), share = likelihood.calibration, likelihood.share * likelihood.leverage
    bread = block.gram(
        (share * first * m.ar * x * x, share * first * m.au * x * z, share * second * m.bu * z * z)
    )
    mean, dispersion = block.designs
    bread[mean.size :, : mean.size] = dispersion.cross(mean, share * second * m.br * x * z)
    share, x, z = share * likelihood.leverage, first * x, second * z
    if likelihood.is_sampled:
        share = share * likelihood.weights
    meat = block.gram((share * m.aa * x * x, share * m.ab * x * z, share * m.bb * z * z))
    ridge = np.diag(block.problem.ridge[block.columns])
    return bread + ridge, meat + ridge


def robust_covariance(point: Point, cov_type: str, penalty_form: Floats | None) -> Floats | None:
    bread, meat = _bread_and_meat(point)
    if cov_type == "observed":
        meat = score_products(point)
    if penalty_form is not None:
        bread = bread + penalty_form
    scale = np.sqrt(np.abs(bread.diagonal()))
    balanced = bread / np.outer(scale, scale)
    if not np.isfinite(balanced).all() or (bread.size and np.linalg.cond(balanced) > 1e12):
        return None
    inverse = np.linalg.inv(balanced) / np.outer(scale, scale)
    result = inverse @ meat @ inverse.T / _robust(point).n
    return (result + result.T) / 2


def weighted_chi_square_tail(statistic: float, weights: Floats) -> float:
    """By Ruben's series, whose terms are all positive, so that it holds far into the tail."""
    small = weights < _NEGLIGIBLE_EIGENVALUE * weights.max()
    statistic, weights = statistic - weights[small].sum(), weights[~small]
    if statistic <= 0:
        return 1.0
    if stats.chi2.sf(statistic / weights.max(), weights.size) == 0:
        return 0.0
    # The sum is a chi-square in units of the least weight, with a random number of extra terms.
    least = weights.min()
    extra = np.arange(int((statistic + weights.max() * (80 + 2 * weights.size)) / least))
    mass = np.ones(1)
    for weight in weights:
        mass = np.convolve(mass, stats.nbinom.pmf(extra, 0.5, least / weight))[: extra.size]
    return float(min(mass @ stats.chi2.sf(statistic / least, weights.size + 2 * extra), 1))


def _statistic(reduced: Point, full: Point) -> float:
    """Twice each part's score, integrated from the reduced fit with the other part at the full."""
    small, large = _robust(reduced), _robust(full)
    eta, zeta = reduced.predictors()
    phi = small.parameters(eta, zeta)[1] * small.var_weights
    response = large.response
    origin = (
        eta + small.offset - large.offset,
        response.dispersion_link(phi) - response.dispersion_offset,
    )
    end, total = full.predictors(), 0.0
    for part in (MEAN, DISPERSION):
        if not full.block.designs[part].size:
            continue
        change = end[part] - origin[part]
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            at = list(end)
            at[part] = origin[part] + change * (1 + node) / 2
            rows = large.evaluate(*at)
            total += (
                np.nan
                if rows is None
                else weight * rows.score[part] @ change / large.calibration[part]
            )
    return float(large.n * total)


def _eigenvalues(reduced: Point, full: Point) -> Floats:
    likelihood, (bread, meat), found = _robust(full), _bread_and_meat(full), []
    for part in (MEAN, DISPERSION):
        own = full.block.problem.part_of[full.block.columns] == part
        if not own.any():
            continue
        m, q = bread[np.ix_(own, own)], meat[np.ix_(own, own)]
        inside = coordinates(
            full.block.designs[part], reduced.block.designs[part], likelihood.share
        )
        freed = np.linalg.inv(m) - inside @ np.linalg.solve(inside.T @ m @ inside, inside.T)
        ridge = np.diag(full.block.problem.ridge[full.block.columns[own]])
        found.append(np.linalg.eigvals((q - ridge) @ freed).real / likelihood.calibration[part])
    values = np.concatenate(found)
    return values[values > 1e-8 * values.max()]


def quasi_deviance_test(reduced: Point, full: Point) -> NestedTestResult:
    statistic = _statistic(reduced, full)
    weights = _eigenvalues(reduced, full)
    known = weights.size and not np.isnan(statistic)
    p_value = weighted_chi_square_tail(statistic, weights) if known else np.nan
    return NestedTestResult(statistic, edf_added(reduced, full), p_value)
