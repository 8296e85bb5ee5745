"""A store of rows whose one random effect is integrated out by adaptive Gauss-Hermite quadrature.

The objective is the sum over the levels g of

    w_g log of the integral of  prod_i f(y_i | b)^(w_i / w_g)  normal(b; 0, 1 / precision)  db,

where w_i is a row's weight. A level's weight w_g is 1 unless the rows have sampling weights. The
nodes are centred on each level's mode, and scaled by its curvature there. The derivatives are
moments of b given y: the score is the mean of the rows' scores, and the information is the mean of
their information less the variance of their total score.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from dispreg._caching import cached_property
from dispreg._linalg.band import Band
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.effects import FEW_LEVELS
from dispreg._linalg.joint import DISPERSION, MEAN, part_pairs
from dispreg._objective.likelihood import Likelihood, RowTerms
from dispreg._objective.mixed import MixedEvaluation, MixedRows, _Mode
from dispreg._objective.rows import Rows
from dispreg._typing import Floats

# Far from the solution, the observed information on a log variance may be tiny or negative. For a
# step it counts as at least this share of the average information.
_LEAST_SHARE = 0.1


def level_weights(band: Band, likelihood: Likelihood) -> Floats:
    """Return each level's weight, which is sum(w^2) / sum(w) over its rows' sampling weights.

    Divided by it, the rows' weights sum to the level's effective size. A level's weighted mean then
    has the variance that the model expects of it.
    """
    if not likelihood.is_sampled:
        return np.ones(band.size)
    totals = np.bincount(band.start, likelihood.weights, band.size)
    squares = np.bincount(band.start, likelihood.weights**2, band.size)
    return np.divide(squares, totals, out=np.ones(band.size), where=totals > 0)


class _Posterior(NamedTuple):
    """Given y, each level's effect is at ``nodes[k]`` with the probability ``masses[k]``.

    ``scores[k]`` has the rows' scores in each part when the effects are at those nodes.
    """

    nodes: Floats
    masses: Floats
    scores: Floats

    def mean(self, values: Floats) -> Floats:
        """Return each level's mean of values that are given by node and level."""
        return np.einsum("kl,kl->l", self.masses, values)

    def deviations(self, values: Floats) -> Floats:
        return values - self.mean(values)


