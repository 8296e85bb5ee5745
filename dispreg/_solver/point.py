"""A problem's working set of columns, and the likelihood at one value of their coefficients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from dispreg._caching import cached_property
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import MEAN, JointDesign
from dispreg._linalg.matrix import Sums
from dispreg._objective.likelihood import Likelihood
from dispreg._objective.rows import RowTerms
from dispreg._parallel import PIECE_ROWS, SHORT_PIECE_ROWS, pieces, total
from dispreg._typing import Floats, Indices, Mask

if TYPE_CHECKING:
    from dispreg._solver.problem import Problem

T = TypeVar("T")

# From here on, memory matters more than the rare second evaluation that letting rows go causes.
_MANY_ROWS = 1 << 19
_FEW_COLUMNS = 24


@dataclass(frozen=True)
class Block:
    """A problem restricted to a working set of columns."""

    problem: "Problem"
    columns: Indices
    designs: JointDesign

    @cached_property
    def groups(self) -> list[slice]:
        return self.designs.groups()

    @cached_property
    def leader(self) -> Indices:
        return self.designs.leaders()

    @cached_property
    def ridge(self) -> Floats | None:
        return None if self.problem.smoothing is None else self.problem.ridge[self.columns]

    @property
    def _piece_rows(self) -> int:
        n_single = self.designs.mean.n_single + self.designs.dispersion.n_single
        return PIECE_ROWS if n_single <= _FEW_COLUMNS else SHORT_PIECE_ROWS

    def at(self, coef: Floats) -> "Point | None":
        likelihood = self.problem.likelihood
        cut = likelihood.pieces(self._piece_rows)
        if not cut or not self.designs.is_cheap_to_cut:
            rows = likelihood.evaluate(*self.designs.predictors(coef))
            return None if rows is None else Point(self, coef, rows)
        empty = RowTerms.empty(likelihood.y.size, likelihood.is_gradient)

        def visit(piece: tuple[slice, Likelihood]) -> tuple[float, list[Sums]]:
            """The gradient's sums are made now, while the piece is in the cache."""
            span, designs = piece[0], self.designs.take_rows(piece[0])
            objective = likelihood.fill(piece, *designs.predictors(coef), empty)
            return objective, designs.sums(empty.score[:, span], empty.information[:, span])

        objective, sums = total(visit, cut)
        if not math.isfinite(objective):
            return None
        return Point(self, coef, empty._replace(objective=objective), sums=sums)

    def gram(self, weights: Sequence[Floats]) -> Floats:
        if weights[0].size <= self._piece_rows or not self.designs.is_cheap_to_cut:
            return self.designs.gram(weights)
        spans = pieces(weights[0].size, self._piece_rows)
        return total(lambda s: self.designs.take_rows(s).gram([w[s] for w in weights]), spans)


class Metric(NamedTuple):
    """Information units: a column's ``scale``, or for a group the root of its information."""

    gradient: Floats
    scale: Floats
    centre: Floats
    roots: list[Floats]


def _metric(designs: JointDesign, sums: list[Sums], ridge: Floats | None) -> Metric:
    mean, dispersion = designs.mean.moments_from(sums[0]), designs.dispersion.moments_from(sums[1])
    table = np.concatenate((mean.table, dispersion.table), axis=1)
    score, centre, scale, roots = table[0], table[1], table[2], []
    for group, within in zip(designs.groups(), mean.within + dispersion.within, strict=True):
        # The floor is for basis functions that no row touches.
        floor = 1e-10 * abs(within.trace()) / len(within) + 1e-300
        diagonal = floor + (np.zeros(len(within)) if ridge is None else ridge[group])
        root, failed = lapack.dpotrf(within + np.diag(diagonal))
        roots.append(np.diag(np.sqrt(np.abs(within.diagonal()) + diagonal)) if failed else root)
        scale[group] = np.linalg.norm(roots[-1], axis=0)
    return Metric(score, scale, centre, roots)


