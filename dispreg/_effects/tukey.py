"""Tukey's adjustment for all pairwise comparisons of several means.

SciPy's ``studentized_range`` takes 27 ms for a probability and 0.4 s for a quantile, which is a
minute for the pairs of 15 means. The same double integral takes 0.3 ms on a fixed grid.
"""

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from dispreg._typing import Floats

# Both integrals are over these normal scores, by the trapezoid rule. The probabilities then agree
# with SciPy's to 1e-5 for up to 100 means on 2 or more degrees of freedom.
_SCORES = np.linspace(-8, 8, 81)
_WEIGHTS = stats.norm.pdf(_SCORES) / stats.norm.pdf(_SCORES).sum()
# With this many degrees of freedom, the estimated variance counts as known.
_MOST_DF = 1e8


def _tail(statistic: float, n_means: int, df: float) -> float:
    """Return the chance that the largest |t| among the pairs of equal means exceeds a statistic.

    The range of k standard normals exceeds w with the chance k E[F(z)^(k-1) - (F(z) -
    F(z - w))^(k-1)], where z is the largest. Here w is sqrt(2) |t| times the estimated scale.
    """
    df = min(df, _MOST_DF)
    scales = np.sqrt(special.chdtri(df, special.ndtr(_SCORES)) / df)
    below = special.ndtr(_SCORES)
    far_below = special.ndtr(_SCORES - np.sqrt(2) * abs(statistic) * scales[:, None])
    with np.errstate(divide="ignore"):
        any_far_below = -np.expm1((n_means - 1) * np.log1p(-far_below / below))
    return min(n_means * _WEIGHTS @ (below ** (n_means - 1) * any_far_below) @ _WEIGHTS, 1.0)


_tails = np.vectorize(_tail, otypes=[float])


def tukey_p_values(statistics: Floats, n_means: int, df: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return _tails(statistics, n_means, df)


def tukey_critical_values(coverage: float, n_means: int, df: Floats) -> Floats:
    """Return how many standard errors the intervals reach, for all of them to hold at once."""

    def excess(statistic: Floats, df: Floats) -> Floats:
        return np.log(_tails(statistic, n_means, df) / (1 - coverage))

    distinct_df, places = np.unique(df, return_inverse=True)
    # The value lies below Bonferroni's, which is doubled to allow for the error of the integral.
    upper = 2 * stats.t.isf((1 - coverage) / (n_means * (n_means - 1)), distinct_df)
    root = elementwise.find_root(excess, (0.0, upper), args=(distinct_df,))
    return root.x[places]
