"""The choice of (lambda_mean, lambda_dispersion)."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.criteria import Criterion, CriterionChoice
from dispreg._selection.cross_validation import Split, held_out_scores
from dispreg._selection.exploration import FAILED, Exploration
from dispreg._selection.grid import Grid, Pair
from dispreg._selection.paths import Paths, ScoredFit, Settings, Trial
from dispreg._selection.results import CoefficientPath, paths_through, tabulate, with_split_scores
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Outcome
from dispreg._solver.problem import Problem
from dispreg._solver.steps import PenalisedStep
from dispreg._typing import Floats
from dispreg._workers import Workers


class Selection(NamedTuple):
    fit: Fit
    lambdas: Pair
    # The penalty that still acts on the fit, if any.
    shrinkage: PenalisedStep | None
    results: dict[str, Any]
    # Set when no pair of the grid could win: how the first of them ended.
    failure_everywhere: Status | None = None
    paths: Sequence[CoefficientPath] = ()
    # Set when a pair that failed was far better than all that did not: how it ended.
    unfinished: Status | None = None


def _make_grid(paths: Paths, given: Sequence[list[float] | None]) -> Grid:
    sequence = paths.lambda_sequence()
    axes = [
        values or sequence[: None if paths.penalises(part) else 1].tolist()
        for part, values in enumerate(given)
    ]
    automatic = [values is None and len(axis) > 1 for values, axis in zip(given, axes, strict=True)]
    return Grid(sequence, (axes[MEAN], axes[DISPERSION]), (automatic[MEAN], automatic[DISPERSION]))


def _choose(exploration: Exploration, held_out: dict[Pair, float]) -> Pair | None:
    """The pair that stays best when solved precisely, if any can win."""
    trials = exploration.trials

    def rank(pair: Pair) -> tuple[int, float]:
        group, value = exploration.rank(trials[pair].reported)
        if held_out and group == 1:
            return (1, held_out[pair]) if np.isfinite(held_out[pair]) else (FAILED, 0.0)
        return group, value

    polished: set[Pair] = set()
    while rank(best := min(trials, key=rank))[0] < FAILED:
        if best in polished:
            return best
        trials[best] = exploration.polished(best, trials[best])
        polished.add(best)
    return None


def _unfinished(exploration: Exploration, held_out: dict[Pair, float]) -> Status | None:
    """How the best pair failed, if it was far better than all that could win."""
    paths, sound, failed = exploration.paths, [np.inf], []
    for pair, trial in exploration.trials.items():
        fit = trial.reported.fit
        if fit.status is Status.EXACT:
            return None
        if fit.status.usable and np.isfinite(held_out.get(pair, 0)):
            sound.append(paths.value(trial.reported))
        elif fit.status.usable or fit.status.was_cut_short:
            failed.append(trial.reported)
    best = min(failed, key=paths.value, default=None)
    if best is None or not paths.criterion.far_better(paths.value(best), min(sound)):
        return None
    # A penalised fit is valued without the surcharge, which may be all of its lead.
    surcharge = paths.criterion.surcharge(paths.problem.resume(best.fit))
    value = paths.value(best._replace(surcharge=surcharge))
    return best.fit.status if paths.criterion.far_better(value, min(sound)) else None


def _retreat(exploration: Exploration, first: Pair) -> Pair:
    """The nearest pair at or above the grid's first whose fit is sound."""
    for pair, rough in sorted(exploration.visited.items()):
        above = pair[MEAN] >= first[MEAN] and pair[DISPERSION] >= first[DISPERSION]
        if above and rough.penalised.status.can_go_on:
            trial = exploration.polished(pair, rough)
            if trial.reported.fit.status.usable:
                exploration.trials[pair] = trial
                return pair
    return first


def without_penalty(outcome: Outcome, choice: CriterionChoice) -> Selection:
    """A fit on every column, recorded as a search of one point."""
    problem, fit = outcome.point.block.problem, outcome.fit
    edf = float(outcome.point.edf().sum())
    value = Criterion.build(problem, choice, fit.columns)(fit.objective, edf)
    results = tabulate(problem, [(0.0, 0.0)], [Trial(fit, ScoredFit(fit, edf))], [value], 0)
    return Selection(fit, (0.0, 0.0), None, results)


def select(
    problem: Problem,
    settings: Settings,
    given: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> Selection:
    """Search the grid. ``given`` has each part's lambdas, falling, or None for automatic ones."""
    n_cells = problem.likelihood.y.size * max(design.stored_width for design in problem.designs)
    workers = workers.for_sample(n_cells, problem.likelihood.response.family, settings.penalty)
    paths = Paths.prepare(problem, settings)
    grid = _make_grid(paths, given)
    if grid.is_single:
        paths = replace(paths, capped=False)
    best = first = (grid.axes[MEAN][0], grid.axes[DISPERSION][0])
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    failure_everywhere = unfinished = None
    if paths.null_fit.status is not Status.CONVERGED:
        trials = {first: Trial(paths.null_fit, ScoredFit(paths.null_fit, paths.null_fit.coef.size))}
    else:
        if splits is not None:
            grid = replace(grid, centre=paths.centre)
            scores = held_out_scores(paths, grid, splits, workers)
            scores = scores or {first: np.full(len(splits), np.nan)}
            sizes = np.array([problem.likelihood.weights[split.test].sum() for split in splits])
            share = problem.likelihood.n * sizes / sizes.sum()
            held_out = {pair: -2 * float(share @ each) for pair, each in scores.items()}
            grid = replace(grid, only=set(scores))
        exploration = Exploration(paths, grid, workers).run()
        trials = exploration.trials
        # A single pair has no rival, so its folds only report on it.
        ranking = {} if grid.is_single else held_out
        if (winner := _choose(exploration, ranking)) is None:
            first = next(iter(trials))
            failure_everywhere, winner = (
                trials[first].reported.fit.status,
                _retreat(exploration, first),
            )
            if winner == first and (grid.is_single or not trials[first].reported.fit.status.usable):
                failure_everywhere = None  # there was no retreat, so the fit's own status tells all
        else:
            unfinished = _unfinished(exploration, ranking)
        best = winner

    def shown(pair: Pair) -> Pair:
        """An automatic lambda with nothing to act on is reported as 0."""
        acts = [bool(given[part]) or paths.penalises(part) for part in (MEAN, DISPERSION)]
        return pair[MEAN] * acts[MEAN], pair[DISPERSION] * acts[DISPERSION]

    values = [
        held_out.get(p, np.nan) if scores else paths.value(t.reported) for p, t in trials.items()
    ]
    chosen = list(trials).index(best)
    results = tabulate(problem, list(map(shown, trials)), list(trials.values()), values, chosen)
    if splits and scores:
        missing = np.full(len(splits), np.nan)
        results = with_split_scores(results, np.array([scores.get(p, missing) for p in trials]))
    penalised, (fit, _, _), _ = trials[best]
    shrinkage = paths.step(best) if fit is penalised else None
    traces = paths_through(problem, trials, best)
    return Selection(fit, shown(best), shrinkage, results, failure_everywhere, traces, unfinished)
