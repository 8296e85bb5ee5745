"""These base classes define what the rest of the library needs from a term."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.linalg import null_space

from dispreg._data.table import Table, find_column
from dispreg._linalg.band import Band, Mixing, SelectionMatrix
from dispreg._typing import Floats, Mask

# One term may have this many coefficients. Its block of the information matrix is dense, and
# factorising that takes time of the cube of their number.
MOST_TERM_COEFFICIENTS = 2000
# An axis holds points across a numeric column's bounds, or a categorical column's levels.
Axis: TypeAlias = Floats | list[Any]


class Covariates:
    """X as a term sees it, whatever kind of table it came in. An estimator makes it.

    Each method takes a column's name or position.
    """

    def __init__(
        self,
        table: Table,
        categorical: Collection[int] = (),
        unseen_is_reference: bool = False,
        has_intercept: bool = True,
        margins: Collection[frozenset[int]] = (),
        least_missing: float = 0,
        references: Mapping[int, Any] | None = None,
    ) -> None:
        self._table = table
        self._categorical = categorical
        self._unseen_is_reference = unseen_is_reference
        self._has_intercept = has_intercept
        # These are the sets of columns whose effect some term of the part already includes.
        self._margins = margins
        # A column's missing values get a coefficient only if their rows have this total weight.
        self._least_missing = least_missing
        # These are the reference levels that the user named, by the position of their column.
        self._references = references or {}

    def position(self, column: str | int) -> int:
        """Give a column's position, by which a fitted term finds it in new data."""
        return find_column("A term", column, self._table)

    def label(self, column: str | int) -> str:
        """Give a column's name, or "x0", "x1", ... if X has no names."""
        return self._table.label(self._position(column))

    def numbers(self, column: str | int) -> Floats:
        """Read a column as finite floats, or raise an error that names it.

        With ``missing="indicator"``, a missing number reads as the column's training mean.
        """
        return self._table.numbers([self._position(column)])[0]

    def values(self, column: str | int) -> list[Any]:
        """Read a column's entries as Python objects.

        A missing one is an error, or with ``missing="indicator"`` reads as None.
        """
        return self._table.values(self._position(column))

    def _position(self, column: str | int) -> int:
        """Return a column's position.

        A valid integer, such as a fitted term keeps, is taken as a position without comparing it
        with the columns' labels.
        """
        is_known = type(column) is int and 0 <= column < self._table.n_columns
        return int(column) if is_known else self.position(column)

    def _has_gaps(self, position: int, weights: Floats) -> bool:
        """Tell whether a column has enough missing values for them to get a coefficient."""
        if self._table.fills is None:
            return False
        missing_weight = float(weights @ self._table.missing_rows(position))
        return missing_weight > 0 and missing_weight >= self._least_missing

    def _weights_where_known(self, positions: Collection[int], weights: Floats) -> Floats:
        """Return the weights, set to zero in the rows where any of these columns is missing.

        If that would leave no row, the weights are returned unchanged.
        """
        known_weights = weights * ~self._table.is_missing(positions)
        return known_weights if known_weights.any() else weights

    def _is_categorical(self, position: int) -> bool:
        return is_categorical(self._table, position, self._categorical)


def is_categorical(table: Table, position: int, declared: Collection[int]) -> bool:
    """Tell whether a column holds categories, by its type or because it was ``declared`` to."""
    return position in declared or table.kind(position) in ("category", "text")


class QuadraticPenalty(NamedTuple):
    """A penalty that takes ``smoothing * sum((root @ coef)**2) / 2`` off the log-likelihood.

    Attributes
    ----------
    root : ndarray of shape (n_contrasts, n_coefficients)
        The combinations of the term's coefficients to keep small, such as their differences.
    smoothing : "auto" or float, default="auto"
        Its strength. "auto" leaves that to the estimator's ``smoothing`` method.
    """

    root: np.ndarray
    smoothing: str | float = "auto"


