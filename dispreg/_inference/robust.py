"""The robust estimator's covariance and its quasi-deviance test."""

import numpy as np
from scipy import stats

from dispreg._inference.clusters import cluster_products
from dispreg._inference.comparison import NestedTestResult, edf_added
from dispreg._inference.covariance import Sandwich
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import coordinates
from dispreg._objective.robust import RobustLikelihood
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
_NEGLIGIBLE_EIGENVALUE = 0.02


def _robust(iterate: Iterate) -> RobustLikelihood:
    likelihood = iterate.problem.rows.likelihood
    assert isinstance(likelihood, RobustLikelihood)
    return likelihood


def _bread_and_meat(iterate: Iterate) -> tuple[Floats, Floats]:
    """The paper's M and Q per row, for the calibrated scores. M has the splines' penalty."""
    likelihood, rows = _robust(iterate), iterate.evaluation.rows
    _, mu, phi, derivatives = likelihood.parameters(*iterate.evaluation.predictors())
    m = likelihood.moments(mu, phi, full=True)
    # The slopes of the two standardised parameters along their predictors.
    x, z = (
        derivatives[0] * np.sqrt(likelihood.family.expected_information(mu, phi)[0]),
        derivatives[2],
    )
    left_x, left_z = likelihood.calibration[MEAN] * x, likelihood.calibration[DISPERSION] * z
    w = likelihood.case_weights * likelihood.leverage
    products = (
        left_x * m.mean_bread * x,
        left_x * m.upper_bread * z,
        left_z * m.dispersion_bread * z,
    )
    bread = rows.weighted_gram([w * each for each in products])
    mean, dispersion = rows.designs
    bread[mean.size :, : mean.size] = dispersion.cross(mean, w * left_z * m.lower_bread * x)
    w = w * likelihood.leverage * (likelihood.weights if likelihood.is_sampled else 1)
    products = (
        m.mean_meat * left_x**2,
        m.mixed_meat * left_x * left_z,
        m.dispersion_meat * left_z**2,
    )
    meat = rows.weighted_gram([w * each for each in products])
    return bread + np.diag(iterate.problem.ridge[iterate.columns]), meat


def robust_sandwich(
    iterate: Iterate, cov_type: str, penalty_form: Floats | None, clusters: Indices | None
) -> Sandwich | None:
    bread, meat = _bread_and_meat(iterate)
    of_one_cluster: list[int] = []
    if clusters is not None:
        meat, of_one_cluster = cluster_products(iterate, clusters)
    elif cov_type == "observed sandwich":
        meat = iterate.evaluation.score_products()
    if penalty_form is not None:
        bread = bread + penalty_form
    scale = np.sqrt(np.abs(bread.diagonal()))
    balanced = bread / np.outer(scale, scale)
    if not np.isfinite(balanced).all() or (bread.size and np.linalg.cond(balanced) > 1e12):
        return None
    inverse = np.linalg.inv(balanced) / np.outer(scale, scale)
    ridge = iterate.problem.ridge[iterate.columns]
    return Sandwich(inverse, meat, ridge, iterate.problem.n, of_one_cluster=of_one_cluster)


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


def _statistic(reduced: Iterate, full: Iterate) -> float:
    """Twice each part's score, integrated from the reduced fit with the other part at the full."""
    small, large = _robust(reduced), _robust(full)
    eta, zeta = reduced.evaluation.predictors()
    phi = small.parameters(eta, zeta).phi * small.var_weights
    response = large.response
    origin = (
        eta + small.offset - large.offset,
        response.dispersion_link(phi) - response.dispersion_offset,
    )
    end, total = full.evaluation.predictors(), 0.0
    for part in (MEAN, DISPERSION):
        if not full.evaluation.rows.designs[part].size:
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


def _eigenvalues(reduced: Iterate, full: Iterate) -> Floats:
    likelihood, (bread, meat), found = _robust(full), _bread_and_meat(full), []
    for part in (MEAN, DISPERSION):
        own = full.layout.part_of == part
        if not own.any():
            continue
        m, q = bread[np.ix_(own, own)], meat[np.ix_(own, own)]
        inside = coordinates(
            full.evaluation.rows.designs[part],
            reduced.evaluation.rows.designs[part],
            likelihood.case_weights,
        )
        freed = np.linalg.inv(m) - inside @ np.linalg.pinv(inside.T @ m @ inside) @ inside.T
        found.append(np.linalg.eigvals(q @ freed).real / likelihood.calibration[part])
    values = np.concatenate(found)
    return values[values > 1e-8 * values.max()]


def quasi_deviance_test(reduced: Iterate, full: Iterate) -> NestedTestResult:
    statistic = _statistic(reduced, full)
    weights = _eigenvalues(reduced, full)
    known = weights.size and not np.isnan(statistic)
    p_value = weighted_chi_square_tail(statistic, weights) if known else np.nan
    return NestedTestResult(statistic, edf_added(reduced, full), p_value)
