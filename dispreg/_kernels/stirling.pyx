# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The remainder of Stirling's formula, r(a) = lgamma(a) - (a - 1/2) log a + a - log(2 pi)/2.

Differences of SciPy's gammaln, digamma and polygamma lose every digit of it as a grows.
"""

from libc.math cimport log

import numpy as np

cdef enum:
    N_TERMS = 7
    SERIES_FROM = 10

# B(2k) / (2k (2k - 1)), the coefficients of a^(1 - 2k).
cdef double[N_TERMS] SERIES = [
    1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156
]


cdef Remainder remainder_at(double a) noexcept nogil:
    cdef double shifted = a, product = 1, slope = 0, bend = 0, r0 = 0, r1 = 0, r2 = 0
    cdef double ratio, inverse, growth, ratios, power = 1
    cdef int k
    # a (a + 1) ... and its two derivatives carry the gamma function up to where the series holds.
    if a < SERIES_FROM:
        for k in range(SERIES_FROM):
            bend = bend * (a + k) + 2 * slope
            slope = slope * (a + k) + product
            product *= a + k
        shifted += SERIES_FROM
    inverse = 1 / shifted
    for k in range(N_TERMS - 1, -1, -1):
        r0 = r0 * inverse * inverse + SERIES[k]
        r1 = r1 * inverse * inverse - SERIES[k] * (2 * k + 1)
        r2 = r2 * inverse * inverse + SERIES[k] * (2 * k + 1) * (2 * k + 2)
    r0, r1, r2 = r0 * inverse, r1 * inverse, r2 * inverse
    if a < SERIES_FROM:
        for k in range(SERIES_FROM):
            power *= shifted
        ratio, inverse = a * inverse, a / product
        growth, ratios = -log(ratio), slope * inverse
        r0 += (a - 0.5) * growth + log(power / product) - SERIES_FROM
        r1 = ratio * (r1 - 0.5) + a * growth - ratios + 0.5
        r2 = ratio * ratio * (r2 + 0.5) + a * ratio + ratios * ratios - a * bend * inverse - a - 0.5
    return Remainder(r0, r1, r2)


def remainder(const double[::1] values):
    """Rows: r(a), a r'(a) and a^2 r''(a), for positive a."""
    result = np.empty((3, values.shape[0]))
    cdef double[:, ::1] out = result
    cdef Remainder at
    cdef Py_ssize_t i
    with nogil:
        for i in range(values.shape[0]):
            at = remainder_at(values[i])
            out[0, i], out[1, i], out[2, i] = at.value, at.first, at.second
    return result
