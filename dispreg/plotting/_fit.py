"""The fit along one column, with its prediction band."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._data.table import Table, find_column
from dispreg._estimators.wrappers import unwrap
from dispreg._typing import Floats
from dispreg.plotting._base import Display, dots, literal


@dataclass(eq=False)
class PredictionBandDisplay(Display):
    """Predictions and their intervals at the rows of X, in the order of one column.

    Parameters
    ----------
    x, prediction : ndarray of shape (n_samples,)
        The horizontal positions and the predictions.
    interval : ndarray of shape (n_samples, 2)
        The prediction intervals.
    y : ndarray of shape (n_samples,) or None
        The observations.
    name : str
        The horizontal axis's label.
    coverage : float
        The intervals' probability.
    """

    x: Floats
    prediction: Floats
    interval: Floats
    y: Floats | None
    name: str
    coverage: float

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        feature: str | int | None = None,
        coverage: float = 0.95,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's predictions.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X : array-like or data frame
            The rows to show. The band is smooth only if no other column in the model varies.
        y : array-like of shape (n_samples,), default=None
            Observations to draw.
        feature : str or int, default=None
            The column of X on the horizontal axis. None takes X's only column, or else the
            prediction itself.
        coverage : float, default=0.95
            The intervals' probability.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        PredictionBandDisplay
            The display.
        """
        inner, table = unwrap(estimator, X), Table(X)
        model = inner.estimator
        x = prediction = inner.outer_y(model.predict(inner.X))
        name = "prediction"
        if feature is not None or table.n_columns == 1:
            position = find_column("feature", feature or 0, table)
            x, name = table.numbers([position])[0], table.label(position)
        if y is not None:
            predicted, y = model._predict_against(inner.X, inner.inner_y(y))
            y = inner.outer_y(predicted.distribution._unwrap(y))
        interval = inner.outer_interval(model.predict_interval(inner.X, coverage))
        return cls(x, prediction, interval, y, name, coverage).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,), order = axes, np.argsort(self.x)
        label = f"{100 * self.coverage:g}% prediction interval"
        ax.fill_between(
            self.x[order], *self.interval[order].T, alpha=0.25, linewidth=0, label=label
        )
        if self.y is not None:
            ax.scatter(self.x, self.y, color="0.25", **dots(self.x.size))
        ax.plot(self.x[order], self.prediction[order], label="prediction")
        ax.set(xlabel=literal(self.name), ylabel="y")
        ax.legend()
