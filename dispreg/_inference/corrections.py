"""Correcting the errors that an information gives, for y's tail and for a small sample."""

from typing import NamedTuple

import numpy as np

from dispreg._inference.covariance import Sandwich
from dispreg._inference.small_sample import (
    estimated_weights,
    prior_informations,
    small_sample_addition,
)
from dispreg._inference.tails import FAMILY_FITS, TailFactors, tail_factors
from dispreg._linalg.effects import FEW_LEVELS
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.mixed import MixedEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status


class ErrorRule(NamedTuple):
    """How a model's covariance is computed.

    ``kind`` names the uncorrected covariance. ``correction`` is "none", or the value of
    ``cov_type`` that asks for one: "auto" or "small_sample".
    """

    kind: str
    correction: str = "none"

    def tail_factors(self, iterate: Iterate) -> TailFactors:
        """Return the factors that this rule applies. A fixed dispersion is taken at its word."""
        if self.correction == "none" or not iterate.layout.part_size(DISPERSION):
            return FAMILY_FITS
        return tail_factors(iterate)

    def correct(self, sandwich: Sandwich | None, iterate: Iterate) -> Sandwich | None:
        if sandwich is None or self.correction == "none" or iterate.status is not Status.CONVERGED:
            return sandwich
        if self.correction == "small_sample":
            sandwich = _for_a_small_sample(sandwich, iterate)
        else:
            sandwich = _for_few_levels(sandwich, iterate)
        factors = self.tail_factors(iterate)
        if factors is FAMILY_FITS:
            return sandwich
        sandwich = _for_the_tail(sandwich, iterate, factors.of_variances(self.kind))
        return sandwich._replace(tail_factors=factors.of_statistics)


def parts_with_few_levels(iterate: Iterate) -> list[int]:
    """Return the parts that have a random effect of few levels."""
    evaluation = iterate.evaluation
    if not isinstance(evaluation, MixedEvaluation):
        return []
    return [
        part
        for part, mode in evaluation.modes.items()
        if any(band.size < FEW_LEVELS for band in mode.effects.design.bands)
    ]


def _for_few_levels(sandwich: Sandwich, iterate: Iterate) -> Sandwich:
    """Leave the covariance as it is, and give tests Satterthwaite's degrees of freedom."""
    denominator_df = {}
    for part in parts_with_few_levels(iterate):
        if weights := estimated_weights(iterate, part, counts_dispersion=False):
            denominator_df[part] = weights.degrees_of_freedom
    return sandwich._replace(denominator_df=denominator_df)


def _for_a_small_sample(sandwich: Sandwich, iterate: Iterate) -> Sandwich:
    """Add Kenward and Roger's term to the covariance, through the meat."""
    by_part = [estimated_weights(iterate, part) for part in range(len(iterate.layout.parts))]
    slope = np.linalg.inv(sandwich.inverse)
    added = sandwich.n * slope @ small_sample_addition(iterate, by_part) @ slope.T
    return sandwich._replace(
        meat=sandwich.meat + added,
        is_inverse=False,
        is_small_sample=True,
        denominator_df={
            part: weights.degrees_of_freedom for part, weights in enumerate(by_part) if weights
        },
    )


def _for_the_tail(sandwich: Sandwich, iterate: Iterate, factors: dict[int, float]) -> Sandwich:
    """Divide each part's information by its factor, as a quasi-likelihood does by its phi.

    The tail of y has no bearing on the variance that random effects give the coefficients. That
    share of the covariance is therefore left as it was.
    """
    evaluation = iterate.evaluation
    meat = sandwich.meat.copy()
    variance_factors = np.ones(iterate.coef.size)
    is_mixed = isinstance(evaluation, MixedEvaluation)
    for part, factor in factors.items():
        span = iterate.layout.parts[part]
        variance_factors[span] = factor
        if isinstance(evaluation, MixedEvaluation) and part in evaluation.modes:
            from_priors = prior_informations(evaluation, part).sum(axis=0) / sandwich.n
            meat[span, span] -= (1 - 1 / factor) * from_priors
    scaling = np.sqrt(np.outer(variance_factors, variance_factors))
    return sandwich._replace(
        inverse=sandwich.inverse * scaling,
        meat=meat / scaling,
        ridge=sandwich.ridge / variance_factors,
        is_inverse=sandwich.is_inverse and not is_mixed,
    )
