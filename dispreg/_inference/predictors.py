"""From the linear predictors of some rows to the parameters and the distribution of y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, Range
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import Derivatives, Link
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs
from dispreg._objective.likelihood import Response, some_rows
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family

# A parameter that moves against its link's slope by less than this share has only been rounded.
# The share is far above rounding error, and far below the jump across a pole of the link.
_ROUNDING_SHARE = 1e-9
# The information on the mean is used as a divisor, so it is kept above the smallest normal float.
_LEAST_INFORMATION = 1e-300


def first_derivative(derivatives: Derivatives) -> PerRow:
    return 1.0 if derivatives is None else derivatives[0]


def clip_to_range(values: Floats, allowed: Range) -> Floats:
    """Move the values that lie outside an open range just inside it, and leave the rest alone."""
    # On a single row, argmin and argmax cost far less than min and max. They also find a NaN.
    if allowed.low < values[values.argmin()] and values[values.argmax()] < allowed.high:
        return values
    without_nan = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
    return np.where(allowed.contains(values), values, allowed.clip_inside(without_nan))


def value_after_step(
    link: Link, allowed: Range, predictor: Floats, value: Floats, step: PerRow
) -> Floats:
    """Return what a value becomes after a step in its linear predictor.

    A step across a pole of the link, such as zero for the inverse link, would move the value the
    wrong way. Such a step stops at the end of the range that the value was approaching.
    """
    moved_predictor = predictor + step
    slope = first_derivative(link.derivatives(predictor, value))
    direction = np.sign(slope * (moved_predictor - predictor))
    moved = link.inverse(moved_predictor)
    is_past_pole = direction * (moved - value) < -_ROUNDING_SHARE * np.abs(value)
    return allowed.clip_inside(np.where(is_past_pole, direction * np.inf, moved))


@dataclass(frozen=True)
class Predictors:
    """The linear predictors of some rows: ``values`` has one array for each part of the model.

    Everything here is a function of those values alone. A parameter that would leave its range is
    held inside it without a warning, since the values may be hypothetical ones.
    """

    response: Response
    values: Sequence[Floats]
    var_weights: PerRow

    def take_rows(self, rows: Indices) -> "Predictors":
        values = [predictor[rows] for predictor in self.values]
        return Predictors(self.response, values, some_rows(self.var_weights, rows))

    def moved(self, part: int, step: PerRow) -> "Predictors":
        """Return the same rows after a step in one part's predictor."""
        values = list(self.values)
        values[part] = values[part] + step
        return replace(self, values=values)

    def repeated(self, steps: Floats) -> "Predictors":
        """Return moved copies of the rows, end to end. ``steps`` is indexed by part, copy, row."""
        pairs = zip(self.values, steps, strict=True)
        values = [np.ravel(predictor + part_steps) for predictor, part_steps in pairs]
        if np.ndim(self.var_weights) == 0:
            return replace(self, values=values)
        return Predictors(self.response, values, np.resize(self.var_weights, values[MEAN].size))

    @cached_property
    def unclipped_mu(self) -> Floats:
        return self.response.mean_link.inverse(self.values[MEAN])

    @cached_property
    def mu(self) -> Floats:
        return clip_to_range(self.unclipped_mu, self.response.mu_range)

    @cached_property
    def unclipped_unit_phi(self) -> Floats:
        return self.response.dispersion_link.inverse(self.values[DISPERSION])

    @cached_property
    def unit_phi(self) -> Floats:
        """The dispersion of one unit, which is not divided by the ``var_weights``."""
        return clip_to_range(self.unclipped_unit_phi, POSITIVE)

    @cached_property
    def phi(self) -> Floats:
        return self.unit_phi / self.var_weights

    @cached_property
    def shape(self) -> list[Floats]:
        """The shape parameters, with each predictor held near the limits of its parameter."""
        family = self.response.family
        confined = []
        for parameter, predictor in zip(family.shape_parameters, self.values[SHAPE:], strict=True):
            for limit in parameter.active_limits:
                predictor = limit.confined(predictor)
            confined.append(predictor)
        return family.shape_from_predictors(confined)

    def parameter_after_step(self, part: int, step: PerRow) -> Floats:
        """Return a part's parameter after a step in its predictor. Phi is that of one unit."""
        link = self.response.links[part]
        if part == MEAN:
            return value_after_step(link, self.response.mu_range, self.values[part], self.mu, step)
        if part == DISPERSION:
            return value_after_step(link, POSITIVE, self.values[part], self.unit_phi, step)
        return self.moved(part, step).shape[part - SHAPE]

    @cached_property
    def family(self) -> Family:
        """The family at these rows' shape parameters and ``var_weights``."""
        return self.response.family.with_var_weights(self.var_weights).with_shape(self.shape)

    @cached_property
    def mean(self) -> Floats:
        return self.family.mean(self.mu, self.phi)

    @property
    def distribution(self) -> Distribution:
        return self.distribution_at(self.mu, self.phi)

    def distribution_at(self, mu: Floats, phi: Floats) -> Distribution:
        """Return the distribution with these rows' shape, but another mu and phi."""
        return self.family.row_distribution(mu, phi, self.var_weights)

    @cached_property
    def slopes(self) -> Sequence[PerRow]:
        """The derivatives of mu, log(phi) and each shape's predictor along their own predictors."""
        response = self.response
        of_mu = response.mean_link.derivatives(self.values[MEAN], self.mu)
        of_phi = response.dispersion_link.log_derivatives(self.values[DISPERSION], self.unit_phi)
        return [first_derivative(of_mu), first_derivative(of_phi), *(1.0 for _ in self.shape)]

    @cached_property
    def information(self) -> Floats:
        """The information that one y has on its row's predictors, by part, part and row."""
        slopes = self.slopes
        entries = self.family.expected_information(self.mu, self.phi)
        information = np.empty((len(slopes), len(slopes), self.mu.size))
        for (a, b), entry in zip(part_pairs(len(slopes)), entries, strict=True):
            information[a, b] = entry * slopes[a] * slopes[b]
            information[b, a] = information[a, b]
        information[MEAN, MEAN] = np.maximum(information[MEAN, MEAN], _LEAST_INFORMATION)
        return information

    @property
    def mean_information(self) -> Floats:
        """The information that one y has on its mean's predictor."""
        return self.information[MEAN, MEAN]
