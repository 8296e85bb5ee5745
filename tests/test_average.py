import pickle

import numpy as np
import pandas as pd
import pytest
from laws import settings, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats
from shape_laws import ALL_LAWS, family_of, simulate_any
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dispreg
from dispreg import (
    AutoDispersionRegressor,
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    metrics,
    plotting,
)
from dispreg import JointMeanDispersionRegressor as Joint


def average(estimator=None, n=8, **params):
    return ModelAverage(
        Joint(penalty=None) if estimator is None else estimator, n, **{"random_state": 0} | params
    )


@pytest.mark.slow
def test_without_selection_the_errors_are_the_sandwich():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2000, 2))
    y = X[:, 0] + rng.standard_t(8, 2000) * np.exp(X[:, 1] / 3)
    model, plain = average(n=300).fit(X, y), Joint(penalty=None, cov_type="sandwich").fit(X, y)
    assert_allclose(model.coef_se_, plain.coef_se_, rtol=0.12)
    assert_allclose(model.dispersion_coef_se_, plain.dispersion_coef_se_, rtol=0.12)
    assert model.dispersion_intercept_se_ == pytest.approx(plain.dispersion_intercept_se_, rel=0.12)
    assert_allclose(model.dispersion_coef_, plain.dispersion_coef_, atol=0.01)
    margin = stats.t.ppf(0.95, 1999) * model.coef_se_
    assert_allclose(
        model.coef_interval("mean", 0.9).T, [model.coef_ - margin, model.coef_ + margin]
    )


@pytest.mark.slow
def test_groups_are_reweighted_whole_and_counts_are_repetitions():
    X, y = simulate("normal", n=150, p=3)
    once = average(n=200).fit(X, y)
    copies = np.tile(X, (9, 1)), np.tile(y, 9)
    grouped = average(n=200).fit(*copies, groups=np.tile(np.arange(150), 9))
    assert_allclose(grouped.coef_se_, once.coef_se_, rtol=0.03)
    counted = average(n=200).fit(X, y, sample_weight=np.full(150, 9))
    assert_allclose(counted.coef_se_, once.coef_se_ / 3, rtol=0.2)
    sampled = average(Joint(penalty=None, weight_type="sampling"), 200)
    assert_allclose(sampled.fit(X, y, sample_weight=np.full(150, 9)).coef_se_, once.coef_se_, 1e-4)


@pytest.mark.slow
def test_inclusion_is_the_chance_that_a_z_score_passes_the_threshold():
    rng = np.random.default_rng(1)
    X, noise = rng.normal(size=(1000, 3)), rng.normal(size=1000)
    X, z = X - X.mean(axis=0), np.array([8, np.sqrt(np.log(1000)), 0])
    noise -= X @ np.linalg.lstsq(X, noise, rcond=None)[0]
    y = X @ (z / np.linalg.norm(X, axis=0)) + noise / noise.std()
    model = average(SmoothICRegressor(dispersion_features=[], n_steps=10), 100).fit(X, y)
    assert_allclose(model.inclusion_["mean"], [1, 0.5, 0.01], atol=0.13)
    frame = model.summary().to_frame()
    assert frame.inclusion["mean", "x1"] == model.terms_["inclusion"][1]
    assert f"{model.inclusion_['mean'][1]:.0%}" in repr(model.summary())
    assert "overstate" not in model.summary()._repr_html_()
    display = plotting.InclusionDisplay.from_estimator(model, max_terms=2)
    assert [bar.get_width() for bar in display.ax_.patches] == list(model.inclusion_["mean"][:2])


@pytest.mark.slow
def test_the_dispersion_is_not_made_steeper_by_reweighting():
    rng, slopes = np.random.default_rng(0), []
    for _ in range(25):
        X = rng.normal(size=(80, 6))
        y = rng.normal(0, np.exp(X.sum(axis=1) * 0.3))
        slopes.append(average().fit(X, y).dispersion_coef_.mean())
    assert np.mean(slopes) == pytest.approx(0.6, abs=0.05)  # 0.73 without the calibration


