"""Pickling the public classes under their public names.

pickle would name a class by the private module that defines it, and that module may move.
"""

import copyreg
from collections.abc import Iterable
from functools import partial
from types import ModuleType
from typing import Any

from dispreg._persistence import versioned

# The protocol at which an object reduces to its class, the arguments of __new__, and its state.
_PROTOCOL = 2


def _reduce(public_name: str, instance: object) -> tuple[Any, ...]:
    reduced: Any = instance.__reduce_ex__(_PROTOCOL)
    if isinstance(instance, versioned.Versioned):
        arguments = []
    else:
        _, *arguments = reduced[1]
    state = reduced[2:]
    return versioned.restore, (public_name, versioned.FORMAT, *arguments), *state


def pickle_by_public_names(modules: Iterable[ModuleType]) -> None:
    """Register the classes that these modules export. A user's subclass is pickled as usual."""
    registered = set()
    for module in modules:
        for name in module.__all__:
            cls = getattr(module, name)
            is_moved = isinstance(cls, type) and cls.__module__ != module.__name__
            if is_moved and cls not in registered and not issubclass(cls, Warning):
                copyreg.pickle(cls, partial(_reduce, f"{module.__name__}:{name}"))
                registered.add(cls)
