"""Polynomials that are orthonormal over the training rows, as those of R's ``poly`` are.

They follow the recurrence ``norms[k + 1] q[k + 1] = (x - centres[k]) q[k] - norms[k] q[k - 1]``,
which starts from the constant ``q[0] = 1 / norms[0]``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._typing import Floats


def higher_polynomials(x: Any, centres: Sequence[float], norms: Sequence[float]) -> list[Any]:
    """Evaluate the polynomials of the degrees from 1, at an array or anything with arithmetic."""
    by_degree: list[Any] = [0.0, 1 / norms[0]]
    for k, centre in enumerate(centres):
        by_degree.append(((x - centre) * by_degree[-1] - by_degree[-2] * norms[k]) / norms[k + 1])
    return by_degree[2:]


def orthogonal_polynomials(x: Floats, centres: Sequence[float], norms: Sequence[float]) -> Floats:
    """Evaluate the polynomials of the degrees 0 to ``len(centres)``, with a row for each."""
    return np.array([np.full(x.size, 1 / norms[0]), *higher_polynomials(x, centres, norms)])


def fit_recurrence(
    label: str, x: Floats, weights: Floats, degree: int
) -> tuple[tuple[float, ...], tuple[float, ...]]:
    """Return the centres and the norms of the polynomials up to a degree."""
    n_distinct = np.unique(x[weights > 0]).size
    if n_distinct <= degree:
        raise ValueError(
            f"The term {label} needs at least {degree + 1} distinct values, but it has "
            f"{n_distinct}. Lower its degree."
        )
    centres: list[float] = []
    norms = [float(np.sqrt(weights.sum()))]
    for _ in range(degree):
        highest = orthogonal_polynomials(x, centres, norms)[-1]
        centres.append(float(weights @ (x * highest**2)))
        unscaled = orthogonal_polynomials(x, centres, [*norms, 1.0])[-1]
        norms.append(float(np.sqrt(weights @ unscaled**2)))
    return tuple(centres), tuple(norms)
