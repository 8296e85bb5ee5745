"""The search for the subset of terms with the best criterion.

Forward passes add terms to the null model. From any fit, moves that add, drop or swap one or two
terms are ranked by a quadratic model of the likelihood, and the promising ones are fitted.
"""

import heapq
from collections.abc import Iterator, Sequence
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
from dispreg._solver.unpenalised import fit_extended, fit_from_scratch
from dispreg._typing import Floats, Indices


class _Pass(NamedTuple):
    """A forward pass may judge terms by the ranks of the rows' scores, or by the scores themselves.

    In one step it may add terms to all the parts ``together``, or only to the best part.
    """

    by_rank: bool
    together: bool


# A forward pass tolerates this many steps that do not improve the criterion, because effects in the
# mean and in the dispersion can each stay hidden until the other part is roughly right. With none,
# 6 of 155 searches ended on a worse criterion.
_PATIENCE = 4
# Forward passes are tried in this order. Under strong heteroscedasticity each kind ends in a local
# optimum now and then, but seldom on the same sample. The first alone doubles the wrong choices on
# Antoniadis et al.'s normal designs. Without the last two, 1 of 14 cross-validations there lost
# every term of the mean.
_PASSES = (
    _Pass(by_rank=False, together=False),
    _Pass(by_rank=True, together=True),
    _Pass(by_rank=False, together=True),
    _Pass(by_rank=True, together=False),
)
# Two forward passes confirm each other if they share this fraction of their terms.
_AGREEMENT = 0.7
# With this many rows per candidate coefficient, a second forward pass doubles the work and finds
# nothing better.
_AMPLE_ROWS_PER_COLUMN = 20
# Moves from a fit consider only this many absent terms, those with the best score statistics,
# because the number of moves grows as its square.
_MOST_ABSENT_TERMS = 40
# Only this many of the most promising moves from one fit are queued, which bounds the work.
_MOST_MOVES = 30
# The search over moves ends once this many in a row have failed to improve the best criterion.
_MOST_IDLE_MOVES = 40
# The quadratic model's prediction of a change in deviance is assumed to be wrong by up to this
# fraction. With no such allowance, 2 of 100 searches ended on another model.
_QUADRATIC_ERROR = 0.3
# A move is tried if it may come within this fraction of a coefficient's cost of the best criterion.
# With no margin, 8 of 100 searches ended on another model.
_MARGIN = 0.6
# A forward step is fitted only to this tolerance, in information units, since its fit serves only
# to choose the next term.
_FORWARD_TOLERANCE = 0.02
# A move is fitted to this many standard errors, which leaves an error of about 0.01 in the
# deviance.
_MOVE_ACCURACY = 0.1


def has_ample_rows(problem: Problem) -> bool:
    """Return whether rows are so many that a greedy search seldom ends in a local optimum."""
    return problem.n >= _AMPLE_ROWS_PER_COLUMN * problem.count(np.arange(problem.size)).sum()


def _agree(first: Iterate, second: Iterate) -> bool:
    group_of = first.problem.layout.group_of
    first_terms = np.unique(group_of[first.columns])
    second_terms = np.unique(group_of[second.columns])
    n_shared = np.intersect1d(first_terms, second_terms).size
    return n_shared >= _AGREEMENT * max(first_terms.size, second_terms.size)


def conditional_steps(iterate: Iterate, part: int, by_rank: bool = False) -> tuple[Floats, Floats]:
    """Return the coefficients and the score statistic of each group of a part, if added alone.

    Both are zero for a group that is in the fit already, or is a linear combination of such groups.
    """
    problem = iterate.problem
    layout = iterate.problem.layout
    part_columns = layout.parts[part]
    active = iterate.layout.parts[part]
    inside = iterate.columns[active] - part_columns.start
    ridge = problem.ridge[part_columns]
    score, _, scale, groups = iterate.candidates.column_sums(part, by_rank)
    explained = np.zeros((0, score.size))
    if inside.size:
        cross_information = iterate.evaluation.part_information(part, problem.rows)
        factor = cholesky(cross_information[:, inside] + np.diag(ridge[inside]))
        if factor is None:
            return np.zeros(score.size), np.zeros(score.size)
        inverse = lapack.dtrtri(factor, lower=True)[0]
        whitened = inverse @ cross_information
        active_score = score[inside] - ridge[inside] * iterate.coef[active]
        score = score - inverse @ active_score @ whitened
        explained = whitened[layout.intercepts[part] :]
    information = scale**2 - np.square(explained).sum(axis=0)
    step = score / np.where(information > 1e-9 * scale**2, information, np.inf)
    gain = step * score
    part_groups = [g for g in layout.groups if part_columns.start <= g.start < part_columns.stop]
    for group, sums in zip(part_groups, groups, strict=True):
        span = slice(group.start - part_columns.start, group.stop - part_columns.start)
        if span.start in inside:
            step[span] = 0
            gain[span] = 0
            continue
        gram = sums.centred()
        conditional_information = (
            gram - explained[:, span].T @ explained[:, span] + np.diag(ridge[span])
        )
        # A tiny ridge keeps the matrix definite if the fit already spans part of the group.
        jitter = 1e-9 * np.diag(gram.diagonal())
        group_step = solve_definite(conditional_information + jitter, score[span])
        step[span] = 0 if group_step is None else group_step
        gain[span] = step[span] @ score[span]
    step[inside] = 0
    gain[inside] = 0
    return step, problem.n * gain


