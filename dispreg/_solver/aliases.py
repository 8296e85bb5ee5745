"""Finding the aliased columns, which are linear combinations of other columns."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from dispreg._linalg.cholesky import COLLINEAR, cholesky
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices, Mask

# A column is aliased if the earlier columns leave less than this share of its sum of squares. The
# share is ten times the solver's own threshold, so that the solver can factorise what is kept.
_LEAST_PIVOT = 10 * COLLINEAR
# The factorisation works on blocks of this many columns, so that most of its work is done in matrix
# products.
_PANEL_COLUMNS = 96
# A part with more columns than this is checked only for constants and copies, because the full
# check takes time cubic in the number of columns.
_MOST_CHECKED_COLUMNS = 2000


def _mark_independent(gram: Floats) -> Mask:
    """Mark the columns that are linearly independent of those before them.

    The method is a blocked Cholesky factorisation of the Gram matrix that skips negligible pivots.
    """
    size = len(gram)
    sums_of_squares = gram.diagonal().copy()
    lower = cholesky(gram) if size else None
    if lower is not None and (lower.diagonal() ** 2 > _LEAST_PIVOT * sums_of_squares).all():
        return np.ones(size, dtype=bool)
    keep = np.zeros(size, dtype=bool)
    remainder = gram.copy()
    for start in range(0, size, _PANEL_COLUMNS):
        stop = min(start + _PANEL_COLUMNS, size)
        panel = remainder[start:stop, start:stop]
        factor = np.zeros((stop - start, stop - start))
        for j in range(stop - start):
            if panel[j, j] > _LEAST_PIVOT * sums_of_squares[start + j]:
                keep[start + j] = True
                factor[j:, j] = panel[j:, j] / np.sqrt(panel[j, j])
                panel[j:, j:] -= np.outer(factor[j:, j], factor[j:, j])
        kept = keep[start:stop]
        if kept.any() and stop < size:
            coupling = solve_triangular(
                factor[np.ix_(kept, kept)], remainder[start:stop, stop:][kept], lower=True
            )
            remainder[stop:, stop:] -= coupling.T @ coupling
    return keep


def _mark_unaliased(problem: Problem, part: int, priority: Floats) -> Mask:
    """Mark a part's columns that are not combinations of those before them in priority.

    A lower ``priority`` comes first, and equal ones keep their order.
    """
    order = np.argsort(priority, kind="stable")
    keep = np.empty(priority.size, dtype=bool)
    is_smoothed = problem.ridge[problem.layout.parts[part]] != 0
    if is_smoothed.size > 1 and is_smoothed[problem.layout.intercepts[part] :].all():
        return np.ones(priority.size, dtype=bool)
    gram = problem.rows.column_products(part) + np.diag(is_smoothed)
    keep[order] = _mark_independent(gram[np.ix_(order, order)])
    return keep


def _mark_unrepeated(problem: Problem, part: int, priority: Floats) -> Mask:
    """Mark a part's columns, except single columns that are constant or copy another."""
    order = np.argsort(priority, kind="stable")
    keep = np.zeros(priority.size, dtype=bool)
    fingerprints, scale = problem.rows.fingerprints(part)
    keys = (fingerprints[0] + 1j * fingerprints[1]).round(9)
    firsts = np.unique(keys[order], return_index=True)[1]
    keep[order[firsts]] = True
    exempt = problem.layout.is_intercept.copy()
    for group in problem.layout.groups:
        exempt[group] = True
    return (keep & (scale > 0)) | exempt[problem.layout.parts[part]]


def without_aliases(problem: Problem, columns: Indices, last: Mask | None = None) -> Indices:
    """Leave out each column that is a combination of earlier ones in its part.

    The columns marked as ``last`` count as later than the others.
    """
    if problem.has_no_aliases:
        return columns
    subproblem = problem.take(columns)
    priority = np.zeros(columns.size) if last is None else last.astype(float)
    keep = [
        _mark_unaliased(subproblem, part, priority[span])
        for part, span in enumerate(subproblem.layout.parts)
    ]
    return columns[np.concatenate(keep)]


def informative_columns(
    problem: Problem, factors: Floats, chooses: Sequence[bool], is_shared: bool
) -> tuple[Mask, bool]:
    """Return the candidates worth keeping, and whether they are known to have no aliases.

    Of two aliases, the one with the lower penalty factor stays. Only constants and copies are
    removed from a part in which the fit ``chooses`` among collinear columns. The same holds for a
    part with over half as many unsmoothed columns as rows, where columns may be combinations of
    others by chance. ``is_shared`` says that the dispersion has the mean's columns.
    """
    keep: list[Mask] = []
    has_no_aliases = True
    parts = problem.layout.parts
    for part, span in enumerate(parts):
        priority = factors[span]
        n_unsmoothed = np.sum(problem.ridge[span] == 0)
        is_repeat = part == DISPERSION and is_shared and chooses[part] == chooses[MEAN]
        if is_repeat and np.array_equal(priority, factors[parts[MEAN]]):
            keep.append(keep[MEAN])
        elif priority.size > _MOST_CHECKED_COLUMNS or 2 * n_unsmoothed > problem.n:
            keep.append(_mark_unrepeated(problem, part, priority))
            has_no_aliases = False
        else:
            kept = _mark_unaliased(problem, part, priority)
            if chooses[part] and not kept.all():
                candidates = _mark_unrepeated(problem, part, priority) & (priority > 0)
                has_no_aliases &= not (candidates & ~kept).any()
                kept |= candidates
            keep.append(kept)
    return np.concatenate(keep), has_no_aliases
