"""The parameters at new rows, with one warning if they lie far from what the fit saw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._checks import POSITIVE, Range
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._inference.fitted_model import FittedModel, TrainingRange
from dispreg._inference.new_levels import NewLevels, effects_move_prediction
from dispreg._inference.predictors import Predictors, clip_to_range
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._typing import Floats, Mask, PerRow
from dispreg._warn import warn_caller
from dispreg.exceptions import ExtrapolationWarning

# A prediction is far once it is this many widths of y's range beyond it. For positive y that is
# about five times the largest, which a sound log-linear fit reaches on few held-out rows.
_FAR_WIDTHS = 4
# A dispersion is far once it is this factor beyond the fitted ones, or half their range on the log
# scale if that is more. An order of magnitude leaves room for ordinary new rows.
_FAR_FACTOR = 10.0


class Parameters(NamedTuple):
    """The parameters of some rows. Those of a part that was not asked for are empty.

    ``phi`` is the dispersion of one unit, and ``mean`` is the expectation of y. ``predictors`` are
    zero for a part that was not asked for, and have ``var_weights`` only if the mean needs them.
    """

    mu: Floats
    phi: Floats
    shape: list[Floats]
    mean: Floats
    was_warned_of: bool
    predictors: Predictors


def _far_value_advice(model: FittedModel) -> str:
    """Suggest a spline only if there is a linear term, since a spline is held at its edge."""
    if not any(encoding.linear.size for encoding in model.encodings):
        return "Look for wrong entries in X, and take logarithms of skewed columns."
    return "Look for wrong entries in X, and take logarithms of skewed columns or use a Spline."


def _far_margin(seen: TrainingRange) -> float:
    """Return how far a value may lie outside the training y. A constant y gets a little room."""
    low, high = seen.y
    return _FAR_WIDTHS * (high - low) + 1e-6 * max(abs(low), abs(high))


def far_means(mean: Floats, seen: TrainingRange, allowed: Range, stretch: PerRow = 1.0) -> Mask:
    """Mark the rows whose mean lies far outside the training y, even if moved by ``stretch``."""
    low, high = seen.y
    margin = _far_margin(seen)
    least = low - margin
    if allowed.low == 0 and low > 0:
        # A positive mean cannot fall far in difference, so its lower bound is set by a ratio.
        least = low * (low / high) / (1 + _FAR_WIDTHS)
    return (mean * stretch < least) | (mean / stretch > high + margin)


def too_wide_note(model: FittedModel, table: Table, mean: Floats, law: Distribution) -> str | None:
    """Describe any rows whose mean is near the training y, but most of whose distribution is far.

    A training row with a far value of a column can have such a dispersion too, so a comparison with
    the fitted dispersions does not find these rows.
    """
    if model.seen is None or law.is_circular:
        return None
    low, high = model.seen.y
    margin = _far_margin(model.seen)
    least = low - margin
    most = high + margin
    with np.errstate(all="ignore"):
        is_too_wide = (least < mean) & (mean < most) & (law.cdf(most) - law.cdf(least) < 0.5)
    if not is_too_wide.any():
        return None
    return (
        f"The distribution is far wider than the y that were seen, {low:.4g} to {high:.4g}, "
        f"{table.located(is_too_wide)}. {_far_value_advice(model)}"
    )


def near_dispersions(seen: TrainingRange) -> tuple[float, float]:
    """Return the least and the largest dispersion that are not far from the fitted ones."""
    low, high = seen.phi
    factor = max(_FAR_FACTOR, (high / low) ** 0.5)
    return low / factor, high * factor


class _PredictionChecks:
    """Collects notes on what is wrong with some rows' predictions, in the order of the checks."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model = model
        self._table = table
        self.notes: list[str] = []

    @property
    def _advice(self) -> str:
        return _far_value_advice(self._model)

    def note_clipping(self, name: str, allowed: Range, unclipped: Floats, clipped: Floats) -> None:
        # ``clip_to_range`` returns the very array that it was given if every value is in range.
        if clipped is not unclipped:
            self.notes.append(
                f"The {name} leaves its range {allowed} "
                f"{self._table.located(clipped != unclipped)}, and was clipped. Those rows lie far "
                "from the training data, or the link does not keep it in range."
            )

    def note_shape_limits(self, predictors: Predictors) -> None:
        """Note the rows that are held at a limit beyond which the distribution would change."""
        for part, parameter in enumerate(self._model.response.family.shape_parameters, SHAPE):
            predictor = predictors.values[part]
            for limit in parameter.active_limits:
                if not limit.is_firm:
                    continue
                is_held = limit.confined(predictor) != predictor
                if is_held.any():
                    self.notes.append(
                        f"The parameter {parameter.name} passes its limit "
                        f"{self._table.located(is_held)}, and was clipped. {self._advice}"
                    )

    def note_far_mean(self, mean: Floats, seen: TrainingRange) -> None:
        allowed = self._model.response.mean_range
        if not far_means(mean, seen, allowed).any():
            return
        # An offset outside the training offsets rightly moves the mean. It is allowed for up to one
        # width of their range.
        offset = self._model.roles.offset(self._table)
        low, high = seen.offset
        excess = np.minimum(np.abs(offset - np.clip(offset, low, high)), high - low)
        is_far = far_means(mean, seen, allowed, np.exp(excess))
        if is_far.any():
            self.notes.append(
                f"The prediction lies far outside the y that were seen, {seen.y[0]:.4g} to "
                f"{seen.y[1]:.4g}, {self._table.located(is_far)}, where it is "
                f"{mean[is_far][0]:.4g}. {self._advice}"
            )

    def note_far_dispersion(self, phi: Floats, seen: TrainingRange) -> None:
        low, high = seen.phi
        least, most = near_dispersions(seen)
        is_far = (phi < least) | (phi > most)
        if is_far.any():
            self.notes.append(
                f"The dispersion lies far outside the fitted ones, {low:.4g} to {high:.4g}, "
                f"{self._table.located(is_far)}, where it is {phi[is_far][0]:.4g}. {self._advice}"
            )


