"""Kenward and Roger's (1997) errors, which allow for the estimation of the weights.

A part's coefficients and random effects have the information H = A'WA + P, for a design A, row
weights W and prior precisions P. Both W and P are estimates: W through the dispersion's
coefficients, and P through the random effects' covariances. Call those parameters theta, and
let dH / dtheta_r = -B_r. Their error widens the covariance C = H^-1, and gives each contrast its
degrees of freedom. Every matrix here is over the coefficients, and none over the rows.
"""

from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import DesignMatrix
from dispreg._objective.mixed import Effects, MixedEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats

# Up to this many random effects join the coefficients in one dense matrix, whose cost grows as the
# cube of its size. More are integrated out, and only their variances count as estimated.
_MOST_DENSE_EFFECTS = 600
# Each variance and correlation needs one such matrix, and together they may take 80 MB.
_MOST_DENSE_CELLS = 10_000_000
# The degrees of freedom are held between 1 and this, at which Student's t is the normal.
_MOST_DF = 1e9


@dataclass(frozen=True)
class EstimatedWeights:
    """How one part's covariance depends on the estimated parameters theta.

    The ``design`` has the part's ``n_coefficients`` first, and then any random effects. ``falls``
    holds each B_r, and ``theta_covariance`` the covariance of theta. ``added`` is Kenward and
    Roger's addition to the covariance of the coefficients.
    """

    design: DesignMatrix
    weights: Floats
    repetitions: Floats
    n_coefficients: int
    covariance: Floats
    falls: Floats
    theta_covariance: Floats
    added: Floats
    # Whether the information is itself a sum of squared residuals, as that of a dispersion is.
    has_random_information: bool

    def degrees_of_freedom(self, contrasts: Floats) -> float:
        """Return the denominator degrees of freedom of an F test. Each contrast is a column.

        For one contrast they are Satterthwaite's. For k of them they are 2 k / A_2 in Kenward and
        Roger's notation, which is exact in a balanced analysis of variance.
        """
        loadings = self.covariance[:, : self.n_coefficients] @ contrasts
        variances, axes = np.linalg.eigh(contrasts.T @ loadings[: self.n_coefficients])
        is_kept = variances > 1e-12 * variances.max()
        if not is_kept.any():
            return _MOST_DF
        loadings = loadings @ axes[:, is_kept] / np.sqrt(variances[is_kept])
        rank = loadings.shape[1]
        changes = np.reshape(loadings.T @ self.falls @ loadings, (len(self.falls), rank**2))
        relative_variance = np.sum(changes @ changes.T * self.theta_covariance)
        if self.has_random_information:
            # Each row's observed information is its expected one times a chi-square on 1 degree of
            # freedom, so a contrast has as many degrees of freedom as rows decide it.
            shares = self.weights * sum(self.design.predict(column) ** 2 for column in loadings.T)
            relative_variance += 2 * np.sum(shares**2 / self.repetitions)
        return float(np.clip(2 * rank / max(relative_variance, 1e-100), 1, _MOST_DF))


class _Priors(NamedTuple):
    """These are a design's prior variances, with 0 for a coefficient, and each B_r of its prior."""

    variances: Floats
    falls: Floats


def _parameter_bands(effects: Effects) -> list[tuple[int, int]]:
    """List a band with itself for each log variance, and a pair of bands for each correlation."""
    pairs = [(band, band) for band in range(effects.precision.size)]
    for label in effects.rotations:
        pairs += combinations(effects.bands_of(label), 2)
    return pairs


def _priors(effects: Effects, n_coefficients: int) -> _Priors:
    """A parameter's B has sqrt(p_j p_k) wherever the bands j and k have the same level."""
    variances = np.pad(1 / effects.precision[effects.design.term_of], (n_coefficients, 0))
    places = [n_coefficients + np.arange(span.start, span.stop) for span in effects.design.spans]
    pairs = _parameter_bands(effects)
    falls = np.zeros((len(pairs), variances.size, variances.size))
    for fall, (j, k) in zip(falls, pairs, strict=True):
        entry = np.sqrt(effects.precision[j] * effects.precision[k])
        fall[places[j], places[k]] = entry
        fall[places[k], places[j]] = entry
    return _Priors(variances, falls)


