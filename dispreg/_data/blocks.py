"""These functions cut Dask collections into blocks of rows that line up with each other.

Dask's optimiser gives each collection a graph of its own, in which any step that they share is done
again. So collections are optimised together. Dask is imported only when it is used.
"""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

# Dask gives this prefix to the tasks that append a partition's rows to the files of a disk shuffle.
_DISK_WRITE = "shuffle-partition-"
# Dask gives this prefix to the task that opens a disk shuffle's files. Its name ends in the same
# token as the names of the tasks that write to them.
_DISK_STORE = "zpartd-"
# This pattern matches the names of the inner tasks of Dask's shuffles and joins. A persisted
# frame's graph has none of them.
_SHUFFLE_STEP = re.compile(
    rf"{_DISK_WRITE}|(shuffle|hash-join)-transfer-|split-.*shuffle|inter-broadcastjoin"
)


def is_array(collection: Any) -> bool:
    return hasattr(type(collection), "numblocks")


def _chunk_by_rows(name: str, array: Any) -> Any:
    """Rechunk a Dask array so that each chunk has all the columns."""
    if array.ndim not in ((2,) if name == "X" else (1, 2)):
        expected = "2" if name == "X" else "1 or 2"
        raise ValueError(f"{name} has {array.ndim} dimension(s), but it must have {expected}.")
    return array.rechunk({1: -1}) if array.ndim == 2 and array.numblocks[1] > 1 else array


def _pack_partitions(*partitions: Any) -> tuple[Any, ...]:
    """Return the matching partitions of several collections as a tuple.

    Dask passes a two-dimensional array's rows as a list of their chunks, which here has only one.
    """
    return tuple(value[0] if isinstance(value, list) else value for value in partitions)


def _array_blocks(arrays: Mapping[str, Any]) -> list[Any]:
    from dask import array

    operands = []
    for name, value in arrays.items():
        axes = ("row", f"column of {name}")
        operands += [value, axes[: value.ndim]]
    together = array.blockwise(
        _pack_partitions, ("row",), *operands, align_arrays=False, meta=np.empty(0, object)
    )
    # A graph with a disk shuffle is not optimised, because the optimiser would fuse the writing
    # tasks with others, and they could no longer be found by name.
    return list(together.to_delayed(optimize_graph=not _disk_writes(together.__dask_graph__())))


def _frame_blocks(frames: Mapping[str, Any]) -> list[Any]:
    from dask import config, dataframe

    # The frames' divisions are cleared, so that Dask pairs them by partition and never by index.
    together = dataframe.map_partitions(
        _pack_partitions,
        *(frame.clear_divisions() for frame in frames.values()),
        meta=(None, object),
        enforce_metadata=False,
        align_dataframes=False,
    )
    # Dask's optimiser is wanted because it reads only the columns in use. Its tuning step is turned
    # off because that may merge the partitions of a narrow table.
    with config.set({"optimization.tune.active": False}):
        blocks = together.to_delayed()
    if len(blocks) != together.npartitions:
        blocks = together.to_delayed(optimize_graph=False)
    return list(blocks)


def _n_partitions(collection: Any) -> int:
    return collection.numblocks[0] if is_array(collection) else collection.npartitions


def row_blocks(collections: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return, for each named collection, a delayed value for each of its partitions.

    One of the collections must be named "X".
    """
    arrays = {
        name: _chunk_by_rows(name, value) for name, value in collections.items() if is_array(value)
    }
    frames = {name: value for name, value in collections.items() if name not in arrays}
    count = _n_partitions(collections["X"])
    for name, collection in collections.items():
        if _n_partitions(collection) != count:
            raise ValueError(
                f"X has {count} partitions, but {name} has {_n_partitions(collection)}. They must "
                "be partitioned alike. If they come from one frame, persist it first."
            )
    blocks = {}
    for group, cut in ((arrays, _array_blocks), (frames, _frame_blocks)):
        together = cut(group) if group else []
        for place, name in enumerate(group):
            blocks[name] = [block[place] for block in together]
    return blocks


def is_shuffled(block: Any) -> bool:
    """Tell whether computing a block moves rows between partitions, in no fixed order."""
    names = {key[0] for key in block.__dask_graph__() if isinstance(key, tuple)}
    return any(_SHUFFLE_STEP.search(str(name)) for name in names)


def _disk_writes(graph: Mapping[Any, Any]) -> list[tuple[str, int]]:
    """Return the keys of the tasks whose timing decides the row order after a disk shuffle."""
    return sorted(
        key for key in graph if isinstance(key, tuple) and str(key[0]).startswith(_DISK_WRITE)
    )


def _run_after(earlier: Any, result: Any) -> Any:
    """Return ``result``. A task nested here as ``result`` waits until ``earlier`` is done."""
    return result


def _bypass_buffer(store: Any) -> Any:
    """Make a disk shuffle's store bypass its memory buffer.

    A buffer that has spilled to disk returns its newest rows first, so the order of the rows would
    depend on their size.
    """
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
    writes = _disk_writes(graph)
    if not writes:
        return value.compute()
    tasks = dict(graph)
    for earlier, key in pairwise(writes):
        if earlier[0] == key[0]:
            tasks[key] = (_run_after, earlier, tasks[key])
    for name in {name for name, _ in writes}:
        store = (name.replace(_DISK_WRITE, _DISK_STORE),)
        tasks[store] = (_bypass_buffer, tasks[store])
    return Delayed(value.key, tasks).compute()
