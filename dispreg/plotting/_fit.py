"""The fit along one column, with its prediction band or its centiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._checks import Range, check_number
from dispreg._estimators.wrappers import Unwrapped, unwrap
from dispreg._typing import Floats
from dispreg.plotting._base import Display, dot_style, horizontal_axis
from dispreg.plotting._labels import escape_math

# The default centiles lie two thirds of a standard deviation apart, as on British growth charts.
_CENTILES = (0.4, 2, 9, 25, 50, 75, 91, 98, 99.6)
# Values that rise and fall by more than this many times their range, as they do when other columns
# vary, are drawn as dots. A line through them would fill the panel.
_MOST_SWINGS = 10
_DOTS = {"linestyle": "none", "marker": ".", "markersize": 2, "markeredgewidth": 0}


def _are_curves(x: Floats, values: Floats) -> bool:
    """Tell whether lines can be followed through each column of values, in the order of x."""
    in_order = values[np.argsort(x)]
    with np.errstate(invalid="ignore"):
        travel = np.abs(np.diff(in_order, axis=0)).sum(axis=0)
        return bool(np.ptp(x) > 0 and not np.any(travel > _MOST_SWINGS * np.ptp(values, axis=0)))


def _comparable_y(inner: Unwrapped, y: Any) -> Floats | None:
    """Return y as it compares with predicted quantiles: an angle is moved near its prediction."""
    if y is None:
        return None
    data = inner.observations(inner.inner_y(y))
    law = inner.prediction(data.table).distribution
    return inner.outer_y(law.unwrap(data.exact_y))


def _y_name(y: Any) -> str:
    return str(getattr(y, "name", None) or "y")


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
    y_name : str, default="y"
        The vertical axis's label.
    """

    x: Floats
    prediction: Floats
    interval: Floats
    y: Floats | None
    name: str
    coverage: float
    y_name: str = "y"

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
            The rows to show. If other columns in the model vary, each row gets a dot and a bar.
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
        inner = unwrap(estimator, X)
        prediction = inner.outer_y(inner.estimator.predict(inner.X))
        x, name = horizontal_axis(X, feature, prediction)
        interval = inner.outer_interval(inner.estimator.predict_interval(inner.X, coverage))
        observed = _comparable_y(inner, y)
        return cls(x, prediction, interval, observed, name, coverage, _y_name(y)).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        order = np.argsort(self.x)
        label = f"{100 * self.coverage:g}% prediction interval"
        line_style: dict[str, Any] = {}
        if _are_curves(self.x, np.column_stack([self.prediction, self.interval])):
            ax.fill_between(
                self.x[order], *self.interval[order].T, alpha=0.25, linewidth=0, label=label
            )
        else:
            ax.vlines(self.x, *self.interval.T, color="lightblue", zorder=0, label=label)
            line_style = _DOTS | {"color": "C1", "markersize": 3}
        if self.y is not None:
            ax.scatter(self.x, self.y, color="0.25", **dot_style(self.x.size))
        ax.plot(self.x[order], self.prediction[order], label="prediction", **line_style)
        ax.set(xlabel=escape_math(self.name), ylabel=escape_math(self.y_name))
        ax.legend(markerscale=3)


@dataclass(eq=False)
class CentileDisplay(Display):
    """Centile curves at the rows of X, in the order of one column.

    Each curve is labelled with its centile and, given y, with the share of y at or below it.

    Parameters
    ----------
    x : ndarray of shape (n_samples,)
        The horizontal positions.
    curves : ndarray of shape (n_samples, n_centiles)
        The quantiles, with the estimates taken as exact.
    centiles : ndarray of shape (n_centiles,)
        Their probabilities, in per cent.
    y : ndarray of shape (n_samples,) or None
        The observations.
    name : str
        The horizontal axis's label.
    y_name : str, default="y"
        The vertical axis's label.
    """

    x: Floats
    curves: Floats
    centiles: Floats
    y: Floats | None
    name: str
    y_name: str = "y"

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any = None,
        *,
        feature: str | int | None = None,
        centiles: Sequence[float] = _CENTILES,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's centiles.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X : array-like or data frame
            The rows to show. If other columns in the model vary, the curves become dots.
        y : array-like of shape (n_samples,), default=None
            Observations to draw.
        feature : str or int, default=None
            The column of X on the horizontal axis. None takes X's only column, or else the median.
        centiles : sequence of float, default=(0.4, 2, 9, 25, 50, 75, 91, 98, 99.6)
            In per cent.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        CentileDisplay
            The display.
        """
        levels = np.array(
            [check_number("Each of centiles", centile, Range(0, 100)) for centile in centiles]
        )
        inner = unwrap(estimator, X)
        law = inner.outer_distribution(inner.estimator.predict_distribution(inner.X))
        x, name = horizontal_axis(X, feature, law.median())
        curves = law.ppf(levels[:, None] / 100).T
        return cls(x, curves, levels, _comparable_y(inner, y), name, _y_name(y)).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        order = np.argsort(self.x)
        if self.y is not None:
            ax.scatter(self.x, self.y, color="0.45", **dot_style(self.x.size))
        line_style = {} if _are_curves(self.x, self.curves) else _DOTS
        for index in np.argsort(-self.centiles):
            centile = self.centiles[index]
            curve = self.curves[:, index]
            label = f"{centile:g}"
            if self.y is not None:
                label += f" ({np.mean(self.y <= curve):.1%} below)"
            ax.plot(
                self.x[order],
                curve[order],
                color="C0" if 2 <= centile <= 98 else "C3",
                linewidth=1.8 if centile == 50 else 0.9,
                label=label,
                **line_style,
            )
        ax.set(xlabel=escape_math(self.name), ylabel=escape_math(self.y_name))
        ax.legend(
            title="centile",
            markerscale=4,
            fontsize="small",
            loc="center left",
            bbox_to_anchor=(1, 0.5),
        )
