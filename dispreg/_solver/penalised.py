"""Penalised fits: coordinate descent on an active set, confirmed against every column left out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._kernels.coordinate_descent import descend
from dispreg._linalg.cholesky import cholesky
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import Proposal, maximise
from dispreg._solver.problem import Limits, Status
from dispreg._typing import Floats, Indices, Mask
from dispreg.penalties import Penalty

# The worst violators enter first. All at once took 1.4 times as long on 5,000 correlated columns.
_LEAST_BATCH = 10


def _piece_in_force(tables: Floats, size: Floats) -> Floats:
    """The (knot, level, slope) row of each table at its coefficient's size."""
    return tables[np.arange(size.size), (tables[:, :, 0] <= size[:, None]).sum(axis=1) - 1]


@dataclass(frozen=True)
class PenalisedStep:
    """Coordinate descent. ``strength`` is the lambda of every column of the problem."""

    penalty: Penalty
    strength: Floats

    @cached_property
    def entry_levels(self) -> Floats:
        """The score that each column must exceed to leave zero."""
        return self.penalty.slope_tables(np.zeros(self.strength.size), self.strength)[:, 0, 1]

    def __call__(self, iterate: Iterate, /) -> "LocalPenalty":
        # The margins of an active interaction are not penalised (Hao, Feng and Zhang, 2018).
        strength = self.strength[iterate.columns]
        if iterate.problem.hierarchy is not None and self.penalty.selects:
            strength[iterate.problem.is_parent(iterate.columns)] = 0
        return LocalPenalty(iterate, self.penalty, strength)


class LocalPenalty:
    """The penalty on an iterate's columns, with its scale frozen there."""

    def __init__(self, iterate: Iterate, penalty: Penalty, strength: Floats) -> None:
        self._whitening = whitening = iterate.whitening
        self._coef = whitening.mix(iterate.coef)
        self._gradient = whitening.mix_gradient(iterate.gradient)
        self._size = whitening.norms(self._coef * whitening.scale)
        self._tables = penalty.slope_tables(self._size, strength)
        _, self._level, self._slope = _piece_in_force(self._tables, self._size).T
        self.drifts = bool(self._level.any() or self._slope.any())

    def quadratic_form(self) -> Floats:
        """Fan and Li's P'(|b|) / |b|, as a matrix."""
        ratio = self._level / np.where(self._size > 0, self._size, np.inf)
        return self._whitening.unmix_curvature(ratio + self._slope)

    def ridge(self) -> Floats | None:
        """The penalty's second derivative where that is positive, if it is anywhere."""
        convex = np.maximum(self._slope, 0)
        return self._whitening.unmix_curvature(convex) if convex.any() else None

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        whitening = self._whitening
        coef = self._coef
        gradient = self._gradient
        tables = self._tables
        scale, group_of, convex = whitening.scale, whitening.group_of, np.maximum(self._slope, 0)
        if not scale.min() > 0:
            return None
        curvature = whitening.mix_curvature(curvature)
        live = (self._size > 0) | (whitening.norms(gradient / scale) >= self._level)
        if not live.all():
            if not live.any():
                return Proposal(whitening.unmix(coef), 0.0)
            curvature = curvature.compress(live, axis=0).compress(live, axis=1)
            coef, gradient, scale = coef[live], gradient[live], scale[live]
            tables = tables[live]
            convex = convex[live]
            group_of = (live.cumsum() - 1)[group_of[live]]
        if not semidefinite:
            total = curvature + np.diag(convex * scale**2) if convex.any() else curvature
            if cholesky(total) is None:
                return None
        result = self._coef.copy()
        result[live], change = descend(
            np.ascontiguousarray(curvature),
            gradient,
            coef,
            scale,
            tables,
            group_of.astype(np.intc),
            tolerance / 10,
        )
        return Proposal(whitening.unmix(result), change)


def _violators(iterate: Iterate, levels: Floats, tolerance: float) -> Indices:
    """Inactive columns that break the optimality conditions, worst first."""
    layout, excess = iterate.problem.layout, iterate.candidate_scores - levels
    # A column that adds nothing to those in the fit has no score beyond rounding.
    wanted = excess > tolerance
    wanted[iterate.columns] = False
    found = np.flatnonzero(wanted & (layout.group_of == np.arange(layout.size)))
    if not found.size:
        return found
    # Rounding must not decide between twins: the earlier column wins.
    found = found[np.lexsort((-excess[found].round(10), levels[found] > 0))]
    batch = max(_LEAST_BATCH, iterate.coef.size // 2, np.count_nonzero(levels[found] == 0))
    return iterate.problem.entering(iterate.columns, found[:batch])


def _with_margins(iterate: Iterate, keep: Mask, levels: Floats) -> tuple[Mask, Floats, bool]:
    """The columns to keep, the new entry levels, and whether any margin is penalised again.

    An interaction that went to zero stays out, as its margins' shrinkage alone could bring it back.
    """
    problem, columns = iterate.problem, iterate.columns
    assert problem.hierarchy is not None
    keep = keep | problem.hierarchy.needed_by(columns[keep])[columns]
    has_parents = np.isin(problem.hierarchy.term_of[columns], list(problem.hierarchy.parents))
    levels = levels.copy()
    levels[columns[has_parents & ~keep]] = np.inf
    return (
        keep,
        levels,
        bool((problem.is_parent(columns)[keep] != problem.is_parent(columns[keep])).any()),
    )


def solve_penalised(
    iterate: Iterate, step: PenalisedStep, limits: Limits, is_allowed: Callable[[Iterate], bool]
) -> Iterate:
    """Solve from a warm start. ``is_allowed`` says whether a model is small enough."""
    levels, n_iter = step.entry_levels, 0
    entering = _violators(iterate, levels, limits.tol)
    while n_iter < limits.max_iter:
        iterate = maximise(iterate.extended(entering), limits.after(n_iter), step)
        n_iter += iterate.n_iter
        keep = iterate.nonzero_groups() | (levels[iterate.columns] == 0)
        is_stale = False
        if iterate.problem.hierarchy is not None:
            keep, levels, is_stale = _with_margins(iterate, keep, levels)
        iterate = iterate.restricted(keep)
        if iterate.status is not Status.CONVERGED:
            return iterate.ended(iterate.status, n_iter)
        if not is_allowed(iterate):
            return iterate.ended(Status.TOO_LARGE, n_iter)
        entering = _violators(iterate, levels, limits.tol)
        if not entering.size and not is_stale:
            return iterate.ended(Status.CONVERGED, n_iter)
    return iterate.ended(Status.MAX_ITER, n_iter)
