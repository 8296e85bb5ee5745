# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Weighted column sums over a design matrix."""

from libc.math cimport fabs, sqrt

import numpy as np

cdef enum:
    LANES = 8  # independent partial sums, so that the compiler may vectorise


def score_and_spread(
    const double[:, ::1] columns, const double[::1] score, const double[::1] weight, bint centred
):
    """Rows: sum(score x), the weighted centre of x, and sqrt(sum(weight (x - centre)^2)).

    With ``centred`` the first column is the intercept, and the others are centred. The spread
    is 0 where rounding is all that is left of it.
    """
    cdef Py_ssize_t n_rows = columns.shape[1], whole = n_rows - n_rows % LANES, block, i, j, lane
    result = np.zeros((3, columns.shape[0]))
    cdef double[:, ::1] out = result
    cdef double sums[3][LANES]
    cdef double total = 0, first, second, variance
    cdef const double* x
    with nogil:
        for j in range(columns.shape[0]):
            x = &columns[j, 0]
            for lane in range(LANES):
                sums[0][lane] = sums[1][lane] = sums[2][lane] = 0
            for block in range(whole // LANES):
                i = block * LANES
                for lane in range(LANES):
                    sums[0][lane] += score[i + lane] * x[i + lane]
                    sums[1][lane] += weight[i + lane] * x[i + lane]
                    sums[2][lane] += weight[i + lane] * x[i + lane] * x[i + lane]
            first = second = 0
            for i in range(whole, n_rows):
                out[0, j] += score[i] * x[i]
                first += weight[i] * x[i]
                second += weight[i] * x[i] * x[i]
            for lane in range(LANES):
                out[0, j] += sums[0][lane]
                first += sums[1][lane]
                second += sums[2][lane]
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
