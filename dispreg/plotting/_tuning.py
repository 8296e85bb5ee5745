"""The criterion over the plane of the two lambdas."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._estimators.wrappers import unwrap
from dispreg.plotting._base import Display


@dataclass(eq=False)
class TuningDisplay(Display):
    """The criterion at every pair of lambdas tried. Crosses mark the pairs that failed.

    Where a pair was tried at several values of ``lambda_shape``, the best is shown.

    Parameters
    ----------
    results : dict of ndarray
        An estimator's ``tuning_results_``.
    """

    results: dict[str, Any]

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted estimator's search.

        Parameters
        ----------
        estimator : estimator
            A fitted model with ``tuning_results_``.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        TuningDisplay
            The display.
        """
        results = getattr(unwrap(estimator).estimator, "tuning_results_", None)
        if results is None or not np.isfinite(results["criterion"]).any():
            raise ValueError("The estimator has no converged search over lambdas to plot.")
        return cls(results).plot(ax)

    def _draw(self, *axes: Any) -> None:
        from matplotlib.colors import SymLogNorm

        (ax,) = axes
        criterion = self.results["criterion"]
        mean_lambdas, column = np.unique(self.results["lambda_mean"], return_inverse=True)
        dispersion_lambdas, row = np.unique(self.results["lambda_dispersion"], return_inverse=True)
        is_finite = np.isfinite(criterion)
        above_best = criterion[is_finite] - criterion[is_finite].min()
        excess = np.full((dispersion_lambdas.size, mean_lambdas.size), np.nan)
        np.fmin.at(excess, (row[is_finite], column[is_finite]), above_best)
        norm = SymLogNorm(1, vmin=0, vmax=max(np.nanmax(excess), 1))
        self.image_ = ax.imshow(excess, origin="lower", aspect="auto", norm=norm, cmap="viridis_r")
        ax.figure.colorbar(self.image_, ax=ax, label="criterion above its minimum")
        chosen = self.results["chosen"]
        ax.scatter(column[~is_finite], row[~is_finite], marker="x", color="0.4")
        ax.scatter(column[chosen], row[chosen], marker="*", s=160, color="C3")
        for axis, values in ((ax.xaxis, mean_lambdas), (ax.yaxis, dispersion_lambdas)):
            ticks = np.arange(0, values.size, 1 + values.size // 7)
            axis.set_ticks(ticks, [f"{value:.2g}" for value in values[ticks]])
        ax.set(xlabel="lambda_mean", ylabel="lambda_dispersion")
        # A part that is not penalised, such as a Poisson's fixed dispersion, needs no axis.
        ax.xaxis.set_visible(mean_lambdas.any())
        ax.yaxis.set_visible(dispersion_lambdas.any())
