import numpy as np
import pytest
from laws import LAWS, coefficients, numerical_gradient, settings, simulate
from numpy.testing import assert_allclose
from sklearn import linear_model
from sklearn.preprocessing import scale

from dispreg import JointMeanDispersionRegressor, families, penalties
from dispreg._kernels.coordinate_descent import descend


def scad(t, lam, a=3.7):
    middle = (2 * a * lam * t - t**2 - lam**2) / (2 * (a - 1))
    return np.select([t <= lam, t <= a * lam], [lam * t, middle], (a + 1) * lam**2 / 2)


VALUES = {
    "lasso": lambda t, lam: lam * t,
    "ridge": lambda t, lam: lam * t**2 / 2,
    "elastic_net": lambda t, lam: lam * (t / 2 + t**2 / 4),
    "scad": scad,
    "mcp": lambda t, lam: np.where(t < 3 * lam, lam * t - t**2 / 6, 1.5 * lam**2),
    "hard": lambda t, lam: (lam**2 - np.maximum(lam - t, 0) ** 2) / 2,
}


@pytest.mark.parametrize("name", VALUES)
def test_threshold_is_the_brute_force_minimum(name):
    lam = 0.7
    grid = np.linspace(-4, 4, 80001)
    one = np.ones(1)
    tables = penalties.BY_NAME[name]().slope_tables(0 * one, lam * one)
    for z in np.linspace(-3.5, 3.5, 58):
        best = grid[np.argmin((grid - z) ** 2 / 2 + VALUES[name](np.abs(grid), lam))]
        for start in (0.0, -2.0, 0.4, 3.0):
            solution, change = descend(
                np.eye(1), (z - start) * one, start * one, one, tables, np.zeros(1, np.intc), 1e-12
            )
            assert solution[0] == pytest.approx(best, abs=1e-4)
            wanted = VALUES[name](np.abs(solution), lam) - VALUES[name](abs(start) * one, lam)
            assert change == pytest.approx(wanted[0], abs=1e-12)


@pytest.mark.parametrize("name", VALUES)
def test_derivative_matches_the_value(name):
    size = np.linspace(0.013, 4, 50)
    slope = (VALUES[name](size + 1e-6, 0.7) - VALUES[name](size - 1e-6, 0.7)) / 2e-6
    assert_allclose(penalties.BY_NAME[name]().derivative(size, 0.7), slope, atol=1e-8)


def assert_stationary(model, family, X, y, slope, factors=1.0):
    """Check the optimality conditions, from an independent density and numerical derivatives."""
    law = LAWS[family]
    p = X.shape[1]
    link = model._model.response.mean_link

    def parameters(theta):
        return link.inverse(theta[0] + X @ theta[1 : p + 1]), np.exp(theta[p + 1] + X @ theta[-p:])

    theta = coefficients(model)
    gradient = numerical_gradient(lambda t: law.logpdf(y, *parameters(t), law.units).mean(), theta)
    mu, phi = parameters(theta)
    averaging = families.BY_NAME[family]().with_var_weights(
        law.units if family == "beta_binomial" else 1.0
    )
    information = averaging.likelihood_terms(y, mu, phi / law.units).expected
    eta = link(mu)
    stretch = (link.inverse(eta + 1e-6) - link.inverse(eta - 1e-6)) / 2e-6
    weights = information[0] * stretch**2, information[2] * np.ones(len(y))
    lambdas = model.lambda_mean_, model.lambda_dispersion_
    parts = zip(np.split(theta, 2), np.split(gradient, 2), weights, lambdas, strict=True)
    for coef, score, weight, lam in parts:
        spread = np.sqrt(weight @ (X - np.average(X, 0, weight)) ** 2 / len(y))
        pull = slope(np.abs(coef[1:]) * spread, lam * factors * np.ones(p))
        active = coef[1:] != 0
        z = score[1:] / spread
        assert abs(score[0]) < 1e-5
        assert_allclose(z[active], (np.sign(coef[1:]) * pull)[active], atol=1e-5)
        assert (np.abs(z) <= pull + 1e-5)[~active].all()


def shrunken(family="normal", lam=0.08, **params):
    return JointMeanDispersionRegressor(
        **settings(family), lambda_mean=lam, lambda_dispersion=lam, refit=False, **params
    )


@pytest.mark.parametrize("family", LAWS)
@pytest.mark.parametrize("name", VALUES)
def test_solutions_meet_their_optimality_conditions(name, family):
    X, y = simulate(family, n=200, p=12)
    model = shrunken(family, penalty=name).fit(X, y)
    assert model.coef_.any()
    assert model.dispersion_coef_.any()
    assert_stationary(model, family, X, y, penalties.BY_NAME[name]().derivative)


