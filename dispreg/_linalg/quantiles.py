"""In these quantiles, a weight acts as that many repetitions of its value."""

import numpy as np

from dispreg._typing import Floats


def weighted_quantiles(values: Floats, weights: Floats, *levels: float) -> list[float]:
    """For each level, find the smallest value with over that share of weight at or below it."""
    if (weights == weights[0]).all():
        ordered = np.sort(values)
        ranks = (np.array(levels) * values.size + 1e-9).astype(int)
    else:
        order = np.argsort(values)
        ordered = values[order]
        cumulative = np.cumsum(weights[order])
        ranks = np.searchsorted(cumulative, (np.array(levels) + 1e-12) * cumulative[-1], "right")
    return ordered[np.minimum(ranks, values.size - 1)].tolist()


def weighted_quantile(values: Floats, weights: Floats, level: float) -> float:
    return weighted_quantiles(values, weights, level)[0]
