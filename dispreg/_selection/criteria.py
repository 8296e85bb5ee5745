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

INFORMATION_CRITERIA = ("ebic", "bic", "aic")
# The usual mark of very strong evidence between two values of BIC.
_DECISIVE_LEAD = 10.0
# Per coefficient, this is what a normal log dispersion of variance 2 gives.
_ORDINARY_CONCENTRATION = 1.0


def coefficient_cost(
    name: str, n: float, n_candidates: int = 0, gamma: float | None = None
) -> float:
    """What one more coefficient adds to the criterion."""
    if name == "aic":
        return 2.0
    if name == "bic" or n_candidates < 2:
        return math.log(n)
    if gamma is None:
        gamma = max(0.0, 1 - math.log(n) / (2 * math.log(n_candidates)))
    return math.log(n) + 2 * gamma * math.log(n_candidates)


def _concentration(iterate: Iterate) -> float:
    """How far the dispersion piles the mean's information on a few rows, beyond the ordinary.

    This is log det of that information, less the same at a constant dispersion and an allowance
    per coefficient. Near a collapse it grows as fast as twice the log-likelihood does.
    """
    problem, columns = iterate.problem, iterate.columns[iterate.layout.parts[MEAN]]
    if not (0 < columns.size < problem.rows.n_rows and iterate.layout.is_dispersion_slope.any()):
        return 0.0
    constant, variation = iterate.evaluation.at_constant_dispersion()
    if constant is None or variation < _ORDINARY_CONCENTRATION / 2:
        return 0.0
    ours, theirs = (
        np.linalg.slogdet(each.part_information(MEAN) + np.diag(problem.ridge[columns]))[1]
        for each in (iterate.evaluation, constant)
    )
    excess = ours - theirs - _ORDINARY_CONCENTRATION * problem.count(columns)[MEAN]
    return float(excess) if 0 < excess < np.inf else 0.0


@dataclass(frozen=True)
class Criterion:
    """-2 log-likelihood + cost * degrees of freedom, on one problem."""

    problem: Problem
    cost: float
    forced: Indices
    # Whether the surcharge and the limit on size apply.
    guarded: bool = True
    # Multipliers of the cost, column by column.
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
    def far_better(value: float, other: float) -> bool:
        return value < other - _DECISIVE_LEAD

    def surcharge(self, iterate: Iterate) -> float:
        """What the likelihood gains merely by leaning towards a collapse.

        Without it, wrong choices rise by half or more where rows are few beside the candidates.
        """
        return iterate.remember("concentration", _concentration) if self.guarded else 0.0

    def scored(self, iterate: Iterate) -> Fit:
        """For an iterate that no penalty but the smoothing shrinks."""
        edf = iterate.remember("edf", Iterate.edf)
        if self.factors is not None:
            edf = edf * self.factors[iterate.columns]
        return iterate.fit._replace(edf=float(edf.sum()), surcharge=self.surcharge(iterate))

    def value(self, iterate: Iterate) -> float:
        return self(self.scored(iterate))

    @cached_property
    def group_costs(self) -> Floats:
        """For each column, what its whole group is expected to cost; 0 if it must stay."""
        costs = self.cost * self.problem.group_edf * (1 if self.factors is None else self.factors)
        costs[self.forced] = 0
        return costs

    @cached_property
    def _least(self) -> Floats:
        return self.problem.count(self.forced)

    @cached_property
    def _most_in_mean(self) -> float:
        return self.problem.count(np.arange(self.problem.size))[MEAN]

    @cached_property
    def n_rows(self) -> float:
        """Repeating rows makes it no harder to interpolate them, unless their y differ."""
        n_points, n_distinct = self.problem.rows.n_distinct
        return self.problem.n if n_points < n_distinct else min(self.problem.n, n_distinct)

    def allows(self, edf: Floats) -> bool:
        """Whether the sample can carry these degrees of freedom, given part by part.

        Past the limit some rows can be interpolated and given no variance, and any criterion
        prefers that. It cannot happen at constant dispersion if even the full mean leaves rows.
        """
        if not self.guarded:
            return True
        mean, *others = (edf - self._least).tolist()
        if sum(others) < 0.5 and self._most_in_mean <= 0.8 * self.n_rows:
            return True
        return mean + 4 * sum(others) <= max(self.n_rows - float(self._least.sum()), 2) / 2
