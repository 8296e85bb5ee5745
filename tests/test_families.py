import mpmath
import numpy as np
import pytest
from laws import LAWS, simulate
from numpy.testing import assert_allclose
from scipy import integrate, stats

from dispreg import JointMeanDispersionRegressor, families
from dispreg._links import LINKS, POSITIVE_LINKS
from dispreg._solver.likelihood import Likelihood, Response
from dispreg._special import bessel_ratio, stirling_remainder

FAMILY_LINKS = [(name, link) for name in LAWS for link in families._NAMED[name].links]


def sample(name, n=40):
    law, rng = LAWS[name], np.random.default_rng(0)
    mu, phi = law.mu * rng.uniform(0.6, 1.4, n), law.phi * rng.uniform(0.5, 2, n)
    units = law.units * rng.integers(1, 4, n)
    return law.draw(rng, mu, phi, units), mu, phi, units


def test_every_family_has_an_independent_law():
    assert set(LAWS) == set(families._NAMED)


@pytest.mark.parametrize("name", LAWS)
def test_density_matches_an_independent_one(name):
    arguments = sample(name)
    ours = families._NAMED[name]().log_density(*arguments)
    assert_allclose(ours, LAWS[name].logpdf(*arguments), rtol=1e-10, atol=1e-11)


def test_double_families_are_poisson_and_binomial_at_unit_dispersion():
    counts = np.arange(21.0)
    poisson = families.DoublePoisson().log_density(counts / 2, 3, 1, 2)
    assert_allclose(poisson, stats.poisson.logpmf(counts, 6))
    binomial = families.DoubleBinomial().log_density(counts / 20, 0.3, 1, 20)
    assert_allclose(binomial, stats.binom.logpmf(counts, 20, 0.3))


