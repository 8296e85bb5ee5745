"""The store of rows, which answers the solver with sums over them.

Nothing that ``Rows`` and ``Evaluation`` return to the solver, the searches or the smoother is as
long as the sample. This store keeps the rows in memory.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
from scipy import special

from dispreg._caching import cached_property
from dispreg._kernels.chain import largest_change
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign, Layout, part_pairs
from dispreg._linalg.matrix import ColumnSums, DesignMatrix, Sums
from dispreg._objective.likelihood import Adjustment, Likelihood, RowTerms
from dispreg._parallel import SHORT_PIECE_ROWS, map_pieces, pieces, total
from dispreg._typing import Floats, Indices
from dispreg.families import Limit

# From here on, fresh memory costs more than the rare second evaluation that releasing rows causes.
_MANY_ROWS = 1 << 16
_DIFFERENCE_STEP = 1e-4
_LEAST_DEVIANCE = 1e-4


def _repeats(values: np.ndarray) -> np.ndarray:
    """Each entry that equals an earlier one."""
    ordered = np.sort(values)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _normal_scores(score: Floats, information: Floats, case_weights: Floats) -> Floats:
    """Scores with the same order and variance, but normal tails."""
    sd = np.sqrt(information * case_weights)
    standardised = np.nan_to_num(score / sd).astype(np.float32)  # so that repeats tie
    _, rank = np.unique(standardised, return_inverse=True)
    mass = np.bincount(rank, case_weights)
    return sd * special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12))[rank]


@dataclass(frozen=True)
class Rows:
    """A sample: its design matrices and its likelihood."""

    designs: JointDesign
    likelihood: Likelihood

    # Whether the gradient is the objective's to rounding, wherever there is an objective.
    is_exact: ClassVar[bool] = True

    @property
    def effect_keys(self) -> list[tuple[int, str]]:
        """The part and the label of each random effect."""
        return []

    @property
    def layout(self) -> Layout:
        return self.designs.layout

    @property
    def n(self) -> float:
        """The total weight."""
        return self.likelihood.n

    @property
    def n_rows(self) -> int:
        return self.likelihood.y.size

    @property
    def is_gradient(self) -> bool:
        return self.likelihood.is_gradient

    @property
    def has_exact_information(self) -> bool:
        """Whether an evaluation is the same with ``exact_information`` as without."""
        return self.is_gradient and self.is_exact and not self.likelihood.family.guesses_information

    @property
    def n_chances(self) -> int:
        """How many of the last parts are the chance of an end of y's range."""
        return len(self.likelihood.response.family.chance_parameters)

    @property
    def weights_show_change(self) -> bool:
        return self.likelihood.weights_show_change

    @property
    def rounding_error(self) -> float:
        return self.likelihood.rounding_error

    @property
    def n_cells(self) -> int:
        """About how many numbers a copy would hold."""
        return self.n_rows * max(design.stored_width for design in self.designs)

    def log_likelihood(self, objective: float) -> float:
        return self.likelihood.total(objective)

    def take(self, columns: Indices) -> "Rows":
        return Rows(self.designs.take(columns), self.likelihood)

    def take_rows(self, rows: Indices) -> "Rows":
        return Rows(self.designs.take_rows(rows), self.likelihood.take_rows(rows))

    def with_likelihood(self, **changes: Any) -> Self:
        return replace(self, likelihood=replace(self.likelihood, **changes))

    def at(self, coef: Floats) -> "Evaluation | None":
        """None where the objective is not finite."""
        likelihood = self.likelihood
        cut = likelihood.pieces(SHORT_PIECE_ROWS)
        if not cut or not self.designs.is_cheap_to_cut:
            terms = likelihood.evaluate(*self.designs.predictors(coef))
            return None if terms is None else Evaluation(self, coef, terms)
        out = RowTerms.empty(len(self.designs), self.n_rows)

        def visit(piece: tuple[slice, Likelihood]) -> tuple[float, list[Sums]]:
            """The gradient's sums are made now, while the piece is in the cache."""
            span, designs = piece[0], self.designs.take_rows(piece[0])
            objective = likelihood.fill(piece, designs.predictors(coef), out)
            return objective, designs.sums(out.score[:, span], out.information[:, span])

        objective, sums = total(visit, cut)
        if not math.isfinite(objective):
            return None
        return Evaluation(self, coef, out._replace(objective=objective), sums)

    def weighted_gram(self, weights: Sequence[Floats] | Floats) -> Floats:
        if self.n_rows <= SHORT_PIECE_ROWS or not self.designs.is_cheap_to_cut:
            return self.designs.gram(list(weights))
        spans = pieces(self.n_rows, SHORT_PIECE_ROWS)
        return total(lambda s: self.designs.take_rows(s).gram([w[s] for w in weights]), spans)

    def column_products(self, part: int) -> Floats:
        """The average product of each pair of a part's columns."""
        return self.designs[part].cross(self.designs[part], self.likelihood.case_weights)

    def fingerprints(self, part: int) -> tuple[Floats, Floats]:
        """Two numbers that only a part's copies of a column share, and the columns' scales."""
        design, case_weights = self.designs[part], self.likelihood.case_weights
        found = []
        for probe in np.random.default_rng(0).standard_normal((2, self.n_rows)):
            probe -= design.has_intercept * (case_weights @ probe)
            score, _, scale, _ = design.column_sums(case_weights * probe, case_weights)
            found.append(np.abs(score) / np.where(scale > 0, scale, 1) * np.sqrt(self.n_rows))
        return np.array(found), scale

    @cached_property
    def n_distinct(self) -> tuple[int, int]:
        """The number of distinct rows, without and with their y."""
        mixtures = [d.predict(np.cos(np.arange(d.size) + d.size)) for d in self.designs]
        prints = np.round(sum(np.pi**part * each for part, each in enumerate(mixtures)), 10)
        tied = np.isin(prints, _repeats(prints))
        with_y = prints[tied] + 1j * self.likelihood.y[tied]
        return prints.size - _repeats(with_y.real).size, prints.size - _repeats(with_y).size

    def constant_start(self) -> Floats:
        """The coefficients nearest to constant parameters."""
        likelihood, mean, parts = self.likelihood, self.designs[MEAN], self.layout.parts
        coef = np.zeros(self.layout.size)
        level = likelihood.initial_mean_predictor()
        if mean.has_intercept:
            coef[0] = level
        elif mean.size:
            totals = mean.column_sums(likelihood.case_weights, likelihood.case_weights).score
            coef[parts[MEAN]] = np.linalg.lstsq(self.column_products(MEAN), level * totals, None)[0]
        eta = mean.predict(coef[parts[MEAN]])
        for part in range(DISPERSION, len(parts)):
            if self.designs[part].size:
                coef[parts[part].start] = likelihood.initial_predictor(part, eta)
        return coef

    def for_start(self, coef: Floats, n_coefficients: int) -> tuple["Rows", float, float]:
        """The mean alone under scores with one root; the phi that they hold, and its predictor."""
        mean, response = self.designs[MEAN], self.likelihood.response
        mu = response.mean_link.inverse(mean.predict(coef) + self.likelihood.offset)
        easier, phi = self.likelihood.for_start(mu, n_coefficients)
        empty = replace(self.designs[DISPERSION].take(np.arange(0)), has_intercept=False)
        return Rows(JointDesign([mean, empty]), easier), phi, easier.response.dispersion_offset


