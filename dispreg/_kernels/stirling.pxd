cdef struct Remainder:
    double value
    double first
    double second

cdef Remainder remainder_at(double a) noexcept nogil
