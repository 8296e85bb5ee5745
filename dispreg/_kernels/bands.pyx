# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops multiply by a band matrix B, whose row i holds values[i] from column start[i] on.

If ``values`` is None, row i holds a single 1. A product with B is then a sum for each column.
"""

from libc.stdint cimport uint64_t
from libc.string cimport memcmp, memcpy

import numpy as np

# This is 2^64 over the golden ratio, the multiplier of Fibonacci hashing.
cdef uint64_t GOLDEN = 0x9E3779B97F4A7C15ULL

cdef enum:
    # The places of this many rows are read before any of their sums is written. Some processors
    # make each read wait until the place of the last write is known, and on an AMD EPYC a sum by
    # value took 2.7 times as long one row at a time.
    BLOCK = 8


# This points to a band matrix. A null ``start`` stands for zeros, and null ``values`` for ones.
cdef struct Basis:
    const int* start
    const double* values
    Py_ssize_t width


def add_times(
    const int[::1] start, const double[:, ::1] values, const double[::1] coef, double[::1] out
):
    """Add the product B coef to ``out``."""
    cdef Py_ssize_t i, a
    cdef double total
    with nogil:
        if values is None:
            for i in range(start.shape[0]):
                out[i] += coef[start[i]]
        else:
            for i in range(start.shape[0]):
                total = 0
                for a in range(values.shape[1]):
                    total += values[i, a] * coef[start[i] + a]
                out[i] += total


def unpacked(const int[::1] start, const double[:, ::1] values, int n_columns):
    """Return the transpose of B as a dense array."""
    result = np.zeros((n_columns, start.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, a
    with nogil:
        for i in range(start.shape[0]):
            if values is None:
                out[start[i], i] = 1
            else:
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
    cdef Basis band = as_basis(start, values)
    cdef Basis column = Basis(NULL, NULL, 1)
    cdef Py_ssize_t j
    with nogil:
        for j in range(chosen.shape[0]):
            column.values = &dense[chosen[j], 0]
            add_cross(&out[j, 0], n_columns, column, band, &weight[0], start.shape[0])
    return result


def totals(
    const double[::1] weight, const int[::1] start, const double[:, ::1] values, int n_columns
):
    """Return weight' B, the weighted sum of each column of B."""
    result = np.zeros(n_columns)
    cdef double[::1] out = result
    cdef Basis band = as_basis(start, values)
    cdef Basis ones = Basis(NULL, NULL, 1)
    with nogil:
        add_cross(&out[0], n_columns, ones, band, &weight[0], start.shape[0])
    return result


def cross(
    const int[::1] start,
    const double[:, ::1] values,
    int n_columns,
    const double[::1] weight,
    const int[::1] right_start,
    const double[:, ::1] right_values,
    int right_columns,
):
    """Return B' diag(weight) C, where the band matrix C is given by the ``right`` arguments."""
    if right_values is None and values is not None:
        # The innermost loop runs over the right band's values, so the wider band is put there.
        return cross(right_start, None, right_columns, weight, start, values, n_columns).T
    result = np.zeros((n_columns, right_columns))
    cdef double[:, ::1] out = result
    cdef Basis left = as_basis(start, values)
    cdef Basis right = as_basis(right_start, right_values)
    with nogil:
        add_cross(&out[0, 0], right_columns, left, right, &weight[0], start.shape[0])
    return result


