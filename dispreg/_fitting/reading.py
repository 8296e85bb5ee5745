"""From a specification and the user's data to the sample that is solved."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from dispreg._data.censoring import check_informative, read_censored
from dispreg._data.computed import ComputedColumn, computed_columns, learn_columns
from dispreg._data.observations import Observations, read_groups, read_observations
from dispreg._data.table import Table
from dispreg._distributions.links import LINKS
from dispreg._fitting import mistakes
from dispreg._fitting.columns import (
    ModelColumns,
    are_same_terms,
    resolve_columns,
    row_roles,
)
from dispreg._fitting.constraints import check_constrained_terms
from dispreg._fitting.random_effects import with_random_effects
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample, make_problem
from dispreg._fitting.spec import ModelSpec, PartSpec
from dispreg._inference.fitted_model import make_likelihood
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, JointDesign
from dispreg._linalg.matrix import DesignMatrix
from dispreg._objective.far_values import within_fences
from dispreg._objective.likelihood import Response
from dispreg._objective.rows import Rows
from dispreg._solver.aliases import informative_columns
from dispreg._terms.columns import penalty_factors
from dispreg._terms.encoder import Encoder
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats, Indices
from dispreg.exceptions import DataWarning


def read_sample(
    spec: ModelSpec, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
) -> Sample:
    data = read_data(spec, X, y, sample_weight)
    check_informative(data)
    sample = _without_far_rows(spec, make_sample(spec, data))
    on_index = mistakes.index_note(data.table, y=y, sample_weight=sample_weight, groups=groups)
    return replace(
        sample,
        clusters=read_clusters(spec.cov_type, groups, sample.data),
        folds=spec.selection.draw_folds(data, groups),
        report=Report.of_warnings(on_index) + sample.report,
    )


def read_data(spec: ModelSpec, X: Any, y: Any, sample_weight: Any) -> Observations:
    if spec.censored:
        return read_censored(Table(X), y, sample_weight, spec.family.response_range)
    return read_observations(Table(X), y, sample_weight)


def read_clusters(cov_type: str, groups: Any, data: Observations) -> Indices | None:
    """Each row's cluster, numbered from 0, if the covariance needs it."""
    if cov_type != "cluster":
        return None
    if groups is None:
        raise ValueError("cov_type='cluster' needs each row's cluster, given as groups.")
    return read_groups(groups, data)


def make_sample(spec: ModelSpec, data: Observations) -> Sample:
    sample = encode_sample(spec, data)
    check_constrained_terms(sample)
    return without_redundant_columns(spec, sample)


def _coefficient_names(sample: Sample) -> list[list[str]]:
    """Those of each term that is not smooth. They show which levels the sample has."""
    terms = [names for encoding in sample.encodings for names in encoding.names.values()]
    return [names.coefficients for names in terms if not names.is_smooth]


def _without_far_rows(spec: ModelSpec, sample: Sample) -> Sample:
    """The sample less the rows that its scores set aside for a far value of X, if they do."""
    if not (fences := spec.scores.find_fences(sample)):
        return sample
    data = sample.data
    is_inside = within_fences(data.table, fences)
    # Where most rows hold some far value, those values are no accidents.
    if is_inside.all() or data.weights @ is_inside <= data.weights.sum() / 2:
        return sample
    rest = make_sample(spec, data.take_rows(np.flatnonzero(is_inside)))
    # Far values that make up a whole level are kept too, since the model must know that level.
    if _coefficient_names(rest) != _coefficient_names(sample):
        return sample
    return replace(rest, fences=fences)


def without_redundant_columns(spec: ModelSpec, sample: Sample) -> Sample:
    """The sample less its constant columns, its copies, and any aliases that cannot be chosen."""
    problem = sample.problem
    by_lambda = spec.selection.chooses_among_aliases()
    by_part = [by_lambda[min(part, SHAPE)] for part in range(len(sample.encodings))]
    is_kept, has_no_aliases = informative_columns(
        problem, sample.factors, by_part, problem.rows.designs.is_shared
    )
    sample = replace(sample, problem=replace(problem, has_no_aliases=has_no_aliases))
    if is_kept.all():
        return sample
    kept = np.flatnonzero(is_kept)
    lost_names = sample.describe_lost(np.flatnonzero(~is_kept), kept)
    return replace(sample.take(kept), set_aside=[*sample.set_aside, *lost_names])


def _make_response(spec: ModelSpec, data: Observations) -> Response:
    family = spec.family
    family.check_response(data.y, data.table.rows)
    for end in (family.response_range.low, family.response_range.high):
        if (data.y == end).all():
            raise ValueError(f"y is {end:g} in every row, so the mean has no finite estimate.")
    mean_link = family.make_link(spec.mean_link, data.y, data.weights)
    if spec.fixed_phi is None:
        return Response(family, mean_link, LINKS[spec.dispersion_link])
    return Response(family, mean_link, LINKS["log"], math.log(spec.fixed_phi))


