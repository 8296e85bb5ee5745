"""The parameters at new rows, with one warning if they lie far from what the fit saw."""

from typing import NamedTuple

import numpy as np

from dispreg._checks import POSITIVE, Range
from dispreg._data.table import Table
from dispreg._inference.fitted_model import FittedModel, Seen
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._typing import Floats, Mask, PerRow
from dispreg.exceptions import ExtrapolationWarning, _warn

# A prediction is far once it is this many widths of y's range beyond it. For positive y that is
# about five times the largest, which a sound log-linear fit reaches on few held-out rows.
_FAR_WIDTHS = 4
# A dispersion is far beyond this factor of the fitted ones, or half their range in logarithms.
_FAR_FACTOR = 10.0
# In widths of a spline's bounds. Unshuffled 5-fold validation on a sorted column reaches 0.25, and
# a new row in a long tail often reaches 1.
_FAR_SPLINE = (0.5, 2.0)
_SKEW_ADVICE = "Look for wrong entries in X, and take logarithms of skewed columns or use a Spline."


class Parameters(NamedTuple):
    """``phi`` is that of one unit, and ``mean`` the expectation of y. Empty if not asked for."""

    mu: Floats
    phi: Floats
    mean: Floats
    was_warned_of: bool


def far_means(mean: Floats, seen: Seen, allowed: Range, stretch: PerRow = 1.0) -> Mask:
    """The rows whose mean lies far outside the y that were seen, allowing for a factor."""
    low, high = seen.y
    margin = _FAR_WIDTHS * (high - low) + 1e-6 * max(abs(low), abs(high))
    least = low - margin
    if allowed.low == 0 and low > 0:  # as far in ratio
        least = low * (low / high) / (1 + _FAR_WIDTHS)
    return (mean * stretch < least) | (mean / stretch > high + margin)


def located(rows: Mask, table: Table) -> str:
    first = table.row_number(int(rows.argmax()))
    return f"in {rows.sum()} of {rows.size} rows, first at row {first}"


class _Checks:
    """Collects what is wrong with some rows' predictions, gravest first."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model, self._table = model, table
        self.notes: list[str] = []

    def confined(self, values: Floats, allowed: Range, part: str) -> Floats:
        if allowed.low < values.min() and values.max() < allowed.high:
            return values
        outside = ~allowed.contains(values)
        self.notes.append(
            f"The {part} leaves its range {allowed} {located(outside, self._table)}, and was "
            f"clipped. They lie far from the training data, or {part}_link does not keep it in "
            "range."
        )
        values = np.nan_to_num(values, posinf=np.inf, neginf=-np.inf)
        return np.where(outside, allowed._clip(values), values)

    def mean(self, mean: Floats, seen: Seen) -> None:
        model, allowed = self._model, self._model.response.mean_range
        if not far_means(mean, seen, allowed).any():
            return
        # A new exposure rightly moves the mean, if it is not far from the others itself.
        offset, (low, high) = model.roles.offset(self._table), seen.offset
        beyond = np.minimum(np.abs(offset - np.clip(offset, low, high)), high - low)
        if (far := far_means(mean, seen, allowed, np.exp(beyond))).any():
            self.notes.append(
                f"The prediction lies far outside the y that were seen, {seen.y[0]:.4g} to "
                f"{seen.y[1]:.4g}, {located(far, self._table)}, where it is {mean[far][0]:.4g}. "
                f"{_SKEW_ADVICE}"
            )

    def dispersion(self, phi: Floats, seen: Seen) -> None:
        low, high = seen.phi
        factor = max(_FAR_FACTOR, (high / low) ** 0.5)
        if (far := (phi < low / factor) | (phi > high * factor)).any():
            self.notes.append(
                f"The dispersion lies far outside the fitted ones, {low:.4g} to {high:.4g}, "
                f"{located(far, self._table)}, where it is {phi[far][0]:.4g}. {_SKEW_ADVICE}"
            )

    def splines(self, part: int) -> None:
        for basis in self._model.encodings[part].splines:
            if basis.cyclic:
                continue
            (low, high), x = basis.bounds, self._table.numbers([basis.position])[0]
            if low <= x.min() and x.max() <= high:
                continue
            below, above = (high - low) * np.clip(_FAR_SPLINE[0] * basis.end_spacing, *_FAR_SPLINE)
            if (far := (x < low - below) | (x > high + above)).any():
                self.notes.append(
                    f"The Spline on {self._table.describe(basis.position)} covers {low:.4g} to "
                    f"{high:.4g}, but is asked for values such as {x[far][0]:.4g}, "
                    f"{located(far, self._table)}. It keeps its value at the edge, and intervals "
                    "do not widen. To carry a trend on, use the column as a linear term."
                )


def parameters(model: FittedModel, table: Table, parts: tuple[int, ...]) -> Parameters:
    """Those of the wanted parts. Values outside their range are clipped."""
    response, checks, unused = model.response, _Checks(model, table), np.empty(0)
    family, mu, phi, mean = response.family, unused, unused, unused
    if MEAN in parts and not family._mean_is_mu:
        parts = MEAN, DISPERSION
    with np.errstate(all="ignore"):
        if MEAN in parts:
            mu = response.mean_link.inverse(model.predictor(MEAN, table))
            mean = mu = checks.confined(mu, response.mean_range, "mean")
        if DISPERSION in parts:
            phi = response.dispersion_link.inverse(model.predictor(DISPERSION, table))
            phi = checks.confined(phi, POSITIVE, "dispersion")
        if MEAN in parts and not family._mean_is_mu:
            units = model.roles.var_weights(table)
            mean = family._averaging(units).mean(mu, phi / units)
            mean = checks.confined(mean, response.mean_range, "mean")
        if model.seen is not None:
            checks.mean(mean, model.seen)
            checks.dispersion(phi, model.seen)
        for part in parts:
            checks.splines(part)
    if checks.notes:
        _warn(ExtrapolationWarning(checks.notes[0]))
    return Parameters(mu, phi, mean, bool(checks.notes))
