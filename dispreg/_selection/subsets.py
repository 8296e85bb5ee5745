"""The search for the subset of terms with the best criterion."""

import heapq
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from dispreg._linalg.cholesky import cholesky, solve_definite
from dispreg._selection.criteria import Criterion
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits, Problem, Status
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


def conditional_steps(iterate: Iterate, part: int, by_rank: bool = False) -> tuple[Floats, Floats]:
    """For each group of a part, were it added alone: its coefficients, and its score statistic.

    Both are zero for the groups that are in, and for their combinations.
    """
    problem, layout = iterate.problem, iterate.problem.layout
    own, active = layout.parts[part], iterate.layout.parts[part]
    inside, ridge = iterate.columns[active] - own.start, problem.ridge[own]
    score, _, scale, groups = iterate.candidates.column_sums(part, by_rank)
    explained = np.zeros((0, score.size))
    if inside.size:
        shared = iterate.evaluation.part_information(part, problem.rows)
        factor = cholesky(shared[:, inside] + np.diag(ridge[inside]))
        if factor is None:
            return np.zeros(score.size), np.zeros(score.size)
        inverse = lapack.dtrtri(factor, lower=True)[0]
        whitened = inverse @ shared
        score = score - inverse @ (score[inside] - ridge[inside] * iterate.coef[active]) @ whitened
        explained = whitened[layout.intercepts[part] :]
    information = scale**2 - np.square(explained).sum(axis=0)
    step = score / np.where(information > 1e-9 * scale**2, information, np.inf)
    gain = step * score
    spans = [g for g in layout.groups if own.start <= g.start < own.stop]
    for group, sums in zip(spans, groups, strict=True):
        span = slice(group.start - own.start, group.stop - own.start)
        if span.start in inside:
            step[span] = gain[span] = 0
            continue
        gram = sums.centred()
        left = gram - explained[:, span].T @ explained[:, span] + np.diag(ridge[span])
        solved = solve_definite(left + 1e-9 * np.diag(gram.diagonal()), score[span])
        step[span] = 0 if solved is None else solved
        gain[span] = step[span] @ score[span]
    step[inside] = gain[inside] = 0
    return step, problem.n * gain


@dataclass(frozen=True)
class _Search:
    criterion: Criterion
    limits: Limits

    def value(self, outcome: Iterate) -> float:
        return self.criterion.value(outcome)

    def _candidates(self, iterate: Iterate, part: int, by_rank: bool) -> tuple[float, Indices]:
        """A part's best gain, and the leaders of its obvious terms or else of just that one."""
        problem, cost = iterate.problem, self.criterion.cost
        columns = np.flatnonzero(problem.layout.part_of == part)
        gain = conditional_steps(iterate, part, by_rank)[1]
        open_ = (gain > 0) & (problem.layout.group_of[columns] == columns)
        if not open_.any():
            return -np.inf, columns[:0]
        columns = columns[open_]
        gain = gain[open_] - cost * (problem.group_edf[columns] - 1)
        most = float(gain.max())
        # Rounding must not decide between twins: the earlier column wins.
        shortfall, obvious = -(gain / abs(most)).round(9), gain > max(most / 4, 3 * cost)
        # Adding the obvious terms together saves a third of the evaluations on a tall sample.
        if not obvious.any():
            return most, columns[[shortfall.argmin()]]
        order = np.argsort(shortfall[obvious], kind="stable")
        return most, columns[obvious][order[: iterate.coef.size + 4]]

    def _grown(self, iterate: Iterate, batch: Indices) -> Iterate | None:
        """The fit with the whole batch, or failing that with its first column."""
        problem = iterate.problem
        for size in sorted({batch.size, 1}, reverse=True):
            entering = problem.layout.whole_groups(batch[:size])
            edf = problem.count(np.concatenate([iterate.columns, entering]))
            if self.criterion.allows(edf):
                outcome = fit_extended(iterate, entering, self.limits)
                if outcome.status.usable:
                    return outcome
        return None

    def _forward(self, iterate: Iterate, tactic: _Tactic) -> Iterate | None:
        found = [
            self._candidates(iterate, part, tactic.by_rank)
            for part in range(len(iterate.layout.parts))
        ]
        bar = min(max(gain for gain, _ in found), self.criterion.cost / 2)
        found.sort(key=lambda each: -each[0])
        batches = [batch for gain, batch in found if batch.size and gain >= bar]
        if tactic.both_parts and batches:
            batches = [np.concatenate(batches)]
        outcomes = filter(None, (self._grown(iterate, batch) for batch in batches))
        return min(outcomes, key=self.value, default=None)

    def _pruned(self, iterate: Iterate) -> Iterate | None:
        """The point less the columns that do not earn their cost, by Wald's approximation."""
        problem, columns = iterate.problem, iterate.columns
        covariance = solve_definite(iterate.information("observed"), np.eye(columns.size))
        if covariance is None:
            return None
        coef, keep = iterate.coef.copy(), np.ones(columns.size, dtype=bool)
        optional = ~np.isin(columns, self.criterion.forced)
        # The approximation is rough: it gives the first column a trial, and must be clear on more.
        bar = 1.5 * self.criterion.cost
        while (keep & optional).any():
            wald = coef**2 / covariance.diagonal()
            for group in iterate.layout.groups:
                solved = solve_definite(covariance[group, group], coef[group])
                wald[group] = np.inf if solved is None else coef[group] @ solved
            wald = np.where(keep & optional, wald / problem.group_edf[columns], np.inf)
            if not problem.n * wald.min() < bar:
                break
            for weakest in np.flatnonzero(
                iterate.layout.group_of == iterate.layout.group_of[wald.argmin()]
            ):
                along = covariance[weakest] / covariance[weakest, weakest]
                coef -= along * coef[weakest]
                covariance = covariance - np.outer(along, covariance[weakest])
                keep[weakest], bar = False, self.criterion.cost / 4
        return None if keep.all() else Iterate.at(problem, columns[keep], coef[keep])

    def _backward(self, outcome: Iterate) -> Iterate:
        while (iterate := self._pruned(outcome)) is not None:
            smaller = maximise(iterate, self.limits)
            if smaller.status is not Status.CONVERGED or self.value(smaller) >= self.value(outcome):
                break
            outcome = smaller
        return outcome

    def run(self, start: Iterate, tactic: _Tactic) -> Iterate:
        best = current = start
        n_bad_steps = 0
        while n_bad_steps <= _PATIENCE and (grown := self._forward(current, tactic)):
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