def distinct_rows(const int[::1] start, const double[:, ::1] values, int most):
    """Number the distinct rows of B in order of appearance. Equal rows agree in every bit.

    Return each row's number and the first row with each number, or None if there are more than
    ``most`` distinct rows.
    """
    # The hash table is at most a quarter full, and a taken slot passes a row on to the next one.
    cdef int n_bits = (4 * <object>most).bit_length()
    cdef int[::1] slots = np.full(1 << n_bits, -1, dtype=np.intc)
    code_array = np.empty(start.shape[0], dtype=np.intc)
    first_array = np.empty(most + 1, dtype=np.intp)
    cdef int[::1] codes = code_array
    cdef Py_ssize_t[::1] first_rows = first_array
    cdef Py_ssize_t i, a, slot, earlier
    cdef size_t row_bytes = values.shape[1] * sizeof(double)
    cdef uint64_t key, bits
    cdef int count = 0
    with nogil:
        for i in range(start.shape[0]):
            key = start[i]
            for a in range(values.shape[1]):
                memcpy(&bits, &values[i, a], sizeof(double))
                key = (key ^ (key >> 32) ^ bits) * GOLDEN
            slot = key >> (64 - n_bits)
            while slots[slot] >= 0:
                earlier = first_rows[slots[slot]]
                if start[earlier] == start[i]:
                    if memcmp(&values[earlier, 0], &values[i, 0], row_bytes) == 0:
                        break
                slot = (slot + 1) & (slots.shape[0] - 1)
            if slots[slot] < 0:
                slots[slot] = count
                first_rows[count] = i
                count += 1
                if count > most:
                    break
            codes[i] = slots[slot]
    return None if count > most else (code_array, first_array[:count])


cdef Basis as_basis(const int[::1] start, const double[:, ::1] values) noexcept:
    if values is None:
        return Basis(&start[0], NULL, 1)
    return Basis(&start[0], &values[0, 0], values.shape[1])


cdef void add_cross(
    double* out, Py_ssize_t stride, Basis left, Basis right, const double* weight, Py_ssize_t n_rows
) noexcept nogil:
    """Add left' diag(weight) right to the matrix ``out``, whose rows are ``stride`` apart.

    If the left band is wider than 1, the right one must have values.
    """
    cdef Py_ssize_t n_done = 0
    cdef Py_ssize_t i, a
    if left.width > 1:
        for i in range(n_rows):
            for a in range(left.width):
                add_scaled(
                    out + (left.start[i] + a) * stride + right.start[i],
                    weight[i] * left.values[i * left.width + a],
                    right.values + i * right.width,
                    right.width,
                )
        return
    if right.width == 1 or right.width == 4:
        n_done = n_rows - n_rows % BLOCK
        add_blocks(out, stride, left, right, weight, n_done)
    for i in range(n_done, n_rows):
        add_row(out + place_of(stride, left, right, i), left, right, weight[i], i)


cdef inline void add_blocks(
    double* out, Py_ssize_t stride, Basis left, Basis right, const double* weight, Py_ssize_t n_rows
) noexcept nogil:
    """Do the work of ``add_cross`` for whole blocks of rows.

    The left band has width 1, and the right one has width 1 or is a cubic spline.
    """
    cdef Py_ssize_t places[BLOCK]
    cdef double amounts[BLOCK]
    cdef Py_ssize_t block, i, k
    for block in range(n_rows // BLOCK):
        for k in range(BLOCK):
            i = block * BLOCK + k
            places[k] = place_of(stride, left, right, i)
            amounts[k] = weight[i] if left.values == NULL else weight[i] * left.values[i]
        if right.values == NULL:
            for k in range(BLOCK):
                out[places[k]] += amounts[k]
        elif right.width == 1:
            for k in range(BLOCK):
                out[places[k]] += amounts[k] * right.values[block * BLOCK + k]
        else:
            for k in range(BLOCK):
                add_scaled(out + places[k], amounts[k], right.values + 4 * (block * BLOCK + k), 4)


cdef inline Py_ssize_t place_of(
    Py_ssize_t stride, Basis left, Basis right, Py_ssize_t i
) noexcept nogil:
    """Return the first entry of the cross product to which row i adds."""
    return right.start[i] if left.start == NULL else left.start[i] * stride + right.start[i]


cdef inline void add_row(
    double* out, Basis left, Basis right, double weight, Py_ssize_t i
) noexcept nogil:
    """Add the weighted product of the two bands' values in row i. The left band has width 1."""
    cdef double amount = weight if left.values == NULL else weight * left.values[i]
    if right.values == NULL:
        out[0] += amount
    else:
        add_scaled(out, amount, right.values + i * right.width, right.width)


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
