"""The problem that a fit solves, with the table and the terms that it came from."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._distributions.links import LINKS, Log
from dispreg._fitting.report import Report
from dispreg._linalg.joint import DISPERSION, JointDesign, Layout
from dispreg._objective.far_values import Fences
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._objective.mixed import MixedRows
from dispreg._objective.rows import Rows
from dispreg._solver.problem import Hierarchy, Problem, SmoothingPenalty
from dispreg._terms.encoding import EncodedTerm, PartEncoding, RowRoles
from dispreg._typing import Floats, Indices

# A fold has the positions of its training rows, and of its test rows.
Fold: TypeAlias = tuple[Indices, Indices]


@dataclass(frozen=True)
class Sample:
    """The problem that a fit solves, with the data, the terms and the warnings behind it."""

    data: Observations
    problem: Problem
    roles: RowRoles
    encodings: list[PartEncoding]
    # Each column of the problem has a factor that multiplies its penalty.
    factors: Floats
    # Each random effect has a penalty factor too, which is stored by its part and its label.
    effect_factors: dict[tuple[int, str], float]
    # The covariates are the positions of the numeric columns of X that are candidates in any part.
    covariates: Indices
    # Columns that were left out as constant or redundant are listed by name, to tell the user.
    set_aside: list[str]
    report: Report
    # The response is doubted if the family has warned that y does not suit it.
    y_is_doubted: bool
    # A robust fit has set aside the rows whose values of X lie beyond these limits.
    fences: Fences | None = None
    # Each row's cluster is recorded only if the covariance is cluster-robust.
    clusters: Indices | None = None
    # The folds of a cross-validation hold positions among all the rows that the user passed.
    folds: Sequence[Fold] = ()

    @property
    def table(self) -> Table:
        return self.data.table

    @property
    def likelihood(self) -> Likelihood:
        return self.problem.rows.likelihood

    def encodings_of(self, columns: Indices) -> list[PartEncoding]:
        """The parts' encodings for some of the problem's columns, which must be in rising order."""
        columns_by_part = self.problem.layout.split(columns)
        return [
            encoding.take(part_columns)
            for encoding, part_columns in zip(self.encodings, columns_by_part, strict=True)
        ]

    def take(self, kept: Indices) -> "Sample":
        """The same rows with some of the problem's columns, which must be in rising order."""
        return replace(
            self,
            problem=self.problem.take(kept),
            encodings=self.encodings_of(kept),
            factors=self.factors[kept],
        )

    def reweighted(self, weights: Floats) -> "Sample":
        """The same sample with new row weights, which must be positive."""
        problem = replace(self.problem, rows=self.problem.rows.with_likelihood(weights=weights))
        return replace(self, data=self.data._replace(weights=weights), problem=problem)

    def without_effects(self, keys: Collection[tuple[int, str]]) -> "Sample":
        """The sample without the random effects that have these parts and labels."""
        rows = self.problem.rows
        for key in keys:
            assert isinstance(rows, MixedRows)
            rows = rows.without(*key)
        encodings = []
        for part, encoding in enumerate(self.encodings):
            effects = {
                index: effect
                for index, effect in encoding.effects.items()
                if (part, effect.label) not in keys
            }
            encodings.append(replace(encoding, effects=effects))
        return replace(self, problem=replace(self.problem, rows=rows), encodings=encodings)

    def effects_in(self, parts: Collection[int]) -> list[tuple[int, str]]:
        """The part and the label of each random effect in these parts."""
        return [key for key in self.problem.rows.effect_keys if key[0] in parts]

    def with_terms(self, terms: dict[tuple[int, int], EncodedTerm]) -> "Sample":
        """The sample with some terms replaced. ``terms`` has the new ones, by part and index."""
        encodings = []
        designs = []
        factors = []
        for part, encoding in enumerate(self.encodings):
            design = self.problem.rows.designs[part]
            part_terms = list(encoding.terms)
            bands = list(design.bands)
            for position, term in enumerate(encoding.terms):
                replacement = terms.get((part, term.index))
                if replacement is not None:
                    part_terms[position] = replacement
                    bands[position] = replacement.band(self.table)
            new_encoding = replace(encoding, terms=tuple(term for term in part_terms if term.size))
            encodings.append(new_encoding)
            design = replace(design, bands=tuple(band for band in bands if band.size))
            designs.append(design.by_value())
            part_factors = self.factors[self.problem.layout.parts[part]]
            factor_by_term = dict(zip(encoding.term_of, part_factors, strict=True))
            factors += [factor_by_term[index] for index in new_encoding.term_of]
        problem = make_problem(replace(self.problem.rows, designs=JointDesign(designs)), encodings)
        return replace(self, problem=problem, encodings=encodings, factors=np.array(factors))

    def with_fixed_dispersion(self, phi: float) -> "Sample":
        """The sample with the dispersion held at phi, so that it has no terms and no intercept."""
        reduced = self.take(np.flatnonzero(self.problem.layout.part_of != DISPERSION))
        reduced = reduced.without_effects(self.effects_in([DISPERSION]))
        designs = list(reduced.problem.rows.designs)
        encodings = list(reduced.encodings)
        designs[DISPERSION] = replace(designs[DISPERSION], has_intercept=False)
        encodings[DISPERSION] = replace(encodings[DISPERSION], has_intercept=False)
        response = replace(
            self.likelihood.response, dispersion_link=LINKS["log"], dispersion_offset=math.log(phi)
        )
        likelihood = replace(self.likelihood, response=response)
        rows = replace(reduced.problem.rows, designs=JointDesign(designs), likelihood=likelihood)
        return replace(reduced, problem=replace(reduced.problem, rows=rows), encodings=encodings)

    def _term_at(self, column: int) -> tuple[int, int]:
        """The part and the term of a column of the problem. The column must not be an intercept."""
        layout = self.problem.layout
        part = int(layout.part_of[column])
        return part, int(self.encodings[part].term_of[column - layout.parts[part].start])

    def label(self, column: int) -> str:
        """The label of the term to which a column of the problem belongs."""
        part, term = self._term_at(column)
        is_column = term < self.table.n_columns
        return self.table.label(term) if is_column else self.encodings[part].names[term].label

    def describe_lost(self, lost: Indices, kept: Indices) -> list[str]:
        """A description of each lost column, which says if the rest of its term is kept."""
        group_of = self.problem.layout.group_of
        is_partly_kept = np.isin(group_of[lost], group_of[kept])
        return [
            f"part of {self.describe(column)}" if is_partial else self.describe(column)
            for column, is_partial in zip(lost, is_partly_kept, strict=True)
        ]

    def describe(self, column: int) -> str:
        """The words by which a message names the term and the part of a column of the problem."""
        part, term = self._term_at(column)
        is_column = term < self.table.n_columns
        name = self.table.describe(term) if is_column else f"term {self.label(column)}"
        return f"{name} of the {self.likelihood.response.part_names[part]}"


