"""Coefficients: at the fit, and along the way to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._checks import OPEN_UNIT, check_integer, check_number
from dispreg._estimators.wrappers import unwrap
from dispreg._inference.summary import coefficient_rows
from dispreg._selection.solution import CoefficientPath
from dispreg._typing import Floats
from dispreg.plotting._base import GUIDE, PANEL_HEIGHT, PANEL_WIDTH, PanelDisplay
from dispreg.plotting._labels import (
    ROW_HEIGHT,
    clearest_rows,
    name_rows,
    names_width,
    row_capacity,
    short_names,
)

# At most this many paths get a colour and a name, since matplotlib's default colours then repeat.
_MOST_LABELLED = 10
# A display that is built without the names of its parts has these two, as every family does.
_PARTS = ("mean", "dispersion")
# A coefficient's name holds a column and a level, so it may have this many characters.
_LONGEST_NAME = 48
# The data and the ticks of a panel of named rows take this many inches across.
_DATA_WIDTH = 3.0


def _filled_panels(names: Sequence[Sequence[str]]) -> list[int]:
    """Return the parts that have something to draw. If none has, the first stays to say so."""
    return [part for part, part_names in enumerate(names) if len(part_names)] or [0]


def _size_for_rows(names: Sequence[str], n_rows: int) -> tuple[float, float]:
    width = max(PANEL_WIDTH, _DATA_WIDTH + names_width(names, _LONGEST_NAME))
    return width, max(PANEL_HEIGHT, ROW_HEIGHT * n_rows)


def _write_in_place_of_axes(ax: Any, part: str, message: str) -> None:
    ax.set_axis_off()
    ax.set_title(part.title())
    ax.text(0.5, 0.5, message, ha="center", va="center", color="0.3", transform=ax.transAxes)


@dataclass(eq=False)
class CoefficientDisplay(PanelDisplay):
    """The coefficients of every part with their confidence intervals, without the intercepts.

    A part without coefficients gets no panel, and the figure grows with the number of rows.

    Parameters
    ----------
    names : list of list of str
        The terms of each part.
    estimates : list of ndarray of shape (n_terms, 3)
        Each term's estimate, lower end and upper end.
    parts : sequence of str, default=("mean", "dispersion")
        The parts' names.
    max_rows : int or None, default=None
        The most coefficients to draw in a part. None draws them all.
    """

    names: list[list[str]]
    estimates: list[Floats]
    parts: Sequence[str] = _PARTS
    max_rows: int | None = None

    @classmethod
    def from_estimator(
        cls, estimator: Any, *, coverage: float = 0.95, max_rows: int | None = 60, ax: Any = None
    ) -> Self:
        """Plot a fitted estimator's coefficients.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        coverage : float, default=0.95
            The confidence level.
        max_rows : int or None, default=60
            A part with more coefficients shows those that are most standard errors from zero, the
            strongest first. So does one whose ``ax`` is too small to name them. None shows all.
        ax : array-like of Axes, default=None
            One for each part.

        Returns
        -------
        CoefficientDisplay
            The display.
        """
        model = unwrap(estimator).model
        coverage = check_number("coverage", coverage, OPEN_UNIT)
        if max_rows is not None:
            max_rows = check_integer("max_rows", max_rows, 1)
        names = []
        tables = []
        for part, estimates in enumerate(model.estimates()):
            rows = coefficient_rows(model, part, estimates, coverage)
            if model.encodings[part].has_intercept:
                rows = rows[1:]
            names.append([row.term for row in rows])
            table = [(row.estimate, row.ci_lower, row.ci_upper) for row in rows]
            tables.append(np.reshape(table, (-1, 3)))
        return cls(names, tables, model.response.part_names, max_rows).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.parts)

    @property
    def _shown_panels(self) -> Sequence[int]:
        return _filled_panels(self.names)

    @property
    def _caption(self) -> str | None:
        is_cut = any(self._n_rows(part) < len(names) for part, names in enumerate(self.names))
        return "max_rows=None draws every coefficient" if is_cut else None

    def _n_rows(self, panel: int) -> int:
        n_coefficients = len(self.names[panel])
        return min(n_coefficients, self.max_rows or n_coefficients)

    def _panel_size(self, panel: int) -> tuple[float, float]:
        return _size_for_rows(self.names[panel], self._n_rows(panel))

    def _draw_panel(self, ax: Any, panel: int) -> None:
        names = self.names[panel]
        if not names:
            message = "No coefficient besides the intercept.\nTermsDisplay draws any smooth terms."
            _write_in_place_of_axes(ax, self.parts[panel], message)
            return
        estimate, lower, upper = self.estimates[panel].T
        rows = clearest_rows(estimate, upper - lower, min(self._n_rows(panel), row_capacity(ax)))
        places = np.arange(rows.size)
        ax.axvline(0, **GUIDE)
        ax.hlines(places, lower[rows], upper[rows])
        ax.plot(estimate[rows], places, "o", markersize=5)
        name_rows(ax, short_names([names[row] for row in rows], _LONGEST_NAME))
        title = self.parts[panel].title()
        if rows.size < len(names):
            title += f": the strongest {rows.size} of {len(names)}"
        ax.set(title=title, xlabel="coefficient")


@dataclass(eq=False)
class InclusionDisplay(PanelDisplay):
    """How often the fits of a ``ModelAverage`` kept each term, the commonest first.

    Parameters
    ----------
    names : list of list of str
        The terms of each part.
    inclusion : list of ndarray
        The share of the fits that kept each.
    parts : sequence of str, default=("mean", "dispersion")
        The parts' names.
    n_terms : sequence of int, default=()
        The number of each part's candidates, if ``names`` has only some of them.
    """

    names: list[list[str]]
    inclusion: list[Floats]
    parts: Sequence[str] = _PARTS
    n_terms: Sequence[int] = ()

    @classmethod
    def from_estimator(cls, estimator: Any, *, max_terms: int = 20, ax: Any = None) -> Self:
        """Plot a fitted average's inclusion frequencies.

        Parameters
        ----------
        estimator : estimator
            A fitted ``ModelAverage``.
        max_terms : int, default=20
            The most terms to show in a part.
        ax : array-like of Axes, default=None
            One for each part that has candidates.

        Returns
        -------
        InclusionDisplay
            The display.
        """
        terms = unwrap(estimator).estimator.terms_
        if "inclusion" not in terms or not terms["part"].size:
            raise ValueError("InclusionDisplay needs a ModelAverage with some candidate terms.")
        order = np.argsort(-terms["inclusion"], kind="stable")
        parts = list(dict.fromkeys(terms["part"]))
        max_terms = check_integer("max_terms", max_terms, 1)
        names = []
        shares = []
        for part in parts:
            shown = order[terms["part"][order] == part][:max_terms]
            names.append(terms["label"][shown].tolist())
            shares.append(terms["inclusion"][shown])
        n_terms = [int(np.sum(terms["part"] == part)) for part in parts]
        return cls(names, shares, parts, n_terms).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.parts)

    def _panel_size(self, panel: int) -> tuple[float, float]:
        return _size_for_rows(self.names[panel], len(self.names[panel]))

    def _draw_panel(self, ax: Any, panel: int) -> None:
        names = self.names[panel][: row_capacity(ax)]
        ax.barh(range(len(names)), self.inclusion[panel][: len(names)])
        name_rows(ax, short_names(names, _LONGEST_NAME))
        title = self.parts[panel].title()
        n_terms = self.n_terms[panel] if self.n_terms else len(self.names[panel])
        if len(names) < n_terms:
            title += f": the first {len(names)} of {n_terms}"
        ax.set(title=title, xlabel="share of fits that keep the term", xlim=(0, 1))


@dataclass(eq=False)
class CoefficientPathDisplay(PanelDisplay):
    """The penalised coefficients of every part along their tuning parameter.

    Each part follows epsilon, or its own lambda: the other lambda is as chosen where that was
    tried, and equal to it elsewhere. Coefficients are per standard deviation of their column, and
    a spline is shown by its standard deviation. The dashed line marks the value chosen.

    Parameters
    ----------
    traces : list of named tuples
        For each part: ``parameter``, ``values``, ``chosen``, ``names`` and ``coef``.
    parts : sequence of str, default=("mean", "dispersion")
        The parts' names.
    """

    traces: list[CoefficientPath]
    parts: Sequence[str] = _PARTS

    @classmethod
    def from_estimator(cls, estimator: Any, *, ax: Any = None) -> Self:
        """Plot a fitted estimator's paths.

        Parameters
        ----------
        estimator : estimator
            A model fitted with a penalty.
        ax : array-like of Axes, default=None
            One for each part.

        Returns
        -------
        CoefficientPathDisplay
            The display.
        """
        model = unwrap(estimator).model
        if not model.paths:
            raise ValueError("The estimator was fitted without a penalty, so it has no path.")
        return cls(model.paths, model.response.part_names).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.parts)

    @property
    def _shown_panels(self) -> Sequence[int]:
        return _filled_panels([trace.names for trace in self.traces])

    def _panel_size(self, panel: int) -> tuple[float, float]:
        return max(PANEL_WIDTH, _DATA_WIDTH + names_width(self.traces[panel].names)), PANEL_HEIGHT

    def _draw_panel(self, ax: Any, panel: int) -> None:
        trace = self.traces[panel]
        if not len(trace.names):
            _write_in_place_of_axes(ax, self.parts[panel], "No term entered the path.")
            return
        ax.axhline(0, color="0.4", linewidth=0.6)
        ax.axvline(trace.chosen, **GUIDE)
        order = np.argsort(-np.abs(trace.coef).sum(axis=0))
        named, unnamed = np.split(order, [_MOST_LABELLED])
        if unnamed.size:
            ax.plot(trace.values, trace.coef[:, unnamed], color="0.75", linewidth=0.8)
        lines = ax.plot(trace.values, trace.coef[:, named], marker=".", markersize=4)
        names = short_names([trace.names[index] for index in named])
        ax.legend(lines, names, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
        scale = "log" if trace.values.size and (trace.values > 0).all() else "linear"
        ax.set(title=self.parts[panel].title(), xscale=scale, xlabel=trace.parameter)
        ax.set_ylabel("coefficient per standard deviation")
        if scale == "log" and trace.values.max() < 100 * trace.values.min():
            # A short path may cross only one power of ten, which would leave it without a scale.
            ax.xaxis.get_major_locator().set_params(subs=(1, 3))
            ax.xaxis.set_major_formatter("{x:g}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.invert_xaxis()
