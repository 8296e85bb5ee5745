"""What is left of a fit once its rows are forgotten."""

from enum import StrEnum
from typing import NamedTuple

import numpy as np

from dispreg._typing import Floats, Indices


class Status(StrEnum):
    """How a fit ended."""

    CONVERGED = "converged"
    EXACT = "exact"  # the mean reproduces every y, and not by interpolation
    COLLAPSED = "collapsed"  # some rows' dispersion is heading for zero
    DIVERGED = "diverged"  # coefficients grow without bound on a flat likelihood
    STALLED = "stalled"  # no step improves the objective
    MAX_ITER = "max_iter"
    TOO_LARGE = "too_large"  # more coefficients than the sample can carry

    @property
    def usable(self) -> bool:
        return self in (Status.CONVERGED, Status.EXACT)

    @property
    def was_cut_short(self) -> bool:
        """Whether the fit stopped on its way up, so that its columns can do at least as well."""
        return self in (Status.MAX_ITER, Status.STALLED, Status.DIVERGED)

    @property
    def can_go_on(self) -> bool:
        """Whether the fit is a sound start for the next one."""
        return self.usable or self is Status.MAX_ITER


class Fit(NamedTuple):
    """A solution, without anything of the sample's size."""

    columns: Indices
    coef: Floats
    objective: float
    status: Status
    n_iter: int

    def sorted(self) -> "Fit":
        order = np.argsort(self.columns)
        return self._replace(columns=self.columns[order], coef=self.coef[order])

    @property
    def support(self) -> bytes:
        return np.sort(self.columns).tobytes()
