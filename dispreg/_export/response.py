"""From linear predictors to parameters and the mean, by tracing the links and the family."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, Range
from dispreg._export.graph import Node
from dispreg._export.tracing import node_of, traced, tracing
from dispreg._inference.predictors import Predictors
from dispreg._objective.likelihood import Response


def clip_to_range(values: Any, allowed: Range) -> Any:
    """Move values into a range, as ``_inference.predictors.clip_to_range`` does.

    That function branches on whether any value is outside the range, which cannot be traced.
    """
    without_nan = np.where(np.isnan(values), 0.0, values)
    return np.where(allowed.contains(values), values, allowed.clip_inside(without_nan))


class TracedPredictors(Predictors):
    """These predictors are stand-ins, and each result is a stand-in or an array of one constant."""

    @classmethod
    def of(cls, response: Response, values: Sequence[Node], weights: Node) -> "TracedPredictors":
        return cls(response, list(map(traced, values)), traced(weights))

    @cached_property
    def mu(self) -> Any:
        with tracing(f"The link {self.response.mean_link.name!r}"):
            return clip_to_range(self.unclipped_mu, self.response.mu_range)

    @cached_property
    def unit_phi(self) -> Any:
        with tracing(f"The link {self.response.dispersion_link.name!r}"):
            return clip_to_range(self.unclipped_unit_phi, POSITIVE)

    @property
    def _subject(self) -> str:
        return f"The family {self.response.family!r}"

    def parameter_nodes(self) -> list[Node]:
        """Give mu, the dispersion of one unit, and the shape parameters."""
        with tracing(self._subject):
            return [node_of(values) for values in (self.mu, self.unit_phi, *self.shape)]

    def mean_node(self, is_clipped: bool = False) -> Node:
        with tracing(self._subject):
            if self.response.family.mean_is_mu:
                return node_of(self.mu)
            if is_clipped:
                return node_of(clip_to_range(self.mean, self.response.mean_range))
            return node_of(self.mean)

    def slope_node(self, part: int) -> Node:
        with tracing(self._subject):
            return node_of(self.slopes[part])
