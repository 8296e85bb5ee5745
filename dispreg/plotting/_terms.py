"""Every term of a model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, Self

import numpy as np

from dispreg._checks import OPEN_UNIT, check_integer, check_number
from dispreg._data.date_parts import trend_as_dates
from dispreg._estimators.wrappers import unwrap
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.term_effects import TermEffect, term_effects
from dispreg._terms.levels import level_name
from dispreg._terms.shrunk import FittedProduct
from dispreg.plotting._base import GUIDE, PANEL_HEIGHT, PANEL_WIDTH, PanelDisplay, dot_style
from dispreg.plotting._choice import choice_caption, choose_panels
from dispreg.plotting._labels import (
    LEAST_ROW_HEIGHT,
    clearest_rows,
    name_rows,
    names_width,
    row_capacity,
    short_names,
    shorten_date_ticks,
    wrap_title,
)

# A panel of levels is wider by this share of the width of their names, whose type is often small.
_SHARE_FOR_NAMES = 0.45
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


def _has_only_levels(effect: TermEffect) -> bool:
    return not any(isinstance(axis, np.ndarray) for axis in effect.axes)


def _with_named_cells(effect: TermEffect, model: FittedModel) -> TermEffect:
    """Name the pairs of levels in a product of two categories, whose coefficients have numbers."""
    for encoded in model.encodings[model.part_index(effect.part)].terms:
        is_product = isinstance(encoded.term, FittedProduct) and encoded.term.label == effect.label
        if is_product and _has_only_levels(effect):
            return replace(effect, axes=[list(map(level_name, product(*encoded.axes or ())))])
    return effect


def _with_dates(effect: TermEffect, model: FittedModel) -> TermEffect:
    """Give the axis of a date's trend as dates, in place of years with fractions."""
    parts = {column.label: column.date_part for column in model.computed}
    trends = {label for label, part in parts.items() if part and part.name == "trend"}
    if trends.isdisjoint(effect.names):
        return effect

    def convert(name: str, values: Any) -> Any:
        return trend_as_dates(values) if name in trends else values

    pairs = zip(effect.names, effect.axes, strict=True)
    numeric_names = [name for name, axis in pairs if isinstance(axis, np.ndarray)]
    observed = effect.observed and list(map(convert, numeric_names, effect.observed))
    return replace(effect, axes=list(map(convert, effect.names, effect.axes)), observed=observed)


def _draw_intervals(ax: Any, effect: TermEffect, rows: np.ndarray, is_crowded: bool) -> None:
    value = effect.value[rows]
    margin = effect.margin[rows]
    places = np.arange(rows.size)
    ax.axvline(0, **GUIDE)
    ax.hlines(places, value - margin, value + margin, alpha=0.3 if is_crowded else 1)
    ax.plot(value, places, "o", markersize=1.5 if is_crowded else 4)
    ax.set(xlabel=_EFFECT_LABEL, ylim=(rows.size - 0.5, -0.5))


def _draw_levels(ax: Any, effect: TermEffect, max_levels: int | None) -> None:
    """Draw named levels. Of too many, draw the clearest, or a random effect's without names."""
    (names,) = effect.axes
    n_named = min(max_levels or len(names), row_capacity(ax))
    if effect.is_random and len(names) > n_named:
        _draw_intervals(ax, effect, _thin(np.argsort(-effect.value)), is_crowded=True)
        ax.set(yticks=[], ylabel=wrap_title(f"{len(names)} levels of {effect.names[0]}"))
        return
    rows = clearest_rows(effect.value, effect.margin, n_named)
    if effect.is_random or rows.size < len(names):
        rows = rows[np.argsort(-effect.value[rows], kind="stable")]
    _draw_intervals(ax, effect, rows, is_crowded=False)
    name_rows(ax, short_names([names[row] for row in rows]))
    if rows.size < len(names):
        ax.set_xlabel(f"{_EFFECT_LABEL}\n{rows.size} of {len(names)} levels; see max_levels")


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
            short_names(levels),
            title=short_names([effect.names[1 - along]])[0],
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
    ax.set(xlabel=wrap_title(effect.names[along]), ylabel=_EFFECT_LABEL)