class Evaluation:
    """Rows at given coefficients. Sums are per unit of weight, and are made when needed."""

    def __init__(
        self, rows: Rows, coef: Floats, terms: RowTerms, sums: list[Sums] | None = None
    ) -> None:
        self.rows, self.coef = rows, coef
        self.objective = terms.objective
        self.row_information = terms.information
        self._terms: RowTerms | None = terms
        self._sums = sums

    @property
    def terms(self) -> RowTerms:
        if self._terms is None:
            again = self.rows.at(self.coef)
            assert again is not None
            self._terms = again.terms._replace(information=self.row_information)
        return self._terms

    def release(self) -> None:
        """Make room for the next evaluation. The rows are evaluated again if they are needed."""
        if self.row_information.shape[1] >= _MANY_ROWS:
            self._terms = None

    @property
    def plain_objective(self) -> float:
        """Without any adjustment for REML."""
        if (adjustment := self.rows.likelihood.adjustment) is None:
            return self.objective
        return self.objective - float(np.sum(adjustment.score * self.predictors()[DISPERSION:]))

    def moved(self, coef: Floats) -> "Evaluation | None":
        return self.rows.at(coef)

    def nudged(self, coef: Floats) -> Self:
        """Standing for coefficients so near that nothing else differs but by rounding."""
        near = copy(self)
        near.coef = coef
        return near

    def on(self, rows: Rows, coef: Floats) -> "Evaluation":
        """The same values of the rows, summed over other columns."""
        return Evaluation(rows, coef, self.terms)

    def predictor(self, part: int) -> Floats:
        return self.rows.designs[part].predict(self.coef[self.rows.layout.parts[part]])

    def predictors(self) -> list[Floats]:
        return list(map(self.predictor, range(len(self.rows.designs))))

    def free_design(self, part: int) -> DesignMatrix:
        """The rows whose quadratic form in the coefficients' covariance gives a leverage."""
        return self.rows.designs[part]

    def _own_sums(self) -> list[Sums]:
        if self._sums is None:
            self._sums = self.rows.designs.sums(self.terms.score, self.row_information)
        return self._sums

    def gradient(self) -> Floats:
        return np.concatenate([sums[0][0] for sums in self._own_sums()])

    def column_sums(self, part: int, by_rank: bool = False) -> ColumnSums:
        """``by_rank`` gives the rows' scores normal tails first."""
        design, weight = self.rows.designs[part], self.row_information[part]
        if not by_rank:
            return design.centred(self._own_sums()[part])
        score = _normal_scores(self.terms.score[part], weight, self.rows.likelihood.case_weights)
        return design.column_sums(score, weight)

    @cached_property
    def total_information(self) -> Floats:
        """Each part's. Intercepts' sums already hold it."""
        if not all(self.rows.layout.intercepts):
            return self.row_information.sum(axis=1)
        return np.array([sums[0][1, 0] for sums in self._own_sums()])

    def information(self, kind: str) -> Floats:
        """The "observed" or the "expected" one. Robust scores have only the second."""
        is_observed = kind == "observed" and self.rows.is_gradient
        return self.rows.weighted_gram(self.terms.observed if is_observed else self.terms.expected)

    def score_products(self) -> Floats:
        """The scores' covariance. A sampling weight enters it squared, and a count once."""
        likelihood, score = self.rows.likelihood, self.terms.score
        scaled = score * (likelihood.n if likelihood.is_sampled else 1 / likelihood.case_weights)
        return self.rows.weighted_gram([score[a] * scaled[b] for a, b in part_pairs(len(score))])

    def barrier_sums(self) -> Floats | None:
        """What the barrier adds to the mean's gradient, if it is in force in any row."""
        information = self.row_information[MEAN]
        score = self.rows.likelihood.barrier_scores(self.predictors, information)
        return (
            None if score is None else self.rows.designs[MEAN].column_sums(score, information).score
        )

    def limit_sums(self) -> Iterator[tuple[int, Limit, float, Floats]]:
        """For each limit in force: its part, the mean cost, and its curvature times each column."""
        likelihood = self.rows.likelihood
        if self.rows.layout.has_shape:
            for part, limit, cost in likelihood.limits_reached(self.predictors()):
                curvature = likelihood.case_weights * cost[3]
                sums = self.rows.designs[part].column_sums(curvature, self.row_information[part])
                yield part, limit, float(likelihood.case_weights @ cost[0]), sums.score

    def part_information(self, part: int, other: Rows | None = None) -> Floats:
        """One part's expected information, or that between its columns and those of other rows."""
        design = self.rows.designs[part]
        return design.cross((other or self.rows).designs[part], self.row_information[part])

    def weight_change(self, after: "Evaluation") -> float:
        """The largest relative change in a row's information."""
        old, new, totals = self.row_information, after.row_information, self.total_information
        spans = pieces(old.shape[1])
        return max(map_pieces(lambda s: largest_change(old[:, s], new[:, s], totals), spans))

    def largest_working_residual(self) -> float:
        """Of the mean, on the scale of its predictor."""
        if self.rows.likelihood.scores_vanish_far_from_y(self.predictors):
            return math.inf
        score, information = self.terms.score[MEAN], self.row_information[MEAN]
        return float(np.max(np.abs(score) / np.where(score == 0, 1, information)))

    def information_ratio(self) -> float:
        """The largest information that a row has on the mean, over that of a typical row."""
        likelihood = self.rows.likelihood
        per_row = self.row_information[MEAN] / likelihood.case_weights
        typical = np.median(per_row[likelihood.informative_rows])
        return float(per_row.max() / (typical or np.inf))

    def most_precise_predictors(self) -> list[float]:
        """Each part's, at the row with the most information on the mean."""
        row = np.argmax(self.row_information[MEAN])
        return [float(each[row]) for each in self.predictors()]

    def at_constant_dispersion(self) -> tuple["Evaluation | None", float]:
        """With all but the mean averaged; and the mean squared change in log information."""
        likelihood = self.rows.likelihood
        eta, *others = self.predictors()
        level = [np.full_like(each, likelihood.case_weights @ each) for each in others]
        if (terms := likelihood.evaluate(eta, *level)) is None:
            return None, 0.0
        change = np.log(self.row_information[MEAN] / terms.information[MEAN])
        return Evaluation(self.rows, self.coef, terms), float(likelihood.case_weights @ change**2)

    def deviance(self, part: int) -> float:
        """The mean's scaled deviance, or for another part the gamma deviance of its rows."""
        deviances = self.rows.likelihood.scaled_deviances(*self.predictors())
        if part != MEAN:
            deviances = deviances - 1 - np.log(np.maximum(deviances, _LEAST_DEVIANCE))
        return float(self.rows.likelihood.weights @ deviances)

    def restricted(self, rows: Rows, covariance: Floats) -> Rows | None:
        """Rows whose other parts have REML's score, given the inverse of the mean's information.

        That score is the derivative of -log det(X'WX) / 2 along each row's predictor. Were a shape
        parameter left out, it would undo the dispersion's adjustment, and both would run away.
        """
        likelihood, design = rows.likelihood, self.free_design(MEAN)
        predictors, falls = self.predictors(), []
        slopes = likelihood.parameters(*predictors).derivatives[::2]
        for part, own in enumerate(predictors[DISPERSION:], DISPERSION):
            step = max(_DIFFERENCE_STEP, likelihood.least_difference_step) / np.abs(slopes[part])
            above, below = (
                likelihood.evaluate(*predictors[:part], own + move, *predictors[part + 1 :])
                for move in (step, -step)
            )
            if above is None or below is None:
                return None
            falls.append(np.log(below.information[MEAN] / above.information[MEAN]) / (2 * step))
        leverage = self.row_information[MEAN] * design.row_products(covariance, design)
        fall = np.nan_to_num(np.array(falls))
        kept = np.maximum(1 - leverage / likelihood.weights, 1e-6)
        return rows.with_likelihood(adjustment=Adjustment(leverage * fall / (2 * rows.n), kept))
