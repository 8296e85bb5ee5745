"""The von Mises distribution, unrolled about its mean direction."""

from typing import Any

import numpy as np
from scipy import stats

from dispreg._distributions.base import Distribution, integrate, invert
from dispreg._typing import Floats


class VonMisesLaw(Distribution):
    """The support is [mu - pi, mu + pi], and an angle outside it is moved there by whole turns."""

    is_continuous = False
    is_circular = True

    def __init__(self, mu: Floats, kappa: Floats) -> None:
        self._mu = mu
        self._kappa = kappa
        self._n_rows = mu.size
        self._support = (mu - np.pi, mu + np.pi)
        self._reach = np.minimum(np.pi, 14 / np.sqrt(kappa))

    def _angle(self, y: Floats) -> Floats:
        angle = y - self._mu
        wrapped = angle - 2 * np.pi * np.round(angle / (2 * np.pi))
        on_arc = (np.abs(angle) < np.pi + 1e-12) | np.isinf(angle)
        return np.clip(np.where(on_arc, angle, wrapped), -np.pi, np.pi)

    def _unwrap(self, y: Floats) -> Floats:
        return self._mu + self._angle(y)

    def _moments(self) -> tuple[Floats, Floats]:
        edges = np.linspace(0, self._reach, 7)
        return self._mu, 2 * integrate(lambda x: x**2 * stats.vonmises.pdf(x, self._kappa), edges)

    def _logpdf(self, y: Floats) -> Floats:
        return stats.vonmises.logpdf(self._angle(y), self._kappa)

    def _cdf(self, y: Floats) -> Floats:
        return stats.vonmises.cdf(self._angle(y), self._kappa)

    def _ppf(self, q: Floats) -> Floats:
        return self._mu + invert(stats.vonmises.cdf, q, -self._reach, self._reach, self._kappa)

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._mu + rng.vonmises(0, self._kappa, shape)

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS for distance along the circle, as the Brier score over half circles."""
        y = self._unwrap(y)
        edges = np.vstack([self._landmarks(), y])
        edges = np.where(edges > self._mu, edges - np.pi, edges)

        def brier(start: Floats) -> Floats:
            inside = (start <= y) & (y < start + np.pi)
            return (self.cdf(start + np.pi) - self.cdf(start) - inside) ** 2

        return integrate(brier, np.vstack([edges, self._mu - np.pi, self._mu]))
