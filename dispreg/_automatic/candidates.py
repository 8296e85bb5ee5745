"""The families that suit the values of y, and the choice among them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dispreg import families
from dispreg._automatic.trials import Losses
from dispreg._checks import is_auto
from dispreg._data.observations import Observations
from dispreg._distributions.lattice import off_lattice
from dispreg._fitting.spec import check_family
from dispreg._linalg.quantiles import weighted_quantile
from dispreg._typing import PerRow
from dispreg.families import Family, ZeroInflated

# Whole numbers whose median is larger are amounts, such as prices. So fine a lattice hardly shows.
_LARGEST_COUNT = 100
# A flexible tail turns into a spike on a value that holds this share of the rows.
_MANY_TIES = 0.2
# The rows that a family needs for one shape parameter, and for two. On 300 rows or fewer, 9 of 25
# sinh-arcsinh fits to real tables failed.
_ROWS_FOR_SHAPE, _ROWS_FOR_TWO_SHAPES = 50, 500
# A CRPS is as good as the best within a standard error of their difference, or within this share.
_AS_GOOD = 0.003
# A family whose BIC is worse by this for each row cannot win. A Poisson fit to small, dispersed
# samples can have the best CRPS by chance, and then its 90% intervals cover 70%.
_FAR_WORSE = 1.0


class Candidate(NamedTuple):
    """A family as the user would name it, and the instance that is fitted."""

    given: str | Family
    family: Family

    @classmethod
    def of(cls, given: Any) -> "Candidate":
        """A family given by name estimates all its shape parameters."""
        family = check_family(given)
        return cls(given, family.estimating(("df", "power")) if isinstance(given, str) else family)

    @property
    def label(self) -> str:
        return self.given if isinstance(self.given, str) else repr(self.given)

    @property
    def n_constants(self) -> int:
        return len(self.family.shape_parameters) + (self.family.fixed_phi is None)

    @property
    def measure(self) -> int:
        """0 for counts, 1 for a density with a chance of the ends, and 2 for a plain density."""
        if not self.family.response_range.closed:
            return 2
        return 0 if self.family.typical_distribution().is_count else 1


def _for_counts(data: Observations, var_weights: PerRow) -> list[Any]:
    y, counts = data.y, np.rint(data.y * var_weights)
    if (
        y.min() < 0
        or off_lattice(y, var_weights).any()
        or (np.all(var_weights == 1) and (counts != y).any())
    ):
        return []
    if y.max() <= 1 and np.array_equal(var_weights, np.rint(var_weights)):
        return ["binomial", *["beta_binomial"] * bool(np.max(var_weights) > 1)]
    is_large = weighted_quantile(counts[y > 0], data.weights[y > 0], 0.5) > _LARGEST_COUNT
    if is_large or np.gcd.reduce(np.unique(np.minimum(counts, 1e15)).astype(np.int64)) > 1:
        return []
    return [
        "negative_binomial",
        "poisson",
        *["zero_inflated_negative_binomial", "zero_inflated_poisson"] * bool(y.min() == 0),
    ]


def _suited(data: Observations, var_weights: PerRow, has_offset: bool) -> list[Any]:
    """The first is the one to try alone, where the columns are many."""
    y, n = data.y, data.weights.sum()
    if np.ptp(y) == 0:
        return ["normal"]
    found = _for_counts(data, var_weights)
    if "binomial" in found and np.max(var_weights) == 1:
        return found
    mass = np.bincount(np.unique(y, return_inverse=True)[1], data.weights)
    n_shapes = (mass.max() < _MANY_TIES * n) * (
        int(n >= _ROWS_FOR_SHAPE) + int(n >= _ROWS_FOR_TWO_SHAPES)
    )
    is_count = bool(found)
    if y.min() >= 0 and y.max() <= 1 and ((y > 0) & (y < 1)).any():
        with_zeros = ZeroInflated(families.Beta()) if y.min() == 0 else "beta"
        found += ["inflated_beta" if y.max() == 1 else with_zeros]
    if y.min() > 0:
        found += ["gamma", "lognormal", "weibull", *["box_cox_t"] * bool(n_shapes)]
    elif y.min() == 0:
        others = [ZeroInflated(families.LogNormal()), ZeroInflated(families.Weibull()), "tweedie"]
        found += ["zero_adjusted_gamma", *others * (not is_count)]
        n_shapes *= mass[0] < _MANY_TIES * n / 4
    # An offset is on the scale of the link: a logarithm, unless y can be negative.
    if has_offset and found:
        return [
            each
            for each in found
            if Candidate.of(each).family.links[0] == Candidate.of(found[0]).family.links[0]
        ]
    return [*found, *["normal", "student_t", "sinh_arcsinh"][: 1 + n_shapes]]


def candidates(
    family: Any, data: Observations, var_weights: PerRow, has_offset: bool
) -> list[Candidate]:
    """For the estimator's ``family``. Of a list, those that cannot take y are left out."""
    if is_auto(family):
        return list(map(Candidate.of, _suited(data, var_weights, has_offset)))
    given = list(
        map(Candidate.of, family if isinstance(family, list | tuple) and family else [family])
    )
    return [each for each in given if each.family.response_range.contains(data.y).all()] or given[
        :1
    ]


def choose(options: Sequence[Candidate], losses: Sequence[Losses], weights: PerRow) -> int:
    """Of those whose CRPS is as good as any, the most discrete with the best BIC on left-out rows.

    The CRPS puts all families on one footing, but hardly sees their tails. Log-likelihoods do, but
    can be compared only under one measure.
    """
    crps, n = np.array([each.crps for each in losses]), np.sum(weights)
    totals = np.nan_to_num([weights @ each.log_likelihood for each in losses], nan=-np.inf)
    measures = np.array([each.measure for each in options])
    bic = np.log(n) * np.array([each.n_constants for each in options]) - 2 * totals
    is_poor = [
        bic[k] > bic[measures == measures[k]].min() + _FAR_WORSE * n for k in range(bic.size)
    ]
    means = crps @ weights / n
    best = np.where(is_poor, np.inf, means).argmin()
    gaps = means - means[best]
    errors = np.sqrt((crps - crps[best] - gaps[:, None]) ** 2 @ weights) / n
    close = np.flatnonzero(
        (gaps <= np.maximum(errors, _AS_GOOD * means[best])) & ~np.array(is_poor)
    )
    return min(close.tolist(), key=lambda k: (measures[k], bic[k]))
