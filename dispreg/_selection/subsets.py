"""The search for the subset of terms with the best criterion.

Forward passes add terms to the null model. From any fit, moves that add, drop or swap one or two
terms are ranked by a quadratic model of the likelihood, and the promising ones are fitted.
"""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from scipy.linalg import lapack

from dispreg._linalg.cholesky import cholesky, solve_definite
from dispreg._selection.criteria import Criterion
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits, Problem, Status
from dispreg._solver.unpenalised import fit_extended, fit_from_scratch
from dispreg._typing import Floats, Indices

# Neither part may show until the other is roughly right, so a few bad steps are tolerated.
# With none, 6 of 155 searches ended on a worse criterion.
_PATIENCE = 4
# Whether a pass judges terms by the ranks of the rows' scores, and adds to all parts at once.
# Under strong heteroscedasticity each is trapped now and then, but seldom on the same sample. The
# first alone doubles the wrong choices on Antoniadis et al.'s normal designs; without the last two,
# 1 of 14 cross-validations there lost the whole mean.
_PASSES = (False, False), (True, True), (False, True), (True, False)
_AGREEMENT = 0.7  # the fraction of their terms that two passes must share
# From here on a second forward pass doubles the work, and finds nothing better.
_AMPLE_ROWS_PER_COLUMN = 20
# Limits on the work around one fit, and on the moves tried since the last gain.
_MOST_OUTSIDERS = 40
_MOST_MOVES = 30
_MOST_IDLE_MOVES = 40
# The fraction by which the quadratic model may be wrong about a change in the likelihood.
# With none, 2 of 100 searches ended elsewhere.
_DOUBT = 0.3
# Moves are tried up to this fraction of a coefficient's cost above the best. With none, 8 of 100
# searches ended elsewhere.
_MARGIN = 0.6
# The tolerance of a forward step's fit in information units, and of a move's in standard errors.
_FORWARD_TOLERANCE = 0.02
_MOVE_ACCURACY = 0.1


def has_ample_rows(problem: Problem) -> bool:
    """Whether rows are so many that a greedy search is seldom trapped."""
    return problem.n >= _AMPLE_ROWS_PER_COLUMN * problem.count(np.arange(problem.size)).sum()


def _agree(first: Iterate, second: Iterate) -> bool:
    group_of = first.problem.layout.group_of
    ours, theirs = (np.unique(group_of[each.columns]) for each in (first, second))
    return np.intersect1d(ours, theirs).size >= _AGREEMENT * max(ours.size, theirs.size)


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
class _Neighbourhood:
    """The models one move from a fit. ``wide`` is that fit with other groups added at zero."""

    wide: Iterate
    inside: Indices

    @classmethod
    def around(cls, iterate: Iterate, drops_only: bool) -> "_Neighbourhood":
        if drops_only:
            return cls(iterate, np.arange(iterate.coef.size))
        layout = iterate.problem.layout
        outside = np.setdiff1d(layout.group_of, layout.group_of[iterate.columns])
        if outside.size > _MOST_OUTSIDERS:
            parts = range(len(layout.parts))
            gain = np.concatenate([conditional_steps(iterate, part)[1] for part in parts])
            outside = outside[np.argsort(-gain[outside], kind="stable")[:_MOST_OUTSIDERS]]
        wide = iterate.extended(layout.whole_groups(outside))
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
        """A lower bound on each move's change in the criterion, and the places that it leaves."""
        if (swept := self._swept()) is None:
            return
        (matrix, vector), wide = swept, self.wide
        group_of, n = wide.layout.group_of, wide.problem.n
        groups = np.unique(group_of[costs[wide.columns] > 0])
        present = np.zeros(vector.size, dtype=bool)
        present[self.inside] = True
        # A group is judged along the one direction that matters most.
        directions = 1.0 * (group_of[:, None] == groups)
        for own in wide.layout.groups:
            block = matrix[own, own] * (-1 if present[own.start] else 1)
            best = solve_definite(block + 1e-9 * np.diag(block.diagonal()), vector[own])
            directions[own] *= (vector[own] if best is None else best)[:, None]
        a, z = directions.T @ matrix @ directions, vector @ directions
        diagonal = a.diagonal()
        floor = 1e-9 * (directions**2).T @ wide.information("expected").diagonal()
        single = np.where(present[groups] | (diagonal > floor), -n * z**2 / diagonal, np.nan)
        both, product = np.outer(z**2, diagonal), np.outer(diagonal, diagonal)
        double = -n * (both + both.T - 2 * a * np.outer(z, z)) / (product - a**2)
        double[np.abs(product - a**2) <= 1e-9 * np.abs(product)] = np.nan
        np.fill_diagonal(double, single)
        price = np.where(present[groups], -1, 1) * costs[wide.columns[groups]]
        bound = double - _DOUBT * np.abs(double) + np.add.outer(price, price) - np.diag(price)
        first, second = np.triu_indices(groups.size)
        bound = bound[first, second]
        for move in np.argsort(bound.round(7), kind="stable")[:_MOST_MOVES]:
            toggled = (group_of == groups[first[move]]) | (group_of == groups[second[move]])
            yield bound[move], np.flatnonzero(present ^ toggled)

    def start(self, places: Indices) -> Iterate | None:
        """The quadratic model's maximum on some of the columns."""
        wide, information = self.wide, self.wide.information("expected")
        target = (information @ wide.coef + wide.gradient)[places]
        if (coef := solve_definite(information[np.ix_(places, places)], target)) is None:
            return None
        start = Iterate.at(wide.problem, wide.columns[places], coef)
        return start or Iterate.at(wide.problem, wide.columns[places], wide.coef[places])


