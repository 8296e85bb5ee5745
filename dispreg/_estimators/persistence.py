"""The format of a pickled estimator.

A pickle names this module's ``restore`` and the classes of the fitted state, so none of them may
move or change its fields without a new format and a migration.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from dispreg.exceptions import ModelWarning, _warn
from dispreg.families import NegativeBinomial


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    state = state | {"weight_type": "frequency"}
    if (model := state.get("_model")) is None:
        return state
    smoothing = model.smoothing._replace(prior=np.zeros(model.smoothing.strength.size))
    state["_model"], labels = replace(model, smoothing=smoothing), state["_report"].labels
    # The information was not saved, so z-scores stand for the coefficients in its units.
    errors = 1.0 if model.covariance is None else np.sqrt(model.covariance.diagonal())
    state["feature_importances_"] = model.importances(np.concatenate(model.coef) / errors)
    if any(type(label) is not str for label in labels):  # NumPy strings went unrecorded
        state["feature_names_in_"] = np.array(list(map(str, labels)), dtype=object)
    is_weighted = model.roles.var_weights_column is not None or model.roles.var_weights_value != 1
    if is_weighted and isinstance(model.response.family, NegativeBinomial):
        message = (
            "This negative binomial model was fitted by a dispreg that gave var_weights the wrong "
            "variance. Its means are as they were; refit it for right dispersions and intervals."
        )
        _warn(ModelWarning(message))
    return state


FORMAT = 2
# From a format, to the function that turns its state into the next format's.
MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _from_format_1}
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
