"""A fitted model at new rows: its parameters, distribution, quantiles, intervals and residuals."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from typing import Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import check_flag
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution, as_generator
from dispreg._inference import confidence
from dispreg._inference.allowance import Allowance
from dispreg._inference.extrapolation import parameters, too_wide_note
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.residuals import (
    RESIDUAL_KINDS,
    deviance_residuals,
    draw_censored,
    pearson_residuals,
)
from dispreg._linalg.joint import DISPERSION
from dispreg._parallel import pieces
from dispreg._typing import Floats, Indices
from dispreg._warn import warn_caller
from dispreg.exceptions import ExtrapolationWarning

__all__ = ["RESIDUAL_KINDS", "Prediction"]

# A distribution is too narrow if its mean's standard error is over this many standard deviations of
# y. Of 648 folds of real tables, each of the 8 that passed this ratio with no other warning lost
# over 0.5 a row in held-out log-density.
_OVERCONFIDENT_RATIO = 2.0
# Quantiles and the CRPS need up to 5 kB a row, so they are computed for this many rows at a time.
_PIECE_ROWS = 1 << 12


class Prediction:
    """A model at the rows of a table. ``phi`` is each row's, divided by its ``var_weights``."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model = model
        var_weights = model.roles.var_weights(table)
        checked = parameters(model, table, range(len(model.encodings)))
        predictors = replace(checked.predictors, var_weights=var_weights)
        self._set_rows(Allowance(model, table, predictors), checked.mean)
        self._was_warned_of = checked.was_warned_of or self._warn_if_too_wide()

    def _set_rows(self, allowance: Allowance, mean: Floats) -> None:
        predictors = allowance.predictors
        self._allowance = allowance
        self._table = allowance.table
        self.mean = mean
        self.var_weights = predictors.var_weights
        with np.errstate(all="ignore"):
            self.mu = predictors.mu
            self.phi = predictors.phi
            self.shape = predictors.shape
            self.family = predictors.family
        # A copy must not keep the distribution that was cached for the original.
        vars(self).pop("distribution", None)

    def _warn_if_too_wide(self) -> bool:
        """Warn if most of a distribution lies far from the training y, and say whether it did."""
        model = self._model
        # By Markov's inequality, a positive y cannot lie mostly far above its mean.
        if model.seen is None or model.response.mean_range.low > -np.inf:
            return False
        note = too_wide_note(model, self._table, self.mean, self._allowance.within_levels)
        if note is not None:
            warn_caller(ExtrapolationWarning(note))
        return note is not None

    def warn_if_overconfident(self) -> None:
        """Warn of rows whose distribution is too narrow for taking the estimates as exact."""
        if self._model.covariance is None or self._was_warned_of:
            return
        allowance = self._allowance
        with np.errstate(all="ignore"):
            ratio = allowance.error.mean_variance_ratio() / (1 + allowance.new_level_ratio)
            is_too_narrow = ratio > _OVERCONFIDENT_RATIO**2
        if is_too_narrow.any():
            message = (
                f"The distribution is far too narrow {self._table.located(is_too_narrow)}: it "
                "leaves out the error of the fitted mean, which there is much larger than the "
                "predicted spread. predict_interval allows for that error, and so does "
                "parameter_uncertainty=True."
            )
            warn_caller(ExtrapolationWarning(message))

    def take_rows(self, rows: Indices) -> Self:
        """Return the prediction of some rows, given in rising order, without warning again."""
        if rows.size == self.mu.size:
            return self
        subset = copy(self)
        subset._set_rows(self._allowance.take_rows(rows), self.mean[rows])
        return subset

    def in_pieces(self, function: Callable[[Self, Indices], Floats]) -> Floats:
        """Apply a function to pieces of the prediction and their row numbers, in bounded memory.

        Rows with like means go together, since a piece takes as long as its widest distribution.
        """
        order = np.argsort(self.mean * self.var_weights, kind="stable")
        rows_by_piece = [np.sort(order[span]) for span in pieces(order.size, _PIECE_ROWS)]
        results = np.concatenate([function(self.take_rows(rows), rows) for rows in rows_by_piece])
        return results[np.argsort(np.concatenate(rows_by_piece))]

    @cached_property
    def distribution(self) -> Distribution:
        """The distribution at the estimates, averaged over the effects of any unseen levels."""
        return self._allowance.distribution(with_error=False)

    def predictive(self, with_uncertainty: object) -> Distribution:
        """Return the distribution of a new y, if asked with the error of the estimates."""
        if not check_flag("parameter_uncertainty", with_uncertainty):
            return self.distribution
        if self._allowance.within_levels.is_circular:
            raise ValueError(
                "For angles, parameter_uncertainty=True gives quantiles and intervals, but no "
                "whole distribution. Use predict_quantiles or predict_interval."
            )
        return self._allowance.distribution(with_error=True)

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        """Return quantiles of a new y, with a column for each probability in q."""
        return self.in_pieces(lambda piece, _: piece._quantiles(q, with_uncertainty))

    def _quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        if not with_uncertainty:
            return self.distribution.ppf(q[:, None]).T
        quantiles = self._allowance.distribution(with_error=True).ppf(q[:, None])
        # Far from the training data the parameters overflow. Nothing is known of y there, so its
        # quantiles go to the ends of its range.
        infinite_ends = np.where(q[:, None] < 0.5, -np.inf, np.inf)
        range_ends = self._model.response.mean_range.clip_inside(infinite_ends)
        quantiles = np.where(np.isnan(quantiles), range_ends, quantiles)
        order = np.argsort(q)
        quantiles[order] = np.maximum.accumulate(quantiles[order], axis=0)
        return np.nan_to_num(quantiles.T)

    def mean_interval(self, tails: Floats) -> Floats:
        return confidence.mean_interval(self._allowance, tails)

    def parameter_interval(self, part: int, tails: Floats) -> Floats:
        return confidence.parameter_interval(self._allowance, part, tails)

    def dispersion_interval(self, tails: Floats) -> Floats:
        return self.parameter_interval(DISPERSION, tails)

    def residuals(
        self, y: Floats, bounds: Floats | None, kind: str, random_state: object
    ) -> Floats:
        with np.errstate(all="ignore"):
            if bounds is not None:
                y, scores = draw_censored(self.distribution, y, bounds, random_state)
                if kind == "quantile":
                    return scores
            if kind == "deviance":
                return deviance_residuals(self._allowance, y)
            if kind == "pearson":
                return pearson_residuals(self._allowance, y, self.mean, self.distribution)
            if kind == "response":
                return self.distribution.unwrap(y) - self.mean
            return self.distribution.normal_scores(y, as_generator(random_state))
