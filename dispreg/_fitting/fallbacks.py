"""The one loop that replaces a rejected fit with that of a simpler model."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from dispreg._fitting.attempt import Attempt, solve_once
from dispreg._fitting.report import Report
from dispreg._fitting.robust_fallback import RobustFallback
from dispreg._fitting.runaway import RunawayFallback, SimplerModel


class Fallback(Protocol):
    """A kind of fit that is no model of y, and the models that may stand in for it."""

    def rejection_reason(self, attempt: Attempt) -> str | None:
        """Why the attempt cannot be returned, or None if it can."""

    def simpler_models(self, rejected: Attempt) -> Iterator[SimplerModel]:
        """The models to try in its place, from the nearest to the simplest."""

    def settles_for(self, rejected: Attempt, reason: str, remaining_reason: str) -> bool:
        """Whether the simplest model is returned although there is a reason to reject it too."""

    def explain(self, rejected: Attempt, reason: str, simpler: Attempt, description: str) -> Report:
        """What the user is told when the simpler model is returned."""


_FALLBACKS: tuple[Fallback, ...] = (RobustFallback(), RunawayFallback())


def fall_back_if_rejected(attempt: Attempt) -> Attempt:
    """The attempt itself if no fallback rejects it, or if no simpler model does better."""
    explanations = Report()
    for fallback in _FALLBACKS:
        if (reason := fallback.rejection_reason(attempt)) is None:
            continue
        replacement = None
        for model in fallback.simpler_models(attempt):
            replacement = solve_once(model.spec, model.sample)
            if (remaining_reason := fallback.rejection_reason(replacement)) is None:
                break
        if replacement is None:
            continue
        if remaining_reason is None or fallback.settles_for(attempt, reason, remaining_reason):
            explanations += fallback.explain(attempt, reason, replacement, model.description)
            attempt = replacement
    return replace(attempt, report=explanations + attempt.report)
