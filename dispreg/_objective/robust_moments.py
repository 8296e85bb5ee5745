"""The expectations that make the weighted scores unbiased, and that give their efficiency."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats
from scipy.interpolate import BSpline, make_interp_spline
from scipy.optimize import elementwise

from dispreg._kernels import robust
from dispreg._objective.robust_psi import PSI_KINDS, Psi
from dispreg._typing import Floats, PerRow
from dispreg.families import Family, LikelihoodTerms, ScoreForm

# The moments of a skewed continuous family are interpolated between these logarithms of its shape,
# which run from all but normal to extremely skewed.
_LOG_SHAPES = np.arange(-24, 3.3, 0.125)
# With this many rows of unbounded counts, moments may be interpolated on a lattice instead of being
# summed for each row. Fewer rows would not repay the lattice's own sums.
_TABULATE_FROM = 20_000
# The lattice of count moments has these steps, in log(mean) and in log(phi).
_LATTICE_STEPS = np.array([[0.005], [0.02]])
# Expectations are integrated over these panels of the normal score. The probability outside them is
# below 1e-13.
_PANELS = np.linspace(-7.5, 7.5, 16)
# Each panel has a Gauss-Legendre rule of 8 nodes, which suffices since panels are also cut at the
# kinks of the weight function.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


class Moments(NamedTuple):
    """These are expectations of the two weighted scores under the model.

    The corrections are their means. As in a sandwich covariance, the bread holds their covariances
    with the plain scores, and the meat those with each other. The last five fields are computed
    only on request.
    """

    mean_correction: PerRow
    dispersion_correction: PerRow
    mean_bread: PerRow
    dispersion_bread: PerRow
    # The upper bread pairs the mean's weighted score with the dispersion's plain score, and the
    # lower bread pairs the dispersion's weighted score with the mean's plain score.
    upper_bread: PerRow = None
    lower_bread: PerRow = None
    mean_meat: PerRow = None
    mixed_meat: PerRow = None
    dispersion_meat: PerRow = None


def standardised_score(terms: LikelihoodTerms) -> Floats:
    """Return the mean's score over its standard deviation, the residual that the weights act on."""
    return terms.score[0] / np.sqrt(terms.expected[0])


def _quadrature_rule(kinks: Floats) -> tuple[Floats, Floats]:
    """Return the normal scores and the masses of a quadrature rule, for each row of kinks."""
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
    r, mass = _quadrature_rule(_kinks(psi))
    return Moments(
        *robust.moments_at_nodes(mass, r, (r**2 - 1) / 2, psi.curves, psi.constants)[:, 0]
    )


@lru_cache(maxsize=32)
def constant_for(name: str, efficiency: float) -> float:
    """Return the least constant that gives both parts an efficiency, in the normal limit."""

    def shortfall(constant: float) -> float:
        moments = normal_limit(Psi(name, (constant, constant)))
        mean_efficiency = moments.mean_bread**2 / moments.mean_meat
        dispersion_efficiency = 2 * moments.dispersion_bread**2 / moments.dispersion_meat
        return min(mean_efficiency, dispersion_efficiency) - efficiency

    return float(optimize.brentq(shortfall, PSI_KINDS[name].least_constant, 200, xtol=1e-10))


@lru_cache(maxsize=32)
def _shape_curves(family_type: type[Family], psi: Psi) -> BSpline:
    """Return a spline of the moments at mu = 1, as a function of log(phi)."""
    family = family_type()
    phi = np.exp(_LOG_SHAPES)[:, None]

    def scores_at(score: Floats, phi: Floats) -> tuple[Floats, Floats]:
        flat = np.broadcast_to(phi, score.shape).ravel()
        one = np.ones(score.size)
        y = family.row_distribution(one, flat, 1.0).at_normal_score(score.ravel())
        terms = family.likelihood_terms(np.maximum(y, 1e-300), one, flat)
        return standardised_score(terms).reshape(score.shape), terms.score[1].reshape(score.shape)

    def gap(score: Floats, phi: Floats, kink: Floats) -> Floats:
        return np.arcsinh(scores_at(score, phi)[0]) - np.arcsinh(kink)

    bracket = (_PANELS[0], _PANELS[-1])
    tolerances = {"xatol": 1e-6}
    kinks = elementwise.find_root(gap, bracket, args=(phi, _kinks(psi)), tolerances=tolerances).x
    scores, mass = _quadrature_rule(np.nan_to_num(kinks))
    return make_interp_spline(
        _LOG_SHAPES,
        robust.moments_at_nodes(mass, *scores_at(scores, phi), psi.curves, psi.constants).T,
    )


def _interpolate_count_moments(
    psi: Psi, means: Floats, dispersions: Floats, full: bool
) -> Moments | None:
    """Interpolate the double Poisson's moments on a lattice, or return None if that is slower."""
    places = np.log([means, dispersions]) / _LATTICE_STEPS
    first = np.floor(places.min(axis=1))
    last = np.ceil(places.max(axis=1)) + 1
    # The lattice must have at most a quarter as many nodes as there are rows. The test is negated
    # so that a NaN fails it too.
    if not np.prod(last - first + 1) <= means.size / 4:
        return None
    steps = np.mgrid[first[0] : last[0] + 1, first[1] : last[1] + 1]
    nodes = np.exp(steps.reshape(2, -1) * _LATTICE_STEPS)
    table = robust.moments_of_counts(
        nodes[0], nodes[1], np.full(nodes.shape[1], np.inf), psi.curves, psi.constants, full
    )
    tables = table.reshape(-1, *steps.shape[1:])
    return Moments(*robust.interpolate(tables, places - first[:, None]))


def _worth_a_table(form: ScoreForm, n_rows: int) -> bool:
    return form.largest_count == np.inf and n_rows >= _TABULATE_FROM


def typical_form(family: Family) -> ScoreForm | None:
    """Return the family's score form at generic parameters, or None if it has no robust fit."""
    return None if family.shape_parameters else family.score_form(np.full(1, 0.5), np.ones(1))


def sums_each_row(family: Family, n_rows: int) -> bool:
    """Return whether the moments need a sum over the counts for every row."""
    form = typical_form(family)
    return form is not None and form.largest_count is not None and not _worth_a_table(form, n_rows)


def moments(
    family: Family, psi: Psi, mu: Floats, phi: Floats, var_weights: PerRow, full: bool
) -> Moments:
    """Return each row's moments. ``phi`` is already divided by the ``var_weights``."""
    form = family.score_form(mu, phi)
    assert form is not None
    if form.largest_count is not None:
        means = mu * var_weights
        dispersions = phi * var_weights
        if _worth_a_table(form, mu.size):
            interpolated = _interpolate_count_moments(psi, means, dispersions, full)
            if interpolated is not None:
                return interpolated
        trials = form.largest_count * var_weights * np.ones(mu.size)
        return Moments(
            *robust.moments_of_counts(means, dispersions, trials, psi.curves, psi.constants, full)
        )
    if form.shape is None:
        return normal_limit(psi)
    log_shape = np.clip(np.log(form.shape), _LOG_SHAPES[0], _LOG_SHAPES[-1])
    return Moments(*_shape_curves(type(family), psi)(log_shape).T)


def bounded_loss(squared: Floats, constant: float) -> Floats:
    """Return Tukey's rho, which is half the square near zero and flat beyond the constant."""
    ratio = np.minimum(squared / constant**2, 1)
    return constant**2 * ratio * (3 - ratio * (3 - ratio)) / 6
