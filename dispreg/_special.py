"""Special functions in the forms that keep their digits at extreme dispersions."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from dispreg._kernels import stirling
from dispreg._typing import Floats, PerRow

LOG_2PI = float(np.log(2 * np.pi))

_LOG_EXCESS_SERIES = np.array([0, 0, *((-1) ** k / k for k in range(2, 11))])
_RELATIVE_EXPONENTIAL_SERIES = [
    polyder(1 / special.factorial(np.arange(1, 11)), k) for k in range(3)
]
# kappa (1 - I1/I0), in powers of 1/kappa.
_BESSEL_SERIES = np.array([1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024])


def stirling_remainder(a: PerRow) -> Floats:
    """r(a), a r'(a) and a^2 r''(a), stacked, where r is lgamma less Stirling's formula."""
    return stirling.remainder(np.ravel(a).astype(float, copy=False)).reshape(3, *np.shape(a))


def log_excess(a: Floats, b: Floats, difference: Floats | None = None) -> Floats:
    """a/b - 1 - log(a/b). Pass a - b where it is known better than a is."""
    gap = np.asarray((a - b if difference is None else difference) / b)
    result = np.asarray(gap - np.log(a / b))
    if (close := np.flatnonzero(np.abs(gap) < 0.01)).size:
        result.flat[close] = polyval(gap.flat[close], _LOG_EXCESS_SERIES)
    return result


def relative_exponential(x: Floats) -> tuple[Floats, Floats, Floats]:
    """(exp(x) - 1) / x, and its two derivatives."""
    close = np.abs(x) < 0.05
    safe = np.where(close, 1.0, x)
    growth = np.expm1(safe)
    value = growth / safe
    first = (growth + 1 - value) / safe
    found = value, first, (growth + 1 - 2 * first) / safe
    for each, series in zip(found, _RELATIVE_EXPONENTIAL_SERIES, strict=True):
        each[close] = polyval(x[close], series)
    return found


def half_poisson_deviance(y: Floats, mu: Floats) -> Floats:
    """y log(y/mu) - y + mu."""
    positive = y > 0
    return np.where(positive, y * log_excess(mu, np.where(positive, y, 1.0)), mu)


def log_saturated_poisson(count: Floats) -> Floats:
    """The log Poisson mass of a count at a mean equal to itself."""
    safe = np.where(count > 0, count, 1.0)
    return np.where(count > 0, -(LOG_2PI + np.log(safe)) / 2 - stirling_remainder(safe)[0], 0.0)


def bessel_ratio(kappa: Floats) -> tuple[Floats, Floats, Floats]:
    """A = I1/I0 at kappa, kappa (1 - A) and kappa^2 A'."""
    ratio = special.i1e(kappa) / special.i0e(kappa)
    large = kappa > 300
    low, inverse = np.minimum(kappa, 300), 1 / np.maximum(kappa, 300)
    gap = np.where(large, polyval(inverse, _BESSEL_SERIES), low * (1 - ratio))
    series = polyval(inverse, _BESSEL_SERIES * np.arange(1, _BESSEL_SERIES.size + 1))
    return ratio, gap, np.where(large, series, low * (gap * (1 + ratio) - ratio))
