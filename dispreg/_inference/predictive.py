"""Quantiles and intervals at new rows, with or without the uncertainty of the estimates."""

from collections.abc import Callable, Sequence
from copy import copy
from typing import Self

import numpy as np
from scipy import special, stats

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, Range, check_flag
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution, as_generator
from dispreg._distributions.by_rows import ByRowsLaw
from dispreg._distributions.links import Derivatives
from dispreg._distributions.widened import WidenedCountLaw, WidenedLaw
from dispreg._inference.extrapolation import parameters, too_wide_note
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.new_levels import NewLevels
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs
from dispreg._objective.likelihood import some_rows
from dispreg._parallel import pieces
from dispreg._typing import Floats, Indices, PerRow
from dispreg._warn import warn_caller
from dispreg.exceptions import ExtrapolationWarning, ModelWarning

RESIDUAL_KINDS = ("quantile", "pearson", "deviance", "response")
# Of a fitted mean's standard error to the standard deviation of y. Of 648 folds of real tables,
# each of the 8 that passed it unwarned lost over 0.5 a row in held-out log-density.
_OVERCONFIDENT = 2.0
# A family with heavy tails of its own magnifies a far score: on 40 rows, a Box-Cox t interval was
# 1e29 times too wide without this.
_LEAST_DF_WITH_SHAPE = 5
# With this many degrees of freedom, Student's distribution is the normal to rounding.
_MOST_DF = 1e14
# This stands for an infinite variance, and can still be multiplied by a slope of zero.
_VAST_VARIANCE = 1e250
# A quantile or a CRPS needs up to 5 kB a row.
_PIECE_ROWS = 1 << 12


def _quadratic_form(entries: Sequence[PerRow], along: Sequence[PerRow]) -> Floats:
    """For each row, given the upper triangle of its matrix."""
    pairs = zip(part_pairs(len(along)), entries, strict=True)
    return np.maximum(sum((1 + (a != b)) * along[a] * along[b] * each for (a, b), each in pairs), 0)


def _first(derivatives: Derivatives) -> PerRow:
    return 1.0 if derivatives is None else derivatives[0]


