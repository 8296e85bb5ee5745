"""A family and its links, as per-row scores and weights on the two linear predictors."""

import math
import operator
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import Range
from dispreg._kernels.chain import chain, within
from dispreg._linalg.joint import DISPERSION
from dispreg._objective.barriers import mean_barrier
from dispreg._objective.rows import RowTerms
from dispreg._parallel import PIECE_ROWS, pieces, total
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family, LikelihoodTerms
from dispreg.families._links import Link

_PLAIN = (1.0, 0.0)
# Where each row takes long, few are enough to be worth a thread.
COSTLY_PIECE_ROWS = 1 << 12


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


def some_rows(values: PerRow, rows: Indices | slice) -> PerRow:
    return values[rows] if np.ndim(values) else values


def _is_just(values: PerRow, number: float) -> bool:
    return type(values) is float and values == number


def _shifted(predictor: Floats, offset: PerRow) -> Floats:
    return predictor if _is_just(offset, 0) else predictor + offset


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
    # Whether the weights are sampling weights instead, scaled to the effective sample size.
    is_sampled: bool = False
    # Whether the scores are the objective's derivatives.
    is_gradient: ClassVar[bool] = True

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def family(self) -> Family:
        """The family of these rows, each of which averages its ``var_weights`` units."""
        return self.response.family._averaging(self.var_weights)

    @cached_property
    def share(self) -> Floats:
        return self.weights / self.n

    @cached_property
    def _constant(self) -> float:
        constants = self.response.family.log_constant(self.y, self.var_weights)
        return float(np.sum(self.weights * constants))

    def total(self, objective: float) -> float:
        """The full log-likelihood at an objective value."""
        return self.n * objective + self._constant

    def take_rows(self, rows: Indices | slice) -> Self:
        offset, var_weights = some_rows(self.offset, rows), some_rows(self.var_weights, rows)
        return replace(
            self, y=self.y[rows], weights=self.weights[rows], offset=offset, var_weights=var_weights
        )

    def _terms(self, mu: Floats, phi: Floats) -> LikelihoodTerms:
        family = self.family
        terms = family.likelihood_terms(self.y, mu, phi)
        if self.exact_information and family._guesses_information:
            terms = terms._replace(expected=family._information(mu, phi))
        if (barrier := family._barrier(self.y, mu, phi)) is None:
            return terms
        score, observed, expected = (
            tuple(map(operator.add, *pair)) for pair in zip(terms[1:], barrier[1:], strict=True)
        )
        return LikelihoodTerms(terms.value + barrier.value, score, observed, expected)

    def _piece_rows(self, wanted: int) -> int:
        return COSTLY_PIECE_ROWS if self.response.family._sums_series else wanted

    @cached_property
    def _cuts(self) -> dict[int, list[tuple[slice, Self]]]:
        return {}

    def pieces(self, wanted_rows: int = PIECE_ROWS) -> list[tuple[slice, Self]]:
        """Rows that are evaluated together, and their likelihood. Empty if all of them are."""
        if wanted_rows not in self._cuts:
            spans = pieces(self.y.size, self._piece_rows(wanted_rows))
            self._cuts[wanted_rows] = [(s, self.take_rows(s)) for s in spans if len(spans) > 1]
        return self._cuts[wanted_rows]

    def _linked(self, eta: Floats, zeta: Floats) -> tuple[Floats, Floats, tuple[PerRow, ...]]:
        """mu, phi over the ``var_weights``, and two derivatives of mu and then two of log(phi)."""
        mean, dispersion = self.response.mean_link, self.response.dispersion_link
        eta, zeta = _shifted(eta, self.offset), _shifted(zeta, self.response.dispersion_offset)
        mu, phi = mean.inverse(eta), dispersion.inverse(zeta)
        slopes = *(mean.slopes(eta, mu) or _PLAIN), *(dispersion.log_slopes(zeta, phi) or _PLAIN)
        return mu, phi if _is_just(self.var_weights, 1) else phi / self.var_weights, slopes

    def fill(self, piece: tuple[slice, Self], eta: Floats, zeta: Floats, out: RowTerms) -> float:
        """Write a piece's derivatives, and return its part of the objective."""
        (span, own), allowed = piece, self.response.mean_range
        mu, phi, slopes = own._linked(eta, zeta)
        if not (within(mu, allowed.low, allowed.high) and within(phi, 0, math.inf)):
            return math.nan
        value, score, observed, expected = own._terms(mu, phi)
        barrier = mean_barrier(own.y, mu, self.response.family.response_range, self._typical_mean)
        if barrier is not None:
            value, score = value - barrier[0], (score[0] - barrier[1], score[1])
            observed = (observed[0] + barrier[2], *observed[1:])
            expected = (expected[0] + barrier[2], *expected[1:])
        inputs = self.share[span], value, *score, *observed, *expected, *slopes
        objective = chain(inputs, out.information, out.rest, span.start, mu.size)
        if self.adjustment is not None:
            objective += float(self.adjustment.score[span] @ zeta)
            out.score[DISPERSION, span] += self.adjustment.score[span]
            out.information[DISPERSION, span] *= self.adjustment.information_kept[span]
        return objective

    def evaluate(self, eta: Floats, zeta: Floats) -> RowTerms | None:
        """None where a parameter leaves its range or the likelihood is not finite."""
        out = RowTerms.empty(self.y.size, self.is_gradient)
        if cut := self.pieces():
            objective = total(lambda p: self.fill(p, eta[p[0]], zeta[p[0]], out), cut)
        else:
            objective = self.fill((slice(0, None), self), eta, zeta, out)
        return RowTerms(objective, *out[1:]) if math.isfinite(objective) else None

    def parameters(self, eta: Floats, zeta: Floats) -> tuple[Floats, Floats, tuple[PerRow, ...]]:
        """Each row's mu and its phi over its ``var_weights``, and the slopes of mu and log(phi)."""
        mu, phi, slopes = self._linked(eta, zeta)
        return mu, phi, slopes[::2]

    def scaled_deviances(self, eta: Floats, zeta: Floats) -> Floats:
        mu, phi, _ = self._linked(eta, zeta)
        return self.family._deviance_residuals(self.y, mu, phi) ** 2

    @property
    def has_mean_barrier(self) -> bool:
        return self.response.family.response_range.closed

    def barrier_scores(self, eta: Floats, zeta: Floats) -> Floats | None:
        """The part of each row's mean score that comes from the barrier, if any does."""
        mu, _, (slope, _) = self.parameters(eta, zeta)
        barrier = mean_barrier(self.y, mu, self.response.family.response_range, self._typical_mean)
        return None if barrier is None else -self.share * barrier[1] * slope

    @cached_property
    def _centre(self) -> float:
        return self.response.family._initial_mean(self.y, self.weights)

    @cached_property
    def _typical_size(self) -> float:
        return float(np.sqrt(self.share @ self.y**2)) or 1.0

    def for_start(self, mu: Floats, n_coefficients: int) -> tuple[Self, float]:
        """Scores with a single root, and the phi that they hold. A gradient needs none."""
        raise NotImplementedError

    def _dispersion_guess(self, mu: Floats) -> float:
        guesses = self.family._row_dispersions(self.y, mu)
        return float(self.share @ (guesses * self.var_weights))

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
    def rounding_error(self) -> float:
        """The rounding error to expect in the mean's linear predictor."""
        link = self.response.mean_link
        eta = np.array([link(self._typical_mean)])
        slopes = link.slopes(eta, link.inverse(eta))
        size = self._typical_size
        in_predictor = size if slopes is None else size / np.abs(slopes[0])
        return float(np.finfo(float).eps * (np.abs(eta) + in_predictor)[0])
