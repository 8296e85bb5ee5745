"""Warnings about a fit, in the user's terms."""

import warnings
from collections.abc import Sequence

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._estimators.sample import Sample
from dispreg._solver.problem import Fit, Status

_CAUSES = {
    Status.EXACT: (
        "the mean reproduces y exactly, so the dispersion is zero to rounding and the likelihood "
        "has no maximum. The mean's coefficients are right; the log-likelihood is arbitrary."
    ),
    Status.COLLAPSED: (
        "the dispersion collapsed towards zero on rows that the mean fits exactly. Use fewer "
        "columns, above all in the dispersion, or a stronger penalty."
    ),
    Status.DIVERGED: (
        "coefficients grow without bound while the likelihood stays flat, as under separation. "
        "Use fewer columns or a stronger penalty."
    ),
    Status.STALLED: (
        "no step improves the fit. The estimate may lie at the edge of the link's range or at "
        "infinity, or columns may be nearly collinear."
    ),
    Status.MAX_ITER: "it reached max_iter. Raise max_iter, or use fewer columns.",
    Status.TOO_LARGE: "the model has too many coefficients for the sample.",
}
_MOST_NAMED = 5


def convergence_message(fit: Fit) -> str:
    return f"The fit did not converge: {_CAUSES[fit.status]}"


def setback_message(status: Status, lambdas: tuple[float, float]) -> str:
    cause = _CAUSES.get(status, "it failed in a cross-validation fold.")
    return (
        f"The fit did not converge at any of the lambdas tried. At the largest, {cause} The model "
        f"is the nearest sound one, at lambda_mean={lambdas[0]:.4g} and "
        f"lambda_dispersion={lambdas[1]:.4g}."
    )


def alias_message(sample: Sample, wanted: np.ndarray, fit: Fit) -> str | None:
    """Names the columns that had to be in the fit, and were set aside."""
    missing = np.setdiff1d(wanted, fit.columns)
    if not missing.size or fit.status in (Status.EXACT, Status.COLLAPSED):
        return None
    missing = np.unique(sample.problem.leader[missing])
    names = ", ".join(sample.describe(column) for column in missing[:_MOST_NAMED])
    more = f" and {missing.size - _MOST_NAMED} more" if missing.size > _MOST_NAMED else ""
    return f"Set aside as constant or collinear with earlier columns: {names}{more}."


def warn_of_failures(statuses: Sequence[Status]) -> None:
    if failed := [status for status in statuses if status is not Status.CONVERGED]:
        message = f"A fit behind this comparison did not converge: {_CAUSES[failed[0]]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
