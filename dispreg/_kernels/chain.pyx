# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The chain rule from a family's derivatives to those on the two linear predictors."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs

import numpy as np

cdef enum:
    N_INPUTS = 14
    TILE = 128


cdef inline void first_order(
    double* out, const double* share, const double* slope, const double* score, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = share[i] * slope[i] * score[i]


cdef inline void second_order(
    double* out, const double* share, const double* a, const double* term, const double* b, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = share[i] * (a[i] * term[i] * b[i])


cdef inline void less_bending(
    double* out, const double* share, const double* bend, const double* score, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] -= share[i] * (bend[i] * score[i])


cdef inline double dot(const double* x, const double* y, int n) noexcept nogil:
    """With four separate sums, which the compiler may keep in vector registers."""
    cdef double sums[4]
    cdef int i, k
    sums[:] = [0, 0, 0, 0]
    for i in range(n // 4):
        for k in range(4):
            sums[k] += x[4 * i + k] * y[4 * i + k]
    for i in range(n - n % 4, n):
        sums[0] += x[i] * y[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


def chain(
    tuple inputs, double[:, ::1] information, double[:, ::1] rest, Py_ssize_t start, Py_ssize_t n_rows
):
    """Fill the two arrays' columns from ``start`` on, and return the sum of share times value.

    ``inputs`` are arrays or numbers: the share, the value, 2 scores, 3 observed and 3 expected
    informations, and the two slopes of mu and of log(phi). The rows of ``information`` are each
    part's expected one; ``rest`` has the 2 scores, the 3 observed, and the mixed expected one.
    """
    cdef double constants[N_INPUTS][TILE]
    cdef const double* x[N_INPUTS]
    cdef bint varies[N_INPUTS]
    cdef Py_buffer buffers[N_INPUTS]
    cdef int i, k, n, n_buffers = 0
    cdef Py_ssize_t stop = start + n_rows
    cdef double constant, total = 0
    try:
        for k in range(N_INPUTS):
            item = inputs[k]
            if type(item) is not float:
                item = np.asarray(item, dtype=float, order="C")
            varies[k] = type(item) is not float and item.ndim
            if varies[k]:
                if item.shape != (n_rows,):
                    raise ValueError("A family must return one value per row, or a number.")
                PyObject_GetBuffer(item, &buffers[n_buffers], PyBUF_C_CONTIGUOUS)
                x[k] = <const double*>buffers[n_buffers].buf
                n_buffers += 1
            else:
                x[k], constant = constants[k], item
                for i in range(TILE):
                    constants[k][i] = constant
        with nogil:
            while start < stop:
                n = <int>min(stop - start, TILE)
                total += dot(x[0], x[1], n)
                first_order(&rest[0, start], x[0], x[10], x[2], n)
                first_order(&rest[1, start], x[0], x[12], x[3], n)
                second_order(&rest[2, start], x[0], x[10], x[4], x[10], n)
                less_bending(&rest[2, start], x[0], x[11], x[2], n)
                second_order(&rest[3, start], x[0], x[10], x[5], x[12], n)
                second_order(&rest[4, start], x[0], x[12], x[6], x[12], n)
                less_bending(&rest[4, start], x[0], x[13], x[3], n)
                second_order(&information[0, start], x[0], x[10], x[7], x[10], n)
                second_order(&rest[5, start], x[0], x[10], x[8], x[12], n)
                second_order(&information[1, start], x[0], x[12], x[9], x[12], n)
                for k in range(N_INPUTS):
                    x[k] += n * varies[k]
                start += n
    finally:
        for k in range(n_buffers):
            PyBuffer_Release(&buffers[k])
    return total


def within(const double[::1] values, double low, double high):
    """Whether every value lies strictly between the two. NaN does not."""
    cdef Py_ssize_t i
    cdef bint inside = True
    with nogil:
        for i in range(values.shape[0]):
            if not low < values[i] < high:
                inside = False
                break
    return inside


def largest_change(const double[:, :] old, const double[:, :] new, const double[::1] totals):
    """The largest relative change, ignoring what is nothing beside its contiguous row's total."""
    cdef double floor, largest = 0
    cdef const double* before
    cdef const double* after
    cdef Py_ssize_t row, i, n = old.shape[1]
    with nogil:
        for row in range(old.shape[0]):
            before, after = &old[row, 0], &new[row, 0]
            floor = 1e-30 * totals[row]
            for i in range(n):
                if fabs(after[i] - before[i]) > largest * (before[i] + floor):
                    largest = fabs(after[i] - before[i]) / (before[i] + floor)
    return largest
