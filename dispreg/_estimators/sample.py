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
from dispreg._design.encoder import Encoder
from dispreg._design.encoding import PartEncoding, RowRoles
from dispreg._design.joint import DISPERSION, MEAN, PART_NAMES, JointDesign
from dispreg._design.selection import find_column, penalty_factors, select_terms
from dispreg._design.table import Table
from dispreg._design.vectors import read_vector, read_weights
from dispreg._links import LINKS, POSITIVE_LINKS
from dispreg._solver.aliases import informative_columns
from dispreg._solver.likelihood import Likelihood, Response
from dispreg._solver.problem import Problem, Smoothing
from dispreg._typing import Floats, Indices


@dataclass(frozen=True)
class Sample:
    """``rows`` are those of the table that have weight; the problem holds only them."""

    table: Table
    y: Floats
    rows: Indices
    problem: Problem
    roles: RowRoles
    encodings: tuple[PartEncoding, PartEncoding]
    link_names: tuple[str, str]
    factors: Floats
    # The encodings before any column was set aside, and the names of those that were.
    candidates: tuple[PartEncoding, PartEncoding]
    set_aside: list[str]
    notes: list[str]

    @property
    def inputs(self) -> Indices:
        """The columns of X that must hold numbers."""
        roles = np.array(list(self.roles.positions), dtype=np.intp)
        return np.unique(np.concatenate([roles, *(part.numeric for part in self.candidates)]))

    def encodings_of(self, columns: Indices) -> tuple[PartEncoding, PartEncoding]:
        """For some of the problem's columns, in rising order."""
        mean, dispersion = self.problem.designs.split(columns)
        return self.encodings[MEAN].take(mean), self.encodings[DISPERSION].take(dispersion)

    def position(self, column: int) -> int:
        """The column of X behind a column of the problem, which is not an intercept."""
        part = self.problem.part_of[column]
        return int(self.encodings[part].owners[column - part * self.problem.designs[MEAN].size])

    def describe(self, column: int) -> str:
        part = PART_NAMES[self.problem.part_of[column]]
        return f"{self.table.describe(self.position(column))} of the {part}"


def _without_redundant_columns(sample: Sample) -> Sample:
    problem = sample.problem
    keep, thorough = informative_columns(problem, sample.factors == 0)
    if keep.all():
        return replace(sample, problem=replace(problem, has_no_aliases=thorough))
    kept, smoothing = np.flatnonzero(keep), problem.smoothing and problem.smoothing.take(keep)
    return replace(
        sample,
        problem=Problem(problem.designs.take(kept), problem.likelihood, smoothing, thorough),
        encodings=sample.encodings_of(kept),
        factors=sample.factors[keep],
        set_aside=[*sample.set_aside, *map(sample.describe, np.flatnonzero(~keep).tolist())],
    )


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


def _response(
    params: Any, y: Floats, rows: Indices, weights: Floats
) -> tuple[Response, tuple[str, str]]:
    family = resolve("family", params.family, families.Family, families._NAMED)
    family._check_parameters()
    family._check_response(y)
    for end in (family.response_range.low, family.response_range.high):
        if (y[rows] == end).all():
            raise ValueError(f"y is {end:g} in every row, so the mean has no finite estimate.")
    mean_name = family._link_name(params.mean_link)
    mean_link = family._make_link(mean_name, y[rows], weights)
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
        factors += [given.get(owner, float(owner >= 0)) for owner in encoding.owners.tolist()]
    return np.array(factors)


def _smoothing(encodings: list[PartEncoding]) -> Smoothing | None:
    if not any(encoding.splines for encoding in encodings):
        return None
    roughness, strength = [], []
    for encoding in encodings:
        plain = np.zeros(encoding.has_intercept + encoding.linear.size)
        roughness += [plain, *(basis.roughness for basis in encoding.bases)]
        strength += [plain, *(np.full(basis.size, basis.smoothing) for basis in encoding.bases)]
    given = np.concatenate(strength)
    automatic = np.isnan(given)
    return Smoothing(
        np.concatenate(roughness), np.where(automatic, 1, given), automatic, np.ones(given.size)
    )


def read_sample(params: Any, X: Any, y: Any, sample_weight: Any) -> Sample:
    """``params`` is the estimator; nothing fitted is read from it."""
    table = Table(X)
    y = read_vector("y", y, table.n_rows)
    weights = read_weights(sample_weight, table.n_rows)
    if weights.sum() <= 1 + 1e-9:
        raise ValueError(
            f"A fit needs more than 1 sample, but got {weights.sum():g}. sample_weight counts "
            "repetitions of a row, so it must not be scaled to sum to 1."
        )
    rows = np.flatnonzero(weights)
    response, link_names = _response(params, y, rows, weights[rows])
    roles = _row_roles(params.offset, params.var_weights, table)
    likelihood = Likelihood(response, y, weights, roles.offset(table), roles.var_weights(table))
    if rows.size < table.n_rows:
        likelihood = likelihood.take_rows(rows)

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
    encoder = Encoder(table, rows, likelihood.weights, categorical, lenient, params._selects)
    mean = dispersion = encoder.encode(terms[MEAN], intercepts[MEAN])
    if (terms[MEAN], intercepts[MEAN]) != (terms[DISPERSION], intercepts[DISPERSION]):
        dispersion = encoder.encode(terms[DISPERSION], not fixed)
    encodings = mean[0], dispersion[0]
    note = response.family._sample_note(likelihood.y, likelihood.var_weights, fixed)
    sample = Sample(
        table,
        y,
        rows,
        Problem(JointDesign(mean[1], dispersion[1]), likelihood, _smoothing(list(encodings))),
        roles,
        encodings,
        link_names,
        _factors(params, table, list(encodings), encoder.constant),
        candidates=encodings,
        set_aside=[table.describe(position) for position in sorted(encoder.constant)],
        notes=encoder.notes + ([note] if note else []),
    )
    return _without_redundant_columns(sample)
