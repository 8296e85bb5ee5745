"""The choice of the lambdas: the mean's and the dispersion's together, and then the shapes'."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._selection.folds import CrossValidation, Split
from dispreg._selection.grid import Grid, Lambdas, Pair, Plane, ShapeLine
from dispreg._selection.paths import Paths, Settings, Standing, Tier
from dispreg._selection.search import GridFits
from dispreg._selection.solution import (
    Solution,
    lambdas_text,
    paths_through,
    tuning_results,
    unfinished_message,
)
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats
from dispreg._workers import Workers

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


def _search_grid(
    paths: Paths, grid: Grid, splits: Sequence[Split] | None, workers: Workers
) -> _Outcome:
    """Search one grid, by the criterion or, if there are splits, by cross-validation."""
    if grid.is_single:
        paths = replace(paths, capped=False)
    scores: dict[Pair, Floats] = {}
    held_out: dict[Pair, float] = {}
    if splits is not None:
        cross_validation = CrossValidation(paths, splits, workers)
        cross_validation.search(replace(grid, centre=paths.centre))
        scores = cross_validation.scores
        if not scores:
            largest_pair = grid.axes[0][0], grid.axes[1][0]
            scores = {largest_pair: np.full(len(splits), np.nan)}
        held_out = {pair: cross_validation.deviance(scores[pair]) for pair in scores}
        grid = replace(grid, only=set(scores), centre=cross_validation.best_pair() or paths.centre)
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


def _has_one_solution(problem: Problem, settings: Settings) -> bool:
    """Return whether a convex penalty acts on the mean alone, so that any start ends alike."""
    layout = problem.layout
    if layout.has_shape or layout.is_dispersion_slope.any() or not problem.rows.is_gradient:
        return False
    sizes = np.linspace(0, 10, 101)
    return bool((np.diff(settings.penalty.derivative(sizes, np.ones(sizes.size))) >= 0).all())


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
    # A convex problem needs no second start. The stepwise search still runs if an information
    # criterion chooses among unpenalised refits, since its own model may then beat them all.
    if (splits is not None or not settings.refit) and _has_one_solution(problem, settings):
        settings = replace(settings, searches_stepwise=False)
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
