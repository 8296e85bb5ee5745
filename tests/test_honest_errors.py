"""Errors and tests that allow for clusters, for smoothing and for the estimates' own error."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg, stats
from shape_laws import ALL_LAWS, family_of, simulate_any

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import (
    ModelWarning,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    metrics,
    nested_test,
)

PLAIN = {"penalty": None, "dispersion_features": []}


def clustered(seed=0, n_clusters=12):
    rng = np.random.default_rng(seed)
    cluster = np.repeat(np.arange(n_clusters), rng.integers(3, 15, n_clusters))
    X = np.c_[rng.normal(size=n_clusters)[cluster], rng.normal(size=cluster.size)]
    return X, X[:, 0] + rng.normal(size=n_clusters)[cluster] + rng.normal(size=len(X)), cluster


def test_cluster_errors_are_bell_and_mccaffreys():
    X, y, cluster = clustered()
    design = np.c_[np.ones(len(X)), X]
    inverse = np.linalg.pinv(design)
    residual, total = y - design @ inverse @ y, 0
    for own in cluster == np.unique(cluster)[:, None]:
        left = np.eye(own.sum()) - design[own] @ inverse[:, own]
        total += (
            inverse[:, own] @ linalg.fractional_matrix_power(left, -0.5).real @ residual[own]
        ) ** 2
    model = Joint(cov_type="cluster", **PLAIN).fit(X, y, groups=cluster)
    assert_allclose(model.coef_se_, np.sqrt(total[1:]), rtol=1e-3)
    row = model.summary().to_frame().loc["mean", "x1"]
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.z), 11))
    assert model.drop_terms(X, y, groups=cluster)["p_value"][1] == pytest.approx(row.p_value)


@pytest.mark.parametrize("kind", [Joint, SmoothICRegressor, RobustDERegressor])
def test_copies_within_a_cluster_add_no_information(kind):
    X, y, cluster = clustered(n_clusters=30)
    model = kind(cov_type="cluster", dispersion_features=[], mean_features=[0])
    once = model.fit(X, y, groups=cluster).coef_se_
    model.fit(np.tile(X, (3, 1)), np.tile(y, 3), groups=np.tile(cluster, 3).astype(str))
    assert once[0] > 1.5 * kind(dispersion_features=[], mean_features=[0]).fit(X, y).coef_se_[0]
    assert_allclose(model.coef_se_, once, rtol=1e-3)


def test_bad_clusters():
    X, y, cluster = clustered()
    model = Joint(cov_type="cluster", **PLAIN)
    for groups, cause in [
        (None, "given as groups"),
        (cluster[1:], "one label for each"),
        (0 * cluster, "at least 2"),
        (np.where(cluster == 3, np.nan, cluster), "missing label"),
    ]:
        with pytest.raises(ValueError, match=cause):
            model.fit(X, y, groups=groups)
    with pytest.warns(ModelWarning, match="rows as independent"):
        nested_test(
            Joint(mean_features=[0], **PLAIN).fit(X, y), model.fit(X, y, groups=cluster), X, y
        )
    model.set_params(mean_features=[0, RandomEffect(2)])
    with pytest.raises(ValueError, match="more than one of the groups"):
        model.fit(np.c_[X, cluster], y, groups=np.arange(len(y)) % 5)


@pytest.mark.parametrize("reml", [False, True])
def test_a_category_gets_the_analysis_of_variance(reml):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": np.repeat(list("abcde"), 6)})
    y = rng.normal(size=30) + (X.g == "a")
    model = Joint(reml=reml, **PLAIN).fit(X, y)
    wanted = stats.f_oneway(*y.to_numpy().reshape(5, 6)).pvalue
    assert model.terms_["p_value"][0] == pytest.approx(wanted, rel=1e-5)
    assert model.drop_terms(X, y)["p_value"][0] == pytest.approx(wanted, rel=1e-5)
    assert f"term df p-value g 4 {wanted:.2g} " in " ".join(repr(model.summary()).split())


def test_a_random_effect_gets_the_restricted_likelihood_ratio():
    rng = np.random.default_rng(2)
    X = np.repeat(np.arange(15), 4)[:, None]
    y = rng.normal(size=60) + 0.7 * rng.normal(size=15)[X[:, 0]]
    f = stats.f_oneway(*y.reshape(15, 4)).statistic
    statistic = 59 * np.log((45 + 14 * f) / 59) - 14 * np.log(f)  # of a balanced layout
    model = Joint(mean_features=[RandomEffect(0)], **PLAIN).fit(X, y)
    assert model.terms_["p_value"][0] == pytest.approx(stats.chi2.sf(statistic, 1) / 2, rel=0.02)


@pytest.mark.parametrize("part", ["mean", "dispersion"])
@pytest.mark.slow
def test_a_useless_spline_has_a_uniform_p_value_and_a_useful_one_is_found(part):
    rng, p_values = np.random.default_rng(0), []
    terms = {"mean_features": [], "dispersion_features": [], f"{part}_features": [Spline(0, 10)]}
    model = Joint(penalty=None, **terms)
    for _ in range(150):
        x = rng.uniform(size=(200, 1))
        p_values.append(model.fit(x, rng.normal(size=200)).terms_["p_value"][0])
    assert stats.kstest(p_values, "uniform").pvalue > 0.01
    wave = np.sin(12 * x[:, 0])
    y = rng.normal(wave * (part == "mean"), np.exp(wave * (part == "dispersion")))
    assert model.fit(x, y).terms_["p_value"][0] < 1e-4


@pytest.mark.slow
def test_bands_cover_a_curve_that_is_smoothed_hard():
    rng, grid, inside = np.random.default_rng(0), np.linspace(0.03, 0.97, 40), []
    model = Joint(penalty=None, mean_features=[], dispersion_features=[Spline(0)])
    for _ in range(80):
        x = rng.uniform(size=(250, 1))
        model.fit(x, rng.normal(0, np.exp(0.2 * np.cos(9 * x[:, 0]))))
        low, high = model.spline_curve(0, "dispersion", grid).pointwise.T
        truth = 0.4 * np.cos(9 * grid) - model.dispersion_intercept_
        inside.append(np.mean((low <= truth) & (truth <= high)))
    assert 0.89 < np.mean(inside) < 0.98


def test_a_normal_y_with_estimated_parameters_is_students_t():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(14, 2)), rng.normal(size=14)
    model, new, at = Joint(reml=True, **PLAIN).fit(X, y), np.array([[0.0, 1], [3, -2]]), [0.3, 9]
    rows = np.c_[np.ones(2), new]
    variance = model.predict_dispersion(new) + np.sum(rows @ model.covariance_[:3, :3] * rows, 1)
    wanted = stats.t(11, model.predict(new), np.sqrt(variance))
    law = model.predict_distribution(new, parameter_uncertainty=True)
    assert_allclose([law.logpdf(at), law.logsf(at)], [wanted.logpdf(at), wanted.logsf(at)], 1e-5)
    assert_allclose(law.var(), wanted.var(), rtol=1e-5)
    scorer = metrics.Scorer("log_likelihood", parameter_uncertainty=True)
    assert scorer(model, new, at) == pytest.approx(wanted.logpdf(at).mean(), rel=1e-5)
    crps = sum(
        integrate.quad_vec(lambda x, tail=tail: tail(x) ** 2, *ends)[0][0]
        for tail, ends in ((wanted.cdf, (-99, 0.3)), (wanted.sf, (0.3, 99)))
    )
    scorer = metrics.Scorer("crps", parameter_uncertainty=True)
    assert scorer(model, new[:1], at[:1]) == pytest.approx(-crps, rel=1e-5)


@pytest.mark.filterwarnings("ignore::dispreg.ModelWarning")
@pytest.mark.parametrize("name", [name for name in ALL_LAWS if name != "von_mises"])
def test_the_widened_distribution_agrees_with_the_intervals(name):
    X, y = simulate_any(name, 200)
    units = ALL_LAWS[name].units
    model = Joint(family_of(name), penalty=None, var_weights=units).fit(X, y)
    law, q = model.predict_distribution(X[:3], parameter_uncertainty=True), [[0.03], [0.7], [0.9]]
    ends = model.predict_quantiles(X[:3], np.ravel(q)).T
    assert_allclose(law.ppf(q), ends)
    assert (law.cdf(ends) > np.add(q, -1e-5)).all()
    assert (law.cdf(ends) - law.pmf(ends) < np.add(q, 1e-5)).all()
    step = 1 / units if ALL_LAWS[name].discrete else 1e-4 * ends[1]
    rise = law.cdf(ends[1]) - law.cdf(ends[1] - step)
    assert_allclose(law.pdf(ends[1]), np.where(law.pmf(ends[1]) > 0, rise, rise / step), rtol=5e-3)
    for rule in ("log_likelihood", "crps"):
        plain, wide = (
            metrics.Scorer(rule, parameter_uncertainty=flag)(model, X[:20], y[:20])
            for flag in (False, True)
        )
        assert wide == pytest.approx(plain, rel=0.05, abs=0.05)


def test_angles_have_no_widened_distribution():
    X, y = simulate_any("von_mises", 100)
    with pytest.raises(ValueError, match="For angles"):
        Joint("von_mises").fit(X, y).predict_distribution(X, parameter_uncertainty=True)
