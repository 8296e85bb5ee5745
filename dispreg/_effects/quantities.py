"""The quantities of a row's distribution on which an effect can be measured."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dispreg._checks import OPEN_UNIT, POSITIVE, REAL, Range, check_number
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution
from dispreg._estimators.wrappers import Unwrapped
from dispreg._inference import delta
from dispreg._inference.allowance import Allowance
from dispreg._inference.extrapolation import average_over_new_levels
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._parallel import pieces
from dispreg._typing import Floats

# A gradient has an error of up to 1e-8, from the search for a quantile. So its own derivative is a
# difference over this much longer step, as a share of each parameter's scale.
_SECOND_STEP = 1e-3
# A quantity is computed for this many rows at a time, since a quantile needs up to 5 kB a row.
_PIECE_ROWS = 1 << 14


def _mu_scale(predictors: Predictors) -> Floats:
    """Return the change in mu that alters each row's distribution much.

    That is a standard deviation of y, or the distance to the end of mu's range if that is less.
    """
    allowed = predictors.response.mu_range
    room = np.minimum(predictors.mu - allowed.low, allowed.high - predictors.mu)
    scale = np.fmin(room, predictors.distribution.std())
    if np.isfinite(scale).all():
        return scale
    # The information takes far longer for counts, but it is finite where the variance is not.
    return np.fmin(room, np.abs(predictors.slopes[MEAN]) / np.sqrt(predictors.mean_information))


def _by_pieces(function: Callable[[Allowance, slice], Floats], rows: Allowance) -> Floats:
    """Apply a function to pieces of the rows, and join its results along their last axis."""
    numbers = np.arange(rows.table.n_rows)
    spans = pieces(numbers.size, _PIECE_ROWS)
    return np.concatenate([function(rows.take_rows(numbers[span]), span) for span in spans], -1)


@dataclass(frozen=True)
class Quantity:
    """A number that follows from a row's distribution, with its name and its possible values."""

    name: str
    allowed: Range
    of_rows: Callable[[Allowance], Floats]
    note: str | None = None

    def values(self, rows: Allowance) -> Floats:
        values = _by_pieces(lambda piece, _: self.of_rows(piece), rows)
        if not np.isfinite(values).all():
            raise ValueError(
                f"The model's {self.name} is not finite {rows.table.located(~np.isfinite(values))}"
                ", so it has no average. A quantile, such as quantity=('quantile', 0.5), has one."
            )
        return values

    def _gradient(self, rows: Allowance, mu_scale: Floats) -> Floats:
        predictors = rows.predictors

        def at(moved: Predictors) -> Floats:
            if rows.new_levels is not None:
                # The effects of unseen levels are on the scale of the model's own links.
                links = predictors.response.links
                linked = [links[MEAN](moved.mu), links[DISPERSION](moved.unit_phi)]
                moved = replace(predictors, values=[*linked, *moved.values[len(linked) :]])
            return self.of_rows(replace(rows, predictors=moved))

        return np.nan_to_num(delta.gradient(at, predictors, mu_scale))

    def gradient(self, rows: Allowance) -> Floats:
        """Return the derivatives along each part's predictor, by part and row."""
        return _by_pieces(lambda piece, _: self._gradient(piece, _mu_scale(piece.predictors)), rows)

    def gradient_slope(self, rows: Allowance, directions: Floats) -> Floats:
        """Return the derivative of ``gradient`` as each row's predictors move in its direction."""

        def of_piece(piece: Allowance, span: slice) -> Floats:
            predictors = piece.predictors
            mu_scale = _mu_scale(predictors)
            direction = directions[:, span]
            # The scales of log(phi) and of the shapes' predictors are 1.
            speeds = np.abs([s * d for s, d in zip(predictors.slopes, direction, strict=True)])
            speeds[MEAN] /= mu_scale
            step = _SECOND_STEP / np.where(speeds.any(axis=0), speeds.max(axis=0), 1)
            above, below = (
                self._gradient(replace(piece, predictors=predictors.repeated(move)), mu_scale)
                for move in (step * direction[:, None], -step * direction[:, None])
            )
            return (above - below) / (2 * step)

        return _by_pieces(of_piece, rows)


