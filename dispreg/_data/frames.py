"""A frame reads single columns from a data frame of any library."""

import datetime
from typing import Any, TypeAlias

import narwhals.stable.v1 as nw
import numpy as np

from dispreg._caching import cached_property
from dispreg._typing import Indices

# polars converts a column of these types to NumPy's, and to exact floats if it has gaps.
_NUMPY_TYPES = {nw.Float64, nw.Float32, nw.Int64, nw.Int32, nw.Int16, nw.Int8}
# This holds NumPy's dates or durations, and their time zone. Dates that have one are in UTC.
TypedTimes: TypeAlias = tuple[np.ndarray, datetime.tzinfo | str | None]


def is_numpy_number(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "fiub"


def _fits_an_array(dtypes: set[Any]) -> bool:
    """Tell whether the columns are numbers with a common NumPy type, as 128-bit ones are not."""
    mixes_signs = nw.UInt64 in dtypes and any(dtype.is_signed_integer() for dtype in dtypes)
    is_wide = mixes_signs or nw.Int128 in dtypes or nw.UInt128 in dtypes
    return not is_wide and all(dtype.is_float() or dtype.is_integer() for dtype in dtypes)


class Frame:
    """This is a data frame whose columns are known by position.

    narwhals interprets the types, and reads the columns that need converting. The others are read
    directly from pandas and polars, since on a few rows wrapping a column costs more than that.
    """

    def __init__(self, native: Any, labels: list[Any]) -> None:
        self._native = native
        self._labels = labels
        self._pandas_dtypes = native.dtypes.tolist() if hasattr(native, "iloc") else None
        self._is_polars = type(native).__module__.startswith("polars.")

    @cached_property
    def _wrapped(self) -> Any:
        return nw.from_native(self._native, eager_only=True)

    def _series(self, position: int) -> Any:
        return self._wrapped.get_column(self._labels[position])

    @cached_property
    def _dtypes(self) -> list[Any]:
        return list(self._wrapped.schema.values())

    def _dtype(self, position: int) -> Any:
        # pandas's schema would inspect the entries of every column of objects, used or not.
        return (
            self._dtypes[position] if self._pandas_dtypes is None else self._series(position).dtype
        )

    def _has_numpy_type(self, position: int) -> bool:
        """Tell whether a column of pandas or polars becomes a NumPy array of numbers as it is."""
        if self._pandas_dtypes is not None:
            return is_numpy_number(self._pandas_dtypes[position])
        return self._is_polars and type(self._dtypes[position]) in _NUMPY_TYPES

    def as_array(self) -> np.ndarray | None:
        """Return the whole frame as an array of numbers, or None if it has other columns."""
        if self._pandas_dtypes is not None:
            if all(map(is_numpy_number, self._pandas_dtypes)):
                return self._native.to_numpy(dtype=float)
            if any(dtype.kind not in "fiu" for dtype in self._pandas_dtypes):
                return None
        if not _fits_an_array(set(self._dtypes)):
            return None
        array = self._wrapped.to_numpy()
        return array if is_numpy_number(array.dtype) else None

    def take_rows(self, rows: Indices) -> "Frame":
        return Frame(self._wrapped[rows].to_native(), self._labels)

    def declared_kind(self, position: int) -> str | None:
        """Return "number" or "category" if a column's type says so, and otherwise None."""
        if self._has_numpy_type(position):
            return "number"
        dtype = self._dtype(position)
        if dtype.is_numeric() or dtype == nw.Boolean:
            return "number"
        return "category" if dtype in (nw.Categorical, nw.Enum) else None

    def declared_levels(self, position: int) -> list[Any]:
        """Return the levels in the order that a column's categorical type gives them, if any."""
        series = self._series(position)
        if series.dtype == nw.Categorical and self._pandas_dtypes is not None:
            # A pandas column that is backed by an Arrow dictionary declares no order.
            return list(getattr(self._pandas_dtypes[position], "categories", []))
        return series.cat.get_categories().to_list() if series.dtype == nw.Enum else []

    def values(self, position: int) -> list[Any]:
        """Return a column's entries as Python objects."""
        if self._pandas_dtypes is not None or self._is_polars:
            return self._native[self._labels[position]].to_list()
        return self._series(position).to_list()

    def factorised(self, position: int) -> tuple[list[Any], Indices] | None:
        """Return the distinct entries and the codes of a complete categorical column of pandas.

        Any other column gives None. Going through Python objects took a third of a tariff's fit.
        """
        if self._pandas_dtypes is None or self._pandas_dtypes[position].name != "category":
            return None
        codes, distinct = self._native[self._labels[position]].factorize()
        return (distinct.tolist(), codes) if codes.min(initial=0) >= 0 else None

    def typed_times(self, position: int) -> TypedTimes | None:
        """Return a column whose type is a date or a duration, or None for any other column."""
        if self._pandas_dtypes is not None:
            native = self._pandas_dtypes[position]
            if native.kind not in "mM":
                return None
            if isinstance(native, np.dtype):
                return self._native[self._labels[position]].to_numpy(), None
            if hasattr(native, "tz"):
                column = self._native[self._labels[position]]
                return column.to_numpy(f"datetime64[{native.unit}]"), native.tz
        dtype = self._dtype(position)
        if dtype not in (nw.Datetime, nw.Date, nw.Duration):
            return None
        values = self._series(position).to_numpy()
        return (values, getattr(dtype, "time_zone", None)) if values.dtype.kind in "mM" else None

    def numbers(self, position: int) -> np.ndarray:
        """Return a column of the kind "number", with NaN for its gaps. It may be a view of X."""
        if self._has_numpy_type(position):
            return self._native[self._labels[position]].to_numpy()
        return self._series(position).cast(nw.Float64).to_numpy()
