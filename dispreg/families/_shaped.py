"""What the families share whose shape parameters are arguments, and estimated if None."""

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
    """The first two variables of a log-likelihood."""
    return Jet.variable(mu, 0), Jet.variable(np.log(phi), 1)


def as_terms(density: Jet, n_parts: int, expected: Any) -> LikelihoodTerms:
    pairs = combinations_with_replacement(range(n_parts), 2)
    return LikelihoodTerms(
        np.asarray(density.value),
        tuple(density.first.get(part, 0.0) for part in range(n_parts)),
        tuple(-density.second.get(pair, 0.0) for pair in pairs),
        expected,
    )


class ShapedFamily(Family):
    _all_shapes: ClassVar[tuple[ShapeParameter, ...]]
    # Those that are estimated, once ``with_shape`` has put values in the place of None.
    _estimated: tuple[ShapeParameter, ...] = ()

    @property
    def shape_parameters(self) -> tuple[ShapeParameter, ...]:  # type: ignore[override]
        return self._estimated or tuple(
            each for each in self._all_shapes if getattr(self, each.name) is None
        )

    def check_parameters(self) -> None:
        for each in self._all_shapes:
            if each not in self.shape_parameters:
                check_number(
                    f"family__{each.name}", getattr(self, each.name), each.range, "None or "
                )

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        family = super().with_shape(values)
        if values:
            family._estimated = self.shape_parameters
        return family

    def estimating(self, names: Collection[str]) -> Self:
        family = copy.copy(self)
        for each in self._all_shapes:
            if each.name in names:
                setattr(family, each.name, None)
        return family

    def includes_family(self, other: Family) -> bool:
        free = [each.name for each in self.shape_parameters]
        return Family.includes_family(self, other.estimating(free))

    def _can_be(self, name: str, value: float) -> bool:
        return getattr(self, name) in (None, value)

    def _predictor(self, parameter: ShapeParameter) -> Jet:
        """A parameter on the scale of its link: a variable if it is estimated."""
        value = parameter.link(getattr(self, parameter.name))
        if parameter not in self.shape_parameters:
            return Jet(value)
        return Jet.variable(value, 2 + self.shape_parameters.index(parameter))

    def _of_estimated(self, information: Sequence[PerRow] | Floats) -> tuple[PerRow, ...]:
        """An upper triangle over all the parameters, less those that are held."""
        kept = [True, True, *(each in self.shape_parameters for each in self._all_shapes)]
        pairs = zip(combinations_with_replacement(kept, 2), information, strict=True)
        return tuple(entry for pair, entry in pairs if all(pair))
