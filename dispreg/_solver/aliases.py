"""Finding the columns that add nothing to others."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from dispreg._linalg.cholesky import COLLINEAR, cholesky
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices, Mask

_LEAST = 10 * COLLINEAR
_PANEL = 96
_MOST_SEARCHED = 2000


def _independent(gram: Floats) -> Mask:
    """Which columns add something to those before them: Cholesky, skipping the empty pivots."""
    size, own = len(gram), gram.diagonal().copy()
    lower = cholesky(gram) if size else None
    if lower is not None and (lower.diagonal() ** 2 > _LEAST * own).all():
        return np.ones(size, dtype=bool)
    keep, rest = np.zeros(size, dtype=bool), gram.copy()
    for start in range(0, size, _PANEL):
        stop = min(start + _PANEL, size)
        panel, factor = rest[start:stop, start:stop], np.zeros((stop - start, stop - start))
        for j in range(stop - start):
            if panel[j, j] > _LEAST * own[start + j]:
                keep[start + j], factor[j:, j] = True, panel[j:, j] / np.sqrt(panel[j, j])
                panel[j:, j:] -= np.outer(factor[j:, j], factor[j:, j])
        if (kept := keep[start:stop]).any() and stop < size:
            part = solve_triangular(
                factor[np.ix_(kept, kept)], rest[start:stop, stop:][kept], lower=True
            )
            rest[stop:, stop:] -= part.T @ part
    return keep


def _unaliased(problem: Problem, part: int, rank: Floats) -> Mask:
    """Leave out each column that is a combination of those of lower rank, or else earlier."""
    order, keep = np.argsort(rank, kind="stable"), np.empty(rank.size, dtype=bool)
    is_smoothed = problem.ridge[problem.layout.parts[part]] != 0
    if is_smoothed.size > 1 and is_smoothed[problem.layout.intercepts[part] :].all():
        return np.ones(rank.size, dtype=bool)
    gram = problem.rows.column_products(part) + np.diag(is_smoothed)
    keep[order] = _independent(gram[np.ix_(order, order)])
    return keep


def _unrepeated(problem: Problem, part: int, rank: Floats) -> Mask:
    """Leave out the single columns that are constant or copy another."""
    order, keep = np.argsort(rank, kind="stable"), np.zeros(rank.size, dtype=bool)
    prints, scale = problem.rows.fingerprints(part)
    firsts = np.unique((prints[0] + 1j * prints[1]).round(9)[order], return_index=True)[1]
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
    taken = problem.take(columns)
    rank = np.zeros(columns.size) if last is None else last.astype(float)
    keep = [_unaliased(taken, part, rank[own]) for part, own in enumerate(taken.layout.parts)]
    return columns[np.concatenate(keep)]


def informative_columns(
    problem: Problem, factors: Floats, chooses: Sequence[bool], is_shared: bool
) -> tuple[Mask, bool]:
    """The candidates worth keeping, and whether they are known to have no aliases.

    Of two aliases the one with the lower penalty factor stays. Only constants and copies go from
    a part in which the fit ``chooses`` among collinear columns, and from one with as many columns
    as rows, where all are combinations of others. ``is_shared`` says that the dispersion has the
    mean's columns.
    """
    keep: list[Mask] = []
    has_no_aliases, parts = True, problem.layout.parts
    for part, own in enumerate(parts):
        rank = factors[own]
        is_repeat = part == DISPERSION and is_shared and chooses[part] == chooses[MEAN]
        if is_repeat and np.array_equal(rank, factors[parts[MEAN]]):
            keep.append(keep[MEAN])
        elif rank.size > _MOST_SEARCHED or 2 * np.sum(problem.ridge[own] == 0) > problem.n:
            keep.append(_unrepeated(problem, part, rank))
            has_no_aliases = False
        else:
            keep.append(kept := _unaliased(problem, part, rank))
            if chooses[part] and not kept.all():
                candidates = _unrepeated(problem, part, rank) & (rank > 0)
                has_no_aliases &= not (candidates & ~kept).any()
                kept |= candidates
    return np.concatenate(keep), has_no_aliases
