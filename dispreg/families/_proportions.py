"""Families for a continuous response strictly between 0 and 1."""

import numpy as np

from dispreg._checks import OPEN_UNIT
from dispreg._links import PROPORTION_LINKS
from dispreg._special import LOG_2PI
from dispreg._typing import Floats, PerRow
from dispreg.families._deviance import DevianceFamily


class Simplex(DevianceFamily):
    """The simplex distribution, with mean ``mu`` and ``phi`` equal to its ``sigma**2``."""

    links = PROPORTION_LINKS
    response_range = OPEN_UNIT

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        rest, spread = 1 - mu, y * (1 - y)
        residual = (y - mu) / (mu * rest)
        below, above = y / mu**2, (1 - y) / rest**2
        fall = below + above
        curvature = fall**2 + 2 * residual * (below / mu - above / rest)
        return residual**2 / (2 * spread), residual * fall / spread, curvature / spread

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        spread = mu * (1 - mu)
        return (3 * phi + 1 / spread**2) / spread

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2 - 1.5 * np.log(y * (1 - y))