def _smoothing_penalty(
    encodings: list[PartEncoding], layout: Layout, response: Response
) -> SmoothingPenalty | None:
    """The quadratic penalties of all the terms, or None if no term has one."""
    terms = [term for encoding in encodings for term in encoding.terms]
    most_penalties = max((term.smoothing.size for term in terms), default=0)
    if not most_penalties:
        return None
    roughness = np.zeros((most_penalties, layout.size))
    strength = np.zeros((most_penalties, layout.size))
    for term, group in zip(terms, layout.groups, strict=True):
        roughness[: term.smoothing.size, group] = term.roughness
        strength[: term.smoothing.size, group] = term.smoothing[:, None]
    is_automatic = np.isnan(strength)
    strength[is_automatic] = 1

    # Without a proper prior, the likelihood rewards a dispersion curve that falls towards zero at a
    # few rows. So each of a part's K curves gets the prior precision K, and their sum has a prior
    # variance of about 1. Of 201 folds of real tables, 33 had extreme held-out densities without
    # this prior, and 10 with it. The dispersion gets it only under a log link, since no other link
    # gives its curves a scale that is free of the units of y.
    prior = np.zeros(layout.size)
    for part, span in enumerate(layout.parts[DISPERSION:], DISPERSION):
        if part != DISPERSION or isinstance(response.dispersion_link, Log):
            n_curves = sum(term.smoothing.size > 0 for term in encodings[part].terms)
            prior[span] = np.where(is_automatic[:, span].any(axis=0), n_curves, 0)
    return SmoothingPenalty(roughness, strength, is_automatic, prior, np.ones(layout.size))


def _term_hierarchy(encodings: list[PartEncoding]) -> Hierarchy | None:
    """The main effects that each interaction needs, or None if no term needs another."""
    # Term j of part k gets the number k * stride + j, which no term of another part has.
    stride = 1 + max(encoding.n_terms for encoding in encodings)
    parents = {
        part * stride + term.index: [part * stride + parent for parent in term.parents]
        for part, encoding in enumerate(encodings)
        for term in encoding.terms
        if term.parents
    }
    if not parents:
        return None
    term_of = [part * stride + encoding.term_of for part, encoding in enumerate(encodings)]
    return Hierarchy(np.concatenate(term_of), parents)


def make_problem(rows: Rows, encodings: list[PartEncoding]) -> Problem:
    """The problem of fitting these rows, under the terms' smoothing penalties and hierarchy."""
    smoothing = _smoothing_penalty(encodings, rows.layout, rows.likelihood.response)
    return Problem(rows, smoothing, False, _term_hierarchy(encodings))
