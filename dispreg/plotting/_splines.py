"""The curves of a model's spline terms."""

from dataclasses import dataclass
from typing import Any, Self

from dispreg._estimators.wrappers import unwrap
from dispreg._inference.curves import Curve
from dispreg._terms.basis import FittedSpline
from dispreg.plotting._base import GUIDE, Display, escape_math


@dataclass(eq=False)
class SplineDisplay(Display):
    """Each spline of every part, inside its pointwise and its wider simultaneous band.

    Parameters
    ----------
    curves : dict
        From (part, column name) to the result of ``spline_curve``.
    """

    curves: dict[tuple[str, str], Curve]

    @classmethod
    def from_estimator(cls, estimator: Any, *, coverage: float = 0.95, ax: Any = None) -> Self:
        """Plot a fitted estimator's splines.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        coverage : float, default=0.95
            The confidence level.
        ax : array-like of Axes, default=None
            One for each spline.

        Returns
        -------
        SplineDisplay
            The display.
        """
        inner = unwrap(estimator)
        model = inner.model
        curves = {}
        for part, encoding in zip(model.response.part_names, model.encodings, strict=True):
            for encoded in encoding.terms:
                if isinstance(encoded.term, FittedSpline):
                    curve = inner.estimator.spline_curve(encoded.index, part, None, coverage)
                    curves[part, model.labels[encoded.index]] = curve
        if not curves:
            raise ValueError(
                "The estimator has no spline to plot. TermsDisplay draws the other terms."
            )
        return cls(curves).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.curves)

    def _draw(self, *axes: Any) -> None:
        for ax, ((part, name), curve) in zip(axes, self.curves.items(), strict=True):
            ax.axhline(0, **GUIDE)
            for band in (curve.simultaneous, curve.pointwise):
                ax.fill_between(curve.x, *band.T, color="C0", alpha=0.18, linewidth=0)
            ax.plot(curve.x, curve.value, color="C0")
            ax.set(title=part.title(), xlabel=escape_math(name), ylabel="effect on the link scale")
