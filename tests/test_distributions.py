import itertools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats
from shape_laws import ALL_LAWS, typical_family

from dispreg import families


def build(name, mu, phi, units=1.0):
    mu, phi, units = np.array(np.broadcast_arrays(np.atleast_1d(mu), phi, units), dtype=float)
    family = typical_family(name).with_var_weights(units)
    phi = phi if family.fixed_phi is None else np.ones(mu.size)
    return family.row_distribution(mu, phi / units, units)


def typical(name, spread=1.0, n=1):
    law = ALL_LAWS[name]
    return build(name, np.full(n, law.mu), law.phi * spread, law.units)


def expectation(name, law, function, upper=None):
    """Compute an expectation by summing or integrating the density."""
    low, high = ALL_LAWS[name].support
    if ALL_LAWS[name].discrete:
        y = np.arange(6000) / ALL_LAWS[name].units
        return np.sum((law.pdf(y) * function(y))[y <= (np.inf if upper is None else upper)])
    if name == "von_mises":
        low = low + ALL_LAWS[name].mu
        high = high + ALL_LAWS[name].mu
    high = high if upper is None else upper
    cuts = [low, min(ALL_LAWS[name].mu, high), high]
    pieces = (
        integrate.tanhsinh(
            lambda y: (law.pdf(y[..., None]) - law.pmf(y[..., None]))[..., 0] * function(y),
            a,
            b,
            atol=1e-13,
        ).integral
        for a, b in itertools.pairwise(cuts)
    )
    return sum(pieces) + sum(law.pdf(y)[0] * function(y) for y in ALL_LAWS[name].atoms if y <= high)


@pytest.mark.parametrize("spread", [0.05, 1.0, 4.0])
@pytest.mark.parametrize("name", ALL_LAWS)
def test_density_gives_the_total_the_moments_and_the_cdf(name, spread):
    law = typical(name, spread)
    mean = expectation(name, law, lambda y: y)
    assert expectation(name, law, np.ones_like) == pytest.approx(1, abs=1e-7)
    assert law.mean() == pytest.approx(mean, rel=1e-6)
    assert law.var() == pytest.approx(expectation(name, law, lambda y: (y - mean) ** 2), rel=1e-5)
    point = law.ppf(0.7).item()
    # SciPy's von Mises cdf is a normal approximation above a concentration of 50.
    assert law.cdf(point) == pytest.approx(expectation(name, law, np.ones_like, point), abs=5e-6)
    assert law.sf(point) == pytest.approx(1 - law.cdf(point))


@pytest.mark.parametrize("name", ALL_LAWS)
def test_cdf_and_ppf_invert_each_other(name):
    law = typical(name, np.array([1e-4, 0.1, 1, 5]), n=4)
    q = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])[:, None]
    y = law.ppf(q)
    if ALL_LAWS[name].discrete:
        assert (law.cdf(y) >= q).all()
        assert (law.cdf(y - 1 / ALL_LAWS[name].units) < q).all()
        assert_array_equal(
            law.ppf(law.cdf(y[:4]))[law.cdf(y[:4]) < 1 - 1e-9], y[:4][law.cdf(y[:4]) < 1 - 1e-9]
        )
    else:
        assert_allclose(np.clip(q, law.cdf(y) - law.pmf(y), law.cdf(y)), q + 0 * y, rtol=1e-7)
    assert_array_equal(law.cdf([[-np.inf], [np.inf]]), [[0] * 4, [1] * 4])
    assert np.isnan(law.ppf([[np.nan], [1.5]])).all()


@pytest.mark.parametrize("name", ALL_LAWS)
def test_draws_match_the_moments(name):
    law = typical(name, np.array([0.5, 2]), n=2)
    draws = law.rvs((40_000, 2), random_state=0)
    assert (np.abs(draws.mean(axis=0) - law.mean()) < 4 * law.std() / 200).all()
    assert_allclose(draws.std(axis=0), law.std(), rtol=0.04)
    assert_array_equal(law.rvs(random_state=1), law.rvs(random_state=1))


@pytest.mark.parametrize("name", ALL_LAWS)
def test_quantile_residuals_of_independent_draws_are_standard_normal(name):
    rng = np.random.default_rng(0)
    law = ALL_LAWS[name]
    mu = law.mu * rng.uniform(0.3, 1.5, 3000)
    phi = law.phi * rng.uniform(0.5, 3, 3000)
    y = law.draw(rng, mu, phi, law.units, **law.shape)
    residuals = build(name, mu, phi, law.units).normal_scores(y, rng)
    assert stats.kstest(residuals, "norm").pvalue > 0.005


