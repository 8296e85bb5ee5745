import numpy as np

from dispreg._typing import Floats

def sum_leaves(
    inputs: Floats,
    starts: np.ndarray,
    feature: np.ndarray,
    threshold: Floats,
    missing_goes_left: np.ndarray,
    children: np.ndarray,
    leaves: Floats,
    level_sets: np.ndarray,
    n_numbers: int,
) -> Floats: ...
