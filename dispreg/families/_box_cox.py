"""Positive responses of which a power is normal or Student's t: the families of centile curves."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import special

from dispreg._checks import POSITIVE, REAL
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import POSITIVE_LINKS
from dispreg._distributions.skewed import BoxCoxLaw
from dispreg._linalg.joint import score_products
from dispreg._special import relative_exponential
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._jet import Jet, compose
from dispreg.families._parameters import FIRM, Limit, ShapeParameter
from dispreg.families._positive import LogNormal
from dispreg.families._real import DF, Normal, StudentT
from dispreg.families._shaped import ShapedFamily, as_terms, location_and_log_phi

# The power starts near 0, the lognormal, but off the kink that the truncation has in |power|.
_POWER = ShapeParameter("power", REAL, 0.1)
# The size of the power is held above this, so that 1 / |power| and its derivatives stay finite.
_LEAST_POWER = 1e-30
# Differences in log(df) take this step. It is near the fourth root of the rounding error, which
# suits a second difference.
_LOG_DF_STEP = 1e-4
# The Box-Cox variable z is truncated at 1 / (sigma |power|). As that nears 0, mu and sigma diverge
# together, and y becomes a power law with a hard end. The barrier starts where the truncation
# removes a third of a normal z.
_NEAREST_CUT = Limit(np.log(0.43), -1, "", FIRM)
# The parameter mu no longer counts as a median once the probability below it is this far from a
# half.
_TOLERATED_GAP = 0.1
# A fit warns that mu is no median only if that holds in this share of the rows, so that a few
# extreme rows bring no warning.
_FEW_ROWS = 0.05


class _BoxCox(ShapedFamily):
    links = POSITIVE_LINKS
    response_range = POSITIVE
    range_advice = "For amounts that may be exactly zero, wrap the family in ZeroInflated."
    knows_information = False
    predicts_median = True
    power: Any

    @abstractmethod
    def _symmetric_family(self) -> Family:
        """Return the family of the Box-Cox variable z, with this family's degrees of freedom."""

    @abstractmethod
    def _log_kept(self, cut: Jet) -> Jet:
        """Return log P(z < cut), the log-probability that the truncation keeps."""

    def _log_symmetric(self, z: Jet) -> tuple[Jet, LikelihoodTerms]:
        """Return the log-density of z, and the symmetric family's terms that it comes from.

        Those terms are taken at y = 0 and mu = z, so that their derivatives in mu are those in z.
        """
        family = self._symmetric_family()
        size = np.shape(z.value)
        terms = family.likelihood_terms(np.zeros(size), np.asarray(z.value), np.ones(size))
        value = terms.value + family.log_constant(np.zeros(size), 1.0)
        if not family.shape_parameters:
            return z.apply(value, terms.score[0], -terms.observed[0]), terms
        second = [-terms.observed[entry] for entry in (0, 2, 5)]
        return compose([z, self._predictor(DF)], value, terms.score[::2], second), terms

    def _inverse_size(self) -> Jet:
        """Return 1 / |power|."""
        size = np.maximum(np.abs(self.power), _LEAST_POWER)
        return self._predictor(_POWER).apply(1 / size, -np.sign(self.power) / size**2, 2 / size**3)

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        location, log_phi = location_and_log_phi(mu, phi)
        power = self._predictor(_POWER)
        log_ratio = np.log(y) - location.log()
        log_sigma = log_phi * 0.5
        exponent = power * log_ratio
        precision = (-log_sigma).exp()
        relative_growth = exponent.apply(*relative_exponential(np.asarray(exponent.value)))
        z = relative_growth * (log_ratio * precision)
        cut = precision * self._inverse_size()
        symmetric, terms = self._log_symmetric(z)
        density = symmetric + (exponent - log_sigma - self._log_kept(cut))
        return as_terms(
            density, 2 + len(self.shape_parameters), self._guess_information(mu, phi, terms)
        )

    def _guess_information(
        self, mu: Floats, phi: Floats, symmetric: LikelihoodTerms
    ) -> tuple[PerRow, ...]:
        """Guess the information, to first order in sigma. That on the power is the normal's.

        With w = -d log f / dz, the scores are w / sigma + power (w z - 1) for log(mu), (w z - 1) /
        2 for log(phi), and sigma (z - w z^2 / 2) for the power.
        """
        on_location, _, *rest = symmetric.expected
        if len(rest) > 1:
            _, on_scale, mixed, on_df = rest
        else:
            on_scale = rest[0]
            mixed = 0.0
            on_df = 0.0
        along = 2 * self.power / mu
        rows = [
            [
                on_location / (phi * mu**2) + along**2 * on_scale,
                along * on_scale,
                (1 - 1.5 * on_location) / mu,
                along * mixed,
            ],
            [on_scale, 0.0, mixed],
            [1.75 * phi, 0.0],
            [on_df],
        ]
        size = 2 + len(self._all_shapes)
        triangle = [entry for index, row in enumerate(rows) for entry in row[: size - index]]
        return self._of_estimated(triangle)

    def _log_cut(self, phi: Floats) -> Floats:
        return -np.log(np.sqrt(phi) * np.maximum(np.abs(self.power), _LEAST_POWER))

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        cost = _NEAREST_CUT.cost(self._log_cut(phi))
        if cost is None:
            return None
        log_cut = Jet.variable(np.log(phi), 1) * -0.5 + self._inverse_size().log()
        slopes = [log_cut.first.get(part, 0.0) for part in range(2 + len(self.shape_parameters))]
        expected = tuple(cost[3] * product for product in score_products(slopes))
        return as_terms(log_cut.apply(*-cost[:3]), len(slopes), expected)

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        below = self.row_distribution(mu, phi, 1.0).cdf(mu)
        is_off = np.abs(below - 0.5) > _TOLERATED_GAP
        if np.average(is_off, weights=weights) < _FEW_ROWS:
            return None
        return (
            f"In {is_off.sum()} of {y.size} rows sigma times the power is so large that mu, which "
            f"predict returns, is not the median: up to {np.abs(below - 0.5).max() + 0.5:.0%} of y "
            "lies on one side of it. Use predict_quantiles, or another family."
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -np.log(y)

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        self.shape_values()  # This raises an error if a shape parameter has no value.
        ones = np.ones(mu.size)
        symmetric = self._symmetric_family().row_distribution(0 * ones, ones, ones)
        return BoxCoxLaw(symmetric, mu, np.sqrt(phi), self.power, getattr(self, "df", np.inf))

    def pearson_residuals(self, y: Floats, mu: Floats, phi: Floats, var_weights: PerRow) -> Floats:
        return (y / mu - 1) / np.sqrt(phi)

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        """Return the signed root of twice the fall in the log-density of z from its centre."""
        log_ratio = np.log(y / mu)
        z = log_ratio * special.exprel(self.power * log_ratio) / np.sqrt(phi)
        return self._symmetric_family().deviance_residuals(z, np.zeros(z.size), np.ones(z.size))

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        return LogNormal().initial_mu(y, weights)

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return np.log(y / mu) ** 2


class BoxCoxNormal(_BoxCox):
    """Cole and Green's LMS distribution, with median ``mu`` and ``phi = sigma**2``.

    ``z = ((y / mu)**power - 1) / (power * sigma)`` is standard normal, cut to ``y > 0``.
    ``predict`` returns ``mu``, which is the median but for that cut.

    Parameters
    ----------
    power : float or None, default=None
        At 1 y is symmetric, and at 0 lognormal. None estimates it.
    """

    _all_shapes = (_POWER,)

    def __init__(self, power: float | None = None) -> None:
        self.power = power

    def _symmetric_family(self) -> Family:
        return Normal()

    def _log_kept(self, cut: Jet) -> Jet:
        value = special.log_ndtr(cut.value)
        slope = np.exp(-(cut.value**2) / 2 - value) / np.sqrt(2 * np.pi)
        return cut.apply(value, slope, -slope * (cut.value + slope))

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(LogNormal(), False)] if self._can_be("power", 0) else []


