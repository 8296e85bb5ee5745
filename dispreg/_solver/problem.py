"""What the solver is given, and what is left of a solution once its rows are forgotten."""

from dataclasses import dataclass, replace
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import Layout
from dispreg._objective.rows import Rows
from dispreg._typing import Floats, Indices, Mask


class SmoothingPenalty(NamedTuple):
    """The terms' quadratic penalties, which take ``precision * coef**2 / 2`` off the likelihood.

    Row k of ``roughness``, ``strength`` and ``automatic`` has each term's k-th penalty, on that
    term's columns. ``prior`` is a precision that no choice of strength can lower, and ``edf`` is
    what each column counted for when the strengths were chosen.
    """

    roughness: Floats
    strength: Floats
    automatic: Mask
    prior: Floats
    edf: Floats

    @classmethod
    def fixed(cls, precision: Floats, edf: Floats) -> "SmoothingPenalty":
        none = np.empty((0, precision.size))
        return cls(none, none, none > 0, precision, edf)

    @property
    def precision(self) -> Floats:
        return (self.strength * self.roughness).sum(axis=0) + self.prior

    def take(self, columns: Indices) -> "SmoothingPenalty":
        return SmoothingPenalty(*(values[..., columns] for values in self))  # type: ignore[arg-type]


class Hierarchy(NamedTuple):
    """Each column's term, and for some terms the ``parents`` that must be kept with them."""

    term_of: Indices
    parents: dict[int, list[int]]

    def needed_by(self, columns: Indices) -> Mask:
        """Which of all the columns belong to a parent of these."""
        present = self.parents.keys() & set(self.term_of[columns].tolist())
        return np.isin(self.term_of, [parent for term in present for parent in self.parents[term]])


@dataclass(frozen=True)
class Problem:
    """A store of rows with all the candidate columns, and their quadratic penalties."""

    rows: Rows
    smoothing: SmoothingPenalty | None = None
    has_no_aliases: bool = False
    hierarchy: Hierarchy | None = None

    @cached_property
    def layout(self) -> Layout:
        return self.rows.layout

    @cached_property
    def size(self) -> int:
        return self.layout.size

    @cached_property
    def n(self) -> float:
        return self.rows.n

    @cached_property
    def ridge(self) -> Floats:
        """The smoothing penalty's curvature, per row of the sample."""
        return np.zeros(self.size) if self.smoothing is None else self.smoothing.precision / self.n

    @cached_property
    def group_edf(self) -> Floats:
        """For each column, what its whole group counts for."""
        edf = None if self.smoothing is None else self.smoothing.edf
        return np.bincount(self.layout.group_of, edf).astype(float)[self.layout.group_of]

    def count(self, columns: Indices, amounts: Floats | None = None) -> Floats:
        """What some columns count for in each part, or the total of their amounts."""
        if amounts is None and self.smoothing is not None:
            amounts = self.smoothing.edf[columns]
        layout = self.layout
        return np.bincount(layout.part_of[columns], amounts, len(layout.parts)).astype(float)

    def is_parent(self, columns: Indices) -> Mask:
        """Which of these columns others among them need."""
        if self.hierarchy is None:
            return np.zeros(columns.size, dtype=bool)
        return self.hierarchy.needed_by(columns)[columns]

    def missing_parents(self, columns: Indices) -> Indices:
        """The columns of the terms that these need and lack."""
        if (hierarchy := self.hierarchy) is None:
            return columns[:0]
        is_present = np.isin(hierarchy.term_of, hierarchy.term_of[columns])
        return np.flatnonzero(hierarchy.needed_by(columns) & ~is_present)

    def entering(self, active: Indices, groups: Indices) -> Indices:
        """All the columns that join the active ones with these groups."""
        whole = self.layout.whole_groups(groups)
        if self.hierarchy is None:
            return whole
        return np.concatenate([whole, self.missing_parents(np.concatenate([active, whole]))])

    def take(self, columns: Indices) -> "Problem":
        smoothing = self.smoothing and self.smoothing.take(columns)
        hierarchy = self.hierarchy and Hierarchy(
            self.hierarchy.term_of[columns], self.hierarchy.parents
        )
        return Problem(self.rows.take(columns), smoothing, self.has_no_aliases, hierarchy)

    def take_rows(self, rows: Indices) -> "Problem":
        return replace(self, rows=self.rows.take_rows(rows), has_no_aliases=False)


class Limits(NamedTuple):
    """The most steps, and the length in information units below which a step ends the fit."""

    max_iter: int
    tol: float

    def no_tighter_than(self, tol: float) -> "Limits":
        return Limits(self.max_iter, max(self.tol, tol))

    def after(self, n_iter: int) -> "Limits":
        """What is left once so many steps are spent."""
        return Limits(max(self.max_iter - n_iter, 0), self.tol)


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    EXACT = "exact"
    COLLAPSED = "collapsed"
    DIVERGED = "diverged"
    STALLED = "stalled"
    MAX_ITER = "max_iter"
    TOO_LARGE = "too_large"

    @property
    def usable(self) -> bool:
        return self in (Status.CONVERGED, Status.EXACT)

    @property
    def was_cut_short(self) -> bool:
        """Whether the fit stopped on its way up, so that its columns can do at least as well."""
        return self in (Status.MAX_ITER, Status.STALLED, Status.DIVERGED)

    @property
    def can_go_on(self) -> bool:
        """Whether the fit is a sound start for the next one."""
        return self.usable or self is Status.MAX_ITER

    @property
    def cause(self) -> str:
        """Why a fit that ended so is no answer."""
        return _CAUSES[self]


_CAUSES = {
    Status.CONVERGED: "it failed in a cross-validation fold.",  # the only way for one to lose
    Status.EXACT: (
        "the mean reproduces y exactly, so the dispersion is zero to rounding and the likelihood "
        "has no maximum. The mean's coefficients are right; the log-likelihood is arbitrary."
    ),
    Status.COLLAPSED: (
        "the dispersion collapsed towards zero on rows that the mean fits exactly, such as a level "
        "with one row or with equal y. Pool such levels, or use fewer columns."
    ),
    Status.DIVERGED: (
        "coefficients grow without bound while the likelihood stays flat. Pool rare levels, or use "
        "fewer columns."
    ),
    Status.STALLED: (
        "no step improves the fit. The estimate may lie at the edge of the link's range or at "
        "infinity, or columns may be nearly collinear."
    ),
    Status.MAX_ITER: "it ran out of steps. Raise max_iter. Fewer columns would help too.",
    Status.TOO_LARGE: "the model has too many coefficients for the sample.",
}


class Fit(NamedTuple):
    """A solution on some of a problem's columns.

    A search adds what its criterion charges for: ``edf`` and ``surcharge``. A refit keeps the
    ``penalised`` fit that chose its columns, and ``start`` says where that one started.
    """

    columns: Indices
    coef: Floats
    objective: float
    status: Status
    n_iter: int
    edf: float = 0.0
    surcharge: float = 0.0
    penalised: "Fit | None" = None
    start: str = "path"

    def sorted(self) -> "Fit":
        order = np.argsort(self.columns)
        return self._replace(columns=self.columns[order], coef=self.coef[order])

    @property
    def support(self) -> bytes:
        return np.sort(self.columns).tobytes()