class FittedTerm(ABC):
    """A term once it has seen the training rows. It is pickled with the model.

    A subclass writes :meth:`design` and sets the attributes. The term is selected whole. If its
    design's rows sum to 1, it is centred to average zero, as the intercept has the constant.

    Attributes
    ----------
    label : str
        Its name in summaries. Its coefficients are named ``label[0]``, ``label[1]``, ...
    columns : tuple of int
        The positions of the columns of X that it reads.
    penalties : sequence of QuadraticPenalty
        Each has a smoothing of its own. Their matrices ``root.T @ root`` must commute, as those
        of a tensor product or on separate coefficients do. By default there are none.
    """

    label: str
    columns: tuple[int, ...]
    penalties: Sequence[QuadraticPenalty] = ()

    @abstractmethod
    def design(self, table: Covariates) -> Any:
        """Build the term's columns for the training rows or for new ones.

        Parameters
        ----------
        table : Covariates
            The rows.

        Returns
        -------
        ndarray or sparse matrix of shape (n_samples, n_coefficients)
            The design. A sparse one is stored from each row's first entry to its last.
        """

    def _band(self, table: Covariates) -> Band:
        """Check the term's design, and return it as a band."""
        matrix = self.design(table)
        n_rows = table._table.n_rows
        matrix = sparse.coo_array(matrix) if sparse.issparse(matrix) else np.asarray(matrix, float)
        if matrix.ndim != 2 or matrix.shape[0] != n_rows or not matrix.shape[1]:
            raise ValueError(
                f"The design of the term {self.label} must have {n_rows} rows and at least one "
                f"column; its shape is {matrix.shape}."
            )
        band = Band.of(matrix)
        if not np.isfinite(band.values).all():
            where = table._table.located(~np.isfinite(band.values.sum(axis=1)))
            raise ValueError(f"The design of the term {self.label} is not finite {where}.")
        return band

    def _names(self, size: int) -> list[str]:
        return [f"{self.label}[{index}]" for index in range(size)]

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        """Return the columns that the term is known to read as numbers."""
        return ()

    def _extrapolation_note(self, table: Covariates) -> str | None:
        """Return a warning if new rows lie far outside the range that the term was fitted to."""
        return None

    def _unseen_rows(self, table: Covariates) -> Mask | None:
        """Mark the rows with a level that has no effect of its own, or return None for none."""
        return None

    def _is_centred(self, band: Band, has_intercept: bool) -> bool:
        """Tell whether the term's columns sum to the intercept, and so are made to average zero."""
        may_be_centred = has_intercept and band.size > 1 and self._may_be_centred
        return may_be_centred and np.allclose(band.predict(np.ones(band.size)), 1, 1e-9)

    def _coordinates(
        self, band: Band, case_weights: Floats, has_intercept: bool
    ) -> tuple[Mixing, Floats]:
        """Choose the solver's coordinates for the term, in which every penalty is diagonal.

        The result is the map from those to the user's coefficients, and the penalties' diagonals.
        """
        size = band.size
        if self._is_centred(band, has_intercept):
            basis, roughness = self._diagonalise(contrasts(size))
            return basis - band.totals(case_weights) @ basis, roughness
        squares = band.gram(case_weights)
        squares = squares if squares.ndim == 1 else squares.diagonal()
        if self.penalties:
            return self._diagonalise(np.eye(size) / np.sqrt(squares.mean() or 1))
        scale = np.sqrt(np.where(squares > 0, squares, 1))
        return SelectionMatrix(np.arange(size), 1 / scale, size), np.empty((0, size))

    def _diagonalise(self, basis: Floats) -> tuple[Floats, Floats]:
        """Check the penalties, and return a rotated basis with their diagonals in it."""
        roots = [np.asarray(penalty.root, dtype=float) for penalty in self.penalties]
        for root in roots:
            if root.ndim != 2 or root.shape[1] != len(basis) or not np.isfinite(root).all():
                raise ValueError(
                    f"A penalty of the term {self.label} needs a finite root with {len(basis)} "
                    f"columns; its shape is {root.shape}."
                )
        return diagonalise(basis, [root @ basis for root in roots], self.label)

    def _constraints(self) -> Floats | None:
        """Return the combinations of the term's coefficients that must not be negative."""
        return None

    def _without_centring(self) -> "FittedTerm":
        """Return the term without any centring of its numeric columns, as the user sees it."""
        return self

    def _axes(self) -> list[Axis] | None:
        """Return the values that each of the term's columns may take, or None if unknown."""
        return None

    # This says whether the term is centred when its columns sum to the intercept.
    _may_be_centred = True
    # This says whether selection keeps the term only with the terms on subsets of its columns.
    _needs_margins = False
    # This is a message for the user about how the term was built, such as that cells were empty.
    _note: str | None = None


