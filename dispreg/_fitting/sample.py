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
    report: Report
    y_is_doubted: bool
    # The limits on X beyond which a robust fit has set rows aside.
    fences: Fences | None = None
    # Each row's cluster, if the covariance needs it.
    clusters: Indices | None = None
    # The folds of any cross-validation, as positions among all the user's rows.
    folds: Sequence[Fold] = ()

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

    def reweighted(self, weights: Floats) -> "Sample":
        """The same columns, under other positive weights."""
        problem = replace(self.problem, rows=self.problem.rows.with_likelihood(weights=weights))
        return replace(self, data=self.data._replace(weights=weights), problem=problem)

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
        problem = make_problem(replace(self.problem.rows, designs=JointDesign(designs)), encodings)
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

    def describe_lost(self, lost: Indices, kept: Indices) -> list[str]:
        group_of = self.problem.layout.group_of
        is_partial = np.isin(group_of[lost], group_of[kept]).tolist()
        return ["part of " * p + self.describe(c) for c, p in zip(lost, is_partial, strict=True)]

    def describe(self, column: int) -> str:
        part, term = self._term_at(column)
        is_column = term < self.table.n_columns
        name = self.table.describe(term) if is_column else f"term {self.label(column)}"
        return f"{name} of the {self.likelihood.response.part_names[part]}"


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


def make_problem(rows: Rows, encodings: list[PartEncoding]) -> Problem:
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
