import mpmath
import numpy as np
import pytest
from laws import LAWS, negative_binomial, simulate
from numpy.testing import assert_allclose
from scipy import integrate, linalg, special, stats
from shape_laws import ALL_LAWS, SHAPED, family_of, shape_at, shape_predictors, typical_family

from dispreg import JointMeanDispersionRegressor, families
from dispreg._distributions.links import LINKS, POSITIVE_LINKS
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._special import bessel_ratio, stirling_remainder

FAMILY_LINKS = [(name, link) for name in LAWS for link in family_of(name).links]


def sample(name, n=40):
    law = ALL_LAWS[name]
    rng = np.random.default_rng(0)
    mu = law.mu * rng.uniform(0.6, 1.4, n)
    phi = law.phi * rng.uniform(0.5, 2, n)
    units = law.units * rng.integers(1, 4, n)
    phi = phi if family_of(name).fixed_phi is None else np.ones(n)
    return law.draw(rng, mu, phi, units, **law.shape), mu, phi, units


def test_every_family_has_an_independent_law():
    assert set(ALL_LAWS) == {*families.BY_NAME, "free_t", "free_tweedie"}


@pytest.mark.parametrize("name", ALL_LAWS)
def test_density_matches_an_independent_one(name):
    arguments = sample(name)
    law = ALL_LAWS[name]
    log_density = typical_family(name).log_density(*arguments)
    assert_allclose(log_density, law.logpdf(*arguments, **law.shape), rtol=1e-10, atol=1e-11)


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
    family = families.BY_NAME[name]()
    ones = np.ones(y.size)
    response = Response(family, family.make_link(mean_link, y, ones), LINKS[dispersion_link])
    likelihood = Likelihood(response, y, ones, 0.0, units)
    eta = response.mean_link(mu)
    zeta = response.dispersion_link(phi)
    assert_allclose(response.mean_link.inverse(eta), mu)
    a = 1e-5 * (np.abs(eta) + 0.1)
    b = 1e-5 * (np.abs(zeta) + 0.02)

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


@pytest.mark.parametrize("name", SHAPED)
def test_derivatives_in_every_part_match_numerical_ones(name):
    y, mu, phi, units = sample(name)
    law = ALL_LAWS[name]
    family = family_of(name)
    response = Response(family, LINKS[family.links[0]], LINKS["log"])
    likelihood = Likelihood(response, y, np.ones(y.size), 0.0, units)
    shifts = np.random.default_rng(1).uniform(-1.3, 1.3, (len(law.shape), y.size))
    shape = np.add(shifts.T, list(shape_predictors(name).values())).T
    at = np.array([response.mean_link(mu), np.log(phi), *shape])
    first = family.fixed_phi

    def density(eta, zeta, *shape):
        values = shape_at(name, dict(zip(law.shape, shape, strict=True)))
        return law.logpdf(y, law.inverse_link(eta), np.exp(zeta), units, **values) / y.size

    def slopes(f):
        steps = 1e-5 * np.eye(len(at))[:, :, None]
        return np.array([(f(*at + step) - f(*at - step)) / 2e-5 for step in steps])

    rows = likelihood.evaluate(*at)
    parts = np.delete(np.arange(len(at)), [1] if first else [])
    assert likelihood.total(rows.objective) == pytest.approx(y.size * density(*at).sum())
    assert_allclose(rows.score[parts], slopes(density)[parts], rtol=1e-5, atol=1e-8)
    second = slopes(lambda *at: likelihood.evaluate(*at).score)
    assert_allclose(rows.observed, -second[np.triu_indices(len(at))], rtol=1e-5, atol=1e-8)


@pytest.mark.parametrize("name", [*SHAPED, "beta_binomial"])
def test_information_is_the_variance_of_the_scores_or_a_fair_guess(name):
    law = ALL_LAWS[name]
    n = 100_000
    family = typical_family(name).with_var_weights(law.units)
    mu = np.full(n, float(law.mu))
    phi = np.full(n, float(law.phi))
    y = law.draw(np.random.default_rng(0), mu, phi, law.units, **law.shape)
    score = np.array(family.likelihood_terms(y, mu, phi / law.units).score)
    information = np.zeros((len(score),) * 2)
    information[np.triu_indices(len(score))] = np.hstack(
        family.expected_information(mu[:1], phi[:1] / law.units)
    )
    information += np.triu(information, 1).T
    parts = np.delete(np.arange(len(score)), [1] if family.fixed_phi else [])
    ratios = linalg.eigvalsh(np.cov(score[parts]), information[np.ix_(parts, parts)])
    assert np.abs(np.log(ratios)).max() < (0.05 if family.knows_information else np.log(2))


