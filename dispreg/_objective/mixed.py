"""A store of rows whose random effects are integrated out, by Laplace's approximation.

At given coefficients the effects b take their mode, and the objective is

    l(coefficients, b) - b'Pb / 2 - log det(Z'WZ + P) / 2 + log det(P) / 2,

where W is the observed information of the effects' own part, cut off at zero. The solver sees only
the other coefficients, and the information that the effects leave for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.dense import cached_pieces
from dispreg._linalg.effects import ConditionalDesign, EffectsDesign, EffectsInverse
from dispreg._linalg.joint import DISPERSION, MEAN, part_pairs
from dispreg._linalg.matrix import ColumnSums, DesignMatrix
from dispreg._objective.likelihood import RowTerms
from dispreg._objective.rows import Evaluation, Rows
from dispreg._typing import Floats, Indices

_MOST_MODE_STEPS = 200
_MOST_HALVINGS = 30
# In information units: the accuracy of the mode, which bounds the gradient's, and the step of the
# differences that give the weights' derivatives.
_MODE_TOLERANCE = 1e-9
_DIFFERENCE_STEP = 1e-5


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


@dataclass
class _Mode:
    """A part's effects at their mode, with W, the inverse of H = Z'WZ + P and its diagonal."""

    effects: Effects
    values: Floats
    weight: Floats
    inverse: EffectsInverse
    diagonal: Floats
    # H^-1 Z' a, for the derivative a of the determinants along the part's predictor.
    shift: Floats
    expected_weight: Floats
    precision: Floats  # per unit of weight

    @cached_property
    def expected_inverse(self) -> EffectsInverse:
        if np.allclose(self.weight, self.expected_weight, rtol=1e-12, atol=0):
            return self.inverse
        return self.effects.design.inverse(self.expected_weight, self.precision) or self.inverse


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

    def _predictors(self, fixed: list[Floats], values: Sequence[Floats]) -> list[Floats]:
        found = list(fixed)
        for each, own in zip(self.effects, values, strict=True):
            found[each.part] = fixed[each.part] + each.design.predict(own)
        return found

    def _weight(self, terms: RowTerms, part: int) -> Floats:
        if not self.is_gradient:
            return terms.information[part].copy()
        return np.maximum(terms.observed[_pair(len(self.designs), part, part)], 0)

    def _scores(
        self, fixed: list[Floats], values: list[Floats]
    ) -> tuple[RowTerms, list[Floats]] | None:
        """The rows' terms, and the penalised score of each part's effects."""
        if (terms := self.likelihood.evaluate(*self._predictors(fixed, values))) is None:
            return None
        return terms, [
            each.design.totals(terms.score[each.part])
            - each.precision[each.design.term_of] * own / self.n
            for each, own in zip(self.effects, values, strict=True)
        ]

    def _mode(
        self, fixed: list[Floats], values: list[Floats]
    ) -> tuple[RowTerms, list[Floats], list[EffectsInverse], bool] | None:
        """By Newton's steps in all parts at once. The last result says whether they converged."""
        if (found := self._scores(fixed, values)) is None:
            return None
        known: dict[int, tuple[Floats, EffectsInverse]] = {}
        for _ in range(_MOST_MODE_STEPS):
            terms, scores = found
            for each in self.effects:
                weight = self._weight(terms, each.part)
                if each.part not in known or not np.array_equal(known[each.part][0], weight):
                    if (inverse := each.design.inverse(weight, each.precision / self.n)) is None:
                        return None
                    known[each.part] = weight, inverse
            inverses = [inverse for _, inverse in known.values()]
            result = terms, values, inverses
            steps = [inverse.solve(score) for inverse, score in zip(inverses, scores, strict=True)]
            slope = sum(map(np.dot, scores, steps))
            noise = 100 * self.rounding_error**2 * terms.information[MEAN].sum()
            if slope <= max(_MODE_TOLERANCE**2, noise):
                return *result, True
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                moved = [own + length * step for own, step in zip(values, steps, strict=True)]
                # Judged by the slope at its end, since robust scores have no objective.
                if (trial := self._scores(fixed, moved)) and sum(
                    map(np.dot, trial[1], steps)
                ) > -slope / 2:
                    found, values = trial, moved
                    break
            else:
                break
        return *result, False

    def _determinant_slopes(
        self, predictors: list[Floats], terms: RowTerms, variances: list[Floats]
    ) -> Floats:
        """The derivative of -log det(H) / 2n along each row's predictors, at fixed effects."""
        slopes = np.zeros(terms.information.shape)
        for part, own in enumerate(predictors):
            if not self.designs[part].size:
                continue
            step = _DIFFERENCE_STEP / np.sqrt(terms.information[part].sum())
            moved = own + np.maximum(step, 1e-11 * np.abs(own))
            if nearby := self.likelihood.evaluate(
                *predictors[:part], moved, *predictors[part + 1 :]
            ):
                for each, variance in zip(self.effects, variances, strict=True):
                    change = self._weight(nearby, each.part) - self._weight(terms, each.part)
                    slopes[part] -= variance * change / (2 * self.n * (moved - own))
        return slopes

    def at(self, coef: Floats, start: list[Floats] | None = None) -> "MixedEvaluation | None":
        fixed, start = self.designs.predictors(coef), start or [each.start for each in self.effects]
        if not (
            found := self._mode(fixed, start) or self._mode(fixed, [0 * each for each in start])
        ):
            return None
        terms, values, inverses, is_at_mode = found
        pairs = [
            inv.variances(each.design) for each, inv in zip(self.effects, inverses, strict=True)
        ]
        slopes = self._determinant_slopes(
            self._predictors(fixed, values), terms, [v for _, v in pairs]
        )
        objective, n_parts, modes = terms.objective, len(fixed), []
        terms.score[:] += slopes
        for each, own, inverse, (diagonal, variance) in zip(
            self.effects, values, inverses, pairs, strict=True
        ):
            weight, precision = self._weight(terms, each.part), each.precision / self.n
            prior = precision[each.design.term_of]
            objective -= (
                prior @ own**2 + (inverse.log_determinant - np.log(prior).sum()) / self.n
            ) / 2
            # The mode moves with the coefficients, and the determinant with it.
            shift = inverse.solve(each.design.totals(slopes[each.part]))
            change = each.design.predict(shift)
            for part in range(n_parts):
                mixed = terms.observed if self.is_gradient else terms.expected
                terms.score[part] -= change * (
                    weight if part == each.part else mixed[_pair(n_parts, part, each.part)]
                )
            if each.part == MEAN:  # a row tells of its dispersion only what its effects leave
                leverage = weight * variance / self.likelihood.weights
                terms.information[DISPERSION] *= np.maximum(1 - leverage, 1e-6)
            modes.append(
                _Mode(
                    each,
                    own,
                    weight,
                    inverse,
                    diagonal,
                    shift,
                    terms.information[each.part],
                    precision,
                )
            )
        if not np.isfinite(objective):
            return None
        return MixedEvaluation(
            self, coef, terms._replace(objective=float(objective)), modes, is_at_mode
        )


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
        return self.rows.at(coef, self._values)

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
            products = mode.effects.design.cross(self.rows.designs[part], mode.expected_weight)
            found[part] = products, mode.expected_inverse.solve(products)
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
        is_observed, designs = kind == "observed" and self.rows.is_gradient, self.rows.designs
        weights = list(self.terms.observed if is_observed else self.terms.expected)
        if is_observed:
            for part, mode in self.modes.items():
                weights[_pair(len(designs), part, part)] = mode.weight
        matrix = self.rows.weighted_gram(weights)
        for part, mode in self.modes.items():
            own = [weights[_pair(len(designs), part, other)] for other in range(len(designs))]
            products = np.hstack(list(map(mode.effects.design.cross, designs, own)))
            matrix -= products.T @ (mode.inverse if is_observed else mode.expected_inverse).solve(
                products
            )
        return matrix

    def part_information(self, part: int, other: Rows | None = None) -> Floats:
        matrix = super().part_information(part, other)
        if (mode := self.modes.get(part)) is None:
            return matrix
        products = mode.effects.design.cross(
            (other or self.rows).designs[part], mode.expected_weight
        )
        return matrix - self.loadings(part).T @ products

    def score_products(self) -> Floats:
        """Of the rows' scores on the free designs, and of the effects' normal prior."""
        likelihood, parts = self.rows.likelihood, self.rows.layout.parts
        factor = (
            likelihood.n * np.ones(likelihood.y.size)
            if likelihood.is_sampled
            else 1 / likelihood.case_weights
        )
        designs, matrix = (
            list(map(self.free_design, range(len(parts)))),
            np.zeros((self.coef.size,) * 2),
        )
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
            own, loadings, term_of = (
                self.rows.layout.parts[part],
                self.loadings(part),
                mode.effects.design.term_of,
            )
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

    def effect_squares(self, part: int) -> list[float]:
        """The squared size of each of a part's random effects, in information units."""
        mode = self.modes[part]
        return [
            float(mode.expected_weight @ z**2)
            for z in mode.effects.design.contributions(mode.values)
        ]

    @property
    def precisions(self) -> Floats:
        return np.concatenate([each.precision for each in self.rows.effects])

    def with_precisions(self, rows: Rows, precisions: Floats) -> Rows:
        """Rows whose effects have these, and start from this mode."""
        own = np.split(precisions, np.cumsum([len(each.labels) for each in self.rows.effects])[:-1])
        triples = zip(self.rows.effects, own, self._values, strict=True)
        return with_effects(rows, [each._replace(precision=p, start=b) for each, p, b in triples])
