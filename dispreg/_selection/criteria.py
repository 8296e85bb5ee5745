"""Information criteria, and the limit on a model's size."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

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
    """The criterion is -2 log-likelihood + cost * degrees of freedom + surcharge."""

    problem: Problem
    cost: float
    forced: Indices
    # Only a guarded criterion applies the surcharge and the limit on the model's size.
    guarded: bool = True
    # These factors multiply the cost of a coefficient, column by column.
    factors: Floats | None = None

    @classmethod
    def build(
        cls, problem: Problem, forced: Indices, name: str, gamma: float | None = None
    ) -> Self:
        group_of = problem.layout.group_of
        n_candidates = np.setdiff1d(group_of, group_of[forced]).size
        return cls(problem, coefficient_cost(name, problem.n, n_candidates, gamma), forced)

    def __call__(self, fit: Fit) -> float:
        deviance = -2 * self.problem.rows.log_likelihood(fit.objective)
        return deviance + self.cost * fit.edf + fit.surcharge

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
        return iterate.fit._replace(edf=float(edf.sum()), surcharge=self.surcharge(iterate))

    def value(self, iterate: Iterate) -> float:
        return self(self.score_fit(iterate))

    @cached_property
    def group_costs(self) -> Floats:
        """Return the expected cost of each column's whole group, or 0 for a forced column."""
        costs = self.cost * self.problem.group_edf * (1 if self.factors is None else self.factors)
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
