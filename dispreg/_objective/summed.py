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
    """An expansion has the objective and its derivatives at ``coef``, and the subsample's terms."""

    coef: Floats
    objective: float
    gradient: Floats
    observed: Floats
    expected: Floats
    terms: RowTerms


class Source(Protocol):
    """A source answers with sums over all the rows, wherever they are kept."""

    def expansion(self, coef: Floats, exact_information: bool) -> Expansion | None:
        """Return the expansion at these coefficients, or None if the objective is not finite."""

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        """Return the value on all the rows of a function that is an average over rows."""


class Quadratic(NamedTuple):
    """This source takes the quadratic expansion of ``rows`` at one point to hold everywhere."""

    rows: Source
    centre: Expansion

    def expansion(self, coef: Floats, exact_information: bool) -> Expansion:
        centre = self.centre
        step = coef - self.centre.coef
        gradient = centre.gradient - centre.observed @ step
        objective = centre.objective + step @ (centre.gradient + gradient) / 2
        return centre._replace(coef=coef, objective=float(objective), gradient=gradient)

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        return self.rows.average(function, coef)


@dataclass(frozen=True)
class SummedRows(Rows):
    """This store gets its sums from a ``source``, of whose columns it has those in ``columns``.

    ``products`` has the average product of each pair of the source's columns.
    """

    source: Source
    columns: Indices
    products: Floats
    # This is the part of the log-likelihood that depends on no parameter.
    constant: float

    def log_likelihood(self, objective: float) -> float:
        return self.n * objective + self.constant

    def take(self, columns: Indices) -> "SummedRows":
        return replace(self, designs=self.designs.take(columns), columns=self.columns[columns])

    def column_products(self, part: int) -> Floats:
        columns = self.columns[self.layout.parts[part]]
        return self.products[np.ix_(columns, columns)]

    def at(self, coef: Floats) -> "SummedEvaluation | None":
        source_coef = np.zeros(len(self.products))
        source_coef[self.columns] = coef
        expansion = self.source.expansion(source_coef, self.likelihood.exact_information)
        return None if expansion is None else SummedEvaluation(self, coef, expansion)


def _barrier_sums(evaluation: Evaluation) -> Floats:
    sums = evaluation.barrier_sums()
    return np.zeros(evaluation.rows.layout.part_size(MEAN)) if sums is None else sums


def _limit_sums(part: int, meaning: str, evaluation: Evaluation) -> list[Any]:
    for limit_part, limit, cost, sums in evaluation.limit_sums():
        if (limit_part, limit.meaning) == (part, meaning):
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
        information = self.part_information(part)
        design = self.rows.designs[part]
        totals = information[0] if design.has_intercept else np.zeros(design.size)
        table = np.array(
            [self.expansion.gradient[self._columns(part)], totals, information.diagonal()]
        )
        return [table, *(information[span, span] for span in design.spans)]

    def _sums_by_part(self) -> list[Sums]:
        if self._sums is None:
            self._sums = list(map(self._part_sums, range(len(self.rows.designs))))
        return self._sums

    def column_sums(self, part: int, by_rank: bool = False) -> Any:
        """Ignore ``by_rank``: sums cannot give ranks, which matter only where rows are few."""
        return super().column_sums(part)

    def information(self, kind: str) -> Floats:
        matrix = self.expansion.observed if kind == "observed" else self.expansion.expected
        return matrix[np.ix_(self.rows.columns, self.rows.columns)]

    def part_information(self, part: int, column_rows: Rows | None = None) -> Floats:
        column_rows = column_rows or self.rows
        assert isinstance(column_rows, SummedRows)
        cross_columns = column_rows.columns[column_rows.layout.parts[part]]
        return self.expansion.expected[np.ix_(self._columns(part), cross_columns)]

    def weight_change(self, after: Evaluation) -> float:
        if after.row_information is self.row_information:
            return 0.0
        return super().weight_change(after)

    def at_constant_dispersion(self) -> tuple[None, float]:
        """Return no evaluation, since only the guard against collapse on few rows needs one."""
        return None, 0.0

    def score_products(self) -> Floats:
        products = self._average(Evaluation.score_products)
        return products[np.ix_(self.rows.columns, self.rows.columns)]

    def score_and_information_totals(self, covariance: Floats | None = None) -> Floats:
        of_source = None
        if covariance is not None:
            of_source = np.zeros(self.rows.products.shape)
            of_source[np.ix_(self.rows.columns, self.rows.columns)] = covariance
        return self._average(partial(Evaluation.score_and_information_totals, covariance=of_source))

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
        limits = []
        for part, limit, _, _ in super().limit_sums():
            cost, sums = self._average(partial(_limit_sums, part, limit.meaning))
            # A shape's first column is always its intercept, so subtracting that column's index
            # gives positions within the part.
            columns = self._columns(part)
            limits.append((part, limit, cost, sums[columns - columns[0]]))
        return limits

    def limit_sums(self) -> Iterator[tuple[int, Limit, float, Floats]]:
        return iter(self._limits)
