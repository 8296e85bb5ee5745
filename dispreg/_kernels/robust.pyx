# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops give robustness weights, and the moments of weighted scores under a distribution.

r is the mean's score over its standard deviation, and u the dispersion's score. Their weighted
forms are a = v1(r) r and b = v2(r) u. Moments come in the order of
``_objective.robust_moments.Moments``.
"""

from libc.math cimport exp, floor, fmin, isfinite, sqrt

import numpy as np

include "poisson.pxi"

cdef enum:
    # The weighted scores a and b have 2 means, 4 covariances with r and u, and 3 with each other.
    N_MOMENTS = 9
    # A sum over counts takes at most this many terms on each side of the mean, to bound its cost.
    MOST_TERMS = 5000

# A sum over counts stops where the log-mass is this far below that at the mean, which is a ratio of
# about 2e-12.
cdef double NEGLIGIBLE = -27


# With h = min(1, c / |r|) for a tuning constant c, these curves are h, h^2 and Tukey's bisquare.
cpdef enum Curve:
    HUBER
    HUBER_SQUARED
    BISQUARE


cdef struct Psi:
    Curve mean_curve
    Curve dispersion_curve
    # These hold 1 / c^2 for the tuning constants c of the mean and of the dispersion.
    double mean_inverse
    double dispersion_inverse


cdef inline double weight(Curve curve, double ratio) noexcept nogil:
    """Return the curve's weight where (r / c)^2 equals the ratio."""
    if curve == BISQUARE:
        return (1 - ratio) * (1 - ratio) if ratio < 1 else 0
    if ratio <= 1:
        return 1
    return 1 / sqrt(ratio) if curve == HUBER else 1 / ratio


cdef inline double mean_weight(Psi psi, double r) noexcept nogil:
    return weight(psi.mean_curve, r * r * psi.mean_inverse)


cdef inline double dispersion_weight(Psi psi, double r) noexcept nogil:
    return weight(psi.dispersion_curve, r * r * psi.dispersion_inverse)


cdef Psi make_psi(curves, constants):
    return Psi(curves[0], curves[1], constants[0] ** -2.0, constants[1] ** -2.0)


