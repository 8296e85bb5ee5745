# These functions give the terms of a double Poisson's log-mass. The file is included, not imported,
# so that the compiler can inline them.

from libc.math cimport M_PI, fmax, log, log1p

from dispreg._kernels.stirling cimport remainder_at

cdef enum:
    # Logarithms and saturated log-masses are tabulated for counts below this, which covers most
    # data with 64 kB of tables.
    TABULATED = 4096


cdef inline double saturated_at(double count) noexcept nogil:
    return -log(2 * M_PI * count) / 2 - remainder_at(count).value if count > 0 else 0


cdef double[TABULATED] LOGS
cdef double[TABULATED] SATURATED
cdef int index
for index in range(TABULATED):
    LOGS[index], SATURATED[index] = log(fmax(index, 1)), saturated_at(index)


cdef inline void add_poisson_terms(
    double count, double mean, double log_mean, double* half_deviance, double* saturated
) noexcept nogil:
    cdef int whole = <int>count if count < TABULATED else 0
    if whole == count:
        half_deviance[0] += count * (LOGS[whole] - log_mean) - (count - mean)
        saturated[0] += SATURATED[whole]
    else:
        half_deviance[0] += count * log1p((count - mean) / mean) - (count - mean)
        saturated[0] += saturated_at(count)
