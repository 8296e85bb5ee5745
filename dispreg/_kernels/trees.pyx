# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""This loop sends rows down decision trees. ``_inference/trees.py`` describes the arrays."""

import numpy as np

from libc.math cimport isnan

# Every tree is walked for this many rows at a time, so that the rows stay in the CPU's cache.
cdef Py_ssize_t BLOCK_ROWS = 256


def sum_leaves(
    const double[:, ::1] inputs,
    const int[::1] starts,
    const int[::1] feature,
    const double[::1] threshold,
    const unsigned char[::1] missing_goes_left,
    const short[:, ::1] children,
    const double[::1] leaves,
    const unsigned char[:, ::1] level_sets,
    Py_ssize_t n_numbers,
):
    """Return the sum of the leaves that each row reaches. Categories follow the numeric inputs."""
    result = np.zeros(inputs.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t block, tree, row, start, split, node, level
    cdef double x
    cdef bint goes_left
    with nogil:
        for block in range(inputs.shape[0] // BLOCK_ROWS + 1):
            for tree in range(starts.shape[0]):
                start = starts[tree]
                for row in range(block * BLOCK_ROWS, min((block + 1) * BLOCK_ROWS, out.shape[0])):
                    node = 0
                    while node >= 0:
                        split = start + node
                        x = inputs[row, feature[split]]
                        if isnan(x):
                            goes_left = missing_goes_left[split]
                        elif feature[split] < n_numbers:
                            goes_left = x <= threshold[split]
                        else:
                            level = <Py_ssize_t> x
                            goes_left = (
                                level_sets[<Py_ssize_t> threshold[split], level // 8] >> level % 8
                            ) & 1
                        node = children[split, 1 - goes_left]
                    # Each earlier tree has one more leaf than it has splits.
                    out[row] += leaves[start + tree + ~node]
    return result
