"""Raising a warning so that it points at the user's own code."""

import inspect
import warnings


def warn_caller(warning: Warning) -> None:
    """Raise a warning at the nearest line of code outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "dispreg":
        frame = frame.f_back
        level += 1
    warnings.warn(warning, stacklevel=level)
