"""The coefficient table, as text, as HTML and as a data frame."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from dispreg._checks import listed
from dispreg._inference.fitted_model import Estimates, FittedModel
from dispreg._linalg.joint import DISPERSION, SHAPE
from dispreg._typing import Floats

_WIDTH = 88
_MOST_LISTED = 12
_SELECTION_NOTE = (
    "The p-values and intervals follow selection: they treat the columns as chosen in advance, "
    "so they overstate the evidence for them. ModelAverage gives intervals that allow for it."
)
_COVARIANCE_NOTES = {
    "expected": "Standard errors use the expected information.",
    "observed": "Standard errors use the observed information.",
    "sandwich": "Standard errors are sandwich estimates.",
    "observed sandwich": "Standard errors are sandwich estimates, from the observed scores.",
    "cluster": (
        "Standard errors allow for dependence within {count:.0f} clusters, and z is referred to "
        "Student's t on {df:.0f} degrees of freedom."
    ),
    "resampling": "Standard errors are from the reweighted fits, and so allow for selection.",
}


def _p_text(p_value: float) -> str:
    return "<1e-16" if p_value < 1e-16 else f"{p_value:.2g}"


def _on_one_line(name: str) -> str:
    """A name with its line breaks, tabs and other control characters written as escapes."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in name)


class Row(NamedTuple):
    term: str
    estimate: float
    std_error: float
    z: float
    p_value: float
    ci_lower: float
    ci_upper: float

    @classmethod
    def wald(cls, term: str, estimate: float, std_error: float, margin: float, df: float) -> "Row":
        z = estimate / std_error if std_error else float("nan")
        p_value = float(2 * special.stdtr(df, -abs(z)))
        return cls(term, estimate, std_error, z, p_value, estimate - margin, estimate + margin)

    def cells(self) -> list[str]:
        z = f"{self.z:.3g}" if abs(self.z) >= 1e4 else f"{self.z:.2f}"
        numbers = [f"{value:.5g}" for value in (self.estimate, self.std_error, *self[-2:])]
        return [_on_one_line(self.term), *numbers[:2], z, _p_text(self.p_value), *numbers[2:]]


class Smooth(NamedTuple):
    term: str
    edf: float
    p_value: float
    smoothing: Sequence[float]
    n_levels: int = 0  # of a random effect

    def __str__(self) -> str:
        if self.n_levels:
            size = f"{self.n_levels} levels, standard deviation {self.smoothing[0] ** -0.5:.4g}"
        else:
            size = "smoothing " + listed([f"{strength:.3g}" for strength in self.smoothing])
        test = "" if np.isnan(self.p_value) else f", p-value {_p_text(self.p_value)}"
        return f"{self.term}: {self.edf:.2f} effective degrees of freedom, {size}{test}"


