"""A family and its links, as each row's scores and information on the linear predictors."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import Range, inner_point
from dispreg._distributions.links import Link
from dispreg._kernels.chain import chain, within
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs, score_products
from dispreg._parallel import PIECE_ROWS, pieces, total
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families import Family, LikelihoodTerms, Limit

# These are the first and the second derivative of the identity link.
_IDENTITY = (1.0, 0.0)
# Where each row is slow to evaluate, a piece of only this many rows repays the cost of a thread.
COSTLY_PIECE_ROWS = 1 << 12
# The barrier on mu acts only within this fraction of a typical mean's distance from the end of its
# range, so that ordinary fits never meet it.
_BARRIER_ONSET = 1e-5
# The barrier on mu is multiplied by this, so that its cost is negligible beside the likelihood.
_BARRIER_HEIGHT = 1e-8


@dataclass(frozen=True)
class Response:
    """A response says how the linear predictors give the distribution of y."""

    family: Family
    mean_link: Link
    dispersion_link: Link
    # A fixed dispersion has no coefficients, and its linear predictor is this constant.
    dispersion_offset: float = 0.0

    @cached_property
    def mean_range(self) -> Range:
        """Return the values that the expectation of y may take."""
        return replace(self.family.response_range, closed=False)

    @cached_property
    def mu_range(self) -> Range:
        """Return the values that the parameter mu may take."""
        return replace(self.family.mu_range or self.mean_range, closed=False)

    @cached_property
    def mean_needs_var_weights(self) -> bool:
        """Return whether the expectation of y depends on ``var_weights``, as a lognormal's does."""
        if self.family.mean_is_mu:
            return False
        var_weights = np.array([1.0, 2.0])
        # A shape parameter may start where the mean ignores phi, as at a skew of zero. So each is
        # moved a little from its start, on the scale of its link.
        shape = [
            parameter.link.inverse(parameter.link(np.full(2, parameter.start)) + 0.1)
            for parameter in self.family.shape_parameters
        ]
        family = self.family.with_var_weights(var_weights).with_shape(shape)
        mu = np.full(2, inner_point(self.mu_range))
        first, second = family.mean(mu, 0.5 / var_weights)
        return not math.isclose(first, second, rel_tol=1e-12)

    @cached_property
    def part_names(self) -> list[str]:
        shape_names = [parameter.name for parameter in self.family.shape_parameters]
        return ["mean", "dispersion", *shape_names]

    @cached_property
    def links(self) -> list[Link]:
        shape = [parameter.link for parameter in self.family.shape_parameters]
        return [self.mean_link, self.dispersion_link, *shape]


class RowParameters(NamedTuple):
    """These are the family at each row's shape, ``mu``, and ``phi`` over the ``var_weights``.

    A family differentiates its log-likelihood in mu, in log(phi) and in each shape's predictor.
    ``derivatives`` has the first and second derivative of each of those along its linear predictor.
    """

    family: Family
    mu: Floats
    phi: Floats
    derivatives: tuple[PerRow, ...]


class RowTerms(NamedTuple):
    """These are each row's derivatives on the linear predictors, times its case weight.

    ``information`` has each part's expected information, and is kept after ``rest`` is released.
    ``rest`` has the scores, the observed information and the mixed expected information, in the
    order in which the ``chain`` kernel writes them. ``values`` has each row's unweighted
    log-likelihood, less its constant, if that was asked for.
    """

    objective: float
    information: Floats
    rest: Floats
    values: Floats | None = None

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
    """REML adjusts the rows' scores and information by these amounts, at fixed leverages.

    ``score`` has a row for each part but the mean. ``information_kept`` is the share of each row's
    information on the dispersion that the mean leaves.
    """

    score: Floats
    information_kept: Floats


def some_rows(values: PerRow, rows: Indices | slice) -> PerRow:
    return values[rows] if np.ndim(values) else values


