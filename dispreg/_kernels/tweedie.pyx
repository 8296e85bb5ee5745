# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The Tweedie density has a series, which sums over the number of gamma variables in y."""

from libc.math cimport M_PI, exp, expm1, fabs, floor, fmax, log, log1p, sqrt

from dispreg._kernels.stirling cimport Remainder, remainder_at

import numpy as np

# The series stops where a term's logarithm is this far below the largest, since exp(-38) is less
# than the rounding error of a double.
cdef double NEGLIGIBLE = -38
# If the expected number of gamma variables and their total shape both exceed these limits, the
# saddlepoint expansion is used. It is then exact to rounding, and the series is not.
cdef double ASYMPTOTIC_COUNT = 1e6, ASYMPTOTIC_SHAPE = 1e3

cdef enum:
    # Parts of the series' terms are cached for counts up to this, since small counts recur in most
    # rows.
    N_KEPT = 64


cdef struct Series:
    double shape
    double peak
    double log_peak
    # These arrays cache, for small counts, the parts of a term that do not depend on the row's
    # peak. known_at holds the gamma shape for which each entry was computed.
    double known_at[N_KEPT]
    double logs[N_KEPT]
    double count_remainders[N_KEPT]
    Remainder shape_remainders[N_KEPT]


# This holds the logarithm of one term of the series, and its first two derivatives in log(shape).
cdef struct Term:
    double value
    double first
    double second


cdef inline Term log_term(Series* s, double count) noexcept nogil:
    cdef double log_ratio, of_count, deviance
    cdef Remainder of_shape
    cdef Term term
    cdef int k
    if count <= N_KEPT:
        k = <int>count - 1
        if s.known_at[k] != s.shape:
            if s.known_at[k] == -1:
                s.logs[k], s.count_remainders[k] = log(count), remainder_at(count).value
            s.known_at[k], s.shape_remainders[k] = s.shape, remainder_at(s.shape * count)
        log_ratio = s.logs[k] - s.log_peak
        of_count, of_shape = s.count_remainders[k], s.shape_remainders[k]
    else:
        log_ratio = log1p((count - s.peak) / s.peak)
        of_count, of_shape = remainder_at(count).value, remainder_at(s.shape * count)
    deviance = count * log_ratio - (count - s.peak)
    term.value = -(1 + s.shape) * deviance - (of_count + of_shape.value)
    term.first = -s.shape * deviance - of_shape.first
    term.second = term.first - of_shape.second
    return term


def normaliser(const double[::1] peaks, const double[:] shapes):
    """Return six rows: log(y f(y)) at mu = y, its two first derivatives and its three second ones.

    ``peaks`` holds y^(2 - power) / (phi (2 - power)), near which the terms are largest, and
    ``shapes`` (2 - power) / (power - 1). The derivatives are in the logarithms of those two.
    """
    result = np.empty((6, peaks.shape[0]))
    cdef double[:, ::1] out = result
    cdef double peak, shape, growth, centre, stride, count, weight, small, share, step, slope
    cdef double total, steps, squares, slopes, products, bends
    cdef int direction
    cdef Py_ssize_t i
    cdef Term top, term
    cdef Series series
    for i in range(N_KEPT):
        series.known_at[i] = -1
    with nogil:
        for i in range(peaks.shape[0]):
            peak, shape = peaks[i], shapes[i]
            growth = 1 + shape
            if not (0 < peak < ASYMPTOTIC_COUNT or 0 < shape * peak < ASYMPTOTIC_SHAPE):
                small, share = -1 / (24 * shape * growth * peak), shape / growth
                slope = -small * (2 + 4 * shape + 3 * shape * shape) / growth
                small *= (2 + shape) * (1 + 2 * shape)
                out[0, i] = log(share * peak / (2 * M_PI)) / 2 + small
                out[1, i], out[2, i] = 0.5 - small, (1 - share) / 2 + slope
                # The second derivative in log(shape) omits a term in 1 / (shape peak), since it
                # only sets the direction of Newton's step.
                out[3, i], out[4, i], out[5, i] = small, -slope, -share * (1 - share) / 2
                continue
            series.shape, series.peak, series.log_peak = shape, peak, log(peak)
            # The terms form a smooth bell curve in the count, so every stride-th term, times the
            # stride, gives the same sum.
            stride = fmax(floor(sqrt(peak / growth) / 2), 1)
            centre = fmax(floor(peak), 1)
            top, term = log_term(&series, centre), log_term(&series, centre + 1)
            if term.value > top.value:
                centre, top = centre + 1, term
            total, steps, squares, slopes, products, bends = 1, 0, 0, 0, 0, top.second
            for direction in range(-1, 2, 2):
                count = centre + direction * stride
                while count >= 1:
                    term = log_term(&series, count)
                    if not term.value - top.value > NEGLIGIBLE:
                        break
                    weight, step, slope = exp(term.value - top.value), count - centre, term.first - top.first
                    total += weight
                    steps += weight * step
                    squares += weight * step * step
                    slopes += weight * slope
                    products += weight * step * slope
                    bends += weight * (term.second + slope * slope)
                    count += direction * stride
            steps, slopes = steps / total, slopes / total
            step = steps + (centre - peak)
            out[0, i] = top.value + log(stride * total * sqrt(shape) / (2 * M_PI))
            out[1, i], out[2, i] = growth * step, top.first + slopes + 0.5
            out[3, i] = growth * (growth * (squares / total - steps * steps) - peak)
            out[4, i] = shape * step + growth * (products / total - steps * slopes)
            out[5, i] = bends / total - slopes * slopes
    return result


cdef inline double exp_excess(double x) noexcept nogil:
    """Return exp(x) - 1 - x. Near zero, where the difference cancels, its series is summed."""
    if not fabs(x) < 0.01:
        return expm1(x) - x
    return x * x / 2 * (1 + x / 3 * (1 + x / 4 * (1 + x / 5 * (1 + x / 6 * (1 + x / 7)))))


def half_deviance_per_rate(const double[::1] log_ratios, const double[::1] shapes):
    """Return the unit deviance over (2 phi rate), at values of log(y / mu).

    The rate is the expected number of gamma variables in the sum.
    """
    result = np.empty(log_ratios.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i
    cdef double shape, fraction
    with nogil:
        for i in range(log_ratios.shape[0]):
            shape = shapes[i]
            # This fraction equals 2 - power.
            fraction = shape / (1 + shape)
            out[i] = shape * exp_excess(log_ratios[i])
            out[i] -= (1 + shape) * exp_excess(fraction * log_ratios[i])
    return result


def piecewise_polynomial(const double[:, ::1] coef, double low, double step, const double[::1] x):
    """Evaluate polynomials on intervals of equal length, and keep the end values beyond them.

    Row k of ``coef`` has the coefficients of the powers of x - (low + k step), highest first.
    """
    result = np.empty(x.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t n_intervals = coef.shape[0]
    cdef Py_ssize_t i, interval, power
    cdef double offset, value
    with nogil:
        for i in range(x.shape[0]):
            # A NaN fails the comparison, and so reads the first interval.
            offset = min(x[i] - low, n_intervals * step) if x[i] > low else 0
            interval = min(<Py_ssize_t>(offset / step), n_intervals - 1)
            offset -= interval * step
            value = 0
            for power in range(coef.shape[1]):
                value = value * offset + coef[interval, power]
            out[i] = value
    return result
