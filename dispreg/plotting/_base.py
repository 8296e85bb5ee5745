"""What every display does with its axes."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from dispreg._data.table import Table, find_column
from dispreg._typing import Floats

GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}


def literal(name: str) -> str:
    """A name that matplotlib will not read as mathematics."""
    return name.replace("$", r"\$")


def dots(n_points: int) -> dict[str, Any]:
    return {"s": 10, "alpha": float(np.clip(15 / np.sqrt(n_points), 0.05, 0.7)), "linewidths": 0}


def horizontal(X: Any, feature: str | int | None, prediction: Floats) -> tuple[Floats, str]:
    """The values and the name of a column of X: by default its only one, or else the prediction."""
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
            rows = -(-self._n_panels // 3)
            columns = -(-self._n_panels // rows)
            size = (1.6 + 3.8 * columns, 0.4 + 3.4 * rows)
            figure = pyplot.figure(figsize=size, layout="constrained")
            ax = [figure.add_subplot(rows, columns, 1 + index) for index in range(self._n_panels)]
        axes = np.ravel(ax)
        if axes.size != self._n_panels:
            raise ValueError(f"ax must hold {self._n_panels} axes; got {axes.size}.")
        self._draw(*axes)
        self.ax_ = axes if axes.size > 1 else axes[0]
        self.figure_ = axes[0].figure
        return self