def new_value_notes(model: FittedModel, table: Table, parts: Sequence[int]) -> list[str]:
    """Describe the values of X for which these parts' terms were not fitted."""
    encodings = [model.encodings[part] for part in parts]
    notes = []
    if table.fills is not None:
        used_columns = set().union(*(encoding.columns for encoding in encodings))
        if model.boosted is not None:
            used_columns.update(*map(model.boosted.needed_columns, parts))
        complete_columns = sorted(used_columns.difference(model.gaps))
        notes = [
            f"X misses {table.describe(position)} {table.located(table.missing_rows(position))}, "
            "though no training row did. It counts as the column's mean, or its commonest level."
            for position in table.with_missing(complete_columns)
        ]
    with np.errstate(all="ignore"):
        for encoding in encodings:
            notes += encoding.extrapolation_notes(table)
    return notes


def warn_of_new_values(model: FittedModel, table: Table, parts: Sequence[int]) -> None:
    if notes := new_value_notes(model, table, parts):
        warn_caller(ExtrapolationWarning(notes[0]))


def _needed_parts(model: FittedModel, parts: Sequence[int]) -> Sequence[int]:
    """Return the parts behind these parts' parameters. A mean that is not mu needs them all."""
    if MEAN in parts and not model.response.family.mean_is_mu:
        return range(len(model.encodings))
    return parts


def columns_for_parameters(model: FittedModel, parts: Sequence[int]) -> set[int]:
    """Return the columns of X that ``parameters`` needs: these parts' candidates and roles."""
    columns = set().union(*map(model.part_columns, _needed_parts(model, parts)))
    roles = model.roles
    if MEAN in parts:
        if roles.offset_column is not None:
            columns.add(roles.offset_column)
        if roles.var_weights_column is not None and model.response.mean_needs_var_weights:
            columns.add(roles.var_weights_column)
    return columns


def _predictors_of_parts(model: FittedModel, table: Table, parts: Sequence[int]) -> Predictors:
    """Return these parts' predictors, and zero for the others, whose columns X may lack."""
    values = [
        model.predictor(part, table) if part in parts else np.zeros(table.n_rows)
        for part in range(len(model.encodings))
    ]
    if MEAN in parts and model.response.mean_needs_var_weights:
        return Predictors(model.response, values, model.roles.var_weights(table))
    return Predictors(model.response, values, 1.0)


def average_over_new_levels(
    model: FittedModel, table: Table, predictors: Predictors, mean: Floats
) -> Floats:
    """Return the expectation of y, averaged over the unknown effect of any unseen level."""
    if not effects_move_prediction(model.response):
        return mean
    variances = np.zeros((len(model.encodings), table.n_rows))
    for part in _needed_parts(model, [MEAN]):
        variances[part] = model.new_level_variances(part, table)
    rows = np.flatnonzero(variances.any(axis=0))
    if not rows.size:
        return mean
    mean = mean.copy()
    mean[rows] = NewLevels(predictors, variances).take_rows(rows).mean()
    return mean


def parameters(model: FittedModel, table: Table, parts: Sequence[int]) -> Parameters:
    """Return these parts' parameters, and warn of the gravest fault in them, if there is one."""
    response = model.response
    parts = _needed_parts(model, parts)
    checks = _PredictionChecks(model, table)
    mu = phi = mean = np.empty(0)
    shape = [np.empty(0) for _ in response.family.shape_parameters]
    with np.errstate(all="ignore"):
        predictors = _predictors_of_parts(model, table, parts)
        if MEAN in parts:
            mu = predictors.mu
            checks.note_clipping("mean", response.mu_range, predictors.unclipped_mu, mu)
        if DISPERSION in parts:
            phi = predictors.unit_phi
            checks.note_clipping("dispersion", POSITIVE, predictors.unclipped_unit_phi, phi)
        if max(parts) >= SHAPE:
            shape = predictors.shape
            checks.note_shape_limits(predictors)
        if MEAN in parts:
            mean = mu
            if not response.family.mean_is_mu:
                mean = clip_to_range(predictors.mean, response.mean_range)
                checks.note_clipping("mean", response.mean_range, predictors.mean, mean)
            if model.has_level_variances:
                mean = average_over_new_levels(model, table, predictors, mean)
            if model.seen is not None:
                checks.note_far_mean(mean, model.seen)
        if DISPERSION in parts and model.seen is not None:
            checks.note_far_dispersion(phi, model.seen)
    notes = checks.notes + new_value_notes(model, table, parts)
    if notes:
        warn_caller(ExtrapolationWarning(notes[0]))
    return Parameters(mu, phi, shape, mean, bool(notes), predictors)