def test_the_distribution_is_the_mixture_of_the_fits():
    X, y = simulate("normal", n=60, p=3)
    X = X[:, 1:]
    X = (X - X.mean(axis=0)) / X.std(axis=0)  # so that the design's coefficients are the user's
    model, new = average().fit(X, y), np.array([[1, 0.3, -2.0], [1, 1.0, 1.0]])
    mu, sd = model._members[:, :3] @ new.T, np.exp(model._members[:, 3:] @ new.T / 2)
    law, parts, at = model.predict_distribution(new[:, 1:]), stats.norm(mu, sd), np.array([0.5, 4])
    assert_allclose(law.pdf(at), parts.pdf(at).mean(axis=0))
    assert_allclose(law.logsf(at + 60), np.logaddexp.reduce(parts.logsf(at + 60)) - np.log(8))
    assert_allclose(law.mean(), model.predict(new[:, 1:]))
    assert_allclose(law.var(), np.mean(sd**2 + mu**2, axis=0) - law.mean() ** 2)
    low, high = model.predict_interval(new[:, 1:], 0.9).T
    assert_allclose([parts.cdf(low).mean(axis=0), parts.sf(high).mean(axis=0)], 0.05)

    def brier(x):
        return (stats.norm.cdf(x, mu[:, 0], sd[:, 0]).mean() - (x >= 0.5)) ** 2

    crps = integrate.quad(brier, -50, 0.5)[0] + integrate.quad(brier, 0.5, 50)[0]
    assert metrics.crps_scorer(model, new[:1, 1:], [0.5]) == pytest.approx(-crps, rel=1e-6)


@pytest.mark.filterwarnings("ignore::dispreg.ModelWarning")
@pytest.mark.parametrize("name", ALL_LAWS)
def test_every_family_gives_a_consistent_mixture(name):
    X, y = simulate_any(name, 400)
    inner = Joint(family_of(name), penalty=None, var_weights=ALL_LAWS[name].units)
    model, q = average(inner, 3).fit(X, y), np.array([[0.02], [0.5], [0.97]])
    law = model.predict_distribution(X[:4])
    ends = law.ppf(q)
    assert (law.cdf(ends) >= q - 1e-8).all()
    assert (law.cdf(ends) - law.pmf(ends) <= q + 1e-8).all()
    below = np.mean(law.rvs((2000, 4), random_state=0) <= ends[1], axis=0)
    assert_allclose(below, law.cdf(ends[1]), atol=0.04)
    for scorer in (metrics.log_likelihood_scorer, metrics.crps_scorer):
        wanted = scorer(inner.fit(X, y), X[:60], y[:60])
        assert scorer(model, X[:60], y[:60]) == pytest.approx(wanted, rel=0.04, abs=0.04)


def table(n=300):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(0, 3, n), "g": rng.choice(list("abc"), n)})
    X["noise"] = rng.normal(size=n)
    return X, rng.normal(np.minimum(X.x, 1.5) + (X.g == "b"), 0.3 * np.exp(X.x / 4))


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Joint, SmoothICRegressor, RobustDERegressor])
def test_terms_mean_the_same_in_every_fit(kind):
    X, y = table()
    inner = kind(mean_features=[Spline("x", 8, monotone="increasing"), "g", "noise"])
    model = average(inner, 5).fit(X, y)
    inner.fit(X, y)
    assert_array_equal(model.coef_names_, inner.coef_names_)
    assert np.abs(model.predict(X) - inner.predict(X)).mean() < 0.04
    assert (np.diff(model.spline_curve("x").value) > -1e-9).all()
    assert model.mean_edf_[0] == pytest.approx(inner.mean_edf_[0], abs=1.5)
    (row,) = (
        line
        for line in repr(model.summary()).split("Dispersion (")[0].splitlines()
        if "s(x)  " in line
    )
    assert row.endswith("100%")
    plotting.TermsDisplay.from_estimator(model, X)
    loaded = pickle.loads(pickle.dumps(model))
    assert_array_equal(loaded.predict_interval(X[:5]), model.predict_interval(X[:5]))


