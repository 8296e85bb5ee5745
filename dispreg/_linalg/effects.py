"""The design Z of a part's random effects, and the inverse of H = Z'WZ + P without forming H.

No row is in two levels of one grouping column. So the effects of the column with the most levels
have a block-diagonal information, and only the other columns' effects need a dense matrix.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, compress, pairwise, starmap
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dispreg._caching import cached_property
from dispreg._linalg.band import Band
from dispreg._linalg.matrix import DesignMatrix
from dispreg._typing import Floats, Indices

_CHUNK_CELLS = 1 << 22
_MOST_ITERATIONS = 100
# Up to so many entries, products between effects are dense: SciPy's sparse ones take 3 ms.
_DENSE_CELLS = 1 << 15


def _products(left: Sequence[Band], right: Sequence[Band], weight: Floats) -> Any:
    if sum(band.size for band in left) * sum(band.size for band in right) <= _DENSE_CELLS:
        rows: list[Any] = [[a.cross(b, weight) for b in right] for a in left]
        return np.block(rows)
    first, second = (
        sparse.hstack([b.sparse_basis() for b in each], "csr") for each in (left, right)
    )
    return (first.T @ (sparse.diags_array(weight) @ second)).tocsr()


def _as_dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _times_blocks(blocks: Floats, right: Floats) -> Floats:
    stacked = right.reshape(*blocks.shape[1:], *right.shape[1:])
    return np.einsum("abl,bl...->al...", blocks, stacked).reshape(right.shape)


@dataclass(frozen=True)
class EffectsDesign:
    """A band of width 1 for each term, and its grouping column, by falling levels."""

    bands: tuple[Band, ...]
    groups: tuple[int, ...]

    @property
    def n_leading(self) -> int:
        return self.groups.count(self.groups[0])

    def take(self, keep: list[bool]) -> "EffectsDesign":
        return EffectsDesign(tuple(compress(self.bands, keep)), tuple(compress(self.groups, keep)))

    @cached_property
    def spans(self) -> list[slice]:
        return list(starmap(slice, pairwise([0, *accumulate(band.size for band in self.bands)])))

    @cached_property
    def term_of(self) -> Indices:
        return np.repeat(np.arange(len(self.bands)), [band.size for band in self.bands])

    @cached_property
    def matrix(self) -> Any:
        return sparse.hstack([band.sparse_basis() for band in self.bands], "csr")

    @cached_property
    def transposed(self) -> Any:
        return self.matrix.T

    def take_rows(self, rows: Indices | slice) -> "EffectsDesign":
        return EffectsDesign(tuple(band.take_rows(rows) for band in self.bands), self.groups)

    def contributions(self, values: Floats) -> list[Floats]:
        return [band.predict(values[own]) for band, own in zip(self.bands, self.spans, strict=True)]

    def predict(self, values: Floats) -> Floats:
        first, *others = self.contributions(values)
        return sum(others, first)

    def totals(self, weight: Floats) -> Floats:
        return np.concatenate([band.totals(weight) for band in self.bands])

    def cross(self, design: DesignMatrix, weight: Floats) -> Floats:
        """Z' diag(weight) design."""
        if not weight.any():
            return np.zeros((self.term_of.size, design.size))
        return np.vstack([design.cross_band(band, weight).T for band in self.bands])

    def inverse(self, weight: Floats, precision: Floats) -> "EffectsInverse | None":
        """``precision`` has one value for each term. None unless H is positive definite."""
        leading, others = self.bands[: self.n_leading], self.bands[self.n_leading :]
        n_levels, diagonal = leading[0].size, precision[self.term_of]
        blocks = np.array([[a.totals(weight * b.values[:, 0]) for b in leading] for a in leading])
        blocks += np.diag(precision[: len(leading)])[..., None]
        is_single = len(leading) == 1  # for which LAPACK's loop over the levels is needless
        signs, logs = (
            (np.sign(blocks), np.log(blocks)) if is_single else np.linalg.slogdet(blocks.T)
        )
        if not (signs.min() > 0 and np.isfinite(log_determinant := logs.sum())):
            return None
        blocks = 1 / blocks if is_single else np.linalg.inv(blocks.T).T
        if not others:
            return EffectsInverse(blocks, None, np.empty((0, 0)), float(log_determinant))
        mixed, rest = _products(leading, others, weight), _products(others, others, weight)
        if sparse.issparse(mixed):
            coupling = (
                sparse.block_array(
                    [list(map(sparse.diags_array, row)) for row in blocks], format="csr"
                )
                @ mixed
            )
        else:
            coupling = _times_blocks(blocks, mixed)
        schur = _as_dense(rest) - _as_dense(mixed.T @ coupling)
        schur[np.diag_indices_from(schur)] += diagonal[len(leading) * n_levels :]
        factor, failed = lapack.dpotrf(schur, lower=True, overwrite_a=True)
        if failed:
            return None
        log_determinant += 2 * np.log(factor.diagonal()).sum()
        rest = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        rest += np.tril(rest, -1).T
        return EffectsInverse(blocks, coupling, rest.T, float(log_determinant))


