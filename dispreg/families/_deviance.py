"""The base class of the families that are defined by a unit deviance."""

from abc import abstractmethod

import numpy as np

from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms

# With more rows than this, the terms of a constant dispersion are computed once and not for each
# row. With fewer, the test for a constant would cost about as much as it saves.
_MANY_ROWS = 1000


class DevianceFamily(Family):
    """In this family, log f = c(phi) - d(y, mu) / (2 phi) + a term in y, for a unit deviance d.

    Its two parameters are orthogonal.
    """

    @abstractmethod
    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        """Return half the unit deviance, minus its derivative in mu, and its second derivative."""

    @abstractmethod
    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        """Return the expected second derivative of half the unit deviance in mu.

        It is 1 / V(mu) in an exponential family.
        """

    def _normaliser(self, phi: Floats) -> tuple[Floats, PerRow, PerRow]:
        """Return the normalising term c(phi), its derivative in log(phi), and the information on
        log(phi).
        """
        return -0.5 * np.log(phi), -0.5, 0.5

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        half, descent, curvature = self._half_deviance(y, mu)
        if np.size(phi) > _MANY_ROWS and phi.flat[0] == phi.flat[-1] and not np.ptp(phi):
            constant_phi = phi.flat[:1]
            precision = np.squeeze(1 / constant_phi)
            normaliser, slope, information = map(np.squeeze, self._normaliser(constant_phi))
        else:
            precision = 1 / phi
            normaliser, slope, information = self._normaliser(phi)
        scaled = half * precision
        mean_score = descent * precision
        dispersion_score = scaled + slope
        return LikelihoodTerms(
            value=normaliser - scaled,
            score=(mean_score, dispersion_score),
            observed=(curvature * precision, mean_score, scaled + (information + slope)),
            expected=(self._expected_curvature(mu, phi) * precision, 0.0, information),
        )

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return 2 * self._half_deviance(y, mu)[0]

    def half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        return self._half_deviance(y, mu)[0] / phi
