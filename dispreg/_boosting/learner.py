"""All that is asked of LightGBM: to grow trees from given gradients, and to write them out."""

from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from dispreg._inference.trees import LEVEL_SET_BYTES, Trees
from dispreg._typing import Floats

# An objective maps the sum of the trees so far to each row's gradient and curvature of the loss.
Objective = Callable[[Floats], tuple[Floats, Floats]]
# One tree is the arrays that LightGBM's saved model has for it, as text and by their names.
TreeText = dict[str, str]

_SETTINGS = {
    "objective": "none",
    "metric": "none",
    "verbosity": -1,
    # These two make the trees independent of the number of threads.
    "deterministic": True,
    "force_col_wise": True,
    # On seven real tables, neither larger trees nor stronger penalties predicted better as a whole.
    "learning_rate": 0.1,
    "num_leaves": 31,
    "min_data_in_leaf": 10,
    # Inputs are drawn for each split and not for each tree, so that a tree can combine them all.
    "feature_fraction_bynode": 0.7,
    # A leaf is shrunk as if it had ten more typical rows, and its step is at most five of their
    # standard errors, since the likelihood is quadratic only nearby.
    "lambda_l2": 10.0,
    "max_delta_step": 5.0,
    # These two let a small table split its categories and its rare values.
    "min_data_per_group": 10,
    "feature_pre_filter": False,
}
# Fewer rows than this get one thread. LightGBM's threads wait for each other at every split, and on
# a busy machine two of them made the fit of a small table many times slower.
_LEAST_ROWS_FOR_THREADS = 50_000
# In LightGBM's ``decision_type``, these bits mark a split of a category, a split that sends missing
# values left, and a split that tells missing values from numbers.
_IS_CATEGORY = 1
_DEFAULT_IS_LEFT = 2
_KNOWS_MISSING = 8


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except ImportError as error:
        raise ImportError(
            "boosting=True needs LightGBM to fit: pip install 'dispreg[boosting]'. A model that "
            "is already fitted predicts without it."
        ) from error
    return lightgbm


class Learner:
    """A learner bins the inputs once, for all the boosters that are grown on them."""

    def __init__(self, inputs: Floats, n_numbers: int, n_threads: int, seed: int) -> None:
        self._lightgbm = import_lightgbm()
        n_rows, self.n_inputs = inputs.shape
        if n_rows < _LEAST_ROWS_FOR_THREADS:
            n_threads = 1
        self._settings = _SETTINGS | {"num_threads": n_threads, "data_random_seed": seed}
        self._seeds = np.random.default_rng(seed)
        self._dataset = self._lightgbm.Dataset(
            inputs,
            label=np.zeros(n_rows),
            categorical_feature=list(range(n_numbers, self.n_inputs)),
            params=self._settings,
        ).construct()

    @property
    def can_split(self) -> bool:
        """Tell whether any input varies enough for LightGBM to have kept it."""
        return any(self._dataset.feature_num_bin(place) > 1 for place in range(self.n_inputs))

    def new_booster(self) -> "Booster":
        settings = self._settings | {"seed": int(self._seeds.integers(2**31 - 1))}
        return Booster(self._lightgbm.Booster(settings, self._dataset))


class Booster:
    """A sum of trees that grows by one tree at a time."""

    def __init__(self, booster: Any) -> None:
        self._booster = booster

    @property
    def n_trees(self) -> int:
        return self._booster.current_iteration()

    def add_tree(self, objective: Objective) -> None:
        """Add a tree, unless no split lowers the loss."""
        self._booster.update(fobj=lambda fitted, _: objective(fitted))

    def fitted(self) -> Floats:
        """Return the sum of the trees in each row, which LightGBM keeps up to date."""
        sums = []

        def record(fitted: Floats, _: Any) -> list[Any]:
            sums.append(fitted.copy())
            return []

        self._booster.eval_train(record)
        return sums[0]

    def first_trees(self, count: int) -> list[TreeText]:
        """Return the first trees, less any that has no split and so adds nothing."""
        if not count:
            return []
        text = self._booster.model_to_string(num_iteration=count).partition("end of trees")[0]
        trees = [
            dict(line.split("=", 1) for line in block.splitlines() if "=" in line)
            for block in text.split("\nTree=")[1:]
        ]
        return [tree for tree in trees if int(tree["num_leaves"]) > 1]


def _joined(trees: Sequence[TreeText], name: str, dtype: type) -> np.ndarray:
    return np.array(" ".join(tree[name] for tree in trees).split(), dtype=float).astype(dtype)


def _level_sets(tree: TreeText) -> list[np.ndarray]:
    """Return the bits of the levels that go left, for each of a tree's splits of a category."""
    if not int(tree["num_cat"]):
        return []
    words = _joined([tree], "cat_threshold", np.uint32).astype("<u4")
    ends = _joined([tree], "cat_boundaries", int)
    return [split_words.view(np.uint8) for split_words in np.split(words, ends[1:-1])]


def as_arrays(trees: Sequence[TreeText], factor: float) -> Trees:
    """Convert trees to plain arrays, and multiply their leaves by a factor."""
    n_splits = np.array([int(tree["num_leaves"]) - 1 for tree in trees])
    decision = _joined(trees, "decision_type", int)
    threshold = _joined(trees, "threshold", float)
    is_category = decision & _IS_CATEGORY > 0
    # LightGBM reads a missing number as 0 if it saw none. A missing level always goes right.
    missing_goes_left = ~is_category & np.where(
        decision & _KNOWS_MISSING, decision & _DEFAULT_IS_LEFT > 0, threshold >= 0
    )

    # A tree's sets of levels are in the order of its splits. Equal sets are stored once.
    sets = [bits for tree in trees for bits in _level_sets(tree)]
    padded = np.zeros((len(sets), LEVEL_SET_BYTES), np.uint8)
    for row, bits in zip(padded, sets, strict=True):
        row[: bits.size] = bits
    level_sets, set_of_split = np.unique(padded, axis=0, return_inverse=True)
    threshold[is_category] = set_of_split.ravel()

    children = [_joined(trees, side, np.int16) for side in ("left_child", "right_child")]
    return Trees(
        starts=(np.cumsum(n_splits) - n_splits).astype(np.intc),
        feature=_joined(trees, "split_feature", np.intc),
        threshold=threshold,
        missing_goes_left=missing_goes_left.astype(np.uint8),
        children=np.column_stack(children),
        leaves=factor * _joined(trees, "leaf_value", float),
        level_sets=np.ascontiguousarray(level_sets),
    )


def gains_by_input(trees: Sequence[TreeText], n_inputs: int) -> Floats:
    """Sum the fall in the training loss over the splits of each input."""
    features = _joined(trees, "split_feature", int)
    return np.bincount(features, _joined(trees, "split_gain", float), n_inputs).astype(float)
