"""A summary's rows and sections, and their layout as text, as HTML and as a data frame."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dispreg._checks import listed
from dispreg._inference.variance_components import Component

# Printed text is wrapped at this many characters, which fits a terminal or a notebook's cell.
_WIDTH = 88
# A table may be this wide, which fits a notebook. A name that would widen it gets its own line.
_TABLE_WIDTH = 110
# More degrees of freedom than this are not printed, since Student's t is then all but normal.
_NORMAL_DF = 999
# Degrees of freedom are printed in this column, between the standard error and the statistic.
_DF_COLUMN = 3

# A table is a list of rows of text. Its first row is the header, and its first column the names.
TextTable = list[list[str]]


def _p_text(p_value: float) -> str:
    return "<1e-16" if p_value < 1e-16 else f"{p_value:.2g}"


def _on_one_line(name: str) -> str:
    """Write a name's line breaks, tabs and other control characters as escapes."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)


def html_report(heading: str, table_rows: str, notes: Sequence[str]) -> str:
    """Put a table between its heading and its notes. The heading and the rows are HTML already."""
    notes_html = "<br>".join(map(escape, notes))
    # The two CSS classes keep MathJax from reading a $ in a column's name.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{heading}</p>'
        f"<table>{table_rows}</table><p><small>{notes_html}</small></p></div>"
    )


class CoefficientRow(NamedTuple):
    """One coefficient's line in the table."""

    term: str
    estimate: float
    std_error: float
    z: float
    p_value: float
    ci_lower: float
    ci_upper: float
    # The test and the interval use Student's t on these degrees of freedom.
    df: float

    @classmethod
    def wald(
        cls, term: str, estimate: float, std_error: float, margin: float, df: float
    ) -> "CoefficientRow":
        z = estimate / std_error if std_error else float("nan")
        p_value = float(2 * special.stdtr(df, -abs(z)))
        return cls(term, estimate, std_error, z, p_value, estimate - margin, estimate + margin, df)

    def cells(self) -> list[str]:
        z = f"{self.z:.3g}" if abs(self.z) >= 1e4 else f"{self.z:.2f}"
        return [
            _on_one_line(self.term),
            f"{self.estimate:.5g}",
            f"{self.std_error:.5g}",
            z,
            _p_text(self.p_value),
            f"{self.ci_lower:.5g}",
            f"{self.ci_upper:.5g}",
        ]


def _with_limits(component: Component) -> str:
    limits = (
        "" if np.isnan(component.lower) else f" ({component.lower:.3g} to {component.upper:.3g})"
    )
    return f"{component.estimate:.4g}{limits}"


class RandomTerm(NamedTuple):
    """What a summary says about a random term, in place of its effects."""

    term: str
    edf: float
    p_value: float
    n_levels: int
    components: Sequence[Component]
    is_singular: bool
    # An average of fits gives the share of its fits that kept the term.
    inclusion: float | None
    # These are the reference levels of the categories among its slopes.
    references: Sequence[str]

    def lines(self) -> list[str]:
        facts = [f"{self.edf:.2f} effective degrees of freedom", f"{self.n_levels} levels"]
        if len(self.components) == 1:
            facts.append(f"standard deviation {_with_limits(self.components[0])}")
        if not np.isnan(self.p_value):
            facts.append(f"p-value {_p_text(self.p_value)}")
        if self.inclusion is not None:
            facts.append(f"kept in {self.inclusion:.0%}")
        return [f"{self.term}: {', '.join(facts)}", *self._details()]

    def _details(self) -> list[str]:
        """Return the lines that follow a random term with several components."""
        if len(self.components) < 2:
            return []
        lines = []
        for component in self.components:
            if component.other is None:
                subject = f"standard deviation of {component.key}"
            else:
                subject = f"correlation of {component.key} and {component.other}"
            lines.append(f"- {subject}: {_with_limits(component)}")
        if self.is_singular:
            lines.append(
                "- The covariance is singular: some combination of these effects has no variance. "
                "The fit is valid, but a term with fewer slopes may do as well."
            )
        return lines


