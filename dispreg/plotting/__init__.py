"""Plots, as scikit-learn Displays. They need matplotlib, which the ``plot`` extra installs.

``from_estimator`` computes and draws; ``plot`` draws again. Either takes ``ax`` and leaves
``ax_`` and ``figure_``. Estimators may be wrapped in pipelines and searches.
"""

from dispreg.plotting._coefficients import (
    CoefficientDisplay,
    CoefficientPathDisplay,
    InclusionDisplay,
)
from dispreg.plotting._diagnostics import CoverageDisplay, ResidualDisplay
from dispreg.plotting._effects import EffectDisplay
from dispreg.plotting._fit import CentileDisplay, PredictionBandDisplay
from dispreg.plotting._lift import LiftDisplay
from dispreg.plotting._outliers import OutlierDisplay
from dispreg.plotting._shape import RootogramDisplay, WormDisplay
from dispreg.plotting._splines import SplineDisplay
from dispreg.plotting._terms import TermsDisplay
from dispreg.plotting._tuning import TuningDisplay

__all__ = [
    "CentileDisplay",
    "CoefficientDisplay",
    "CoefficientPathDisplay",
    "CoverageDisplay",
    "EffectDisplay",
    "InclusionDisplay",
    "LiftDisplay",
    "OutlierDisplay",
    "PredictionBandDisplay",
    "ResidualDisplay",
    "RootogramDisplay",
    "SplineDisplay",
    "TermsDisplay",
    "TuningDisplay",
    "WormDisplay",
]