def _encode_parts(
    spec: ModelSpec, columns: ModelColumns, encoder: Encoder
) -> list[tuple[PartEncoding, DesignMatrix]]:
    """A dispersion with the mean's own terms shares the mean's design, which halves the memory."""
    terms = columns.terms
    has_intercept = columns.has_intercept
    parts = [encoder.encode(terms[MEAN], has_intercept[MEAN], True)]
    shares_design = (
        has_intercept[MEAN] == has_intercept[DISPERSION]
        and are_same_terms(terms[MEAN], terms[DISPERSION])
        and not spec.allows_missing
    )
    if shares_design:
        parts.append(parts[MEAN])
    for part in range(len(parts), len(terms)):
        parts.append(encoder.encode(terms[part], has_intercept[part], False))
    return parts


def _factors_by_term(
    part: PartSpec, encoding: PartEncoding, table: Table, constant_terms: Collection[int]
) -> dict[int, float]:
    """Those of a part's penalty factors that differ from 1."""
    index_by_label = {
        names.label: index
        for index, names in encoding.names.items()
        if names.label not in (table.names or ())
    }
    members = {*encoding.candidates, *constant_terms}
    factors = penalty_factors(part.name, part.penalty_factors, table, members, index_by_label)
    # An interaction that must stay in the model keeps its main effects in too.
    for term in encoding.terms:
        if factors.get(term.index) == 0:
            factors |= dict.fromkeys(term.parents, 0.0)
    return factors


def _read_columns(
    spec: ModelSpec, table: Table, weights: Floats, means: Floats | None
) -> ModelColumns:
    """Resolve the columns and terms, with the fills and the computed columns of these rows."""

    def extend(inputs: Table, computed: list[ComputedColumn], complete: set[int]) -> Table:
        # Rows taken from a sample keep its bases, so that a column means the same in both.
        return learn_columns(inputs, computed_columns(table) or computed, weights, complete)

    inputs = table.without_computed()
    roles = row_roles(spec, inputs)
    role_columns = roles.positions | spec.scores.claimed_columns(inputs)
    if spec.allows_missing:
        inputs = inputs.filled_with_means(weights, role_columns, means)
    return resolve_columns(spec, inputs, roles, role_columns, extend)


def encode_sample(spec: ModelSpec, data: Observations, means: Floats | None = None) -> Sample:
    """The sample with every candidate column. ``means`` are those of X's columns, if known."""
    weights = data.counted_as(spec.weight_type).weights
    if weights.sum() <= 1 + 1e-9:
        raise ValueError(
            f"A fit needs more than 1 sample, but got {weights.sum():g}. sample_weight counts "
            "repetitions of a row, so it must not be scaled to sum to 1, unless "
            "weight_type='sampling'."
        )
    response = _make_response(spec, data)
    columns = _read_columns(spec, data.table, weights, means)
    table = columns.table
    roles = columns.roles
    data = data._replace(table=table)
    likelihood = make_likelihood(response, roles, data, spec.weight_type)

    encoder = Encoder(
        table,
        weights,
        columns.categorical,
        spec.unseen_is_reference,
        spec.selection.fits_subsets,
        columns.references,
    )
    parts = _encode_parts(spec, columns, encoder)
    encodings = [encoding for encoding, _ in parts]
    rows = Rows(JointDesign(design for _, design in parts), likelihood)
    rows = with_random_effects(rows, encodings, table, spec.selection.has_prior_on_variances)

    column_factors: list[float] = []
    effect_factors: dict[tuple[int, str], float] = {}
    for part, encoding in enumerate(encodings):
        factors = _factors_by_term(spec.parts[part], encoding, table, encoder.constant)
        # An intercept has the index -1, and is never penalised.
        column_factors += [factors.get(j, float(j >= 0)) for j in encoding.term_of.tolist()]
        for index, effect in encoding.effects.items():
            effect_factors[part, effect.label] = factors.get(index, 1.0)

    is_fixed = spec.fixed_phi is not None
    on_y = spec.family.response_warning(data.y, likelihood.var_weights, is_fixed)
    report = Report.of_warnings(
        *map(DataWarning, encoder.notes),
        DataWarning(on_y) if on_y else None,
        mistakes.weights_note(data) if spec.weight_type == "frequency" else None,
        mistakes.single_levels_note(encoder),
        mistakes.labels_note(table),
        mistakes.offset_note(table, roles, likelihood),
    )
    return Sample(
        data,
        make_problem(rows, encodings),
        roles,
        encodings,
        np.array(column_factors),
        effect_factors,
        covariates=np.unique(np.concatenate([encoding.numeric for encoding in encodings])),
        set_aside=[name for _, name in sorted(encoder.constant.items())],
        report=report,
        y_is_doubted=on_y is not None,
    )