@pytest.mark.parametrize("name", [name for name, law in LAWS.items() if not law.discrete])
def test_expected_information_is_the_mean_of_the_observed(name):
    law = LAWS[name]
    family = families.BY_NAME[name]()
    mu = np.array([law.mu], dtype=float)
    phi = np.array([law.phi])

    def weighted(y):
        terms = family.likelihood_terms(np.array([y]), mu, phi)
        return np.hstack([*terms.score, *terms.observed]) * np.exp(law.logpdf(y, mu, phi, 1))

    averages = integrate.quad_vec(weighted, *law.support, points=[law.mu])[0]
    if name == "tweedie":
        averages += weighted(0.0)
    expected = np.hstack(family.likelihood_terms(mu, mu, phi).expected)
    assert_allclose(
        averages, [0, 0, *expected], rtol=1e-5 if name == "tweedie" else 1e-7, atol=1e-7
    )


@pytest.mark.parametrize("phi", [1e-4, 0.05, 1.0, 20.0])
@pytest.mark.parametrize("mu", [0.05, 3.0, 400.0])
def test_negative_binomial_information_is_the_variance_of_its_score(mu, phi):
    law = negative_binomial(mu, phi)
    family = families.NegativeBinomial()
    y = np.arange(law.isf(1e-14) + 5)
    score = family.likelihood_terms(y, np.full(y.size, mu), np.full(y.size, phi)).score[1]
    information = family.expected_information(np.array([mu]), np.array([phi]))[2]
    assert_allclose(information, law.pmf(y) @ score**2, rtol=2e-4)


@pytest.mark.parametrize("power", [1.05, 1.3, 1.7, 1.95])
@pytest.mark.parametrize("phi", [0.002, 0.4, 9.0])
def test_tweedie_series_and_information_at_any_power(power, phi):
    family = families.Tweedie(power)
    mu = 2.0
    shape = (2 - power) / (power - 1)
    rate = mu ** (2 - power) / (phi * (2 - power))
    scale = phi * (power - 1) * mu ** (power - 1)
    rng = np.random.default_rng(0)
    counts = np.arange(1, 3 * rate + 200)[:, None]
    y = rng.gamma(shape * rng.poisson(rate, 100_000), scale)
    some = y[y > 0][:8]
    terms = stats.poisson.logpmf(counts, rate) + stats.gamma.logpdf(some, shape * counts, 0, scale)
    assert_allclose(family.log_density(some, mu, phi), special.logsumexp(terms, axis=0), atol=1e-9)
    terms = family.likelihood_terms(y, np.full(y.size, mu), np.full(y.size, phi))
    assert terms.expected[2][0] == pytest.approx(np.var(terms.score[1]), rel=0.05)


def test_negative_binomial_on_underdispersed_counts_is_the_poisson():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (300, 4))
    y = rng.binomial(40, 0.3 * np.exp(X[:, 0]))
    with pytest.warns(UserWarning, match="lower limit, the Poisson"):
        model = JointMeanDispersionRegressor("negative_binomial").fit(X, y)
    poisson = JointMeanDispersionRegressor("double_poisson", fixed_dispersion=1.0).fit(X, y)
    assert_allclose(model.coef_, poisson.coef_, atol=1e-5)
    assert_allclose(model.predict_interval(X), poisson.predict_interval(X), atol=1)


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


def exact_negative_binomial(y, mu, phi):
    size = 1 / phi
    log_gamma = mpmath.loggamma
    ways = log_gamma(y + size) - log_gamma(size) - log_gamma(y + 1)
    return ways + y * mpmath.log(mu * phi) - (y + size) * mpmath.log1p(mu * phi)


def exact_beta(y, mu, phi):
    a = mu / phi
    b = (1 - mu) / phi
    return (a - 1) * mpmath.log(y) + (b - 1) * mpmath.log1p(-y) - mpmath.log(mpmath.beta(a, b))


def exact_tweedie(y, mu, phi):
    rate = 2 * mpmath.sqrt(mu) / phi
    scale = phi * mpmath.sqrt(mu) / 2
    x = 2 * mpmath.sqrt(rate * y / scale)
    return mpmath.log(mpmath.besseli(1, x) * x / (2 * y)) - y / scale - rate


EXACT = {
    "negative_binomial": exact_negative_binomial,
    "beta": exact_beta,
    "tweedie": exact_tweedie,
    "gamma": exact_gamma,
    "von_mises": exact_von_mises,
    "lognormal_mean": exact_lognormal_mean,
    "double_poisson": exact_double_poisson,
}


@pytest.mark.parametrize("phi", [1e-14, 1e-9, 1e-4, 3e-3, 0.11, 1.0, 40.0, 1e5, 1e12])
@pytest.mark.parametrize("name", EXACT)
def test_accuracy_from_tiny_to_huge_dispersion(name, phi):
    family = families.BY_NAME[name]()
    mu = 0.4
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
        pull = np.tanh(z / 2)
        bend = 0.5 / np.cosh(z / 2) ** 2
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
