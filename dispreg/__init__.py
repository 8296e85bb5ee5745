"""scikit-learn regression in which both the mean and the dispersion depend on the covariates."""

from dispreg import families, penalties
from dispreg._estimators.joint import JointMeanDispersionRegressor

__version__ = "0.1.0"
__all__ = ["JointMeanDispersionRegressor", "families", "penalties"]
