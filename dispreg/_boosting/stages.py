"""The order of the boosting: the mean, any chance of a point mass, and then the dispersion."""

from collections.abc import Sequence
from typing import NamedTuple

from dispreg._boosting.calibration import calibrate
from dispreg._boosting.folds import Folds
from dispreg._boosting.growth import Growth, grow
from dispreg._boosting.learner import Learner
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.likelihood import Likelihood
from dispreg._typing import Floats

# While the mean is boosted, the dispersion's predictor keeps this share of its variation. The
# additive model gives a large dispersion to the rows whose mean it misses, so its own weights would
# turn the trees away from them. On the two tables where trees gain most, the held-out CRPS was 2%
# higher with those weights.
_DISPERSION_KEPT = 0.5


class Boosted(NamedTuple):
    """The trees of each part that has any, and each part's recalibration.

    ``recalibrated`` lists the parts that have a level and a slope. ``gain`` is the rise in held-out
    log-likelihood for each row.
    """

    growths: dict[int, Growth]
    recalibrated: list[int]
    levels: Floats
    slopes: Floats
    gain: float


def _with_flatter_dispersion(
    folds: Folds, likelihood: Likelihood, by_fold: Floats, spread_parts: Sequence[int]
) -> Floats:
    flatter = by_fold.copy()
    centre = likelihood.case_weights @ folds.held_out(by_fold[:, DISPERSION])
    flatter[:, DISPERSION] = centre + _DISPERSION_KEPT * (by_fold[:, DISPERSION] - centre)
    levels, _ = calibrate(likelihood, folds.held_out(flatter), spread_parts, with_slopes=False)
    return flatter + levels[:, None]


def boost_parts(
    learner: Learner, folds: Folds, likelihood: Likelihood, additive: Floats, free: Sequence[int]
) -> Boosted | None:
    """Boost from the ``additive`` predictors by fold, part and row. None means no trees are kept.

    ``free`` lists the parts that are estimated. Each step sees the earlier ones only through
    held-out values, so the dispersion and the shape describe the errors to expect in new rows.
    """
    before = likelihood.evaluate(*folds.held_out(additive))
    if before is None:
        return None
    n_parts = additive.shape[1]
    first_chance = n_parts - len(likelihood.family.chance_parameters)
    spread_parts = [part for part in free if MEAN < part < first_chance]
    by_fold = additive.copy()
    growths = {}

    def boost_part(part: int, start: Floats) -> None:
        growth = grow(learner, folds, likelihood, start, part) if part in free else None
        if growth is not None:
            growths[part] = growth
            by_fold[:, part] += growth.held_out

    boost_part(MEAN, _with_flatter_dispersion(folds, likelihood, by_fold, spread_parts))
    for part in range(first_chance, n_parts):
        boost_part(part, by_fold)
    levels, slopes = calibrate(likelihood, folds.held_out(by_fold), spread_parts)
    by_fold += levels[:, None] + slopes[:, None] * by_fold
    boost_part(DISPERSION, by_fold)
    if DISPERSION in growths:
        # Those trees fit their own rows too closely, and they explain some of what seemed a tail.
        shifts, _ = calibrate(likelihood, folds.held_out(by_fold), spread_parts, with_slopes=False)
        by_fold += shifts[:, None]
        levels += shifts

    # The mean's trees were judged under a flatter dispersion, so the whole is judged once more.
    after = likelihood.evaluate(*folds.held_out(by_fold))
    if not growths or after is None or after.objective <= before.objective:
        return None
    return Boosted(growths, spread_parts, levels, slopes, after.objective - before.objective)
