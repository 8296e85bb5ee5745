"""Kenward and Roger's errors, and tests of a treatment that was given to few groups."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RandomEffect, RobustDERegressor, SmoothICRegressor, Spline

SMALL = {"penalty": None, "cov_type": "small_sample"}


def text_of(model):
    return " ".join(str(model.summary()).split())


def six_groups(seed, group_sd=1.0):
    rng = np.random.default_rng(seed)
    group = np.repeat(np.arange(6), 10)
    y = group % 2 + group_sd * rng.normal(size=6)[group] + rng.normal(size=60)
    return np.c_[group % 2, group], y


def test_a_constant_variance_gives_the_classical_t_and_f_tests():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": list("abc") * 5})
    y = rng.normal(size=15)
    model = Joint(dispersion_features=[], **SMALL).fit(X, y)
    assert_allclose(model.summary().to_frame().loc["mean"].df, 12, rtol=1e-5)
    anova = stats.f_oneway(*y.reshape(5, 3).T)
    assert model.terms_["p_value"][0] == pytest.approx(anova.pvalue, rel=1e-4)
    assert model.drop_terms(X, y)["p_value"][0] == pytest.approx(anova.pvalue, rel=1e-4)


def test_the_covariance_is_kenward_and_rogers_from_full_matrices():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 3))
    model = Joint(**SMALL).fit(X, rng.normal(X[:, 0], np.exp(X[:, 1] / 3)))
    design = np.c_[np.ones(40), X]
    weighted = design / np.sqrt(model.predict_dispersion(X))[:, None]
    plain = np.linalg.inv(weighted.T @ weighted)
    residual = np.eye(40) - weighted @ plain @ weighted.T
    of_dispersion = 2 * np.linalg.inv(design.T @ residual**2 @ design)
    middle = weighted.T @ (residual * (design @ of_dispersion @ design.T)) @ weighted
    assert_allclose(model.covariance_[:4, :4], plain + 2 * plain @ middle @ plain, atol=1e-6)
    assert_allclose(model.covariance_[4:, 4:], of_dispersion, atol=1e-5)


@pytest.mark.parametrize("cov_type", ["small_sample", "auto"])
def test_a_treatment_of_six_groups_gets_the_t_test_of_their_means(cov_type):
    X, y = six_groups(0)
    terms = {"mean_features": [0, RandomEffect(1)], "dispersion_features": []}
    model = Joint(penalty=None, cov_type=cov_type, **terms).fit(X, y)
    means = y.reshape(6, 10).mean(axis=1)
    exact = stats.ttest_ind(means[1::2], means[::2])
    row = pickle.loads(pickle.dumps(model)).summary().to_frame().loc["mean", "x0"]
    assert row.df == pytest.approx(4, rel=1e-2)
    assert row.p_value == pytest.approx(exact.pvalue, rel=2e-2)
    assert_allclose([row.ci_lower, row.ci_upper], exact.confidence_interval(), rtol=2e-2)
    assert model.drop_terms(X, y)["p_value"][0] == pytest.approx(exact.pvalue, rel=2e-2)


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
def test_selection_keeps_the_groups_that_a_treatment_was_given_to(estimator):
    X, y = six_groups(1, group_sd=0.1)
    model = estimator(mean_features=[0, RandomEffect(1)], dispersion_features=[]).fit(X, y)
    assert model.terms_["kept"][1]
    X[:, 0] = np.arange(60) % 2
    assert not model.fit(X, y - np.repeat(np.arange(6) % 2, 10)).terms_["kept"][1]


@pytest.mark.parametrize(
    "family", ["gamma", "negative_binomial", "poisson", "box_cox_normal", "zero_adjusted_gamma"]
)
def test_other_families_get_wider_intervals_with_curves_and_groups(family):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(120, 2)), np.arange(120) % 8]
    mu = np.exp(2 + X[:, 0] / 3 + rng.normal(0, 0.4, 8)[np.arange(120) % 8])
    y = {
        "poisson": rng.poisson(mu),
        "negative_binomial": rng.negative_binomial(4, 4 / (4 + mu)),
        "zero_adjusted_gamma": rng.gamma(8, mu / 8) * (rng.uniform(size=120) > 0.2),
    }.get(family, rng.gamma(8, mu / 8))
    terms = {"mean_features": [0, Spline(1), RandomEffect(2)], "dispersion_features": [0]}
    widths = []
    for cov_type in ("expected", "small_sample"):
        model = Joint(family, penalty=None, reml=True, cov_type=cov_type, **terms).fit(X, y)
        table = model.summary().to_frame().dropna(subset="estimate")
        widths.append(table.ci_upper - table.ci_lower)
    assert (widths[1] / widths[0]).between(1 - 1e-6, 1.4).all()
    assert table.df["mean", "intercept"] == pytest.approx(7, abs=1.5)


def test_the_summary_points_to_the_correction_only_where_it_is_needed():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 2))
    y = rng.normal(size=400)
    assert "so few rows" in text_of(Joint(penalty=None).fit(X[:40], y[:40]))
    assert "small_sample" not in text_of(Joint(penalty=None).fit(X, y))
    assert "small_sample" not in text_of(RobustDERegressor(penalty=None).fit(X[:60], y[:60]))


def test_what_has_no_likelihood_is_refused():
    X, y = six_groups(0)
    with pytest.raises(ValueError, match="cannot fit cov_type='small_sample'"):
        RobustDERegressor(cov_type="small_sample").fit(X, y)
    with pytest.raises(ValueError, match="weight_type='sampling' needs sandwich"):
        Joint(weight_type="sampling", **SMALL).fit(X, y)
