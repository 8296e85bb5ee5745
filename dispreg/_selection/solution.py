"""What an estimator's method found, with the record of its search."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._selection.grid import Lambdas
from dispreg._solver.iterate import Iterate
from dispreg._solver.penalised import PenalisedStep
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats, Indices

# The estimator's parameters have these names, in the order of a ``Lambdas`` tuple.
_LAMBDA_NAMES = "lambda_mean", "lambda_dispersion", "lambda_shape"


class CoefficientPath(NamedTuple):
    """A path has one row of a part's penalised coefficients for each value of a parameter.

    ``names`` lists the terms that are ever nonzero. A search, which knows no names, lists each
    term's first column instead.
    """

    parameter: str
    values: Floats
    chosen: float
    names: list[Any]
    coef: Floats


@dataclass(frozen=True)
class Solution:
    """A solution holds the chosen fit, its problem, and what the user is to be told of it."""

    problem: Problem
    fit: Fit
    # No penalty or criterion was allowed to drop the forced columns.
    forced: Indices
    selected: bool = False
    # This penalty still shrinks the coefficients. It is None after an unpenalised refit.
    shrinkage: PenalisedStep | None = None
    # A random effect is kept only if it lowers the deviance by this much. There is one cost for the
    # mean, one for the dispersion and one for the shape parameters.
    effect_costs: Sequence[float] = (0.0, 0.0, 0.0)
    facts: Sequence[str] = ()
    failure: str | None = None
    paths: Sequence[CoefficientPath] = ()
    # These fitted attributes belong only to the estimator whose method found the solution.
    attributes: dict[str, Any] = field(default_factory=dict)
    # The solver's last iterate, if it was kept, may spare a pass over the rows.
    ended: Iterate | None = None

    @cached_property
    def iterate(self) -> Iterate:
        """Return the fit on its rows, with sorted columns and the exact expected information."""
        rows = self.problem.rows.with_likelihood(exact_information=True)
        ended = self.ended
        fit = self.fit
        if (
            ended is not None
            and ended.coef is fit.coef
            and ended.problem is self.problem
            and rows.has_exact_information
            and (np.diff(fit.columns) > 0).all()
        ):
            iterate = Iterate(self.problem, fit.columns, ended.evaluation)
            return iterate.ended(fit.status, fit.n_iter)
        return Iterate.resume(replace(self.problem, rows=rows), fit.sorted())


def unfinished_message(status: Status | None) -> str | None:
    """Word the warning that a much better fit failed with this status, if one did."""
    if status is None:
        return None
    return (
        f"The fit did not converge on a much better set of columns: {status.cause} The model "
        "returned is the best that did converge, and may lack columns that matter."
    )


def _count_terms(problem: Problem, fit: Fit) -> Floats:
    """Return the number of a fit's terms in each part, without the intercepts."""
    layout = problem.layout
    is_term = np.zeros(layout.size, dtype=bool)
    is_term[layout.group_of[fit.columns]] = True
    groups = np.flatnonzero(is_term & ~layout.is_intercept)
    return problem.count(groups, np.ones(groups.size))


