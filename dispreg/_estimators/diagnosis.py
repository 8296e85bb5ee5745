"""Warnings about a fit, in the user's terms."""

from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._estimators.sample import Sample
from dispreg._inference.summary import listed
from dispreg._linalg.joint import MEAN
from dispreg._solver.convergence import rests_on_the_barrier
from dispreg._solver.fit import Fit, Status
from dispreg._solver.point import Point
from dispreg._typing import Indices
from dispreg.exceptions import _warn

CAUSES = {
    Status.EXACT: (
        "the mean reproduces y exactly, so the dispersion is zero to rounding and the likelihood "
        "has no maximum. The mean's coefficients are right; the log-likelihood is arbitrary."
    ),
    Status.COLLAPSED: (
        "the dispersion collapsed towards zero on rows that the mean fits exactly, such as a level "
        "with one row or with equal y. Use fewer columns in the dispersion, or a stronger penalty."
    ),
    Status.DIVERGED: (
        "coefficients grow without bound while the likelihood stays flat. Use fewer columns or a "
        "stronger penalty."
    ),
    Status.STALLED: (
        "no step improves the fit. The estimate may lie at the edge of the link's range or at "
        "infinity, or columns may be nearly collinear."
    ),
    Status.MAX_ITER: "it reached max_iter. Raise max_iter, or use fewer columns.",
    Status.TOO_LARGE: "the model has too many coefficients for the sample.",
}
# The cause for a pair that converged on the whole sample and yet could not win.
_IN_A_FOLD = "it failed in a cross-validation fold."
# A term is to blame once it moves some rows' information by this many powers of e.
_RUNAWAY = 8.0
_MOST_NAMED = 6


def culprits(point: Point, parts: Sequence[int]) -> list[int]:
    """The first column of each term without which the rows' information would differ vastly."""
    block, weight, found = point.block, point.row_information[MEAN], []
    slopes = (~block.problem.is_intercept & np.isin(block.problem.part_of, parts))[block.columns]
    sizes = np.bincount(block.leader, point.coef**2 * slopes)
    for leader in np.argsort(-sizes)[: min(np.count_nonzero(sizes), 20)]:
        if without := block.at(point.coef * (block.leader != leader)):
            change = np.nan_to_num(np.log(weight / without.row_information[MEAN]))
            if (reach := change.max() - change.min()) > _RUNAWAY:
                found.append((reach, int(block.columns[leader])))
    return [column for _, column in sorted(found, reverse=True)]


def described(sample: Sample, columns: Sequence[int]) -> str:
    return listed(list(map(sample.describe, columns)), _MOST_NAMED)


def failure_message(status: Status, returned: str = "") -> str:
    return f"The fit did not converge: {CAUSES[status]} {returned}".rstrip()


def barrier_message(sample: Sample, point: Point) -> str | None:
    if not rests_on_the_barrier(point):
        return None
    blamed = culprits(point, [MEAN])[:1]
    return (
        "The fit did not converge: the mean has no finite estimate, because the columns single "
        "out rows whose y are all at an end of its range (zero counts, or separation). Their "
        "mean is taken as almost that end, and the coefficients behind it are arbitrary."
    ) + (f" See {described(sample, blamed)}." if blamed else "")


def retreat_message(status: Status, lambdas: tuple[float, float]) -> str:
    cause = CAUSES.get(status, _IN_A_FOLD)
    return (
        f"The fit did not converge at any of the lambdas tried. At the largest, {cause} The model "
        f"returned is the nearest sound one, at lambda_mean={lambdas[0]:.4g} and "
        f"lambda_dispersion={lambdas[1]:.4g}."
    )


def unfinished_message(status: Status) -> str:
    cause = CAUSES.get(status, _IN_A_FOLD)
    return (
        f"The fit did not converge on a much better set of columns: {cause} The model returned "
        "is the best that did converge, and may lack columns that matter."
    )


def alias_message(sample: Sample, wanted: Indices, fit: Fit) -> str | None:
    """Names the columns that were set aside: beforehand, or though they had to be in the fit."""
    missing = np.setdiff1d(wanted, fit.columns)
    if fit.status in (Status.EXACT, Status.COLLAPSED):
        missing = missing[:0]
    names = list(dict.fromkeys([*sample.set_aside, *map(sample.describe, missing)]))
    if not names:
        return None
    return f"Set aside as constant or collinear with other columns: {listed(names, _MOST_NAMED)}."


def warn_of_failures(statuses: Sequence[Status]) -> None:
    if failed := [status for status in statuses if status is not Status.CONVERGED]:
        message = f"A fit behind this comparison did not converge: {CAUSES[failed[0]]}"
        _warn(ConvergenceWarning(message))