@dataclass(frozen=True)
class TermRows:
    """What a summary says about the intercept, or about one term that is not random."""

    # This is the term's index in its part, and -1 for the intercept.
    index: int
    label: str
    coefficients: Sequence[CoefficientRow]
    # A term that is tested as a whole has a row in the table of terms, with these three values.
    df: float | None = None
    p_value: float = np.nan
    smoothing: Sequence[float] = ()
    is_smooth: bool = False
    # These are the reference levels that its coefficients are measured from, such as "site[a]".
    references: Sequence[str] = ()
    # An average of fits gives the share of its fits that kept the term.
    inclusion: float | None = None
    # A shortened summary gives the strength by which it ranked the term, and counts the
    # coefficients that it does not show.
    strength: float | None = None
    n_hidden: int = 0

    def kept_text(self) -> str:
        return "" if self.inclusion is None else f"{self.inclusion:.0%}"

    def cells(self) -> Mapping[str, str]:
        """Return the term's row in the table of terms, by heading."""
        n_shown = len(self.coefficients)
        return {
            "term": _on_one_line(self.label),
            "df": f"{self.df:.2f}" if self.is_smooth else f"{self.df:.0f}",
            "strength": "" if self.strength is None else f"{self.strength:.1f}",
            "p-value": "" if np.isnan(self.p_value) else _p_text(self.p_value),
            "smoothing": listed([f"{strength:.3g}" for strength in self.smoothing], 3),
            "rows above": f"{n_shown} of {n_shown + self.n_hidden}" if self.n_hidden else "",
            "kept": self.kept_text(),
        }


@dataclass(frozen=True)
class Section:
    """What a summary says about one part of the model."""

    part: str
    heading: str
    terms: Sequence[TermRows] = ()
    random_terms: Sequence[RandomTerm] = ()
    remarks: Sequence[str] = ()

    def term_table(self) -> TextTable:
        """Return the table of the terms that are tested whole, without its blank columns."""
        rows = [term.cells() for term in self.terms if term.df is not None]
        if not rows:
            return []
        header = [heading for heading in rows[0] if any(row[heading] for row in rows)]
        return [header, *([row[heading] for heading in header] for row in rows)]

    def prose(self) -> list[str]:
        lines = [line for term in self.random_terms for line in term.lines()]
        terms: list[TermRows | RandomTerm] = [*self.terms, *self.random_terms]
        references = dict.fromkeys(name for term in terms for name in term.references)
        if references:
            lines.append(f"Reference levels: {', '.join(references)}")
        return list(map(_on_one_line, [*lines, *self.remarks]))


