# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The series in the Tweedie density: a sum over the number of gamma variables in y."""

from libc.math cimport M_PI, exp, floor, fmax, log, log1p, sqrt

from dispreg._kernels.stirling cimport remainder_at

import numpy as np

cdef double NEGLIGIBLE = -38
# Beyond this the saddlepoint expansion is exact to rounding, and the series is not.
cdef double ASYMPTOTIC_FROM = 1e6

cdef enum:
    N_KEPT = 64


cdef struct Series:
    double shape
    double peak
    double log_peak
    # For the small counts met so far, what is the same in every row.
    int n_known
    double logs[N_KEPT]
    double remainders[N_KEPT]


cdef inline double remainders_of(double count, double shape) noexcept nogil:
    return remainder_at(count).value + remainder_at(shape * count).value


cdef inline double log_term(Series* s, double count) noexcept nogil:
    cdef double log_ratio, remainders
    if count <= N_KEPT:
        while s.n_known < count:
            s.logs[s.n_known] = log(s.n_known + 1)
            s.remainders[s.n_known] = remainders_of(s.n_known + 1, s.shape)
            s.n_known += 1
        log_ratio, remainders = s.logs[<int>count - 1] - s.log_peak, s.remainders[<int>count - 1]
    else:
        log_ratio, remainders = log1p((count - s.peak) / s.peak), remainders_of(count, s.shape)
    return -(1 + s.shape) * (count * log_ratio - (count - s.peak)) - remainders


def normaliser(const double[::1] peaks, double shape):
    """Rows: log(y f(y)) where mu = y, and its first two derivatives in log(phi).

    ``peaks`` holds y^(2 - power) / (phi (2 - power)), near which the terms are largest, and
    ``shape`` is (2 - power) / (power - 1).
    """
    result = np.empty((3, peaks.shape[0]))
    cdef double[:, ::1] out = result
    cdef double peak, centre, stride, top, count, term, total, first, second, weight, small
    cdef double growth = 1 + shape
    cdef int direction
    cdef Py_ssize_t i
    cdef Series series
    series.shape, series.n_known = shape, 0
    with nogil:
        for i in range(peaks.shape[0]):
            peak = peaks[i]
            if not 0 < peak < ASYMPTOTIC_FROM:
                small = -(2 + shape) * (1 + 2 * shape) / (24 * shape * growth * peak)
                out[0, i] = log(shape * peak / (2 * M_PI * growth)) / 2 + small
                out[1, i], out[2, i] = small - 0.5, small
                continue
            series.peak, series.log_peak = peak, log(peak)
            # The terms are a smooth bell, so every stride-th gives the same sum.
            stride = fmax(floor(sqrt(peak / growth) / 2), 1)
            centre = fmax(floor(peak), 1)
            if log_term(&series, centre + 1) > log_term(&series, centre):
                centre += 1
            top = log_term(&series, centre)
            total, first, second = 1, 0, 0
            for direction in range(-1, 2, 2):
                count = centre + direction * stride
                while count >= 1:
                    term = log_term(&series, count) - top
                    if not term > NEGLIGIBLE:
                        break
                    weight = exp(term)
                    total += weight
                    first += weight * (count - centre)
                    second += weight * (count - centre) * (count - centre)
                    count += direction * stride
            first, second = first / total, second / total
            out[0, i] = top + log(stride * total * sqrt(shape) / (2 * M_PI))
            out[1, i] = -growth * (first + (centre - peak))
            out[2, i] = growth * (growth * (second - first * first) - peak)
    return result
