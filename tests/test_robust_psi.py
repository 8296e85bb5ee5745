"""Each kind of psi against its formula, numerical integration and numerical derivatives."""

import pickle

import numpy as np
import pytest
from laws import LAWS, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

from dispreg import RandomEffect, families, nested_test
from dispreg import RobustDERegressor as Robust
from dispreg._objective.robust_moments import constant_for, moments
from dispreg._objective.robust_psi import PSI_KINDS, Psi

STEP = 1e-5


def huber(r, c):
    return c / np.maximum(np.abs(r), c)


def huber_squared(r, c):
    return huber(r, c) ** 2


def bisquare(r, c):
    return np.maximum(1 - (r / c) ** 2, 0) ** 2


# Each psi has a weight function for the mean, and one for the dispersion.
FORMULAS = {
    "tukey": (bisquare, bisquare),
    "huber": (huber, huber_squared),
    "huber_squared": (huber_squared, huber_squared),
}


@pytest.mark.parametrize("psi", PSI_KINDS)
@pytest.mark.parametrize(
    ("name", "mu", "phi", "units"),
    [
        ("normal", 3, 2, 1),
        ("lognormal", 3, 0.5, 1),
        ("gamma", 3, 0.6, 1),
        ("inverse_gaussian", 3, 0.2, 1),
        ("double_poisson", 6, 2, 1),
        ("double_binomial", 0.7, 1.5, 20),
    ],
)
def test_moments_are_integrals_and_their_derivatives(name, mu, phi, units, psi):
    law = LAWS[name]
    if law.discrete:
        y = np.arange(units + 1) / units if name == "double_binomial" else np.arange(200.0)
        log_width = 0
    elif name == "normal":
        y = np.linspace(-12, 18, 60_001)
        log_width = 0
    else:
        log_width = np.linspace(-16, 10, 60_001)
        y = np.exp(log_width)

    def mass(mean=mu, dispersion=phi):
        return special.softmax(law.logpdf(y, mean, dispersion, units) + log_width)

    family = families.BY_NAME[name]()
    ones = np.ones(y.size)
    weighted_family = family.for_robust_scores().with_var_weights(float(units))
    terms = weighted_family.likelihood_terms(y, mu * ones, phi / units * ones)
    sd = np.sqrt(np.mean(terms.expected[0]))
    r = terms.score[0] / sd
    constants = (2.1, 2.6)
    a = FORMULAS[psi][0](r, constants[0]) * r
    b = FORMULAS[psi][1](r, constants[1]) * terms.score[1]

    # The covariance of any function with a score is the derivative of that function's expectation.
    along_mean = (mass(mean=mu + STEP) - mass(mean=mu - STEP)) / (2 * STEP * sd)
    along_log_phi = (mass(mu, phi * np.exp(STEP)) - mass(mu, phi * np.exp(-STEP))) / (2 * STEP)
    meat = np.cov(a, b, aweights=mass(), ddof=0)
    expected = {
        "mean_correction": mass() @ a,
        "dispersion_correction": mass() @ b,
        "mean_bread": along_mean @ a,
        "dispersion_bread": along_log_phi @ b,
        "upper_bread": along_log_phi @ a,
        "lower_bread": along_mean @ b,
        "mean_meat": meat[0, 0],
        "mixed_meat": meat[0, 1],
        "dispersion_meat": meat[1, 1],
    }
    computed = moments(
        family, Psi(psi, constants), mu * ones[:1], phi / units * ones[:1], float(units), full=True
    )
    for field, value in computed._asdict().items():
        assert_allclose(value, expected[field], atol=2e-6, err_msg=field)


