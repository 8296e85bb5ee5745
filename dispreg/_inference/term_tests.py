"""Tests of whether a whole term is zero, none of which depends on its estimated smoothing."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from dispreg._caching import cached_property
from dispreg._inference.clusters import cluster_scores, share_among_clusters
from dispreg._inference.covariance import Sandwich
from dispreg._inference.marginality import constant_within, hold_at_zero, interactions_by_margin
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._smoothing.variances import refit_to, with_variances, without_effect
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Limits, Status
from dispreg._solver.restricted import fit_restricted
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats, Indices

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


class TermTest(NamedTuple):
    """A named test. Its statistic is an F ratio if ``df_denominator`` is finite."""

    test: str
    statistic: float
    df: float
    df_denominator: float
    p_value: float

    @classmethod
    def chi_square(cls, name: str, statistic: float, df: float) -> "TermTest":
        return cls(name, statistic, df, np.inf, float(special.chdtrc(df, statistic)))

    @classmethod
    def f_ratio(cls, name: str, statistic: float, df: float, df_denominator: float) -> "TermTest":
        p_value = float(special.fdtrc(df, df_denominator, statistic))
        return cls(name, statistic, df, df_denominator, p_value)


# The tests of whole terms are indexed as their p-values are.
TermTests = list[dict[int, TermTest]]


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


def _combine_tests(tests: Sequence[TermTest], df: float) -> TermTest:
    """Return Cauchy's combination, which holds under any dependence (Liu and Xie, 2020).

    Its statistic is the chi-square on ``df`` degrees of freedom that has the combined p-value.
    """
    if len(tests) == 1:
        return tests[0]
    scores = 1 / np.tan(np.pi * np.clip([test.p_value for test in tests], 1e-300, 0.99))
    p_value = float(np.arctan2(1, scores.mean()) / np.pi)
    return TermTest("combined", float(special.chdtri(df, p_value)), df, np.inf, p_value)


def _balanced_pseudo_inverse(matrix: Floats) -> Floats:
    """Invert a matrix scaled to a unit diagonal, so that its rank does not depend on the units."""
    scale = np.abs(matrix.diagonal()) ** -0.5
    balance = np.outer(scale, scale)
    return np.linalg.pinv(matrix * balance) * balance


class _CoefficientTests:
    """Tests on the scores that a term would have if its coefficients were zero."""

    def __init__(
        self, iterate: Iterate, sandwich: Sandwich, df: float, clusters: Indices | None
    ) -> None:
        self._iterate = iterate
        self._sandwich = sandwich
        self._df = df
        self._clusters = clusters
        self._edf = iterate.remember("edf", Iterate.edf)
        edf_by_part = iterate.problem.count(iterate.columns, self._edf)
        self._mean_edf = edf_by_part[MEAN]
        self._other_edf = edf_by_part[DISPERSION:].sum()

    def _contrast_df(self, part: int, group: slice, contrasts: Floats) -> float:
        """Return the degrees of freedom that the estimated variances leave a test."""
        df_of = self._sandwich.denominator_df.get(part)
        if df_of is None:
            return np.inf
        of_all = np.zeros((self._iterate.coef.size, contrasts.shape[1]))
        of_all[group] = contrasts
        return df_of(of_all[self._iterate.layout.parts[part]])

    def _wald_test(self, statistic: float, part: int, group: slice, contrasts: Floats) -> TermTest:
        """Refer a Wald statistic to its distribution. The group's ``contrasts`` are columns."""
        rank = contrasts.shape[1]
        if np.isfinite(self._df):
            # A covariance from few clusters gives the statistic Hotelling's distribution.
            denominator_df = self._df - rank + 1
            f_statistic = statistic * denominator_df / (rank * self._df)
            return TermTest.f_ratio("Wald F", f_statistic, rank, denominator_df)
        contrast_df = self._contrast_df(part, group, contrasts)
        has_dispersion = self._iterate.layout.part_size(DISPERSION) > 0
        if np.isfinite(contrast_df) and (self._sandwich.is_small_sample or not has_dispersion):
            return TermTest.f_ratio("Wald F", statistic / rank, rank, contrast_df)
        if not has_dispersion:
            return TermTest.chi_square("Wald chi-square", statistic, rank)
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
        residual_df = max(n - self._mean_edf, 1)
        return TermTest.f_ratio("Wald F", f_statistic, rank, min(residual_df, contrast_df))

    @cached_property
    def _cluster_scores(self) -> Floats:
        assert self._clusters is not None
        return cluster_scores(self._iterate, self._clusters)

    def _needs_score_test(self, part: int, group: slice) -> bool:
        """Tell whether a term's clusters have scores so skewed that Wald's test fails.

        In the dispersion, with 15 clusters, Wald's test rejected up to 19% at the 5% level. It is
        kept for a term that one cluster decides, where a score test could never reject.
        """
        lone_places = self._sandwich.of_one_cluster
        has_lone_cluster = any(group.start <= place < group.stop for place in lone_places)
        return self._clusters is not None and part != MEAN and not has_lone_cluster

    def _score_test(
        self, part: int, score: Floats, variance: Floats, projection: Floats
    ) -> TermTest:
        """Test a score by its variance among the clusters under the null hypothesis.

        ``projection`` maps all the scores to the term's, and ``variance`` is theirs at the fit. The
        clusters' scores step back to the null along the expected information. Evaluated there
        exactly, they let one cluster swamp the variance, and the power falls as the effect grows.
        """
        assert self._clusters is not None
        at_fit = self._cluster_scores @ projection.T
        changes, information = share_among_clusters(
            self._iterate,
            part,
            self._clusters,
            projection[:, self._iterate.layout.parts[part]],
            score - at_fit.sum(axis=0),
        )
        at_null = at_fit + changes
        null_variance = variance / self._sandwich.n + at_null.T @ at_null - at_fit.T @ at_fit
        # Few clusters estimate the variance too poorly to invert it. So the model's own statistic
        # is referred to the multiple of a chi-square that has the same mean and variance, as in Rao
        # and Scott's second-order correction.
        precision = np.linalg.pinv(information, hermitian=True)
        design_effects = precision @ null_variance
        scale = np.sum(design_effects * design_effects.T) / design_effects.trace()
        statistic = float(score @ precision @ score / scale)
        return TermTest.chi_square("cluster score", statistic, design_effects.trace() / scale)

    def _ranks(self, n_directions: int, roughness: Floats) -> list[int]:
        """Return the numbers of leading directions in which to test a term."""
        if not roughness.any():
            return [n_directions]
        most_for_rows = max(self._sandwich.n / _ROWS_PER_DIRECTION, 1)
        most = min(n_directions, most_for_rows, max(self._df / 2, 1))
        n_unpenalised = max(np.count_nonzero(~roughness.any(axis=0)), 1)
        return sorted({int(min(n_unpenalised * _RANK_GROWTH**k, most)) for k in range(4)})

    def test(
        self, part: int, group: slice, roughness: Floats, left_out: Indices, constant: Floats | None
    ) -> TermTest | None:
        """Test the coefficients in ``group``, in the model without those at ``left_out``.

        The null hypothesis is that they are zero, or else a multiple of any ``constant``.
        """
        all_coef = self._iterate.coef
        sandwich = self._sandwich
        if left_out.size:
            all_coef, sandwich = hold_at_zero(all_coef, sandwich, left_out)
        inverse, meat, ridge, n, is_inverse, *_ = sandwich
        coef = all_coef[group]
        needs_score_test = self._needs_score_test(part, group)
        if not (roughness.any() or needs_score_test):
            # A term with no penalty gets the usual Wald statistic, which is far quicker to compute
            # for a category with many levels.
            covariance = inverse[group, group]
            if not is_inverse:
                covariance = inverse[group] @ (meat + np.diag(ridge)) @ inverse[group].T
            contrasts = np.eye(coef.size)
            if constant is not None:
                contrasts = np.diff(np.diag(1 / constant), axis=0)
                coef = contrasts @ coef
                covariance = contrasts @ covariance @ contrasts.T
            solution = solve_definite(covariance, coef)
            if solution is not None:
                return self._wald_test(n * float(coef @ solution), part, group, contrasts.T)
        if constant is not None:
            return None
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
            return None
        directions = _smoothest_directions(model_variance, roughness)
        if not directions.size:
            return None
        tests = []
        for rank in self._ranks(directions.shape[1], roughness):
            leading = directions[:, :rank]
            leading_score = score @ leading
            leading_variance = leading.T @ variance @ leading
            if needs_score_test:
                test = self._score_test(
                    part, leading_score, leading_variance, leading.T @ projection
                )
            else:
                precision = np.linalg.pinv(leading_variance, hermitian=True)
                statistic = n * float(leading_score @ precision @ leading_score)
                test = self._wald_test(statistic, part, group, slope.T @ leading)
            tests.append(test)
        return _combine_tests(tests, max(float(self._edf[group].sum()), 1.0))


