"""The covariance of the final fit, and the tests of its whole terms."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dispreg._checks import listed
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.diagnosis import rests_on_the_barrier
from dispreg._fitting.error_notes import error_notes, overdispersion_warning
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.corrections import ErrorRule
from dispreg._inference.covariance import Sandwich, smoothing_error
from dispreg._inference.term_tests import PValues, term_p_values
from dispreg._linalg.joint import MEAN
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Problem, Status
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats, Indices
from dispreg.exceptions import ModelWarning


class Inference(NamedTuple):
    """``covariance`` allows for the choice of the smoothing, and ``given_smoothing`` does not.

    Both are None if the fit is at no maximum. ``df`` is the covariance's degrees of freedom.
    """

    covariance: Floats | None
    given_smoothing: Floats | None
    rule: ErrorRule
    df: float
    p_values: PValues
    report: Report
    # Each part listed has the degrees of freedom of its intercept and then of each ``coef_``.
    coefficient_df: Mapping[int, Floats] = {}
    notes: Sequence[str] = ()


def covariance_df(clusters: Indices | None) -> float:
    """One fewer than the number of clusters, or infinite without any."""
    return np.inf if clusters is None else float(clusters.max())


def _error_rule(spec: ModelSpec, problem: Problem) -> ErrorRule:
    """Return the rule that the user's ``cov_type`` stands for.

    Only a covariance that inverts the information is corrected. A sandwich needs no correction.
    """
    is_corrected = spec.cov_type in ("auto", "small_sample")
    requested = spec.selection.default_information if spec.cov_type == "auto" else spec.cov_type
    kind = spec.scores.covariance_kind(
        "expected" if requested == "small_sample" else requested,
        problem,
        spec.selection.accepts_approximate_information,
    )
    if is_corrected and kind in ("expected", "observed"):
        return ErrorRule(kind, spec.cov_type)
    return ErrorRule(kind)


def _coefficient_df(sandwich: Sandwich, encodings: Sequence[PartEncoding]) -> dict[int, Floats]:
    by_part = {}
    for part, df_of in sandwich.denominator_df.items():
        encoding = encodings[part]
        contrasts = encoding.expanded(np.eye(encoding.term_of.size))
        by_part[part] = np.array(
            [df_of(contrast[:, None]) if contrast.any() else np.inf for contrast in contrasts]
        )
    return by_part


def infer(attempt: Attempt) -> Inference:
    spec = attempt.spec
    sample = attempt.sample
    iterate = attempt.iterate
    shrinkage = attempt.solution.shrinkage
    rule = _error_rule(spec, sample.problem)
    penalty_form = shrinkage(iterate).quadratic_form() if shrinkage else None
    sandwich = spec.scores.sandwich(iterate, rule.kind, penalty_form, sample.clusters)
    sandwich = rule.correct(sandwich, iterate)
    given_smoothing = sandwich.covariance() if sandwich else None
    covariance = given_smoothing
    if given_smoothing is not None and spec.selection.adds_smoothing_error:
        added = smoothing_error(iterate, rule.tail_factors(iterate).of_statistics)
        covariance = given_smoothing if added is None else given_smoothing + added
    df = covariance_df(sample.clusters)
    # A random effect is tested by a refit without it, which a shrunken fit cannot be compared with.
    refit_limits = None if shrinkage or spec.selection.has_prior_on_variances else spec.limits
    encodings = sample.encodings_of(iterate.columns)
    p_values = term_p_values(iterate, encodings, sandwich, df, refit_limits, sample.clusters)
    report = _report_on_errors(attempt, None if covariance is None else sandwich)
    report += Report.of_warnings(overdispersion_warning(attempt, rule))
    coefficient_df = _coefficient_df(sandwich, encodings) if sandwich else {}
    if rule.correction == "small_sample" and MEAN in coefficient_df:
        # A band combines the mean's coefficients, so it takes the fewest degrees of freedom of any.
        df = float(coefficient_df[MEAN].min())
    notes = error_notes(attempt, rule)
    return Inference(covariance, given_smoothing, rule, df, p_values, report, coefficient_df, notes)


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
