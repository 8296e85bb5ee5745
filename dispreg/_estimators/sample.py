"""From an estimator's shared parameters and the user's data to a problem for the solver."""

import math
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
from dispreg._data.table import Table
from dispreg._estimators import mistakes
from dispreg._linalg.joint import DISPERSION, MEAN, PART_NAMES, JointDesign
from dispreg._objective.far_values import Fences
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._solver.aliases import informative_columns
from dispreg._solver.problem import Problem, SmoothingPenalty
from dispreg._typing import Floats, Indices
from dispreg.exceptions import DataWarning
from dispreg.families._links import LINKS, POSITIVE_LINKS, Log
from dispreg.terms._columns import find_column, penalty_factors, select_terms
from dispreg.terms._encoder import Encoder
from dispreg.terms._encoding import PartEncoding, RowRoles


@dataclass(frozen=True)
class Sample:
    """The problem that a fit solves, and its origin."""

    data: Observations
    problem: Problem
    roles: RowRoles
    encodings: tuple[PartEncoding, PartEncoding]
    link_names: tuple[str, str]
    factors: Floats
    # The encodings before any column was set aside, and the names of those that were.
    candidates: tuple[PartEncoding, PartEncoding]
    set_aside: list[str]
    notes: list[Warning]
    y_is_doubted: bool
    # The limits on X beyond which a robust fit has set rows aside.
    fences: Fences | None = None

    @property
    def table(self) -> Table:
        return self.data.table

    @property
    def inputs(self) -> Indices:
        """The columns of X that must hold numbers."""
        return np.union1d(np.array(list(self.roles.positions), dtype=np.intp), self.covariates)

    @property
    def covariates(self) -> Indices:
        """The numeric columns of X that are candidates in either part."""
        return np.union1d(*(part.numeric for part in self.candidates))

    def encodings_of(self, columns: Indices) -> tuple[PartEncoding, PartEncoding]:
        """For some of the problem's columns, in rising order."""
        mean, dispersion = self.problem.designs.split(columns)
        return self.encodings[MEAN].take(mean), self.encodings[DISPERSION].take(dispersion)

    def take(self, kept: Indices) -> "Sample":
        """The same rows with some of the problem's columns, in rising order."""
        problem = self.problem
        smoothing = problem.smoothing and problem.smoothing.take(kept)
        return replace(
            self,
            problem=replace(problem, designs=problem.designs.take(kept), smoothing=smoothing),
            encodings=self.encodings_of(kept),
            factors=self.factors[kept],
        )

    def with_fixed_dispersion(self, phi: float) -> "Sample":
        mean = self.take(np.flatnonzero(self.problem.part_of == MEAN))
        designs, likelihood = mean.problem.designs, mean.problem.likelihood
        response = replace(
            likelihood.response, dispersion_link=LINKS["log"], dispersion_offset=math.log(phi)
        )
        problem = replace(
            mean.problem.with_likelihood(response=response),
            designs=designs._replace(dispersion=replace(designs.dispersion, has_intercept=False)),
        )
        encodings = mean.encodings[MEAN], replace(mean.encodings[DISPERSION], has_intercept=False)
        link_names = self.link_names[MEAN], "log"
        return replace(mean, problem=problem, encodings=encodings, link_names=link_names)

    def position(self, column: int) -> int:
        """The column of X behind a column of the problem, which is not an intercept."""
        part = self.problem.part_of[column]
        return int(
            self.encodings[part].source_columns[column - part * self.problem.designs[MEAN].size]
        )

    def describe(self, column: int) -> str:
        part = PART_NAMES[self.problem.part_of[column]]
        return f"{self.table.describe(self.position(column))} of the {part}"


def _without_redundant_columns(sample: Sample, chooses: tuple[bool, bool]) -> Sample:
    keep, has_no_aliases = informative_columns(sample.problem, sample.factors, chooses)
    sample = replace(sample, problem=replace(sample.problem, has_no_aliases=has_no_aliases))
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