@pytest.mark.slow
def test_screening_misses_nothing_with_more_columns_than_rows():
    X, y = simulate("normal", n=80, p=300)
    X[:, 3:] += X[:, :1]
    model = shrunken(lam=0.25, penalty="lasso").fit(X, y)
    assert model.mean_support_.sum() > 2
    assert_stationary(model, "normal", X, y, penalties.Lasso().derivative)


def test_penalty_factors_scale_lambda_and_zero_keeps_a_column():
    X, y = simulate("normal")
    factors = {0: 3.0, 2: 0.5, 5: 0.0}
    model = shrunken(mean_penalty_factor=factors, dispersion_penalty_factor=factors).fit(X, y)
    assert model.mean_support_[5]
    assert model.dispersion_support_[5]
    assert_stationary(
        model, "normal", X, y, penalties.SCAD().derivative, np.array([3, 1, 0.5, 1, 1, 0])
    )


@pytest.mark.parametrize("kind", [penalties.Lasso, penalties.SCAD, penalties.Hard])
def test_adaptive_lambdas_divide_by_the_initial_estimate(kind):
    X, y = simulate("normal")
    X = scale(X)
    params = {"fixed_dispersion": 1.0, "lambda_mean": 0.3, "refit": False}
    initial = np.sqrt(len(y)) * np.abs(linear_model.LinearRegression().fit(X, y).coef_)
    adaptive = JointMeanDispersionRegressor(penalty=kind(adaptive=True), **params).fit(X, y)
    by_hand = JointMeanDispersionRegressor(
        penalty=kind(), mean_penalty_factor=dict(enumerate(1 / initial)), **params
    ).fit(X, y)
    assert 0 < adaptive.mean_support_.sum() < 6
    assert_allclose(adaptive.coef_, by_hand.coef_, atol=1e-7)


@pytest.mark.parametrize(("n", "p"), [(200, 10), (40, 90)])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.4, 0.0])
def test_fixed_dispersion_equals_scikit_learn(l1_ratio, n, p):
    X, y = simulate("normal", n=n, p=p)
    X = scale(X + 0.5 * X[:, :1])
    model = JointMeanDispersionRegressor(
        penalty="lasso" if l1_ratio == 1 else penalties.ElasticNet(l1_ratio),
        fixed_dispersion=1.0,
        lambda_mean=0.03,
        refit=False,
    ).fit(X, y)
    reference = linear_model.ElasticNet(0.03, l1_ratio=l1_ratio, tol=1e-13, max_iter=10**6)
    reference = (reference if l1_ratio else linear_model.Ridge(0.03 * n)).fit(X, y)
    assert_allclose(model.coef_, reference.coef_, atol=1e-7)
    assert model.intercept_ == pytest.approx(reference.intercept_)
    assert (model.mean_support_ == (reference.coef_ != 0)).all()


def test_ridge_is_not_refitted_and_counts_effective_degrees_of_freedom():
    X, y = simulate("normal")
    X = scale(X)
    model = JointMeanDispersionRegressor(penalty="ridge", fixed_dispersion=1.0, lambda_mean=2.0)
    model.fit(X, y)
    eigenvalues = np.linalg.eigvalsh(X.T @ X / len(y))
    degrees = 1 + np.sum(eigenvalues / (eigenvalues + 2))
    assert model.aic_ == pytest.approx(-2 * model.log_likelihood_ + 2 * degrees)


def test_refit_is_maximum_likelihood_on_the_chosen_columns():
    X, y = simulate("gamma")
    chosen = shrunken("gamma", penalty="lasso").fit(X, y)
    refitted = shrunken("gamma", penalty="lasso").set_params(refit=True).fit(X, y)
    plain = JointMeanDispersionRegressor(
        "gamma",
        penalty=None,
        mean_features=chosen.mean_support_,
        dispersion_features=chosen.dispersion_support_,
    ).fit(X, y)
    assert_allclose(coefficients(refitted), coefficients(plain), atol=1e-7)
    assert refitted.log_likelihood_ > chosen.log_likelihood_


class LogPenalty(penalties.Penalty):
    def derivative(self, size, strength):
        return strength / (1 + size / strength)


class CubicPenalty(penalties.Lasso):
    def derivative(self, size, strength):
        return strength * (1 + 300 * size**2)


@pytest.mark.parametrize("penalty", [LogPenalty(), CubicPenalty()])
def test_a_plain_python_penalty_is_solved(penalty):
    X, y = simulate("normal")
    model = shrunken(penalty=penalty).fit(X, y)
    assert 0 < model.mean_support_.sum() < 6
    assert_stationary(model, "normal", X, y, penalty.derivative)