def _agree(first: Iterate, second: Iterate) -> bool:
    leader = first.problem.layout.group_of
    ours, theirs = (np.unique(leader[each.columns]) for each in (first, second))
    return np.intersect1d(ours, theirs).size >= _AGREEMENT * max(ours.size, theirs.size)


def has_ample_rows(problem: Problem) -> bool:
    """Whether rows are so many that a greedy search is seldom trapped."""
    size = problem.count(np.arange(problem.size)).sum()
    return problem.n >= _AMPLE_ROWS_PER_COLUMN * size


def stepwise(start: Iterate, criterion: Criterion, limits: Limits) -> Iterate:
    """Add columns to a converged fit for as long as that helps, then drop the idle ones.

    Where rows are few, further tactics run until one confirms the best result.
    """
    search = _Search(criterion, limits.no_tighter_than(_TOLERANCE))
    ample = has_ample_rows(criterion.problem)
    found: list[Iterate] = []
    for tactic in _TACTICS:
        outcome = search.run(start, tactic)
        if ample or outcome.status is Status.EXACT:
            return outcome
        found = sorted([*found, outcome], key=lambda each: round(search.value(each), 6))
        if any(_agree(found[0], other) for other in found[1:]):
            break
    return found[0]


def failed_step(iterate: Iterate, criterion: Criterion, limits: Limits) -> Status | None:
    """How the fit with each part's best further term fails, if it does and is far better."""
    search, problem = _Search(criterion, limits), criterion.problem
    for part in range(len(iterate.layout.parts)):
        gain, batch = search._candidates(iterate, part, by_rank=False)
        entering = problem.layout.whole_groups(batch[:1])
        edf = problem.count(np.concatenate([iterate.columns, entering]))
        if criterion.far_better(criterion.cost, gain) and criterion.allows(edf):
            grown = fit_extended(iterate, entering, limits)
            status = grown.status
            is_better = criterion.far_better(criterion.value(grown), criterion.value(iterate))
            if status.was_cut_short and is_better:
                return status
    return None


_MOST_OUTSIDERS = 40
_MOST_MOVES = 30
# The share by which the quadratic model may be wrong about a change in the likelihood.
_DOUBT = 0.3
# Moves are tried up to this share of a coefficient's cost above the best. With none, 8 of 100
# searches ended elsewhere.
_MARGIN = 0.6
_IDLE = 40
_ACCURACY = 0.1


