"""Whether y has the tails of its family, and how much each part's scores vary if it has not.

Under the family, the variance of a score equals its information. With a longer tail the score
varies more, by a factor that is Pearson's dispersion for the mean of a GLM, and (kurtosis - 1) / 2
for a normal dispersion. Standard errors, tests and criteria that ignore the factor find effects
where there are none.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from dispreg._inference.predictors import Predictors
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs
from dispreg._objective.likelihood import some_rows
from dispreg._objective.mixed import MixedEvaluation
from dispreg._objective.rows import Evaluation
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._typing import Floats, Indices
from dispreg.families import Family

# A tail factor is used only if its logarithm is this many standard errors from zero. By the normal
# approximation, that happens to 1.2% of the factors of a family that is true.
_CLEAR_Z = 2.5
# A factor whose logarithm is smaller than this changes no standard error by 5%, and is ignored.
_LEAST_LOG_FACTOR = 0.1
# The logarithm of a factor is taken to have at least this variance, times 1 / n. It is half that of
# Pearson's dispersion for a normal y, and spares most fits the integration under the family.
_LEAST_VARIANCE = 1.0
# A factor below 1 is used only if its logarithm has at most this standard error, which takes about
# 8 equally precise rows. With fewer, the fit can pass through all of them. Under a true normal
# family with a very uneven variance, 8% of fits then had a factor below 0.04.
_ROUGHEST_SHORT_TAIL = 0.5
# The variance of a factor under the family is integrated at this many typical rows, and at these
# normal scores of y in each. It only sets a threshold, so a coarse grid serves.
_N_TYPICAL_ROWS = 16
_NORMAL_SCORES = np.linspace(-5, 5, 51)


class TailFactors(NamedTuple):
    """By part, how far the family understates two variances. Both are empty if the family fits.

    ``of_statistics`` divides a likelihood ratio, and multiplies the inverse of the observed
    information. ``of_expected`` multiplies the inverse of the expected information.
    """

    of_statistics: dict[int, float]
    of_expected: dict[int, float]

    def of_variances(self, information: str) -> dict[int, float]:
        """Return the factors for a covariance from the "expected" or "observed" information."""
        return self.of_expected if information == "expected" else self.of_statistics


FAMILY_FITS = TailFactors({}, {})


def _share_fitted(iterate: Iterate) -> tuple[float, float]:
    """Return two counts of effective degrees of freedom, each divided by the number of rows.

    The first counts those of the mean that REML allowed for when it estimated the dispersion. The
    second counts those of the whole model, random effects included.
    """
    evaluation = iterate.evaluation
    n = iterate.problem.n
    edf = iterate.problem.count(iterate.columns, iterate.remember("edf", Iterate.edf))
    allowed_for = edf[MEAN] if evaluation.rows.likelihood.adjustment is not None else 0.0
    total = float(edf.sum())
    if isinstance(evaluation, MixedEvaluation):
        effect_edf = evaluation.effect_sums(np.zeros((iterate.coef.size,) * 2))[0]
        is_in_mean = np.array([part == MEAN for part, _ in evaluation.rows.effect_keys])
        allowed_for += effect_edf[is_in_mean].sum()
        total += effect_edf.sum()
    return min(allowed_for / n, 0.9), total / n


def _typical_rows(evaluation: Evaluation) -> Indices:
    """Rows at evenly spaced quantiles of the information on the mean."""
    case_weights = evaluation.rows.likelihood.case_weights
    order = np.argsort(evaluation.row_information[MEAN] / case_weights, kind="stable")
    levels = (np.arange(_N_TYPICAL_ROWS) + 0.5) / _N_TYPICAL_ROWS
    return order[np.searchsorted(np.cumsum(case_weights[order]), levels)]


def _derivatives_under_the_family(evaluation: Evaluation) -> tuple[Floats, Floats, Floats]:
    """Return each part's scores and curvatures on a grid of y, and the grid's probability weights.

    The grid has quantiles of the fitted distribution of some typical rows.
    """
    likelihood = evaluation.rows.likelihood
    n_parts = len(evaluation.rows.designs)
    diagonal = [part_pairs(n_parts).index((part, part)) for part in range(n_parts)]
    if type(likelihood.family).distribution is Family.distribution:
        # A user's family may have no distribution to integrate over, so its rows stand for it.
        weights = likelihood.case_weights
        curvatures = evaluation.observed_row_information() / weights
        return evaluation.terms.score / weights, curvatures, weights
    rows = _typical_rows(evaluation)
    values = np.array(evaluation.predictors())[:, rows]
    values[MEAN] += some_rows(likelihood.offset, rows)
    values[DISPERSION] += likelihood.response.dispersion_offset
    typical = Predictors(likelihood.response, list(values), some_rows(likelihood.var_weights, rows))
    y = typical.distribution.at_normal_score(_NORMAL_SCORES[:, None]).ravel()
    copies = typical.repeated(np.zeros((n_parts, _NORMAL_SCORES.size, 1)))
    terms = copies.family.likelihood_terms(y, copies.mu, copies.phi)
    slopes = np.array(np.broadcast_arrays(*copies.slopes, y)[:-1])
    scores = np.array(np.broadcast_arrays(*terms.score, y)[:-1]) * slopes
    curvatures = np.array(np.broadcast_arrays(*terms.observed, y)[:-1])[diagonal] * slopes**2
    weights = np.repeat(np.exp(-(_NORMAL_SCORES**2) / 2), rows.size)
    # A y far in a tail may round to an end of its range, where the derivatives are not finite.
    is_finite = np.isfinite(scores + curvatures).all(axis=0)
    return scores[:, is_finite], curvatures[:, is_finite], weights[is_finite]


def _variances_under_the_family(evaluation: Evaluation) -> Floats:
    """For each part, n times the variance of the logarithm of its factor, if the family is true.

    The factor less 1 is the average of (score^2 - curvature) / information. Fitting removes the
    part of that difference which the scores themselves explain, as in White's (1982) test.
    """
    scores, curvatures, weights = _derivatives_under_the_family(evaluation)
    weights = weights / weights.sum()
    is_estimated = [design.size > 0 for design in evaluation.rows.designs]
    root = np.sqrt(weights)
    explanatory = np.vstack([np.ones(weights.size), scores[is_estimated]]) * root
    explanatory /= np.maximum(np.linalg.norm(explanatory, axis=1, keepdims=True), 1e-100)
    information = np.maximum(scores**2 @ weights, 1e-100)
    differences = (scores**2 - curvatures) / information[:, None] * root
    fitted = np.linalg.lstsq(explanatory.T, differences.T, rcond=None)[0].T @ explanatory
    return np.sum((differences - fitted) ** 2, axis=1) * _missed_concentration(evaluation)


def _missed_concentration(evaluation: Evaluation) -> Floats:
    """Return, for each part, how much more uneven all the rows are than the typical ones.

    A factor is an average weighted by the rows' information w, so its variance grows as
    E[w^2] / E[w]^2. The typical rows lack the few that may hold most of that information.
    """
    case_weights = evaluation.rows.likelihood.case_weights
    totals = np.maximum(evaluation.row_information.sum(axis=1, keepdims=True), 1e-100)
    relative = evaluation.row_information / case_weights / totals
    typical = relative[:, _typical_rows(evaluation)]
    among_typical = np.mean(typical**2, axis=1) / np.mean(typical, axis=1) ** 2
    return np.fmax(relative**2 @ case_weights / among_typical, 1)


def _leverage_corrected_totals(iterate: Iterate) -> Floats:
    """Return the totals of each part, with what the fit took from the squared scores put back.

    The fit bends towards the farthest rows, which decide the factors. Without this correction, a
    shuffled column was significant in the dispersion of household wealth in 20% of fits.
    """
    information = iterate.problem.n * iterate.information("observed")
    covariance = np.zeros(information.shape)
    for span in iterate.layout.parts:
        block = information[span, span]
        inverse = solve_definite(block, np.eye(len(block))) if block.size else None
        if inverse is not None:
            covariance[span, span] = inverse
    return iterate.evaluation.score_and_information_totals(covariance)


def _estimate(iterate: Iterate) -> TailFactors:
    evaluation = iterate.evaluation
    layout = iterate.layout
    n = iterate.problem.n
    share_allowed_for, share_fitted = _share_fitted(iterate)
    squares, observed, _ = evaluation.score_and_information_totals()
    squares[:SHAPE] /= 1 - share_allowed_for
    # A constant shape parameter is of no interest to tests, and may rest at a limit.
    sizes = np.array([layout.part_size(part) for part in range(len(layout.parts))])
    is_judged = sizes > 0
    is_judged[SHAPE:] = sizes[SHAPE:] > 1
    is_judged &= (squares > 0) & (observed > 0)
    parts = np.flatnonzero(is_judged)
    # Fitting shrinks the residuals, so a factor's logarithm may be off by up to edf / n even if the
    # family is true. Only the excess over that counts as evidence.
    excess = np.abs(np.log(squares[parts] / observed[parts])) - share_fitted
    is_suspect = excess > max(_LEAST_LOG_FACTOR, _CLEAR_Z * np.sqrt(_LEAST_VARIANCE / n))
    if not is_suspect.any():
        return FAMILY_FITS
    std_errors = np.sqrt(_variances_under_the_family(evaluation)[parts] / n)
    is_suspect &= excess > _CLEAR_Z * std_errors
    if not is_suspect.any():
        return FAMILY_FITS
    squares, observed, expected = _leverage_corrected_totals(iterate)
    squares[:SHAPE] /= 1 - share_allowed_for
    factors = squares[parts] / observed[parts]
    # Where a few rows hold most of the information, the fit passes almost through them, and a small
    # factor rests on those rows alone. It is then a chi-square on few degrees of freedom, so it
    # counts only if it is below that distribution's quantile.
    shape = std_errors**-2
    lowest_by_chance = special.gammaincinv(shape, special.ndtr(-_CLEAR_Z)) / shape
    is_clear = (factors < lowest_by_chance) & (std_errors <= _ROUGHEST_SHORT_TAIL)
    is_doubtful = (factors < 1) & ~is_clear
    if not (is_suspect & ~is_doubtful).any():
        return FAMILY_FITS
    factors[is_doubtful] = 1
    of_expected = factors * expected[parts] / observed[parts]
    return TailFactors(
        dict(zip(parts.tolist(), factors.tolist(), strict=True)),
        dict(zip(parts.tolist(), of_expected.tolist(), strict=True)),
    )


def tail_factors(iterate: Iterate) -> TailFactors:
    """Return the factors of a fit. One that is robust, or that did not converge, has none.

    Once any part shows that the family is wrong, every part gets its factor. A factor below 1,
    which narrows intervals, needs clear evidence from its own part.
    """
    if iterate.status is not Status.CONVERGED or not iterate.problem.rows.is_gradient:
        return FAMILY_FITS
    return iterate.remember("tail factors", _estimate)


def factors_text(factors: Mapping[int, float], part_names: Sequence[str]) -> str:
    """Word the factors as "2.3 in the mean and 4.1 in the dispersion"."""
    phrases = [f"{factor:.3g} in the {part_names[part]}" for part, factor in factors.items()]
    return " and ".join(phrases)
