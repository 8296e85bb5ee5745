"""The ranking of a model's terms, by which a long summary or a large figure is cut."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.summary_layout import Section, TermRows
from dispreg._typing import Floats

# A direction whose variance is under this share of the largest is rounding error. A covariance from
# few clusters or resamples has such directions.
_LEAST_VARIANCE = 1e-10
# A term in a shortened summary keeps at least this many coefficients, so that a small category
# stays whole and a large one leaves room for other terms.
_LEAST_COEFFICIENTS = 3


def _wald_statistic(coef: Floats, covariance: Floats) -> float:
    """Return b' V^+ b, where V^+ is the pseudo-inverse of the covariance of b."""
    std_errors = np.sqrt(np.abs(covariance.diagonal()))
    std_errors[std_errors == 0] = np.inf
    variances, directions = np.linalg.eigh(covariance / np.outer(std_errors, std_errors))
    has_variance = variances > _LEAST_VARIANCE * variances[-1]
    scores = (coef / std_errors) @ directions[:, has_variance]
    return float(np.sum(scores**2 / variances[has_variance]))


def term_strengths(model: FittedModel, part: int) -> dict[int, float]:
    """Return Wald's chi-squared less its degrees of freedom, by the index of a term.

    That estimates how much twice the log-likelihood would fall without the term, beyond the fall
    due to chance. Unlike a p-value it does not underflow, and it compares terms of different parts.
    Random terms have no entry. In a fit without a finite covariance every strength is zero.
    """
    term_of = model.encodings[part].term_of
    edf = model.term_edf(part)
    strengths = {}
    for index in np.unique(term_of[term_of >= 0]).tolist():
        columns = model.span(part).start + np.flatnonzero(term_of == index)
        covariance = model.covariance_of(columns)
        if covariance is None or not np.isfinite(covariance).all():
            strengths[index] = 0.0
        else:
            strengths[index] = _wald_statistic(model.coef[columns], covariance) - edf[index]
    return strengths


def _count_rows(term: TermRows, most_coefficients: int) -> int:
    has_term_row = term.df is not None or len(term.coefficients) > most_coefficients
    return min(len(term.coefficients), most_coefficients) + has_term_row


def _keep_strongest_coefficients(term: TermRows, count: int) -> TermRows:
    """Keep the coefficients with the largest |z|. The term's own row then counts the rest."""
    n_coefficients = len(term.coefficients)
    if n_coefficients <= count:
        return term
    rows = sorted(term.coefficients, key=lambda row: -abs(np.nan_to_num(row.z)))
    df = n_coefficients if term.df is None else term.df
    return replace(term, coefficients=rows[:count], n_hidden=n_coefficients - count, df=df)


def keep_strongest(section: Section, strengths: Mapping[int, float], n_rows: int) -> Section:
    """Cut a section's tables to the intercept and ``n_rows`` rows. One that fits is returned as is.

    The largest terms lose coefficients first. If that is not enough, the weakest terms go.
    """
    shown = [term for term in section.terms if term.index < 0]
    terms = [term for term in section.terms if term.index >= 0]
    largest = max((len(term.coefficients) for term in terms), default=0)
    if sum(_count_rows(term, largest) for term in terms) <= n_rows:
        return section
    most_coefficients = _LEAST_COEFFICIENTS
    while sum(_count_rows(term, most_coefficients + 1) for term in terms) <= n_rows:
        most_coefficients += 1

    # A margin that was dropped as collinear has rows but no design column, and so no strength.
    ranked = sorted(terms, key=lambda term: -strengths.get(term.index, -np.inf))
    row_totals = np.cumsum([_count_rows(term, most_coefficients) for term in ranked])
    n_shown = int(np.sum(row_totals <= n_rows))
    for term in ranked[:n_shown]:
        shortened = _keep_strongest_coefficients(term, most_coefficients)
        shown.append(replace(shortened, strength=strengths.get(term.index)))
    if n_shown < len(terms):
        heading = f"{section.heading}: the strongest {n_shown} of {len(terms)} terms"
    else:
        heading = f"{section.heading}: the strongest coefficients"
    return replace(section, heading=heading, terms=shown)
