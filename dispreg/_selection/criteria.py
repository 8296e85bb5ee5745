"""Information criteria, and the limit on a model's size."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from dispreg._caching import cached_property
from dispreg._linalg.joint import MEAN
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Problem
from dispreg._typing import Floats, Indices

# A user may ask for these information criteria by name.
INFORMATION_CRITERIA = ("ebic", "bic", "aic")
# A difference of 10 between two values of BIC is the usual mark of very strong evidence.
_DECISIVE_LEAD = 10.0
# Uneven dispersion may raise log det X'WX by this much per mean coefficient before the criterion is
# surcharged. A normal log dispersion of variance 2 raises it by that much.
_ORDINARY_CONCENTRATION = 1.0
# A category is charged less than a full cost for each level only if it has this many rows for each.
# With fewer, its likelihood ratio is too far from a chi-square for a lower threshold to be safe.
_ROWS_PER_LEVEL = 20


def coefficient_cost(
    name: str, n: float, n_candidates: int = 0, gamma: float | None = None
) -> float:
    """Return what one more coefficient adds to the named criterion."""
    if name == "aic":
        return 2.0
    if name == "bic" or n_candidates < 2:
        return math.log(n)
    if gamma is None:
        gamma = max(0.0, 1 - math.log(n) / (2 * math.log(n_candidates)))
    return math.log(n) + 2 * gamma * math.log(n_candidates)


def _share_of_cost(n_coefficients: Indices, cost: float) -> Floats:
    """Return the share of k costs that an unpenalised term of k coefficients must gain to be kept.

    BIC's k log n supposes that each level's effect is as large as one row's noise. If the variance
    of the effects is estimated, a statistic S has the log Bayes factor (S - k - k log(S / k)) / 2.
    The term is charged two costs against that, one for being in the model and one for that
    variance, and Lambert's W solves for S. It never pays less than AIC, or its refit would predict
    worse than no term.
    """
    ratio = -special.lambertw(-np.exp(-1 - 2 * cost / n_coefficients), k=-1).real
    return np.minimum(np.maximum(ratio, 2) / cost, 1)


def _excess_concentration(iterate: Iterate) -> float:
    """Measure how far the dispersion concentrates the mean's information in a few rows.

    The result is log det X'WX, less its value at a constant dispersion, less an allowance per
    coefficient, and is never negative. As the dispersion of some rows collapses to zero, it grows
    as fast as twice the log-likelihood does.
    """
    problem = iterate.problem
    columns = iterate.columns[iterate.layout.parts[MEAN]]
    if not (0 < columns.size < problem.rows.n_rows and iterate.layout.is_dispersion_slope.any()):
        return 0.0
    constant, variation = iterate.evaluation.at_constant_dispersion()
    if constant is None or variation < _ORDINARY_CONCENTRATION / 2:
        return 0.0
    ridge = np.diag(problem.ridge[columns])
    fitted_log_det = np.linalg.slogdet(iterate.evaluation.part_information(MEAN) + ridge)[1]
    constant_log_det = np.linalg.slogdet(constant.part_information(MEAN) + ridge)[1]
    allowance = _ORDINARY_CONCENTRATION * problem.count(columns)[MEAN]
    excess = fitted_log_det - constant_log_det - allowance
    return float(excess) if 0 < excess < np.inf else 0.0


@dataclass(frozen=True)
class Criterion:
    """The criterion is -2 log-likelihood + cost * degrees of freedom + surcharge.

    The default criterion also has an adjustment, which is the change in that cost that
    ``cost_ratios`` make.
    """

    problem: Problem
    cost: float
    forced: Indices
    # Only a guarded criterion applies the surcharge and the limit on the model's size.
    guarded: bool = True
    # These factors multiply the cost of a coefficient, column by column.
    factors: Floats | None = None
    # A likelihood ratio in each of these parts is too large by this factor, since y's tail is not
    # the family's. A criterion that the user named has None, and makes no adjustment at all.
    tail_factors: Mapping[int, float] | None = None

    @classmethod
    def build(
        cls,
        problem: Problem,
        forced: Indices,
        name: str,
        gamma: float | None = None,
        tail_factors: Mapping[int, float] | None = None,
    ) -> Self:
        group_of = problem.layout.group_of
        n_candidates = np.setdiff1d(group_of, group_of[forced]).size
        cost = coefficient_cost(name, problem.n, n_candidates, gamma)
        return cls(problem, cost, forced, tail_factors=tail_factors)

    def __call__(self, fit: Fit) -> float:
        deviance = -2 * self.problem.rows.log_likelihood(fit.objective)
        return deviance + self.cost * fit.edf + fit.surcharge + fit.adjustment

    def part_cost(self, part: int) -> float:
        """Return the cost of a single coefficient in a part."""
        return self.cost * (self.tail_factors or {}).get(part, 1.0)

    @cached_property
    def category_shares(self) -> Floats:
        """Return each column's share of a full cost. It is below 1 in a category of many levels."""
        problem = self.problem
        shares = np.ones(problem.size)
        if self.tail_factors is None:
            return shares
        group_of = problem.layout.group_of
        n_columns = np.bincount(group_of)[group_of]
        is_smoothed = np.bincount(group_of, problem.ridge)[group_of] > 0
        is_category = (n_columns > 1) & ~is_smoothed & (n_columns * _ROWS_PER_LEVEL <= problem.n)
        is_category[self.forced] = False
        shares[is_category] = _share_of_cost(n_columns[is_category], self.cost)
        return shares

    @cached_property
    def cost_ratios(self) -> Floats:
        """Return each column's cost over the named criterion's."""
        ratios = self.category_shares.copy()
        for part, factor in (self.tail_factors or {}).items():
            ratios[self.problem.layout.parts[part]] *= factor
        ratios[self.forced] = 1
        return ratios

    def adjustment(self, columns: Indices, edf: Floats) -> float:
        """Return what the cost ratios add to the criterion of some columns."""
        return self.cost * float(edf @ (self.cost_ratios[columns] - 1))

    @staticmethod
    def far_better(value: float, rival: float) -> bool:
        return value < rival - _DECISIVE_LEAD

    def surcharge(self, iterate: Iterate) -> float:
        """Return the deviance that a fit gains merely by giving a few rows a tiny dispersion.

        Without this surcharge, wrong choices rise by half or more where there are few rows for each
        candidate column.
        """
        return iterate.remember("concentration", _excess_concentration) if self.guarded else 0.0

    def score_fit(self, iterate: Iterate) -> Fit:
        """Return the fit with its degrees of freedom and its surcharge filled in.

        The iterate must be shrunk by no penalty but the smoothing.
        """
        edf = iterate.remember("edf", Iterate.edf)
        if self.factors is not None:
            edf = edf * self.factors[iterate.columns]
        return iterate.fit._replace(
            edf=float(edf.sum()),
            surcharge=self.surcharge(iterate),
            adjustment=self.adjustment(iterate.columns, edf),
        )

    def value(self, iterate: Iterate) -> float:
        return self(self.score_fit(iterate))

    @cached_property
    def group_costs(self) -> Floats:
        """Return the expected cost of each column's whole group, or 0 for a forced column."""
        costs = self.cost * self.problem.group_edf * (1 if self.factors is None else self.factors)
        costs *= self.cost_ratios
        costs[self.forced] = 0
        return costs

    @cached_property
    def _forced_edf(self) -> Floats:
        return self.problem.count(self.forced)

    @cached_property
    def _full_mean_edf(self) -> float:
        return self.problem.count(np.arange(self.problem.size))[MEAN]

    @cached_property
    def n_rows(self) -> float:
        """Return the number of rows that a mean would have to interpolate.

        Repeated rows count once, unless some of the repeats differ in y.
        """
        n_points, n_distinct = self.problem.rows.n_distinct
        return self.problem.n if n_points < n_distinct else min(self.problem.n, n_distinct)

    def allows(self, edf: Floats) -> bool:
        """Return whether the sample is large enough for each part's degrees of freedom.

        A larger model could interpolate some rows and give them no variance, which every criterion
        prefers. That cannot happen at a constant dispersion if even the full mean model leaves
        residual degrees of freedom.
        """
        if not self.guarded:
            return True
        mean_edf, *later_parts = (edf - self._forced_edf).tolist()
        dispersion_and_shape_edf = sum(later_parts)
        has_constant_dispersion = dispersion_and_shape_edf < 0.5
        if has_constant_dispersion and self._full_mean_edf <= 0.8 * self.n_rows:
            return True
        free_rows = max(self.n_rows - float(self._forced_edf.sum()), 2)
        return mean_edf + 4 * dispersion_and_shape_edf <= free_rows / 2
