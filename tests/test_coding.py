"""Tests of terms and bands of curves, which no reference level or origin may change."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RandomEffect, RobustDERegressor, Spline, nested_test
from dispreg._inference.term_effects import term_effects

CONSTANT = {"penalty": None, "dispersion_features": []}


def unbalanced(n=240):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(n, 2)), columns=["x", "z"])
    X["a"] = rng.choice(list("pqr"), n, p=[0.2, 0.3, 0.5])
    X["b"] = rng.choice(list("uv"), n, p=[0.4, 0.6])
    X["t"] = rng.uniform(size=n)
    mean = 0.5 * (X.a == "p") * (X.b == "u") + 0.2 * X.x * (X.a == "q") + 0.1 * X.x * X.z
    return X, (mean + np.sin(5 * X.t) / 2 + rng.normal(size=n)).to_numpy()


def recoded(X):
    """Give both categories another reference level, and two numbers another origin."""
    return X.replace({"p": "zp", "u": "zu"}).assign(x=X.x + 7, z=X.z - 3)


def dropped(model, X, y, **groups):
    table = model.fit(X, y, **groups).drop_terms(X, y, **groups)
    return pd.DataFrame(table).set_index(["part", "term"])


@pytest.mark.parametrize(
    "settings",
    [
        {"mean_features": ["a", "b", "a:b"]},
        {"mean_features": ["a", "b", "a:b", "x"], "fit_intercept": False},
        {"mean_features": ["a", "x", "a:x"], "fit_intercept": False},
        {"mean_features": ["a", "x", "z", "a:x", "x:z"], "cov_type": "sandwich"},
        {"mean_features": ["a", "b", "x", "a:b", "a:x", "b:x", "a:b:x"]},
        {"mean_features": [Spline("t", 6, smoothing=1.0), "a", "a:t"]},
        {"mean_features": ["x"], "dispersion_features": ["a", "b", "a:b"]},
        {"dispersion_features": ["a", "b", "x", "a:b", "b:x"], "cov_type": "cluster"},
    ],
)
def test_no_test_depends_on_the_coding(settings):
    X, y = unbalanced()
    model = Joint(**CONSTANT | settings)
    groups = np.arange(len(y)) // 6 if model.cov_type == "cluster" else None
    first = dropped(model, X, y, groups=groups)
    first_p_values = model.terms_["p_value"]
    second = dropped(model, recoded(X), y, groups=groups)
    assert_allclose(first.drop(columns="test"), second.drop(columns="test"), rtol=1e-3, atol=1e-5)
    assert_allclose(first_p_values, model.terms_["p_value"], rtol=1e-3)


@pytest.mark.parametrize("fit_intercept", [True, False])
def test_a_main_effect_gets_the_type_two_analysis_of_variance(fit_intercept):
    X, y = unbalanced()

    def residual_squares(*factors):
        design = np.hstack([pd.get_dummies(factor).to_numpy(float) for factor in factors])
        return np.sum((y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) ** 2)

    additive = residual_squares(X.a, X.b)
    f = (residual_squares(X.b) - additive) / 2 / (residual_squares(X.a + X.b) / 234)
    model = Joint(mean_features=["a", "b", "a:b"], fit_intercept=fit_intercept, **CONSTANT)
    table = dropped(model, X, y).loc["mean"]
    columns = ["statistic", "df", "df_denominator", "p_value"]
    assert_allclose(table.loc["a", columns].tolist(), [f, 2, 234, stats.f.sf(f, 2, 234)], 1e-5)
    assert model.terms_["p_value"][0] == pytest.approx(stats.f.sf(f, 2, 234), rel=1e-5)
    ratios = 240 * np.log([residual_squares(X.b) / additive, residual_squares(X.a) / additive])
    assert_allclose(table.likelihood_ratio[["a", "b"]], ratios, rtol=1e-5)
    assert_allclose(table.bic_change[["a", "b"]], ratios - np.log(240) * np.array([2, 1]), 1e-5)


@pytest.mark.parametrize("interaction", ["x:z", Spline("x", 6, by="z")])
def test_a_number_is_tested_without_the_interaction_that_contains_it(interaction):
    X, y = unbalanced()
    smaller = Joint(mean_features=["z"], **CONSTANT).fit(X, y)
    larger = Joint(mean_features=["x", "z"], **CONSTANT).fit(X, y)
    table = dropped(Joint(mean_features=["x", "z", interaction], **CONSTANT), X, y)
    expected = nested_test(smaller, larger, X, y).p_value
    assert table.p_value["mean", "x"] == pytest.approx(expected, rel=1e-5)


def test_a_rows_statistic_and_degrees_of_freedom_give_its_p_value():
    X, y = unbalanced()
    X["site"] = np.arange(len(y)) // 6
    y = y + np.random.default_rng(1).normal(size=40)[X.site]
    terms = ["x", "a", Spline("t", 8)]
    clustered = Joint(
        mean_features=terms, dispersion_features=terms, penalty=None, cov_type="cluster"
    )
    tables = [
        dropped(Joint(mean_features=[*terms, RandomEffect("site")], **CONSTANT), X, y),
        dropped(Joint("poisson", mean_features=terms, penalty=None), X, np.abs(y).round()),
        dropped(clustered, X, y, groups=X.site),
    ]
    table = pd.concat(tables)
    assert set(table.test) == {
        "likelihood ratio",
        "restricted likelihood ratio",
        "Wald F",
        "Wald chi-square",
        "combined",
        "cluster score",
    }
    for row in table.itertuples():
        expected = stats.chi2.sf(row.statistic, row.df)
        if row.test == "Wald F":
            expected = stats.f.sf(row.statistic, row.df, row.df_denominator)
        if row.test == "restricted likelihood ratio":
            expected /= 2
        assert row.p_value == pytest.approx(expected, rel=1e-6, abs=0)
    robust = RobustDERegressor(mean_features=["x"], dispersion_features=[])
    assert dropped(robust, X, y).test.tolist() == ["quasi-deviance"]


def clustered_category(rng, spread):
    """Return 15 clusters of 5 rows, where the first of 6 levels has ``spread`` times the noise."""
    cluster = np.arange(75) // 5
    level = np.arange(75) % 6
    noise = rng.normal(size=75) + rng.normal(size=15)[cluster]
    return level[:, None], noise * np.where(level == 0, spread, 1), cluster


@pytest.mark.parametrize(("spread", "count", "least", "most"), [(1, 120, 1, 13), (4, 20, 17, 20)])
def test_a_dispersion_term_under_clusters_holds_its_level_and_has_power(spread, count, least, most):
    rng = np.random.default_rng(0)
    model = Joint(penalty=None, cov_type="cluster", mean_features=[], categorical_features=[0])
    n_rejected = 0
    for _ in range(count):
        X, y, cluster = clustered_category(rng, spread)
        table = model.fit(X, y, groups=cluster).drop_terms(X, y, groups=cluster)
        n_rejected += table["p_value"][0] < 0.05
    assert least <= n_rejected <= most


@pytest.mark.parametrize(
    "settings",
    [
        {"mean_features": ["a", "b"]},
        {"mean_features": ["a", "b", "a:b"], "cov_type": "sandwich"},
        {"mean_features": ["a:b"]},
        {"mean_features": ["a", "x", "a:x"], "dispersion_features": ["b"]},
        {"mean_features": ["a", "a:x"]},
        {"mean_features": ["a", Spline("x", 6, by="a", smoothing=1.0)]},
    ],
)
def test_no_band_depends_on_the_coding(settings):
    X, y = unbalanced()
    terms = [Spline("t", 8, smoothing=1.0), *settings["mean_features"]]
    model = Joint(**CONSTANT | settings | {"mean_features": terms})
    first = model.fit(X, y).spline_curve("t")
    second = model.fit(recoded(X), y).spline_curve("t")
    assert_allclose(first.std_error, second.std_error, rtol=1e-5)
    assert_allclose(first.simultaneous, second.simultaneous, atol=1e-5)


def test_a_band_holds_the_error_of_the_mean_of_y():
    """With a constant variance that is the best determined level, and independent of the curve."""
    X, y = unbalanced()
    spline = Spline("t", 8, smoothing=1.0)
    model = Joint(mean_features=[spline, "a"], **CONSTANT).fit(X, y)
    fitted = model._model
    design = fitted.encodings[0].transform(model._observations(X, y, None).table).dense(slice(None))
    columns = np.flatnonzero(fitted.encodings[0].term_of == 4)
    curve_variance = np.sum(design[columns] * (fitted.covariance_of(columns) @ design[columns]), 0)
    expected = curve_variance + model.predict_dispersion(X) / len(y)
    assert_allclose(model.spline_curve("t", x=X.t).std_error ** 2, expected, rtol=1e-5)


def test_displayed_bands_of_curves_by_level_do_not_depend_on_the_coding():
    X, y = unbalanced()
    model = Joint(mean_features=["a", "b", Spline("t", 6, by="a", smoothing=1.0)], **CONSTANT)
    margins = []
    for table in (X, recoded(X)):
        effect = term_effects(model.fit(table, y)._model, None, 0.95)[-1]
        levels = [name[-1] for name in effect.axes[1]]
        margins.append(effect.margin[:, np.argsort(levels)])
    assert_allclose(*margins, rtol=1e-5)


def test_the_summary_gives_a_clustered_dispersion_term_the_score_test():
    X, y = unbalanced()
    model = Joint(penalty=None, cov_type="cluster", dispersion_features=["x", "a"])
    table = dropped(model, X, y, groups=np.arange(len(y)) // 12).loc["dispersion"]
    assert table.test.tolist() == ["cluster score"] * 2
    assert_allclose(model.terms_["p_value"][-2:], table.p_value, rtol=1e-4)
    row = model.summary().to_frame().loc["dispersion", "x"]
    assert row.p_value == pytest.approx(table.p_value["x"], rel=1e-4)
