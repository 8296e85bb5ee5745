"""One part's quadratic model, on which a smoothing strength can be tried at no cost in n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._typing import Floats, Indices

_GRID_STEP = 0.25


class Profile(NamedTuple):
    """Along one term's strength, and each up to a constant but ``edf``."""

    deviance: Floats
    edf: Floats
    restricted_deviance: Floats


Score = Callable[[Profile], Floats]


@dataclass
class WorkingModel:
    """The sample's deviance is ``d' information d - 2 score'd``, at ``coef + d``."""

    information: Floats
    score: Floats
    coef: Floats
    roughness: Floats
    strength: Floats

    def _solve(self, strength: Floats, right: Floats) -> Floats | None:
        return solve_definite(self.information + np.diag(strength * self.roughness), right)

    def log_range(self, own: Indices) -> tuple[float, float]:
        """From no smoothing to speak of, to a fit in the roughness's null space."""
        typical = self.information.diagonal()[own].mean()
        roughness = self.roughness[own]
        return np.log(1e-6 * typical / roughness.max()), np.log(1e4 * typical / roughness.min())

    def _profiler(self, own: Indices, least: float) -> Callable[[Floats], Profile] | None:
        """Raising the strength from ``least`` is an update of low rank, diagonalised here."""
        strength = self.strength.copy()
        strength[own] = least
        inverse = self._solve(strength, np.eye(strength.size))
        if inverse is None:
            return None
        root = np.sqrt(self.roughness[own])
        spectrum, axes = np.linalg.eigh(inverse[np.ix_(own, own)] * np.outer(root, root))
        spectrum, loadings = np.maximum(spectrum, 0), inverse[:, own] * root @ axes
        target = self.information @ self.coef + self.score
        shift, weights = inverse @ target - self.coef, loadings.T @ target
        slope = self.information @ shift - self.score
        gram, lean = loadings.T @ self.information @ loadings, loadings.T @ slope
        base_edf = np.sum(inverse * self.information)

        def profile(log_strength: Floats) -> Profile:
            growth = np.maximum(np.exp(log_strength) - least, 0)[:, None]
            shrink = growth / (1 + growth * spectrum)
            pull = shrink * weights
            return Profile(
                shift @ (slope - self.score) - 2 * pull @ lean + np.sum(pull @ gram * pull, axis=1),
                base_edf - shrink @ gram.diagonal(),
                pull @ weights + np.log1p(growth * spectrum).sum(axis=1) - own.size * log_strength,
            )

        return profile

    def optimise(self, own: Indices, score: Score, reach: float) -> None:
        """Set the strength of the penalised columns ``own`` to its best within a log distance."""
        (low, high), now = self.log_range(own), np.log(self.strength[own[0]])
        now = np.clip(now, low, high)
        low, high = max(low, now - reach), min(high, now + reach)
        profile = self._profiler(own, np.exp(low))
        if profile is None:
            return
        grid = np.linspace(low, high, 3 + round((high - low) / _GRID_STEP))
        for _ in range(2):
            best = int(np.argmin(score(profile(grid))))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], 21)
        self.strength[own] = np.exp(grid[np.argmin(score(profile(grid)))])

    def set_edf(self, own: Indices, edf: float) -> None:
        """Choose the strength at which these columns, on their own, count for so much."""
        grid = np.arange(*self.log_range(own), _GRID_STEP)
        ratios = self.roughness[own] / self.information.diagonal()[own].mean()
        counts = (1 / (1 + np.exp(grid)[:, None] * ratios)).sum(axis=1)
        self.strength[own] = np.exp(grid[np.argmin(np.abs(counts - edf))])

    def step_length(self) -> float:
        """How far the present strengths would move the fit, in standard errors."""
        gradient = self.score - self.strength * self.roughness * self.coef
        step = self._solve(self.strength, gradient)
        return 0.0 if step is None else float(np.sqrt(abs(step @ gradient)))