def _is_scalar_equal_to(values: PerRow, number: float) -> bool:
    """Return whether the values are one scalar, equal to the number."""
    return type(values) is float and values == number


def _add_offset(predictor: Floats, offset: PerRow) -> Floats:
    return predictor if _is_scalar_equal_to(offset, 0) else predictor + offset


def _add_terms(terms: LikelihoodTerms, extra: LikelihoodTerms, first: int) -> LikelihoodTerms:
    """Add ``extra``, which has derivatives in consecutive parts from ``first`` on, to the terms."""
    score, observed, expected = map(list, terms[1:])
    pairs = part_pairs(len(score))
    for part, part_score in enumerate(extra.score, first):
        score[part] = score[part] + part_score
    for index, (a, b) in enumerate(part_pairs(len(extra.score))):
        position = pairs.index((first + a, first + b))
        observed[position] = observed[position] + extra.observed[index]
        expected[position] = expected[position] + extra.expected[index]
    return LikelihoodTerms(terms.value + extra.value, tuple(score), tuple(observed), expected)


def _subtract_cost(terms: LikelihoodTerms, part: int, *cost: Floats) -> LikelihoodTerms:
    """Subtract a cost in one part, given as its value, slope, observed and expected curvature."""
    value, slope, observed, expected = cost
    return _add_terms(terms, LikelihoodTerms(-value, (-slope,), (observed,), (expected,)), part)