@dataclass(frozen=True)
class EffectsInverse:
    """The inverse of H = [[A, B], [B', D]], where A is the leading effects' block.

    ``blocks[:, :, level]`` make up A^-1, ``coupling`` is A^-1 B, sparse if large, and ``rest`` is
    the inverse of D - B' A^-1 B.
    """

    blocks: Floats
    coupling: Any
    rest: Floats
    log_determinant: float = 0.0

    def solve(self, right: Floats) -> Floats:
        n_leading, _, n_levels = self.blocks.shape
        first, second = right[: n_leading * n_levels], right[n_leading * n_levels :]
        found = _times_blocks(self.blocks, first)
        if self.coupling is None:
            return found
        second = self.rest @ (second - self.coupling.T @ first)
        return np.concatenate([found - self.coupling @ second, second])

    def _chunks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Some leading levels, their blocks of H^-1, and minus its entries with the rest."""
        n_leading, _, n_levels = self.blocks.shape
        step = max(_CHUNK_CELLS // (n_leading * len(self.rest)), 1)
        for start in range(0, n_levels, step):
            stop = min(start + step, n_levels)
            rows = [
                self.coupling[k * n_levels + start : k * n_levels + stop] for k in range(n_leading)
            ]
            mixed = np.array([each @ self.rest for each in rows])
            extra = [[(each * other).sum(axis=1) for other in mixed] for each in rows]
            yield slice(start, stop), self.blocks[..., start:stop] + np.array(extra), mixed

    def variances(self, design: EffectsDesign) -> tuple[Floats, Floats]:
        """The inverse's diagonal, and z' H^-1 z for each row z of a design."""
        n_leading, codes = design.n_leading, design.bands[0].start
        values = np.array([band.values[:, 0] for band in design.bands])
        leading, others = values[:n_leading], values[n_leading:]
        blocks, found = self.blocks, np.zeros(codes.size)
        if self.coupling is not None:
            blocks, first = blocks.copy(), design.spans[n_leading].start
            pairs = zip(design.bands[n_leading:], design.spans[n_leading:], strict=True)
            places = np.array([band.start + span.start - first for band, span in pairs])
            found += np.einsum("ai,abi,bi->i", others, self.rest[places[:, None], places], others)
            for levels, own_blocks, mixed in self._chunks():
                blocks[..., levels] = own_blocks
                rows = np.flatnonzero((levels.start <= codes) & (codes < levels.stop))
                entries = mixed[:, codes[rows] - levels.start, places[:, rows]]
                found[rows] -= 2 * np.einsum(
                    "ai,abi,bi->i", leading[:, rows], entries, others[:, rows]
                )
        found += np.einsum("ai,abi,bi->i", leading, blocks[..., codes], leading)
        return np.append(blocks.diagonal().T, self.rest.diagonal()), found


@dataclass(frozen=True, kw_only=True)
class ConditionalDesign(DesignMatrix):
    """X - Z ``loadings``, for ``row_products``: what the random effects leave of a design."""

    effects: EffectsDesign
    loadings: Floats

    @classmethod
    def of(
        cls, design: DesignMatrix, effects: EffectsDesign, loadings: Floats
    ) -> "ConditionalDesign":
        return cls(
            design.columns, design.has_intercept, design.bands, effects=effects, loadings=loadings
        )

    def take_rows(self, rows: Indices | slice) -> "ConditionalDesign":
        return self.of(super().take_rows(rows), self.effects.take_rows(rows), self.loadings)

    def dense(self, rows: slice) -> Floats:
        found = super().dense(rows)
        for band, own in zip(self.effects.bands, self.effects.spans, strict=True):
            found -= (self.loadings[own][band.start[rows]] * band.values[rows]).T
        return found


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    near_inverse: Callable[[Floats], Floats],
    right: Floats,
    tol: float,
) -> tuple[Floats, Floats] | None:
    """A symmetric system's solution for all columns at once, and its residual.

    None if the matrix turns out not to be positive definite.
    """
    solution, residual = np.zeros(right.shape), right
    direction = near_inverse(residual)
    size = first = np.einsum("lj,lj->j", residual, direction)
    for _ in range(_MOST_ITERATIONS):
        if not (is_open := size > tol**2 * first).any():
            break
        product = times(direction)
        curvature = np.where(is_open, np.einsum("lj,lj->j", direction, product), np.inf)
        if not curvature.min() > 0:
            return None
        solution += size / curvature * direction
        residual = residual - size / curvature * product
        preconditioned, previous = near_inverse(residual), np.where(is_open, size, np.inf)
        size = np.einsum("lj,lj->j", residual, preconditioned)
        direction = preconditioned + size / previous * direction
    return solution, residual
