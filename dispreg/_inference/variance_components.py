"""The standard deviations and correlations of random effects, and their confidence intervals."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import stats

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN, part_pairs
from dispreg._objective.mixed import MixedEvaluation
from dispreg._smoothing.correlations import (
    information_with_turns,
    level_covariances,
    turns_of,
    working_effects,
)
from dispreg._solver.iterate import Iterate
from dispreg._terms.encoding import PartEncoding
from dispreg._terms.random import FittedRandomEffect
from dispreg._typing import Floats

# A band with fewer effective degrees of freedom than this has no variance. The fit takes such a
# band down to 1e-8, and one with any real variance has far more.
_NO_FREEDOM = 1e-4


class TermErrors(NamedTuple):
    """These are the errors of one random term, on the solver's bands.

    ``of_covariance`` is the covariance of the entries of the effects' estimated covariance matrix,
    or None if it is not finite. ``between_bands`` has, for each pair of bands, every level's
    covariance of their effects, given the coefficients.
    """

    of_covariance: Floats | None
    between_bands: Floats


class Component(NamedTuple):
    """This is the standard deviation of the effect ``key``, or its correlation with ``other``."""

    key: str | int
    other: str | int | None
    estimate: float
    lower: float
    upper: float


def _shared_with_dispersion(evaluation: MixedEvaluation, columns: Floats) -> Floats:
    """Return twice the information on the mean's variances that estimating the dispersion takes.

    With few rows per level, a larger variance and a larger dispersion explain much the same.
    """
    rows = evaluation.rows
    design = rows.designs[DISPERSION]
    mode = evaluation.modes[MEAN]
    curvatures = dict(
        zip(part_pairs(len(rows.designs)), rows.curvatures(evaluation.terms), strict=True)
    )
    products = mode.effects.design.cross(design, curvatures[MEAN, DISPERSION])
    loadings = mode.inverse.solve(products)
    on_dispersion = 2 * design.cross(design, curvatures[DISPERSION, DISPERSION])
    on_dispersion -= products.T @ loadings
    cross = loadings.T @ (columns * mode.precision[mode.effects.design.term_of, None])
    solution = solve_definite(on_dispersion, cross)
    return np.zeros((columns.shape[1],) * 2) if solution is None else rows.n * cross.T @ solution


def _covariance_of_parameters(information: Floats) -> Floats | None:
    """Invert twice an information, whose diagonal may span many powers of ten."""
    if not (information.diagonal() > 0).all():
        return None
    scale = np.outer(*[np.sqrt(information.diagonal())] * 2)
    inverse = solve_definite(information / scale, np.eye(len(information)))
    return None if inverse is None else 2 * inverse / scale


def term_errors(
    iterate: Iterate, encodings: Sequence[PartEncoding]
) -> dict[tuple[int, int], TermErrors]:
    """Return the errors of each random term, by part and index."""
    evaluation = iterate.evaluation
    if not isinstance(evaluation, MixedEvaluation):
        return {}
    covariance = solve_definite(iterate.information("expected"), np.eye(iterate.coef.size))
    if covariance is None:
        covariance = np.zeros((iterate.coef.size,) * 2)
    turns = turns_of(evaluation)
    information = information_with_turns(evaluation, turns, covariance)
    errors = {}
    for part, mode in evaluation.modes.items():
        places, columns = working_effects(evaluation, part, turns)
        block = information[np.ix_(places, places)]
        if part == MEAN and iterate.layout.part_size(DISPERSION):
            block = block - _shared_with_dispersion(evaluation, columns)
        of_parameters = _covariance_of_parameters(block)
        # This is the derivative of the bands' covariance matrix along each parameter.
        variances = 1 / mode.effects.precision
        slopes = np.zeros((len(places), variances.size, variances.size))
        for band, variance in enumerate(variances):
            slopes[band, band, band] = -variance
        part_turns = [turn for turn in turns if turn.part == part]
        for place, (_, source, target, sign) in enumerate(part_turns, variances.size):
            slopes[place, [source, target], [target, source]] = sign * variances[source]
        for index, span in encodings[part].effect_spans.items():
            jacobian = slopes[:, span, span].reshape(len(places), -1)
            pairs = combinations(range(span.start, span.stop), 2)
            errors[part, index] = TermErrors(
                None if of_parameters is None else jacobian.T @ of_parameters @ jacobian,
                np.array([level_covariances(evaluation, part, *pair) for pair in pairs]),
            )
    return errors


def is_singular(term: FittedRandomEffect, edf: Floats) -> bool:
    """Tell whether some combination of a correlated term's components has no variance."""
    return term.is_correlated and bool(edf.min() < _NO_FREEDOM)


def covariance_matrix(term: FittedRandomEffect, precision: Floats) -> Floats:
    """Return the covariance of a term's components, from the precisions of its bands."""
    root = term.components_of(np.diag(precision**-0.5))
    return root @ root.T


def _variance_interval(variance: float, error: float, df: int, coverage: float) -> Floats:
    """Return an interval for a variance with a given standard error, from ``df`` + 1 levels.

    The levels' own estimates have the variance plus a noise c, and their mean square is that sum
    times a chi-square over ``df``. The standard error gives c. The interval is exact for balanced
    groups with a known dispersion, and holds near a variance of zero.
    """
    total = max(variance, error * np.sqrt(df / 2))
    quantiles = stats.chi2.ppf([(1 + coverage) / 2, (1 - coverage) / 2], df)
    return np.maximum(variance + total * (df / quantiles - 1), 0)


def _correlation_interval(correlation: float, error: float, df: int, coverage: float) -> Floats:
    """Return Wald's interval on Fisher's scale, which is all of -1 to 1 for a singular fit."""
    if 1 - correlation**2 < 1e-6:
        return np.array([-1.0, 1.0])
    margin = stats.t.ppf((1 + coverage) / 2, df) * error / (1 - correlation**2)
    return np.tanh(np.arctanh(correlation) + np.array([-margin, margin]))


def components(
    term: FittedRandomEffect, precision: Floats, errors: TermErrors | None, coverage: float
) -> Iterator[Component]:
    """Yield a term's standard deviations and then its correlations. Unknown limits are NaN."""
    matrix = covariance_matrix(term, precision)
    deviations = np.sqrt(matrix.diagonal())
    keys = term.component_keys
    basis = term.components_of(np.eye(len(keys)))
    df = len(term.factor.levels) - 1

    def std_error(gradient: Floats) -> float:
        """Return the error of a function of the matrix, by the delta method."""
        if errors is None or errors.of_covariance is None:
            return np.nan
        on_bands = (basis.T @ gradient @ basis).ravel()
        return float(np.sqrt(np.maximum(on_bands @ errors.of_covariance @ on_bands, 0)))

    for k, key in enumerate(keys):
        error = std_error(np.diag(np.arange(len(keys)) == k))
        limits = np.sqrt(_variance_interval(matrix[k, k], error, df, coverage))
        yield Component(key, None, float(deviations[k]), *np.where(np.isnan(error), np.nan, limits))
    if not term.is_correlated:
        return
    for j, k in combinations(range(len(keys)), 2):
        correlation = float(np.clip(matrix[j, k] / (deviations[j] * deviations[k]), -1, 1))
        gradient = np.zeros(matrix.shape)
        gradient[j, k] = 1 / (deviations[j] * deviations[k])
        gradient[[j, k], [j, k]] = -correlation / (2 * matrix.diagonal()[[j, k]])
        limits = _correlation_interval(correlation, std_error(gradient), df, coverage)
        yield Component(keys[j], keys[k], correlation, *limits)
