"""A greedy search over both parts' columns, on the criterion itself."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import lapack

from dispreg._linalg.cholesky import cholesky, solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.criteria import Criterion
from dispreg._solver.fit import Status
from dispreg._solver.newton import Limits, Outcome, maximise
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem
from dispreg._solver.steps import NewtonStep
from dispreg._solver.unpenalised import fit_extended
from dispreg._typing import Floats, Indices

# Neither part may show until the other is roughly right, so a few bad steps are tolerated.
# With none, 6 of 155 searches ended on a worse criterion.
_PATIENCE = 4
_TOLERANCE = 2e-2
_AMPLE_ROWS_PER_COLUMN = 20
_AGREEMENT = 0.7


class _Tactic(NamedTuple):
    by_rank: bool  # judge columns by the ranks of the rows' scores
    both_parts: bool  # add to both parts in one step, rather than to the better one


# Under strong heteroscedasticity each is trapped now and then, but seldom on the same sample.
# The first alone doubles the wrong choices on Antoniadis et al.'s normal designs.
_TACTICS = (_Tactic(False, False), _Tactic(True, True), _Tactic(False, True), _Tactic(True, False))


def _normal_scores(score: Floats, information: Floats, share: Floats) -> Floats:
    """Scores with the same order and variance, but normal tails."""
    spread = np.sqrt(information * share)
    standardised = np.nan_to_num(score / spread).astype(np.float32)  # so that repeats tie
    _, group = np.unique(standardised, return_inverse=True)
    mass = np.bincount(group, share)
    return spread * special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12))[group]


def conditional_steps(point: Point, part: int, by_rank: bool = False) -> tuple[Floats, Floats]:
    """For each term of a part, were it added alone: its coefficients, and its score statistic.

    Both are zero for the terms that are in, and for their combinations.
    """
    problem = point.block.problem
    design, kept = problem.designs[part], point.block.designs[part]
    inside, ridge = (
        problem.designs.split(point.block.columns)[part],
        problem.ridge[problem.part_of == part],
    )
    weight = point.row_information[part]
    if by_rank:
        ranked = _normal_scores(point.rows.score[part], weight, problem.likelihood.share)
        (score, _, spread), within = design.moments(ranked, weight)
    else:
        (score, _, spread), within = design.moments_from(point.all_sums[part])
    explained = np.zeros((0, design.size))
    if kept.size:
        shared = kept.cross(design, weight)
        factor = cholesky(shared[:, inside] + np.diag(ridge[inside]))
        if factor is None:
            return np.zeros(design.size), np.zeros(design.size)
        inverse = lapack.dtrtri(factor, lower=True)[0]
        whitened, own = inverse @ shared, point.coef[problem.part_of[point.block.columns] == part]
        score = score - (inverse @ (score[inside] - ridge[inside] * own)) @ whitened
        explained = whitened[design.has_intercept :]
    information = spread**2 - np.square(explained).sum(axis=0)
    step = score / np.where(information > 1e-9 * spread**2, information, np.inf)
    gain = step * score
    for span, gram in zip(design.spans, within, strict=True):
        left = gram - explained[:, span].T @ explained[:, span] + np.diag(ridge[span])
        solved = solve_definite(left + 1e-9 * np.diag(gram.diagonal()), score[span])
        step[span] = 0 if solved is None else solved
        gain[span] = step[span] @ score[span]
    step[inside] = gain[inside] = 0
    return step, problem.likelihood.n * gain


@dataclass(frozen=True)
class _Search:
    criterion: Criterion
    limits: Limits

    def value(self, outcome: Outcome) -> float:
        return self.criterion.value(outcome.point)

    def _candidates(self, point: Point, part: int, by_rank: bool) -> tuple[float, Indices]:
        """A part's best gain, and the leaders of its obvious terms or else of just that one."""
        problem, cost = point.block.problem, self.criterion.cost
        columns = np.flatnonzero(problem.part_of == part)
        gain = conditional_steps(point, part, by_rank)[1]
        open_ = (gain > 0) & (problem.leader[columns] == columns)
        if not open_.any():
            return -np.inf, columns[:0]
        columns = columns[open_]
        gain = gain[open_] - cost * (problem.term_edf[columns] - 1)
        most = float(gain.max())
        # Rounding must not decide between twins: the earlier column wins.
        shortfall, obvious = -(gain / abs(most)).round(9), gain > max(most / 4, 3 * cost)
        # Adding the obvious terms together saves a third of the evaluations on a tall sample.
        if not obvious.any():
            return most, columns[[shortfall.argmin()]]
        order = np.argsort(shortfall[obvious], kind="stable")
        return most, columns[obvious][order[: point.coef.size + 4]]

    def _grown(self, point: Point, batch: Indices) -> Outcome | None:
        """The fit with the whole batch, or failing that with its first column."""
        problem = point.block.problem
        for size in sorted({batch.size, 1}, reverse=True):
            entering = problem.whole_terms(batch[:size])
            edf = problem.count(np.concatenate([point.block.columns, entering]))
            if self.criterion.allows(edf):
                outcome = fit_extended(point, entering, self.limits)
                if outcome.status.usable:
                    return outcome
        return None

    def _forward(self, point: Point, tactic: _Tactic) -> Outcome | None:
        found = [self._candidates(point, part, tactic.by_rank) for part in (MEAN, DISPERSION)]
        bar = min(max(gain for gain, _ in found), self.criterion.cost / 2)
        found.sort(key=lambda each: -each[0])
        batches = [batch for gain, batch in found if batch.size and gain >= bar]
        if tactic.both_parts and batches:
            batches = [np.concatenate(batches)]
        outcomes = filter(None, (self._grown(point, batch) for batch in batches))
        return min(outcomes, key=self.value, default=None)

    def _pruned(self, point: Point) -> Point | None:
        """The point less the columns that do not earn their cost, by Wald's approximation."""
        problem, columns = point.block.problem, point.block.columns
        covariance = solve_definite(point.information("observed"), np.eye(columns.size))
        if covariance is None:
            return None
        coef, keep = point.coef.copy(), np.ones(columns.size, dtype=bool)
        optional = ~np.isin(columns, self.criterion.forced)
        # The approximation is rough: it gives the first column a trial, and must be clear on more.
        bar = 1.5 * self.criterion.cost
        while (keep & optional).any():
            wald = coef**2 / covariance.diagonal()
            for group in point.block.groups:
                solved = solve_definite(covariance[group, group], coef[group])
                wald[group] = np.inf if solved is None else coef[group] @ solved
            wald = np.where(keep & optional, wald / problem.term_edf[columns], np.inf)
            if not problem.likelihood.n * wald.min() < bar:
                break
            for weakest in np.flatnonzero(point.block.leader == point.block.leader[wald.argmin()]):
                along = covariance[weakest] / covariance[weakest, weakest]
                coef -= along * coef[weakest]
                covariance = covariance - np.outer(along, covariance[weakest])
                keep[weakest], bar = False, self.criterion.cost / 4
        return None if keep.all() else problem.block(columns[keep]).at(coef[keep])

    def _backward(self, outcome: Outcome) -> Outcome:
        while (point := self._pruned(outcome.point)) is not None:
            smaller = maximise(point, NewtonStep, self.limits)
            if smaller.status is not Status.CONVERGED or self.value(smaller) >= self.value(outcome):
                break
            outcome = smaller
        return outcome

    def run(self, start: Outcome, tactic: _Tactic) -> Outcome:
        best = current = start
        n_bad_steps = 0
        while n_bad_steps <= _PATIENCE and (grown := self._forward(current.point, tactic)):
            current = grown
            if current.status is Status.EXACT:
                return current
            if self.value(current) < self.value(best):
                best, n_bad_steps = current, 0
            else:
                n_bad_steps += 1
        # Columns taken in the bad steps may have made earlier ones idle: in 6 of 155 searches.
        ends = [best] if current is best else [best, current]
        return min(map(self._backward, ends), key=self.value)


