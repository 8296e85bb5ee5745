"""Rows ordered by a value: their bands of equal weight, and the Gini index of that order."""

import numpy as np

from dispreg._typing import Floats, Indices

# Values that differ by less than this share are tied. A prediction that was multiplied by an
# exposure and divided by it again differs from its equals by rounding error.
_ROUNDING = 1e-12


def dense_ranks(values: Floats) -> Indices:
    """Number finite values from 0 upwards, with one number for those equal but for rounding."""
    distinct, codes = np.unique(values, return_inverse=True)
    is_step = np.diff(distinct) > _ROUNDING * np.abs(distinct[1:])
    return np.concatenate([[0], np.cumsum(is_step)])[codes]


def equal_weight_bands(ranks: Indices, weights: Floats, n_bands: int) -> Indices:
    """Return each row's band. Rows of one rank go together, into the band that holds their middle.

    Ties may therefore leave fewer bands, which are numbered without gaps.
    """
    shares = np.bincount(ranks, weights) / weights.sum()
    middles = np.cumsum(shares) - shares / 2
    bands = np.minimum(n_bands * middles, n_bands - 1).astype(int)
    return np.unique(bands, return_inverse=True)[1][ranks]


def gini_index(ranks: Indices, amounts: Floats, exposure: Floats) -> float:
    """Return 1 less twice the area under the ordered Lorenz curve.

    That curve is the cumulative share of the amounts against that of the exposure, by rising rank.
    It is straight across tied rows. It is undefined, and the index is NaN, if an amount is negative
    or all are zero.
    """
    if amounts.min() < 0 or not amounts.any():
        return np.nan
    exposure_shares = np.bincount(ranks, exposure) / exposure.sum()
    amount_shares = np.bincount(ranks, amounts) / amounts.sum()
    mean_heights = np.cumsum(amount_shares) - amount_shares / 2
    return float(1 - 2 * exposure_shares @ mean_heights)
