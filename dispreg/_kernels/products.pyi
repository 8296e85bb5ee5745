from collections.abc import Callable

from dispreg._typing import Floats, Indices

HAS_VECTORS: bool

def aligned_empty(n_columns: int, n_rows: int, empty: Callable[[int], Floats] = ...) -> Floats: ...
def times(array: Floats, chosen: Indices, coef: Floats) -> Floats: ...
def sums(array: Floats, chosen: Indices, scores: Floats, weights: Floats) -> Floats: ...
def centre_and_spread(sums: Floats, centred: bool) -> Floats: ...
def cross(
    left: Floats,
    left_chosen: Indices,
    right: Floats,
    right_chosen: Indices,
    weight: Floats,
    symmetric: bool,
) -> Floats: ...