@dataclass(frozen=True)
class _Neighbourhood:
    """A neighbourhood holds the models that add, drop or swap one or two terms of a fit.

    ``wide`` is that fit with the candidate groups added at zero, and ``inside`` has the positions
    of the fit's own columns in it. To toggle a column is to add it if absent, or drop it if
    present.
    """

    wide: Iterate
    inside: Indices

    @classmethod
    def around(cls, iterate: Iterate, drops_only: bool) -> "_Neighbourhood":
        if drops_only:
            return cls(iterate, np.arange(iterate.coef.size))
        layout = iterate.problem.layout
        outside = np.setdiff1d(layout.group_of, layout.group_of[iterate.columns])
        if outside.size > _MOST_ABSENT_TERMS:
            parts = range(len(layout.parts))
            gain = np.concatenate([conditional_steps(iterate, part)[1] for part in parts])
            outside = outside[np.argsort(-gain[outside], kind="stable")[:_MOST_ABSENT_TERMS]]
        wide = iterate.extended(layout.whole_groups(outside))
        return cls(wide, np.flatnonzero(np.isin(wide.columns, iterate.columns)))

    def _sweep(self) -> tuple[Floats, Floats] | None:
        """Sweep the information matrix and the gradient on the fit's own columns.

        The result (A, z) is such that toggling the columns T changes the deviance per row by -z_T'
        A_TT^-1 z_T.
        """
        information = self.wide.information("expected")
        inside = self.inside
        covariance = solve_definite(information[np.ix_(inside, inside)], np.eye(inside.size))
        if covariance is None:
            return None
        regression = covariance @ information[inside]
        gradient = self.wide.gradient
        matrix = information - information[inside].T @ regression
        matrix[inside] = regression
        matrix[:, inside] = regression.T
        matrix[np.ix_(inside, inside)] = -covariance
        vector = gradient - gradient[inside] @ regression
        vector[inside] = self.wide.coef[inside] + covariance @ gradient[inside]
        return matrix, vector

    def moves(self, costs: Floats) -> Iterator[tuple[float, Indices]]:
        """Yield the most promising moves first.

        Each comes as a lower bound on its change in the criterion, and the positions in ``wide`` of
        the columns that the model then has.
        """
        swept = self._sweep()
        if swept is None:
            return
        matrix, vector = swept
        wide = self.wide
        group_of = wide.layout.group_of
        n = wide.problem.n
        groups = np.unique(group_of[costs[wide.columns] > 0])
        is_present = np.zeros(vector.size, dtype=bool)
        is_present[self.inside] = True
        # A group of columns is reduced to one direction, that of its own Newton step, so that every
        # move involves at most two numbers.
        directions = 1.0 * (group_of[:, None] == groups)
        for span in wide.layout.groups:
            block = matrix[span, span] * (-1 if is_present[span.start] else 1)
            group_step = solve_definite(block + 1e-9 * np.diag(block.diagonal()), vector[span])
            directions[span] *= (vector[span] if group_step is None else group_step)[:, None]
        a = directions.T @ matrix @ directions
        z = vector @ directions
        diagonal = a.diagonal()
        floor = 1e-9 * (directions**2).T @ wide.information("expected").diagonal()
        # The deviance changes by -n z^2 / a if one group is toggled, and by -n z' A^-1 z, with the
        # 2 x 2 inverse written out, if two are. A collinear move gets NaN, which sorts last.
        single = np.where(is_present[groups] | (diagonal > floor), -n * z**2 / diagonal, np.nan)
        squares = np.outer(z**2, diagonal)
        product = np.outer(diagonal, diagonal)
        determinant = product - a**2
        change = -n * (squares + squares.T - 2 * a * np.outer(z, z)) / determinant
        change[np.abs(determinant) <= 1e-9 * np.abs(product)] = np.nan
        np.fill_diagonal(change, single)
        price = np.where(is_present[groups], -1, 1) * costs[wide.columns[groups]]
        optimistic_change = change - _QUADRATIC_ERROR * np.abs(change)
        bound = optimistic_change + np.add.outer(price, price) - np.diag(price)
        first, second = np.triu_indices(groups.size)
        bound = bound[first, second]
        for move in np.argsort(bound.round(7), kind="stable")[:_MOST_MOVES]:
            toggled = (group_of == groups[first[move]]) | (group_of == groups[second[move]])
            yield bound[move], np.flatnonzero(is_present ^ toggled)

    def start(self, positions: Indices) -> Iterate | None:
        """Return the maximum of the quadratic model on some of the columns, as a warm start."""
        wide = self.wide
        information = self.wide.information("expected")
        target = (information @ wide.coef + wide.gradient)[positions]
        coef = solve_definite(information[np.ix_(positions, positions)], target)
        if coef is None:
            return None
        start = Iterate.at(wide.problem, wide.columns[positions], coef)
        return start or Iterate.at(wide.problem, wide.columns[positions], wide.coef[positions])


