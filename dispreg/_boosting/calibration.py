"""The level and the slope that make a part's predictor describe held-out residuals."""

from collections.abc import Sequence

import numpy as np

from dispreg._linalg.joint import part_pairs
from dispreg._objective.likelihood import Likelihood, RowTerms
from dispreg._typing import Floats

# Scoring ends once a step gains less log-likelihood than this, which is far below its noise.
_LEAST_GAIN = 0.01
# Scoring takes at most this many steps, and halves a step at most this many times.
_MOST_STEPS = 30
_MOST_HALVINGS = 12
# A predictor whose standard deviation on the link's scale is below this gets no slope.
_LEAST_SPREAD = 1e-6


def _scoring_step(terms: RowTerms, designs: dict[int, Floats]) -> tuple[Floats, Floats]:
    """Return the gradient in the coefficients of the parts' designs, and Fisher's step."""
    information = dict(zip(part_pairs(len(terms.score)), terms.expected, strict=True))
    gradient = np.concatenate([design @ terms.score[part] for part, design in designs.items()])
    matrix = np.block(
        [
            [designs[a] * information[min(a, b), max(a, b)] @ designs[b].T for b in designs]
            for a in designs
        ]
    )
    return gradient, np.linalg.lstsq(matrix, gradient, rcond=None)[0]


def calibrate(
    likelihood: Likelihood, predictors: Floats, parts: Sequence[int], with_slopes: bool = True
) -> tuple[Floats, Floats]:
    """Return by part the level and slope whose ``level + slope * predictor`` is best added to it.

    Both are zero in the parts that are not listed.
    """
    levels = np.zeros(len(predictors))
    slopes = np.zeros(len(predictors))
    terms = likelihood.evaluate(*predictors)
    if terms is None or not parts:
        return levels, slopes
    centres = predictors @ likelihood.case_weights
    centred = predictors - centres[:, None]
    centred[(centred.std(axis=1) < _LEAST_SPREAD) | (not with_slopes)] = 0
    designs = {part: np.array([np.ones(likelihood.y.size), centred[part]]) for part in parts}
    for _ in range(_MOST_STEPS):
        gradient, step = _scoring_step(terms, designs)
        if likelihood.n * gradient @ step / 2 < _LEAST_GAIN:
            break
        steps = np.zeros((len(predictors), 2))
        steps[list(parts)] = step.reshape(-1, 2)
        for _ in range(_MOST_HALVINGS):
            new_levels = levels + steps[:, 0]
            new_slopes = slopes + steps[:, 1]
            moved = predictors + new_levels[:, None] + new_slopes[:, None] * centred
            new_terms = likelihood.evaluate(*moved)
            if new_terms is not None and new_terms.objective > terms.objective:
                break
            steps /= 2
        else:
            break
        levels = new_levels
        slopes = new_slopes
        terms = new_terms
    return levels - slopes * centres, slopes
