"""A family and its links, as per-row scores and weights on the two linear predictors."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from dispreg._checks import Range
from dispreg._kernels.chain import chain, within
from dispreg._links import Link
from dispreg._solver.barriers import mean_barrier
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family, LikelihoodTerms

_PLAIN = (1.0, 0.0)


class RowTerms(NamedTuple):
    """All that the solver asks of the rows. Each row is weighted by its share of the sample.

    Pairs are (mean, dispersion) and triples (mean, mixed, dispersion).
    """

    objective: float
    score: tuple[Floats, Floats]
    observed: tuple[Floats, Floats, Floats]
    expected: tuple[Floats, Floats, Floats]

    def information(self, part: int) -> Floats:
        return self.expected[2 * part]


@dataclass(frozen=True)
class Response:
    """How the two linear predictors give the distribution of y."""

    family: Family
    mean_link: Link
    dispersion_link: Link
    # Its predictor has no coefficients when the dispersion is fixed, and is this constant.
    dispersion_offset: float = 0.0

    @cached_property
    def mean_range(self) -> Range:
        return replace(self.family.response_range, closed=False)


def _rows(values: PerRow, rows: Indices | slice) -> PerRow:
    return values[rows] if np.ndim(values) else values


class Adjustment(NamedTuple):
    """REML's change to the dispersion's rows, with the leverages held still."""

    score: Floats
    information_kept: Floats


@dataclass(frozen=True)
class Likelihood:
    """The mean log-likelihood of a sample. ``weights`` count repetitions."""

    response: Response
    y: Floats
    weights: Floats
    offset: PerRow
    var_weights: PerRow
    adjustment: Adjustment | None = None
    exact_information: bool = False
    # Whether the scores are the objective's derivatives.
    is_gradient: ClassVar[bool] = True
    # Rows are evaluated in blocks, so that the formulas' temporaries stay in the cache.
    block_rows: ClassVar[int] = 8192

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def share(self) -> Floats:
        return self.weights / self.n

    @cached_property
    def _constant(self) -> float:
        return float(
            np.sum(self.weights * self.response.family.log_constant(self.y, self.var_weights))
        )

    def total(self, objective: float) -> float:
        """The full log-likelihood at an objective value."""
        return self.n * objective + self._constant

    def take_rows(self, rows: Indices | slice) -> Self:
        offset, var_weights = _rows(self.offset, rows), _rows(self.var_weights, rows)
        return replace(
            self, y=self.y[rows], weights=self.weights[rows], offset=offset, var_weights=var_weights
        )

    def _terms(self, mu: Floats, phi: Floats) -> LikelihoodTerms:
        family = self.response.family
        terms = family.likelihood_terms(self.y, mu, phi)
        if self.exact_information and family._guesses_information:
            terms = terms._replace(expected=family._information(mu, phi))
        if (barrier := family._barrier(self.y, phi)) is None:
            return terms
        (value, score, observed, expected), (cost, slope, bend) = terms, barrier
        return LikelihoodTerms(
            value - cost,
            (score[0], score[1] - slope),
            (*observed[:2], observed[2] + bend),
            (*expected[:2], expected[2] + bend),
        )

    @cached_property
    def _blocks(self) -> list[Self]:
        starts = range(0, self.y.size, self.block_rows)
        return [self.take_rows(slice(start, start + self.block_rows)) for start in starts]

    def _fill(self, block: Self, start: int, eta: Floats, zeta: Floats, out: Floats) -> float:
        """Write a block's derivatives, and return its part of the objective."""
        response, rows = self.response, slice(start, start + block.y.size)
        eta, zeta = eta[rows] + block.offset, zeta[rows] + response.dispersion_offset
        mu, phi = response.mean_link.inverse(eta), response.dispersion_link.inverse(zeta)
        allowed = response.mean_range
        if not (within(mu, allowed.low, allowed.high) and within(phi, 0, math.inf)):
            return math.nan
        value, score, observed, expected = block._terms(mu, phi / block.var_weights)
        barrier = mean_barrier(block.y, mu, response.family.response_range, self._typical_mean)
        if barrier is not None:
            value, score = value - barrier[0], (score[0] - barrier[1], score[1])
            observed = (observed[0] + barrier[2], *observed[1:])
            expected = (expected[0] + barrier[2], *expected[1:])
        slopes = (
            *(response.mean_link.slopes(eta, mu) or _PLAIN),
            *(response.dispersion_link.log_slopes(zeta, phi) or _PLAIN),
        )
        return chain(
            (self.share[rows], value, *score, *observed, *expected, *slopes), out, start, mu.size
        )

    def evaluate(self, eta: Floats, zeta: Floats) -> RowTerms | None:
        """None where a parameter leaves its range or the likelihood is not finite."""
        out, objective = np.empty((8, self.y.size)), 0.0
        for index, block in enumerate(self._blocks if self.y.size > self.block_rows else [self]):
            objective += self._fill(block, index * self.block_rows, eta, zeta, out)
            if not math.isfinite(objective):
                return None
        if self.adjustment is not None:
            objective += float(self.adjustment.score @ zeta)
            out[1] += self.adjustment.score
            out[7] *= self.adjustment.information_kept
        expected = out[5], out[6], out[7]
        # Scores that are no gradient have no curvature but their expected one.
        observed = (out[2], out[3], out[4]) if self.is_gradient else expected
        return RowTerms(objective, (out[0], out[1]), observed, expected)

    def parameters(self, eta: Floats, zeta: Floats) -> tuple[Floats, Floats, list[PerRow]]:
        """Each row's mu and its phi over its ``var_weights``, and the slopes of mu and log(phi)."""
        response = self.response
        eta, zeta = eta + self.offset, zeta + response.dispersion_offset
        mu, phi = response.mean_link.inverse(eta), response.dispersion_link.inverse(zeta)
        slopes = response.mean_link.slopes(eta, mu), response.dispersion_link.log_slopes(zeta, phi)
        return mu, phi / self.var_weights, [1.0 if each is None else each[0] for each in slopes]

    def scaled_deviances(self, eta: Floats, zeta: Floats) -> Floats:
        return (
            self.response.family._deviance_residuals(self.y, *self.parameters(eta, zeta)[:2]) ** 2
        )

    def barrier_scores(self, eta: Floats, zeta: Floats) -> Floats | None:
        """The part of each row's mean score that comes from the barrier, if any does."""
        mu, _, (slope, _) = self.parameters(eta, zeta)
        barrier = mean_barrier(self.y, mu, self.response.family.response_range, self._typical_mean)
        return None if barrier is None else -self.share * barrier[1] * slope

    def boundary_note(self, zeta: Floats) -> str | None:
        phi = self.response.dispersion_link.inverse(zeta) / self.var_weights
        return self.response.family._boundary_note(self.y, phi)

    @cached_property
    def _centre(self) -> float:
        return self.response.family._initial_mean(self.y, self.weights)

    @cached_property
    def _typical_size(self) -> float:
        return float(np.sqrt(self.share @ self.y**2)) or 1.0

    def improve_start(self, point: Any) -> Any:
        """A better point to start from than the constant model, if the scores need one."""
        return point

    def _dispersion_guess(self, mu: Floats) -> float:
        return float(
            self.share @ (self.response.family._row_dispersions(self.y, mu) * self.var_weights)
        )

    @cached_property
    def _typical_mean(self) -> float:
        allowed, mean = self.response.mean_range, self._centre
        if allowed.contains(mean):
            return mean
        nudge = 0.5 / max(self.n, 2)  # every y lies on an end of the range
        return float(np.clip(mean, allowed.low + nudge, allowed.high - nudge))

    def initial_mean_predictor(self) -> float:
        return float(self.response.mean_link(self._typical_mean) - np.sum(self.share * self.offset))

    def initial_dispersion_predictor(self, eta: Floats) -> float:
        mu = self.response.mean_link.inverse(eta + self.offset)
        return float(self.response.dispersion_link(self._dispersion_guess(mu) or 1.0))

    @cached_property
    def grain(self) -> float:
        """The rounding error to expect in the mean's linear predictor."""
        link = self.response.mean_link
        eta = np.array([link(self._typical_mean)])
        slopes = link.slopes(eta, link.inverse(eta))
        size = self._typical_size
        in_predictor = size if slopes is None else size / np.abs(slopes[0])
        return float(np.finfo(float).eps * (np.abs(eta) + in_predictor)[0])
