"""Unpenalised fits, and what a fit must not depend on."""

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, numerical_gradient, settings, simulate, standard_errors
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn import linear_model
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import families

INVERSE_LINKS = {
    "identity": lambda eta: eta,
    "log": np.exp,
    "inverse": lambda eta: 1 / eta,
    "sqrt": np.square,
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": stats.gumbel_l.cdf,
}
CASES = [
    *((name, link, "log") for name in LAWS for link in families.BY_NAME[name]().links),
    *((name, "auto", link) for name in LAWS for link in ("identity", "inverse", "sqrt")),
]


@pytest.mark.parametrize(("family", "mean_link", "dispersion_link"), CASES)
def test_fit_is_a_maximum_of_an_independent_likelihood(family, mean_link, dispersion_link):
    law = LAWS[family]
    # Mild enough for a straight line through the dispersions to stay positive.
    X, y = simulate(family, p=3, dispersion_slope=0.25)
    links = {"mean_link": mean_link, "dispersion_link": dispersion_link}
    model = Joint(**settings(family), penalty=None, cov_type="observed", **links).fit(X, y)
    origin = stats.circmean(y, np.pi, -np.pi) if family == "von_mises" else 0
    inverse = INVERSE_LINKS.get(mean_link, law.inverse_link)
    errors = standard_errors(model)

    def log_likelihood(shift):
        theta = coefficients(model) + shift * errors
        mu = origin + inverse(theta[0] + X @ theta[1:4])
        phi = INVERSE_LINKS[dispersion_link](theta[4] + X @ theta[5:])
        return law.logpdf(y, mu, phi, law.units).sum()

    def gradient(shift):
        return numerical_gradient(log_likelihood, shift, 1e-3)

    assert model.log_likelihood_ == pytest.approx(log_likelihood(0), abs=1e-8)
    assert model.bic_ == pytest.approx(-2 * log_likelihood(0) + 8 * np.log(len(y)))
    assert np.abs(gradient(np.zeros(8))).max() < 1e-4
    correlation = np.linalg.inv(-numerical_gradient(gradient, np.zeros(8), 1e-3))
    assert_allclose(model.covariance_ / np.outer(errors, errors), correlation, atol=1e-4)


def test_diabetes_matches_dglm():
    # R's dglm 1.8.6: gaussian family, method "ml", all ten columns in both parts.
    X, y = load_diabetes(return_X_y=True, scaled=False)
    model = Joint(penalty=None).fit(X, y)
    assert model.log_likelihood_ == pytest.approx(-2368.51878927551, abs=1e-7)
    assert_allclose(model.coef_[1:3], [-23.0809286352874, 5.07934332048454], rtol=1e-6)
    assert_allclose(model.dispersion_coef_[:2], [-0.0100404684163779, -0.457238642650307], 1e-6)


def test_offset_and_exposure_weights_give_the_poisson_glm():
    rng = np.random.default_rng(0)
    X, exposure = rng.normal(size=(300, 2)), rng.uniform(0.2, 5, 300)
    counts = rng.poisson(exposure * np.exp(0.3 + 0.5 * X[:, 0]))
    glm = linear_model.PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12)
    glm.fit(X, counts / exposure, sample_weight=exposure)
    params = {"family": "double_poisson", "penalty": None, "fixed_dispersion": 1.0}
    with_offset = np.c_[np.log(exposure), X]
    by_offset = Joint(offset=0, **params).fit(with_offset, counts)
    by_weights = Joint(var_weights=0, **params).fit(np.c_[exposure, X], counts / exposure)
    expected = glm.predict(X) * exposure
    for model in (by_offset, by_weights):
        assert_allclose(model.coef_, [0, *glm.coef_], rtol=1e-7)
        assert model.log_likelihood_ == pytest.approx(stats.poisson.logpmf(counts, expected).sum())
        assert model.aic_ == pytest.approx(6 - 2 * model.log_likelihood_)
        assert model.dispersion_intercept_ == model.dispersion_intercept_se_ == 0
    assert_allclose(by_offset.predict(with_offset), expected, rtol=1e-7)


def test_without_an_intercept():
    X, y = simulate("normal")
    X += 1
    model = Joint(penalty=None, fit_intercept=False, dispersion_features=[]).fit(X, y)
    assert_allclose(model.coef_, np.linalg.lstsq(X, y, rcond=None)[0], atol=1e-9)
    assert model.intercept_ == model.intercept_se_ == 0
    assert_allclose(model.predict_dispersion(X), np.mean((y - X @ model.coef_) ** 2))
    assert Joint(fit_intercept=False).fit(X, y - 3 + 0.1).mean_support_[:2].all()


def test_lognormal_predicts_the_mean_not_the_median():
    X, y = simulate("lognormal")
    model = Joint("lognormal", var_weights=2.0).fit(X, y)
    median = np.exp(model.intercept_ + X @ model.coef_)
    law = stats.lognorm(np.sqrt(model.predict_dispersion(X) / 2), scale=median)
    assert_allclose(model.predict(X), law.mean())


