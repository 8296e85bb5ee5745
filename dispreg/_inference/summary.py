"""The contents of a fitted model's summary, and its table of terms."""

import operator
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from dispreg._checks import check_integer, listed
from dispreg._inference.fitted_model import Estimates, FittedModel, generic_coefficients
from dispreg._inference.marginality import interactions_by_margin
from dispreg._inference.strongest import keep_strongest, term_strengths
from dispreg._inference.summary_layout import CoefficientRow, RandomTerm, Section, Summary, TermRows
from dispreg._inference.variance_components import is_singular
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._terms.encoding import EncodedTerm, PartEncoding
from dispreg._terms.references import reference_names
from dispreg._terms.shrunk import ShrunkLevels
from dispreg._typing import Floats, Indices

# At most this many left-out terms are named, so that the list takes only a line or two.
_MOST_LISTED = 12
# A shortened summary gives each part at least this many rows, even if its heading and warnings
# then make it too long. Fewer would say too little of the model.
_LEAST_ROWS = 6
_SHORTENED_NOTE = (
    "A term's strength is Wald's chi-squared less its degrees of freedom. "
    "summary(max_lines=None) prints every row, and summary().to_frame() holds them all."
)
_SHRUNKEN_LEVELS_NOTE = (
    "Categories have no reference level: each level has an effect, shrunk towards 0."
)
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


def _term_rows(
    model: FittedModel,
    part: int,
    estimates: Estimates,
    coverage: float,
    inclusion: Mapping[int, float],
) -> list[TermRows]:
    """Return what is said of the part's intercept and of each term that is not random, in order."""
    encoding = model.encodings[part]
    rows_by_term = defaultdict(list)
    indices = encoding.terms_behind(_tabulated_coefficients(encoding))
    for index, row in zip(indices, coefficient_rows(model, part, estimates, coverage), strict=True):
        rows_by_term[index].append(row)
    encoded_terms = {encoded.index: encoded for encoded in encoding.terms}
    edf = model.term_edf(part)
    p_values = model.p_values[part]
    terms = []
    for index in sorted({*rows_by_term, *encoded_terms}):
        label = "intercept" if index < 0 else encoding.label(index, model.labels)
        term = TermRows(index, label, rows_by_term[index], inclusion=inclusion.get(index))
        if encoded := encoded_terms.get(index):
            term = replace(
                term, references=reference_names(encoded.term), p_value=p_values.get(index, np.nan)
            )
            if encoding.names[index].is_smooth:
                smoothing = encoded.smoothing.tolist()
                term = replace(term, df=edf[index], smoothing=smoothing, is_smooth=True)
            elif index in p_values and encoded.size > 1:
                term = replace(term, df=encoded.size)
        terms.append(term)
    return terms


def _random_terms(
    model: FittedModel, part: int, coverage: float, inclusion: Mapping[int, float]
) -> list[RandomTerm]:
    encoding = model.encodings[part]
    edf = model.term_edf(part)
    return [
        RandomTerm(
            encoding.names[index].label,
            edf[index],
            model.p_values[part].get(index, np.nan),
            len(term.factor.levels),
            model.variance_components(part, index, coverage),
            is_singular(term, model.effects[part].edf[encoding.effect_spans[index]]),
            inclusion.get(index),
            reference_names(term),
        )
        for index, term in sorted(encoding.effects.items())
    ]


def _section(
    model: FittedModel, part: int, estimates: Estimates, coverage: float, inclusion: Floats | None
) -> Section:
    encoding = model.encodings[part]
    name = model.response.part_names[part]
    link = model.response.links[part]
    intercept = estimates.value[:1]
    if part == DISPERSION and not encoding.has_intercept and not encoding.kept.size:
        return Section(name, f"Dispersion: fixed at {link.inverse(intercept)[0]:g}")
    remarks = []
    if part >= SHAPE and not encoding.kept.size:
        remarks.append(f"That is a constant {link.inverse(intercept)[0]:.4g}{link.unit}.")
        if (correction := model.correction(part)) and correction.trees is None:
            remarks.append(
                f"Boosting makes it {link.inverse(intercept + correction.level)[0]:.4g}."
            )
    left_out = np.setdiff1d(encoding.candidates, encoding.kept)
    if left_out.size:
        labels = [encoding.label(index, model.labels) for index in left_out]
        remarks.append(f"Left out: {listed(labels, _MOST_LISTED)}")
    shares = {}
    if inclusion is not None:
        # Every fit has the intercept, and any coefficient that belongs to no candidate.
        shares = dict.fromkeys(range(-1, encoding.n_terms), 1.0)
        shares.update(zip(encoding.candidates, inclusion.tolist(), strict=True))
    return Section(
        name,
        f"{name.capitalize()} ({link.name} link)",
        _term_rows(model, part, estimates, coverage, shares),
        _random_terms(model, part, coverage, shares),
        remarks,
    )


def _count_lines(summary: Summary) -> int:
    return str(summary).count("\n") + 1


def _shorten(summary: Summary, model: FittedModel, max_lines: int) -> Summary:
    """Give every part the largest number of rows with which the summary fits in ``max_lines``."""
    strengths = [term_strengths(model, part) for part in range(len(model.encodings))]
    notes = [_SHORTENED_NOTE, *summary._notes]

    def with_rows(n_rows: int) -> Summary:
        pairs = zip(summary._sections, strengths, strict=True)
        sections = [keep_strongest(section, by_term, n_rows) for section, by_term in pairs]
        if all(map(operator.is_, sections, summary._sections)):
            return summary
        return replace(summary, _shortened=sections, _notes=notes)

    counts = range(_LEAST_ROWS + 1, max_lines)
    n_extra = bisect_right(counts, max_lines, key=lambda n_rows: _count_lines(with_rows(n_rows)))
    return with_rows(_LEAST_ROWS + n_extra)


def summarise(
    model: FittedModel,
    coverage: float,
    max_lines: int | None,
    inclusion: Sequence[Floats] | None = None,
) -> Summary:
    """Build a model's summary, which prints only its strongest terms if it exceeds ``max_lines``.

    For an average of fits, ``inclusion`` says how often each part's candidates were kept.
    """
    if max_lines is not None:
        max_lines = check_integer("max_lines", max_lines, 1)
    sections = [
        _section(model, part, estimates, coverage, inclusion[part] if inclusion else None)
        for part, estimates in enumerate(model.estimates())
    ]
    notes = list(model.notes)
    terms = [encoded.term for encoding in model.encodings for encoded in encoding.terms]
    if any(isinstance(term, ShrunkLevels) for term in terms):
        notes.append(_SHRUNKEN_LEVELS_NOTE)
    on_errors = _COVARIANCE_NOTES[model.cov_type].format(df=model.cov_df, count=model.cov_df + 1)
    notes.append(" ".join([on_errors, *model.error_notes]))
    if model.selected:
        notes.append(_SELECTION_NOTE)
    shows_df = bool(model.coefficient_df)
    summary = Summary(model.title, model.facts, sections, notes, coverage, shows_df)
    if max_lines is None or _count_lines(summary) <= max_lines:
        return summary
    return _shorten(summary, model, max_lines)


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
        if correction := model.correction(part):
            rows.append(
                {
                    "part": model.response.part_names[part],
                    "label": correction.label,
                    "kept": True,
                    "edf": np.nan,
                    "strengths": (),
                    "p_value": np.nan,
                    "smoothing": 0.0,
                }
            )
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
