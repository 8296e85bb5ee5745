"""The simpler dispersions that a robust fit falls back on.

Outliers and a large dispersion explain the same rows. Where the data cannot tell them apart, the
robust equations have no root, or only one that is no model of y.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dispreg._estimators.diagnosis import Simpler, Solve, rests_on_the_barrier, simpler_dispersions
from dispreg._estimators.sample import Sample
from dispreg._inference.extrapolation import far_means
from dispreg._inference.fitted_model import TrainingRange
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.robust import RobustLikelihood
from dispreg._objective.robust_moments import standardised_score
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import COLLAPSE_NOISE, rounding_noise
from dispreg._solver.problem import Status
from dispreg._solver.unpenalised import constant_model, near_the_root
from dispreg._typing import Floats
from dispreg.exceptions import ModelWarning

# On real counts, fits with a larger gap between mu and the mean had dispersions of 1e-3 to 1e6.
_LARGEST_GAP = 0.25
# More rows than this with a mean far outside y are a misfit, and not a few wrong entries.
_MOST_FAR_MEANS = 0.005
_NOT_CONVERGED = "The fit did not converge"
_ADVICE = (
    "If y's long tail is real, fit a family that has one, such as 'negative_binomial' or "
    "'student_t', in JointMeanDispersionRegressor."
)


def _rejects_most_events(likelihood: RobustLikelihood, mu: Floats, phi: Floats) -> bool:
    """Where most y are at one end of their range, the others hold all the information."""
    allowed, case_weights = likelihood.response.mean_range, likelihood.case_weights
    for end in (allowed.low, allowed.high):
        if 0 < case_weights @ (events := likelihood.y != end) < 0.5:
            residuals = standardised_score(
                likelihood.family.likelihood_terms(likelihood.y, mu, phi)
            )
            rejected = likelihood.psi.weights(residuals)[MEAN] == 0
            return bool(np.average(rejected, weights=case_weights * events) > 0.5)
    return False


def _obstacle(solution: Solution) -> str | None:
    """Why a fit is not to be trusted, if it is not."""
    if solution.fit.status is Status.EXACT:
        return None
    if solution.failure or solution.fit.status is not Status.CONVERGED:
        return _NOT_CONVERGED
    iterate = solution.iterate
    if rests_on_the_barrier(iterate):
        return "The mean has no finite estimate"
    likelihood = iterate.problem.rows.likelihood
    assert isinstance(likelihood, RobustLikelihood)
    _, mu, phi, _ = likelihood.parameters(*iterate.evaluation.predictors())
    case_weights = likelihood.case_weights * likelihood.leverage
    if _rejects_most_events(likelihood, mu, phi):
        return "The weights reject most of the few y that differ from the rest"
    if not iterate.layout.part_size(DISPERSION):
        return None
    family = likelihood.response.family.with_var_weights(likelihood.var_weights)
    if family.mean_gap(mu, phi, case_weights) > _LARGEST_GAP:
        return "The fitted dispersion is too large beside the counts to be told from the mean"
    if iterate.layout.part_size(DISPERSION) == 1:
        return None
    if (
        case_weights @ far_means(mu, TrainingRange.at(iterate), likelihood.response.mean_range)
        > _MOST_FAR_MEANS
    ):
        return "The dispersion excuses means that lie far outside y"
    return None


def _with_starting_dispersion(sample: Sample, iterate: Iterate) -> Simpler:
    problem, columns = iterate.problem, np.sort(iterate.columns)
    if not problem.layout.part_size(DISPERSION):
        return Simpler(sample, "has Huber's weights")
    start = constant_model(problem, columns[~problem.layout.is_dispersion_slope[columns]])
    zeta = near_the_root(start).evaluation.predictors()[DISPERSION]
    phi = float(problem.rows.likelihood.response.dispersion_link.inverse(zeta[:1])[0])
    description = f"holds the dispersion at {phi:.3g}, and has Huber's weights"
    return Simpler(sample.with_fixed_dispersion(phi), description)


def _attempts(sample: Sample, iterate: Iterate, solve: Solve) -> Iterator[tuple[Simpler, Solution]]:
    for simpler in simpler_dispersions(sample, iterate):
        yield simpler, solve(simpler.sample)
    # Tukey's equations also hold where every positive count is rejected. Huber's have one root.
    simpler = _with_starting_dispersion(sample, iterate)
    yield simpler, solve(simpler.sample, monotone=True)


def identified(sample: Sample, solve: Solve) -> tuple[Sample, Solution]:
    """The solution if it can be trusted, or else that of the first simpler model that can."""
    solution = solve(sample)
    if not (obstacle := _obstacle(solution)):
        return sample, solution
    for attempt in _attempts(sample, solution.iterate, solve):
        if not (remaining := _obstacle(attempt[1])):
            break
    is_fixed = not sample.problem.layout.part_size(DISPERSION)
    if remaining == obstacle or (remaining and is_fixed):  # the simplest model is no better
        return sample, solution
    (simpler, description), other = attempt
    if rounding_noise(other.iterate) > COLLAPSE_NOISE:
        failure = (
            f"{_NOT_CONVERGED}: the mean reproduces most y exactly, so their dispersion is zero to "
            f"rounding. The model returned {description}."
        )
        return simpler, replace(other, failure=failure)
    message = (
        f"{obstacle}, so the requested {'model' if is_fixed else 'dispersion'} cannot be estimated "
        f"robustly. The model returned {description}. {_ADVICE}"
    )
    return simpler, replace(other, notes=[ModelWarning(message)])
