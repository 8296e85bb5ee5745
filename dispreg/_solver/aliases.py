"""Finding the columns that add nothing to others."""

import numpy as np
from scipy.linalg import solve_triangular

from dispreg._linalg.cholesky import COLLINEAR, cholesky
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import DesignMatrix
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


def _unaliased(design: DesignMatrix, smoothed: Mask, share: Floats, rank: Floats) -> Mask:
    """Leave out each column that is a combination of those of lower rank, or else earlier."""
    order, keep = np.argsort(rank, kind="stable"), np.empty(design.size, dtype=bool)
    gram = design.cross(design, share) + np.diag(smoothed)
    keep[order] = _independent(gram[np.ix_(order, order)])
    return keep


def _unrepeated(design: DesignMatrix, share: Floats, rank: Floats) -> Mask:
    """Leave out the single columns that are constant or copy another, by their fingerprints."""
    order, keep = np.argsort(rank, kind="stable"), np.zeros(design.size, dtype=bool)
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


def without_aliases(problem: Problem, columns: Indices, last: Mask | None = None) -> Indices:
    """Leave out each column that is a combination of earlier ones in its part.

    The columns marked as ``last`` count as later than the others.
    """
    if problem.has_no_aliases:
        return columns
    keep, rank = [], np.zeros(columns.size) if last is None else 1.0 * last
    for part, chosen in enumerate(problem.designs.split(columns)):
        smoothed = problem.ridge[chosen + part * problem.designs[MEAN].size] != 0
        design, own = problem.designs[part].take(chosen), problem.part_of[columns] == part
        keep.append(_unaliased(design, smoothed, problem.likelihood.share, rank[own]))
    return columns[np.concatenate(keep)]


def informative_columns(
    problem: Problem, factors: Floats, chooses: tuple[bool, bool]
) -> tuple[Mask, bool]:
    """The candidates worth keeping, and whether they are known to have no aliases.

    Of two aliases the one with the lower penalty factor stays. Only constants and copies go from
    a part in which the fit ``chooses`` among collinear columns, and from one with as many columns
    as rows, where all are combinations of others.
    """
    keep: list[Mask] = []
    share, has_no_aliases = problem.likelihood.share, True
    ranks, smoothed = (
        np.split(each, [problem.designs[MEAN].size]) for each in (factors, problem.ridge != 0)
    )
    is_shared = problem.designs[MEAN] is problem.designs[DISPERSION] and np.array_equal(*ranks)
    for part, design in enumerate(problem.designs):
        if part == DISPERSION and is_shared and chooses[MEAN] == chooses[DISPERSION]:
            keep.append(keep[MEAN])
            continue
        rough_size = design.size - smoothed[part].sum()
        if design.size > _MOST_SEARCHED or 2 * rough_size > problem.likelihood.n:
            keep.append(_unrepeated(design, share, ranks[part]))
            has_no_aliases = False
            continue
        kept = _unaliased(design, smoothed[part], share, ranks[part])
        if chooses[part] and not kept.all():
            candidates = _unrepeated(design, share, ranks[part]) & (ranks[part] > 0)
            has_no_aliases &= not (candidates & ~kept).any()
            kept |= candidates
        keep.append(kept)
    return np.concatenate(keep), has_no_aliases
