"""A stand-in for an array, which records what a link's or a family's NumPy code does to it."""

import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from dispreg._export.functions import FUNCTIONS
from dispreg._export.graph import Node, NotExportable, as_number


class Traced(NDArrayOperatorsMixin):
    """This acts as an array of one row, whose value is that of ``node``."""

    size = 1
    ndim = 1
    shape = (1,)

    def __init__(self, node: Node) -> None:
        self.node = node

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__":
            raise NotExportable(f"{ufunc.__name__}.{method}")
        (target,) = options.pop("out", [None])
        result = _call(ufunc, inputs, options)
        if target is None:
            return result
        if not isinstance(target, Traced):
            raise NotExportable(f"{ufunc.__name__} into an existing array")
        target.node = node_of(result)
        return target

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        return _call(function, inputs, options)

    def __array__(self, *arguments: Any, **options: Any) -> Any:
        raise NotExportable("a conversion to an array")

    def __bool__(self) -> bool:
        raise NotExportable("a Python branch on the values")

    def copy(self) -> "Traced":
        return Traced(self.node)


def _call(function: Any, inputs: Any, options: dict[str, Any]) -> Traced:
    if function not in FUNCTIONS:
        raise NotExportable(function.__name__)
    if options:
        raise NotExportable(f"{function.__name__} with the argument {next(iter(options))}")
    return Traced(FUNCTIONS[function](*(None if x is None else node_of(x) for x in inputs)))


def traced(node: Node) -> Any:
    """Return a stand-in for a node. A constant becomes a real array, on which any code runs."""
    return Traced(node) if node.constant is None else np.array([node.constant])


def node_of(value: Any) -> Node:
    """Return the node behind a result of traced code, which may be a plain number."""
    if isinstance(value, Traced):
        return value.node
    if np.size(value) != 1:
        raise NotExportable("an array of several values for each row")
    return as_number(np.asarray(value, dtype=float).item())


@contextmanager
def tracing(subject: str) -> Iterator[None]:
    """Turn a failure to trace some code into an error that names its ``subject`` and the step."""
    try:
        with np.errstate(all="ignore"):
            yield
    # Code that indexes an array, calls its methods or passes it to C fails with the last two.
    except (NotExportable, AttributeError, TypeError) as error:
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        callers = [
            frame.f_code.co_qualname
            for frame in frames
            if frame.f_code.co_filename.endswith(".py")
            and not frame.f_globals.get("__name__", "").startswith(("dispreg._export", "numpy"))
        ]
        step = str(error) if isinstance(error, NotExportable) else f"a real array ({error})"
        place = f"{callers[-1]} needs" if callers else "it needs"
        raise ValueError(
            f"{subject} cannot be exported: {place} {step}, which SQL lacks."
        ) from error
