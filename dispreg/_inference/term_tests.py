"""Tests of whether a whole term is zero, none of which depends on its estimated smoothing."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import linalg, special

from dispreg._inference.covariance import Sandwich
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._smoothing.variances import refit_to, with_variances, without_effect
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import fit_restricted
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats

# The p-values of whole terms are indexed by part and then by term.
PValues = list[dict[int, float]]
# A direction with less than this share of the largest information is taken to have none. The share
# is near the square root of the machine's precision, below which an eigenvector is mostly rounding.
_EMPTY_SHARE = 1e-7
# A curve is tested in its smoothest directions, and again in sets of directions that each grow by
# this factor, so that a few tests cover both smooth and rough departures from zero.
_RANK_GROWTH = 3
# A test of a curve uses at most one direction for this many rows, since a Wald statistic is near
# its reference distribution only with many rows to a direction.
_ROWS_PER_DIRECTION = 15
# A fit that stops just short of a boundary may gain this much in a test statistic by rounding.
NO_GAIN = 1e-6


def _smoothest_directions(variance: Floats, roughness: Floats) -> Floats:
    """Return the combinations of a term's scores that vary, as columns, the smoothest first."""
    scale = variance.diagonal().mean()
    penalty = sum((row / row.mean() for row in roughness if row.any()), np.zeros(len(variance)))
    sizes, axes = np.linalg.eigh(variance)
    root = axes * np.sqrt(np.maximum(sizes, 0))
    penalised = root @ root.T + scale * np.diag(penalty + _EMPTY_SHARE**2 + 1e-3 * _EMPTY_SHARE)
    shares, directions = linalg.eigh(root @ root.T, penalised)
    least_share = _EMPTY_SHARE if penalty.any() else 0.5
    return directions[:, shares > least_share][:, ::-1]


def _combine_p_values(p_values: Sequence[float]) -> float:
    """Return Cauchy's combination, which holds under any dependence (Liu and Xie, 2020)."""
    if len(p_values) == 1:
        return p_values[0]
    scores = 1 / np.tan(np.pi * np.clip(p_values, 1e-300, 0.99))
    return float(np.arctan2(1, scores.mean()) / np.pi)


