# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""These loops work on the pattern of the sparse factor L of a symmetric matrix H = L D L'.

Column j has the rows ``rows[starts[j]:starts[j + 1]]``, which rise from j itself. A ``factor``
holds D on the diagonal and L below it. A design Z is given by ``places`` and ``values``: its row i
has ``values[a, i]`` in the column ``places[a, i]``, for each a.
"""

import numpy as np


cdef inline Py_ssize_t find(
    const int* rows, Py_ssize_t low, Py_ssize_t stop, int row
) noexcept nogil:
    """Return the position of ``row`` in the sorted ``rows[low:stop]``, or -1 if it is absent."""
    cdef Py_ssize_t middle
    cdef Py_ssize_t high = stop
    if low < stop and rows[low] == row:
        return low
    while low < high:
        middle = (low + high) // 2
        if rows[middle] < row:
            low = middle + 1
        else:
            high = middle
    return low if low < stop and rows[low] == row else -1


cdef inline Py_ssize_t find_pair(
    const int* starts, const int* rows, int first, int second
) noexcept nogil:
    """Return the position of an entry of the symmetric matrix, or -1 if it is absent."""
    cdef int column = min(first, second)
    return find(rows, starts[column], starts[column + 1], max(first, second))


def trace_fill(
    const int[::1] matrix_starts,
    const int[::1] matrix_rows,
    int[::1] ends,
    int[::1] rows,
    Py_ssize_t most,
):
    """Visit each entry of L, row by row, and advance its column's place in ``ends``.

    The entry's row is written at that place, unless ``rows`` is None. Return False as soon as L
    has more than ``most`` entries. Row i of L has the columns on the paths that lead, in the
    elimination tree, from the entries of row i of H up to i.
    """
    cdef int size = ends.shape[0]
    cdef int[::1] parent = np.full(size, -1, dtype=np.intc)
    cdef int[::1] last_row = np.full(size, -1, dtype=np.intc)
    cdef bint is_writing = rows is not None
    cdef Py_ssize_t entry
    cdef Py_ssize_t total = 0
    cdef int row, column
    with nogil:
        for row in range(size):
            for entry in range(matrix_starts[row], matrix_starts[row + 1]):
                column = min(matrix_rows[entry], row)
                while last_row[column] != row:
                    last_row[column] = row
                    if is_writing:
                        rows[ends[column]] = row
                    ends[column] += 1
                    total += 1
                    if column < row:
                        if parent[column] < 0:
                            parent[column] = row
                        column = parent[column]
            if total > most:
                break
    return total <= most


def gram(
    const int[::1] starts,
    const int[::1] rows,
    const int[:, ::1] places,
    const double[:, ::1] values,
    const double[::1] weight,
):
    """Return the lower triangle of Z' diag(weight) Z, which must lie within the pattern."""
    result = np.zeros(rows.shape[0])
    cdef double[::1] out = result
    cdef Py_ssize_t i, a, b, entry
    with nogil:
        for a in range(places.shape[0]):
            for b in range(a + 1):
                for i in range(places.shape[1]):
                    entry = find_pair(&starts[0], &rows[0], places[a, i], places[b, i])
                    out[entry] += weight[i] * values[a, i] * values[b, i]
    return result


def spread(
    const int[::1] starts,
    const int[::1] rows,
    const int[::1] matrix_starts,
    const int[::1] matrix_rows,
    const double[::1] matrix_values,
):
    """Return the entries that a matrix in compressed columns has on the pattern."""
    result = np.zeros(rows.shape[0])
    cdef double[::1] out = result
    cdef double[::1] work = np.zeros(starts.shape[0] - 1)
    cdef Py_ssize_t column, entry
    with nogil:
        for column in range(work.shape[0]):
            for entry in range(matrix_starts[column], matrix_starts[column + 1]):
                work[matrix_rows[entry]] = matrix_values[entry]
            for entry in range(starts[column], starts[column + 1]):
                out[entry] = work[rows[entry]]
            for entry in range(matrix_starts[column], matrix_starts[column + 1]):
                work[matrix_rows[entry]] = 0
    return result


