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


class Target(NamedTuple):
    """One penalty: its row, its group's places in the model, and those of them that it acts on."""

    row: int
    group: Indices
    own: Indices


@dataclass
class WorkingModel:
    """The sample's deviance is ``d' information d - 2 score'd``, at ``coef + d``."""

    information: Floats
    score: Floats
    coef: Floats
    roughness: Floats
    strength: Floats

    def _precision(self) -> Floats:
        return (self.strength * self.roughness).sum(axis=0)

    def _log_range(self, penalty: Target) -> tuple[float, float]:
        """From no smoothing to speak of, to a fit in the roughness's null space."""
        typical = self.information.diagonal()[penalty.own].mean()
        roughness = self.roughness[penalty.row, penalty.own]
        return np.log(1e-6 * typical / roughness.max()), np.log(1e4 * typical / roughness.min())

    def _profiler(self, penalty: Target, least: float) -> Callable[[Floats], Profile] | None:
        """Raising the strength from ``least`` is an update of low rank, diagonalised here."""
        row, _, own = penalty
        roughness, precision = self.roughness[row, own], self._precision()
        others = np.delete(self.strength * self.roughness, row, axis=0).sum(axis=0)[own]
        precision[own] = others + least * roughness
        inverse = solve_definite(self.information + np.diag(precision), np.eye(precision.size))
        if inverse is None:
            return None
        root = np.sqrt(roughness)
        spectrum, axes = np.linalg.eigh(inverse[np.ix_(own, own)] * np.outer(root, root))
        spectrum, loadings = np.maximum(spectrum, 0), inverse[:, own] * root @ axes
        target = self.information @ self.coef + self.score
        shift, weights = inverse @ target - self.coef, loadings.T @ target
        slope = self.information @ shift - self.score
        gram, linear = loadings.T @ self.information @ loadings, loadings.T @ slope
        base_deviance, base_edf = shift @ (slope - self.score), np.sum(inverse * self.information)

        def profile(log_strength: Floats) -> Profile:
            strength = np.exp(log_strength)[:, None]
            growth = np.maximum(strength - least, 0)
            shrink = growth / (1 + growth * spectrum)
            change = shrink * weights
            log_determinants = np.log((1 + growth * spectrum) / (strength + others / roughness))
            return Profile(
                base_deviance - 2 * change @ linear + np.sum(change @ gram * change, axis=1),
                base_edf - shrink @ gram.diagonal(),
                change @ weights + log_determinants.sum(axis=1),
            )

        return profile

    def optimise(self, penalty: Target, score: Score, radius: float) -> None:
        """Set a penalty's strength to its best within a distance in logarithms."""
        low, high = self._log_range(penalty)
        now = np.clip(np.log(self.strength[penalty.row, penalty.own[0]]), low, high)
        low, high = max(low, now - radius), min(high, now + radius)
        profile = self._profiler(penalty, np.exp(low))
        if profile is None:
            return
        grid = np.linspace(low, high, 3 + round((high - low) / _GRID_STEP))
        for _ in range(2):
            best = int(np.argmin(score(profile(grid))))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], 21)
        self.strength[penalty.row, penalty.group] = np.exp(grid[np.argmin(score(profile(grid)))])

    def set_edf(self, penalty: Target, edf: float) -> None:
        """Choose the strength at which a penalty's columns, on their own, count for so much."""
        row, group, own = penalty
        grid = np.arange(*self._log_range(penalty), _GRID_STEP)
        ratios = self.roughness[row, own] / self.information.diagonal()[own].mean()
        counts = (1 / (1 + np.exp(grid)[:, None] * ratios)).sum(axis=1)
        self.strength[row, group] = np.exp(grid[np.argmin(np.abs(counts - edf))])

    def step_length(self) -> float:
        """How far the present strengths would move the fit, in standard errors."""
        precision = self._precision()
        gradient = self.score - precision * self.coef
        step = solve_definite(self.information + np.diag(precision), gradient)
        return 0.0 if step is None else float(np.sqrt(abs(step @ gradient)))