def _restricted_information(
    design: DesignMatrix,
    weights: Floats,
    repetitions: Floats,
    covariance: Floats,
    row_slopes: Floats,
    priors: _Priors,
) -> Floats:
    """REML's information on theta, which is Z'(M * M)Z / 2 for the residual projection M.

    ``row_slopes`` has Z for the rows.
    """

    def traces_of_products(matrices: list[Floats]) -> Floats:
        flat = np.reshape(matrices, (len(matrices), covariance.size))
        return flat @ np.reshape([matrix.T for matrix in matrices], flat.shape).T

    n_row_parameters = len(row_slopes)
    products = [covariance @ design.cross(design, weights * slopes) for slopes in row_slopes]
    information = traces_of_products(products + list(covariance @ priors.falls))
    leverages = weights * design.row_products(covariance, design)
    rows = slice(n_row_parameters)
    information[rows, rows] += row_slopes * (repetitions - 2 * leverages) @ row_slopes.T
    # A variance near zero leaves P^-1 - C near zero, so that is formed before it is squared.
    is_effect = priors.variances > 0
    residual = (np.diag(priors.variances) - covariance) * is_effect[:, None]
    effects = slice(n_row_parameters, None)
    information[effects, effects] = traces_of_products(list(residual @ priors.falls))
    return information / 2


def _inverse(matrix: Floats) -> Floats:
    """Invert an information on a scale where its diagonal is 1. A flat direction gets 0."""
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    scaling = np.outer(scale, scale)
    return np.linalg.pinv(matrix / scaling, rcond=1e-12, hermitian=True) / scaling


def _dispersion_slopes(iterate: Iterate) -> tuple[Floats, Floats]:
    """For each coefficient of the dispersion and each row, two versions of Z.

    The first is the fall of the mean's log weight. The second is scaled so that Z'Z / 2 is the
    dispersion's information. For the normal family they are the same.
    """
    evaluation = iterate.evaluation
    likelihood = replace(evaluation.rows.likelihood, adjustment=None)
    columns = evaluation.rows.designs[DISPERSION].dense(slice(None))
    terms = likelihood.evaluate(*evaluation.predictors())
    falls = evaluation.log_information_falls(likelihood)
    if terms is None or falls is None:
        return 0 * columns, 0 * columns
    scale = np.sqrt(2 * terms.information[DISPERSION] / likelihood.case_weights)
    return columns * falls[0], columns * scale * np.where(falls[0] < 0, -1, 1)


def prior_informations(evaluation: MixedEvaluation, part: int) -> Floats:
    """Return, for each band of a part's effects, the coefficients' information from its prior.

    That is the share of their information that comes from differences between the levels.
    """
    return _falls_of_coefficients(evaluation, part)[: evaluation.modes[part].precision.size]


def _falls_of_coefficients(evaluation: MixedEvaluation, part: int) -> Floats:
    """Return each B_r of a part's prior, once the effects are integrated out."""
    effects = evaluation.modes[part].effects
    loadings = evaluation.loadings(part)
    bands = zip(effects.precision, effects.design.spans, strict=True)
    roots = [np.sqrt(precision) * loadings[span] for precision, span in bands]
    falls = []
    for j, k in _parameter_bands(effects):
        product = roots[j].T @ roots[k]
        falls.append(product if j == k else product + product.T)
    return np.array(falls)


def _with_integrated_effects(iterate: Iterate, part: int) -> EstimatedWeights | None:
    """With very many effects, W counts as known.

    A log variance then has the variance 2 / edf, and a correlation half of that.
    """
    evaluation = iterate.evaluation
    assert isinstance(evaluation, MixedEvaluation)
    n = iterate.problem.n
    span = iterate.layout.parts[part]
    ridge = iterate.problem.ridge[iterate.columns[span]]
    information = evaluation.part_information(part) + np.diag(ridge)
    if (inverse := solve_definite(information, np.eye(len(information)))) is None:
        return None
    whole_inverse = np.zeros((iterate.coef.size,) * 2)
    whole_inverse[span, span] = inverse
    is_in_part = [key[0] == part for key in evaluation.rows.effect_keys]
    edf = np.maximum(evaluation.effect_sums(whole_inverse)[0][is_in_part], 1e-12)
    first, second = np.transpose(_parameter_bands(evaluation.modes[part].effects))
    return EstimatedWeights(
        evaluation.rows.designs[part],
        n * evaluation.row_information[part],
        evaluation.rows.likelihood.weights,
        len(inverse),
        inverse / n,
        _falls_of_coefficients(evaluation, part),
        np.diag((1 + (first == second)) / np.sqrt(edf[first] * edf[second])),
        np.zeros(inverse.shape),
        has_random_information=False,
    )