@dataclass(frozen=True)
class _Neighbourhood:
    """``wide`` is a fit with the likeliest other terms added at zero."""

    wide: Iterate
    inside: Indices

    @classmethod
    def around(cls, iterate: Iterate) -> "_Neighbourhood":
        problem = iterate.problem
        outside = np.setdiff1d(problem.layout.group_of, problem.layout.group_of[iterate.columns])
        if outside.size > _MOST_OUTSIDERS:
            gain = np.concatenate(
                [conditional_steps(iterate, part)[1] for part in range(len(iterate.layout.parts))]
            )
            outside = outside[np.argsort(-gain[outside], kind="stable")[:_MOST_OUTSIDERS]]
        wide = iterate.extended(problem.layout.whole_groups(outside))
        return cls(wide, np.flatnonzero(np.isin(wide.columns, iterate.columns)))

    def _swept(self) -> tuple[Floats, Floats] | None:
        """(A, z) such that toggling the columns T changes the deviance by -z_T' A_TT^-1 z_T."""
        information, inside = self.wide.information("expected"), self.inside
        covariance = solve_definite(information[np.ix_(inside, inside)], np.eye(inside.size))
        if covariance is None:
            return None
        regression, gradient = covariance @ information[inside], self.wide.gradient
        matrix = information - information[inside].T @ regression
        matrix[inside], matrix[:, inside] = regression, regression.T
        matrix[np.ix_(inside, inside)] = -covariance
        vector = gradient - gradient[inside] @ regression
        vector[inside] = self.wide.coef[inside] + covariance @ gradient[inside]
        return matrix, vector

    def moves(self, costs: Floats) -> Iterator[tuple[float, Indices]]:
        """The hoped-for change in the criterion, and the columns after the move."""
        if (swept := self._swept()) is None:
            return
        (matrix, vector), block = swept, self.wide
        leaders = np.unique(block.layout.group_of[costs[block.columns] > 0])
        # A group is judged along the one direction that matters most.
        directions = 1.0 * (block.layout.group_of[:, None] == leaders)
        for group in block.layout.groups:
            best = np.linalg.lstsq(matrix[group, group], vector[group], rcond=None)[0]
            directions[group] *= best[:, None]
        a, z = directions.T @ matrix @ directions, vector @ directions
        own, n = a.diagonal(), block.problem.n
        floor = 1e-9 * (directions**2).T @ self.wide.information("expected").diagonal()
        is_in = np.isin(leaders, self.inside)
        single = np.where(is_in | (own > floor), -n * z**2 / own, np.nan)
        both = np.outer(z**2, own)
        determinant = np.outer(own, own) - a**2
        double = -n * (both + both.T - 2 * a * np.outer(z, z)) / determinant
        double[np.abs(determinant) <= 1e-9 * np.abs(np.outer(own, own))] = np.nan
        np.fill_diagonal(double, single)
        price = np.where(is_in, -1, 1) * costs[block.columns[leaders]]
        hope = double - _DOUBT * np.abs(double) + np.add.outer(price, price) - np.diag(price)
        first, second = np.triu_indices(leaders.size)
        hope, present = hope[first, second], np.isin(np.arange(vector.size), self.inside)
        for move in np.argsort(hope.round(7), kind="stable")[:_MOST_MOVES]:
            toggled = (block.layout.group_of == leaders[first[move]]) | (
                block.layout.group_of == leaders[second[move]]
            )
            yield hope[move], np.flatnonzero(present ^ toggled)

    def start(self, places: Indices) -> Iterate | None:
        """The quadratic model's maximum on some of the columns."""
        wide, information = self.wide, self.wide.information("expected")
        target = (information @ wide.coef + wide.gradient)[places]
        coef = solve_definite(information[np.ix_(places, places)], target)
        columns = wide.columns[places]
        return (
            None
            if coef is None
            else Iterate.at(wide.problem, columns, coef)
            or Iterate.at(wide.problem, columns, wide.coef[places])
        )


def refine(seeds: list[Iterate], criterion: Criterion, limits: Limits) -> Iterate:
    """The best fit found from some converged ones."""
    problem, margin = criterion.problem, _MARGIN * criterion.cost
    limits = limits.no_tighter_than(_ACCURACY / np.sqrt(problem.n))
    best = min(seeds, key=lambda seed: criterion.value(seed))
    lowest, seen = criterion.value(best), {seed.fit.support for seed in seeds}
    queue: list[tuple[float, int, _Neighbourhood, Indices]] = []
    order, n_idle = count(), 0

    def expand(iterate: Iterate, value: float) -> None:
        around = _Neighbourhood.around(iterate)
        for hope, places in around.moves(criterion.group_costs):
            if not value + hope < lowest + margin:
                break
            heapq.heappush(queue, (round(value + hope, 6), next(order), around, places))

    for seed in {seed.fit.support: seed for seed in seeds}.values():
        expand(seed, criterion.value(seed))
    while queue and queue[0][0] < lowest + margin and n_idle < _IDLE:
        _, _, around, places = heapq.heappop(queue)
        columns = around.wide.columns[places]
        if (support := np.sort(columns).tobytes()) in seen:
            continue
        seen.add(support)
        n_idle += 1
        if not criterion.allows(problem.count(columns)) or not (start := around.start(places)):
            continue
        outcome = maximise(start, limits)
        if outcome.status is not Status.CONVERGED:
            continue
        value = criterion.value(outcome)
        if value < lowest - 1e-4:
            best, lowest, n_idle = outcome, value, 0
        if value < lowest + 2 * margin:
            expand(outcome, value)
    return best