def tuning_results(
    problem: Problem,
    lambdas: Sequence[Sequence[float]],
    fits: Sequence[Fit],
    criterion: Sequence[float],
    chosen: int,
    scores: Floats | None = None,
) -> dict[str, Any]:
    """Return the attributes that record a grid.

    ``scores`` has a row for each pair of lambdas and a column for each cross-validation split.
    """
    layout = problem.layout
    n_terms = np.array([_count_terms(problem, fit) for fit in fits], dtype=int)
    table = {
        "lambda_mean": np.array(lambdas)[:, MEAN],
        "lambda_dispersion": np.array(lambdas)[:, DISPERSION],
        "criterion": np.where([fit.status.usable for fit in fits], criterion, np.nan),
        "log_likelihood": np.array([problem.rows.log_likelihood(fit.objective) for fit in fits]),
        "df": np.array([fit.edf for fit in fits], dtype=float),
        "surcharge": np.array([fit.surcharge + fit.adjustment for fit in fits]),
        "n_mean": n_terms[:, MEAN],
        "n_dispersion": n_terms[:, DISPERSION],
        "converged": np.array([fit.status is Status.CONVERGED for fit in fits]),
        "status": np.array([fit.status.value for fit in fits]),
        "start": np.array([fit.start.value for fit in fits]),
        "chosen": np.arange(len(fits)) == chosen,
    }
    if layout.has_shape:
        table |= {
            "lambda_shape": np.array(lambdas)[:, SHAPE],
            "n_shape": n_terms[:, SHAPE:].sum(axis=1),
        }
    if scores is not None:
        table["converged"] &= ~np.isnan(scores).any(axis=1)
        table |= {"mean_test_score": scores.mean(axis=1), "std_test_score": scores.std(axis=1)}
        table |= {f"split{index}_test_score": column for index, column in enumerate(scores.T)}
    return {
        "lambda_mean_": lambdas[chosen][MEAN],
        "lambda_dispersion_": lambdas[chosen][DISPERSION],
        "tuning_results_": table,
    }


def lambdas_text(results: dict[str, Any], equals: str = " = ", between: str = ", ") -> str:
    """Format the lambdas that were chosen in a table of tuning results."""
    names = [name for name in _LAMBDA_NAMES if name in results]
    return between.join(
        f"{name}{equals}{results[name][results['chosen']][0]:.4g}" for name in names
    )


def coefficient_path(
    problem: Problem, part: int, parameter: str, fits: Sequence[tuple[float, Fit]], chosen: float
) -> CoefficientPath:
    """Collect one part's coefficients from fits at several values of a parameter."""
    layout = problem.layout
    columns = np.unique(np.concatenate([np.arange(0), *(fit.columns for _, fit in fits)]))
    coef = np.zeros((len(fits), columns.size))
    for row, (_, fit) in zip(coef, fits, strict=True):
        row[np.searchsorted(columns, fit.columns)] = fit.coef
    is_shown = (layout.part_of[columns] == part) & ~layout.is_intercept[columns]
    # A group is drawn as one line, which is the root mean square of its contribution.
    for group in layout.groups:
        members = np.flatnonzero((columns >= group.start) & (columns < group.stop) & is_shown)
        if members.size:
            gram = problem.rows.take(columns[members]).column_products(part)
            mean_square = np.sum(coef[:, members] @ gram * coef[:, members], axis=1)
            coef[:, members[0]] = np.sqrt(np.abs(mean_square))
            is_shown[members[1:]] = False
    values = np.array([value for value, _ in fits])
    return CoefficientPath(parameter, values, chosen, columns[is_shown].tolist(), coef[:, is_shown])


def paths_through(
    problem: Problem, fits: dict[Lambdas, Fit], best: Lambdas
) -> list[CoefficientPath]:
    """Return each part's coefficient path along its own lambda.

    The remaining lambdas of the mean and the dispersion are at their chosen values. Where the grid
    has no such fit, they are equal to the part's lambda.
    """
    penalised = {point: fit.penalised or fit for point, fit in fits.items()}
    usable = {point: fit for point, fit in penalised.items() if fit.status.usable}
    paths = []
    for part in range(len(problem.layout.parts)):
        axis = min(part, SHAPE)
        held_axes = [k for k in (MEAN, DISPERSION) if k != axis]
        on_diagonal = {}
        at_chosen = {}
        for point, fit in usable.items():
            if all(point[k] == point[axis] for k in held_axes):
                on_diagonal[point[axis]] = fit
            if all(point[k] == best[k] for k in held_axes):
                at_chosen[point[axis]] = fit
        line = on_diagonal | at_chosen
        if best in usable:
            line[best[axis]] = usable[best]
        name = _LAMBDA_NAMES[axis]
        paths.append(coefficient_path(problem, part, name, sorted(line.items()), best[axis]))
    return paths
