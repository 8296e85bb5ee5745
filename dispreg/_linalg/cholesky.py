"""These are roots of positive definite matrices, and solvers that return None on failure."""

import numpy as np
from scipy.linalg import lapack

from dispreg._kernels.chain import within
from dispreg._typing import Floats, Indices

# A column counts as collinear when the others explain all but this share of its information. A
# smaller remainder would be known to only a few digits in double precision.
COLLINEAR = 1e-12


def cholesky(matrix: Floats) -> Floats | None:
    """Return the lower Cholesky factor, or None unless the matrix is safely positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed or not within(factor.diagonal() ** 2 / matrix.diagonal(), COLLINEAR, 2):
        return None
    return factor


def solve_definite(matrix: Floats, right: Floats) -> Floats | None:
    if not right.size:
        return right
    factor = cholesky(matrix)
    return None if factor is None else lapack.dpotrs(factor, right, lower=True)[0]


class DenseRoot:
    """This is a matrix R with R'R = ``matrix``. Its methods act on the first axis."""

    def __init__(self, matrix: Floats) -> None:
        root, failed = lapack.dpotrf(matrix)
        self._root = np.diag(np.sqrt(np.abs(matrix.diagonal()))) if failed else root
        self._inverse = lapack.dtrtri(self._root)[0]

    def times(self, values: Floats, transposed: bool) -> Floats:
        return (self._root.T if transposed else self._root) @ values

    def solve(self, values: Floats, transposed: bool) -> Floats:
        return (self._inverse.T if transposed else self._inverse) @ values


class IndicatorRoot:
    """This is a root of a block-diagonal matrix whose blocks are ``diag(diagonal) - u u'``.

    Centred indicators give such a block. With v = u / sqrt(diagonal), its root is (I - v v' / (1 +
    sqrt(1 - v'v))) sqrt(diagonal), so products and solves take linear time. ``sizes`` are the sizes
    of the blocks.
    """

    def __init__(self, diagonal: Floats, u: Floats, sizes: Indices) -> None:
        self._scale = np.sqrt(diagonal)
        self._sizes = sizes
        self._starts = np.cumsum(sizes) - sizes
        self._v = u / self._scale
        squared_norms = np.add.reduceat(self._v**2, self._starts)
        self._root_complement = np.sqrt(np.maximum(1 - squared_norms, COLLINEAR))

    def _product(self, values: Floats, scale: Floats, factor: Floats, scale_first: bool) -> Floats:
        rows = values.T * scale if scale_first else values.T
        along = factor * np.add.reduceat(rows * self._v, self._starts, axis=-1)
        rows = rows + np.repeat(along, self._sizes, axis=-1) * self._v
        return (rows if scale_first else rows * scale).T

    def times(self, values: Floats, transposed: bool) -> Floats:
        return self._product(values, self._scale, -1 / (1 + self._root_complement), not transposed)

    def solve(self, values: Floats, transposed: bool) -> Floats:
        factor = 1 / (self._root_complement * (1 + self._root_complement))
        return self._product(values, 1 / self._scale, factor, transposed)
