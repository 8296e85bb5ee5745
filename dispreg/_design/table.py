"""Reading X, be it an array or a data frame, one column at a time."""

from collections.abc import Sequence
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
from sklearn.utils import check_array

from dispreg._typing import Floats, Indices

_TRANSPOSE_CELLS = 1 << 15


class Table:
    """X, left unconverted, so that only the columns in use need be numbers."""

    def __init__(self, X: Any) -> None:
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        self.source = X
        self.names: list[str] | None = None
        self._frame = frame if isinstance(frame, nw.DataFrame) else None
        if self._frame is None:
            self.source = self._array = check_array(X, ensure_all_finite=False, input_name="X")
            self.n_rows, self.n_columns = self._array.shape
            return
        self.n_rows, self.n_columns = self._frame.shape
        if not self.n_rows or not self.n_columns:
            raise ValueError(f"X needs at least one row and column; its shape is {frame.shape}.")
        if all(isinstance(name, str) for name in self._frame.columns):
            self.names = list(self._frame.columns)

    def label(self, position: int) -> str:
        return self.names[position] if self.names else f"x{position}"

    def describe(self, position: int) -> str:
        return f"column {self.names[position]!r}" if self.names else f"column {position}"

    def numbers(self, positions: Sequence[int], out: Floats | None = None) -> Floats:
        """The columns as the rows of a finite float64 array that the caller owns."""
        if out is None:
            out = np.empty((len(positions), self.n_rows))
        if self._frame is None:
            chosen = np.asarray(positions, dtype=np.intp)
            step = max(_TRANSPOSE_CELLS // self.n_columns, 16)
            for start in range(0, self.n_rows, step):
                out[:, start : start + step] = self._array[start : start + step].T[chosen]
        else:
            for row, position in zip(out, positions, strict=True):
                row[:] = self._frame_column(position)
        finite = np.isfinite(out)
        if not finite.all():
            index, first = np.argwhere(~finite)[0]
            fault = "NaN" if np.isnan(out[index, first]) else "infinity"
            raise ValueError(
                f"X contains {fault} in {self.describe(positions[index])}, first at row {first}. "
                "Only finite numbers are allowed: impute or drop those rows."
            )
        return out

    def check_finite(self, positions: Indices) -> None:
        if self._frame is not None or not np.isfinite(self._array).all():
            self.numbers(positions.tolist())

    def _frame_column(self, position: int) -> Floats:
        assert self._frame is not None
        series = self._frame.get_column(self._frame.columns[position])
        if series.dtype.is_numeric() or series.dtype == nw.Boolean:
            return series.cast(nw.Float64).to_numpy()
        raise ValueError(
            f"X has {series.dtype} values in {self.describe(position)}, where numbers are needed. "
            "Encode the column, or leave it out of mean_features and dispersion_features."
        )