@dataclass(frozen=True)
class Likelihood:
    """This is the log-likelihood of a sample, per unit of weight. ``weights`` count repeats."""

    response: Response
    y: Floats
    weights: Floats
    offset: PerRow
    var_weights: PerRow
    adjustment: Adjustment | None = None
    exact_information: bool = False
    # If this is true, the weights are sampling weights, scaled to the effective sample size.
    is_sampled: bool = False
    # If these rows are part of a larger sample, this is that sample's typical mean, so that all its
    # parts have the same barrier on mu.
    typical_mean: float | None = None
    # If this is false, the barriers on the dispersion and the shape parameters are left out.
    has_barriers: bool = True

    # This says whether the scores are the derivatives of the objective. Robust scores are not.
    is_gradient: ClassVar[bool] = True
    # A finite difference of the information must take a step of at least this many information
    # units.
    least_difference_step: ClassVar[float] = 0.0

    @cached_property
    def n(self) -> float:
        return float(self.weights.sum())

    @cached_property
    def family(self) -> Family:
        """Return the family of these rows, each of which is the mean of ``var_weights`` units."""
        return self.response.family.with_var_weights(self.var_weights)

    @cached_property
    def case_weights(self) -> Floats:
        """Return the weights, scaled to sum to 1."""
        return self.weights / self.n

    @cached_property
    def _constant(self) -> float:
        constants = self.response.family.log_constant(self.y, self.var_weights)
        return float(np.sum(self.weights * constants))

    @cached_property
    def informative_rows(self) -> Mask:
        """Mark the rows whose y is inside its range, or all the rows if there is no such y.

        A y at an end of its range may say next to nothing of mu, as a zero does in a zero-adjusted
        family. Such rows are often the majority.
        """
        is_inside = self.response.mean_range.contains(self.y)
        return is_inside if is_inside.any() else ~is_inside

    def scores_vanish_far_from_y(self, predictors: Callable[[], list[Floats]]) -> bool:
        """Return whether the scores may be small because rows are rejected, not fitted."""
        return False

    def has_left_its_domain(self, predictors: Sequence[Floats]) -> bool:
        """Return whether the parameters are so extreme that the scores cannot bring them back."""
        return False

    @property
    def weights_show_change(self) -> bool:
        """Return whether steady expected information in the rows implies a steady curvature.

        It does not along the ridges that shape parameters give the likelihood. Reusing information
        matrices there tripled the last steps of a Tweedie fit.
        """
        return not self.family.shape_parameters

    def total(self, objective: float) -> float:
        """Convert a value of the objective to the full log-likelihood."""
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
    def _pieces_by_size(self) -> dict[int, list[tuple[slice, Self]]]:
        return {}

    def pieces(self, wanted_rows: int = PIECE_ROWS) -> list[tuple[slice, Self]]:
        """Return each piece of rows with its likelihood, or an empty list for a single piece."""
        if wanted_rows not in self._pieces_by_size:
            spans = pieces(self.y.size, self._piece_rows(wanted_rows))
            if len(spans) > 1:
                self._pieces_by_size[wanted_rows] = [(span, self.take_rows(span)) for span in spans]
            else:
                self._pieces_by_size[wanted_rows] = []
        return self._pieces_by_size[wanted_rows]

    def parameters(self, eta: Floats, zeta: Floats, *shape: Floats) -> RowParameters:
        """Return the rows' parameters at the predictors of the mean, dispersion and any shape."""
        response = self.response
        family = self.family
        eta = _add_offset(eta, self.offset)
        zeta = _add_offset(zeta, response.dispersion_offset)
        mu = response.mean_link.inverse(eta)
        phi = response.dispersion_link.inverse(zeta)
        derivatives: tuple[PerRow, ...] = response.mean_link.derivatives(eta, mu) or _IDENTITY
        derivatives += response.dispersion_link.log_derivatives(zeta, phi) or _IDENTITY
        if shape:
            family = family.with_shape(family.shape_from_predictors(shape))
            derivatives += _IDENTITY * len(shape)
        if not _is_scalar_equal_to(self.var_weights, 1):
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
        barrier = family.barrier_terms(self.y, mu, phi) if self.has_barriers else None
        return terms if barrier is None else _add_terms(terms, barrier, MEAN)

    def limits_reached(self, predictors: Sequence[Floats]) -> Iterator[tuple[int, Limit, Floats]]:
        """Yield the part, the limit and the cost, for each shape limit that some row is beyond."""
        for part, parameter in enumerate(self.family.shape_parameters, SHAPE):
            for limit in parameter.active_limits:
                cost = limit.cost(predictors[part])
                if cost is not None:
                    yield part, limit, cost

    def meets_a_barrier(self, predictors: Sequence[Floats]) -> bool:
        """Return whether a barrier on the dispersion or on a shape parameter acts in some row."""
        family, mu, phi, _ = self.parameters(*predictors)
        if family.barrier_terms(self.y, mu, phi) is not None:
            return True
        return next(self.limits_reached(predictors), None) is not None

    def mean_barrier(self, y: Floats, mu: Floats) -> Floats | None:
        """Return a cost that stops mu short of an end of its range, and two derivatives in mu.

        A group of zero counts takes its coefficient to minus infinity, while the likelihood hardly
        changes. A small cost near that end gives the fit a maximum, so that the other coefficients
        are found as usual. If no mean is near an end, the result is None.
        """
        y_range = self.response.family.response_range
        mu_range = self.response.mu_range
        total_cost = None
        lower_end = y_range.low, mu_range.low, np.min
        upper_end = y_range.high, mu_range.high, np.max
        for y_end, end, nearest in (lower_end, upper_end):
            if not (y_range.closed and math.isfinite(end)):
                continue
            onset = _BARRIER_ONSET * abs(self.typical_mu - end)
            if abs(nearest(mu) - end) < onset:
                distance = mu - end
                ratio = np.abs(distance) / onset
                cost = np.array([ratio - 1 - np.log(ratio), (ratio - 1) / distance, distance**-2])
                cost *= _BARRIER_HEIGHT * ((y == y_end) & (ratio < 1))
                total_cost = cost if total_cost is None else total_cost + cost
        return total_cost

    def barrier_scores(
        self, predictors: Callable[[], list[Floats]], information: Floats
    ) -> Floats | None:
        """Return the barrier's score on each row's mean predictor, or None if it acts nowhere."""
        if not self.response.family.response_range.closed:
            return None
        _, mu, _, derivatives = self.parameters(*predictors())
        barrier = self.mean_barrier(self.y, mu)
        return None if barrier is None else -self.case_weights * barrier[1] * derivatives[0]

    def fill(self, piece: tuple[slice, Self], predictors: Sequence[Floats], out: RowTerms) -> float:
        """Write a piece's derivatives, and return its part of the objective."""
        span, piece_likelihood = piece
        family, mu, phi, derivatives = piece_likelihood.parameters(*predictors)
        allowed = self.response.mu_range
        if not (within(mu, allowed.low, allowed.high) and within(phi, 0, math.inf)):
            return math.nan
        terms = piece_likelihood._terms(family, mu, phi)
        barrier = self.mean_barrier(piece_likelihood.y, mu)
        if barrier is not None:
            terms = _subtract_cost(terms, MEAN, *barrier, barrier[2])
        if self.has_barriers:
            for part, _, cost in self.limits_reached(predictors):
                terms = _subtract_cost(terms, part, *cost)
        value, score, observed, expected = terms
        if out.values is not None:
            out.values[span] = value
        inputs = self.case_weights[span], value, *score, *observed, *expected, *derivatives
        objective = chain(inputs, out.information, out.rest, span.start, mu.size)
        if self.adjustment is not None:
            objective += sum(map(np.dot, self.adjustment.score[:, span], predictors[DISPERSION:]))
            out.score[DISPERSION:, span] += self.adjustment.score[:, span]
            out.scale_information(DISPERSION, self.adjustment.information_kept[span], span)
        return objective

    def evaluate(self, *predictors: Floats, keeps_values: bool = False) -> RowTerms | None:
        """Return the rows' terms, or None if a parameter is invalid or the sum is not finite."""
        out = RowTerms.empty(len(predictors), self.y.size)
        if keeps_values:
            out = out._replace(values=np.empty(self.y.size))

        def fill_piece(piece: tuple[slice, Self]) -> float:
            span, _ = piece
            return self.fill(piece, [predictor[span] for predictor in predictors], out)

        row_pieces = self.pieces()
        if row_pieces:
            objective = total(fill_piece, row_pieces)
        else:
            objective = self.fill((slice(0, None), self), predictors, out)
        return out._replace(objective=objective) if math.isfinite(objective) else None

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
        # Every y lies on an end of its range here, so the typical mean is put half a row's share
        # inside it.
        nudge = 0.5 / max(self.n, 2)
        return float(np.clip(self._centre, allowed.low + nudge, allowed.high - nudge))

    def for_start(self, mu: Floats, n_coefficients: int) -> tuple[Self, float]:
        """Return robust scores with a single root, and their fixed phi. A likelihood needs none."""
        raise NotImplementedError

    @property
    def _starting_family(self) -> Family:
        starts = [np.full(self.y.size, start) for start in self._initial_shape]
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
        """Return a constant start for a part other than the mean, given the mean's predictor."""
        links = self.response.links
        if part == DISPERSION:
            mu = links[MEAN].inverse(eta + self.offset)
            return float(links[part](self._dispersion_guess(mu) or 1.0))
        return self._initial_shape[part - SHAPE]

    @cached_property
    def gives_information(self) -> bool:
        """Return whether the family has an exact expected information of its own."""
        if not self.family.knows_information:
            return False
        first = self.take_rows(slice(1))
        mu = np.full(1, self.typical_mu)
        return first._starting_family.likelihood_terms(first.y, mu, np.ones(1)).expected is not None

    @cached_property
    def rounding_error(self) -> float:
        """Return the rounding error to expect in the mean's linear predictor."""
        link = self.response.mean_link
        eta = np.array([link(self.typical_mu)])
        derivatives = link.derivatives(eta, link.inverse(eta))
        size = self._typical_size
        in_predictor = size if derivatives is None else size / np.abs(derivatives[0])
        return float(np.finfo(float).eps * (np.abs(eta) + in_predictor)[0])
