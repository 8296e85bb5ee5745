"""From an estimator's shared parameters and the user's data to a problem for the solver."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dispreg import families
from dispreg._checks import (
    POSITIVE,
    check_flag,
    check_number,
    check_option,
    is_integer,
    resolve,
)
from dispreg._data.observations import WEIGHT_TYPES, Observations, read_observations
from dispreg._data.table import Table, find_column
from dispreg._estimators import mistakes
from dispreg._estimators.random_effects import with_random_effects
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign, Layout
from dispreg._objective.far_values import Fences
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._objective.mixed import MixedRows
from dispreg._objective.rows import Rows
from dispreg._solver.aliases import informative_columns
from dispreg._solver.problem import Hierarchy, Problem, SmoothingPenalty
from dispreg._typing import Floats, Indices
from dispreg.exceptions import DataWarning
from dispreg.families._links import LINKS, POSITIVE_LINKS, Log
from dispreg.terms import Term
from dispreg.terms._columns import penalty_factors, select_terms
from dispreg.terms._encoder import Encoder
from dispreg.terms._encoding import EncodedTerm, PartEncoding, RowRoles


@dataclass(frozen=True)
class Sample:
    """The problem that a fit solves, and its origin."""

    data: Observations
    problem: Problem
    roles: RowRoles
    encodings: list[PartEncoding]
    # The penalty factors: by column, and by the part and label of each random effect.
    factors: Floats
    effect_factors: dict[tuple[int, str], float]
    # The numeric columns of X that are candidates in any part, and the names of those set aside.
    covariates: Indices
    set_aside: list[str]
    notes: list[Warning]
    y_is_doubted: bool
    # The limits on X beyond which a robust fit has set rows aside.
    fences: Fences | None = None

    @property
    def table(self) -> Table:
        return self.data.table

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.rows.likelihood

    def encodings_of(self, columns: Indices) -> list[PartEncoding]:
        """For some of the problem's columns, in rising order."""
        own = self.problem.layout.split(columns)
        return [encoding.take(each) for encoding, each in zip(self.encodings, own, strict=True)]

    def take(self, kept: Indices) -> "Sample":
        """The same rows with some of the problem's columns, in rising order."""
        encodings, factors = self.encodings_of(kept), self.factors[kept]
        return replace(self, problem=self.problem.take(kept), encodings=encodings, factors=factors)

    def without_effects(self, keys: Collection[tuple[int, str]]) -> "Sample":
        """Less some random effects, given by part and label."""
        rows = self.problem.rows
        for key in keys:
            assert isinstance(rows, MixedRows)
            rows = rows.without(*key)
        encodings = [
            replace(
                each, effects={j: t for j, t in each.effects.items() if (part, t.label) not in keys}
            )
            for part, each in enumerate(self.encodings)
        ]
        return replace(self, problem=replace(self.problem, rows=rows), encodings=encodings)

    def effects_in(self, parts: Collection[int]) -> list[tuple[int, str]]:
        return [key for key in self.problem.rows.effect_keys if key[0] in parts]

    def with_terms(self, terms: dict[tuple[int, int], EncodedTerm]) -> "Sample":
        """With some terms in other coordinates. They are given by part and index."""
        encodings, designs, factors = [], [], []
        for part, (encoding, design) in enumerate(
            zip(self.encodings, self.problem.rows.designs, strict=True)
        ):
            pairs = [
                (new, new.band(self.table))
                if (new := terms.get((part, each.index)))
                else (each, band)
                for each, band in zip(encoding.terms, design.bands, strict=True)
            ]
            encodings.append(replace(encoding, terms=tuple(each for each, _ in pairs if each.size)))
            designs.append(replace(design, bands=tuple(band for _, band in pairs if band.size)))
            by_term = dict(
                zip(encoding.term_of, self.factors[self.problem.layout.parts[part]], strict=True)
            )
            factors += [by_term[term] for term in encodings[-1].term_of]
        problem = _problem(replace(self.problem.rows, designs=JointDesign(designs)), encodings)
        return replace(self, problem=problem, encodings=encodings, factors=np.array(factors))

    def with_fixed_dispersion(self, phi: float) -> "Sample":
        rest = self.take(np.flatnonzero(self.problem.layout.part_of != DISPERSION))
        rest = rest.without_effects(self.effects_in([DISPERSION]))
        designs, encodings = list(rest.problem.rows.designs), list(rest.encodings)
        designs[DISPERSION] = replace(designs[DISPERSION], has_intercept=False)
        encodings[DISPERSION] = replace(encodings[DISPERSION], has_intercept=False)
        response = replace(
            self.likelihood.response, dispersion_link=LINKS["log"], dispersion_offset=math.log(phi)
        )
        likelihood = replace(self.likelihood, response=response)
        rows = replace(rest.problem.rows, designs=JointDesign(designs), likelihood=likelihood)
        return replace(rest, problem=replace(rest.problem, rows=rows), encodings=encodings)

    def _term_at(self, column: int) -> tuple[int, int]:
        """The part and the term behind a column of the problem, which is not an intercept."""
        layout = self.problem.layout
        part = int(layout.part_of[column])
        return part, int(self.encodings[part].term_of[column - layout.parts[part].start])

    def label(self, column: int) -> str:
        part, term = self._term_at(column)
        is_column = term < self.table.n_columns
        return self.table.label(term) if is_column else self.encodings[part].names[term].label

    def describe(self, column: int) -> str:
        part, term = self._term_at(column)
        is_column = term < self.table.n_columns
        name = self.table.describe(term) if is_column else f"term {self.label(column)}"
        return f"{name} of the {self.likelihood.response.part_names[part]}"