def _balanced_pseudo_inverse(matrix: Floats) -> Floats:
    """Invert a matrix scaled to a unit diagonal, so that its rank does not depend on the units."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    balance = np.outer(scale, scale)
    return np.linalg.pinv(matrix * balance) * balance


class _WaldTests:
    """Wald tests on the scores that a term would have if its coefficients were zero."""

    def __init__(self, iterate: Iterate, sandwich: Sandwich, df: float) -> None:
        self._iterate = iterate
        self._sandwich = sandwich
        self._df = df
        edf = iterate.problem.count(iterate.columns, iterate.remember("edf", Iterate.edf))
        self._mean_edf = edf[MEAN]
        self._other_edf = edf[DISPERSION:].sum()

    def _tail_probability(self, statistic: float, rank: int, part: int) -> float:
        if np.isfinite(self._df):
            # A covariance from few clusters gives the statistic Hotelling's distribution.
            denominator_df = self._df - rank + 1
            f_statistic = statistic * denominator_df / (rank * self._df)
            return float(special.fdtrc(rank, denominator_df, f_statistic))
        if not self._iterate.layout.part_size(DISPERSION):
            return float(special.chdtrc(rank, statistic))
        # The statistic is shrunk by the share of rows that the fit uses up. Where the dispersion is
        # a constant variance, that gives the exact F test. The other counts are from simulation:
        # without them, a category with 12 rows a level was rejected in 10% to 22% of samples at the
        # 5% level.
        is_reml = self._iterate.problem.rows.likelihood.adjustment is not None
        rows_used = 0.0 if is_reml else self._mean_edf
        if part == MEAN:
            rows_used += 3 * (self._other_edf - 1)
        else:
            rows_used += self._mean_edf + 1.5 * self._other_edf
        n = self._sandwich.n
        f_statistic = statistic * max(1 - rows_used / n, 0) / rank
        return float(special.fdtrc(rank, max(n - self._mean_edf, 1), f_statistic))

    def _ranks(self, n_directions: int, roughness: Floats) -> list[int]:
        """Return the numbers of leading directions in which to test a term."""
        if not roughness.any():
            return [n_directions]
        most_for_rows = max(self._sandwich.n / _ROWS_PER_DIRECTION, 1)
        most = min(n_directions, most_for_rows, max(self._df / 2, 1))
        n_unpenalised = max(np.count_nonzero(~roughness.any(axis=0)), 1)
        return sorted({int(min(n_unpenalised * _RANK_GROWTH**k, most)) for k in range(4)})

    def p_value(self, part: int, group: slice, roughness: Floats) -> float:
        inverse, meat, ridge, n, is_inverse, *_ = self._sandwich
        coef = self._iterate.coef[group]
        if not roughness.any():
            # A term with no penalty gets the usual Wald statistic, which is far quicker to compute
            # for a category with many levels.
            covariance = inverse[group, group]
            if not is_inverse:
                covariance = inverse[group] @ (meat + np.diag(ridge)) @ inverse[group].T
            solution = solve_definite(covariance, coef)
            if solution is not None:
                return self._tail_probability(n * float(coef @ solution), coef.size, part)
        # With the other coefficients eliminated, the term's estimating equations have this slope.
        # The slope times the term's coefficients is the score that the term would have at zero.
        slope = _balanced_pseudo_inverse(inverse[group, group])
        score = slope @ coef
        projection = slope @ inverse[group]
        other_ridge = ridge.copy()
        other_ridge[group] = 0
        variance = projection @ meat @ projection.T + projection * other_ridge @ projection.T
        model_variance = (slope + slope.T) / 2 - np.diag(ridge[group])
        if not (np.isfinite(variance).all() and model_variance.trace() > 0):
            return np.nan
        directions = _smoothest_directions(model_variance, roughness)
        p_values = []
        for rank in self._ranks(directions.shape[1], roughness):
            leading = directions[:, :rank]
            leading_score = score @ leading
            precision = np.linalg.pinv(leading.T @ variance @ leading, hermitian=True)
            statistic = n * float(leading_score @ precision @ leading_score)
            p_values.append(self._tail_probability(statistic, rank, part) if rank else np.nan)
        return _combine_p_values(p_values)


def _restricted_log_likelihood(iterate: Iterate, part: int) -> float:
    """Integrate out the coefficients of this part and those before it, up to a constant."""
    integrated = slice(iterate.layout.parts[part].stop)
    penalty = iterate.evaluation.objective - iterate.objective
    log_determinant = np.linalg.slogdet(iterate.information("expected")[integrated, integrated])[1]
    log_likelihood = iterate.problem.n * (iterate.evaluation.plain_objective - penalty)
    return float(log_likelihood - log_determinant / 2)


def _effect_p_value(full: Iterate, part: int, label: str, limits: Limits) -> float:
    """Test a random effect by the restricted likelihood ratio.

    The chi-square's tail is halved, since a variance of zero is estimated as zero half the time.
    """
    reduced = without_effect(full, part, label, limits)
    problem = reduced.problem
    is_plain = problem.rows.is_gradient and not problem.rows.effect_keys
    if is_plain and reduced.status is Status.CONVERGED and problem.layout.part_size(DISPERSION):
        fit, problem = fit_restricted(problem, reduced.fit, None, limits)
        reduced = Iterate.resume(problem, fit)
    if reduced.status is not Status.CONVERGED:
        return np.nan
    statistic = 2 * (
        _restricted_log_likelihood(full, part) - _restricted_log_likelihood(reduced, part)
    )
    return float(special.chdtrc(1, statistic) / 2) if statistic > NO_GAIN else 1.0


def with_own_variances(iterate: Iterate, limits: Limits) -> Iterate:
    """Continue a fit whose random effects had fixed variances, estimating those from its rows."""
    if not iterate.problem.rows.effect_keys:
        return iterate
    return with_variances(iterate, 0, partial(refit_to, limits))


def term_p_values(
    iterate: Iterate,
    encodings: Sequence[PartEncoding],
    sandwich: Sandwich | None,
    df: float,
    limits: Limits | None,
) -> PValues:
    """Test each term that has a penalty or several coefficients. A fit that failed has no tests.

    With ``limits`` for the refits, random effects are tested too. ``df`` is the covariance's
    degrees of freedom, which are finite if it is from clusters.
    """
    by_part: PValues = [{} for _ in encodings]
    has_all_columns = iterate.coef.size == sum(encoding.term_of.size for encoding in encodings)
    if sandwich is None or iterate.status is not Status.CONVERGED or not has_all_columns:
        return by_part
    wald = _WaldTests(iterate, sandwich, df)
    # With clusters the likelihood ratio fails even for one coefficient, so every term is tested.
    is_clustered = np.isfinite(df)
    for part, encoding in enumerate(encodings):
        start = iterate.layout.parts[part].start
        p_values = {}
        for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
            if encoded.smoothing.size or encoded.size > 1 or is_clustered:
                group = slice(start + span.start, start + span.stop)
                p_values[encoded.index] = wald.p_value(part, group, encoded.roughness)
        if is_clustered:
            for place, index in enumerate(encoding.linear.tolist(), start + encoding.has_intercept):
                p_values[index] = wald.p_value(part, slice(place, place + 1), np.empty((0, 1)))
        if limits:
            for index, term in encoding.effects.items():
                p_values[index] = _effect_p_value(iterate, part, term.label, limits)
        by_part[part] = {index: p for index, p in p_values.items() if not np.isnan(p)}
    return by_part
