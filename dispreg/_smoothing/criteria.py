"""What the smoothing is chosen to minimise."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from dispreg._selection.criteria import Criterion
from dispreg._smoothing.working_model import Profile, Score
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats


class Method(NamedTuple):
    """A method's ``score`` proposes strengths, and its ``merit`` judges the refit under them.

    The score sees only one part's quadratic model. That model ignores the feedback by which a
    closer mean lowers the dispersion, which in turn favours a still closer mean.
    """

    score: Callable[[Iterate, int], Score]
    merit: Callable[[Iterate], float]


def _reml_score(tail_factors: Mapping[int, float], iterate: Iterate, part: int) -> Score:
    """Score by the restricted deviance, in which a tail factor acts as a quasi-likelihood's phi."""
    factor = tail_factors.get(part, 1.0)
    return lambda profile: profile.penalised_deviance + factor * profile.log_determinant


def _bic_score(iterate: Iterate, part: int) -> Score:
    cost = np.log(iterate.problem.n)
    return lambda profile: profile.deviance + cost * profile.edf


def _gcv_score(iterate: Iterate, part: int) -> Score:
    """Score by deviance / (n - edf)^2, as Gijbels, Prosdocimi and Claeskens's (3.4) and (3.5)."""
    n = iterate.problem.n
    deviance = iterate.evaluation.deviance(part)

    def score(profile: Profile) -> Floats:
        residual_df = np.maximum(n - profile.edf, 1e-3)
        return np.maximum(deviance + profile.deviance, 1e-3 * deviance) / residual_df**2

    return score


def _restricted_deviance(tail_factors: Mapping[int, float], iterate: Iterate) -> float:
    """Return Laplace's approximation to -2 log marginal likelihood, up to a constant."""
    n = iterate.problem.n
    smoothing = iterate.problem.smoothing
    assert smoothing is not None
    ridge = (smoothing.strength * smoothing.roughness).sum(axis=0)[iterate.columns]
    information = iterate.information("expected")

    def log_determinant(span: slice) -> float:
        precisions = ridge[span][ridge[span] > 0]
        return np.linalg.slogdet(information[span, span])[1] - np.log(precisions).sum()

    log_determinants = log_determinant(slice(None))
    for part, factor in tail_factors.items():
        log_determinants += (factor - 1) * log_determinant(iterate.layout.parts[part])
    return float(log_determinants - 2 * n * iterate.objective)


def _information_criterion(name: str, iterate: Iterate) -> float:
    return Criterion.build(iterate.problem, iterate.columns, name).value(iterate)


def reml_method(tail_factors: Mapping[int, float]) -> Method:
    return Method(partial(_reml_score, tail_factors), partial(_restricted_deviance, tail_factors))


# A user may ask for these methods of smoothing by name. The first also allows for y's tail.
SMOOTHING_METHODS = {
    "auto": reml_method({}),
    "reml": reml_method({}),
    "gcv": Method(_gcv_score, partial(_information_criterion, "aic")),
    "bic": Method(_bic_score, partial(_information_criterion, "bic")),
}
