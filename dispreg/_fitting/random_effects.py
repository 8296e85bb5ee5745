"""Adding random effects to a sample's rows, and selecting among them."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from dispreg._data.table import Table
from dispreg._linalg.effects import EffectsDesign
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._linalg.matrix import DesignMatrix, coordinates_within
from dispreg._objective.mixed import Effects, with_effects
from dispreg._objective.rows import Rows
from dispreg._selection.solution import Solution
from dispreg._smoothing.variances import refit_to, without_effect
from dispreg._solver.problem import Limits, Status
from dispreg._terms.encoding import PartEncoding

# Effects beside those of the largest grouping column need a dense matrix, of 200 MB at this size.
MOST_CROSSED_EFFECTS = 5000
# The effects' products with the other columns are dense too: 400 MB at this size.
MOST_PRODUCTS = 50_000_000


def _check(design: EffectsDesign, labels: list[str], part: int, rows: Rows) -> None:
    sizes = [band.size for band in design.bands]
    if (crossed := sum(sizes[design.n_leading :])) > MOST_CROSSED_EFFECTS:
        raise ValueError(
            f"Beside {labels[0]}, the random effects {', '.join(labels[design.n_leading :])} have "
            f"{crossed} levels, and the limit is {MOST_CROSSED_EFFECTS}. Only one grouping column "
            "of a part may have more."
        )
    if sum(sizes) * rows.layout.size > MOST_PRODUCTS:
        raise ValueError(
            f"The {sum(sizes)} random effects of {', '.join(labels)} times the model's "
            f"{rows.layout.size} other coefficients exceed the limit of {MOST_PRODUCTS}. Use fewer "
            "candidates."
        )
    has_dispersion = part == MEAN and rows.layout.part_size(DISPERSION)
    for band, label in zip(design.bands, labels, strict=True):
        if has_dispersion and band.size == rows.n_rows and (band.values == 1).all():
            raise ValueError(
                f"The term {label} has one row in every level, so its variance cannot be told from "
                "the dispersion. Leave it out, or set fixed_dispersion."
            )


def _check_identified(
    design: EffectsDesign, labels: list[str], fixed: DesignMatrix, rows: Rows
) -> None:
    """Where the ``fixed`` columns are about as many as the rows, they span anything."""
    for (first, a), (second, b) in combinations(zip(labels, design.bands, strict=True), 2):
        is_alike = a.size == b.size and np.array_equal(a.values, b.values)
        if is_alike and np.unique(a.start + 1j * b.start).size == a.size:
            raise ValueError(
                f"The terms {first} and {second} group the rows in the same way, so their "
                "variances cannot be told apart. Leave out one of them."
            )
    for band, label in zip(design.bands, labels, strict=True):
        own = DesignMatrix(fixed.columns.take(np.arange(0)), False, (band,))
        is_searched = band.size <= fixed.size <= rows.n_rows / 2
        if is_searched and coordinates_within(fixed, own, rows.likelihood.case_weights) is not None:
            raise ValueError(
                f"The variance of the term {label} cannot be estimated, because the part's other "
                "terms already have an effect for each of its levels. Leave out one or the other."
            )


def with_random_effects(rows: Rows, encodings: list[PartEncoding], table: Table) -> Rows:
    """Each variance starts where a level's prior counts for as much as one row."""
    effects = []
    for part, encoding in enumerate(encodings):
        if not encoding.effects:
            continue
        design = encoding.effects_design(table)
        labels = [t.label for t in encoding.effects.values()]
        _check(design, labels, part, rows)
        is_free = np.ones(encoding.term_of.size, dtype=bool)
        for each, span in zip(encoding.terms, encoding.spans, strict=True):
            is_free[span] = ~each.roughness.any(axis=0)
        fixed = rows.designs[part].take(np.flatnonzero(is_free))
        _check_identified(design, labels, fixed, rows)
        plain = (
            rows
            if not rows.layout.intercepts[MEAN]
            else rows.take(np.flatnonzero(rows.layout.is_intercept))
        )
        start = plain.at(plain.constant_start())
        weight = rows.likelihood.case_weights if start is None else start.row_information[part]
        precision = np.array([weight @ band.values[:, 0] ** 2 for band in design.bands])
        effects.append(Effects(part, design, labels, precision, np.zeros(design.term_of.size)))
    return with_effects(rows, effects)


def idle_effects(
    solution: Solution, factors: Mapping[tuple[int, str], float], limits: Limits
) -> list[tuple[int, str]]:
    """The parts and labels of the random effects that do not earn their cost, weakest first."""
    costs = {
        key: solution.effect_costs[min(key[0], SHAPE)] * factors[key]
        for key in solution.problem.rows.effect_keys
    }
    if not any(costs.values()) or solution.failure or solution.fit.status is not Status.CONVERGED:
        return []
    limits = limits.no_tighter_than(0.01 / np.sqrt(solution.problem.n))
    full = refit_to(limits, solution.iterate, 0)
    idle: list[tuple[int, str]] = []
    while True:
        reduced = {key: without_effect(full, *key, limits) for key in costs if costs[key]}
        margins = {
            key: 2 * full.problem.n * (full.fit.objective - each.fit.objective) - costs[key]
            for key, each in reduced.items()
            if each.status is Status.CONVERGED
        }
        if min(margins.values(), default=0) >= 0:
            return idle
        idle.append(weakest := min(margins, key=margins.__getitem__))
        full, costs[weakest] = reduced[weakest], 0
