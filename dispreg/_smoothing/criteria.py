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
    """``score`` proposes strengths on a part's quadratic model; ``merit`` judges the refit.

    The model does not see that a closer mean lowers the dispersion, which invites a closer mean.
    """

    score: Callable[[Iterate, int], Score]
    merit: Callable[[Iterate], float]


def _reml(iterate: Iterate, part: int) -> Score:
    return lambda profile: profile.restricted_deviance


def _bic(iterate: Iterate, part: int) -> Score:
    cost = np.log(iterate.problem.n)
    return lambda profile: profile.deviance + cost * profile.edf


def _gcv(iterate: Iterate, part: int) -> Score:
    """deviance / (n - edf)^2: Gijbels, Prosdocimi and Claeskens's (3.4) and (3.5)."""
    n, total = iterate.problem.n, iterate.evaluation.deviance(part)

    def score(profile: Profile) -> Floats:
        left = np.maximum(n - profile.edf, 1e-3)
        return np.maximum(total + profile.deviance, 1e-3 * total) / left**2

    return score


def _restricted_deviance(iterate: Iterate) -> float:
    """Laplace's approximation to -2 times the log marginal likelihood, up to a constant."""
    n, smoothing = iterate.problem.n, iterate.problem.smoothing
    assert smoothing is not None
    ridge = (smoothing.strength * smoothing.roughness).sum(axis=0)[iterate.columns]
    volume = np.linalg.slogdet(iterate.information("expected"))[1] - np.log(ridge[ridge > 0]).sum()
    return float(volume - 2 * n * iterate.objective)


def _information_criterion(name: str, iterate: Iterate) -> float:
    return Criterion.build(iterate.problem, iterate.columns, name).value(iterate)


SMOOTHING_METHODS = {
    "reml": Method(_reml, _restricted_deviance),
    "gcv": Method(_gcv, partial(_information_criterion, "aic")),
    "bic": Method(_bic, partial(_information_criterion, "bic")),
}
