"""Predictions from the mixture of several fits of one model."""

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE, check_flag
from dispreg._distributions.base import Distribution
from dispreg._distributions.mixture import mixture_of
from dispreg._inference.extrapolation import near_dispersions
from dispreg._inference.predictive import Prediction
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._typing import Floats

# Fits are evaluated side by side up to this many rows in all, which spares Python's overhead.
_BLOCK_ROWS = 1 << 15


class MixturePrediction(Prediction):
    """``members`` has a row of coefficients for each fit. The parameters are their average's."""

    def __init__(self, centre: Prediction, members: Floats) -> None:
        vars(self).update(vars(centre))
        vars(self).pop("distribution", None)
        self._members = members

    def _block(self, predictors: list[Floats]) -> Distribution:
        """The distribution at some fits' predictors, with their rows end to end."""
        response, family = self._model.response, self._model.response.family
        eta, zeta, *shape = map(np.ravel, predictors)
        units = self.var_weights
        units = np.resize(units, eta.size) if np.ndim(units) else units
        for index, parameter in enumerate(family.shape_parameters):
            for limit in parameter.active_limits:
                shape[index] = limit.confined(shape[index])
        mu = response.mu_range.clip_inside(response.links[MEAN].inverse(eta))
        phi = POSITIVE.clip_inside(response.links[DISPERSION].inverse(zeta))
        if seen := self._model.seen:
            # Only the average may go far, with its warning: one wild fit would rule the mixture.
            centre = np.resize(self.phi * self.var_weights, phi.size)
            least, most = near_dispersions(seen)
            phi = np.clip(phi, np.minimum(least, centre), np.maximum(most, centre))
        at_shape = family.with_var_weights(units).with_shape(family.shape_from_predictors(shape))
        return at_shape.row_distribution(mu, phi / units, units)

    @cached_property
    def distribution(self) -> Distribution:
        model, n_rows = self._model, self._table.n_rows
        designs, size, blocks = model.designs(self._table), max(_BLOCK_ROWS // n_rows, 1), []
        for start in range(0, len(self._members), size):
            moves = [
                designs.predictors(c - model.coef) for c in self._members[start : start + size]
            ]
            by_part = zip(self._predictors, zip(*moves, strict=True), strict=True)
            with np.errstate(all="ignore"):
                blocks.append(self._block([centre + np.array(own) for centre, own in by_part]))
        weights = np.full(len(self._members), 1 / len(self._members))
        return mixture_of(blocks, weights, self.var_weights)

    def warn_if_overconfident(self) -> None:
        """The mixture holds the error of the estimates."""

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        return super().quantiles(q, False)

    def predictive(self, with_uncertainty: object) -> Distribution:
        check_flag("parameter_uncertainty", with_uncertainty)
        return self.distribution
