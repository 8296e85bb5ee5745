"""Pickling an estimator under a format number."""

import pkgutil
from typing import Any

from dispreg._defaults import DefaultsOnLoading
from dispreg._persistence import format_1, format_2, tree

FORMAT = 3
# From a format, to the function that turns its state into the next format's.
MIGRATIONS = {1: format_1.migrate, 2: format_2.migrate}
_KEY = "_dispreg_format"


def _check_format(saved_format: int) -> None:
    if saved_format > FORMAT:
        raise ValueError(
            f"This model was saved in format {saved_format}, but this dispreg reads formats up to "
            f"{FORMAT}. Upgrade dispreg to open it."
        )


def restore(cls: type | str, saved_format: int, *arguments: Any) -> Any:
    """A blank instance of a class, which may be given by its public name.

    This runs before the state is read, which in a newer format might fail obscurely.
    """
    _check_format(saved_format)
    resolved: Any = pkgutil.resolve_name(cls) if isinstance(cls, str) else cls
    return resolved.__new__(resolved, *arguments)


# Every release has the loader under this name, and so can refuse a later release's pickle clearly.
restore.__module__ = "dispreg._estimators.persistence"


class Versioned(DefaultsOnLoading):
    """An estimator whose private state is saved as plain data."""

    def __getstate__(self) -> dict[str, Any]:
        return tree.write(dict(super().__getstate__())) | {_KEY: FORMAT}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self), FORMAT), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        saved_format = state.pop(_KEY, 1)
        _check_format(saved_format)
        for older in range(saved_format, FORMAT):
            state = MIGRATIONS[older](state)
        super().__setstate__(tree.read(state))
