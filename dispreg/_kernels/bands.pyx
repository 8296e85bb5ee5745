# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops multiply by a band matrix B, whose row i holds values[i] from column start[i] on."""

import numpy as np


def times(const int[::1] start, const double[:, ::1] values, const double[::1] coef):
    """Return the product B coef."""
    result = np.empty(start.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, a
    cdef double total
    with nogil:
        for i in range(start.shape[0]):
            total = 0
            for a in range(values.shape[1]):
                total += values[i, a] * coef[start[i] + a]
            out[i] = total
    return result


def unpacked(const int[::1] start, const double[:, ::1] values, int n_columns):
    """Return the transpose of B as a dense array."""
    result = np.zeros((n_columns, start.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, a
    with nogil:
        for i in range(start.shape[0]):
            for a in range(values.shape[1]):
                out[start[i] + a, i] = values[i, a]
    return result


def after_dense(
    const double[:, :] dense,
    const Py_ssize_t[::1] chosen,
    const double[::1] weight,
    const int[::1] start,
    const double[:, ::1] values,
    int n_columns,
):
    """Return the product dense[chosen] diag(weight) B."""
    result = np.zeros((chosen.shape[0], n_columns))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, j
    cdef const double* x
    with nogil:
        for j in range(chosen.shape[0]):
            x = &dense[chosen[j], 0]
            for i in range(start.shape[0]):
                add_scaled(&out[j, start[i]], x[i] * weight[i], &values[i, 0], values.shape[1])
    return result


def totals(
    const double[::1] weight, const int[::1] start, const double[:, ::1] values, int n_columns
):
    """Return weight' B, the weighted sum of each column of B."""
    result = np.zeros(n_columns)
    cdef double[::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(start.shape[0]):
            add_scaled(&out[start[i]], weight[i], &values[i, 0], values.shape[1])
    return result


def cross(
    const int[::1] start,
    const double[:, ::1] values,
    int n_columns,
    const double[::1] weight,
    const int[::1] other_start,
    const double[:, ::1] other_values,
    int other_columns,
):
    """Return B' diag(weight) C, where the banded matrix C is given by the ``other`` arguments."""
    result = np.zeros((n_columns, other_columns))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, a
    with nogil:
        for i in range(start.shape[0]):
            for a in range(values.shape[1]):
                add_scaled(
                    &out[start[i] + a, other_start[i]],
                    weight[i] * values[i, a],
                    &other_values[i, 0],
                    other_values.shape[1],
                )
    return result


cdef inline void add_scaled(double* out, double factor, const double* x, Py_ssize_t n) noexcept nogil:
    cdef Py_ssize_t b
    cdef double x0, x1, x2, x3
    # The loop is unrolled for the four values of a cubic spline, so that the compiler may vectorise
    # it.
    if n == 4:
        x0, x1, x2, x3 = x[0], x[1], x[2], x[3]
        out[0] += factor * x0
        out[1] += factor * x1
        out[2] += factor * x2
        out[3] += factor * x3
    else:
        for b in range(n):
            out[b] += factor * x[b]
