"""scikit-learn regression in which both the mean and the dispersion depend on the covariates."""

import sys as _sys

from dispreg import effects, exceptions, export, families, metrics, penalties, plotting, terms
from dispreg._estimators.auto import AutoDispersionRegressor
from dispreg._estimators.average import ModelAverage
from dispreg._estimators.functions import nested_test, predict_distribution, predict_interval
from dispreg._estimators.joint import JointMeanDispersionRegressor
from dispreg._estimators.robust import RobustDERegressor
from dispreg._estimators.smooth_ic import SmoothICRegressor
from dispreg._persistence import format_1 as _format_1
from dispreg._persistence.public_names import pickle_by_public_names as _pickle_by_public_names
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
    "effects",
    "exceptions",
    "export",
    "families",
    "metrics",
    "nested_test",
    "penalties",
    "plotting",
    "predict_distribution",
    "predict_interval",
    "terms",
]

_pickle_by_public_names([_sys.modules[__name__], families, terms])
_format_1.provide_names()