@dataclass(frozen=True)
class SubsetSearch:
    """The search under one criterion."""

    criterion: Criterion
    limits: Limits

    def _candidates(self, iterate: Iterate, part: int, by_rank: bool) -> tuple[float, Indices]:
        """A part's best gain, and its obvious groups or else just that one."""
        problem, cost = iterate.problem, self.criterion.cost
        columns = np.flatnonzero(problem.layout.part_of == part)
        gain = conditional_steps(iterate, part, by_rank)[1]
        is_open = (gain > 0) & (problem.layout.group_of[columns] == columns)
        if not is_open.any():
            return -np.inf, columns[:0]
        columns = columns[is_open]
        gain = gain[is_open] - cost * (problem.group_edf[columns] - 1)
        most = float(gain.max())
        # Rounding must not decide between twins: the earlier column wins.
        order = np.argsort(-(gain / abs(most)).round(9), kind="stable")
        # Adding the obvious terms together saves a third of the evaluations on a tall sample.
        n_obvious = np.count_nonzero(gain > max(most / 4, 3 * cost))
        return most, columns[order[: np.clip(n_obvious, 1, iterate.coef.size + 4)]]

    def _with(self, iterate: Iterate, groups: Indices, limits: Limits) -> Iterate | None:
        """The fit with more groups, if the sample can carry them."""
        entering = iterate.problem.entering(iterate.columns, groups)
        edf = iterate.problem.count(np.concatenate([iterate.columns, entering]))
        return fit_extended(iterate, entering, limits) if self.criterion.allows(edf) else None

    def _grown(self, iterate: Iterate, by_rank: bool, together: bool) -> Iterate | None:
        """One forward step: in all parts together, or else in the one where it helps most."""
        parts = range(len(iterate.layout.parts))
        found = sorted((self._candidates(iterate, k, by_rank) for k in parts), key=lambda c: -c[0])
        # A part that promises little is tried only if it is the best.
        bar = min(found[0][0], self.criterion.cost / 2)
        batches = [batch for gain, batch in found if batch.size and gain >= bar]
        if together and batches:
            batches = [np.concatenate(batches)]
        limits = self.limits.no_tighter_than(_FORWARD_TOLERANCE)
        fits = filter(None, (self._with(iterate, batch, limits) for batch in batches))
        return min((f for f in fits if f.status.usable), key=self.criterion.value, default=None)

    def _forward(self, null: Iterate, by_rank: bool, together: bool) -> list[Iterate]:
        """The best fit of a forward pass, and its last."""
        best = last = null
        n_bad_steps = 0
        while n_bad_steps <= _PATIENCE and (grown := self._grown(last, by_rank, together)):
            if (last := grown).status is Status.EXACT:
                return [last]
            n_bad_steps += 1
            if self.criterion.value(last) < self.criterion.value(best):
                best, n_bad_steps = last, 0
        # Columns taken in the bad steps may have made earlier ones idle: in 6 of 155 searches.
        return [best, last] if n_bad_steps else [best]

    def improved(self, seeds: Sequence[Iterate], drops_only: bool = False) -> Iterate:
        """The best fit that moves reach from some converged ones."""
        criterion, problem = self.criterion, self.criterion.problem
        limits = self.limits.no_tighter_than(_MOVE_ACCURACY / np.sqrt(problem.n))
        margin = 0 if drops_only else _MARGIN * criterion.cost
        distinct = {seed.fit.support: seed for seed in seeds}
        best = min(seeds, key=self._rank)
        lowest, seen = criterion.value(best), set(distinct)
        queue: list[tuple[float, int, _Neighbourhood, Indices]] = []
        order, n_idle = count(), 0

        def expand(iterate: Iterate, value: float) -> None:
            around = _Neighbourhood.around(iterate, drops_only)
            for bound, places in around.moves(criterion.group_costs):
                if not value + bound < lowest + margin:
                    break
                heapq.heappush(queue, (round(value + bound, 6), next(order), around, places))

        for seed in distinct.values():
            expand(seed, criterion.value(seed))
        while queue and queue[0][0] < lowest + margin and n_idle < _MOST_IDLE_MOVES:
            _, _, around, places = heapq.heappop(queue)
            columns = around.wide.columns[places]
            if (support := np.sort(columns).tobytes()) in seen:
                continue
            seen.add(support)
            if problem.missing_parents(columns).size:
                continue
            n_idle += 1
            if not criterion.allows(problem.count(columns)) or not (start := around.start(places)):
                continue
            if (moved := maximise(start, limits)).status is not Status.CONVERGED:
                continue
            value = criterion.value(moved)
            if value < lowest - 1e-4:
                best, lowest, n_idle = moved, value, 0
                if drops_only:  # the next drop is judged from here, and old fits can go
                    queue.clear()
            if value <= lowest + 2 * margin:
                expand(moved, value)
        return best

    def stepwise(self, null: Iterate) -> Iterate:
        """The search from a converged fit.

        That fit's shape parameters may hold it at a lower maximum, which a fresh start leaves.
        """
        found = self._best_pass(null)
        if found.layout.has_shape and found.status is Status.CONVERGED:
            fresh = fit_from_scratch(found.problem, np.sort(found.columns), self.limits)
            if fresh.status is Status.CONVERGED and self.criterion.far_better(
                self._rank(fresh), self._rank(found)
            ):
                return self._best_pass(fresh)
        return found

    def _best_pass(self, null: Iterate) -> Iterate:
        """The best end of the forward passes, each less its idle terms.

        Where rows are few, passes are made until one confirms the best result.
        """
        found: list[Iterate] = []
        for by_rank, together in _PASSES:
            ends = self._forward(null, by_rank, together)
            if ends[0].status is Status.EXACT:
                return ends[0]
            found.append(
                min((self.improved([end], drops_only=True) for end in ends), key=self._rank)
            )
            found.sort(key=self._rank)
            if has_ample_rows(null.problem) or any(_agree(found[0], other) for other in found[1:]):
                break
        return found[0]

    def _rank(self, iterate: Iterate) -> float:
        """The criterion, rounded so that noise does not decide between equal fits."""
        return round(self.criterion.value(iterate), 6)

    def failed_step(self, iterate: Iterate) -> Status | None:
        """How the fit with a part's best further term fails, if it does and is far better."""
        criterion = self.criterion
        for part in range(len(iterate.layout.parts)):
            gain, batch = self._candidates(iterate, part, by_rank=False)
            if not criterion.far_better(criterion.cost, gain):
                continue
            grown = self._with(iterate, batch[:1], self.limits)
            is_better = grown and criterion.far_better(
                criterion.value(grown), criterion.value(iterate)
            )
            if grown and is_better and grown.status.was_cut_short:
                return grown.status
        return None
