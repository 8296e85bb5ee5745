"""The format of a pickled estimator.

A pickle names this module's ``restore`` and the classes of the fitted state, so none of them may
move or change its fields without a new format and a migration.
"""

from collections.abc import Callable
from typing import Any

from sklearn.base import BaseEstimator

FORMAT = 1
# From a format, to the function that turns its state into the next format's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {}
_KEY = "_dispreg_format"


def _check_format(found: int) -> None:
    if found > FORMAT:
        raise ValueError(
            f"This model was saved in format {found}, but this dispreg reads formats up to "
            f"{FORMAT}. Upgrade dispreg to open it."
        )


def restore(cls: type, found: int) -> Any:
    """Runs before the state is read, which in a newer format might fail obscurely."""
    _check_format(found)
    return object.__new__(cls)


class Versioned(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), _KEY: FORMAT}

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (type(self), FORMAT), self.__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        found = state.pop(_KEY, 1)
        _check_format(found)
        for older in range(found, FORMAT):
            state = MIGRATIONS[older](state)
        super().__setstate__(state)
