"""From Dask collections to a sample whose store asks the partitions for sums."""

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
from dispreg.terms import RandomEffect, Spline

# Each partition returns two square matrices of this size, 64 MB in all.
_MOST_COEFFICIENTS = 2000


def _check_supported(params: Any) -> None:
    shapes = params.shape_features if isinstance(params.shape_features, dict) else {}
    choices = [params.mean_features, params.dispersion_features, *shapes.values()]
    terms = [t for each in choices for t in (each if isinstance(each, list | tuple) else [each])]
    refused = {
        "criterion='cv'": params.criterion == "cv",
        "cov_type='cluster'": params.cov_type == "cluster",
        "reml=True": params.reml,
        "A RandomEffect": any(isinstance(term, RandomEffect) for term in terms),
        "A monotone Spline": any(isinstance(term, Spline) and term.monotone for term in terms),
    }
    for name, is_asked in refused.items():
        if is_asked:
            raise ValueError(f"{name} needs the rows in memory. Leave it out, or pass X.compute().")


def _subsampled(params: Any, summary: subsample.Summary) -> tuple[Sample, float]:
    """The kept rows, weighted to stand for all; and the factor on the user's weights."""
    kept, (n_rows, total, squares) = summary.kept, summary.weights
    if not n_rows:
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    data = read_data(params, kept.X, kept.y, kept.weights)
    data.table.numbering = summary.row_numbers
    check_informative(data)
    is_sampled = params.weight_type == "sampling"
    scale = total / squares if is_sampled else 1.0  # to Kish's effective size
    weights = kept.weights * summary.multipliers
    weights *= scale * total / weights.sum()
    means = summary.numbers[0] / np.where(summary.numbers[1] > 0, summary.numbers[1], 1)
    sample = encoded_sample(params, data._replace(weights=weights), means).reweighted(weights)
    response, rows = sample.likelihood.response, sample.problem.rows
    link = response.family._make_link(response.mean_link.name, *np.transpose(summary.condensed))
    rows = rows.with_likelihood(response=replace(response, mean_link=link))
    sample = replace(sample, problem=replace(sample.problem, rows=rows))
    notes = [note for note in sample.notes if not isinstance(note, WeightWarning)]
    on_weights = None if is_sampled else mistakes.weights_note(data, (int(n_rows), total))
    return replace(sample, notes=[*filter(None, [summary.note, on_weights]), *notes]), scale


def _constants(rows: Rows) -> list[Any]:
    parts = range(len(rows.designs))
    return [rows.log_likelihood(0) / rows.n, *map(rows.column_products, parts)]


def _recentred(sample: Sample, products: Floats) -> tuple[Sample, Floats]:
    """With the terms that average zero over the subsample doing so over all the rows."""
    layout, change, terms = sample.problem.layout, np.eye(len(products)), {}
    for part, (encoding, own) in enumerate(zip(sample.encodings, layout.parts, strict=True)):
        for each, span in zip(encoding.terms, encoding.spans, strict=True):
            if each.term._is_centred(each.user_band(sample.table), encoding.has_intercept):
                columns = slice(own.start + span.start, own.start + span.stop)
                change[own.start, columns] = -products[own.start, columns]
                to_user = np.asarray(each.to_user) - products[own.start, columns]
                terms[part, each.index] = replace(each, to_user=to_user)
    return sample.with_terms(terms) if terms else sample, change.T @ products @ change


def read_partitions(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Sample:
    """This takes two passes: for the subsample, and for the products of the columns."""
    params = clone(estimator)
    _check_supported(params)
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
        likelihood._typical_mean,
    )
    passes = Passes(partitions, recipe, rows, bool(params.verbose))
    constant, *blocks = passes.over_rows(_constants)
    # A column that varies only by its rounding was made zero, which the encodings do not record.
    varies = np.concatenate([each.diagonal() > 0 for each in _constants(rows)[1:]])
    is_linear = np.concatenate([np.isin(e.term_of, e.linear) for e in sample.encodings])
    kept = varies | ~is_linear
    sample, products = _recentred(sample, block_diag(*blocks) * np.outer(kept, kept))
    rows = sample.problem.rows
    passes = replace(passes, recipe=recipe._replace(encodings=sample.encodings), subsample=rows)
    summed = SummedRows(
        rows.designs, likelihood, passes, np.arange(size), products, constant * rows.n
    )
    sample = replace(sample, problem=replace(sample.problem, rows=summed))
    return without_redundant_columns(sample, params._chooses_among_aliases())
