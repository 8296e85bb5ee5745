"""The families that suit the values of y, and the choice among them."""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from dispreg import families
from dispreg._automatic.heaps import heaped_families
from dispreg._automatic.trials import Losses
from dispreg._checks import is_auto
from dispreg._data.observations import Observations
from dispreg._distributions.lattice import off_lattice
from dispreg._fitting.spec import check_family
from dispreg._linalg.quantiles import weighted_quantile
from dispreg._typing import Floats, PerRow
from dispreg.families import Family, ZeroInflated

# A y of whole numbers is treated as continuous if its positive values have a median above this.
# Such values are amounts, like prices, and their steps of 1 are too small to matter.
_LARGEST_MEDIAN_COUNT = 100
# Families with a flexible tail are not tried if one value of y holds this share of the rows,
# because their density would turn into a spike on that value.
_MANY_TIES = 0.2
# If a floor or a ceiling holds this share of the rows, only families with such an end are tried.
_LARGE_PILE_SHARE = 0.3
# A family with one shape parameter is tried from this many rows on, since a tail cannot be
# estimated from a few dozen.
_ROWS_FOR_ONE_SHAPE = 50
# A family with two shape parameters is tried from this many rows on. On 300 rows or fewer, 9 of 25
# sinh-arcsinh fits to real tables failed.
_ROWS_FOR_TWO_SHAPES = 500
# A family's CRPS ties with the best if it is within a standard error of their difference, or
# within this share of the best, which is too little to matter in prediction.
_CRPS_TIE_SHARE = 0.003
# A family cannot win if its BIC exceeds the best by this much for each row. A Poisson fit to small,
# overdispersed samples can have the best CRPS by chance, and then its 90% intervals cover 70%.
_LARGEST_BIC_GAP_PER_ROW = 1.0


class Measure(IntEnum):
    """What a family's likelihood is a density for. The most discrete measure comes first."""

    COUNTS = 0
    CONTINUOUS_WITH_POINT_MASSES = 1
    CONTINUOUS = 2


class Candidate(NamedTuple):
    """A family as the user would pass it to an estimator, and the instance that is fitted."""

    argument: str | Family
    family: Family

    @classmethod
    def of(cls, argument: Any) -> "Candidate":
        """A family that is given by name estimates all its shape parameters."""
        family = check_family(argument)
        if isinstance(argument, str):
            family = family.estimating(("df", "power"))
        return cls(argument, family)

    @property
    def label(self) -> str:
        return (
            self.argument
            if isinstance(self.argument, str)
            else " ".join(repr(self.argument).split())
        )

    @property
    def n_extra_parameters(self) -> int:
        """The number of the family's parameters that are estimated beside the mean."""
        n_shapes = len(self.family.shape_parameters)
        return n_shapes + 1 if self.family.fixed_phi is None else n_shapes

    @property
    def has_flexible_tail(self) -> bool:
        return len(self.family.shape_parameters) > len(self.family.chance_parameters)

    @property
    def measure(self) -> Measure:
        if not self.family.response_range.closed:
            return Measure.CONTINUOUS
        if self.family.typical_distribution().is_count:
            return Measure.COUNTS
        return Measure.CONTINUOUS_WITH_POINT_MASSES


def _count_families(data: Observations, var_weights: PerRow) -> list[Any]:
    """The families for counts that suit y. There are none unless y times its weight is a count."""
    y = data.y
    counts = np.rint(y * var_weights)
    if y.min() < 0 or off_lattice(y, var_weights).any():
        return []
    if np.all(var_weights == 1) and (counts != y).any():
        return []
    if y.max() <= 1 and np.array_equal(var_weights, np.rint(var_weights)):
        return ["binomial", "beta_binomial"] if np.max(var_weights) > 1 else ["binomial"]
    if weighted_quantile(counts[y > 0], data.weights[y > 0], 0.5) > _LARGEST_MEDIAN_COUNT:
        return []
    # Values of y that are all multiples of one number, such as 5, are rounded amounts.
    distinct_counts = np.unique(np.minimum(counts, 1e15)).astype(np.int64)
    if np.gcd.reduce(distinct_counts) > 1:
        return []
    names = ["negative_binomial", "poisson"]
    if y.min() == 0:
        names += ["zero_inflated_negative_binomial", "zero_inflated_poisson"]
    return names


def _proportion_families(y: Floats) -> list[Any]:
    """The beta family with point masses at the ends that y reaches, if y is a proportion."""
    if y.min() < 0 or y.max() > 1 or not ((y > 0) & (y < 1)).any():
        return []
    if y.max() == 1:
        return ["inflated_beta"]
    return [ZeroInflated(families.Beta()) if y.min() == 0 else "beta"]


def _most_shape_parameters(data: Observations) -> int:
    """The number of shape parameters that a continuous family can estimate from this y."""
    n = data.weights.sum()
    weight_by_value = np.bincount(np.unique(data.y, return_inverse=True)[1], data.weights)
    has_many_ties = weight_by_value.max() >= _MANY_TIES * n
    has_many_zeros = data.y.min() == 0 and weight_by_value[0] >= _MANY_TIES * n / 4
    if has_many_ties or has_many_zeros or n < _ROWS_FOR_ONE_SHAPE:
        return 0
    return 1 if n < _ROWS_FOR_TWO_SHAPES else 2


