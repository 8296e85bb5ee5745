# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Weighted column sums over a design matrix."""

from libc.math cimport fabs, sqrt

import numpy as np

cdef extern from "wide.h" nogil:
    bint wide_available()
    void wide_moments(const double*, const double*, const double*, Py_ssize_t, double*)
    void wide_cross(
        const double*, Py_ssize_t, const double*, Py_ssize_t, const double*, Py_ssize_t, int, double*
    )

cdef bint VECTORS = wide_available()
HAS_VECTORS = VECTORS


cdef inline Py_ssize_t vector_rows(Py_ssize_t n_rows) noexcept nogil:
    return n_rows - n_rows % 4 if VECTORS else 0


def cross(const double[:, ::1] left, const double[:, ::1] right, const double[::1] weight):
    """left diag(weight) right'. For narrow matrices, with vectors, this beats a BLAS."""
    cdef Py_ssize_t n_left = left.shape[0], n_right = right.shape[0], n = weight.shape[0], a, b, i
    result = np.zeros((n_left, n_right))
    if not n_left or not n_right:
        return result
    cdef double[:, ::1] out = result
    cdef bint symmetric = &left[0, 0] == &right[0, 0] and n_left == n_right
    with nogil:
        if VECTORS:
            wide_cross(&left[0, 0], n_left, &right[0, 0], n_right, &weight[0], n, symmetric, &out[0, 0])
        for a in range(n_left):
            for b in range(n_right):
                if symmetric and b < a:
                    out[a, b] = out[b, a]
                    continue
                for i in range(vector_rows(n), n):
                    out[a, b] += left[a, i] * weight[i] * right[b, i]
    return result


def score_and_spread(
    const double[:, ::1] columns, const double[::1] score, const double[::1] weight, bint centred
):
    """Rows: sum(score x), the weighted centre of x, and sqrt(sum(weight (x - centre)^2)).

    With ``centred`` the first column is the intercept, and the others are centred. The spread
    is 0 where rounding is all that is left of it.
    """
    cdef Py_ssize_t n_rows = columns.shape[1], i, j
    result = np.zeros((3, columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef double sums[3]
    cdef double total = 0, first, second, variance
    cdef const double* x
    with nogil:
        for j in range(columns.shape[0]):
            x = &columns[j, 0]
            sums[0] = sums[1] = sums[2] = 0
            if VECTORS:
                wide_moments(x, &score[0], &weight[0], n_rows, sums)
            for i in range(vector_rows(n_rows), n_rows):
                sums[0] += score[i] * x[i]
                sums[1] += weight[i] * x[i]
                sums[2] += weight[i] * x[i] * x[i]
            out[0, j], first, second = sums[0], sums[1], sums[2]
            if j == 0:
                total = first
            elif centred:
                out[1, j] = first / total
            variance = second - first * out[1, j]
            out[2, j] = sqrt(variance) if variance > 1e-13 * second else 0
    return result


def standardise(double[:, ::1] columns, const double[::1] share, bint centred):
    """Centre and scale each column in place. Returns the centres and the spreads.

    A column that varies by no more than its rounding becomes zero, with a spread of 1.
    """
    cdef Py_ssize_t n_rows = columns.shape[1], i, j
    result = np.zeros((2, columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef double origin, centre, reach, total, factor
    cdef double* x
    with nogil:
        for j in range(columns.shape[0]):
            x = &columns[j, 0]
            origin = x[0] if centred else 0  # so that a large level costs no digits
            centre = reach = total = 0
            for i in range(n_rows):
                x[i] -= origin
                centre += share[i] * x[i]
                reach = fabs(x[i]) if fabs(x[i]) > reach else reach
            out[0, j] = origin + centre if centred else 0
            centre = out[0, j] - origin
            factor, out[1, j] = 0, 1
            if reach > 4e-15 * fabs(origin) and reach > 1e-300:
                factor = 1 / reach
                for i in range(n_rows):
                    total += share[i] * ((x[i] - centre) * factor) ** 2
                out[1, j] = reach * sqrt(total)
                factor = 1 / out[1, j]
            for i in range(n_rows):
                x[i] = (x[i] - centre) * factor
    return result
