"""Checks that y, times the units that it averages, can be a count."""

import numpy as np

from dispreg._typing import Floats, Mask, PerRow

# Fractional counts above this size bring no warning, because their distribution hardly depends on
# where its whole numbers lie.
_SMALL_COUNT = 10


def off_lattice(y: Floats, var_weights: PerRow) -> Mask:
    """Find the rows whose count is not whole, allowing for a y rounded to 2 to 5 decimals."""
    count = y * var_weights
    gap = np.abs(count - np.rint(count)) - 1e-6 * (1 + count)
    if (gap > 0).any():
        for scale in 10.0 ** np.arange(2, 6):
            if np.allclose(y * scale, np.rint(y * scale), rtol=2e-7, atol=1e-6):
                return gap > 0.5 / scale * var_weights
    return gap > 0


def fractions_note(y: Floats, var_weights: PerRow) -> str | None:
    """Word a warning if some small counts are not whole numbers."""
    count = y * var_weights
    rows = np.flatnonzero(off_lattice(y, var_weights) & (count < _SMALL_COUNT))
    if not rows.size:
        return None
    return (
        f"y times var_weights should be a count, but is a fraction in {rows.size} of {y.size} "
        f"rows, such as {count[rows[0]]:.4g}. Intervals and robust fits will be wrong. If y "
        "is a rate, give its exposure as var_weights; if it is an amount, use 'tweedie'."
    )
