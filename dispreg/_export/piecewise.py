"""Splines, factors and their products, as polynomials whose coefficients are looked up by piece."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dispreg._export.functions import clip, floor
from dispreg._export.graph import Node, apply, as_number, polynomial, take, where
from dispreg._export.tracing import Traced, node_of
from dispreg._terms.basis import FittedSpline, on_unit_scale
from dispreg._typing import Floats


class Margin(NamedTuple):
    """One direction of a term: the piece that a row lies in, and its ``variable`` in that piece.

    ``expand`` turns a matrix with a row for each of the margin's ``size`` coefficients into an
    array of polynomials, indexed by rising power, by piece, and by the matrix's column.
    """

    piece: Node
    variable: Node
    size: int
    expand: Callable[[Floats], Floats]


def level_margin(code: Node, n_levels: int) -> Margin:
    """Make a margin that is constant within each level, and zero where the code is -1."""

    def expand(coef: Floats) -> Floats:
        return np.pad(coef, ((1, 0), (0, 0)))[None]

    return Margin(code + 1, as_number(0.0), n_levels, expand)


def spline_margin(spline: FittedSpline, x: Node) -> Margin:
    """Make the margin of a spline, with the pieces that ``FittedSpline.as_polynomials`` has."""
    knots = spline.inner_knots
    unit = node_of(on_unit_scale(Traced(x), *spline.bounds, spline.cyclic))  # type: ignore[arg-type]
    # The place among the knots is rounded as np.interp rounds it, since a spline of degree 0 jumps.
    interval = apply("count_reached", unit, setting=tuple(knots[1:].tolist()))
    widths = np.append(np.diff(knots), 1.0)
    slopes = 1 / np.where(widths > 0, widths, 1.0)
    place = take(slopes, interval) * (unit - take(knots, interval)) + interval
    place = clip(place, 0.0, knots.size - 1)
    piece = floor(place)
    variable = place - piece
    if spline.is_linear_beyond:
        beyond = node_of(spline.distance_beyond(Traced(x)))  # type: ignore[arg-type]
        piece = where(beyond < 0, knots.size, where(beyond > 0, knots.size + 1, piece))
        variable = where(abs(beyond) > 0, beyond, variable)
    return Margin(piece, variable, spline.to_splines.shape[1], spline.as_polynomials)


def tensor_product(margins: Sequence[Margin], coef: Floats) -> Node:
    """Evaluate a term on the products of the margins' bases. The last index runs fastest."""
    table = coef.reshape([margin.size for margin in margins])
    piece = as_number(0.0)
    for margin in margins:
        expanded = margin.expand(table.reshape(margin.size, -1))
        n_powers, n_pieces, _ = expanded.shape
        piece = piece * n_pieces + margin.piece
        # The margin's power and piece become the last axes, so the next margin's axis is first.
        table = np.moveaxis(expanded, 2, 0).reshape(*table.shape[1:], n_powers, n_pieces)
    powers_first = table.transpose(*range(0, table.ndim, 2), *range(1, table.ndim, 2))
    return _evaluate(powers_first, [margin.variable for margin in margins], piece)


def _evaluate(table: Floats, variables: Sequence[Node], piece: Node) -> Node:
    """Evaluate a polynomial in several variables, whose powers are the table's first axes."""
    if not variables:
        return take(table.ravel(), piece)
    return polynomial(variables[0], [_evaluate(part, variables[1:], piece) for part in table])
