"""NumPy's and SciPy's functions of numbers, written in the operations of the graph."""

import math
import operator
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import special

from dispreg._export.graph import (
    Function,
    Node,
    NotExportable,
    Operand,
    apply,
    as_condition,
    as_number,
    equal,
    is_null,
    polynomial,
    take,
    where,
)
from dispreg._typing import Floats

# The Taylor series of (exp(x) - 1) / x has these coefficients, and is exact to rounding up to 0.1.
_EXPM1_SERIES = [1 / math.factorial(power + 1) for power in range(10)]
# Stirling's series for log gamma has these coefficients, and is exact to rounding from 12 on.
_STIRLING_SERIES = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360]
_STIRLING_START = 12
# The Bessel function K is tabulated for orders below this. It overflows soon after, at small x.
_HIGHEST_ORDER = 100

exp = partial(apply, "exp")
log = partial(apply, "log")
sqrt = partial(apply, "sqrt")
floor = partial(apply, "floor")


def maximum(left: Operand, right: Operand) -> Node:
    return apply("maximum", left, right)


def minimum(left: Operand, right: Operand) -> Node:
    return apply("minimum", left, right)


def clip(x: Operand, low: Operand, high: Operand) -> Node:
    return apply("clip", x, low, high)


def is_finite(x: Node) -> Node:
    # DuckDB and PostgreSQL order NaN above infinity, so this is false for NaN too.
    return abs(x) < math.inf


def is_nan(x: Node) -> Node:
    return is_null(apply("nan_to_null", x))


def _sign(x: Node) -> Node:
    return where(x > 0, 1.0, where(x < 0, -1.0, 0 * x))


def _power(base: Node, exponent: Node) -> Node:
    return base * base if exponent.constant == 2 else apply("power", base, exponent)


def _round_to_even(x: Node) -> Node:
    below = floor(x)
    is_odd = below - 2 * floor(below / 2)
    return below + where(equal(x - below, 0.5), is_odd, x - below > 0.5)


def _split(x: Node) -> tuple[Node, Node]:
    """Split a double into two of half the digits, whose products are exact (Veltkamp's method)."""
    scaled = x * (2.0**27 + 1)
    high = scaled - (scaled - x)
    return high, x - high


def _modulo(x: Node, divisor: Node) -> Node:
    """Give the remainder with the divisor's sign, or NULL if the quotient is beyond 2^53.

    PostgreSQL has no remainder of doubles. In x - q * divisor, the product's rounding error would
    turn 1 mod 0.1 from nearly 0.1 into 0, so that error is recovered by Dekker's method.
    """
    ratio = x / divisor
    quotient = where(abs(ratio) < 2.0**53, floor(ratio), math.nan)
    product = quotient * divisor
    quotient_high, quotient_low = _split(quotient)
    divisor_high, divisor_low = _split(divisor)
    error = quotient_high * divisor_high - product + quotient_high * divisor_low
    error = error + quotient_low * divisor_high + quotient_low * divisor_low
    remainder = x - product - error
    return where(remainder / divisor < 0, remainder + divisor, remainder)


def _floor_divide(x: Node, divisor: Node) -> Node:
    return _round_to_even((x - _modulo(x, divisor)) / divisor)


def _logarithm(base: float, x: Node) -> Node:
    """Give a logarithm that is exact at the base's powers, so that its floor is right."""
    estimate = log(x) / math.log(base)
    nearest = floor(estimate + 0.5)
    return where(equal(apply("power", base, nearest), x), nearest, estimate)


def _expm1(x: Node) -> Node:
    return where(abs(x) < 0.1, x * polynomial(clip(x, -0.1, 0.1), _EXPM1_SERIES), exp(x) - 1)


def _log1p(x: Node) -> Node:
    # The factor x / ((1 + x) - 1) undoes the rounding of 1 + x.
    rounded = 1 + x
    corrected = where(equal(rounded, 1.0), x, log(rounded) * (x / (rounded - 1)))
    return where(abs(x) < 1, corrected, log(rounded))


def _tanh(x: Node) -> Node:
    change = _expm1(-2 * abs(x))
    return _sign(x) * -change / (2 + change)


def _normal_cdf(x: Node) -> Node:
    """Give the normal cdf with a small relative error even far into the lower tail.

    The tail beyond z is exp(-z^2 / 2) t g(t), with t = 4 / (4 + z). The function g is smooth on
    [0, 1], and a polynomial of degree 24 matches it to rounding.
    """

    def smooth_factor(centred: Any) -> Any:
        t = (centred + 1) / 2
        return special.erfcx((4 / t - 4) / math.sqrt(2)) / (2 * t)

    series = np.polynomial.chebyshev.chebinterpolate(smooth_factor, 24)
    t = 4 / (4 + abs(x))
    factor = polynomial(2 * t - 1, np.polynomial.chebyshev.cheb2poly(series))
    tail = exp(x * x * -0.5) * t * factor
    return where(x < 0, tail, 1 - tail)


