"""The covariance of the final fit, and the tests of its whole terms."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._checks import listed
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.diagnosis import rests_on_the_barrier
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._inference.covariance import Sandwich, smoothing_error
from dispreg._inference.term_tests import PValues, term_p_values
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._typing import Floats, Indices
from dispreg.exceptions import ModelWarning


class Inference(NamedTuple):
    """``covariance`` allows for the choice of the smoothing, and ``given_smoothing`` does not.

    Both are None if the fit is at no maximum. ``df`` is the covariance's degrees of freedom.
    """

    covariance: Floats | None
    given_smoothing: Floats | None
    cov_type: str
    df: float
    p_values: PValues
    report: Report


def covariance_df(clusters: Indices | None) -> float:
    """One fewer than the number of clusters, or infinite without any."""
    return np.inf if clusters is None else float(clusters.max())


def infer(attempt: Attempt) -> Inference:
    spec = attempt.spec
    sample = attempt.sample
    iterate = attempt.iterate
    shrinkage = attempt.solution.shrinkage
    cov_type = spec.scores.covariance_kind(
        spec.cov_type, sample.problem, spec.selection.accepts_approximate_information
    )
    penalty_form = shrinkage(iterate).quadratic_form() if shrinkage else None
    sandwich = spec.scores.sandwich(iterate, cov_type, penalty_form, sample.clusters)
    given_smoothing = sandwich.covariance() if sandwich else None
    covariance = given_smoothing
    if given_smoothing is not None and spec.selection.adds_smoothing_error:
        added = smoothing_error(iterate)
        covariance = given_smoothing if added is None else given_smoothing + added
    df = covariance_df(sample.clusters)
    # A random effect is tested by a refit without it, which a shrunken fit cannot be compared with.
    refit_limits = None if shrinkage else spec.limits
    encodings = sample.encodings_of(iterate.columns)
    p_values = term_p_values(iterate, encodings, sandwich, df, refit_limits)
    report = _report_on_errors(attempt, None if covariance is None else sandwich)
    return Inference(covariance, given_smoothing, cov_type, df, p_values, report)


def _terms_at(sample: Sample, iterate: Iterate, places: Sequence[int]) -> str:
    """The names of the terms behind some places among a fit's coefficients."""
    slopes = [iterate.columns[place] for place in places if not iterate.layout.is_intercept[place]]
    return listed(list(dict.fromkeys(map(sample.describe, slopes)))) or "an intercept"


def one_cluster_warning(sample: Sample, iterate: Iterate, places: Sequence[int]) -> Warning | None:
    if not places:
        return None
    return ModelWarning(
        f"One of the groups alone decides a coefficient of {_terms_at(sample, iterate, places)}, "
        "so the groups cannot show how that coefficient varies. Its standard error assumes that "
        "this group varies as the others do, and its test is only a rough guide."
    )


def _report_on_errors(attempt: Attempt, sandwich: Sandwich | None) -> Report:
    """A fit that has no finite maximum is reported elsewhere, which explains its vast errors."""
    sample = attempt.sample
    iterate = attempt.iterate
    if sandwich is None:
        message = (
            "The information is not positive definite, so the standard errors are infinite. The "
            "fit is at no clear maximum: use fewer columns, or pool rare levels."
        )
        return Report.of_warnings(ModelWarning(message) if _has_finite_maximum(iterate) else None)
    undetermined = None
    if sandwich.undetermined and _has_finite_maximum(iterate):
        undetermined = ModelWarning(
            "The data do not determine a coefficient of "
            f"{_terms_at(sample, iterate, sandwich.undetermined)}, so its standard error is vast. "
            "The other standard errors hold. Pool rare levels, or leave that term out."
        )
    return Report.of_warnings(
        undetermined, one_cluster_warning(sample, iterate, sandwich.of_one_cluster)
    )


def _has_finite_maximum(iterate: Iterate) -> bool:
    return iterate.status is Status.CONVERGED and not rests_on_the_barrier(iterate)
