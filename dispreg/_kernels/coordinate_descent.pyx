# cython: language_level=3, boundscheck=False, wraparound=False, cdivision=True
"""Coordinate descent minimises a quadratic plus a separable, piecewise quadratic penalty.

A coordinate's penalty P is a table with one row (knot, level, slope) per piece:
P'(t) = level + slope * t from that knot to the next, for t >= 0. The first knot is 0. A group of
adjacent coordinates shares one table, which then applies to the group's Euclidean norm.
"""

from libc.math cimport INFINITY, copysign, fabs, fmax, fmin, sqrt
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

import numpy as np

cdef enum:
    # KNOT, LEVEL and SLOPE are the columns of a penalty's table, and WIDTH is their number.
    KNOT = 0
    LEVEL = 1
    SLOPE = 2
    WIDTH = 3
    # Coordinate descent stops after this many sweeps, which bounds the cost of one Newton step.
    MAX_SWEEPS = 500

# A coefficient leaves zero only if its score exceeds the threshold by this factor. Otherwise
# rounding could let in a duplicate of a column that is already in the model.
cdef double ENTRY_MARGIN = 1 + 1e-10


cdef inline int piece_at(const double* table, int n_pieces, double size) noexcept nogil:
    cdef int piece = 0
    while piece + 1 < n_pieces and size >= table[WIDTH * (piece + 1) + KNOT]:
        piece += 1
    return piece


cdef inline double piece_end(const double* table, int n_pieces, int piece) noexcept nogil:
    return table[WIDTH * (piece + 1) + KNOT] if piece + 1 < n_pieces else INFINITY


cdef double penalty_between(
    const double* table, int n_pieces, double start, double stop
) noexcept nogil:
    """Return P(stop) - P(start), by integrating P' so that a small change keeps its digits."""
    cdef double total = 0, low, high
    cdef const double* row
    cdef int piece
    for piece in range(n_pieces):
        row = table + WIDTH * piece
        low = fmax(fmin(start, stop), row[KNOT])
        high = fmin(fmax(start, stop), piece_end(table, n_pieces, piece))
        if high > low:
            total += (high - low) * (row[LEVEL] + row[SLOPE] * (low + high) / 2)
    return total if stop >= start else -total


cdef double slide(
    const double* table, int n_pieces, double curvature, double score, double size
) noexcept nogil:
    """Descend from t = size on curvature t^2/2 - score t + P(t), t >= 0, and return the minimiser.
    """
    cdef int piece = piece_at(table, n_pieces, size)
    cdef const double* row = table + WIDTH * piece
    cdef bint outwards = score - row[LEVEL] > (curvature + row[SLOPE]) * size
    cdef double total_curvature, root
    while 0 <= piece < n_pieces:
        row = table + WIDTH * piece
        total_curvature = curvature + row[SLOPE]
        if total_curvature > 0:
            root = (score - row[LEVEL]) / total_curvature
            if outwards and root <= piece_end(table, n_pieces, piece):
                return fmax(root, row[KNOT])
            if not outwards and root >= row[KNOT]:
                return fmin(root, piece_end(table, n_pieces, piece))
        piece += 1 if outwards else -1
    return size if outwards else 0


cdef double threshold(
    const double* table, int n_pieces, double curvature, double score, double value
) noexcept nogil:
    """Return the nearest minimiser of curvature t^2/2 - score t + P(|t|) downhill from value."""
    cdef double size
    if value != 0:
        size = slide(table, n_pieces, curvature, score if value > 0 else -score, fabs(value))
        if size > 0:
            return copysign(size, value)
    if fabs(score) <= table[LEVEL] * ENTRY_MARGIN:
        return 0
    return copysign(slide(table, n_pieces, curvature, fabs(score), 0), score)


cdef struct Quadratic:
    int size
    int n_pieces
    const double* tables
    # For each coordinate, this holds the first coordinate of its group.
    const int* group_of
    double* hessian
    double* value
    # The score is minus the gradient of the quadratic at the current value.
    double* score


cdef inline const double* table_of(Quadratic* q, int j) noexcept nogil:
    return q.tables + <Py_ssize_t>j * q.n_pieces * WIDTH


cdef inline double* row_of(Quadratic* q, int j) noexcept nogil:
    return q.hessian + <Py_ssize_t>j * q.size


