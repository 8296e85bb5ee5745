"""What every display does with its axes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from dispreg._data.table import Table, find_column
from dispreg._typing import Floats
from dispreg.plotting._labels import space_long_numbers

# Reference lines are thin, grey and dashed, so that they stay behind the data.
GUIDE = {"color": "0.4", "linestyle": "--", "linewidth": 1}
# A new figure has at most this many panels side by side, which stay legible at a page's width.
_MOST_PANELS_ACROSS = 3
# A new figure has fewer panels side by side if they would be wider than this many inches.
_PAGE_WIDTH = 16
# An ordinary panel is this many inches wide with its labels, and its axes are this high.
PANEL_WIDTH = 3.8
PANEL_HEIGHT = 2.8
# A new figure has these inches to spare across, for a legend or a colour bar.
_SPARE_WIDTH = 1.6
# A panel's title and its horizontal axis's labels take these inches.
_LABELS_HEIGHT = 0.95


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


def _new_axes(sizes: Sequence[tuple[float, float]]) -> list[Any]:
    """Make a figure with a panel for each pair of a width and a height of its axes, in inches."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    widths, heights = zip(*sizes, strict=True)
    most_across = int(np.clip((_PAGE_WIDTH - _SPARE_WIDTH) // max(widths), 1, _MOST_PANELS_ACROSS))
    n_rows = math.ceil(len(sizes) / most_across)
    n_columns = math.ceil(len(sizes) / n_rows)
    row_heights = [max(heights[row * n_columns : (row + 1) * n_columns]) for row in range(n_rows)]
    height = sum(row_heights) + n_rows * _LABELS_HEIGHT
    # The axes start at about the height that the layout will give them, because the size of the
    # names on them is chosen before the figure is laid out.
    margin = _LABELS_HEIGHT / height / 2
    spacing = _LABELS_HEIGHT * n_rows / sum(row_heights)
    width = _SPARE_WIDTH + n_columns * max(widths)
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    figure.subplotpars.update(bottom=margin, top=1 - margin, hspace=spacing)
    grid = figure.add_gridspec(n_rows, n_columns, height_ratios=row_heights)
    return [figure.add_subplot(grid[place]) for place in range(len(sizes))]


class Display(ABC):
    @property
    def _n_panels(self) -> int:
        return 1

    @property
    def _shown_panels(self) -> Sequence[int]:
        """Return the panels that a new figure has, which may leave out empty or minor ones."""
        return range(self._n_panels)

    @property
    def _caption(self) -> str | None:
        """Return a line for the top of a new figure, which says what it leaves out."""
        return None

    def _panel_size(self, panel: int) -> tuple[float, float]:
        return PANEL_WIDTH, PANEL_HEIGHT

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
        shown = self._shown_panels
        is_new = ax is None
        axes = np.ravel(_new_axes(list(map(self._panel_size, shown))) if is_new else ax)
        if axes.size not in (self._n_panels, len(shown)):
            counts = " or ".join(map(str, sorted({len(shown), self._n_panels})))
            raise ValueError(f"ax must hold {counts} axes; got {axes.size}.")
        self._draw(*axes)
        for drawn in axes:
            space_long_numbers(drawn)
        self.ax_ = axes if self._n_panels > 1 else axes[0]
        self.figure_ = axes[0].figure
        if is_new and self._caption:
            self.figure_.suptitle(self._caption, fontsize="medium")
        return self


class PanelDisplay(Display):
    """A display whose panels are drawn one by one, so that a figure may have only some of them."""

    @abstractmethod
    def _draw_panel(self, ax: Any, panel: int) -> None: ...

    def _draw(self, *axes: Any) -> None:
        shown = self._shown_panels
        panels = shown if len(axes) == len(shown) else range(self._n_panels)
        for ax, panel in zip(axes, panels, strict=True):
            self._draw_panel(ax, panel)
