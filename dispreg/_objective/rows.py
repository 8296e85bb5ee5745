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

# With this many rows, an old evaluation's arrays are released before the next is made. Fresh memory
# then costs more than the rare second evaluation that releasing them causes.
_MANY_ROWS = 1 << 16
# REML differentiates the mean's information by central differences with this step, in log(phi) or a
# shape's predictor. Their truncation error is of the order of its square.
_DIFFERENCE_STEP = 1e-4
# A row's leverage counts as at most this. A row that decides a coefficient alone has a leverage of
# 1 and a score of 0, and their ratio would be rounding error.
_MOST_LEVERAGE = 0.9
# A row's deviance is raised to this before its logarithm is taken, so that a zero residual does not
# make the dispersion's deviance infinite.
_LEAST_DEVIANCE = 1e-4


def _repeats(values: np.ndarray) -> np.ndarray:
    """Return each entry that equals an earlier one."""
    ordered = np.sort(values)
    return ordered[1:][ordered[1:] == ordered[:-1]]


def _normal_scores(score: Floats, information: Floats, case_weights: Floats) -> Floats:
    """Return scores with the same order and variance as the given ones, but with normal tails."""
    sd = np.sqrt(information * case_weights)
    # Single precision makes the scores of repeated rows tie, in spite of rounding errors.
    standardised = np.nan_to_num(score / sd).astype(np.float32)
    _, rank = np.unique(standardised, return_inverse=True)
    mass = np.bincount(rank, case_weights)
    return sd * special.ndtri(np.clip(np.cumsum(mass) - mass / 2, 1e-12, 1 - 1e-12))[rank]


