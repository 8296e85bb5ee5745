# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The remainder of Stirling's formula is r(a) = lgamma(a) - (a - 1/2) log a + a - log(2 pi)/2.

Differences of SciPy's gammaln, digamma and polygamma lose every digit of it as a grows.
"""

from libc.math cimport log

import numpy as np

cdef enum:
    # Stirling's series is cut after N_TERMS terms, and used for arguments from SERIES_FROM on. The
    # first omitted term is then about 3e-17 or less.
    N_TERMS = 7
    SERIES_FROM = 10
    # Values are processed this many at a time, so that the work arrays fit on the stack.
    TILE = 64

# Stirling's series has the coefficient B(2k) / (2k (2k - 1)) for a^(1 - 2k), where B(2k) is a
# Bernoulli number.
cdef double[N_TERMS] SERIES = [
    1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156
]


cdef inline void remainders(
    const double* a, int n, double* value, double* first, double* second
) noexcept nogil:
    """Compute r(a), a r'(a) and a^2 r''(a) for at most TILE values.

    The work is split into separate loops, so that the compiler may vectorise each.
    """
    cdef double[TILE] product, slope, curvature, inverse
    cdef double square, r0, r1, r2, ratio, scale, growth, ratios
    cdef int i, k
    cdef bint any_small = False
    for i in range(n):
        any_small |= a[i] < SERIES_FROM
        inverse[i] = a[i] + SERIES_FROM if a[i] < SERIES_FROM else a[i]
    for i in range(n):
        inverse[i] = 1 / inverse[i]
        square, r0, r1, r2 = inverse[i] * inverse[i], 0, 0, 0
        for k in range(N_TERMS - 1, -1, -1):
            r0 = r0 * square + SERIES[k]
            r1 = r1 * square - SERIES[k] * (2 * k + 1)
            r2 = r2 * square + SERIES[k] * (2 * k + 1) * (2 * k + 2)
        value[i], first[i], second[i] = r0 * inverse[i], r1 * inverse[i], r2 * inverse[i]
    if not any_small:
        return
    # For a small argument, Gamma(a) = Gamma(a + 10) / (a (a + 1) ... (a + 9)) moves it to where the
    # series holds. These loops form that product and its first two derivatives.
    for i in range(n):
        product[i], slope[i], curvature[i] = a[i] * (a[i] + 1), 2 * a[i] + 1, 2
    for k in range(2, SERIES_FROM):
        for i in range(n):
            curvature[i] = curvature[i] * (a[i] + k) + 2 * slope[i]
            slope[i] = slope[i] * (a[i] + k) + product[i]
            product[i] *= a[i] + k
    for i in range(n):
        scale, square = a[i] / product[i], inverse[i] * inverse[i]
        slope[i], curvature[i] = slope[i] * scale, a[i] * curvature[i] * scale
        # The product a (a + 1) ... (a + 9) is divided by (a + 10)^10.
        product[i] *= square * (square * square) * (square * square)
    for i in range(n):
        if a[i] < SERIES_FROM:
            ratio, ratios = a[i] * inverse[i], slope[i]
            growth = -log(ratio)
            value[i] += (a[i] - 0.5) * growth - log(product[i]) - SERIES_FROM
            first[i] = ratio * (first[i] - 0.5) + a[i] * growth - ratios + 0.5
            second[i] = ratio * ratio * (second[i] + 0.5) + a[i] * ratio + ratios * ratios
            second[i] -= curvature[i] + a[i] + 0.5


cdef Remainder remainder_at(double a) noexcept nogil:
    cdef Remainder at
    remainders(&a, 1, &at.value, &at.first, &at.second)
    return at


def remainder(const double[::1] values):
    """Return three rows, r(a), a r'(a) and a^2 r''(a), for positive values a."""
    cdef Py_ssize_t n = values.shape[0], start = 0, i = 1
    result = np.empty((3, n))
    cdef double[:, ::1] out = result
    cdef Remainder at
    with nogil:
        while i < n and values[i] == values[0]:
            i += 1
        # If all values are equal, as under a constant dispersion, the remainder is computed once.
        if i == n:
            at = remainder_at(values[0])
            for i in range(n):
                out[0, i], out[1, i], out[2, i] = at.value, at.first, at.second
        else:
            while start < n:
                i = min(n - start, TILE)
                remainders(&values[start], i, &out[0, start], &out[1, start], &out[2, start])
                start += i
    return result
