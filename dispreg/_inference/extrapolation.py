"""The parameters at new rows, with one warning if they lie far from what the fit saw."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dispreg._checks import POSITIVE, Range
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._distributions.links import Identity, TanHalf
from dispreg._inference.fitted_model import FittedModel, TrainingRange
from dispreg._inference.new_levels import NewLevels
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._typing import Floats, Mask, PerRow
from dispreg._warn import warn_caller
from dispreg.exceptions import ExtrapolationWarning

# A prediction is far once it is this many widths of y's range beyond it. For positive y that is
# about five times the largest, which a sound log-linear fit reaches on few held-out rows.
_FAR_WIDTHS = 4
# A dispersion is far beyond this factor of the fitted ones, or half their range in logarithms.
_FAR_FACTOR = 10.0


def _far_value_advice(model: FittedModel) -> str:
    """A curve is held at its edge, so only a linear term magnifies a skewed column."""
    if not any(encoding.linear.size for encoding in model.encodings):
        return "Look for wrong entries in X, and take logarithms of skewed columns."
    return "Look for wrong entries in X, and take logarithms of skewed columns or use a Spline."


class Parameters(NamedTuple):
    """``phi`` is that of one unit, and ``mean`` the expectation of y. Empty if not asked for."""

    mu: Floats
    phi: Floats
    shape: list[Floats]
    mean: Floats
    was_warned_of: bool


def _far_margin(seen: TrainingRange) -> float:
    low, high = seen.y
    return _FAR_WIDTHS * (high - low) + 1e-6 * max(abs(low), abs(high))


def far_means(mean: Floats, seen: TrainingRange, allowed: Range, stretch: PerRow = 1.0) -> Mask:
    """The rows whose mean lies far outside the y that were seen, allowing for a factor."""
    (low, high), margin = seen.y, _far_margin(seen)
    least = low - margin
    if allowed.low == 0 and low > 0:  # as far in ratio
        least = low * (low / high) / (1 + _FAR_WIDTHS)
    return (mean * stretch < least) | (mean / stretch > high + margin)


def too_wide_note(model: FittedModel, table: Table, mean: Floats, law: Distribution) -> str | None:
    """Of rows whose mean is near the y that were seen, and most of whose distribution is far.

    A training row with a far value of a column can have such a dispersion too, so the fitted
    dispersions do not show it.
    """
    if (seen := model.seen) is None or law.is_circular:
        return None
    (low, high), margin = seen.y, _far_margin(seen)
    least, most = low - margin, high + margin
    with np.errstate(all="ignore"):
        far = (least < mean) & (mean < most) & (law.cdf(most) - law.cdf(least) < 0.5)
    if not far.any():
        return None
    return (
        f"The distribution is far wider than the y that were seen, {low:.4g} to {high:.4g}, "
        f"{table.located(far)}. {_far_value_advice(model)}"
    )


def near_dispersions(seen: TrainingRange) -> tuple[float, float]:
    """The least and the largest that are not far from the fitted ones."""
    low, high = seen.phi
    factor = max(_FAR_FACTOR, (high / low) ** 0.5)
    return low / factor, high * factor


class _Checks:
    """Collects what is wrong with some rows' predictions, gravest first."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model, self._table = model, table
        self.notes: list[str] = []

    @property
    def _advice(self) -> str:
        return _far_value_advice(self._model)

    def confined(self, values: Floats, allowed: Range, part: str) -> Floats:
        if allowed.low < values.min() and values.max() < allowed.high:
            return values
        outside = ~allowed.contains(values)
        self.notes.append(
            f"The {part} leaves its range {allowed} {self._table.located(outside)}, and was "
            "clipped. Those rows lie far from the training data, or the link does not keep it in "
            "range."
        )
        values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
        return np.where(outside, allowed.clip_inside(values), values)

    def shape(self) -> list[Floats]:
        """The shape parameters, none of which goes far beyond its limits."""
        family, predictors = self._model.response.family, []
        for part, parameter in enumerate(family.shape_parameters, SHAPE):
            predictor = self._model.predictor(part, self._table)
            for limit in parameter.active_limits:
                given, predictor = predictor, limit.confined(predictor)
                if limit.is_firm and (given != predictor).any():
                    self.notes.append(
                        f"The parameter {parameter.name} passes its limit "
                        f"{self._table.located(given != predictor)}, and was clipped. "
                        f"{self._advice}"
                    )
            predictors.append(predictor)
        return family.shape_from_predictors(predictors)

    def mean(self, mean: Floats, seen: TrainingRange) -> None:
        model, allowed = self._model, self._model.response.mean_range
        if not far_means(mean, seen, allowed).any():
            return
        # A new exposure rightly moves the mean, if it is not far from the others itself.
        offset, (low, high) = model.roles.offset(self._table), seen.offset
        beyond = np.minimum(np.abs(offset - np.clip(offset, low, high)), high - low)
        if (far := far_means(mean, seen, allowed, np.exp(beyond))).any():
            self.notes.append(
                f"The prediction lies far outside the y that were seen, {seen.y[0]:.4g} to "
                f"{seen.y[1]:.4g}, {self._table.located(far)}, where it is {mean[far][0]:.4g}. "
                f"{self._advice}"
            )

    def dispersion(self, phi: Floats, seen: TrainingRange) -> None:
        low, high = seen.phi
        least, most = near_dispersions(seen)
        if (far := (phi < least) | (phi > most)).any():
            self.notes.append(
                f"The dispersion lies far outside the fitted ones, {low:.4g} to {high:.4g}, "
                f"{self._table.located(far)}, where it is {phi[far][0]:.4g}. {self._advice}"
            )


