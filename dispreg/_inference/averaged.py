"""Predictions from the mixture of several fits of one model."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._checks import check_flag
from dispreg._distributions.base import Distribution
from dispreg._distributions.mixture import mixture_of
from dispreg._inference.extrapolation import near_dispersions
from dispreg._inference.fitted_model import TrainingRange
from dispreg._inference.new_levels import component_blocks
from dispreg._inference.predictive import Prediction
from dispreg._inference.predictors import Predictors
from dispreg._linalg.matrix import DesignMatrix
from dispreg._typing import Floats, Indices, PerRow


def _multiply(design: DesignMatrix, coefs: Floats, out: Floats) -> None:
    """Write the design's product with each row of ``coefs`` into the same row of ``out``."""
    for coef, predictor in zip(coefs, out, strict=True):
        predictor[:] = design.columns.predict(coef[: design.n_single])
    blocks = component_blocks(*out.shape)
    for band, span in zip(design.bands, design.spans, strict=True):
        basis = band.sparse_basis()
        for block in blocks:
            out[block] += (basis @ (band.mixing @ coefs[block, span].T)).T


@dataclass(frozen=True)
class _Fits:
    """``steps`` lead from the ``average``'s predictors to the fits', by part, fit and row."""

    average: Predictors
    steps: Floats
    seen: TrainingRange | None

    @property
    def var_weights(self) -> PerRow:
        return self.average.var_weights

    def take_rows(self, rows: Indices) -> "_Fits":
        return _Fits(self.average.take_rows(rows), self.steps[..., rows], self.seen)

    def _block(self, fits: slice) -> Distribution:
        """Return the distribution of some fits, with their rows end to end."""
        block = self.average.repeated(self.steps[:, fits])
        unit_phi = block.unit_phi
        if self.seen is not None:
            # One fit with an extreme dispersion would dominate the mixture. So a fit may go far
            # from the training dispersions only as far as the average does, which brings a warning.
            average_phi = np.tile(self.average.unit_phi, unit_phi.size // self.steps.shape[2])
            least, most = near_dispersions(self.seen)
            unit_phi = np.clip(
                unit_phi, np.minimum(least, average_phi), np.maximum(most, average_phi)
            )
        return block.distribution_at(block.mu, unit_phi / block.var_weights)

    def blocks(self) -> tuple[Sequence[Distribution], Floats]:
        _, n_fits, n_rows = self.steps.shape
        return list(map(self._block, component_blocks(n_fits, n_rows))), np.full(n_fits, 1 / n_fits)

    def centre(self) -> Distribution:
        return self.average.distribution


class WidenedPrediction(Prediction):
    """The prediction of an average of fits, whose distribution always holds the estimates' error.

    It is that of ``centre``, the prediction at the average coefficients, widened by that error.
    """

    def __init__(self, centre: Prediction) -> None:
        vars(self).update(vars(centre))
        vars(self).pop("distribution", None)

    @cached_property
    def distribution(self) -> Distribution:
        return self._allowance.distribution(with_error=True)

    def warn_if_overconfident(self) -> None:
        """Give no warning, since the distribution already holds the error of the estimates."""

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        return super().quantiles(q, True)

    def predictive(self, with_uncertainty: object) -> Distribution:
        check_flag("parameter_uncertainty", with_uncertainty)
        return self.distribution


class MixturePrediction(WidenedPrediction):
    """The prediction of an average of fits, whose distribution is the mixture of theirs.

    ``members`` has a row of coefficients for each fit. The parameters and the confidence intervals
    are those of ``centre``, the prediction at the average coefficients.
    """

    def __init__(self, centre: Prediction, members: Floats) -> None:
        super().__init__(centre)
        self._members = members

    @cached_property
    def distribution(self) -> Distribution:
        model = self._model
        changes = self._members - model.coef
        steps = np.empty((len(model.encodings), len(changes), self._table.n_rows))
        for part, encoding in enumerate(model.encodings):
            _multiply(encoding.transform(self._table), changes[:, model.span(part)], steps[part])
        with np.errstate(all="ignore"):
            return mixture_of(_Fits(self._allowance.predictors, steps, model.seen))

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        return Prediction.quantiles(self, q, False)
