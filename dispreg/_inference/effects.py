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
    """A part's random effects, side by side. ``precision`` and ``edf`` are each term's.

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
        return self.inverse.variances(design)[1] / self.n

    def std_errors(self, covariance: Floats | None) -> Floats:
        """Given the covariance of the part's coefficients."""
        if covariance is None:
            return np.full(self.values.size, np.inf)
        return np.sqrt(
            self.variances + np.einsum("lj,lj->l", self.loadings @ covariance, self.loadings)
        )


def fitted_effects(iterate: Iterate) -> dict[int, FittedEffects]:
    """By part."""
    evaluation, n, found = iterate.evaluation, iterate.problem.n, {}
    if not isinstance(evaluation, MixedEvaluation):
        return {}
    identity = np.eye(iterate.coef.size)
    covariance = solve_definite(iterate.information("expected"), identity)
    edf = np.maximum(
        evaluation.effect_sums(0 * identity if covariance is None else covariance)[0], 0
    )
    for part, mode in evaluation.modes.items():
        own, edf = np.split(edf, [len(mode.effects.labels)])
        loadings = evaluation.loadings(part)
        found[part] = FittedEffects(
            mode.effects.precision, own, mode.values, mode.diagonal / n, loadings, mode.inverse, n
        )
    return found
