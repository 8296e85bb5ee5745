"""From an estimator's shared parameters and the user's data to a sample."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from dispreg._checks import (
    POSITIVE,
    check_flag,
    check_number,
    check_option,
    is_integer,
)
from dispreg._data.censoring import check_informative, read_censored
from dispreg._data.observations import WEIGHT_TYPES, Observations, read_observations
from dispreg._data.table import Table, find_column
from dispreg._estimators import mistakes
from dispreg._estimators.constraints import check_constrained_terms
from dispreg._estimators.random_effects import with_random_effects
from dispreg._estimators.response import (
    check_continuous,
    for_each_shape,
    read_family,
    read_response,
)
from dispreg._estimators.sample import Sample, make_problem
from dispreg._inference.fitted_model import make_likelihood
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, JointDesign
from dispreg._objective.rows import Rows
from dispreg._solver.aliases import informative_columns
from dispreg._terms.columns import grouping_columns, part_parameter, penalty_factors, select_terms
from dispreg._terms.encoder import Encoder
from dispreg._terms.encoding import PartEncoding, RowRoles
from dispreg._typing import Floats
from dispreg.exceptions import DataWarning
from dispreg.terms import Spline, Term


def without_redundant_columns(sample: Sample, chooses: list[bool]) -> Sample:
    problem = sample.problem
    chooses = [chooses[min(part, SHAPE)] for part in range(len(sample.encodings))]
    is_shared = problem.rows.designs.is_shared
    keep, has_no_aliases = informative_columns(problem, sample.factors, chooses, is_shared)
    sample = replace(sample, problem=replace(problem, has_no_aliases=has_no_aliases))
    if keep.all():
        return sample
    set_aside = [
        *sample.set_aside,
        *sample.describe_lost(np.flatnonzero(~keep), np.flatnonzero(keep)),
    ]
    return replace(sample.take(np.flatnonzero(keep)), set_aside=set_aside)


def row_roles(offset: Any, var_weights: Any, table: Table) -> RowRoles:
    offset_column = None if offset is None else find_column("offset", offset, table)
    if var_weights is None:
        return RowRoles(offset_column, None, 1.0)
    if isinstance(var_weights, str):
        return RowRoles(offset_column, find_column("var_weights", var_weights, table), 1.0)
    if is_integer(var_weights):
        hint = f"var_weights (an integer is a position; for a constant write {var_weights}.0)"
        return RowRoles(offset_column, find_column(hint, var_weights, table), 1.0)
    value = check_number("var_weights", var_weights, POSITIVE, "None, a column of X or ")
    return RowRoles(offset_column, None, value)


def _terms(
    names: list[str], choices: list[Any], table: Table, taken: set[int]
) -> list[dict[int, Term | None]]:
    """Each part's candidates. A choice of None leaves out the other parts' grouping columns."""
    given = [
        {} if choice is None else select_terms(part_parameter(name, "features"), choice, table)
        for name, choice in zip(names, choices, strict=True)
    ]
    taken = taken | grouping_columns((t for own in given for t in own.values() if t), table)
    others = dict.fromkeys(p for p in range(table.n_columns) if p not in taken)
    return [others if choice is None else own for choice, own in zip(choices, given, strict=True)]


def _are_same(first: dict[int, Term | None], second: dict[int, Term | None]) -> bool:
    """A user's terms are not compared by value, since they may hold arrays."""
    pairs = zip(first.values(), second.values(), strict=True)
    return first.keys() == second.keys() and all(
        a is b or (type(a) is Spline and a == b) for a, b in pairs
    )


def _factors(
    name: str, given: Any, table: Table, encoding: PartEncoding, constant: Collection[int]
) -> dict[int, float]:
    """A part's penalty factors that differ from 1, by term."""
    labelled = {
        each.label: j for j, each in encoding.names.items() if each.label not in (table.names or ())
    }
    factors = penalty_factors(name, given, table, {*encoding.candidates, *constant}, labelled)
    for each in encoding.terms:  # a term that must stay keeps its margins in too
        if factors.get(each.index) == 0:
            factors |= dict.fromkeys(each.parents, 0.0)
    return factors


def categorical_columns(declared: Any, table: Table) -> set[int]:
    found = set(select_terms("categorical_features", [] if declared is None else declared, table))
    if max(found, default=0) >= table.n_columns:
        raise ValueError("categorical_features must list columns of X, and no terms.")
    return found


