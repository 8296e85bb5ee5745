"""scikit-learn regression in which both the mean and the dispersion depend on the covariates."""

from types import FunctionType as _FunctionType

from dispreg import exceptions, families, metrics, penalties, plotting, terms
from dispreg._estimators.auto import AutoDispersionRegressor
from dispreg._estimators.average import ModelAverage
from dispreg._estimators.functions import nested_test, predict_distribution, predict_interval
from dispreg._estimators.joint import JointMeanDispersionRegressor
from dispreg._estimators.robust import RobustDERegressor
from dispreg._estimators.smooth_ic import SmoothICRegressor
from dispreg._persistence import format_1 as _format_1
from dispreg.exceptions import (
    DataWarning,
    DispregWarning,
    ExtrapolationWarning,
    ModelWarning,
    WeightWarning,
)
from dispreg.terms import Interaction, RandomEffect, Spline, Surface

__version__ = "0.1.0"
__all__ = [
    "AutoDispersionRegressor",
    "DataWarning",
    "DispregWarning",
    "ExtrapolationWarning",
    "Interaction",
    "JointMeanDispersionRegressor",
    "ModelAverage",
    "ModelWarning",
    "RandomEffect",
    "RobustDERegressor",
    "SmoothICRegressor",
    "Spline",
    "Surface",
    "WeightWarning",
    "exceptions",
    "families",
    "metrics",
    "nested_test",
    "penalties",
    "plotting",
    "predict_distribution",
    "predict_interval",
    "terms",
]


def _publish(cls: type, module: str) -> None:
    """A pickle names a class by its module, and only the public paths are sure to last."""
    for member in vars(cls).values():  # its methods go with it, or the API reference loses them
        function = getattr(member, "__func__", member)
        if isinstance(function, _FunctionType) and function.__module__ == cls.__module__:
            function.__module__ = module
    cls.__module__ = module


for _module in (families, terms):
    for _name in _module.__all__:
        _publish(getattr(_module, _name), __name__ if _name in __all__ else _module.__name__)
for _class in (
    AutoDispersionRegressor,
    JointMeanDispersionRegressor,
    ModelAverage,
    RobustDERegressor,
    SmoothICRegressor,
):
    _publish(_class, __name__)
_format_1.provide_names()
