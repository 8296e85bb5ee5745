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

# By part and term.
PValues = list[dict[int, float]]
# A direction with less than this share of the largest information has none.
_EMPTY = 1e-7
# A curve is tested in its smoothest direction, and in this many times as many again and again,
# while each has so many rows.
_GROWTH, _ROWS_PER_DIRECTION = 3, 15
# A fit that stops just short of a boundary may gain this much by rounding.
NO_GAIN = 1e-6


def _directions(variance: Floats, roughness: Floats) -> Floats:
    """Combinations of a term's scores that vary, as columns, the smoothest first."""
    scale = variance.diagonal().mean()
    penalty = sum((row / row.mean() for row in roughness if row.any()), np.zeros(len(variance)))
    sizes, axes = np.linalg.eigh(variance)
    root = axes * np.sqrt(np.maximum(sizes, 0))
    whole = root @ root.T + scale * np.diag(penalty + _EMPTY**2 + 1e-3 * _EMPTY)
    shares, directions = linalg.eigh(root @ root.T, whole)
    return directions[:, shares > (_EMPTY if penalty.any() else 0.5)][:, ::-1]


def _combined(p_values: Sequence[float]) -> float:
    """Cauchy's combination, which holds under any dependence (Liu and Xie, 2020)."""
    scores = 1 / np.tan(np.pi * np.clip(p_values, 1e-300, 0.99))
    return p_values[0] if len(p_values) == 1 else float(np.arctan2(1, scores.mean()) / np.pi)


class _Wald:
    """Wald tests on the scores that a term would have at zero."""

    def __init__(self, iterate: Iterate, sandwich: Sandwich, df: float) -> None:
        self._iterate, self._sandwich, self._df = iterate, sandwich, df
        edf = iterate.problem.count(iterate.columns, iterate.remember("edf", Iterate.edf))
        self._in_mean, self._in_others = edf[MEAN], edf[DISPERSION:].sum()

    def _tail(self, statistic: float, rank: int, part: int) -> float:
        n, p, q = self._sandwich.n, self._in_mean, self._in_others
        if np.isfinite(self._df):  # Hotelling's, for a covariance from so many clusters
            left = self._df - rank + 1
            return float(special.fdtrc(rank, left, statistic * left / (rank * self._df)))
        if not self._iterate.layout.part_size(DISPERSION):
            return float(special.chdtrc(rank, statistic))
        # Where the dispersion is a constant variance this is the exact F test. The other counts
        # are from simulation: without them, a category with 12 rows a level was rejected in 10% to
        # 22% of samples at the 5% level.
        lost = p * (self._iterate.problem.rows.likelihood.adjustment is None)
        lost += 3 * (q - 1) if part == MEAN else p + 1.5 * q
        return float(special.fdtrc(rank, max(n - p, 1), statistic * max(1 - lost / n, 0) / rank))

    def p_value(self, part: int, group: slice, roughness: Floats) -> float:
        inverse, meat, ridge, n, is_inverse, *_ = self._sandwich
        coef = self._iterate.coef[group]
        if not roughness.any():  # the usual statistic, which for many levels is far quicker
            block = (
                inverse[group, group]
                if is_inverse
                else inverse[group] @ (meat + np.diag(ridge)) @ inverse[group].T
            )
            if (solved := solve_definite(block, coef)) is not None:
                return self._tail(n * float(coef @ solved), coef.size, part)
        # The term's equations, less what the other coefficients take up. They leave its score.
        slope = np.linalg.pinv(inverse[group, group] * _balance(inverse, group))
        slope *= _balance(inverse, group)
        partial_, prior = slope @ inverse[group], ridge.copy()
        prior[group] = 0
        score = slope @ coef
        variance = partial_ @ meat @ partial_.T + partial_ * prior @ partial_.T
        modelled = (slope + slope.T) / 2 - np.diag(ridge[group])
        if not (np.isfinite(variance).all() and modelled.trace() > 0):
            return np.nan
        directions = _directions(modelled, roughness)
        ranks = [directions.shape[1]]
        if roughness.any():
            most = min(ranks[0], max(n / _ROWS_PER_DIRECTION, 1), max(self._df / 2, 1))
            least = max(np.count_nonzero(~roughness.any(axis=0)), 1)
            ranks = sorted({int(min(least * _GROWTH**k, most)) for k in range(4)})
        found = []
        for rank in ranks:
            leading = directions[:, :rank]
            own, matrix = score @ leading, leading.T @ variance @ leading
            statistic = n * float(own @ np.linalg.pinv(matrix, hermitian=True) @ own)
            found.append(self._tail(statistic, rank, part) if rank else np.nan)
        return _combined(found)


def _balance(matrix: Floats, group: slice) -> Floats:
    scale = np.abs(matrix.diagonal()[group]) ** -0.5
    return np.outer(scale, scale)


def _restricted_log_likelihood(iterate: Iterate, part: int) -> float:
    """Up to a constant, with the coefficients of this part and those before it integrated out."""
    own = slice(iterate.layout.parts[part].stop)
    penalty = iterate.evaluation.objective - iterate.objective
    volume = np.linalg.slogdet(iterate.information("expected")[own, own])[1]
    return float(iterate.problem.n * (iterate.evaluation.plain_objective - penalty) - volume / 2)


def _effect_p_value(full: Iterate, part: int, label: str, limits: Limits) -> float:
    """The restricted likelihood ratio. Half the estimates of a variance of 0 are 0."""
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
    """A fit at given variances of its random effects, carried on to those of its own rows."""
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
    """Of each term with a penalty or several coefficients; with ``limits``, of random effects too.

    ``df`` is that of the covariance, if it is from clusters. A fit that failed has no tests.
    """
    found: PValues = [{} for _ in encodings]
    is_whole = iterate.coef.size == sum(each.term_of.size for each in encodings)
    if sandwich is None or iterate.status is not Status.CONVERGED or not is_whole:
        return found
    wald = _Wald(iterate, sandwich, df)
    for part, encoding in enumerate(encodings):
        start = iterate.layout.parts[part].start
        for each, own in zip(encoding.terms, encoding.spans, strict=True):
            if each.smoothing.size or each.size > 1 or np.isfinite(df):
                group = slice(start + own.start, start + own.stop)
                found[part][each.index] = wald.p_value(part, group, each.roughness)
        if np.isfinite(df):  # the likelihood ratio does not hold even for one coefficient
            for place, index in enumerate(encoding.linear.tolist(), start + encoding.has_intercept):
                found[part][index] = wald.p_value(part, slice(place, place + 1), np.empty((0, 1)))
        if limits:
            for index, term in encoding.effects.items():
                found[part][index] = _effect_p_value(iterate, part, term.label, limits)
    return [{j: p for j, p in own.items() if not np.isnan(p)} for own in found]
