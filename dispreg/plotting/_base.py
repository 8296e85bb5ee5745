"""What every display does with its axes."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from dispreg._data.table import Table, find_column
from dispreg._typing import Floats

# Reference lines are thin, grey and dashed, so that they stay behind the data.
GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}
# A new figure has at most this many panels side by side, which stay legible at a page's width.
_MOST_PANELS_ACROSS = 3


def escape_math(name: str) -> str:
    """Escape a name so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def dot_style(n_points: int) -> dict[str, Any]:
    """Return the style of a scatter plot's dots, which are fainter the more there are."""
    return {"s": 10, "alpha": float(np.clip(15 / np.sqrt(n_points), 0.05, 0.7)), "linewidths": 0}


def horizontal_axis(X: Any, feature: str | int | None, prediction: Floats) -> tuple[Floats, str]:
    """Return a column's values and name. The default is X's only column, or else the prediction."""
    table = Table(X)
    if feature is None and table.n_columns > 1:
        return prediction, "prediction"
    position = find_column("feature", feature or 0, table)
    return table.numbers([position])[0], table.label(position)


class Display(ABC):
    @property
    def _n_panels(self) -> int:
        return 1

    @abstractmethod
    def _draw(self, *axes: Any) -> None: ...

    def plot(self, ax: Any = None) -> Self:
        """Draw the display.

        Parameters
        ----------
        ax : Axes or array-like of Axes, default=None
            One for each panel. None makes a new figure.

        Returns
        -------
        self
            With ``ax_`` and ``figure_`` set.
        """
        if ax is None:
            try:
                from matplotlib import pyplot
            except ImportError as error:
                raise ImportError("Plots need matplotlib: pip install matplotlib") from error
            n_rows = math.ceil(self._n_panels / _MOST_PANELS_ACROSS)
            n_columns = math.ceil(self._n_panels / n_rows)
            size = (1.6 + 3.8 * n_columns, 0.4 + 3.4 * n_rows)
            figure = pyplot.figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(n_rows, n_columns, 1 + k) for k in range(self._n_panels)]
        axes = np.ravel(ax)
        if axes.size != self._n_panels:
            raise ValueError(f"ax must hold {self._n_panels} axes; got {axes.size}.")
        self._draw(*axes)
        self.ax_ = axes if axes.size > 1 else axes[0]
        self.figure_ = axes[0].figure
        return self
