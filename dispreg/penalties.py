"""Penalties on the size of a coefficient.

A penalty sees a coefficient in information units: its absolute value times the square root of
its column's information per row. Subclass :class:`Penalty` to add one.

``BY_NAME`` is a read-only mapping from each name that ``penalty`` accepts to a function that builds
that penalty, as in ``BY_NAME["scad"]()``.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial
from types import MappingProxyType

import numpy as np
from numpy.typing import ArrayLike

from dispreg._checks import CLOSED_UNIT, Range, check_flag, check_number
from dispreg._defaults import DefaultsOnLoading
from dispreg._typing import Floats

__all__ = ["MCP", "SCAD", "ElasticNet", "Hard", "Lasso", "Penalty", "Ridge"]


class Penalty(DefaultsOnLoading, ABC):
    """Base class of the penalties.

    A subclass writes :meth:`derivative`. It selects columns if that is positive at size 0.
    Arguments of its ``__init__`` follow scikit-learn's rules, and can be searched as
    ``penalty__<name>``.

    Attributes
    ----------
    adaptive : bool
        Whether each column's lambda is divided by the z-score of an initial estimate.
    """

    adaptive: bool = False

    @abstractmethod
    def derivative(self, size: Floats, strength: Floats) -> Floats:
        """Compute the slope of the penalty.

        Parameters
        ----------
        size : ndarray
            Absolute coefficients, in information units.
        strength : ndarray
            Each coefficient's lambda, which is positive.

        Returns
        -------
        ndarray
            The derivative in ``size``, from the right at 0. Finite and not negative.
        """

    def check_parameters(self) -> None:
        """Raise a ValueError for a bad argument of the constructor."""
        check_flag("penalty__adaptive", self.adaptive)

    @property
    def selects(self) -> bool:
        """Whether the penalty can set a coefficient to zero: its slope at size 0 is positive."""
        return bool(self.derivative(np.zeros(1), np.ones(1))[0] > 0)

    def slope_tables(self, size: Floats, strength: Floats) -> Floats:
        """Describe the derivative as piecewise linear, for coordinate descent.

        The default is one piece that agrees with :meth:`derivative` at ``size``, and rises as
        far as the penalty is convex there. The solver asks again at every step.

        Parameters
        ----------
        size : ndarray of shape (n_coefficients,)
            Absolute coefficients, in information units, near which the pieces must hold.
        strength : ndarray of shape (n_coefficients,)
            Each coefficient's lambda, which is 0 if it is not penalised.

        Returns
        -------
        ndarray of shape (n_coefficients, n_pieces, 3)
            Each piece's knot, level and slope. From its knot to the next, the derivative is
            ``level + slope * size``. The first knot is 0.
        """
        tables = np.zeros((size.size, 1, 3))
        penalised = strength > 0
        size = size[penalised]
        strength = strength[penalised]
        step = 1e-6 * (size + strength)
        derivative = self.derivative(size, strength)
        curvature = np.maximum(self.derivative(size + step, strength) - derivative, 0) / step
        # A larger curvature than derivative / size would make the piece negative at size 0.
        largest = np.divide(derivative, size, out=curvature.copy(), where=size > 0)
        curvature = np.minimum(curvature, largest)
        tables[penalised, 0, 1] = np.maximum(derivative - curvature * size, 0)
        tables[penalised, 0, 2] = curvature
        return tables


class _PiecewiseQuadratic(Penalty):
    """This penalty has a piecewise linear derivative, so coordinate descent is exact for it."""

    def __init_subclass__(cls, **kwargs: object) -> None:
        super().__init_subclass__(**kwargs)
        # A subclass that overrides the derivative is no longer described by its parent's pieces.
        if "derivative" in vars(cls):
            cls.slope_tables = Penalty.slope_tables  # type: ignore[method-assign]

    @abstractmethod
    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        """Return each piece's (knot, level, slope).

        From the knot on, the derivative is level + slope * size.
        """

    def slope_tables(self, size: Floats, strength: Floats) -> Floats:
        pieces = self._pieces(strength)
        tables = np.empty((strength.size, len(pieces), 3))
        for index, piece in enumerate(pieces):
            tables[:, index, 0], tables[:, index, 1], tables[:, index, 2] = piece
        return tables

    def derivative(self, size: Floats, strength: Floats) -> Floats:
        size, strength = np.broadcast_arrays(size, strength)
        result = np.zeros(size.shape)
        for knot, level, slope in self._pieces(strength):
            result = np.where(size >= np.asarray(knot), level + np.multiply(slope, size), result)
        return result


class Lasso(_PiecewiseQuadratic):
    """The penalty ``lambda * size``.

    Parameters
    ----------
    adaptive : bool, default=False
        Divide each column's lambda by the z-score of an initial estimate.
    """

    def __init__(self, *, adaptive: bool = False) -> None:
        self.adaptive = adaptive

    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        return [(0, strength, 0)]


class Ridge(_PiecewiseQuadratic):
    """The penalty ``lambda * size**2 / 2``. It shrinks every column and drops none."""

    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        return [(0, 0, strength)]


class ElasticNet(_PiecewiseQuadratic):
    """The penalty ``lambda * (l1_ratio * size + (1 - l1_ratio) * size**2 / 2)``.

    Parameters
    ----------
    l1_ratio : float, default=0.5
        The lasso's share, from 0 to 1.
    adaptive : bool, default=False
        Divide each column's lambda by the z-score of an initial estimate.
    """

    def __init__(self, l1_ratio: float = 0.5, *, adaptive: bool = False) -> None:
        self.l1_ratio = l1_ratio
        self.adaptive = adaptive

    def check_parameters(self) -> None:
        super().check_parameters()
        check_number("penalty__l1_ratio", self.l1_ratio, CLOSED_UNIT)

    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        return [(0, self.l1_ratio * strength, (1 - self.l1_ratio) * strength)]


class SCAD(_PiecewiseQuadratic):
    """The smoothly clipped absolute deviation: a lasso that lets large coefficients go.

    Its slope is ``lambda`` up to a size of ``lambda``, then falls linearly to 0.

    Parameters
    ----------
    a : float, default=3.7
        Sizes beyond ``a * lambda`` are not shrunk. Above 2.
    adaptive : bool, default=False
        Divide each column's lambda by the z-score of an initial estimate.
    """

    def __init__(self, a: float = 3.7, *, adaptive: bool = False) -> None:
        self.a = a
        self.adaptive = adaptive

    def check_parameters(self) -> None:
        super().check_parameters()
        check_number("penalty__a", self.a, Range(2))

    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        end = self.a * strength
        return [(0, strength, 0), (strength, end / (self.a - 1), -1 / (self.a - 1)), (end, 0, 0)]


class MCP(_PiecewiseQuadratic):
    """The minimax concave penalty, whose slope falls linearly from ``lambda`` to 0.

    Parameters
    ----------
    gamma : float, default=3.0
        Sizes beyond ``gamma * lambda`` are not shrunk. At least 1.
    adaptive : bool, default=False
        Divide each column's lambda by the z-score of an initial estimate.
    """

    def __init__(self, gamma: float = 3.0, *, adaptive: bool = False) -> None:
        self.gamma = gamma
        self.adaptive = adaptive

    def check_parameters(self) -> None:
        super().check_parameters()
        check_number("penalty__gamma", self.gamma, Range(1, closed=True))

    def _pieces(self, strength: Floats) -> list[tuple[ArrayLike, ArrayLike, ArrayLike]]:
        return [(0, strength, -1 / self.gamma), (self.gamma * strength, 0, 0)]


class Hard(MCP):
    """The penalty that keeps a size above ``lambda`` whole and drops any other.

    It is ``(lambda**2 - max(lambda - size, 0)**2) / 2``, or :class:`MCP` with ``gamma=1``.

    Parameters
    ----------
    adaptive : bool, default=False
        Divide each column's lambda by the z-score of an initial estimate.
    """

    gamma = 1.0

    def __init__(self, *, adaptive: bool = False) -> None:
        self.adaptive = adaptive


BY_NAME: Mapping[str, Callable[[], Penalty]] = MappingProxyType(
    {
        "scad": SCAD,
        "lasso": Lasso,
        "adaptive_lasso": partial(Lasso, adaptive=True),
        "elastic_net": ElasticNet,
        "ridge": Ridge,
        "mcp": MCP,
        "hard": Hard,
    }
)