@dataclass(frozen=True)
class QuadratureRows(MixedRows):
    """This store holds a sample with one random effect, which is in the mean."""

    n_nodes: int

    @property
    def band(self) -> Band:
        return self.effects[0].design.bands[0]

    @property
    def precision(self) -> float:
        return float(self.effects[0].precision[0])

    @property
    def is_restricted(self) -> bool:
        """Return whether the variance is fitted by REML, rather than by maximum likelihood.

        REML is needed with few levels, and beside a dispersion, which is fitted by REML itself.
        Elsewhere it overshoots. On 50 levels of four 0/1 rows, a standard deviation of 1.3 came out
        as 1.44 with a root mean square error of 0.47, against 1.23 and 0.40 without REML.
        """
        return self.band.size < FEW_LEVELS or self.designs[DISPERSION].size > 0

    @cached_property
    def level_weights(self) -> Floats:
        return level_weights(self.band, self.likelihood)

    @cached_property
    def _within_levels(self) -> MixedRows:
        """Return the rows with the weights that they have inside their level's integral."""
        likelihood = self.likelihood
        if likelihood.is_sampled:
            weights = likelihood.weights / self.level_weights[self.band.start]
            likelihood = replace(likelihood, weights=weights, adjustment=None)
        return MixedRows(self.designs, likelihood, self.effects)

    def _at_node(
        self, fixed: list[Floats], node: Floats, mode: Floats
    ) -> tuple[RowTerms, Floats] | None:
        """Return the rows' terms, and the log of each level's integrand less its constant.

        Under a link such as the identity, a node may take mu out of its range. The integrand is
        then zero, and the level's rows are evaluated at its mode only to keep their terms finite.
        """
        likelihood = self.likelihood
        band = self.band
        is_outside = np.zeros(band.size, dtype=bool)
        predictors = self._predictors(fixed, node)
        terms = likelihood.evaluate(*predictors, keeps_values=True)
        if terms is None:
            mu = likelihood.parameters(*predictors).mu
            is_outside[band.start[~likelihood.response.mu_range.contains(mu)]] = True
            predictors = self._predictors(fixed, np.where(is_outside, mode, node))
            terms = likelihood.evaluate(*predictors, keeps_values=True)
        if terms is None:
            return None
        assert terms.values is not None
        weights = self._within_levels.likelihood.weights
        logs = np.bincount(band.start, weights * terms.values, band.size)
        return terms, np.where(is_outside, -np.inf, logs - self.precision * node**2 / 2)

    def _integrate(
        self, fixed: list[Floats], mode: Floats, spread: Floats
    ) -> tuple[RowTerms, _Posterior] | None:
        """Return the rows' terms averaged over the effects, and the effects' distribution."""
        levels = self.band.start
        points, point_weights = special.roots_hermitenorm(self.n_nodes)
        # The middle node comes first. It is the mode, so no later ratio to it can overflow.
        order = np.argsort(np.abs(points))
        nodes = mode + points[order, None] * spread
        factors = (point_weights * np.exp(points**2 / 2))[order] / np.sqrt(2 * np.pi)
        masses = np.empty(nodes.shape)
        scores = np.empty((self.n_nodes, len(fixed), levels.size))
        average = RowTerms.empty(len(fixed), levels.size)
        average.information[:] = 0
        average.rest[:] = 0
        for index, node in enumerate(nodes):
            result = self._at_node(fixed, node, mode)
            if result is None:
                return None
            terms, logs = result
            if index == 0:
                logs_at_mode = logs
            masses[index] = factors[index] * np.exp(logs - logs_at_mode)
            scores[index] = terms.score
            row_masses = masses[index, levels]
            average.information[:] += row_masses * terms.information
            average.rest[:] += row_masses * terms.rest
        totals = masses.sum(axis=0)
        average.information[:] /= totals[levels]
        average.rest[:] /= totals[levels]
        log_integrals = logs_at_mode + np.log(totals * spread * np.sqrt(self.precision))
        objective = float(self.level_weights @ log_integrals) / self.n
        if (adjustment := self.likelihood.adjustment) is not None:
            objective += float(np.sum(adjustment.score * fixed[DISPERSION:]))
        if not (np.isfinite(objective) and np.isfinite(average.rest).all()):
            return None
        return average._replace(objective=objective), _Posterior(nodes, masses / totals, scores)

    def at(self, coef: Floats, start: Floats | None = None) -> "QuadratureEvaluation | None":
        (effects,) = self.effects
        fixed = self.designs.predictors(coef)
        within = self._within_levels
        if start is None:
            start = effects.start
        search = within._find_mode(fixed, start) or within._find_mode(fixed, 0 * start)
        if search is None:
            return None
        variances, _ = search.blocks[0].inverse.variances(effects.design)
        result = self._integrate(fixed, search.values, np.sqrt(variances / within.n))
        if result is None:
            return None
        terms, posterior = result
        weight = terms.information[MEAN]
        weight_within = weight / self.level_weights[self.band.start]
        precision = effects.precision / self.n
        inverse = effects.design.inverse(weight_within, precision)
        if inverse is None:
            return None
        diagonal, row_variances = inverse.variances(effects.design)
        leverage = weight_within * row_variances / within.likelihood.weights
        terms.scale_information(DISPERSION, np.maximum(1 - leverage, 1e-6))
        no_shift = np.zeros(diagonal.size)
        mode = _Mode(effects, search.values, weight, inverse, diagonal, no_shift, precision)
        return QuadratureEvaluation(self, coef, terms, mode, search.is_at_mode, posterior)


