"""A family and its links, as each row's scores and information on the linear predictors."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import Range
from dispreg._distributions.links import Link
from dispreg._kernels.chain import chain, within
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs, score_products
from dispreg._parallel import PIECE_ROWS, pieces, total
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families import Family, LikelihoodTerms, Limit

_IDENTITY = (1.0, 0.0)  # a link's first and second derivative
# Where each row takes long, few are enough to be worth a thread.
COSTLY_PIECE_ROWS = 1 << 12
# The barrier starts at this fraction of a typical mean's distance from the end of its range.
_BARRIER_ONSET = 1e-5
_BARRIER_HEIGHT = 1e-8


@dataclass(frozen=True)
class Response:
    """How the linear predictors give the distribution of y."""

    family: Family
    mean_link: Link
    dispersion_link: Link
    # Its predictor has no coefficients when the dispersion is fixed, and is this constant.
    dispersion_offset: float = 0.0

    @cached_property
    def mean_range(self) -> Range:
        """The values that the expectation of y may take."""
        return replace(self.family.response_range, closed=False)

    @cached_property
    def mu_range(self) -> Range:
        """The values that the parameter mu may take."""
        return replace(self.family.mu_range or self.mean_range, closed=False)

    @cached_property
    def mean_needs_var_weights(self) -> bool:
        """Whether the expectation of y changes with the ``var_weights``, as a lognormal's does."""
        if self.family.mean_is_mu:
            return False
        var_weights = np.array([1.0, 2.0])
        shape = [np.full(2, parameter.start) for parameter in self.family.shape_parameters]
        family = self.family.with_var_weights(var_weights).with_shape(shape)
        first, second = family.mean(np.full(2, 0.5), 0.5 / var_weights)
        return not math.isclose(first, second, rel_tol=1e-12)

    @cached_property
    def part_names(self) -> list[str]:
        return ["mean", "dispersion", *(each.name for each in self.family.shape_parameters)]

    @cached_property
    def links(self) -> list[Link]:
        shape = [each.link for each in self.family.shape_parameters]
        return [self.mean_link, self.dispersion_link, *shape]


class RowParameters(NamedTuple):
    """The family at each row's shape, ``mu``, and ``phi`` divided by the ``var_weights``.

    ``derivatives`` has, for each part, the first and the second derivative along its predictor
    of what the family differentiates in.
    """

    family: Family
    mu: Floats
    phi: Floats
    derivatives: tuple[PerRow, ...]


