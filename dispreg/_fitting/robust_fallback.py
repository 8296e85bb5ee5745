"""The simpler dispersions that a robust fit falls back on.

Outliers and a large dispersion explain the same rows. Where the data cannot tell them apart, the
robust equations have no root, or only a root that does not describe y.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dispreg._fitting.attempt import Attempt
from dispreg._fitting.diagnosis import rests_on_the_barrier
from dispreg._fitting.report import Report
from dispreg._fitting.runaway import SimplerModel, simpler_dispersions
from dispreg._fitting.scores import RobustScores
from dispreg._inference.extrapolation import far_means
from dispreg._inference.fitted_model import TrainingRange
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.robust import RobustLikelihood
from dispreg._objective.robust_moments import standardised_score
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import COLLAPSE_NOISE, rounding_noise
from dispreg._solver.problem import Status
from dispreg._solver.unpenalised import constant_model, near_the_root
from dispreg._typing import Floats
from dispreg.exceptions import ModelWarning

# A double family's mu may differ from its mean by this share. On real counts, the fits with a
# larger gap had dispersions of 1e-3 to 1e6.
_LARGEST_MEAN_GAP = 0.25
# If a larger share of the rows has a mean far outside y, the model is wrong and not a few entries.
_MOST_FAR_MEANS = 0.005
_NOT_CONVERGED = "The fit did not converge"
_ADVICE = (
    "If y's long tail is real, fit a family that has one, such as 'negative_binomial' or "
    "'student_t', in JointMeanDispersionRegressor."
)


def _rejects_most_events(likelihood: RobustLikelihood, mu: Floats, phi: Floats) -> bool:
    """Whether most y are at one end of their range, and most of the other y get no weight."""
    mean_range = likelihood.response.mean_range
    for end in (mean_range.low, mean_range.high):
        is_event = likelihood.y != end
        if 0 < likelihood.case_weights @ is_event < 0.5:
            terms = likelihood.family.likelihood_terms(likelihood.y, mu, phi)
            is_rejected = likelihood.psi.weights(standardised_score(terms))[MEAN] == 0
            return bool(np.average(is_rejected, weights=likelihood.case_weights * is_event) > 0.5)
    return False


def _fault_of_root(iterate: Iterate) -> str | None:
    """Why a root of the robust equations does not describe y, or None if it does."""
    if rests_on_the_barrier(iterate):
        return "The mean has no finite estimate"
    likelihood = iterate.problem.rows.likelihood
    assert isinstance(likelihood, RobustLikelihood)
    _, mu, phi, _ = likelihood.parameters(*iterate.evaluation.predictors())
    if _rejects_most_events(likelihood, mu, phi):
        return "The weights reject most of the few y that differ from the rest"
    n_dispersion_coefficients = iterate.layout.part_size(DISPERSION)
    if n_dispersion_coefficients == 0:
        return None
    case_weights = likelihood.case_weights * likelihood.leverage
    family = likelihood.response.family.with_var_weights(likelihood.var_weights)
    if family.mean_gap(mu, phi, case_weights) > _LARGEST_MEAN_GAP:
        return "The fitted dispersion is too large beside the counts to be told from the mean"
    if n_dispersion_coefficients == 1:
        return None
    is_far = far_means(mu, TrainingRange.at(iterate), likelihood.response.mean_range)
    if case_weights @ is_far > _MOST_FAR_MEANS:
        return "Some fitted means lie far outside y, and a very large dispersion hides the error"
    return None


def _starting_dispersion(iterate: Iterate) -> float:
    """The constant phi that the median residual gives, at a mean fitted with Huber's weights."""
    problem = iterate.problem
    columns = np.sort(iterate.columns)
    start = constant_model(problem, columns[~problem.layout.is_dispersion_slope[columns]])
    predictor = near_the_root(start).evaluation.predictors()[DISPERSION]
    return float(problem.rows.likelihood.response.dispersion_link.inverse(predictor[:1])[0])


def _estimates_dispersion(attempt: Attempt) -> bool:
    return attempt.sample.problem.layout.part_size(DISPERSION) > 0


class RobustFallback:
    """Simplifies the dispersion of a robust fit, and as a last resort holds it at its start."""

    def rejection_reason(self, attempt: Attempt) -> str | None:
        status = attempt.solution.fit.status
        if not isinstance(attempt.spec.scores, RobustScores) or status is Status.EXACT:
            return None
        if attempt.report.failures or status is not Status.CONVERGED:
            return _NOT_CONVERGED
        return _fault_of_root(attempt.iterate)

    def simpler_models(self, rejected: Attempt) -> Iterator[SimplerModel]:
        yield from simpler_dispersions(rejected)
        # Where a row's influence falls towards zero, the equations also hold at a fit that rejects
        # every positive count. Huber's equations have one root.
        scores = rejected.spec.scores
        assert isinstance(scores, RobustScores)
        spec = replace(rejected.spec, scores=replace(scores, psi=scores.psi.monotone()))
        if _estimates_dispersion(rejected):
            phi = _starting_dispersion(rejected.iterate)
            description = f"holds the dispersion at {phi:.3g}, and has Huber's weights"
            yield SimplerModel(spec, rejected.sample.with_fixed_dispersion(phi), description)
        else:
            yield SimplerModel(spec, rejected.sample, "has Huber's weights")

    def settles_for(self, rejected: Attempt, reason: str, remaining_reason: str) -> bool:
        """Holding the dispersion counts as a cure if it removes the first fault."""
        return remaining_reason != reason and _estimates_dispersion(rejected)

    def explain(self, rejected: Attempt, reason: str, simpler: Attempt, description: str) -> Report:
        if rounding_noise(simpler.iterate) > COLLAPSE_NOISE:
            return Report.of_failure(
                f"{_NOT_CONVERGED}: the mean reproduces most y exactly, so their dispersion is "
                f"zero to rounding. The model returned {description}."
            )
        requested = "dispersion" if _estimates_dispersion(rejected) else "model"
        message = (
            f"{reason}, so the requested {requested} cannot be estimated robustly. The model "
            f"returned {description}. {_ADVICE}"
        )
        return Report.of_warnings(ModelWarning(message))
