"""A spline term's curve and its bands."""

from functools import partial
from typing import NamedTuple

import numpy as np

from dispreg._inference import delta
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.overall_level import covariance_with_level
from dispreg._terms.basis import FittedSpline
from dispreg._terms.encoding import EncodedTerm
from dispreg._typing import Floats

# A curve is evaluated at this many points by default, which puts several between any usual knots.
_N_POINTS = 200
# A simultaneous band is simulated from this many curves. The binomial standard error of its
# coverage is then 0.2% at the 95% level.
_N_DRAWS = 10_000


class Curve(NamedTuple):
    """A spline term at some points.

    Attributes
    ----------
    x, value, std_error : ndarray of shape (n_points,)
        The points, and the term's contribution to its linear predictor there.
    pointwise : ndarray of shape (n_points, 2)
        A band that holds the true curve at each point with the stated confidence.
    simultaneous : ndarray of shape (n_points, 2)
        A band that holds all of it, across the spline's bounds.
    """

    x: Floats
    value: Floats
    std_error: Floats
    pointwise: Floats
    simultaneous: Floats


def _simultaneous_critical_value(
    design: Floats, covariance: Floats, df: float, coverage: float
) -> float:
    """Simulate a quantile of the largest standardised error over the rows of a design."""
    variances, axes = np.linalg.eigh(covariance)
    root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
    loadings = root @ design.T
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((_N_DRAWS, len(root)))
    if np.isfinite(df):
        draws /= np.sqrt(rng.chisquare(df, (_N_DRAWS, 1)) / df)
    largest_errors = np.abs(draws @ (loadings / np.linalg.norm(loadings, axis=0))).max(axis=1)
    return float(np.quantile(largest_errors, coverage))


def spline_curve(
    model: FittedModel, part: int, encoded: EncodedTerm, x: Floats | None, coverage: float
) -> Curve:
    """Return a spline's curve. It is centred, so its errors include the overall level's."""
    basis = encoded.term
    assert isinstance(basis, FittedSpline)
    # Any further row of ``to_user`` is the effect of a missing value, which is not on the curve.
    to_user = np.asarray(encoded.to_user)[: basis.to_splines.shape[1]]
    grid = basis.grid(_N_POINTS)
    x = grid if x is None else x
    columns = model.span(part).start + np.flatnonzero(
        model.encodings[part].term_of == encoded.index
    )
    value = basis.at(x).predict(to_user @ model.coef[columns])

    def design_at(points: Floats) -> Floats:
        return np.column_stack([np.ones(points.size), basis.at(points).mixed(to_user).dense.T])

    covariance = covariance_with_level(model, part, encoded.index)
    variance = delta.linear_variance(design_at(x), covariance)

    def band(critical_value: float) -> Floats:
        return delta.interval(partial(np.add, value), variance, [-critical_value, critical_value])

    pointwise = band(model.critical_value(coverage))
    if covariance is None:
        return Curve(x, value, np.sqrt(variance), pointwise, pointwise.copy())
    widest = _simultaneous_critical_value(design_at(grid), covariance, model.cov_df, coverage)
    return Curve(x, value, np.sqrt(variance), pointwise, band(widest))
