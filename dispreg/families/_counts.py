"""The Poisson and the binomial, and Efron's double forms of them for any dispersion."""

import copy
import math
from abc import abstractmethod
from collections.abc import Iterable
from typing import ClassVar, Self

import numpy as np
from scipy import stats

from dispreg._checks import CLOSED_UNIT, NON_NEGATIVE, check_flag
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import AverageCountLaw, NegativeBinomialLaw
from dispreg._distributions.lattice import fractions_note, off_lattice
from dispreg._distributions.links import POSITIVE_LINKS, PROPORTION_LINKS
from dispreg._distributions.tabulated import Lattice, TabulatedLaw
from dispreg._kernels.double import log_masses, normaliser
from dispreg._special import half_poisson_deviance, log_saturated_poisson
from dispreg._typing import Floats, Mask, PerRow
from dispreg.families._base import (
    Family,
    LikelihoodTerms,
    ScoreForm,
    cubic_barrier,
    log_density_function,
)
from dispreg.families._deviance import DevianceFamily

# Without the normalising constant, a fit warns if mu differs from its distribution's mean by more
# than this share on average: predictions and probabilities then visibly disagree.
_TOLERATED_GAP = 0.05
# With the constant, a fit warns beyond this share, where mu can no longer be read as a mean.
_GAP_OF_NO_MEAN = 0.5
# The exact mean takes a sum for each row, and a few hundred rows give its average gap well enough.
_MOST_ROWS_CHECKED = 400
# As phi grows with log(mu) / phi held, the normalised distribution tends to a limit, much like a
# negative binomial of size 1/2. Counts with a longer tail pull the fit there until mu underflows,
# so a barrier starts where phi is this multiple of 1 + the count's variance at phi = 1.
_MOST_DISPERSED = 20.0
# The barrier on phi is this times the cube of its depth. It has to outweigh a likelihood that is
# still rising, so it is far higher than one that stops a flat likelihood.
_BARRIER_HEIGHT = 0.1


def _arcsine_root(y: Floats) -> Floats:
    return np.arcsin(np.sqrt(y))


def _sine_squared(angle: Floats) -> Floats:
    return np.sin(angle) ** 2


def _poisson_half_deviance(y: Floats, mu: Floats) -> tuple[Floats, Floats, Floats]:
    return half_poisson_deviance(y, mu), (y - mu) / mu, y / mu / mu


