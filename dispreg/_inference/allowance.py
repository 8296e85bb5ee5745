"""The distribution of a new y, with allowance for unseen levels and the error of the estimates."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._distributions.by_rows import ByRowsLaw
from dispreg._distributions.widened import WidenedCountLaw, WidenedLaw
from dispreg._inference.estimation_error import MOST_DF, EstimationError
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.new_levels import NewLevels
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import MEAN
from dispreg._typing import Floats, Indices, PerRow


@dataclass(frozen=True)
class Allowance:
    """What is unknown about some rows' predictors, and the distributions that allow for it."""

    model: FittedModel
    table: Table
    predictors: Predictors

    def take_rows(self, rows: Indices) -> "Allowance":
        """Return some of the rows, which must be given in rising order."""
        if rows.size == self.table.n_rows:
            return self
        return Allowance(self.model, self.table.take_rows(rows), self.predictors.take_rows(rows))

    @cached_property
    def error(self) -> EstimationError:
        return EstimationError(self.model, self.table, self.predictors)

    @cached_property
    def new_levels(self) -> NewLevels | None:
        """The unknown effects of unseen levels, or None if the fit saw every row's levels."""
        model = self.model
        if not model.has_level_variances:
            return None
        parts = range(len(model.encodings))
        variances = np.array([model.new_level_variances(part, self.table) for part in parts])
        return NewLevels(self.predictors, variances) if variances.any() else None

    @cached_property
    def new_level_ratio(self) -> PerRow:
        """The variance of an unseen level's effect on the mean, over that of y within a level."""
        with np.errstate(all="ignore"):
            return 0.0 if self.new_levels is None else self.new_levels.variance_ratio

    @cached_property
    def within_levels(self) -> Distribution:
        """The distribution at the estimates, with an effect of zero for any unseen level."""
        # A scale parameter may overflow in a row that is far from the training data.
        with np.errstate(all="ignore"):
            return self.predictors.distribution

    def distribution(self, with_error: bool) -> Distribution:
        """Average over the effects of unseen levels, and if asked add the estimates' error."""
        with np.errstate(all="ignore"):
            if self.new_levels is None:
                return self._law_of_one_grid(with_error)
            if self.within_levels.is_circular:
                return self._circular_law(with_error)
            groups = self.new_levels.groups()
            laws = [self.take_rows(rows)._law_of_one_grid(with_error) for rows in groups]
        return laws[0] if len(laws) == 1 else ByRowsLaw(list(zip(groups, laws, strict=True)))

    def _circular_law(self, with_error: bool) -> Distribution:
        """Add an unseen level's variance to the dispersion of angles.

        Distributions of angles about different directions cannot be mixed as others are.
        """
        predictors = self.predictors
        phi = predictors.phi * (1 + self.new_level_ratio)

        def law_at(step: PerRow) -> Distribution:
            return predictors.distribution_at(predictors.parameter_after_step(MEAN, step), phi)

        return self._add_error(law_at(0.0), law_at) if with_error else law_at(0.0)

    def _law_of_one_grid(self, with_error: bool) -> Distribution:
        """Return the distribution of rows whose unseen levels, if any, share one grid."""
        new_levels = self.new_levels
        if new_levels is None:
            centre = self.within_levels
            return self._add_error(centre, self._law_after_step) if with_error else centre
        if new_levels.is_too_sharp:
            return self._widen_by_effect(new_levels, with_error)
        centre = new_levels.mixture()
        return self._add_error(centre, new_levels.mixture) if with_error else centre

    def _law_after_step(self, step: PerRow) -> Distribution:
        """Return the distribution within levels after a step in the mean's predictor."""
        mu = self.predictors.parameter_after_step(MEAN, step)
        return self.predictors.distribution_at(mu, self.predictors.phi)

    def _add_error(
        self, centre: Distribution, law_at: Callable[[PerRow], Distribution]
    ) -> Distribution:
        """Add the error of the estimates to a distribution that has the unseen levels' variance."""
        variance = self.error.location_variance
        ratio = variance * self.predictors.mean_information / (1 + self.new_level_ratio)
        return self._widen(centre, law_at, variance, ratio, self.error.df)

    def _widen_by_effect(self, new_levels: NewLevels, with_error: bool) -> Distribution:
        """Treat an unseen level's effect as an error in the mean, where no grid can follow it."""
        variance = new_levels.variances[MEAN]
        df = np.full(variance.size, MOST_DF)
        if with_error:
            variance = variance + self.error.location_variance
            df = self.error.df
        ratio = variance * self.predictors.mean_information

        def moments() -> tuple[Floats, Floats]:
            with np.errstate(all="ignore"):
                mixture = new_levels.mixture()
            return mixture.mean(), mixture.var() * (1 + ratio) / (1 + self.new_level_ratio)

        return self._widen(self.within_levels, self._law_after_step, variance, ratio, df, moments)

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
        # A normal score of the widened y is split between the error in the mean and the noise in y,
        # in proportion to their variances. The mean's predictor moves by ``shift`` for each unit of
        # the noise's score.
        shift = np.sqrt(ratio * variance) * np.sign(self.predictors.slopes[MEAN])
        stretch = np.sqrt(1 + ratio)
        law_class = WidenedCountLaw if centre.is_count else WidenedLaw
        var_weights = self.predictors.var_weights
        return law_class(
            centre, lambda score: law_at(score * shift), stretch, df, var_weights, moments
        )
