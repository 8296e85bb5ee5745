"""Checks of a fit against data."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special, stats

from dispreg._estimators.wrappers import unwrap
from dispreg._typing import Floats
from dispreg.metrics import coverage_by_spread
from dispreg.plotting._base import GUIDE, Display, dot_style

# The histogram of the probability integral transform has a bar for each decile. That shows its
# shape, and leaves enough rows in a bar on a small sample.
_PIT_BINS = 10


def normal_order_statistics(n: int) -> tuple[Floats, Floats]:
    """Return where n ordered standard normal values are expected, and their 95% ranges."""
    rank = np.arange(1, n + 1)
    uniform_ends = stats.beta.interval(0.95, rank, n + 1 - rank)
    return special.ndtri((rank - 0.5) / n), special.ndtri(uniform_ends)


@dataclass(eq=False)
class ResidualDisplay(Display):
    """Quantile residuals: against normal quantiles, against the fit, and as a PIT histogram.

    The grey bands hold 95% of what a true model would give, point by point.

    Parameters
    ----------
    residuals, fitted : ndarray of shape (n_samples,)
        The quantile residuals and the predictions.
    """

    residuals: Floats
    fitted: Floats

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, random_state: Any = 0, ax: Any = None
    ) -> Self:
        """Plot a fitted estimator's residuals.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X, y : array-like
            The data.
        random_state : int, Generator, RandomState or None, default=0
            Randomises the residuals of counts, exact zeros and censored rows.
        ax : array-like of three Axes, default=None
            Where to draw.

        Returns
        -------
        ResidualDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        residuals = inner.estimator.residuals(inner.X, inner.inner_y(y), random_state=random_state)
        return cls(residuals, inner.estimator.predict(inner.X)).plot(ax)

    @property
    def _n_panels(self) -> int:
        return 3

    def _draw(self, *axes: Any) -> None:
        quantile_ax, fitted_ax, histogram_ax = axes
        self._draw_quantiles(quantile_ax)
        self._draw_against_fit(fitted_ax)
        self._draw_histogram(histogram_ax)

    def _draw_quantiles(self, ax: Any) -> None:
        normal, band = normal_order_statistics(self.residuals.size)
        ax.fill_between(normal, *band, color="0.88")
        ax.axline((0, 0), slope=1, **GUIDE)
        ax.scatter(normal, np.sort(self.residuals), s=10, linewidths=0)
        ax.set(xlabel="normal quantile", ylabel="quantile residual")

    def _draw_against_fit(self, ax: Any) -> None:
        ax.axhline(0, **GUIDE)
        ax.scatter(self.fitted, self.residuals, **dot_style(self.residuals.size))
        ax.set(xlabel="prediction", ylabel="quantile residual")

    def _draw_histogram(self, ax: Any) -> None:
        n = self.residuals.size
        low, high = stats.binom.interval(0.95, n, 1 / _PIT_BINS)
        ax.axhspan(low * _PIT_BINS / n, high * _PIT_BINS / n, color="0.88")
        probabilities = special.ndtr(self.residuals)
        ax.hist(probabilities, _PIT_BINS, range=(0, 1), density=True, alpha=0.7, rwidth=0.9)
        ax.axhline(1, **GUIDE)
        ax.set(xlabel="probability integral transform", ylabel="density")


@dataclass(eq=False)
class CoverageDisplay(Display):
    """The coverage of prediction intervals by predicted spread, with 95% binomial limits.

    Parameters
    ----------
    groups : dict of ndarray
        The result of :func:`dispreg.metrics.coverage_by_spread`.
    coverage : float
        The nominal coverage.
    """

    groups: dict[str, Floats]
    coverage: float

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        coverage: float = 0.95,
        n_bins: int = 5,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's coverage.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X, y : array-like
            The data, best held out from the fit.
        coverage : float, default=0.95
            The nominal coverage.
        n_bins : int, default=5
            The number of groups.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        CoverageDisplay
            The display.
        """
        groups = coverage_by_spread(
            estimator, X, y, coverage, n_bins=n_bins, sample_weight=sample_weight
        )
        return cls(groups, coverage).plot(ax)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        std = self.groups["std"]
        covered = self.groups["coverage"]
        n = self.groups["n"]
        ax.axhline(self.coverage, label="nominal", **GUIDE)
        # Each group's coverage gets Jeffreys's interval for a binomial proportion.
        low, high = stats.beta.interval(0.95, n * covered + 0.5, n * (1 - covered) + 0.5)
        ax.vlines(std, low, high)
        ax.plot(std, covered, "o", label="observed")
        ax.set(xlabel="predicted standard deviation", ylabel="coverage")
        ax.legend()
