"""Passes over the partitions, which send coefficients to the workers and collect sums."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dispreg._data.computed import ComputedColumn, with_computed
from dispreg._data.partitions import Partitions, added
from dispreg._fitting.distributed.subsample import read_partition
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.fitted_model import make_likelihood
from dispreg._linalg.joint import JointDesign
from dispreg._objective.likelihood import Response
from dispreg._objective.rows import Evaluation, Rows
from dispreg._objective.summed import Expansion
from dispreg._terms.encoding import PartEncoding, RowRoles
from dispreg._typing import Floats

# The derivatives at this many recent coefficient vectors are cached, because neither a line search
# nor the steps after a fit return to an older one.
_CACHED_EXPANSIONS = 4
# The rows count as changed if their checksum moves by this share of its scale. Rounding to single
# precision moves it by 1e-7, and pairing n rows of X and y differently by about 1 / sqrt(n).
_CHECKSUM_TOLERANCE = 1e-6


class PartitionEncoder(NamedTuple):
    """What a worker needs to turn a partition into design matrices and a likelihood."""

    spec: ModelSpec
    response: Response
    roles: RowRoles
    encodings: Sequence[PartEncoding]
    computed: Sequence[ComputedColumn]
    fills: Floats | None
    weight_scale: float
    typical_mean: float

    def encode(self, X: Any, y: Any, weights: Any) -> Rows | None:
        """The partition's rows, or None if none of them has a positive weight."""
        data = read_partition(self.spec, X, y, weights)
        if data is None:
            return None
        table = with_computed(data.table, self.computed, self.fills)
        data = data._replace(table=table, weights=data.weights * self.weight_scale)
        likelihood = replace(
            make_likelihood(self.response, self.roles, data, "frequency"),
            is_sampled=self.spec.weight_type == "sampling",
            typical_mean=self.typical_mean,
        )
        # Parts that share an encoding share one design matrix, which is built only once.
        distinct = {id(encoding): encoding for encoding in self.encodings}
        designs = {key: encoding.transform(data.table) for key, encoding in distinct.items()}
        return Rows(JointDesign(designs[id(encoding)] for encoding in self.encodings), likelihood)


def _multiply(factor: float, value: Any) -> Any:
    """Multiply a number, an array, or nested lists of them."""
    if isinstance(value, list):
        return [_multiply(factor, element) for element in value]
    return factor * value


def _checksum(rows: Rows) -> Floats:
    """The average of a product of each row's y and columns, and the average of its absolute value.

    Reordering whole rows leaves the checksum as it is. Changing rows, or pairing X and y
    differently, changes it.
    """
    likelihood = rows.likelihood
    arbitrary_coef = np.cos(np.arange(rows.designs.layout.size))
    predictor = sum(rows.designs.predictors(arbitrary_coef))
    products = likelihood.weights * predictor * np.arcsinh(likelihood.y - likelihood.typical_mu)
    return np.array([products.sum(), np.abs(products).sum()]) / rows.n


def _partition_sums(
    shared: tuple[PartitionEncoder, Callable[[Rows], Any]], index: int, *partition: Any
) -> Any:
    """A partition's total weight, and that weight times its checksum and the function's value."""
    encoder, function = shared
    rows = encoder.encode(*partition)
    if rows is None:
        return None
    return _multiply(rows.n, [1.0, _checksum(rows), function(rows)])


def _evaluate(
    function: Callable[[Evaluation], Any], coef: Floats, exact_information: bool, rows: Rows
) -> Any:
    """The function's value at these coefficients, or NaN if the objective is not finite there.

    One partition's NaN makes every sum over the partitions NaN.
    """
    evaluation = rows.with_likelihood(exact_information=exact_information).at(coef)
    return np.nan if evaluation is None else function(evaluation)


def _packed_derivatives(evaluation: Evaluation) -> Floats:
    """The objective, its gradient, and the observed and expected information, in one vector."""
    matrices = (evaluation.information(kind).ravel() for kind in ("observed", "expected"))
    return np.concatenate([[evaluation.objective], evaluation.gradient(), *matrices])


@dataclass
class Passes:
    """Averages over all the partitions, each of which takes one pass over the data.

    ``subsample`` holds rows in memory, with the same columns as the encoder gives the partitions.
    """

    partitions: Partitions
    encoder: PartitionEncoder
    subsample: Rows
    verbose: bool
    # The count of passes starts at 1, because drawing the subsample took a pass.
    count: int = 1
    _cache: dict[tuple[bytes, bool], Expansion | None] = field(default_factory=dict)
    _first_checksum: Floats | None = None

    def _check_unchanged(self, n: float, checksum: Floats) -> None:
        if self._first_checksum is None:
            self._first_checksum = checksum
        first_value, scale = self._first_checksum
        # The total weight may move by rounding, but by no more than half a row, or 5e-7 of itself.
        weight_tolerance = 0.5 / max(self.subsample.n, 1e6) + 1e-12
        weight_changed = abs(n / self.subsample.n - 1) > weight_tolerance
        checksum_changed = abs(checksum[0] - first_value) > _CHECKSUM_TOLERANCE * scale
        if weight_changed or checksum_changed:
            raise ValueError(
                "The rows changed between two passes over the Dask partitions, as happens after a "
                "random step without a seed. Store or persist the table that X and y are taken "
                "from."
            )

    def average_over_rows(self, function: Callable[[Rows], Any]) -> Any:
        """The weighted average over the partitions of a function that gives arrays or lists."""
        shared = (self.encoder, function)
        n, checksum, total = self.partitions.reduce(_partition_sums, added, shared)
        self._check_unchanged(n, checksum)
        self.count += 1
        if self.verbose:
            print(f"[dispreg] passes over the partitions: {self.count}", flush=True)
        return _multiply(1 / n, total)

    def average(self, function: Callable[[Evaluation], Any], coef: Floats) -> Any:
        return self.average_over_rows(partial(_evaluate, function, coef, False))

    def _expand(self, coef: Floats, exact_information: bool) -> Expansion | None:
        """The objective and its derivatives on all the rows, or None if it is not finite."""
        on_subsample = self.subsample.with_likelihood(exact_information=exact_information).at(coef)
        if on_subsample is None:
            return None
        packed = self.average_over_rows(
            partial(_evaluate, _packed_derivatives, coef, exact_information)
        )
        objective = float(np.ravel(packed)[0])
        if not np.isfinite(objective):
            return None
        gradient, matrices = np.split(packed[1:], [coef.size])
        observed, expected = matrices.reshape(2, coef.size, coef.size)
        return Expansion(coef, objective, gradient, observed, expected, on_subsample.terms)

    def expansion(self, coef: Floats, exact_information: bool) -> Expansion | None:
        # A family that never approximates its information needs only one cache entry for a point.
        is_exact = exact_information and self.encoder.response.family.guesses_information
        # Adding 0.0 turns -0.0 into 0.0, so that equal coefficients have equal bytes.
        key = ((coef + 0.0).tobytes(), is_exact)
        if key not in self._cache:
            self._cache = dict(list(self._cache.items())[1 - _CACHED_EXPANSIONS :])
            self._cache[key] = self._expand(coef, is_exact)
        return self._cache[key]
