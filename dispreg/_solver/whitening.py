"""Coefficients in information units."""

import numpy as np
from scipy.linalg import lapack

from dispreg._caching import cached_property
from dispreg._solver.point import Point
from dispreg._typing import Floats, Mask


class Whitening:
    """Coordinates in which a term's size, in information units, is a Euclidean norm.

    They are ``scale * mix(coef)``, where ``mix`` is the identity outside the groups.
    """

    def __init__(self, point: Point) -> None:
        self.scale, self.leader = point.metric.scale, point.block.leader
        self._groups = list(zip(point.block.groups, point.metric.roots, strict=True))
        self._inverses = [(group, lapack.dtrtri(root)[0]) for group, root in self._groups]
        if self._groups:
            self.scale = self.scale.copy()
            for group, _ in self._groups:
                self.scale[group] = 1

    @staticmethod
    def _apply(blocks: list[tuple[slice, Floats]], values: Floats, transposed: bool) -> Floats:
        result = values.copy() if blocks else values
        for group, matrix in blocks:
            result[group] = (matrix.T if transposed else matrix) @ values[group]
        return result

    def mix(self, coef: Floats) -> Floats:
        return self._apply(self._groups, coef, False)

    def unmix(self, mixed: Floats) -> Floats:
        return self._apply(self._inverses, mixed, False)

    def mix_gradient(self, gradient: Floats) -> Floats:
        return self._apply(self._inverses, gradient, True)

    def mix_curvature(self, matrix: Floats) -> Floats:
        return self.mix_gradient(self.mix_gradient(matrix).T) if self._groups else matrix

    def unmix_curvature(self, diagonal: Floats) -> Floats:
        """The matrix in the coefficients, from a diagonal one in information units."""
        half = self._apply(self._groups, np.diag(diagonal * self.scale**2), True)
        return self._apply(self._groups, half.T, True)

    def whiten(self, coef: Floats) -> Floats:
        return self.mix(coef) * self.scale

    def unwhiten(self, values: Floats) -> Floats:
        return self.unmix(values / self.scale)

    def whiten_model(self, curvature: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        matrix = self.mix_curvature(curvature) / np.outer(self.scale, self.scale)
        return matrix, self.mix_gradient(gradient) / self.scale

    @cached_property
    def is_leader(self) -> Mask:
        return self.leader == np.arange(self.leader.size)

    @cached_property
    def is_single(self) -> Mask:
        return np.bincount(self.leader)[self.leader] == 1

    def norms(self, values: Floats) -> Floats:
        """Each term's norm, on each of its columns."""
        if not self._groups:
            return np.abs(values)
        return np.sqrt(np.bincount(self.leader, values**2))[self.leader]
