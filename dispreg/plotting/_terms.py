"""Every term of a model."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._checks import OPEN_UNIT, check_number
from dispreg._estimators.wrappers import unwrap
from dispreg._inference.term_effects import TermEffect, term_effects
from dispreg.plotting._base import GUIDE, Display, dot_style, escape_math

# A panel names its levels if it has at most this many, whose names then fit without overlapping.
_MOST_NAMED_LEVELS = 25
# A legend names at most this many curves, since matplotlib's default colours then repeat.
_MOST_IN_LEGEND = 10
# A panel marks at most this many rows or levels. More would merge, and only slow the drawing.
_MOST_MARKS = 1000
# Every panel labels the axis or colour bar of its effect with these words.
_EFFECT_LABEL = "effect on the link scale"


def _thin(values: np.ndarray) -> np.ndarray:
    """Take values at equal strides, so that no more remain than a panel marks."""
    stride = max(math.ceil(len(values) / _MOST_MARKS), 1)
    return values[::stride]


def _draw_levels(ax: Any, effect: TermEffect) -> None:
    (names,) = effect.axes
    order = _thin(np.argsort(-effect.value)) if effect.is_random else np.arange(effect.value.size)
    value = effect.value[order]
    margin = effect.margin[order]
    places = np.arange(order.size)
    is_few = order.size <= _MOST_NAMED_LEVELS
    ax.axvline(0, **GUIDE)
    ax.hlines(places, value - margin, value + margin, alpha=1 if is_few else 0.3)
    ax.plot(value, places, "o", markersize=4 if is_few else 1.5)
    if is_few:
        ax.set_yticks(places, [escape_math(names[level]) for level in order])
        label = ""
    else:
        ax.set_yticks([])
        label = f"{len(names)} levels of {escape_math(effect.names[0])}"
    ax.set(xlabel=_EFFECT_LABEL, ylabel=label, ylim=(order.size - 0.5, -0.5))


def _draw_curves(ax: Any, effect: TermEffect, along: int) -> None:
    """Draw the effect along one numeric axis, with a curve for each level of any other axis."""
    x = effect.axes[along]
    levels = effect.axes[1 - along] if len(effect.axes) > 1 else [""]
    values = np.moveaxis(effect.value, along, -1).reshape(-1, x.size)
    margins = np.moveaxis(effect.margin, along, -1).reshape(-1, x.size)
    ax.axhline(0, **GUIDE)
    lines = []
    for value, margin in zip(values, margins, strict=True):
        lines += ax.plot(x, value)
        ax.fill_between(
            x, value - margin, value + margin, color=lines[-1].get_color(), alpha=0.18, linewidth=0
        )
    if 1 < len(levels) <= _MOST_IN_LEGEND:
        ax.legend(
            lines,
            map(escape_math, levels),
            title=escape_math(effect.names[1 - along]),
            fontsize="small",
        )
    if effect.observed:
        rug = _thin(np.sort(effect.observed[0]))
        ax.vlines(
            rug, 0, 0.03, color="0.3", linewidth=0.5, alpha=0.5, transform=ax.get_xaxis_transform()
        )
    if effect.missing:
        place = x[-1] + 0.08 * np.ptp(x)
        ax.errorbar(place, *effect.missing, fmt="o", color="0.3")
        ax.annotate(
            "missing",
            (place, effect.missing[0]),
            (5, 0),
            textcoords="offset points",
            rotation=90,
            va="center",
        )
        ax.set_xlim(right=place + 0.1 * np.ptp(x))
    ax.set(xlabel=escape_math(effect.names[along]), ylabel=_EFFECT_LABEL)


def _draw_contours(ax: Any, effect: TermEffect) -> None:
    limit = np.abs(effect.value).max() or 1
    filled = ax.contourf(*effect.axes, effect.value.T, 14, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.figure.colorbar(filled, ax=ax, label=_EFFECT_LABEL)
    if effect.observed:
        points = list(map(_thin, effect.observed))
        style = dot_style(points[0].size) | {"s": 3}
        ax.scatter(*points, color="0.2", **style)
    ax.set(xlabel=escape_math(effect.names[0]), ylabel=escape_math(effect.names[1]))


@dataclass(eq=False)
class TermsDisplay(Display):
    """A panel for each kept term of each part, on the scale of its link.

    A term of one number is a curve in its pointwise band, with one curve for each level if it has
    a categorical column too. A term of two numbers is drawn as contours. Levels, random effects and
    the coefficients of any other term are points with intervals. Beside an interaction, a main
    effect is shown at the mean of the interaction's other numbers.

    Parameters
    ----------
    effects : list of TermEffect
        What each panel shows: ``part``, ``label``, ``names``, ``axes``, ``value`` and ``margin``.
    """

    effects: list[TermEffect]

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any = None, *, coverage: float = 0.95, ax: Any = None
    ) -> Self:
        """Plot a fitted estimator's terms.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X : array-like or data frame, default=None
            Rows to mark, as a rug or as dots. They also give the linear terms their range.
        coverage : float, default=0.95
            The confidence level.
        ax : array-like of Axes, default=None
            One for each kept term.

        Returns
        -------
        TermsDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        table = None if X is None else inner.table()
        effects = term_effects(inner.model, table, check_number("coverage", coverage, OPEN_UNIT))
        if not effects:
            raise ValueError("The estimator has no term to plot: it has its intercepts alone.")
        return cls(effects).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.effects)

    def _draw(self, *axes: Any) -> None:
        for ax, effect in zip(axes, self.effects, strict=True):
            numeric = [k for k, axis in enumerate(effect.axes) if isinstance(axis, np.ndarray)]
            if not numeric:
                _draw_levels(ax, effect)
            elif len(numeric) == 1:
                _draw_curves(ax, effect, numeric[0])
            else:
                _draw_contours(ax, effect)
            ax.set_title(f"{effect.part.capitalize()}: {escape_math(effect.label)}")