class Section(NamedTuple):
    part: str
    heading: str
    rows: Sequence[Row]
    remarks: Sequence[str]
    smooths: Sequence[Smooth] = ()
    # For an average of fits, the share that kept each of the rows and then each of the smooths.
    kept: Sequence[float] = ()

    def cells(self) -> list[list[str]]:
        shares = [f"{share:.0%}" for share in self.kept]
        return [row.cells() + shares[k : k + 1] for k, row in enumerate(self.rows)]

    def prose(self) -> list[str]:
        endings = [f", kept in {share:.0%}" for share in self.kept[len(self.rows) :]]
        pairs = zip_longest(self.smooths, endings, fillvalue="")
        lines = [*(f"{smooth}{ending}" for smooth, ending in pairs), *self.remarks]
        return list(map(_on_one_line, lines))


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
            Indexed by ``part`` and ``term``, with the columns ``estimate``, ``std_error``, ``z``,
            ``p_value``, ``ci_lower`` and ``ci_upper``, and ``edf`` for any smooth or random terms.
            A ``ModelAverage`` adds ``inclusion``.
        """
        import pandas as pd

        rows = [(section.part, *row) for section in self._sections for row in section.rows]
        frame = pd.DataFrame(rows, columns=["part", *Row._fields])
        smooths = [(each.part, *smooth[:3]) for each in self._sections for smooth in each.smooths]
        if smooths:
            columns = ["part", "term", "edf", "p_value"]
            frame = pd.concat([frame, pd.DataFrame(smooths, columns=columns)])
            order = {section.part: index for index, section in enumerate(self._sections)}
            frame = frame.sort_values("part", key=lambda parts: parts.map(order), kind="stable")
        if shares := [share for section in self._sections for share in section.kept]:
            frame["inclusion"] = shares
        return frame.set_index(["part", "term"])

    def _header(self) -> list[str]:
        tail = (1 - self._coverage) * 50
        header = ["", "estimate", "std error", "z", "p-value", f"{tail:g}%", f"{100 - tail:g}%"]
        return header + ["kept"] * any(section.kept for section in self._sections)

    def __repr__(self) -> str:
        header = self._header()
        cells = [header, *(row for section in self._sections for row in section.cells())]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]

        def line(texts: list[str]) -> str:
            numbers = map(str.rjust, texts[1:], widths[1:])
            return "  ".join(["", texts[0].ljust(widths[0]), *numbers])

        lines = [
            self._title,
            *(textwrap.fill(fact, _WIDTH, subsequent_indent="  ") for fact in self._facts),
        ]
        for section in self._sections:
            lines += ["", section.heading]
            if section.rows:
                lines += [line(header), *map(line, section.cells())]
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
                rows += [line("th", header), *(line("td", row) for row in section.cells())]
            rows += [wide("td", remark) for remark in section.prose()]
        facts = "<br>".join([f"<strong>{escape(self._title)}</strong>", *map(escape, self._facts)])
        notes = "<br>".join(map(escape, self._notes))
        # The classes keep MathJax from reading a $ in a column's name.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{facts}</p>'
            f"<table>{''.join(rows)}</table><p><small>{notes}</small></p></div>"
        )


def _section(
    model: FittedModel, part: int, estimates: Estimates, coverage: float, inclusion: Floats | None
) -> Section:
    encoding, (value, std_error) = model.encodings[part], estimates
    name, link = model.response.part_names[part], model.response.links[part]
    if part == DISPERSION and not encoding.has_intercept:
        return Section(name, f"Dispersion: fixed at {link.inverse(value[:1])[0]:g}", [], [])
    names = ["intercept", *encoding.coef_names(model.labels)]
    smooth = [each for each in encoding.terms if encoding.names[each.index].is_smooth]
    # Generic values show which of the user's coefficients the design's columns move.
    moved = encoding.expanded(2 + np.cos(np.arange(encoding.term_of.size)))
    for each in smooth:  # but for the effect of a missing number
        span = encoding.user_span(each.index)
        moved[span.start : span.stop - bool(each.gaps)] = 0
    shown = np.flatnonzero(moved)
    margin = model.critical_value(coverage) * std_error
    rows = [
        Row.wald(names[i], float(value[i]), float(std_error[i]), float(margin[i]), model.cov_df)
        for i in shown
    ]
    edf, strengths, p_values = model.term_edf(part), model.strengths(part), model.p_values[part]
    sizes = {each.index: 0 for each in smooth}
    sizes |= {j: len(term.factor.levels) for j, term in sorted(encoding.effects.items())}
    smooths = [
        Smooth(encoding.names[j].label, edf[j], p_values.get(j, np.nan), strengths[j], size)
        for j, size in sizes.items()
    ]
    remarks = [
        f"{each.term.label}: {each.size} coefficients, p-value {_p_text(p_values[each.index])}"
        for each in encoding.terms
        if each.index in p_values.keys() - sizes.keys() and each.size > 1
    ]
    left_out = [
        encoding.label(j, model.labels) for j in np.setdiff1d(encoding.candidates, encoding.kept)
    ]
    remarks += [f"Left out: {listed(left_out, _MOST_LISTED)}"] if left_out else []
    if part >= SHAPE and not encoding.kept.size:
        remarks.insert(0, f"That is a constant {link.inverse(value[:1])[0]:.4g}{link.unit}.")
    kept = []
    if inclusion is not None:
        share = dict(zip(encoding.candidates, inclusion.tolist(), strict=True))
        kept = [share.get(j, 1.0) for j in [*encoding.terms_behind(shown), *sizes]]
    return Section(name, f"{name.capitalize()} ({link.name} link)", rows, remarks, smooths, kept)


def summarise(
    model: FittedModel, coverage: float, inclusion: Sequence[Floats] | None = None
) -> Summary:
    """``inclusion`` has, for each part of an average of fits, how often each candidate was kept."""
    sections = [
        _section(model, part, each, coverage, inclusion[part] if inclusion else None)
        for part, each in enumerate(model.estimates())
    ]
    errors = _COVARIANCE_NOTES[model.cov_type].format(df=model.cov_df, count=model.cov_df + 1)
    notes = [*model.notes, errors, *[_SELECTION_NOTE] * model.selected]
    return Summary(model.title, model.facts, sections, notes, coverage)


def term_table(model: FittedModel) -> dict[str, Any]:
    rows = []
    for part, encoding in enumerate(model.encodings):
        edf, kept = model.term_edf(part), set(encoding.kept.tolist())
        strengths = model.strengths(part)
        rows += [
            (
                model.response.part_names[part],
                encoding.label(j, model.labels),
                j in kept,
                edf[j],
                strengths.get(j, ()),
                model.p_values[part].get(j, np.nan),
            )
            for j in encoding.candidates
        ]
    types = {"part": object, "label": object, "kept": bool, "edf": float, "strengths": object}
    types["p_value"] = float
    table = {
        key: np.fromiter((row[k] for row in rows), kind)
        for k, (key, kind) in enumerate(types.items())
    }
    means = [np.prod(np.power(each, 1 / len(each))) if each else 0 for each in table["strengths"]]
    return table | {"smoothing": np.array(means, dtype=float)}
