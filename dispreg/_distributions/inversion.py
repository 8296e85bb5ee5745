"""These searches find quantiles from a good guess, with few evaluations of a costly cdf.

Each works on a flat array of entries, and gives NaN for those that it could not settle. A function
that it is given takes values of y, and the positions of the entries to which they belong.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from dispreg._typing import Floats, Indices, Mask

# A search stops once the error of its result is estimated to be below this, as a normal score.
_TOLERANCE = 1e-12
# The error of a cubic step has at least this constant. It is the largest that was measured on
# 90,000 quantiles of an average of gamma fits.
_LEAST_CONSTANT = 0.03
# A tail probability that is within this share of its target cannot be told from it.
_ROUNDING = 1e-15
# From a good guess, two or three steps reach the tolerance. A quantile that needs more than this
# many lies where the cdf is far from straight, and is better found by bracketing.
_MOST_STEPS = 8
# A step that would change the normal score by more than this is cut back to it.
_LONGEST_STEP = 2.0
# This many probes find a count up to 2^31 first steps from its guess.
_MOST_PROBES = 64


class _Point(NamedTuple):
    """A trial on the unbounded scale u, with its normal score's excess and du / d(score)."""

    u: Floats
    gap: Floats
    slope: Floats


def _to_unbounded(y: Floats, low: Floats, high: Floats) -> Floats:
    """Map a range onto the whole line, by the logarithm of the distance from each finite end."""
    from_low = np.where(low > -np.inf, np.log(y - low), 0)
    from_high = np.where(high < np.inf, np.log(high - y), 0)
    return np.where((low > -np.inf) | (high < np.inf), from_low - from_high, y)


def _from_unbounded(u: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Undo ``_to_unbounded``, and return y with its derivative in u."""
    growth = np.exp(u)
    share = growth / (1 + growth)
    width = high - low
    is_bounded = width < np.inf
    y = np.where(low > -np.inf, low + growth, np.where(high < np.inf, high - 1 / growth, u))
    slope = np.where(low > -np.inf, growth, np.where(high < np.inf, 1 / growth, 1))
    return (
        np.where(is_bounded, low + width * share, y),
        np.where(is_bounded, width * share / (1 + growth), slope),
    )


def _hermite_correction(point: _Point, previous: _Point) -> Floats:
    """Return what to add to Newton's step, to reach the cubic through two points and slopes."""
    distance = point.gap - previous.gap
    secant = (point.u - previous.u) / distance
    quadratic = (point.slope - secant) / distance
    cubic = (point.slope + previous.slope - 2 * secant) / distance**2
    return point.gap**2 * (quadratic - cubic * previous.gap)


def solve_smooth_tail(
    tail_and_slope: Callable[[Floats, Indices], tuple[Floats, Floats]],
    q: Floats,
    guess: Floats,
    low: Floats,
    high: Floats,
) -> Floats:
    """Find the y between ``low`` and ``high`` at which a smooth tail probability is q.

    The first step is Newton's, and each later one is inverse cubic Hermite interpolation. Both are
    taken between the tail's normal score and an unbounded scale of y, where it is nearly straight.
    """
    target = special.ndtri(q)
    u = _to_unbounded(guess, low, high)
    roots = np.full(q.size, np.nan)
    live = np.flatnonzero(np.isfinite(u + target))
    previous = None
    for _ in range(_MOST_STEPS):
        if not live.size:
            break
        y, y_slope = _from_unbounded(u[live], low[live], high[live])
        tail, tail_slope = tail_and_slope(y, live)
        score = special.ndtri(tail)
        normal_density = np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi)
        point = _Point(u[live], score - target[live], normal_density / (tail_slope * y_slope))
        step = -np.clip(point.gap, -_LONGEST_STEP, _LONGEST_STEP) * point.slope
        is_exact = np.abs(tail - q[live]) <= _ROUNDING * q[live]
        is_done = is_exact | (np.abs(point.gap) < _TOLERANCE / 10)
        if previous is not None:
            correction = _hermite_correction(point, previous)
            # A correction that is not small beside the step shows that no cubic fits yet.
            is_cubic = np.abs(correction) < np.abs(step) / 2
            step += np.where(is_cubic, correction, 0)
            # The cubic errs by c (gap * previous gap)^2. Where the last step met a large curvature,
            # gap / previous gap^2, the constant c is of the order of its cube.
            curvature = np.abs(point.gap) / previous.gap**2
            error = (_LEAST_CONSTANT + curvature**3) * (point.gap * previous.gap) ** 2
            is_done |= is_cubic & (error < _TOLERANCE)
        u[live] += np.where(is_exact, 0, step)
        roots[live[is_done]] = u[live[is_done]]
        goes_on = ~is_done & np.isfinite(step)
        previous = _Point(*(values[goes_on] for values in point))
        live = live[goes_on]
    return _from_unbounded(roots, low, high)[0]


def find_smallest_count(
    is_enough: Callable[[Floats, Indices], Mask], guess: Floats, first_step: Floats, least: Floats
) -> Floats:
    """Find the smallest whole number, from ``least`` on, at which a rising condition holds.

    The steps from the guess double until they pass the answer, and then bisect.
    """
    too_few = least - 1
    enough = np.full(guess.size, np.inf)
    probe = guess.copy()
    step = first_step.copy()
    live = np.flatnonzero(np.isfinite(guess))
    for _ in range(_MOST_PROBES):
        if not live.size:
            break
        holds = is_enough(probe[live], live)
        enough[live[holds]] = probe[live[holds]]
        too_few[live[~holds]] = probe[live[~holds]]
        middle = np.floor((too_few + enough) / 2)
        probe[live] = np.where(
            holds, np.fmax(enough - step, middle)[live], np.fmin(too_few + step, middle)[live]
        )
        step *= 2
        live = np.flatnonzero((too_few < probe) & (probe < enough))
    return np.where(enough - too_few == 1, enough, np.nan)
