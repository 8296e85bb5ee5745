"""The ways in which a fit of the main effects may grow: products, finer terms, a varying shape."""

from dataclasses import replace

import numpy as np

from dispreg._automatic.columns import UsableColumns
from dispreg._automatic.interactions import promising_products
from dispreg._automatic.trials import Model, Trial, TrialSpec
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.criteria import Criterion
from dispreg._terms.basis import FittedSpline
from dispreg._terms.shrunk import FittedProduct, NumberScale
from dispreg._terms.term import band_of
from dispreg.terms import FittedTerm

# A curve in a product starts with at most this many knots.
_PRODUCT_KNOTS = 7
# A category in a product starts with at most this many levels, so two have 144 coefficients.
_PRODUCT_LEVELS = 12
# One round adds at most this many products to a part, which bounds the size of the next fit.
_PRODUCTS_PER_ROUND = 8
# A term is too coarse if the residuals' chi-square on its finer basis exceeds its degrees of
# freedom by this many standard deviations, and by this share of the rows. A refit for a smaller
# gain took a fifth of the search on a table of check times, and left its CRPS as it was.
_LEAST_Z = 4.0
_LEAST_GAIN = 0.01
# A curve that is too coarse gets this many times the knots, as long as each has this many rows.
_FINER_CURVE = 4
_ROWS_PER_KNOT = 12
# A product that is too coarse gets margins of this size, and at most this many coefficients.
_FINE_MARGIN = 16
_FINE_PRODUCT = 100
# Finer terms add at most one coefficient for this many rows, and this many in all, which bounds
# the time of their fit.
_ROWS_PER_ADDED_COEFFICIENT = 12
_MOST_ADDED = 400
# Terms are refined only on at least this many rows.
_ROWS_FOR_FINER_TERMS = 1000
# A fit with finer terms or a varying shape updates its variances at most this often. Its other
# terms have settled already, and further rounds took up to half of the whole search.
_MOST_ROUNDS = 4
# Skewness and tail weight may vary with at most this many of the strongest columns, because the
# data say least about those parameters.
_SHAPE_COLUMNS = 6
# Skewness and tail weight may vary only on at least this many rows, because they are estimated
# mostly from the few rows in the tails.
_ROWS_FOR_VARYING_SHAPE = 1000


def _if_clearly_better(model: Model, larger_spec: TrialSpec) -> Model:
    larger = model.refitted(larger_spec, _MOST_ROUNDS)
    is_better = larger.trial.has_converged and Criterion.far_better(larger.aic, model.aic)
    return larger if is_better else model


def with_more_products(model: Model, columns: UsableColumns) -> TrialSpec | None:
    """The model with the products that its score tests support, or None if they support none."""
    spec, trial = model
    if not trial.has_converged:
        return None
    evaluation = trial.unadjusted_evaluation()
    margins = columns.terms(_PRODUCT_KNOTS, _PRODUCT_LEVELS)
    terms = dict(spec.terms)
    for part, name in enumerate(trial.sample.likelihood.response.part_names):
        if part != DISPERSION and name in terms:
            present = {term.columns for term in terms[name]}
            products = promising_products(evaluation, part, margins, trial.sample.table, present)
            terms[name] = [*terms[name], *products[:_PRODUCTS_PER_ROUND]]
    is_larger = any(len(terms[name]) > len(spec.terms[name]) for name in terms)
    return replace(spec, terms=terms) if is_larger else None


def _finer(term: FittedTerm, columns: UsableColumns, n_rows: float) -> tuple[FittedTerm, int]:
    """A term with more knots or levels, and about how many coefficients that adds."""
    if not isinstance(term, FittedProduct | FittedSpline):
        return term, 0
    summaries = [columns.summaries[position] for position in term.columns]
    if isinstance(term, FittedProduct):
        margins = [summary.margin(_FINE_MARGIN) for summary in summaries]
        return replace(term, margins=margins, n_fine=_FINE_PRODUCT), _FINE_PRODUCT
    (summary,) = summaries
    assert isinstance(summary, NumberScale)
    n_knots = term.to_splines.shape[1]
    finer = summary.margin(min(_FINER_CURVE * n_knots, int(n_rows / _ROWS_PER_KNOT)))
    return finer, finer.to_splines.shape[1] - n_knots


def _excess_chi_square(term: FittedTerm, trial: Trial, edf_fitted: float) -> tuple[float, int]:
    """The score statistic of a term's whole basis in the mean, less its degrees of freedom."""
    evaluation = trial.iterate.evaluation
    score = evaluation.terms.score[MEAN]
    information = evaluation.row_information[MEAN]
    band = band_of(term, trial.sample.table)
    totals = band.totals(score)
    solution, _, rank, _ = np.linalg.lstsq(band.cross(band, information), totals, rcond=1e-10)
    # The scores' own variance is used, since the family need not be true.
    variance = np.sum(score**2 / trial.sample.likelihood.weights) / information.sum()
    return float(totals @ solution / variance - (rank - edf_fitted)), int(rank)


def with_finer_terms(model: Model, columns: UsableColumns) -> Model:
    """Refine the mean's curves and products whose residuals show more detail, if AIC falls."""
    spec, trial = model
    n_rows = trial.sample.problem.n
    if n_rows < _ROWS_FOR_FINER_TERMS or not trial.has_converged or columns.are_many:
        return model
    edf = trial.term_edf()
    promising = []
    for encoded in trial.sample.encodings[MEAN].terms:
        finer, n_added = _finer(encoded.term, columns, n_rows)
        if n_added > 0:
            excess, df = _excess_chi_square(finer, trial, edf[MEAN, encoded.index])
            if excess > max(_LEAST_Z * np.sqrt(2 * df), _LEAST_GAIN * n_rows):
                promising.append((round(excess, 4), n_added, finer))
    room = min(n_rows / _ROWS_PER_ADDED_COEFFICIENT, _MOST_ADDED)
    replacements = {}
    for _, n_added, finer in sorted(promising, key=lambda entry: -entry[0]):
        if n_added <= room:
            replacements[finer.columns] = finer
            room -= n_added
    if not replacements:
        return model
    terms = [replacements.get(term.columns, term) for term in spec.terms["mean"]]
    return _if_clearly_better(model, replace(spec, terms=spec.terms | {"mean": terms}))


def with_varying_shape(model: Model, columns: UsableColumns) -> Model:
    """Give terms to the constant shape parameters, if there are many rows and AIC falls clearly."""
    spec, trial = model
    shape_names = [parameter.name for parameter in spec.family.shape_parameters]
    constant_shapes = [name for name in shape_names if name not in spec.terms]
    has_enough_rows = trial.sample.problem.n >= _ROWS_FOR_VARYING_SHAPE
    if not (constant_shapes and has_enough_rows and trial.has_converged):
        return model
    terms = columns.strongest(trial.column_strengths(), _SHAPE_COLUMNS).coarse_terms()
    shape_terms: dict[str, list[FittedTerm]] = {name: [*terms] for name in constant_shapes}
    return _if_clearly_better(model, replace(spec, terms=spec.terms | shape_terms))
