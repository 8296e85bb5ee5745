"""A distribution widened by the error of its estimated parameters.

At Student's score t, and with s = t / stretch, its quantile is the one at the normal score s in the
distribution whose mean is moved in proportion to s. For a normal y that is Student's t itself.
"""

from collections.abc import Callable

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from dispreg._distributions.base import (
    PANEL_SCORES,
    Distribution,
    integrate,
    normal_score_of_tails,
    on_whole_array,
)
from dispreg._distributions.counts import CountLaw
from dispreg._typing import Floats, PerRow

# The density needs a central difference in the normal score. This step keeps its error near 1e-8.
_STEP = 1e-4
# A normal tail underflows at about this score, which therefore stands in for an infinite one.
_UNDERFLOW_SCORE = 38.0


def _normal_score(law: Distribution, y: Floats) -> Floats:
    return normal_score_of_tails(law.logcdf(y), law.logsf(y))


class WidenedLaw(Distribution):
    """``moved(s)`` is the family's distribution with each row's mean moved for the score s.

    ``moments`` gives the mean and the variance before Student's tails are added. Without it they
    are taken to first order in the moves, which is exact for a normal y.
    """

    def __init__(
        self,
        centre: Distribution,
        moved: Callable[[Floats], Distribution],
        stretch: Floats,
        df: Floats,
        var_weights: PerRow,
        moments: Callable[[], tuple[Floats, Floats]] | None = None,
    ) -> None:
        self._exact_moments = moments
        self._centre = centre
        self._moved = moved
        self._stretch = stretch
        self._df = df
        self._n_rows = centre._n_rows
        self._support = centre._support
        self.is_continuous = centre.is_continuous
        self._var_weights = var_weights

    def _moments(self) -> tuple[Floats, Floats]:
        if self._exact_moments is None:
            mean, variance = self._centre._moments()
            variance = variance * self._stretch**2
        else:
            mean, variance = self._exact_moments()
        return mean, variance * np.where(self._df > 2, 1 / (1 - 2 / self._df), np.inf)

    def _quantile_at_t(self, t: Floats) -> Floats:
        values = [self._moved(s).at_normal_score(s[None]) for s in t / self._stretch]
        return np.clip(np.vstack(values), *self._support)

    def _ppf(self, q: Floats) -> Floats:
        return self._quantile_at_t(special.stdtrit(self._df, q))

    def _isf(self, q: Floats) -> Floats:
        return self._quantile_at_t(-special.stdtrit(self._df, q))

    def _score(self, y: Floats) -> Floats:
        """Find the score s whose quantile is y.

        It lies between 0 and the normal score of y under the plain estimates.
        """
        low, high = self._support
        farthest = np.nan_to_num(
            _normal_score(self._centre, y), posinf=_UNDERFLOW_SCORE, neginf=-_UNDERFLOW_SCORE
        )

        def gap(share: Floats) -> Floats:
            score = _normal_score(self._moved(share * farthest), y) / farthest
            return np.clip(np.nan_to_num(score, nan=-1), -1, 2) - share

        blank = np.zeros(y.shape)
        tolerances = {"xatol": 1e-13, "fatol": 1e-12}
        root = elementwise.find_root(
            on_whole_array(gap, blank),
            (blank, blank + 1),
            args=(np.arange(y.size),),
            tolerances=tolerances,
        )
        score = farthest * np.where(root.status == -1, 1, root.x)
        is_below = (y < low) | ((y == low) & ~self._centre._is_discrete_at(y))
        return np.where(is_below, -np.inf, np.where(y >= high, np.inf, score))

    def _t_score(self, y: Floats) -> Floats:
        return self._stretch * np.array(list(map(self._score, y)))

    def _cdf(self, y: Floats) -> Floats:
        return special.stdtr(self._df, self._t_score(y))

    def _sf(self, y: Floats) -> Floats:
        return special.stdtr(self._df, -self._t_score(y))

    def _logcdf(self, y: Floats) -> Floats:
        return stats.t.logcdf(self._t_score(y), self._df)

    def _logsf(self, y: Floats) -> Floats:
        return stats.t.logsf(self._t_score(y), self._df)

    def _is_discrete_at(self, y: Floats) -> Floats:
        return self._centre._is_discrete_at(y)

    def _logpmf(self, y: Floats) -> Floats:
        is_discrete = self._is_discrete_at(y)
        if not np.any(is_discrete):
            return np.full(y.shape, -np.inf)
        low = self._t_score(np.atleast_2d(self._before(y)))
        high = self._t_score(np.atleast_2d(y))
        ends = np.where(low > 0, [-high, -low], [low, high])
        less, more = stats.t.logcdf(ends, self._df)
        log_mass = more + np.log(-np.expm1(np.minimum(less - more, 0)))
        # Where even Student's tail underflows, the errors of the estimates no longer matter, and
        # the plain mass is used.
        log_mass = np.where(np.isfinite(log_mass), log_mass, self._centre.logpmf(y))
        return np.where(is_discrete, log_mass, -np.inf).reshape(y.shape)

    def _atom(self, y: Floats) -> Floats:
        return np.exp(self._logpmf(y))

    def _log_density(self, y: Floats) -> Floats:
        s = self._score(y)
        before, after = (_normal_score(self._moved(s + step), y) for step in (-_STEP, _STEP))
        # The slope is the log derivative of y's normal score in y, first at a fixed mean and then
        # with the mean's movement.
        slope = self._moved(s).logpdf(y) - stats.norm.logpdf(s)
        slope -= np.log1p((before - after) / (2 * _STEP))
        log_density = stats.t.logpdf(s * self._stretch, self._df) + np.log(self._stretch) + slope
        return np.where(np.isfinite(log_density), log_density, self._centre.logpdf(y))

    def _logpdf(self, y: Floats) -> Floats:
        densities = np.array(list(map(self._log_density, y)))
        return np.where(self._is_discrete_at(y), self._logpmf(y), densities)

    def _panel_scores(self) -> Floats:
        """Return the scores within which the CRPS holds y.

        Without that bound, Student's tails under a log link would have no mean.
        """
        highest = _normal_score(self._centre, self._centre._landmarks()[-1])
        return np.fmin(PANEL_SCORES[:, None], highest)

    def _landmarks(self) -> Floats:
        return self._quantile_at_t(self._panel_scores())

    def _crps(self, y: Floats) -> Floats:
        """Return the CRPS as twice the quantile loss, integrated over the levels."""

        def loss(t: Floats) -> Floats:
            error = y - self._quantile_at_t(t)
            return 2 * error * (special.stdtr(self._df, t) - (error < 0))

        scores = self._panel_scores()
        kinks = [self._t_score(kink[None]) for kink in (y, self._support[0] + 0 * y)]
        edges = np.vstack([scores, *np.clip(kinks, *scores[[0, -1]])])
        ends = scores[[0, -1]]
        beyond = np.sum(special.stdtr(self._df, -np.abs(ends)) * loss(ends), axis=0)
        return beyond + integrate(lambda t: loss(t) * stats.t.pdf(t, self._df), edges)


class WidenedCountLaw(CountLaw, WidenedLaw):
    def _crps(self, y: Floats) -> Floats:
        # A widened count's tail is too long to sum count by count.
        return self._crps_by_panels(y)

    def _logpdf(self, y: Floats) -> Floats:
        return np.where(self._on_lattice(y), WidenedLaw._logpmf(self, y), -np.inf)

    def _log_score(self, y: Floats) -> Floats:
        """Interpolate the log-mass between two whole numbers, with the lower one's widening."""
        whole = self._count(y) / self._var_weights
        return self.logpdf(whole) + self._centre._log_score(y) - self._centre._log_score(whole)
