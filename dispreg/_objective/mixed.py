"""A store of rows whose random effects are integrated out, by Laplace's approximation.

At given coefficients the effects b take their mode, and the objective is

    l(coefficients, b) - b'Pb / 2 - log det(Z'WZ + P) / 2 + log det(P) / 2.

The determinant is taken part by part, and W is the expected information: the observed one can make
it singular. The solver sees only the other coefficients, and the information left for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dispreg._caching import cached_property
from dispreg._linalg.dense import cached_pieces
from dispreg._linalg.effects import (
    ConditionalDesign,
    EffectsDesign,
    EffectsInverse,
    conjugate_gradients,
)
from dispreg._linalg.joint import DISPERSION, MEAN, part_pairs
from dispreg._linalg.matrix import ColumnSums, DesignMatrix
from dispreg._objective.likelihood import RowTerms
from dispreg._objective.rows import Evaluation, Rows
from dispreg._typing import Floats, Indices, PerRow

_MOST_MODE_STEPS = 100
_MOST_HALVINGS = 30
# In information units: the accuracy of the mode, which bounds the gradient's, and the step of the
# differences that give the weights' derivatives.
_MODE_TOLERANCE = 1e-9
_DIFFERENCE_STEP = 1e-5
# After a long step the mode need only come within this fraction of its move. The solver's steps
# shorten as it converges, so the last modes are exact.
_MODE_FRACTION = 1e-4
# Of conjugate gradients: for a result, and for a step that the next one will correct.
_SOLVE_TOLERANCE = 1e-6
_STEP_TOLERANCE = 1e-2


class Effects(NamedTuple):
    """A part's random effects: each term's label and 1 / variance, and where their mode starts."""

    part: int
    design: EffectsDesign
    labels: list[str]
    precision: Floats
    start: Floats

    def without(self, label: str) -> "Effects":
        keep = np.array(self.labels) != label
        labels = [each for each in self.labels if each != label]
        return Effects(
            self.part,
            self.design.take(keep.tolist()),
            labels,
            self.precision[keep],
            self.start[keep[self.design.term_of]],
        )


def _pair(n_parts: int, a: int, b: int) -> int:
    return part_pairs(n_parts).index((min(a, b), max(a, b)))


# A part's weights W, and the inverse of H = Z'WZ + P.
Known = tuple[Floats, EffectsInverse]


class _Search(NamedTuple):
    """Where the search for the mode ended.

    The mean's determinant may add to the effects' score, and to the dispersion's rows' curvature.
    """

    terms: RowTerms
    values: Floats
    known: list[Known]
    added_score: Floats
    added_curvature: PerRow
    is_at_mode: bool


class _Mode(NamedTuple):
    """A part's effects at their mode, with W, the inverse of H = Z'WZ + P and its diagonal."""

    effects: Effects
    values: Floats
    weight: Floats
    inverse: EffectsInverse
    diagonal: Floats
    # How the mode would move if the determinants' derivative were part of the effects' score.
    shift: Floats
    precision: Floats  # per unit of weight


@dataclass(frozen=True)
class MixedRows(Rows):
    """A sample with random effects in some parts."""

    effects: tuple[Effects, ...]

    is_exact: ClassVar[bool] = False

    @property
    def effect_keys(self) -> list[tuple[int, str]]:
        return [(each.part, label) for each in self.effects for label in each.labels]

    def take(self, columns: Indices) -> "MixedRows":
        return MixedRows(self.designs.take(columns), self.likelihood, self.effects)

    def take_rows(self, rows: Indices) -> "MixedRows":
        effects = tuple(each._replace(design=each.design.take_rows(rows)) for each in self.effects)
        return MixedRows(self.designs.take_rows(rows), self.likelihood.take_rows(rows), effects)

    def without(self, part: int, label: str) -> Rows:
        """The same rows less one random effect."""
        effects = []
        for each in self.effects:
            if each.part != part:
                effects.append(each)
            elif len(each.labels) > 1:
                effects.append(each.without(label))
        return with_effects(self, effects)

    @cached_property
    def spans(self) -> list[slice]:
        """Where each part's effects stand in a vector of them all."""
        ends = accumulate(each.start.size for each in self.effects)
        return list(starmap(slice, pairwise([0, *ends])))

    @cached_property
    def _prior(self) -> Floats:
        """P, per unit of weight."""
        return (
            np.concatenate([each.precision[each.design.term_of] for each in self.effects]) / self.n
        )

    def _predictors(self, fixed: list[Floats], values: Floats) -> list[Floats]:
        found = list(fixed)
        for each, own in zip(self.effects, self.spans, strict=True):
            found[each.part] = fixed[each.part] + each.design.predict(values[own])
        return found

    def _totals(self, by_part: Floats) -> Floats:
        return np.concatenate([each.design.totals(by_part[each.part]) for each in self.effects])

    def curvatures(self, terms: RowTerms) -> list[Floats]:
        return list(terms.observed) if self.is_gradient else terms.expected

    def solve(
        self,
        weights: list[Floats],
        known: Sequence[Known],
        right: Floats,
        tol: float = _SOLVE_TOLERANCE,
    ) -> tuple[Floats, Floats] | None:
        """Solve with all the effects' information under these weights, and give the residual too.

        ``known`` has each part's W and inverse of H, which precondition it.
        """
        n_parts = len(self.designs)
        triples = list(zip(self.effects, self.spans, known, strict=True))

        def near_inverse(values: Floats) -> Floats:
            return np.concatenate([inverse.solve(values[own]) for _, own, (_, inverse) in triples])

        def times(values: Floats) -> Floats:
            changes = [(each.part, each.design.matrix @ values[own]) for each, own, _ in triples]
            found = self._prior[:, None] * values
            for each, own, _ in triples:
                rows = sum(weights[_pair(n_parts, each.part, k)][:, None] * z for k, z in changes)
                found[own] += each.design.transposed @ rows
            return found

        part = self.effects[0].part
        if len(known) == 1 and np.allclose(
            weights[_pair(n_parts, part, part)], known[0][0], 1e-12, 0
        ):
            return near_inverse(right), np.zeros(right.shape)
        return conjugate_gradients(times, near_inverse, right, tol)

    def _step(self, search: _Search, score: Floats, tol: float) -> Floats:
        """Newton's step in the effects, or where that would go downhill, the scoring step."""
        weights = self.curvatures(search.terms)
        own = _pair(len(self.designs), DISPERSION, DISPERSION)
        weights[own] = weights[own] + search.added_curvature
        if solved := self.solve(weights, search.known, score[:, None], tol):
            return solved[0][:, 0]
        pairs = zip(search.known, self.spans, strict=True)
        return np.concatenate([inverse.solve(score[span]) for (_, inverse), span in pairs])

    def _scores(self, fixed: list[Floats], values: Floats) -> tuple[RowTerms, Floats] | None:
        """The rows' terms, and the effects' penalised score."""
        terms = self.likelihood.evaluate(*self._predictors(fixed, values))
        return terms and (terms, self._totals(terms.score) - self._prior * values)

    def _weight_slopes(self, predictors: list[Floats], terms: RowTerms, part: int) -> Floats:
        """The derivative of each part's information along one part's predictor."""
        own = predictors[part]
        step = max(_DIFFERENCE_STEP, self.likelihood.least_difference_step)
        step /= np.sqrt(terms.information[part].sum())
        moved = own + np.maximum(step, 1e-11 * np.abs(own))
        nearby = self.likelihood.evaluate(*predictors[:part], moved, *predictors[part + 1 :])
        return ((nearby or terms).information - terms.information) / (moved - own)

    def _mode(self, fixed: list[Floats], values: Floats) -> _Search | None:
        """Newton's method in the effects of all parts.

        The mean's effects count as integrated out first, so their determinant is part of the score
        of the dispersion's effects (Lee and Nelder, 2006). Without that, a standard deviation of
        0.7 in the dispersion was estimated at 0.2 on three rows for each level.
        """
        if (found := self._scores(fixed, values)) is None:
            return None
        fall, added, curvature = None, np.zeros(values.size), 0.0
        if [each.part for each in self.effects[:2]] == [MEAN, DISPERSION]:
            slopes = self._weight_slopes(self._predictors(fixed, values), found[0], DISPERSION)
            fall = np.nan_to_num(-slopes[MEAN] / found[0].information[MEAN])
        known: dict[int, Known] = {}
        tolerance = 0.0
        for _ in range(_MOST_MODE_STEPS):
            terms, score = found
            for each in self.effects:
                weight = terms.information[each.part]
                if each.part not in known or not np.allclose(known[each.part][0], weight, 1e-13, 0):
                    if (inverse := each.design.inverse(weight, each.precision / self.n)) is None:
                        return None
                    known[each.part] = weight.copy(), inverse
            if fall is not None:
                weight, inverse = known[MEAN]
                leverage = weight * inverse.variances(self.effects[MEAN].design)[1]
                curvature = (
                    leverage * (1 - leverage / self.likelihood.weights) * fall**2 / (2 * self.n)
                )
                added = np.zeros(values.size)
                added[self.spans[1]] = self.effects[1].design.totals(leverage * fall / (2 * self.n))
            search = _Search(terms, values, list(known.values()), added, curvature, False)
            step = self._step(search, score + added, _STEP_TOLERANCE)
            slope = float((score + added) @ step)
            noise = 100 * self.rounding_error**2 * terms.information[MEAN].sum()
            tolerance = tolerance or max(_MODE_TOLERANCE**2, noise, _MODE_FRACTION**2 * slope)
            if slope <= tolerance:
                return search._replace(is_at_mode=True)
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                # Judged by the slope at its end, since robust scores have no objective.
                trial = self._scores(fixed, values + length * step)
                if trial and (trial[1] + added) @ step > -slope / 2:
                    found, values = trial, values + length * step
                    break
            else:
                break
        return search

    def _add_determinants(
        self, predictors: list[Floats], search: _Search, variances: list[Floats]
    ) -> Floats:
        """Add the derivative of -log det(H) / 2n to the rows' scores, and return the shift."""
        terms, n_parts = search.terms, len(predictors)
        slopes, parts = np.zeros(terms.information.shape), [each.part for each in self.effects]
        for part in range(n_parts):
            if self.designs[part].size or part in parts:
                changes = self._weight_slopes(predictors, terms, part)[parts]
                slopes[part] = -np.einsum("ki,ki->i", variances, changes) / (2 * self.n)
        # The mode moves with the coefficients, and the determinant with it.
        shift = self._step(search, self._totals(slopes) - search.added_score, _SOLVE_TOLERANCE)
        curvatures = self.curvatures(terms)
        for each, own in zip(self.effects, self.spans, strict=True):
            change = each.design.predict(shift[own])
            slopes -= [curvatures[_pair(n_parts, k, each.part)] * change for k in range(n_parts)]
        terms.score[:] += slopes
        return shift

    def at(self, coef: Floats, start: Floats | None = None) -> "MixedEvaluation | None":
        fixed = self.designs.predictors(coef)
        # Laplace's determinant rewards a larger dispersion, and bounded scores may not resist it.
        # Robust fits of long-tailed counts reached log(phi) = 500 without this check.
        if self.likelihood.has_left_its_domain(fixed):
            return None
        start = np.concatenate([each.start for each in self.effects]) if start is None else start
        if not (search := self._mode(fixed, start) or self._mode(fixed, 0 * start)):
            return None
        terms, values, known = search.terms, search.values, search.known
        log_determinant = sum(k[1].log_determinant for k in known) - np.log(self._prior).sum()
        objective = terms.objective - (self._prior @ values**2 + log_determinant / self.n) / 2
        if not np.isfinite(objective):
            return None
        pairs = [k[1].variances(each.design) for each, k in zip(self.effects, known, strict=True)]
        shift = self._add_determinants(
            self._predictors(fixed, values), search, [v for _, v in pairs]
        )
        modes: list[_Mode] = []
        for each, own, (weight, inverse), (diagonal, variance) in zip(
            self.effects, self.spans, known, pairs, strict=True
        ):
            precision = each.precision / self.n
            if each.part == MEAN:  # a row tells of its dispersion only what these effects leave
                leverage = weight * variance / self.likelihood.weights
                terms.scale_information(DISPERSION, np.maximum(1 - leverage, 1e-6))
            elif each.part == DISPERSION and modes:
                weight = terms.information[DISPERSION]
                inverse = each.design.inverse(weight, precision) or inverse
                diagonal = inverse.variances(each.design)[0]
            modes.append(_Mode(each, values[own], weight, inverse, diagonal, shift[own], precision))
        terms = terms._replace(objective=float(objective))
        return MixedEvaluation(self, coef, terms, modes, search.is_at_mode)


