"""The distribution of y where a linear function of it has a known distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._checks import Range
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import Derivatives, Link
from dispreg._typing import Floats, PerRow


@dataclass(frozen=True)
class Scale:
    """On this scale z is 0 where y is ``zero_at``, and 1 where y is ``one_at``. Both are exact."""

    zero_at: float
    one_at: float

    @property
    def unit(self) -> float:
        """The change in y for a change of 1 in z, which may be negative."""
        return self.one_at - self.zero_at

    def z(self, y: Any) -> Any:
        return (y - self.zero_at) / self.unit

    def y(self, z: Any) -> Any:
        return np.where(z == 1, self.one_at, self.zero_at + self.unit * z)

    def range_of_y(self, of_z: Range) -> Range:
        low, high = np.sort(self.y(np.array([of_z.low, of_z.high]))).tolist()
        return Range(low, high, of_z.closed)


@dataclass(frozen=True)
class ScaledLink(Link):
    """This is a link of z, with its sign turned if need be so that it acts in y's direction."""

    inner: Link
    scale: Scale

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"rescaled {self.inner.name}"

    @property
    def _sign(self) -> float:
        return float(np.sign(self.scale.unit))

    def __call__(self, value: PerRow) -> PerRow:
        return self._sign * self.inner(self.scale.z(value))

    def inverse(self, eta: Floats) -> Floats:
        return self.scale.y(self.inner.inverse(self._sign * eta))

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        inner_eta = self._sign * eta
        first, second = self.inner.derivatives(inner_eta, self.inner.inverse(inner_eta)) or (1, 0)
        return abs(self.scale.unit) * first, self.scale.unit * second


class AffineLaw(Distribution):
    """Here z has the ``inner`` distribution, which may have point masses but is not of counts."""

    def __init__(self, inner: Distribution, scale: Scale) -> None:
        self._inner = inner
        self._scale = scale
        self._rises = scale.unit > 0
        self._n_rows = inner._n_rows
        self.is_continuous = inner.is_continuous
        low, high = np.sort(scale.y(np.array(inner.support())), axis=0)
        self._support = low, high

    def _moments(self) -> tuple[Floats, Floats]:
        mean, variance = self._inner._moments()
        return self._scale.y(mean), self._scale.unit**2 * variance

    def _atom(self, y: Floats) -> Floats:
        return self._inner._atom(self._scale.z(y))

    def _is_discrete_at(self, y: Floats) -> Any:
        return self._inner._is_discrete_at(self._scale.z(y))

    def _logpdf(self, y: Floats) -> Floats:
        log_jacobian = np.where(self._is_discrete_at(y), 0, np.log(abs(self._scale.unit)))
        return self._inner._logpdf(self._scale.z(y)) - log_jacobian

    def _cdf(self, y: Floats) -> Floats:
        z = self._scale.z(y)
        return self._inner._cdf(z) if self._rises else self._inner._sf(z) + self._inner._atom(z)

    def _sf(self, y: Floats) -> Floats:
        z = self._scale.z(y)
        return self._inner._sf(z) if self._rises else self._inner._cdf(z) - self._inner._atom(z)

    def _ppf(self, q: Floats) -> Floats:
        return self._scale.y(self._inner._ppf(q) if self._rises else self._inner._isf(q))

    def _isf(self, q: Floats) -> Floats:
        return self._scale.y(self._inner._isf(q) if self._rises else self._inner._ppf(q))

    def _draw(self, shape: tuple[int, ...], rng: Any) -> Floats:
        return self._scale.y(self._inner._draw(shape, rng))

    def _crps(self, y: Floats) -> Floats:
        return abs(self._scale.unit) * self._inner._crps(self._scale.z(y))
