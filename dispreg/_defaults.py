"""Opening an object that was saved before one of its constructor's parameters existed."""

import inspect
from functools import cache
from typing import Any

from sklearn.base import BaseEstimator


@cache
def _parameter_defaults(cls: type) -> dict[str, Any]:
    parameters = inspect.signature(cls).parameters.values()
    return {
        parameter.name: parameter.default
        for parameter in parameters
        if parameter.default is not inspect.Parameter.empty
    }


class DefaultsOnLoading(BaseEstimator):
    """Gives each parameter that a pickle lacks its default, so a new one needs no new format."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        cls: type = type(self)
        for name, default in _parameter_defaults(cls).items():
            if not hasattr(self, name):
                setattr(self, name, default)
