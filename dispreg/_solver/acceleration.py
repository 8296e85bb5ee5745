"""Help for an iteration that seeks a fixed point rather than a maximum."""

import numpy as np

from dispreg._kernels.chain import largest_change
from dispreg._parallel import PIECE_ROWS, pieces, spread
from dispreg._solver.point import Point
from dispreg._typing import Floats

# Without extrapolation, robust fits of real tables take 1.5 times as many evaluations.
_DEPTH = 3
_NEAR = 0.1
_FARTHEST = 10.0
# With no penalty in force, signs do not matter and a leap this long (in information units) is safe.
# It saves a sixth of those evaluations.
_SMOOTH_REACH = 0.1


def weight_change(before: Point, after: Point) -> float:
    """The largest relative change in a row's information."""
    old, new = before.row_information, after.row_information
    totals = before.total_information
    if old.shape[1] <= PIECE_ROWS:
        return largest_change(old, new, totals)
    return max(spread(lambda s: largest_change(old[:, s], new[:, s], totals), pieces(old.shape[1])))


class Accelerator:
    """Anderson extrapolation while the signs stand still, and damping while they swing.

    ``damping`` is the factor by which the next step's curvature should be inflated.
    """

    def __init__(self) -> None:
        self.damping = 1.0
        self._targets: list[Floats] = []
        self._changes: list[Floats] = []
        self._last_change: Floats | None = None
        self._last_length = np.inf
        self._n_steps = 0

    def improve(
        self, before: Point, after: Point, length: float, hessian_step: Floats, drifts: bool
    ) -> Point:
        """Where to go on from, given a step. ``hessian_step`` is the curvature times that step."""
        change = after.coef - before.coef
        self._n_steps += 1
        if self._n_steps > 4 and not self._changes and self._last_change is not None:
            undone = -float(self._last_change @ hessian_step)
            if 0.3 * undone < change @ hessian_step < 2 * undone:
                self.damping *= 1.5
        # An extrapolation costs an evaluation, which a fast iteration does not repay.
        is_slow = length > 0.1 * self._last_length
        self._last_change, self._last_length = change, length

        signs = np.sign(after.coef)
        if length > _NEAR or (drifts and (signs != np.sign(before.coef)).any()):
            self._targets, self._changes = [], []
            return after
        self._targets = [*self._targets[-_DEPTH:], after.coef]
        self._changes = [*self._changes[-_DEPTH:], change]
        if len(self._changes) < 2 or not is_slow:
            return after
        scale = before.metric.scale
        changes, targets = np.array(self._changes) * scale, np.array(self._targets)
        mix = np.linalg.lstsq((changes[1:] - changes[:-1]).T, changes[-1], rcond=1e-6)[0]
        leap = mix @ (targets[:-1] - targets[1:])
        distance, reach = np.linalg.norm(leap * scale), _FARTHEST * np.linalg.norm(changes[-1])
        if drifts and (distance > reach or (np.sign(after.coef + leap) != signs).any()):
            return after
        coef = after.coef + leap / max(distance / max(reach, _SMOOTH_REACH), 1)
        landed = after.block.at(coef) if (change + leap) @ hessian_step > 0 else None
        # Where the information fades, as under separation, its units understate a leap.
        if landed is None or (distance > reach and weight_change(after, landed) > 1):
            return after
        return landed
