"""Fits that ran away: how they are known, which terms are to blame, and what stands in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dispreg._checks import listed
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.extrapolation import far_means
from dispreg._inference.fitted_model import TrainingRange
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._typing import Mask

# A term is to blame once it changes the ratio of two rows' information by exp(8), about 3,000.
_DIVERGING_LOG_RATIO = 8.0
# Testing a term takes a pass over the rows, so only this many of the largest terms are tested.
_MOST_TERMS_TESTED = 20
# A fit that stopped with a row this many times as precise as the median was about to collapse.
_NEAR_COLLAPSE = 1e6


class SimplerModel(NamedTuple):
    """A model to fall back on. ``description`` completes the sentence "The model returned ..."."""

    spec: ModelSpec
    sample: Sample
    description: str


def diverging_terms(iterate: Iterate, in_mean: bool) -> list[int]:
    """The first column of each term that makes the rows' information differ vastly, worst first.

    The terms are those of the mean, or else those of all the other parts.
    """
    layout = iterate.layout
    information = iterate.evaluation.row_information[MEAN]
    is_tested = ~layout.is_intercept & ((layout.part_of == MEAN) == in_mean)
    squared_sizes = np.bincount(layout.group_of, iterate.coef**2 * is_tested)
    n_tested = min(np.count_nonzero(squared_sizes), _MOST_TERMS_TESTED)
    blamed = []
    for group in np.argsort(-squared_sizes)[:n_tested]:
        without_term = iterate.moved(iterate.coef * (layout.group_of != group))
        if without_term is None:
            continue
        log_ratios = np.log(information / without_term.evaluation.row_information[MEAN])
        spread = np.ptp(np.nan_to_num(log_ratios))
        if spread > _DIVERGING_LOG_RATIO:
            blamed.append((spread, int(iterate.columns[group])))
    return [column for _, column in sorted(blamed, reverse=True)]


def _columns_of_terms(sample: Sample, first_columns: list[int]) -> Mask:
    """All the columns of these terms, and of the interactions that need them."""
    group_of = sample.problem.layout.group_of
    is_in_terms = np.isin(group_of, group_of[first_columns])
    if hierarchy := sample.problem.hierarchy:
        for interaction, parents in hierarchy.parents.items():
            if np.isin(hierarchy.term_of[first_columns], parents).any():
                is_in_terms |= hierarchy.term_of == interaction
    return is_in_terms


def _without_terms(attempt: Attempt, first_columns: list[int]) -> SimplerModel:
    sample = attempt.sample
    kept = np.flatnonzero(~_columns_of_terms(sample, first_columns))
    names = listed([sample.describe(column) for column in first_columns])
    return SimplerModel(attempt.spec, sample.take(kept), f"leaves out {names}")


def simpler_dispersions(attempt: Attempt) -> Iterator[SimplerModel]:
    """The model without the dispersion's terms that are to blame, and then without any of them."""
    sample = attempt.sample
    if blamed := diverging_terms(attempt.iterate, in_mean=False):
        yield _without_terms(attempt, blamed)
    is_slope = sample.problem.layout.is_dispersion_slope
    effects = sample.effects_in(range(DISPERSION, len(sample.encodings)))
    if effects or (is_slope & ~_columns_of_terms(sample, blamed)).any():
        constant = sample.take(np.flatnonzero(~is_slope)).without_effects(effects)
        parts = "dispersion and shape" if len(sample.encodings) > SHAPE else "dispersion"
        yield SimplerModel(attempt.spec, constant, f"has a constant {parts}")


def _simpler_means(attempt: Attempt) -> Iterator[SimplerModel]:
    """The model without the mean's terms that are to blame, and then with no term at all."""
    sample = attempt.sample
    if blamed := diverging_terms(attempt.iterate, in_mean=True):
        yield _without_terms(attempt, blamed)
    is_intercept = sample.problem.layout.is_intercept
    effects = sample.problem.rows.effect_keys
    if effects or not is_intercept.all():
        intercepts = sample.take(np.flatnonzero(is_intercept)).without_effects(effects)
        yield SimplerModel(attempt.spec, intercepts, "has its intercepts alone")


def _has_run_away(attempt: Attempt) -> bool:
    """Whether a fit did not converge, and does not even describe its own training rows."""
    solution = attempt.solution
    if solution.fit.status.usable:
        return False
    iterate = attempt.iterate
    rows = solution.problem.rows
    edf = solution.problem.count(iterate.columns, iterate.edf())
    mean_interpolates_y = edf[MEAN] > rows.n_distinct[1] - 1
    if edf[DISPERSION] and mean_interpolates_y:
        return True
    family, mu, phi, _ = rows.likelihood.parameters(*iterate.evaluation.predictors())
    precision_ratio = min(np.median(phi) / phi.min(), iterate.evaluation.information_ratio())
    if solution.fit.status is Status.COLLAPSED or precision_ratio > _NEAR_COLLAPSE:
        return True
    mean_range = rows.likelihood.response.mean_range
    return bool(far_means(family.mean(mu, phi), TrainingRange.at(iterate), mean_range).any())


class RunawayFallback:
    """Drops terms, first from the dispersion and then from the mean, until a fit is sound."""

    def rejection_reason(self, attempt: Attempt) -> str | None:
        return attempt.solution.fit.status.cause if _has_run_away(attempt) else None

    def simpler_models(self, rejected: Attempt) -> Iterator[SimplerModel]:
        yield from simpler_dispersions(rejected)
        yield from _simpler_means(rejected)

    def settles_for(self, rejected: Attempt, reason: str, remaining_reason: str) -> bool:
        return False

    def explain(self, rejected: Attempt, reason: str, simpler: Attempt, description: str) -> Report:
        sentences = [f"The fit did not converge: {reason}"]
        if rejected.solution.fit.status.was_cut_short:
            sentences.append("Its last step is no model even of its own rows.")
        sentences.append(f"The model returned {description}.")
        return Report.of_failure(" ".join(sentences))
