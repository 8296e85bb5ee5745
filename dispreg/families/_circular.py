"""The family for angles."""

import numpy as np
from scipy import special

from dispreg._distributions.base import Distribution
from dispreg._distributions.circular import VonMisesLaw
from dispreg._distributions.links import Link, TanHalf
from dispreg._special import LOG_2PI, bessel_ratio
from dispreg._typing import Floats, PerRow
from dispreg.families._deviance import DevianceFamily


class VonMises(DevianceFamily):
    """The von Mises distribution, with mean direction ``mu`` and concentration ``1 / phi``.

    y is in radians, in any winding. The link is ``mu = m + 2 * atan(eta)``, where ``m`` is the
    circular mean of the training y.
    """

    links = ("tan_half",)

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        angle = y - mu
        half = 2 * np.sin(angle / 2) ** 2
        return half, np.sin(angle), 1 - half

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return bessel_ratio(1 / phi)[0]

    def _normaliser(self, phi: Floats) -> tuple[Floats, PerRow, PerRow]:
        _, gap, information = bessel_ratio(1 / phi)
        return -np.log(special.i0e(1 / phi)), -gap, information

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        return VonMisesLaw(mu, 1 / phi)

    def make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        return TanHalf(self.initial_mu(y, weights))

    def condense_response(self, y: Floats, weights: Floats) -> tuple[float, float]:
        return self.initial_mu(y, weights), float(np.abs(weights @ np.exp(1j * y)))

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        # The circular mean is defined up to a whole turn, so the one nearest to the arithmetic mean
        # of y is taken.
        middle = np.average(y, weights=weights)
        return float(middle + np.angle(weights @ np.exp(1j * (y - middle))))
