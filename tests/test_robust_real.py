"""The robust estimator on discrete data, and with wrong entries in X."""

import numpy as np
import pytest
from laws import coefficients
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning

from dispreg import ModelWarning, nested_test
from dispreg import RobustDERegressor as Robust


def sample(family, n=200):
    """The slopes are 0.6 and 0."""
    rng = np.random.default_rng(1)
    X = rng.normal(size=(n, 2))
    eta = 2 + 0.6 * X[:, 0]
    draws = {
        "normal": rng.normal(eta, 0.3),
        "gamma": rng.gamma(9, np.exp(eta) / 9),
        "double_poisson": rng.poisson(np.exp(eta)),
    }
    return X, draws[family]


@pytest.mark.parametrize("params", [{}, {"psi": "huber"}, {"penalty": "scad"}], ids=str)
@pytest.mark.parametrize(("n_wrong", "value"), [(1, 9999), (1, -30), (10, 999)])
@pytest.mark.parametrize("family", ["normal", "gamma", "double_poisson"])
def test_wrong_entries_in_x_are_set_aside(family, n_wrong, value, params):
    X, y = sample(family)
    X[:n_wrong, 0] = value
    model = Robust(family, **params).fit(X, y)
    wanted = Robust(family, **params).fit(X[n_wrong:], y[n_wrong:])
    assert_allclose(coefficients(model), coefficients(wanted), atol=1e-6)
    assert model.coef_[0] == pytest.approx(0.6, abs=0.06)
    assert np.flatnonzero(model.covariate_weights(X) == 0).tolist() == list(range(n_wrong))
    assert "far value in column 0" in str(model.summary())


def test_tests_set_the_same_rows_aside():
    X, y = sample("double_poisson")
    X[0, 0] = 9999
    full, reduced = (Robust("double_poisson", mean_features=c).fit(X, y) for c in ([0, 1], [0]))
    assert_allclose(nested_test(reduced, full, X, y), nested_test(reduced, full, X[1:], y[1:]))


def test_the_start_resists_a_cluster_of_outlying_rows():
    X, y = sample("normal")
    X[:24, 0] = np.linspace(9, 11, 24)
    model = Robust(dispersion_features=[]).fit(X, y)
    assert model.covariate_weights(X).all()
    assert model.coef_[0] == pytest.approx(0.6, abs=0.06)


def test_a_column_of_mostly_zeros_keeps_its_other_rows():
    X, y = sample("normal", n=600)
    X[:, 1] = np.where(np.arange(600) < 30, np.exp(X[:, 1]), 0)
    assert Robust(dispersion_features=[]).fit(X, y).covariate_weights(X).all()


def test_a_rare_binary_outcome_solves_cantoni_and_ronchettis_equations():
    rng = np.random.default_rng(2)
    design = np.c_[np.ones(1500), rng.normal(size=1500)]
    y = rng.binomial(1, special.expit(design @ [-3.3, 0.9]))

    def equations(coef):
        mu = special.expit(design @ coef)
        spread = np.sqrt(mu * (1 - mu))
        zero, one = (np.clip((value - mu) / spread, -1.5, 1.5) for value in (0, 1))
        return (np.where(y, one, zero) - mu * one - (1 - mu) * zero) * spread @ design

    model = Robust("double_binomial", psi="huber", tuning_constant=1.5, fixed_dispersion=1)
    model.fit(design[:, 1:], y)
    assert_allclose(coefficients(model)[:2], optimize.fsolve(equations, [-3.3, 0.9]), atol=1e-5)
    assert model.n_iter_ < 15


def test_tukeys_weights_give_way_where_they_reject_the_events():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 1))
    y = rng.poisson(np.exp(-4.5 + 0.5 * X[:, 0]))
    with pytest.warns(ModelWarning, match="reject most.*has Huber's weights"):
        model = Robust("double_poisson", fixed_dispersion=1).fit(X, y)
    assert abs(model.coef_[0] - 0.5) < 2.5 * model.coef_se_[0] < 0.5


@pytest.mark.filterwarnings("ignore:The counts are small beside the dispersion")
@pytest.mark.parametrize("params", [{}, {"penalty": "scad"}, {"psi": "huber_squared"}], ids=str)
@pytest.mark.slow
def test_counts_with_many_zeros_fall_back_on_a_simpler_dispersion(params):
    rng = np.random.default_rng(7)
    X = rng.normal(size=(1000, 2))
    y = rng.negative_binomial(0.25, 1 / (1 + np.exp(0.6 * X[:, 0]) / 0.25))
    with pytest.warns(ModelWarning, match="cannot be estimated robustly.*holds the dispersion at"):
        model = Robust("double_poisson", **params).fit(X, y)
    assert "Squared" not in str(model.summary())
    assert model.converged_
    assert model.coef_[0] == pytest.approx(0.6, abs=0.25)
    assert 0.3 < model.predict(X).mean() < y.mean()
    assert "Dispersion: fixed at" in str(model.summary())
    assert model.dispersion_coef_.tolist() == [0, 0]
    assert model.drop_terms(X, y)["p_value"][0] < 1e-6
    reduced = Robust("double_poisson", psi=model.psi, mean_features=[], fixed_dispersion=2)
    reduced.fit(X, y)
    with pytest.raises(ValueError, match=r"fixed dispersions differ.*a fallback that it warned of"):
        nested_test(reduced, model, X, y)


def test_a_model_that_fell_back_can_be_tested_against_one_that_did_not():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(4000, 1))
    y = rng.poisson(np.exp(-4.2 + 1.5 * X[:, 0]))
    full = Robust("double_poisson", fixed_dispersion=1).fit(X, y)
    with pytest.warns(ModelWarning, match="Huber's weights"):
        reduced = Robust("double_poisson", fixed_dispersion=1, mean_features=[]).fit(X, y)
    assert nested_test(reduced, full, X, y).p_value < 1e-6


@pytest.mark.parametrize("psi", ["tukey", "huber", "huber_squared"])
def test_the_lowest_efficiency_has_a_constant(psi):
    X, y = sample("normal", n=2000)
    model = Robust(psi=psi, efficiency=0.3, dispersion_features=[]).fit(X, y)
    assert model.coef_[0] == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize("cov_type", ["sandwich", "expected", "observed"])
def test_the_summary_names_the_sandwich(cov_type):
    assert "sandwich" in str(Robust(cov_type=cov_type).fit(*sample("normal")).summary())


def test_a_level_made_of_far_rows_stays_known():
    X, y = sample("normal")
    X[:, 1] = np.arange(200) % 2
    X[:3] = 9999, 2
    model = Robust(categorical_features=[1], dispersion_features=[]).fit(X, y)
    assert np.abs(model.predict(X) - y).max() < 2


def test_a_line_through_most_rows_is_found_and_called_exact():
    X, _ = sample("normal")
    y = 1 + 2 * X[:, 0] + 50 * (np.arange(200) < 10)
    with pytest.warns(ConvergenceWarning, match="exactly"):
        assert_allclose(Robust().fit(X, y).coef_, [2, 0], atol=1e-6)
