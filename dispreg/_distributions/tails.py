"""Tail probabilities that would underflow, from the log-density."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from dispreg._typing import Floats

_NODES, _WEIGHTS = np.polynomial.laguerre.laggauss(6)
_STEP = 1e-7


def _on_the_line(y: Floats, low: Any, high: Any) -> Floats:
    if np.isinf(low).all():
        return np.arcsinh(y)
    return np.log(y - low) - (0 if np.isinf(high).all() else np.log(high - y))


def _from_the_line(x: Floats, low: Any, high: Any) -> tuple[Floats, Floats]:
    """y, and log(dy / dx)."""
    if np.isinf(low).all():
        return np.sinh(x), np.logaddexp(x, -x) - np.log(2)
    if np.isinf(high).all():
        return low + np.exp(x), x
    stretch = np.log(high - low) + special.log_expit(x) + special.log_expit(-x)
    return low + (high - low) * special.expit(x), stretch


def log_far_tail(
    logpdf: Callable[[Floats], Floats], y: Floats, side: int, low: Any, high: Any
) -> Floats:
    """log P(beyond y), above it if ``side`` is 1, where the support is from low to high.

    With the support mapped to the whole line, a far tail is nearly exponential, which is what the
    Gauss-Laguerre rule integrates.
    """

    def log_density(x: Floats) -> Floats:
        value, stretch = _from_the_line(x, low, high)
        return logpdf(value) + stretch

    start = _on_the_line(y, low, high)
    top = log_density(start)
    rate = (log_density(start - side * _STEP) - top) / _STEP
    terms = [log_density(start + side * node / rate) + node for node in _NODES]
    weights = _WEIGHTS.reshape(-1, *[1] * y.ndim)
    found = special.logsumexp(terms, axis=0, b=weights) - np.log(rate)
    return np.where(np.isfinite(top), found, -np.inf)