@pytest.mark.slow
def test_workers_pipelines_and_censoring():
    X, y = simulate("weibull", n=200, p=3)
    bounds = np.c_[np.minimum(y, 3), np.where(y > 3, np.inf, y)]
    inner = Joint(**settings("weibull"), censored=True)
    one, two = (average(inner, 4, n_jobs=n).fit(X, bounds) for n in (1, 2))
    assert_array_equal(one.covariance_, two.covariance_)
    piped = make_pipeline(StandardScaler(), average(inner, 4)).fit(X, bounds)
    assert_allclose(dispreg.predict_interval(piped, X), one.predict_interval(X), rtol=1e-4)
    assert one.score(X, bounds) == pytest.approx(inner.fit(X, bounds).score(X, bounds), abs=0.02)


@pytest.mark.filterwarnings("ignore:Some levels have one row")
def test_failed_fits_are_counted_and_reported():
    X, y = table()
    X.loc[0, "g"] = "single"
    with pytest.warns(ConvergenceWarning, match="4 of the 4 reweighted fits failed.*collapsed"):
        model = average(n=4).fit(X, y)
    assert (model.n_failed_, model.n_resamples_, model.converged_) == (4, 4, False)
    assert model.inclusion_["dispersion"].tolist() == [1, 0, 1]
    with pytest.raises(ValueError, match=r"nothing to average.*max_iter"):
        average(Joint(penalty=None, max_iter=1)).fit(*table())


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (average(AutoDispersionRegressor()), "got AutoDispersionRegressor"),
        (average(make_pipeline(Joint())), "Pipeline around"),
        (average(Joint(cov_type="cluster")), "groups"),
        (average(n=1), "n_resamples"),
    ],
)
def test_refusals(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(*table())


def in_groups():
    rng = np.random.default_rng(0)
    g = np.arange(60).repeat(4)
    X = pd.DataFrame({"x": rng.normal(size=240), "z": rng.normal(size=60)[g], "g": g})
    return X, rng.normal(X.x + X.z + rng.normal(0, 2, 60)[g])


def with_effects(*groupings):
    terms = ["x", "z", *map(RandomEffect, groupings)]
    return Joint(penalty=None, mean_features=terms, dispersion_features=[])


@pytest.mark.slow
def test_random_effects_give_the_errors_and_intervals_of_the_mixed_model():
    X, y = in_groups()
    single = with_effects("g").fit(X, y)
    model = pickle.loads(pickle.dumps(average(with_effects("g"), 60).fit(X, y)))
    assert model.n_failed_ == 0
    assert_array_equal(model.inclusion_["mean"], 1)
    # The error of z, which is constant within groups, comes mostly from the effects.
    assert_allclose(model.coef_se_, single.coef_se_, rtol=0.3)
    assert model.random_effect_sd_["mean"] == pytest.approx(single.random_effect_sd_["mean"])
    rows = pd.concat([X[:8], X[:8].assign(g=-1)])
    assert_allclose(model.predict_interval(rows), single.predict_interval(rows), atol=0.2)
    assert_allclose(
        model.predict_distribution(rows).ppf(0.975), model.predict_interval(rows)[:, 1], rtol=1e-6
    )


def test_the_outermost_groups_are_drawn_and_crossed_effects_are_refused():
    X, y = in_groups()
    X = X.assign(school=X.g // 3, day=np.arange(240) % 7)
    assert "20 groups" in str(average(with_effects("g", "school"), 2).fit(X, y).summary())
    assert "15 groups" in str(average(with_effects("g"), 2).fit(X, y, groups=X.g // 4).summary())
    with pytest.raises(ValueError, match=r"re\(g\), re\(day\) are crossed"):
        average(with_effects("g", "day")).fit(X, y)
    with pytest.raises(ValueError, match=r"re\(g\) and the groups are crossed"):
        average(with_effects("g")).fit(X, y, groups=X.day)