cdef inline void move(Quadratic* q, int j, double target) noexcept nogil:
    cdef double change = target - q.value[j]
    cdef const double* row = row_of(q, j)
    cdef int i
    q.value[j] = target
    for i in range(q.size):
        q.score[i] -= change * row[i]


cdef inline int group_end(Quadratic* q, int j) noexcept nogil:
    cdef int end = j + 1
    while end < q.size and q.group_of[end] == q.group_of[j]:
        end += 1
    return end


cdef inline bint in_group(Quadratic* q, int j) noexcept nogil:
    return q.group_of[j] != j or (j + 1 < q.size and q.group_of[j + 1] == j)


cdef inline double size_of(Quadratic* q, const double* value, int j) noexcept nogil:
    """Return the Euclidean norm of coordinate j's group."""
    cdef double total = 0
    cdef int i
    if not in_group(q, j):
        return fabs(value[j])
    for i in range(q.group_of[j], group_end(q, j)):
        total += value[i] * value[i]
    return sqrt(total)


cdef inline int region(Quadratic* q, int j, double value) noexcept nogil:
    """Return a label that stays the same for as long as coordinate j's penalty is one quadratic."""
    cdef const double* table = table_of(q, j)
    cdef int piece = piece_at(table, q.n_pieces, fabs(value))
    cdef const double* row = table + WIDTH * piece
    if row[KNOT] == 0 and row[LEVEL] == 0:
        # This piece of the penalty has no kink at zero, so both signs share one label.
        return q.n_pieces + 1
    if value == 0:
        return 0
    return piece + 1 if value > 0 else -piece - 1


cdef double move_group(Quadratic* q, int first, double* aim, bint* same_regions) noexcept nogil:
    """Threshold a group's norm under a bound on its curvature, and return the largest move."""
    cdef int end = group_end(q, first), i, j
    cdef double bound = 0, largest = 0, before = size_of(q, q.value, first), after, target_norm, total
    for j in range(first, end):
        total = 0
        for i in range(first, end):
            total += fabs(row_of(q, j)[i])
        bound = fmax(bound, total)
    for j in range(first, end):
        aim[j] = q.score[j] + bound * q.value[j]
    target_norm = size_of(q, aim, first)
    after = threshold(table_of(q, first), q.n_pieces, bound, target_norm, before)
    if region(q, first, after) != region(q, first, before):
        same_regions[0] = False
    if after > 0 or before > 0:
        for j in range(first, end):
            total = aim[j] * after / target_norm if target_norm > 0 else 0
            largest = fmax(largest, fabs(total - q.value[j]) * sqrt(bound))
            move(q, j, total)
    return largest


cdef double sweep(Quadratic* q, double* scratch, bint* same_regions) noexcept nogil:
    """Update every coordinate once, and return the largest move."""
    cdef double largest = 0, curvature, target
    cdef int j
    same_regions[0] = True
    for j in range(q.size):
        if in_group(q, j):
            if q.group_of[j] == j:
                largest = fmax(largest, move_group(q, j, scratch, same_regions))
            continue
        curvature = row_of(q, j)[j]
        target = threshold(
            table_of(q, j), q.n_pieces, curvature, q.score[j] + curvature * q.value[j], q.value[j]
        )
        if target != q.value[j]:
            largest = fmax(largest, fabs(target - q.value[j]) * sqrt(fabs(curvature)))
            if region(q, j, target) != region(q, j, q.value[j]):
                same_regions[0] = False
            move(q, j, target)
    return largest


