"""Boosting one part's predictor, with a booster for each fold, while the held-out rows gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._boosting.folds import N_FOLDS, Folds
from dispreg._boosting.learner import Booster, Learner, as_arrays, gains_by_input
from dispreg._inference.trees import Trees
from dispreg._objective.likelihood import Likelihood, RowTerms
from dispreg._parallel import check_cancelled
from dispreg._typing import Floats, Mask

# The likelihood is evaluated once for a stage of trees, and is taken as quadratic in between, since
# one evaluation of the Box-Cox t costs as much as 15 trees. A stage adds at least this many trees.
_LEAST_STAGE = 3
# A stage adds this share of the trees so far, because later trees change the predictor less.
_STAGE_GROWTH = 0.2
# A booster has at most this many stages, or about 500 trees, which bounds the time of a fit and the
# size of its pickle.
_MOST_STAGES = 26
# Boosting ends once this many stages in a row have not raised the held-out likelihood.
_PATIENCE = 3
# Trees are kept only if their held-out gain in log-likelihood is this many standard errors. The
# average of the boosters does better than each, so the gain is understated. No trees passed this
# bar in 30 simulated tables whose truth was additive.
_LEAST_Z = 1.5


class Growth(NamedTuple):
    """The average of a part's boosters, as ``trees`` and as its ``fitted`` value in each row.

    ``held_out`` has each row's value under the one booster that did not learn from it. ``squares``
    shares the squared size of the trees, in information units, among the inputs.
    """

    trees: Trees
    fitted: Floats
    held_out: Floats
    squares: Floats


@dataclass
class _FoldBooster:
    """A booster that learns from the rows outside one fold.

    It works in multiples of ``scale``, the standard error that a typical row leaves in the
    predictor, so that LightGBM's settings do not depend on the units of y or of the weights.
    """

    booster: Booster
    is_held_out: Mask
    likelihood: Likelihood
    predictors: Floats
    part: int
    scale: float
    terms: RowTerms
    fitted: Floats

    def add_stage(self) -> bool:
        """Add some trees, and tell whether the likelihood is still finite in every row."""
        # A held-out row gets no weight, and so LightGBM predicts it without learning from it.
        row_factors = np.where(self.is_held_out, 0, self.fitted.size)
        score = row_factors * self.terms.score[self.part] * self.scale
        information = row_factors * self.terms.information[self.part] * self.scale**2
        start = self.fitted / self.scale
        for _ in range(max(_LEAST_STAGE, int(_STAGE_GROWTH * self.booster.n_trees))):
            self.booster.add_tree(lambda now: (information * (now - start) - score, information))
        self.fitted = self.scale * self.booster.fitted()
        moved = list(self.predictors)
        moved[self.part] = moved[self.part] + self.fitted
        terms = self.likelihood.evaluate(*moved, keeps_values=True)
        if terms is None:
            return False
        self.terms = terms
        return True


class _Stage(NamedTuple):
    """The boosters after a stage. ``gains`` has each row's rise in held-out log-likelihood."""

    n_trees: list[int]
    fitted: Floats
    held_out: Floats
    gains: Floats

    @classmethod
    def of(cls, boosters: list[_FoldBooster], folds: Folds, start: RowTerms) -> "_Stage":
        fitted = [booster.fitted for booster in boosters]
        values = folds.held_out([booster.terms.values for booster in boosters])
        return cls(
            [booster.booster.n_trees for booster in boosters],
            np.mean(fitted, axis=0),
            folds.held_out(fitted),
            folds.weights * (values - np.asarray(start.values)),
        )


def _is_clear_gain(stages: list[_Stage], folds: Folds) -> bool:
    """Tell whether the trees raise the held-out likelihood by more than chance would.

    The best stage flatters the rows that chose it. So each fold is judged at the stage that the
    other folds would choose.
    """
    by_fold = np.array([np.bincount(folds.fold, stage.gains, N_FOLDS) for stage in stages])
    chosen = np.argmax(by_fold.sum(axis=1, keepdims=True) - by_fold, axis=0)
    gains = folds.held_out([stages[index].gains for index in chosen])
    deviations = gains - folds.weights * gains.sum() / folds.weights.sum()
    std_error = np.linalg.norm(np.bincount(folds.unit, deviations) / np.sqrt(folds.repetitions))
    return bool(gains.sum() > _LEAST_Z * std_error)


def grow(
    learner: Learner, folds: Folds, likelihood: Likelihood, by_fold: Floats, part: int
) -> Growth | None:
    """Boost a part from predictors by fold, part and row. Return None without a clear gain.

    A booster starts from its own fold's predictor of this part. It takes the other parts at their
    held-out values, so that a row's weight does not depend on how well the row was fitted.
    """
    held_out_predictors = folds.held_out(by_fold)
    start = likelihood.evaluate(*held_out_predictors, keeps_values=True)
    if start is None or not start.information[part].sum() > 0:
        return None
    information = start.information[part]
    scale = float(information.sum() ** -0.5)
    boosters = []
    for fold in range(N_FOLDS):
        predictors = held_out_predictors.copy()
        predictors[part] = by_fold[fold, part]
        terms = likelihood.evaluate(*predictors, keeps_values=True)
        if terms is None:
            return None
        is_held_out = folds.fold == fold
        fitted = np.zeros(folds.rows.size)
        boosters.append(
            _FoldBooster(
                learner.new_booster(),
                is_held_out,
                likelihood,
                predictors,
                part,
                scale,
                terms,
                fitted,
            )
        )
    stages = [_Stage.of(boosters, folds, start)]
    best = 0
    while len(stages) <= min(best + _PATIENCE, _MOST_STAGES):
        check_cancelled()
        if not all(booster.add_stage() for booster in boosters):
            break
        stages.append(_Stage.of(boosters, folds, start))
        best = int(np.argmax([stage.gains.sum() for stage in stages]))
    if not best or not _is_clear_gain(stages, folds):
        return None

    n_trees, fitted, held_out, _ = stages[best]
    trees = [
        tree
        for booster, count in zip(boosters, n_trees, strict=True)
        for tree in booster.booster.first_trees(count)
    ]
    gains = gains_by_input(trees, learner.n_inputs)
    square = information @ (fitted - np.average(fitted, weights=information)) ** 2
    return Growth(as_arrays(trees, scale / N_FOLDS), fitted, held_out, square * gains / gains.sum())
