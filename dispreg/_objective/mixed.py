"""A store of rows whose random effects are integrated out, by Laplace's approximation.

At given coefficients the effects b take their mode, and the objective is

    l(coefficients, b) - b'Pb / 2 - log det(Z'WZ + P) / 2 + log det(P) / 2.

The determinant is taken part by part, and W is the expected information: the observed one can make
it singular. The solver sees only the other coefficients, and the information left for them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise, starmap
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
from dispreg._typing import Floats, Indices, Mask, PerRow

# The search for the effects' mode gives up after this many Newton steps, far more than a regular
# problem needs.
_MOST_MODE_STEPS = 100
# A step towards the mode is halved at most this many times, to about 1e-9 of its length.
_MOST_HALVINGS = 30
# The mode is found to this many information units, which also bounds the gradient's accuracy.
_MODE_TOLERANCE = 1e-9
# The derivatives of the rows' weights are forward differences over this many information units.
_DIFFERENCE_STEP = 1e-5
# After a long step of the solver, the mode is found only to this fraction of its own move. The
# solver's steps shorten as it converges, so the last modes are exact.
_MODE_FRACTION = 1e-4
# Conjugate gradients are run to this tolerance where their result is used as it is.
_SOLVE_TOLERANCE = 1e-6
# Conjugate gradients are run only to this tolerance for a Newton step, which the next corrects.
_STEP_TOLERANCE = 1e-2


class Effects(NamedTuple):
    """This holds a part's random effects: each band's label and 1 / variance, and a start for b.

    The bands of one term share its label. ``rotations`` has the correlated terms, each with the
    rotation from its encoding's basis to these bands.
    """

    part: int
    design: EffectsDesign
    labels: list[str]
    precision: Floats
    start: Floats
    rotations: dict[str, Floats]

    def bands_of(self, label: str) -> list[int]:
        return [band for band, name in enumerate(self.labels) if name == label]

    def take(self, keep: Mask) -> "Effects":
        """Return some of the bands. A correlated term that loses a band loses its rotation."""
        labels = list(compress(self.labels, keep))
        rotations = {
            label: rotation
            for label, rotation in self.rotations.items()
            if labels.count(label) == len(rotation)
        }
        return Effects(
            self.part,
            self.design.take(keep.tolist()),
            labels,
            self.precision[keep],
            self.start[keep[self.design.term_of]],
            rotations,
        )

    def without(self, label: str) -> "Effects":
        return self.take(np.array(self.labels) != label)

    def rotated(self, label: str, rotation: Floats, term_precision: Floats) -> "Effects":
        """Return the effects with one term's bands rotated, and given new precisions."""
        places = self.bands_of(label)
        bands = list(self.design.bands)
        values = rotation.T @ np.array([bands[place].values[:, 0] for place in places])
        for place, band_values in zip(places, values, strict=True):
            bands[place] = replace(bands[place], stored_values=band_values[:, None])
        precision = self.precision.copy()
        precision[places] = term_precision
        start = self.start.copy()
        is_in_term = np.isin(self.design.term_of, places)
        start[is_in_term] = (rotation.T @ start[is_in_term].reshape(len(places), -1)).ravel()
        return self._replace(
            design=replace(self.design, bands=tuple(bands)),
            precision=precision,
            start=start,
            rotations=self.rotations | {label: self.rotations[label] @ rotation},
        )


def _pair_index(n_parts: int, a: int, b: int) -> int:
    """Return the position of two parts' entry in a list over all pairs of parts."""
    return part_pairs(n_parts).index((min(a, b), max(a, b)))


def _are_equal(first: Floats, second: Floats, relative_tolerance: float) -> bool:
    return bool((np.abs(first - second) <= relative_tolerance * np.abs(second)).all())


class _PartBlock(NamedTuple):
    """A part's rows have the weights W, and ``inverse`` is that of H = Z'WZ + P."""

    weight: Floats
    inverse: EffectsInverse


class _ModeSearch(NamedTuple):
    """The search for the effects' mode ended at ``values``.

    The determinant of the mean's effects adds ``added_score`` to the effects' score, and
    ``added_curvature`` to each row's curvature in the dispersion.
    """

    terms: RowTerms
    values: Floats
    blocks: list[_PartBlock]
    added_score: Floats
    added_curvature: PerRow
    is_at_mode: bool


