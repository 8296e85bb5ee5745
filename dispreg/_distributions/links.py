"""Link functions between a parameter and its linear predictor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

import numpy as np
from scipy import special

from dispreg._checks import are_equal
from dispreg._typing import Floats, PerRow

# A link's first and second derivative along the linear predictor make a pair. None stands for the
# pair (1, 0), and spares the arithmetic.
Derivatives: TypeAlias = tuple[PerRow, PerRow] | None


class Link(ABC):
    """A monotone map between a parameter and its linear predictor.

    A subclass sets ``name``, and writes ``__call__``, :meth:`inverse` and :meth:`derivatives`. A
    family offers it through :meth:`Family.make_link`.

    Attributes
    ----------
    name : str
        Its name in ``Family.links``, in ``mean_link`` and in a summary.
    unit : str
        What follows a value of :meth:`inverse` in a summary, if that is not the parameter itself.
    """

    name: ClassVar[str]
    unit: ClassVar[str] = ""

    @abstractmethod
    def __call__(self, value: PerRow) -> PerRow:
        """Compute the linear predictor.

        Parameters
        ----------
        value : ndarray or float
            The parameter.

        Returns
        -------
        ndarray or float
            The linear predictor that gives this value.
        """

    @abstractmethod
    def inverse(self, eta: Floats) -> Floats:
        """Compute the parameter.

        Parameters
        ----------
        eta : ndarray
            The linear predictor.

        Returns
        -------
        ndarray
            The parameter's value there.
        """

    @abstractmethod
    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        """Differentiate :meth:`inverse`.

        Parameters
        ----------
        eta, value : ndarray
            The linear predictor, and ``inverse(eta)``.

        Returns
        -------
        tuple of ndarray, or None
            The first and the second derivative in ``eta``. None stands for 1 and 0.
        """

    def same_as(self, other: "Link") -> bool:
        """Tell whether another link is the same function, as nested models need.

        Parameters
        ----------
        other : Link
            The link to compare.

        Returns
        -------
        bool
            By default, whether the class and the attributes are the same.
        """
        return type(self) is type(other) and are_equal(vars(self), vars(other))

    def log_derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        """Differentiate the logarithm of :meth:`inverse`.

        Parameters
        ----------
        eta, value : ndarray
            The linear predictor, and ``inverse(eta)``.

        Returns
        -------
        tuple of ndarray, or None
            The first and the second derivative in ``eta``. None stands for 1 and 0.
        """
        first, second = self.derivatives(eta, value) or (1.0, 0.0)
        relative = first / value
        return relative, second / value - relative**2


class Identity(Link):
    name = "identity"

    def __call__(self, value: PerRow) -> PerRow:
        return value

    def inverse(self, eta: Floats) -> Floats:
        return eta

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        return None


class Log(Link):
    name = "log"

    def __call__(self, value: PerRow) -> PerRow:
        return np.log(value)

    def inverse(self, eta: Floats) -> Floats:
        return np.exp(eta)

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        return value, value

    def log_derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        return None


class LogOdds(Log):
    name = "log odds"
    unit = " times the chance of a value between the ends"


class Inverse(Link):
    name = "inverse"

    def __call__(self, value: PerRow) -> PerRow:
        return np.divide(1, value)

    def inverse(self, eta: Floats) -> Floats:
        return 1 / eta

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        square = value**2
        return -square, 2 * square * value


class Sqrt(Link):
    name = "sqrt"

    def __call__(self, value: PerRow) -> PerRow:
        return np.sqrt(value)

    def inverse(self, eta: Floats) -> Floats:
        return np.maximum(eta, 0) ** 2

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        return 2 * np.maximum(eta, 0), 2.0 * (eta > 0)


def _inside_unit_interval(probability: Floats) -> Floats:
    # A row far out in a tail rounds to 0 or 1, which no family accepts as a mean.
    return np.clip(probability, 1e-100, 1 - 2.0**-53)


class Logit(Link):
    name = "logit"

    def __call__(self, value: PerRow) -> PerRow:
        return special.logit(value)

    def inverse(self, eta: Floats) -> Floats:
        return _inside_unit_interval(special.expit(eta))

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        first = value * (1 - value)
        return first, first * (1 - 2 * value)


class Probit(Link):
    name = "probit"

    def __call__(self, value: PerRow) -> PerRow:
        return special.ndtri(value)

    def inverse(self, eta: Floats) -> Floats:
        return _inside_unit_interval(special.ndtr(eta))

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        return density, -eta * density


class ComplementaryLogLog(Link):
    name = "cloglog"

    def __call__(self, value: PerRow) -> PerRow:
        return np.log(-np.log1p(-value))

    def inverse(self, eta: Floats) -> Floats:
        return _inside_unit_interval(-np.expm1(-np.exp(eta)))

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        hazard = np.exp(np.minimum(eta, 700))
        first = hazard * np.exp(-hazard)
        return first, first * (1 - hazard)


@dataclass(frozen=True)
class TanHalf(Link):
    """This link gives the angle ``origin + 2 atan(eta)``."""

    origin: float
    name = "tan_half"

    def __call__(self, value: PerRow) -> PerRow:
        return np.tan((value - self.origin) / 2)

    def inverse(self, eta: Floats) -> Floats:
        return self.origin + 2 * np.arctan(eta)

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        first = 2 / (1 + eta**2)
        return first, -eta * first**2


@dataclass(frozen=True)
class Rescaled(Link):
    """This link gives the value ``low + width * inner.inverse(eta)``."""

    inner: Link
    low: float
    width: float

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.inner.name

    def __call__(self, value: PerRow) -> PerRow:
        return self.inner((value - self.low) / self.width)

    def inverse(self, eta: Floats) -> Floats:
        return self.low + self.width * self.inner.inverse(eta)

    def derivatives(self, eta: Floats, value: Floats) -> Derivatives:
        first, second = self.inner.derivatives(eta, self.inner.inverse(eta)) or (1.0, 0.0)
        return self.width * first, self.width * second


# These are the links that need no argument, by name.
LINKS: dict[str, Link] = {
    link.name: link
    for link in (Identity(), Log(), Inverse(), Sqrt(), Logit(), Probit(), ComplementaryLogLog())
}
# These links suit a positive parameter and a proportion. The first of each is the default.
POSITIVE_LINKS = ("log", "identity", "inverse", "sqrt")
PROPORTION_LINKS = ("logit", "probit", "cloglog", "log", "identity")
