"""Checks of the shape of the fitted distribution."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dispreg._checks import check_integer
from dispreg._estimators.wrappers import unwrap
from dispreg._typing import Floats
from dispreg.plotting._base import GUIDE, Display, horizontal_axis
from dispreg.plotting._diagnostics import normal_order_statistics
from dispreg.plotting._labels import number_text, wrap_title

# A rootogram stops at this count by default, where its bars are still distinct, unless more than a
# tenth of the rows lie beyond it.
_MOST_BARS = 50
# A rootogram that needs more bars than this is refused, since each would be under a pixel wide.
_TOO_MANY_BARS = 1000


@dataclass(eq=False)
class WormDisplay(Display):
    """Van Buuren and Fredriks's worm plot: ordered quantile residuals less their normal quantiles.

    Under a true model 95% of the points lie in the grey band. A level worm off zero is an error in
    the mean; a slope, in the dispersion; a U, in the skewness; and an S, in the tails.

    Parameters
    ----------
    residuals : dict of ndarray
        From each panel's title to the quantile residuals of its rows.
    """

    residuals: dict[str, Floats]

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        feature: str | int | None = None,
        n_bins: int = 1,
        random_state: Any = 0,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's worms.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X, y : array-like
            The data.
        feature : str or int, default=None
            The column of X whose ranges get a panel each. None takes X's only column, or else the
            prediction.
        n_bins : int, default=1
            The number of ranges, with about as many rows in each. Ties may leave fewer.
        random_state : int, Generator, RandomState or None, default=0
            Randomises the residuals of counts, exact zeros and censored rows.
        ax : Axes or array-like of Axes, default=None
            One for each range.

        Returns
        -------
        WormDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        residuals = inner.estimator.residuals(inner.X, inner.inner_y(y), random_state=random_state)
        if check_integer("n_bins", n_bins, 1) == 1:
            return cls({"": residuals}).plot(ax)
        x, name = horizontal_axis(X, feature, inner.outer_y(inner.estimator.predict(inner.X)))
        cuts = np.quantile(x, np.arange(1, n_bins) / n_bins)
        bin_of_row = np.searchsorted(cuts, x)
        by_title = {}
        for panel, bin_index in enumerate(np.unique(bin_of_row), 1):
            in_bin = bin_of_row == bin_index
            ends = [number_text(end, 4) for end in (x[in_bin].min(), x[in_bin].max())]
            title = f"{panel}: {name} {' to '.join(ends)}"
            by_title[title] = residuals[in_bin]
        return cls(by_title).plot(ax)

    @property
    def _n_panels(self) -> int:
        return len(self.residuals)

    def _draw(self, *axes: Any) -> None:
        for ax, (title, residuals) in zip(axes, self.residuals.items(), strict=True):
            normal, band = normal_order_statistics(residuals.size)
            ax.fill_between(normal, *(band - normal), color="0.88")
            ax.axhline(0, **GUIDE)
            ax.scatter(normal, np.sort(residuals) - normal, s=8, linewidths=0)
            ax.set(title=wrap_title(title), xlabel="normal quantile", ylabel="deviation")


@dataclass(eq=False)
class RootogramDisplay(Display):
    """Tukey's hanging rootogram: each count's frequency hangs from the one expected, in roots.

    A bar that ends below zero is a count that the model expects too seldom.

    Parameters
    ----------
    observed, expected : ndarray of shape (n_counts,)
        The number of rows with a count of 0, 1, 2, and so on.
    """

    observed: Floats
    expected: Floats

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        max_count: int | None = None,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's rootogram.

        Parameters
        ----------
        estimator : estimator
            A fitted model of counts. With ``var_weights``, the count is y times them.
        X, y : array-like
            The data.
        max_count : int, default=None
            The last count shown. None takes the largest, but no more than 50 or the 90th centile,
            whichever is higher.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        RootogramDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        data = inner.observations(inner.inner_y(y), sample_weight)
        prediction = inner.prediction(data.table)
        law = prediction.distribution
        units = prediction.var_weights
        if not law.is_count:
            raise ValueError(
                "A rootogram needs a family for counts. Use WormDisplay for the others."
            )
        counts = np.rint(data.y * units)
        if max_count is None:
            max_count = int(min(counts.max(), max(_MOST_BARS, np.quantile(counts, 0.9))))
            if max_count > _TOO_MANY_BARS:
                raise ValueError(
                    f"The counts reach {max_count}, too many for a bar each. Give max_count, or "
                    "use WormDisplay."
                )
        shown = range(check_integer("max_count", max_count, 0) + 1)
        observed = np.array([data.weights @ (counts == count) for count in shown])
        expected = np.array([data.weights @ law.pmf(count / units) for count in shown])
        return cls(observed, expected).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        counts = np.arange(self.observed.size)
        observed = np.sqrt(self.observed)
        expected = np.sqrt(self.expected)
        ax.bar(counts, observed, bottom=expected - observed, color="0.75", label="observed")
        ax.plot(counts, expected, marker="o", markersize=3, label="expected")
        ax.axhline(0, **GUIDE)
        ax.locator_params(axis="x", integer=True)
        ax.set(xlabel="count", ylabel="square root of frequency")
        ax.legend()
