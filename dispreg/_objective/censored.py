"""The likelihood of rows whose y is known only to lie between two bounds."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE, part_pairs
from dispreg._objective.likelihood import COSTLY_PIECE_ROWS, Likelihood, RowTerms, some_rows
from dispreg._typing import Floats, Indices, Mask, PerRow
from dispreg.families import Family, LikelihoodTerms

# The step of the central differences, in information units, and its most in a logarithm.
_STEP = 3e-4
_LONGEST_STEP = 1e-3
# The differences give a share of the information only to about 1e-8, so it stops here. A fit that
# raises some rows' probability for ever then ends, a little beyond this chance of the opposite.
_LEAST_SHARE = 1e-6


def _stencil(n_parts: int) -> Floats:
    """The centre, then a step for each pair of parts, and those steps backwards."""
    steps = np.zeros((len(part_pairs(n_parts)), n_parts))
    for step, pair in zip(steps, part_pairs(n_parts), strict=True):
        step[list(pair)] = 1
    return np.vstack([np.zeros(n_parts), steps, -steps])


@dataclass(frozen=True, kw_only=True)
class CensoredLikelihood(Likelihood):
    """``bounds`` has a lower and an upper row. Where they differ, ``y`` is only a typical value.

    A family gives only its cdf, so the derivatives of a censored row are differences.
    """

    bounds: Floats
    # With a shorter step, the noise of the differences kept random effects from converging.
    least_difference_step: ClassVar[float] = 3e-3

    @cached_property
    def _censored(self) -> Indices:
        return np.flatnonzero(self.bounds[0] != self.bounds[1])

    @cached_property
    def informative_rows(self) -> Mask:
        """The rows that are not open on one side, or all the rows if every one is."""
        is_bounded = np.isfinite(self.bounds[0]) & np.isfinite(self.bounds[1])
        return is_bounded if is_bounded.any() else ~is_bounded

    @cached_property
    def _constant(self) -> float:
        constants = self.response.family.log_constant(self.y, self.var_weights)
        return float(np.sum(self.weights * (self.bounds[0] == self.bounds[1]) * constants))

    @cached_property
    def gives_information(self) -> bool:
        """The expected information depends on how the bounds arose, which is not known."""
        return False

    @property
    def weights_show_change(self) -> bool:
        """Not in rows at the least share, whose curvature goes on falling."""
        return False

    def take_rows(self, rows: Indices | slice) -> Self:
        return replace(super().take_rows(rows), bounds=self.bounds[:, rows])

    def _piece_rows(self, wanted: int) -> int:
        return COSTLY_PIECE_ROWS

    def _steps(self, family: Family, mu: Floats, phi: Floats, terms: LikelihoodTerms) -> Floats:
        """For the censored rows, in mu, log(phi) and each shape parameter's predictor."""
        information = terms.expected or family.likelihood_terms(mu, mu, phi).observed
        pairs = zip(part_pairs(len(terms.score)), information, strict=True)
        steps = np.array(
            [_STEP / np.sqrt(np.abs(each) + 0 * mu) for (a, b), each in pairs if a == b]
        )
        allowed = self.response.mu_range
        room = np.minimum(mu - allowed.low, allowed.high - mu)
        steps[MEAN] = (mu + np.fmin(steps[MEAN], _LONGEST_STEP * room)) - mu
        steps[DISPERSION:] = np.fmin(steps[DISPERSION:], _LONGEST_STEP)
        return steps[:, self._censored]

    def _log_probabilities(self, family: Family, mu: Floats, phi: Floats, moves: Floats) -> Floats:
        """Of the censored rows. ``moves`` is indexed by part, move and row; the result by two."""
        rows, shape = self._censored, moves.shape[1:]

        def repeated(values: PerRow) -> Floats:
            return np.broadcast_to(some_rows(values, rows), shape).ravel()

        moves, var_weights = moves.reshape(len(moves), -1), repeated(self.var_weights)
        triples = zip(
            self.response.links[SHAPE:], family.shape_values(), moves[SHAPE:], strict=True
        )
        values = family.shape_from_predictors(
            [link(repeated(value)) + move for link, value, move in triples]
        )
        moved = self.response.family.with_var_weights(var_weights).with_shape(values)
        mu, phi = repeated(mu) + moves[MEAN], repeated(phi) * np.exp(moves[DISPERSION])
        law = moved.row_distribution(mu, phi, var_weights)
        return law.log_probability(*map(repeated, self.bounds)).reshape(shape)

    def _family_terms(self, family: Family, mu: Floats, phi: Floats) -> LikelihoodTerms:
        terms = family.likelihood_terms(self.y, mu, phi)
        if not self._censored.size:
            return terms
        steps, pairs = self._steps(family, mu, phi, terms), part_pairs(len(terms.score))
        values = self._log_probabilities(
            family, mu, phi, _stencil(len(steps)).T[:, :, None] * steps[:, None]
        )
        ahead, behind = np.split(values[1:], 2)
        slopes = dict(zip(pairs, (ahead - behind) / 2, strict=True))
        bends = dict(zip(pairs, (values[0] - ahead) + (values[0] - behind), strict=True))
        score = [slopes[a, a] / step for a, step in enumerate(steps)]
        observed = [
            (bends[a, a] if a == b else (bends[a, b] - bends[a, a] - bends[b, b]) / 2)
            / (steps[a] * steps[b])
            for a, b in pairs
        ]

        def merged(exact: PerRow, censored: Floats) -> Floats:
            result = np.array(np.broadcast_to(exact, mu.shape), dtype=float)
            result[self._censored] = censored
            return result

        return LikelihoodTerms(
            merged(terms.value, values[0]),
            tuple(map(merged, terms.score, score)),
            tuple(map(merged, terms.observed, observed)),
            terms.expected,
        )

    def fill(self, piece: tuple[slice, Self], predictors: Sequence[Floats], out: RowTerms) -> float:
        """The expected information is scaled to the share of it that each row shows on the mean.

        For the normal and the Weibull that makes the mean's information the observed one.
        """
        objective, span = super().fill(piece, predictors, out), piece[0]
        if math.isfinite(objective):
            whole = out.information[MEAN, span]
            # Where the log-likelihood is not concave, a row that pulls still counts.
            pull = out.score[MEAN, span] ** 2 / (whole * self.case_weights[span])
            share = np.fmax(out.observed[0][span] / whole, 0.1 * pull / (1 + pull))
            for each in out.expected:
                each[span] *= np.fmax(share, _LEAST_SHARE)
        return objective

    def barrier_scores(
        self, predictors: Callable[[], list[Floats]], information: Floats
    ) -> Floats | None:
        """A unit working residual in each row that is open on one side and all but certain."""
        family, mu, phi, _ = self.parameters(*predictors())
        law = family.row_distribution(mu, phi, self.var_weights)
        is_left, is_right = np.isinf(self.bounds)
        side = (1.0 * is_left - is_right) * (law.log_probability(*self.bounds) > -_LEAST_SHARE)
        return side * information if side.any() else None

    def scaled_deviances(self, *predictors: Floats) -> Floats:
        """A censored row's is its squared score over its information."""
        deviances, terms = super().scaled_deviances(*predictors), self.evaluate(*predictors)
        assert terms is not None
        working = terms.score[MEAN] ** 2 / (terms.information[MEAN] * self.case_weights)
        deviances[self._censored] = working[self._censored]
        return deviances
