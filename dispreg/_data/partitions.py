"""Dask arrays and data frames are processed a partition at a time. Only they import Dask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import numpy as np

from dispreg._data.blocks import compute_repeatably, is_array, is_shuffled, row_blocks
from dispreg._parallel import add, fitting_context
from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning

Result = TypeVar("Result")

# One task merges the results of this many partitions. The tree of merges is then shallow, and no
# worker has to hold many results at once.
_FAN_IN = 8
# These are the names of the vectors that come with each partition of X, in their order.
_VECTORS = ("y", "sample_weight")


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def _label_sum(index: Any) -> int:
    """Return a hash of an index's labels that ignores their order and adds over partitions."""
    import pandas as pd

    labels = index.astype(float) if index.dtype.kind in "iuf" else index
    return int(pd.util.hash_pandas_object(labels).to_numpy().sum())


class _PartialResult(NamedTuple):
    """This is the result of some partitions, which is None if they have no rows.

    ``label_gaps`` has the vectors whose index differs from that of X in any of these partitions.
    Each has its sum of hashed labels less that of X, which is 0 modulo 2**64 for the same labels.
    """

    result: Any
    label_gaps: dict[str, int]


def _visit(
    function: Callable[..., Any], shared: Any, index: int, X: Any, *vectors: Any
) -> _PartialResult:
    """Apply a function to one partition, after checking that its vectors line up with X."""
    label_gaps = {}
    by_position = []
    try:
        for name, vector in zip(_VECTORS, vectors, strict=False):
            if np.ndim(vector) and len(vector) != X.shape[0]:
                raise ValueError(
                    f"X has {X.shape[0]} rows, but {name} has {len(vector)}. They must be "
                    "partitioned alike. If they come from one frame, persist it first."
                )
            if hasattr(X, "iloc") and hasattr(vector, "iloc") and not vector.index.equals(X.index):
                label_gaps[name] = _label_sum(vector.index) - _label_sum(X.index)
                # The indexes are compared over all partitions together, so the vector takes X's
                # index here to prevent a warning from each partition.
                vector = vector.set_axis(X.index)
            by_position.append(vector)
        with fitting_context():
            result = function(shared, index, X, *by_position) if X.shape[0] else None
    except ValueError as error:
        raise ValueError(f"In partition {index}: {error}") from error
    return _PartialResult(result, label_gaps)


def _merge_results(
    merge: Callable[..., Any], shared: Any, *visits: _PartialResult
) -> _PartialResult:
    results = [visit.result for visit in visits if visit.result is not None]
    label_gaps: dict[str, int] = {}
    for visit in visits:
        for name, gap in visit.label_gaps.items():
            label_gaps[name] = (label_gaps.get(name, 0) + gap) % 2**64
    return _PartialResult(merge(shared, results) if results else None, label_gaps)


def _warn_of_reordering(label_gaps: dict[str, int]) -> None:
    for name, gap in label_gaps.items():
        if gap == 0:
            message = (
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"Join {name} to X and take both from that frame to match them by label, or pass "
                f"{name}.to_dask_array() if the order is right."
            )
            warn_caller(DataWarning(message))


def added(shared: Any, results: Sequence[Any]) -> Any:
    """Merge partitions' results by adding them. They are numbers, arrays or nested lists."""
    return reduce(add, results)


def _delayed_call(function: Callable[..., Any], *args: Any) -> Any:
    from dask import delayed

    return delayed(function, pure=False)(*args)


def _shared_node(value: object) -> Any:
    """Make a value one node of Dask's graph, so that it is sent to each worker only once.

    The wrapper keeps Dask from searching the value for tasks.
    """
    from dask import delayed

    return delayed(_Opaque(value), traverse=False).value


class _Opaque:
    def __init__(self, value: object) -> None:
        self.value = value


@dataclass
class Partitions:
    """This holds each partition's X, y and weights, which are not computed until needed."""

    blocks: Sequence[tuple[Any, ...]]
    _is_first_pass: bool = True

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any) -> "Partitions":
        collections = {"X": X, "y": y}
        if sample_weight is not None and not np.isscalar(sample_weight):
            collections["sample_weight"] = sample_weight
        for name, collection in collections.items():
            if not is_dask(collection):
                raise ValueError(
                    f"X is in Dask, so {name} must be too, partitioned alike; got "
                    f"{type(collection).__name__}."
                )
        blocks = row_blocks(collections)
        weights = blocks.get("sample_weight", [sample_weight] * len(blocks["X"]))
        return cls(list(zip(blocks["X"], blocks["y"], weights, strict=True)))

    def reduce(
        self, function: Callable[..., Result | None], merge: Callable[..., Result], shared: Any
    ) -> Result:
        """Make one pass over the partitions, and merge their results.

        Each partition gives ``function(shared, index, X, y, weights)``. The results that are not
        None are combined in order, on the workers, by ``merge(shared, results)``. The first pass
        warns of a y or weights with the index of X in another order.
        """
        node = _shared_node(shared)
        tasks = [
            _delayed_call(_visit, function, node, k, *block) for k, block in enumerate(self.blocks)
        ]
        while True:
            batches = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
            tasks = [_delayed_call(_merge_results, merge, node, *batch) for batch in batches]
            if len(tasks) == 1:
                break
        result, label_gaps = compute_repeatably(tasks[0])
        if self._is_first_pass:
            _warn_of_reordering(label_gaps)
            self._is_first_pass = False
        if result is None:
            raise ValueError("X has no row with a positive weight.")
        return result


def _predict_columns(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    """Apply a prediction method to one partition, and return its results as columns."""
    method, width = shared
    result = method(X)
    if isinstance(result, dict | tuple):
        result = np.transpose(list(result.values() if isinstance(result, dict) else result))
    return np.reshape(result, (X.shape[0], width))


def _predict_partition(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    columns = _visit(_predict_columns, shared, index, X).result
    return np.empty((0, shared[1])) if columns is None else columns


def lazily(method: Callable[..., Any], X: Any, width: int) -> Any:
    """Return a Dask array of the method's results. A dict or tuple of vectors gives columns."""
    from dask import array

    blocks = row_blocks({"X": X})["X"]
    if is_shuffled(blocks[0]):
        message = (
            "X comes from a shuffle, as after merge or set_index, so Dask may put its rows in "
            "another order each time, and predictions may not line up with them. Persist the "
            "frame that X is taken from."
        )
        warn_caller(DataWarning(message))
    node = _shared_node((method, width))
    sizes = X.chunks[0] if is_array(X) else [np.nan] * len(blocks)
    results = [
        array.from_delayed(
            _delayed_call(_predict_partition, node, k, block), (size, width), meta=np.empty((0, 0))
        )
        for k, (block, size) in enumerate(zip(blocks, sizes, strict=True))
    ]
    return array.concatenate(results, allow_unknown_chunksizes=True)
