"""A table of estimates with their intervals, as text, as HTML and as a data frame."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

from dispreg._inference.summary_layout import _WIDTH, _on_one_line, _p_text, html_report
from dispreg._typing import Floats

# A longer table is printed only up to this row, which is about two screens.
_MOST_ROWS = 100


def _cell_text(column: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if math.isnan(value):
        return ""
    if column == "p_value":
        return _p_text(value)
    # Amounts such as prices and exposures are easier to read without an exponent.
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


@dataclass(frozen=True, repr=False)
class EffectTable:
    """Estimates with their intervals. Print it, show it in a notebook, or call :meth:`to_frame`."""

    _title: str
    # The labels of the rows and the columns of values are both stored by their headings.
    _index: Mapping[str, Sequence[Any]]
    _columns: Mapping[str, Sequence[Any] | Floats]
    _notes: Sequence[str] = ()

    def to_frame(self) -> Any:
        """Return the table at full precision. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            The columns that are printed, indexed by the labels on their left.
        """
        import pandas as pd

        labels = pd.DataFrame(self._index)
        return pd.DataFrame(self._columns, index=labels.set_index(list(self._index)).index)

    def _all_notes(self) -> list[str]:
        n_rows = len(next(iter(self._index.values())))
        if n_rows <= _MOST_ROWS:
            return list(self._notes)
        cut = f"These are the first {_MOST_ROWS} of {n_rows} rows. to_frame() has them all."
        return [cut, *self._notes]

    def _text_columns(self) -> list[tuple[str, list[str]]]:
        """Return the side to which each column is aligned, and its heading and cells as text."""
        labels = [
            ("left", [_on_one_line(str(label)) for label in (heading, *values[:_MOST_ROWS])])
            for heading, values in self._index.items()
        ]
        numbers = [
            ("right", [heading, *(_cell_text(heading, value) for value in values[:_MOST_ROWS])])
            for heading, values in self._columns.items()
        ]
        return labels + numbers

    def __repr__(self) -> str:
        columns = []
        for side, texts in self._text_columns():
            pad = str.ljust if side == "left" else str.rjust
            width = max(map(len, texts))
            columns.append([pad(text, width) for text in texts])
        table = "\n".join("  ".join(cells).rstrip() for cells in zip(*columns, strict=True))
        notes = [textwrap.fill(note, _WIDTH) for note in self._all_notes()]
        return "\n\n".join([self._title, table, *notes])

    def _repr_html_(self) -> str:
        columns = []
        for side, (heading, *texts) in self._text_columns():
            style = f'style="text-align: {side}"'
            cells = [f"<td {style}>{escape(text)}</td>" for text in texts]
            columns.append([f"<th {style}>{escape(heading)}</th>", *cells])
        rows = "".join(f"<tr>{''.join(cells)}</tr>" for cells in zip(*columns, strict=True))
        return html_report(f"<strong>{escape(self._title)}</strong>", rows, self._all_notes())
