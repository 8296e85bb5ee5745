"""This module holds the design Z of random effects, and inverts H = Z'WZ + P in one of two ways.

No row is in two levels of one grouping column. So the effects of the column with the most levels,
called the leading effects, have a block-diagonal information, and only the other columns' effects
need a dense matrix. Where those are many, and nested or sparsely crossed, H gets a sparse factor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, compress, pairwise, starmap
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import lapack

from dispreg._caching import cached_property
from dispreg._linalg.band import Band
from dispreg._linalg.matrix import DesignMatrix
from dispreg._linalg.sparse_factor import FactorPattern, SparseFactor, incidence
from dispreg._typing import Floats, Indices

# The inverse information of the random effects is formed in chunks of at most this many entries (32
# MB), which bounds the memory that their variances need.
_CHUNK_CELLS = 1 << 22
# Conjugate gradients stop after this many steps, which bounds the cost of a badly conditioned
# system.
_MOST_ITERATIONS = 100
# A cross product of random-effect designs is dense if it has at most this many entries, because
# SciPy's sparse product takes 3 ms even when it is small.
_DENSE_CELLS = 1 << 15
# A random effect with fewer levels than this has few. With more, Student's quantile for a 95%
# interval is within 3% of the normal's.
FEW_LEVELS = 50
# The dense matrix may have this many effects, at which it takes 200 MB.
MOST_DENSE_EFFECTS = 5000
# A sparse factor may have this many entries where H has none. That is one triangle of the largest
# dense matrix.
MOST_FILL = MOST_DENSE_EFFECTS**2 // 2
# Up to this many effects beside the leading ones, the dense matrix is kept without a search. With
# 10,000 classes nested in 100 schools it takes 44 ms, the sparse factor 24, and the search 45.
_FEW_TRAILING_EFFECTS = 100
# A dense matrix with this share of nonzero entries is kept without the search for a sparse order.
_DENSE_SHARE = 0.1
# LAPACK inverts a dense matrix of size m in the time of m^3 over this many sparse multiplications.
# That was measured at m = 1,128 and 1,500, with the variances.
_DENSE_SPEEDUP = 20


def _cross_bands(left: Sequence[Band], right: Sequence[Band], weight: Floats) -> Any:
    """Return left' diag(weight) right for two lists of bands. A large result is sparse."""
    if sum(band.size for band in left) * sum(band.size for band in right) <= _DENSE_CELLS:
        rows: list[Any] = [[a.cross(b, weight) for b in right] for a in left]
        return np.block(rows)
    left_basis = sparse.hstack([band.sparse_basis() for band in left], "csr")
    right_basis = sparse.hstack([band.sparse_basis() for band in right], "csr")
    return (left_basis.T @ (sparse.diags_array(weight) @ right_basis)).tocsr()


def _as_dense(matrix: Any) -> Floats:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _times_blocks(blocks: Floats, right: Floats) -> Floats:
    """Multiply by the block-diagonal matrix whose block for a level is ``blocks[:, :, level]``."""
    stacked = right.reshape(*blocks.shape[1:], *right.shape[1:])
    return np.einsum("abl,bl...->al...", blocks, stacked).reshape(right.shape)


