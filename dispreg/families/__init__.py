"""Response distributions, each with a location ``mu`` and a dispersion ``phi``.

A larger ``phi`` means more spread in every family. Subclass :class:`Family` to add one.
"""

from dispreg._checks import Range
from dispreg._distributions.base import Distribution
from dispreg.families._base import Family, LikelihoodTerms, ShapeParameter
from dispreg.families._circular import VonMises
from dispreg.families._counts import DoubleBinomial, DoublePoisson
from dispreg.families._negative_binomial import NegativeBinomial
from dispreg.families._positive import Gamma, InverseGaussian, LogNormal, LogNormalMean
from dispreg.families._proportions import Beta, Simplex
from dispreg.families._real import Normal, StudentT
from dispreg.families._tweedie import Tweedie

__all__ = [
    "Beta",
    "Distribution",
    "DoubleBinomial",
    "DoublePoisson",
    "Family",
    "Gamma",
    "InverseGaussian",
    "LikelihoodTerms",
    "LogNormal",
    "LogNormalMean",
    "NegativeBinomial",
    "Normal",
    "Range",
    "ShapeParameter",
    "Simplex",
    "StudentT",
    "Tweedie",
    "VonMises",
]

_NAMED: dict[str, type[Family]] = {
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
}
