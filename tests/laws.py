"""Each family's density and draws, written from textbooks and SciPy, not from dispreg."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import integrate, optimize, special, stats


@dataclass(frozen=True)
class Law:
    # The log-density takes (y, mu, phi, var_weights).
    logpdf: Callable
    # The sampler takes (rng, mu, phi, var_weights).
    draw: Callable
    inverse_link: Callable
    support: tuple
    mu: float
    phi: float
    units: float = 1.0
    discrete: bool = False
    # These are typical values of the shape parameters, which logpdf and draw take as keywords.
    shape: dict = field(default_factory=dict)
    atoms: tuple = ()


def from_scipy(make, inverse_link, support, mu, phi, **shape):
    return Law(
        lambda y, mu, phi, w, **at: make(mu, phi / w, **at).logpdf(y),
        lambda rng, mu, phi, w, **at: make(mu, phi / w, **at).rvs(random_state=rng),
        inverse_link,
        support,
        mu,
        phi,
        shape=shape,
    )


def lognormal_by_mean(mu, phi):
    return stats.lognorm(np.sqrt(np.log1p(phi)), scale=mu / np.sqrt(1 + phi))


def simplex_logpdf(y, mu, phi, w):
    deviance = (y - mu) ** 2 / (y * (1 - y) * mu**2 * (1 - mu) ** 2)
    return -np.log(2 * np.pi * phi / w * (y * (1 - y)) ** 3) / 2 - w * deviance / (2 * phi)


def simplex_draw(rng, mu, phi, w):
    grid = np.linspace(0, 1, 2001)[1:-1]
    density = np.exp(simplex_logpdf(grid, mu[:, None], (phi / w)[:, None], 1))
    cdf = integrate.cumulative_trapezoid(density, grid, initial=0)
    return np.array([np.interp(rng.random() * row[-1], row, grid) for row in cdf])


def efron(logpmf):
    def logpdf(y, mu, phi, w):
        count = np.rint(y * w)
        return -np.log(phi) / 2 + logpmf(count, mu, w) / phi + (1 - 1 / phi) * logpmf(count, y, w)

    return logpdf


def draw_from_mass(logpdf, largest):
    def draw(rng, mu, phi, w):
        w = np.broadcast_to(w, mu.shape)[:, None]
        y = np.minimum(np.arange(200) / w, largest)
        mass = np.exp(logpdf(y, mu[:, None], phi[:, None], w)) * (np.arange(200) <= largest * w)
        cdf = mass.cumsum(axis=1)
        return (cdf < rng.random((mu.size, 1)) * cdf[:, -1:]).sum(axis=1) / w[:, 0]

    return draw


double_poisson = efron(lambda count, mu, w: stats.poisson.logpmf(count, mu * w))
double_binomial = efron(lambda count, mu, w: stats.binom.logpmf(count, w, mu))


def tweedie_parts(mu, phi):
    """Return the mean number and the mean of the gamma variables, which are exponential at power
    1.5.
    """
    return 2 * np.sqrt(mu) / phi, phi * np.sqrt(mu) / 2


def tweedie_logpdf(y, mu, phi, w):
    rate, scale = tweedie_parts(mu, phi / w)
    safe = np.where(y > 0, y, 1)
    x = 2 * np.sqrt(rate * safe / scale)
    positive = np.log(special.i1e(x) * x / (2 * safe)) + x - safe / scale
    return np.where(y > 0, positive, 0) - rate


def tweedie_draw(rng, mu, phi, w):
    rate, scale = tweedie_parts(mu, phi / w)
    return rng.gamma(rng.poisson(rate), scale)


def negative_binomial(mu, phi, w=1):
    """Return the law of the total of w units, whose sizes add up at the same chance of success."""
    return stats.nbinom(w / phi, 1 / (1 + mu * phi))


def normalised(logpdf, largest):
    """Divide a double family's density by its sum, found by brute force."""

    def exact(y, mu, phi, w):
        y, mu, phi, w = np.broadcast_arrays(y, mu, phi, w)
        counts = np.arange(3000.0).reshape(-1, *[1] * y.ndim)
        terms = logpdf(np.minimum(counts / w, largest), mu, phi, w)
        total = special.logsumexp(np.where(counts <= largest * w, terms, -np.inf), axis=0)
        return logpdf(y, mu, phi, w) - total

    return exact


