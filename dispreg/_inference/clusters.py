"""The covariance of scores that are independent only between clusters of rows."""

import numpy as np
from scipy import sparse

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.dense import cached_pieces
from dispreg._linalg.matrix import DesignMatrix
from dispreg._objective.mixed import MixedRows
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

# Enough terms to give 99% of the correction for a cluster with 0.9 of some information.
_MOST_TERMS = 32
_NEGLIGIBLE = 1e-4


def _check_nested(rows: MixedRows, clusters: Indices) -> None:
    for effects in rows.effects:
        for label, band in zip(effects.labels, effects.design.bands, strict=True):
            cluster_of = np.zeros(band.start.max() + 1, dtype=np.intp)
            cluster_of[band.start] = clusters
            if (cluster_of[band.start] != clusters).any():
                raise ValueError(
                    f"The random effect {label} has a level in more than one of the groups, so "
                    "they are not independent, as cov_type='cluster' needs."
                )


def _totals(design: DesignMatrix, values: Floats, clusters: Indices) -> Floats:
    """For each cluster, the sum of its design rows times their values."""
    found = np.zeros((clusters.max() + 1, design.size))
    for rows in cached_pieces(clusters.size, design.size):
        present, local = np.unique(clusters[rows], return_inverse=True)
        summing = sparse.csr_array((values[rows], (local, np.arange(local.size))))
        found[present] += summing @ design.dense(rows).T
    return found


def _predictors(design: DesignMatrix, coef: Floats, clusters: Indices) -> Floats:
    """Each row's, under its own cluster's coefficients."""
    pieces = cached_pieces(clusters.size, design.size)
    return np.concatenate([np.sum(design.dense(r).T * coef[clusters[r]], axis=1) for r in pieces])


def _corrected_scores(iterate: Iterate, part: int, clusters: Indices) -> Floats:
    """(I - H_g H^-1)^(-1/2) u_g for each cluster g, with score u_g and information H_g.

    That undoes the fit's pull towards the cluster (Bell and McCaffrey, 2002). The binomial series
    needs no matrix for each cluster, and stays finite where one has a coefficient to itself.
    """
    evaluation, own = iterate.evaluation, iterate.layout.parts[part]
    design, free = evaluation.rows.designs[part], evaluation.free_design(part)
    term = total = _totals(design, evaluation.terms.score[part], clusters)
    information = evaluation.part_information(part)
    information += np.diag(iterate.problem.ridge[iterate.columns[own]])
    if (inverse := solve_definite(information, np.eye(design.size))) is None:
        return total
    for k in range(1, _MOST_TERMS):
        moves = _predictors(free, term @ inverse, clusters)
        term = _totals(design, evaluation.row_information[part] * moves, clusters) * (1 - 0.5 / k)
        total = total + term
        if np.sum(term @ inverse * term) <= _NEGLIGIBLE**2 * np.sum(total @ inverse * total):
            break
    return total


def cluster_products(iterate: Iterate, clusters: Indices) -> Floats:
    """Per unit of weight. ``clusters`` number each row's from 0."""
    if isinstance(rows := iterate.problem.rows, MixedRows):
        _check_nested(rows, clusters)
    parts = [part for part in range(len(rows.designs)) if iterate.layout.part_size(part)]
    scores = [_corrected_scores(iterate, part, clusters) for part in parts]
    joined = np.hstack([np.empty((clusters.max() + 1, 0)), *scores])
    return rows.n * joined.T @ joined
