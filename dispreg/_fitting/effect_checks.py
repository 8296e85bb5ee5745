"""Refusing random effects that cannot be estimated, or that would need too much memory."""

from itertools import combinations

import numpy as np

from dispreg._linalg.effects import EffectsDesign
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._linalg.matrix import DesignMatrix, coordinates_within
from dispreg._objective.rows import Rows

# The number of random effects times the number of other coefficients may be at most this. Their
# cross-products are stored in a dense matrix, which takes 400 MB at this size.
MOST_PRODUCTS = 50_000_000


def check_sizes(design: EffectsDesign, labels: list[str], part: int, rows: Rows) -> None:
    """Refuse random effects that need too much memory, or that have a level for every row."""
    sizes = [band.size for band in design.bands]
    design.check_crossing(f"The random effects {', '.join(labels)}")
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


def check_identified(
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