def _response(params: Any, data: Observations) -> tuple[Response, tuple[str, str]]:
    family = resolve("family", params.family, families.Family, families._NAMED)
    family._check_parameters()
    family._check_response(data.y, data.table.rows)
    for end in (family.response_range.low, family.response_range.high):
        if (data.y == end).all():
            raise ValueError(f"y is {end:g} in every row, so the mean has no finite estimate.")
    mean_name = family._link_name(params.mean_link)
    mean_link = family._make_link(mean_name, data.y, data.weights)
    name = check_option("dispersion_link", params.dispersion_link, POSITIVE_LINKS)
    if params.fixed_dispersion is None:
        return Response(family, mean_link, LINKS[name]), (mean_name, name)
    phi = check_number("fixed_dispersion", params.fixed_dispersion, POSITIVE, "None or ")
    return Response(family, mean_link, LINKS["log"], math.log(phi)), (mean_name, "log")


def _factors(
    params: Any, table: Table, encodings: list[PartEncoding], constant: set[int]
) -> Floats:
    factors = []
    for name, encoding in zip(PART_NAMES, encodings, strict=True):
        if name == "dispersion" and not encoding.has_intercept:
            continue
        positions = encoding.positions.tolist()
        given = penalty_factors(
            name, getattr(params, f"{name}_penalty_factor"), table, {*positions, *constant}
        )
        factors += [
            given.get(owner, float(owner >= 0)) for owner in encoding.source_columns.tolist()
        ]
    return np.array(factors)


def _smoothing(encodings: list[PartEncoding], response: Response) -> SmoothingPenalty | None:
    if not any(encoding.splines for encoding in encodings):
        return None
    roughness, strength = [], []
    for encoding in encodings:
        plain = np.zeros(encoding.has_intercept + encoding.linear.size)
        roughness += [plain, *(basis.roughness for basis in encoding.bases)]
        strength += [plain, *(np.full(basis.size, basis.smoothing) for basis in encoding.bases)]
    given = np.concatenate(strength)
    automatic = np.isnan(given)
    # Without a proper prior the likelihood rewards a dispersion that dives at a few rows. Each of
    # K curves gets the precision K, so that their sum has a prior variance of about 1. Of 201
    # folds of real tables, 33 had wild held-out densities without it, and 10 with it. Only a log
    # link gives the curves a scale that is free of the units of y.
    in_dispersion = np.arange(given.size) >= encodings[MEAN].source_columns.size
    n_curves = len(encodings[DISPERSION].splines) * isinstance(response.dispersion_link, Log)
    prior = float(n_curves) * (automatic & in_dispersion)
    strengths = np.where(automatic, 1, given)
    return SmoothingPenalty(
        np.concatenate(roughness), strengths, automatic, np.ones(given.size), prior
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
    response, link_names = _response(params, data)
    roles = _row_roles(params.offset, params.var_weights, table)
    offset, var_weights = roles.offset(table), roles.var_weights(table)
    likelihood = Likelihood(response, y, weights, offset, var_weights, is_sampled=is_sampled)

    fixed = params.fixed_dispersion is not None
    choices = params.mean_features, [] if fixed else params.dispersion_features
    intercepts = check_flag("fit_intercept", params.fit_intercept), not fixed
    taken = roles.positions | params._role_columns(table)
    terms = [
        select_terms(f"{name}_features", choice, table, taken)
        for name, choice in zip(PART_NAMES, choices, strict=True)
    ]
    declared = [] if params.categorical_features is None else params.categorical_features
    categorical = set(select_terms("categorical_features", declared, table, ()))
    lenient = check_option("unseen_level", params.unseen_level, ("error", "reference")) != "error"
    encoder = Encoder(table, weights, categorical, lenient, params._selects)
    mean = dispersion = encoder.encode(terms[MEAN], intercepts[MEAN])
    if (terms[MEAN], intercepts[MEAN]) != (terms[DISPERSION], intercepts[DISPERSION]):
        dispersion = encoder.encode(terms[DISPERSION], not fixed)
    encodings = mean[0], dispersion[0]
    smoothing = _smoothing(list(encodings), response)
    factors = _factors(params, table, list(encodings), encoder.constant)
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
        Problem(JointDesign(mean[1], dispersion[1]), likelihood, smoothing),
        roles,
        encodings,
        link_names,
        factors,
        candidates=encodings,
        set_aside=[table.describe(position) for position in sorted(encoder.constant)],
        notes=[note for note in notes if note is not None],
        y_is_doubted=on_y is not None,
    )
    return _without_redundant_columns(sample, params._chooses_among_aliases())
