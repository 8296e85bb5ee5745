"""A family moved to another origin and unit, for a y with a floor or a ceiling."""

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from dispreg._checks import REAL, Range, check_number
from dispreg._distributions.affine import AffineLaw, Scale, ScaledLink
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import Link
from dispreg._linalg.joint import MEAN, part_pairs
from dispreg._typing import Floats, Mask, PerRow
from dispreg.families._base import Family, LikelihoodTerms
from dispreg.families._parameters import ShapeParameter
from dispreg.families._wrapping import WrappingFamily


class Rescaled(WrappingFamily):
    """A family for ``(y - zero_at) / (one_at - zero_at)``, which gives y a floor or a ceiling.

    ``mu`` and every prediction are in the units of y. The other parameters are the base's. So over
    a zero-inflated base, ``zero`` is the chance that y is exactly ``zero_at``.

    Parameters
    ----------
    base : Family
        A family for a continuous y, which may have point masses at 0 and 1.
    zero_at, one_at : float
        The values of y that stand for 0 and for 1 in the base. If ``one_at`` is the smaller, the
        base is reflected, and ``zero_at`` is a ceiling. The mean's coefficients still act in the
        direction of y.

    Examples
    --------
    A third of these scores are at the ceiling of 100.

    >>> import numpy as np
    >>> from dispreg import JointMeanDispersionRegressor
    >>> from dispreg.families import Beta, Rescaled, ZeroInflated
    >>> rng = np.random.default_rng(0)
    >>> y = np.where(np.arange(300) < 100, 100, 100 * rng.beta(4, 2, 300))
    >>> family = Rescaled(ZeroInflated(Beta()), zero_at=100, one_at=0)
    >>> X = rng.normal(size=(300, 1))
    >>> model = JointMeanDispersionRegressor(family).fit(X, y)
    >>> model.predict_distribution(X[:1]).pmf(100).round(2)
    array([0.33])
    """

    def __init__(self, base: Family, zero_at: float, one_at: float) -> None:
        self.base = base
        self.zero_at = zero_at
        self.one_at = one_at

    def check_parameters(self) -> None:
        if not isinstance(self.base, Family):
            raise ValueError(f"family__base must be a Family instance; got {self.base!r}.")
        self.base.check_parameters()
        law = self.base.typical_distribution()
        if law.is_count or law.is_circular:
            raise ValueError(f"Rescaled cannot take a family of counts or angles; got {self.base}.")
        zero_at = check_number("family__zero_at", self.zero_at, REAL)
        if check_number("family__one_at", self.one_at, REAL) == zero_at:
            raise ValueError(f"family__zero_at and family__one_at must differ; both are {zero_at}.")

    @property
    def _scale(self) -> Scale:
        return Scale(float(self.zero_at), float(self.one_at))

    @property
    def links(self) -> tuple[str, ...]:  # type: ignore[override]
        return self.base.links

    @property
    def response_range(self) -> Range:  # type: ignore[override]
        return self._scale.range_of_y(self.base.response_range)

    @property
    def mu_range(self) -> Range | None:  # type: ignore[override]
        return self.base.mu_range and self._scale.range_of_y(self.base.mu_range)

    @property
    def fixed_phi(self) -> float | None:  # type: ignore[override]
        return self.base.fixed_phi

    @property
    def shape_parameters(self) -> tuple[ShapeParameter, ...]:  # type: ignore[override]
        return self.base.shape_parameters

    @property
    def chance_parameters(self) -> tuple[ShapeParameter, ...]:  # type: ignore[override]
        return self.base.chance_parameters

    @property
    def predicts_median(self) -> bool:  # type: ignore[override]
        return self.base.predicts_median

    @property
    def guesses_information(self) -> bool:  # type: ignore[override]
        return self.base.guesses_information

    @property
    def knows_information(self) -> bool:  # type: ignore[override]
        return self.base.knows_information

    @property
    def sums_series(self) -> bool:  # type: ignore[override]
        return self.base.sums_series

    @property
    def mean_is_mu(self) -> bool:
        return self.base.mean_is_mu

    def with_shape(self, values: Sequence[PerRow]) -> Self:
        return self._with_base(self.base.with_shape(values))

    def shape_values(self) -> list[Any]:
        return self.base.shape_values()

    def shape_from_predictors(self, predictors: Sequence[Floats]) -> list[Floats]:
        return self.base.shape_from_predictors(predictors)

    def _information_in_y(self, entries: Sequence[PerRow]) -> tuple[PerRow, ...]:
        """Divide each entry by the unit once for each of its two parameters that is mu."""
        pairs = part_pairs(2 + len(self.shape_parameters))
        return tuple(
            entry / self._scale.unit ** pair.count(MEAN)
            for pair, entry in zip(pairs, entries, strict=True)
        )

    def _terms_in_y(self, terms: LikelihoodTerms) -> LikelihoodTerms:
        of_mu, *other_scores = terms.score
        return LikelihoodTerms(
            terms.value,
            (of_mu / self._scale.unit, *other_scores),
            self._information_in_y(terms.observed),
            terms.expected and self._information_in_y(terms.expected),
        )

    def likelihood_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms:
        z = self._scale.z
        return self._terms_in_y(self.base.likelihood_terms(z(y), z(mu), phi))

    def barrier_terms(self, y: Floats, mu: Floats, phi: Floats) -> LikelihoodTerms | None:
        terms = self.base.barrier_terms(self._scale.z(y), self._scale.z(mu), phi)
        return terms and self._terms_in_y(terms)

    def expected_information(self, mu: Floats, phi: Floats) -> tuple[PerRow, ...]:
        return self._information_in_y(self.base.expected_information(self._scale.z(mu), phi))

    def log_constant(self, y: Floats, var_weights: PerRow) -> PerRow:
        # A point mass lies at an end of the range, and has no Jacobian.
        z = self._scale.z(y)
        allowed = self.base.response_range
        has_density = (z > allowed.low) & (z < allowed.high)
        return self.base.log_constant(z, var_weights) - has_density * np.log(abs(self._scale.unit))

    def mean(self, mu: Floats, phi: Floats) -> Floats:
        return self._scale.y(self.base.mean(self._scale.z(mu), phi))

    def distribution(self, mu: Floats, phi: Floats, var_weights: Floats) -> Distribution:
        inner = self.base.row_distribution(self._scale.z(mu), phi, var_weights)
        return AffineLaw(inner, self._scale)

    def deviance_residuals(self, y: Floats, mu: Floats, phi: Floats) -> Floats:
        scale = self._scale
        return np.sign(scale.unit) * self.base.deviance_residuals(scale.z(y), scale.z(mu), phi)

    def says_nothing_of_mu(self, y: Floats) -> Mask:
        return self.base.says_nothing_of_mu(self._scale.z(y))

    def _in_terms_of_y(self, warning: str | None) -> str | None:
        if warning is None:
            return None
        return f"On the scale where {self.zero_at:g} is 0 and {self.one_at:g} is 1: {warning}"

    def response_warning(self, y: Floats, var_weights: PerRow, is_fixed: bool) -> str | None:
        z = self._scale.z(y)
        return self._in_terms_of_y(self.base.response_warning(z, var_weights, is_fixed))

    def fit_warning(self, y: Floats, mu: Floats, phi: Floats, weights: Floats) -> str | None:
        z = self._scale.z
        return self._in_terms_of_y(self.base.fit_warning(z(y), z(mu), phi, weights))

    def initial_mu(self, y: Floats, weights: Floats) -> float:
        return float(self._scale.y(self.base.initial_mu(self._scale.z(y), weights)))

    def initial_shape(self, y: Floats, weights: Floats) -> list[float]:
        return self.base.initial_shape(self._scale.z(y), weights)

    def row_dispersions(self, y: Floats, mu: Floats) -> Floats:
        return self.base.row_dispersions(self._scale.z(y), self._scale.z(mu))

    def make_link(self, name: str, y: Floats, weights: Floats) -> Link:
        return ScaledLink(self.base.make_link(name, self._scale.z(y), weights), self._scale)

    def condense_response(self, y: Floats, weights: Floats) -> tuple[float, float]:
        z, weight = self.base.condense_response(self._scale.z(y), weights)
        return float(self._scale.y(z)), weight

    def includes_family(self, other: Family) -> bool:
        if not isinstance(other, Rescaled) or other._scale != self._scale:
            return False
        return self.base.includes_family(other.base)

    def special_cases(self) -> Iterable[tuple[Family, bool]]:
        return [(self._with_base(case), is_end) for case, is_end in self.base.special_cases()]