@pytest.mark.parametrize("name", ALL_LAWS)
def test_crps_matches_its_definition(name):
    law = typical(name, n=3)
    y = law.ppf([1e-4, 0.4, 0.97])
    draws = typical(name).ppf((np.arange(1500) + 0.5) / 1500)

    def distance(a, b):
        return np.abs(np.angle(np.exp(1j * (a - b))) if name == "von_mises" else a - b)

    wanted = distance(draws[:, None], y).mean(0) - distance(draws[:, None], draws).mean() / 2
    assert_allclose(law.crps(y), wanted, rtol=2e-3)


def test_crps_in_closed_form():
    y = np.array([-40, -1, 0.3, 7.0])
    wanted = y * (2 * special.ndtr(y) - 1) + 2 * stats.norm.pdf(y) - np.pi**-0.5
    assert_allclose(build("normal", 0 * y, 1).crps(y), wanted, rtol=1e-8)
    mu = np.array([0.2, 30, 1e6])
    y = np.array([1.5, 22, 1e6 + 900])
    law = stats.poisson(mu)
    doubled = 2 * mu
    wanted = (y - mu) * (2 * law.cdf(y) - 1) + doubled * law.pmf(np.floor(y))
    wanted -= mu * (special.i0e(doubled) + special.i1e(doubled))
    assert_allclose(build("double_poisson", mu, 1).crps(y), wanted, rtol=1e-4)


Q = np.array([1e-7, 0.013, 0.47, 0.9, 1 - 1e-7])[:, None]


def test_double_poisson_is_the_poisson_at_unit_dispersion():
    mu = np.geomspace(1e-3, 1e7, 21)
    law = build("double_poisson", mu, 1)
    reference = stats.poisson(mu)
    y = reference.ppf(Q[:4])
    assert_array_equal(law.ppf(Q[:4]), y)
    assert_allclose(law.cdf(y), reference.cdf(y), rtol=1e-7)
    assert_allclose(law.logpdf(y), reference.logpmf(y), atol=1e-7)
    assert_allclose([law.mean(), law.var()], [mu, mu], rtol=1e-9)


def test_double_binomial_is_the_binomial_at_unit_dispersion():
    trials, mu = (a.ravel() for a in np.meshgrid([1, 7, 300, 1e4, 1e7], [1e-4, 0.3, 0.999]))
    law = build("double_binomial", mu, 1, trials)
    reference = stats.binom(trials, mu)
    counts = reference.ppf(Q)
    assert_allclose(law.ppf(Q) * trials, counts)
    assert_allclose(law.cdf(counts / trials), reference.cdf(counts), rtol=1e-7)
    assert_allclose(law.var(), mu * (1 - mu) / trials, rtol=1e-8)


@pytest.mark.parametrize(
    ("name", "mu", "phi", "units"),
    [
        ("double_poisson", 10, 2000, 1),
        ("double_poisson", 3e4, 25, 1),
        ("double_poisson", 2.4, 0.01, 1),
        ("double_poisson", 500, 40, 2.5),
        ("double_binomial", 0.4, 3000, 20000),
        ("double_binomial", 0.98, 50, 5000),
    ],
)
def test_double_families_match_a_full_sum(name, mu, phi, units):
    y = np.arange(units + 1 if name == "double_binomial" else 200_000) / units
    mass = special.softmax(ALL_LAWS[name].logpdf(y, mu, phi, units))
    law = build(name, mu, phi, units)
    assert law.mean() == pytest.approx(mass @ y, rel=1e-7)
    some = np.searchsorted(mass.cumsum(), Q.ravel())
    assert_allclose(law.cdf(y[some]), mass.cumsum()[some], atol=1e-7)
    assert_allclose(law.pdf(y[some]), mass[some], rtol=1e-6)
    assert law.pdf(0.5 / units) == 0


def test_a_row_is_the_same_alone_and_in_a_large_batch_of_bounded_memory():
    rng = np.random.default_rng(0)
    mu = 10 ** rng.uniform(-3, 7, 5000)
    phi = 10 ** rng.uniform(-1, 2, 5000)
    tracemalloc.start()
    batch = build("double_poisson", mu, phi)
    together = np.array([batch.mean(), batch.var(), batch.ppf(0.9), batch.cdf(mu)])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50e6
    for row in range(30):
        alone = build("double_poisson", mu[row], phi[row])
        values = np.hstack([alone.mean(), alone.var(), alone.ppf(0.9), alone.cdf(mu[row])])
        assert_array_equal(values, together[:, row])


@pytest.mark.parametrize("mean", [1e13, 1e40])
def test_negative_binomial_quantiles_of_vast_counts(mean):
    # At phi = 1 the negative binomial is geometric, with a quantile in closed form.
    law = families.NegativeBinomial().distribution(np.array([mean, 3]), np.ones(2), np.ones(2))
    expected = np.ceil(np.log(0.1) / -np.log1p([1 / mean, 1 / 3])) - 1
    assert_allclose(law.ppf(0.9), expected, rtol=1e-9)


