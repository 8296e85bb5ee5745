"""From Dask collections to a sample whose store asks the partitions for sums."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dispreg._data.censoring import check_informative
from dispreg._data.partitions import Partitions
from dispreg._fitting import mistakes
from dispreg._fitting.combinations import Feature
from dispreg._fitting.distributed import subsample
from dispreg._fitting.distributed.passes import Passes, Recipe
from dispreg._fitting.reading import encode_sample, read_data, without_redundant_columns
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._objective.rows import Rows
from dispreg._objective.summed import SummedRows
from dispreg._typing import Floats
from dispreg.exceptions import WeightWarning

# Each partition returns two square matrices of this size, 64 MB in all.
_MOST_COEFFICIENTS = 2000


def _subsampled(spec: ModelSpec, summary: subsample.Summary) -> tuple[Sample, float]:
    """The kept rows, weighted to stand for all; and the factor on the user's weights."""
    kept, (n_rows, total, squares) = summary.kept, summary.weights
    if not n_rows:
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    data = read_data(spec, kept.X, kept.y, kept.weights)
    data.table.numbering = summary.row_numbers
    check_informative(data)
    is_sampled = spec.weight_type == "sampling"
    scale = total / squares if is_sampled else 1.0  # to Kish's effective size
    weights = kept.weights * summary.multipliers
    weights *= scale * total / weights.sum()
    means = summary.numbers[0] / np.where(summary.numbers[1] > 0, summary.numbers[1], 1)
    sample = encode_sample(spec, data._replace(weights=weights), means)
    sample = sample.reweighted(weights)
    response, rows = sample.likelihood.response, sample.problem.rows
    link = response.family.make_link(response.mean_link.name, *np.transpose(summary.condensed))
    rows = rows.with_likelihood(response=replace(response, mean_link=link))
    sample = replace(sample, problem=replace(sample.problem, rows=rows))
    # The subsample's weights are no longer the user's, so those are judged anew.
    warnings = [note for note in sample.report.warnings if not isinstance(note, WeightWarning)]
    on_weights = None if is_sampled else mistakes.weights_note(data, (int(n_rows), total))
    return replace(sample, report=Report.of_warnings(on_weights, *warnings)), scale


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


def read_partitions(spec: ModelSpec, X: Any, y: Any, sample_weight: Any) -> Sample:
    """This takes two passes: for the subsample, and for the products of the columns."""
    spec = spec.using({Feature.DASK: "Dask"})
    partitions = Partitions.of(X, y, sample_weight)
    sample, scale = _subsampled(spec, partitions.reduce(subsample.summarise, subsample.merge, spec))
    if (size := sample.problem.size) > _MOST_COEFFICIENTS:
        raise ValueError(
            f"There are {size} coefficients, and on Dask the limit is {_MOST_COEFFICIENTS}."
        )
    likelihood, rows = sample.likelihood, sample.problem.rows
    recipe = Recipe(
        spec,
        likelihood.response,
        sample.roles,
        sample.encodings,
        sample.table.fills,
        scale,
        likelihood.typical_mu,
    )
    passes = Passes(partitions, recipe, rows, spec.workers.verbose)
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
    return without_redundant_columns(spec, sample)
