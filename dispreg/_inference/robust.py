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

# The robust scores are integrated between two fits by this Gauss-Legendre rule. They are bounded
# and piecewise smooth, and their sum over the rows is smoother still, so few nodes serve.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)
# In a weighted sum of chi-squares, one with less than this share of the largest weight is replaced
# by its mean. It varies little, and Ruben's series grows in length with the ratio of the weights.
_NEGLIGIBLE_EIGENVALUE = 0.02
# A slope with a larger condition number counts as singular, since its inverse would have fewer than
# four right digits.
_MOST_CONDITION = 1e12


def _robust_likelihood(iterate: Iterate) -> RobustLikelihood:
    likelihood = iterate.problem.rows.likelihood
    assert isinstance(likelihood, RobustLikelihood)
    return likelihood


def _bread_and_meat(iterate: Iterate) -> tuple[Floats, Floats]:
    """Return the expected slope M and the covariance Q of the calibrated robust scores, per row.

    M includes the smoothing penalty.
    """
    likelihood = _robust_likelihood(iterate)
    rows = iterate.evaluation.rows
    _, mu, phi, derivatives = likelihood.parameters(*iterate.evaluation.predictors())
    moments = likelihood.moments(mu, phi, full=True)
    # These are the slopes of the standardised mean and of log(phi) along their linear predictors.
    mean_slope = derivatives[0] * np.sqrt(likelihood.family.expected_information(mu, phi)[0])
    phi_slope = derivatives[2]
    mean_factor = likelihood.calibration[MEAN] * mean_slope
    phi_factor = likelihood.calibration[DISPERSION] * phi_slope

    weights = likelihood.case_weights * likelihood.leverage
    bread_entries = (
        mean_factor * moments.mean_bread * mean_slope,
        mean_factor * moments.upper_bread * phi_slope,
        phi_factor * moments.dispersion_bread * phi_slope,
    )
    bread = rows.weighted_gram([weights * entry for entry in bread_entries])
    # The slope of robust scores is not symmetric, so its lower block is computed separately.
    mean_design, dispersion_design = rows.designs
    lower_block = dispersion_design.cross(
        mean_design, weights * phi_factor * moments.lower_bread * mean_slope
    )
    bread[mean_design.size :, : mean_design.size] = lower_block

    meat_weights = weights * likelihood.leverage
    if likelihood.is_sampled:
        meat_weights = meat_weights * likelihood.weights
    meat_entries = (
        moments.mean_meat * mean_factor**2,
        moments.mixed_meat * mean_factor * phi_factor,
        moments.dispersion_meat * phi_factor**2,
    )
    meat = rows.weighted_gram([meat_weights * entry for entry in meat_entries])
    return bread + np.diag(iterate.problem.ridge[iterate.columns]), meat


def robust_sandwich(
    iterate: Iterate, cov_type: str, penalty_form: Floats | None, clusters: Indices | None
) -> Sandwich | None:
    """Return the factors of a robust fit's covariance, or None if the scores' slope is singular."""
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
    if not np.isfinite(balanced).all():
        return None
    if bread.size and np.linalg.cond(balanced) > _MOST_CONDITION:
        return None
    inverse = np.linalg.inv(balanced) / np.outer(scale, scale)
    ridge = iterate.problem.ridge[iterate.columns]
    return Sandwich(inverse, meat, ridge, iterate.problem.n, of_one_cluster=of_one_cluster)


def weighted_chi_square_tail(statistic: float, weights: Floats) -> float:
    """Return the chance that a weighted sum of chi-squares on one degree exceeds the statistic.

    Ruben's series has only positive terms, so it stays accurate far into the tail.
    """
    is_negligible = weights < _NEGLIGIBLE_EIGENVALUE * weights.max()
    statistic = statistic - weights[is_negligible].sum()
    weights = weights[~is_negligible]
    if statistic <= 0:
        return 1.0
    if stats.chi2.sf(statistic / weights.max(), weights.size) == 0:
        return 0.0
    # In units of its least weight, a weighted sum of chi-squares is one chi-square with a random
    # number of extra degrees of freedom. Half that number is a sum of negative binomial variables.
    least = weights.min()
    extra = np.arange(int((statistic + weights.max() * (80 + 2 * weights.size)) / least))
    mass = np.ones(1)
    for weight in weights:
        mass = np.convolve(mass, stats.nbinom.pmf(extra, 0.5, least / weight))[: extra.size]
    return float(min(mass @ stats.chi2.sf(statistic / least, weights.size + 2 * extra), 1))


def _quasi_deviance(reduced: Iterate, full: Iterate) -> float:
    """Return twice the integral of the robust scores from the reduced fit to the full one.

    Each part's score is integrated along its own predictor, with the other part at the full fit.
    """
    small = _robust_likelihood(reduced)
    large = _robust_likelihood(full)
    eta, zeta = reduced.evaluation.predictors()
    phi = small.parameters(eta, zeta).phi * small.var_weights
    response = large.response
    origin = (
        eta + small.offset - large.offset,
        response.dispersion_link(phi) - response.dispersion_offset,
    )
    end = full.evaluation.predictors()
    total = 0.0
    for part in (MEAN, DISPERSION):
        if not full.evaluation.rows.designs[part].size:
            continue
        change = end[part] - origin[part]
        for node, weight in zip(_NODES, _WEIGHTS, strict=True):
            predictors = list(end)
            predictors[part] = origin[part] + change * (1 + node) / 2
            terms = large.evaluate(*predictors)
            if terms is None:
                return np.nan
            total += weight * terms.score[part] @ change / large.calibration[part]
    return float(large.n * total)


def _chi_square_weights(reduced: Iterate, full: Iterate) -> Floats:
    """Return the weights of the chi-squares whose sum is the quasi-deviance's null distribution.

    They are the positive eigenvalues of Q (M^-1 - M0^+) in each part, where M0 is the slope M
    within the reduced model's columns.
    """
    likelihood = _robust_likelihood(full)
    bread, meat = _bread_and_meat(full)
    by_part = []
    for part in (MEAN, DISPERSION):
        in_part = full.layout.part_of == part
        if not in_part.any():
            continue
        block = np.ix_(in_part, in_part)
        reduced_basis = coordinates(
            full.evaluation.rows.designs[part],
            reduced.evaluation.rows.designs[part],
            likelihood.case_weights,
        )
        reduced_inverse = np.linalg.pinv(reduced_basis.T @ bread[block] @ reduced_basis)
        difference = np.linalg.inv(bread[block]) - reduced_basis @ reduced_inverse @ reduced_basis.T
        eigenvalues = np.linalg.eigvals(meat[block] @ difference).real
        by_part.append(eigenvalues / likelihood.calibration[part])
    weights = np.concatenate(by_part)
    return weights[weights > 1e-8 * weights.max()]


def quasi_deviance_test(reduced: Iterate, full: Iterate) -> NestedTestResult:
    statistic = _quasi_deviance(reduced, full)
    weights = _chi_square_weights(reduced, full)
    p_value = np.nan
    if weights.size and not np.isnan(statistic):
        p_value = weighted_chi_square_tail(statistic, weights)
    return NestedTestResult(statistic, edf_added(reduced, full), p_value)
