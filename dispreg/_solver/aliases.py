"""Finding the columns that add nothing to others."""

import numpy as np
from scipy.linalg import solve_triangular

from dispreg._design.joint import DISPERSION, MEAN
from dispreg._design.matrix import DesignMatrix
from dispreg._solver.algebra import COLLINEAR, cholesky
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


def _unaliased(design: DesignMatrix, smoothed: Mask, share: Floats, first: Mask) -> Mask:
    order, keep = np.argsort(~first, kind="stable"), np.empty(design.size, dtype=bool)
    gram = design.cross(design, share) + np.diag(smoothed)
    keep[order] = _independent(gram[np.ix_(order, order)])
    return keep


def _unrepeated(design: DesignMatrix, share: Floats, first: Mask) -> Mask:
    """Leave out the single columns that are constant or copy another, by their fingerprints."""
    order, keep = np.argsort(~first, kind="stable"), np.zeros(design.size, dtype=bool)
    prints = []
    for probe in np.random.default_rng(0).standard_normal((2, share.size)):
        probe -= design.has_intercept * (share @ probe)
        score, _, spread = design.moments(share * probe, share).table
        prints.append(np.abs(score) / np.where(spread > 0, spread, 1) * np.sqrt(share.size))
    firsts = np.unique((prints[0] + 1j * prints[1]).round(9)[order], return_index=True)[1]
    keep[order[firsts]] = True
    keep &= spread > 0
    keep[: design.has_intercept] = keep[design.n_single :] = True
    return keep


def without_aliases(problem: Problem, columns: Indices) -> Indices:
    """Leave out each column that is a combination of earlier ones in its part."""
    if problem.has_no_aliases:
        return columns
    keep = []
    for part, chosen in enumerate(problem.designs.split(columns)):
        smoothed = problem.ridge[chosen + part * problem.designs[MEAN].size] != 0
        design, first = problem.designs[part].take(chosen), np.zeros(chosen.size, dtype=bool)
        keep.append(_unaliased(design, smoothed, problem.likelihood.share, first))
    return columns[np.concatenate(keep)]


def informative_columns(problem: Problem, forced: Mask) -> tuple[Mask, bool]:
    """The candidates worth keeping, forced ones first, and whether every alias was looked for.

    Where columns are as many as rows, all are combinations of others, so only copies are sought.
    """
    keep: list[Mask] = []
    share, thorough = problem.likelihood.share, True
    is_forced, smoothed = (
        np.split(each, [problem.designs[MEAN].size]) for each in (forced, problem.ridge != 0)
    )
    for part, design in enumerate(problem.designs):
        rough_size = design.size - smoothed[part].sum()
        if part == DISPERSION and design is problem.designs[MEAN] and np.array_equal(*is_forced):
            keep.append(keep[MEAN])
        elif design.size <= _MOST_SEARCHED and 2 * rough_size <= problem.likelihood.n:
            keep.append(_unaliased(design, smoothed[part], share, is_forced[part]))
        else:
            keep.append(_unrepeated(design, share, is_forced[part]))
            thorough = False
    return np.concatenate(keep), thorough