def estimated_weights(
    iterate: Iterate, part: int, counts_dispersion: bool = True
) -> EstimatedWeights | None:
    """Return None if the part has no coefficient, or if its information cannot be inverted.

    Without ``counts_dispersion``, only the variances of random effects count as estimated, and
    nothing is added to the covariance.
    """
    evaluation = iterate.evaluation
    n = iterate.problem.n
    design = evaluation.rows.designs[part]
    if not (n_coefficients := design.size):
        return None
    ridge = n * iterate.problem.ridge[iterate.columns]
    precision = ridge[iterate.layout.parts[part]]
    priors = _Priors(np.zeros(n_coefficients), np.empty((0, n_coefficients, n_coefficients)))
    if isinstance(evaluation, MixedEvaluation) and part in evaluation.modes:
        effects = evaluation.modes[part].effects
        n_cells = len(_parameter_bands(effects)) * effects.start.size**2
        if effects.start.size > _MOST_DENSE_EFFECTS or n_cells > _MOST_DENSE_CELLS:
            return _with_integrated_effects(iterate, part)
        design = replace(design, bands=(*design.bands, *effects.design.bands))
        priors = _priors(effects, n_coefficients)
        precision = np.append(precision, effects.precision[effects.design.term_of])
    weights = n * evaluation.row_information[part]
    repetitions = evaluation.rows.likelihood.weights
    information = design.cross(design, weights) + np.diag(precision)
    if (covariance := solve_definite(information, np.eye(design.size))) is None:
        return None

    weight_falls = np.empty((0, weights.size))
    information_slopes = weight_falls
    if counts_dispersion and part == MEAN and iterate.layout.part_size(DISPERSION):
        weight_falls, information_slopes = _dispersion_slopes(iterate)
    theta_information = _restricted_information(
        design, weights, repetitions, covariance, information_slopes, priors
    )
    if len(weight_falls):
        smoothing = np.diag(ridge[iterate.layout.parts[DISPERSION]])
        theta_information += block_diag(smoothing, np.zeros((len(priors.falls),) * 2))
    theta_covariance = _inverse(theta_information)
    row_falls = [design.cross(design, weights * slopes) for slopes in weight_falls]
    falls = np.reshape([*row_falls, *priors.falls], (-1, design.size, design.size))
    added = np.zeros(covariance.shape)
    if counts_dispersion:
        added = _kenward_roger(
            design, weights, covariance, falls, theta_covariance, weight_falls, priors.variances
        )
    return EstimatedWeights(
        design,
        weights,
        repetitions,
        n_coefficients,
        covariance,
        falls,
        theta_covariance,
        added[:n_coefficients, :n_coefficients],
        has_random_information=counts_dispersion and part != MEAN,
    )


def _kenward_roger(
    design: DesignMatrix,
    weights: Floats,
    covariance: Floats,
    falls: Floats,
    theta_covariance: Floats,
    weight_falls: Floats,
    prior_variances: Floats,
) -> Floats:
    """2 C (sum_rs V_rs (Q_rs - B_r C B_s)) C, for theta's covariance V.

    Half of it is the variance that estimated weights add to the coefficients. The other half undoes
    the bias of C at those weights. Q_rs is A'W diag(z_r z_s) A for two of the dispersion's
    coefficients, and B_r P^-1 B_s for two parameters of the prior.
    """
    n_row_parameters = len(weight_falls)
    row_covariance = theta_covariance[:n_row_parameters, :n_row_parameters]
    log_weight_variances = np.sum(row_covariance @ weight_falls * weight_falls, axis=0)
    middle = design.cross(design, weights * log_weight_variances)
    for place in range(n_row_parameters, len(falls)):
        covariances = theta_covariance[place, n_row_parameters:]
        combined = np.tensordot(covariances, falls[n_row_parameters:], 1)
        middle += falls[place] * prior_variances @ combined
    for fall, covariances in zip(falls, theta_covariance, strict=True):
        middle -= fall @ covariance @ np.tensordot(covariances, falls, 1)
    added = 2 * covariance @ middle @ covariance
    return (added + added.T) / 2


def small_sample_addition(iterate: Iterate, by_part: list[EstimatedWeights | None]) -> Floats:
    """What to add to the covariance of a fit by REML."""
    parts = iterate.layout.parts
    addition = np.zeros((iterate.coef.size,) * 2)
    for span, weights in zip(parts, by_part, strict=True):
        if weights is not None:
            addition[span, span] = weights.added
    of_mean = by_part[MEAN]
    of_dispersion = by_part[DISPERSION]
    if of_mean is None or of_dispersion is None or len(of_dispersion.falls):
        return addition
    size = of_dispersion.n_coefficients
    if of_mean.design.size > of_mean.n_coefficients or not iterate.problem.rows.effect_keys:
        # The fit approximates REML's information on the dispersion by weighting each row with
        # 1 - leverage. The exact information is a little smaller, so its inverse is used instead.
        exact = of_mean.theta_covariance[:size, :size]
        addition[parts[DISPERSION], parts[DISPERSION]] = exact - of_dispersion.covariance
    return addition