def _without_redundant_columns(sample: Sample, chooses: list[bool]) -> Sample:
    problem = sample.problem
    chooses = chooses + chooses[-1:] * (len(sample.encodings) - len(chooses))
    is_shared = problem.rows.designs.is_shared
    keep, has_no_aliases = informative_columns(problem, sample.factors, chooses, is_shared)
    sample = replace(sample, problem=replace(problem, has_no_aliases=has_no_aliases))
    if keep.all():
        return sample
    set_aside = [*sample.set_aside, *map(sample.describe, np.flatnonzero(~keep).tolist())]
    return replace(sample.take(np.flatnonzero(keep)), set_aside=set_aside)


def _row_roles(offset: Any, var_weights: Any, table: Table) -> RowRoles:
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


def _response(params: Any, data: Observations) -> Response:
    family = resolve("family", params.family, families.Family, families._NAMED)
    family._check_parameters()
    family._check_response(data.y, data.table.rows)
    for end in (family.response_range.low, family.response_range.high):
        if (data.y == end).all():
            raise ValueError(f"y is {end:g} in every row, so the mean has no finite estimate.")
    mean_link = family._make_link(family._link_name(params.mean_link), data.y, data.weights)
    name = check_option("dispersion_link", params.dispersion_link, POSITIVE_LINKS)
    if params.fixed_dispersion is None:
        return Response(family, mean_link, LINKS[name])
    phi = check_number("fixed_dispersion", params.fixed_dispersion, POSITIVE, "None or ")
    return Response(family, mean_link, LINKS["log"], math.log(phi))


def _terms(
    names: list[str], choices: list[Any], table: Table, taken: set[int]
) -> list[dict[int, Term | None]]:
    """Each part's candidates. A choice of None leaves out the other parts' grouping columns."""
    listed = [
        {} if choice is None else select_terms(f"{name}_features", choice, table)
        for name, choice in zip(names, choices, strict=True)
    ]
    groups = [term._grouping_column for own in listed for term in own.values() if term]
    taken = taken | {find_column("A term", each, table) for each in groups if each is not None}
    others = dict.fromkeys(p for p in range(table.n_columns) if p not in taken)
    return [others if choice is None else own for choice, own in zip(choices, listed, strict=True)]


def _factors(
    name: str, given: Any, table: Table, encoding: PartEncoding, constant: Collection[int]
) -> dict[int, float]:
    """A part's penalty factors that differ from 1, by term."""
    labelled = {each.label: j for j, each in encoding.names.items() if j >= table.n_columns}
    factors = penalty_factors(name, given, table, {*encoding.candidates, *constant}, labelled)
    for each in encoding.terms:  # a term that must stay keeps its margins in too
        if factors.get(each.index) == 0:
            factors |= dict.fromkeys(each.parents, 0.0)
    return factors


def _smoothing(
    encodings: list[PartEncoding], layout: Layout, response: Response
) -> SmoothingPenalty | None:
    terms = [each for encoding in encodings for each in encoding.terms]
    if not (depth := max((each.smoothing.size for each in terms), default=0)):
        return None
    roughness, strength = np.zeros((2, depth, layout.size))
    for each, group in zip(terms, layout.groups, strict=True):
        roughness[: each.smoothing.size, group] = each.roughness
        strength[: each.smoothing.size, group] = each.smoothing[:, None]
    automatic, prior = np.isnan(strength), np.zeros(layout.size)
    # Without a proper prior the likelihood rewards a dispersion that dives at a few rows. Each of
    # K curves gets the precision K, so that their sum has a prior variance of about 1. Of 201
    # folds of real tables, 33 had wild held-out densities without it, and 10 with it. Only a log
    # link gives the curves a scale that is free of the units of y.
    for part, own in enumerate(layout.parts[1:], 1):
        if part != DISPERSION or isinstance(response.dispersion_link, Log):
            n_curves = sum(each.smoothing.size > 0 for each in encodings[part].terms)
            prior[own] = n_curves * automatic[:, own].any(axis=0)
    strength[automatic] = 1
    return SmoothingPenalty(roughness, strength, automatic, prior, np.ones(layout.size))


