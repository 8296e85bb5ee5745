"""A part's random effects after the fit: their modes, and their errors."""

from dataclasses import dataclass

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.effects import EffectsDesign, EffectsInverse
from dispreg._objective.mixed import MixedEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats


@dataclass(frozen=True)
class FittedEffects:
    """A part's random effects, side by side. ``precision`` and ``edf`` have an entry for each term.

    Given the part's coefficients, the ``values`` have the covariance ``inverse / n``, and they
    fall by ``loadings`` as those coefficients rise. ``variances`` are that covariance's diagonal.
    """

    precision: Floats
    edf: Floats
    values: Floats
    variances: Floats
    loadings: Floats
    inverse: EffectsInverse
    n: float

    def row_variances(self, design: EffectsDesign) -> Floats:
        """Return the variance of each row's sum of effects, given the part's coefficients."""
        return self.inverse.variances(design)[1] / self.n


def fitted_effects(iterate: Iterate) -> dict[int, FittedEffects]:
    """Return the random effects of each part that has any."""
    evaluation = iterate.evaluation
    if not isinstance(evaluation, MixedEvaluation):
        return {}
    n = iterate.problem.n
    identity = np.eye(iterate.coef.size)
    covariance = solve_definite(iterate.information("expected"), identity)
    if covariance is None:
        covariance = np.zeros_like(identity)
    remaining_edf = np.maximum(evaluation.effect_sums(covariance)[0], 0)
    by_part = {}
    for part, mode in evaluation.modes.items():
        edf, remaining_edf = np.split(remaining_edf, [len(mode.effects.labels)])
        loadings = evaluation.loadings(part)
        by_part[part] = FittedEffects(
            mode.effects.precision, edf, mode.values, mode.diagonal / n, loadings, mode.inverse, n
        )
    return by_part
