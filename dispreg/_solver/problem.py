"""Two design matrices and a likelihood, as one function of one coefficient vector."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from dispreg._design.matrix import DesignMatrix, check_size
from dispreg._solver.algebra import solve_definite
from dispreg._solver.likelihood import Likelihood, RowTerms
from dispreg._typing import Floats, Indices, Mask

T = TypeVar("T")

MEAN, DISPERSION = 0, 1
PART_NAMES = ("mean", "dispersion")


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    EXACT = "exact"  # the mean reproduces every y, and not by interpolation
    COLLAPSED = "collapsed"  # some rows' dispersion is heading for zero
    DIVERGED = "diverged"  # coefficients grow without bound on a flat likelihood
    STALLED = "stalled"  # no step improves the objective
    MAX_ITER = "max_iter"
    TOO_LARGE = "too_large"  # more coefficients than the sample can carry

    @property
    def usable(self) -> bool:
        return self in (Status.CONVERGED, Status.EXACT)

    @property
    def can_go_on(self) -> bool:
        """Whether the fit is a sound start for the next one."""
        return self.usable or self is Status.MAX_ITER


class Fit(NamedTuple):
    """A solution, without anything of the sample's size."""

    columns: Indices
    coef: Floats
    objective: float
    status: Status
    n_iter: int

    def sorted(self) -> "Fit":
        order = np.argsort(self.columns)
        return self._replace(columns=self.columns[order], coef=self.coef[order])

    @property
    def support(self) -> bytes:
        return np.sort(self.columns).tobytes()


def _groups(designs: tuple[DesignMatrix, DesignMatrix]) -> list[slice]:
    shift = designs[MEAN].size
    if not designs[MEAN].bands and not designs[DISPERSION].bands:
        return []
    return designs[MEAN].spans + [
        slice(s.start + shift, s.stop + shift) for s in designs[DISPERSION].spans
    ]


def _leaders(size: int, groups: list[slice]) -> Indices:
    leader = np.arange(size)
    for group in groups:
        leader[group] = group.start
    return leader


