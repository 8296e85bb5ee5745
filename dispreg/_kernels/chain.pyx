# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The chain rule turns a family's derivatives into derivatives in the linear predictors."""

from cpython.buffer cimport PyBUF_C_CONTIGUOUS, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs

import numpy as np

cdef enum:
    # A family may have this many parameters. The limit lets the work arrays live on the stack.
    MOST_PARTS = 6
    # A family of K parameters gives 2 + 3 K + K (K + 1) input arrays, which ``chain`` lists.
    MOST_INPUTS = 2 + MOST_PARTS * (MOST_PARTS + 4)
    # Rows are processed this many at a time, so that all their inputs stay in the CPU cache.
    TILE = 128


cdef inline void first_order(
    double* out, const double* weight, const double* first, const double* score, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = weight[i] * first[i] * score[i]


cdef inline void second_order(
    double* out, const double* weight, const double* a, const double* term, const double* b, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] = weight[i] * (a[i] * term[i] * b[i])


cdef inline void less_link_curvature(
    double* out, const double* weight, const double* second, const double* score, int n
) noexcept nogil:
    cdef int i
    for i in range(n):
        out[i] -= weight[i] * (second[i] * score[i])


cdef inline double dot(const double* x, const double* y, int n) noexcept nogil:
    """Return x'y, using four separate sums that the compiler may keep in vector registers."""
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
    """Fill the two arrays' columns from ``start`` on, and return the sum of weight times value.

    For K parts and their T = K (K + 1) / 2 pairs, ``inputs`` are arrays or numbers: the case
    weight, the value, K scores, T observed and T expected informations, and each link's first and
    second derivative. The rows of ``information`` are each part's expected one; ``rest`` has the
    scores, the observed informations, and the mixed expected ones.
    """
    cdef int n_parts = information.shape[0], n_pairs = n_parts * (n_parts + 1) // 2
    cdef int n_inputs = 2 + 3 * n_parts + 2 * n_pairs
    if n_parts > MOST_PARTS:
        raise ValueError(f"A family can have at most {MOST_PARTS} parameters.")
    if len(inputs) != n_inputs:
        raise ValueError(
            f"A family with {n_parts} parameters must return {n_parts} scores and {n_pairs} "
            "entries of each information."
        )
    cdef double constants[MOST_INPUTS][TILE]
    cdef const double* x[MOST_INPUTS]
    cdef bint varies[MOST_INPUTS]
    cdef Py_buffer buffers[MOST_INPUTS]
    cdef const double** score = &x[2]
    cdef const double** observed = score + n_parts
    cdef const double** expected = observed + n_pairs
    cdef const double** link = expected + n_pairs
    cdef double* out
    cdef int i, k, n, a, b, pair, n_buffers = 0
    cdef Py_ssize_t stop = start + n_rows
    cdef double constant, total = 0
    try:
        for k in range(n_inputs):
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
                pair = 0
                for a in range(n_parts):
                    first_order(&rest[a, start], x[0], link[2 * a], score[a], n)
                    for b in range(a, n_parts):
                        out = &rest[n_parts + pair, start]
                        second_order(out, x[0], link[2 * a], observed[pair], link[2 * b], n)
                        if a == b:
                            less_link_curvature(out, x[0], link[2 * a + 1], score[a], n)
                            out = &information[a, start]
                        else:
                            out = &rest[n_parts + n_pairs + pair - a - 1, start]
                        second_order(out, x[0], link[2 * a], expected[pair], link[2 * b], n)
                        pair += 1
                for k in range(n_inputs):
                    x[k] += n * varies[k]
                start += n
    finally:
        for k in range(n_buffers):
            PyBuffer_Release(&buffers[k])
    return total


def within(const double[::1] values, double low, double high):
    """Tell whether every value lies strictly between ``low`` and ``high``. NaN does not."""
    cdef Py_ssize_t i
    cdef bint inside = True
    with nogil:
        for i in range(values.shape[0]):
            if not low < values[i] < high:
                inside = False
                break
    return inside


def largest_change(const double[:, :] old, const double[:, :] new, const double[::1] totals):
    """Return the largest relative change between two arrays whose rows are contiguous.

    Entries that are negligible beside their row's total are ignored.
    """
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