def _column_widths(rows: TextTable) -> list[int]:
    """Return each column's width. The first leaves out the names that are too long to fit."""
    if not rows:
        return []
    names, *columns = zip(*rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    room = _TABLE_WIDTH - sum(widths) - 2 * len(rows[0])
    return [max((len(name) for name in names if len(name) <= room), default=0), *widths]


def _aligned_lines(table: TextTable, widths: list[int]) -> list[str]:
    lines = []
    for name, *cells in table:
        if len(name) > widths[0]:
            lines += textwrap.wrap(name, _TABLE_WIDTH, initial_indent="  ", subsequent_indent="  ")
            name = ""
        numbers = map(str.rjust, cells, widths[1:])
        lines.append("  ".join(["", name.ljust(widths[0]), *numbers]).rstrip())
    return lines


def _html_row(tag: str, texts: list[str], n_columns: int) -> str:
    """Write a row whose first cell is text. A row of one cell spans the table."""
    name, *numbers = map(escape, texts)
    span = "" if numbers else f' colspan="{n_columns}"'
    cells = [f'<{tag}{span} style="text-align: left">{name}</{tag}>']
    cells += [f'<{tag} style="text-align: right">{number}</{tag}>' for number in numbers]
    return f"<tr>{''.join(cells)}</tr>"


@dataclass(frozen=True, repr=False)
class Summary:
    """A fitted model's report. Print it, show it in a notebook, or call :meth:`to_frame`."""

    _title: str
    _facts: Sequence[str]
    _sections: Sequence[Section]
    _notes: Sequence[str]
    _coverage: float
    _shows_df: bool = False
    # A long summary prints these sections in place of the whole ones.
    _shortened: Sequence[Section] = ()

    def to_frame(self) -> Any:
        """Return the coefficient table, with every row in the model's order. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``part`` and ``term``, with the columns ``estimate``, ``std_error``, ``z``,
            ``p_value``, ``ci_lower`` and ``ci_upper``, and ``edf`` for any smooth or random terms.
            A ``ModelAverage`` adds ``inclusion``. If each coefficient has its own degrees of
            freedom, they are in ``df``.
        """
        import pandas as pd

        rows = []
        for section in self._sections:
            for term in section.terms:
                labels = {"part": section.part, "inclusion": term.inclusion}
                rows += [labels | row._asdict() for row in term.coefficients]
            smooths = [
                (term.label, term.df, term.p_value, term.inclusion)
                for term in section.terms
                if term.is_smooth
            ]
            smooths += [
                (term.term, term.edf, term.p_value, term.inclusion) for term in section.random_terms
            ]
            keys = ["part", "term", "edf", "p_value", "inclusion"]
            rows += [dict(zip(keys, (section.part, *smooth), strict=True)) for smooth in smooths]
        columns = ["part", *CoefficientRow._fields]
        if not self._shows_df:
            columns.remove("df")
        for optional in ("edf", "inclusion"):
            if any(row.get(optional) is not None for row in rows):
                columns.append(optional)
        return pd.DataFrame(rows, columns=columns).set_index(["part", "term"])

    @property
    def _printed_sections(self) -> Sequence[Section]:
        return self._shortened or self._sections

    def _coefficient_table(self, section: Section) -> TextTable:
        tail = (1 - self._coverage) * 50
        header = ["", "estimate", "std error", "z", "p-value", f"{tail:g}%", f"{100 - tail:g}%"]
        if self._shows_df:
            header.insert(_DF_COLUMN, "df")
        if any(term.inclusion is not None for term in section.terms):
            header.append("kept")
        rows = []
        for term in section.terms:
            for row in term.coefficients:
                cells = row.cells()
                if self._shows_df:
                    df_text = f"{row.df:.1f}" if row.df < _NORMAL_DF else f">{_NORMAL_DF}"
                    cells.insert(_DF_COLUMN, df_text)
                if term.inclusion is not None:
                    cells.append(term.kept_text())
                rows.append(cells)
        return [header, *rows] if rows else []

    def __repr__(self) -> str:
        sections = self._printed_sections
        coefficient_tables = list(map(self._coefficient_table, sections))
        # The parts share their widths, so that their coefficients line up.
        widths = _column_widths([row for table in coefficient_tables for row in table])
        lines = [
            self._title,
            *(textwrap.fill(fact, _WIDTH, subsequent_indent="  ") for fact in self._facts),
        ]
        for section, coefficient_table in zip(sections, coefficient_tables, strict=True):
            lines += ["", section.heading, *_aligned_lines(coefficient_table, widths)]
            if term_table := section.term_table():
                lines += ["", *_aligned_lines(term_table, _column_widths(term_table))]
            for remark in section.prose():
                lines += textwrap.wrap(
                    remark, _WIDTH, initial_indent="  ", subsequent_indent="    "
                )
        lines.append("")
        return "\n".join([*lines, *(textwrap.fill(note, _WIDTH) for note in self._notes)])

    def _repr_html_(self) -> str:
        rows = []
        for section in self._printed_sections:
            rows.append(("th", [section.heading]))
            for table in (self._coefficient_table(section), section.term_table()):
                rows += [("td" if place else "th", cells) for place, cells in enumerate(table)]
            rows += [("td", [remark]) for remark in section.prose()]
        n_columns = max(len(cells) for _, cells in rows)
        table_rows = "".join(_html_row(tag, cells, n_columns) for tag, cells in rows)
        facts = "<br>".join(
            [f"<strong>{escape(self._title)}</strong>", *map(_html_fact, self._facts)]
        )
        return html_report(facts, table_rows, self._notes)


def _html_fact(fact: str) -> str:
    """Write a line of the heading. An indented one is a row of a table, and keeps its spaces."""
    if fact.startswith(" "):
        return f'<span style="font-family: monospace; white-space: pre">{escape(fact)}</span>'
    return escape(fact)
