"""From the linear predictors of some rows to the parameters and the distribution of y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE
from dispreg._distributions.base import Distribution
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._objective.likelihood import Response, some_rows
from dispreg._typing import Floats, Indices, PerRow
from dispreg.families import Family


@dataclass(frozen=True)
class Predictors:
    """``values`` has a row for each part of the model, and a column for each row of X.

    Everything here is a function of those values alone. A parameter that would leave its range is
    held inside it without a warning, since the values may be hypothetical ones.
    """

    response: Response
    values: Floats
    var_weights: PerRow

    def take_rows(self, rows: Indices) -> "Predictors":
        return Predictors(self.response, self.values[:, rows], some_rows(self.var_weights, rows))

    def moved(self, part: int, step: PerRow) -> "Predictors":
        """The same rows after a step in one part's predictor."""
        values = self.values.copy()
        values[part] += step
        return replace(self, values=values)

    def repeated(self, steps: Floats) -> "Predictors":
        """Copies of the rows, end to end. ``steps`` is indexed by part, copy and row."""
        values = (self.values[:, None, :] + steps).reshape(len(self.values), -1)
        if np.ndim(self.var_weights) == 0:
            return replace(self, values=values)
        return Predictors(self.response, values, np.resize(self.var_weights, values.shape[1]))

    @cached_property
    def mu(self) -> Floats:
        return self.response.mu_range.clip_inside(
            self.response.mean_link.inverse(self.values[MEAN])
        )

    @cached_property
    def unit_phi(self) -> Floats:
        """The dispersion of one unit, which is not divided by the ``var_weights``."""
        return POSITIVE.clip_inside(self.response.dispersion_link.inverse(self.values[DISPERSION]))

    @cached_property
    def phi(self) -> Floats:
        return self.unit_phi / self.var_weights

    @cached_property
    def shape(self) -> list[Floats]:
        family = self.response.family
        confined = []
        for parameter, predictor in zip(family.shape_parameters, self.values[SHAPE:], strict=True):
            for limit in parameter.active_limits:
                predictor = limit.confined(predictor)
            confined.append(predictor)
        return family.shape_from_predictors(confined)

    @cached_property
    def family(self) -> Family:
        """The family at these rows' shape parameters and ``var_weights``."""
        return self.response.family.with_var_weights(self.var_weights).with_shape(self.shape)

    @property
    def mean(self) -> Floats:
        return self.family.mean(self.mu, self.phi)

    @property
    def distribution(self) -> Distribution:
        return self.family.row_distribution(self.mu, self.phi, self.var_weights)

    @cached_property
    def slopes(self) -> Sequence[PerRow]:
        """The derivatives of mu, of log(phi) and of each shape's predictor, each along its own."""
        response = self.response
        of_mu = response.mean_link.derivatives(self.values[MEAN], self.mu)
        of_phi = response.dispersion_link.log_derivatives(self.values[DISPERSION], self.unit_phi)
        slopes = [1.0 if derivatives is None else derivatives[0] for derivatives in (of_mu, of_phi)]
        return slopes + [1.0] * len(self.shape)

    @property
    def mean_information(self) -> Floats:
        """The information that one y has on its mean's predictor."""
        information = (
            self.family.expected_information(self.mu, self.phi)[MEAN] * self.slopes[MEAN] ** 2
        )
        return information + np.zeros(self.mu.size)
