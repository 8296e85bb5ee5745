"""The common form of most families: log f = c(phi) - d(y, mu) / (2 phi) + a term in y."""

from abc import abstractmethod

import numpy as np

from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms


class DevianceFamily(Family):
    """A family given by its unit deviance d. Its two parameters are orthogonal."""

    @abstractmethod
    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        """d/2, minus its derivative in mu, and its second derivative."""

    @abstractmethod
    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        """The expectation of that second derivative: 1/V(mu) in an exponential family."""

    def _normaliser(self, phi: Floats) -> tuple[Floats, PerRow, PerRow]:
        """c(phi), its derivative in log(phi), and the information on log(phi)."""
        return -0.5 * np.log(phi), -0.5, 0.5

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        precision = 1 / phi
        half, pull, curvature = self._half_deviance(y, mu)
        normaliser, slope, information = self._normaliser(phi)
        scaled, mean_score = half * precision, pull * precision
        dispersion_score = scaled + slope
        return LikelihoodTerms(
            value=normaliser - scaled,
            score=(mean_score, dispersion_score),
            observed=(curvature * precision, mean_score, scaled + (information + slope)),
            expected=(self._expected_curvature(mu, phi) * precision, 0.0, information),
        )

    def _row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return 2 * self._half_deviance(y, mu)[0]

    def _half_scaled_deviance(
        self, y: Floats, mu: Floats, phi: Floats, terms: LikelihoodTerms
    ) -> Floats:
        return self._half_deviance(y, mu)[0] / phi
