"""The choice of the lambdas: the mean's and the dispersion's together, and then the shapes'."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._selection.grid import Grid, Lambdas, Pair, Plane, ShapeLine
from dispreg._selection.paths import Paths, Settings
from dispreg._selection.search import GridFits
from dispreg._selection.solution import (
    Solution,
    lambdas_text,
    paths_through,
    tuning_results,
    unfinished_message,
)
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers

# The training and the test rows, and the total weight of the second.
Split = tuple[Indices, Indices, float]
# The lambda that just keeps a column out may let it in once the other parts are shrunk.
_CLEAR_OF_ENTRY = 1.1


class _Point(NamedTuple):
    """A fit, what the lambdas are chosen by, and any score on each split."""

    fit: Fit
    value: float
    scores: Floats | None = None


class _Outcome(NamedTuple):
    """The points of one grid and the best. Of two outcomes, the lower ``standing`` is better."""

    points: dict[Lambdas, _Point]
    best: Lambdas
    standing: tuple[int, float]
    # How a far better fit failed; or, where none could win, how the one at the largest lambdas did.
    unfinished: Status | None = None
    all_failed: Status | None = None
    # Whether the best is as good as the stepwise fit, which no further lambda is expected to beat.
    is_final: bool = False


def _score_split(whole: Paths, grid: Grid, train: Indices, test: Indices) -> dict[Pair, float]:
    """Each pair's held-out log-likelihood per row, or NaN for a fit that failed."""
    held_out = whole.problem.rows.take_rows(test)

    def log_likelihood(fit: Fit) -> float:
        evaluation = held_out.take(fit.columns).at(fit.coef)
        return -np.inf if evaluation is None else held_out.log_likelihood(evaluation.objective)

    def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
        deviance = -2 * log_likelihood(fit)
        return deviance, deviance

    paths = Paths.prepare(whole.problem.take_rows(train), whole.settings)
    if not paths.null_fit.status.usable:
        return {}
    fits = GridFits(replace(paths, surface=whole.surface), grid, Workers()).run(scorer).fits
    return {
        p: log_likelihood(f) / held_out.n if f.status.usable else np.nan for p, f in fits.items()
    }


def _held_out_scores(
    paths: Paths, grid: Grid, splits: Sequence[Split], workers: Workers
) -> dict[Pair, Floats]:
    """Each split's score for every pair that all splits reached."""
    jobs = [(grid, train, test) for train, test, _ in splits]
    scores = workers.map("folds", _score_split, paths, jobs, long=True)
    shared = [pair for pair in scores[0] if all(pair in each for each in scores)]
    return {pair: np.array([each[pair] for each in scores]) for pair in shared}


def _search(paths: Paths, grid: Grid, splits: Sequence[Split] | None, workers: Workers) -> _Outcome:
    if grid.is_single:
        paths = replace(paths, capped=False)
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    if splits is not None:
        grid = replace(grid, centre=paths.centre)
        first = grid.axes[0][0], grid.axes[1][0]
        scores = _held_out_scores(paths, grid, splits, workers) or {
            first: np.full(len(splits), np.nan)
        }
        sizes = np.array([size for _, _, size in splits])
        held_out = {
            p: -2 * paths.problem.n * np.average(s, weights=sizes) for p, s in scores.items()
        }
        grid = replace(grid, only=set(scores))
    found = GridFits(paths, grid, workers).run()
    ranking = {} if grid.is_single else held_out  # a single pair's folds only report on it
    unfinished = all_failed = None
    if best := found.winner(ranking):
        unfinished, standing = found.unfinished(ranking), found.standing(best, ranking)
    else:
        first = next(iter(found.fits))
        status, standing = found.fits[first].status, found.standing(first, ranking)
        best = found.nearest_sound(first)
        # Where no other pair was taken, the fit's own status tells all.
        if best != first or (found.fits[first].status.usable and not grid.is_single):
            all_failed = status
    points = {
        paths.surface.lambdas(pair): _Point(fit, paths.criterion(fit))
        if splits is None
        else _Point(fit, held_out.get(pair, np.nan), scores.get(pair, np.full(len(splits), np.nan)))
        for pair, fit in found.fits.items()
    }
    is_final = splits is None and paths.refits and not unfinished and found.is_matched()
    return _Outcome(points, paths.surface.lambdas(best), standing, unfinished, all_failed, is_final)


