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
    """The terms' quadratic penalties take ``precision * coef**2 / 2`` off the log-likelihood.

    Row k of ``roughness``, ``strength`` and ``automatic`` has each term's k-th penalty, on that
    term's columns. ``prior`` is a precision that no choice of strength can lower, and ``edf`` has
    each column's effective degrees of freedom from when the strengths were chosen.
    """

    roughness: Floats
    strength: Floats
    automatic: Mask
    prior: Floats
    edf: Floats

    @classmethod
    def fixed(cls, precision: Floats, edf: Floats) -> "SmoothingPenalty":
        no_penalties = np.empty((0, precision.size))
        return cls(no_penalties, no_penalties, no_penalties > 0, precision, edf)

    @property
    def precision(self) -> Floats:
        return (self.strength * self.roughness).sum(axis=0) + self.prior

    def take(self, columns: Indices) -> "SmoothingPenalty":
        return SmoothingPenalty(*(values[..., columns] for values in self))  # type: ignore[arg-type]


class Hierarchy(NamedTuple):
    """A hierarchy gives each column's term, and the ``parents`` that some terms require."""

    term_of: Indices
    parents: dict[int, list[int]]

    def needed_by(self, columns: Indices) -> Mask:
        """Mark, among all the columns, those of a parent term of the given columns."""
        present = self.parents.keys() & set(self.term_of[columns].tolist())
        return np.isin(self.term_of, [parent for term in present for parent in self.parents[term]])


@dataclass(frozen=True)
class Problem:
    """A problem is a store of rows with all the candidate columns, and their smoothing."""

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
        """Return the curvature of the smoothing penalty, per row of the sample."""
        return np.zeros(self.size) if self.smoothing is None else self.smoothing.precision / self.n

    @cached_property
    def group_edf(self) -> Floats:
        """Return, for each column, the effective degrees of freedom of its whole group."""
        edf = None if self.smoothing is None else self.smoothing.edf
        return np.bincount(self.layout.group_of, edf).astype(float)[self.layout.group_of]

    def count(self, columns: Indices, amounts: Floats | None = None) -> Floats:
        """Sum the columns' ``amounts`` in each part; by default, their degrees of freedom."""
        if amounts is None and self.smoothing is not None:
            amounts = self.smoothing.edf[columns]
        layout = self.layout
        return np.bincount(layout.part_of[columns], amounts, len(layout.parts)).astype(float)

    def is_parent(self, columns: Indices) -> Mask:
        """Mark those of the columns that belong to a parent term of another of them."""
        if self.hierarchy is None:
            return np.zeros(columns.size, dtype=bool)
        return self.hierarchy.needed_by(columns)[columns]

    def missing_parents(self, columns: Indices) -> Indices:
        """Return the columns of the parent terms that the given columns need and lack."""
        hierarchy = self.hierarchy
        if hierarchy is None:
            return columns[:0]
        is_present = np.isin(hierarchy.term_of, hierarchy.term_of[columns])
        return np.flatnonzero(hierarchy.needed_by(columns) & ~is_present)

    def entering(self, active: Indices, groups: Indices) -> Indices:
        """Return the columns that join the active set with these groups, parents included."""
        columns = self.layout.whole_groups(groups)
        if self.hierarchy is None:
            return columns
        return np.concatenate([columns, self.missing_parents(np.concatenate([active, columns]))])

    def take(self, columns: Indices) -> "Problem":
        smoothing = self.smoothing and self.smoothing.take(columns)
        hierarchy = self.hierarchy and Hierarchy(
            self.hierarchy.term_of[columns], self.hierarchy.parents
        )
        return Problem(self.rows.take(columns), smoothing, self.has_no_aliases, hierarchy)

    def take_rows(self, rows: Indices) -> "Problem":
        return replace(self, rows=self.rows.take_rows(rows), has_no_aliases=False)


class Limits(NamedTuple):
    """A fit ends after ``max_iter`` steps, or at one shorter than ``tol`` information units.

    A rough fit ends one step sooner, as soon as the next step is expected to be that short.
    """

    max_iter: int
    tol: float
    is_rough: bool = False

    def no_tighter_than(self, tol: float) -> "Limits":
        return self._replace(tol=max(self.tol, tol))

    def roughly(self, tol: float) -> "Limits":
        """Return the limits of a fit that only guides a search."""
        return Limits(self.max_iter, max(self.tol, tol), is_rough=True)

    def after(self, n_iter: int) -> "Limits":
        """Return the limits that remain once ``n_iter`` steps are spent."""
        return self._replace(max_iter=max(self.max_iter - n_iter, 0))


class Status(StrEnum):
    """A status says how a fit ended."""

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
        """Return whether the fit stopped while improving, so its columns may do better still."""
        return self in (Status.MAX_ITER, Status.STALLED, Status.DIVERGED)

    @property
    def can_go_on(self) -> bool:
        """Return whether the fit is a sound warm start for the next one."""
        return self.usable or self is Status.MAX_ITER

    @property
    def cause(self) -> str:
        """Explain to the user why a fit that ended with this status is no answer."""
        return _CAUSES[self]


# Each of these texts completes a warning that begins like "The fit did not converge: ".
_CAUSES = {
    # A fit that converged on the whole sample is rejected only if it failed in a fold.
    Status.CONVERGED: "it failed in a cross-validation fold.",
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


class Origin(StrEnum):
    """A search records how it reached each fit."""

    # The penalised fit was reached along a path of lambdas from the null model.
    PATH = "path"
    # The penalised fit was started from the stepwise fit.
    STEPWISE = "stepwise"
    # The stepwise search chose the columns, and no penalty did.
    SUBSET = "subset"


class Fit(NamedTuple):
    """A fit has the coefficients on some of a problem's columns, and holds no rows.

    A search adds what its criterion charges for: ``edf``, ``surcharge`` and ``adjustment``. A refit
    keeps the ``penalised`` fit that chose its columns, and ``start`` says how that fit was reached.
    """

    columns: Indices
    coef: Floats
    objective: float
    status: Status
    n_iter: int
    edf: float = 0.0
    surcharge: float = 0.0
    penalised: "Fit | None" = None
    start: Origin = Origin.PATH
    adjustment: float = 0.0

    def sorted(self) -> "Fit":
        order = np.argsort(self.columns)
        return self._replace(columns=self.columns[order], coef=self.coef[order])

    @property
    def support(self) -> bytes:
        """Return a key that is equal for fits on the same set of columns."""
        return np.sort(self.columns).tobytes()
