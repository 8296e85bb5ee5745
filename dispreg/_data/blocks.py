"""Cutting Dask collections into blocks of rows, which line up from one collection to the next.

Dask's optimiser gives each collection a graph of its own, in which any step that they share is
done again. So collections are optimised together. Dask is imported only when it is used.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

# Dask's name for the tasks that each append one partition's rows to the files of a shuffle on disk.
_DISK_WRITE = "shuffle-partition-"
# Its name for the task that opens those files. Both names end in the same token.
_DISK_STORE = "zpartd-"
# The inner tasks of each kind of shuffle and join. A persisted frame's graph has none of them.
_SHUFFLE_STEP = re.compile(
    rf"{_DISK_WRITE}|(shuffle|hash-join)-transfer-|split-.*shuffle|inter-broadcastjoin"
)


def is_array(collection: Any) -> bool:
    return hasattr(type(collection), "numblocks")


def _in_whole_rows(name: str, array: Any) -> Any:
    if array.ndim not in ((2,) if name == "X" else (1, 2)):
        raise ValueError(f"{name} has {array.ndim} dimension(s), which is no table of rows.")
    return array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array


def _side_by_side(*partitions: Any) -> tuple[Any, ...]:
    """Dask gives a two-dimensional array's rows as a list of their chunks, here of only one."""
    return tuple(value[0] if isinstance(value, list) else value for value in partitions)


def _array_blocks(arrays: Mapping[str, Any]) -> list[Any]:
    from dask import array

    operands = []
    for name, value in arrays.items():
        axes = ("row", f"column of {name}")
        operands += [value, axes[: value.ndim]]
    together = array.blockwise(
        _side_by_side, ("row",), *operands, align_arrays=False, meta=np.empty(0, object)
    )
    # The optimiser would fuse a shuffle's writes with other tasks, under other names.
    return list(together.to_delayed(optimize_graph=not _disk_writes(together.__dask_graph__())))


def _frame_blocks(frames: Mapping[str, Any]) -> list[Any]:
    from dask import config, dataframe

    # Without their divisions, frames are paired by partition and never by index.
    together = dataframe.map_partitions(
        _side_by_side,
        *(frame.clear_divisions() for frame in frames.values()),
        meta=(None, object),
        enforce_metadata=False,
        align_dataframes=False,
    )
    # The optimiser reads only the columns in use, but may join the files of a narrow table.
    with config.set({"optimization.tune.active": False}):
        blocks = together.to_delayed()
    if len(blocks) != together.npartitions:
        blocks = together.to_delayed(optimize_graph=False)
    return list(blocks)


def _count(collection: Any) -> int:
    return collection.numblocks[0] if is_array(collection) else collection.npartitions


def row_blocks(collections: Mapping[str, Any]) -> dict[str, list[Any]]:
    """By name, a delayed value for each partition. One of the collections is "X"."""
    arrays = {
        name: _in_whole_rows(name, value) for name, value in collections.items() if is_array(value)
    }
    frames = {name: value for name, value in collections.items() if name not in arrays}
    count = _count(collections["X"])
    for name, collection in collections.items():
        if _count(collection) != count:
            raise ValueError(
                f"X has {count} partitions, but {name} has {_count(collection)}. They must be "
                "partitioned alike. If they come from one frame, persist it first."
            )
    blocks = {}
    for group, cut in ((arrays, _array_blocks), (frames, _frame_blocks)):
        together = cut(group) if group else []
        for place, name in enumerate(group):
            blocks[name] = [block[place] for block in together]
    return blocks


def is_shuffled(block: Any) -> bool:
    """Whether computing it moves rows between partitions, in an order that Dask does not fix."""
    names = {key[0] for key in block.__dask_graph__() if isinstance(key, tuple)}
    return any(_SHUFFLE_STEP.search(str(name)) for name in names)


def _disk_writes(graph: Mapping[Any, Any]) -> list[tuple[str, int]]:
    """The keys of the tasks whose timing decides the order of the rows after a shuffle."""
    return sorted(
        key for key in graph if isinstance(key, tuple) and str(key[0]).startswith(_DISK_WRITE)
    )


def _after(earlier: Any, result: Any) -> Any:
    """A task nested in this one as ``result`` does not start until ``earlier`` is done."""
    return result


def _unbuffered(store: Any) -> Any:
    """A buffer that has spilled gives its newest rows first, so the order depends on their size."""
    store.partd = getattr(store.partd, "slow", store.partd)
    return store


def compute_repeatably(value: Any) -> Any:
    """Compute a delayed value, with the rows of each shuffle in the order of their partitions.

    Dask's other shuffles keep that order themselves. The one on disk, which is its default without
    a cluster, appends partitions as they come. Two arrays made from one shuffled frame have a
    shuffle each, and ``sample`` or ``drop_duplicates`` would keep other rows in every pass.
    """
    from dask.delayed import Delayed

    graph = value.__dask_graph__()
    if not (writes := _disk_writes(graph)):
        return value.compute()
    tasks = dict(graph)
    for earlier, key in pairwise(writes):
        if earlier[0] == key[0]:
            tasks[key] = (_after, earlier, tasks[key])
    for name in {name for name, _ in writes}:
        store = (name.replace(_DISK_WRITE, _DISK_STORE),)
        tasks[store] = (_unbuffered, tasks[store])
    return Delayed(value.key, tasks).compute()
