"""Fits that used to fail falsely, to lose a message, or to let one coefficient spoil the rest."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

from dispreg import AutoDispersionRegressor as Auto
from dispreg import DataWarning, ModelAverage, ModelWarning, RandomEffect, Spline, Surface
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor as Robust
from dispreg.families import Family, LikelihoodTerms, Range


def plain(family="normal", **options):
    return Joint(family, **{"penalty": None, "dispersion_features": []} | options)


def messages_of(action):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        action()
    return " ".join(str(warning.message) for warning in caught)


def with_levels(n=450, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"x": rng.normal(size=n), "g": np.resize(list("abc"), n)}), rng


def test_claims_that_are_mostly_zero_fit_every_inflated_family():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(1500, 2))
    y = rng.gamma(3, np.exp(X[:, 0] / 2)) * (rng.random(1500) < 0.12)
    model = Auto(interactions=False).fit(X, y)
    assert np.isfinite(model.family_scores_["crps"]).all()
    assert np.corrcoef(np.log(model.predict(X)), X[:, 0])[0, 1] > 0.9


@pytest.mark.slow
def test_the_automatic_model_says_when_no_family_converged():
    # The mean fits one level exactly, so the dispersion of that level has no estimate.
    X, rng = with_levels()
    y = np.where(X.g == "a", rng.normal(size=len(X)), 5.0)
    with pytest.warns(ConvergenceWarning, match="any of the families") as caught:
        model = Auto(["student_t", "sinh_arcsinh"]).fit(X[["g"]], y)
    assert not model.converged_
    assert "max_iter" not in str(caught[-1].message)


@pytest.mark.slow
def test_reml_keeps_the_information_definite_beside_a_correlated_shape():
    rng = np.random.default_rng(11)
    X = pd.DataFrame({"x": rng.normal(size=300), "g": rng.integers(0, 45, 300)})
    y = X.x + np.sinh((np.arcsinh(rng.normal(size=300)) + 0.4) / 0.8) + rng.normal(size=45)[X.g]
    options = {"categorical_features": ["g"]}
    restricted = plain("sinh_arcsinh", reml=True, **options).fit(X, y)
    assert 0.03 < restricted.coef_se_[0] < 0.12
    assert np.isfinite(Auto("sinh_arcsinh", **options).fit(X, y).coef_se_).all()


@pytest.mark.parametrize("seed", [11, 18])
def test_the_automatic_skewness_does_not_run_to_its_limit(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=300), "g": rng.integers(0, 45, 300)})
    y = X.x + np.sinh((np.arcsinh(rng.normal(size=300)) + 0.4) / 0.8) + rng.normal(size=45)[X.g]
    model = Auto("sinh_arcsinh", categorical_features=["g"]).fit(X, y)
    # The true slope is 1.
    assert np.diff(model.predict(pd.DataFrame({"x": [-1, 1], "g": 0}))) / 2 == pytest.approx(1, 0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
def test_a_robust_fallback_is_told_and_sound_beside_an_idle_random_effect(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"x": rng.normal(size=150), "g": np.arange(150) % 6})
    y = rng.negative_binomial(0.25, 0.25 / (0.25 + np.exp(0.4 + 0.7 * X.x)))
    options = {"penalty": "scad", "lambda_mean": 0.3, "lambda_dispersion": 0.3}
    model = Robust("double_poisson", dispersion_features=[], **options)
    alone = messages_of(lambda: model.set_params(mean_features=["x"]).fit(X, y))
    intercept = model.intercept_
    terms = ["x", RandomEffect("g")]
    beside = messages_of(lambda: model.set_params(mean_features=terms).fit(X, y))
    assert "holds the dispersion" in alone
    assert (beside, model.intercept_) == (alone, pytest.approx(intercept))


class PositivePoisson(Family):
    """A Poisson count given that it is not zero. mu is the rate before that condition."""

    links = ("log",)
    response_range = Range(1, closed=True)

    def likelihood_terms(self, y, mu, phi):
        mean = mu / -np.expm1(-mu)
        variance = mean * (1 + mu - mean)
        return LikelihoodTerms(
            y * np.log(mu) - np.log(np.expm1(mu)),
            ((y - mean) / mu, 0.0),
            ((variance + y - mean) / mu**2, 0.0, 1.0),
            (variance / mu**2, 0.0, 1.0),
        )


class DeclaredPositivePoisson(PositivePoisson):
    mu_range = Range(0)


def test_mu_may_have_another_range_than_y():
    y = np.random.default_rng(0).poisson(0.5, 2000)
    y = y[y > 0]
    X = np.ones((y.size, 1))
    options = {"mean_features": [], "fixed_dispersion": 1}
    rate = optimize.brentq(lambda mu: mu / -np.expm1(-mu) - y.mean(), 0.01, 5)
    model = plain(DeclaredPositivePoisson(), **options).fit(X, y)
    assert model.predict_parameters(X[:1])["mu"] == pytest.approx(rate)
    with pytest.warns(ConvergenceWarning, match="mu_range"):
        plain(PositivePoisson(), **options).fit(X, y)


@pytest.mark.parametrize("cov_type", ["observed", "sandwich"])
def test_a_level_that_is_all_censored_leaves_the_other_errors(cov_type):
    X, rng = with_levels(seed=5)
    time = np.exp(X.x) * rng.weibull(2, len(X))
    y = np.column_stack([time, np.where(X.g == "a", np.inf, time)])
    model = plain("weibull", censored=True, cov_type=cov_type)
    rest = (X.g != "a").to_numpy()
    wanted = model.fit(X[rest], y[rest]).coef_se_[0]
    with pytest.warns(ConvergenceWarning, match="censored on one side"):
        model.fit(X, y)
    assert model.coef_se_[0] == pytest.approx(wanted, rel=0.01)


def test_a_level_of_zeros_leaves_the_other_errors():
    X, rng = with_levels(seed=2)
    y = rng.negative_binomial(5, 5 / (5 + np.exp(2 + X.x / 3))) * (rng.random(len(X)) < 0.7)
    y[X.g == "b"] = 0
    model = plain("zero_inflated_negative_binomial", shape_features={"zero": ["g"]})
    wanted = model.fit(X[X.g != "b"], y[X.g != "b"]).coef_se_[0]
    assert messages_of(lambda: model.fit(X, y))
    assert model.coef_se_[0] == pytest.approx(wanted, rel=0.01)
    assert model.coef_se_[1] > 100


@pytest.mark.parametrize("family", ["zero_adjusted_gamma", "inflated_beta"])
def test_a_level_that_says_nothing_of_mu_is_named(family):
    X, rng = with_levels()
    y = rng.beta(2, 2, len(X)) * (rng.random(len(X)) < 0.8) * (X.g != "c")
    y[:2] = 1
    with pytest.warns(ModelWarning, match="column 'g' of the mean is arbitrary"):
        plain(family).fit(X, y)


def test_a_fit_without_standard_errors_has_confidence_intervals_without_ends():
    X, rng = with_levels()
    model = plain().fit(X, rng.normal(X.x))
    object.__setattr__(model._model, "covariance", None)
    with pytest.warns(ModelWarning, match="no ends"):
        assert np.diff(model.predict_mean_interval(X[:2])).min() > 1e50


def clustered(seed):
    rng = np.random.default_rng(seed)
    groups = np.arange(400) // 10
    X = pd.DataFrame({"treated": groups == 7, "x": rng.normal(size=400)})
    return X, X.x + rng.normal(0, 2, 40)[groups] + rng.normal(size=400), groups


@pytest.mark.parametrize("model", [plain(cov_type="cluster"), ModelAverage(plain(), 20, None, 0)])
def test_a_coefficient_that_one_cluster_decides_has_that_clusters_variance(model):
    X, y, groups = clustered(0)
    with pytest.warns(ModelWarning, match="One of the groups alone.*'treated'"):
        model.fit(X, y, groups=groups)
    # The treated group's mean varies as the other groups' means do.
    means = (y - X.x).groupby(groups).mean().drop(7)
    assert model.coef_se_[0] == pytest.approx(means.std() * np.sqrt(1 + 1 / 39), rel=0.1)
    assert model.coef_se_[1] < 0.2


def test_an_effect_for_every_cluster_gets_its_error_within_the_cluster():
    X, y, groups = clustered(1)
    X = X[["x"]].assign(g=pd.Categorical(groups))
    with pytest.warns(ModelWarning, match="One of the groups alone"):
        model = plain(cov_type="cluster").fit(X, y, groups=groups)
    assert_allclose(model.coef_se_[1:], plain().fit(X, y).coef_se_[1:], rtol=0.05)


@pytest.mark.parametrize("model", [plain(cov_type="cluster"), ModelAverage(plain(), 2)])
def test_groups_with_the_index_in_another_order_are_remarked(model):
    X, y, groups = clustered(0)
    with pytest.warns(DataWarning, match="groups has the index of X in another order"):
        model.fit(X[["x"]], y, groups=pd.Series(groups)[::-1])


@pytest.mark.slow
def test_an_average_gives_a_level_of_two_rows_its_least_squares_error():
    X = pd.DataFrame({"g": ["a"] * 40 + ["b"] * 38 + ["c"] * 2})
    ratios = []
    for seed in range(12):
        y = np.random.default_rng(seed).normal(size=80)
        average = ModelAverage(plain(), 20, random_state=seed).fit(X, y)
        ratios.append((average.coef_se_ / plain().fit(X, y).coef_se_) ** 2)
    assert_allclose(np.mean(ratios, axis=0), 1, atol=0.25)


@pytest.mark.parametrize(
    "other", ["x:g", RandomEffect("g", slope="x"), Surface("x", "z", 4, interaction_only=True)]
)
def test_a_term_that_can_undo_a_monotone_curve_is_named(other):
    X, rng = with_levels()
    X["z"] = rng.normal(size=len(X))
    y = rng.normal(np.where(X.g == "a", -1, 2) * X.x)
    with pytest.warns(ModelWarning, match="predictions need not be: column 'x'"):
        plain(mean_features=[Spline("x", 6, monotone="increasing"), "g", other]).fit(X, y)


def test_iterators_are_read_once_and_never_found_empty_in_silence():
    X, rng = with_levels(150)
    y = rng.normal(X.x)
    terms = [Spline("x", 5, monotone="increasing"), "g"]
    model = Joint(criterion="cv", lambda_mean=[0.3, 0.1], dispersion_features=[])
    wanted = model.set_params(cv=KFold(2), mean_features=terms).fit(X, y).predict(X)
    model.set_params(cv=KFold(2).split(X), mean_features=iter(terms), lambda_mean=iter([0.3, 0.1]))
    assert_allclose(model.fit(X, y).predict(X), wanted)
    with pytest.raises(ValueError, match="nothing left in it"):
        model.fit(X, y)


def test_robust_errors_allow_for_sampling_weights_beside_a_random_effect():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=1200), "g": np.arange(1200) % 12})
    y = rng.normal(X.x + rng.normal(0, 0.2, 12)[X.g])
    weights = 1 + 4 * X.x**2
    terms = {"mean_features": ["x", RandomEffect("g")], "dispersion_features": []}
    model = Robust(weight_type="sampling", **terms).fit(X, y, weights)
    weighted_least_squares = np.linalg.norm(weights * X.x) / (weights @ X.x**2)
    assert model.coef_se_[0] == pytest.approx(weighted_least_squares, rel=0.2)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
@pytest.mark.parametrize("family", ["gamma", "zero_adjusted_gamma", "lognormal"])
def test_predict_asks_only_for_the_columns_that_it_needs(frame, family):
    rng = np.random.default_rng(0)
    columns = {name: rng.uniform(1, 2, 200) for name in ("id", "x", "units", "z")}
    y = rng.gamma(5, columns["x"]) * ((family != "zero_adjusted_gamma") | (rng.random(200) < 0.8))
    options = {"mean_features": ["x"], "dispersion_features": ["z"], "var_weights": "units"}
    model = plain(family, **options).fit(frame(columns), y)

    def only(*names):
        return frame({name: columns[name] for name in names})

    whole = frame(columns)
    assert_allclose(model.predict_dispersion(only("z")), model.predict_dispersion(whole))
    assert_allclose(model.predict_interval(only("x", "units", "z")), model.predict_interval(whole))
    with pytest.raises(ValueError, match=r"missing:\n- units\n$"):
        model.predict_interval(only("x", "z"))
    if family == "lognormal":  # Its mean depends on the dispersion, and so on var_weights.
        with pytest.raises(ValueError, match="units"):
            model.predict(only("x", "z"))
    else:
        assert_allclose(model.predict(only("x", "z")), model.predict(whole))
        unknown = frame(columns | {"units": np.full(200, np.nan)})
        assert_allclose(model.predict(unknown), model.predict(whole))


def test_the_automatic_model_advises_no_parameter_that_it_lacks():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 1))
    y = rng.binomial(1, special.expit(X[:, 0]))
    assert "fixed_dispersion" in messages_of(lambda: plain("double_binomial").fit(X, y))
    message = messages_of(lambda: Auto("double_binomial").fit(X, y))
    assert "Use the family 'binomial'" in message
    assert "fixed_dispersion" not in message


def test_an_average_ranks_its_columns():
    X, rng = with_levels()
    importances = (
        ModelAverage(plain(), 5, random_state=0).fit(X, rng.normal(X.x)).feature_importances_
    )
    assert importances.sum() == pytest.approx(1)
    assert importances[0] > 0.8


def test_a_line_break_in_a_level_does_not_break_the_summary():
    X, rng = with_levels()
    summary = plain().fit(X.replace("b", "b\r\n\tb"), rng.normal(X.x)).summary()
    assert r"g[b\r\n\tb]" in str(summary)
    assert "g[b\r\n\tb]" in summary.to_frame().loc["mean"].index


def test_the_mean_of_a_skewed_family_allows_for_var_weights():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=400), "units": rng.integers(1, 5, 400)})
    y = X.x + np.sinh(np.arcsinh(rng.normal(size=400)) + 0.5) / np.sqrt(X.units)
    model = Joint("sinh_arcsinh", penalty=None, var_weights="units").fit(X, y)
    assert_allclose(model.predict(X), model.predict_distribution(X).mean())