def _restricted_log_likelihood(iterate: Iterate, part: int) -> float:
    """Integrate out the coefficients of this part and those before it, up to a constant."""
    integrated = slice(iterate.layout.parts[part].stop)
    penalty = iterate.evaluation.objective - iterate.objective
    log_determinant = np.linalg.slogdet(iterate.information("expected")[integrated, integrated])[1]
    log_likelihood = iterate.problem.n * (iterate.evaluation.plain_objective - penalty)
    return float(log_likelihood - log_determinant / 2)


def _test_effect(
    full: Iterate, part: int, label: str, limits: Limits, tail_factor: float
) -> TermTest | None:
    """Test a random effect by the restricted likelihood ratio.

    The chi-square's tail is halved, since a variance of zero is estimated as zero half the time.
    For k parameters, the average of the tails on k and k - 1 degrees of freedom is an upper bound.
    """
    reduced = without_effect(full, part, label, limits)
    problem = reduced.problem
    is_plain = problem.rows.is_gradient and not problem.rows.effect_keys
    if is_plain and reduced.status is Status.CONVERGED and problem.layout.part_size(DISPERSION):
        fit, problem = fit_restricted(problem, reduced.fit, None, limits)
        reduced = Iterate.resume(problem, fit)
    if reduced.status is not Status.CONVERGED:
        return None
    gain = _restricted_log_likelihood(full, part) - _restricted_log_likelihood(reduced, part)
    statistic = 2 * gain / tail_factor
    df = full.problem.rows.count_variances((part, label))
    tails = special.chdtrc(np.arange(max(df - 1, 1), df + 1), statistic)
    p_value = float(tails.sum() / 2) if statistic > NO_GAIN else 1.0
    return TermTest("restricted likelihood ratio", max(statistic, 0.0), df, np.inf, p_value)


