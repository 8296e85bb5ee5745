"""The inner step under O'Neill and Burke's smooth count of the coefficients."""

from dataclasses import dataclass

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._solver.point import Point
from dispreg._solver.steps import Proposal
from dispreg._solver.whitening import Whitening
from dispreg._typing import Floats

_MOST_INNER_STEPS = 30


@dataclass(frozen=True)
class SmoothCount:
    """The penalty ``cost * t**2 / (t**2 + epsilon**2)`` on each term's size t.

    The working set is fixed, and so are the ``units``. ``cost`` and ``width``, which multiplies
    epsilon, are the term's on each of its columns.
    """

    units: Whitening
    cost: Floats
    width: Floats
    epsilon: float

    def __call__(self, point: Point, /) -> "_LocalCount":
        return _LocalCount(self, point)

    def relative_sizes(self, coef: Floats) -> Floats:
        return self.units.norms(self.units.whiten(coef)) / (self.width * self.epsilon)

    def descend(
        self, curvature: Floats, gradient: Floats, origin: Floats, start: Floats, tolerance: float
    ) -> Floats | None:
        """Maximise a quadratic about ``origin``, less the penalty. All are in whitened units."""
        units, squared = self.units, (self.width * self.epsilon) ** 2
        value, diagonal = start, np.diag_indices(start.size)
        for _ in range(_MOST_INNER_STEPS):
            sizes = units.norms(value) ** 2
            total = sizes + squared
            ratio = 2 * self.cost * squared / total**2  # P'(t) / t
            pull = gradient - curvature @ (value - origin)
            downhill = pull - ratio * value
            # Newton's step where it gains; else the parabola over the penalty, which always does.
            bend = np.where(units.is_single, ratio * (squared - 3 * sizes) / total, ratio)
            for extra in (bend, ratio):
                matrix = curvature.copy()
                matrix[diagonal] += extra
                if (step := solve_definite(matrix, downhill)) is None:
                    continue
                gain = step @ (pull - curvature @ step / 2) - self.change(value, value + step)
                if gain >= 0:
                    break
            if step is None:
                return None
            value = value + step
            # A step must be short beside epsilon too, or a vanishing coefficient would lag.
            if gain <= tolerance**2 and (step**2 <= 0.01 * total).all():
                break
        return value

    def change(self, before: Floats, after: Floats) -> float:
        squared = (self.width * self.epsilon) ** 2
        old, new = self.units.norms(before) ** 2, self.units.norms(after) ** 2
        by_term = squared * (new - old) / ((old + squared) * (new + squared))
        return float((self.cost * self.units.is_leader) @ by_term)


class _LocalCount:
    drifts = False

    def __init__(self, count: SmoothCount, point: Point) -> None:
        self._count, self._point = count, point

    def propose(self, curvature: Floats, semidefinite: bool, tolerance: float) -> Proposal | None:
        count, units = self._count, self._count.units
        start = units.whiten(self._point.coef)
        matrix, gradient = units.whiten_model(curvature, self._point.metric.gradient)
        value = count.descend(matrix, gradient, start, start, tolerance)
        if value is None:
            return None
        return Proposal(units.unwhiten(value), count.change(start, value))
