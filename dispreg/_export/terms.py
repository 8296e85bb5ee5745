"""What each kind of fitted term adds to a linear predictor."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dispreg._data.gaps import INEXACT
from dispreg._data.orthogonal import higher_polynomials
from dispreg._export.graph import Node, all_of, as_number, find, take, total, where
from dispreg._export.piecewise import Margin, level_margin, spline_margin, tensor_product
from dispreg._export.row import Row
from dispreg._terms.basis import FittedSpline
from dispreg._terms.by import CurvesByLevel, VaryingCoefficient
from dispreg._terms.encoding import EncodedTerm
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import Levels
from dispreg._terms.missing import MissingIndicator, NumberWithGaps
from dispreg._terms.poly import FittedPolynomial
from dispreg._terms.shrunk import FittedProduct, ShrunkLevels
from dispreg._terms.surface import FittedSurface
from dispreg._terms.term import FittedTerm
from dispreg._typing import Floats, Indices


def find_cell(label: str, factors: Sequence[Levels], codes: Sequence[Node], cells: Indices) -> Node:
    """Give the place, from 1, of a combination of levels among ``cells``, or else 0."""
    if math.prod(len(factor.levels) for factor in factors) > INEXACT:
        raise ValueError(
            f"The term {label} cannot be exported: its levels have too many combinations to "
            "number in a double. Join its columns into one."
        )
    number = as_number(0.0)
    for factor, code in zip(factors, codes, strict=True):
        number = number * len(factor.levels) + code
    place = find(number, cells.astype(float).tolist())
    return where(all_of(code >= 0 for code in codes), place, 0.0)


def _margin(term: FittedSpline | ShrunkLevels, row: Row) -> Margin:
    if isinstance(term, FittedSpline):
        return spline_margin(term, row.number(term.columns[0]))
    return level_margin(row.code(term), len(term.levels))


def _levels(term: Levels, coef: Floats, row: Row) -> Node:
    return take(np.pad(coef, (term.first, 0)), row.known_code(term))


def _shrunk_levels(term: ShrunkLevels, coef: Floats, row: Row) -> Node:
    return tensor_product([_margin(term, row)], np.pad(coef, (term.first, 0)))


def _number_with_gaps(term: NumberWithGaps, coef: Floats, row: Row) -> Node:
    (position,) = term.columns
    slope, of_missing = coef
    line = (row.number(position) - term.centre) * slope
    return line + where(row.is_filled(position), of_missing, 0.0)


def _missing_indicator(term: MissingIndicator, coef: Floats, row: Row) -> Node:
    return where(row.is_filled(term.columns[0]), coef[0], 0.0)


def _polynomial(term: FittedPolynomial, coef: Floats, row: Row) -> Node:
    by_degree = higher_polynomials(row.number(term.columns[0]), term.centres, term.norms)
    return total(value * weight for value, weight in zip(by_degree, coef, strict=True))


def _spline(term: FittedSpline, coef: Floats, row: Row) -> Node:
    return tensor_product([_margin(term, row)], coef)


def _curves_by_level(term: CurvesByLevel, coef: Floats, row: Row) -> Node:
    curve = _margin(term.spline, row)
    factor = level_margin(row.known_code(term.factor), len(term.factor.levels))
    by_level = np.zeros((factor.size, curve.size))
    by_level[term.coded] = coef.reshape(-1, curve.size)
    return tensor_product([factor, curve], by_level)


def _varying_coefficient(term: VaryingCoefficient, coef: Floats, row: Row) -> Node:
    return _spline(term.spline, coef, row) * row.number(term.columns[1])


def _product(term: FittedSurface | FittedProduct, coef: Floats, row: Row) -> Node:
    return tensor_product([_margin(margin, row) for margin in term.margins], coef)


def _interaction(term: FittedInteraction, coef: Floats, row: Row) -> Node:
    codes = [row.known_code(factor) for factor in term.factors]
    if codes:
        place = find_cell(term.label, term.factors, codes, term.cells[term.is_coded])
        value = take([0.0, *coef], place)
    else:
        value = as_number(coef[0])
    for position, centre in zip(term.numbers, term.centres, strict=True):
        value = value * (row.number(position) - centre)
    return value


# A term is known by its exact class, because a subclass may have another design.
_WRITERS: dict[type, Callable[[Any, Floats, Row], Node]] = {
    Levels: _levels,
    ShrunkLevels: _shrunk_levels,
    NumberWithGaps: _number_with_gaps,
    MissingIndicator: _missing_indicator,
    FittedPolynomial: _polynomial,
    FittedSpline: _spline,
    CurvesByLevel: _curves_by_level,
    VaryingCoefficient: _varying_coefficient,
    FittedSurface: _product,
    FittedProduct: _product,
    FittedInteraction: _interaction,
}


def contribution(encoded: EncodedTerm, coef: Floats, row: Row) -> Node:
    """Give what a term adds to its predictor, with ``coef`` as ``split_coef`` returns them."""
    term = encoded.term
    if type(term) not in _WRITERS:
        raise ValueError(
            f"The term {term.label} cannot be exported: {type(term).__name__} is not one of "
            "dispreg's own terms. Compute its columns in the table, and fit on those."
        )
    write = _WRITERS[type(term)]
    if not encoded.gaps:
        return write(term, coef, row)
    return where(row.is_filled(encoded.gaps[0]), coef[-1], write(term, coef[:-1], row))


def has_unseen_level(term: FittedTerm, row: Row) -> Node:
    """Test whether a row has a level to which a term of shrunken levels gives no effect."""
    margins = term.margins if isinstance(term, FittedProduct) else [term]
    return ~all_of(row.code(margin) >= 0 for margin in margins if isinstance(margin, Levels))
