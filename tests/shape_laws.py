"""The families with shape parameters or no dispersion, from textbooks and SciPy as in laws.py."""

from dataclasses import replace

import numpy as np
from laws import LAWS, POSITIVE, Law, from_scipy, of_counts, simulate
from scipy import optimize, special, stats

from dispreg import families

REAL = (-np.inf, np.inf)


def symmetric(df):
    return stats.norm if df is None else stats.t(df)


def box_cox_logpdf(y, mu, phi, w, power, df=None):
    sigma = np.sqrt(phi / w)
    z = ((y / mu) ** power - 1) / (power * sigma)
    kept = symmetric(df).logcdf(1 / (sigma * np.abs(power)))
    return symmetric(df).logpdf(z) + (power - 1) * np.log(y / mu) - np.log(mu * sigma) - kept


def box_cox_draw(rng, mu, phi, w, power, df=None):
    slope = np.sqrt(phi / w) * np.abs(power)
    law = symmetric(df)
    return mu * (1 + slope * law.ppf(rng.uniform(law.cdf(-1 / slope), 1))) ** (1 / power)


def sinh_arcsinh_logpdf(y, mu, phi, w, skew, tail):
    z = (y - mu) / np.sqrt(phi / w)
    angle = np.clip(tail * np.arcsinh(z) - skew, -50, 50)
    slope = tail * np.cosh(angle) / np.sqrt(phi / w * (1 + z**2))
    return stats.norm.logpdf(np.sinh(angle)) + np.log(slope)


def sinh_arcsinh_draw(rng, mu, phi, w, skew, tail):
    return mu + np.sqrt(phi / w) * np.sinh((np.arcsinh(rng.normal(0 * mu)) + skew) / tail)


def compound(mu, phi, power):
    """Return the Poisson's rate, and the shape and scale of its gamma variables."""
    rate = mu ** (2 - power) / (phi * (2 - power))
    return rate, (2 - power) / (power - 1), phi * (power - 1) * mu ** (power - 1)


def tweedie_logpdf(y, mu, phi, w, power):
    y, rate, shape, scale = np.broadcast_arrays(y, *compound(mu, phi / w, power))
    counts = np.arange(1.0, 150).reshape(-1, *[1] * y.ndim)
    terms = stats.gamma.logpdf(np.where(y > 0, y, 1), counts * shape, 0, scale)
    return np.where(y > 0, special.logsumexp(terms + stats.poisson.logpmf(counts, rate), 0), -rate)


def tweedie_draw(rng, mu, phi, w, power):
    rate, shape, scale = compound(mu, phi / w, power)
    return rng.gamma(shape * rng.poisson(rate), scale)


def inflated(base, **chances):
    def logpdf(y, mu, phi, w, zero, one=None):
        at_end = np.where(y == 0, zero, 0 if one is None else one * (y == 1))
        inner = base.logpdf(y if base.discrete else np.where(at_end, 0.5, y), mu, phi, w)
        inner = np.exp(inner) * (base.discrete | (at_end == 0))
        return np.log(at_end + (1 - zero - (0 if one is None else one)) * inner)

    def draw(rng, mu, phi, w, zero, one=0):
        u = rng.random(mu.size)
        return np.select([u < zero, u > 1 - one], [0, 1], base.draw(rng, mu, phi, w))

    atoms = () if base.discrete else (0.0, 1.0)[: len(chances)]
    return replace(base, logpdf=logpdf, draw=draw, shape=chances, atoms=atoms)


POISSON = of_counts(lambda mu, phi, w: stats.poisson(mu * w), np.exp, POSITIVE, 4, 1, 1.0)
BINOMIAL = of_counts(
    lambda mu, phi, w: stats.binom(np.int64(w), mu), special.expit, (0, 1), 0.35, 1, 30.0
)
BOX_COX = Law(box_cox_logpdf, box_cox_draw, np.exp, POSITIVE, 3, 0.05)
SHAPE_LAWS = {
    "poisson": POISSON,
    "binomial": BINOMIAL,
    "free_t": from_scipy(
        lambda mu, phi, df: stats.t(df, mu, np.sqrt(phi)), np.positive, REAL, 3, 0.15, df=5.0
    ),
    "free_tweedie": Law(
        tweedie_logpdf, tweedie_draw, np.exp, POSITIVE, 3, 0.9, shape={"power": 1.4}, atoms=(0.0,)
    ),
    "box_cox_normal": replace(BOX_COX, shape={"power": 0.8}),
    "box_cox_t": replace(BOX_COX, shape={"power": 0.8, "df": 6.0}),
    "sinh_arcsinh": Law(
        *(sinh_arcsinh_logpdf, sinh_arcsinh_draw, np.positive, REAL, 3, 0.1),
        shape={"skew": 0.4, "tail": 0.8},
    ),
    "zero_inflated_poisson": inflated(POISSON, zero=0.25),
    "zero_inflated_negative_binomial": inflated(
        replace(LAWS["negative_binomial"], mu=8), zero=0.25
    ),
    "zero_adjusted_gamma": inflated(LAWS["gamma"], zero=0.25),
    "inflated_beta": inflated(LAWS["beta"], zero=0.15, one=0.22),
}
ALL_LAWS = LAWS | SHAPE_LAWS
SHAPED = [name for name, law in SHAPE_LAWS.items() if law.shape]


def family_of(name):
    """Return the family with its shape parameters left to estimate."""
    free = {"free_t": families.StudentT(None), "free_tweedie": families.Tweedie(None)}
    return free[name] if name in free else families.BY_NAME[name]()


def typical_family(name):
    return family_of(name).with_shape(list(ALL_LAWS[name].shape.values()))


def shape_predictors(name):
    """Return the typical values of the shape parameters on the scale of their links."""
    at = SHAPE_LAWS[name].shape
    if name == "inflated_beta":
        return {key: np.log(value / (1 - sum(at.values()))) for key, value in at.items()}
    links = {"df": np.log, "tail": np.log, "zero": special.logit}
    if name == "free_tweedie":
        links = {"power": lambda power: special.logit(power - 1)}
    return {key: links.get(key, np.positive)(value) for key, value in at.items()}


def shape_at(name, predictors):
    if name == "inflated_beta":
        odds = {key: np.exp(value) for key, value in predictors.items()}
        return {key: value / (1 + sum(odds.values())) for key, value in odds.items()}
    inverses = {"df": np.exp, "tail": np.exp, "zero": special.expit}
    if name == "free_tweedie":
        inverses = {"power": lambda eta: 1 + special.expit(eta)}
    return {key: inverses.get(key, np.positive)(value) for key, value in predictors.items()}


def simulate_shape(name, n=1000, p=5, seed=0, slope=1.0):
    """Column 0 moves the mean, 1 any dispersion, and 2 and 3 the shape parameters."""
    law = SHAPE_LAWS[name]
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    intercept = optimize.brentq(lambda eta: law.inverse_link(eta) - law.mu, -20, 20)
    mu = law.inverse_link(intercept + 0.5 * X[:, 0])
    phi = law.phi * np.exp(X[:, 1])
    typical = shape_predictors(name).items()
    at = shape_at(name, {key: eta + slope * X[:, 2 + k] for k, (key, eta) in enumerate(typical)})
    return X, law.draw(rng, mu, phi, law.units, **at)


def simulate_any(name, n):
    """Simulate from any of ALL_LAWS, with four columns."""
    return simulate_shape(name, n, 4) if name in SHAPE_LAWS else simulate(name, n, 4)
