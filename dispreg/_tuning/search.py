"""The choice of (lambda_mean, lambda_dispersion), and its record."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dispreg._solver.newton import Limits
from dispreg._solver.problem import DISPERSION, MEAN, Fit, Problem, Status
from dispreg._solver.steps import PenalisedStep
from dispreg._solver.unpenalised import fit_from_scratch, without_aliases
from dispreg._tuning.criteria import Criterion, CriterionChoice
from dispreg._tuning.cross_validation import Split, held_out_scores
from dispreg._tuning.exploration import Exploration
from dispreg._tuning.grid import Grid, Pair
from dispreg._tuning.paths import Paths, Settings, Trial
from dispreg._tuning.workers import Workers
from dispreg._typing import Floats


class Selection(NamedTuple):
    fit: Fit
    degrees: float
    lambdas: Pair
    # The penalty that still acts on the fit, if any.
    shrinkage: PenalisedStep | None
    results: dict[str, Any]
    # False if the grid had no usable point, so that its first was taken untuned.
    tuned: bool = True


def _make_grid(paths: Paths, given: Sequence[list[float] | None]) -> Grid:
    ladder = paths.ladder()
    axes = [
        values or ladder[: None if paths.penalises(part) else 1].tolist()
        for part, values in enumerate(given)
    ]
    automatic = [values is None and len(axis) > 1 for values, axis in zip(given, axes, strict=True)]
    return Grid(ladder, (axes[MEAN], axes[DISPERSION]), (automatic[MEAN], automatic[DISPERSION]))


def tabulate(
    problem: Problem, lambdas: Sequence[Pair], trials: Sequence[Trial], criterion: Sequence[float]
) -> dict[str, Any]:
    """The columns of ``tuning_results_`` that every criterion has."""
    fits = [trial.reported for trial in trials]
    slopes = np.array([problem.count(f.columns[~problem.is_intercept[f.columns]]) for f in fits])
    usable = np.array([fit.status.usable for fit in fits])
    return {
        "lambda_mean": np.array(lambdas)[:, MEAN],
        "lambda_dispersion": np.array(lambdas)[:, DISPERSION],
        "criterion": np.where(usable, criterion, np.nan),
        "log_likelihood": np.array([problem.likelihood.total(fit.objective) for fit in fits]),
        "df": np.array([trial.degrees.sum() for trial in trials]),
        "n_mean": slopes[:, MEAN].astype(int),
        "n_dispersion": slopes[:, DISPERSION].astype(int),
        "converged": np.array([fit.status is Status.CONVERGED for fit in fits]),
        "status": np.array([fit.status.value for fit in fits]),
        "start": np.array([trial.start for trial in trials]),
    }


def _choose(exploration: Exploration, held_out: dict[Pair, float]) -> tuple[Pair, bool]:
    """The pair that stays best when solved precisely, and whether any was fit to win."""

    def rank(pair: Pair) -> tuple[int, float]:
        group, value = exploration.rank(exploration.trials[pair])
        if held_out and group == 1:
            return (1, held_out[pair]) if np.isfinite(held_out[pair]) else (2, 0.0)
        return group, value

    polished: set[Pair] = set()
    while rank(best := min(exploration.trials, key=rank))[0] < 2:
        if best in polished:
            return best, True
        exploration.polish(best)
        polished.add(best)
    first = next(iter(exploration.trials))
    if first not in polished:
        exploration.paths = replace(exploration.paths, capped=False)
        exploration.polish(first)
    return first, len(exploration.trials) == 1


def without_penalty(problem: Problem, choice: CriterionChoice, limits: Limits) -> Selection:
    """Maximum likelihood on every column, recorded as a search of one point."""
    columns = without_aliases(problem, np.arange(problem.size))
    fit = fit_from_scratch(problem, columns, limits).fit
    value = Criterion.build(problem, choice, columns)(fit.objective, fit.coef.size)
    results = tabulate(
        problem, [(0.0, 0.0)], [Trial(fit, fit, problem.count(fit.columns))], [value]
    )
    return Selection(fit, fit.coef.size, (0.0, 0.0), None, results | {"chosen": np.array([True])})


def select(
    problem: Problem,
    settings: Settings,
    given: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> Selection:
    """Search the grid. ``given`` has each part's lambdas, falling, or None for automatic ones."""
    paths = Paths.prepare(problem, settings)
    grid = _make_grid(paths, given)
    if grid.is_single:
        paths, splits = replace(paths, capped=False), None
    first = (grid.axes[MEAN][0], grid.axes[DISPERSION][0])
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    if paths.empty.status is not Status.CONVERGED:
        trials = {first: Trial(paths.empty, paths.empty, problem.count(paths.empty.columns))}
        best, tuned = first, True
    else:
        if splits is not None:
            scores = held_out_scores(problem, settings, grid, splits, workers)
            scores = scores or {first: np.full(len(splits), np.nan)}
            sizes = np.array([problem.likelihood.weights[split.test].sum() for split in splits])
            share = problem.likelihood.n * sizes / sizes.sum()
            held_out = {pair: -2 * float(share @ each) for pair, each in scores.items()}
            grid = replace(grid, only=scores.keys() | set())
        exploration = Exploration(paths, grid, workers).run()
        best, tuned = _choose(exploration, held_out)
        trials = exploration.trials

    def shown(pair: Pair) -> Pair:
        """An automatic lambda with nothing to act on is reported as 0."""
        mean, dispersion = (
            value if given[part] or paths.penalises(part) else 0.0
            for part, value in enumerate(pair)
        )
        return mean, dispersion

    values = [held_out[pair] if held_out else paths.value(trial) for pair, trial in trials.items()]
    results = tabulate(problem, [shown(pair) for pair in trials], list(trials.values()), values)
    if scores:
        table = np.array([scores[pair] for pair in trials])
        results["converged"] &= ~np.isnan(table).any(axis=1)
        results["mean_test_score"], results["std_test_score"] = table.mean(1), table.std(1)
        results |= {f"split{index}_test_score": column for index, column in enumerate(table.T)}
    results["chosen"] = np.array([pair == best for pair in trials])
    winner = trials[best]
    shrinkage = paths.step(best) if winner.reported is winner.penalised else None
    fit = winner.reported
    if shrinkage is None:
        fit = fit._replace(n_iter=fit.n_iter + winner.penalised.n_iter)
    return Selection(fit, float(winner.degrees.sum()), shown(best), shrinkage, results, tuned)
