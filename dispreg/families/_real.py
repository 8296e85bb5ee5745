"""Families for a response on the whole real line."""

from dispreg._special import LOG_2PI
from dispreg._typing import Floats, PerRow
from dispreg.families._deviance import DevianceFamily


class Normal(DevianceFamily):
    """The normal distribution, with mean ``mu`` and variance ``phi``."""

    def _half_deviance(self, y: Floats, mu: Floats) -> tuple[Floats, PerRow, PerRow]:
        residual = y - mu
        return 0.5 * residual * residual, residual, 1.0

    def _expected_curvature(self, mu: Floats, phi: Floats) -> PerRow:
        return 1.0

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        return -LOG_2PI / 2
