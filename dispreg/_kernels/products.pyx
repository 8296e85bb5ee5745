# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops multiply by dense design columns, the contiguous ``chosen`` rows of an array."""

from libc.math cimport sqrt
from libc.stdlib cimport free, malloc

import numpy as np

cdef extern from "wide.h" nogil:
    bint wide_available()
    void wide_sums(const double**, const double*, const double*, Py_ssize_t, double[3][3])
    void wide_dots(const double**, const double**, Py_ssize_t, const double*, double[3][3])
    void wide_multiply(const double*, const double*, Py_ssize_t, double*)

cdef enum:
    # A cross product takes this many rows at a time, so that columns that it reads again are still
    # in the nearest CPU cache.
    TILE = 512
    # Matrix-vector products and column sums take this many rows at a time, since only a few vectors
    # need to stay in the cache.
    LONG_TILE = 4096
    # One 64-byte line of the CPU cache holds this many doubles.
    LINE = 8

# This says whether the CPU can run the vector loops of wide.h.
cdef bint VECTORS = wide_available()
HAS_VECTORS = VECTORS


cdef inline Py_ssize_t vector_rows(Py_ssize_t n_rows) noexcept nogil:
    return n_rows - n_rows % 4 if VECTORS else 0


cdef struct Columns:
    const char* data
    Py_ssize_t stride
    const Py_ssize_t* chosen
    Py_ssize_t size


cdef int check_contiguous(const double[:, :] array) except -1:
    if array.shape[0] and array.shape[1] > 1 and array.strides[1] != sizeof(double):
        raise ValueError("Each row of the array must be contiguous.")
    return 0


cdef Columns columns_of(const double[:, :] array, const Py_ssize_t[::1] chosen) except *:
    check_contiguous(array)
    return Columns(<const char*>&array[0, 0], array.strides[0], &chosen[0], chosen.shape[0])


cdef inline const double* column(Columns* x, Py_ssize_t j, Py_ssize_t start) noexcept nogil:
    """Return a pointer to row ``start`` of column j.

    Columns are processed in threes, so an index past the end gives the last column again.
    """
    return <const double*>(x.data + x.chosen[min(j, x.size - 1)] * x.stride) + start


