"""Special functions in the forms that keep their digits at extreme dispersions."""

import numpy as np
from numpy.polynomial.polynomial import polyder, polyval
from scipy import special

from dispreg._kernels import stirling
from dispreg._typing import Floats, PerRow

# This term is in the constant of the normal density and of Stirling's formula.
LOG_2PI = float(np.log(2 * np.pi))

# These are the Taylor coefficients of x - log(1 + x). They are exact to rounding for |x| < 0.01.
_LOG_EXCESS_SERIES = np.array([0, 0, *((-1) ** k / k for k in range(2, 11))])
# These are the Taylor coefficients of (exp(x) - 1) / x and of its two derivatives, for |x| < 0.05.
_RELATIVE_EXPONENTIAL_SERIES = [
    polyder(1 / special.factorial(np.arange(1, 11)), k) for k in range(3)
]
# These are the coefficients of kappa (1 - I1 / I0) in powers of 1 / kappa, for kappa above 300.
_BESSEL_SERIES = np.array([1 / 2, 1 / 8, 1 / 8, 25 / 128, 13 / 32, 1073 / 1024])


def stirling_remainder(a: PerRow) -> Floats:
    """Return r(a), a r'(a) and a^2 r''(a), stacked, where r is lgamma less Stirling's formula."""
    return stirling.remainder(np.ravel(a).astype(float, copy=False)).reshape(3, *np.shape(a))


def log_excess(a: Floats, b: Floats, difference: Floats | None = None) -> Floats:
    """Return a/b - 1 - log(a/b). Pass the difference a - b if it is known better than a is."""
    gap = np.asarray((a - b if difference is None else difference) / b)
    result = np.asarray(gap - np.log(a / b))
    close = np.flatnonzero(np.abs(gap) < 0.01)
    if close.size:
        result.flat[close] = polyval(gap.flat[close], _LOG_EXCESS_SERIES)
    return result


def relative_exponential(x: Floats) -> tuple[Floats, Floats, Floats]:
    """Return (exp(x) - 1) / x and its first two derivatives."""
    close = np.abs(x) < 0.05
    safe = np.where(close, 1.0, x)
    growth = np.expm1(safe)
    value = growth / safe
    first = (growth + 1 - value) / safe
    derivatives = value, first, (growth + 1 - 2 * first) / safe
    for derivative, series in zip(derivatives, _RELATIVE_EXPONENTIAL_SERIES, strict=True):
        derivative[close] = polyval(x[close], series)
    return derivatives


def half_poisson_deviance(y: Floats, mu: Floats) -> Floats:
    """Return y log(y/mu) - y + mu."""
    positive = y > 0
    return np.where(positive, y * log_excess(mu, np.where(positive, y, 1.0)), mu)


def log_saturated_poisson(count: Floats) -> Floats:
    """Return the log Poisson mass of a count at a mean equal to itself."""
    safe = np.where(count > 0, count, 1.0)
    return np.where(count > 0, -(LOG_2PI + np.log(safe)) / 2 - stirling_remainder(safe)[0], 0.0)


def bessel_ratio(kappa: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the ratio of Bessel functions A = I1/I0 at kappa, kappa (1 - A) and kappa^2 A'."""
    ratio = special.i1e(kappa) / special.i0e(kappa)
    large = kappa > 300
    low = np.minimum(kappa, 300)
    inverse = 1 / np.maximum(kappa, 300)
    gap = np.where(large, polyval(inverse, _BESSEL_SERIES), low * (1 - ratio))
    series = polyval(inverse, _BESSEL_SERIES * np.arange(1, _BESSEL_SERIES.size + 1))
    return ratio, gap, np.where(large, series, low * (gap * (1 + ratio) - ratio))
