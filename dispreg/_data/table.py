"""Reading X, be it an array, a sparse matrix or a data frame, one column at a time."""

import copy
import difflib
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from dispreg._checks import is_integer
from dispreg._data.partitions import is_dask
from dispreg._typing import Floats, Indices, Mask

_TRANSPOSE_CELLS = 1 << 15
# From here on, float64 cannot tell neighbouring integers apart.
_INEXACT = 2.0**53
POSITIONS_ADVICE = (
    "An integer is always a position. To choose by label, make the labels text: "
    "X.columns = X.columns.astype(str)."
)


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def is_missing(value: Any) -> bool:
    # pandas's NA cannot be compared, so it is known by its name.
    return value is None or type(value).__name__ in ("NAType", "NaTType") or value != value


def _kind_of(values: list[Any]) -> str:
    types = set(map(type, values)) - {type(None)}
    if all(issubclass(each, Real | np.bool_) or each.__name__ == "Decimal" for each in types):
        return "number"
    return "text" if any(issubclass(each, str) for each in types) else "other"


def _as_array(X: Any) -> Any:
    if type(X) is np.ndarray and X.ndim == 2 and X.size and _is_plain(X.dtype):
        return X
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        X = np.array(X, dtype=object)  # or the numbers beside the text would become text
    return check_array(X, accept_sparse="csc", dtype=None, ensure_all_finite=False, input_name="X")


def _fits_an_array(dtypes: set[Any]) -> bool:
    """Whether the columns are numbers with a common NumPy type. 128-bit integers have none."""
    mixes_signs = nw.UInt64 in dtypes and any(each.is_signed_integer() for each in dtypes)
    is_wide = mixes_signs or nw.Int128 in dtypes or nw.UInt128 in dtypes
    return not is_wide and all(each.is_float() or each.is_integer() for each in dtypes)


def _refuse_lazy(X: Any) -> None:
    if is_dask(X):
        raise TypeError(
            "X is in Dask, but this needs its rows in memory. Pass X.compute() instead, or a "
            "sample. Dask's rows stay where they are in the fit of JointMeanDispersionRegressor "
            "and SmoothICRegressor, in predictions that are arrays, and in the two scorers."
        )
    for method in ("collect", "compute"):
        if hasattr(type(X), method) and hasattr(type(X), "columns"):
            raise TypeError(f"X is a lazy {type(X).__name__}. Pass X.{method}() instead.")


