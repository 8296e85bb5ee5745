"""The terms that columns of X make in a linear predictor. Subclass :class:`Term` to add one."""

from dispreg._terms.interaction import Interaction
from dispreg._terms.random import RandomEffect
from dispreg._terms.spline import Spline
from dispreg._terms.surface import Surface
from dispreg._terms.term import Covariates, FittedTerm, QuadraticPenalty, Term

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
