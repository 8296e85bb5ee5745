"""The terms that columns of X make in a linear predictor."""

from dispreg.terms._spline import Spline

__all__ = ["Spline"]
