"""The classes of dispreg's warnings, for ``warnings.filterwarnings``.

A fit that did not converge raises scikit-learn's ``ConvergenceWarning`` instead.
"""

__all__ = [
    "DataWarning",
    "DispregWarning",
    "ExtrapolationWarning",
    "ModelWarning",
    "WeightWarning",
]


class DispregWarning(UserWarning):
    """The base class of the others."""


class DataWarning(DispregWarning):
    """X or y is allowed, but probably does not hold what was meant."""


class WeightWarning(DataWarning):
    """``sample_weight`` is read as counts of rows, but does not look like counts."""


class ModelWarning(DispregWarning):
    """The fit converged, but its model does not suit the data, or is simpler than requested."""


class ExtrapolationWarning(DispregWarning):
    """New rows, or the predictions for them, lie far outside what the fit saw."""
