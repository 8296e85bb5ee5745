"""The terms that columns of X make in a linear predictor. Subclass :class:`Term` to add one."""

from dispreg.terms._spline import Spline
from dispreg.terms._term import Covariates, FittedTerm, QuadraticPenalty, Term

__all__ = ["Covariates", "FittedTerm", "QuadraticPenalty", "Spline", "Term"]
