"""A table reads X, be it an array, a sparse matrix or a data frame, one column at a time."""

import copy
import difflib
import importlib
import math
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from dispreg._checks import is_integer
from dispreg._data.frames import Frame, TypedTimes, is_numpy_number
from dispreg._data.gaps import INEXACT, is_missing, unmasked
from dispreg._data.numerals import Numerals, read_numerals
from dispreg._data.partitions import is_dask
from dispreg._typing import Floats, Indices, Mask
from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning

# X is transposed in blocks of this many entries (256 kB), so that a block stays in the CPU cache.
_TRANSPOSE_CELLS = 1 << 15
# A table of up to this many rows keeps each column that it has converted to numbers. A longer one
# converts it again, since the copies would take memory and the cost of a call no longer dominates.
_MOST_KEPT_ROWS = 1 << 10
# This advice is given when an integer could mean either a column's position or its label.
POSITIONS_ADVICE = (
    "An integer is always a position. To choose by label, make the labels text: "
    "X.columns = X.columns.astype(str)."
)


def _kind_of(values: list[Any]) -> str:
    types = set(map(type, values)) - {type(None)}
    # NumPy counts a duration as an integer, whatever its unit, so it must be ruled out first.
    if np.timedelta64 in types:
        return "other"
    if all(issubclass(cls, Real | np.bool_) or cls.__name__ == "Decimal" for cls in types):
        return "number"
    return "text" if any(issubclass(cls, str) for cls in types) else "other"


def _as_array(X: Any) -> Any:
    if type(X) is np.ndarray and X.ndim == 2 and X.size and is_numpy_number(X.dtype):
        return X
    if isinstance(X, list | tuple) and np.asarray(X).dtype.kind == "U":
        # The entries are kept as objects, or NumPy would turn numbers beside text into text.
        X = np.array(X, dtype=object)
    return check_array(X, accept_sparse="csc", dtype=None, ensure_all_finite=False, input_name="X")


def _is_finite(values: Floats) -> bool:
    """Tell whether all the values are finite, without a temporary array of their size."""
    if not values.size:
        return True
    # On a few values, argmin and argmax cost far less than min and max. They also find a NaN.
    flat = values.ravel()
    return math.isfinite(flat[flat.argmin()]) and math.isfinite(flat[flat.argmax()])


