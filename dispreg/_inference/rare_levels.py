"""The variance that reweighting the rows cannot show, where very few rows decide a coefficient."""

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats


def unseen_score_variance(iterate: Iterate) -> Floats:
    """Return what the Bayesian bootstrap misses of the scores' covariance, per unit of weight.

    For the mean of m rows that bootstrap gives only (m - 1) / (m + 1) of the true variance, which
    is a third for two rows. In terms of the leverage h = 1 / m it misses 2 h / (1 + h). The model's
    own information makes that up. Only the leverage beyond twice the average counts, because at
    ordinary leverages the scatter of the reweighted design already makes up for the loss.
    """
    evaluation = iterate.evaluation
    rows = evaluation.rows
    missed = np.zeros((iterate.coef.size,) * 2)
    for part, (design, span) in enumerate(zip(rows.designs, iterate.layout.parts, strict=True)):
        ordinary_leverage = 2 * design.size / rows.n
        is_smoothed = iterate.problem.ridge[iterate.columns[span]] > 0
        gram = rows.column_products(part) + np.diag(is_smoothed)
        inverse = solve_definite(gram, np.eye(design.size))
        if not 0 < ordinary_leverage < 1 or inverse is None:
            continue
        leverage = design.row_products(inverse, design) / rows.n
        excess = np.clip((leverage - ordinary_leverage) / (1 - ordinary_leverage), 0, 1)
        share_missed = 2 * excess / (1 + excess)
        missed[span, span] = design.cross(design, evaluation.row_information[part] * share_missed)
    return missed
