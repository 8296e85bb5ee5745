"""Names and numbers on an axis, made to fit so that they never overlap."""

import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._typing import Floats, Indices

# A row needs this many inches for a name in the smallest legible type, and for one in full size.
LEAST_ROW_HEIGHT = 0.12
ROW_HEIGHT = 0.17
# A character of a name in full size is about this many inches wide.
_CHARACTER_WIDTH = 0.075
# Names are set in at most this many points, and a row is this many times as high. That leaves room
# for the height that a long title takes from the axes.
_FONT_SIZE = 10
_LINE_SPACING = 1.25
# A name is cut to this many characters by default, which leave most of a panel for the data.
_LONGEST_NAME = 28
# A title or an axis label is wrapped at this many characters, which fit across a panel.
_TITLE_WIDTH = 36
# matplotlib spaces its ticks for numbers of up to this many characters.
_SHORT_NUMBER = 4
# A number with more whole digits than this is shorter with an exponent.
_LONGEST_WHOLE = 9


def escape_math(name: str) -> str:
    """Escape a name so that matplotlib does not read it as mathematics."""
    return name.replace("$", r"\$")


def _cut_middle(name: str, length: int) -> str:
    if len(name) <= length:
        return name
    n_last = length // 2
    return f"{name[: length - n_last - 1]}…{name[-n_last:]}"


def _cut_around(name: str, length: int, start: int) -> str:
    """Cut a name to its first few characters and those that follow ``start``."""
    if len(name) <= length:
        return name
    n_first = length // 3
    n_later = length - n_first - 2
    start = min(start, len(name) - n_later)
    later = name[start : start + n_later]
    if start + n_later < len(name):
        later += "…"
    return f"{name[:n_first]}…{later}"


def short_names(names: Sequence[str], length: int = _LONGEST_NAME) -> list[str]:
    """Cut long names in the way that keeps most of them distinct, and escape them.

    Names that would still look the same are numbered by their place in the list.
    """
    names = [re.sub(r"\s+", " ", name) for name in names]
    starts = range(length // 2, max(map(len, names), default=0), length // 4)
    candidates = [[_cut_middle(name, length) for name in names]]
    candidates += [[_cut_around(name, length, start) for name in names] for start in starts]
    labels = max(candidates, key=lambda candidate: len(set(candidate)))
    counts = Counter(labels)
    return [
        escape_math(label if counts[label] == 1 else f"{label} #{place}")
        for place, label in enumerate(labels, 1)
    ]


def names_width(names: Sequence[str], length: int = _LONGEST_NAME) -> float:
    """Estimate the inches that ``short_names`` take across."""
    return _CHARACTER_WIDTH * min(max(map(len, names), default=0), length)


def wrap_title(title: str) -> str:
    """Fit a title or an axis label on two lines of a panel, and escape it."""
    if len(title) <= _TITLE_WIDTH:
        return escape_math(title)
    lines = textwrap.wrap(title, _TITLE_WIDTH)
    rest = _cut_middle(title.strip()[len(lines[0]) :].strip(), _TITLE_WIDTH)
    return escape_math(f"{lines[0]}\n{rest}")


def number_text(value: float, digits: int) -> str:
    """Round to some significant digits, but keep the whole part, so that a year stays a year."""
    whole_digits = len(f"{abs(value):.0f}")
    return f"{value:.{digits if whole_digits > _LONGEST_WHOLE else max(digits, whole_digits)}g}"


def _height(ax: Any) -> float:
    """Return the height of some axes in inches."""
    return float(ax.bbox.height / ax.figure.dpi)


def row_capacity(ax: Any) -> int:
    """Count the rows that the axes have room to name."""
    return max(int(_height(ax) / LEAST_ROW_HEIGHT + 1e-6), 1)


def name_rows(ax: Any, labels: Sequence[str]) -> None:
    """Label the rows 0, 1, ... from the top, in type that is small enough to keep them apart."""
    n_rows = max(len(labels), 1)
    size = min(_FONT_SIZE, 72 * _height(ax) / n_rows / _LINE_SPACING)
    ax.set_yticks(np.arange(len(labels)), labels, fontsize=size)
    ax.set_ylim(n_rows - 0.5, -0.5)


def name_columns(ax: Any, labels: Sequence[str]) -> None:
    """Label the columns 0, 1, ..., turning the labels if they do not fit side by side.

    If even upright labels would touch, only some columns get one.
    """
    spacing = ax.bbox.width / ax.figure.dpi / (len(labels) + 1)
    places = np.arange(0, len(labels), math.ceil(ROW_HEIGHT / spacing))
    style: dict[str, Any] = {}
    if spacing < 2 * ROW_HEIGHT:
        style = {"rotation": 90}
    elif spacing < names_width(labels) + ROW_HEIGHT:
        style = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(places, [labels[place] for place in places], **style)


def clearest_rows(value: Floats, margin: Floats, count: int) -> Indices:
    """Return all the rows in order if they are few, or else those most margins away from zero."""
    if value.size <= count:
        return np.arange(value.size)
    with np.errstate(all="ignore"):
        # A reference level has no effect and no margin. It is kept, since the others refer to it.
        clearness = np.where(margin > 0, np.abs(value) / margin, np.inf)
    return np.argsort(-clearness, kind="stable")[:count]


def space_long_numbers(ax: Any) -> None:
    """Use fewer ticks on the horizontal axis if its numbers are long."""
    from matplotlib.ticker import AutoLocator

    locator = ax.xaxis.get_major_locator()
    if isinstance(locator, AutoLocator):
        labels = ax.xaxis.get_major_formatter().format_ticks(locator())
        if max(map(len, labels), default=0) > _SHORT_NUMBER:
            locator.set_params(nbins=4)


def shorten_date_ticks(ax: Any) -> None:
    """Label any axis of dates concisely, since whole dates overlap in a small panel."""
    from matplotlib import dates

    for axis in (ax.xaxis, ax.yaxis):
        if isinstance(axis.get_major_locator(), dates.AutoDateLocator):
            locator = dates.AutoDateLocator(minticks=3, maxticks=7)
            axis.set_major_locator(locator)
            axis.set_major_formatter(dates.ConciseDateFormatter(locator))
