"""The estimating functions of Ponnet et al., in the form that the solver takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar, Self

import numpy as np
from scipy import stats

from dispreg._caching import cached_property
from dispreg._linalg.quantiles import weighted_quantile, weighted_quantiles
from dispreg._objective.likelihood import COSTLY_PIECE_ROWS, Likelihood, some_rows
from dispreg._objective.robust_moments import (
    Moments,
    bounded_loss,
    moments,
    normal_limit,
    standardised_score,
    sums_each_row,
)
from dispreg._objective.robust_psi import Psi
from dispreg._parallel import PIECE_ROWS
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family, LikelihoodTerms

# The starting fit uses Huber's weights, whose equations have a single root, with a small constant
# that favours resistance over efficiency.
_START_PSI = Psi("huber", (1.0, 1.0))
# A row keeps at least this much standardised information, so that the information matrix stays
# positive definite.
_LEAST_INFORMATION = 1e-4


@dataclass(frozen=True, kw_only=True)
class RobustLikelihood(Likelihood):
    """These robust scores are scaled so that their variance is about their information.

    No function has them as its gradient, so steps are judged by their line integral. The objective,
    which only criteria use, is a likelihood whose deviance is bounded.
    """

    psi: Psi
    leverage: Floats
    # Only the starting fit uses these further weights against outlying covariates.
    start_weights: PerRow = 1.0
    is_gradient: ClassVar[bool] = False

    @classmethod
    def around(cls, plain: Likelihood, psi: Psi, leverage: Floats, start: PerRow = 1.0) -> Self:
        plain_fields = {field.name: getattr(plain, field.name) for field in fields(Likelihood)}
        return cls(**plain_fields, psi=psi, leverage=leverage, start_weights=start)

    @cached_property
    def family(self) -> Family:
        return self.response.family.for_robust_scores().with_var_weights(self.var_weights)

    def take_rows(self, rows: Indices | slice) -> Self:
        start = some_rows(self.start_weights, rows)
        return replace(super().take_rows(rows), leverage=self.leverage[rows], start_weights=start)

    def _piece_rows(self, wanted: int) -> int:
        """Return few rows if each is costly, or else enough to share a table of expectations."""
        return COSTLY_PIECE_ROWS if sums_each_row(self.response.family, self.y.size) else PIECE_ROWS

    @cached_property
    def calibration(self) -> tuple[float, float]:
        """Return the factor on each part's estimating function."""
        limit = normal_limit(self.psi)
        return limit.mean_bread / limit.mean_meat, limit.dispersion_bread / limit.dispersion_meat

    @cached_property
    def _loss_psi(self) -> Psi:
        """Return the Tukey weights whose loss bounds the deviance, whatever the kind of psi."""
        constant = max(self.psi.converted_to("tukey").constants)
        return Psi("tukey", (constant, constant))

    def _bounded_loss(self, squared: Floats) -> Floats:
        limit = normal_limit(self._loss_psi)
        return (
            limit.mean_bread / limit.mean_meat * bounded_loss(squared, self._loss_psi.constants[0])
        )

    def scaled_deviances(self, *predictors: Floats) -> Floats:
        return 2 * self.leverage * self._bounded_loss(super().scaled_deviances(*predictors))

    def scores_vanish_far_from_y(self, predictors: Callable[[], list[Floats]]) -> bool:
        mu = self.parameters(*predictors()).mu
        is_reproduced = np.isclose(mu, self.y, rtol=1e-6, atol=1e-6 * self._typical_size)
        return bool(self.case_weights @ is_reproduced < 0.5)

    def has_left_its_domain(self, predictors: Sequence[Floats]) -> bool:
        if self.response.dispersion_offset:
            # The dispersion is fixed, so it cannot diverge.
            return False
        family, mu, phi, _ = self.parameters(*predictors)
        return bool(np.sum(self.case_weights * family.is_too_dispersed(mu, phi)) > 0.5)

    def moments(self, mu: Floats, phi: Floats, full: bool) -> Moments:
        return moments(self.response.family, self.psi, mu, phi, self.var_weights, full)

    def _terms(self, family: Family, mu: Floats, phi: Floats) -> LikelihoodTerms:
        plain = family.likelihood_terms(self.y, mu, phi)
        sd = np.sqrt(plain.expected[0])
        residual = standardised_score(plain)
        expected = self.moments(mu, phi, full=False)
        mean_weight, dispersion_weight = self.psi.weights(residual)
        mean_factor, dispersion_factor = (self.leverage * factor for factor in self.calibration)
        information = (
            mean_factor * np.maximum(expected.mean_bread, _LEAST_INFORMATION) * plain.expected[0],
            0.0,
            dispersion_factor * np.maximum(expected.dispersion_bread, _LEAST_INFORMATION),
        )
        # The log-likelihood is a normalising term less half the scaled deviance. The deviance is
        # bounded here, and the normalising term is scaled so that the best dispersion is unchanged
        # under the model.
        half_deviance = family.half_scaled_deviance(self.y, mu, phi, plain)
        limit = normal_limit(self._loss_psi)
        efficiency = limit.mean_bread**2 / limit.mean_meat
        value = efficiency * (plain.value + half_deviance) - self._bounded_loss(2 * half_deviance)
        return LikelihoodTerms(
            self.leverage * value,
            (
                mean_factor * (mean_weight * residual - expected.mean_correction) * sd,
                dispersion_factor
                * (dispersion_weight * plain.score[1] - expected.dispersion_correction),
            ),
            information,
            information,
        )

    @cached_property
    def _typical_size(self) -> float:
        return weighted_quantile(np.abs(self.y), self.weights, 0.75) or super()._typical_size

    @cached_property
    def _centre(self) -> float:
        """Return the median of y, or a winsorised mean if the median is at an end of the range."""
        median = weighted_quantile(self.y, self.weights, 0.5)
        return median if self.response.mean_range.contains(median) else self._clipped_mean

    @cached_property
    def _clipped_mean(self) -> float:
        """Return the mean of y, with the values inside its range winsorised at 2% on each side."""
        inner = self.response.mean_range.contains(self.y)
        if not inner.any():
            return float(self.case_weights @ self.y)
        low, high = weighted_quantiles(self.y[inner], self.weights[inner], 0.02, 0.98)
        return float(self.case_weights @ np.where(inner, np.clip(self.y, low, high), self.y))

    def _dispersion_guess(self, mu: Floats, n_coefficients: int = 1) -> float:
        """Estimate phi from the median squared residual, less those that the mean can make zero."""
        unit = np.ones(mu.size) / self.var_weights
        terms = self.family.likelihood_terms(self.y, mu, unit)
        squared = standardised_score(terms) ** 2
        weights = self.weights * self.leverage
        level = min(0.5 + n_coefficients / (2 * weights.sum()), 0.9)
        allowed = self.response.mean_range
        # In sparse counts most residuals are those of zeros, and say little of the spread.
        if np.average(~allowed.contains(self.y), weights=weights) > 0.25:
            clipped = np.minimum(squared, weighted_quantile(squared, weights, 0.95))
            # The guess is kept between 1 and the average count, because outside that range a double
            # family's mu is no longer its mean.
            room = min(self._clipped_mean - allowed.low, allowed.high - self._clipped_mean)
            count = room * np.average(self.var_weights * np.ones(mu.size), weights=weights)
            return max(min(float(np.average(clipped, weights=weights)), float(count)), 1.0)
        guess = weighted_quantile(squared, weights, level) / stats.chi2.ppf(0.5, 1)
        return guess or float(squared.mean())

    def for_start(self, mu: Floats, n_coefficients: int) -> tuple[Self, float]:
        """Return Huber's scores with outlying covariates weighted down, and their fixed phi."""
        phi = self._dispersion_guess(mu, n_coefficients)
        response = self.response
        fixed_response = replace(response, dispersion_offset=float(response.dispersion_link(phi)))
        leverage = self.leverage * self.start_weights
        return replace(self, psi=_START_PSI, response=fixed_response, leverage=leverage), phi
