"""From Dask collections to a sample whose store asks the partitions for sums."""

from collections.abc import Iterator, KeysView, Mapping, ValuesView
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.base import clone

from dispreg._data.censoring import check_informative
from dispreg._data.partitions import Partitions
from dispreg._estimators import mistakes
from dispreg._estimators.distributed import subsample
from dispreg._estimators.distributed.passes import Passes, Recipe
from dispreg._estimators.reading import encoded_sample, read_data, without_redundant_columns
from dispreg._estimators.sample import Sample
from dispreg._objective.rows import Rows
from dispreg._objective.summed import SummedRows
from dispreg._typing import Floats
from dispreg.exceptions import WeightWarning
from dispreg.terms import RandomEffect

# Each partition returns two square matrices of this size, 64 MB in all.
_MOST_COEFFICIENTS = 2000


def _refuse(feature: str, is_asked: bool) -> None:
    if is_asked:
        raise ValueError(f"{feature} needs the rows in memory. Leave it out, or pass X.compute().")


def _rereadable(choice: Any) -> Any:
    """A choice of columns, with a list in place of whatever cannot be sent or read twice."""
    if isinstance(choice, Mapping):
        return {name: _rereadable(value) for name, value in choice.items()}
    return list(choice) if isinstance(choice, Iterator | KeysView | ValuesView) else choice


def _parameters(estimator: Any) -> Any:
    """An unfitted copy of the estimator, which every partition is sent."""
    params = copy(estimator)
    for kind in ("mean", "dispersion", "shape", "categorical"):
        setattr(params, f"{kind}_features", _rereadable(getattr(params, f"{kind}_features")))
    return clone(params)


def _subsampled(params: Any, summary: subsample.Summary) -> tuple[Sample, float]:
    """The kept rows, weighted to stand for all; and the factor on the user's weights."""
    kept, (n_rows, total, squares) = summary.kept, summary.weights
    if not n_rows:
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    data = read_data(params, kept.X, kept.y, kept.weights)
    data.table.numbering = summary.row_numbers
    terms = subsample.chosen_terms(params, data.table)
    _refuse("A RandomEffect", any(isinstance(term, RandomEffect) for term in terms))
    check_informative(data)
    is_sampled = params.weight_type == "sampling"
    scale = total / squares if is_sampled else 1.0  # to Kish's effective size
    weights = kept.weights * summary.multipliers
    weights *= scale * total / weights.sum()
    means = summary.numbers[0] / np.where(summary.numbers[1] > 0, summary.numbers[1], 1)
    sample = encoded_sample(params, data._replace(weights=weights), means)
    encoded = [term for encoding in sample.encodings for term in encoding.terms]
    _refuse("A monotone Spline", any(term.constraints() is not None for term in encoded))
    sample = sample.reweighted(weights)
    response, rows = sample.likelihood.response, sample.problem.rows
    link = response.family.make_link(response.mean_link.name, *np.transpose(summary.condensed))
    rows = rows.with_likelihood(response=replace(response, mean_link=link))
    sample = replace(sample, problem=replace(sample.problem, rows=rows))
    notes = [note for note in sample.notes if not isinstance(note, WeightWarning)]
    on_weights = None if is_sampled else mistakes.weights_note(data, (int(n_rows), total))
    return replace(sample, notes=[*filter(None, [on_weights]), *notes]), scale


def _constants(rows: Rows) -> list[Any]:
    parts = range(len(rows.designs))
    return [rows.log_likelihood(0) / rows.n, *map(rows.column_products, parts)]


def _recentred(sample: Sample, products: Floats) -> tuple[Sample, Floats]:
    """With the terms that average zero over the subsample doing so over all the rows."""
    layout, change, terms = sample.problem.layout, np.eye(len(products)), {}
    for part, (encoding, own) in enumerate(zip(sample.encodings, layout.parts, strict=True)):
        for each, span in zip(encoding.terms, encoding.spans, strict=True):
            if each.is_centred(sample.table, encoding.has_intercept):
                columns = slice(own.start + span.start, own.start + span.stop)
                change[own.start, columns] = -products[own.start, columns]
                to_user = np.asarray(each.to_user) - products[own.start, columns]
                terms[part, each.index] = replace(each, to_user=to_user)
    return sample.with_terms(terms) if terms else sample, change.T @ products @ change


def read_partitions(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Sample:
    """This takes two passes: for the subsample, and for the products of the columns."""
    params = _parameters(estimator)
    _refuse("criterion='cv'", params.criterion == "cv")
    _refuse("cov_type='cluster'", params.cov_type == "cluster")
    _refuse("reml=True", params.reml)
    partitions = Partitions.of(X, y, sample_weight)
    sample, scale = _subsampled(
        params, partitions.reduce(subsample.summarise, subsample.merge, params)
    )
    if (size := sample.problem.size) > _MOST_COEFFICIENTS:
        raise ValueError(
            f"There are {size} coefficients, and on Dask the limit is {_MOST_COEFFICIENTS}."
        )
    likelihood, rows = sample.likelihood, sample.problem.rows
    recipe = Recipe(
        params,
        likelihood.response,
        sample.roles,
        sample.encodings,
        sample.table.fills,
        scale,
        likelihood.typical_mu,
    )
    passes = Passes(partitions, recipe, rows, bool(params.verbose))
    constant, *blocks = passes.over_rows(_constants)
    # A column that varies only by its rounding was made zero, which the encodings do not record.
    varies = np.concatenate([each.diagonal() > 0 for each in _constants(rows)[1:]])
    is_linear = np.concatenate([np.isin(e.term_of, e.linear) for e in sample.encodings])
    kept = varies | ~is_linear
    sample, products = _recentred(sample, block_diag(*blocks) * np.outer(kept, kept))
    rows = sample.problem.rows
    recipe = recipe._replace(encodings=sample.encodings)
    passes = Passes(partitions, recipe, rows, passes.verbose, passes.count)
    summed = SummedRows(
        rows.designs, likelihood, passes, np.arange(size), products, constant * rows.n
    )
    sample = replace(sample, problem=replace(sample.problem, rows=summed))
    return without_redundant_columns(sample, params._chooses_among_aliases())
