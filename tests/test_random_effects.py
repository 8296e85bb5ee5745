"""Random effects, against closed forms and dense marginal likelihoods."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, settings
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from test_terms import SELECTORS, kept, plain

from dispreg import ExtrapolationWarning, RandomEffect, RobustDERegressor, Spline, nested_test
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._fitting.reading import read_sample
from dispreg._linalg import effects


def grouped(n=240, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=n), "z": rng.normal(size=n)})
    X = X.assign(g=rng.integers(0, 20, n), h=rng.integers(0, 7, n))
    slopes = 1 + 0.6 * rng.normal(size=20)[X.g]
    return X, rng.normal(size=20)[X.g] + slopes * X.x + rng.normal(size=7)[X.h], rng


def test_a_balanced_layout_gives_the_analysis_of_variance():
    rng, k, m = np.random.default_rng(0), 30, 4
    y = rng.normal(rng.normal(5, 2, (k, 1)), 1.5, (k, m))
    X = pd.DataFrame({"g": np.repeat(np.arange(k), m)})
    model = Joint(penalty=None, mean_features=[RandomEffect("g")]).fit(X, y.ravel())
    within, between = y.var(axis=1, ddof=1).mean(), m * y.mean(axis=1).var(ddof=1)
    variance, shrinkage = (between - within) / m, 1 - within / between
    assert model.random_effect_sd_ == {
        "mean": {"g": pytest.approx(variance**0.5, 1e-3)},
        "dispersion": {},
    }
    assert_allclose(model.predict_dispersion(X), within, rtol=1e-3)
    assert model.intercept_se_ == pytest.approx((between / y.size) ** 0.5, 1e-3)
    assert_allclose(
        model.random_effects_["mean"]["g"]["effect"],
        shrinkage * (y.mean(axis=1) - y.mean()),
        rtol=1e-3,
    )
    assert model.terms_["edf"] == pytest.approx([shrinkage * (k - 1)], 1e-3)
    assert model.aic_ == pytest.approx(6 - 2 * model.log_likelihood_)
    assert f"30 levels, standard deviation {model.random_effect_sd_['mean']['g']:.4g}" in str(
        model.summary()
    )


@pytest.mark.parametrize("is_sparse", [False, True])
def test_crossed_intercepts_and_slopes_match_the_dense_model(is_sparse, monkeypatch):
    if is_sparse:
        monkeypatch.setattr(effects, "_DENSE_CELLS", 0)
        monkeypatch.setattr(effects, "_CHUNK_CELLS", 100)
    X, mean, rng = grouped()
    y = rng.normal(mean, np.exp(X.z / 3))
    terms = ["x", RandomEffect("h"), RandomEffect("g", slope="x"), RandomEffect("g")]
    model = pickle.loads(pickle.dumps(plain(terms, ["z"]).fit(X, y)))

    def designs(X):
        g, h = np.eye(21)[X.g], np.eye(7)[X.h]
        return np.column_stack([np.ones(len(X)), X.x]), np.hstack([h, g * X[["x"]].to_numpy(), g])

    (fixed, random), z = designs(X), X.z.to_numpy()

    def variances(t):
        return np.exp(2 * np.repeat(t[:3], [7, 21, 21])), np.exp(t[3] + t[4] * z)

    def restricted(t):
        prior, phi = variances(t)
        inverse = np.linalg.inv(random * prior @ random.T + np.diag(phi))
        information = fixed.T @ inverse @ fixed
        residual = y - fixed @ np.linalg.solve(information, fixed.T @ inverse @ y)
        return (
            residual @ inverse @ residual
            - np.linalg.slogdet(inverse)[1]
            + np.linalg.slogdet(information)[1]
        )

    best = optimize.minimize(restricted, np.zeros(5)).x
    sd = model.random_effect_sd_["mean"]
    assert_allclose([sd["h"], sd["g:x"], sd["g"]], np.exp(best[:3]), rtol=2e-3)
    assert_allclose([model.dispersion_intercept_, model.dispersion_coef_[1]], best[3:], atol=2e-3)
    prior, phi = variances(best)
    law = stats.multivariate_normal(
        fixed @ [model.intercept_, model.coef_[0]], random * prior @ random.T + np.diag(phi)
    )
    assert model.log_likelihood_ == pytest.approx(law.logpdf(y), abs=0.01)

    # Henderson's equations, with level 20 of g unseen.
    joint, new = np.hstack([fixed, random]), X[:9].assign(z=0, g=[20, 20, *range(7)])
    covariance = np.linalg.inv(joint.T / phi @ joint + np.diag(np.append([0, 0], 1 / prior)))
    rows = np.hstack(designs(new))
    assert_allclose(model.predict(new), rows @ covariance @ joint.T @ (y / phi), atol=2e-3)
    std_error = np.sqrt(np.sum(rows @ covariance * rows, axis=1))
    width = np.diff(model.predict_mean_interval(new, 0.5))[:, 0]
    assert_allclose(width, 2 * stats.norm.ppf(0.75) * std_error, rtol=0.01)
    assert_allclose(
        model.random_effects_["mean"]["h"]["std_error"] ** 2, covariance.diagonal()[2:9], rtol=5e-3
    )
    assert_allclose(model.intercept_ + model.predict_terms(new).sum(axis=1), model.predict(new))
    assert not model.predict_terms(new)[:2, 2:].any()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["double_poisson", "double_binomial"])
def test_counts_maximise_laplaces_approximation(family, monkeypatch):
    monkeypatch.setattr("dispreg._fitting.integration._allows_quadrature", lambda rows: False)
    rng, is_binary = np.random.default_rng(1), family == "double_binomial"
    X = pd.DataFrame({"x": rng.normal(size=1500), "g": np.arange(1500) // 5})
    eta = 0.5 * X.x.to_numpy() + rng.normal(size=300)[X.g] - 0.5
    y = rng.binomial(1, special.expit(eta)) if is_binary else rng.poisson(np.exp(eta))
    model = plain(["x", RandomEffect("g")], family=family, fixed_dispersion=1).fit(X, y)

    def deviance(intercept, slope, sd):
        b = np.zeros(300)
        for _ in range(50):
            eta = intercept + slope * X.x.to_numpy() + b[X.g]
            mu = special.expit(eta) if is_binary else np.exp(eta)
            curvature = np.bincount(X.g, mu * (1 - is_binary * mu)) + sd**-2
            b += np.clip((np.bincount(X.g, y - mu) - b / sd**2) / curvature, -1, 1)
        law = stats.bernoulli(mu) if is_binary else stats.poisson(mu)
        return b @ b / sd**2 + np.log(curvature * sd**2).sum() - 2 * law.logpmf(y).sum()

    sd = model.random_effect_sd_["mean"]["g"]
    at_sd = optimize.minimize(lambda t: deviance(*t, sd), [0, 0])
    assert_allclose([model.intercept_, model.coef_[0]], at_sd.x, atol=1e-4)
    assert model.log_likelihood_ == pytest.approx(-at_sd.fun / 2, abs=1e-4)
    # With 300 groups, REML is within about 1% of maximum likelihood.
    assert 1 < sd / optimize.minimize(lambda t: deviance(*t), [0, 0, 1]).x[2] < 1.015


@pytest.mark.parametrize("family", LAWS)
def test_every_family_has_effects_in_both_parts(family):
    law, rng = LAWS[family], np.random.default_rng(0)
    X = pd.DataFrame({"g": np.arange(2400) % 40})
    on_mean, on_dispersion = rng.normal(0, [[0.3], [0.6]], (2, 40))
    y = law.draw(
        rng, law.mu * np.exp(on_mean[X.g]), law.phi * np.exp(on_dispersion[X.g]), law.units
    )
    model = plain([RandomEffect("g")], [RandomEffect("g")], **settings(family)).fit(X, y)
    found = model.random_effects_["dispersion"]["g"]
    assert found["sd"] == pytest.approx(on_dispersion.std(), rel=0.25)
    assert np.corrcoef(found["effect"], on_dispersion)[0, 1] > 0.8
    assert np.corrcoef(model.predict(X[:40]), on_mean)[0, 1] > 0.6


@pytest.mark.slow
@pytest.mark.parametrize("model", SELECTORS, ids=repr)
def test_effects_are_selected_with_the_columns(model):
    X, _, rng = grouped(600)
    y = rng.normal(X.x + rng.normal(size=20)[X.g], np.exp(rng.normal(0, 0.5, 7)[X.h]))
    terms = ["x", "z", RandomEffect("g"), RandomEffect("h")]
    model.set_params(mean_features=terms, dispersion_features=terms).fit(X, y)
    assert (kept(model), kept(model, "dispersion")) == (["x", "re(g)"], ["re(h)"])
    assert model.mean_support_.tolist() == [True, False, True, False]
    assert model.feature_importances_[2] > 0.2


def test_a_given_lambda_and_a_penalty_factor_act_on_an_effect():
    X, mean, rng = grouped()
    y, model = rng.normal(mean), Joint(mean_features=[RandomEffect("g")], dispersion_features=[])
    assert kept(model.set_params(lambda_mean=10).fit(X, y)) == []
    assert kept(model.set_params(mean_penalty_factor={"re(g)": 0}).fit(X, y)) == ["re(g)"]


def test_a_test_of_a_variance_allows_for_its_boundary():
    X, _, rng = grouped()
    y = rng.normal(X.x + rng.normal(0, 0.3, 20)[X.g])
    reduced, full = plain(["x"]).fit(X, y), plain(["x", RandomEffect("g")]).fit(X, y)
    statistic, df, p_value = nested_test(reduced, full, X, y)
    assert statistic == pytest.approx(
        2 * (full.log_likelihood_ - reduced.log_likelihood_), abs=0.05
    )
    assert (df, p_value) == (1, pytest.approx(stats.chi2.sf(statistic, 1) / 2))
    tests = full.drop_terms(X, y)
    assert tests["likelihood_ratio"][1] == pytest.approx(statistic)
    assert tests["p_value"][1] == pytest.approx(full.terms_["p_value"][1], rel=1e-3)
    with pytest.raises(ValueError, match="has a random effect that the full model lacks"):
        nested_test(full, plain(["x", "z"]).fit(X, y), X, y)


def test_units_weights_and_the_type_of_the_levels_do_not_matter():
    X, mean, rng = grouped()
    y, counts = rng.normal(mean + np.sin(2 * X.z)), np.arange(240) % 3
    model = plain(
        [
            Spline("z", 6, bounds=(-4, 4), knots="uniform"),
            RandomEffect("g", slope="x"),
            RandomEffect("g"),
        ]
    )
    expected = model.fit(X, y, sample_weight=counts).predict_interval(X)
    X = X.assign(x=1e-5 * X.x, g=pd.Timestamp("2020-01-01") + pd.to_timedelta(X.g, "D"))
    model.fit(X.loc[X.index.repeat(counts)], 1e6 * y.repeat(counts))
    assert_allclose(model.predict_interval(X) / 1e6, expected, atol=1e-3)


@pytest.mark.parametrize("cov_type", ["observed", "sandwich"])
def test_other_standard_errors_agree_under_the_model(cov_type):
    X, _, rng = grouped(4000)
    X["z"] = rng.normal(size=20)[X.g]  # known only between the groups
    y, model = rng.normal(X.x + rng.normal(size=20)[X.g]), plain(["x", "z", RandomEffect("g")])
    expected = model.fit(X, y).coef_se_
    assert_allclose(model.set_params(cov_type=cov_type).fit(X, y).coef_se_, expected, rtol=0.05)


def test_a_robust_fit_keeps_its_variance_among_outliers():
    X, _, rng = grouped(600)
    y, terms = rng.normal(X.x + rng.normal(size=20)[X.g], 0.5), ["x", RandomEffect("g")]
    clean = plain(terms).fit(X, y)
    y[::20] += 50
    model = RobustDERegressor(mean_features=terms, dispersion_features=[]).fit(X, y)
    assert model.random_effect_sd_["mean"] == pytest.approx(
        clean.random_effect_sd_["mean"], rel=0.05
    )
    assert np.abs(model.predict(X) - clean.predict(X)).max() < 0.2


@pytest.mark.slow
def test_memory_and_pickles_grow_linearly_with_the_levels():
    rng, sizes = np.random.default_rng(0), []
    for n_levels in (5000, 20_000):
        codes = np.arange(n_levels).repeat(2)[:-100]
        X = pd.DataFrame({"id": codes.astype(str), "x": rng.normal(size=codes.size)})
        y = rng.normal(rng.normal(size=n_levels)[codes])
        tracemalloc.start()
        model = Joint(mean_features=["x", RandomEffect("id")]).fit(X, y)
        sizes.append((tracemalloc.get_traced_memory()[1], len(pickle.dumps(model))))
        tracemalloc.stop()
        assert model.random_effect_sd_["mean"]["id"] == pytest.approx(1, abs=0.05)
    assert (np.divide(*sizes[::-1]) < 4.5).all()


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ([RandomEffect("one")], r"re\(one\) needs at least 2 levels"),
        ([RandomEffect("row")], r"re\(row\) has one row in every level"),
        ([RandomEffect("a", slope="a")], r"re\(a\):a names a column twice"),
        ([RandomEffect("a", slope="one")], "zero in every row"),
        (["few", RandomEffect("few")], r"variance of the term re\(few\) cannot be estimated"),
        ([RandomEffect("few"), RandomEffect("twin")], "group the rows in the same way"),
        ([RandomEffect("a"), RandomEffect("a")], "more than once"),
    ],
)
def test_an_effect_that_cannot_be_fitted_is_named(terms, message):
    rows = np.arange(12_000)
    X = pd.DataFrame({"row": rows, "one": 0, "a": rows % 6000, "b": rows % 5500, "text": "t"})
    X = X.assign(few=pd.Categorical(rows % 4), twin=-rows % 4)
    with pytest.raises(ValueError, match=message):
        plain(terms).fit(X, np.sin(rows))


@pytest.mark.parametrize("family", ["normal", "gamma"])
def test_intervals_cover_rows_of_unseen_levels(family):
    rng, X = np.random.default_rng(0), pd.DataFrame({"g": np.arange(8000) // 4})
    eta = rng.normal(0, 0.7, 2000)[X.g]
    y = rng.normal(eta, 0.4) if family == "normal" else rng.gamma(6, np.exp(eta) / 6)
    model = plain([RandomEffect("g")], family=family).fit(X[:4000], y[:4000])
    low, high = model.predict_interval(X[4000:], 0.9).T
    assert np.mean((low <= y[4000:]) & (y[4000:] <= high)) == pytest.approx(0.9, abs=0.025)


@pytest.mark.slow
def test_cross_validation_is_the_same_in_parallel():
    X, mean, rng = grouped()
    y, terms = rng.normal(mean), ["x", "z", RandomEffect("g"), RandomEffect("h")]
    model = Joint(criterion="cv", cv=2, mean_features=terms, dispersion_features=[])
    alone = model.fit(X, y, groups=X.g).tuning_results_
    assert {"x", "re(g)", "re(h)"} <= set(kept(model))
    np.testing.assert_equal(model.set_params(n_jobs=2).fit(X, y, groups=X.g).tuning_results_, alone)


def test_levels_of_another_type_are_not_quietly_unseen():
    X, mean, rng = grouped()
    model = plain([RandomEffect("g")]).fit(X, rng.normal(mean))
    np.testing.assert_array_equal(model.predict(X.astype({"g": str})), model.predict(X))
    with pytest.warns(ExtrapolationWarning, match=r"knows levels such as 0.*Every row"):
        model.predict(X.assign(g="north"))


def test_effects_in_the_mean_do_not_hide_those_in_the_dispersion():
    rng, g = np.random.default_rng(0), np.arange(4000) // 4
    y = rng.normal(rng.normal(size=1000)[g], np.exp(rng.normal(0, 0.7, 1000)[g] / 2))
    model = plain([RandomEffect(0)], [RandomEffect(0)]).fit(g[:, None], y)
    assert model.random_effect_sd_["dispersion"][0] == pytest.approx(0.7, abs=0.15)


def test_the_mode_is_found_where_levels_have_one_or_two_rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": rng.integers(0, 50, 60), "h": rng.integers(0, 25, 60)})
    model = plain([RandomEffect("g")], [RandomEffect("h")])
    y = 3 * rng.normal(size=50)[X.g] + 0.3 * rng.normal(size=60)
    rows = read_sample(model._specification(), X, y, None).problem.rows
    assert rows.at(np.zeros(2)).is_at_mode


def test_a_barrier_does_not_stall_a_fit_with_an_effect_in_the_dispersion():
    """Without x in the mean, the Box-Cox truncation meets its barrier in some rows."""
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"x": rng.uniform(-1, 1, 400), "g": rng.integers(0, 20, 400)})
    noise = 0.14 * np.exp(rng.normal(0, 0.2, 20)[X.g]) * rng.normal(size=400)
    y = np.exp(1 + 0.6 * X.x) * (1 + noise) ** 2
    terms = {"mean_features": ["x"], "dispersion_features": ["x", RandomEffect("g")]}
    model = Joint("box_cox_normal", penalty=None, max_iter=40, **terms).fit(X, y)
    assert model.drop_terms(X, y)["likelihood_ratio"][0] > 100
