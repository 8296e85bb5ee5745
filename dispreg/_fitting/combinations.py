"""The one table of the features that cannot be combined.

Every pair that is not listed works. The manual's page of limits is made from this table.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple


class Feature(StrEnum):
    """Each value is the feature's name in the manual."""

    DASK = "rows in Dask"
    ROBUST = "`RobustDERegressor`"
    AUTOMATIC = "`AutoDispersionRegressor`"
    AVERAGE = "`ModelAverage`"
    CROSS_VALIDATION = '`criterion="cv"`'
    CLUSTERS = '`cov_type="cluster"`'
    SMALL_SAMPLE = '`cov_type="small_sample"`'
    SAMPLING_WEIGHTS = '`weight_type="sampling"`'
    REML = "`reml=True`"
    CENSORING = "`censored=True`"
    SHAPE_FEATURES = "`shape_features`"
    RANDOM_EFFECT = "a `RandomEffect`"
    MONOTONE_SPLINE = "a monotone `Spline`"
    FAMILY_WITH_ATOMS = "a family for counts, for exact zeros or for angles"
    FAMILY_WITHOUT_ROBUST_SCORES = "a family that has no robust scores"


# The features that a fit uses, each with the words by which a message names the user's choice.
Features = Mapping[Feature, str]


class Refusal(NamedTuple):
    """In the ``message``, "{}" stands for the words of the second feature."""

    first: Feature
    second: Feature
    message: str
    error: type[Exception] = ValueError


_IN_MEMORY = "{} needs the rows in memory. Leave it out, or pass X.compute()."
_ESTIMATOR_IN_MEMORY = (
    "X is in Dask, but {} needs its rows in memory. Pass X.compute() instead, or a sample. "
    "JointMeanDispersionRegressor and SmoothICRegressor fit rows that stay in Dask."
)
_NOT_ROBUST = (
    "RobustDERegressor cannot fit {}. Use JointMeanDispersionRegressor: its 'student_t' and "
    "'box_cox_t' resist outliers."
)

REFUSALS = (
    Refusal(Feature.DASK, Feature.AVERAGE, _ESTIMATOR_IN_MEMORY, TypeError),
    Refusal(Feature.DASK, Feature.ROBUST, _ESTIMATOR_IN_MEMORY, TypeError),
    Refusal(Feature.DASK, Feature.AUTOMATIC, _ESTIMATOR_IN_MEMORY, TypeError),
    Refusal(Feature.DASK, Feature.CROSS_VALIDATION, _IN_MEMORY),
    Refusal(Feature.DASK, Feature.CLUSTERS, _IN_MEMORY),
    Refusal(Feature.DASK, Feature.SMALL_SAMPLE, _IN_MEMORY),
    Refusal(Feature.DASK, Feature.REML, _IN_MEMORY),
    Refusal(Feature.DASK, Feature.RANDOM_EFFECT, _IN_MEMORY),
    Refusal(Feature.DASK, Feature.MONOTONE_SPLINE, _IN_MEMORY),
    Refusal(Feature.ROBUST, Feature.SHAPE_FEATURES, _NOT_ROBUST),
    Refusal(Feature.ROBUST, Feature.CENSORING, _NOT_ROBUST),
    Refusal(Feature.ROBUST, Feature.SMALL_SAMPLE, _NOT_ROBUST),
    Refusal(
        Feature.SMALL_SAMPLE,
        Feature.SAMPLING_WEIGHTS,
        "cov_type='small_sample' corrects the errors of a likelihood, and {} needs sandwich "
        "errors. Leave out one of them.",
    ),
    Refusal(
        Feature.ROBUST,
        Feature.FAMILY_WITHOUT_ROBUST_SCORES,
        "family must be one of 'normal', 'gamma', 'inverse_gaussian', 'lognormal', "
        "'double_poisson', 'double_binomial', 'poisson', 'binomial' for a robust fit; got {}.",
    ),
    Refusal(
        Feature.CENSORING,
        Feature.FAMILY_WITH_ATOMS,
        "censored=True needs a family with a density on the line, and no value with a probability "
        "of its own; {} is not one.",
    ),
)


def check_combination(features: Features) -> None:
    for first, second, message, error in REFUSALS:
        if first in features and second in features:
            raise error(message.format(features[second]))