def rows_of(inner: Unwrapped, table: Table) -> Allowance:
    """Return the model at the rows of a table, without the checks that a prediction makes."""
    model = inner.model
    values = [model.predictor(part, table) for part in range(len(model.encodings))]
    predictors = Predictors(model.response, values, model.roles.var_weights(table))
    return Allowance(model, table, predictors)


def _prediction(inner: Unwrapped, rows: Allowance) -> Floats:
    mean = rows.predictors.mean
    if rows.new_levels is not None:
        mean = average_over_new_levels(rows.model, rows.table, rows.predictors, mean)
    return inner.outer_y(mean)


def _mean(inner: Unwrapped) -> Quantity:
    """The quantity "mean" is what ``predict`` gives, which for some models is no expectation."""
    response = inner.model.response
    of_rows = partial(_prediction, inner)
    if inner.transformers:
        note = (
            "The prediction is the mean of the transformed y, transformed back. It is not the "
            "mean of y."
        )
        return Quantity("prediction", REAL, of_rows, note)
    name = "median" if response.family.predicts_median else "mean"
    return Quantity(name, response.mean_range, of_rows)


def _parameter(inner: Unwrapped, name: str) -> Quantity:
    response = inner.model.response
    note = "The parameter is that of the transformed y." if inner.transformers else None
    if name == "mu":
        return Quantity("mu", response.mu_range, lambda rows: rows.predictors.mu, note)
    if name in ("phi", "dispersion"):
        return Quantity("dispersion", POSITIVE, lambda rows: rows.predictors.unit_phi, note)
    parameters = response.family.shape_parameters
    index = [parameter.name for parameter in parameters].index(name)
    ends = parameters[index].link.inverse(np.array([-np.inf, np.inf]))
    allowed = Range(*np.sort(ends).round(12)) if not np.isnan(ends).any() else REAL
    return Quantity(name, allowed, lambda rows: rows.predictors.shape[index], note)


def _of_distribution(
    inner: Unwrapped, name: str, allowed: Range, method: Callable[[Distribution], Floats]
) -> Quantity:
    def of_rows(rows: Allowance) -> Floats:
        return method(inner.outer_distribution(rows.distribution(with_error=False)))

    return Quantity(name, allowed, of_rows)


def _quantile(inner: Unwrapped, probability: object, first_row: Table) -> Quantity:
    q = check_number("The quantile's probability", probability, OPEN_UNIT)
    if rows_of(inner, first_row).within_levels.is_count:
        raise ValueError(
            "A quantile of a count moves in whole steps, so it has no slope and no standard "
            "error. Ask for the chance of more than some count, as in quantity=('exceeds', 5)."
        )
    allowed = REAL if inner.transformers else inner.model.response.mean_range
    return _of_distribution(inner, f"{100 * q:g}% quantile", allowed, lambda law: law.ppf(q))


def read_quantity(quantity: object, inner: Unwrapped, table: Table) -> Quantity:
    """Check the user's ``quantity`` against the model, whose inputs are in ``table``."""
    shapes = [parameter.name for parameter in inner.model.response.family.shape_parameters]
    with np.errstate(all="ignore"):
        match quantity:
            case "mean":
                return _mean(inner)
            case "std":
                return _of_distribution(inner, "standard deviation", POSITIVE, lambda d: d.std())
            case "variance":
                return _of_distribution(inner, "variance", POSITIVE, lambda law: law.var())
            case str(name) if name in ("mu", "phi", "dispersion", *shapes):
                return _parameter(inner, name)
            case ("quantile", probability):
                return _quantile(inner, probability, table.take_rows(np.arange(1)))
            case ("exceeds", threshold):
                y = check_number("The threshold of 'exceeds'", threshold, REAL)
                name = f"chance that y exceeds {y:g}"
                return _of_distribution(inner, name, OPEN_UNIT, lambda law: law.sf(y))
    names = ", ".join(map(repr, ["mean", "std", "variance", "mu", "phi", *shapes]))
    raise ValueError(
        f"quantity must be one of {names}, or a pair such as ('quantile', 0.9) or "
        f"('exceeds', 1000); got {quantity!r}."
    )