def of_counts(make, inverse_link, support, mu, phi, units):
    return Law(
        lambda y, mu, phi, w: make(mu, phi, w).logpmf(np.rint(y * w)),
        lambda rng, mu, phi, w: make(mu, phi, w).rvs(random_state=rng) / w,
        *(inverse_link, support, mu, phi, units, True),
    )


def weibull(mu, phi):
    return stats.weibull_min(phi**-0.5, scale=mu / special.gamma(1 + np.sqrt(phi)))


def beta_binomial(mu, phi, w):
    return stats.betabinom(np.int64(w), mu / phi, (1 - mu) / phi)


POSITIVE = (0, np.inf)

LAWS = {
    "normal": from_scipy(
        lambda mu, phi: stats.norm(mu, np.sqrt(phi)), lambda eta: eta, (-np.inf, np.inf), 3, 0.3
    ),
    "gamma": from_scipy(
        lambda mu, phi: stats.gamma(1 / phi, scale=mu * phi), np.exp, POSITIVE, 3, 0.2
    ),
    "inverse_gaussian": from_scipy(
        lambda mu, phi: stats.invgauss(mu * phi, scale=1 / phi), np.exp, POSITIVE, 3, 0.05
    ),
    "lognormal": from_scipy(
        lambda mu, phi: stats.lognorm(np.sqrt(phi), scale=mu), np.exp, POSITIVE, 3, 0.2
    ),
    "lognormal_mean": from_scipy(lognormal_by_mean, np.exp, POSITIVE, 3, 0.2),
    "weibull": from_scipy(weibull, np.exp, POSITIVE, 3, 0.2),
    "beta_binomial": of_counts(beta_binomial, special.expit, (0, 1), 0.35, 0.05, 30.0),
    "tweedie": Law(tweedie_logpdf, tweedie_draw, np.exp, POSITIVE, 3, 0.7, atoms=(0.0,)),
    "negative_binomial": Law(
        lambda y, mu, phi, w: negative_binomial(mu, phi, w).logpmf(np.rint(y * w)),
        lambda rng, mu, phi, w: negative_binomial(mu, phi, w).rvs(random_state=rng) / w,
        np.exp,
        POSITIVE,
        30,
        0.2,
        1.0,
        True,
    ),
    "beta": from_scipy(
        lambda mu, phi: stats.beta(mu / phi, (1 - mu) / phi), special.expit, (0, 1), 0.35, 0.05
    ),
    "student_t": from_scipy(
        lambda mu, phi: stats.t(4, mu, np.sqrt(phi)), lambda eta: eta, (-np.inf, np.inf), 3, 0.15
    ),
    "simplex": Law(simplex_logpdf, simplex_draw, special.expit, (0, 1), 0.35, 1.0),
    "von_mises": from_scipy(
        lambda mu, phi: stats.vonmises(1 / phi, loc=mu),
        lambda eta: 2 * np.arctan(eta),
        (-np.pi, np.pi),
        0.5,
        0.3,
    ),
    "double_poisson": Law(
        double_poisson, draw_from_mass(double_poisson, np.inf), np.exp, POSITIVE, 12, 1.5, 1.0, True
    ),
    "double_binomial": Law(
        double_binomial,
        draw_from_mass(double_binomial, 1),
        special.expit,
        (0, 1),
        0.35,
        1.2,
        30.0,
        True,
    ),
}


def simulate(family, n=300, p=6, seed=0, dispersion_slope=1.2):
    """Columns 0 and 1 move the mean, and column 2 the dispersion."""
    law = LAWS[family]
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    intercept = optimize.brentq(lambda eta: law.inverse_link(eta) - law.mu, -20, 20)
    mu = law.inverse_link(intercept + 0.5 * X[:, 0] - 0.4 * X[:, 1])
    return X, law.draw(rng, mu, law.phi * np.exp(dispersion_slope * X[:, 2]), law.units)


def settings(family):
    """Return the estimator arguments that `simulate` implies."""
    return {"family": family, "var_weights": LAWS[family].units}


def numerical_gradient(function, at, step=1e-6):
    return np.array(
        [(function(at + e) - function(at - e)) / (2 * step) for e in step * np.eye(len(at))]
    )


def coefficients(model):
    return np.r_[model.intercept_, model.coef_, model.dispersion_intercept_, model.dispersion_coef_]


def standard_errors(model):
    return np.r_[
        model.intercept_se_,
        model.coef_se_,
        model.dispersion_intercept_se_,
        model.dispersion_coef_se_,
    ]
