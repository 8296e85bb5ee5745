"""Two design matrices and a likelihood, as one function of one coefficient vector."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign
from dispreg._linalg.matrix import check_size
from dispreg._objective.likelihood import Likelihood
from dispreg._solver.fit import Fit, Status
from dispreg._solver.point import Block, Point
from dispreg._typing import Floats, Indices, Mask


def _repeats(values: np.ndarray) -> np.ndarray:
    """Each entry that equals an earlier one."""
    ordered = np.sort(values)
    return ordered[1:][ordered[1:] == ordered[:-1]]


class SmoothingPenalty(NamedTuple):
    """The splines' penalty, column by column: ``(strength * roughness + prior) * coef**2 / 2``.

    ``edf`` is what each column counted for when the strengths were chosen. ``prior`` is a
    precision that no choice of strength can lower.
    """

    roughness: Floats
    strength: Floats
    automatic: Mask
    edf: Floats
    prior: Floats

    @property
    def precision(self) -> Floats:
        return self.strength * self.roughness + self.prior

    def take(self, columns: Indices | Mask) -> "SmoothingPenalty":
        return SmoothingPenalty(*(values[columns] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Problem:
    designs: JointDesign
    likelihood: Likelihood
    smoothing: SmoothingPenalty | None = None
    has_no_aliases: bool = False

    @cached_property
    def ridge(self) -> Floats:
        """The smoothing penalty's curvature, per row of the sample."""
        if self.smoothing is None:
            return np.zeros(self.size)
        return self.smoothing.precision / self.likelihood.n

    @cached_property
    def groups(self) -> list[slice]:
        return self.designs.groups()

    @cached_property
    def leader(self) -> Indices:
        return self.designs.leaders()

    def whole_terms(self, columns: Indices) -> Indices:
        """These columns, and the rest of their groups."""
        if not self.groups:
            return columns
        terms = np.flatnonzero(np.isin(self.leader, self.leader[columns]))
        return np.concatenate([columns, np.setdiff1d(terms, columns)])

    @cached_property
    def term_edf(self) -> Floats:
        """For each column, what its whole term counts for."""
        edf = None if self.smoothing is None else self.smoothing.edf
        return np.bincount(self.leader, edf).astype(float)[self.leader]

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
        tied = np.isin(prints, _repeats(prints))
        with_y = prints[tied] + 1j * self.likelihood.y[tied]
        return prints.size - _repeats(with_y.real).size, prints.size - _repeats(with_y).size

    @property
    def n_distinct_rows(self) -> int:
        return self._row_counts[1]

    @property
    def has_replicates(self) -> bool:
        """Whether some rows share their covariates but not their y."""
        return self._row_counts[0] < self._row_counts[1]

    def count(self, columns: Indices, amounts: Floats | None = None) -> Floats:
        """What some columns count for in each part, or the total of their amounts."""
        if amounts is None and self.smoothing is not None:
            amounts = self.smoothing.edf[columns]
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

    def block(self, columns: Indices) -> Block:
        check_size(columns.size)
        return Block(self, columns, self.designs.take(columns))

    def take_rows(self, rows: Indices) -> "Problem":
        designs = self.designs.take_rows(rows)
        return Problem(designs, self.likelihood.take_rows(rows), self.smoothing)

    def with_likelihood(self, **changes: Any) -> "Problem":
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def resume(self, fit: Fit) -> Point:
        """The point at which a fit to this problem ended."""
        point = self.block(fit.columns).at(fit.coef)
        assert point is not None
        point.solved = fit.status is Status.CONVERGED
        return point
