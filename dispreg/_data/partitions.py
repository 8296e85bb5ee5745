"""Dask arrays and data frames, worked on a partition at a time. Dask is imported only for them."""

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

# How many partitions' results one task merges.
_FAN_IN = 8
_VECTORS = ("y", "sample_weight")


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def _label_sum(index: Any) -> int:
    """A hash of an index's labels, which ignores their order and adds up over partitions."""
    import pandas as pd

    labels = index.astype(float) if index.dtype.kind in "iuf" else index
    return int(pd.util.hash_pandas_object(labels).to_numpy().sum())


class _Visited(NamedTuple):
    """The result of some partitions, which is None if they have no rows.

    ``label_gaps`` has the vectors whose index differs from that of X in any of these partitions.
    Each has its sum of hashed labels less that of X, which is 0 modulo 2**64 for the same labels.
    """

    result: Any
    label_gaps: dict[str, int]


def _visit(
    function: Callable[..., Any], shared: Any, index: int, X: Any, *vectors: Any
) -> _Visited:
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
                # The index is judged over all the partitions, so no one of them is to warn of it.
                vector = vector.set_axis(X.index)
            by_position.append(vector)
        with fitting_context():
            result = function(shared, index, X, *by_position) if X.shape[0] else None
    except ValueError as error:
        raise ValueError(f"In partition {index}: {error}") from error
    return _Visited(result, label_gaps)


def _merged(merge: Callable[..., Any], shared: Any, *visits: _Visited) -> _Visited:
    results = [visit.result for visit in visits if visit.result is not None]
    label_gaps: dict[str, int] = {}
    for visit in visits:
        for name, gap in visit.label_gaps.items():
            label_gaps[name] = (label_gaps.get(name, 0) + gap) % 2**64
    return _Visited(merge(shared, results) if results else None, label_gaps)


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
    """The way to merge numbers, arrays, or nested lists of them."""
    return reduce(add, results)


def _task(function: Callable[..., Any], *args: Any) -> Any:
    from dask import delayed

    return delayed(function, pure=False)(*args)


def _constant(value: object) -> Any:
    """One node of the graph, so that it is sent to each worker once and is not searched."""
    from dask import delayed

    return delayed(_Opaque(value), traverse=False).value


class _Opaque:
    def __init__(self, value: object) -> None:
        self.value = value


@dataclass
class Partitions:
    """For each partition, its X, y and weights, none of which is computed until it is visited."""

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
        """One pass: ``function(shared, index, X, y, weights)``, and ``merge(shared, results)``.

        Results are merged in order and on the workers. A None is passed over. The first pass warns
        of a y or weights with the index of X in another order.
        """
        node = _constant(shared)
        tasks = [_task(_visit, function, node, k, *each) for k, each in enumerate(self.blocks)]
        while True:
            batches = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
            tasks = [_task(_merged, merge, node, *batch) for batch in batches]
            if len(tasks) == 1:
                break
        result, label_gaps = compute_repeatably(tasks[0])
        if self._is_first_pass:
            _warn_of_reordering(label_gaps)
            self._is_first_pass = False
        if result is None:
            raise ValueError("X has no row with a positive weight.")
        return result


def _columns(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    method, width = shared
    found = method(X)
    if isinstance(found, dict | tuple):
        found = np.transpose(list(found.values() if isinstance(found, dict) else found))
    return np.reshape(found, (X.shape[0], width))


def _block(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    columns = _visit(_columns, shared, index, X).result
    return np.empty((0, shared[1])) if columns is None else columns


def lazily(method: Callable[..., Any], X: Any, width: int) -> Any:
    """A Dask array of the method's results. A dict or tuple of vectors becomes its columns."""
    from dask import array

    blocks = row_blocks({"X": X})["X"]
    if is_shuffled(blocks[0]):
        message = (
            "X comes from a shuffle, as after merge or set_index, so Dask may put its rows in "
            "another order each time, and predictions may not line up with them. Persist the "
            "frame that X is taken from."
        )
        warn_caller(DataWarning(message))
    node = _constant((method, width))
    sizes = X.chunks[0] if is_array(X) else [np.nan] * len(blocks)
    results = [
        array.from_delayed(_task(_block, node, k, block), (size, width), meta=np.empty((0, 0)))
        for k, (block, size) in enumerate(zip(blocks, sizes, strict=True))
    ]
    return array.concatenate(results, allow_unknown_chunksizes=True)
