"""Reading format 2."""

from typing import Any


def migrate(state: dict[str, Any]) -> dict[str, Any]:
    """An estimator's state in format 3.

    Format 2 did not save the variance of an unseen level in the automatic model. Such a model goes
    on leaving it out. No covariance had a correction for y's tail or for a small sample.
    """
    if "_fitted" not in state:
        return state
    new_keys = {
        "level_variances": [],
        "cov_correction": "none",
        "coefficient_df": {},
        "error_notes": [],
    }
    return state | {"_fitted": state["_fitted"] | new_keys}
