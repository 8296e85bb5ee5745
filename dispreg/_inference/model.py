"""A fitted model: all that is needed after ``fit``, and no training rows."""

import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dispreg._checks import POSITIVE, Range
from dispreg._design.encoding import PartEncoding, RowRoles
from dispreg._design.joint import DISPERSION, MEAN, JointDesign
from dispreg._design.matrix import check_size
from dispreg._design.table import Table
from dispreg._solver.likelihood import Likelihood, Response
from dispreg._solver.problem import Problem, Smoothing
from dispreg._typing import Floats, Indices
from dispreg.families import Family


class Estimates(NamedTuple):
    """One part's intercept, then its coefficient for every column of X, in X's units."""

    value: Floats
    std_error: Floats


def _confined(values: Floats, allowed: Range, part: str) -> Floats:
    if allowed.low < values.min() and values.max() < allowed.high:
        return values
    outside = ~allowed.contains(values)
    values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
    warnings.warn(
        f"The {part} leaves its range {allowed} in {outside.sum()} of {values.size} rows, first "
        f"at row {outside.argmax()}, and was clipped. They lie far from the training data, or "
        f"{part}_link does not keep it in range.",
        stacklevel=5,
    )
    return np.where(outside, allowed._clip(values), values)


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
    smoothing: Smoothing

    def designs(self, table: Table) -> JointDesign:
        return JointDesign(*(encoding.transform(table) for encoding in self.encodings))

    def problem(self, table: Table, y: Floats, weights: Floats) -> Problem:
        """The model's own columns on a sample. Rows without weight are left out."""
        offset, var_weights = self.roles.offset(table), self.roles.var_weights(table)
        likelihood = Likelihood(self.response, y, weights, offset, var_weights)
        problem = Problem(
            self.designs(table),
            likelihood,
            self.smoothing if self.smoothing.roughness.any() else None,
        )
        return problem if weights.all() else problem.take_rows(np.flatnonzero(weights))

    def predictor(self, part: int, table: Table) -> Floats:
        offset = self.roles.offset(table) if part == MEAN else self.response.dispersion_offset
        return self.encodings[part].transform(table).predict(self.coef[part]) + offset

    def mu(self, table: Table) -> Floats:
        with np.errstate(all="ignore"):
            mu = self.response.mean_link.inverse(self.predictor(MEAN, table))
        return _confined(mu, self.response.mean_range, "mean")

    def phi(self, table: Table) -> Floats:
        with np.errstate(all="ignore"):
            phi = self.response.dispersion_link.inverse(self.predictor(DISPERSION, table))
        return _confined(phi, POSITIVE, "dispersion")

    def mean(self, table: Table) -> Floats:
        mu, family = self.mu(table), self.response.family
        if type(family).mean is Family.mean:  # the dispersion, which may warn, is not needed
            return mu
        phi = self.phi(table) / self.roles.var_weights(table)
        with np.errstate(all="ignore"):
            return _confined(family.mean(mu, phi), self.response.mean_range, "mean")

    def _layout(self) -> tuple[Indices, int, int]:
        """The coefficients' places in both parts' (intercept, ``coef_``), and those lengths."""
        mean, dispersion = (encoding.n_slots(self.n_features) for encoding in self.encodings)
        slots = [self.encodings[MEAN].slots(), mean + self.encodings[DISPERSION].slots()]
        return np.concatenate(slots), mean, dispersion

    def to_user_units(self) -> Floats:
        return block_diag(*(encoding.to_user_units() for encoding in self.encodings))

    def _user_covariance(self) -> Floats:
        convert = self.to_user_units()
        if self.covariance is None:
            return np.diag(np.where(convert.any(axis=1), np.inf, 0.0))
        return convert @ self.covariance @ convert.T

    def estimates(self) -> tuple[Estimates, Estimates]:
        slots, cut, rest = self._layout()
        value, std_error = np.zeros((2, cut + rest))
        pairs = zip(self.encodings, self.coef, strict=True)
        value[slots] = np.concatenate([part.to_user_units() @ coef for part, coef in pairs])
        value[cut] += self.response.dispersion_offset
        std_error[slots] = np.sqrt(np.abs(self._user_covariance().diagonal()))
        return Estimates(value[:cut], std_error[:cut]), Estimates(value[cut:], std_error[cut:])

    def full_covariance(self) -> Floats:
        slots, cut, rest = self._layout()
        check_size(cut + rest)
        full = np.zeros((cut + rest, cut + rest))
        full[np.ix_(slots, slots)] = self._user_covariance()
        return full

    def _by_feature(self, part: int, values: Floats, total: bool) -> Floats:
        """Per-column values of the joint design, as a total or a mean for each column of X."""
        encoding = self.encodings[part]
        own = np.split(values, [self.coef[MEAN].size])[part][encoding.has_intercept :]
        owners = encoding.owners[encoding.has_intercept :]
        sums = np.bincount(owners, own, self.n_features).astype(float)
        return sums if total else sums / np.maximum(np.bincount(owners, None, self.n_features), 1)

    def edf(self, part: int) -> Floats:
        return self._by_feature(part, self.smoothing.degrees, total=True)

    def smoothing_strength(self, part: int) -> Floats:
        return self._by_feature(part, self.smoothing.strength, total=False)
