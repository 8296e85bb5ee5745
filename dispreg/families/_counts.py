"""Efron's double exponential families, for over- and underdispersed counts."""

from abc import abstractmethod

import numpy as np

from dispreg._checks import CLOSED_UNIT, NON_NEGATIVE
from dispreg._distributions.base import Distribution
from dispreg._distributions.double import DoubleLaw, Lattice
from dispreg._links import POSITIVE_LINKS, PROPORTION_LINKS
from dispreg._special import half_poisson_deviance, log_saturated_poisson
from dispreg._typing import Floats, PerRow
from dispreg.families._base import ScoreForm
from dispreg.families._deviance import DevianceFamily


def _arcsine_root(y: Floats) -> Floats:
    return np.arcsin(np.sqrt(y))


def _sine_squared(angle: Floats) -> Floats:
    return np.sin(angle) ** 2


def _poisson_half_deviance(y: Floats, mu: Floats) -> tuple[Floats, Floats, Floats]:
    return half_poisson_deviance(y, mu), (y - mu) / mu, y / mu / mu


class _DoubleFamily(DevianceFamily):
    @abstractmethod
    def _lattice(self) -> Lattice:
        """The geometry of the counts."""

    def _log_mass(self, count: Floats, mu: Floats, phi: Floats, units: Floats) -> Floats:
        y, mu = np.broadcast_arrays(count / units, mu)
        return self.log_constant(y, units) - self._half_deviance(y, mu)[0] / phi

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return DoubleLaw(self._log_mass, self._lattice(), mu, phi, var_weights)

    def _score_form(self, mu: Floats, phi: Floats) -> ScoreForm:
        return ScoreForm(largest_count=self.response_range.high)

    def _pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        return (y - mu) * np.sqrt(self._expected_curvature(mu, phi) / phi)


class DoublePoisson(_DoubleFamily):
    """Counts with a mean of about ``mu`` and a variance of about ``phi * mu``.

    The fit maximises Efron's likelihood without its normalising constant. At ``phi = 1`` that
    is the Poisson likelihood. With ``var_weights``, y is a count divided by its exposure.
    """

    links = POSITIVE_LINKS
    response_range = NON_NEGATIVE

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        return _poisson_half_deviance(y, mu)

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / mu

    def _sample_note(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        n_larger = np.count_nonzero(y * var_weights > 1.5)
        if is_fixed or n_larger >= min(10, 0.03 * y.size):
            return None
        return (
            f"The counts exceed 1 in {n_larger} of {y.size} rows, which says almost nothing of the "
            "dispersion: set fixed_dispersion=1."
        )

    def _lattice(self) -> Lattice:
        return Lattice(np.sqrt, np.square, np.inf)

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return log_saturated_poisson(y * var_weights) - np.log(var_weights) / 2


class DoubleBinomial(_DoubleFamily):
    """Proportions with a variance of about ``phi * mu * (1 - mu) / trials``.

    y is successes divided by trials, and ``var_weights`` gives the trials. The fit maximises
    Efron's likelihood without its normalising constant. At ``phi = 1`` that is the binomial
    likelihood.
    """

    links = PROPORTION_LINKS
    response_range = CLOSED_UNIT
    _range_advice = "Divide the successes by the trials, and give the trials as var_weights."

    def _sample_note(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        if np.any(var_weights != 1):
            return None
        if ((y > 0) & (y < 1)).any():
            return (
                "y holds proportions, but var_weights gives no trials, so each counts as one trial "
                "and the dispersion and intervals will be wrong. Give the trials, or use 'beta'."
            )
        return (
            None
            if is_fixed
            else "One trial per row says nothing of the dispersion: set fixed_dispersion=1."
        )

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        hits, misses = _poisson_half_deviance(y, mu), _poisson_half_deviance(1 - y, 1 - mu)
        return hits[0] + misses[0], hits[1] - misses[1], hits[2] + misses[2]

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1 / (mu * (1 - mu))

    def _lattice(self) -> Lattice:
        return Lattice(_arcsine_root, _sine_squared, 1.0)

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return (
            log_saturated_poisson(y * var_weights)
            + log_saturated_poisson((1 - y) * var_weights)
            - log_saturated_poisson(var_weights)
            - np.log(var_weights) / 2
        )
