"""Weight functions, and the expectations that make the weighted scores unbiased."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import BSpline, make_interp_spline
from scipy.optimize import elementwise

from dispreg._kernels import robust
from dispreg._typing import Floats, PerRow
from dispreg.families import Family, LikelihoodTerms, ScoreForm

# Tukey's constant over Huber's, at equal efficiency.
TUKEY_PER_HUBER = 2.5
_LOG_SHAPES = np.arange(-24, 3.3, 0.125)
_TABULATE_FROM = 20_000
_LATTICE_STEPS = np.array([[0.005], [0.02]])  # in log(mean) and log(phi)
_PANELS = np.linspace(-7.5, 7.5, 16)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Psi(NamedTuple):
    """Tukey's weights if it ``redescends``, else Huber's; with a constant for each part."""

    redescends: bool
    constants: tuple[float, float]

    def weights(self, residuals: Floats) -> Floats:
        return robust.weights(residuals, *self)

    def monotone(self) -> "Psi":
        """Huber's weights, at about the same efficiency."""
        mean, dispersion = (c / TUKEY_PER_HUBER if self.redescends else c for c in self.constants)
        return Psi(False, (mean, dispersion))


class Moments(NamedTuple):
    """Expectations of the two weighted scores under the model.

    The corrections are their means. The bread holds their covariances with the plain scores, and
    the meat those with each other. The last five are only made when asked for.
    """

    mean_correction: PerRow
    dispersion_correction: PerRow
    mean_bread: PerRow
    dispersion_bread: PerRow
    upper_bread: PerRow = None  # the mean's weighted score with the dispersion's plain one
    lower_bread: PerRow = None
    mean_meat: PerRow = None
    mixed_meat: PerRow = None
    dispersion_meat: PerRow = None


def standardised_score(terms: LikelihoodTerms) -> Floats:
    """The mean's score over its standard deviation: the residual that the weights act on."""
    return terms.score[0] / np.sqrt(terms.expected[0])


def _rule(kinks: Floats) -> tuple[Floats, Floats]:
    """Normal scores and their masses, a row for each row of kinks."""
    edges = np.hstack([np.tile(_PANELS, (len(kinks), 1)), np.clip(kinks, _PANELS[0], _PANELS[-1])])
    edges.sort(axis=1)
    half = np.diff(edges)[..., None] / 2
    scores = edges[:, :-1, None] + half * (1 + _NODES)
    masses = half * _WEIGHTS * stats.norm.pdf(scores)
    return scores.reshape(len(kinks), -1), masses.reshape(len(kinks), -1)


def _kinks(psi: Psi) -> Floats:
    return np.outer([-1, 1], psi.constants).reshape(1, 4)


@lru_cache(maxsize=256)
def normal_limit(psi: Psi) -> Moments:
    r, mass = _rule(_kinks(psi))
    return Moments(*robust.moments_at_nodes(mass, r, (r**2 - 1) / 2, *psi)[:, 0])


@lru_cache(maxsize=32)
def constant_for(redescends: bool, efficiency: float) -> float:
    """The smallest constant at which both parts reach an efficiency, in the normal limit."""

    def shortfall(constant: float) -> float:
        moments = normal_limit(Psi(redescends, (constant, constant)))
        return (
            min(
                moments.mean_bread**2 / moments.mean_meat,
                2 * moments.dispersion_bread**2 / moments.dispersion_meat,
            )
            - efficiency
        )

    return float(optimize.brentq(shortfall, 1.0 if redescends else 0.1, 200, xtol=1e-10))


@lru_cache(maxsize=32)
def _shape_curves(family_type: type[Family], psi: Psi) -> BSpline:
    """The moments at mu = 1, against log(phi)."""
    family, phi = family_type(), np.exp(_LOG_SHAPES)[:, None]

    def scores_at(score: Floats, phi: Floats) -> tuple[Floats, Floats]:
        flat, one = np.broadcast_to(phi, score.shape).ravel(), np.ones(score.size)
        y = family.row_distribution(one, flat, 1.0).at_normal_score(score.ravel())
        terms = family.likelihood_terms(np.maximum(y, 1e-300), one, flat)
        return standardised_score(terms).reshape(score.shape), terms.score[1].reshape(score.shape)

    def gap(score: Floats, phi: Floats, kink: Floats) -> Floats:
        return np.arcsinh(scores_at(score, phi)[0]) - np.arcsinh(kink)

    bracket, tolerances = (_PANELS[0], _PANELS[-1]), {"xatol": 1e-6}
    kinks = elementwise.find_root(gap, bracket, args=(phi, _kinks(psi)), tolerances=tolerances).x
    scores, mass = _rule(np.nan_to_num(kinks))
    return make_interp_spline(
        _LOG_SHAPES, robust.moments_at_nodes(mass, *scores_at(scores, phi), *psi).T
    )


def _tabulated_counts(psi: Psi, means: Floats, dispersions: Floats, full: bool) -> Moments | None:
    """The double Poisson's moments, interpolated on a fixed lattice, if that saves work."""
    places = np.log([means, dispersions]) / _LATTICE_STEPS
    first, last = np.floor(places.min(axis=1)), np.ceil(places.max(axis=1)) + 1
    if not np.prod(last - first + 1) <= means.size / 4:  # NaN too
        return None
    steps = np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1]
    nodes = np.exp(steps.reshape(2, -1) * _LATTICE_STEPS)
    table = robust.moments_of_counts(
        nodes[0], nodes[1], np.full(nodes.shape[1], np.inf), *psi, full
    )
    tables = table.reshape(-1, *steps.shape[1:])
    return Moments(*robust.interpolate(tables, places - first[:, None]))


def _worth_a_table(form: ScoreForm, n_rows: int) -> bool:
    return form.largest_count == np.inf and n_rows >= _TABULATE_FROM


def typical_form(family: Family) -> ScoreForm | None:
    """At parameters that every family allows. None if it cannot be fitted robustly."""
    return None if family.shape_parameters else family.score_form(np.full(1, 0.5), np.ones(1))


def sums_each_row(family: Family, n_rows: int) -> bool:
    """Whether the moments take a sum over the counts for every row."""
    form = typical_form(family)
    return form is not None and form.largest_count is not None and not _worth_a_table(form, n_rows)


def moments(
    family: Family, psi: Psi, mu: Floats, phi: Floats, var_weights: PerRow, full: bool
) -> Moments:
    """``phi`` is already divided by the ``var_weights``."""
    form = family.score_form(mu, phi)
    assert form is not None
    if form.largest_count is not None:
        tabulates = _worth_a_table(form, mu.size)
        if tabulates and (
            table := _tabulated_counts(psi, mu * var_weights, phi * var_weights, full)
        ):
            return table
        trials = form.largest_count * var_weights * np.ones(mu.size)
        return Moments(
            *robust.moments_of_counts(mu * var_weights, phi * var_weights, trials, *psi, full)
        )
    if form.shape is None:
        return normal_limit(psi)
    log_shape = np.clip(np.log(form.shape), _LOG_SHAPES[0], _LOG_SHAPES[-1])
    return Moments(*_shape_curves(type(family), psi)(log_shape).T)


def bounded_loss(squared: Floats, constant: float) -> Floats:
    """Tukey's rho: half the square near zero, and constant beyond the constant."""
    ratio = np.minimum(squared / constant**2, 1)
    return constant**2 * ratio * (3 - ratio * (3 - ratio)) / 6
