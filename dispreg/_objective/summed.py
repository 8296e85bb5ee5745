"""A store for rows that are elsewhere, or for the quadratic model that stands in for them.

One answer from its source has the sums over every candidate column, so taking columns is free.
What the solver only asks of single rows, such as a start or the signs of a collapse, comes from a
weighted subsample in memory: the ``designs`` and the ``likelihood`` are that subsample's.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import MEAN
from dispreg._linalg.matrix import Sums
from dispreg._objective.likelihood import RowTerms
from dispreg._objective.rows import Evaluation, Rows
from dispreg._typing import Floats, Indices
from dispreg.families import Limit


class Expansion(NamedTuple):
    """The objective and its derivatives at some coefficients, and the subsample's terms there."""

    coef: Floats
    objective: float
    gradient: Floats
    observed: Floats
    expected: Floats
    terms: RowTerms


class Source(Protocol):
    def expansion(self, coef: Floats, exact_information: bool) -> Expansion | None:
        """None where the objective is not finite."""

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        """A function of the rows' evaluation that is an average over them."""


class Quadratic(NamedTuple):
    """The expansion of some ``rows`` about one point, taken to hold everywhere."""

    rows: Source
    centre: Expansion

    def expansion(self, coef: Floats, exact_information: bool) -> Expansion:
        centre, step = self.centre, coef - self.centre.coef
        gradient = centre.gradient - centre.observed @ step
        objective = centre.objective + step @ (centre.gradient + gradient) / 2
        return centre._replace(coef=coef, objective=float(objective), gradient=gradient)

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        return self.rows.average(function, coef)


@dataclass(frozen=True)
class SummedRows(Rows):
    """``columns`` are its own among the source's, whose average ``products`` are known."""

    source: Source
    columns: Indices
    products: Floats
    constant: float  # of the log-likelihood

    def log_likelihood(self, objective: float) -> float:
        return self.n * objective + self.constant

    def take(self, columns: Indices) -> "SummedRows":
        return replace(self, designs=self.designs.take(columns), columns=self.columns[columns])

    def column_products(self, part: int) -> Floats:
        own = self.columns[self.layout.parts[part]]
        return self.products[np.ix_(own, own)]

    def at(self, coef: Floats) -> "SummedEvaluation | None":
        whole = np.zeros(len(self.products))
        whole[self.columns] = coef
        found = self.source.expansion(whole, self.likelihood.exact_information)
        return None if found is None else SummedEvaluation(self, coef, found)


def _barrier_sums(evaluation: Evaluation) -> Floats:
    found = evaluation.barrier_sums()
    return np.zeros(evaluation.rows.layout.part_size(MEAN)) if found is None else found


def _limit_sums(part: int, meaning: str, evaluation: Evaluation) -> list[Any]:
    for own, limit, cost, sums in evaluation.limit_sums():
        if (own, limit.meaning) == (part, meaning):
            return [cost, sums]
    return [0.0, np.zeros(evaluation.rows.layout.part_size(part))]


def _mean_deviance(part: int, evaluation: Evaluation) -> float:
    return evaluation.deviance(part) / evaluation.rows.n


class SummedEvaluation(Evaluation):
    rows: SummedRows

    def __init__(self, rows: SummedRows, coef: Floats, expansion: Expansion) -> None:
        super().__init__(rows, coef, expansion.terms._replace(objective=expansion.objective))
        self.expansion = expansion

    def on(self, rows: Rows, coef: Floats) -> "SummedEvaluation":
        assert isinstance(rows, SummedRows)
        return SummedEvaluation(rows, coef, self.expansion)

    def _columns(self, part: int) -> Indices:
        return self.rows.columns[self.rows.layout.parts[part]]

    def _average(self, function: Callable[[Evaluation], Any]) -> Any:
        return self.rows.source.average(function, self.expansion.coef)

    def _part_sums(self, part: int) -> Sums:
        information, design = self.part_information(part), self.rows.designs[part]
        totals = information[0] if design.has_intercept else np.zeros(design.size)
        table = np.array(
            [self.expansion.gradient[self._columns(part)], totals, information.diagonal()]
        )
        return [table, *(information[span, span] for span in design.spans)]

    def _own_sums(self) -> list[Sums]:
        if self._sums is None:
            self._sums = list(map(self._part_sums, range(len(self.rows.designs))))
        return self._sums

    def column_sums(self, part: int, by_rank: bool = False) -> Any:
        """Ranks cannot be had from sums. They matter only where rows are few."""
        return super().column_sums(part)

    def information(self, kind: str) -> Floats:
        matrix = self.expansion.observed if kind == "observed" else self.expansion.expected
        return matrix[np.ix_(self.rows.columns, self.rows.columns)]

    def part_information(self, part: int, other: Rows | None = None) -> Floats:
        other = other or self.rows
        assert isinstance(other, SummedRows)
        theirs = other.columns[other.layout.parts[part]]
        return self.expansion.expected[np.ix_(self._columns(part), theirs)]

    def weight_change(self, after: Evaluation) -> float:
        return (
            0.0 if after.row_information is self.row_information else super().weight_change(after)
        )

    def at_constant_dispersion(self) -> tuple[None, float]:
        """The guard that asks for this is one for few rows."""
        return None, 0.0

    def score_products(self) -> Floats:
        return self._average(Evaluation.score_products)[
            np.ix_(self.rows.columns, self.rows.columns)
        ]

    def deviance(self, part: int) -> float:
        return float(self.rows.n * self._average(partial(_mean_deviance, part)))

    # The subsample has the extremes of every column and rows of every level. So it shows whether a
    # barrier or a limit is in force, and only then are all the rows asked how strongly.

    def barrier_sums(self) -> Floats | None:
        if super().barrier_sums() is None:
            return None
        return self._average(_barrier_sums)[self._columns(MEAN)]

    @cached_property
    def _limits(self) -> list[tuple[int, Limit, float, Floats]]:
        found = []
        for part, limit, _, _ in super().limit_sums():
            cost, sums = self._average(partial(_limit_sums, part, limit.meaning))
            own = self._columns(part)  # which starts at the part's intercept
            found.append((part, limit, cost, sums[own - own[0]]))
        return found

    def limit_sums(self) -> Iterator[tuple[int, Limit, float, Floats]]:
        return iter(self._limits)
