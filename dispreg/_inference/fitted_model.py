"""A fitted model: all that is needed after ``fit``, and no training rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign
from dispreg._linalg.matrix import check_size
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem, SmoothingPenalty
from dispreg._typing import Floats, Indices
from dispreg.terms._encoding import PartEncoding, RowRoles


class Estimates(NamedTuple):
    """One part's intercept, then its coefficient for every column of X, in X's units."""

    value: Floats
    std_error: Floats


class _TooLargeError(ValueError, AttributeError):
    """An AttributeError too, so that ``dir`` and a notebook's display pass over the attribute."""


class Seen(NamedTuple):
    """The least and the largest y, offset and fitted dispersion of the training rows."""

    y: tuple[float, float]
    offset: tuple[float, float]
    phi: tuple[float, float]

    @classmethod
    def at(cls, point: Point) -> "Seen":
        likelihood, (mean, dispersion) = point.block.problem.likelihood, point.block.designs
        zeta = dispersion.predict(point.coef[mean.size :]) + likelihood.response.dispersion_offset
        phi = likelihood.response.dispersion_link.inverse(np.array([zeta.min(), zeta.max()]))
        y, offset, phi_range = (
            (float(np.min(each)), float(np.max(each)))
            for each in (likelihood.y, likelihood.offset, phi)
        )
        return cls(y, offset, phi_range)


@dataclass(frozen=True)
class FittedModel:
    """``coef`` and ``covariance`` cover the encodings' columns, in standardised units."""

    response: Response
    roles: RowRoles
    encodings: tuple[PartEncoding, PartEncoding]
    coef: tuple[Floats, Floats]
    covariance: Floats | None
    n_features: int
    # Every column that was a candidate or has a role; all must be finite in new data.
    inputs: Indices
    # Present even without splines, for its degrees of freedom.
    smoothing: SmoothingPenalty
    # None for a model saved in format 1.
    seen: Seen | None
    weight_type: str
    # The labels of a data frame's columns, if they were not text.
    other_labels: list[Any] | None

    def designs(self, table: Table) -> JointDesign:
        return JointDesign(*(encoding.transform(table) for encoding in self.encodings))

    def problem(self, data: Observations) -> Problem:
        """The model's own columns on a sample."""
        table, y, weights, _ = data.counted_as(self.weight_type)
        offset, var_weights = self.roles.offset(table), self.roles.var_weights(table)
        is_sampled = self.weight_type == "sampling"
        return Problem(
            self.designs(table),
            Likelihood(self.response, y, weights, offset, var_weights, is_sampled=is_sampled),
            self.smoothing if self.smoothing.precision.any() else None,
        )

    def predictor(self, part: int, table: Table) -> Floats:
        offset = self.roles.offset(table) if part == MEAN else self.response.dispersion_offset
        return self.encodings[part].transform(table).predict(self.coef[part]) + offset

    def _layout(self) -> tuple[Indices, int, int]:
        """The coefficients' places in both parts' (intercept, ``coef_``), and those lengths."""
        mean, dispersion = (
            encoding.n_user_coefficients(self.n_features) for encoding in self.encodings
        )
        coef_indices = [
            self.encodings[MEAN].coef_indices(),
            mean + self.encodings[DISPERSION].coef_indices(),
        ]
        return np.concatenate(coef_indices), mean, dispersion

    def to_user_units(self) -> Floats:
        return block_diag(*(encoding.to_user_units() for encoding in self.encodings))

    def _user_covariance(self) -> Floats:
        convert = self.to_user_units()
        if self.covariance is None:
            return np.diag(np.where(convert.any(axis=1), np.inf, 0.0))
        return convert @ self.covariance @ convert.T

    def estimates(self) -> tuple[Estimates, Estimates]:
        coef_indices, cut, rest = self._layout()
        value, std_error = np.zeros((2, cut + rest))
        pairs = zip(self.encodings, self.coef, strict=True)
        value[coef_indices] = np.concatenate([part.to_user_units() @ coef for part, coef in pairs])
        value[cut] += self.response.dispersion_offset
        std_error[coef_indices] = np.sqrt(np.abs(self._user_covariance().diagonal()))
        return Estimates(value[:cut], std_error[:cut]), Estimates(value[cut:], std_error[cut:])

    def full_covariance(self) -> Floats:
        coef_indices, cut, rest = self._layout()
        check_size(cut + rest, _TooLargeError)
        full = np.zeros((cut + rest, cut + rest))
        full[np.ix_(coef_indices, coef_indices)] = self._user_covariance()
        return full

    def _by_feature(self, part: int, values: Floats, total: bool) -> Floats:
        """Per-column values of the joint design, as a total or a mean for each column of X."""
        encoding = self.encodings[part]
        own = np.split(values, [self.coef[MEAN].size])[part][encoding.has_intercept :]
        source_columns = encoding.source_columns[encoding.has_intercept :]
        sums = np.bincount(source_columns, own, self.n_features).astype(float)
        return (
            sums
            if total
            else sums / np.maximum(np.bincount(source_columns, None, self.n_features), 1)
        )

    def edf(self, part: int) -> Floats:
        return self._by_feature(part, self.smoothing.edf, total=True)

    def smoothing_strength(self, part: int) -> Floats:
        return self._by_feature(part, self.smoothing.strength, total=False)

    def importances(self, standardised: Floats) -> Floats:
        """Each column's share of the norms of its coefficients, given in information units."""
        squares = sum(self._by_feature(part, standardised**2, True) for part in (MEAN, DISPERSION))
        sizes = np.sqrt(squares)
        return sizes / (sizes.sum() or 1)