def _tune(
    paths: Paths,
    given: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> _Outcome:
    sequence = paths.lambda_sequence()
    mean, dispersion, shape = axes = [
        values or sequence[: None if paths.penalises(axis) else 1].tolist()
        for axis, values in enumerate(given)
    ]
    automatic = [values is None and len(axis) > 1 for values, axis in zip(given, axes, strict=True)]
    held, null = (mean[0], dispersion[0]), paths.null_fit
    if null.status is not Status.CONVERGED:
        first, null = (*held, shape[0]), null._replace(edf=null.coef.size)
        return _Outcome({first: _Point(null, paths.criterion(null))}, first, (0, 0.0))
    is_free = splits is None and not any(given)
    plane = Grid(sequence, (mean, dispersion), (automatic[MEAN], automatic[DISPERSION]), is_free)
    outcomes = []
    if not (plane.is_single and paths.penalises(SHAPE)):
        surface = Plane(shape[0])
        if automatic[SHAPE]:  # it stops where it keeps noise out
            least = math.sqrt(paths.criterion.cost / paths.problem.n)
            least = _CLEAR_OF_ENTRY * paths.expected_lambdas[SHAPE] if paths.stepwise_fit else least
            surface = Plane(least, follows=True)
        found = _search(replace(paths, surface=surface), plane, splits, workers)
        if len(shape) == 1 or not paths.penalises(SHAPE) or (automatic[SHAPE] and found.is_final):
            return found
        outcomes, held = [found], surface.pair(found.best)
    line = Grid(sequence, ([min(held)], shape), (False, automatic[SHAPE]))
    outcomes.append(_search(replace(paths, surface=ShapeLine(held)), line, splits, workers))
    best = min(outcomes, key=lambda each: each.standing)
    points = {key: point for each in (*outcomes, best) for key, point in each.points.items()}
    return best._replace(points=points)


def select(
    problem: Problem,
    settings: Settings,
    given: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> Solution:
    """Search the lambdas. ``given`` has each one's values, falling, or None for automatic ones."""
    paths = Paths.prepare(problem, settings)
    found = _tune(paths, given, splits, workers)
    fits, values, scores = zip(*found.points.values(), strict=True)
    # An automatic lambda with nothing to act on is reported as 0.
    acts = [bool(own) or paths.penalises(axis) for axis, own in enumerate(given)]
    attributes = tuning_results(
        problem,
        (np.array(list(found.points)) * acts).tolist(),
        fits,
        values,
        chosen := list(found.points).index(found.best),
        None if scores[0] is None else np.array(scores),
    )
    failure = unfinished_message(found.unfinished)
    if found.all_failed:
        failure = (
            "The fit did not converge at any of the lambdas tried. At the largest, "
            f"{found.all_failed.cause} The model returned is the nearest sound one, at "
            f"{lambdas_text(attributes['tuning_results_'], '=', ' and ')}."
        )
    # A single lambda stands for a z-score of lambda sqrt(n), whose square is a deviance.
    costs = [
        settings.penalty.selects
        * (problem.n * own[0] ** 2 if own and len(own) == 1 else paths.criterion.cost)
        for own in given
    ]
    return Solution(
        problem,
        fits[chosen],
        forced=np.flatnonzero(settings.factors == 0),
        shrinkage=None if fits[chosen].penalised else paths.step(found.best),
        effect_costs=costs,
        failure=failure,
        paths=paths_through(problem, dict(zip(found.points, fits, strict=True)), found.best),
        attributes=attributes,
    )
