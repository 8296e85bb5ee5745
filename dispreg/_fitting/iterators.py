"""Parameters that can be read only once, such as generators."""

from collections.abc import Iterator, KeysView, ValuesView
from typing import Any


def rereadable(name: str, value: Any) -> Any:
    """A parameter's value, as a list if it could not be read twice or be sent to a worker."""
    if not isinstance(value, Iterator | KeysView | ValuesView):
        return value
    items = list(value)
    if isinstance(value, Iterator) and not items:
        raise ValueError(
            f"{name} is an iterator with nothing left in it. An earlier fit may have used it up, "
            "so pass a list."
        )
    return items
