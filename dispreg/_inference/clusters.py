"""The covariance of scores that are independent only between clusters of rows."""

import numpy as np
from scipy import linalg, sparse

from dispreg._linalg.cholesky import cholesky, solve_definite
from dispreg._linalg.dense import cached_pieces
from dispreg._linalg.matrix import DesignMatrix
from dispreg._objective.mixed import MixedRows
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices

# The series that corrects a cluster's score stops after this many terms. They give 99% of the
# correction for a cluster that has 0.9 of the information in some direction.
_MOST_TERMS = 32
# The series stops sooner once a term is this small beside the total, since it would then change
# only the fourth digit of a standard error.
_NEGLIGIBLE_TERM = 1e-4
# With more than this share of the information in some direction, a cluster's score there is nearly
# zero whatever its y, and the correcting series restores less than 60% of it.
_DECIDING_SHARE = 0.99


def _check_nested(rows: MixedRows, clusters: Indices) -> None:
    for effects in rows.effects:
        for label, band in zip(effects.labels, effects.design.bands, strict=True):
            cluster_of = np.zeros(band.start.max() + 1, dtype=np.intp)
            cluster_of[band.start] = clusters
            if (cluster_of[band.start] != clusters).any():
                raise ValueError(
                    f"The random effect {label} has a level in more than one of the groups, so "
                    "they are not independent, as cov_type='cluster' needs. Give groups that "
                    "each hold whole levels of the effect."
                )


def _cluster_totals(design: DesignMatrix, values: Floats, clusters: Indices) -> Floats:
    """Return, for each cluster, the sum of its design rows times their values."""
    totals = np.zeros((clusters.max() + 1, design.size))
    for rows in cached_pieces(clusters.size, design.size):
        present, local = np.unique(clusters[rows], return_inverse=True)
        summing = sparse.csr_array((values[rows], (local, np.arange(local.size))))
        totals[present] += summing @ design.dense(rows).T
    return totals


def _predict_by_cluster(design: DesignMatrix, coef: Floats, clusters: Indices) -> Floats:
    """Return each row's linear predictor, where ``coef`` has a row for each cluster."""
    pieces = cached_pieces(clusters.size, design.size)
    return np.concatenate(
        [np.sum(design.dense(rows).T * coef[clusters[rows]], axis=1) for rows in pieces]
    )


def _corrected_scores(iterate: Iterate, part: int, clusters: Indices) -> Floats:
    """Return (I - H_g H^-1)^(-1/2) u_g for each cluster g, with score u_g and information H_g.

    That undoes the fit's pull towards the cluster (Bell and McCaffrey, 2002). The binomial series
    needs no matrix for each cluster, and stays finite where one has a coefficient to itself.
    """
    evaluation = iterate.evaluation
    span = iterate.layout.parts[part]
    design = evaluation.rows.designs[part]
    free = evaluation.free_design(part)
    total = _cluster_totals(design, evaluation.terms.score[part], clusters)
    information = evaluation.part_information(part)
    information += np.diag(iterate.problem.ridge[iterate.columns[span]])
    inverse = solve_definite(information, np.eye(design.size))
    if inverse is None:
        return total
    term = total
    for k in range(1, _MOST_TERMS):
        moves = _predict_by_cluster(free, term @ inverse, clusters)
        score_changes = evaluation.row_information[part] * moves
        term = _cluster_totals(design, score_changes, clusters) * (1 - 0.5 / k)
        total = total + term
        if np.sum(term @ inverse * term) <= _NEGLIGIBLE_TERM**2 * np.sum(total @ inverse * total):
            break
    return total


def _deciding_directions(iterate: Iterate, part: int, clusters: Indices) -> dict[int, Floats]:
    """Return, by cluster, the directions of a part's score that it alone decides, as columns.

    They are the eigenvectors of H^-1 H_g with an eigenvalue near 1. Each column c is scaled so that
    c c' is the information in its direction.
    """
    evaluation = iterate.evaluation
    design = evaluation.rows.designs[part]
    free = evaluation.free_design(part)
    weights = evaluation.row_information[part]
    ridge = iterate.problem.ridge[iterate.columns[iterate.layout.parts[part]]]
    root = cholesky(evaluation.part_information(part) + np.diag(ridge))
    if root is None:
        return {}
    inverse_root = linalg.solve_triangular(root, np.eye(design.size), lower=True)
    leverages = weights * design.row_products(inverse_root.T @ inverse_root, free)
    candidates = np.flatnonzero(np.bincount(clusters, leverages) > _DECIDING_SHARE)
    directions = {}
    for cluster in candidates.tolist():
        rows = np.flatnonzero(clusters == cluster)
        whitened = inverse_root @ design.take_rows(rows).dense(slice(None))
        whitened_free = inverse_root @ free.take_rows(rows).dense(slice(None))
        # A small cluster spans few directions, and only those need an eigenvalue.
        basis = np.linalg.qr(whitened)[0] if rows.size < design.size else np.eye(design.size)
        shares, axes = np.linalg.eigh(
            basis.T @ whitened * weights[rows] @ (basis.T @ whitened_free).T
        )
        is_decided = shares > _DECIDING_SHARE
        if is_decided.any():
            directions[cluster] = root @ basis @ axes[:, is_decided]
    return directions


