"""The base class of the families whose shape parameters are arguments, estimated if None."""

import copy
from collections.abc import Collection, Sequence
from itertools import combinations_with_replacement
from typing import Any, ClassVar, Self

import numpy as np

from dispreg._checks import check_number
from dispreg._typing import Floats, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._jet import Jet
from dispreg.families._parameters import ShapeParameter


def location_and_log_phi(mu: PerRow, phi: PerRow) -> tuple[Jet, Jet]:
    """Return mu and log(phi) as the first two variables of a log-likelihood."""
    return Jet.variable(mu, 0), Jet.variable(np.log(phi), 1)


def as_terms(density: Jet, n_parts: int, expected: Any) -> LikelihoodTerms:
    """Collect a log-density's value and derivatives, with zeros for those that it lacks."""
    pairs = combinations_with_replacement(range(n_parts), 2)
    return LikelihoodTerms(
        np.asarray(density.value),
        tuple(density.first.get(part, 0.0) for part in range(n_parts)),
        tuple(-density.second.get(pair, 0.0) for pair in pairs),
        expected,
    )


class ShapedFamily(Family):
    _all_shapes: ClassVar[tuple[ShapeParameter, ...]]
    # This records which shape parameters are estimated, once ``with_shape`` has replaced their None
    # with values.
    _estimated: tuple[ShapeParameter, ...] = ()

    @property
    def shape_parameters(self) -> tuple[ShapeParameter, ...]:  # type: ignore[override]
        return self._estimated or tuple(
            parameter for parameter in self._all_shapes if getattr(self, parameter.name) is None
        )

    def check_parameters(self) -> None:
        for parameter in self._all_shapes:
            if parameter not in self.shape_parameters:
                check_number(
                    f"family__{parameter.name}",
                    getattr(self, parameter.name),
                    parameter.range,
                    "None or ",
                )

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        family = super().with_shape(values)
        if values:
            family._estimated = self.shape_parameters
        return family

    def estimating(self, names: Collection[str]) -> Self:
        family = copy.copy(self)
        for parameter in self._all_shapes:
            if parameter.name in names:
                setattr(family, parameter.name, None)
        return family

    def includes_family(self, other: Family) -> bool:
        free = [parameter.name for parameter in self.shape_parameters]
        return Family.includes_family(self, other.estimating(free))

    def _can_be(self, name: str, value: float) -> bool:
        return getattr(self, name) in (None, value)

    def _predictor(self, parameter: ShapeParameter) -> Jet:
        """Return a shape parameter's linear predictor, as a variable if it is estimated."""
        value = parameter.link(getattr(self, parameter.name))
        if parameter not in self.shape_parameters:
            return Jet(value)
        return Jet.variable(value, 2 + self.shape_parameters.index(parameter))

    def _of_estimated(self, information: Sequence[PerRow] | Floats) -> tuple[PerRow, ...]:
        """Drop the entries of the held shape parameters from an information's upper triangle."""
        kept = [True, True, *(parameter in self.shape_parameters for parameter in self._all_shapes)]
        pairs = zip(combinations_with_replacement(kept, 2), information, strict=True)
        return tuple(entry for pair, entry in pairs if all(pair))