def _problem(rows: Rows, encodings: list[PartEncoding]) -> Problem:
    stride = 1 + max(encoding.n_terms for encoding in encodings)
    parents = {
        part * stride + each.index: [part * stride + parent for parent in each.parents]
        for part, encoding in enumerate(encodings)
        for each in encoding.terms
        if each.parents
    }
    hierarchy = None
    if parents:
        term_of = [part * stride + encoding.term_of for part, encoding in enumerate(encodings)]
        hierarchy = Hierarchy(np.concatenate(term_of), parents)
    return Problem(
        rows, _smoothing(encodings, rows.layout, rows.likelihood.response), False, hierarchy
    )


def read_sample(params: Any, X: Any, y: Any, sample_weight: Any) -> Sample:
    """``params`` is the estimator; nothing fitted is read from it."""
    return make_sample(params, read_observations(Table(X), y, sample_weight))


def make_sample(params: Any, data: Observations) -> Sample:
    is_sampled = check_option("weight_type", params.weight_type, WEIGHT_TYPES) == "sampling"
    table, y, weights, _ = data.counted_as(params.weight_type)
    if weights.sum() <= 1 + 1e-9:
        raise ValueError(
            f"A fit needs more than 1 sample, but got {weights.sum():g}. sample_weight counts "
            "repetitions of a row, so it must not be scaled to sum to 1, unless "
            "weight_type='sampling'."
        )
    response = _response(params, data)
    roles = _row_roles(params.offset, params.var_weights, table)
    offset, var_weights = roles.offset(table), roles.var_weights(table)
    likelihood = Likelihood(response, y, weights, offset, var_weights, is_sampled=is_sampled)

    fixed = params.fixed_dispersion is not None
    n_shapes = len(response.family.shape_parameters)
    choices: list[Any] = [
        params.mean_features,
        [] if fixed else params.dispersion_features,
        *[[]] * n_shapes,
    ]
    given = [
        params.mean_penalty_factor,
        None if fixed else params.dispersion_penalty_factor,
        *[None] * n_shapes,
    ]
    intercepts = [check_flag("fit_intercept", params.fit_intercept), not fixed, *[True] * n_shapes]
    taken = roles.positions | params._role_columns(table)
    if check_option("missing", params.missing, ("error", "indicator")) == "indicator":
        table = table.filled_with_means(weights, taken)
        data = data._replace(table=table)
    terms = _terms(response.part_names, choices, table, taken)
    wanted = list(zip(terms, intercepts, strict=True))
    declared = [] if params.categorical_features is None else params.categorical_features
    categorical = set(select_terms("categorical_features", declared, table))
    if max(categorical, default=0) >= table.n_columns:
        raise ValueError("categorical_features must list columns of X, and no terms.")
    lenient = check_option("unseen_level", params.unseen_level, ("error", "reference")) != "error"
    encoder = Encoder(table, weights, categorical, lenient, params._selects)
    parts = [encoder.encode(*wanted[MEAN])] * (1 + (wanted[MEAN] == wanted[DISPERSION]))
    parts += [encoder.encode(*each) for each in wanted[len(parts) :]]
    encodings = [encoding for encoding, _ in parts]
    rows = Rows(JointDesign(design for _, design in parts), likelihood)
    rows = (
        with_random_effects(rows, encodings, table) if any(e.effects for e in encodings) else rows
    )
    factors: list[float] = []
    effect_factors: dict[tuple[int, str], float] = {}
    for part, (name, encoding) in enumerate(zip(response.part_names, encodings, strict=True)):
        own = _factors(name, given[part], table, encoding, encoder.constant)
        factors += [own.get(term, float(term >= 0)) for term in encoding.term_of.tolist()]
        effect_factors |= {(part, t.label): own.get(j, 1.0) for j, t in encoding.effects.items()}
    on_y = response.family._sample_note(y, var_weights, fixed)
    notes = [
        *map(DataWarning, encoder.notes),
        DataWarning(on_y) if on_y else None,
        None if is_sampled else mistakes.weights_note(data),
        mistakes.single_levels_note(encoder),
        mistakes.labels_note(table),
        mistakes.offset_note(table, roles, likelihood),
    ]
    sample = Sample(
        data,
        _problem(rows, encodings),
        roles,
        encodings,
        np.array(factors),
        effect_factors,
        covariates=np.unique(np.concatenate([encoding.numeric for encoding in encodings])),
        set_aside=[name for _, name in sorted(encoder.constant.items())],
        notes=[note for note in notes if note is not None],
        y_is_doubted=on_y is not None,
    )
    return _without_redundant_columns(sample, params._chooses_among_aliases())
