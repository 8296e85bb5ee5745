"""Information criteria, and the limit on a model's size."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import MEAN
from dispreg._solver.convergence import concentration
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices

INFORMATION_CRITERIA = ("ebic", "bic", "aic")
# The usual mark of very strong evidence between two values of BIC.
_DECISIVE_LEAD = 10.0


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


@dataclass(frozen=True)
class CriterionChoice:
    """The user's criterion, before it meets a sample."""

    name: str
    gamma: float | None = None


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
        cls, problem: Problem, choice: CriterionChoice, forced: Indices, guarded: bool = True
    ) -> Self:
        n_candidates = np.setdiff1d(problem.leader, problem.leader[forced]).size
        cost = coefficient_cost(choice.name, problem.likelihood.n, n_candidates, choice.gamma)
        return cls(problem, cost, forced, guarded)

    def __call__(self, objective: float, edf: float) -> float:
        return -2 * self.problem.likelihood.total(objective) + self.cost * edf

    def far_better(self, value: float, other: float) -> bool:
        return value < other - _DECISIVE_LEAD

    def surcharge(self, point: Point) -> float:
        """What the likelihood gains merely by leaning towards a collapse.

        Without it, wrong choices rise by half or more where rows are few beside the candidates.
        """
        return concentration(point) if self.guarded else 0.0

    def value(self, point: Point) -> float:
        """Of a fit that no penalty but the splines' shrinks."""
        edf = point.remember("edf", Point.edf)
        if self.factors is not None:
            edf = edf * self.factors[point.block.columns]
        return self(point.plain_objective, float(edf.sum())) + self.surcharge(point)

    @cached_property
    def term_costs(self) -> Floats:
        """For each column, what its whole term is expected to cost."""
        return self.cost * self.problem.term_edf * (1 if self.factors is None else self.factors)

    @cached_property
    def _least(self) -> Floats:
        return self.problem.count(self.forced)

    @cached_property
    def _most_in_mean(self) -> float:
        return self.problem.count(np.arange(self.problem.size))[MEAN]

    @cached_property
    def n_rows(self) -> float:
        """Repeating rows makes it no harder to interpolate them."""
        n = self.problem.likelihood.n
        return n if self.problem.has_replicates else min(n, self.problem.n_distinct_rows)

    def allows(self, edf: Floats) -> bool:
        """Whether the sample can carry these degrees of freedom (mean, dispersion).

        Past the limit some rows can be interpolated and given no variance, and any criterion
        prefers that. It cannot happen at constant dispersion if even the full mean leaves rows.
        """
        if not self.guarded:
            return True
        mean, dispersion = edf - self._least
        if dispersion < 0.5 and self._most_in_mean <= 0.8 * self.n_rows:
            return True
        return bool(mean + 4 * dispersion <= max(self.n_rows - np.sum(self._least), 2) / 2)