def _largest_pile_above_zero(data: Observations) -> float:
    """The largest share of the rows that lie at an end of y, other than at a least value of 0."""
    y = data.y
    ends = [y.max()] if y.min() == 0 else [y.min(), y.max()]
    return max(float(np.average(y == end, weights=data.weights)) for end in ends)


def _censored_families(data: Observations) -> list[Any]:
    """The continuous families whose range the bounds allow. Only exact rows show a tail's shape."""
    assert data.bounds is not None
    lower, upper = data.bounds
    has_shape = data.weights @ (lower == upper) >= _ROWS_FOR_ONE_SHAPE
    is_positive = upper.min() > 0 and not (np.isfinite(lower) & (lower < 0)).any()
    suitable = []
    if is_positive:
        suitable += ["lognormal", "weibull", "gamma"]
    suitable.append("normal")
    if has_shape:
        suitable.append("student_t")
    return suitable


def _with_the_first_link(suitable: list[Any]) -> list[Any]:
    """An offset is on the scale of the mean's link, so all the families must have the same link.

    That link is the first family's, which is usually the logarithm unless y can be negative.
    """
    link = Candidate.of(suitable[0]).family.links[0]
    return [family for family in suitable if Candidate.of(family).family.links[0] == link]


def _suitable_families(data: Observations, var_weights: PerRow, has_offset: bool) -> list[Any]:
    """The families that suit y. Where X has many columns, a fit of the first one ranks them."""
    if data.bounds is not None:
        censored = _censored_families(data)
        return _with_the_first_link(censored) if has_offset else censored
    y = data.y
    if np.ptp(y) == 0:
        return ["normal"]
    count_families = _count_families(data, var_weights)
    if "binomial" in count_families and np.max(var_weights) == 1:
        return count_families

    n_shapes = _most_shape_parameters(data)
    suitable = count_families + _proportion_families(y)
    # An offset moves the mean without limit, so it does not go with a floor or a ceiling.
    heaped = [] if has_offset else heaped_families(data)
    suitable += heaped
    # Under any other continuous family the dispersion collapses on so large a pile.
    if heaped and _largest_pile_above_zero(data) >= _LARGE_PILE_SHARE:
        return [*suitable, "normal"]
    if y.min() > 0:
        suitable += ["gamma", "lognormal", "weibull"]
        if n_shapes >= 1:
            suitable.append("box_cox_t")
    elif y.min() == 0:
        suitable.append("zero_adjusted_gamma")
        if not count_families:
            suitable.append(ZeroInflated(families.LogNormal()))
            suitable.append(ZeroInflated(families.Weibull()))
            suitable.append("tweedie")

    if has_offset and suitable:
        return _with_the_first_link(suitable)

    suitable.append("normal")
    if n_shapes >= 1:
        suitable.append("student_t")
    if n_shapes >= 2:
        suitable.append("sinh_arcsinh")
    return suitable


def candidate_families(
    family: Any, data: Observations, var_weights: PerRow, has_offset: bool
) -> list[Candidate]:
    """The families to compare, as the estimator's argument ``family`` asks.

    A listed family whose range does not hold y is left out. If that leaves none, the first is
    kept, so that its own error tells the user what is wrong with y.
    """
    if is_auto(family):
        return list(map(Candidate.of, _suitable_families(data, var_weights, has_offset)))
    arguments = family if isinstance(family, list | tuple) and family else [family]
    requested = list(map(Candidate.of, arguments))
    possible = [
        candidate
        for candidate in requested
        if candidate.family.response_range.contains(data.y).all()
    ]
    return possible or requested[:1]


def choose_family(
    candidates: Sequence[Candidate], losses: Sequence[Losses], weights: PerRow
) -> int:
    """The index of the winner among the families whose leave-one-out CRPS ties with the best.

    The most discrete measure wins, and then the best leave-one-out BIC. The CRPS can be compared
    across all families, but hardly depends on their tails. Log-likelihoods depend on the tails,
    but can be compared only under one measure.
    """
    n = np.sum(weights)
    measures = np.array([candidate.measure for candidate in candidates])
    n_parameters = np.array([candidate.n_extra_parameters for candidate in candidates])
    log_likelihoods = np.nan_to_num([weights @ loss.log_likelihood for loss in losses], nan=-np.inf)
    bic = np.log(n) * n_parameters - 2 * log_likelihoods
    best_comparable_bic = np.array([bic[measures == measure].min() for measure in measures])
    is_excluded = bic > best_comparable_bic + _LARGEST_BIC_GAP_PER_ROW * n

    crps = np.array([loss.crps for loss in losses])
    if np.isnan(crps).any():
        # A censored y has no CRPS, but all its families are continuous.
        return int(bic.argmin())
    mean_crps = crps @ weights / n
    best = np.where(is_excluded, np.inf, mean_crps).argmin()
    gaps = mean_crps - mean_crps[best]
    standard_errors = np.sqrt((crps - crps[best] - gaps[:, None]) ** 2 @ weights) / n
    is_tied = gaps <= np.maximum(standard_errors, _CRPS_TIE_SHARE * mean_crps[best])
    finalists = np.flatnonzero(is_tied & ~is_excluded).tolist()
    return min(finalists, key=lambda index: (measures[index], bic[index]))
