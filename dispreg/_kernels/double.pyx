# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops sum the normalising constant of Efron's double families, and its derivatives.

The mass of a count k is proportional to s(k) exp(-h), where s is the Poisson or binomial mass of
k at a mean of k, and h is half the deviance over phi.
"""

from libc.math cimport exp, floor, fmin, isfinite, sqrt

import numpy as np

include "poisson.pxi"

cdef enum:
    # The sum over counts takes at most this many cells on each side of the mode, to bound its cost.
    MOST_CELLS = 5000

# The sum over counts stops where the log-mass is this far below its peak, since exp(-36) is about
# the rounding error of a double.
cdef double NEGLIGIBLE = -36


cdef struct Row:
    double mean, top, log_mean, log_rest, precision
    # Moments are taken about the likeliest count, with its scaled half deviance h and its log-mass,
    # so that no digits are lost to cancellation.
    double origin, origin_half, peak
    double total, k, h, kk, kh, hh


cdef inline void prepare(Row* row, double mean, double dispersion, double trials) noexcept nogil:
    row.mean, row.top, row.precision = mean, trials, 1 / dispersion
    row.log_mean, row.log_rest = log(mean), log(trials - mean)


cdef inline double log_mass_at(Row* row, double count, double* half) noexcept nogil:
    cdef double saturated = 0
    half[0] = 0
    add_poisson_terms(count, row.mean, row.log_mean, half, &saturated)
    if isfinite(row.top):
        add_poisson_terms(
            fmax(row.top - count, 0), row.top - row.mean, row.log_rest, half, &saturated
        )
    half[0] *= row.precision
    return saturated - half[0]


cdef inline double add(Row* row, double count, double weight) noexcept nogil:
    """Add a count to the sums, and return its log-mass relative to the peak."""
    cdef double h
    cdef double log_mass = log_mass_at(row, count, &h) - row.peak
    cdef double mass = weight * exp(log_mass), k = count - row.origin
    h -= row.origin_half
    row.total += mass
    row.k += mass * k
    row.h += mass * h
    row.kk += mass * k * k
    row.kh += mass * k * h
    row.hh += mass * h * h
    return log_mass


cdef inline double add_cell(Row* row, double middle, double width) noexcept nogil:
    """Add several counts by the three-point Gauss rule for sums."""
    cdef double squared = (3 * width * width - 7) / 20
    cdef double outer = width * (width * width - 1) / (24 * squared)
    add(row, middle - sqrt(squared), outer)
    add(row, middle + sqrt(squared), outer)
    return add(row, middle, width - 2 * outer)


def log_masses(
    const double[:, :] counts,
    const double[::1] means,
    const double[::1] dispersions,
    const double[::1] trials,
):
    """Return the log-masses of the counts, up to a constant in each column.

    Each column of ``counts`` belongs to one row of the sample.
    """
    result = np.empty((counts.shape[0], counts.shape[1]))
    cdef double[:, ::1] out = result
    cdef double half
    cdef Row row
    cdef Py_ssize_t i, k
    with nogil:
        for i in range(counts.shape[1]):
            prepare(&row, means[i], dispersions[i], trials[i])
            for k in range(counts.shape[0]):
                out[k, i] = log_mass_at(&row, counts[k, i], &half)
    return result


def normaliser(const double[::1] means, const double[::1] dispersions, const double[::1] trials):
    """Return six rows: the log of the total mass, E k, E h, Var k, Cov(k, h) and Var h.

    Infinite trials give the double Poisson.
    """
    result = np.empty((6, means.shape[0]))
    cdef double[:, ::1] out = result
    cdef double last, edge, room, width, log_mass, half, k, h
    cdef int direction, n_cells
    cdef Row row
    cdef Py_ssize_t i
    with nogil:
        for i in range(means.shape[0]):
            prepare(&row, means[i], dispersions[i], trials[i])
            row.total = row.k = row.h = row.kk = row.kh = row.hh = 0
            last = floor(row.top + 1e-6)
            row.origin = floor(row.mean)
            row.peak = log_mass_at(&row, row.origin, &row.origin_half)
            if row.origin < last:
                log_mass = log_mass_at(&row, row.origin + 1, &half)
                if log_mass > row.peak:
                    row.origin, row.origin_half, row.peak = row.origin + 1, half, log_mass
            for direction in range(1, -2, -2):
                edge = row.origin - (direction < 0)
                for n_cells in range(MOST_CELLS):
                    if edge < 0 or edge > last:
                        break
                    # Neighbouring counts are summed as one cell. A cell this narrow, relative to
                    # the standard deviation and to the distance from the range's ends, errs by
                    # under 1e-9.
                    room = fmin(edge, last - edge)
                    width = floor(fmin(room / 8, sqrt(room * dispersions[i]) / 3))
                    if width > 3:
                        log_mass = add_cell(&row, edge + direction * (width - 1) / 2, width)
                    else:
                        width, log_mass = 1, add(&row, edge, 1)
                    if n_cells > 2 and not log_mass > NEGLIGIBLE:
                        break
                    edge += direction * width
            k, h = row.k / row.total, row.h / row.total
            out[0, i] = row.peak + log(row.total)
            if isfinite(row.top):
                out[0, i] -= saturated_at(row.top)
            out[1, i], out[2, i] = row.origin + k, row.origin_half + h
            out[3, i] = row.kk / row.total - k * k
            out[4, i] = row.kh / row.total - k * h
            out[5, i] = row.hh / row.total - h * h
    return result
