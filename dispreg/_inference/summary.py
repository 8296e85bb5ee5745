"""The coefficient table, as text, as HTML and as a data frame."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import chain, repeat
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from dispreg._checks import listed
from dispreg._inference.fitted_model import Estimates, FittedModel, generic_coefficients
from dispreg._inference.marginality import interactions_by_margin
from dispreg._inference.variance_components import Component, is_singular
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._terms.encoding import EncodedTerm, PartEncoding
from dispreg._typing import Floats, Indices

# Printed text is wrapped at this many characters, which fits a terminal or a notebook's cell.
_WIDTH = 88
# At most this many left-out terms are named, so that the list takes only a line or two.
_MOST_LISTED = 12
# More degrees of freedom than this are not printed, since Student's t is then all but normal.
_NORMAL_DF = 999
# Degrees of freedom are printed in this column, between the standard error and the statistic.
_DF_COLUMN = 3
# The summary of a model whose terms were selected ends with this note.
_SELECTION_NOTE = (
    "The p-values and intervals follow selection: they treat the columns as chosen in advance, "
    "so they overstate the evidence for them. ModelAverage gives intervals that allow for it. "
    "So does dispreg.effects.debiased."
)
# Every summary says where its standard errors come from, by the model's ``cov_type``.
_COVARIANCE_NOTES = {
    "expected": "Standard errors use the expected information.",
    "observed": "Standard errors use the observed information.",
    "sandwich": "Standard errors are sandwich estimates.",
    "observed sandwich": "Standard errors are sandwich estimates, from the observed scores.",
    "cluster": (
        "Standard errors allow for dependence within {count:.0f} clusters, and z is referred to "
        "Student's t on {df:.0f} degrees of freedom. Outside the mean, the p-value of a whole term "
        "or of a term's only coefficient is by a score test."
    ),
    "resampling": "Standard errors are from the reweighted fits, and so allow for selection.",
}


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


class SmoothLine(NamedTuple):
    """The line that stands for the coefficients of a smooth term or a random effect."""

    term: str
    edf: float
    p_value: float
    smoothing: Sequence[float]
    # Only a random effect has a number of levels.
    n_levels: int = 0
    components: Sequence[Component] = ()
    is_singular: bool = False

    def __str__(self) -> str:
        if len(self.components) == 1:
            size = f"{self.n_levels} levels, standard deviation {_with_limits(self.components[0])}"
        elif self.n_levels:
            size = f"{self.n_levels} levels"
        else:
            size = "smoothing " + listed([f"{strength:.3g}" for strength in self.smoothing])
        test = "" if np.isnan(self.p_value) else f", p-value {_p_text(self.p_value)}"
        return f"{self.term}: {self.edf:.2f} effective degrees of freedom, {size}{test}"

    def details(self) -> list[str]:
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


def _with_limits(component: Component) -> str:
    limits = (
        "" if np.isnan(component.lower) else f" ({component.lower:.3g} to {component.upper:.3g})"
    )
    return f"{component.estimate:.4g}{limits}"


class Section(NamedTuple):
    """What a summary says about one part of the model."""

    part: str
    heading: str
    rows: Sequence[CoefficientRow]
    remarks: Sequence[str]
    smooths: Sequence[SmoothLine] = ()
    # An average of fits gives the share of fits that kept each row, and then each smooth term.
    inclusion: Sequence[float] = ()

    def cells(self, shows_df: bool) -> list[list[str]]:
        table = [row.cells() for row in self.rows]
        if shows_df:
            for cells, row in zip(table, self.rows, strict=True):
                df_text = f"{row.df:.1f}" if row.df < _NORMAL_DF else f">{_NORMAL_DF}"
                cells.insert(_DF_COLUMN, df_text)
        for cells, share in zip(table, self.inclusion, strict=False):
            cells.append(f"{share:.0%}")
        return table

    def prose(self) -> list[str]:
        endings = [f", kept in {share:.0%}" for share in self.inclusion[len(self.rows) :]]
        pairs = zip(self.smooths, chain(endings, repeat("")), strict=False)
        lines = []
        for smooth, ending in pairs:
            lines += [f"{smooth}{ending}", *smooth.details()]
        return list(map(_on_one_line, [*lines, *self.remarks]))


@dataclass(frozen=True, repr=False)
class Summary:
    """A fitted model's report. Print it, show it in a notebook, or call :meth:`to_frame`."""

    _title: str
    _facts: Sequence[str]
    _sections: Sequence[Section]
    _notes: Sequence[str]
    _coverage: float
    _shows_df: bool = False

    def to_frame(self) -> Any:
        """Return the coefficient table. This needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by ``part`` and ``term``, with the columns ``estimate``, ``std_error``, ``z``,
            ``p_value``, ``ci_lower`` and ``ci_upper``, and ``edf`` for any smooth or random terms.
            A ``ModelAverage`` adds ``inclusion``. If each coefficient has its own degrees of
            freedom, they are in ``df``.
        """
        import pandas as pd

        rows = [(section.part, *row) for section in self._sections for row in section.rows]
        frame = pd.DataFrame(rows, columns=["part", *CoefficientRow._fields])
        if not self._shows_df:
            del frame["df"]
        smooths = [
            (section.part, smooth.term, smooth.edf, smooth.p_value)
            for section in self._sections
            for smooth in section.smooths
        ]
        if smooths:
            columns = ["part", "term", "edf", "p_value"]
            frame = pd.concat([frame, pd.DataFrame(smooths, columns=columns)])
            order = {section.part: index for index, section in enumerate(self._sections)}
            frame = frame.sort_values("part", key=lambda parts: parts.map(order), kind="stable")
        if shares := [share for section in self._sections for share in section.inclusion]:
            frame["inclusion"] = shares
        return frame.set_index(["part", "term"])

    def _header(self) -> list[str]:
        tail = (1 - self._coverage) * 50
        header = ["", "estimate", "std error", "z", "p-value", f"{tail:g}%", f"{100 - tail:g}%"]
        if self._shows_df:
            header.insert(_DF_COLUMN, "df")
        if any(section.inclusion for section in self._sections):
            header.append("kept")
        return header

    def __repr__(self) -> str:
        header = self._header()
        cells = [
            header,
            *(row for section in self._sections for row in section.cells(self._shows_df)),
        ]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

        def align(texts: list[str]) -> str:
            numbers = map(str.rjust, texts[1:], widths[1:])
            return "  ".join(["", texts[0].ljust(widths[0]), *numbers])

        lines = [
            self._title,
            *(textwrap.fill(fact, _WIDTH, subsequent_indent="  ") for fact in self._facts),
        ]
        for section in self._sections:
            lines += ["", section.heading]
            if section.rows:
                lines += [align(header), *map(align, section.cells(self._shows_df))]
            for remark in section.prose():
                lines += textwrap.wrap(
                    remark, _WIDTH, initial_indent="  ", subsequent_indent="    "
                )
        lines.append("")
        return "\n".join([*lines, *(textwrap.fill(note, _WIDTH) for note in self._notes)])

    def _repr_html_(self) -> str:
        header = self._header()

        def spanning_row(tag: str, text: str) -> str:
            style = f'colspan="{len(header)}" style="text-align: left"'
            return f"<tr><{tag} {style}>{escape(text)}</{tag}></tr>"

        def table_row(tag: str, texts: list[str]) -> str:
            sides = ["left", *["right"] * (len(texts) - 1)]
            cells = (
                f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        rows = []
        for section in self._sections:
            rows.append(spanning_row("th", section.heading))
            if section.rows:
                rows.append(table_row("th", header))
                rows += [table_row("td", cells) for cells in section.cells(self._shows_df)]
            rows += [spanning_row("td", remark) for remark in section.prose()]
        facts = "<br>".join([f"<strong>{escape(self._title)}</strong>", *map(escape, self._facts)])
        return html_report(facts, "".join(rows), self._notes)


def _smooth_terms(encoding: PartEncoding) -> list[EncodedTerm]:
    return [encoded for encoded in encoding.terms if encoding.names[encoded.index].is_smooth]


def _tabulated_coefficients(encoding: PartEncoding) -> Indices:
    """Return the user's coefficients that get a row: those estimated, except a smooth term's."""
    generic = encoding.expanded(generic_coefficients(encoding.term_of.size))
    for encoded in _smooth_terms(encoding):
        span = encoding.user_span(encoded.index)
        # A smooth term may end with the effect of a missing number, which keeps its row.
        stop = span.stop - 1 if encoded.gaps else span.stop
        generic[span.start : stop] = 0
    return np.flatnonzero(generic)


def _cluster_score_p_values(model: FittedModel, part: int) -> dict[int, float]:
    """Return the p-values that replace Wald's, by place among the user's coefficients.

    With clusters, Wald's test rejects too often outside the mean. A term's own test is also that of
    its coefficient, if it has only one and no interaction contains it.
    """
    if model.cov_type != "cluster" or part == MEAN:
        return {}
    encoding = model.encodings[part]
    margins = interactions_by_margin(encoding)
    p_values = {}
    for index, p_value in model.p_values[part].items():
        span = encoding.user_span(index)
        if span.stop - span.start == 1 and index not in margins:
            p_values[int(span.start)] = p_value
    return p_values


def coefficient_rows(
    model: FittedModel, part: int, estimates: Estimates, coverage: float
) -> list[CoefficientRow]:
    """Return the rows of a part's table, beginning with its intercept if it has one."""
    encoding = model.encodings[part]
    names = ["intercept", *encoding.coef_names(model.labels)]
    value, std_error = estimates
    df = model.coefficient_df.get(part, np.full(value.size, model.cov_df))
    margin = stats.t.ppf((1 + coverage) / 2, df) * std_error
    score_p_values = _cluster_score_p_values(model, part)
    rows = []
    for i in _tabulated_coefficients(encoding).tolist():
        row = CoefficientRow.wald(
            names[i], float(value[i]), float(std_error[i]), float(margin[i]), float(df[i])
        )
        rows.append(row._replace(p_value=score_p_values.get(i, row.p_value)))
    return rows


def _smooth_lines(model: FittedModel, part: int, coverage: float) -> dict[int, SmoothLine]:
    """Return the lines of the part's smooth terms and then of its random effects, by term."""
    encoding = model.encodings[part]
    edf = model.term_edf(part)
    strengths = model.strengths(part)
    n_levels = {encoded.index: 0 for encoded in _smooth_terms(encoding)}
    n_levels |= {index: len(term.factor.levels) for index, term in sorted(encoding.effects.items())}
    lines = {}
    for index, count in n_levels.items():
        label = encoding.names[index].label
        p_value = model.p_values[part].get(index, np.nan)
        lines[index] = SmoothLine(label, edf[index], p_value, strengths[index], count)
    for index, term in encoding.effects.items():
        lines[index] = lines[index]._replace(
            components=model.variance_components(part, index, coverage),
            is_singular=is_singular(term, model.effects[part].edf[encoding.effect_spans[index]]),
        )
    return lines


def _term_remarks(model: FittedModel, part: int) -> list[str]:
    """Give the tests of unsmoothed terms with several coefficients, and name the terms left out."""
    encoding = model.encodings[part]
    p_values = model.p_values[part]
    remarks = []
    for encoded in encoding.terms:
        is_smooth = encoding.names[encoded.index].is_smooth
        if encoded.index in p_values and encoded.size > 1 and not is_smooth:
            p_text = _p_text(p_values[encoded.index])
            remarks.append(f"{encoded.term.label}: {encoded.size} coefficients, p-value {p_text}")
    left_out = np.setdiff1d(encoding.candidates, encoding.kept)
    if left_out.size:
        labels = [encoding.label(index, model.labels) for index in left_out]
        remarks.append(f"Left out: {listed(labels, _MOST_LISTED)}")
    return remarks


def _section(
    model: FittedModel, part: int, estimates: Estimates, coverage: float, inclusion: Floats | None
) -> Section:
    encoding = model.encodings[part]
    name = model.response.part_names[part]
    link = model.response.links[part]
    intercept = estimates.value[:1]
    if part == DISPERSION and not encoding.has_intercept and not encoding.kept.size:
        return Section(name, f"Dispersion: fixed at {link.inverse(intercept)[0]:g}", [], [])
    rows = coefficient_rows(model, part, estimates, coverage)
    smooths = _smooth_lines(model, part, coverage)
    remarks = _term_remarks(model, part)
    if part >= SHAPE and not encoding.kept.size:
        remarks.insert(0, f"That is a constant {link.inverse(intercept)[0]:.4g}{link.unit}.")
    shares = []
    if inclusion is not None:
        share_by_term = dict(zip(encoding.candidates, inclusion.tolist(), strict=True))
        terms = [*encoding.terms_behind(_tabulated_coefficients(encoding)), *smooths]
        shares = [share_by_term.get(index, 1.0) for index in terms]
    heading = f"{name.capitalize()} ({link.name} link)"
    return Section(name, heading, rows, remarks, list(smooths.values()), shares)


def summarise(
    model: FittedModel, coverage: float, inclusion: Sequence[Floats] | None = None
) -> Summary:
    """Build a model's summary.

    For an average of fits, ``inclusion`` says how often each part's candidates were kept.
    """
    sections = [
        _section(model, part, estimates, coverage, inclusion[part] if inclusion else None)
        for part, estimates in enumerate(model.estimates())
    ]
    on_errors = _COVARIANCE_NOTES[model.cov_type].format(df=model.cov_df, count=model.cov_df + 1)
    notes = [*model.notes, " ".join([on_errors, *model.error_notes])]
    if model.selected:
        notes.append(_SELECTION_NOTE)
    return Summary(model.title, model.facts, sections, notes, coverage, bool(model.coefficient_df))


def _geometric_mean(strengths: Sequence[float]) -> float:
    """Sum up a term's smoothing strengths in one number, which is zero if it has none."""
    return float(np.prod(np.power(strengths, 1 / len(strengths)))) if strengths else 0.0


def term_table(model: FittedModel) -> dict[str, Any]:
    """Return the columns of ``terms_``, which has a row for each candidate of each part."""
    rows = []
    for part, encoding in enumerate(model.encodings):
        edf = model.term_edf(part)
        kept = set(encoding.kept.tolist())
        strengths = model.strengths(part)
        rows += [
            {
                "part": model.response.part_names[part],
                "label": encoding.label(index, model.labels),
                "kept": index in kept,
                "edf": edf[index],
                "strengths": strengths.get(index, ()),
                "p_value": model.p_values[part].get(index, np.nan),
                "smoothing": _geometric_mean(strengths.get(index, ())),
            }
            for index in encoding.candidates
        ]
    dtypes = {
        "part": object,
        "label": object,
        "kept": bool,
        "edf": float,
        "strengths": object,
        "p_value": float,
        "smoothing": float,
    }
    return {key: np.fromiter((row[key] for row in rows), dtype) for key, dtype in dtypes.items()}