cdef inline Py_ssize_t padded(Py_ssize_t n_rows) noexcept nogil:
    """Round a column's length up to an odd number of cache lines.

    Neighbouring columns then do not compete for the same places in the cache.
    """
    return LINE * (n_rows // LINE + 1 | 1)


cdef inline Py_ssize_t to_next_line(const double* place) noexcept nogil:
    return LINE - <size_t>place // sizeof(double) % LINE


def aligned_empty(Py_ssize_t n_columns, Py_ssize_t n_rows):
    """Allocate an array for design columns. If they are long, each starts on a cache line."""
    if n_rows < TILE:
        return np.empty((n_columns, n_rows))
    cdef Py_ssize_t width = padded(n_rows)
    room = np.empty(n_columns * width + LINE)
    cdef double[::1] view = room
    cdef Py_ssize_t skip = to_next_line(&view[0])
    return room[skip : skip + n_columns * width].reshape(n_columns, width)[:, :n_rows]


def times(const double[:, :] array, const Py_ssize_t[::1] chosen, const double[:] coef):
    """Return the linear combination of the chosen columns with these coefficients."""
    cdef Py_ssize_t n = array.shape[1], start = 0, count, i, j
    cdef Columns x = columns_of(array, chosen)
    result = np.empty(n)
    cdef double[::1] total = result
    cdef const double* first
    cdef const double* second
    cdef const double* third
    cdef double* out
    cdef double a, b, c
    with nogil:
        while start < n:
            count, out = min(n - start, LONG_TILE), &total[start]
            for i in range(count):
                out[i] = 0
            for j in range(0, x.size, 3):
                first, a = column(&x, j, start), coef[j]
                second, b = column(&x, j + 1, start), coef[j + 1] if j + 1 < x.size else 0
                third, c = column(&x, j + 2, start), coef[j + 2] if j + 2 < x.size else 0
                for i in range(count):
                    out[i] += a * first[i] + b * second[i] + c * third[i]
            start += count
    return result


def sums(
    const double[:, :] array,
    const Py_ssize_t[::1] chosen,
    const double[:, :] scores,
    const double[:, :] weights,
):
    """Return sum(score x), sum(weight x) and sum(weight x^2) for each row of scores and weights."""
    cdef Py_ssize_t n = array.shape[1], start = 0, count, part, i, j, k, l
    cdef Columns x = columns_of(array, chosen)
    check_contiguous(scores)
    check_contiguous(weights)
    result = np.zeros((scores.shape[0], 3, x.size))
    cdef double[:, :, ::1] out = result
    cdef const double* three[3]
    cdef const double* score
    cdef const double* weight
    cdef double found[3][3]
    with nogil:
        while start < n:
            count = min(n - start, LONG_TILE)
            for j in range(0, x.size, 3):
                for k in range(3):
                    three[k] = column(&x, j + k, start)
                for part in range(scores.shape[0]):
                    score, weight = &scores[part, start], &weights[part, start]
                    if VECTORS:
                        wide_sums(three, score, weight, count, found)
                    for k in range(min(3, x.size - j)):
                        if not VECTORS:
                            found[k][0] = found[k][1] = found[k][2] = 0
                        for i in range(vector_rows(count), count):
                            found[k][0] += score[i] * three[k][i]
                            found[k][1] += weight[i] * three[k][i]
                            found[k][2] += weight[i] * three[k][i] * three[k][i]
                        for l in range(3):
                            out[part, l, j + k] += found[k][l]
            start += count
    return result


def centre_and_scale(const double[:, ::1] sums, bint centred):
    """Turn each column x's sums into its score, weighted centre and scale.

    The three rows are sum(score x), the centre, and sqrt(sum(weight (x - centre)^2)). With
    ``centred`` the first column is the intercept, and the others are centred. The scale is 0 where
    it is no more than rounding error.
    """
    result = np.zeros((3, sums.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t j
    cdef double variance
    for j in range(sums.shape[1]):
        out[0, j] = sums[0, j]
        if centred and j:
            out[1, j] = sums[1, j] / sums[1, 0]
        variance = sums[2, j] - sums[1, j] * out[1, j]
        out[2, j] = sqrt(variance) if variance > 1e-13 * sums[2, j] else 0
    return result


def cross(
    const double[:, :] left,
    const Py_ssize_t[::1] left_chosen,
    const double[:, :] right,
    const Py_ssize_t[::1] right_chosen,
    const double[::1] weight,
    bint symmetric,
):
    """Return left diag(weight) right', for a ``left`` of few columns. It needs ``HAS_VECTORS``."""
    cdef Columns x = columns_of(left, left_chosen), z = columns_of(right, right_chosen)
    cdef Py_ssize_t n = weight.shape[0], whole = vector_rows(n), start = 0, count, a, b, i, k, l
    result = np.zeros((x.size, z.size))
    if not x.size or not z.size:
        return result
    cdef double[:, ::1] out = result
    cdef Py_ssize_t width = padded(min(n, TILE))
    cdef double* room = <double*>malloc((x.size * width + LINE) * sizeof(double))
    if room == NULL:
        raise MemoryError
    cdef double* weighted = room + to_next_line(room)
    cdef const double* ours[3]
    cdef const double* theirs[3]
    cdef const double* ahead
    cdef double found[3][3]
    with nogil:
        while start < whole:
            count = min(whole - start, TILE)
            for a in range(x.size):
                wide_multiply(column(&x, a, start), &weight[start], count, weighted + a * width)
            for b in range(0, z.size, 3):
                for l in range(3):
                    theirs[l] = column(&z, b + l, start)
                for a in range(0, b + 1 if symmetric else x.size, 3):
                    for k in range(3):
                        ours[k] = weighted + min(a + k, x.size - 1) * width
                    # While the current columns are multiplied, one that is needed soon is
                    # prefetched.
                    if symmetric:
                        ahead = column(&z, b + a // 3 % 3, start + TILE)
                    elif a < 9:
                        ahead = column(&z, b + 3 + a // 3, start)
                    else:
                        ahead = column(&x, b + a // 3 % 3, start + TILE)
                    wide_dots(ours, theirs, count, ahead, found)
                    for k in range(min(3, x.size - a)):
                        for l in range(min(3, z.size - b)):
                            out[a + k, b + l] += found[k][l]
            start += count
        free(room)
        for a in range(x.size):
            for b in range(z.size):
                if symmetric and b < a:
                    out[a, b] = out[b, a]
                    continue
                for i in range(whole, n):
                    out[a, b] += column(&x, a, i)[0] * weight[i] * column(&z, b, i)[0]
    return result
