"""One part's quadratic model, on which a smoothing strength can be tried at no cost in n."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._linalg.cholesky import solve_definite
from dispreg._typing import Floats, Indices

# Log strengths are first searched at this spacing, over which a criterion changes little.
_GRID_STEP = 0.25


class Profile(NamedTuple):
    """A profile has one entry for each trial strength of one penalty.

    The ``penalised_deviance`` includes the penalty. With the ``log_determinant`` added, it is the
    restricted deviance. All three are known only up to a constant.
    """

    deviance: Floats
    edf: Floats
    penalised_deviance: Floats
    log_determinant: Floats


# A score gives the criterion to minimise, at each strength of a profile.
Score = Callable[[Profile], Floats]


class Target(NamedTuple):
    """A target is one penalty whose strength is to be chosen.

    ``row`` is its row in the strengths. ``group`` has the positions of its term's columns in the
    working model, and ``penalised`` has those of them that the penalty acts on.
    """

    row: int
    group: Indices
    penalised: Indices


@dataclass
class WorkingModel:
    """The model takes the deviance at ``coef + d`` to be ``d' information d - 2 score'd``."""

    information: Floats
    score: Floats
    coef: Floats
    roughness: Floats
    strength: Floats

    def _precision(self) -> Floats:
        return (self.strength * self.roughness).sum(axis=0)

    def _log_range(self, penalty: Target) -> tuple[float, float]:
        """Return the log strengths that give almost no smoothing, and almost complete smoothing."""
        typical = self.information.diagonal()[penalty.penalised].mean()
        roughness = self.roughness[penalty.row, penalty.penalised]
        return np.log(1e-6 * typical / roughness.max()), np.log(1e4 * typical / roughness.min())

    def _profiler(self, penalty: Target, least: float) -> Callable[[Floats], Profile] | None:
        """Return a function from log strengths to their profile, or None if the model is singular.

        Raising the strength from ``least`` is an update of low rank. It is diagonalised once, so
        that no trial strength needs a factorisation.
        """
        row, _, penalised = penalty
        roughness = self.roughness[row, penalised]
        precision = self._precision()
        remaining_penalties = np.delete(self.strength * self.roughness, row, axis=0)
        remaining_precision = remaining_penalties.sum(axis=0)[penalised]
        precision[penalised] = remaining_precision + least * roughness
        inverse = solve_definite(self.information + np.diag(precision), np.eye(precision.size))
        if inverse is None:
            return None
        root = np.sqrt(roughness)
        spectrum, axes = np.linalg.eigh(
            inverse[np.ix_(penalised, penalised)] * np.outer(root, root)
        )
        spectrum = np.maximum(spectrum, 0)
        loadings = inverse[:, penalised] * root @ axes
        right_side = self.information @ self.coef + self.score
        shift = inverse @ right_side - self.coef
        weights = loadings.T @ right_side
        slope = self.information @ shift - self.score
        gram = loadings.T @ self.information @ loadings
        linear = loadings.T @ slope
        base_deviance = shift @ (slope - self.score)
        base_edf = np.sum(inverse * self.information)

        def profile(log_strength: Floats) -> Profile:
            strength = np.exp(log_strength)[:, None]
            growth = np.maximum(strength - least, 0)
            shrink = growth / (1 + growth * spectrum)
            change = shrink * weights
            log_determinants = np.log(
                (1 + growth * spectrum) / (strength + remaining_precision / roughness)
            )
            return Profile(
                base_deviance - 2 * change @ linear + np.sum(change @ gram * change, axis=1),
                base_edf - shrink @ gram.diagonal(),
                change @ weights,
                log_determinants.sum(axis=1),
            )

        return profile

    def optimise(self, penalty: Target, score: Score, radius: float) -> None:
        """Set a penalty's strength to its best value within ``radius`` on the log scale."""
        low, high = self._log_range(penalty)
        current = np.clip(np.log(self.strength[penalty.row, penalty.penalised[0]]), low, high)
        low = max(low, current - radius)
        high = min(high, current + radius)
        profile = self._profiler(penalty, np.exp(low))
        if profile is None:
            return
        grid = np.linspace(low, high, 3 + round((high - low) / _GRID_STEP))
        # The grid is refined twice around its best point, each time to a tenth of its spacing.
        for _ in range(2):
            best = int(np.argmin(score(profile(grid))))
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], 21)
        log_strength = grid[np.argmin(score(profile(grid)))]
        self.strength[penalty.row, penalty.group] = np.exp(log_strength)

    def set_edf(self, penalty: Target, edf: float) -> None:
        """Set the strength at which a penalty's columns alone have ``edf`` degrees of freedom."""
        row, group, penalised = penalty
        grid = np.arange(*self._log_range(penalty), _GRID_STEP)
        ratios = self.roughness[row, penalised] / self.information.diagonal()[penalised].mean()
        grid_edf = (1 / (1 + np.exp(grid)[:, None] * ratios)).sum(axis=1)
        self.strength[row, group] = np.exp(grid[np.argmin(np.abs(grid_edf - edf))])

    def step_length(self) -> float:
        """Return how far the present strengths would move the fit, in standard errors."""
        precision = self._precision()
        gradient = self.score - precision * self.coef
        step = solve_definite(self.information + np.diag(precision), gradient)
        return 0.0 if step is None else float(np.sqrt(abs(step @ gradient)))