class BoxCoxT(_BoxCox):
    """Rigby and Stasinopoulos's Box-Cox t, with median ``mu`` and ``phi = sigma**2``.

    ``z = ((y / mu)**power - 1) / (power * sigma)`` is Student's t, cut to ``y > 0``.
    ``predict`` returns ``mu``, which is the median but for that cut.

    Parameters
    ----------
    power : float or None, default=None
        At 1 y is symmetric, and at 0 its logarithm is. None estimates it.
    df : float or None, default=None
        The degrees of freedom. None estimates them.
    """

    _all_shapes = (_POWER, DF)

    def __init__(self, power: float | None = None, df: Any = None) -> None:
        self.power = power
        self.df = df

    def _symmetric_family(self) -> Family:
        if DF in self.shape_parameters:
            return StudentT(None).with_shape([self.df])
        return StudentT(self.df)

    def _log_kept(self, cut: Jet) -> Jet:
        log_density = self._log_symmetric(Jet.variable(cut.value, 0))[0]
        density = np.exp(log_density.value)
        log_df = self._predictor(DF)
        lost = special.stdtr(self.df, -cut.value)
        first = 0.0
        second = 0.0
        # The derivatives of Student's cdf in df have no closed form, so they are taken by
        # differences.
        if log_df.first:
            below, above = (
                special.stdtr(self.df * np.exp(step), -cut.value)
                for step in (-_LOG_DF_STEP, _LOG_DF_STEP)
            )
            first = (below - above) / (2 * _LOG_DF_STEP)
            second = (2 * lost - below - above) / _LOG_DF_STEP**2
        along_df = sum(log_density.first[index] for index in log_df.first)
        curvatures = density * log_density.first[0], density * along_df, second
        return compose([cut, log_df], 1 - lost, (density, first), curvatures).log()

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(BoxCoxNormal(self.power), True)] if self.df is None else []
