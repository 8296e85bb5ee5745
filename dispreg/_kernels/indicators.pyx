# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops multiply by a matrix B whose row i holds values[i, a] in the columns codes[i, a].

Within a row, the codes are in increasing order.
"""

import numpy as np


def times(const int[:, ::1] codes, const double[:, ::1] values, const double[::1] coef):
    """Return the product B coef."""
    result = np.empty(codes.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, a
    cdef double total
    with nogil:
        for i in range(codes.shape[0]):
            total = 0
            for a in range(codes.shape[1]):
                total += values[i, a] * coef[codes[i, a]]
            out[i] = total
    return result


def sums(
    const int[:, ::1] codes,
    const double[:, ::1] values,
    int n_columns,
    const double[::1] score,
    const double[::1] weight,
):
    """Return sum(score x), sum(weight x) and sum(weight x^2) for each column x of B."""
    result = np.zeros((n_columns, 3))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, a
    cdef double x, s, w
    cdef double* own
    with nogil:
        for i in range(codes.shape[0]):
            s, w = score[i], weight[i]
            for a in range(codes.shape[1]):
                x, own = values[i, a], &out[codes[i, a], 0]
                own[0] += s * x
                own[1] += w * x
                own[2] += w * x * x
    return result


def before_dense(
    const int[:, ::1] codes,
    const double[:, ::1] values,
    int n_columns,
    const double[::1] weight,
    const double[:, :] dense,
    const Py_ssize_t[::1] chosen,
):
    """Return the product B' diag(weight) dense[chosen]'."""
    cdef Py_ssize_t size = chosen.shape[0], i, a, j
    result = np.zeros((n_columns, size))
    cdef double[:, ::1] out = result
    cdef double[::1] row = np.empty(size)
    cdef const double* weighted = &row[0]
    cdef double* own
    cdef double x
    with nogil:
        for i in range(codes.shape[0]):
            for j in range(size):
                row[j] = weight[i] * dense[chosen[j], i]
            for a in range(codes.shape[1]):
                x, own = values[i, a], &out[codes[i, a], 0]
                for j in range(size):
                    own[j] += x * weighted[j]
    return result


def cross(
    const int[:, ::1] codes,
    const double[:, ::1] values,
    int n_columns,
    const double[::1] weight,
    const int[:, ::1] other_codes,
    const double[:, ::1] other_values,
    int other_columns,
    bint upper,
):
    """Return B' diag(weight) C. With ``upper``, C is B and only the upper triangle is filled."""
    result = np.zeros((n_columns, other_columns))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t width = other_codes.shape[1], i, a, b
    cdef const int* places
    cdef const double* theirs
    cdef double* own
    cdef double x
    with nogil:
        for i in range(codes.shape[0]):
            places, theirs = &other_codes[i, 0], &other_values[i, 0]
            for a in range(codes.shape[1]):
                x, own = weight[i] * values[i, a], &out[codes[i, a], 0]
                for b in range(a if upper else 0, width):
                    own[places[b]] += x * theirs[b]
    return result
