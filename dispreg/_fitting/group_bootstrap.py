"""Drawing whole groups with replacement, for a model with random effects.

A weight on a level's rows counts as more rows of that level, and not as more levels. Random weights
would therefore hide the error that the effects give the coefficients, and would inflate the
effects' variances. So a group that is drawn twice appears twice, each time with levels of its own.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from dispreg._fitting.sample import Sample
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._linalg.effects import EffectsDesign
from dispreg._linalg.sparse_factor import incidence
from dispreg._objective.mixed import MixedRows
from dispreg._typing import Floats, Indices

# A group that is not drawn keeps this share of its weight. That hardly moves the fit, and leaves a
# coefficient that only this group decides at its estimate, where dropping the rows would zero it.
_ABSENT_SHARE = 1e-3


def independent_groups(rows: MixedRows, clusters: Indices | None) -> Indices:
    """Number the smallest groups of rows that hold whole levels, and whole ``clusters`` too."""
    codes = [band.start for effects in rows.effects for band in effects.design.bands]
    if clusters is not None:
        codes.append(clusters.astype(np.intc))
    firsts = np.cumsum([0, *(levels.max() + 1 for levels in codes)])
    columns = np.array(codes) + firsts[:-1, None]
    links = incidence(columns[:1], firsts[-1]).T @ incidence(columns, firsts[-1])
    component_of = connected_components(links, directed=False)[1]
    groups = np.unique(component_of[columns[0]], return_inverse=True)[1]
    # Crossed effects join nearly all the levels, even if a few rows stand apart.
    if groups.max() == 0 or np.bincount(component_of).max() > 0.9 * firsts[-1]:
        labels = ", ".join(dict.fromkeys(label for _, label in rows.effect_keys))
        crossed = labels if clusters is None else f"{labels} and the groups"
        raise ValueError(
            f"ModelAverage draws whole groups of rows that share no random effect, but {crossed} "
            "are crossed, and join nearly all the levels in one group. Keep only effects that are "
            "nested, and make the other columns categorical terms."
        )
    return groups


def _with_levels_by_copy(design: EffectsDesign, copy_of_row: Indices) -> EffectsDesign:
    """Return the design in which each copy of a level is a level of its own."""
    bands = []
    for band in design.bands:
        levels, codes = np.unique(band.start + band.size * copy_of_row, return_inverse=True)
        mixing = SelectionMatrix.identity(levels.size)
        bands.append(Band(codes.astype(np.intc), band.stored_values, mixing))
    return EffectsDesign(tuple(bands), design.groups)


def draw_groups(sample: Sample, groups: Indices, seed: int) -> tuple[Sample, Floats]:
    """Return a bootstrap sample, and the weights on its rows that give back the original one.

    Any folds of a cross-validation hold one copy of each row, so none is both trained and tested.
    """
    n_groups = groups.max() + 1
    draws = np.random.default_rng(seed).integers(n_groups, size=n_groups)
    times_drawn = np.bincount(draws, minlength=n_groups)[groups]
    source = np.repeat(np.arange(groups.size), np.maximum(times_drawn, 1))
    copy_of_row = np.arange(source.size) - source.searchsorted(source)

    rows = sample.problem.rows.take_rows(source)
    assert isinstance(rows, MixedRows)
    all_effects = []
    for effects in rows.effects:
        design = _with_levels_by_copy(effects.design, copy_of_row)
        all_effects.append(effects._replace(design=design, start=np.zeros(design.term_of.size)))
    problem = replace(sample.problem, rows=replace(rows, effects=tuple(all_effects)))
    copied = replace(sample, data=sample.data.take_rows(source), problem=problem)

    weights = rows.likelihood.weights
    drawn_weights = weights * np.where(times_drawn[source] > 0, 1, _ABSENT_SHARE)
    true_weights = weights * np.where(copy_of_row == 0, 1, _ABSENT_SHARE)
    return copied.reweighted(drawn_weights), true_weights
