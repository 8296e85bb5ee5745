"""A response on the whole line that may be skewed, with tails lighter or heavier than normal."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from dispreg._checks import POSITIVE, REAL
from dispreg._distributions.base import Distribution
from dispreg._distributions.skewed import SinhArcsinhLaw
from dispreg._linalg.joint import score_products
from dispreg._special import LOG_2PI
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._parameters import FIRM, Limit, ShapeParameter
from dispreg.families._real import Normal
from dispreg.families._shaped import ShapedFamily, as_terms, location_and_log_phi

# The skew and the tail need firm limits, because towards each of them sigma runs to zero or
# infinity too, while the distribution hardly changes.
_SKEW = ShapeParameter(
    "skew",
    REAL,
    0.0,
    tuple(
        Limit(6.0 * side, side, "where y is as skewed as this family allows", FIRM)
        for side in (-1, 1)
    ),
)
_TAIL = ShapeParameter(
    "tail",
    POSITIVE,
    1.0,
    (
        Limit(math.log(0.2), -1, "about 0.2: y may have many ties or wrong entries", FIRM),
        Limit(math.log(20), 1, "where the tails are as light as this family allows", FIRM),
    ),
)
# The information is integrated by the trapezium rule in asinh of a standard normal variable. The
# nodes reach about 5 standard deviations.
_ANGLES = np.linspace(-2.3, 2.3, 17)[:, None]
_MASSES = np.cosh(_ANGLES[:, 0]) * np.exp(-(np.sinh(_ANGLES[:, 0]) ** 2) / 2)


def _standard_information(skew: Floats, tail: Floats) -> Floats:
    """Return the information at mu = 0 and phi = 1, to about 1% unless the tails are very heavy."""
    # The spread is asinh((y - mu) / sigma) at each node.
    spread = (_ANGLES + skew) / tail
    pull = np.sinh(_ANGLES) * np.cosh(_ANGLES) - np.tanh(_ANGLES)
    bent = np.tanh(spread)
    descent = pull * tail + bent
    score = descent / np.cosh(spread), (descent * bent - 1) / 2, pull, 1 - pull * tail * spread
    sums = [_MASSES @ product + np.zeros_like(tail) for product in score_products(score)]
    return np.array(sums) / _MASSES.sum()


class SinhArcsinh(ShapedFamily):
    """Jones and Pewsey's distribution, with location ``mu`` and ``phi = sigma**2``.

    ``sinh(tail * asinh((y - mu) / sigma) - skew)`` is standard normal. ``predict`` returns the
    mean.

    Parameters
    ----------
    skew : float or None, default=None
        Positive for a long right tail. None estimates it.
    tail : float or None, default=None
        Below 1 the tails are heavier than the normal's, and above it lighter. None estimates it.
    """

    _all_shapes = (_SKEW, _TAIL)
    knows_information = False

    def __init__(self, skew: Any = None, tail: Any = None) -> None:
        self.skew = skew
        self.tail = tail

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        location, log_phi = location_and_log_phi(mu, phi)
        log_tail = self._predictor(_TAIL)
        z = (y - location) * (log_phi * -0.5).exp()
        inverse = 1 / np.hypot(1, z.value)
        bent = z.value * inverse
        spread = z.apply(np.arcsinh(z.value), inverse, -bent * inverse**2)
        angle = log_tail.exp() * spread - self._predictor(_SKEW)
        sinh = np.sinh(angle.value)
        cosh = np.cosh(angle.value)
        normal = angle.apply(
            np.log(cosh) - sinh**2 / 2, sinh / cosh - sinh * cosh, cosh**-2 - cosh**2 - sinh**2
        )
        stretch = spread.apply(np.log(inverse), -bent, -(inverse**2)) + (log_tail - log_phi * 0.5)
        return as_terms(
            normal + stretch, 2 + len(self.shape_parameters), self.expected_information(mu, phi)
        )

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        # A skew and a tail that are the same in every row need only one quadrature.
        shape = [np.ravel(self.skew), np.ravel(self.tail)]
        shape = [values[:1] if np.ptp(values) == 0 else values for values in shape]
        standard = _standard_information(*np.broadcast_arrays(*shape))
        scales = score_products((1 / np.sqrt(phi), *[np.ones(mu.size)] * 3))
        return self._of_estimated(standard * scales)

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        return self.distribution(mu, phi, np.ones(1)).mean()

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        self.shape_values()  # This raises an error if a shape parameter has no value.
        return SinhArcsinhLaw(mu, np.sqrt(phi), self.skew, self.tail)

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        """Return the normal scores, since the best mu for one y has no closed form."""
        return self.distribution(mu, phi, np.ones(1)).normal_scores(y, None)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(Normal(), False)] if self._can_be("skew", 0) and self._can_be("tail", 1) else []

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return (y - mu) ** 2
