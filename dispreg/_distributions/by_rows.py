"""A distribution whose rows are shared out among several others."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._distributions.base import Distribution
from dispreg._typing import Floats, Indices


class ByRowsLaw(Distribution):
    """Each of the ``pieces`` is some rows' positions, and the distribution of those rows.

    A costly distribution, such as a large mixture, is then evaluated only where it is needed.
    """

    def __init__(self, pieces: Sequence[tuple[Indices, Distribution]]) -> None:
        self._pieces = pieces
        self._n_rows = sum(rows.size for rows, _ in pieces)
        self.is_continuous = pieces[0][1].is_continuous
        self.is_count = pieces[0][1].is_count
        low, high = self._join([np.array(law.support()) for _, law in pieces])
        self._support = low, high

    def _join(self, results: Sequence[Floats]) -> Floats:
        """Put the pieces' results in the order of the rows, which run along the last axis."""
        joined = np.empty((*results[0].shape[:-1], self._n_rows), dtype=results[0].dtype)
        for (rows, _), result in zip(self._pieces, results, strict=True):
            joined[..., rows] = result
        return joined

    def _call(self, method: str, *arrays: Floats) -> Floats:
        """Call a method of each piece on its own rows of the arrays."""
        arrays = tuple(np.broadcast_arrays(*arrays, np.empty(self._n_rows))[:-1])
        results = []
        for rows, law in self._pieces:
            piece_arrays = [array[..., rows] for array in arrays]
            result = getattr(law, method)(*piece_arrays)
            results.append(np.broadcast_to(result, piece_arrays[0].shape))
        return self._join(results)

    def _moments(self) -> tuple[Floats, Floats]:
        means = self._join([law.mean() for _, law in self._pieces])
        variances = self._join([law.var() for _, law in self._pieces])
        return means, variances

    def _logpdf(self, y: Floats) -> Floats:
        return self._call("logpdf", y)

    def _logpmf(self, y: Floats) -> Floats:
        return self._call("logpmf", y)

    def _log_score(self, y: Floats) -> Floats:
        return self._call("_log_score", y)

    def _cdf(self, y: Floats) -> Floats:
        return self._call("cdf", y)

    def _sf(self, y: Floats) -> Floats:
        return self._call("sf", y)

    def _logcdf(self, y: Floats) -> Floats:
        return self._call("logcdf", y)

    def _logsf(self, y: Floats) -> Floats:
        return self._call("logsf", y)

    def _ppf(self, q: Floats) -> Floats:
        return self._call("ppf", q)

    def _isf(self, q: Floats) -> Floats:
        return self._call("isf", q)

    def _atom(self, y: Floats) -> Floats:
        return self._call("_atom", y)

    def _is_discrete_at(self, y: Floats) -> Any:
        return self._call("_is_discrete_at", y)

    def _before(self, y: Floats) -> Floats:
        return self._call("_before", y)

    def _crps(self, y: Floats) -> Floats:
        return self._call("_crps", y)

    def _landmarks(self) -> Floats:
        return self._join([law._landmarks() for _, law in self._pieces])

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._join([law._draw((shape[0], rows.size), rng) for rows, law in self._pieces])
