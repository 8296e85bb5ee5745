"""Two design matrices and a likelihood, as one function of one coefficient vector."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dispreg._design.matrix import DesignMatrix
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

    @property
    def support(self) -> bytes:
        return np.sort(self.columns).tobytes()


@dataclass(frozen=True)
class Problem:
    """Columns are numbered through the mean's design and on through the dispersion's."""

    designs: tuple[DesignMatrix, DesignMatrix]
    likelihood: Likelihood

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
        """The number of columns in each part, or the total of their amounts."""
        return np.bincount(self.part_of[columns], amounts, minlength=2).astype(float)

    def block(self, columns: Indices) -> "Block":
        mean, dispersion = self.split(columns)
        designs = self.designs[MEAN].take(mean), self.designs[DISPERSION].take(dispersion)
        return Block(self, columns, designs)

    def take_rows(self, rows: Indices) -> "Problem":
        mean, dispersion = self.designs
        taken = mean.take_rows(rows)
        designs = taken, taken if dispersion is mean else dispersion.take_rows(rows)
        return Problem(designs, self.likelihood.take_rows(rows))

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
            if weights[1].any():
                matrix[:cut, cut:] = mean.cross(dispersion, weights[1])
                matrix[cut:, :cut] = matrix[:cut, cut:].T
        return matrix


def _moments(designs: tuple[DesignMatrix, DesignMatrix], rows: RowTerms) -> list[Floats]:
    return [d.moments(rows.score[part], rows.information(part)) for part, d in enumerate(designs)]


@dataclass
class Point:
    """A block's coefficients, with whatever has been computed there."""

    block: Block
    coef: Floats
    rows: RowTerms
    solved: bool = False
    _cache: dict[str, Any] = field(default_factory=dict)

    def remember(self, name: str, compute: Callable[["Point"], T]) -> T:
        if name not in self._cache:
            self._cache[name] = compute(self)
        return self._cache[name]

    def gradient_and_scale(self) -> tuple[Floats, Floats]:
        """The scale turns a coefficient into information units."""
        if "moments" not in self._cache:
            self._cache["moments"] = np.concatenate(_moments(self.block.designs, self.rows), axis=1)
        return self._cache["moments"][0], self._cache["moments"][2]

    def information(self, kind: str) -> Floats:
        """The "observed" or the "expected" information per row."""
        if kind not in self._cache:
            self._cache[kind] = self.block.gram(getattr(self.rows, kind))
        return self._cache[kind]

    def inherit_information(self, other: "Point") -> None:
        """Borrow the matrices of a point so near that they steer just as well."""
        for kind in {"observed", "expected"} & other._cache.keys():
            self._cache[kind] = other._cache[kind]

    def all_scores(self) -> Floats:
        """Rows, over every column of the problem: score in information units, and scale."""
        if "all" not in self._cache:
            designs = self.block.problem.designs
            parts = _moments(designs, self.rows)
            for design, (gradient, centre, _) in zip(designs, parts, strict=True):
                if design.has_intercept:
                    gradient -= centre * gradient[0]
            gradient, _, scale = np.concatenate(parts, axis=1)
            self._cache["all"] = np.array([gradient / np.where(scale > 0, scale, np.inf), scale])
        return self._cache["all"]

    def extended(self, entering: Indices) -> "Point":
        """The same point, with more columns in its working set."""
        if not entering.size:
            return self
        columns = np.concatenate([self.block.columns, entering])
        coef = np.concatenate([self.coef, np.zeros(entering.size)])
        order = np.argsort(self.block.problem.part_of[columns], kind="stable")
        return Point(self.block.problem.block(columns[order]), coef[order], self.rows)

    def restricted(self, keep: Mask) -> "Point":
        """The same point, without some columns whose coefficient is zero."""
        if keep.all():
            return self
        block = self.block.problem.block(self.block.columns[keep])
        return Point(block, self.coef[keep], self.rows, self.solved)
