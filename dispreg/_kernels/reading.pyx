# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops read the columns of an array of any memory layout, and summarise them."""

from libc.math cimport fabs, sqrt

import numpy as np

cdef enum:
    # Loops take this many doubles at a time. They fill one cache line, and the compiler may keep
    # them in vector registers.
    LANES = 8


cdef inline void read(
    const char* x, Py_ssize_t stride, double centre, double factor, double* out, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = ((<const double*>(x + i * stride))[0] - centre) * factor


def gather(
    const double[:, :] source,
    const Py_ssize_t[::1] positions,
    const double[::1] centre,
    const double[::1] factor,
    double[:, :] out,
):
    """Row j of ``out``, contiguous, is (source[:, positions[j]] - centre[j]) * factor[j].

    A position of -1 gives ones.
    """
    cdef Py_ssize_t n = source.shape[0], stride = source.strides[0], lot, i, j
    # Unless its columns are contiguous, the source is read in its own order, a few rows at a time.
    cdef Py_ssize_t done = 0 if stride == sizeof(double) else n - n % LANES
    cdef const char* x
    with nogil:
        for lot in range(done // LANES):
            i = lot * LANES
            for j in range(positions.shape[0]):
                if positions[j] >= 0:
                    x = <const char*>&source[i, positions[j]]
                    read(x, stride, centre[j], factor[j], &out[j, i], LANES)
        for j in range(positions.shape[0]):
            if positions[j] >= 0:
                x = <const char*>&source[done, positions[j]]
                read(x, stride, centre[j], factor[j], &out[j, done], n - done)
            else:
                for i in range(n):
                    out[j, i] = 1


def summarise(const double[:, :] columns, const double[::1] case_weights):
    """Return three rows: each column's weighted mean, largest magnitude and standard deviation.

    The columns are contiguous, and ``case_weights`` sums to 1. The standard deviation neither
    overflows nor underflows.
    """
    cdef Py_ssize_t n = columns.shape[1], whole = n - n % LANES, lot, i, j, k
    result = np.zeros((3, columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef double sums[LANES]
    cdef double sizes[LANES]
    cdef double mean, largest, factor, variance
    cdef const double* x
    cdef const double* w = &case_weights[0]
    with nogil:
        for j in range(columns.shape[0]):
            x, mean, largest, variance = &columns[j, 0], 0, 0, 0
            for k in range(LANES):
                sums[k] = sizes[k] = 0
            for lot in range(n // LANES):
                i = LANES * lot
                for k in range(LANES):
                    sums[k] += w[i + k] * x[i + k]
                    sizes[k] = max(sizes[k], fabs(x[i + k]))
            for i in range(whole, n):
                mean, largest = mean + w[i] * x[i], max(largest, fabs(x[i]))
            for k in range(LANES):
                mean, largest, sums[k] = mean + sums[k], max(largest, sizes[k]), 0
            factor = 1 / max(largest, 1e-300)
            for lot in range(n // LANES):
                i = LANES * lot
                for k in range(LANES):
                    sums[k] += w[i + k] * square((x[i + k] - mean) * factor)
            for i in range(whole, n):
                variance += w[i] * square((x[i] - mean) * factor)
            for k in range(LANES):
                variance += sums[k]
            out[0, j], out[1, j], out[2, j] = mean, largest, sqrt(variance) / factor
    return result


cdef inline double square(double value) noexcept nogil:
    return value * value
