"""A band holds the design columns of a term with several coefficients, in a sparse basis."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dispreg._caching import cached_property
from dispreg._kernels import bands
from dispreg._typing import Floats, Indices

# Up to this many rows, one dense cross product is quicker than a banded one for each pair of terms.
# Nothing is then gained by looking for repeated values.
FEW_ROWS = 1000


@dataclass(frozen=True)
class SelectionMatrix:
    """This matrix's column j is zero but for ``values[j]`` in row ``rows[j]``.

    No two columns share a row. SciPy's sparse products take ten times as long on a term with few
    levels.
    """

    rows: Indices
    values: Floats
    n_rows: int

    # This setting makes NumPy call __rmatmul__ when an array is on the left of the product.
    __array_ufunc__ = None

    @classmethod
    def identity(cls, size: int) -> "SelectionMatrix":
        return cls(np.arange(size), np.ones(size), size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.rows.size

    def __getitem__(self, index: tuple[slice, Indices]) -> "SelectionMatrix":
        return SelectionMatrix(self.rows[index[1]], self.values[index[1]], self.n_rows)

    def __matmul__(self, right: Any) -> Any:
        if isinstance(right, SelectionMatrix):
            values = self.values[right.rows] * right.values
            return SelectionMatrix(self.rows[right.rows], values, self.n_rows)
        result = np.zeros((self.n_rows, *right.shape[1:]))
        result[self.rows] = (right.T * self.values).T
        return result

    def __rmatmul__(self, left: Floats) -> Floats:
        return left[..., self.rows] * self.values


# A mixing matrix maps one set of a term's coefficients to another, and may be dense or a selection.
Mixing: TypeAlias = Floats | SelectionMatrix


def _most_values(n_rows: int) -> int:
    """Return how many distinct rows a band may have, if it is to be stored by value.

    The sums for all pairs of values of two such bands number at most 4 for each row. They thus take
    no more memory than one cubic spline that is stored by row.
    """
    return math.isqrt(4 * n_rows)


@dataclass(frozen=True)
class Band:
    """Row i of the sparse basis B holds ``values[i]`` from column ``start[i]`` on.

    The band's design columns are ``B @ mixing``. A band that is stored by value has no
    ``stored_values``: row i of B holds a single 1, so row i of the design is ``mixing[start[i]]``.
    """

    start: NDArray[np.intc]
    stored_values: Floats | None
    mixing: Mixing

    @classmethod
    def of(cls, matrix: Any) -> "Band":
        """Make a band from an array, or from a sparse matrix in coordinate form."""
        n_rows, size = matrix.shape
        if not sparse.issparse(matrix):
            start = np.zeros(n_rows)
            values = np.ascontiguousarray(matrix)
        else:
            start = np.full(n_rows, size - 1)
            np.minimum.at(start, matrix.row, matrix.col)
            width = 1 + np.max(matrix.col - start[matrix.row], initial=0)
            start = np.minimum(start, size - width)
            values = np.zeros((n_rows, width))
            np.add.at(values, (matrix.row, matrix.col - start[matrix.row]), matrix.data)
        return cls(start.astype(np.intc), values, SelectionMatrix.identity(size))

    @staticmethod
    def evaluated(basis: Callable[[Floats], "Band"], x: Floats) -> "Band":
        """Return ``basis(x)``, evaluating only the distinct values of x if they are few."""
        if x.size > FEW_ROWS:
            column = np.ascontiguousarray(x[:, None], dtype=float)
            starts = np.zeros(x.size, dtype=np.intc)
            if distinct := bands.distinct_rows(starts, column, _most_values(x.size)):
                codes, first_rows = distinct
                return basis(x[first_rows]).take_rows(codes.astype(np.intp))
        return basis(x)

    @property
    def size(self) -> int:
        return self.mixing.shape[1]

    @property
    def is_by_value(self) -> bool:
        return self.stored_values is None

    @property
    def width(self) -> int:
        return 1 if self.stored_values is None else self.stored_values.shape[1]

    @property
    def values(self) -> Floats:
        if self.stored_values is None:
            return np.broadcast_to(1.0, (self.start.size, 1))
        return self.stored_values

    @property
    def is_indicator(self) -> bool:
        """Tell whether each row has a nonzero entry in at most one column."""
        return self.width == 1 and isinstance(self.mixing, SelectionMatrix)

    @property
    def _kernel_arguments(self) -> tuple[NDArray[np.intc], Floats | None, int]:
        return self.start, self.stored_values, self.mixing.shape[0]

    def by_value(self) -> "Band":
        """Return the same design columns, stored by value if they have few distinct rows.

        A product then adds up the weights of each value, or pair of values, and multiplies only
        those sums by the distinct rows. That is the discrete method of Wood, Li, Shaddick and
        Augustin (2017), but no value is rounded.
        """
        if self.stored_values is None:
            return self
        if self.width == 1:
            # The columns of such a band already stand for values, if its entries are all 1.
            return Band(self.start, None, self.mixing) if (self.values == 1).all() else self
        distinct = bands.distinct_rows(self.start, self.values, _most_values(self.start.size))
        if distinct is None:
            return self
        codes, first_rows = distinct
        return Band(codes, None, np.ascontiguousarray(self.take_rows(first_rows).dense.T))

    def mixed(self, matrix: Mixing) -> "Band":
        return Band(self.start, self.stored_values, self.mixing @ matrix)

    def take(self, chosen: Indices) -> "Band":
        if chosen.size == self.size:
            return self
        return Band(self.start, self.stored_values, self.mixing[:, chosen])

    def take_rows(self, rows: Indices | slice) -> "Band":
        if self.stored_values is None:
            return Band(self.start[rows], None, self.mixing)
        if isinstance(rows, slice):
            return Band(self.start[rows], self.stored_values[rows], self.mixing)
        return Band(self.start[rows], self.stored_values.take(rows, axis=0), self.mixing)

    def predict(self, coef: Floats) -> Floats:
        out = np.zeros(self.start.size)
        self.add_prediction(coef, out)
        return out

    def add_prediction(self, coef: Floats, out: Floats) -> None:
        bands.add_times(self.start, self.stored_values, self.mixing @ coef, out)

    def basis_after(self, dense: Floats, chosen: Indices, weight: Floats) -> Floats:
        """Return dense[chosen] diag(weight) B, where B is the band's sparse basis."""
        return bands.after_dense(dense, chosen, weight, *self._kernel_arguments)

    def totals(self, weight: Floats) -> Floats:
        return bands.totals(weight, *self._kernel_arguments) @ self.mixing

    def totals_and_gram(self, weight: Floats) -> tuple[Floats, Floats]:
        """Return the weighted totals and Gram matrix. Indicators give only its diagonal."""
        mixing = self.mixing
        basis_totals = bands.totals(weight, *self._kernel_arguments)
        totals = basis_totals @ mixing
        if self.width > 1:
            return totals, self.cross(self, weight)
        # With one entry in each row, B' diag(weight) B is diagonal.
        diagonal = basis_totals
        if not self.is_by_value:
            diagonal = bands.totals(weight * self.values[:, 0], *self._kernel_arguments)
        if isinstance(mixing, SelectionMatrix):
            return totals, (diagonal @ mixing) * mixing.values
        return totals, (mixing.T * diagonal) @ mixing

    def gram(self, weight: Floats) -> Floats:
        return self.totals_and_gram(weight)[1]

    def cross(self, right: "Band", weight: Floats) -> Floats:
        if right is self and self.width == 1:
            gram = self.gram(weight)
            return np.diag(gram) if gram.ndim == 1 else gram
        return (
            bands.cross(*right._kernel_arguments, weight, *self._kernel_arguments) @ self.mixing
        ).T @ right.mixing

    def sparse_basis(self) -> Any:
        n_rows, width = self.values.shape
        columns = self.start[:, None] + np.arange(width)
        entries = self.values.ravel(), columns.ravel(), width * np.arange(n_rows + 1)
        return sparse.csr_array(entries, (n_rows, self.mixing.shape[0]))

    def write_dense(self, out: Floats) -> None:
        """Write the band's columns into the rows of ``out``, as a design matrix stores them."""
        if self.is_by_value and not isinstance(self.mixing, SelectionMatrix):
            out[:] = self.mixing[self.start].T
            return
        basis = bands.unpacked(*self._kernel_arguments)
        if isinstance(self.mixing, SelectionMatrix):
            np.multiply(basis[self.mixing.rows], self.mixing.values[:, None], out=out)
        else:
            np.matmul(self.mixing.T, basis, out=out)

    @cached_property
    def dense(self) -> Floats:
        out = np.empty((self.size, self.start.size))
        self.write_dense(out)
        return out