class Point:
    """A block's coefficients, with whatever has been computed there.

    The objective, its gradient and the information all include the splines' penalty;
    ``plain_objective`` and ``row_information`` do not.
    """

    def __init__(
        self,
        block: Block,
        coef: Floats,
        rows: RowTerms,
        solved: bool = False,
        sums: list[Sums] | None = None,
    ) -> None:
        self.block, self.coef, self.solved = block, coef, solved
        self.plain_objective, self.row_information = rows.objective, rows.information
        self._rows: RowTerms | None = rows
        self._sums = sums
        self._cache: dict[str, Any] = {}

    @property
    def rows(self) -> RowTerms:
        if self._rows is None:
            again = self.block.at(self.coef)
            assert again is not None
            self._rows = again.rows._replace(information=self.row_information)
        return self._rows

    def let_rows_go(self) -> None:
        """Make room for the next point. The rows are evaluated again if they are asked for."""
        if self.row_information.shape[1] >= _MANY_ROWS:
            self._rows = None

    def remember(self, name: str, compute: Callable[["Point"], T]) -> T:
        if name not in self._cache:
            self._cache[name] = compute(self)
        return self._cache[name]

    @property
    def objective(self) -> float:
        ridge = self.block.ridge
        return self.plain_objective - (0 if ridge is None else float(ridge @ self.coef**2) / 2)

    def predictors(self) -> tuple[Floats, Floats]:
        return self.block.designs.predictors(self.coef)

    def _own_sums(self) -> list[Sums]:
        if self._sums is None:
            self._sums = self.block.designs.sums(self.rows.score, self.row_information)
        return self._sums

    @cached_property
    def total_information(self) -> Floats:
        """Each part's. Intercepts' sums already hold it."""
        if not all(design.has_intercept for design in self.block.designs):
            return self.row_information.sum(axis=1)
        mean, dispersion = self._own_sums()
        return np.array((mean[0][1, 0], dispersion[0][1, 0]))

    @cached_property
    def metric(self) -> Metric:
        ridge = self.block.ridge
        metric = _metric(self.block.designs, self._own_sums(), ridge)
        if ridge is not None:
            metric.gradient[:] -= ridge * self.coef
        return metric

    def unsmoothed_information(self, kind: str) -> Floats:
        if kind not in self._cache:
            self._cache[kind] = self.block.gram(getattr(self.rows, kind))
        return self._cache[kind]

    def information(self, kind: str) -> Floats:
        """The "observed" or the "expected" information per row."""
        matrix, ridge = self.unsmoothed_information(kind), self.block.ridge
        return matrix if ridge is None else matrix + np.diag(ridge)

    def inherit_information(self, other: "Point") -> None:
        """Borrow the matrices of a point so near that they steer just as well."""
        for kind in {"observed", "expected"} & other._cache.keys():
            self._cache[kind] = other._cache[kind]

    def edf(self, penalty: Floats | None = None) -> Floats:
        """What each coefficient counts for, under the splines' and any further curvature."""
        if self.block.ridge is None and penalty is None:
            return np.ones(self.coef.size)
        extra = np.zeros((self.coef.size,) * 2) if penalty is None else penalty
        ridge = extra if self.block.ridge is None else extra + np.diag(self.block.ridge)
        lost = solve_definite(self.information("expected") + extra, ridge)
        return np.ones(self.coef.size) if lost is None else 1 - lost.diagonal()

    @cached_property
    def all_sums(self) -> list[Sums]:
        """Over every column of the problem."""
        return self.block.problem.designs.sums(self.rows.score, self.row_information)

    @cached_property
    def all_scores(self) -> Floats:
        """The size of every term's score in information units, on each of its columns."""
        problem = self.block.problem
        gradient, scale, centre, roots = _metric(problem.designs, self.all_sums, problem.ridge)
        for part, design in enumerate(problem.designs):
            if design.has_intercept:
                own = slice(first := part * problem.designs[MEAN].size, first + design.size)
                gradient[own] -= centre[own] * gradient[first]
        score = np.abs(gradient) / np.where(scale > 0, scale, np.inf)
        for group, root in zip(problem.groups, roots, strict=True):
            score[group] = np.linalg.norm(lapack.dtrtrs(root, gradient[group], trans=True)[0])
        return score

    def nonzero_terms(self) -> Mask:
        if not self.block.groups:
            return self.coef != 0
        return np.isin(self.block.leader, self.block.leader[self.coef != 0])

    def extended(self, entering: Indices) -> "Point":
        """The same point, with more columns in its working set."""
        if not entering.size:
            return self
        columns = np.concatenate([self.block.columns, entering])
        coef = np.concatenate([self.coef, np.zeros(entering.size)])
        order = self.block.problem.order(columns)
        return Point(self.block.problem.block(columns[order]), coef[order], self.rows)

    def restricted(self, keep: Mask) -> "Point":
        """The same point, without some columns whose coefficient is zero."""
        if keep.all():
            return self
        block = self.block.problem.block(self.block.columns[keep])
        return Point(block, self.coef[keep], self.rows, self.solved)

    def under(self, problem: "Problem") -> "Point":
        """The same point in a problem that differs only in its smoothing."""
        moved = Point(replace(self.block, problem=problem), self.coef, self.rows, sums=self._sums)
        moved.inherit_information(self)
        return moved
