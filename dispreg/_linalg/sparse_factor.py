"""The sparse factorisation L D L' of H = Z'WZ + P, for a design Z with few entries in each row.

SuperLU orders the columns and finds the factor. The pattern of L is traced here, because its size
must be known before it is computed, and because SciPy leaves out the entries that happen to be 0.

Row i of Z has ``values[a, i]`` in the column ``columns[a, i]``, for each a.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from dispreg._caching import cached_property
from dispreg._kernels import triangular
from dispreg._typing import Floats

# With these settings SuperLU keeps to the diagonal's pivots, so that its U is D L'. It takes one
# column at a time, since most columns are short.
_SETTINGS = {
    "diag_pivot_thresh": 0.0,
    "relax": 1,
    "panel_size": 1,
    "options": {"SymmetricMode": True},
}


def incidence(columns: NDArray[np.intc], size: int) -> Any:
    """Return the sparse matrix that is true wherever Z has an entry."""
    width, n_rows = columns.shape
    entries = np.ones(columns.size, dtype=bool), columns.T.ravel(), width * np.arange(n_rows + 1)
    return sparse.csr_array(entries, (n_rows, size))


def _with_c_indices(matrix: Any) -> Any:
    """Return a matrix in compressed columns, with the indices that SuperLU and the kernels read."""
    matrix = matrix.tocsc()
    arrays = matrix.data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    return sparse.csc_array(arrays, matrix.shape)


def _distinct_rows(columns: NDArray[np.intc]) -> NDArray[np.intc]:
    """Return ``columns`` with one of each set of Z's rows that have entries in the same places."""
    ordered = columns[:, np.lexsort(columns)]
    return ordered[:, np.diff(ordered, prepend=-1).any(axis=0)]


def _elimination_places(design: Any) -> NDArray[np.intc]:
    """Return each column's place in an order of elimination that keeps the factor of Z'Z sparse.

    COLAMD finds such an order from Z itself. SuperLU's other method, multiple minimum degree, took
    over a minute on 20,000 levels crossed at random with 10,000. SciPy gives the order only along
    with the factor of a square matrix. So Z is set in [[I, Z], [0, I]], whose added columns each
    meet one row and so cause no fill, and the factor is an incomplete one that drops all it can.
    """
    n_rows, size = design.shape
    # A column that meets very many rows goes last, by the rule of Amestoy, Davis and Duff's AMD,
    # because the search for the least degree would visit it at every step.
    degrees = np.bincount(design.indices, minlength=size)
    is_common = degrees > 10 * np.sqrt(size)
    # Entries far below the diagonal's are dropped, and are never chosen as pivots.
    small = design @ sparse.diags_array(np.where(is_common, 0, 1e-9))
    square = sparse.block_array([[sparse.eye_array(n_rows), small], [None, sparse.eye_array(size)]])
    factors = spilu(
        _with_c_indices(square), drop_tol=1.0, drop_rule="basic", permc_spec="COLAMD", **_SETTINGS
    )
    order = np.lexsort([factors.perm_c[n_rows:], np.where(is_common, degrees, 0)])
    return np.argsort(order).astype(np.intc)


@dataclass(frozen=True)
class FactorPattern:
    """The entries of L that may be nonzero, in compressed columns with the diagonal first.

    Column j of H is column ``places[j]`` of L.
    """

    places: NDArray[np.intc]
    starts: NDArray[np.intc]
    rows: NDArray[np.intc]

    @classmethod
    def of(cls, columns: NDArray[np.intc], size: int, most_fill: int) -> "FactorPattern | None":
        """Return None if L has more than ``most_fill`` entries where H has none."""
        columns = _distinct_rows(columns)
        places = _elimination_places(incidence(columns, size))
        design = incidence(places[columns], size)
        graph = _with_c_indices(design.T @ design + sparse.eye_array(size, dtype=bool))
        most_entries = (graph.nnz + size) // 2 + most_fill
        counts = np.zeros(size, dtype=np.intc)
        if not triangular.trace_fill(graph.indptr, graph.indices, counts, None, most_entries):
            return None
        starts = np.append(0, np.cumsum(counts)).astype(np.intc)
        rows = np.empty(starts[-1], dtype=np.intc)
        triangular.trace_fill(graph.indptr, graph.indices, starts[:-1].copy(), rows, most_entries)
        return cls(places, starts, rows)

    @property
    def n_operations(self) -> float:
        """Return about how many multiplications the factor takes, and its selected inverse too."""
        return float(np.sum(np.diff(self.starts).astype(float) ** 2))

    def factorise(
        self, columns: NDArray[np.intc], values: Floats, weight: Floats, prior: Floats
    ) -> "SparseFactor | None":
        """Factorise Z' diag(weight) Z + diag(prior), or return None unless positive definite.

        ``columns`` must be those that the pattern was made from.
        """
        weight = np.ascontiguousarray(weight, dtype=float)
        entries = triangular.gram(self.starts, self.rows, self.places[columns], values, weight)
        diagonal = self.starts[:-1]
        entries[diagonal[self.places]] += prior
        if not (np.isfinite(entries).all() and entries[diagonal].min() > 0):
            return None
        # The triangle is added to its transpose, which would count the diagonal twice.
        entries[diagonal] /= 2
        lower = sparse.csc_array((entries, self.rows, self.starts), (prior.size, prior.size))
        try:
            factors = splu(_with_c_indices(lower + lower.T), "NATURAL", **_SETTINGS)
        except RuntimeError as error:
            if "singular" in str(error):
                return None
            raise
        pivots = factors.U.diagonal()
        # SuperLU exchanges two rows only at a pivot of zero, which a definite matrix never has.
        if not (pivots.min() > 0 and np.array_equal(factors.perm_r, np.arange(prior.size))):
            return None
        unit = factors.L
        entries = triangular.spread(self.starts, self.rows, unit.indptr, unit.indices, unit.data)
        entries[diagonal] = pivots
        return SparseFactor(self, entries)


@dataclass(frozen=True)
class SparseFactor:
    """On the ``pattern``, the ``entries`` hold D on the diagonal and L below it."""

    pattern: FactorPattern
    entries: Floats

    @property
    def _kernel_arguments(self) -> tuple[NDArray[np.intc], NDArray[np.intc], Floats]:
        return self.pattern.starts, self.pattern.rows, self.entries

    @property
    def log_determinant(self) -> float:
        return float(np.log(self.entries[self.pattern.starts[:-1]]).sum())

    def solve(self, right: Floats) -> Floats:
        ordered = np.empty(right.shape)
        ordered[self.pattern.places] = right
        triangular.solve(*self._kernel_arguments, ordered if right.ndim > 1 else ordered[:, None])
        return ordered[self.pattern.places]

    @cached_property
    def _selected_inverse(self) -> Floats:
        return triangular.selected_inverse(*self._kernel_arguments)

    def inverse_diagonal(self) -> Floats:
        return self._selected_inverse[self.pattern.starts[self.pattern.places]]

    def quadratic_forms(self, columns: NDArray[np.intc], values: Floats) -> Floats:
        """Return z' H^-1 z for each row z of any design over the same columns."""
        return triangular.quadratic_forms(
            *self._kernel_arguments, self._selected_inverse, self.pattern.places[columns], values
        )