class _Mode(NamedTuple):
    """This holds a part's effects at their mode, with W, H^-1 and the diagonal of H^-1."""

    effects: Effects
    values: Floats
    weight: Floats
    inverse: EffectsInverse
    diagonal: Floats
    # The mode would move by this much if the determinants' derivative were part of the effects'
    # score.
    shift: Floats
    # This is each term's 1 / variance, divided by the total weight of the rows.
    precision: Floats


@dataclass(frozen=True)
class MixedRows(Rows):
    """This store holds a sample with random effects in some parts."""

    effects: tuple[Effects, ...]

    is_exact: ClassVar[bool] = False

    @property
    def effect_keys(self) -> list[tuple[int, str]]:
        return [(effects.part, label) for effects in self.effects for label in effects.labels]

    def count_variances(self, key: tuple[int, str] | None = None) -> int:
        count = 0
        for effects in self.effects:
            for label in set(effects.labels):
                if key in (None, (effects.part, label)):
                    size = effects.labels.count(label)
                    count += size * (size + 1) // 2 if label in effects.rotations else size
        return count

    def take(self, columns: Indices) -> "MixedRows":
        return replace(self, designs=self.designs.take(columns))

    def take_rows(self, rows: Indices) -> "MixedRows":
        subsets = tuple(
            effects._replace(design=effects.design.take_rows(rows)) for effects in self.effects
        )
        likelihood = self.likelihood.take_rows(rows)
        designs = self.designs.take_rows(rows)
        return replace(self, designs=designs, likelihood=likelihood, effects=subsets)

    def without(self, part: int, label: str) -> Rows:
        """Return the same rows less one random effect."""
        remaining = []
        for effects in self.effects:
            if effects.part != part:
                remaining.append(effects)
            elif set(effects.labels) != {label}:
                remaining.append(effects.without(label))
        return with_effects(self, remaining)

    @cached_property
    def spans(self) -> list[slice]:
        """Return where each part's effects stand in the vector of all the effects."""
        ends = accumulate(effects.start.size for effects in self.effects)
        return list(starmap(slice, pairwise([0, *ends])))

    @cached_property
    def _prior(self) -> Floats:
        """Return the diagonal of the effects' prior precision P, per unit of weight."""
        return (
            np.concatenate([effects.precision[effects.design.term_of] for effects in self.effects])
            / self.n
        )

    def _predictors(self, fixed: list[Floats], values: Floats) -> list[Floats]:
        predictors = list(fixed)
        for effects, span in zip(self.effects, self.spans, strict=True):
            predictors[effects.part] = fixed[effects.part] + effects.design.predict(values[span])
        return predictors

    def _totals(self, by_part: Floats) -> Floats:
        return np.concatenate(
            [effects.design.totals(by_part[effects.part]) for effects in self.effects]
        )

    def curvatures(self, terms: RowTerms) -> list[Floats]:
        return list(terms.observed) if self.is_gradient else terms.expected

    def solve(
        self,
        weights: list[Floats],
        blocks: Sequence[_PartBlock],
        right: Floats,
        tol: float = _SOLVE_TOLERANCE,
    ) -> tuple[Floats, Floats] | None:
        """Solve a system in the effects' information, and return the solution and its residual.

        ``weights`` are the rows' curvatures. ``blocks`` has each part's W and inverse of H, which
        precondition the system.
        """
        n_parts = len(self.designs)
        effects_and_spans = list(zip(self.effects, self.spans, strict=True))

        def precondition(values: Floats) -> Floats:
            blocks_and_spans = zip(blocks, self.spans, strict=True)
            return np.concatenate(
                [block.inverse.solve(values[span]) for block, span in blocks_and_spans]
            )

        def multiply(values: Floats) -> Floats:
            changes = [
                (effects.part, effects.design.matrix @ values[span])
                for effects, span in effects_and_spans
            ]
            product = self._prior[:, None] * values
            for effects, span in effects_and_spans:
                rows = sum(
                    weights[_pair_index(n_parts, effects.part, part)][:, None] * change
                    for part, change in changes
                )
                product[span] += effects.design.transposed @ rows
            return product

        first = self.effects[0]
        weight = weights[_pair_index(n_parts, first.part, first.part)]
        # With effects in one part only, and unchanged weights, the preconditioner is exact.
        if len(blocks) == 1 and _are_equal(weight, blocks[0].weight, 1e-12):
            return precondition(right), np.zeros(right.shape)
        # With one grouping column too, inverting the system costs less than one iteration.
        if len(blocks) == 1 and first.design.has_one_grouping:
            inverse = first.design.inverse(weight, first.precision / self.n)
            return None if inverse is None else (inverse.solve(right), np.zeros(right.shape))
        return conjugate_gradients(multiply, precondition, right, tol)

    def _step(self, search: _ModeSearch, score: Floats, tol: float) -> Floats:
        """Return Newton's step in the effects, or the scoring step if Newton's goes downhill."""
        weights = self.curvatures(search.terms)
        position = _pair_index(len(self.designs), DISPERSION, DISPERSION)
        weights[position] = weights[position] + search.added_curvature
        result = self.solve(weights, search.blocks, score[:, None], tol)
        if result is not None:
            solution, _ = result
            return solution[:, 0]
        blocks_and_spans = zip(search.blocks, self.spans, strict=True)
        return np.concatenate(
            [inverse.solve(score[span]) for (_, inverse), span in blocks_and_spans]
        )

    def _scores(self, fixed: list[Floats], values: Floats) -> tuple[RowTerms, Floats] | None:
        """Return the rows' terms, and the effects' penalised score."""
        terms = self.likelihood.evaluate(*self._predictors(fixed, values))
        return terms and (terms, self._totals(terms.score) - self._prior * values)

    def _weight_slopes(
        self, predictors: list[Floats], terms: RowTerms, parts: list[int]
    ) -> list[Floats]:
        """Return the derivative of every part's information along each of some parts' predictors.

        A barrier's share is held fixed. It has a kink at the barrier's onset, around which the
        solver would otherwise circle until it ran out of steps.
        """
        likelihood = self.likelihood
        if likelihood.meets_a_barrier(predictors):
            likelihood = replace(likelihood, has_barriers=False)
            terms = likelihood.evaluate(*predictors) or terms
        slopes = []
        for part in parts:
            predictor = predictors[part]
            step = max(_DIFFERENCE_STEP, likelihood.least_difference_step)
            step /= np.sqrt(terms.information[part].sum())
            shifted = predictor + np.maximum(step, 1e-11 * np.abs(predictor))
            nearby = likelihood.evaluate(*predictors[:part], shifted, *predictors[part + 1 :])
            change = (nearby or terms).information - terms.information
            slopes.append(change / (shifted - predictor))
        return slopes

    def _find_mode(self, fixed: list[Floats], values: Floats) -> _ModeSearch | None:
        """Find the mode of the effects of all parts, by Newton's method.

        The mean's effects count as integrated out first, so their determinant is part of the score
        of the dispersion's effects (Lee and Nelder, 2006). Without that, a standard deviation of
        0.7 in the dispersion was estimated at 0.2 on three rows for each level.
        """
        scores = self._scores(fixed, values)
        if scores is None:
            return None
        terms, score = scores
        # If the mean and the dispersion both have effects, this is -d log(W) / d zeta, for the
        # mean's weights W and the dispersion's predictor zeta.
        weight_decay = None
        if [effects.part for effects in self.effects[:2]] == [MEAN, DISPERSION]:
            (slopes,) = self._weight_slopes(self._predictors(fixed, values), terms, [DISPERSION])
            weight_decay = np.nan_to_num(-slopes[MEAN] / terms.information[MEAN])
        added_score = np.zeros(values.size)
        added_curvature: PerRow = 0.0
        blocks: dict[int, _PartBlock] = {}
        tolerance = 0.0
        for _ in range(_MOST_MODE_STEPS):
            if not self._renew_inverses(blocks, terms):
                return None
            if weight_decay is not None:
                added_score, added_curvature = self._determinant_terms(blocks[MEAN], weight_decay)
            search = _ModeSearch(
                terms, values, list(blocks.values()), added_score, added_curvature, is_at_mode=False
            )
            step = self._step(search, score + added_score, _STEP_TOLERANCE)
            slope = float((score + added_score) @ step)
            noise = 100 * self.rounding_error**2 * terms.information[MEAN].sum()
            tolerance = tolerance or max(_MODE_TOLERANCE**2, noise, _MODE_FRACTION**2 * slope)
            if slope <= tolerance:
                return search._replace(is_at_mode=True)
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                # A step is judged by the slope at its end, since robust scores have no objective.
                trial = self._scores(fixed, values + length * step)
                if trial and (trial[1] + added_score) @ step > -slope / 2:
                    terms, score = trial
                    values = values + length * step
                    break
            else:
                break
        return search

    def _renew_inverses(self, blocks: dict[int, _PartBlock], terms: RowTerms) -> bool:
        """Invert H again in each part whose weights changed. Return False if one is singular."""
        for effects in self.effects:
            weight = terms.information[effects.part]
            block = blocks.get(effects.part)
            if block is not None and _are_equal(block.weight, weight, 1e-13):
                continue
            inverse = effects.design.inverse(weight, effects.precision / self.n)
            if inverse is None:
                return False
            blocks[effects.part] = _PartBlock(weight.copy(), inverse)
        return True

    def _determinant_terms(self, mean: _PartBlock, weight_decay: Floats) -> tuple[Floats, Floats]:
        """Return the mean's determinant's share of the effects' score and the rows' curvature.

        Both shares are in the dispersion.
        """
        leverage = mean.weight * mean.inverse.variances(self.effects[MEAN].design)[1]
        residual_share = 1 - leverage / self.likelihood.weights
        curvature = leverage * residual_share * weight_decay**2 / (2 * self.n)
        row_scores = leverage * weight_decay / (2 * self.n)
        score = np.zeros(self._prior.size)
        score[self.spans[DISPERSION]] = self.effects[DISPERSION].design.totals(row_scores)
        return score, curvature

    def _add_determinants(
        self, predictors: list[Floats], search: _ModeSearch, variances: list[Floats]
    ) -> Floats:
        """Add the derivative of -log det(H) / 2n to the rows' scores, and return the shift."""
        terms = search.terms
        n_parts = len(predictors)
        slopes = np.zeros(terms.information.shape)
        parts = [effects.part for effects in self.effects]
        varying = [part for part in range(n_parts) if self.designs[part].size or part in parts]
        weight_slopes = self._weight_slopes(predictors, terms, varying)
        for part, changes in zip(varying, weight_slopes, strict=True):
            slopes[part] = -np.einsum("ki,ki->i", variances, changes[parts]) / (2 * self.n)
        # The determinant also depends on the coefficients through the mode, which the shift
        # accounts for.
        shift = self._step(search, self._totals(slopes) - search.added_score, _SOLVE_TOLERANCE)
        curvatures = self.curvatures(terms)
        for effects, span in zip(self.effects, self.spans, strict=True):
            change = effects.design.predict(shift[span])
            slopes -= [
                curvatures[_pair_index(n_parts, k, effects.part)] * change for k in range(n_parts)
            ]
        terms.score[:] += slopes
        return shift

    def at(self, coef: Floats, start: Floats | None = None) -> "MixedEvaluation | None":
        fixed = self.designs.predictors(coef)
        # Laplace's determinant rewards a larger dispersion, and bounded scores may not resist it.
        # Robust fits of long-tailed counts reached log(phi) = 500 without this check.
        if self.likelihood.has_left_its_domain(fixed):
            return None
        if start is None:
            start = np.concatenate([effects.start for effects in self.effects])
        search = self._find_mode(fixed, start) or self._find_mode(fixed, 0 * start)
        if search is None:
            return None
        terms = search.terms
        values = search.values
        blocks = search.blocks
        log_determinant = sum(block.inverse.log_determinant for block in blocks)
        log_determinant -= np.log(self._prior).sum()
        objective = terms.objective - (self._prior @ values**2 + log_determinant / self.n) / 2
        if not np.isfinite(objective):
            return None
        # Each part has the diagonal of H^-1, and the variance that the effects give each row.
        variances = [
            block.inverse.variances(effects.design)
            for effects, block in zip(self.effects, blocks, strict=True)
        ]
        row_variances = [variance for _, variance in variances]
        shift = self._add_determinants(self._predictors(fixed, values), search, row_variances)
        modes: list[_Mode] = []
        for effects, span, (weight, inverse), (diagonal, variance) in zip(
            self.effects, self.spans, blocks, variances, strict=True
        ):
            precision = effects.precision / self.n
            if effects.part == MEAN:
                # The mean's effects use up a row's leverage, so the row keeps only the share
                # 1 - leverage of its information on the dispersion.
                leverage = weight * variance / self.likelihood.weights
                terms.scale_information(DISPERSION, np.maximum(1 - leverage, 1e-6))
            elif effects.part == DISPERSION and modes:
                weight = terms.information[DISPERSION]
                inverse = effects.design.inverse(weight, precision) or inverse
                diagonal = inverse.variances(effects.design)[0]
            modes.append(
                _Mode(effects, values[span], weight, inverse, diagonal, shift[span], precision)
            )
        terms = terms._replace(objective=float(objective))
        return MixedEvaluation(self, coef, terms, modes, search.is_at_mode)


