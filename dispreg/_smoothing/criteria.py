"""What the smoothing is chosen to minimise."""

from collections.abc import Callable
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


def _reml_score(iterate: Iterate, part: int) -> Score:
    return lambda profile: profile.restricted_deviance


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


def _restricted_deviance(iterate: Iterate) -> float:
    """Return Laplace's approximation to -2 log marginal likelihood, up to a constant."""
    n = iterate.problem.n
    smoothing = iterate.problem.smoothing
    assert smoothing is not None
    ridge = (smoothing.strength * smoothing.roughness).sum(axis=0)[iterate.columns]
    log_determinants = (
        np.linalg.slogdet(iterate.information("expected"))[1] - np.log(ridge[ridge > 0]).sum()
    )
    return float(log_determinants - 2 * n * iterate.objective)


def _information_criterion(name: str, iterate: Iterate) -> float:
    return Criterion.build(iterate.problem, iterate.columns, name).value(iterate)


# A user may ask for these methods of smoothing by name.
SMOOTHING_METHODS = {
    "reml": Method(_reml_score, _restricted_deviance),
    "gcv": Method(_gcv_score, partial(_information_criterion, "aic")),
    "bic": Method(_bic_score, partial(_information_criterion, "bic")),
}