def with_effects(rows: Rows, effects: Sequence[Effects]) -> Rows:
    if not effects:
        return Rows(rows.designs, rows.likelihood)
    return MixedRows(rows.designs, rows.likelihood, tuple(effects))


class MixedEvaluation(Evaluation):
    """Its scores are the marginal likelihood's, and its information a Schur complement."""

    rows: MixedRows

    def __init__(
        self, rows: MixedRows, coef: Floats, terms: RowTerms, modes: list[_Mode], is_at_mode: bool
    ) -> None:
        super().__init__(rows, coef, terms)
        self.modes = {mode.effects.part: mode for mode in modes}
        self.is_at_mode = is_at_mode

    def release(self) -> None:
        """The rows stay, since finding the mode again would take longer than a step."""

    @property
    def _values(self) -> list[Floats]:
        return [mode.values for mode in self.modes.values()]

    def moved(self, coef: Floats) -> "MixedEvaluation | None":
        return self.rows.at(coef, np.concatenate(self._values))

    def on(self, rows: Rows, coef: Floats) -> "MixedEvaluation":
        assert isinstance(rows, MixedRows)
        return MixedEvaluation(rows, coef, self.terms, list(self.modes.values()), self.is_at_mode)

    def predictor(self, part: int) -> Floats:
        mode, fixed = self.modes.get(part), super().predictor(part)
        return fixed if mode is None else fixed + mode.effects.design.predict(mode.values)

    @cached_property
    def _regressions(self) -> dict[int, tuple[Floats, Floats]]:
        found = {}
        for part, mode in self.modes.items():
            products = mode.effects.design.cross(self.rows.designs[part], mode.weight)
            found[part] = products, mode.inverse.solve(products)
        return found

    def loadings(self, part: int) -> Floats:
        """H^-1 Z'WX: how the effects fall as the part's coefficients rise."""
        return self._regressions[part][1]

    def free_design(self, part: int) -> DesignMatrix:
        if part not in self.modes:
            return self.rows.designs[part]
        return ConditionalDesign.of(
            self.rows.designs[part], self.modes[part].effects.design, self.loadings(part)
        )

    def column_sums(self, part: int, by_rank: bool = False) -> ColumnSums:
        """Ranks are not used, as they would undo the scores' balance within the levels."""
        if part not in self.modes:
            return super().column_sums(part, by_rank)
        design, (products, loadings) = self.rows.designs[part], self._regressions[part]
        table, *grams = self._own_sums()[part]
        table = table.copy()
        if design.has_intercept:
            table[1] -= products[:, 0] @ loadings
        table[2] -= np.einsum("lj,lj->j", products, loadings)
        for index, own in enumerate(design.spans):
            gram = np.diag(grams[index]) if grams[index].ndim == 1 else grams[index]
            grams[index] = gram - products[:, own].T @ loadings[:, own]
        return design.centred([table, *grams])

    def information(self, kind: str) -> Floats:
        rows, n_parts = self.rows, len(self.rows.designs)
        weights = rows.curvatures(self.terms) if kind == "observed" else self.terms.expected
        products = []
        for part, mode in self.modes.items():
            own = [weights[_pair(n_parts, part, other)] for other in range(n_parts)]
            products.append(np.hstack(list(map(mode.effects.design.cross, rows.designs, own))))
        right = np.vstack(products)
        known = [(mode.weight, mode.inverse) for mode in self.modes.values()]
        if (solved := rows.solve(weights, known, right)) is None:
            return (
                self.information("expected")
                if kind == "observed"
                else np.zeros((self.coef.size,) * 2)
            )
        # With the residual's term the error is of second order, as an intercept's entry needs.
        return rows.weighted_gram(weights) - right.T @ solved[0] - solved[0].T @ solved[1]

    def part_information(self, part: int, other: Rows | None = None) -> Floats:
        matrix = super().part_information(part, other)
        if (mode := self.modes.get(part)) is None:
            return matrix
        products = mode.effects.design.cross((other or self.rows).designs[part], mode.weight)
        return matrix - self.loadings(part).T @ products

    def score_products(self) -> Floats:
        """Of the rows' scores on the free designs, and of the effects' normal prior."""
        likelihood, parts = self.rows.likelihood, self.rows.layout.parts
        factor = (
            likelihood.n * np.ones(likelihood.y.size)
            if likelihood.is_sampled
            else 1 / likelihood.case_weights
        )
        designs = list(map(self.free_design, range(len(parts))))
        matrix = np.zeros((self.coef.size,) * 2)
        for rows in cached_pieces(likelihood.y.size, self.coef.size):
            scores = np.vstack(
                [d.dense(rows) * s[rows] for d, s in zip(designs, self.terms.score, strict=True)]
            )
            matrix += scores * factor[rows] @ scores.T
        for part, mode in self.modes.items():
            prior, loadings = mode.precision[mode.effects.design.term_of], self.loadings(part)
            matrix[parts[part], parts[part]] += loadings.T * prior @ loadings
        return matrix

    def at_constant_dispersion(self) -> tuple[None, float]:
        return None, 0.0

    def effect_sums(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Each random effect's degrees of freedom, and the sum of squares that sets its variance.

        The restricted likelihood's slope in log(precision) is (edf - precision * squares) / 2.
        ``covariance`` is the inverse of the coefficients' information.
        """
        edf, squares = [], []
        for part, mode in self.modes.items():
            own = self.rows.layout.parts[part]
            loadings = self.loadings(part)
            term_of = mode.effects.design.term_of
            variances = mode.diagonal + np.einsum(
                "lj,lj->l", loadings @ covariance[own, own], loadings
            )
            edf.append(np.bincount(term_of, 1 - mode.precision[term_of] * variances))
            plain = np.bincount(term_of, mode.values**2)
            # The correction is of first order, and far from the answer it could change the sign.
            squares.append(
                np.maximum(plain + 2 * np.bincount(term_of, mode.values * mode.shift), plain / 10)
            )
        return np.concatenate(edf), np.concatenate(squares)

    def variance_information(self, covariance: Floats) -> Floats:
        """Twice the average information on the log variances (Gilmour, Thompson and Cullis, 1995).

        That is diag(precision b'b) - U'CU, where C is the effects' covariance, and column k of U
        holds precision times b for term k.
        """
        blocks = []
        for part, mode in self.modes.items():
            own, term_of = self.rows.layout.parts[part], mode.effects.design.term_of
            values = mode.values[:, None] * (term_of[:, None] == np.arange(mode.precision.size))
            scaled = values * mode.precision
            moved = self.loadings(part).T @ scaled
            explained = (
                scaled.T @ mode.inverse.solve(scaled) + moved.T @ covariance[own, own] @ moved
            )
            blocks.append(self.rows.n * (values.T @ scaled - explained))
        return block_diag(*blocks)

    def effect_squares(self, part: int) -> list[float]:
        """The squared size of each of a part's random effects, in information units."""
        mode = self.modes[part]
        return [float(mode.weight @ z**2) for z in mode.effects.design.contributions(mode.values)]

    @property
    def precisions(self) -> Floats:
        return np.concatenate([each.precision for each in self.rows.effects])

    def with_precisions(self, rows: Rows, precisions: Floats) -> Rows:
        """Rows whose effects have these, and start from this mode."""
        own = np.split(precisions, np.cumsum([len(each.labels) for each in self.rows.effects])[:-1])
        triples = zip(self.rows.effects, own, self._values, strict=True)
        return with_effects(rows, [each._replace(precision=p, start=b) for each, p, b in triples])