def solve(
    const int[::1] starts, const int[::1] rows, const double[::1] factor, double[:, ::1] right
):
    """Overwrite ``right`` with H^-1 right."""
    cdef Py_ssize_t column, entry, k
    with nogil:
        for column in range(right.shape[0]):
            for entry in range(starts[column] + 1, starts[column + 1]):
                for k in range(right.shape[1]):
                    right[rows[entry], k] -= factor[entry] * right[column, k]
        for column in range(right.shape[0] - 1, -1, -1):
            for k in range(right.shape[1]):
                right[column, k] /= factor[starts[column]]
            for entry in range(starts[column] + 1, starts[column + 1]):
                for k in range(right.shape[1]):
                    right[column, k] -= factor[entry] * right[rows[entry], k]


def selected_inverse(const int[::1] starts, const int[::1] rows, const double[::1] factor):
    """Return the entries of C = H^-1 on the pattern, by Takahashi's recurrence.

    That is C[i, j] = (i == j) / D[j] - sum over k > j of C[i, k] L[k, j], for i >= j. Any two rows
    of one column are themselves an entry of the pattern, so no other entry of C is needed.
    """
    result = np.zeros(rows.shape[0])
    cdef double[::1] inverse = result
    cdef Py_ssize_t column, first, second, entry, stop, inner_stop
    cdef double total, diagonal
    with nogil:
        for column in range(starts.shape[0] - 2, -1, -1):
            stop = starts[column + 1]
            diagonal = 1 / factor[starts[column]]
            for first in range(starts[column] + 1, stop):
                entry = starts[rows[first]]
                inner_stop = starts[rows[first] + 1]
                total = inverse[entry] * factor[first]
                for second in range(first + 1, stop):
                    entry = find(&rows[0], entry + 1, inner_stop, rows[second])
                    total += inverse[entry] * factor[second]
                    inverse[second] -= inverse[entry] * factor[first]
                inverse[first] -= total
                diagonal -= inverse[first] * factor[first]
            inverse[starts[column]] = diagonal
    return result


cdef double form_by_solving(
    const int* starts,
    const int* rows,
    const double* factor,
    double* work,
    int* heads,
    Py_ssize_t n_heads,
    int size,
) noexcept nogil:
    """Return z' H^-1 z as the sum of (L^-1 z)^2 / D, for the z in ``work``, and zero ``work``.

    L^-1 z is zero off the elimination tree's paths from the columns of z, which ``heads`` follow.
    """
    cdef double total = 0
    cdef double value
    cdef Py_ssize_t a, entry
    cdef int column, parent
    while True:
        column = size
        for a in range(n_heads):
            column = min(column, heads[a])
        if column == size:
            return total
        value = work[column]
        work[column] = 0
        total += value * value / factor[starts[column]]
        for entry in range(starts[column] + 1, starts[column + 1]):
            work[rows[entry]] -= factor[entry] * value
        parent = rows[starts[column] + 1] if starts[column] + 1 < starts[column + 1] else size
        for a in range(n_heads):
            if heads[a] == column:
                heads[a] = parent


def quadratic_forms(
    const int[::1] starts,
    const int[::1] rows,
    const double[::1] factor,
    const double[::1] inverse,
    const int[:, ::1] places,
    const double[:, ::1] values,
):
    """Return z' H^-1 z for each row z of Z, given the selected ``inverse``.

    A row that joins two columns which the pattern does not join needs a triangular solve.
    """
    result = np.zeros(places.shape[1])
    cdef double[::1] out = result
    cdef int size = starts.shape[0] - 1
    cdef double[::1] work = np.zeros(size)
    cdef int[::1] heads = np.zeros(places.shape[0], dtype=np.intc)
    cdef Py_ssize_t i, a, b, entry
    cdef double product, total
    cdef bint is_in_pattern
    with nogil:
        for i in range(places.shape[1]):
            total = 0
            is_in_pattern = True
            for a in range(places.shape[0]):
                total += values[a, i] * values[a, i] * inverse[starts[places[a, i]]]
                for b in range(a):
                    product = values[a, i] * values[b, i]
                    entry = find_pair(&starts[0], &rows[0], places[a, i], places[b, i])
                    if entry >= 0:
                        total += 2 * product * inverse[entry]
                    elif product != 0:
                        is_in_pattern = False
            if not is_in_pattern:
                for a in range(places.shape[0]):
                    heads[a] = places[a, i]
                    work[heads[a]] = values[a, i]
                total = form_by_solving(
                    &starts[0], &rows[0], &factor[0], &work[0], &heads[0], heads.shape[0], size
                )
            out[i] = total
    return result
