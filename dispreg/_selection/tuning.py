"""The choice of the lambdas: the mean's and the dispersion's together, and then the shapes'."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._selection.grid import Grid, Lambdas, Pair, Plane, ShapeLine
from dispreg._selection.paths import Paths, Settings
from dispreg._selection.search import GridFits, Standing, Tier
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

# A split holds the training rows, the test rows, and the total weight of the test rows.
Split = tuple[Indices, Indices, float]
# The shape's lambda stays this factor above the value that just keeps a column out, since that
# column may enter once the other parts are shrunk.
_CLEAR_OF_ENTRY = 1.1


class _Point(NamedTuple):
    """A point has the fit at some lambdas, the value that ranks it, and any held-out scores."""

    fit: Fit
    value: float
    scores: Floats | None = None


class _Outcome(NamedTuple):
    """The search of one grid gives these points, of which ``best`` has the lowest standing."""

    points: dict[Lambdas, _Point]
    best: Lambdas
    standing: Standing
    # If a fit that failed was far better than the winner, this is its status.
    unfinished: Status | None = None
    # If no pair could win, this is the status of the fit at the largest lambdas.
    all_failed: Status | None = None
    # An outcome is final if it is as good as the stepwise fit, which no further lambda is expected
    # to beat.
    is_final: bool = False


def _score_split(
    full_sample: Paths, grid: Grid, train: Indices, test: Indices
) -> dict[Pair, float]:
    """Return each pair's held-out log-likelihood per row, or NaN for a fit that failed."""
    held_out = full_sample.problem.rows.take_rows(test)

    def log_likelihood(fit: Fit) -> float:
        evaluation = held_out.take(fit.columns).at(fit.coef)
        return -np.inf if evaluation is None else held_out.log_likelihood(evaluation.objective)

    def scorer(paths: Paths, iterate: Iterate, fit: Fit) -> tuple[float, float]:
        deviance = -2 * log_likelihood(fit)
        return deviance, deviance

    paths = Paths.prepare(full_sample.problem.take_rows(train), full_sample.settings)
    if not paths.null_fit.status.usable:
        return {}
    paths = replace(paths, surface=full_sample.surface)
    fits = GridFits(paths, grid, Workers()).run(scorer).fits
    return {
        pair: log_likelihood(fit) / held_out.n if fit.status.usable else np.nan
        for pair, fit in fits.items()
    }


def _held_out_scores(
    paths: Paths, grid: Grid, splits: Sequence[Split], workers: Workers
) -> dict[Pair, Floats]:
    """Return each split's score, for every pair of lambdas that all the splits reached."""
    jobs = [(grid, train, test) for train, test, _ in splits]
    scores = workers.map("folds", _score_split, paths, jobs, long=True)
    shared = [pair for pair in scores[0] if all(pair in split_scores for split_scores in scores)]
    return {pair: np.array([split_scores[pair] for split_scores in scores]) for pair in shared}


def _search_grid(
    paths: Paths, grid: Grid, splits: Sequence[Split] | None, workers: Workers
) -> _Outcome:
    """Search one grid, by the criterion or, if there are splits, by cross-validation."""
    if grid.is_single:
        paths = replace(paths, capped=False)
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    if splits is not None:
        grid = replace(grid, centre=paths.centre)
        scores = _held_out_scores(paths, grid, splits, workers)
        if not scores:
            largest_pair = grid.axes[0][0], grid.axes[1][0]
            scores = {largest_pair: np.full(len(splits), np.nan)}
        sizes = np.array([size for _, _, size in splits])
        for pair, split_scores in scores.items():
            held_out[pair] = -2 * paths.problem.n * np.average(split_scores, weights=sizes)
        grid = replace(grid, only=set(scores))
    grid_fits = GridFits(paths, grid, workers).run()

    # With a single pair there is nothing to choose, so its held-out scores are only reported.
    ranking = {} if grid.is_single else held_out
    unfinished = None
    all_failed = None
    best = grid_fits.winner(ranking)
    if best is not None:
        unfinished = grid_fits.unfinished_status(ranking)
        standing = grid_fits.standing(best, ranking)
    else:
        first = next(iter(grid_fits.fits))
        status = grid_fits.fits[first].status
        standing = grid_fits.standing(first, ranking)
        best = grid_fits.nearest_usable_pair(first)
        # If the failed fit itself is returned, its own status reports the failure.
        if best != first or (grid_fits.fits[first].status.usable and not grid.is_single):
            all_failed = status

    points = {}
    for pair, fit in grid_fits.fits.items():
        if splits is None:
            point = _Point(fit, paths.criterion(fit))
        else:
            split_scores = scores.get(pair, np.full(len(splits), np.nan))
            point = _Point(fit, held_out.get(pair, np.nan), split_scores)
        points[paths.surface.lambdas(pair)] = point
    is_final = (
        splits is None and paths.refits and not unfinished and grid_fits.matches_stepwise_fit()
    )
    return _Outcome(points, paths.surface.lambdas(best), standing, unfinished, all_failed, is_final)


