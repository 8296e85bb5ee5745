"""Predictions from the mixture of several fits of one model."""

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import check_flag
from dispreg._distributions.base import Distribution
from dispreg._distributions.mixture import mixture_of
from dispreg._inference.extrapolation import near_dispersions
from dispreg._inference.new_levels import BLOCK_ROWS
from dispreg._inference.predictive import Prediction
from dispreg._typing import Floats


class MixturePrediction(Prediction):
    """The prediction of an average of fits, whose distribution is the mixture of theirs.

    ``members`` has a row of coefficients for each fit. The parameters and the confidence intervals
    are those of ``centre``, the prediction at the average coefficients.
    """

    def __init__(self, centre: Prediction, members: Floats) -> None:
        vars(self).update(vars(centre))
        vars(self).pop("distribution", None)
        self._members = members

    def _block(self, steps: Floats) -> Distribution:
        """Return the distribution of some fits, with their rows end to end.

        ``steps`` lead from the average's predictors to the fits', by part, fit and row.
        """
        centre = self._allowance.predictors
        block = centre.repeated(steps)
        unit_phi = block.unit_phi
        if self._model.seen is not None:
            # One fit with an extreme dispersion would dominate the mixture. So a fit may go far
            # from the training dispersions only as far as the average does, which brings a warning.
            average_phi = np.resize(centre.unit_phi, unit_phi.size)
            least, most = near_dispersions(self._model.seen)
            unit_phi = np.clip(
                unit_phi, np.minimum(least, average_phi), np.maximum(most, average_phi)
            )
        return block.distribution_at(block.mu, unit_phi / block.var_weights)

    @cached_property
    def distribution(self) -> Distribution:
        designs = self._model.designs(self._table)
        n_members = len(self._members)
        block_size = max(BLOCK_ROWS // self._table.n_rows, 1)
        blocks = []
        for start in range(0, n_members, block_size):
            changes = self._members[start : start + block_size] - self._model.coef
            steps = np.stack([designs.predictors(change) for change in changes], axis=1)
            with np.errstate(all="ignore"):
                blocks.append(self._block(steps))
        return mixture_of(blocks, np.full(n_members, 1 / n_members), self.var_weights)

    def warn_if_overconfident(self) -> None:
        """Give no warning, since the mixture already holds the error of the estimates."""

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        return super().quantiles(q, False)

    def predictive(self, with_uncertainty: object) -> Distribution:
        check_flag("parameter_uncertainty", with_uncertainty)
        return self.distribution
