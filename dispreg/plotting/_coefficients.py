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
from dispreg.plotting._base import GUIDE, Display, escape_math

# At most this many paths get a colour and a name, since matplotlib's default colours then repeat.
_MOST_LABELLED = 10
# A display that is built without the names of its parts has these two, as every family does.
_PARTS = ("mean", "dispersion")


@dataclass(eq=False)
class CoefficientDisplay(Display):
    """The coefficients of every part with their confidence intervals, without the intercepts.

    Parameters
    ----------
    names : list of list of str
        The terms of each part.
    estimates : list of ndarray of shape (n_terms, 3)
        Each term's estimate, lower end and upper end.
    parts : sequence of str, default=("mean", "dispersion")
        The parts' names.
    """

    names: list[list[str]]
    estimates: list[Floats]
    parts: Sequence[str] = _PARTS

    @classmethod
    def from_estimator(cls, estimator: Any, *, coverage: float = 0.95, ax: Any = None) -> Self:
        """Plot a fitted estimator's coefficients.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        coverage : float, default=0.95
            The confidence level.
        ax : array-like of Axes, default=None
            One for each part.

        Returns
        -------
        CoefficientDisplay
            The display.
        """
        model = unwrap(estimator).model
        coverage = check_number("coverage", coverage, OPEN_UNIT)
        names = []
        tables = []
        for part, estimates in enumerate(model.estimates()):
            rows = coefficient_rows(model, part, estimates, coverage)
            if model.encodings[part].has_intercept:
                rows = rows[1:]
            names.append([row.term for row in rows])
            table = [(row.estimate, row.ci_lower, row.ci_upper) for row in rows]
            tables.append(np.reshape(table, (-1, 3)))
        return cls(names, tables, model.response.part_names).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.parts)

    def _draw(self, *axes: Any) -> None:
        for ax, part, names, table in zip(
            axes, self.parts, self.names, self.estimates, strict=True
        ):
            places = np.arange(len(names))
            ax.axvline(0, **GUIDE)
            ax.hlines(places, table[:, 1], table[:, 2])
            ax.plot(table[:, 0], places, "o")
            ax.set_yticks(places, [escape_math(name) for name in names])
            ax.set(title=part.title(), xlabel="coefficient", ylim=(max(len(names), 1) - 0.5, -0.5))


@dataclass(eq=False)
class InclusionDisplay(Display):
    """How often the fits of a ``ModelAverage`` kept each term, the commonest first.

    Parameters
    ----------
    names : list of list of str
        The terms of each part.
    inclusion : list of ndarray
        The share of the fits that kept each.
    parts : sequence of str, default=("mean", "dispersion")
        The parts' names.
    """

    names: list[list[str]]
    inclusion: list[Floats]
    parts: Sequence[str] = _PARTS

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
        return cls(names, shares, parts).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.parts)

    def _draw(self, *axes: Any) -> None:
        for ax, part, names, shares in zip(
            axes, self.parts, self.names, self.inclusion, strict=True
        ):
            ax.barh(range(len(names)), shares, tick_label=[escape_math(name) for name in names])
            ax.set(title=part.title(), xlabel="share of fits that keep the term", xlim=(0, 1))
            ax.invert_yaxis()


@dataclass(eq=False)
class CoefficientPathDisplay(Display):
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

    def _draw(self, *axes: Any) -> None:
        for ax, part, trace in zip(axes, self.parts, self.traces, strict=True):
            ax.axhline(0, color="0.4", linewidth=0.6)
            ax.axvline(trace.chosen, **GUIDE)
            order = np.argsort(-np.abs(trace.coef).sum(axis=0))
            named, unnamed = np.split(order, [_MOST_LABELLED])
            if unnamed.size:
                ax.plot(trace.values, trace.coef[:, unnamed], color="0.75", linewidth=0.8)
            if named.size:
                lines = ax.plot(trace.values, trace.coef[:, named], marker=".", markersize=4)
                names = [escape_math(trace.names[index]) for index in named]
                ax.legend(lines, names, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
            scale = "log" if trace.values.size and (trace.values > 0).all() else "linear"
            ax.set(title=part.title(), xscale=scale, xlabel=trace.parameter)
            ax.tick_params(axis="x", which="minor", labelbottom=False)
            ax.invert_xaxis()
        axes[0].set_ylabel("coefficient per standard deviation")
