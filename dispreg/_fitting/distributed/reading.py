"""From Dask collections to a sample whose sums are computed on the partitions."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from dispreg._data.censoring import check_informative
from dispreg._data.computed import computed_columns
from dispreg._data.partitions import Partitions
from dispreg._fitting import mistakes
from dispreg._fitting.combinations import Feature
from dispreg._fitting.distributed.passes import PartitionEncoder, Passes
from dispreg._fitting.distributed.subsample import (
    PartitionSummary,
    merge_summaries,
    summarise_partition,
)
from dispreg._fitting.reading import encode_sample, read_data, without_redundant_columns
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.spec import ModelSpec
from dispreg._objective.rows import Rows
from dispreg._objective.summed import SummedRows
from dispreg._typing import Floats
from dispreg.exceptions import WeightWarning

# A model on Dask has at most this many coefficients. Each partition returns two square matrices of
# that size, which take 64 MB together.
_MOST_COEFFICIENTS = 2000


def read_partitions(spec: ModelSpec, X: Any, y: Any, sample_weight: Any) -> Sample:
    """Read Dask collections in two passes."""
    spec = spec.using({Feature.DASK: "Dask"})
    partitions = Partitions.of(X, y, sample_weight)

    # The first pass draws a subsample, which fixes the levels, knots and scales of the terms.
    summary = partitions.reduce(summarise_partition, merge_summaries, spec)
    if not summary.n_rows:
        raise ValueError("sample_weight is zero in every row; at least one must be positive.")
    weight_scale = _weight_scale(spec, summary)
    sample = _encode_subsample(spec, summary, weight_scale)
    _check_size(sample)

    # The second pass gives the log-likelihood's constant and the columns' cross-products.
    passes = _make_passes(spec, partitions, sample, weight_scale)
    constant_per_row, *products_by_part = passes.average_over_rows(_constant_and_products)
    products = _zero_constant_columns(sample, block_diag(*products_by_part))

    # Centring the terms on all the rows changes their columns, which later passes must use.
    sample, products = _recentre_terms(sample, products)
    later_passes = _make_passes(spec, partitions, sample, weight_scale)
    later_passes.count = passes.count

    rows = sample.problem.rows
    summed_rows = SummedRows(
        rows.designs,
        rows.likelihood,
        source=later_passes,
        columns=np.arange(len(products)),
        products=products,
        constant=constant_per_row * rows.n,
    )
    sample = replace(sample, problem=replace(sample.problem, rows=summed_rows))
    return without_redundant_columns(spec, sample)


def _weight_scale(spec: ModelSpec, summary: PartitionSummary) -> float:
    """The factor on the user's weights. Sampling weights must sum to Kish's effective size."""
    if spec.weight_type == "sampling":
        return summary.total_weight / summary.total_squared_weight
    return 1.0


def _encode_subsample(spec: ModelSpec, summary: PartitionSummary, weight_scale: float) -> Sample:
    """The sample of the rows that were kept, weighted to represent all the rows."""
    kept = summary.kept
    data = read_data(spec, kept.X, kept.y, kept.weights)
    data.table.numbering = summary.row_numbers
    check_informative(data)
    weights = kept.weights * summary.rows_represented
    weights *= weight_scale * summary.total_weight / weights.sum()
    sample = encode_sample(spec, data._replace(weights=weights), summary.column_means)
    sample = sample.reweighted(weights)

    # A link that depends on y, such as that of a circular mean, is made from all the partitions.
    response = sample.likelihood.response
    condensed_y, condensed_weights = np.transpose(summary.condensed_response)
    link = response.family.make_link(response.mean_link.name, condensed_y, condensed_weights)
    rows = sample.problem.rows.with_likelihood(response=replace(response, mean_link=link))
    sample = replace(sample, problem=replace(sample.problem, rows=rows))

    # The subsample's weights are not the user's, so any warning about them is replaced by one
    # about the user's weights.
    warnings = [note for note in sample.report.warnings if not isinstance(note, WeightWarning)]
    weight_warning = None
    if spec.weight_type != "sampling":
        weight_warning = mistakes.weights_note(data, (summary.n_rows, summary.total_weight))
    return replace(sample, report=Report.of_warnings(weight_warning, *warnings))


def _check_size(sample: Sample) -> None:
    if sample.problem.size > _MOST_COEFFICIENTS:
        raise ValueError(
            f"There are {sample.problem.size} coefficients, and on Dask the limit is "
            f"{_MOST_COEFFICIENTS}. Use fewer columns or smaller terms, or pool rare levels."
        )


def _make_passes(
    spec: ModelSpec, partitions: Partitions, sample: Sample, weight_scale: float
) -> Passes:
    """Passes that encode every partition as the sample's own rows are encoded."""
    encoder = PartitionEncoder(
        spec,
        sample.likelihood.response,
        sample.roles,
        sample.encodings,
        computed_columns(sample.table),
        sample.table.fills,
        weight_scale,
        sample.likelihood.typical_mu,
    )
    return Passes(partitions, encoder, sample.problem.rows, spec.workers.verbose)


def _constant_and_products(rows: Rows) -> list[Any]:
    """The log-likelihood's constant for each row, and then each part's average cross-products."""
    parts = range(len(rows.designs))
    return [rows.log_likelihood(0) / rows.n, *map(rows.column_products, parts)]


def _zero_constant_columns(sample: Sample, products: Floats) -> Floats:
    """The cross-products, with zeros for the linear columns that are zero in the subsample.

    A column that varies only by rounding error is set to zero in the subsample. The encodings do
    not record that, so the partitions still give it tiny cross-products.
    """
    rows = sample.problem.rows
    mean_squares = [rows.column_products(part).diagonal() for part in range(len(rows.designs))]
    is_linear = [np.isin(encoding.term_of, encoding.linear) for encoding in sample.encodings]
    is_kept = (np.concatenate(mean_squares) > 0) | ~np.concatenate(is_linear)
    return products * np.outer(is_kept, is_kept)


def _recentre_terms(sample: Sample, products: Floats) -> tuple[Sample, Floats]:
    """Shift the terms that average zero over the subsample to average zero over all the rows.

    The result is the sample with the shifted terms, and the cross-products of its new columns.
    """
    change_of_basis = np.eye(len(products))
    shifted_terms = {}
    for part, encoding in enumerate(sample.encodings):
        intercept = sample.problem.layout.parts[part].start
        for term, span in zip(encoding.terms, encoding.spans, strict=True):
            if term.is_centred(sample.table, encoding.has_intercept):
                columns = slice(intercept + span.start, intercept + span.stop)
                # A column's average product with the intercept is that column's mean.
                means = products[intercept, columns]
                change_of_basis[intercept, columns] = -means
                to_user = np.asarray(term.to_user) - means
                shifted_terms[part, term.index] = replace(term, to_user=to_user)
    if shifted_terms:
        sample = sample.with_terms(shifted_terms)
    return sample, change_of_basis.T @ products @ change_of_basis