def _to_supported_type(X: Any) -> Any:
    """Convert an Arrow record batch to an Arrow table, and a masked array to a plain one."""
    if type(X).__name__ == "RecordBatch" and type(X).__module__.startswith("pyarrow"):
        return importlib.import_module("pyarrow").Table.from_batches([X])
    return unmasked(X)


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
    """A table holds X unconverted, so that only the columns in use need to be valid.

    ``names`` are its column labels if they are text, and ``other_labels`` if they are not. ``rows``
    are the positions in ``source`` of the rows that it holds, or None for all of them. With
    ``fills``, a missing category reads as None, and a missing number as its column's fill.
    """

    def __init__(self, X: Any) -> None:
        X = _to_supported_type(X)
        self.source = X
        self._original = X
        self._frame: Frame | None = None
        self._array: Any = None
        self.names: list[str] | None = None
        self.other_labels: list[Any] | None = None
        # These are the labels of the last columns, if those are computed by a formula.
        self.computed_labels: list[str] = []
        self.rows: Indices | None = None
        # If the source was cut from a larger table, these are its rows' numbers in that table.
        self.numbering: Indices | None = None
        # A column's fill replaces its missing numbers. It is NaN if the column must have none.
        self.fills: Floats | None = None
        # These integers were taken as column positions, though they also label other columns.
        self.ambiguous: list[int] = []
        self._factorised: dict[int, tuple[list[Any], Indices]] = {}
        self._numerals: dict[int, Numerals] = {}
        self._converted: dict[int, Any] = {}
        # This maps each text column that is treated as numeric to its numbers.
        self._text_as_numbers: dict[int, Floats] = {}
        # This keeps the seconds in each column of dates, by its position and its format.
        self.seconds: dict[tuple[int, Any], Floats] = {}
        _refuse_lazy(X)
        if not hasattr(X, "columns"):
            self._array = _as_array(X)
            self.source = self._array
            self.n_rows, self.n_columns = self._array.shape
            return
        self.n_rows, self.n_columns = X.shape
        labels = getattr(X, "column_names", X.columns)
        names = labels.tolist() if hasattr(labels, "tolist") else list(labels)
        if not self.n_rows or not self.n_columns:
            raise ValueError(f"X needs at least one row and column; its shape is {X.shape}.")
        if all(isinstance(name, str) for name in names):
            self.names = list(map(str, names))
            # scikit-learn ignores column names whose type is a subclass of str, such as NumPy's.
            if any(type(name) is not str for name in names):
                X = X.set_axis(self.names, axis=1)
                self.source = X
        elif any(isinstance(name, str) for name in names):
            non_text_name = next(name for name in names if not isinstance(name, str))
            raise ValueError(
                f"X mixes column names that are text with others, such as {non_text_name!r}. "
                "Make them all text: X.columns = X.columns.astype(str)."
            )
        else:
            self.other_labels = names
        if len(set(names)) < len(names):
            repeated_name = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"X has more than one column named {repeated_name!r}.")
        frame = Frame(X, self.names or names)
        self._array = frame.as_array()
        if self._array is None:
            self._frame = frame

    @property
    def n_inputs(self) -> int:
        """Count the columns of X itself."""
        return self.n_columns - len(self.computed_labels)

    def without_computed(self) -> "Table":
        return self

    def take_rows(self, rows: Indices) -> "Table":
        """Take some rows, given in increasing order.

        Messages still number them as ``source`` does.
        """
        if rows.size == self.n_rows:
            return self
        subset = copy.copy(self)
        subset._factorised = {}
        subset._numerals = {}
        subset._converted = {}
        subset._text_as_numbers = {
            position: x[rows] for position, x in self._text_as_numbers.items()
        }
        subset.seconds = {key: x[rows] for key, x in self.seconds.items()}
        subset.n_rows = rows.size
        subset.rows = rows if self.rows is None else self.rows[rows]
        if self._array is not None:
            subset._array = self._array[rows]
        else:
            assert self._frame is not None
            subset._frame = self._frame.take_rows(rows)
        return subset

    def with_fills(self, fills: Floats | None) -> "Table":
        filled = copy.copy(self)
        filled.fills = fills
        filled._factorised = {}
        filled._numerals = {}
        filled._converted = {}
        return filled

    def allowing_gaps(self) -> "Table":
        """Return a table that reads a missing entry as None or NaN, in place of refusing it."""
        return self.with_fills(np.full(self.n_columns, np.nan))

    def numerals(self, position: int) -> Numerals:
        """Read as numbers the distinct entries of a column, in the order of ``factorised``."""
        if position not in self._numerals:
            self._numerals[position] = read_numerals(self.factorised(position)[0])
        return self._numerals[position]

    def adopt_numerals(self, position: int, weights: Floats) -> None:
        """From now on treat a text column as numeric, and its unreadable cells as missing."""
        assert self.fills is not None
        x = self.numerals(position).values[self.factorised(position)[1]]
        is_known = np.isfinite(x)
        self._text_as_numbers = self._text_as_numbers | {position: x}
        self.fills = self.fills.copy()
        self.fills[position] = np.average(x[is_known], weights=weights[is_known])

    def first_cell(self, position: int, is_chosen: Mask) -> str:
        """Describe the first cell that holds one of a column's chosen distinct entries.

        The text also says how many rows hold any of them.
        """
        values, codes = self.factorised(position)
        rows = is_chosen[codes]
        return f"{values[codes[rows.argmax()]]!r} in {self.describe(position)} {self.located(rows)}"

    def unread_note(self, position: int) -> str | None:
        """Return a warning if a text column that is read as numbers has cells that are not."""
        is_unread = self.numerals(position).is_unread
        if not is_unread.any():
            return None
        return (
            f"X has text that is not a number, such as {self.first_cell(position, is_unread)}. "
            "Such cells count as missing, and the rest of the column is read as numbers."
        )

    def known_mean(self, position: int, weights: Floats) -> float:
        """Return the mean of a column's known numbers, or 0 if it has none."""
        x = self.unchecked_numbers([position])[0]
        is_known = np.isfinite(x)
        return float(np.average(x[is_known], weights=weights[is_known])) if is_known.any() else 0.0

    def filled_with_means(
        self, weights: Floats, exempt: Collection[int], means: Floats | None = None
    ) -> "Table":
        """Return a table in which each numeric column's missing values read as its mean.

        The means are those of this table, unless ``means`` are given.
        """
        fills = np.full(self.n_columns, np.nan)
        filled = self.with_fills(fills)
        for position in set(range(self.n_columns)).difference(exempt):
            if filled.kind(position) == "number":
                fills[position] = filled.known_mean(position, weights)
        if means is not None:
            np.copyto(fills, means, where=~np.isnan(fills))
        return filled

    def is_missing(self, positions: Collection[int]) -> Mask:
        """Mark the rows in which any of these columns has a missing number that is filled."""
        filled = [] if self.fills is None else [p for p in positions if np.isfinite(self.fills[p])]
        return np.isnan(self.unchecked_numbers(filled).sum(axis=0))

    def missing_rows(self, position: int) -> Mask:
        """Mark the rows in which a column's number or category is missing."""
        if self.fills is not None and np.isfinite(self.fills[position]):
            return np.isnan(self.unchecked_numbers([position])[0])
        values, codes = self.factorised(position)
        return codes == (values.index(None) if None in values else -1)

    def with_missing(self, positions: Sequence[int]) -> list[int]:
        """Return those of the columns that have missing values, if such values are allowed."""
        if self.fills is None:
            return []
        return [p for p in positions if np.count_nonzero(self.missing_rows(p))]

    def row_number(self, row: int) -> int:
        row = row if self.rows is None else self.rows[row]
        return int(row if self.numbering is None else self.numbering[row])

    @property
    def is_sparse(self) -> bool:
        return self._array is not None and sparse.issparse(self._array)

    @property
    def is_numeric(self) -> bool:
        return self._array is not None and is_numpy_number(self._array.dtype)

    def label(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def describe(self, position: int) -> str:
        return f"column {self.names[position]!r}" if self.names else f"column {position}"

    def values(self, position: int) -> list[Any]:
        """Return a column's entries as Python objects."""
        read = self.numbers if self.fills is None else self.unchecked_numbers
        if self.is_numeric and (np.abs(read([position])) >= INEXACT).any():
            values = self._original_values(position)
        elif self._frame is not None:
            values = self._frame.values(position)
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
            self._refuse_non_finite(position, missing[0], n_faulty=missing.size)
        return values

    def factorised(self, position: int) -> tuple[list[Any], Indices]:
        """Return a column's distinct entries in order of appearance, and each row's code."""
        if position not in self._factorised and self._frame and self.n_rows > _MOST_KEPT_ROWS:
            factorised = self._frame.factorised(position)
            if factorised and not any(map(is_missing, factorised[0])):
                self._factorised[position] = factorised
        return self._factorise_values(position)

    def _factorise_values(self, position: int) -> tuple[list[Any], Indices]:
        if position not in self._factorised:
            values = self.values(position)
            index = {value: code for code, value in enumerate(dict.fromkeys(values))}
            codes = np.fromiter(map(index.__getitem__, values), np.intp, len(values))
            self._factorised[position] = list(index), codes
        return self._factorised[position]

    def located(self, rows: Mask) -> str:
        """Describe some rows for a message, by their count and the number of the first."""
        first = self.row_number(int(rows.argmax()))
        return f"in {rows.sum()} of {rows.size} rows, first at row {first}"

    def _original_values(self, position: int) -> list[Any]:
        """Return a column's entries as the user gave them, before any conversion to floats."""
        if isinstance(self._original, list | tuple):
            values = [row[position] for row in self._original]
        elif hasattr(self._original, "columns"):
            values = nw.from_native(self._original, eager_only=True)[:, position].to_list()
        else:
            column = self.source[:, [position]]
            values = (column.toarray() if self.is_sparse else column)[:, 0].tolist()
        return values if self.rows is None else [values[row] for row in self.rows]

    def kind(self, position: int) -> str:
        """Classify a column as "number", "category", "text" or "other"."""
        if self.is_numeric or position in self._text_as_numbers:
            return "number"
        if self._frame is not None and (kind := self._frame.declared_kind(position)):
            return kind
        # The type of a column of dates spares making an object of each, which is slow.
        times = self._frame and self._frame.typed_times(position)
        if times and not np.isnat(times[0]).all():
            return "other"
        return _kind_of(self.values(position))

    def typed_times(self, position: int) -> TypedTimes | None:
        """Return a column whose type is a date or a duration, or None for any other column."""
        if self._frame is not None:
            return self._frame.typed_times(position)
        return (self._array[:, position], None) if self._array.dtype.kind in "mM" else None

    def shares_missing_effect(self, position: int) -> bool:
        """Tell whether an earlier column has the effect of this column's missing values."""
        return False

    def is_boolean(self, position: int) -> bool:
        if self.kind(position) != "number":
            return False
        values = self._original_values(position) if self.is_numeric else self.values(position)
        return all(isinstance(value, bool | np.bool_) or is_missing(value) for value in values)

    def declared_levels(self, position: int) -> list[Any]:
        """Return the levels in the order that a column's categorical type gives them, if any."""
        return [] if self._frame is None else self._frame.declared_levels(position)

    def _refuse_non_finite(
        self, position: int, row: int, value: float = np.nan, n_faulty: int = 1
    ) -> None:
        """Raise the error for a NaN or an infinity in a column."""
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
        """Return the columns as the rows of a new, finite, float64 CSR array."""
        assert self._array is not None
        rows = sparse.csr_array(self._array[:, positions].T, dtype=float, copy=True)
        rows.sum_duplicates()
        if self.fills is not None:
            fills = np.repeat(self.fills[list(positions)], np.diff(rows.indptr))
            np.copyto(rows.data, fills, where=np.isnan(rows.data))
        is_finite = np.isfinite(rows.data)
        if not is_finite.all():
            entry = is_finite.argmin()
            index = np.searchsorted(rows.indptr, entry, side="right") - 1
            self._refuse_non_finite(positions[index], rows.indices[entry], rows.data[entry])
        return rows

    def array_with(self, positions: Sequence[int]) -> tuple[np.ndarray, Indices]:
        """Return a dense array that has these columns, and their places in it.

        The array may be X itself, whose values have not been checked.
        """
        is_array = self._array is not None and self.is_numeric and not self.is_sparse
        if is_array and (self.fills is None or not np.isnan(self._array.sum())):
            return self._array, np.array(positions, dtype=np.intp)
        return self.numbers(positions).T, np.arange(len(positions), dtype=np.intp)

    def unchecked_numbers(self, positions: Sequence[int]) -> Floats:
        out = np.empty((len(positions), self.n_rows))
        if self.is_sparse:
            out[:] = self._array[:, positions].T.toarray()
        elif self._array is not None and self.is_numeric:
            chosen = np.asarray(positions, dtype=np.intp)
            step = max(_TRANSPOSE_CELLS // self.n_columns, 16)
            for start in range(0, self.n_rows, step):
                out[:, start : start + step] = self._array[start : start + step].T[chosen]
        else:
            for row, position in enumerate(positions):
                out[row] = self._column_as_numbers(position)
        return out

    def numbers(self, positions: Sequence[int]) -> Floats:
        """Return the columns as the rows of a new, finite, float64 array."""
        out = self.unchecked_numbers(positions)
        if _is_finite(out):
            return out
        if self.fills is not None:
            np.copyto(out, self.fills[list(positions), None], where=np.isnan(out))
        if not _is_finite(out):
            index, first = np.argwhere(~np.isfinite(out))[0]
            n_faulty = int(np.sum(~np.isfinite(out[index])))
            self._refuse_non_finite(positions[index], first, out[index, first], n_faulty)
        return out

    def check_finite(self, positions: Indices) -> None:
        """Refuse what cannot be read in these columns, and warn of text that counts as missing."""
        if self._array is not None and self.is_numeric:
            if np.isfinite(self._array.data if self.is_sparse else self._array).all():
                return
            if self.is_sparse:
                self.sparse_numbers(positions.tolist())
                return
        self.numbers(positions.tolist())
        for position in positions.tolist():
            if position in self._numerals and (note := self.unread_note(position)):
                warn_caller(DataWarning(note))

    def _parse_text_column(self, position: int) -> Floats:
        """Read a text column as numbers.

        If the column may have missing values, then markers such as "n/a" count as missing, and so
        does other text if it is in at most half of the rows.
        """
        numerals = self.numerals(position)
        codes = self.factorised(position)[1]
        if numerals.is_ambiguous.any():
            raise ValueError(
                f"X has text such as {self.first_cell(position, numerals.is_ambiguous)}, whose "
                "comma or point may separate decimals or thousands. Convert the column to numbers."
            )
        is_refused = numerals.is_unread
        if self.fills is not None and np.isfinite(self.fills[position]):
            is_refused = numerals.is_odd & (numerals.is_odd[codes].mean() > 0.5)
        elif numerals.unit == "%":
            # "12%" is refused, because the model may have been fitted on 12 or on 0.12.
            is_refused = ~numerals.is_blank
        if is_refused.any():
            raise self._non_number_error(position, int(is_refused[codes].argmax()))
        return numerals.values[codes]

    def _non_number_error(self, position: int, row: int) -> ValueError:
        return ValueError(
            f"X has values such as {self.values(position)[row]!r} in {self.describe(position)}, "
            f"where numbers are needed, first at row {self.row_number(row)}. Correct such cells, "
            "convert the column to numbers (a date to its year or weekday, say), or leave it out "
            "of the model."
        )

    def _column_as_numbers(self, position: int) -> Any:
        if position in self._text_as_numbers:
            return self._text_as_numbers[position]
        if position in self._converted:
            return self._converted[position]
        numbers = self._convert_column(position)
        if self.n_rows <= _MOST_KEPT_ROWS:
            self._converted[position] = numbers
        return numbers

    def _convert_column(self, position: int) -> Any:
        if position in self._numerals:
            return self._parse_text_column(position)
        kind = None
        if self._frame is not None:
            kind = self._frame.declared_kind(position)
            if kind == "number":
                return self._frame.numbers(position)
        values = self.values(position)
        kind = kind or _kind_of(values)
        # A dict in an array is passed to float() too, because scikit-learn's estimator checks
        # expect the TypeError that float() raises.
        has_dict = kind == "other" and self._frame is None and isinstance(values[0], dict)
        if kind == "number" or has_dict:
            return [np.nan if value is None else float(value) for value in values]
        if kind == "text":
            return self._parse_text_column(position)
        is_odd = [value is not None and not isinstance(value, Real) for value in values]
        raise self._non_number_error(position, int(np.argmax(is_odd)))


def find_column(parameter: str, column: Any, table: Table) -> int:
    """Return the position of a column that is given by name or position."""
    if is_integer(column):
        labels = table.other_labels or []
        if column in labels and labels.index(column) != column:
            table.ambiguous.append(int(column))
        if not -table.n_inputs <= column < table.n_inputs:
            advice = f" {POSITIONS_ADVICE}" if column in labels else ""
            raise ValueError(
                f"{parameter} refers to column {column}, but X has {table.n_inputs} feature(s), "
                f"at positions 0 to {table.n_inputs - 1}.{advice}"
            )
        return int(column) % table.n_inputs
    if not isinstance(column, str):
        raise ValueError(f"{parameter} must give columns by name or position; got {column!r}.")
    if column in table.computed_labels:
        return table.n_inputs + table.computed_labels.index(column)
    if table.names is None:
        raise ValueError(
            f"{parameter} refers to column {column!r}, but X has no column names. Give positions, "
            "or pass a data frame; in a Pipeline, set_output(transform='pandas') keeps the names."
        )
    if column not in table.names:
        nearest = difflib.get_close_matches(column, table.names, n=1)
        listed = ", ".join(map(repr, table.names[:10])) + (", ..." if table.n_inputs > 10 else "")
        hint = f"Did you mean {nearest[0]!r}?" if nearest else f"Its columns are {listed}."
        raise ValueError(f"{parameter} refers to column {column!r}, which is not in X. {hint}")
    return table.names.index(column)