def _log_gamma(x: Node) -> Node:
    """Give log |gamma(x)| by Stirling's series, after the reflection of a negative x."""
    positive = where(x < 0, 1 - x, x)
    small = minimum(positive, _STIRLING_START)
    # The rising factorial z (z + 1) ... (z + 11) is the ratio of gamma(z + 12) to gamma(z).
    other_factors = np.polynomial.polynomial.polyfromroots(-np.arange(1, _STIRLING_START))
    log_ratio = log(small) + log(polynomial(small, other_factors))
    is_small = positive < _STIRLING_START
    z = where(is_small, positive + _STIRLING_START, positive)
    series = polynomial(1 / (z * z), _STIRLING_SERIES) / z
    result = (z - 0.5) * log(z) - z + math.log(2 * math.pi) / 2 + series
    result = where(is_small, result - log_ratio, result)
    sine = apply("sin", math.pi * abs(x - floor(x + 0.5)))
    return where(x < 0, log(math.pi / sine) - result, result)


def _gamma(x: Node) -> Node:
    is_negative = (x < 0) & (2 * floor(x / 2) < floor(x))
    return where(is_negative, -1.0, 1.0) * exp(_log_gamma(x))


@lru_cache(maxsize=8)
def _log_bessel_k_pieces(x: float) -> Floats:
    """Interpolate log K between each two whole orders, by polynomials on [-1, 1]."""
    points = np.polynomial.chebyshev.chebpts1(16)
    orders = (points[:, None] + 1) / 2 + np.arange(_HIGHEST_ORDER)
    return np.polynomial.polynomial.polyfit(points, np.log(special.kv(orders, x)), points.size - 1)


def _bessel_k(order: Node, x: Node) -> Node:
    if x.constant is None or not np.isfinite(np.log(special.kv(_HIGHEST_ORDER, x.constant))):
        raise NotExportable("kv, other than at a constant argument of moderate size")
    size = where(abs(order) < _HIGHEST_ORDER, abs(order), math.nan)
    whole = floor(size)
    coefficients = [take(by_piece, whole) for by_piece in _log_bessel_k_pieces(x.constant)]
    return exp(polynomial(2 * (size - whole) - 1, coefficients))


def _clip_where_bounded(x: Node, low: Node | None, high: Node | None) -> Node:
    return clip(x, -math.inf if low is None else low, math.inf if high is None else high)


# Each NumPy or SciPy function that can be exported maps to the same function of nodes.
FUNCTIONS: dict[Any, Function] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
    np.positive: as_number,
    np.absolute: operator.abs,
    np.sign: _sign,
    np.power: _power,
    np.square: lambda x: x * x,
    np.reciprocal: lambda x: 1 / x,
    np.sqrt: sqrt,
    np.hypot: lambda x, y: sqrt(x * x + y * y),
    np.mod: _modulo,
    np.floor_divide: _floor_divide,
    np.floor: floor,
    np.ceil: lambda x: -floor(-x),
    np.rint: _round_to_even,
    np.maximum: maximum,
    np.minimum: minimum,
    np.clip: _clip_where_bounded,
    np.where: where,
    np.ones_like: lambda x: as_number(1.0),
    np.zeros_like: lambda x: as_number(0.0),
    np.full_like: lambda x, value: value,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: equal,
    np.not_equal: lambda x, y: ~equal(x, y),
    np.logical_and: operator.and_,
    np.logical_or: operator.or_,
    np.logical_not: lambda x: ~as_condition(x),
    np.bitwise_and: operator.and_,
    np.bitwise_or: operator.or_,
    np.invert: operator.invert,
    np.isfinite: is_finite,
    np.isinf: lambda x: equal(abs(x), math.inf),
    np.isnan: is_nan,
    np.exp: exp,
    np.expm1: _expm1,
    np.log: log,
    np.log1p: _log1p,
    np.log2: partial(_logarithm, 2.0),
    np.log10: partial(_logarithm, 10.0),
    np.logaddexp: lambda x, y: maximum(x, y) + _log1p(exp(-abs(x - y))),
    np.sin: partial(apply, "sin"),
    np.cos: partial(apply, "cos"),
    np.tan: partial(apply, "tan"),
    np.arctan: partial(apply, "arctan"),
    np.sinh: lambda x: (_expm1(x) - _expm1(-x)) / 2,
    np.cosh: lambda x: (exp(x) + exp(-x)) / 2,
    np.tanh: _tanh,
    special.expit: lambda x: 1 / (1 + exp(-x)),
    special.logit: lambda p: log(p / (1 - p)),
    special.expm1: _expm1,
    special.log1p: _log1p,
    special.exprel: lambda x: where(equal(x, 0.0), 1.0, _expm1(x) / x),
    special.ndtr: _normal_cdf,
    special.gamma: _gamma,
    special.gammaln: _log_gamma,
    special.kv: _bessel_k,
}