def weights(const double[::1] residuals, curves, constants):
    """Return two rows: each residual's robustness weight v1 for the mean, and v2 for dispersion."""
    cdef Psi psi = make_psi(curves, constants)
    result = np.empty((2, residuals.shape[0]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i
    with nogil:
        for i in range(residuals.shape[0]):
            out[0, i] = mean_weight(psi, residuals[i])
            out[1, i] = dispersion_weight(psi, residuals[i])
    return result


cdef struct Sums:
    double total, r, u, a, b, ar, bu, au, br, aa, ab, bb


cdef inline void add(Sums* s, Psi psi, double mass, double r, double u, bint full) noexcept nogil:
    cdef double a = mean_weight(psi, r) * r, b = dispersion_weight(psi, r) * u
    cdef double ma = mass * a, mb = mass * b
    s.total += mass
    s.r += mass * r
    s.u += mass * u
    s.a += ma
    s.b += mb
    s.ar += ma * r
    s.bu += mb * u
    if full:
        s.au += ma * u
        s.br += mb * r
        s.aa += ma * a
        s.ab += ma * b
        s.bb += mb * b


cdef inline void store(Sums s, double[:, ::1] out, Py_ssize_t i) noexcept nogil:
    cdef double per_mass = 1 / s.total, a = s.a * per_mass, b = s.b * per_mass
    out[0, i], out[1, i] = a, b
    out[2, i], out[3, i] = (s.ar - a * s.r) * per_mass, (s.bu - b * s.u) * per_mass
    if out.shape[0] == N_MOMENTS:
        out[4, i], out[5, i] = (s.au - a * s.u) * per_mass, (s.br - b * s.r) * per_mass
        out[6, i], out[8, i] = s.aa * per_mass - a * a, s.bb * per_mass - b * b
        out[7, i] = s.ab * per_mass - a * b


def moments_at_nodes(
    const double[:, ::1] mass, const double[:, ::1] r, const double[:, ::1] u, curves, constants
):
    """Return the moments of the weighted scores, from one quadrature rule for each row."""
    cdef Psi psi = make_psi(curves, constants)
    result = np.empty((N_MOMENTS, mass.shape[0]))
    cdef double[:, ::1] out = result
    cdef Sums sums
    cdef Py_ssize_t i, k
    for i in range(mass.shape[0]):
        sums = Sums(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
        for k in range(mass.shape[1]):
            add(&sums, psi, mass[i, k], r[i, k], u[i, k], True)
        store(sums, out, i)
    return result


def moments_of_counts(
    const double[::1] means,
    const double[::1] dispersions,
    const double[::1] trials,
    curves,
    constants,
    bint full,
):
    """Return the moments of the weighted scores under the normalised double binomial.

    Infinite trials give the double Poisson. The sum runs outwards from the mean. Where the mass
    changes slowly a cell of counts is taken at its middle, which bounds the work. Without ``full``
    only the first four moments are computed.
    """
    cdef Psi psi = make_psi(curves, constants)
    result = np.empty((N_MOMENTS if full else 4, means.shape[0]))
    cdef double[:, ::1] out = result
    cdef double mean, phi, top, log_mean, log_rest, precision, inverse_spread, fineness
    cdef double edge, width, count, half, saturated, log_mass, peak, room
    cdef bint bounded
    cdef int direction, n_terms
    cdef Sums sums
    cdef Py_ssize_t i
    # Huber's weights have kinks, so their sums need narrower cells than the bisquare's.
    fineness = 12 if psi.mean_curve == psi.dispersion_curve == BISQUARE else 32
    with nogil:
        for i in range(means.shape[0]):
            mean, phi, top = means[i], dispersions[i], trials[i]
            bounded, precision = isfinite(top), 1 / phi
            log_mean, log_rest = log(mean), log(top - mean) if bounded else 0
            inverse_spread = 1 / sqrt(phi * mean * (1 - mean / top))
            sums = Sums(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
            peak = 1
            for direction in range(1, -2, -2):
                edge = fmin(floor(mean + 0.5), floor(top)) - (direction < 0)
                for n_terms in range(MOST_TERMS):
                    if edge < 0 or edge > top:
                        break
                    width, room = 1, edge if edge < top - edge else top - edge
                    if room > 48 and phi * room > 4 * fineness * fineness:
                        width = floor(fmin(room / 24, sqrt(phi * room) / fineness))
                    count = edge + direction * (width - 1) / 2
                    half = saturated = 0
                    add_poisson_terms(count, mean, log_mean, &half, &saturated)
                    if bounded:
                        add_poisson_terms(top - count, top - mean, log_rest, &half, &saturated)
                    half *= precision
                    if peak > 0:
                        peak = saturated - half
                    log_mass = saturated - half - peak
                    if log_mass < NEGLIGIBLE and n_terms > 0:
                        break
                    add(
                        &sums, psi, width * exp(log_mass if log_mass < 300 else 300),
                        (count - mean) * inverse_spread, half - 0.5, full,
                    )
                    edge += direction * width
            store(sums, out, i)
    return result


def interpolate(const double[:, :, :] tables, const double[:, ::1] places):
    """Interpolate each table bilinearly at fractional (row, column) places.

    The places must lie before the table's last row and column.
    """
    result = np.empty((tables.shape[0], places.shape[1]))
    cdef double[:, ::1] out = result
    cdef Py_ssize_t i, k, a, b
    cdef double down, across, upper, lower
    with nogil:
        for i in range(places.shape[1]):
            a, b = <Py_ssize_t>places[0, i], <Py_ssize_t>places[1, i]
            down, across = places[0, i] - a, places[1, i] - b
            for k in range(tables.shape[0]):
                upper = tables[k, a, b] + across * (tables[k, a, b + 1] - tables[k, a, b])
                lower = tables[k, a + 1, b] + across * (tables[k, a + 1, b + 1] - tables[k, a + 1, b])
                out[k, i] = upper + down * (lower - upper)
    return result