class RowTerms(NamedTuple):
    """Each row's derivatives on the linear predictors, times its case weight.

    ``information`` is each part's expected one. It outlives the ``rest``, whose layout the
    ``chain`` kernel gives.
    """

    objective: float
    information: Floats
    rest: Floats

    @classmethod
    def empty(cls, n_parts: int, n_rows: int) -> "RowTerms":
        n_rest = n_parts * (n_parts + 1)
        return cls(np.nan, np.empty((n_parts, n_rows)), np.empty((n_rest, n_rows)))

    @property
    def score(self) -> Floats:
        return self.rest[: len(self.information)]

    @property
    def observed(self) -> Floats:
        n_parts = len(self.information)
        return self.rest[n_parts : n_parts + len(self.rest) // 2]

    @property
    def expected(self) -> list[Floats]:
        n_parts = len(self.information)
        mixed = iter(self.rest[n_parts + len(self.rest) // 2 :])
        return [self.information[a] if a == b else next(mixed) for a, b in part_pairs(n_parts)]

    def scale_information(self, part: int, factor: Floats, rows: slice = slice(None)) -> None:
        """Multiply one part's expected information by a factor, in place.

        Its entries with the other parts take the factor's square root. Each row's matrix would
        otherwise stop being positive definite where two parameters are strongly correlated.
        """
        for pair, entries in zip(part_pairs(len(self.information)), self.expected, strict=True):
            if pair == (part, part):
                entries[rows] *= factor
            elif part in pair:
                entries[rows] *= np.sqrt(factor)


class Adjustment(NamedTuple):
    """REML's change, with the leverages held still.

    ``score`` has a row for each part but the mean. The information kept is the dispersion's.
    """

    score: Floats
    information_kept: Floats


def some_rows(values: PerRow, rows: Indices | slice) -> PerRow:
    return values[rows] if np.ndim(values) else values


def _is_just(values: PerRow, number: float) -> bool:
    return type(values) is float and values == number


def _shifted(predictor: Floats, offset: PerRow) -> Floats:
    return predictor if _is_just(offset, 0) else predictor + offset


def _added(terms: LikelihoodTerms, extra: LikelihoodTerms, first: int) -> LikelihoodTerms:
    """``extra`` has the derivatives in some consecutive parts, from the ``first`` on."""
    score, observed, expected = map(list, terms[1:])
    pairs = part_pairs(len(score))
    for part, each in enumerate(extra.score, first):
        score[part] = score[part] + each
    for index, (a, b) in enumerate(part_pairs(len(extra.score))):
        place = pairs.index((first + a, first + b))
        observed[place] = observed[place] + extra.observed[index]
        expected[place] = expected[place] + extra.expected[index]
    return LikelihoodTerms(terms.value + extra.value, tuple(score), tuple(observed), expected)


def _less_cost(terms: LikelihoodTerms, part: int, *cost: Floats) -> LikelihoodTerms:
    """Given a cost in one part, its slope, and its observed and expected curvature."""
    value, slope, observed, expected = cost
    return _added(terms, LikelihoodTerms(-value, (-slope,), (observed,), (expected,)), part)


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
    # That of a larger sample which these rows are part of, so that they share its barrier.
    typical_mean: float | None = None

    # Whether the scores are the objective's derivatives.
    is_gradient: ClassVar[bool] = True
    # The shortest step over which the information may be differenced, in information units.
    least_difference_step: ClassVar[float] = 0.0

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def family(self) -> Family:
        """The family of these rows, each of which averages its ``var_weights`` units."""
        return self.response.family.with_var_weights(self.var_weights)

    @cached_property
    def case_weights(self) -> Floats:
        """The weights, scaled to sum to 1."""
        return self.weights / self.n

    @cached_property
    def _constant(self) -> float:
        constants = self.response.family.log_constant(self.y, self.var_weights)
        return float(np.sum(self.weights * constants))

    @cached_property
    def informative_rows(self) -> Mask:
        """The rows whose y is inside its range, or all the rows if there is no such y.

        A y at an end of its range may say next to nothing of mu, as a zero does in a zero-adjusted
        family. Such rows are often the majority.
        """
        is_inside = self.response.mean_range.contains(self.y)
        return is_inside if is_inside.any() else ~is_inside

    def scores_vanish_far_from_y(self, predictors: Callable[[], list[Floats]]) -> bool:
        """Whether small scores may come from rejecting the rows, and not from fitting them."""
        return False

    def has_left_its_domain(self, predictors: Sequence[Floats]) -> bool:
        """Whether the scores could no longer pull the parameters back from here."""
        return False

    @property
    def weights_show_change(self) -> bool:
        """Whether the curvature is steady wherever the rows' expected information is.

        It is not along the ridges that shape parameters make. There, old information matrices
        tripled the last steps of a Tweedie fit.
        """
        return not self.family.shape_parameters

    def total(self, objective: float) -> float:
        """The full log-likelihood at an objective value."""
        return self.n * objective + self._constant

    def take_rows(self, rows: Indices | slice) -> Self:
        offset = some_rows(self.offset, rows)
        var_weights = some_rows(self.var_weights, rows)
        return replace(
            self, y=self.y[rows], weights=self.weights[rows], offset=offset, var_weights=var_weights
        )

    def _piece_rows(self, wanted: int) -> int:
        return COSTLY_PIECE_ROWS if self.response.family.sums_series else wanted

    @cached_property
    def _cuts(self) -> dict[int, list[tuple[slice, Self]]]:
        return {}

    def pieces(self, wanted_rows: int = PIECE_ROWS) -> list[tuple[slice, Self]]:
        """Rows that are evaluated together, and their likelihood. Empty if all of them are."""
        if wanted_rows not in self._cuts:
            spans = pieces(self.y.size, self._piece_rows(wanted_rows))
            self._cuts[wanted_rows] = [(s, self.take_rows(s)) for s in spans if len(spans) > 1]
        return self._cuts[wanted_rows]

    def parameters(self, eta: Floats, zeta: Floats, *shape: Floats) -> RowParameters:
        """At the predictors of the mean, of the dispersion and of any further parts."""
        response, family = self.response, self.family
        eta = _shifted(eta, self.offset)
        zeta = _shifted(zeta, response.dispersion_offset)
        mu = response.mean_link.inverse(eta)
        phi = response.dispersion_link.inverse(zeta)
        derivatives: tuple[PerRow, ...] = response.mean_link.derivatives(eta, mu) or _IDENTITY
        derivatives += response.dispersion_link.log_derivatives(zeta, phi) or _IDENTITY
        if shape:
            family = family.with_shape(family.shape_from_predictors(shape))
            derivatives += _IDENTITY * len(shape)
        if not _is_just(self.var_weights, 1):
            phi = phi / self.var_weights
        return RowParameters(family, mu, phi, derivatives)

    def _family_terms(self, family: Family, mu: Floats, phi: Floats) -> LikelihoodTerms:
        return family.likelihood_terms(self.y, mu, phi)

    def _terms(self, family: Family, mu: Floats, phi: Floats) -> LikelihoodTerms:
        terms = self._family_terms(family, mu, phi)
        if terms.expected is None:
            terms = terms._replace(expected=score_products(terms.score))
        elif self.exact_information and family.guesses_information:
            terms = terms._replace(expected=family.expected_information(mu, phi))
        barrier = family.barrier_terms(self.y, mu, phi)
        return terms if barrier is None else _added(terms, barrier, MEAN)

    def limits_reached(self, predictors: Sequence[Floats]) -> Iterator[tuple[int, Limit, Floats]]:
        """Each limit of a shape parameter that some rows are beyond, with its part and its cost."""
        for part, parameter in enumerate(self.family.shape_parameters, SHAPE):
            for limit in parameter.active_limits:
                if (cost := limit.cost(predictors[part])) is not None:
                    yield part, limit, cost

    def mean_barrier(self, y: Floats, mu: Floats) -> Floats | None:
        """A cost that stops mu short of an end of its range, and its two derivatives in mu.

        A group of zero counts takes its coefficient to minus infinity, while the likelihood
        hardly changes. A faint cost near that end gives the fit a maximum, so that the other
        coefficients are found as usual. For any ordinary mean it is nothing, and this is None.
        """
        y_range = self.response.family.response_range
        mu_range = self.response.mu_range
        found = None
        ends = (y_range.low, mu_range.low, np.min), (y_range.high, mu_range.high, np.max)
        for y_end, end, nearest in ends:
            if not (y_range.closed and math.isfinite(end)):
                continue
            onset = _BARRIER_ONSET * abs(self.typical_mu - end)
            if abs(nearest(mu) - end) < onset:
                distance = mu - end
                ratio = np.abs(distance) / onset
                cost = np.array([ratio - 1 - np.log(ratio), (ratio - 1) / distance, distance**-2])
                cost *= _BARRIER_HEIGHT * ((y == y_end) & (ratio < 1))
                found = cost if found is None else found + cost
        return found

    def barrier_scores(
        self, predictors: Callable[[], list[Floats]], information: Floats
    ) -> Floats | None:
        """What holds each row's mean back from running further, if anything does."""
        if not self.response.family.response_range.closed:
            return None
        _, mu, _, derivatives = self.parameters(*predictors())
        barrier = self.mean_barrier(self.y, mu)
        return None if barrier is None else -self.case_weights * barrier[1] * derivatives[0]

    def fill(self, piece: tuple[slice, Self], predictors: Sequence[Floats], out: RowTerms) -> float:
        """Write a piece's derivatives, and return its part of the objective."""
        span, own = piece
        family, mu, phi, derivatives = own.parameters(*predictors)
        allowed = self.response.mu_range
        if not (within(mu, allowed.low, allowed.high) and within(phi, 0, math.inf)):
            return math.nan
        terms = own._terms(family, mu, phi)
        if (barrier := self.mean_barrier(own.y, mu)) is not None:
            terms = _less_cost(terms, MEAN, *barrier, barrier[2])
        for part, _, cost in self.limits_reached(predictors):
            terms = _less_cost(terms, part, *cost)
        value, score, observed, expected = terms
        inputs = self.case_weights[span], value, *score, *observed, *expected, *derivatives
        objective = chain(inputs, out.information, out.rest, span.start, mu.size)
        if self.adjustment is not None:
            objective += sum(map(np.dot, self.adjustment.score[:, span], predictors[DISPERSION:]))
            out.score[DISPERSION:, span] += self.adjustment.score[:, span]
            out.scale_information(DISPERSION, self.adjustment.information_kept[span], span)
        return objective

    def evaluate(self, *predictors: Floats) -> RowTerms | None:
        """None where a parameter leaves its range or the likelihood is not finite."""
        out = RowTerms.empty(len(predictors), self.y.size)
        if cut := self.pieces():
            objective = total(lambda p: self.fill(p, [each[p[0]] for each in predictors], out), cut)
        else:
            objective = self.fill((slice(0, None), self), predictors, out)
        return RowTerms(objective, out.information, out.rest) if math.isfinite(objective) else None

    def scaled_deviances(self, *predictors: Floats) -> Floats:
        family, mu, phi, _ = self.parameters(*predictors)
        return family.deviance_residuals(self.y, mu, phi) ** 2

    @cached_property
    def _centre(self) -> float:
        return self.response.family.initial_mu(self.y, self.weights)

    @cached_property
    def _typical_size(self) -> float:
        return float(np.sqrt(self.case_weights @ self.y**2)) or 1.0

    @cached_property
    def typical_mu(self) -> float:
        if self.typical_mean is not None:
            return self.typical_mean
        allowed = self.response.mu_range
        if allowed.contains(self._centre):
            return self._centre
        nudge = 0.5 / max(self.n, 2)  # every y lies on an end of the range
        return float(np.clip(self._centre, allowed.low + nudge, allowed.high - nudge))

    def for_start(self, mu: Floats, n_coefficients: int) -> tuple[Self, float]:
        """Scores with a single root, and the phi that they hold. A gradient needs none."""
        raise NotImplementedError

    @property
    def _starting_family(self) -> Family:
        starts = [np.full(self.y.size, each) for each in self._initial_shape]
        return self.family.with_shape(self.family.shape_from_predictors(starts))

    @cached_property
    def _initial_shape(self) -> list[float]:
        return self.family.initial_shape(self.y, self.weights)

    def _dispersion_guess(self, mu: Floats) -> float:
        guesses = self._starting_family.row_dispersions(self.y, mu)
        return float(self.case_weights @ (guesses * self.var_weights))

    def initial_mean_predictor(self) -> float:
        offset = np.sum(self.case_weights * self.offset)
        return float(self.response.mean_link(self.typical_mu) - offset)

    def initial_predictor(self, part: int, eta: Floats) -> float:
        """A constant start for any other part, given the mean's predictor."""
        links = self.response.links
        if part == DISPERSION:
            return float(
                links[part](self._dispersion_guess(links[MEAN].inverse(eta + self.offset)) or 1.0)
            )
        return self._initial_shape[part - SHAPE]

    @cached_property
    def gives_information(self) -> bool:
        """Whether the family has an exact expected information of its own."""
        if not self.family.knows_information:
            return False
        first = self.take_rows(slice(1))
        mu = np.full(1, self.typical_mu)
        return first._starting_family.likelihood_terms(first.y, mu, np.ones(1)).expected is not None

    @cached_property
    def rounding_error(self) -> float:
        """The rounding error to expect in the mean's linear predictor."""
        link = self.response.mean_link
        eta = np.array([link(self.typical_mu)])
        derivatives = link.derivatives(eta, link.inverse(eta))
        size = self._typical_size
        in_predictor = size if derivatives is None else size / np.abs(derivatives[0])
        return float(np.finfo(float).eps * (np.abs(eta) + in_predictor)[0])
