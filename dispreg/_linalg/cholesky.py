"""Positive definite systems, which fail by returning None."""

from scipy.linalg import lapack

from dispreg._kernels.chain import within
from dispreg._typing import Floats

# A column counts as collinear when others explain all but this share of its information.
COLLINEAR = 1e-12


def cholesky(matrix: Floats) -> Floats | None:
    """The lower factor, or None unless the matrix is safely positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not within(factor.diagonal() ** 2 / matrix.diagonal(), COLLINEAR, 2):
        return None
    return factor


def solve_definite(matrix: Floats, right: Floats) -> Floats | None:
    if not right.size:
        return right
    factor = cholesky(matrix)
    return None if factor is None else lapack.dpotrs(factor, right, lower=True)[0]