def test_von_mises_ignores_rotation_and_winding():
    X, y = simulate("von_mises")
    turns = 2 * np.pi * np.random.default_rng(0).integers(-3, 4, len(y))
    model, turned = Joint("von_mises").fit(X, y), Joint("von_mises").fit(X, y + 2.9 + turns)
    assert_allclose(coefficients(turned), coefficients(model), atol=1e-7)
    assert_allclose(np.cos(turned.predict(X) - model.predict(X) - 2.9), 1)


PENALTIES = [
    {"penalty": None},
    {},
    {"penalty": "lasso", "refit": False},
    {"penalty": "adaptive_lasso", "refit": False},
    {"penalty": "ridge"},
]


@pytest.mark.parametrize("params", PENALTIES, ids=str)
@pytest.mark.parametrize(
    ("family", "power"), [("normal", 2), ("gamma", 0), ("inverse_gaussian", -1)]
)
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_and_origins_do_not_matter(unit, family, power, params):
    X, y = simulate(family, n=150, p=4)
    moved = X * [1e-8, 1e7, -3, 1] + [0, 1e9, 5, -1e5]
    model, other = Joint(family, **params).fit(X, y), Joint(family, **params).fit(moved, y * unit)
    assert_allclose(other.predict(moved), model.predict(X) * unit, rtol=1e-6)
    assert_allclose(
        other.predict_dispersion(moved), model.predict_dispersion(X) * unit**power, 1e-6
    )
    assert other.lambda_mean_ == pytest.approx(model.lambda_mean_)


@pytest.mark.parametrize("params", [*PENALTIES, {"cov_type": "sandwich"}], ids=str)
def test_weights_repeat_rows(params):
    X, y = simulate("gamma", n=120, p=4)
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    weighted = Joint("gamma", **params).fit(X, y, sample_weight=counts)
    repeated = Joint("gamma", **params).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(coefficients(weighted), coefficients(repeated), atol=1e-7)
    assert_allclose(weighted.covariance_, repeated.covariance_, atol=1e-8)
    assert weighted.bic_ == pytest.approx(repeated.bic_)


def test_column_order_does_not_matter():
    X, y = simulate("normal", p=20)
    order = np.random.default_rng(0).permutation(20)
    model, shuffled = (Joint(refit=False).fit(data, y) for data in (X, X[:, order]))
    assert_allclose(shuffled.coef_, model.coef_[order], atol=1e-6)
    assert_allclose(shuffled.dispersion_coef_, model.dispersion_coef_[order], atol=1e-6)


@pytest.mark.parametrize("penalty", [None, "scad"])
def test_running_out_of_steps_is_reported(penalty):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = Joint("gamma", penalty=penalty, max_iter=1).fit(*simulate("gamma"))
    assert not model.converged_
    assert "did not converge" in str(model.summary())


def test_separation_is_not_called_converged():
    x = np.linspace(-1, 1, 40)[:, None]
    with pytest.warns(ConvergenceWarning):
        model = Joint("double_binomial", penalty=None, fixed_dispersion=1.0).fit(x, x[:, 0] > 0)
    assert not model.converged_


def test_a_collapse_is_reported():
    X, y = simulate("normal", n=12, p=5)
    with pytest.warns(ConvergenceWarning, match="collapsed"):
        assert not Joint(penalty=None).fit(X, y).converged_


@pytest.mark.parametrize("params", [{}, {"penalty": None}, {"penalty": "lasso"}], ids=str)
@pytest.mark.parametrize("slopes", [[0, 0, 0, 0], [1, 0, 0, 0], [1, -2, 0.5, 0]])
def test_a_noiseless_response_is_recovered_with_a_warning(slopes, params):
    X, _ = simulate("normal", n=30, p=4)
    with pytest.warns(ConvergenceWarning, match="reproduces y exactly"):
        model = Joint(**params).fit(X, 3 + X @ slopes)
    assert_allclose(model.coef_, slopes, rtol=1e-10)
    assert model.predict_dispersion(X).max() < 1e-20


def test_tiny_noise_is_not_a_collapse():
    X, noise = simulate("normal", p=3)
    model = Joint(penalty=None).fit(X, X[:, 0] + 1e-9 * noise)
    reference = Joint(penalty=None).fit(X, noise)
    assert_allclose(model.dispersion_coef_, reference.dispersion_coef_, atol=1e-4)


def test_collinear_columns_are_set_aside():
    X, y = simulate("normal", p=3)
    frame = pd.DataFrame(X, columns=list("abc"))
    wide = frame.assign(total=frame.a + frame.b, one=0.1)
    with pytest.warns(UserWarning, match="'total' of the mean, column 'one' of the mean"):
        model = Joint(penalty=None).fit(wide, y)
    assert_allclose(model.predict(wide), Joint(penalty=None).fit(frame, y).predict(frame))


@pytest.mark.parametrize("penalty", ["scad", "lasso", "elastic_net"])
def test_selection_keeps_the_first_of_two_equal_columns(penalty):
    X, y = simulate("normal")
    with pytest.warns(UserWarning, match="Set aside"):
        model = Joint(penalty=penalty).fit(np.c_[X, 2 * X], y)
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [2]
