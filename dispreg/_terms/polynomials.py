"""B-splines are evaluated as the polynomials that they are between two knots."""

import numpy as np
from numpy.typing import NDArray

from dispreg._typing import Floats


def _coefficients(knots: Floats, degree: int) -> Floats:
    """Expand the B-splines that are nonzero after each inner knot, by de Boor's recurrence.

    The result is indexed by rising power, by knot, and by B-spline. The variable is the share of
    the way to the next knot, so that close knots cannot make a coefficient overflow. The last knot
    gets constants, so that a B-spline that vanishes at any knot is exactly zero there.
    """
    origins = knots[degree : knots.size - degree, None]
    lengths = np.diff(origins, axis=0, append=origins[-1:])
    intervals = degree + np.minimum(np.arange(origins.size), origins.size - 2)[:, None]
    coefficients = np.zeros((degree + 1, origins.size, degree + 1))
    coefficients[0, :, 0] = 1
    for order in range(1, degree + 1):
        left = knots[intervals + np.arange(1 - order, 1)]
        right = knots[intervals + np.arange(1, order + 1)]
        spans = np.where(right > left, right - left, 1)
        # Each B-spline of the lower degree passes the share (x - left) / (right - left) of itself
        # to the next one, and keeps the rest.
        lower = coefficients[..., :order]
        passed = lower * ((origins - left) / spans)
        passed[1:] += lower[:-1] * (lengths / spans)
        coefficients[..., :order] -= passed
        coefficients[..., 1 : order + 1] += passed
    return coefficients


class LocalBasis:
    """This evaluates the degree + 1 B-splines that can be nonzero at a point.

    SciPy's ``BSpline.design_matrix`` gives the same values, but setting up its sparse matrix takes
    several times as long as this does on one row.
    """

    def __init__(self, knots: Floats, degree: int) -> None:
        self._inner_knots = knots[degree : knots.size - degree].copy()
        self._knot_numbers = np.arange(self._inner_knots.size, dtype=float)
        # Horner's rule runs along the points, which is quickest if they are on the last axis.
        by_power = _coefficients(knots, degree).transpose(0, 2, 1).copy()
        self._highest_power, *self._lower_powers = by_power[::-1]

    def expand(self, coef: Floats) -> Floats:
        """Return the polynomials of the curves in the columns of ``coef``, by power and knot."""
        by_power = np.array([*self._lower_powers[::-1], self._highest_power])
        n_knots = self._inner_knots.size
        first = np.minimum(np.arange(n_knots), n_knots - 2)
        local_coef = coef[first + np.arange(len(by_power))[:, None]]
        return np.einsum("pbk,bkc->pkc", by_power, local_coef)

    def at(self, x: Floats) -> tuple[NDArray[np.intc], Floats]:
        """Return the first such B-spline at each x between the inner knots, and their values."""
        places = np.interp(x, self._inner_knots, self._knot_numbers)
        pieces = places.astype(np.intp)
        places -= pieces
        values = self._highest_power.take(pieces, axis=1)
        for coefficients in self._lower_powers:
            values *= places
            values += coefficients.take(pieces, axis=1)
        start = np.minimum(pieces, self._knot_numbers.size - 2).astype(np.intc)
        return start, values.T.copy()
