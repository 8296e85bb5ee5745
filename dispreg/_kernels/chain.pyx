# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""The chain rule from a family's derivatives to those on the two linear predictors."""

from cpython.buffer cimport PyBUF_FORMAT, PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from libc.math cimport fabs

import numpy as np

cdef enum:
    N_INPUTS = 14


cdef struct PerRow:
    const char* data
    Py_ssize_t stride
    double constant


cdef inline double at(PerRow* source, Py_ssize_t i) noexcept nogil:
    return (<const double*>(source.data + i * source.stride))[0]


def chain(tuple inputs, double[:, ::1] out, Py_ssize_t start, Py_ssize_t n_rows):
    """Fill columns of ``out`` from ``start`` on, and return the sum of share times value.

    ``inputs`` are arrays or numbers: the share, the value, 2 scores, 3 observed and 3 expected
    informations, and the two slopes of mu and of log(phi). ``out`` has the 8 derivatives as rows.
    """
    cdef PerRow rows[N_INPUTS]
    cdef Py_buffer buffers[N_INPUTS]
    cdef int k, n_buffers = 0
    cdef Py_ssize_t i, j
    cdef double share, a, b, total = 0
    try:
        for k in range(N_INPUTS):
            item = inputs[k]
            if type(item) is not float:
                item = np.asarray(item, dtype=float)
                if item.ndim:
                    if item.shape != (n_rows,):
                        raise ValueError("A family must return one value per row, or a number.")
                    PyObject_GetBuffer(item, &buffers[n_buffers], PyBUF_STRIDES | PyBUF_FORMAT)
                    rows[k].data = <const char*>buffers[n_buffers].buf
                    rows[k].stride = buffers[n_buffers].strides[0]
                    n_buffers += 1
                    continue
            rows[k].constant = item
            rows[k].data, rows[k].stride = <const char*>&rows[k].constant, 0
        with nogil:
            for i in range(n_rows):
                share, a, b, j = at(&rows[0], i), at(&rows[10], i), at(&rows[12], i), start + i
                total += share * at(&rows[1], i)
                out[0, j] = share * a * at(&rows[2], i)
                out[1, j] = share * b * at(&rows[3], i)
                out[2, j] = share * (a * at(&rows[4], i) * a - at(&rows[11], i) * at(&rows[2], i))
                out[3, j] = share * a * b * at(&rows[5], i)
                out[4, j] = share * (b * at(&rows[6], i) * b - at(&rows[13], i) * at(&rows[3], i))
                out[5, j] = share * a * at(&rows[7], i) * a
                out[6, j] = share * a * b * at(&rows[8], i)
                out[7, j] = share * b * at(&rows[9], i) * b
    finally:
        for k in range(n_buffers):
            PyBuffer_Release(&buffers[k])
    return total


def within(const double[::1] values, double low, double high):
    """Whether every value lies strictly between the two. NaN does not."""
    cdef Py_ssize_t i
    for i in range(values.shape[0]):
        if not low < values[i] < high:
            return False
    return True


def largest_change(const double[::1] old, const double[::1] new):
    """The largest relative change, ignoring entries that are nothing beside the rest."""
    cdef double floor = 0, largest = 0
    cdef Py_ssize_t i
    with nogil:
        for i in range(old.shape[0]):
            floor = old[i] if old[i] > floor else floor
        floor *= 1e-30
        for i in range(old.shape[0]):
            if fabs(new[i] - old[i]) > largest * (old[i] + floor):
                largest = fabs(new[i] - old[i]) / (old[i] + floor)
    return largest
