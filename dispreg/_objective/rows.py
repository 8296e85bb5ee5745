"""All that the solver asks of the rows."""

from typing import NamedTuple

import numpy as np

from dispreg._typing import Floats


class RowTerms(NamedTuple):
    """Derivatives on the two linear predictors, each row's weighted by its share of the sample.

    Pairs are (mean, dispersion) and triples (mean, mixed, dispersion). ``information`` is the
    expected pair. It outlives the ``rest``, whose layout the ``chain`` kernel gives.
    """

    objective: float
    information: Floats
    rest: Floats
    is_gradient: bool

    @classmethod
    def empty(cls, n_rows: int, is_gradient: bool) -> "RowTerms":
        return cls(np.nan, np.empty((2, n_rows)), np.empty((6, n_rows)), is_gradient)

    @property
    def score(self) -> Floats:
        return self.rest[:2]

    @property
    def expected(self) -> tuple[Floats, Floats, Floats]:
        return self.information[0], self.rest[5], self.information[1]

    @property
    def observed(self) -> tuple[Floats, Floats, Floats]:
        """Scores that are no gradient have no curvature but their expected one."""
        return (self.rest[2], self.rest[3], self.rest[4]) if self.is_gradient else self.expected
