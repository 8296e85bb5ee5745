"""Confidence intervals for the mean and the parameters at new rows."""

from functools import partial

import numpy as np
from scipy import special, stats

from dispreg._inference import delta
from dispreg._inference.allowance import Allowance
from dispreg._inference.predictors import first_derivative, value_after_step
from dispreg._linalg.joint import MEAN, SHAPE
from dispreg._typing import Floats
from dispreg._warn import warn_caller
from dispreg.exceptions import ModelWarning

# This variance stands for an infinite one, and still gives zero when multiplied by a zero slope.
_VAST_VARIANCE = 1e250


def _predictor_covariance(allowance: Allowance) -> Floats:
    """Return the covariance of each row's predictors, with the effects of unseen levels."""
    model = allowance.model
    model.refuse_trees("A confidence interval", "trees have no standard errors")
    identity = np.eye(len(model.encodings))[:, :, None]
    if model.covariance is None:
        message = "The fit has no finite standard errors, so its intervals have no ends."
        warn_caller(ModelWarning(message))
        is_estimated = [encoding.term_of.size > 0 for encoding in model.encodings]
        return identity * np.outer(is_estimated, np.full(allowance.table.n_rows, _VAST_VARIANCE))
    if allowance.new_levels is None:
        return allowance.error.covariance
    return allowance.error.covariance + identity * allowance.new_levels.variances


def _scores(allowance: Allowance, part: int, tails: Floats) -> Floats:
    """Return Student's quantiles. Those for the mean allow for the error in the other parts."""
    model = allowance.model
    if part != MEAN:
        return stats.t.ppf(tails, np.min(model.coefficient_df.get(part, model.cov_df)))
    if model.covariance is None:
        return special.ndtri(tails)
    return special.stdtrit(np.minimum(allowance.error.df, model.cov_df), tails[:, None])


def mean_interval(allowance: Allowance, tails: Floats) -> Floats:
    """Return an interval for the expectation of y, formed on the scale of the mean's link."""
    predictors = allowance.predictors
    response = predictors.response
    link = response.mean_link
    with np.errstate(all="ignore"):
        covariance = _predictor_covariance(allowance)
        mean = predictors.mean
        linked_mean = predictors.values[MEAN]
        variance = covariance[MEAN, MEAN]
        if not response.family.mean_is_mu:
            # Where the mean equals mu, its predictor is known even if mu was clipped.
            linked_mean = np.where(mean == predictors.mu, linked_mean, link(mean))
            link_slope = first_derivative(link.derivatives(linked_mean, mean))
            derivatives = delta.gradient(lambda moved: moved.mean, predictors) / link_slope
            # A row where the link is flat (the square root's below zero) has no such derivatives,
            # and keeps the variance of its mean's predictor.
            variance = np.where(
                link_slope == 0, variance, delta.row_variance(derivatives, covariance)
            )
        mean_after_step = partial(value_after_step, link, response.mean_range, linked_mean, mean)
        return delta.interval(mean_after_step, variance, _scores(allowance, MEAN, tails))


def parameter_interval(allowance: Allowance, part: int, tails: Floats) -> Floats:
    """Return an interval for a part's parameter, formed on the scale of that part's predictor."""
    predictors = allowance.predictors
    with np.errstate(all="ignore"):
        covariance = _predictor_covariance(allowance)
        variance = covariance[part, part]
        if part >= SHAPE:
            # A shape parameter may depend on several predictors, as the chances of 0 and of 1 do.
            derivatives = delta.gradient(lambda moved: moved.shape[part - SHAPE], predictors)
            # A parameter held at its limit has no slope, and keeps its predictor's variance.
            relative = np.nan_to_num(derivatives / derivatives[part])
            relative[part] = 1
            variance = delta.row_variance(relative, covariance)
        parameter_after_step = partial(predictors.parameter_after_step, part)
        return delta.interval(parameter_after_step, variance, _scores(allowance, part, tails))
