"""The record of a search, as ``tuning_results_`` shows it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.grid import Pair
from dispreg._selection.paths import Trial
from dispreg._solver.fit import Fit, Status
from dispreg._solver.problem import Problem
from dispreg._typing import Floats, Indices


def tabulate(
    problem: Problem,
    lambdas: Sequence[Pair],
    trials: Sequence[Trial],
    criterion: Sequence[float],
    chosen: int,
) -> dict[str, Any]:
    fits = [trial.reported.fit for trial in trials]
    terms = [np.unique(problem.leader[f.columns[~problem.is_intercept[f.columns]]]) for f in fits]
    slopes = np.array([problem.count(each, np.ones(each.size)) for each in terms])
    return {
        "lambda_mean": np.array(lambdas)[:, MEAN],
        "lambda_dispersion": np.array(lambdas)[:, DISPERSION],
        "criterion": np.where([fit.status.usable for fit in fits], criterion, np.nan),
        "log_likelihood": np.array([problem.likelihood.total(fit.objective) for fit in fits]),
        "df": np.array([trial.reported.edf for trial in trials], dtype=float),
        "surcharge": np.array([trial.reported.surcharge for trial in trials]),
        "n_mean": slopes[:, MEAN].astype(int),
        "n_dispersion": slopes[:, DISPERSION].astype(int),
        "converged": np.array([fit.status is Status.CONVERGED for fit in fits]),
        "status": np.array([fit.status.value for fit in fits]),
        "start": np.array([trial.start for trial in trials]),
        "chosen": np.arange(len(trials)) == chosen,
    }


class CoefficientPath(NamedTuple):
    """A part's penalised coefficients, a row for each value, on the columns that ever move."""

    values: Floats
    chosen: float
    columns: Indices
    coef: Floats


def coefficient_path(
    problem: Problem, part: int, values: Sequence[float], fits: Sequence[Fit], chosen: float
) -> CoefficientPath:
    seen = np.unique(np.concatenate([np.empty(0, dtype=np.intp), *(fit.columns for fit in fits)]))
    coef = np.zeros((len(fits), seen.size))
    for row, fit in zip(coef, fits, strict=True):
        row[np.searchsorted(seen, fit.columns)] = fit.coef
    shown = (problem.part_of[seen] == part) & ~problem.is_intercept[seen]
    for group in problem.groups:  # shown as one line: the spread of the term's contribution
        if (own := np.flatnonzero((seen >= group.start) & (seen < group.stop) & shown)).size:
            design = problem.designs[part].take(problem.designs.split(seen[own])[part])
            gram = design.cross(design, problem.likelihood.share)
            coef[:, own[0]] = np.sqrt(np.abs(np.sum(coef[:, own] @ gram * coef[:, own], axis=1)))
            shown[own[1:]] = False
    return CoefficientPath(np.array(values), chosen, seen[shown], coef[:, shown])


def paths_through(problem: Problem, trials: dict[Pair, Trial], best: Pair) -> list[CoefficientPath]:
    """Each part's path along its own lambda: the other is as chosen, or else falls with it."""
    usable = {pair: t.penalised for pair, t in trials.items() if t.penalised.status.usable}
    paths = []
    for part in (MEAN, DISPERSION):
        line = {a: fit for (a, b), fit in usable.items() if a == b}
        line |= {
            pair[part]: fit for pair, fit in usable.items() if pair[1 - part] == best[1 - part]
        }
        line = dict(sorted(line.items()))
        paths.append(coefficient_path(problem, part, list(line), list(line.values()), best[part]))
    return paths


def with_split_scores(results: dict[str, Any], scores: Floats) -> dict[str, Any]:
    """``scores`` has a row for each pair and a column for each split."""
    return results | {
        "converged": results["converged"] & ~np.isnan(scores).any(axis=1),
        "mean_test_score": scores.mean(axis=1),
        "std_test_score": scores.std(axis=1),
        **{f"split{index}_test_score": column for index, column in enumerate(scores.T)},
    }