@dataclass(frozen=True)
class EffectsDesign:
    """This design has a band of width 1 for each random term, and the term's grouping column.

    The terms are ordered by decreasing number of levels.
    """

    bands: tuple[Band, ...]
    groups: tuple[int, ...]
    # The last design that chose a pattern left its ``columns`` and the pattern here. A copy made by
    # ``dataclasses.replace`` shares the list, so new values on the same levels need no new search.
    _chosen: list[tuple[NDArray[np.intc], FactorPattern | None]] = field(
        default_factory=list, repr=False, compare=False
    )

    @property
    def n_leading(self) -> int:
        """Return the number of terms on the grouping column with the most levels."""
        return self.groups.count(self.groups[0])

    @property
    def has_one_grouping(self) -> bool:
        return self.n_leading == len(self.bands)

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
        return [
            band.predict(values[span]) for band, span in zip(self.bands, self.spans, strict=True)
        ]

    def predict(self, values: Floats) -> Floats:
        contributions = self.contributions(values)
        return sum(contributions[1:], contributions[0])

    def totals(self, weight: Floats) -> Floats:
        return np.concatenate([band.totals(weight) for band in self.bands])

    def cross(self, design: DesignMatrix, weight: Floats) -> Floats:
        """Return Z' diag(weight) design, where Z is the design of the random effects."""
        if not weight.any():
            return np.zeros((self.term_of.size, design.size))
        return np.vstack([design.cross_band(band, weight).T for band in self.bands])

    @cached_property
    def columns(self) -> NDArray[np.intc]:
        """Return the position of each row's effect among all the effects, by term and row."""
        pairs = zip(self.bands, self.spans, strict=True)
        return np.array([band.start + span.start for band, span in pairs], dtype=np.intc)

    @property
    def values(self) -> Floats:
        """Return what each row's effect is multiplied by, by term and row."""
        return np.array([band.values[:, 0] for band in self.bands], dtype=float)

    @property
    def n_trailing_effects(self) -> int:
        return sum(band.size for band in self.bands[self.n_leading :])

    def _dense_share(self) -> float:
        """Return the share of pairs of trailing effects that meet in some leading level."""
        first = self.spans[self.n_leading].start
        trailing = incidence(self.columns[self.n_leading :] - first, self.n_trailing_effects)
        by_level = trailing.T @ incidence(self.columns[:1], self.bands[0].size)
        by_level = by_level.tocsr()
        # About 100 evenly spaced effects stand for all, since the share only picks the quicker way.
        meetings = by_level[:: max(self.n_trailing_effects // 100, 1)] @ by_level.T
        return meetings.nnz / np.prod(meetings.shape)

    @cached_property
    def factor_pattern(self) -> FactorPattern | None:
        """Return the pattern of H's sparse factor, or None if it is too large or too slow.

        The pattern depends on the rows' levels alone, and not on their values or weights.
        """
        if self.n_trailing_effects <= _FEW_TRAILING_EFFECTS:
            return None
        for columns, pattern in self._chosen:
            if np.array_equal(columns, self.columns):
                return pattern
        pattern = self._choose_pattern()
        self._chosen[:] = [(self.columns, pattern)]
        return pattern

    def _choose_pattern(self) -> FactorPattern | None:
        size = self.n_trailing_effects
        fits_dense = size <= MOST_DENSE_EFFECTS
        if fits_dense and self._dense_share() > _DENSE_SHARE:
            return None
        pattern = FactorPattern.of(self.columns, self.term_of.size, MOST_FILL)
        if not fits_dense:
            return pattern
        # The dense path's variances also multiply each leading effect by the dense matrix.
        dense_operations = size**3 / _DENSE_SPEEDUP + size * (self.term_of.size - size)
        return pattern if pattern and pattern.n_operations < dense_operations else None

    def check_crossing(self, subject: str = "The random effects") -> None:
        """Refuse effects too many for the dense matrix, and too crossed for a sparse factor."""
        if self.n_trailing_effects > MOST_DENSE_EFFECTS and self.factor_pattern is None:
            raise ValueError(
                f"{subject} have {self.n_trailing_effects} levels beside those of the largest "
                f"grouping column, and are so widely crossed that their factor needs over "
                f"{MOST_FILL} extra entries. More than {MOST_DENSE_EFFECTS} such levels must be "
                "nested or sparsely crossed. Leave out a random effect, or pool its rare levels."
            )

    def inverse(self, weight: Floats, precision: Floats) -> "EffectsInverse | None":
        """Invert H = Z'WZ + P, or return None unless it is positive definite.

        ``precision`` has one value of P's diagonal for each term.
        """
        self.check_crossing()
        if self.factor_pattern is None:
            return self._block_inverse(weight, precision)
        prior = precision[self.term_of]
        factor = self.factor_pattern.factorise(self.columns, self.values, weight, prior)
        return None if factor is None else SparseInverse(factor)

    def _block_inverse(self, weight: Floats, precision: Floats) -> "BlockInverse | None":
        leading = self.bands[: self.n_leading]
        trailing = self.bands[self.n_leading :]
        n_levels = leading[0].size
        diagonal = precision[self.term_of]
        blocks = np.array([[a.totals(weight * b.values[:, 0]) for b in leading] for a in leading])
        blocks += np.diag(precision[: len(leading)])[..., None]
        # With one leading term each level's block is a number, which needs no call to LAPACK.
        is_single = len(leading) == 1
        if is_single:
            signs = np.sign(blocks)
            logs = np.log(np.abs(blocks))
        else:
            signs, logs = np.linalg.slogdet(blocks.T)
        log_determinant = logs.sum()
        if not (signs.min() > 0 and np.isfinite(log_determinant)):
            return None
        blocks = 1 / blocks if is_single else np.linalg.inv(blocks.T).T
        if not trailing:
            return BlockInverse(blocks, None, np.empty((0, 0)), float(log_determinant))
        mixed = _cross_bands(leading, trailing, weight)
        rest = _cross_bands(trailing, trailing, weight)
        if sparse.issparse(mixed):
            diagonals = [list(map(sparse.diags_array, row)) for row in blocks]
            coupling = sparse.block_array(diagonals, format="csr") @ mixed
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
        return BlockInverse(blocks, coupling, rest.T, float(log_determinant))


@dataclass(frozen=True)
class BlockInverse:
    """This is the inverse of H = [[A, B], [B', D]], where A is the leading effects' block.

    ``blocks[:, :, level]`` make up A^-1, ``coupling`` is A^-1 B, sparse if large, and ``rest`` is
    the inverse of D - B' A^-1 B.
    """

    blocks: Floats
    coupling: Any
    rest: Floats
    log_determinant: float = 0.0

    def solve(self, right: Floats) -> Floats:
        n_leading, _, n_levels = self.blocks.shape
        leading_right = right[: n_leading * n_levels]
        trailing_right = right[n_leading * n_levels :]
        leading = _times_blocks(self.blocks, leading_right)
        if self.coupling is None:
            return leading
        trailing = self.rest @ (trailing_right - self.coupling.T @ leading_right)
        return np.concatenate([leading - self.coupling @ trailing, trailing])

    def _chunks(self) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield the inverse of H for one slice of the leading levels at a time.

        Each item has the slice, its diagonal blocks of H^-1, and minus the entries of H^-1 between
        its effects and those of the other grouping columns.
        """
        n_leading, _, n_levels = self.blocks.shape
        step = max(_CHUNK_CELLS // (n_leading * len(self.rest)), 1)
        for start in range(0, n_levels, step):
            stop = min(start + step, n_levels)
            couplings = [
                self.coupling[k * n_levels + start : k * n_levels + stop] for k in range(n_leading)
            ]
            mixed = np.array([coupling_rows @ self.rest for coupling_rows in couplings])
            correction = [
                [(coupling_rows * mixed_rows).sum(axis=1) for mixed_rows in mixed]
                for coupling_rows in couplings
            ]
            yield slice(start, stop), self.blocks[..., start:stop] + np.array(correction), mixed

    def variances(self, design: EffectsDesign) -> tuple[Floats, Floats]:
        """Return the diagonal of H^-1, and z' H^-1 z for each row z of a design."""
        n_leading = design.n_leading
        codes = design.bands[0].start
        values = design.values
        leading = values[:n_leading]
        trailing = values[n_leading:]
        blocks = self.blocks
        row_variances = np.zeros(codes.size)
        if self.coupling is not None:
            blocks = blocks.copy()
            first = design.spans[n_leading].start
            pairs = zip(design.bands[n_leading:], design.spans[n_leading:], strict=True)
            places = np.array([band.start + span.start - first for band, span in pairs])
            row_variances += np.einsum(
                "ai,abi,bi->i", trailing, self.rest[places[:, None], places], trailing
            )
            for levels, level_blocks, mixed in self._chunks():
                blocks[..., levels] = level_blocks
                rows = np.flatnonzero((levels.start <= codes) & (codes < levels.stop))
                entries = mixed[:, codes[rows] - levels.start, places[:, rows]]
                row_variances[rows] -= 2 * np.einsum(
                    "ai,abi,bi->i", leading[:, rows], entries, trailing[:, rows]
                )
        row_variances += np.einsum("ai,abi,bi->i", leading, blocks[..., codes], leading)
        return np.append(blocks.diagonal().T, self.rest.diagonal()), row_variances


@dataclass(frozen=True)
class SparseInverse:
    """This is the inverse of H, held as its sparse factor."""

    factor: SparseFactor

    @property
    def log_determinant(self) -> float:
        return self.factor.log_determinant

    def solve(self, right: Floats) -> Floats:
        return self.factor.solve(right)

    def variances(self, design: EffectsDesign) -> tuple[Floats, Floats]:
        """Return the diagonal of H^-1, and z' H^-1 z for each row z of a design."""
        row_variances = self.factor.quadratic_forms(design.columns, design.values)
        return self.factor.inverse_diagonal(), row_variances


EffectsInverse: TypeAlias = BlockInverse | SparseInverse


@dataclass(frozen=True, kw_only=True)
class ConditionalDesign(DesignMatrix):
    """This is X - Z ``loadings``, the part of a design that the random effects do not absorb.

    It is meant only for ``row_products``.
    """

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
        columns = super().dense(rows)
        for band, span in zip(self.effects.bands, self.effects.spans, strict=True):
            columns -= (self.loadings[span][band.start[rows]] * band.values[rows]).T
        return columns


def conjugate_gradients(
    times: Callable[[Floats], Floats],
    near_inverse: Callable[[Floats], Floats],
    right: Floats,
    tol: float,
) -> tuple[Floats, Floats] | None:
    """Solve a symmetric system for all columns of ``right``, and return solution and residual.

    ``times`` multiplies by the matrix, and ``near_inverse`` is the preconditioner. The result is
    None if the matrix turns out not to be positive definite.
    """
    solution = np.zeros(right.shape)
    residual = right
    direction = near_inverse(residual)
    squared_norm = np.einsum("lj,lj->j", residual, direction)
    initial_squared_norm = squared_norm
    for _ in range(_MOST_ITERATIONS):
        is_unconverged = squared_norm > tol**2 * initial_squared_norm
        if not is_unconverged.any():
            break
        product = times(direction)
        curvature = np.where(is_unconverged, np.einsum("lj,lj->j", direction, product), np.inf)
        if not curvature.min() > 0:
            return None
        solution += squared_norm / curvature * direction
        residual = residual - squared_norm / curvature * product
        preconditioned = near_inverse(residual)
        previous_squared_norm = np.where(is_unconverged, squared_norm, np.inf)
        squared_norm = np.einsum("lj,lj->j", residual, preconditioned)
        direction = preconditioned + squared_norm / previous_squared_norm * direction
    return solution, residual