@pytest.mark.parametrize("name", ALL_LAWS)
def test_the_everyday_methods_of_scipy(name):
    law = typical(name, np.array([0.5, 2]), n=2)
    y = law.ppf([[0.1], [0.8]])
    assert_allclose(np.exp([law.logcdf(y), law.logsf(y)]), [law.cdf(y), law.sf(y)])
    assert_allclose(law.isf([[0.9], [0.2]]), y, rtol=1e-8)
    assert_array_equal(law.support(), law.isf([[1], [0]]))
    assert_array_equal(law.support(), law.ppf([[0], [1]]))
    is_atom = ALL_LAWS[name].discrete | np.isin(y, ALL_LAWS[name].atoms)
    assert_allclose(law.pmf(y), np.where(is_atom, law.pdf(y), 0))
    with pytest.raises(ValueError, match="confidence must be between 0 and 1; got 95"):
        law.interval(95)


@pytest.mark.parametrize("name", ["normal", "gamma", "inverse_gaussian", "negative_binomial"])
def test_isf_reaches_tails_that_ppf_cannot(name):
    law = typical(name)
    assert law.logsf(law.isf(1e-30)) == pytest.approx(np.log(1e-30), abs=0.2)


@pytest.mark.parametrize("name", ALL_LAWS)
def test_scores_take_lists_and_broadcast_as_the_cdf_does(name):
    law = typical(name, np.array([0.5, 2]), n=2)
    low, high = law.ppf([[0.45], [0.75]])[:, 0].tolist()
    column = [[low], [high]]
    for method in (law.crps, law.log_likelihood, law.at_normal_score, law.unwrap):
        by_vector = [method(np.full(2, low)), method(np.full(2, high))]
        assert_allclose(method(column), by_vector, rtol=1e-12)
        assert_allclose(method(low), by_vector[0], rtol=1e-12)
        assert np.isnan(method([np.nan, low])).tolist() == [True, False]
    assert_allclose(law.log_likelihood(column), law.logpdf(column), rtol=1e-6)
    between = law.cdf(high) - law.cdf(low)
    assert_allclose(np.exp(law.log_probability(low, column)), [[0, 0], between], atol=1e-9)
    levels = special.ndtr(law.normal_scores(column, 0))
    assert (levels <= law.cdf(column) + 1e-9).all()
    assert (levels >= law.cdf(column) - law.pmf(column) - 1e-9).all()
    levels = special.ndtr(law.normal_scores_between((low, [[high]]), 0))
    assert levels.shape == (1, 2)
    assert ((law.cdf(low) <= levels) & (levels <= law.cdf(high))).all()


@pytest.mark.parametrize("name", ["poisson", "double_poisson", "binomial", "beta_binomial"])
def test_an_impossible_count_has_no_likelihood(name):
    beyond = 1.5 if "binomial" in name else np.inf
    assert_array_equal(typical(name).log_likelihood([-1, beyond]), -np.inf)


def test_a_narrow_interval_of_counts_is_summed():
    law = build("poisson", 1e6, 1)
    assert_allclose(law.log_probability(1e6 - 1, 1e6), stats.poisson.logpmf(1e6, 1e6), rtol=1e-5)


def test_draws_follow_the_global_seed():
    law = typical("gamma", n=3)
    state = np.random.get_state()  # noqa: NPY002
    first = law.rvs()
    np.random.set_state(state)  # noqa: NPY002
    assert_array_equal(law.rvs(), first)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
def test_tweedie_crps_and_quantiles_across_rates(power):
    mu = np.array([0.02, 1.0, 3.0, 50.0, 2.0])
    phi = np.array([3.0, 1.0, 0.3, 0.05, 8.0])
    law = families.Tweedie(power).distribution(mu, phi, np.ones(5))
    y = np.array([0.0, 0.7, 9.0, 50.5, 0.0])
    grid = law.ppf(1 - 1e-9) * np.linspace(0, 1, 6001)[:, None] ** 4
    pieces = (np.minimum(grid, y), 0), (np.maximum(grid, y), 1)
    wanted = sum(integrate.trapezoid((law.cdf(x) - side) ** 2, x, axis=0) for x, side in pieces)
    assert_allclose(law.crps(y), wanted, rtol=1e-4)
    q = law.pmf(0.0) + (1 - law.pmf(0.0)) * np.array([[1e-3], [0.5], [0.999]])
    assert_allclose(law.cdf(law.ppf(q)), q, rtol=1e-10)
