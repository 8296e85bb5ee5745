"""Passes over the partitions: coefficients go out, and sums come back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.partitions import Partitions, added
from dispreg._fitting.distributed.subsample import partition_data
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.fitted_model import make_likelihood
from dispreg._linalg.joint import JointDesign
from dispreg._objective.likelihood import Response
from dispreg._objective.rows import Evaluation, Rows
from dispreg._objective.summed import Expansion
from dispreg._terms.encoding import PartEncoding, RowRoles
from dispreg._typing import Floats

# A line search and the steps after a fit return to no older point than this.
_REMEMBERED = 4
# Single precision moves a checksum by 1e-7, and pairing n rows anew by about 1 / sqrt(n).
_CHECKSUM_TOLERANCE = 1e-6


class Recipe(NamedTuple):
    """What turns a partition into a store of rows. ``scale`` multiplies its weights."""

    spec: ModelSpec
    response: Response
    roles: RowRoles
    encodings: Sequence[PartEncoding]
    fills: Floats | None
    scale: float
    typical_mean: float

    def rows(self, X: Any, y: Any, weights: Any) -> Rows | None:
        if (data := partition_data(self.spec, X, y, weights)) is None:
            return None
        data.table.fills = self.fills
        data = data._replace(weights=data.weights * self.scale)
        likelihood = replace(
            make_likelihood(self.response, self.roles, data, "frequency"),
            is_sampled=self.spec.weight_type == "sampling",
            typical_mean=self.typical_mean,
        )
        designs = {
            key: e.transform(data.table) for key, e in {id(e): e for e in self.encodings}.items()
        }
        return Rows(JointDesign(designs[id(each)] for each in self.encodings), likelihood)


def _times(factor: float, value: Any) -> Any:
    return [_times(factor, each) for each in value] if isinstance(value, list) else factor * value


def _checksum(rows: Rows) -> Floats:
    """The average of a product of each row's y and columns, and the average of its size.

    The order of the rows does not change it, but other rows do, and so does another pairing.
    """
    likelihood = rows.likelihood
    columns = sum(rows.designs.predictors(np.cos(np.arange(rows.designs.layout.size))))
    products = likelihood.weights * columns * np.arcsinh(likelihood.y - likelihood.typical_mu)
    return np.array([products.sum(), np.abs(products).sum()]) / rows.n


def _weighted(shared: tuple[Recipe, Callable[[Rows], Any]], index: int, *partition: Any) -> Any:
    recipe, function = shared
    rows = recipe.rows(*partition)
    return None if rows is None else _times(rows.n, [1.0, _checksum(rows), function(rows)])


def _evaluated(function: Callable[[Evaluation], Any], coef: Floats, exact: bool, rows: Rows) -> Any:
    """NaN where the objective is not finite, which then spreads to every sum."""
    evaluation = rows.with_likelihood(exact_information=exact).at(coef)
    return np.nan if evaluation is None else function(evaluation)


def _derivatives(evaluation: Evaluation) -> Floats:
    matrices = (evaluation.information(kind).ravel() for kind in ("observed", "expected"))
    return np.concatenate([[evaluation.objective], evaluation.gradient(), *matrices])


@dataclass
class Passes:
    """The source of a ``SummedRows``. ``subsample`` has the same columns as the recipe gives."""

    partitions: Partitions
    recipe: Recipe
    subsample: Rows
    verbose: bool
    count: int = 1  # the subsample took one
    _recent: dict[tuple[bytes, bool], Expansion | None] = field(default_factory=dict)
    _first_checksum: Floats | None = None

    def _check_unchanged(self, n: float, checksum: Floats) -> None:
        if self._first_checksum is None:
            self._first_checksum = checksum
        value, size = self._first_checksum
        if (
            abs(n / self.subsample.n - 1) > 0.5 / max(self.subsample.n, 1e6) + 1e-12
            or abs(checksum[0] - value) > _CHECKSUM_TOLERANCE * size
        ):
            raise ValueError(
                "The rows changed between two passes. Store or persist the table that X and y "
                "are taken from."
            )

    def over_rows(self, function: Callable[[Rows], Any]) -> Any:
        """The average over the partitions, of a function that gives arrays or lists of them."""
        n, checksum, total = self.partitions.reduce(_weighted, added, (self.recipe, function))
        self._check_unchanged(n, checksum)
        self.count += 1
        if self.verbose:
            print(f"[dispreg] passes over the partitions: {self.count}", flush=True)
        return _times(1 / n, total)

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        return self.over_rows(partial(_evaluated, function, coef, False))

    def _expanded(self, coef: Floats, exact: bool) -> Expansion | None:
        if (few := self.subsample.with_likelihood(exact_information=exact).at(coef)) is None:
            return None
        sums = self.over_rows(partial(_evaluated, _derivatives, coef, exact))
        if not np.isfinite(np.ravel(sums)[0]):
            return None
        gradient, matrices = np.split(sums[1:], [coef.size])
        observed, expected = matrices.reshape(2, coef.size, coef.size)
        return Expansion(coef, float(sums[0]), gradient, observed, expected, few.terms)

    def expansion(self, coef: Floats, exact_information: bool) -> Expansion | None:
        exact = exact_information and self.recipe.response.family.guesses_information
        if (key := ((coef + 0.0).tobytes(), exact)) not in self._recent:
            self._recent = dict(list(self._recent.items())[1 - _REMEMBERED :])
            self._recent[key] = self._expanded(coef, exact)
        return self._recent[key]