def _design_effects(iterate: Iterate, part: int, clusters: Indices, ignored: list[int]) -> Floats:
    """Return the variance of each cluster's total score, over what independent rows would give.

    It is 1 + rho (m - 1) for m rows with the correlation rho, which the other clusters estimate.
    """
    evaluation = iterate.evaluation
    weights = evaluation.row_information[part]
    information = np.bincount(clusters, weights).astype(float)
    is_used = ~np.isin(np.arange(information.size), ignored)
    # The information of a part with a random effect already allows for the correlation.
    has_effects = any(effect_part == part for effect_part, _ in evaluation.rows.effect_keys)
    if has_effects or is_used.sum() < 2:
        return np.ones(information.size)
    squares = evaluation.rows.n * np.bincount(clusters, evaluation.terms.score[part]) ** 2
    excess = (squares - information)[is_used].sum() / np.sum(information[is_used] ** 2)
    return 1 + max(excess, 0) * information


def lone_cluster_products(iterate: Iterate, clusters: Indices) -> tuple[Floats, list[int]]:
    """Return the scores' covariance in the directions that one cluster decides.

    The fit makes that cluster's score zero there, so its square shows nothing. The cluster is taken
    to vary as the others do instead. The second result has each direction's main coefficient.
    """
    products = np.zeros((iterate.coef.size,) * 2)
    places = []
    for part, span in enumerate(iterate.layout.parts):
        if span.start == span.stop:
            continue
        decided = _deciding_directions(iterate, part, clusters)
        if not decided:
            continue
        design_effects = _design_effects(iterate, part, clusters, list(decided))
        is_slope = ~iterate.layout.is_intercept[span, None]
        for cluster, directions in decided.items():
            products[span, span] += design_effects[cluster] * directions @ directions.T
            places += (span.start + np.argmax(np.abs(directions) * is_slope, axis=0)).tolist()
    return products, places


def cluster_scores(iterate: Iterate, clusters: Indices) -> Floats:
    """Return each cluster's corrected score per unit of weight, as a row."""
    parts = [part for part in range(len(iterate.layout.parts)) if iterate.layout.part_size(part)]
    scores = [_corrected_scores(iterate, part, clusters) for part in parts]
    return np.hstack([np.empty((clusters.max() + 1, 0)), *scores])


def share_among_clusters(
    iterate: Iterate, part: int, clusters: Indices, directions: Floats, total: Floats
) -> tuple[Floats, Floats]:
    """Split a change in some combinations of the scores among the clusters, by their information.

    The rows of ``directions`` are the combinations, on the part's coefficients. Cluster g gets
    K_g K^-1 ``total``, where K_g is its information on them and K the sum. The second result is K.
    """
    evaluation = iterate.evaluation
    information = directions @ evaluation.part_information(part) @ directions.T
    step = np.linalg.pinv(information, hermitian=True) @ total @ directions
    score_changes = evaluation.row_information[part] * evaluation.free_design(part).predict(step)
    changes = _cluster_totals(evaluation.rows.designs[part], score_changes, clusters)
    return changes @ directions.T, information


def cluster_products(iterate: Iterate, clusters: Indices) -> tuple[Floats, list[int]]:
    """Return the scores' covariance per unit of weight, and the coefficients one cluster decides.

    ``clusters`` has each row's cluster, numbered from 0.
    """
    rows = iterate.problem.rows
    if isinstance(rows, MixedRows):
        _check_nested(rows, clusters)
    scores = cluster_scores(iterate, clusters)
    lone_products, places = lone_cluster_products(iterate, clusters)
    return rows.n * scores.T @ scores + lone_products, places
