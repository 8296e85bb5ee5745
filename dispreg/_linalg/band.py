"""The design columns of a term with a banded basis, such as a spline."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from dispreg._caching import cached_property
from dispreg._kernels import bands
from dispreg._typing import Floats, Indices


@dataclass(frozen=True)
class Band:
    """The columns B ``mixing``, where row i of B holds ``values[i]`` from ``start[i]`` on."""

    start: NDArray[np.intc]
    values: Floats
    mixing: Floats

    @property
    def size(self) -> int:
        return self.mixing.shape[1]

    @property
    def _raw(self) -> tuple[NDArray[np.intc], Floats, int]:
        return self.start, self.values, len(self.mixing)

    def take(self, chosen: Indices) -> "Band":
        return self if chosen.size == self.size else replace(self, mixing=self.mixing[:, chosen])

    def take_rows(self, rows: Indices | slice) -> "Band":
        return Band(self.start[rows], self.values[rows], self.mixing)

    def predict(self, coef: Floats) -> Floats:
        return bands.times(self.start, self.values, self.mixing @ coef)

    def basis_after(self, dense: Floats, chosen: Indices, weight: Floats) -> Floats:
        """dense[chosen] diag(weight) B."""
        return bands.after_dense(dense, chosen, weight, *self._raw)

    def totals(self, weight: Floats) -> Floats:
        return bands.totals(weight, *self._raw) @ self.mixing

    def cross(self, other: "Band", weight: Floats) -> Floats:
        return self.mixing.T @ bands.cross(*self._raw, weight, *other._raw) @ other.mixing

    def sparse_basis(self) -> Any:
        n_rows, width = self.values.shape
        entries = self.values.ravel(), self._offsets().ravel(), width * np.arange(n_rows + 1)
        return sparse.csr_array(entries, (n_rows, len(self.mixing)))

    def _offsets(self) -> Indices:
        return self.start[:, None] + np.arange(self.values.shape[1])

    @cached_property
    def dense(self) -> Floats:
        """Transposed, as a design matrix stores its columns."""
        return np.einsum("ia,iaj->ji", self.values, self.mixing[self._offsets()])
