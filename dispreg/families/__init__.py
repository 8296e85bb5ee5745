"""Response distributions, each with a location ``mu`` and a dispersion ``phi``.

A larger ``phi`` means more spread in every family. Some have shape parameters too. Subclass
:class:`Family` to add one.

``BY_NAME`` is a read-only mapping from each name that ``family`` accepts to a function that builds
that family, as in ``BY_NAME["gamma"]()``.
"""

from collections.abc import Callable, Mapping
from types import MappingProxyType

from dispreg._checks import Range
from dispreg._distributions.base import Distribution
from dispreg._distributions.frozen import average_of_counts
from dispreg._distributions.links import Link
from dispreg.families._base import Family, LikelihoodTerms, ScoreForm
from dispreg.families._beta_binomial import BetaBinomial
from dispreg.families._box_cox import BoxCoxNormal, BoxCoxT
from dispreg.families._circular import VonMises
from dispreg.families._counts import Binomial, DoubleBinomial, DoublePoisson, Poisson
from dispreg.families._inflated import InflatedBeta, ZeroInflated
from dispreg.families._negative_binomial import NegativeBinomial
from dispreg.families._parameters import Limit, ShapeParameter
from dispreg.families._positive import Gamma, InverseGaussian, LogNormal, LogNormalMean, Weibull
from dispreg.families._proportions import Beta, Simplex
from dispreg.families._real import Normal, StudentT
from dispreg.families._rescaled import Rescaled
from dispreg.families._sinh_arcsinh import SinhArcsinh
from dispreg.families._tweedie import Tweedie

__all__ = [
    "Beta",
    "BetaBinomial",
    "Binomial",
    "BoxCoxNormal",
    "BoxCoxT",
    "Distribution",
    "DoubleBinomial",
    "DoublePoisson",
    "Family",
    "Gamma",
    "InflatedBeta",
    "InverseGaussian",
    "LikelihoodTerms",
    "Limit",
    "Link",
    "LogNormal",
    "LogNormalMean",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "Range",
    "Rescaled",
    "ScoreForm",
    "ShapeParameter",
    "Simplex",
    "SinhArcsinh",
    "StudentT",
    "Tweedie",
    "VonMises",
    "Weibull",
    "ZeroInflated",
    "average_of_counts",
]

BY_NAME: Mapping[str, Callable[[], Family]] = MappingProxyType(
    {
        "normal": Normal,
        "gamma": Gamma,
        "inverse_gaussian": InverseGaussian,
        "lognormal": LogNormal,
        "lognormal_mean": LogNormalMean,
        "simplex": Simplex,
        "von_mises": VonMises,
        "double_poisson": DoublePoisson,
        "double_binomial": DoubleBinomial,
        "tweedie": Tweedie,
        "negative_binomial": NegativeBinomial,
        "beta": Beta,
        "student_t": StudentT,
        "poisson": Poisson,
        "binomial": Binomial,
        "beta_binomial": BetaBinomial,
        "weibull": Weibull,
        "box_cox_normal": BoxCoxNormal,
        "box_cox_t": BoxCoxT,
        "sinh_arcsinh": SinhArcsinh,
        "zero_inflated_poisson": lambda: ZeroInflated(Poisson()),
        "zero_inflated_negative_binomial": lambda: ZeroInflated(NegativeBinomial()),
        "zero_adjusted_gamma": lambda: ZeroInflated(Gamma()),
        "inflated_beta": InflatedBeta,
    }
)
