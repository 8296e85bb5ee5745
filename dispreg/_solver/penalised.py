"""Penalised fits: coordinate descent on an active set, confirmed against every column left out."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._kernels.coordinate_descent import descend, pieces_in_force
from dispreg._linalg.cholesky import cholesky
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import Proposal, maximise
from dispreg._solver.problem import Limits, Status
from dispreg._typing import Floats, Indices, Mask
from dispreg.penalties import Penalty

# Columns that violate the optimality conditions enter in batches of at least this many, the worst
# first. Adding all at once took 1.4 times as long on 5,000 correlated columns.
_LEAST_BATCH = 10
# In a rough fit, a penalised column enters once its violation is this fraction of the tolerance. At
# the whole tolerance 40% of the fits on a grid had other columns than the precise fit, and at a
# tenth 6% to 11%, in about as many steps.
_ROUGH_ENTRY = 0.1


@dataclass(frozen=True)
class PenalisedStep:
    """This step is coordinate descent. ``strength`` has the lambda of each column."""

    penalty: Penalty
    strength: Floats

    @cached_property
    def entry_levels(self) -> Floats:
        """Return the score that each column must exceed to leave zero."""
        return self.penalty.slope_tables(np.zeros(self.strength.size), self.strength)[:, 0, 1]

    def __call__(self, iterate: Iterate, /) -> "LocalPenalty":
        # The main effects of an active interaction are not penalised (Hao, Feng and Zhang, 2018).
        strength = self.strength[iterate.columns]
        if iterate.problem.hierarchy is not None and self.penalty.selects:
            strength[iterate.problem.is_parent(iterate.columns)] = 0
        return LocalPenalty(iterate, self.penalty, strength)


class LocalPenalty:
    """This is the penalty on an iterate's columns, with its scale fixed at that iterate."""

    def __init__(self, iterate: Iterate, penalty: Penalty, strength: Floats) -> None:
        whitening = iterate.whitening
        self._whitening = whitening
        self._coef = whitening.mix(iterate.coef)
        self._gradient = whitening.mix_gradient(iterate.gradient)
        self._size = whitening.norms(self._coef * whitening.scale)
        self._tables = penalty.slope_tables(self._size, strength)
        self._level, self._slope, self.drifts = pieces_in_force(self._tables, self._size)

    def quadratic_form(self) -> Floats:
        """Return Fan and Li's local quadratic approximation, P'(|b|) / |b|, as a matrix."""
        ratio = self._level / np.where(self._size > 0, self._size, np.inf)
        return self._whitening.unmix_curvature(ratio + self._slope)

    def ridge(self) -> Floats | None:
        """Return the positive part of the penalty's second derivative, or None if it has none."""
        convex = np.maximum(self._slope, 0)
        return self._whitening.unmix_curvature(convex) if convex.any() else None

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        whitening = self._whitening
        coef = self._coef
        gradient = self._gradient
        tables = self._tables
        scale = whitening.scale
        group_of = whitening.group_of
        convex = np.maximum(self._slope, 0)
        if not scale.min() > 0:
            return None
        curvature = whitening.mix_curvature(curvature)
        # A group at zero whose score is below its penalty's slope stays at zero, so it is left out
        # of the coordinate descent.
        may_move = (self._size > 0) | (whitening.norms(gradient / scale) >= self._level)
        if not may_move.all():
            if not may_move.any():
                return Proposal(whitening.unmix(coef), 0.0)
            curvature = curvature.compress(may_move, axis=0).compress(may_move, axis=1)
            coef = coef[may_move]
            gradient = gradient[may_move]
            scale = scale[may_move]
            tables = tables[may_move]
            convex = convex[may_move]
            group_of = (may_move.cumsum() - 1)[group_of[may_move]]
        if not semidefinite:
            total = curvature + np.diag(convex * scale**2) if convex.any() else curvature
            if cholesky(total) is None:
                return None
        result = self._coef.copy()
        result[may_move], change = descend(
            np.ascontiguousarray(curvature),
            gradient,
            coef,
            scale,
            tables,
            group_of.astype(np.intc),
            tolerance / 10,
        )
        return Proposal(whitening.unmix(result), change)


def _violators(iterate: Iterate, levels: Floats, limits: Limits) -> Indices:
    """Return the next inactive columns to add: those that most violate optimality."""
    layout = iterate.problem.layout
    excess = iterate.candidate_scores - levels
    # A violation must exceed the tolerance, because even an aliased column has a score of the size
    # of rounding error.
    least_excess = np.where(levels > 0, _ROUGH_ENTRY, 1) if limits.is_rough else 1
    is_violator = excess > least_excess * limits.tol
    is_violator[iterate.columns] = False
    violators = is_violator.nonzero()[0]
    if layout.groups:
        violators = violators[layout.group_of[violators] == violators]
    if not violators.size:
        return violators
    # Unpenalised columns come first. Violations are rounded, so that of two identical columns the
    # earlier wins whatever the rounding error.
    violators = violators[np.lexsort((-excess[violators].round(10), levels[violators] > 0))]
    batch_size = max(_LEAST_BATCH, iterate.coef.size // 2, np.count_nonzero(levels[violators] == 0))
    return iterate.problem.entering(iterate.columns, violators[:batch_size])


def _keep_main_effects(iterate: Iterate, keep: Mask, levels: Floats) -> tuple[Mask, Floats, bool]:
    """Keep the main effects of the interactions that are kept.

    Return the columns to keep, the new entry levels, and whether any main effect is penalised
    again. An interaction that went to zero may not enter again, because the shrinkage of its main
    effects alone could bring it back.
    """
    problem = iterate.problem
    columns = iterate.columns
    assert problem.hierarchy is not None
    keep = keep | problem.hierarchy.needed_by(columns[keep])[columns]
    has_parents = np.isin(problem.hierarchy.term_of[columns], list(problem.hierarchy.parents))
    levels = levels.copy()
    levels[columns[has_parents & ~keep]] = np.inf
    was_parent = problem.is_parent(columns)[keep]
    is_parent = problem.is_parent(columns[keep])
    return keep, levels, bool((was_parent != is_parent).any())


def solve_penalised(
    iterate: Iterate, step: PenalisedStep, limits: Limits, is_allowed: Callable[[Iterate], bool]
) -> Iterate:
    """Solve from a warm start. ``is_allowed`` says whether a model is small enough."""
    levels = step.entry_levels
    n_iter = 0
    entering = _violators(iterate, levels, limits)
    while n_iter < limits.max_iter:
        iterate = maximise(iterate.extended(entering), limits.after(n_iter), step)
        n_iter += iterate.n_iter
        keep = iterate.nonzero_groups() | (levels[iterate.columns] == 0)
        has_penalty_changed = False
        if iterate.problem.hierarchy is not None:
            keep, levels, has_penalty_changed = _keep_main_effects(iterate, keep, levels)
        iterate = iterate.restricted(keep)
        if iterate.status is not Status.CONVERGED:
            return iterate.ended(iterate.status, n_iter)
        if not is_allowed(iterate):
            return iterate.ended(Status.TOO_LARGE, n_iter)
        entering = _violators(iterate, levels, limits)
        if not entering.size and not has_penalty_changed:
            return iterate.ended(Status.CONVERGED, n_iter)
    return iterate.ended(Status.MAX_ITER, n_iter)