def with_own_variances(iterate: Iterate, limits: Limits) -> Iterate:
    """Continue a fit whose random effects had fixed variances, estimating those from its rows."""
    if not iterate.problem.rows.effect_keys:
        return iterate
    return with_variances(iterate, 0, partial(refit_to, limits))


def _groups_to_test(encoding: PartEncoding, tests_all: bool) -> dict[int, tuple[slice, Floats]]:
    """Return the design columns and the roughness of each term that is tested, by its index.

    With ``tests_all``, the terms of one coefficient are among them.
    """
    groups = {}
    for encoded, span in zip(encoding.terms, encoding.spans, strict=True):
        if encoded.smoothing.size or encoded.size > 1 or tests_all:
            groups[encoded.index] = (span, encoded.roughness)
    if tests_all:
        for place, index in enumerate(encoding.linear.tolist(), encoding.has_intercept):
            groups[index] = (slice(place, place + 1), np.empty((0, 1)))
    return groups


def whole_term_tests(
    iterate: Iterate,
    encodings: Sequence[PartEncoding],
    sandwich: Sandwich | None,
    df: float,
    limits: Limits | None,
    clusters: Indices | None,
) -> TermTests:
    """Test each term that has a penalty or several coefficients. A fit that failed has no tests.

    With ``limits`` for the refits, random effects are tested too. ``df`` is the covariance's
    degrees of freedom, which are finite if it is from ``clusters``.
    """
    by_part: TermTests = [{} for _ in encodings]
    has_all_columns = iterate.coef.size == sum(encoding.term_of.size for encoding in encodings)
    if sandwich is None or iterate.status is not Status.CONVERGED or not has_all_columns:
        return by_part
    coefficient_tests = _CoefficientTests(iterate, sandwich, df, clusters)
    for part, encoding in enumerate(encodings):
        start = iterate.layout.parts[part].start
        interactions = interactions_by_margin(encoding)
        tests = {}
        # With clusters or in a small sample, the likelihood ratio fails even for one coefficient.
        tests_all = np.isfinite(df) or part in sandwich.denominator_df
        for index, (span, roughness) in _groups_to_test(encoding, tests_all).items():
            group = slice(start + span.start, start + span.stop)
            is_left_out = np.isin(encoding.term_of, interactions.get(index, []))
            left_out = start + np.flatnonzero(is_left_out)
            constant = constant_within(encoding, index)
            tests[index] = coefficient_tests.test(part, group, roughness, left_out, constant)
        if limits:
            tail_factor = sandwich.tail_factors.get(part, 1.0)
            for index, term in encoding.effects.items():
                tests[index] = _test_effect(iterate, part, term.label, limits, tail_factor)
        by_part[part] = {
            index: test for index, test in tests.items() if test and not np.isnan(test.p_value)
        }
    return by_part


def term_p_values(
    iterate: Iterate,
    encodings: Sequence[PartEncoding],
    sandwich: Sandwich | None,
    df: float,
    limits: Limits | None,
    clusters: Indices | None = None,
) -> PValues:
    """Return the p-values of ``whole_term_tests``."""
    by_part = whole_term_tests(iterate, encodings, sandwich, df, limits, clusters)
    return [{index: test.p_value for index, test in tests.items()} for tests in by_part]
