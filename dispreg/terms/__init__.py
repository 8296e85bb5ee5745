"""The terms that columns of X make in a linear predictor. Subclass :class:`Term` to add one."""

from dispreg.terms._interaction import Interaction
from dispreg.terms._random import RandomEffect
from dispreg.terms._spline import Spline
from dispreg.terms._surface import Surface
from dispreg.terms._term import Covariates, FittedTerm, QuadraticPenalty, Term

__all__ = [
    "Covariates",
    "FittedTerm",
    "Interaction",
    "QuadraticPenalty",
    "RandomEffect",
    "Spline",
    "Surface",
    "Term",
]