@dataclass(frozen=True)
class Rows:
    """This store holds a sample in memory, as its design matrices and its likelihood."""

    designs: JointDesign
    likelihood: Likelihood

    # This says whether the gradient agrees with the objective to rounding error, if there is an
    # objective. Under Laplace's approximation it does not.
    is_exact: ClassVar[bool] = True

    @property
    def effect_keys(self) -> list[tuple[int, str]]:
        """Return the part and the label of each band of random effects."""
        return []

    def count_variances(self, key: tuple[int, str] | None = None) -> int:
        """Count the variances and correlations of the random effects, or of one term's."""
        return 0

    @property
    def layout(self) -> Layout:
        return self.designs.layout

    @property
    def n(self) -> float:
        """Return the total weight of the rows."""
        return self.likelihood.n

    @property
    def n_rows(self) -> int:
        return self.likelihood.y.size

    @property
    def is_gradient(self) -> bool:
        return self.likelihood.is_gradient

    @property
    def has_exact_information(self) -> bool:
        """Return whether an evaluation is the same with ``exact_information`` as without."""
        return self.is_gradient and self.is_exact and not self.likelihood.family.guesses_information

    @property
    def n_chances(self) -> int:
        """Return how many of the last parts model the chance that y is at an end of its range."""
        return len(self.likelihood.response.family.chance_parameters)

    @property
    def weights_show_change(self) -> bool:
        return self.likelihood.weights_show_change

    @property
    def rounding_error(self) -> float:
        return self.likelihood.rounding_error

    @property
    def n_cells(self) -> int:
        """Return about how many numbers a copy of the store would hold."""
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
        """Evaluate the rows at these coefficients. Return None if the objective is not finite."""
        likelihood = self.likelihood
        row_pieces = likelihood.pieces(SHORT_PIECE_ROWS)
        if not row_pieces or not self.designs.is_cheap_to_cut:
            terms = likelihood.evaluate(*self.designs.predictors(coef))
            return None if terms is None else Evaluation(self, coef, terms)
        out = RowTerms.empty(len(self.designs), self.n_rows)

        def evaluate_piece(piece: tuple[slice, Likelihood]) -> tuple[float, list[Sums]]:
            """Evaluate a piece, and make the gradient's sums while it is in the CPU's cache."""
            span, _ = piece
            designs = self.designs.take_rows(span)
            objective = likelihood.fill(piece, designs.predictors(coef), out)
            return objective, designs.sums(out.score[:, span], out.information[:, span])

        objective, sums = total(evaluate_piece, row_pieces)
        if not math.isfinite(objective):
            return None
        return Evaluation(self, coef, out._replace(objective=objective), sums)

    def weighted_gram(self, weights: Sequence[Floats] | Floats) -> Floats:
        if self.n_rows <= SHORT_PIECE_ROWS or not self.designs.is_cheap_to_cut:
            return self.designs.gram(list(weights))
        spans = pieces(self.n_rows, SHORT_PIECE_ROWS)

        def piece_gram(span: slice) -> Floats:
            return self.designs.take_rows(span).gram([weight[span] for weight in weights])

        return total(piece_gram, spans)

    def column_products(self, part: int) -> Floats:
        """Return the average product of each pair of a part's columns."""
        return self.designs[part].cross(self.designs[part], self.likelihood.case_weights)

    def fingerprints(self, part: int) -> tuple[Floats, Floats]:
        """Return two numbers per column that only its copies share, and the columns' scales."""
        design = self.designs[part]
        case_weights = self.likelihood.case_weights
        fingerprints = []
        for probe in np.random.default_rng(0).standard_normal((2, self.n_rows)):
            if design.has_intercept:
                probe -= case_weights @ probe
            score, _, scale, _ = design.column_sums(case_weights * probe, case_weights)
            fingerprints.append(
                np.abs(score) / np.where(scale > 0, scale, 1) * np.sqrt(self.n_rows)
            )
        return np.array(fingerprints), scale

    @cached_property
    def n_distinct(self) -> tuple[int, int]:
        """Count the distinct rows, first without and then with their y."""
        # Each row is reduced to one number, an arbitrary linear combination that only equal rows
        # share.
        mixtures = [
            design.predict(np.cos(np.arange(design.size) + design.size)) for design in self.designs
        ]
        fingerprints = np.round(
            sum(np.pi**part * mixture for part, mixture in enumerate(mixtures)), 10
        )
        is_tied = np.isin(fingerprints, _repeats(fingerprints))
        with_y = fingerprints[is_tied] + 1j * self.likelihood.y[is_tied]
        n_rows = fingerprints.size
        return n_rows - _repeats(with_y.real).size, n_rows - _repeats(with_y).size

    def constant_start(self) -> Floats:
        """Return the coefficients that make the parameters as nearly constant as possible."""
        likelihood = self.likelihood
        mean = self.designs[MEAN]
        parts = self.layout.parts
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
        """Return the mean's rows under scores with one root, their phi, and its predictor."""
        mean = self.designs[MEAN]
        response = self.likelihood.response
        mu = response.mean_link.inverse(mean.predict(coef) + self.likelihood.offset)
        monotone_likelihood, phi = self.likelihood.for_start(mu, n_coefficients)
        empty = replace(self.designs[DISPERSION].take(np.arange(0)), has_intercept=False)
        rows = Rows(JointDesign([mean, empty]), monotone_likelihood)
        return rows, phi, monotone_likelihood.response.dispersion_offset


