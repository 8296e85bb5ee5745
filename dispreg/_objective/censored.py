"""The likelihood of rows whose y is known only to lie between two bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import ClassVar, Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs
from dispreg._objective.likelihood import COSTLY_PIECE_ROWS, Likelihood, RowTerms, some_rows
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families import Family, LikelihoodTerms

# Central differences take steps of this many information units. For a second difference, a step of
# about the fourth root of the machine's precision balances rounding against truncation.
_STEP = 3e-4
# No difference moves log(phi) or a shape's predictor by more than this, nor mu by more than this
# fraction of its distance from the end of its range.
_LONGEST_STEP = 1e-3
# A censored row keeps at least this share of an exact row's information, since differences give
# that share only to about 1e-8. A fit that could raise some rows' probability for ever then ends,
# once that probability is within about this of 1.
_LEAST_SHARE = 1e-6


@cache
def _stencil(n_parts: int) -> Floats:
    """Return the finite differences' points: zero, a step for each pair of parts, and negatives."""
    steps = np.zeros((len(part_pairs(n_parts)), n_parts))
    for step, pair in zip(steps, part_pairs(n_parts), strict=True):
        step[list(pair)] = 1
    return np.vstack([np.zeros(n_parts), steps, -steps])


@dataclass(frozen=True, kw_only=True)
class CensoredLikelihood(Likelihood):
    """``bounds`` has a lower and an upper row. Where they differ, ``y`` is only a typical value.

    A family gives only its cdf, so the derivatives of a censored row are finite differences.
    """

    bounds: Floats
    # The information is itself a finite difference here. Differencing it over a shorter step than
    # this gave so much noise that random effects did not converge.
    least_difference_step: ClassVar[float] = 3e-3

    @cached_property
    def _censored_rows(self) -> Indices:
        return np.flatnonzero(self.bounds[0] != self.bounds[1])

    @cached_property
    def _censored_by_kind(self) -> list[Indices]:
        """Return the positions, among the censored rows, of each kind of censoring that occurs.

        A row with one finite bound needs one tail of the distribution, and an interval needs four.
        """
        is_left, is_right = np.isinf(self.bounds[:, self._censored_rows])
        kinds = is_left + 2 * is_right
        return [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]

    @cached_property
    def informative_rows(self) -> Mask:
        """Mark the rows with two finite bounds, or all the rows if there is no such row."""
        is_bounded = np.isfinite(self.bounds[0]) & np.isfinite(self.bounds[1])
        return is_bounded if is_bounded.any() else ~is_bounded

    @cached_property
    def _constant(self) -> float:
        constants = self.response.family.log_constant(self.y, self.var_weights)
        return float(np.sum(self.weights * (self.bounds[0] == self.bounds[1]) * constants))

    @cached_property
    def gives_information(self) -> bool:
        """Return False: the expected information depends on the unknown censoring mechanism."""
        return False

    @property
    def weights_show_change(self) -> bool:
        """Return False, since a row's curvature can go on falling after its weight is floored."""
        return False

    def take_rows(self, rows: Indices | slice) -> Self:
        return replace(super().take_rows(rows), bounds=self.bounds[:, rows])

    def _piece_rows(self, wanted: int) -> int:
        return COSTLY_PIECE_ROWS

    def _steps(self, family: Family, mu: Floats, phi: Floats, terms: LikelihoodTerms) -> Floats:
        """Return the censored rows' difference steps in mu, log(phi) and each shape's predictor."""
        information = terms.expected or family.likelihood_terms(mu, mu, phi).observed
        pairs = zip(part_pairs(len(terms.score)), information, strict=True)
        # Adding 0 * mu gives an information that is one number an entry for every row.
        diagonal = [np.abs(entry) + 0 * mu for (a, b), entry in pairs if a == b]
        steps = _STEP / np.sqrt(diagonal)
        allowed = self.response.mu_range
        room = np.minimum(mu - allowed.low, allowed.high - mu)
        steps[MEAN] = (mu + np.fmin(steps[MEAN], _LONGEST_STEP * room)) - mu
        steps[DISPERSION:] = np.fmin(steps[DISPERSION:], _LONGEST_STEP)
        return steps[:, self._censored_rows]

    def _log_probabilities(
        self, family: Family, mu: Floats, phi: Floats, rows: Indices, moves: Floats
    ) -> Floats:
        """Return the log probability of some censored rows' intervals, at shifted parameters.

        ``moves`` is indexed by part, move and row, and the result by move and row.
        """
        shape = moves.shape[1:]

        def repeat_per_move(values: PerRow) -> Floats:
            return np.full(shape, some_rows(values, rows)).ravel()

        moves = moves.reshape(len(moves), -1)
        var_weights = repeat_per_move(self.var_weights)
        shape_moves = zip(
            self.response.links[SHAPE:], family.shape_values(), moves[SHAPE:], strict=True
        )
        values = family.shape_from_predictors(
            [link(repeat_per_move(value)) + move for link, value, move in shape_moves]
        )
        shifted_family = self.response.family.with_var_weights(var_weights).with_shape(values)
        mu = repeat_per_move(mu) + moves[MEAN]
        phi = repeat_per_move(phi) * np.exp(moves[DISPERSION])
        distribution = shifted_family.row_distribution(mu, phi, var_weights)
        return distribution.log_probability(*map(repeat_per_move, self.bounds)).reshape(shape)

    def _family_terms(self, family: Family, mu: Floats, phi: Floats) -> LikelihoodTerms:
        terms = family.likelihood_terms(self.y, mu, phi)
        if not self._censored_rows.size:
            return terms
        steps = self._steps(family, mu, phi, terms)
        pairs = part_pairs(len(terms.score))
        moves = _stencil(len(steps)).T[:, :, None] * steps[:, None]
        values = np.empty(moves.shape[1:])
        for places in self._censored_by_kind:
            rows = self._censored_rows[places]
            values[:, places] = self._log_probabilities(family, mu, phi, rows, moves[..., places])
        ahead, behind = np.split(values[1:], 2)
        slopes = dict(zip(pairs, (ahead - behind) / 2, strict=True))
        curvatures = dict(zip(pairs, (values[0] - ahead) + (values[0] - behind), strict=True))
        score = [slopes[a, a] / step for a, step in enumerate(steps)]
        observed = []
        for a, b in pairs:
            # A step along two parts at once has both their curvatures and twice the mixed one.
            if a == b:
                curvature = curvatures[a, a]
            else:
                curvature = (curvatures[a, b] - curvatures[a, a] - curvatures[b, b]) / 2
            observed.append(curvature / (steps[a] * steps[b]))

        def merge(exact: PerRow, censored: Floats) -> Floats:
            result = np.full(mu.shape, exact, dtype=float)
            result[self._censored_rows] = censored
            return result

        return LikelihoodTerms(
            merge(terms.value, values[0]),
            tuple(map(merge, terms.score, score)),
            tuple(map(merge, terms.observed, observed)),
            terms.expected,
        )

    def fill(self, piece: tuple[slice, Self], predictors: Sequence[Floats], out: RowTerms) -> float:
        """Write a piece's derivatives, with the expected information scaled for censoring.

        Each row's factor is its observed information on the mean over the expected information of
        an exact row. For the normal and the Weibull, the mean's information is then the observed
        one.
        """
        objective = super().fill(piece, predictors, out)
        span = piece[0]
        if math.isfinite(objective):
            exact_information = out.information[MEAN, span]
            # Where the log-likelihood is not concave, a row still gets information from its squared
            # score.
            score_variance = exact_information * self.case_weights[span]
            squared_residual = out.score[MEAN, span] ** 2 / score_variance
            residual_share = 0.1 * squared_residual / (1 + squared_residual)
            share = np.fmax(out.observed[0][span] / exact_information, residual_share)
            for entries in out.expected:
                entries[span] *= np.fmax(share, _LEAST_SHARE)
        return objective

    def barrier_scores(
        self, predictors: Callable[[], list[Floats]], information: Floats
    ) -> Floats | None:
        """Return a score of one working residual for each one-sided row of probability near 1."""
        family, mu, phi, _ = self.parameters(*predictors())
        distribution = family.row_distribution(mu, phi, self.var_weights)
        is_left, is_right = np.isinf(self.bounds)
        is_nearly_certain = distribution.log_probability(*self.bounds) > -_LEAST_SHARE
        side = (1.0 * is_left - is_right) * is_nearly_certain
        return side * information if side.any() else None

    def scaled_deviances(self, *predictors: Floats) -> Floats:
        """Return the rows' deviances. A censored row's is its score squared over information."""
        deviances = super().scaled_deviances(*predictors)
        terms = self.evaluate(*predictors)
        assert terms is not None
        working = terms.score[MEAN] ** 2 / (terms.information[MEAN] * self.case_weights)
        deviances[self._censored_rows] = working[self._censored_rows]
        return deviances
