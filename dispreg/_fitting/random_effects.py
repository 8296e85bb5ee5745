"""Adding random effects to a sample's rows, and selecting among them."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from dispreg._data.table import Table
from dispreg._linalg.effects import FEW_LEVELS, EffectsDesign
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._linalg.matrix import DesignMatrix, coordinates_within
from dispreg._objective.mixed import Effects, MixedRows, with_effects
from dispreg._objective.rows import Rows
from dispreg._selection.solution import Solution
from dispreg._smoothing.variances import refit_to, without_effect
from dispreg._solver.problem import Limits, Status
from dispreg._terms.encoding import PartEncoding
from dispreg._typing import Floats, Indices

# A part may have this many random effects beside those of its largest grouping column. They need a
# dense square matrix, which takes 200 MB at this size.
MOST_CROSSED_EFFECTS = 5000
# The number of random effects times the number of other coefficients may be at most this. Their
# cross-products are stored in a dense matrix, which takes 400 MB at this size.
MOST_PRODUCTS = 50_000_000


def _check_sizes(design: EffectsDesign, labels: list[str], part: int, rows: Rows) -> None:
    """Refuse random effects that need too much memory, or that have a level for every row."""
    sizes = [band.size for band in design.bands]
    n_crossed = sum(sizes[design.n_leading :])
    if n_crossed > MOST_CROSSED_EFFECTS:
        raise ValueError(
            f"Beside {labels[0]}, the random effects {', '.join(labels[design.n_leading :])} have "
            f"{n_crossed} levels, and the limit is {MOST_CROSSED_EFFECTS}. Only one grouping "
            "column of a part may have more. Leave out a random effect, or pool its rare levels."
        )
    if sum(sizes) * rows.layout.size > MOST_PRODUCTS:
        raise ValueError(
            f"The {sum(sizes)} random effects of {', '.join(labels)} times the model's "
            f"{rows.layout.size} other coefficients exceed the limit of {MOST_PRODUCTS}. Use fewer "
            "columns or smaller terms, or pool rare levels of the grouping columns."
        )
    has_dispersion = part == MEAN and rows.layout.part_size(DISPERSION)
    for band, label in zip(design.bands, labels, strict=True):
        if has_dispersion and band.size == rows.n_rows and (band.values == 1).all():
            raise ValueError(
                f"The term {label} has one row in every level, so its variance cannot be told from "
                "the dispersion. Leave it out. To keep it instead, set fixed_dispersion."
            )


def _check_identified(
    design: EffectsDesign, labels: list[str], fixed: DesignMatrix, rows: Rows
) -> None:
    """Refuse a random effect that repeats another, or that the unpenalised columns span."""
    for (first_label, first), (second_label, second) in combinations(
        zip(labels, design.bands, strict=True), 2
    ):
        is_alike = first.size == second.size and np.array_equal(first.values, second.values)
        # Two groupings coincide if they have as many distinct pairs of levels as each has levels.
        if is_alike and np.unique(first.start + 1j * second.start).size == first.size:
            raise ValueError(
                f"The terms {first_label} and {second_label} group the rows in the same way, so "
                "their variances cannot be told apart. Leave out one of them."
            )
    for band, label in zip(design.bands, labels, strict=True):
        # Fewer fixed columns than levels cannot span a random effect. Nearly as many fixed columns
        # as rows span anything, so that case is not checked either.
        if not band.size <= fixed.size <= rows.n_rows / 2:
            continue
        effect_design = DesignMatrix(fixed.columns.take(np.arange(0)), False, (band,))
        if coordinates_within(fixed, effect_design, rows.likelihood.case_weights) is not None:
            raise ValueError(
                f"The variance of the term {label} cannot be estimated, because the part's other "
                "terms already have an effect for each of its levels. Leave out one or the other."
            )


def _unpenalised_columns(encoding: PartEncoding) -> Indices:
    """The positions of a part's columns that have no smoothing penalty."""
    is_unpenalised = np.ones(encoding.term_of.size, dtype=bool)
    for term, span in zip(encoding.terms, encoding.spans, strict=True):
        is_unpenalised[span] = ~term.roughness.any(axis=0)
    return np.flatnonzero(is_unpenalised)