@pytest.mark.parametrize("psi", PSI_KINDS)
@pytest.mark.parametrize("efficiency", [0.3, 0.6, 0.9, 0.9999])
def test_the_less_efficient_part_has_the_efficiency_asked_for(psi, efficiency):
    c = constant_for(psi, efficiency)

    def expectation(function):
        return integrate.quad(lambda r: function(r) * stats.norm.pdf(r), -9, 9, points=[-c, c])[0]

    def efficiency_of(weight, score):
        mean = expectation(lambda r: weight(r, c) * score(r))
        variance = expectation(lambda r: (weight(r, c) * score(r) - mean) ** 2)
        slope = expectation(lambda r: weight(r, c) * score(r) ** 2)
        return slope**2 / variance / expectation(lambda r: score(r) ** 2)

    of_mean = efficiency_of(FORMULAS[psi][0], lambda r: r)
    of_dispersion = efficiency_of(FORMULAS[psi][1], lambda r: r**2 - 1)
    assert min(of_mean, of_dispersion) == pytest.approx(efficiency, abs=1e-5)


@pytest.mark.parametrize(
    ("psi", "title"), [("tukey", "Tukey"), ("huber", "Huber"), ("huber_squared", "Squared Huber")]
)
def test_a_saved_model_keeps_its_weights(psi, title):
    X, y = simulate("gamma", p=3)
    y[:10] *= 10
    model = Robust("gamma", psi=psi, tuning_constant=(3, 4)).fit(X, y)
    model = pickle.loads(pickle.dumps(model.set_params(psi="tukey")))
    assert f"{title} weights, with constants 3 and 4" in str(model.summary())
    r = model.residuals(X, y, "pearson")
    for part, formula, c in zip(("mean", "dispersion"), FORMULAS[psi], (3, 4), strict=True):
        assert_allclose(model.robustness_weights(X, y, part), formula(r, c), atol=1e-12)


def test_the_quasi_deviance_at_a_known_scale_is_twice_the_fall_in_the_loss():
    X, y = simulate("student_t", p=3)
    params = {"psi": "huber_squared", "tuning_constant": 1.5, "fixed_dispersion": 0.25}
    full = Robust(**params).fit(X, y)
    reduced = Robust(mean_features=[0, 2], **params).fit(X, y)

    def loss(model):
        # The weighted residual is r up to c and c^2 / r beyond it, and this is its integral.
        size = np.abs(y - model.predict(X)) / 0.5
        return np.sum(np.minimum(size, 1.5) ** 2 / 2 + 1.5**2 * np.log(np.maximum(size / 1.5, 1)))

    statistic = nested_test(reduced, full, X, y).statistic
    assert statistic == pytest.approx(2 * (loss(reduced) - loss(full)), rel=1e-3)


@pytest.mark.parametrize("names", [("huber", "huber_squared"), ("huber_squared", "huber")])
def test_the_two_huber_kinds_cannot_be_tested_against_each_other(names):
    X, y = simulate("normal", p=3)
    reduced = Robust(psi=names[0], tuning_constant=2, mean_features=[0]).fit(X, y)
    full = Robust(psi=names[1], tuning_constant=2).fit(X, y)
    with pytest.raises(ValueError, match="same psi"):
        nested_test(reduced, full, X, y)


def test_squared_weights_resist_outliers_beside_a_random_effect():
    rng = np.random.default_rng(0)
    group = np.arange(600) % 30
    X = np.c_[rng.normal(size=(600, 2)), group]
    y = 0.5 * X[:, 0] + rng.normal(size=30)[group] + rng.normal(0, 0.5, 600)
    model = Robust(
        psi="huber_squared", mean_features=[0, 1, RandomEffect(2)], dispersion_features=[]
    )
    clean = model.fit(X[60:], y[60:]).predict(X)
    y[:60] += 50
    # Under Huber's plain weights these outliers move the mean by 0.17.
    assert np.abs(model.fit(X, y).predict(X) - clean).mean() < 0.03
    assert_array_equal(np.flatnonzero(model.robustness_weights(X, y) < 0.01), np.arange(60))
    assert (model.drop_terms(X, y)["p_value"][:2] < 1e-3).tolist() == [True, False]