def band_of(term: FittedTerm, table: Table) -> Band:
    """Build a term's design for the rows of a table, in the user's coefficients."""
    return term._band(Covariates(table))


def diagonalise(basis: Floats, roots: list[Floats], label: str) -> tuple[Floats, Floats]:
    """Rotate a basis so that the penalties on it are diagonal, and return it with the diagonals.

    ``roots`` are the penalties' roots in the coordinates of the basis.
    """
    size = basis.shape[1]
    # Commuting matrices share the eigenvectors of a generic weighted sum of them. The weights pi +
    # k are irrational so that different eigenvalues are unlikely to give equal sums.
    weighted_roots = [
        root * np.sqrt(np.pi + k) / (np.linalg.norm(root) or 1) for k, root in enumerate(roots)
    ]
    stacked = np.vstack([*weighted_roots, np.zeros((size, size))])
    right_vectors = np.linalg.svd(stacked, full_matrices=False)[2]
    rotation = right_vectors[::-1].T
    roughness = np.empty((len(roots), size))
    for diagonal, root in zip(roughness, roots, strict=True):
        matrix = (root @ rotation).T @ (root @ rotation)
        largest = matrix.diagonal().max(initial=0)
        diagonal[:] = np.where(matrix.diagonal() > 1e-24 * largest, matrix.diagonal(), 0)
        if np.abs(matrix - np.diag(diagonal)).max(initial=0) > 1e-6 * largest:
            raise ValueError(
                f"The penalties of the term {label} must commute: their matrices root.T @ root "
                "must give the same product in either order."
            )
    return basis @ rotation, roughness


def contrasts(size: int) -> Floats:
    """Return orthogonal contrasts of ``size`` values, each with a mean square of 1."""
    return np.sqrt(size) * null_space(np.ones((1, size)))


def check_term_size(label: str, size: int, advice: str) -> None:
    if size > MOST_TERM_COEFFICIENTS:
        raise ValueError(
            f"The term {label} needs {size} coefficients, and the limit is "
            f"{MOST_TERM_COEFFICIENTS}. {advice}"
        )


class BandedTerm(FittedTerm):
    """This is the base of the built-in fitted terms, which build their band directly."""

    @abstractmethod
    def _band(self, table: Covariates) -> Band: ...

    def design(self, table: Covariates) -> Any:
        return self._band(table).dense.T


class Term(ABC):
    """Base class of the entries of ``mean_features`` and ``dispersion_features`` that are not
    plain columns. A subclass holds the user's choices, and writes :meth:`fit`.
    """

    @abstractmethod
    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        """Learn what the term needs from the training rows, such as knots. It must not change.

        Parameters
        ----------
        table : Covariates
            The training rows.
        weights : ndarray of shape (n_samples,)
            How many times each row occurs.

        Returns
        -------
        FittedTerm
            The term that the model keeps.
        """

    @property
    def _main_column(self) -> str | int | None:
        """Return the column whose place in ``coef_`` the term takes.

        A term for which this is None comes after all the columns.
        """
        return None

    def _spans(self, table: Covariates) -> list[frozenset[int]]:
        """Return the sets of columns whose main effect or interaction the term includes."""
        column = self._main_column
        return [] if column is None else [frozenset([table.position(column)])]

    @property
    def _grouping_columns(self) -> list[str | int]:
        """Return any columns that define groups, and so are no predictors by default."""
        return []