def with_effects(rows: Rows, effects: Sequence[Effects]) -> Rows:
    if not effects:
        return Rows(rows.designs, rows.likelihood)
    if isinstance(rows, MixedRows):
        return replace(rows, effects=tuple(effects))
    return MixedRows(rows.designs, rows.likelihood, tuple(effects))


class MixedEvaluation(Evaluation):
    """These scores are the marginal likelihood's, and the information is a Schur complement."""

    rows: MixedRows

    def __init__(
        self, rows: MixedRows, coef: Floats, terms: RowTerms, modes: list[_Mode], is_at_mode: bool
    ) -> None:
        super().__init__(rows, coef, terms)
        self.modes = {mode.effects.part: mode for mode in modes}
        self.is_at_mode = is_at_mode

    def release(self) -> None:
        """Keep the rows' terms, since finding the mode again would take longer than a step."""

    @property
    def _values(self) -> list[Floats]:
        return [mode.values for mode in self.modes.values()]

    def moved(self, coef: Floats) -> "MixedEvaluation | None":
        return self.rows.at(coef, np.concatenate(self._values))

    def on(self, rows: Rows, coef: Floats) -> "MixedEvaluation":
        assert isinstance(rows, MixedRows)
        return MixedEvaluation(rows, coef, self.terms, list(self.modes.values()), self.is_at_mode)

    def predictor(self, part: int) -> Floats:
        mode = self.modes.get(part)
        fixed = super().predictor(part)
        return fixed if mode is None else fixed + mode.effects.design.predict(mode.values)

    @cached_property
    def _regressions(self) -> dict[int, tuple[Floats, Floats]]:
        regressions = {}
        for part, mode in self.modes.items():
            products = mode.effects.design.cross(self.rows.designs[part], mode.weight)
            regressions[part] = products, mode.inverse.solve(products)
        return regressions

    def loadings(self, part: int) -> Floats:
        """Return H^-1 Z'WX, the rate at which the effects fall as the part's coefficients rise."""
        return self._regressions[part][1]

    def free_design(self, part: int) -> DesignMatrix:
        if part not in self.modes:
            return self.rows.designs[part]
        return ConditionalDesign.of(
            self.rows.designs[part], self.modes[part].effects.design, self.loadings(part)
        )

    def column_sums(self, part: int, by_rank: bool = False) -> ColumnSums:
        """Return a part's sums by column, less what its random effects explain.

        A part with random effects ignores ``by_rank``, because ranked scores would no longer
        balance within each level.
        """
        if part not in self.modes:
            return super().column_sums(part, by_rank)
        design = self.rows.designs[part]
        (products, loadings) = self._regressions[part]
        table, *grams = self._sums_by_part()[part]
        table = table.copy()
        if design.has_intercept:
            table[1] -= products[:, 0] @ loadings
        table[2] -= np.einsum("lj,lj->j", products, loadings)
        for index, span in enumerate(design.spans):
            gram = np.diag(grams[index]) if grams[index].ndim == 1 else grams[index]
            grams[index] = gram - products[:, span].T @ loadings[:, span]
        return design.centred([table, *grams])

    def information(self, kind: str) -> Floats:
        rows = self.rows
        n_parts = len(self.rows.designs)
        weights = rows.curvatures(self.terms) if kind == "observed" else self.terms.expected
        products = []
        for part, mode in self.modes.items():
            part_weights = [
                weights[_pair_index(n_parts, part, second_part)] for second_part in range(n_parts)
            ]
            products.append(
                np.hstack(list(map(mode.effects.design.cross, rows.designs, part_weights)))
            )
        right = np.vstack(products)
        blocks = [_PartBlock(mode.weight, mode.inverse) for mode in self.modes.values()]
        result = rows.solve(weights, blocks, right)
        if result is None:
            if kind == "observed":
                return self.information("expected")
            return np.zeros((self.coef.size,) * 2)
        solution, residual = result
        # The term in the residual makes the error of the iterative solve second order. An
        # intercept's entry needs that, because it is a small difference of large numbers.
        explained = right.T @ solution
        if residual.any():
            explained += solution.T @ residual
        return rows.weighted_gram(weights) - explained

    def part_information(self, part: int, column_rows: Rows | None = None) -> Floats:
        matrix = super().part_information(part, column_rows)
        mode = self.modes.get(part)
        if mode is None:
            return matrix
        products = mode.effects.design.cross((column_rows or self.rows).designs[part], mode.weight)
        return matrix - self.loadings(part).T @ products

    def score_products(self) -> Floats:
        """Return the covariance of the rows' scores on the free designs, plus the prior's share."""
        likelihood = self.rows.likelihood
        parts = self.rows.layout.parts
        factor = (
            likelihood.n * np.ones(likelihood.y.size)
            if likelihood.is_sampled
            else 1 / likelihood.case_weights
        )
        designs = list(map(self.free_design, range(len(parts))))
        matrix = np.zeros((self.coef.size,) * 2)
        for rows in cached_pieces(likelihood.y.size, self.coef.size):
            scores = np.vstack(
                [
                    design.dense(rows) * score[rows]
                    for design, score in zip(designs, self.terms.score, strict=True)
                ]
            )
            matrix += scores * factor[rows] @ scores.T
        for part, mode in self.modes.items():
            prior = mode.precision[mode.effects.design.term_of]
            loadings = self.loadings(part)
            matrix[parts[part], parts[part]] += loadings.T * prior @ loadings
        return matrix

    def at_constant_dispersion(self) -> tuple[None, float]:
        return None, 0.0

    def effect_sums(self, covariance: Floats) -> tuple[Floats, Floats]:
        """Return each random effect's degrees of freedom, and its sum of squares.

        The restricted likelihood's slope in log(precision) is (edf - precision * squares) / 2.
        ``covariance`` is the inverse of the coefficients' information.
        """
        edf = []
        squares = []
        for part, mode in self.modes.items():
            span = self.rows.layout.parts[part]
            loadings = self.loadings(part)
            term_of = mode.effects.design.term_of
            variances = mode.diagonal + np.einsum(
                "lj,lj->l", loadings @ covariance[span, span], loadings
            )
            edf.append(np.bincount(term_of, 1 - mode.precision[term_of] * variances))
            plain = np.bincount(term_of, mode.values**2)
            correction = 2 * np.bincount(term_of, mode.values * mode.shift)
            # The correction for the mode's shift is of first order, and far from the solution it
            # could make the sum of squares negative. So the sum keeps a tenth of its plain value.
            squares.append(np.maximum(plain + correction, plain / 10))
        return np.concatenate(edf), np.concatenate(squares)

    def average_information(self, part: int, columns: Floats, covariance: Floats) -> Floats:
        """Return twice the average information on some parameters of a part's prior.

        That is V'PV - V'PCPV (Gilmour, Thompson and Cullis, 1995), where C is the effects'
        covariance. Each of the ``columns`` V is dD D^-1 b, for the prior covariance D = P^-1.
        """
        mode = self.modes[part]
        span = self.rows.layout.parts[part]
        scaled = columns * mode.precision[mode.effects.design.term_of, None]
        projected = self.loadings(part).T @ scaled
        explained = scaled.T @ mode.inverse.solve(scaled)
        explained += projected.T @ covariance[span, span] @ projected
        return self.rows.n * (columns.T @ scaled - explained)

    def effects_by_band(self, part: int) -> Floats:
        """Return a column for each band, with its effects and zeros for those of the others."""
        mode = self.modes[part]
        is_in_band = mode.effects.design.term_of[:, None] == np.arange(mode.precision.size)
        return mode.values[:, None] * is_in_band

    def variance_information(self, covariance: Floats) -> Floats:
        """Return twice the average information on the log variances."""
        blocks = [
            self.average_information(part, self.effects_by_band(part), covariance)
            for part in self.modes
        ]
        return block_diag(*blocks)

    def effect_squares(self, part: int) -> list[float]:
        """Return the squared size of each of a part's bands of effects, in information units."""
        mode = self.modes[part]
        return [float(mode.weight @ z**2) for z in mode.effects.design.contributions(mode.values)]

    @property
    def precisions(self) -> Floats:
        return np.concatenate([effects.precision for effects in self.rows.effects])

    def with_precisions(self, rows: Rows, precisions: Floats) -> Rows:
        """Return rows whose effects have these precisions, and start from the present mode."""
        ends = np.cumsum([len(effects.labels) for effects in self.rows.effects])
        by_part = zip(self.rows.effects, np.split(precisions, ends[:-1]), self._values, strict=True)
        updated = [
            effects._replace(precision=precision, start=mode)
            for effects, precision, mode in by_part
        ]
        return with_effects(rows, updated)
