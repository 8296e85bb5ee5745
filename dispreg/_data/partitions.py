"""Dask arrays and data frames, worked on a partition at a time. Dask is imported only for them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeVar

import numpy as np

from dispreg._parallel import add, fitting_context

Result = TypeVar("Result")

# How many partitions' results one task merges.
_FAN_IN = 8


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__") and hasattr(type(value), "to_delayed")


def _is_array(collection: Any) -> bool:
    return hasattr(type(collection), "numblocks")


def _frame_blocks(frame: Any) -> list[Any]:
    """Dask's optimiser reads only the columns in use, but may join the files of a narrow table."""
    from dask import config

    with config.set({"optimization.tune.active": False}):
        blocks = frame.to_delayed()
    return list(blocks if len(blocks) == frame.npartitions else frame.to_delayed(False))


def _blocks(name: str, collection: Any) -> list[Any]:
    if not _is_array(collection):
        return _frame_blocks(collection)
    if collection.ndim not in ((2,) if name == "X" else (1, 2)):
        raise ValueError(f"{name} has {collection.ndim} dimension(s), which is no table of rows.")
    if collection.ndim == 2 and collection.numblocks[1] > 1:
        collection = collection.rechunk({1: -1})
    return list(collection.to_delayed().ravel())


def _visit(function: Callable[..., Result], shared: Any, index: int, X: Any, *others: Any) -> Any:
    """None for a partition without rows."""
    try:
        for name, other in zip(("y", "sample_weight"), others, strict=False):
            if np.ndim(other) and len(other) != X.shape[0]:
                raise ValueError(
                    f"X has {X.shape[0]} rows, but {name} has {len(other)}. They must be "
                    "partitioned alike."
                )
        with fitting_context():
            return function(shared, index, X, *others) if X.shape[0] else None
    except ValueError as error:
        raise ValueError(f"In partition {index}: {error}") from error


def _merged(merge: Callable[..., Result], shared: Any, *results: Any) -> Result | None:
    found = [each for each in results if each is not None]
    return merge(shared, found) if found else None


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


@dataclass(frozen=True)
class Partitions:
    """For each partition, its X, y and weights, none of which is computed until it is visited."""

    blocks: Sequence[tuple[Any, ...]]

    @classmethod
    def of(cls, X: Any, y: Any, sample_weight: Any) -> "Partitions":
        columns = [_blocks("X", X)]
        count = len(columns[0])
        for name, other in (("y", y), ("sample_weight", sample_weight)):
            if name != "y" and (other is None or np.isscalar(other)):
                columns.append([other] * count)
                continue
            if not is_dask(other):
                raise ValueError(
                    f"X is in Dask, so {name} must be too, partitioned alike; got "
                    f"{type(other).__name__}."
                )
            columns.append(_blocks(name, other))
            if len(columns[-1]) != count:
                raise ValueError(
                    f"X has {count} partitions, but {name} has {len(columns[-1])}. They must be "
                    "partitioned alike."
                )
        return cls(list(zip(*columns, strict=True)))

    def reduce(
        self, function: Callable[..., Result | None], merge: Callable[..., Result], shared: Any
    ) -> Result:
        """One pass: ``function(shared, index, X, y, weights)``, and ``merge(shared, results)``.

        Results are merged in order and on the workers. A None is passed over.
        """
        node = _constant(shared)
        tasks = [_task(_visit, function, node, k, *each) for k, each in enumerate(self.blocks)]
        while True:
            batches = [tasks[k : k + _FAN_IN] for k in range(0, len(tasks), _FAN_IN)]
            tasks = [_task(_merged, merge, node, *batch) for batch in batches]
            if len(tasks) == 1:
                break
        if (result := tasks[0].compute()) is None:
            raise ValueError("X has no row with a positive weight.")
        return result


def _columns(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    method, width = shared
    found = method(X)
    if isinstance(found, dict | tuple):
        found = np.transpose(list(found.values() if isinstance(found, dict) else found))
    return np.reshape(found, (X.shape[0], width))


def _block(shared: tuple[Callable[..., Any], int], index: int, X: Any) -> np.ndarray:
    found = _visit(_columns, shared, index, X)
    return np.empty((0, shared[1])) if found is None else found


def lazily(method: Callable[..., Any], X: Any, width: int) -> Any:
    """A Dask array of the method's results. A dict or tuple of vectors becomes its columns."""
    from dask import array

    blocks, node = _blocks("X", X), _constant((method, width))
    sizes = X.chunks[0] if _is_array(X) else [np.nan] * len(blocks)
    results = [
        array.from_delayed(_task(_block, node, k, block), (size, width), meta=np.empty((0, 0)))
        for k, (block, size) in enumerate(zip(blocks, sizes, strict=True))
    ]
    return array.concatenate(results, allow_unknown_chunksizes=True)