def _new_values(model: FittedModel, table: Table, parts: Sequence[int]) -> list[str]:
    """What to say of values of X for which these parts' terms were not fitted."""
    encodings, notes = [model.encodings[part] for part in parts], []
    if table.fills is not None:
        complete = set().union(*(each.columns for each in encodings)).difference(model.gaps)
        notes = [
            f"X misses {table.describe(position)} {table.located(table.missing_rows(position))}, "
            "though no training row did. It counts as the column's mean, or its commonest level."
            for position in table.with_missing(sorted(complete))
        ]
    with np.errstate(all="ignore"):
        for encoding in encodings:
            notes += encoding.extrapolation_notes(table)
    return notes


def warn_of_new_values(model: FittedModel, table: Table, parts: Sequence[int]) -> None:
    if notes := _new_values(model, table, parts):
        warn_caller(ExtrapolationWarning(notes[0]))


def _var_weights_for_mean(model: FittedModel, table: Table) -> PerRow:
    return model.roles.var_weights(table) if model.response.mean_needs_var_weights else 1.0


def columns_for_parameters(model: FittedModel, parts: Sequence[int]) -> set[int]:
    """The columns of X that ``parameters`` asks for: these parts' candidates and roles."""
    if MEAN in parts and not model.response.family.mean_is_mu:
        parts = range(len(model.encodings))
    columns = set().union(*map(model.part_columns, parts))
    roles = model.roles
    if MEAN in parts and roles.offset_column is not None:
        columns.add(roles.offset_column)
    if (
        MEAN in parts
        and roles.var_weights_column is not None
        and model.response.mean_needs_var_weights
    ):
        columns.add(roles.var_weights_column)
    return columns


def _over_new_levels(model: FittedModel, table: Table, mean: Floats) -> Floats:
    """The expectation of y, averaged over the unknown effects in rows with an unseen level."""
    response = model.response
    family = response.family
    # Effects that are symmetric about zero move neither a median, a direction nor a linear mean.
    is_linear = family.mean_is_mu and isinstance(response.mean_link, Identity | TanHalf)
    if is_linear or family.predicts_median:
        return mean
    n_parts = 1 if family.mean_is_mu else len(model.encodings)
    variances = np.zeros((len(model.encodings), table.n_rows))
    variances[:n_parts] = [model.new_level_variances(part, table) for part in range(n_parts)]
    if not (rows := np.flatnonzero(variances.any(axis=0))).size:
        return mean
    new_rows = table.take_rows(rows)
    values = np.zeros((len(model.encodings), rows.size))
    values[:n_parts] = [model.predictor(part, new_rows) for part in range(n_parts)]
    var_weights = _var_weights_for_mean(model, new_rows)
    mean = mean.copy()
    mean[rows] = NewLevels(Predictors(response, values, var_weights), variances[:, rows]).mean()
    return mean


def parameters(model: FittedModel, table: Table, parts: Sequence[int]) -> Parameters:
    """Those of the wanted parts. Values outside their range are clipped."""
    response, checks, unused = model.response, _Checks(model, table), np.empty(0)
    family, mean, values = response.family, unused, [unused] * len(model.encodings)
    needs_all = MEAN in parts and not family.mean_is_mu
    parts = range(len(values)) if needs_all else parts
    with np.errstate(all="ignore"):
        for part, allowed in ((MEAN, response.mu_range), (DISPERSION, POSITIVE)):
            if part in parts:
                value = response.links[part].inverse(model.predictor(part, table))
                values[part] = checks.confined(value, allowed, response.part_names[part])
        if max(parts) >= SHAPE:
            values[SHAPE:] = checks.shape()
        mu, phi, *shape = values
        mean = mu
        if needs_all:
            var_weights = _var_weights_for_mean(model, table)
            mean = (
                family.with_var_weights(var_weights).with_shape(shape).mean(mu, phi / var_weights)
            )
            mean = checks.confined(mean, response.mean_range, "mean")
        if MEAN in parts and model.has_level_variances:
            mean = _over_new_levels(model, table, mean)
        if model.seen is not None:
            checks.mean(mean, model.seen)
            checks.dispersion(phi, model.seen)
    checks.notes += _new_values(model, table, parts)
    if checks.notes:
        warn_caller(ExtrapolationWarning(checks.notes[0]))
    return Parameters(mu, phi, shape, mean, bool(checks.notes))