@dataclass(frozen=True)
class SubsetSearch:
    """This search looks for the subset of terms that minimises one criterion."""

    criterion: Criterion
    limits: Limits

    def _best_additions(self, iterate: Iterate, part: int, by_rank: bool) -> tuple[float, Indices]:
        """Return a part's largest score statistic, and the groups to add to that part next."""
        problem = iterate.problem
        cost = self.criterion.cost
        columns = np.flatnonzero(problem.layout.part_of == part)
        gain = conditional_steps(iterate, part, by_rank)[1]
        is_candidate = (gain > 0) & (problem.layout.group_of[columns] == columns)
        if not is_candidate.any():
            return -np.inf, columns[:0]
        columns = columns[is_candidate]
        # Each gain is put on the scale of a single coefficient's, in a part whose tail is right.
        tail_factor = self.criterion.part_cost(part) / cost
        n_costs = problem.group_edf[columns] * self.criterion.category_shares[columns]
        gain = gain[is_candidate] / tail_factor - cost * (n_costs - 1)
        best_gain = float(gain.max())
        # Gains are rounded, so that of two identical columns the earlier wins whatever the rounding
        # error.
        order = np.argsort(-(gain / abs(best_gain)).round(9), kind="stable")
        # Terms with a clearly large gain are added together, which saves a third of the evaluations
        # on a sample with many rows.
        n_obvious = np.count_nonzero(gain > max(best_gain / 4, 3 * cost))
        batch_size = np.clip(n_obvious, 1, iterate.coef.size + 4)
        return best_gain, columns[order[:batch_size]]

    def _fit_with(self, iterate: Iterate, groups: Indices, limits: Limits) -> Iterate | None:
        """Return the fit with more groups, or None if it would be too large for the sample."""
        entering = iterate.problem.entering(iterate.columns, groups)
        edf = iterate.problem.count(np.concatenate([iterate.columns, entering]))
        return fit_extended(iterate, entering, limits) if self.criterion.allows(edf) else None

    def _step_forward(self, iterate: Iterate, by_rank: bool, together: bool) -> Iterate | None:
        """Take one forward step, in all parts together or in the part where it helps most."""
        parts = range(len(iterate.layout.parts))
        by_part = [self._best_additions(iterate, part, by_rank) for part in parts]
        by_part.sort(key=lambda candidates: -candidates[0])
        # A part whose best term gains under half a coefficient's cost is tried only if no other
        # part does better.
        best_gain = by_part[0][0]
        least_gain = min(best_gain, self.criterion.cost / 2)
        batches = [batch for gain, batch in by_part if batch.size and gain >= least_gain]
        if together and batches:
            batches = [np.concatenate(batches)]
        limits = self.limits.roughly(_FORWARD_TOLERANCE)
        fits = (self._fit_with(iterate, batch, limits) for batch in batches)
        usable_fits = (fit for fit in fits if fit and fit.status.usable)
        return min(usable_fits, key=self.criterion.value, default=None)

    def _forward_pass(self, null: Iterate, by_rank: bool, together: bool) -> list[Iterate]:
        """Return the best fit of a forward pass, followed by its last if that is another."""
        best = null
        last = null
        n_bad_steps = 0
        while n_bad_steps <= _PATIENCE:
            larger = self._step_forward(last, by_rank, together)
            if larger is None:
                break
            last = larger
            if last.status is Status.EXACT:
                return [last]
            n_bad_steps += 1
            if self.criterion.value(last) < self.criterion.value(best):
                best = last
                n_bad_steps = 0
        # The last fit is kept too, because columns added after the best fit may have made earlier
        # ones redundant. That happened in 6 of 155 searches.
        return [best, last] if n_bad_steps else [best]

    def improve(self, seeds: Sequence[Iterate], drops_only: bool = False) -> Iterate:
        """Return the best fit that a best-first search over moves reaches from converged fits."""
        criterion = self.criterion
        problem = self.criterion.problem
        limits = self.limits.roughly(_MOVE_ACCURACY / np.sqrt(problem.n))
        margin = 0 if drops_only else _MARGIN * criterion.cost
        seeds_by_support = {seed.fit.support: seed for seed in seeds}
        best = min(seeds, key=self._rank)
        best_value = criterion.value(best)
        tried_supports = set(seeds_by_support)
        queue: list[tuple[float, int, _Neighbourhood, Indices]] = []
        tie_breaker = count()
        n_idle = 0

        def expand(iterate: Iterate, value: float) -> None:
            neighbourhood = _Neighbourhood.around(iterate, drops_only)
            for bound, positions in neighbourhood.moves(criterion.group_costs):
                if not value + bound < best_value + margin:
                    break
                priority = round(value + bound, 6)
                heapq.heappush(queue, (priority, next(tie_breaker), neighbourhood, positions))

        for seed in seeds_by_support.values():
            expand(seed, criterion.value(seed))
        while queue and queue[0][0] < best_value + margin and n_idle < _MOST_IDLE_MOVES:
            _, _, neighbourhood, positions = heapq.heappop(queue)
            columns = neighbourhood.wide.columns[positions]
            support = np.sort(columns).tobytes()
            if support in tried_supports:
                continue
            tried_supports.add(support)
            if problem.missing_parents(columns).size:
                continue
            n_idle += 1
            if not criterion.allows(problem.count(columns)):
                continue
            start = neighbourhood.start(positions)
            if start is None:
                continue
            neighbour = maximise(start, limits)
            if neighbour.status is not Status.CONVERGED:
                continue
            value = criterion.value(neighbour)
            if value < best_value - 1e-4:
                best = neighbour
                best_value = value
                n_idle = 0
                if drops_only:
                    # The next drop is judged from the new best fit, so older fits are let go.
                    queue.clear()
            if value <= best_value + 2 * margin:
                expand(neighbour, value)
        return best

    def stepwise(self, null: Iterate) -> Iterate:
        """Return the best subset that forward passes find from a converged fit.

        The shape parameters of that fit may hold the search at a lower local maximum. So the chosen
        columns are also fitted from scratch, and the search is repeated if that is far better.
        """
        best = self._best_pass(null)
        if best.layout.has_shape and best.status is Status.CONVERGED:
            fresh = fit_from_scratch(best.problem, np.sort(best.columns), self.limits)
            is_converged = fresh.status is Status.CONVERGED
            if is_converged and self.criterion.far_better(self._rank(fresh), self._rank(best)):
                return self._best_pass(fresh)
        return best

    def _best_pass(self, null: Iterate) -> Iterate:
        """Return the best result of the forward passes, after dropping redundant terms.

        Where rows are few, passes are made until one confirms the best result.
        """
        results: list[Iterate] = []
        for by_rank, together in _PASSES:
            ends = self._forward_pass(null, by_rank, together)
            if ends[0].status is Status.EXACT:
                return ends[0]
            pruned = (self.improve([end], drops_only=True) for end in ends)
            results.append(min(pruned, key=self._rank))
            results.sort(key=self._rank)
            best, *rivals = results
            if has_ample_rows(null.problem) or any(_agree(best, rival) for rival in rivals):
                break
        return results[0]

    def _rank(self, iterate: Iterate) -> float:
        """Return the criterion, rounded so that noise does not decide between equal fits."""
        return round(self.criterion.value(iterate), 6)

    def failed_step(self, iterate: Iterate) -> Status | None:
        """Return the status of a fit with one more term that is far better but did not converge."""
        criterion = self.criterion
        for part in range(len(iterate.layout.parts)):
            gain, batch = self._best_additions(iterate, part, by_rank=False)
            if not criterion.far_better(criterion.cost, gain):
                continue
            larger = self._fit_with(iterate, batch[:1], self.limits)
            if larger is None or not larger.status.was_cut_short:
                continue
            if criterion.far_better(criterion.value(larger), criterion.value(iterate)):
                return larger.status
        return None