class Evaluation:
    """An evaluation has the rows' terms at given coefficients, and sums them when asked.

    All the sums are per unit of weight.
    """

    def __init__(
        self, rows: Rows, coef: Floats, terms: RowTerms, sums: list[Sums] | None = None
    ) -> None:
        self.rows = rows
        self.coef = coef
        self.objective = terms.objective
        self.row_information = terms.information
        self._terms: RowTerms | None = terms
        self._sums = sums

    @property
    def terms(self) -> RowTerms:
        if self._terms is None:
            evaluation = self.rows.at(self.coef)
            assert evaluation is not None
            self._terms = evaluation.terms._replace(information=self.row_information)
        return self._terms

    def release(self) -> None:
        """Make room for the next evaluation. The rows are evaluated again if they are needed."""
        if self.row_information.shape[1] >= _MANY_ROWS:
            self._terms = None

    @property
    def plain_objective(self) -> float:
        """Return the objective without any adjustment for REML."""
        adjustment = self.rows.likelihood.adjustment
        if adjustment is None:
            return self.objective
        return self.objective - float(np.sum(adjustment.score * self.predictors()[DISPERSION:]))

    def moved(self, coef: Floats) -> "Evaluation | None":
        return self.rows.at(coef)

    def nudged(self, coef: Floats) -> Self:
        """Return a copy for coefficients so near that the rows' terms differ only by rounding."""
        near = copy(self)
        near.coef = coef
        return near

    def on(self, rows: Rows, coef: Floats) -> "Evaluation":
        """Return an evaluation with the same terms in the rows, to be summed over other columns."""
        return Evaluation(rows, coef, self.terms)

    def predictor(self, part: int) -> Floats:
        return self.rows.designs[part].predict(self.coef[self.rows.layout.parts[part]])

    def predictors(self) -> list[Floats]:
        return list(map(self.predictor, range(len(self.rows.designs))))

    def free_design(self, part: int) -> DesignMatrix:
        """Return the design whose rows x give the leverages, as weight * x' covariance x."""
        return self.rows.designs[part]

    def _sums_by_part(self) -> list[Sums]:
        if self._sums is None:
            self._sums = self.rows.designs.sums(self.terms.score, self.row_information)
        return self._sums

    def gradient(self) -> Floats:
        return np.concatenate([sums[0][0] for sums in self._sums_by_part()])

    def column_sums(self, part: int, by_rank: bool = False) -> ColumnSums:
        """Return a part's sums by column. ``by_rank`` first gives the scores normal tails."""
        design = self.rows.designs[part]
        weight = self.row_information[part]
        if not by_rank:
            return design.centred(self._sums_by_part()[part])
        score = _normal_scores(self.terms.score[part], weight, self.rows.likelihood.case_weights)
        return design.column_sums(score, weight)

    @cached_property
    def total_information(self) -> Floats:
        """Return each part's information, summed over the rows."""
        if not all(self.rows.layout.intercepts):
            return self.row_information.sum(axis=1)
        return np.array([sums[0][1, 0] for sums in self._sums_by_part()])

    def information(self, kind: str) -> Floats:
        """Return the "observed" or "expected" information. Robust scores have only the second."""
        is_observed = kind == "observed" and self.rows.is_gradient
        return self.rows.weighted_gram(self.terms.observed if is_observed else self.terms.expected)

    def score_products(self) -> Floats:
        """Return the scores' covariance. A sampling weight enters it squared, and a count once."""
        likelihood = self.rows.likelihood
        score = self.terms.score
        scaled = score * (likelihood.n if likelihood.is_sampled else 1 / likelihood.case_weights)
        return self.rows.weighted_gram([score[a] * scaled[b] for a, b in part_pairs(len(score))])

    def observed_row_information(self) -> Floats:
        """Return each row's observed information on each part, weighted as its score is."""
        n_parts = len(self.row_information)
        pairs = part_pairs(n_parts)
        return self.terms.observed[[pairs.index((part, part)) for part in range(n_parts)]]

    def score_and_information_totals(self, covariance: Floats | None = None) -> Floats:
        """Return each part's squared score, observed information and expected information.

        Each is averaged over the rows, and is one row of the result. Given the coefficients'
        covariance, a squared score is divided by 1 - leverage, as in the HC2 sandwich.
        """
        case_weights = self.rows.likelihood.case_weights
        observed = self.observed_row_information()
        squares = self.terms.score**2 / case_weights
        for part, span in enumerate(self.rows.layout.parts):
            design = self.free_design(part)
            if covariance is not None and design.size:
                variances = design.row_products(covariance[span, span], design)
                leverages = observed[part] / case_weights * variances
                squares[part] /= 1 - np.clip(leverages, 0, _MOST_LEVERAGE)
        return np.array([rows.sum(axis=1) for rows in (squares, observed, self.row_information)])

    def barrier_sums(self) -> Floats | None:
        """Return what the barrier adds to the mean's gradient, or None if it acts in no row."""
        information = self.row_information[MEAN]
        score = self.rows.likelihood.barrier_scores(self.predictors, information)
        if score is None:
            return None
        return self.rows.designs[MEAN].column_sums(score, information).score

    def limit_sums(self) -> Iterator[tuple[int, Limit, float, Floats]]:
        """Yield the part, limit, mean cost and column sums of curvature, of each active limit."""
        likelihood = self.rows.likelihood
        if self.rows.layout.has_shape:
            for part, limit, cost in likelihood.limits_reached(self.predictors()):
                curvature = likelihood.case_weights * cost[3]
                sums = self.rows.designs[part].column_sums(curvature, self.row_information[part])
                yield part, limit, float(likelihood.case_weights @ cost[0]), sums.score

    def part_information(self, part: int, column_rows: Rows | None = None) -> Floats:
        """Return a part's expected information, or its cross block with another store's columns."""
        design = self.rows.designs[part]
        return design.cross((column_rows or self.rows).designs[part], self.row_information[part])

    def weight_change(self, after: "Evaluation") -> float:
        """Return the largest relative change in a row's information."""
        old = self.row_information
        new = after.row_information
        totals = self.total_information
        spans = pieces(old.shape[1])
        return max(map_pieces(lambda s: largest_change(old[:, s], new[:, s], totals), spans))

    def largest_working_residual(self) -> float:
        """Return the mean's largest absolute working residual, on the scale of its predictor."""
        if self.rows.likelihood.scores_vanish_far_from_y(self.predictors):
            return math.inf
        score = self.terms.score[MEAN]
        information = self.row_information[MEAN]
        return float(np.max(np.abs(score) / np.where(score == 0, 1, information)))

    def information_ratio(self) -> float:
        """Return the largest information that a row has on the mean, over a typical row's."""
        likelihood = self.rows.likelihood
        per_row = self.row_information[MEAN] / likelihood.case_weights
        typical = np.median(per_row[likelihood.informative_rows])
        return float(per_row.max() / (typical or np.inf))

    def most_precise_predictors(self) -> list[float]:
        """Return each part's predictor at the row with the most information on the mean."""
        row = np.argmax(self.row_information[MEAN])
        return [float(predictor[row]) for predictor in self.predictors()]

    def at_constant_dispersion(self) -> tuple["Evaluation | None", float]:
        """Evaluate the rows with every predictor but the mean's replaced by its average.

        Also return the mean squared change that this makes in the log of the mean's information.
        """
        likelihood = self.rows.likelihood
        eta, *later_predictors = self.predictors()
        averages = [
            np.full_like(predictor, likelihood.case_weights @ predictor)
            for predictor in later_predictors
        ]
        terms = likelihood.evaluate(eta, *averages)
        if terms is None:
            return None, 0.0
        change = np.log(self.row_information[MEAN] / terms.information[MEAN])
        return Evaluation(self.rows, self.coef, terms), float(likelihood.case_weights @ change**2)

    def deviance(self, part: int) -> float:
        """Return the mean's scaled deviance, or for another part the gamma deviance of its rows."""
        deviances = self.rows.likelihood.scaled_deviances(*self.predictors())
        if part != MEAN:
            deviances = deviances - 1 - np.log(np.maximum(deviances, _LEAST_DEVIANCE))
        return float(self.rows.likelihood.weights @ deviances)

    def log_information_falls(self, likelihood: Likelihood) -> Floats | None:
        """Return how fast the log of each row's information on the mean falls with each later part.

        The result is None if a small step in some predictor leaves the family's range.
        """
        predictors = self.predictors()
        falls = []
        slopes = likelihood.parameters(*predictors).derivatives[::2]
        for part, predictor in enumerate(predictors[DISPERSION:], DISPERSION):
            step = max(_DIFFERENCE_STEP, likelihood.least_difference_step) / np.abs(slopes[part])
            earlier = predictors[:part]
            later = predictors[part + 1 :]
            above = likelihood.evaluate(*earlier, predictor + step, *later)
            below = likelihood.evaluate(*earlier, predictor - step, *later)
            if above is None or below is None:
                return None
            falls.append(np.log(below.information[MEAN] / above.information[MEAN]) / (2 * step))
        return np.nan_to_num(np.array(falls))

    def restricted(self, rows: Rows, covariance: Floats) -> Rows | None:
        """Return the rows with REML's score added, given the inverse of the mean's information.

        That score is the derivative of -log det(X'WX) / 2 along each row's predictor, in every part
        but the mean. A shape parameter that was left out would undo the dispersion's adjustment,
        and both would diverge.
        """
        likelihood = rows.likelihood
        design = self.free_design(MEAN)
        fall = self.log_information_falls(likelihood)
        if fall is None:
            return None
        leverage = self.row_information[MEAN] * design.row_products(covariance, design)
        information_kept = np.maximum(1 - leverage / likelihood.weights, 1e-6)
        adjustment = Adjustment(leverage * fall / (2 * rows.n), information_kept)
        return rows.with_likelihood(adjustment=adjustment)
