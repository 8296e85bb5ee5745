"""Which rows a robust fit set aside."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._estimators.robust import RobustDERegressor
from dispreg._estimators.wrappers import unwrap
from dispreg._typing import Floats, Mask
from dispreg.plotting._base import GUIDE, Display


@dataclass(eq=False)
class OutlierDisplay(Display):
    """Pearson residuals by row, coloured by their weight in the fit. Outliers are ringed.

    Parameters
    ----------
    residuals, weights : ndarray of shape (n_samples,)
        The residuals, and the products of the robustness and the covariate weights.
    flagged : ndarray of bool of shape (n_samples,)
        The outliers.
    """

    residuals: Floats
    weights: Floats
    flagged: Mask

    @classmethod
    def from_estimator(cls, estimator: Any, X: Any, y: Any, *, ax: Any = None) -> Self:
        """Plot a robust fit's weights.

        Parameters
        ----------
        estimator : estimator
            A fitted ``RobustDERegressor``.
        X, y : array-like
            The data.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        OutlierDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        model = inner.estimator
        X = inner.X
        y = inner.inner_y(y)
        if not isinstance(model, RobustDERegressor):
            raise ValueError(f"estimator must be a RobustDERegressor; got {type(model).__name__}.")
        weights = model.robustness_weights(X, y) * model.covariate_weights(X)
        return cls(model.residuals(X, y, "pearson"), weights, model.outliers(X, y)).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        rows = np.arange(self.residuals.size)
        ax.set_yscale("symlog", linthresh=5, linscale=2)
        ax.yaxis.set_major_formatter("{x:g}")
        ax.axhline(0, **GUIDE)
        points = ax.scatter(
            rows, self.residuals, c=self.weights, s=14, vmin=0, vmax=1, cmap="viridis_r"
        )
        ax.scatter(
            rows[self.flagged], self.residuals[self.flagged], s=70, c="none", edgecolors="C3"
        )
        ax.figure.colorbar(points, ax=ax, label="weight")
        ax.set(xlabel="row", ylabel="Pearson residual")
