"""A quantity of y's distribution along one column, in y's units."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._checks import OPEN_UNIT, check_flag, check_integer, check_number
from dispreg._effects.curves import effect_curves
from dispreg._typing import Floats
from dispreg.plotting._base import PANEL_HEIGHT, PANEL_WIDTH, Display
from dispreg.plotting._labels import (
    ROW_HEIGHT,
    name_rows,
    names_width,
    short_names,
    shorten_date_ticks,
    wrap_title,
)

# The levels of several groups share this much of the distance between two levels.
_LEVEL_WIDTH = 0.5


@dataclass(eq=False)
class EffectDisplay(Display):
    """The marginal means of a quantity along a column, with their confidence band.

    A number gets a curve, and a category gets a point and an interval for each level.

    Parameters
    ----------
    column, quantity : str
        The names of the two axes.
    values : ndarray or list of str
        The numbers, or the names of the levels, to which the column was set.
    estimate, lower, upper : ndarray of shape (n_groups, n_values)
        The marginal means, and the ends of their intervals.
    groups : list of str
        The name of each group of rows. A single group has the name "".

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor
    >>> from dispreg.plotting import EffectDisplay
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(size=(500, 2))
    >>> y = rng.gamma(4, np.exp(X[:, 0]))
    >>> model = JointMeanDispersionRegressor("gamma").fit(X, y)
    >>> display = EffectDisplay.from_estimator(model, X, 0, quantity=("quantile", 0.9))
    >>> display.ax_.get_ylabel()
    'average 90% quantile'
    """

    column: str
    quantity: str
    values: Floats | list[str]
    estimate: Floats
    lower: Floats
    upper: Floats
    groups: list[str]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        column: str | int,
        *,
        values: Any = None,
        quantity: Any = "mean",
        by: Any = None,
        sample_weight: Any = None,
        coverage: float = 0.95,
        random_effects: bool = True,
        max_rows: int = 5000,
        ax: Any = None,
    ) -> Self:
        """Plot what :func:`dispreg.effects.marginal_means` gives for a fitted model.

        Parameters
        ----------
        estimator : estimator
            A fitted model, or a pipeline or search around one.
        X : array-like or data frame of shape (n_samples, n_features)
            The rows to average over.
        column : str or int
            The column to set, by name or position.
        values : list, default=None
            The values to set it to. None takes a category's levels, or about 40 values between a
            number's 1% and 99% quantiles.
        quantity : str or tuple, default="mean"
            "mean", "std", "variance", a parameter's name, ``("quantile", 0.9)`` or
            ``("exceeds", 1000)``.
        by : str, int or list of them, default=None
            Columns whose values divide the rows into groups, each of which is drawn.
        sample_weight : array-like of shape (n_samples,), default=None
            Each row's weight in the averages.
        coverage : float, default=0.95
            The confidence level at each value.
        random_effects : bool, default=True
            False sets every random effect to zero.
        max_rows : int, default=5000
            A longer X is replaced by this many of its rows, drawn with a fixed seed.
        ax : Axes, default=None
            None makes a new figure.

        Returns
        -------
        EffectDisplay
            The display.
        """
        curves = effect_curves(
            estimator,
            X,
            column,
            values=values,
            quantity=quantity,
            by=by,
            sample_weight=sample_weight,
            coverage=check_number("coverage", coverage, OPEN_UNIT),
            random_effects=check_flag("random_effects", random_effects),
            max_rows=check_integer("max_rows", max_rows, 1),
        )
        return cls(*curves).plot(ax)

    def _panel_size(self, panel: int) -> tuple[float, float]:
        width = PANEL_WIDTH + names_width(self.groups)
        if isinstance(self.values, np.ndarray):
            return width, PANEL_HEIGHT
        height = ROW_HEIGHT * len(self.values) * min(len(self.groups), 2)
        return width + names_width(self.values), max(height, PANEL_HEIGHT)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        column = wrap_title(self.column)
        quantity = wrap_title(f"average {self.quantity}")
        if isinstance(self.values, np.ndarray):
            self._draw_curves(ax)
            shorten_date_ticks(ax)
            ax.set(xlabel=column, ylabel=quantity)
        else:
            self._draw_levels(ax)
            name_rows(ax, short_names(self.values))
            ax.set(xlabel=quantity, ylabel=column)
        if len(self.groups) > 1:
            names = short_names(self.groups)
            ax.legend(ax.lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    def _draw_curves(self, ax: Any) -> None:
        for k, estimate in enumerate(self.estimate):
            band = (self.lower[k], self.upper[k])
            ax.fill_between(self.values, *band, color=f"C{k}", alpha=0.18, linewidth=0)
            ax.plot(self.values, estimate, color=f"C{k}")

    def _draw_levels(self, ax: Any) -> None:
        for k, estimate in enumerate(self.estimate):
            shift = _LEVEL_WIDTH * ((k + 0.5) / len(self.groups) - 0.5)
            places = np.arange(len(self.values)) + shift
            ax.hlines(places, self.lower[k], self.upper[k], color=f"C{k}")
            ax.plot(estimate, places, "o", color=f"C{k}")