def _starting_information(rows: Rows, part: int) -> Floats:
    """Each row's information on a part under the constant model, or its weight if that fails."""
    if rows.layout.intercepts[MEAN]:
        rows = rows.take(np.flatnonzero(rows.layout.is_intercept))
    start = rows.at(rows.constant_start())
    return rows.likelihood.case_weights if start is None else start.row_information[part]


def with_random_effects(rows: Rows, encodings: list[PartEncoding], table: Table) -> Rows:
    """The rows with every part's random effects added.

    Each variance starts at the value for which a level's prior is as informative as one row.
    """
    effects = []
    for part, encoding in enumerate(encodings):
        if not encoding.effects:
            continue
        design = encoding.effects_design(table)
        labels = [effect.label for effect in encoding.effects.values()]
        _check_sizes(design, labels, part, rows)
        fixed = rows.designs[part].take(_unpenalised_columns(encoding))
        _check_identified(design, labels, fixed, rows)
        information = _starting_information(rows, part)
        precision = np.array([information @ band.values[:, 0] ** 2 for band in design.bands])
        effects.append(Effects(part, design, labels, precision, np.zeros(design.term_of.size)))
    return with_effects(rows, effects)


def _groups_a_column(rows: Rows, part: int, label: str) -> bool:
    """Whether a random effect has few levels, and a candidate column is constant within each.

    Such a column has only as many independent values as there are levels.
    """
    assert isinstance(rows, MixedRows)
    effects = next(effects for effects in rows.effects if effects.part == part)
    band = effects.design.bands[list(effects.labels).index(label)]
    if band.size >= FEW_LEVELS:
        return False
    design = rows.designs[part]
    weights = rows.likelihood.case_weights
    levels = DesignMatrix(design.columns.take(np.arange(0)), False, (band,))
    level_squares = np.maximum(levels.cross(levels, weights).diagonal(), 1e-300)
    between = design.cross(levels, weights) ** 2 @ (1 / level_squares)
    total = design.cross(design, weights).diagonal()
    is_constant = (total > 0) & (between > (1 - 1e-8) * total)
    return bool(is_constant[rows.layout.intercepts[part] :].any())


def idle_effects(
    solution: Solution, factors: Mapping[tuple[int, str], float], limits: Limits
) -> list[tuple[int, str]]:
    """The parts and labels of the random effects that backward elimination drops, weakest first.

    An effect is dropped if its likelihood-ratio statistic is below its cost in the criterion. But
    few levels cannot show that a variance is zero. So an effect stays if, without it, a column that
    is constant within its levels would be tested as if every row were independent.
    """
    costs = {
        key: solution.effect_costs[min(key[0], SHAPE)] * factors[key]
        for key in solution.problem.rows.effect_keys
    }
    for key, cost in costs.items():
        if cost and _groups_a_column(solution.problem.rows, *key):
            costs[key] = 0.0
    if not any(costs.values()) or solution.failure or solution.fit.status is not Status.CONVERGED:
        return []
    # The refits are only compared, so a hundredth of a standard error is accurate enough.
    limits = limits.no_tighter_than(0.01 / np.sqrt(solution.problem.n))
    current = refit_to(limits, solution.iterate, 0)
    dropped: list[tuple[int, str]] = []
    while True:
        refits = {key: without_effect(current, *key, limits) for key in costs if costs[key]}
        net_gains = {
            key: 2 * current.problem.n * (current.fit.objective - refit.fit.objective) - costs[key]
            for key, refit in refits.items()
            if refit.status is Status.CONVERGED
        }
        if min(net_gains.values(), default=0) >= 0:
            return dropped
        weakest = min(net_gains, key=net_gains.__getitem__)
        dropped.append(weakest)
        current = refits[weakest]
        del costs[weakest]
