"""A spline term's curve and its bands."""

from typing import NamedTuple

import numpy as np

from dispreg._inference.fitted_model import FittedModel
from dispreg._terms.basis import FittedSpline
from dispreg._terms.encoding import EncodedTerm
from dispreg._typing import Floats

_N_POINTS = 200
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


def spline_curve(
    model: FittedModel, part: int, encoded: EncodedTerm, x: Floats | None, coverage: float
) -> Curve:
    basis = encoded.term
    assert isinstance(basis, FittedSpline)
    to_user = np.asarray(encoded.to_user)[: basis.to_splines.shape[1]]  # less any missing effect
    grid = basis.grid(_N_POINTS)
    x = grid if x is None else x
    own = model.span(part).start + np.flatnonzero(model.encodings[part].term_of == encoded.index)
    value = basis.at(x).predict(to_user @ model.coef[own])
    std_error, widest = np.full(x.size, np.inf), 1.0
    if model.covariance is not None:
        with_intercept = np.append(model.span(part).start, own)
        variances, axes = np.linalg.eigh(model.covariance[np.ix_(with_intercept, with_intercept)])
        root = axes * np.sqrt(np.maximum(variances, 0)) @ axes.T

        def loadings(points: Floats) -> Floats:
            return root[:, :1] + root[:, 1:] @ basis.at(points).mixed(to_user).dense

        std_error, on_grid = np.linalg.norm(loadings(x), axis=0), loadings(grid)
        rng = np.random.default_rng(0)
        draws = rng.standard_normal((_N_DRAWS, len(root)))
        if np.isfinite(df := model.cov_df):
            draws /= np.sqrt(rng.chisquare(df, (_N_DRAWS, 1)) / df)
        extremes = np.abs(draws @ (on_grid / np.linalg.norm(on_grid, axis=0))).max(axis=1)
        widest = float(np.quantile(extremes, coverage))
    pointwise, simultaneous = (
        value[:, None] + np.outer(std_error, [-factor, factor])
        for factor in (model.critical_value(coverage), widest)
    )
    return Curve(x, value, std_error, pointwise, simultaneous)
