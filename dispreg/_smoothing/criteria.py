"""What the smoothing is chosen to minimise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION
from dispreg._selection.criteria import Criterion, CriterionChoice
from dispreg._smoothing.working_model import Profile, Score
from dispreg._solver.point import Point
from dispreg._typing import Floats

_LEAST_DEVIANCE = 1e-4


class Method(NamedTuple):
    """``score`` proposes strengths on a part's quadratic model; ``merit`` judges the refit.

    The model does not see that a closer mean lowers the dispersion, which invites a closer mean.
    """

    score: Callable[[Point, int], Score]
    merit: Callable[[Point], float]


def _reml(point: Point, part: int) -> Score:
    return lambda profile: profile.restricted_deviance


def _bic(point: Point, part: int) -> Score:
    cost = np.log(point.block.problem.likelihood.n)
    return lambda profile: profile.deviance + cost * profile.edf


def _gcv(point: Point, part: int) -> Score:
    """deviance / (n - edf)^2: Gijbels, Prosdocimi and Claeskens's (3.4) and (3.5)."""
    likelihood = point.block.problem.likelihood
    deviances = likelihood.scaled_deviances(*point.predictors())
    if part == DISPERSION:
        deviances = deviances - 1 - np.log(np.maximum(deviances, _LEAST_DEVIANCE))
    total = likelihood.weights @ deviances

    def score(profile: Profile) -> Floats:
        left = np.maximum(likelihood.n - profile.edf, 1e-3)
        return np.maximum(total + profile.deviance, 1e-3 * total) / left**2

    return score


def _restricted_deviance(point: Point) -> float:
    """Laplace's approximation to -2 times the log marginal likelihood, up to a constant."""
    n, smoothing = point.block.problem.likelihood.n, point.block.problem.smoothing
    assert smoothing is not None
    ridge = (smoothing.strength * smoothing.roughness)[point.block.columns]
    volume = np.linalg.slogdet(point.information("expected"))[1] - np.log(ridge[ridge > 0]).sum()
    return float(volume - 2 * n * point.objective)


def _information_criterion(name: str, point: Point) -> float:
    block = point.block
    return Criterion.build(block.problem, CriterionChoice(name), block.columns).value(point)


SMOOTHING_METHODS = {
    "reml": Method(_reml, _restricted_deviance),
    "gcv": Method(_gcv, partial(_information_criterion, "aic")),
    "bic": Method(_bic, partial(_information_criterion, "bic")),
}