class QuadratureEvaluation(MixedEvaluation):
    """The score and the information are those of the integrated likelihood.

    Leverages and the screening of columns keep the form that they have under Laplace's
    approximation, with each row's information averaged over its effect. The mode's inverse is that
    within a level, so it leaves out the level's weight.
    """

    rows: QuadratureRows

    def __init__(
        self,
        rows: QuadratureRows,
        coef: Floats,
        terms: RowTerms,
        mode: _Mode,
        is_at_mode: bool,
        posterior: _Posterior,
    ) -> None:
        super().__init__(rows, coef, terms, [mode], is_at_mode)
        self.posterior = posterior

    def on(self, rows: Rows, coef: Floats) -> "QuadratureEvaluation":
        assert isinstance(rows, QuadratureRows)
        mode = self.modes[MEAN]
        return QuadratureEvaluation(rows, coef, self.terms, mode, self.is_at_mode, self.posterior)

    def _solve_by_level(self, right: Floats) -> Floats:
        """Multiply by the inverse of the effects' weighted information, which is diagonal."""
        return (self.modes[MEAN].diagonal / self.rows.level_weights)[:, None] * right

    @cached_property
    def _regressions(self) -> dict[int, tuple[Floats, Floats]]:
        mode = self.modes[MEAN]
        products = mode.effects.design.cross(self.rows.designs[MEAN], mode.weight)
        return {MEAN: (products, self._solve_by_level(products))}

    def _level_totals(self, by_part: Floats | list[Floats]) -> Floats:
        """Return each level's sum of its design rows, with each part's times that part's values."""
        band = self.rows.band
        indicators = replace(band, stored_values=np.ones(band.values.shape))
        design = replace(self.modes[MEAN].effects.design, bands=(indicators,))
        return np.hstack(list(map(design.cross, self.rows.designs, by_part)))

    @cached_property
    def _score_moments(self) -> tuple[Floats, Floats]:
        """Return the variance of the score given y, and its covariance with the log variance's.

        These are what the unknown effects take from the information.
        """
        rows = self.rows
        posterior = self.posterior
        variance_scores = posterior.deviations(rows.precision * posterior.nodes**2 / 2)
        variance = np.zeros((self.coef.size,) * 2)
        covariance = np.zeros(self.coef.size)
        for index, masses in enumerate(posterior.masses):
            deviations = self._level_totals(posterior.scores[index] - self.terms.score)
            variance += deviations.T * (rows.n * masses / rows.level_weights) @ deviations
            covariance += (masses * variance_scores[index]) @ deviations
        return variance, covariance

    @property
    def cross_information(self) -> Floats:
        """Return the observed information between each coefficient and the log variance."""
        return -self._score_moments[1]

    @cached_property
    def _observed_information(self) -> Floats:
        return self.rows.weighted_gram(self.terms.observed) - self._score_moments[0]

    def information(self, kind: str) -> Floats:
        """Return the observed information, also for the expected if it is positive definite.

        The expected information would need a sum over all the outcomes of a level. Where the
        observed one cannot stand in for it, the Schur complement of Laplace's approximation does.
        """
        observed = self._observed_information
        if kind == "observed" or solve_definite(observed, np.zeros(len(observed))) is not None:
            return observed.copy()
        expected = self.terms.expected
        pairs = zip(part_pairs(len(self.rows.designs)), expected, strict=True)
        slope_values = self.rows.band.values[:, 0]
        right = self._level_totals([slope_values * entry for pair, entry in pairs if MEAN in pair])
        return self.rows.weighted_gram(expected) - right.T @ self._solve_by_level(right)

    def score_products(self) -> Floats:
        """Return the covariance of the levels' total scores, if there are enough levels for that.

        With few levels the rows' scores are used, and the prior's share takes each level's weight
        squared.
        """
        rows = self.rows
        if rows.band.size >= max(FEW_LEVELS, 2 * self.coef.size):
            totals = self._level_totals(self.terms.score)
            return rows.n * totals.T @ totals
        matrix = super().score_products()
        span = rows.layout.parts[MEAN]
        loadings = self.loadings(MEAN)
        added_prior = (rows.level_weights**2 - 1) * rows.precision / rows.n
        matrix[span, span] += loadings.T * added_prior @ loadings
        return matrix

    @cached_property
    def _effect_moments(self) -> tuple[Floats, Floats]:
        """Return each effect's mean given y, and the share of its prior variance that y removes."""
        posterior = self.posterior
        variances = posterior.mean(posterior.deviations(posterior.nodes) ** 2)
        return posterior.mean(posterior.nodes), 1 - self.rows.precision * variances

    def effect_sums(self, covariance: Floats) -> tuple[Floats, Floats]:
        rows = self.rows
        span = rows.layout.parts[MEAN]
        means, shares = self._effect_moments
        if rows.is_restricted:
            loadings = self.loadings(MEAN)
            from_coefficients = np.einsum("lj,lj->l", loadings @ covariance[span, span], loadings)
            shares = shares - rows.precision / rows.n * from_coefficients
        return np.array([rows.level_weights @ shares]), np.array([rows.level_weights @ means**2])

    def _information_on_log_variance(self, covariance: Floats) -> float:
        """Return the observed information on the log variance that the coefficients leave."""
        rows = self.rows
        posterior = self.posterior
        halved_squares = rows.precision * posterior.nodes**2 / 2
        by_level = posterior.mean(halved_squares - posterior.deviations(halved_squares) ** 2)
        cross = self.cross_information
        return float(rows.level_weights @ by_level - rows.n * cross @ covariance @ cross)

    def variance_information(self, covariance: Floats) -> Floats:
        """Return twice the observed information on the log variance, within bounds.

        The average information takes no account of how the coefficients grow with the variance, so
        it serves only to bound the steps.
        """
        means, shares = self._effect_moments
        average = self.rows.precision * self.rows.level_weights @ (means**2 * np.abs(shares))
        observed = 2 * self._information_on_log_variance(covariance)
        return np.array([[np.clip(observed, _LEAST_SHARE * average, average)]])

    def scores_from_variance(self, covariance: Floats) -> Floats:
        """Return what the error in the variance adds to the covariance of the scores.

        It is c c' / I, for the cross information c and the information I that is left for the log
        variance. ``covariance`` is the inverse of the coefficients' information.
        """
        cross = self.cross_information
        information = self._information_on_log_variance(covariance)
        if information <= 0:
            return np.zeros(covariance.shape)
        return self.rows.n * np.outer(cross, cross) / information