cdef bint jump(
    Quadratic* q, bint concave, int* moving, double* matrix, double* direction
) noexcept nogil:
    """Move all nonzero coordinates at once, as far as the first edge of a region.

    Sweeps alone converge slowly when a few rows hold most of the weight. Without ``concave``, the
    penalty's concave pieces are replaced by their tangents, which lie above them. A group's penalty
    is replaced by the quadratic in its norm that touches it from above. The result is False if the
    system is not positive definite.
    """
    cdef int count = 0, one = 1, info = 0, a, b, j, piece, blocked = -1
    cdef const double* table
    cdef const double* row
    cdef double fraction = 1, landing = 0, size, edge, to_edge, ratio
    for j in range(q.size):
        if region(q, j, size_of(q, q.value, j)) != 0:
            moving[count] = j
            count += 1
    if count == 0:
        return True
    for a in range(count):
        j = moving[a]
        size = size_of(q, q.value, j)
        row = table_of(q, j) + WIDTH * piece_at(table_of(q, j), q.n_pieces, size)
        for b in range(a, count):
            matrix[<Py_ssize_t>a * count + b] = row_of(q, j)[moving[b]]
        ratio = row[SLOPE] + (row[LEVEL] / size if size > 0 else 0)
        direction[a] = q.score[j] - ratio * q.value[j]
        if not in_group(q, j):
            ratio = row[SLOPE] if concave else fmax(row[SLOPE], 0)
        matrix[<Py_ssize_t>a * count + a] += ratio
    dpotrf("L", &count, matrix, &count, &info)
    if info != 0:
        return False
    dpotrs("L", &count, &one, matrix, &count, direction, &count, &info)

    for a in range(count):
        j = moving[a]
        table = table_of(q, j)
        piece = piece_at(table, q.n_pieces, fabs(q.value[j]))
        if direction[a] == 0 or in_group(q, j):
            continue
        if q.value[j] * direction[a] >= 0 or region(q, j, q.value[j]) > q.n_pieces:
            edge = copysign(piece_end(table, q.n_pieces, piece), direction[a])
        else:
            edge = copysign(table[WIDTH * piece + KNOT], q.value[j])
        to_edge = (edge - q.value[j]) / direction[a]
        if to_edge < fraction:
            fraction, blocked, landing = to_edge, a, edge
    for a in range(count):
        j = moving[a]
        move(q, j, landing if a == blocked else q.value[j] + fraction * direction[a])
    return True


def pieces_in_force(const double[:, :, ::1] tables, const double[::1] size):
    """Return each table's level and slope at its size, and whether any of them is not zero."""
    levels = np.empty(size.shape[0])
    slopes = np.empty(size.shape[0])
    cdef double[::1] level = levels, slope = slopes
    cdef bint is_any_active = False
    cdef int j, piece
    for j in range(size.shape[0]):
        piece = piece_at(&tables[j, 0, 0], tables.shape[1], size[j])
        level[j] = tables[j, piece, LEVEL]
        slope[j] = tables[j, piece, SLOPE]
        is_any_active = is_any_active or level[j] != 0 or slope[j] != 0
    return levels, slopes, is_any_active


def descend(
    const double[:, ::1] hessian,
    const double[::1] gradient,
    const double[::1] start,
    const double[::1] scale,
    const double[:, :, ::1] tables,
    const int[::1] group_of,
    double tolerance,
):
    """Minimise d'Hd/2 - g'd + sum_j P_j(scale_j |start_j + d_j|), downhill from d = 0.

    The result is start + d, and the change in the penalty.
    """
    cdef int size = start.shape[0], i, j, n_sweeps
    cdef double[:, ::1] work = np.empty((2 * size + 4, size))
    cdef int[::1] moving = np.empty(size, dtype=np.intc)
    result = np.empty(size)
    cdef double[::1] coef = result
    cdef double* matrix = &work[size, 0]
    cdef double* direction = &work[2 * size + 2, 0]
    cdef double* initial = &work[2 * size + 3, 0]
    cdef double change = 0
    cdef bint same_regions
    cdef Quadratic q = Quadratic(
        size, tables.shape[1], &tables[0, 0, 0], &group_of[0], &work[0, 0],
        &work[2 * size, 0], &work[2 * size + 1, 0],
    )
    with nogil:
        for j in range(size):
            initial[j] = q.value[j] = start[j] * scale[j]
            q.score[j] = gradient[j] / scale[j]
            tolerance = fmax(tolerance, 1e-14 * fabs(q.value[j]))
            for i in range(size):
                work[j, i] = hessian[j, i] / (scale[i] * scale[j])
        for n_sweeps in range(MAX_SWEEPS):
            if not sweep(&q, direction, &same_regions) > tolerance:
                break
            if same_regions and not jump(&q, True, &moving[0], matrix, direction):
                jump(&q, False, &moving[0], matrix, direction)
        for j in range(size):
            coef[j] = q.value[j] / scale[j]
            if group_of[j] == j:
                change += penalty_between(
                    table_of(&q, j), q.n_pieces, size_of(&q, initial, j), size_of(&q, q.value, j)
                )
    return result, change
