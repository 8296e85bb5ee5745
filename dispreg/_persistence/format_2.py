"""Reading format 2."""

from typing import Any


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's state in format 3.

    Format 2 did not save the variance of an unseen level in the automatic model. Such a model goes
    on leaving it out.
    """
    if "_fitted" not in state:
        return state
    return state | {"_fitted": state["_fitted"] | {"level_variances": []}}
