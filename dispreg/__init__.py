"""scikit-learn regression in which both the mean and the dispersion depend on the covariates."""

from dispreg import exceptions, families, metrics, penalties, plotting
from dispreg._design.spline import Spline
from dispreg._estimators.functions import nested_test, predict_distribution, predict_interval
from dispreg._estimators.joint import JointMeanDispersionRegressor
from dispreg._estimators.robust import RobustDERegressor
from dispreg._estimators.smooth_ic import SmoothICRegressor
from dispreg.exceptions import (
    DataWarning,
    DispregWarning,
    ExtrapolationWarning,
    ModelWarning,
    WeightWarning,
)

__version__ = "0.1.0"
__all__ = [
    "DataWarning",
    "DispregWarning",
    "ExtrapolationWarning",
    "JointMeanDispersionRegressor",
    "ModelWarning",
    "RobustDERegressor",
    "SmoothICRegressor",
    "Spline",
    "WeightWarning",
    "exceptions",
    "families",
    "metrics",
    "nested_test",
    "penalties",
    "plotting",
    "predict_distribution",
    "predict_interval",
]
