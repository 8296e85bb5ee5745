"""The coefficient table, as text, as HTML and as a data frame."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

from scipy import special

_WIDTH = 88


class Row(NamedTuple):
    term: str
    estimate: float
    std_error: float
    z: float
    p_value: float
    ci_lower: float
    ci_upper: float

    @classmethod
    def wald(cls, term: str, estimate: float, std_error: float, coverage: float) -> "Row":
        z = estimate / std_error if std_error else float("nan")
        reach = float(special.ndtri((1 + coverage) / 2)) * std_error
        p_value = float(2 * special.ndtr(-abs(z)))
        return cls(term, estimate, std_error, z, p_value, estimate - reach, estimate + reach)

    def cells(self) -> list[str]:
        p_value = "<1e-16" if self.p_value < 1e-16 else f"{self.p_value:.2g}"
        z = f"{self.z:.3g}" if abs(self.z) >= 1e4 else f"{self.z:.2f}"
        numbers = [f"{value:.5g}" for value in (self.estimate, self.std_error, *self[-2:])]
        return [self.term, *numbers[:2], z, p_value, *numbers[2:]]


class Smooth(NamedTuple):
    term: str
    edf: float
    smoothing: float


class Section(NamedTuple):
    part: str
    heading: str
    rows: Sequence[Row]
    remarks: Sequence[str]
    smooths: Sequence[Smooth] = ()

    def prose(self) -> list[str]:
        line = "{}: {:.2f} effective degrees of freedom, smoothing {:.3g}"
        return [*(line.format(*smooth) for smooth in self.smooths), *self.remarks]


def listed(names: Sequence[str], most: int) -> str:
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


@dataclass(frozen=True, repr=False)
class Summary:
    """A fitted model's report. Print it, show it in a notebook, or call :meth:`to_frame`."""

    _title: str
    _facts: Sequence[str]
    _sections: Sequence[Section]
    _notes: Sequence[str]
    _coverage: float

    def to_frame(self) -> Any:
        """Return the coefficient table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``part`` and ``term``, with the columns ``estimate``, ``std_error``,
            ``z``, ``p_value``, ``ci_lower``, ``ci_upper`` and, if there are splines, their ``edf``.
        """
        import pandas as pd

        rows = [(section.part, *row) for section in self._sections for row in section.rows]
        frame = pd.DataFrame(rows, columns=["part", *Row._fields])
        smooths = [(each.part, *smooth[:2]) for each in self._sections for smooth in each.smooths]
        if smooths:
            frame = pd.concat([frame, pd.DataFrame(smooths, columns=["part", "term", "edf"])])
            frame = frame.sort_values("part", ascending=False, kind="stable")
        return frame.set_index(["part", "term"])

    def _header(self) -> list[str]:
        tail = (1 - self._coverage) * 50
        return ["", "estimate", "std error", "z", "p-value", f"{tail:g}%", f"{100 - tail:g}%"]

    def __repr__(self) -> str:
        header = self._header()
        cells = [header, *(row.cells() for section in self._sections for row in section.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

        def line(texts: list[str]) -> str:
            numbers = map(str.rjust, texts[1:], widths[1:])
            return "  ".join(["", texts[0].ljust(widths[0]), *numbers])

        lines = [self._title, *self._facts]
        for section in self._sections:
            lines += ["", section.heading]
            if section.rows:
                lines += [line(header), *(line(row.cells()) for row in section.rows)]
            for remark in section.prose():
                lines += textwrap.wrap(
                    remark, _WIDTH, initial_indent="  ", subsequent_indent="    "
                )
        lines.append("")
        return "\n".join([*lines, *(textwrap.fill(note, _WIDTH) for note in self._notes)])

    def _repr_html_(self) -> str:
        header = self._header()

        def wide(tag: str, text: str) -> str:
            style = f'colspan="{len(header)}" style="text-align: left"'
            return f"<tr><{tag} {style}>{escape(text)}</{tag}></tr>"

        def line(tag: str, texts: list[str]) -> str:
            sides = ["left", *["right"] * (len(texts) - 1)]
            cells = (
                f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rows = []
        for section in self._sections:
            rows.append(wide("th", section.heading))
            if section.rows:
                rows += [line("th", header), *(line("td", row.cells()) for row in section.rows)]
            rows += [wide("td", remark) for remark in section.prose()]
        facts = "<br>".join([f"<strong>{escape(self._title)}</strong>", *map(escape, self._facts)])
        notes = "<br>".join(map(escape, self._notes))
        # The classes keep MathJax from reading a $ in a column's name.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{facts}</p>'
            f"<table>{''.join(rows)}</table><p><small>{notes}</small></p></div>"
        )
