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

_LAMBDA_NAMES = "lambda_mean", "lambda_dispersion", "lambda_shape"


class CoefficientPath(NamedTuple):
    """A part's penalised coefficients along a parameter, a row for each of its values.

    ``names`` are those of the terms that ever move; a search gives their first columns instead.
    """

    parameter: str
    values: Floats
    chosen: float
    names: list[Any]
    coef: Floats


@dataclass(frozen=True)
class Solution:
    """The chosen fit, the problem that it solves, and what the user is to be told of it."""

    problem: Problem
    fit: Fit
    # The columns that no penalty or criterion could drop.
    forced: Indices
    selected: bool = False
    # The penalty that still acts on the fit, if any.
    shrinkage: PenalisedStep | None = None
    # What a random effect must take off the deviance to stay, for each lambda's parts.
    effect_costs: Sequence[float] = (0.0, 0.0, 0.0)
    facts: Sequence[str] = ()
    failure: str | None = None
    notes: Sequence[Warning] = ()
    paths: Sequence[CoefficientPath] = ()
    # By part, what its linear predictor is held within at new rows.
    bounds: dict[int, tuple[float, float]] = field(default_factory=dict)
    # Fitted attributes that only this method's estimator has.
    attributes: dict[str, Any] = field(default_factory=dict)
    # Where the solver ended, if that was kept. It may spare a pass over the rows.
    ended: Iterate | None = None

    @cached_property
    def iterate(self) -> Iterate:
        """The fit on its rows, with its columns in order and the exact expected information."""
        rows = self.problem.rows.with_likelihood(exact_information=True)
        ended, fit = self.ended, self.fit
        is_same = ended and ended.coef is fit.coef and ended.problem is self.problem
        if ended and rows.has_exact_information and is_same and (np.diff(fit.columns) > 0).all():
            return Iterate(self.problem, fit.columns, ended.evaluation).ended(
                fit.status, fit.n_iter
            )
        return Iterate.resume(replace(self.problem, rows=rows), fit.sorted())


def unfinished_message(status: Status | None) -> str | None:
    return status and (
        f"The fit did not converge on a much better set of columns: {status.cause} The model "
        "returned is the best that did converge, and may lack columns that matter."
    )


def tuning_results(
    problem: Problem,
    lambdas: Sequence[Sequence[float]],
    fits: Sequence[Fit],
    criterion: Sequence[float],
    chosen: int,
    scores: Floats | None = None,
) -> dict[str, Any]:
    """The attributes that record a grid. ``scores`` has a row for each pair, a column a split."""
    layout = problem.layout
    groups = [np.unique(layout.group_of[f.columns[~layout.is_intercept[f.columns]]]) for f in fits]
    n_terms = np.array([problem.count(each, np.ones(each.size)) for each in groups], dtype=int)
    table = {
        "lambda_mean": np.array(lambdas)[:, MEAN],
        "lambda_dispersion": np.array(lambdas)[:, DISPERSION],
        "criterion": np.where([fit.status.usable for fit in fits], criterion, np.nan),
        "log_likelihood": np.array([problem.rows.log_likelihood(fit.objective) for fit in fits]),
        "df": np.array([fit.edf for fit in fits], dtype=float),
        "surcharge": np.array([fit.surcharge for fit in fits]),
        "n_mean": n_terms[:, MEAN],
        "n_dispersion": n_terms[:, DISPERSION],
        "converged": np.array([fit.status is Status.CONVERGED for fit in fits]),
        "status": np.array([fit.status.value for fit in fits]),
        "start": np.array([fit.start for fit in fits]),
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
    """The lambdas that were chosen in a table of tuning results."""
    names = [name for name in _LAMBDA_NAMES if name in results]
    return between.join(
        f"{name}{equals}{results[name][results['chosen']][0]:.4g}" for name in names
    )


def coefficient_path(
    problem: Problem, part: int, parameter: str, fits: Sequence[tuple[float, Fit]], chosen: float
) -> CoefficientPath:
    layout = problem.layout
    seen = np.unique(np.concatenate([np.arange(0), *(fit.columns for _, fit in fits)]))
    coef = np.zeros((len(fits), seen.size))
    for row, (_, fit) in zip(coef, fits, strict=True):
        row[np.searchsorted(seen, fit.columns)] = fit.coef
    shown = (layout.part_of[seen] == part) & ~layout.is_intercept[seen]
    for group in layout.groups:  # shown as one line: the root mean square of its contribution
        if (own := np.flatnonzero((seen >= group.start) & (seen < group.stop) & shown)).size:
            gram = problem.rows.take(seen[own]).column_products(part)
            coef[:, own[0]] = np.sqrt(np.abs(np.sum(coef[:, own] @ gram * coef[:, own], axis=1)))
            shown[own[1:]] = False
    values = np.array([value for value, _ in fits])
    return CoefficientPath(parameter, values, chosen, seen[shown].tolist(), coef[:, shown])


def paths_through(
    problem: Problem, fits: dict[Lambdas, Fit], best: Lambdas
) -> list[CoefficientPath]:
    """Each part's path along its lambda. The first two are as chosen, or else fall with it."""
    penalised = {point: fit.penalised or fit for point, fit in fits.items()}
    usable = {point: fit for point, fit in penalised.items() if fit.status.usable}
    paths = []
    for part in range(len(problem.layout.parts)):
        axis = min(part, SHAPE)
        others = [other for other in (MEAN, DISPERSION) if other != axis]
        line = {p[axis]: fit for p, fit in usable.items() if all(p[k] == p[axis] for k in others)}
        line |= {p[axis]: fit for p, fit in usable.items() if all(p[k] == best[k] for k in others)}
        line |= {best[axis]: usable[best]} if best in usable else {}
        name = _LAMBDA_NAMES[axis]
        paths.append(coefficient_path(problem, part, name, sorted(line.items()), best[axis]))
    return paths
