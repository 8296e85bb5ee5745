"""The term that a formula writes as ``poly(x, degree)``."""

from dataclasses import dataclass

from dispreg._data.orthogonal import fit_recurrence, orthogonal_polynomials
from dispreg._linalg.band import Band
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm, Term
from dispreg._typing import Floats


@dataclass
class FittedPolynomial(BandedTerm):
    """This term has a column's polynomials of the degrees from 1, orthonormal at the fit."""

    label: str
    columns: tuple[int]
    centres: tuple[float, ...]
    norms: tuple[float, ...]

    _may_be_centred = False

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns

    def _names(self, size: int) -> list[str]:
        return [f"{self.label}[{degree}]" for degree in range(1, size + 1)]

    def _band(self, table: Covariates) -> Band:
        x = table.numbers(self.columns[0])
        return Band.of(orthogonal_polynomials(x, self.centres, self.norms)[1:].T)


@dataclass(frozen=True)
class Polynomial(Term):
    """A polynomial of one column, which is selected, tested and drawn as a whole.

    An interaction reads each degree as a computed column. ``degree_columns`` has their labels, so
    that this term counts as their main effect.
    """

    label: str
    column: str | int
    degree: int
    degree_columns: tuple[str, ...]

    def _spans(self, table: Covariates) -> list[frozenset[int]]:
        columns: list[str | int] = list(self.degree_columns)
        # With the intercept, the polynomial includes every straight line in its column.
        if table._has_intercept:
            columns.append(self.column)
        return [frozenset([table.position(column)]) for column in columns]

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        position = table.position(self.column)
        weights = table._weights_where_known([position], weights)
        centres, norms = fit_recurrence(self.label, table.numbers(position), weights, self.degree)
        return FittedPolynomial(self.label, (position,), centres, norms)