class Smoothing(NamedTuple):
    """The splines' penalty, column by column: ``strength * roughness * coef**2 / 2`` in all.

    ``degrees`` is what each column counted for when the strengths were chosen.
    """

    roughness: Floats
    strength: Floats
    automatic: Mask
    degrees: Floats

    def take(self, columns: Indices | Mask) -> "Smoothing":
        return Smoothing(*(values[columns] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Problem:
    """Columns are numbered through the mean's design and on through the dispersion's."""

    designs: tuple[DesignMatrix, DesignMatrix]
    likelihood: Likelihood
    smoothing: Smoothing | None = None
    has_no_aliases: bool = False

    @cached_property
    def ridge(self) -> Floats:
        """The smoothing penalty's curvature, per row of the sample."""
        if self.smoothing is None:
            return np.zeros(self.size)
        return self.smoothing.strength * self.smoothing.roughness / self.likelihood.n

    @cached_property
    def groups(self) -> list[slice]:
        """The columns of each term that enters and leaves as a whole."""
        return _groups(self.designs)

    @cached_property
    def leader(self) -> Indices:
        """The first column of each column's term."""
        return _leaders(self.size, self.groups)

    def whole_terms(self, columns: Indices) -> Indices:
        """These columns, and the rest of their groups."""
        if not self.groups:
            return columns
        return np.concatenate(
            [
                columns,
                np.setdiff1d(np.flatnonzero(np.isin(self.leader, self.leader[columns])), columns),
            ]
        )

    @cached_property
    def term_degrees(self) -> Floats:
        """For each column, what its whole term counts for."""
        degrees = None if self.smoothing is None else self.smoothing.degrees
        return np.bincount(self.leader, degrees).astype(float)[self.leader]

    @cached_property
    def part_of(self) -> Indices:
        return np.repeat([MEAN, DISPERSION], [design.size for design in self.designs])

    @cached_property
    def is_intercept(self) -> Mask:
        return np.concatenate([np.arange(d.size) < d.has_intercept for d in self.designs])

    @property
    def size(self) -> int:
        return self.part_of.size

    @cached_property
    def is_dispersion_slope(self) -> Mask:
        return (self.part_of == DISPERSION) & ~self.is_intercept

    @cached_property
    def _row_counts(self) -> tuple[int, int]:
        """The number of distinct rows, without and with their y."""
        mean, dispersion = (d.predict(np.cos(np.arange(d.size) + d.size)) for d in self.designs)
        prints = np.round(mean + np.pi * dispersion, 10)
        n_without = np.unique(prints).size
        if n_without == prints.size:
            return n_without, n_without
        return n_without, np.unique(prints + 1j * self.likelihood.y).size

    @property
    def n_distinct_rows(self) -> int:
        return self._row_counts[1]

    @property
    def has_replicates(self) -> bool:
        """Whether some rows share their covariates but not their y."""
        return self._row_counts[0] < self._row_counts[1]

    def split(self, columns: Indices) -> tuple[Indices, Indices]:
        """Positions within each design. The mean's columns must come first."""
        n_mean = self.designs[MEAN].size
        cut = np.count_nonzero(columns < n_mean)
        return columns[:cut], columns[cut:] - n_mean

    def count(self, columns: Indices, amounts: Floats | None = None) -> Floats:
        """What some columns count for in each part, or the total of their amounts."""
        if amounts is None and self.smoothing is not None:
            amounts = self.smoothing.degrees[columns]
        return np.bincount(self.part_of[columns], amounts, minlength=2).astype(float)

    @cached_property
    def _rank(self) -> Indices:
        rank = self.part_of * self.designs[MEAN].size
        for group in self.groups:
            rank[group] = np.arange(group.start, group.stop)
        return rank

    def order(self, columns: Indices) -> Indices:
        """The sorting that ``block`` needs. Within a part, single columns keep their order."""
        return np.argsort(self._rank[columns], kind="stable")

    def block(self, columns: Indices) -> "Block":
        check_size(columns.size)
        mean, dispersion = self.split(columns)
        designs = self.designs[MEAN].take(mean), self.designs[DISPERSION].take(dispersion)
        return Block(self, columns, designs)

    def take_rows(self, rows: Indices) -> "Problem":
        mean, dispersion = self.designs
        taken = mean.take_rows(rows)
        designs = taken, taken if dispersion is mean else dispersion.take_rows(rows)
        return Problem(designs, self.likelihood.take_rows(rows), self.smoothing)

    def with_likelihood(self, **changes: Any) -> "Problem":
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def resume(self, fit: Fit) -> "Point":
        """The point at which a fit to this problem ended."""
        point = self.block(fit.columns).at(fit.coef)
        assert point is not None
        point.solved = fit.status is Status.CONVERGED
        return point


@dataclass(frozen=True)
class Block:
    """A problem restricted to a working set of columns."""

    problem: Problem
    columns: Indices
    designs: tuple[DesignMatrix, DesignMatrix]

    @cached_property
    def groups(self) -> list[slice]:
        return _groups(self.designs)

    @cached_property
    def leader(self) -> Indices:
        return _leaders(self.columns.size, self.groups)

    @cached_property
    def ridge(self) -> Floats | None:
        return None if self.problem.smoothing is None else self.problem.ridge[self.columns]

    def predictors(self, coef: Floats) -> tuple[Floats, Floats]:
        mean, dispersion = self.designs
        return mean.predict(coef[: mean.size]), dispersion.predict(coef[mean.size :])

    def at(self, coef: Floats) -> "Point | None":
        rows = self.problem.likelihood.evaluate(*self.predictors(coef))
        return None if rows is None else Point(self, coef, rows)

    def gram(self, weights: tuple[Floats, Floats, Floats]) -> Floats:
        """The joint matrix that per-row (mean, mixed, dispersion) weights give."""
        mean, dispersion = self.designs
        cut = mean.size
        matrix = np.zeros((self.columns.size, self.columns.size))
        matrix[:cut, :cut] = mean.cross(mean, weights[0])
        if dispersion.size:
            matrix[cut:, cut:] = dispersion.cross(dispersion, weights[2])
            if weights[1][0] or weights[1].any():
                matrix[:cut, cut:] = mean.cross(dispersion, weights[1])
                matrix[cut:, :cut] = matrix[:cut, cut:].T
        return matrix


class Metric(NamedTuple):
    """Information units: a column's ``scale``, or for a group the root of its information."""

    gradient: Floats
    scale: Floats
    centre: Floats
    roots: list[Floats]


def _metric(
    designs: tuple[DesignMatrix, DesignMatrix], rows: RowTerms, ridge: Floats | None
) -> Metric:
    mean, dispersion = (
        d.moments(rows.score[p], rows.information(p)) for p, d in enumerate(designs)
    )
    score, centre, scale = np.concatenate((mean[:3], dispersion[:3]), axis=1)
    roots = []
    for group, within in zip(_groups(designs), mean.within + dispersion.within, strict=True):
        # The floor is for basis functions that no row touches.
        floor = 1e-10 * abs(within.trace()) / len(within) + 1e-300
        diagonal = floor + (np.zeros(len(within)) if ridge is None else ridge[group])
        root, failed = lapack.dpotrf(within + np.diag(diagonal))
        roots.append(np.diag(np.sqrt(np.abs(within.diagonal()) + diagonal)) if failed else root)
        scale[group] = np.linalg.norm(roots[-1], axis=0)
    return Metric(score, scale, centre, roots)


@dataclass
class Point:
    """A block's coefficients, with whatever has been computed there.

    The objective, its gradient and the information all include the splines' penalty.
    """

    block: Block
    coef: Floats
    rows: RowTerms
    solved: bool = False
    _cache: dict[str, Any] = field(default_factory=dict)

    def remember(self, name: str, compute: Callable[["Point"], T]) -> T:
        if name not in self._cache:
            self._cache[name] = compute(self)
        return self._cache[name]

    @property
    def objective(self) -> float:
        ridge = self.block.ridge
        return self.rows.objective - (0 if ridge is None else float(ridge @ self.coef**2) / 2)

    @cached_property
    def metric(self) -> Metric:
        metric = _metric(self.block.designs, self.rows, self.block.ridge)
        if self.block.ridge is not None:
            metric.gradient[:] -= self.block.ridge * self.coef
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

    def degrees(self, penalty: Floats | None = None) -> Floats:
        """What each coefficient counts for, under the splines' and any further curvature."""
        if self.block.ridge is None and penalty is None:
            return np.ones(self.coef.size)
        extra = np.zeros((self.coef.size,) * 2) if penalty is None else penalty
        ridge = extra if self.block.ridge is None else extra + np.diag(self.block.ridge)
        lost = solve_definite(self.information("expected") + extra, ridge)
        return np.ones(self.coef.size) if lost is None else 1 - lost.diagonal()

    @cached_property
    def all_scores(self) -> Floats:
        """The size of every term's score in information units, on each of its columns."""
        problem = self.block.problem
        gradient, scale, centre, roots = _metric(problem.designs, self.rows, problem.ridge)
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

    def under(self, problem: Problem) -> "Point":
        """The same point in a problem that differs only in its smoothing."""
        moved = Point(replace(self.block, problem=problem), self.coef, self.rows)
        moved.inherit_information(self)
        return moved
