"""A surface is a smooth term of two columns."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from dispreg._checks import check_flag
from dispreg._linalg.band import Band, Mixing, SelectionMatrix
from dispreg._terms.basis import FittedSpline
from dispreg._terms.spline import Spline
from dispreg._terms.term import (
    Axis,
    BandedTerm,
    Covariates,
    FittedTerm,
    QuadraticPenalty,
    Term,
    check_term_size,
    contrasts,
)
from dispreg._typing import Floats


def _as_pair(setting: Any) -> Any:
    """Return a setting for each of a surface's two columns, repeating a single value."""
    is_pair = isinstance(setting, tuple | list) and len(setting) == 2
    return setting if is_pair else (setting, setting)


def tensor_band(first: Band, second: Band) -> Band:
    """Return the products of two bands' basis functions. The second index runs fastest."""
    n_rows, n_runs = first.values.shape
    width = second.values.shape[1]
    stride = second.mixing.shape[0]
    values = np.zeros((n_rows, (n_runs - 1) * stride + width))
    for run in range(n_runs):
        values[:, run * stride :][:, :width] = first.values[:, [run]] * second.values
    mixing: Mixing = SelectionMatrix.identity(first.size * second.size)
    if first.mixing.shape[0] != first.size or stride != second.size:
        # A cyclic curve has more B-splines than coefficients, since those at its ends are tied.
        dense = [np.eye(band.mixing.shape[0]) @ band.mixing for band in (first, second)]
        mixing = np.asarray(np.kron(*dense), dtype=float)
    return Band(first.start * np.intc(stride) + second.start, values, mixing)


@dataclass
class FittedSurface(BandedTerm):
    """This term is the tensor product of two B-spline bases. The second index runs fastest."""

    label: str
    columns: tuple[int, int]
    margins: list[FittedSpline]
    interaction_only: bool
    penalties: Sequence[QuadraticPenalty] = ()

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.columns

    def _axes(self) -> list[Axis]:
        return [axis for margin in self.margins for axis in margin._axes()]

    def _extrapolation_note(self, table: Covariates) -> str | None:
        for margin in self.margins:
            if note := margin._extrapolation_note(table, f"term {self.label}"):
                return note
        return None

    def _band(self, table: Covariates) -> Band:
        return tensor_band(*(margin._band(table) for margin in self.margins))

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        # The products of the margins' eigenvectors make both penalties diagonal.
        means = band.totals(case_weights).reshape(len(self.margins[0].to_splines), -1)
        bases = []
        roughness = []
        margin_means = means.sum(axis=1), means.sum(axis=0)
        for margin, basis_means in zip(self.margins, margin_means, strict=True):
            basis, (diagonal,) = margin._diagonalise(contrasts(basis_means.size))
            if self.interaction_only:
                bases.append(basis - basis_means @ basis)
                roughness.append(diagonal)
            else:
                bases.append(np.column_stack([np.ones(basis_means.size), basis]))
                roughness.append(np.append(0, diagonal))
        basis = np.kron(*bases)
        first, second = np.meshgrid(*roughness, indexing="ij")
        diagonals = np.array([first.ravel() * means.shape[1], second.ravel() * means.shape[0]])
        if self.interaction_only:
            return basis, diagonals
        return (basis - means.ravel() @ basis)[:, 1:], diagonals[:, 1:]


@dataclass(frozen=True)
class Surface(Term):
    """A smooth function of two columns, for ``mean_features`` or ``dispersion_features``.

    It is a tensor product of cubic P-splines, with a smoothing for each direction, so the units of
    neither column matter. It averages zero, and beyond the data it keeps its value at the edge.

    Parameters
    ----------
    first, second : str or int
        The two numeric columns of X.
    n_basis : int or pair of int, default=8
        The number of basis functions along each column.
    smoothing : "auto", float or pair of these, default="auto"
        As in ``Spline``, for the differences along each column.
    interaction_only : bool, default=False
        Leave out the two main effects, so that they can be listed, smoothed and tested apart.
    knots : {"auto", "uniform", "quantile"}, default="auto"
        As in ``Spline``.
    """

    first: str | int
    second: str | int
    n_basis: int | tuple[int, int] = 8
    _: KW_ONLY
    smoothing: Any = "auto"
    interaction_only: bool = False
    knots: str = "auto"

    def __post_init__(self) -> None:
        name = f"Surface({self.first!r}, {self.second!r})"
        check_flag(f"{name}'s interaction_only", self.interaction_only)
        try:
            first, second = self._margins()
        except ValueError as error:
            raise ValueError(f"{name} is made of two splines: {error}") from error
        check_term_size(name, first.n_basis * second.n_basis, "Lower n_basis.")

    def _margins(self) -> list[Spline]:
        sizes = _as_pair(self.n_basis)
        strengths = _as_pair(self.smoothing)
        settings: Any = zip((self.first, self.second), sizes, strengths, strict=True)
        return [
            Spline(x, size, smoothing=strength, knots=self.knots) for x, size, strength in settings
        ]

    def _spans(self, table: Covariates) -> list[frozenset[int]]:
        columns = table.position(self.first), table.position(self.second)
        if columns[0] == columns[1]:
            raise ValueError(f"A Surface needs two different columns; got {self!r}.")
        return [] if self.interaction_only else [frozenset([position]) for position in columns]

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        first_margin, second_margin = self._margins()
        first = first_margin._fit_curve(table, weights)
        second = second_margin._fit_curve(table, weights)
        columns = first.columns[0], second.columns[0]
        separator = ":" if self.interaction_only else ","
        label = f"s({separator.join(map(table.label, columns))})"
        along_first = first.penalties[0]
        along_second = second.penalties[0]
        penalties = [
            along_first._replace(root=np.kron(along_first.root, second.to_splines)),
            along_second._replace(root=np.kron(first.to_splines, along_second.root)),
        ]
        surface = FittedSurface(label, columns, [first, second], self.interaction_only, penalties)
        surface._needs_margins = self.interaction_only
        return surface