@pytest.mark.parametrize("dispersion_link", POSITIVE_LINKS)
@pytest.mark.parametrize(("name", "mean_link"), FAMILY_LINKS)
def test_scores_and_curvatures_match_numerical_derivatives(name, mean_link, dispersion_link):
    y, mu, phi, units = sample(name)
    family, ones = families._NAMED[name](), np.ones(y.size)
    response = Response(family, family._make_link(mean_link, y, ones), LINKS[dispersion_link])
    likelihood = Likelihood(response, y, ones, 0.0, units)
    eta, zeta = response.mean_link(mu), response.dispersion_link(phi)
    assert_allclose(response.mean_link.inverse(eta), mu)
    a, b = 1e-5 * (np.abs(eta) + 0.1), 1e-5 * (np.abs(zeta) + 0.02)

    def density(eta, zeta):
        at = response.mean_link.inverse(eta), response.dispersion_link.inverse(zeta)
        return LAWS[name].logpdf(y, *at, units) / y.size

    def score(eta, zeta):
        return np.array(likelihood.evaluate(eta, zeta).score)

    def slopes(f):
        along_mean = (f(eta + a, zeta) - f(eta - a, zeta)) / (2 * a)
        return along_mean, (f(eta, zeta + b) - f(eta, zeta - b)) / (2 * b)

    rows = likelihood.evaluate(eta, zeta)
    assert_allclose(rows.score, slopes(density), rtol=1e-5, atol=1e-7)
    (twice_mean, mixed), (mixed_again, twice_dispersion) = slopes(score)
    assert_allclose(rows.observed, [-twice_mean, -mixed, -twice_dispersion], rtol=1e-5, atol=1e-7)
    assert_allclose(rows.observed[1], -mixed_again, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("name", [name for name, law in LAWS.items() if not law.discrete])
def test_expected_information_is_the_mean_of_the_observed(name):
    law, family = LAWS[name], families._NAMED[name]()
    mu, phi = np.array([law.mu], dtype=float), np.array([law.phi])

    def weighted(y):
        terms = family.likelihood_terms(np.array([y]), mu, phi)
        return np.hstack([*terms.score, *terms.observed]) * np.exp(law.logpdf(y, mu, phi, 1))

    averages = integrate.quad_vec(weighted, *law.support, points=[law.mu])[0]
    expected = np.hstack(family.likelihood_terms(mu, mu, phi).expected)
    assert_allclose(averages, [0, 0, *expected], rtol=1e-7, atol=1e-7)


def exact_gamma(y, mu, phi):
    return mpmath.log(y / mu / phi) / phi - y / mu / phi - mpmath.loggamma(1 / phi) - mpmath.log(y)


def exact_von_mises(y, mu, phi):
    return mpmath.cos(y - mu) / phi - mpmath.log(2 * mpmath.pi * mpmath.besseli(0, 1 / phi))


def exact_lognormal_mean(y, mu, phi):
    variance = mpmath.log1p(phi)
    spread = mpmath.sqrt(variance)
    return mpmath.log(mpmath.npdf(mpmath.log(y / mu), -variance / 2, spread) / y)


def exact_double_poisson(y, mu, phi):
    saturated = y * mpmath.log(y) - y - mpmath.loggamma(y + 1)
    return saturated - mpmath.log(phi) / 2 - (y * mpmath.log(y / mu) - y + mu) / phi


EXACT = {
    "gamma": exact_gamma,
    "von_mises": exact_von_mises,
    "lognormal_mean": exact_lognormal_mean,
    "double_poisson": exact_double_poisson,
}


@pytest.mark.parametrize("phi", [1e-14, 1e-9, 1e-4, 3e-3, 0.11, 1.0, 40.0, 1e5, 1e12])
@pytest.mark.parametrize("name", EXACT)
def test_accuracy_from_tiny_to_huge_dispersion(name, phi):
    family, mu = families._NAMED[name](), 2.0
    y = mu * (1 + 0.7 * min(np.sqrt(phi), 1))
    terms = family.likelihood_terms(*np.array([[y], [mu], [phi]]))
    with mpmath.workdps(80):

        def exact(log_phi):
            return EXACT[name](mpmath.mpf(y), mpmath.mpf(mu), mpmath.exp(log_phi))

        value, first, second = map(float, mpmath.diffs(exact, mpmath.log(phi), 2))
    assert_allclose(family.log_density(y, mu, phi), value, rtol=1e-8)
    assert_allclose([terms.score[1][0], terms.observed[2][0]], [first, -second], 1e-7, 1e-14)


@pytest.mark.parametrize("a", [1e-12, 0.3, 1.0, 9.99, 10.0, 1e3, 1e13])
def test_stirling_remainder(a):
    def exact(x):
        return mpmath.loggamma(x) - (x - 0.5) * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi) / 2

    with mpmath.workdps(90):
        wanted = [float(d * a**k) for k, d in enumerate(mpmath.diffs(exact, mpmath.mpf(a), 2))]
    assert_allclose(stirling_remainder(a), wanted, rtol=1e-10)


def test_bessel_series_meets_the_direct_formula():
    below, above = np.array(bessel_ratio(np.array([300.0, np.nextafter(300, 301)]))).T
    assert_allclose(below, above, rtol=1e-9)


class Logistic(families.Family):
    """A user's family, with scale sqrt(phi)."""

    def likelihood_terms(self, y, mu, phi):
        scale = np.sqrt(phi)
        z = (y - mu) / scale
        pull, bend = np.tanh(z / 2), 0.5 / np.cosh(z / 2) ** 2
        return families.LikelihoodTerms(
            value=stats.logistic.logpdf(y, mu, scale),
            score=(pull / scale, (z * pull - 1) / 2),
            observed=(bend / phi, (pull + z * bend) / (2 * scale), z * (pull + z * bend) / 4),
            expected=(1 / (3 * phi), 0.0, (np.pi**2 + 3) / 36),
        )


def test_a_plain_python_family_is_fitted_and_selected():
    X, y = simulate("normal")
    model = JointMeanDispersionRegressor(Logistic()).fit(X, y)
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [2]
    plain = JointMeanDispersionRegressor(Logistic(), mean_features=[], dispersion_features=[])
    location, scale = stats.logistic.fit(y)
    plain.fit(X, y)
    assert_allclose([plain.intercept_, plain.dispersion_intercept_], [location, np.log(scale**2)])