def _agree(first: Outcome, second: Outcome) -> bool:
    leader = first.point.block.problem.leader
    ours, theirs = (np.unique(leader[each.point.block.columns]) for each in (first, second))
    return np.intersect1d(ours, theirs).size >= _AGREEMENT * max(ours.size, theirs.size)


def has_ample_rows(problem: Problem) -> bool:
    """Whether rows are so many that a greedy search is seldom trapped."""
    size = problem.count(np.arange(problem.size)).sum()
    return problem.likelihood.n >= _AMPLE_ROWS_PER_COLUMN * size


def stepwise(start: Outcome, criterion: Criterion, limits: Limits) -> Outcome:
    """Add columns to a converged fit for as long as that helps, then drop the idle ones.

    Where rows are few, further tactics run until one confirms the best result.
    """
    search = _Search(criterion, limits.no_tighter_than(_TOLERANCE))
    ample = has_ample_rows(criterion.problem)
    found: list[Outcome] = []
    for tactic in _TACTICS:
        outcome = search.run(start, tactic)
        if ample or outcome.status is Status.EXACT:
            return outcome
        found = sorted([*found, outcome], key=lambda each: round(search.value(each), 6))
        if any(_agree(found[0], other) for other in found[1:]):
            break
    return found[0]


def failed_step(point: Point, criterion: Criterion, limits: Limits) -> Status | None:
    """How the fit with each part's best further term fails, if it does and is far better."""
    search, problem = _Search(criterion, limits), criterion.problem
    for part in (MEAN, DISPERSION):
        gain, batch = search._candidates(point, part, by_rank=False)
        entering = problem.whole_terms(batch[:1])
        edf = problem.count(np.concatenate([point.block.columns, entering]))
        if criterion.far_better(criterion.cost, gain) and criterion.allows(edf):
            grown, status, _ = fit_extended(point, entering, limits)
            is_better = criterion.far_better(criterion.value(grown), criterion.value(point))
            if status.was_cut_short and is_better:
                return status
    return None