class _DoubleFamily(DevianceFamily):
    needs_var_weights = True
    # This sentence suggests another family when y is too dispersed for this one.
    _advice: ClassVar[str] = ""
    # The class holds the default of ``normalised``, for families that were pickled without it.
    normalised = False

    def __init__(self, normalised: bool = False) -> None:
        self.normalised = normalised

    def check_parameters(self) -> None:
        check_flag("family__normalised", self.normalised)

    @abstractmethod
    def _lattice(self) -> Lattice:
        """Return the counts' variance-stabilising transformation and their largest value."""

    def _total_count_parameters(
        self, mu: Floats, phi: Floats, var_weights: PerRow
    ) -> tuple[Floats, Floats, Floats]:
        """Return the mean, the dispersion and the largest value of each row's total count."""
        trials = self.response_range.high * var_weights * np.ones(mu.size)
        return mu * var_weights, phi * var_weights, trials

    def _normaliser_sums(self, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        return normaliser(*self._total_count_parameters(mu, phi, var_weights))

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        if not self.normalised:
            return super().likelihood_terms(y, mu, phi)
        # Normalising centres each score and curvature, and adds the scores' covariance.
        var_weights = self.row_var_weights
        log_total, count, centre, *covariances = self._normaliser_sums(mu, phi, var_weights)
        half, _, curvature = self._half_deviance(y, mu)
        slope = self._expected_curvature(mu, phi) / phi
        mean = count / var_weights
        score = slope * (y - mean), half / phi - centre
        per_count = slope / var_weights
        expected = (
            covariances[0] * per_count * per_count,
            covariances[1] * per_count,
            covariances[2],
        )
        curvature_at_mean = self._half_deviance(self.response_range.clip_inside(mean), mu)[2]
        second = (curvature - curvature_at_mean) / phi
        return LikelihoodTerms(
            value=np.log(var_weights) / 2 - half / phi - log_total,
            score=score,
            observed=(expected[0] + second, expected[1] + score[0], expected[2] + score[1]),
            expected=expected,
        )

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        if not self.normalised:
            return mu
        exact = self._normaliser_sums(mu, phi, self.row_var_weights)[1] / self.row_var_weights
        return self.response_range.clip_inside(exact)

    @property
    def mean_is_mu(self) -> bool:
        return not self.normalised and type(self).mean is _DoubleFamily.mean

    def _as_normalised(self, normalised: bool) -> Self:
        # The copy avoids set_params, because a user's subclass need not have this parameter.
        family = copy.copy(self)
        family.normalised = normalised
        return family

    def with_true_density(self) -> Self:
        return self._as_normalised(True) if self.is_quasi_likelihood else self

    def for_dispersion_tests(self, y: Floats, var_weights: PerRow) -> Self:
        # The normalised likelihood needs counts, and more than 0 and 1 to tell mu from phi.
        if self.normalised or off_lattice(y, var_weights).any() or np.max(y * var_weights) < 1.5:
            return self
        return self.with_true_density()

    @property
    def is_quasi_likelihood(self) -> bool:
        return not self.normalised and self.fixed_phi is None

    def for_robust_scores(self) -> Self:
        return self._as_normalised(False) if self.normalised else self

    def _barrier_depth(self, mu: Floats, phi: Floats) -> tuple[Floats, Floats]:
        """Return the depth of phi in its barrier, and the depth's slope in mu.

        The depth is log(phi / (limit (1 + V))), where V is the count's variance at phi = 1.
        """
        relative = mu / self.response_range.high
        room = 1 + self.row_var_weights * mu * (1 - relative)
        depth = np.log(phi * self.row_var_weights / (_MOST_DISPERSED * room))
        return depth, self.row_var_weights * (2 * relative - 1) / room

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        if not self.normalised or np.max(phi * self.row_var_weights) <= _MOST_DISPERSED:
            return None
        depth, along_mu = self._barrier_depth(mu, phi)
        return cubic_barrier(np.maximum(depth, 0), (along_mu, 1.0), _BARRIER_HEIGHT)

    def is_too_dispersed(self, mu: Floats, phi: Floats) -> Mask:
        return self._barrier_depth(mu, phi)[0] > 0

    def _relative_gap(self, mu: Floats, phi: Floats, weights: Floats) -> float:
        """Return the average distance of mu from the exact mean, over the expected counts."""
        if np.allclose(phi * self.row_var_weights, 1):
            return 0.0
        rows = slice(None, None, math.ceil(mu.size / _MOST_ROWS_CHECKED))
        var_weights = np.broadcast_to(self.row_var_weights, mu.shape)[rows]
        mu = mu[rows]
        weights = weights[rows]
        mean = self._normaliser_sums(mu, phi[rows], var_weights)[1] / var_weights
        predicted = mean if self.normalised else mu
        room = np.minimum(predicted, self.response_range.high - predicted)
        units = weights * var_weights
        return float(units @ np.abs(mean - mu) / (units @ room))

    def mean_gap(self, mu: Floats, phi: Floats, weights: Floats) -> float:
        return 0.0 if self.normalised else self._relative_gap(mu, phi, weights)

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        gap = self._relative_gap(mu, phi, weights)
        name = type(self).__name__
        advice = self._advice if np.average(phi * self.row_var_weights, weights=weights) > 1 else ""
        if not self.normalised and gap > _TOLERATED_GAP:
            return (
                "The counts are small beside the dispersion, so predict differs from the mean of "
                f"the predicted distribution by {gap:.0%} on average, and probabilities are off "
                f"too. Use family={name}(normalised=True).{advice}"
            )
        if self.normalised and (gap > _GAP_OF_NO_MEAN or self._barrier_depth(mu, phi)[0].max() > 0):
            return (
                f"y is about as dispersed as a {name} can be, or more. predict is the exact mean, "
                f"but mu differs from it by {gap:.0%} on average, so the coefficients are not "
                f"effects on the mean, and a column may be in the wrong part.{advice}"
            )
        return None

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        return np.sign(y - mu) * np.sqrt(2 * self._half_deviance(y, mu)[0] / phi)

    def _log_mass(self, count: Floats, mu: Floats, phi: Floats, var_weights: Floats) -> Floats:
        count = count + np.zeros(mu.size)
        log_mass = log_masses(
            count.reshape(-1, mu.size), *self._total_count_parameters(mu, phi, var_weights)
        )
        return log_mass.reshape(count.shape)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return TabulatedLaw(self._log_mass, self._lattice(), mu, phi, var_weights)

    def score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm(largest_count=self.response_range.high)

    def pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        if self.normalised:
            return Family.pearson_residuals(self, y, mu, phi, var_weights)
        return (y - mu) * np.sqrt(self._expected_curvature(mu, phi) / phi)


class DoublePoisson(_DoubleFamily):
    """Counts with a mean of about ``mu`` and a variance of about ``phi * mu``.

    At ``phi = 1`` it is the Poisson. With ``var_weights``, y is a count divided by its exposure.

    Parameters
    ----------
    normalised : bool, default=False
        Maximise the exact likelihood, and predict the exact mean. False leaves out the normalising
        constant, as Efron does, which is quicker and close unless the counts are small.
    """

    links = POSITIVE_LINKS
    response_range = NON_NEGATIVE
    _advice = " For counts with a long tail, 'negative_binomial' is better."

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        return _poisson_half_deviance(y, mu)

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / mu

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        if note := fractions_note(y, var_weights):
            return note
        n_larger = np.count_nonzero(y * var_weights > 1.5)
        if is_fixed or n_larger >= min(10, 0.03 * y.size):
            return None
        return (
            f"The counts exceed 1 in {n_larger} of {y.size} rows, which says almost nothing of the "
            "dispersion. Use the family 'poisson'. Or set fixed_dispersion=1."
        )

    def _lattice(self) -> Lattice:
        return Lattice(np.sqrt, np.square, np.inf)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [] if self.fixed_phi else [(Poisson(), False)]

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return log_saturated_poisson(y * var_weights) - np.log(var_weights) / 2


class DoubleBinomial(_DoubleFamily):
    """Proportions with a variance of about ``phi * mu * (1 - mu) / trials``.

    y is successes divided by trials, and ``var_weights`` gives the trials. At ``phi = 1`` it is
    the binomial.

    Parameters
    ----------
    normalised : bool, default=False
        Maximise the exact likelihood, and predict the exact mean. False leaves out the normalising
        constant, as Efron does, which is quicker and close unless successes or failures are few.
    """

    links = PROPORTION_LINKS
    response_range = CLOSED_UNIT
    range_advice = "Divide the successes by the trials, and give the trials as var_weights."

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        if np.any(var_weights != 1):
            impossible = off_lattice(y, var_weights)
            if not impossible.any():
                return None
            first = impossible.argmax()
            trials = np.broadcast_to(var_weights, y.shape)
            return (
                f"In {impossible.sum()} of {y.size} rows y is a proportion that the trials cannot "
                f"give, such as {y[first]:.4g} of {trials[first]:g}. "
                "Give each row's own trials as var_weights, or use 'beta' if y is not from counts."
            )
        if ((y > 0) & (y < 1)).any():
            return (
                "y holds proportions, but var_weights gives no trials, so each counts as one trial "
                "and the dispersion and intervals will be wrong. Give the trials, or use 'beta'."
            )
        if is_fixed:
            return None
        return (
            "One trial per row says nothing of the dispersion. Use the family 'binomial'. "
            "Or set fixed_dispersion=1."
        )

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        hits = _poisson_half_deviance(y, mu)
        misses = _poisson_half_deviance(1 - y, 1 - mu)
        return hits[0] + misses[0], hits[1] - misses[1], hits[2] + misses[2]

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / (mu * (1 - mu))

    def _lattice(self) -> Lattice:
        return Lattice(_arcsine_root, _sine_squared, 1.0)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [] if self.fixed_phi else [(Binomial(), False)]

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return (
            log_saturated_poisson(y * var_weights)
            + log_saturated_poisson((1 - y) * var_weights)
            - log_saturated_poisson(var_weights)
            - np.log(var_weights) / 2
        )


class Poisson(DoublePoisson):
    """Counts with mean and variance ``mu``. It has no dispersion to estimate.

    With ``var_weights``, y is a count divided by its exposure.
    """

    fixed_phi = 1.0

    def __init__(self) -> None:
        pass

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        log_density = log_density_function(self, mu, phi, var_weights)
        return NegativeBinomialLaw(log_density, mu, 0.0, var_weights)


class Binomial(DoubleBinomial):
    """Successes over trials, with mean ``mu``. It has no dispersion to estimate.

    ``var_weights`` gives the trials; without it y is 0 or 1, as in logistic regression.
    """

    fixed_phi = 1.0

    def __init__(self) -> None:
        pass

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        trials = np.rint(var_weights)
        # SciPy's binomial needs a whole number of trials, so other trials use the summed form.
        if not np.allclose(trials, var_weights, rtol=1e-9, atol=0):
            return super().distribution(mu, phi, var_weights)
        log_density = log_density_function(self, mu, phi, var_weights)
        return AverageCountLaw(log_density, trials, stats.binom, trials.astype(np.int64), mu)