class Prediction:
    """A model at the rows of a table. ``phi`` is each row's, divided by its ``var_weights``."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model, self._table = model, table
        self._parts = range(len(model.encodings))
        self.var_weights = model.roles.var_weights(table)
        found = parameters(model, table, self._parts)
        self.mu, self.shape, self.mean = found.mu, found.shape, found.mean
        self.phi = found.phi / self.var_weights
        self.family = model.response.family.with_var_weights(self.var_weights).with_shape(
            self.shape
        )
        self._was_warned_of = found.was_warned_of or self._warn_if_too_wide()

    def _warn_if_too_wide(self) -> bool:
        seen = self._model.seen
        # By Markov's inequality, a positive y cannot lie mostly far above its mean.
        if seen is None or self._model.response.mean_range.low > -np.inf:
            return False
        if note := too_wide_note(self._model, self._table, self.mean, self._within_levels):
            warn_caller(ExtrapolationWarning(note))
        return note is not None

    @cached_property
    def _within_levels(self) -> Distribution:
        """The distribution at the estimates, with an effect of zero for any unseen level."""
        with np.errstate(all="ignore"):  # far from the training data a scale may overflow
            return self.family.row_distribution(self.mu, self.phi, self.var_weights)

    @cached_property
    def _new_levels(self) -> NewLevels | None:
        """None if every row's levels are known."""
        model = self._model
        if not model.has_level_variances:
            return None
        variances = np.array([model.new_level_variances(k, self._table) for k in self._parts])
        return NewLevels(model.predictors(self._table), variances) if variances.any() else None

    @cached_property
    def _new_level_ratio(self) -> PerRow:
        """The variance of an unseen level's effect on the mean, over that of y within a level."""
        with np.errstate(all="ignore"):
            return 0.0 if self._new_levels is None else self._new_levels.variance_ratio

    @cached_property
    def distribution(self) -> Distribution:
        """At the estimates, averaged over the effects of any unseen levels."""
        if self._new_levels is None:
            return self._within_levels
        return self._over_new_levels(with_uncertainty=False)

    def _over_new_levels(self, with_uncertainty: bool) -> Distribution:
        assert self._new_levels is not None
        with np.errstate(all="ignore"):
            if self._within_levels.is_circular:
                return self._circular_law(with_uncertainty)
            groups = self._new_levels.groups()
            laws = [self.take_rows(rows)._law_of_one_grid(with_uncertainty) for rows in groups]
        return laws[0] if len(laws) == 1 else ByRowsLaw(list(zip(groups, laws, strict=True)))

    def _circular_law(self, with_uncertainty: bool) -> Distribution:
        """Angles about different directions cannot be mixed, so the dispersion takes the effect."""
        phi = self.phi * (1 + self._new_level_ratio)

        def law_at(step: PerRow) -> Distribution:
            mu = self._mu_at(self._predictors[MEAN] + step)
            return self.family.row_distribution(mu, phi, self.var_weights)

        return self._with_errors(law_at) if with_uncertainty else law_at(0.0)

    def _law_of_one_grid(self, with_uncertainty: bool) -> Distribution:
        """For rows whose unseen levels, if they have any, are all integrated on the same grid."""
        new_levels = self._new_levels
        if new_levels is None:
            return self._widened if with_uncertainty else self._within_levels
        if not new_levels.is_too_sharp:
            return (
                self._with_errors(new_levels.mixture) if with_uncertainty else new_levels.mixture()
            )
        effect_variance = new_levels.variances[MEAN]
        variance = effect_variance + (self._location_variance if with_uncertainty else 0.0)
        df = self._df if with_uncertainty else np.full(self.mu.size, _MOST_DF)

        def moments() -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                mixture = new_levels.mixture()
            return mixture.mean(), mixture.var() * (1 + ratio) / (1 + self._new_level_ratio)

        ratio = variance * self._information[MEAN]
        return self._widen(self._within_levels, self._moved_law, variance, ratio, df, moments)

    def take_rows(self, rows: Indices) -> Self:
        """Some rows, in rising order. They have been warned of already."""
        if rows.size == self.mu.size:
            return self
        taken = copy(self)
        for name in [name for name in vars(taken) if hasattr(type(self), name)]:
            delattr(taken, name)  # a cached property
        taken._table = self._table.take_rows(rows)
        taken.var_weights = some_rows(self.var_weights, rows)
        taken.mu, taken.phi, taken.mean = self.mu[rows], self.phi[rows], self.mean[rows]
        taken.shape = [each[rows] for each in self.shape]
        family = self._model.response.family
        taken.family = family.with_var_weights(taken.var_weights).with_shape(taken.shape)
        return taken

    def in_pieces(self, function: Callable[[Self, Indices], Floats]) -> Floats:
        """A function of some rows' prediction and of their places, in bounded memory.

        Rows with like means go together, since a piece takes as long as its widest distribution.
        """
        order = np.argsort(self.mean * self.var_weights, kind="stable")
        cuts = [np.sort(order[span]) for span in pieces(order.size, _PIECE_ROWS)]
        found = np.concatenate([function(self.take_rows(rows), rows) for rows in cuts])
        return found[np.argsort(np.concatenate(cuts))]

    def _mean_error_ratio(self, covariance: Floats) -> Floats:
        """The variance of the fitted mean, over that of y."""
        if self.shape:  # an error in mu may be made up for by one in the shape
            return self._location_variance * self._information[MEAN]
        design, variance = self._model.error_terms(MEAN, self._table)
        variance = variance + design.row_products(covariance[: design.size, : design.size], design)
        terms = self.family.likelihood_terms(self.mu, self.mu, self.phi)
        return variance * (terms.expected or terms.observed)[MEAN] * self._slopes[MEAN] ** 2

    def warn_if_overconfident(self) -> None:
        """The distribution takes the estimates as exact, which for some rows may be far from so."""
        covariance = self._model.covariance
        if covariance is None or self._was_warned_of:
            return
        with np.errstate(all="ignore"):
            ratio = self._mean_error_ratio(covariance) / (1 + self._new_level_ratio)
            unsure = ratio > _OVERCONFIDENT**2
        if unsure.any():
            message = (
                f"The distribution is far too narrow {self._table.located(unsure)}: it leaves out "
                "the error of the fitted mean, which there is much larger than the predicted "
                "spread. predict_interval allows for that error, and so does "
                "parameter_uncertainty=True."
            )
            warn_caller(ExtrapolationWarning(message))

    @cached_property
    def _predictors(self) -> list[Floats]:
        return [self._model.predictor(part, self._table) for part in self._parts]

    @cached_property
    def _slopes(self) -> list[PerRow]:
        """Of mu, of log(phi) and of any further predictor, each along its predictor."""
        response, (eta, zeta, *shape) = self._model.response, self._predictors
        of_mu = response.mean_link.derivatives(eta, self.mu)
        of_phi = response.dispersion_link.log_derivatives(zeta, self.phi * self.var_weights)
        return [_first(of_mu), _first(of_phi), *[1.0] * len(shape)]

    @cached_property
    def _covariance(self) -> list[Floats]:
        """Of each pair of a row's predictors."""
        model = self._model
        designs, variances = zip(
            *(model.error_terms(k, self._table) for k in self._parts), strict=True
        )
        if (covariance := model.covariance) is None:
            message = "The fit has no finite standard errors, so their uncertainty is left out."
            warn_caller(ModelWarning(message))
            covariance = np.zeros((model.coef.size,) * 2)
        return [
            designs[a].row_products(covariance[model.span(a), model.span(b)], designs[b])
            + (a == b) * variances[a]
            for a, b in part_pairs(len(designs))
        ]

    @cached_property
    def _parameter_covariance(self) -> list[Floats]:
        """The same for a confidence interval, which also spans the effect of an unseen level."""
        pairs = part_pairs(len(self._parts))
        if self._model.covariance is None:
            message = "The fit has no finite standard errors, so its intervals have no ends."
            warn_caller(ModelWarning(message))
            is_estimated = [encoding.term_of.size > 0 for encoding in self._model.encodings]
            variances = _VAST_VARIANCE * np.outer(is_estimated, np.ones(self.mu.size))
            return [variances[a] * (a == b) for a, b in pairs]
        if self._new_levels is None:
            return self._covariance
        variances = self._new_levels.variances
        entries = zip(pairs, self._covariance, strict=True)
        return [entry + variances[a] if a == b else entry for (a, b), entry in entries]

    @property
    def _dispersion_variance(self) -> Floats:
        return np.maximum(self._parameter_covariance[len(self._parts)], 0)

    @cached_property
    def _information(self) -> list[Floats]:
        """What one new y would say about each pair of its row's predictors."""
        pairs = zip(
            part_pairs(len(self._parts)),
            self.family.expected_information(self.mu, self.phi),
            strict=True,
        )
        found = [each * self._slopes[a] * self._slopes[b] for (a, b), each in pairs]
        return [np.maximum(found[0], 1e-300), *found[1:]]

    @cached_property
    def _location_variance(self) -> Floats:
        """That of the error in the mean's predictor which would move y as all the errors do."""
        information = self._information[: len(self._parts)]
        return _quadratic_form(self._covariance, [each / information[MEAN] for each in information])

    @cached_property
    def _df(self) -> Floats:
        """The degrees of freedom that the other parts' estimates have."""
        # trace(covariance times the information that the mean leaves), for all the other parts.
        information, pairs = self._information, part_pairs(len(self._parts))
        relative = sum(
            (1 + (a != b))
            * covariance
            * (own - information[a] * information[b] / information[MEAN])
            for (a, b), covariance, own in zip(pairs, self._covariance, information, strict=True)
            if a != MEAN
        )
        most = 1 / _LEAST_DF_WITH_SHAPE if self.shape else 1
        return 1 / np.clip(np.nan_to_num(relative), 1 / _MOST_DF, most)

    def _t_scores(self, q: Floats) -> Floats:
        """For a confidence interval."""
        if self._model.covariance is None:
            return special.ndtri(q)
        return special.stdtrit(np.minimum(self._df, self._model.cov_df), q)

    def _mu_at(self, eta: Floats, allowed: Range | None = None) -> Floats:
        response = self._model.response
        # Past a pole of the link lies no mean: stop at the end of the range on that side.
        rising = np.sign(self._slopes[MEAN] * (eta - self._predictors[MEAN]))
        mu = response.mean_link.inverse(eta)
        wrong_side = rising * (mu - self.mu) < -1e-9 * np.abs(self.mu)
        return (allowed or response.mu_range).clip_inside(np.where(wrong_side, rising * np.inf, mu))

    def _moved_law(self, step: Floats) -> Distribution:
        mu = self._mu_at(self._predictors[MEAN] + step)
        return self.family.row_distribution(mu, self.phi, self.var_weights)

    def _widen(
        self,
        centre: Distribution,
        law_at: Callable[[Floats], Distribution],
        variance: Floats,
        ratio: Floats,
        df: Floats,
        moments: Callable[[], tuple[Floats, Floats]] | None = None,
    ) -> Distribution:
        """Allow for a ``variance`` of the mean's predictor, which is ``ratio`` times that of y.

        ``law_at`` gives the distribution after a step in that predictor.
        """
        # Each score is shared between an error in the mean and the noise in y.
        shift = np.sqrt(ratio * variance) * np.sign(self._slopes[MEAN])
        kind = WidenedCountLaw if centre.is_count else WidenedLaw
        stretch = np.sqrt(1 + ratio)
        return kind(centre, lambda s: law_at(s * shift), stretch, df, self.var_weights, moments)

    def _with_errors(self, law_at: Callable[[PerRow], Distribution]) -> Distribution:
        """Add the error of the estimates to a distribution that has the unseen levels' variance."""
        variance = self._location_variance
        ratio = variance * self._information[MEAN] / (1 + self._new_level_ratio)
        return self._widen(law_at(0.0), law_at, variance, ratio, self._df)

    @cached_property
    def _widened(self) -> Distribution:
        if self._new_levels is not None:
            return self._over_new_levels(with_uncertainty=True)
        with np.errstate(all="ignore"):
            variance = self._location_variance
            ratio = variance * self._information[MEAN]
            return self._widen(self._within_levels, self._moved_law, variance, ratio, self._df)

    def predictive(self, with_uncertainty: object) -> Distribution:
        if not check_flag("parameter_uncertainty", with_uncertainty):
            return self.distribution
        if self._within_levels.is_circular:
            raise ValueError(
                "For angles, parameter_uncertainty=True gives quantiles and intervals, but no "
                "whole distribution."
            )
        return self._widened

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        """Shape (n_rows, len(q))."""
        return self.in_pieces(lambda piece, _: piece._quantiles(q, with_uncertainty))

    def _quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        if not with_uncertainty:
            return self.distribution.ppf(q[:, None]).T
        result, order = self._widened.ppf(q[:, None]), np.argsort(q)
        # Far from the training data the parameters overflow, and nothing is known.
        unknown = np.where(q[:, None] < 0.5, -np.inf, np.inf)
        result = np.where(
            np.isnan(result), self._model.response.mean_range.clip_inside(unknown), result
        )
        result[order] = np.maximum.accumulate(result[order], axis=0)
        return np.nan_to_num(result.T)

    def mean_interval(self, tails: Floats) -> Floats:
        """By the delta method on the scale of the mean's link."""
        link, covariance = self._model.response.mean_link, self._parameter_covariance
        mean, mu, phi = self.family.mean, self.mu, self.phi
        with np.errstate(all="ignore"):
            centre = mean(mu, phi)
            is_real = np.isinf(self._model.response.mu_range.low)  # and so mu may be near 0
            step = 1e-5 * (np.abs(mu) + is_real * np.abs(centre - mu)) + 1e-100
            eta = np.where(centre == mu, self._predictors[MEAN], link(centre))
            stretch = _first(link.derivatives(eta, centre))
            along_mu = (mean(mu + step, phi) - mean(mu - step, phi)) / ((mu + step) - (mu - step))
            along_phi = (mean(mu, phi * np.exp(1e-5)) - mean(mu, phi * np.exp(-1e-5))) / 2e-5
            along = [
                np.where(centre == mu, 1, along_mu * self._slopes[MEAN] / stretch),
                np.where(centre == mu, 0, along_phi * self._slopes[DISPERSION] / stretch),
                *(self._mean_slope(part) / stretch for part in self._parts[SHAPE:]),
            ]
            margin = self._t_scores(tails[:, None]) * np.sqrt(_quadratic_form(covariance, along))
            return np.sort(self._mu_at(eta + margin, self._model.response.mean_range), axis=0).T

    def _shape_moved(self, part: int, step: PerRow) -> list[Floats]:
        """The shape parameters after a step in one of their predictors."""
        moved = [self._predictors[k] + step * (k == part) for k in self._parts[SHAPE:]]
        for index, parameter in enumerate(self.family.shape_parameters):
            for limit in parameter.active_limits:
                moved[index] = limit.confined(moved[index])
        return self.family.shape_from_predictors(moved)

    def _mean_slope(self, part: int) -> Floats:
        """Of y's expectation, along a shape parameter's predictor."""
        below, above = (
            self.family.with_shape(self._shape_moved(part, step)).mean(self.mu, self.phi)
            for step in (-1e-5, 1e-5)
        )
        return (above - below) / 2e-5

    def parameter_interval(self, part: int, tails: Floats) -> Floats:
        """By the delta method along the part's own predictor."""
        if part == DISPERSION:
            return self.dispersion_interval(tails)
        with np.errstate(all="ignore"):
            if part == MEAN:
                margin = self._t_scores(tails[:, None]) * np.sqrt(self._parameter_covariance[MEAN])
                return np.sort(self._mu_at(self._predictors[MEAN] + margin), axis=0).T
            # One of several chances depends on the others' predictors too.
            index = part - SHAPE
            slopes = [self._shape_moved(k, -1e-5)[index] - self.shape[index] for k in self._parts]
            along = [
                np.where(k == part, 1, np.nan_to_num(s / slopes[part]))
                for k, s in enumerate(slopes)
            ]
            margins = stats.t.ppf(tails[:, None], self._model.cov_df) * np.sqrt(
                _quadratic_form(self._parameter_covariance, along)
            )
            return np.transpose([self._shape_moved(part, margin)[index] for margin in margins])

    def dispersion_interval(self, tails: Floats) -> Floats:
        link, zeta = self._model.response.dispersion_link, self._predictors[DISPERSION]
        margin = stats.t.ppf(tails[:, None], self._model.cov_df) * np.sqrt(
            self._dispersion_variance
        )
        with np.errstate(all="ignore"):
            ends = link.inverse(zeta + margin * np.sign(self._slopes[DISPERSION]))
        ends[1, ends[1] < 0] = np.inf  # past the pole of an inverse link
        return POSITIVE.clip_inside(ends).T

    def _drawn(self, y: Floats, bounds: Floats, random_state: object) -> tuple[Floats, Floats]:
        """y with each censored value drawn from between its bounds, and the normal scores."""
        law, rng, is_exact = self.distribution, as_generator(random_state), bounds[0] == bounds[1]
        scores = law.normal_scores_between(bounds, rng)
        drawn = np.clip(law.at_normal_score(scores[None])[0], *bounds)
        return np.where(is_exact, y, drawn), np.where(is_exact, law.normal_scores(y, rng), scores)

    def _pearson_over_new_levels(self, y: Floats) -> Floats:
        assert self._new_levels is not None
        law = self.distribution
        within = self.family.pearson_residuals(y, self.mu, self.phi, self.var_weights)
        is_new = self._new_levels.variances.any(axis=0)
        return np.where(is_new, (law.unwrap(y) - self.mean) / law.std(), within)

    def residuals(
        self, y: Floats, bounds: Floats | None, kind: str, random_state: object
    ) -> Floats:
        family, mu, phi = self.family, self.mu, self.phi
        with np.errstate(all="ignore"):
            if bounds is not None:
                y, scores = self._drawn(y, bounds, random_state)
                if kind == "quantile":
                    return scores
            if kind == "deviance":
                return family.deviance_residuals(y, mu, phi) / np.sqrt(1 + self._new_level_ratio)
            if kind == "pearson" and self._new_levels is not None:
                return self._pearson_over_new_levels(y)
            if kind == "pearson":
                return family.pearson_residuals(y, mu, phi, self.var_weights)
            if kind == "response":
                return self.distribution.unwrap(y) - self.mean
            return self.distribution.normal_scores(y, as_generator(random_state))
