"""The curves of a model's spline terms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from dispreg._estimators.wrappers import unwrap
from dispreg._inference.curves import Curve
from dispreg._terms.basis import FittedSpline
from dispreg.plotting._base import GUIDE, PanelDisplay
from dispreg.plotting._choice import choice_caption, choose_panels
from dispreg.plotting._labels import wrap_title


@dataclass(eq=False)
class SplineDisplay(PanelDisplay):
    """Each spline of every part, inside its pointwise and its wider simultaneous band.

    Parameters
    ----------
    curves : dict
        From (part, column name) to the result of ``spline_curve``.
    shown : list of int or None, default=None
        The places of those to draw, in order. None draws them all.
    """

    curves: dict[tuple[str, str], Curve]
    shown: list[int] | None = None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        coverage: float = 0.95,
        terms: str | Sequence[str] | None = None,
        max_terms: int | None = 12,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's splines.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        coverage : float, default=0.95
            The confidence level.
        terms : str or list of str, default=None
            The terms to draw in every part that has them, by their labels in ``terms_``. A column's
            name also stands for its spline. None draws the strongest.
        max_terms : int or None, default=12
            If the model has more terms, only the strongest are drawn, ranked as in ``summary``.
            None draws all, in the model's order. It does not limit the ``terms`` named.
        ax : array-like of Axes, default=None
            One for each spline that is drawn, or one for each spline to draw them all.

        Returns
        -------
        SplineDisplay
            The display.
        """
        inner = unwrap(estimator)
        model = inner.model
        curves = {}
        keys = []
        for part, encoding in zip(model.response.part_names, model.encodings, strict=True):
            for encoded in encoding.terms:
                if isinstance(encoded.term, FittedSpline):
                    curve = inner.estimator.spline_curve(encoded.index, part, None, coverage)
                    curves[part, model.labels[encoded.index]] = curve
                    keys.append((part, encoding.label(encoded.index, model.labels)))
        if not curves:
            raise ValueError(
                "The estimator has no spline to plot. TermsDisplay draws the other terms."
            )
        return cls(curves, choose_panels(model, keys, terms, max_terms)).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.curves)

    @property
    def _shown_panels(self) -> Sequence[int]:
        return range(self._n_panels) if self.shown is None else self.shown

    @property
    def _caption(self) -> str | None:
        return choice_caption(len(self._shown_panels), self._n_panels)

    def _draw_panel(self, ax: Any, panel: int) -> None:
        (part, name), curve = list(self.curves.items())[panel]
        ax.axhline(0, **GUIDE)
        for band in (curve.simultaneous, curve.pointwise):
            ax.fill_between(curve.x, *band.T, color="C0", alpha=0.18, linewidth=0)
        ax.plot(curve.x, curve.value, color="C0")
        ax.set(title=part.title(), xlabel=wrap_title(name), ylabel="effect on the link scale")