def _draw_contours(ax: Any, effect: TermEffect) -> None:
    limit = np.abs(effect.value).max() or 1
    filled = ax.contourf(*effect.axes, effect.value.T, 14, cmap="RdBu_r", vmin=-limit, vmax=limit)
    ax.figure.colorbar(filled, ax=ax, label=_EFFECT_LABEL)
    if effect.observed:
        points = list(map(_thin, effect.observed))
        style = dot_style(points[0].size) | {"s": 3}
        ax.scatter(*points, color="0.2", **style)
    ax.set(xlabel=wrap_title(effect.names[0]), ylabel=wrap_title(effect.names[1]))


@dataclass(eq=False)
class TermsDisplay(PanelDisplay):
    """A panel for each kept term, or for the strongest of many, on the scale of its link.

    A term of one number is a curve in its pointwise band, with one curve for each level if it has
    a categorical column too. A term of two numbers is drawn as contours. Levels, random effects and
    the coefficients of any other term are points with intervals. Beside an interaction, a main
    effect is shown at the mean of the interaction's other numbers.

    Parameters
    ----------
    effects : list of TermEffect
        Each kept term's ``part``, ``label``, ``names``, ``axes``, ``value`` and ``margin``.
    shown : list of int or None, default=None
        The places of those to draw, in order. None draws them all.
    max_levels : int or None, default=25
        The most levels to name in a panel. None names them all.
    has_trees : bool, default=False
        Whether the model also has boosted trees. A caption then says that they are not drawn.
    """

    effects: list[TermEffect]
    shown: list[int] | None = None
    max_levels: int | None = 25
    has_trees: bool = False

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        *,
        coverage: float = 0.95,
        terms: str | Sequence[str] | None = None,
        max_terms: int | None = 12,
        max_levels: int | None = 25,
        ax: Any = None,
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
        terms : str or list of str, default=None
            The terms to draw in every part that has them, by their labels in ``terms_``. A column's
            name also stands for its spline. None draws the strongest.
        max_terms : int or None, default=12
            If the model has more terms, only the strongest are drawn, ranked as in ``summary``.
            None draws all, in the model's order. It does not limit the ``terms`` named.
        max_levels : int or None, default=25
            A category with more levels shows those that are most standard errors from zero, and a
            random effect shows all without their names. None makes the panel tall enough for all.
        ax : array-like of Axes, default=None
            One for each term that is drawn, or one for each kept term to draw them all.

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
        effects = [_with_named_cells(effect, inner.model) for effect in effects]
        effects = [_with_dates(effect, inner.model) for effect in effects]
        if max_levels is not None:
            max_levels = check_integer("max_levels", max_levels, 1)
        keys = [(effect.part, effect.label) for effect in effects]
        shown = choose_panels(inner.model, keys, terms, max_terms)
        return cls(effects, shown, max_levels, inner.model.boosted is not None).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.effects)

    @property
    def _shown_panels(self) -> Sequence[int]:
        return range(self._n_panels) if self.shown is None else self.shown

    @property
    def _caption(self) -> str | None:
        lines = [choice_caption(len(self._shown_panels), self._n_panels)]
        if self.has_trees:
            lines.append("The additive terms, without the boosted trees.")
        return "\n".join(filter(None, lines)) or None

    def _panel_size(self, panel: int) -> tuple[float, float]:
        effect = self.effects[panel]
        if not _has_only_levels(effect):
            return PANEL_WIDTH, PANEL_HEIGHT
        (names,) = effect.axes
        n_rows = min(len(names), self.max_levels or len(names))
        width = PANEL_WIDTH + _SHARE_FOR_NAMES * names_width(names)
        return width, max(PANEL_HEIGHT, LEAST_ROW_HEIGHT * n_rows)

    def _draw_panel(self, ax: Any, panel: int) -> None:
        effect = self.effects[panel]
        numeric = [k for k, axis in enumerate(effect.axes) if isinstance(axis, np.ndarray)]
        if not numeric:
            _draw_levels(ax, effect, self.max_levels)
        elif len(numeric) == 1:
            _draw_curves(ax, effect, numeric[0])
        else:
            _draw_contours(ax, effect)
        shorten_date_ticks(ax)
        ax.set_title(wrap_title(f"{effect.part.capitalize()}: {effect.label}"))
