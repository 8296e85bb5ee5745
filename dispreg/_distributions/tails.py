"""Tail probabilities that would underflow, from the log-density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dispreg._typing import Floats

# A far tail is so nearly exponential that a short Gauss-Laguerre rule integrates it.
_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(6)
# The log-density's slope is a one-sided difference with this step, near the square root of the
# rounding error.
_STEP = 1e-7


def _map_to_line(y: Floats, low: Any, high: Any) -> Floats:
    if np.isinf(low).all():
        return np.arcsinh(y)
    return np.log(y - low) - (0 if np.isinf(high).all() else np.log(high - y))


def _map_from_line(x: Floats, low: Any, high: Any) -> tuple[Floats, Floats]:
    """Map x from the whole line back to the support, and return y and log(dy / dx)."""
    if np.isinf(low).all():
        return np.sinh(x), np.logaddexp(x, -x) - np.log(2)
    if np.isinf(high).all():
        return low + np.exp(x), x
    stretch = np.log(high - low) + special.log_expit(x) + special.log_expit(-x)
    return low + (high - low) * special.expit(x), stretch


def log_far_tail(
    logpdf: Callable[[Floats], Floats], y: Floats, side: int, low: Any, high: Any
) -> Floats:
    """Return the log-probability above y if ``side`` is 1, and else below it.

    With the support, from low to high, mapped to the whole line, a far tail is nearly exponential,
    which is what the Gauss-Laguerre rule integrates.
    """

    def log_density(x: Floats) -> Floats:
        value, stretch = _map_from_line(x, low, high)
        return logpdf(value) + stretch

    start = _map_to_line(y, low, high)
    top = log_density(start)
    rate = (log_density(start - side * _STEP) - top) / _STEP
    terms = [log_density(start + side * node / rate) + node for node in _NODES]
    weights = _WEIGHTS.reshape(-1, *[1] * y.ndim)
    log_tail = special.logsumexp(terms, axis=0, b=weights) - np.log(rate)
    return np.where(np.isfinite(top), log_tail, -np.inf)
