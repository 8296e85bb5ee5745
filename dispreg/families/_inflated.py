"""Families with an added chance of exactly 0, or of 0 and 1."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np
from scipy import special

from dispreg._checks import CLOSED_UNIT, OPEN_UNIT, Range
from dispreg._distributions.base import Distribution
from dispreg._distributions.inflated import InflatedLaw
from dispreg._distributions.links import Link, LogOdds
from dispreg._typing import Floats, Mask, PerRow
from dispreg.families._base import Family, LikelihoodTerms, parameter_values
from dispreg.families._parameters import FAR_PREDICTOR, Limit, ShapeParameter
from dispreg.families._proportions import Beta
from dispreg.families._wrapping import WrappingFamily

# A row at an end that the base family cannot give has this weight in the base's information. It is
# not quite zero, so that a level with no other rows gets a vast standard error and the fit does not
# fail.
_LEAST_WEIGHT = 1e-10
# Not knowing which zeros are the base's may remove at most this share of the information. A base
# that only guesses its information could otherwise be left with a negative one.
_LARGEST_MISSING_SHARE = 0.99


def _chance_limits(end: int) -> tuple[Limit, ...]:
    return (
        Limit(-FAR_PREDICTOR, -1, f"0, where y has no excess of {end}s"),
        Limit(FAR_PREDICTOR, 1, f"where y is always {end}"),
    )


class _Chance(ShapeParameter):
    """This is one of several chances, each of whose predictors is its log odds against the base."""

    @property
    def link(self) -> Link:
        return LogOdds()


def _inverse_quadratic_form(
    matrix: dict[tuple[int, int], PerRow], vector: Sequence[PerRow]
) -> PerRow:
    """Return each row's v' A^-1 v, by Gaussian elimination on the upper triangle of A."""
    matrix = dict(matrix)
    vector = list(vector)
    total = 0.0
    for k in range(len(vector)):
        pivot = matrix[k, k] + 1e-300
        total = total + vector[k] ** 2 / pivot
        for a in range(k + 1, len(vector)):
            vector[a] = vector[a] - matrix[k, a] / pivot * vector[k]
            for b in range(a, len(vector)):
                matrix[a, b] = matrix[a, b] - matrix[k, a] / pivot * matrix[k, b]
    return total


class _Inflated(WrappingFamily):
    """In this family y is 0 or 1 with a chance of its own, and otherwise comes from the base
    family.
    """

    @property
    def _base(self) -> Family:
        return self.base.with_true_density()

    @property
    def shape_parameters(self) -> tuple[ShapeParameter, ...]:  # type: ignore[override]
        return *self.base.shape_parameters, *self.chance_parameters

    @property
    def mu_range(self) -> Range | None:  # type: ignore[override]
        return self.base.mu_range

    @property
    def _is_mixture(self) -> bool:
        """Whether the base family can give a zero too, so that the source of a zero is unknown."""
        return self.base.response_range.closed

    def _chance_values(self) -> list[Any]:
        return parameter_values(self, self.chance_parameters)

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        n_chances = len(self.chance_parameters)
        family = self._with_base(self.base.with_shape(values[:-n_chances]))
        for parameter, value in zip(self.chance_parameters, values[-n_chances:], strict=True):
            setattr(family, parameter.name, value)
        return family

    def shape_values(self) -> list[Any]:
        return [*self.base.shape_values(), *self._chance_values()]

    def shape_from_predictors(self, predictors: Sequence[Floats]) -> list[Floats]:
        n_chances = len(self.chance_parameters)
        log_odds = predictors[-n_chances:]
        # The log odds are bounded, so that no chance rounds to 0 or 1 and the base keeps a share.
        excess = np.maximum(reduce(np.maximum, log_odds) - 2 * FAR_PREDICTOR, 0)
        odds = [np.exp(np.maximum(values - excess, -200)) for values in log_odds]
        total = 1 + sum(odds)
        return [
            *self.base.shape_from_predictors(predictors[:-n_chances]),
            *(values / total for values in odds),
        ]

    def _is_inside(self, y: Floats) -> Mask:
        return (y > 0) & (y < 1) if len(self.chance_parameters) > 1 else y > 0

    def says_nothing_of_mu(self, y: Floats) -> Mask:
        return super().says_nothing_of_mu(y) if self._is_mixture else ~self._is_inside(y)

    def _y_for_base(self, y: Floats, mu: PerRow) -> Floats:
        """Return y, with mu in the place of any value that the base family cannot give."""
        return y if self._is_mixture else np.where(self._is_inside(y), y, mu)

    def _complete_information(
        self, of_base: Sequence[PerRow], weight: PerRow, chances: Sequence[PerRow]
    ) -> dict[tuple[int, int], PerRow]:
        """Return the information that there would be if the source of each row were known.

        The base family's own information is multiplied by ``weight``.
        """
        n_base_parts = 2 + len(self.base.shape_parameters)
        entries = iter(of_base)
        information: dict[tuple[int, int], PerRow] = {}
        for a, b in combinations_with_replacement(range(n_base_parts + len(chances)), 2):
            if b < n_base_parts:
                information[a, b] = weight * next(entries)
            elif a < n_base_parts:
                information[a, b] = 0.0
            else:
                # The chances have the information of a multinomial logit.
                first_chance = chances[a - n_base_parts]
                second_chance = chances[b - n_base_parts]
                information[a, b] = first_chance * ((a == b) - second_chance)
        return information

    def _posterior(self, log_mass: Floats, zero: PerRow) -> Floats:
        """Return the chance that a zero came from the base, whose log-probability of 0 is
        ``log_mass``.
        """
        return special.expit(log_mass - special.logit(zero))

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        """Return the information with each row's source known, less the missing information.

        This is the identity of Louis (1982).
        """
        base = self._base
        chances = self._chance_values()
        if not self._is_mixture:
            of_base = base.expected_information(mu, phi)
            return tuple(self._complete_information(of_base, 1 - sum(chances), chances).values())
        zeros = np.zeros(mu.size)
        (zero,) = chances
        terms = base.likelihood_terms(zeros, mu, phi)
        complete = self._complete_information(
            terms.expected or base.expected_information(mu, phi), 1 - zero, chances
        )
        log_mass = terms.value + base.log_constant(zeros, self.row_var_weights)
        missing = zero * self._posterior(log_mass, zero)
        along = [*terms.score, -1.0]
        if not self.knows_information:
            missing = np.minimum(
                missing, _LARGEST_MISSING_SHARE / _inverse_quadratic_form(complete, along)
            )
        return tuple(entry - missing * along[a] * along[b] for (a, b), entry in complete.items())

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        base = self._base
        chances = self._chance_values()
        inside = self._is_inside(y)
        terms = base.likelihood_terms(self._y_for_base(y, mu), mu, phi)
        log_rest = np.log1p(-sum(chances))
        at_end = np.log(np.where(y == 0, chances[0], chances[-1]))
        from_base: PerRow = 1.0 * inside
        if self._is_mixture:
            log_mass = terms.value + base.log_constant(np.zeros(y.size), self.row_var_weights)
            at_end = np.logaddexp(at_end, log_rest + log_mass)
            from_base = np.where(inside, 1, self._posterior(log_mass, chances[0]))
            expected: Any = self.expected_information(mu, phi)
        else:
            # The information is conditional on which rows are at an end, so that the base
            # family's parameters draw on the other rows alone.
            weight = np.maximum(from_base, _LEAST_WEIGHT)
            expected = None
            if terms.expected is not None:
                expected = tuple(
                    self._complete_information(terms.expected, weight, chances).values()
                )
        observed = self._complete_information(
            terms.observed, np.maximum(from_base, _LEAST_WEIGHT), chances
        )
        if self._is_mixture:
            source_variance = from_base * (1 - from_base)
            along = [*terms.score, -1.0]
            observed = {
                (a, b): entry - source_variance * along[a] * along[b]
                for (a, b), entry in observed.items()
            }
        return LikelihoodTerms(
            np.where(inside, log_rest + terms.value, at_end),
            (
                *(from_base * score for score in terms.score),
                *((1 - from_base) * (y == end) - chance for end, chance in enumerate(chances)),
            ),
            tuple(observed.values()),
            expected,
        )

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        constant = self._base.log_constant(self._y_for_base(y, 0.5), var_weights)
        return np.where(self._is_inside(y), constant, 0.0)

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        base = self._base
        chances = self._chance_values()
        inner = base.mean(mu, phi)
        if base.predicts_median:
            inner = base.row_distribution(mu, phi, self.row_var_weights).mean()
        return (1 - sum(chances)) * inner + sum(chances[1:])

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        zero, *ones = self._chance_values()
        law = self._base.row_distribution(mu, phi, var_weights)
        for one in ones:
            law = InflatedLaw(law, 1.0, one / (1 - zero))
        return InflatedLaw(law, 0.0, zero)

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        """Compare with a saturated model that knows whether y is 0 or 1, and fits any other y."""
        inside = self._is_inside(y)
        zero, *ones = self._chance_values()
        of_base = self._base.deviance_residuals(self._y_for_base(y, mu), mu, phi)
        at_end = -2 * self.likelihood_terms(y, mu, phi).value
        squared = np.where(inside, of_base**2 - 2 * np.log1p(-zero - sum(ones)), at_end)
        return np.sign(y - self.mean(mu, phi)) * np.sqrt(np.maximum(squared, 0))

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        return self._base.barrier_terms(self._y_for_base(y, mu), mu, phi)

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        return self._base.fit_warning(self._y_for_base(y, mu), mu, phi, weights)

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        if not self._is_inside(y).any():
            raise ValueError("y is 0 or 1 in every row, so mu has no estimate. Use 'binomial'.")
        absent = {
            str(end): parameter.name
            for end, parameter in enumerate(self.chance_parameters)
            if not (y == end).any()
        }
        if absent:
            ends = " or ".join(absent)
            names = " or ".join(absent.values())
            return (
                f"y is never {ends}, so the chance of {names} is at its limit, 0, and its "
                "coefficients mean nothing."
            )
        return self.base.response_warning(self._y_for_base(y, 0.5), var_weights, is_fixed)

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        inside = self._is_inside(y)
        # The start assumes that half of the zeros come from the base family.
        if self._is_mixture:
            return self.base.initial_mu(y, weights * np.where(inside, 1, 0.5))
        return self.base.initial_mu(y[inside], weights[inside]) if inside.any() else 0.5

    def initial_shape(self, y: Floats, weights: Floats) -> list[float]:
        inside = self._is_inside(y)
        added_share = 0.5 if self._is_mixture else 1.0
        counts = [added_share * weights @ (y == end) for end in range(len(self.chance_parameters))]
        rest = weights.sum() - sum(counts)
        odds = np.divide(counts, rest + 1e-100)
        log_odds = np.log(np.clip(odds, *np.exp([-FAR_PREDICTOR, FAR_PREDICTOR])))
        return [*self.base.initial_shape(y[inside], weights[inside]), *log_odds.tolist()]

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        guesses = self.base.row_dispersions(self._y_for_base(y, mu), mu)
        inside = self._is_inside(y)
        return guesses * inside / (inside.mean() or 1)


class ZeroInflated(_Inflated):
    """A family with an added chance, ``zero``, that y is exactly 0.

    ``mu`` and ``phi`` are the base's, and ``predict`` returns the mean of y, zeros included. A base
    for counts gives zeros of its own too. Over a positive base, ``zero`` is the chance of any zero.

    Parameters
    ----------
    base : Family
        One for counts, or for a positive y. A double family is normalised.
    """

    chance_parameters = (ShapeParameter("zero", OPEN_UNIT, 0.2, _chance_limits(0)),)

    def __init__(self, base: Family) -> None:
        self.base = base

    @property
    def links(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.links

    @property
    def response_range(self) -> Range:  # type: ignore[override]
        return Range(0, self.base.response_range.high, closed=True)

    @property
    def knows_information(self) -> bool:  # type: ignore[override]
        return self.base.knows_information and not self.base.guesses_information

    @property
    def sums_series(self) -> bool:  # type: ignore[override]
        return self.base.sums_series

    @property
    def fixed_phi(self) -> float | None:  # type: ignore[override]
        return self.base.fixed_phi

    def check_parameters(self) -> None:
        base = self.base
        if (
            not isinstance(base, Family)
            or base.response_range.low != 0
            or isinstance(base, _Inflated)
        ):
            raise ValueError(
                "family__base must be a Family instance for counts or for a positive y, such as "
                f"Poisson() or Gamma(); got {base!r}."
            )
        base.check_parameters()

    def check_response(self, y: Floats, rows: Any = None) -> None:
        super().check_response(y, rows)
        self.base.check_response(self._y_for_base(y, 0.5), rows)

    def make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        is_possible = self.base.response_range.contains(y)
        return self.base.make_link(name, y[is_possible], weights[is_possible])

    def condense_response(self, y: Floats, weights: Floats) -> tuple[float, float]:
        is_possible = self.base.response_range.contains(y)
        if not is_possible.any():
            return 0.0, 0.0
        return self.base.condense_response(y[is_possible], weights[is_possible])

    def includes_family(self, other: Family) -> bool:
        return isinstance(other, ZeroInflated) and self._base.includes_family(other._base)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        cases = [(ZeroInflated(case), is_end) for case, is_end in self.base.special_cases()]
        return [*cases, (self._base, True)]


class InflatedBeta(_Inflated):
    """A proportion that is 0 with chance ``zero``, 1 with chance ``one``, and otherwise beta.

    ``mu`` and ``phi`` are those of :class:`Beta`, and ``predict`` returns the mean of y. Each
    chance's linear predictor is its log odds against the beta part.
    """

    links = Beta.links
    response_range = CLOSED_UNIT
    chance_parameters = tuple(
        _Chance(name, OPEN_UNIT, 0.2, _chance_limits(end))
        for end, name in enumerate(("zero", "one"))
    )
    base = Beta()