class Table:
    """X, left unconverted, so that only the columns in use need make sense.

    ``names`` are its column labels if they are text, and ``other_labels`` if they are not.
    ``rows`` are the positions in ``source`` of the rows that it holds, or None for all of them.
    With ``fills``, a missing category reads as None, and a missing number as its column's fill.
    """

    def __init__(self, X: Any) -> None:
        self.source = self._given = X
        self._frame: Any = None
        self._array: Any = None
        self.names: list[str] | None = None
        self.other_labels: list[Any] | None = None
        self.rows: Indices | None = None
        self.numbering: Indices | None = None  # of the rows of ``source``, within a larger table
        self.fills: Floats | None = None  # NaN for a column that must not have missing numbers
        # The integers that were taken as positions, though they also label other columns.
        self.ambiguous: list[int] = []
        self._factorised: dict[int, tuple[list[Any], Indices]] = {}
        _refuse_lazy(X)
        if not hasattr(X, "columns"):
            self.source = self._array = _as_array(X)
            self.n_rows, self.n_columns = self._array.shape
            return
        (self.n_rows, self.n_columns), names = X.shape, list(getattr(X, "column_names", X.columns))
        if not self.n_rows or not self.n_columns:
            raise ValueError(f"X needs at least one row and column; its shape is {X.shape}.")
        if all(isinstance(name, str) for name in names):
            self.names = list(map(str, names))
            if any(type(name) is not str for name in names):  # scikit-learn would ignore them
                self.source = X = X.set_axis(self.names, axis=1)
        elif any(isinstance(name, str) for name in names):
            odd = next(name for name in names if not isinstance(name, str))
            raise ValueError(
                f"X mixes column names that are text with others, such as {odd!r}. "
                "Make them all text: X.columns = X.columns.astype(str)."
            )
        else:
            self.other_labels = names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"X has more than one column named {twice!r}.")
        if hasattr(X, "iloc") and all(map(_is_plain, X.dtypes)):
            self._array = X.to_numpy(dtype=float)
            return
        self._frame = nw.from_native(X, eager_only=True)
        if _fits_an_array(set(self._frame.schema.values())):
            array = self._frame.to_numpy()
            if _is_plain(array.dtype):
                self._frame, self._array = None, array

    def take_rows(self, rows: Indices) -> "Table":
        """Some rows, in rising order. Messages still count rows as in ``source``."""
        if rows.size == self.n_rows:
            return self
        taken = copy.copy(self)
        taken._factorised = {}
        taken.n_rows, taken.rows = rows.size, rows if self.rows is None else self.rows[rows]
        if self._array is not None:
            taken._array = self._array[rows]
        else:
            assert self._frame is not None
            taken._frame = self._frame[rows]
        return taken

    def with_fills(self, fills: Floats | None) -> "Table":
        filled = copy.copy(self)
        filled.fills, filled._factorised = fills, {}
        return filled

    def filled_with_means(
        self, weights: Floats, exempt: Collection[int], means: Floats | None = None
    ) -> "Table":
        """With each numeric column's mean as its fill: its own, unless ``means`` are given."""
        fills = np.full(self.n_columns, np.nan)
        filled = self.with_fills(fills)
        for position in set(range(self.n_columns)).difference(exempt):
            if filled.kind(position) == "number":
                x = filled._unchecked([position])[0]
                known = np.isfinite(x)
                fills[position] = np.average(x[known], weights=weights[known]) if known.any() else 0
        if means is not None:
            np.copyto(fills, means, where=~np.isnan(fills))
        return filled

    def is_missing(self, positions: Collection[int]) -> Mask:
        """The rows with a filled number in any of these columns."""
        filled = [] if self.fills is None else [p for p in positions if np.isfinite(self.fills[p])]
        return np.isnan(self._unchecked(filled).sum(axis=0))

    def missing_rows(self, position: int) -> Mask:
        """The rows that miss a number or a category."""
        if self.fills is not None and np.isfinite(self.fills[position]):
            return self.is_missing([position])
        values, codes = self.factorised(position)
        return codes == (values.index(None) if None in values else -1)

    def with_missing(self, positions: Sequence[int]) -> list[int]:
        """Those of the columns in which a value is missing, where that is allowed."""
        return [] if self.fills is None else [p for p in positions if self.missing_rows(p).any()]

    def row_number(self, row: int) -> int:
        row = row if self.rows is None else self.rows[row]
        return int(row if self.numbering is None else self.numbering[row])

    @property
    def is_sparse(self) -> bool:
        return sparse.issparse(self._array)

    @property
    def is_numeric(self) -> bool:
        return self._array is not None and _is_plain(self._array.dtype)

    def label(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def describe(self, position: int) -> str:
        return f"column {self.names[position]!r}" if self.names else f"column {position}"

    def _series(self, position: int) -> Any:
        assert self._frame is not None
        return self._frame.get_column(self._frame.columns[position])

    def values(self, position: int) -> list[Any]:
        """A column's entries as Python objects."""
        read = self.numbers if self.fills is None else self._unchecked
        if self.is_numeric and (np.abs(read([position])) >= _INEXACT).any():
            values = self._unrounded(position)
        elif self._array is None:
            values = self._series(position).to_list()
        else:
            column = self._array[:, [position]]
            values = (column.toarray() if self.is_sparse else column)[:, 0].tolist()
        try:
            distinct = set(values)
        except TypeError:
            distinct = set()
        if any(map(is_missing, distinct)):
            if self.fills is not None:
                return [None if is_missing(value) else value for value in values]
            missing = np.flatnonzero(list(map(is_missing, values)))
            self._refuse(position, missing[0], n_faulty=missing.size)
        return values

    def factorised(self, position: int) -> tuple[list[Any], Indices]:
        """A column's distinct entries in the order that they come, and each row's among them."""
        if position not in self._factorised:
            values = self.values(position)
            index = {value: code for code, value in enumerate(dict.fromkeys(values))}
            codes = np.fromiter(map(index.__getitem__, values), np.intp, len(values))
            self._factorised[position] = list(index), codes
        return self._factorised[position]

    def located(self, rows: Mask) -> str:
        first = self.row_number(int(rows.argmax()))
        return f"in {rows.sum()} of {rows.size} rows, first at row {first}"

    def _unrounded(self, position: int) -> list[Any]:
        """A column as it was given, before it shared an array with floats."""
        if isinstance(self._given, list | tuple):
            values = [row[position] for row in self._given]
        elif hasattr(self._given, "columns"):
            values = nw.from_native(self._given, eager_only=True)[:, position].to_list()
        else:
            column = self.source[:, [position]]
            values = (column.toarray() if self.is_sparse else column)[:, 0].tolist()
        return values if self.rows is None else [values[row] for row in self.rows]

    def kind(self, position: int) -> str:
        """One of "number", "category", "text" and "other"."""
        if self.is_numeric:
            return "number"
        if self._frame is not None:
            dtype = self._series(position).dtype
            if dtype.is_numeric() or dtype == nw.Boolean:
                return "number"
            if dtype in (nw.Categorical, nw.Enum):
                return "category"
        return _kind_of(self.values(position))

    def declared_levels(self, position: int) -> list[Any]:
        """The order that a categorical type gives its levels, if any."""
        if self._frame is None:
            return []
        series = self._series(position)
        if series.dtype == nw.Categorical and hasattr(self.source, "iloc"):
            # A pandas column that is backed by an Arrow dictionary declares no order.
            return list(getattr(series.to_native().dtype, "categories", []))
        return series.cat.get_categories().to_list() if series.dtype == nw.Enum else []

    def _refuse(self, position: int, row: int, value: float = np.nan, n_faulty: int = 1) -> None:
        fault = (
            f"X contains {'NaN' if np.isnan(value) else 'infinity'} in {self.describe(position)}"
        )
        if n_faulty == self.n_rows > 1:
            raise ValueError(f"{fault}, in every row. Drop that column before the fit, or fill it.")
        advice = "Impute it, or drop those rows."
        if np.isnan(value) and self.fills is None:
            advice += " For a predictor, the estimator's missing='indicator' allows it."
        raise ValueError(f"{fault}, first at row {self.row_number(row)}. {advice}")

    def sparse_numbers(self, positions: Sequence[int]) -> Any:
        """The columns as the rows of a finite float64 CSR array that the caller owns."""
        assert self._array is not None
        rows = sparse.csr_array(self._array[:, positions].T, dtype=float, copy=True)
        rows.sum_duplicates()
        if self.fills is not None:
            fills = np.repeat(self.fills[list(positions)], np.diff(rows.indptr))
            np.copyto(rows.data, fills, where=np.isnan(rows.data))
        if not (finite := np.isfinite(rows.data)).all():
            entry = finite.argmin()
            index = np.searchsorted(rows.indptr, entry, side="right") - 1
            self._refuse(positions[index], rows.indices[entry], rows.data[entry])
        return rows

    def array_with(self, positions: Sequence[int]) -> tuple[np.ndarray, Indices]:
        """A dense array and the columns' places in it. It may be X itself, unchecked."""
        is_array = self._array is not None and self.is_numeric and not self.is_sparse
        if is_array and (self.fills is None or not np.isnan(self._array.sum())):
            return self._array, np.array(positions, dtype=np.intp)
        return self.numbers(positions).T, np.arange(len(positions), dtype=np.intp)

    def _unchecked(self, positions: Sequence[int]) -> Floats:
        out = np.empty((len(positions), self.n_rows))
        if self.is_sparse:
            out[:] = self._array[:, positions].T.toarray()
        elif self._array is not None and self.is_numeric:
            chosen = np.asarray(positions, dtype=np.intp)
            step = max(_TRANSPOSE_CELLS // self.n_columns, 16)
            for start in range(0, self.n_rows, step):
                out[:, start : start + step] = self._array[start : start + step].T[chosen]
        else:
            for row, position in zip(out, positions, strict=True):
                row[:] = self._converted(position)
        return out

    def numbers(self, positions: Sequence[int]) -> Floats:
        """The columns as the rows of a finite float64 array that the caller owns."""
        out = self._unchecked(positions)
        if self.fills is not None:
            np.copyto(out, self.fills[list(positions), None], where=np.isnan(out))
        if out.size and not np.isfinite([out.min(), out.max()]).all():
            index, first = np.argwhere(~np.isfinite(out))[0]
            n_faulty = int(np.sum(~np.isfinite(out[index])))
            self._refuse(positions[index], first, out[index, first], n_faulty)
        return out

    def check_finite(self, positions: Indices) -> None:
        if self._array is not None and self.is_numeric:
            if np.isfinite(self._array.data if self.is_sparse else self._array).all():
                return
            if self.is_sparse:
                self.sparse_numbers(positions.tolist())
                return
        self.numbers(positions.tolist())

    def _converted(self, position: int) -> Any:
        dtype = None if self._frame is None else self._series(position).dtype
        if dtype is not None and (dtype.is_numeric() or dtype == nw.Boolean):
            return self._series(position).cast(nw.Float64).to_numpy()
        values = self.values(position)
        kind = "category" if dtype in (nw.Categorical, nw.Enum) else _kind_of(values)
        # scikit-learn expects float()'s own TypeError for a dict in an array.
        if kind == "number" or (kind == "other" and dtype is None and isinstance(values[0], dict)):
            return [np.nan if value is None else float(value) for value in values]
        odd = next((value for value in values if not isinstance(value, Real)), values[0])
        raise ValueError(
            f"X has values such as {odd!r} in {self.describe(position)}, where numbers are needed. "
            "Convert it to numbers (a date to its year or weekday, say), or leave it out of "
            "mean_features and dispersion_features."
        )


def find_column(parameter: str, column: Any, table: Table) -> int:
    """The position of a column given by name or position."""
    if is_integer(column):
        labels = table.other_labels or []
        if column in labels and labels.index(column) != column:
            table.ambiguous.append(int(column))
        if not -table.n_columns <= column < table.n_columns:
            raise ValueError(
                f"{parameter} refers to column {column}, but X has {table.n_columns} feature(s), "
                f"at positions 0 to {table.n_columns - 1}."
                + f" {POSITIONS_ADVICE}"
                * (column in labels)
            )
        return int(column) % table.n_columns
    if not isinstance(column, str):
        raise ValueError(f"{parameter} must give columns by name or position; got {column!r}.")
    if table.names is None:
        raise ValueError(
            f"{parameter} refers to column {column!r}, but X has no column names. Give positions, "
            "or pass a data frame; in a Pipeline, set_output(transform='pandas') keeps the names."
        )
    if column not in table.names:
        nearest = difflib.get_close_matches(column, table.names, n=1)
        listed = ", ".join(map(repr, table.names[:10])) + (", ..." if table.n_columns > 10 else "")
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Its columns are {listed}."
        raise ValueError(f"{parameter} refers to column {column!r}, which is not in X. {hint}")
    return table.names.index(column)