def read_data(params: Any, X: Any, y: Any, sample_weight: Any) -> Observations:
    if not check_flag("censored", params.censored):
        return read_observations(Table(X), y, sample_weight)
    family = read_family(params)
    check_continuous(family)
    return read_censored(Table(X), y, sample_weight, family.response_range)


def read_sample(params: Any, X: Any, y: Any, sample_weight: Any) -> Sample:
    """``params`` is the estimator; nothing fitted is read from it."""
    data = read_data(params, X, y, sample_weight)
    check_informative(data)
    return make_sample(params, data)


def make_sample(params: Any, data: Observations) -> Sample:
    sample = encoded_sample(params, data)
    check_constrained_terms(sample)
    return without_redundant_columns(sample, params._chooses_among_aliases())


def encoded_sample(params: Any, data: Observations, means: Floats | None = None) -> Sample:
    """With every candidate column. ``means`` are those of X's columns, if they are known."""
    is_sampled = check_option("weight_type", params.weight_type, WEIGHT_TYPES) == "sampling"
    table, y, weights, *_ = data.counted_as(params.weight_type)
    if weights.sum() <= 1 + 1e-9:
        raise ValueError(
            f"A fit needs more than 1 sample, but got {weights.sum():g}. sample_weight counts "
            "repetitions of a row, so it must not be scaled to sum to 1, unless "
            "weight_type='sampling'."
        )
    response = read_response(params, data)
    roles = row_roles(params.offset, params.var_weights, table)
    likelihood = make_likelihood(response, roles, data, params.weight_type)

    family, n_shapes = response.family, len(response.family.shape_parameters)
    fixed = params.fixed_dispersion is not None or family.fixed_phi is not None
    choices: list[Any] = [
        params.mean_features,
        [] if fixed else params.dispersion_features,
        *for_each_shape("shape_features", params.shape_features, family, []),
    ]
    given = [
        params.mean_penalty_factor,
        None if fixed else params.dispersion_penalty_factor,
        *for_each_shape("shape_penalty_factor", params.shape_penalty_factor, family, None),
    ]
    intercepts = [check_flag("fit_intercept", params.fit_intercept), not fixed, *[True] * n_shapes]
    taken = roles.positions | params._role_columns(table)
    if check_option("missing", params.missing, ("error", "indicator")) == "indicator":
        table = table.filled_with_means(weights, taken, means)
        data = data._replace(table=table)
    terms = _terms(response.part_names, choices, table, taken)
    categorical = categorical_columns(params.categorical_features, table)
    lenient = check_option("unseen_level", params.unseen_level, ("error", "reference")) != "error"
    encoder = Encoder(table, weights, categorical, lenient, params._selects)
    is_shared = intercepts[MEAN] == intercepts[DISPERSION] and _are_same(*terms[:2])
    parts = [encoder.encode(terms[MEAN], intercepts[MEAN], True)] * (
        1 + (is_shared and table.fills is None)
    )
    parts += [encoder.encode(terms[k], intercepts[k], False) for k in range(len(parts), len(terms))]
    encodings = [encoding for encoding, _ in parts]
    rows = Rows(JointDesign(design for _, design in parts), likelihood)
    rows = with_random_effects(rows, encodings, table)
    factors: list[float] = []
    effect_factors: dict[tuple[int, str], float] = {}
    for part, (name, encoding) in enumerate(zip(response.part_names, encodings, strict=True)):
        own = _factors(name, given[part], table, encoding, encoder.constant)
        factors += [own.get(term, float(term >= 0)) for term in encoding.term_of.tolist()]
        effect_factors |= {(part, t.label): own.get(j, 1.0) for j, t in encoding.effects.items()}
    on_y = family.response_warning(y, likelihood.var_weights, fixed)
    notes = [
        *map(DataWarning, encoder.notes),
        DataWarning(on_y) if on_y else None,
        None if is_sampled else mistakes.weights_note(data),
        mistakes.single_levels_note(encoder),
        mistakes.labels_note(table),
        mistakes.offset_note(table, roles, likelihood),
    ]
    return Sample(
        data,
        make_problem(rows, encodings),
        roles,
        encodings,
        np.array(factors),
        effect_factors,
        covariates=np.unique(np.concatenate([encoding.numeric for encoding in encodings])),
        set_aside=[name for _, name in sorted(encoder.constant.items())],
        notes=[note for note in notes if note is not None],
        y_is_doubted=on_y is not None,
    )