def _least_shape_lambda(paths: Paths) -> float:
    """Return about the smallest lambda that keeps noise columns out of the shape parameters."""
    if paths.stepwise_fit:
        return _CLEAR_OF_ENTRY * paths.expected_lambdas[SHAPE]
    return math.sqrt(paths.criterion.cost / paths.problem.n)


def _tune(
    paths: Paths,
    user_lambdas: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> _Outcome:
    """Search the lambdas of the mean and the dispersion, and then that of the shape."""
    sequence = paths.lambda_sequence()
    axes = []
    automatic = []
    for axis, values in enumerate(user_lambdas):
        default = sequence if paths.penalises(axis) else sequence[:1]
        axes.append(values or default.tolist())
        automatic.append(values is None and default.size > 1)
    mean, dispersion, shape = axes
    held = mean[0], dispersion[0]

    if paths.null_fit.status is not Status.CONVERGED:
        # No path can start, so the null fit is the only outcome and nothing may outrank it.
        null = paths.null_fit._replace(edf=paths.null_fit.coef.size)
        first = (*held, shape[0])
        points = {first: _Point(null, paths.criterion(null))}
        return _Outcome(points, first, Standing(Tier.EXACT, 0.0))

    is_free = splits is None and not any(user_lambdas)
    plane = Grid(sequence, (mean, dispersion), (automatic[MEAN], automatic[DISPERSION]), is_free)
    outcomes = []
    if not (plane.is_single and paths.penalises(SHAPE)):
        if automatic[SHAPE]:
            surface = Plane(_least_shape_lambda(paths), follows=True)
        else:
            surface = Plane(shape[0])
        on_plane = _search_grid(replace(paths, surface=surface), plane, splits, workers)
        has_shape_choice = len(shape) > 1 and paths.penalises(SHAPE)
        if not has_shape_choice or (automatic[SHAPE] and on_plane.is_final):
            return on_plane
        outcomes.append(on_plane)
        held = surface.pair(on_plane.best)

    line = Grid(sequence, ([min(held)], shape), (False, automatic[SHAPE]))
    outcomes.append(_search_grid(replace(paths, surface=ShapeLine(held)), line, splits, workers))
    best = min(outcomes, key=lambda outcome: outcome.standing)
    points = {}
    for outcome in (*outcomes, best):
        points |= outcome.points
    return best._replace(points=points)


def _effect_cost(paths: Paths, part: int, lambdas: list[float] | None) -> float:
    """Return the fall in deviance that keeps a random effect, given the user's lambdas for it."""
    if not paths.settings.penalty.selects:
        return 0.0
    if lambdas and len(lambdas) == 1:
        # A single lambda stands for a z-score of lambda sqrt(n), whose square is a deviance.
        return paths.problem.n * lambdas[0] ** 2
    return paths.criterion.part_cost(part)


def select(
    problem: Problem,
    settings: Settings,
    user_lambdas: Sequence[list[float] | None],
    splits: Sequence[Split] | None,
    workers: Workers,
) -> Solution:
    """Search the lambdas, and return the best fit with the record of the search.

    ``user_lambdas`` has the falling values of each of the three lambdas, or None for an automatic
    one.
    """
    paths = Paths.prepare(problem, settings)
    outcome = _tune(paths, user_lambdas, splits, workers)
    fits, values, scores = zip(*outcome.points.values(), strict=True)
    # An automatic lambda with nothing to act on is reported as 0.
    is_used = [bool(lambdas) or paths.penalises(axis) for axis, lambdas in enumerate(user_lambdas)]
    reported_lambdas = np.where(is_used, list(outcome.points), 0.0).tolist()
    chosen = list(outcome.points).index(outcome.best)
    split_scores = None if scores[0] is None else np.array(scores)
    attributes = tuning_results(problem, reported_lambdas, fits, values, chosen, split_scores)
    failure = unfinished_message(outcome.unfinished)
    if outcome.all_failed:
        failure = (
            "The fit did not converge at any of the lambdas tried. At the largest, "
            f"{outcome.all_failed.cause} The model returned is the nearest sound one, at "
            f"{lambdas_text(attributes['tuning_results_'], '=', ' and ')}."
        )
    costs = [_effect_cost(paths, part, lambdas) for part, lambdas in enumerate(user_lambdas)]
    return Solution(
        problem,
        fits[chosen],
        forced=np.flatnonzero(settings.factors == 0),
        shrinkage=None if fits[chosen].penalised else paths.step(outcome.best),
        effect_costs=costs,
        failure=failure,
        paths=paths_through(problem, dict(zip(outcome.points, fits, strict=True)), outcome.best),
        attributes=attributes,
    )
