"""Shape parameters with predictors of their own: fits, selection, limits and inference."""

import pickle

import numpy as np
import pandas as pd
import pytest
import saved_models
from laws import numerical_gradient
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special, stats
from shape_laws import SHAPE_LAWS, SHAPED, family_of, shape_at, simulate_shape
from sklearn.model_selection import GridSearchCV

from dispreg import (
    DataWarning,
    ExtrapolationWarning,
    ModelWarning,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    families,
    metrics,
    nested_test,
    plotting,
)
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg.families import BoxCoxT, StudentT, Tweedie, ZeroInflated


def true_model(name, **changes):
    shape = {key: [2 + k] for k, key in enumerate(SHAPE_LAWS[name].shape)}
    terms = {"mean_features": [0], "dispersion_features": [1], "shape_features": shape}
    return Joint(family_of(name), penalty=None, **terms | changes)


@pytest.mark.parametrize("name", SHAPED)
def test_the_fit_and_its_errors_are_those_of_the_independent_likelihood(name):
    (X, y), law = simulate_shape(name, 600), SHAPE_LAWS[name]
    model = pickle.loads(pickle.dumps(true_model(name, cov_type="observed").fit(X, y)))
    table, has_phi = model.summary().to_frame(), name != "zero_inflated_poisson"

    def parameters(coef):
        columns = np.delete(np.arange(2 + len(law.shape)), [] if has_phi else [1])
        eta, *rest = coef[::2, None] + coef[1::2, None] * X.T[columns]
        phi = np.exp(rest.pop(0)) if has_phi else np.ones(y.size)
        return {"mu": law.inverse_link(eta), "phi": phi} | shape_at(
            name, dict(zip(law.shape, rest, strict=True))
        )

    def log_likelihood(coef):
        return law.logpdf(y, w=1, **parameters(coef)).sum()

    coef = table.estimate.to_numpy()
    assert model.log_likelihood_ == pytest.approx(log_likelihood(coef), abs=1e-7)
    assert model.aic_ == pytest.approx(2 * coef.size - 2 * model.log_likelihood_)
    assert_allclose(numerical_gradient(log_likelihood, coef) * table.std_error, 0, atol=1e-4)
    hessian = numerical_gradient(
        lambda at: numerical_gradient(log_likelihood, at, 1e-4), coef, 1e-4
    )
    assert_allclose(table.std_error, np.sqrt(np.linalg.inv(-hessian).diagonal()), rtol=1e-3)
    assert_allclose(pd.DataFrame(model.predict_parameters(X)), pd.DataFrame(parameters(coef)))
    assert metrics.log_likelihood_scorer(model, X, y) == pytest.approx(
        log_likelihood(coef) / y.size
    )
    for k, key in enumerate(law.shape):
        found = [
            [model.shape_intercept_[key], model.shape_intercept_se_[key]],
            [model.shape_coef_[key][2 + k], model.shape_coef_se_[key][2 + k]],
        ]
        assert_allclose(found, table.loc[key, ["estimate", "std_error"]])
    distribution = model.predict_distribution(X)
    expected = parameters(coef)["mu"] if "box_cox" in name else distribution.mean()
    assert_allclose(model.predict(X), expected)
    for kind in ("quantile", "pearson", "deviance"):
        assert 0.7 < model.residuals(X, y, kind).std() < 2


@pytest.mark.parametrize("name", SHAPED)
def test_confidence_intervals_match_draws_of_the_coefficients(name):
    (X, y), law = simulate_shape(name, 6000), SHAPE_LAWS[name]
    model, row = true_model(name).fit(X, y), np.full((1, 5), 0.5)
    centre = np.r_[
        model.intercept_, model.coef_, model.dispersion_intercept_, model.dispersion_coef_
    ]
    for key in law.shape:
        centre = np.r_[centre, model.shape_intercept_[key], model.shape_coef_[key]]
    draws = np.random.default_rng(0).multivariate_normal(centre, model.covariance_, 20_000)
    eta, zeta, *shape = (draws.reshape(20_000, -1, 6) @ np.r_[1, row[0]]).T
    mu, shape = law.inverse_link(eta), shape_at(name, dict(zip(law.shape, shape, strict=True)))
    mean = family_of(name).with_shape(list(shape.values())).mean(mu, np.exp(zeta))
    pairs = [
        (model.predict_parameter_interval(row, k), v) for k, v in (shape | {"mean": mu}).items()
    ]
    for (ends,), values in [*pairs, (model.predict_mean_interval(row), mean)]:
        assert_allclose(ends, np.quantile(values, [0.025, 0.975]), atol=0.04 * np.ptp(ends))


@pytest.mark.parametrize("name", SHAPED)
def test_prediction_intervals_cover(name):
    (X, y), (new, new_y) = simulate_shape(name, 500), simulate_shape(name, 8000, seed=1)
    model = true_model(name).fit(X, y)
    below = new_y[:, None] <= model.predict_quantiles(new, [0.6, 0.9])
    lowest = np.array([0.56, 0.875])
    assert (below.mean(axis=0) > lowest).all()
    strictly = new_y[:, None] < model.predict_quantiles(new, [0.6, 0.9])
    assert (strictly.mean(axis=0) < [0.64, 0.925]).all()


def supports(model):
    parts = [model.mean_support_, model.dispersion_support_, *model.shape_support_.values()]
    return [np.flatnonzero(each).tolist() for each in parts]


@pytest.mark.parametrize("estimator", [Joint, SmoothICRegressor])
@pytest.mark.parametrize("name", ["zero_inflated_negative_binomial", "inflated_beta", "box_cox_t"])
def test_every_part_is_selected(name, estimator):
    X, y = simulate_shape(name, 2500, slope=1.5)
    model = estimator(name, shape_features=dict.fromkeys(SHAPE_LAWS[name].shape)).fit(X, y)
    assert supports(model) == [[k] for k in range(2 + len(model.shape_coef_))]
    assert model.drop_terms(X, y)["part"].tolist() == ["mean", "dispersion", *model.shape_coef_]
    for display in (
        plotting.CoefficientPathDisplay,
        plotting.CoefficientDisplay,
        plotting.TermsDisplay,
    ):
        figure = display.from_estimator(model).figure_
        assert figure.axes[-1].get_title().lower().startswith([*model.shape_coef_][-1])


def hurdle(**changes):
    return Joint("zero_adjusted_gamma", **{"shape_features": {"zero": None}} | changes)


@pytest.mark.parametrize("penalty", ["lasso", "adaptive_lasso", "elastic_net", "mcp", "hard"])
def test_each_penalty_selects_the_shape(penalty):
    X, y = simulate_shape("zero_adjusted_gamma")
    assert supports(hurdle(penalty=penalty).fit(X, y)) == [[0], [1], [2]]


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"penalty": "ridge"}, {"penalty": "lasso", "refit": False}])
@pytest.mark.parametrize("criterion", ["aic", "cv"])
def test_lambda_shape_is_tuned_apart_from_the_others(settings, criterion):
    X, y = simulate_shape("zero_adjusted_gamma", 500)
    model = hurdle(criterion=criterion, cv=2, **settings).fit(X, y)
    results = pd.DataFrame(model.tuning_results_)
    assert results.criterion.idxmin() == results.chosen.idxmax()
    line = results[results.lambda_mean == model.lambda_mean_]
    assert (line.lambda_dispersion == model.lambda_dispersion_).sum() >= 3
    lambdas = {
        f"lambda_{k}": getattr(model, f"lambda_{k}_") for k in ("mean", "dispersion", "shape")
    }
    again = hurdle(**settings, **lambdas).fit(X, y)
    assert_allclose(again.shape_coef_["zero"], model.shape_coef_["zero"], atol=1e-5)
    assert 0.6 < model.shape_coef_["zero"][2] < 1.4
    assert_array_equal(
        hurdle(criterion=criterion, cv=2, n_jobs=2, **settings).fit(X, y).coef_, model.coef_
    )


@pytest.mark.slow
def test_each_lambda_acts_on_its_own_parts():
    X, y = simulate_shape("zero_adjusted_gamma")
    every = list(range(5))
    assert supports(hurdle(lambda_shape=9).fit(X, y)) == [[0], [1], []]
    assert supports(hurdle(lambda_shape=0).fit(X, y)) == [[0], [1], every]
    assert supports(hurdle(lambda_dispersion=9).fit(X, y)) == [[0], [], [2]]
    assert supports(hurdle(lambda_mean=0, lambda_dispersion=0).fit(X, y)) == [every, every, [2]]
    assert hurdle(lambda_shape=[9, 0.1, 0]).fit(X, y).lambda_shape_ == 0.1
    assert supports(hurdle(shape_penalty_factor={"zero": {4: 0}}).fit(X, y))[2] == [2, 4]
    assert hurdle(shape_features=None).fit(X, y).lambda_shape_ == 0


def test_a_hurdle_model_is_a_logistic_and_a_gamma_regression():
    X, y = simulate_shape("zero_adjusted_gamma")
    model = hurdle(penalty=None).fit(X, y)
    gamma = Joint("gamma", penalty=None).fit(X[y > 0], y[y > 0])
    logistic = Joint("binomial", penalty=None).fit(X, y == 0)
    assert_allclose([model.coef_, model.coef_se_], [gamma.coef_, gamma.coef_se_], atol=1e-7)
    assert_allclose(model.shape_coef_se_["zero"], logistic.coef_se_, rtol=1e-6)
    assert_allclose(model.predict(X), gamma.predict(X) * (1 - logistic.predict(X)), rtol=1e-6)


@pytest.mark.parametrize(
    "base",
    [
        families.LogNormal(),
        families.Beta(),
        families.DoublePoisson(),
        families.BetaBinomial(),
        Tweedie(None),
        BoxCoxT(df=9),
    ],
    ids=repr,
)
def test_any_base_can_be_inflated(base):
    rng, n = np.random.default_rng(0), 1500
    X, units = rng.uniform(-1, 1, (n, 2)), 20.0 if isinstance(base, families.BetaBinomial) else 1.0
    mu = special.expit(X[:, 0] / 2) if base.response_range.high == 1 else 6 * np.exp(X[:, 0] / 2)
    truth = base.with_shape([1.4] * len(base.shape_parameters))
    y = truth.distribution(mu, np.full(n, 0.1 / units), np.full(n, units)).rvs(random_state=rng)
    y *= rng.random(n) > special.expit(X[:, 1] - 1)
    terms = {"dispersion_features": [], "shape_features": {"zero": None}, "var_weights": units}
    model = Joint(ZeroInflated(base), penalty=None, **terms).fit(X, y)
    assert_allclose(np.r_[model.coef_, model.shape_coef_["zero"]], [0.5, 0, 0, 1], atol=0.25)
    law = model.predict_distribution(X)
    assert law.logpdf(y).sum() == pytest.approx(model.log_likelihood_)
    assert_allclose(model.predict(X), law.mean(), rtol=1e-6)


def test_splines_and_random_effects_in_a_shape_parameter():
    rng, n = np.random.default_rng(0), 4000
    X = pd.DataFrame({"x": rng.uniform(-3, 3, n), "g": rng.integers(0, 80, n)})
    effects = rng.normal(0, 0.7, 80)
    y = rng.gamma(4, 1, n) * (rng.logistic(-np.sin(X.x) - effects[X.g]) > 0)
    terms = {"zero": [Spline("x", 10), RandomEffect("g")]}
    model = hurdle(
        penalty=None, mean_features=[], dispersion_features=[], shape_features=terms
    ).fit(X, y)
    curve = model.spline_curve("x", "zero")
    assert np.abs(curve.value - np.sin(curve.x)).mean() < 0.1
    assert model.random_effect_sd_["zero"]["g"] == pytest.approx(effects.std(), abs=0.1)
    chance = special.expit(
        model.shape_intercept_["zero"] + model.predict_terms(X, "zero").sum(axis=1)
    )
    assert_allclose(model.predict_parameters(X)["zero"], chance)


@pytest.mark.slow
def test_a_parameter_is_held_unless_it_is_named_or_none():
    X, y = simulate_shape("free_t", slope=0)
    assert Joint(StudentT(7)).fit(X, y).shape_intercept_ == {}
    named, free = (
        Joint(StudentT(7), shape_features={"df": []}).fit(X, y),
        Joint(StudentT(None)).fit(X, y),
    )
    assert named.shape_intercept_ == free.shape_intercept_
    assert named.family.df == 7
    X, y = simulate_shape("box_cox_t", slope=0)
    grid = {"family__power": [-1, 0.8], "family__df": [None]}
    search = GridSearchCV(
        Joint("box_cox_t", penalty=None), grid, cv=2, scoring=metrics.log_likelihood_scorer
    )
    assert search.fit(X, y).best_params_["family__power"] == 0.8
    assert list(search.best_estimator_.shape_intercept_) == ["df"]


def test_the_power_reaches_the_standard_error_of_the_dispersion():
    X, y = simulate_shape("free_tweedie", slope=0)
    free = Joint(Tweedie(None), penalty=None).fit(X, 1000 * y)
    held = Joint(Tweedie(free.predict_parameters(X)["power"][0]), penalty=None).fit(X, 1000 * y)
    assert held.dispersion_intercept_ == pytest.approx(free.dispersion_intercept_)
    assert free.dispersion_intercept_se_ > 2 * held.dispersion_intercept_se_
    # The two errors offset each other, so that intervals for y widen no more.
    assert_allclose(free.predict_interval(X)[:, 1], held.predict_interval(X)[:, 1], rtol=0.02)


def at_limit(case):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (400, 3))
    mu, light = np.exp(1 + X[:, 0] / 2), rng.beta(4, 4, 400) - 0.5
    return X, {
        "light tails": lambda: X[:, 0] + light,
        "light log tails": lambda: mu * np.exp(light),
        "few zeros": lambda: rng.binomial(12, mu / 12),
        "few zeros, dispersed": lambda: (
            rng.negative_binomial(4, 4 / (4 + mu)) + (rng.random(400) < 0.3)
        ),
        "skewed": lambda: mu * rng.lognormal(0, 0.6, 400),
        "even": lambda: np.rint(10 * special.expit(X[:, 0]) + 3 * light) / 10,
    }[case]()


@pytest.mark.parametrize("penalty", [None, "scad"])
@pytest.mark.parametrize(
    ("family", "limiting", "case", "words"),
    [
        (StudentT(None), "normal", "light tails", "df is at its limit: infinity"),
        (BoxCoxT(), "box_cox_normal", "light log tails", "df is at its limit: infinity"),
        ("zero_inflated_poisson", "poisson", "few zeros", "zero is at its limit: 0"),
        (
            "zero_inflated_negative_binomial",
            "negative_binomial",
            "few zeros, dispersed",
            "zero is at",
        ),
        (Tweedie(None), "gamma", "skewed", "power is at its limit: 2"),
        ("beta_binomial", "binomial", "even", "lower limit, the binomial"),
    ],
)
def test_a_parameter_at_its_limit_gives_the_limiting_model(family, limiting, case, words, penalty):
    X, y = at_limit(case)
    settings = {
        "penalty": penalty,
        "dispersion_features": [],
        "var_weights": 10.0 if case == "even" else None,
    }
    with pytest.warns(ModelWarning, match=words) as heard:
        model = Joint(family, cov_type="observed", **settings).fit(X, y)
    simple = Joint(limiting, cov_type="observed", **settings).fit(X, y)
    assert len(heard) == 1
    assert model.converged_
    assert model.log_likelihood_ == pytest.approx(simple.log_likelihood_, abs=0.005)
    assert_allclose([model.coef_, model.coef_se_], [simple.coef_, simple.coef_se_], atol=2e-4)
    assert np.abs(model.predict_interval(X) - simple.predict_interval(X)).mean() < 0.01
    assert nested_test(simple, model, X, y).p_value == 1


def test_a_tweedie_fit_to_counts_stops_near_a_power_of_one():
    X, y = at_limit("few zeros")
    with pytest.warns(ModelWarning, match="power is at its limit: about 1"):
        model = Joint(Tweedie(None), penalty=None).fit(X, y)
    assert 1.04 < model.predict_parameters(X)["power"][0] < 1.05
    assert model.log_likelihood_ == pytest.approx(model.predict_distribution(X).logpdf(y).sum())


def test_a_level_without_excess_zeros_leaves_the_others_alone():
    X, y = at_limit("few zeros")
    X[:, 1] = X[:, 1] > 0
    y = y * ((X[:, 1] == 0) | (X[:, 2] > 0))
    with pytest.warns(
        ModelWarning, match=f"zero is at its limit in {np.sum(X[:, 1] == 0)} of 400 rows"
    ):
        model = Joint(
            "zero_inflated_poisson", penalty=None, mean_features=[0], shape_features={"zero": [1]}
        ).fit(X, y)
    assert model.predict_parameters(X)["zero"].max() == pytest.approx(0.5, abs=0.06)


def test_a_far_value_of_a_column_neither_bends_the_fit_nor_warns():
    X, y = simulate_shape("zero_adjusted_gamma")
    plain = true_model("zero_adjusted_gamma").fit(X, y)
    X[np.argmax(y), 2] = -500
    model = true_model("zero_adjusted_gamma").fit(X, y)
    assert model.shape_coef_["zero"][2] == pytest.approx(plain.shape_coef_["zero"][2], abs=0.01)


def test_a_prediction_beyond_a_firm_limit_is_clipped():
    X, y = simulate_shape("free_t")
    with pytest.warns(ExtrapolationWarning, match="df passes its limit"):
        df = true_model("free_t").fit(X, y).predict_parameters([[0, 0, -99, 0, 0]])["df"]
    assert df == pytest.approx(0.5 / np.e)


def test_a_box_cox_mu_that_is_no_median_is_noted():
    rng = np.random.default_rng(0)
    with pytest.warns(ModelWarning, match="is not the median"):
        model = Joint("box_cox_normal").fit(rng.normal(size=(500, 1)), np.abs(rng.normal(size=500)))
    assert model.converged_


@pytest.mark.parametrize(
    ("family", "words"),
    [("zero_adjusted_gamma", "never 0, so the chance of zero"), ("inflated_beta", "never 0 or 1")],
)
def test_a_y_that_is_never_at_an_end_gets_one_warning(family, words):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(200, 2)), rng.beta(2, 3, 200)
    with pytest.warns(DataWarning, match=words) as heard:
        model = Joint(family, penalty=None).fit(X, y)
    inner = Joint(family.split("_")[-1], penalty=None).fit(X, y)
    assert len(heard) == 1
    assert_allclose(model.predict(X), inner.predict(X), rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (
            Joint("gamma", shape_features={"df": []}),
            "'df', which is no shape parameter.*estimates none",
        ),
        (Joint("box_cox_t", shape_features={"nu": []}), "estimates 'power', 'df'"),
        (Joint("student_t", shape_features=["df"]), "shape_features must be None or a dict"),
        (Joint("student_t", shape_features={"df": [9]}), r"shape_features\['df'\]"),
        (Joint("box_cox_t", shape_penalty_factor={"df": {0: 0}}), r"not in shape_features\['df'\]"),
        (Joint("box_cox_t", lambda_shape=-1), "lambda_shape must be"),
        (Joint(BoxCoxT(df=0)), "family__df must be None or a number"),
        (Joint(ZeroInflated(families.Normal())), "for counts or for a positive y"),
        (Joint("poisson", fixed_dispersion=2), "has no dispersion"),
        (Joint("beta_binomial"), "needs each row's trials"),
        (RobustDERegressor("student_t", shape_features={"df": []}), "cannot fit shape_features"),
        (RobustDERegressor("weibull"), "'poisson', 'binomial' for a robust fit; got Weibull"),
        (RobustDERegressor("zero_adjusted_gamma"), "for a robust fit; got ZeroInflated"),
    ],
)
@pytest.mark.filterwarnings("ignore:y is never 0")
def test_bad_settings_are_named(model, words):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=words):
        model.fit(rng.normal(size=(50, 2)), rng.uniform(0.1, 0.9, 50))


def test_a_family_without_values_has_no_density():
    with pytest.raises(ValueError, match="has no value of power"):
        BoxCoxT().log_density(1, 1, 1)


@pytest.mark.parametrize("name", ["poisson", "binomial"])
@pytest.mark.parametrize("estimator", [Joint, RobustDERegressor])
def test_the_poisson_and_the_binomial_are_the_double_families_at_one(name, estimator):
    (X, y), units = simulate_shape(name, 300), SHAPE_LAWS[name].units
    ours = estimator(name, penalty=None, var_weights=units).fit(X, y)
    theirs = estimator(f"double_{name}", penalty=None, var_weights=units, fixed_dispersion=1).fit(
        X, y
    )
    assert_allclose([ours.coef_, ours.coef_se_], [theirs.coef_, theirs.coef_se_])
    assert_allclose(ours.predict_interval(X), theirs.predict_interval(X))
    assert ours.aic_ == pytest.approx(theirs.aic_)


@pytest.mark.parametrize(
    ("data", "small", "large", "df", "on_boundary"),
    [
        ("free_t", "normal", StudentT(None), 1, True),
        ("free_t", StudentT(12), StudentT(None), 1, False),
        ("sinh_arcsinh", "normal", "sinh_arcsinh", 2, False),
        ("box_cox_t", "lognormal", "box_cox_normal", 1, False),
        ("box_cox_t", "lognormal", "box_cox_t", 2, True),
        ("zero_inflated_negative_binomial", "poisson", "zero_inflated_negative_binomial", 2, True),
        (
            "zero_inflated_negative_binomial",
            "negative_binomial",
            "zero_inflated_negative_binomial",
            1,
            True,
        ),
        (
            "zero_inflated_negative_binomial",
            "zero_inflated_poisson",
            "zero_inflated_negative_binomial",
            1,
            True,
        ),
    ],
)
def test_nested_tests_across_families(data, small, large, df, on_boundary):
    X, y = simulate_shape(data, 200, slope=0)
    small, large = (
        Joint(f, penalty=None, dispersion_features=[], cov_type="expected").fit(X, y)
        for f in (small, large)
    )
    statistic = 2 * (large.log_likelihood_ - small.log_likelihood_)
    fewer = stats.chi2.sf(statistic, df - on_boundary) if df > on_boundary else 0
    expected = statistic, df, (stats.chi2.sf(statistic, df) + fewer) / 2
    assert_allclose(nested_test(small, large, X, y), expected, rtol=1e-6)
    with pytest.raises(ValueError, match="not nested"):
        nested_test(large, small, X, y)


def test_a_held_dispersion_does_not_nest_the_poisson():
    X, y = simulate_shape("poisson", 200)
    small = Joint("poisson", penalty=None, mean_features=[0]).fit(X, y)
    large = Joint("negative_binomial", penalty=None, fixed_dispersion=1).fit(X, y)
    with pytest.raises(ValueError, match="families differ"):
        nested_test(small, large, X, y)


@pytest.mark.slow
def test_scipy_finds_no_better_constant_model():
    X, y = simulate_shape("sinh_arcsinh", 400, slope=0)
    model = Joint("sinh_arcsinh", mean_features=[], dispersion_features=[]).fit(X, y)
    logpdf = SHAPE_LAWS["sinh_arcsinh"].logpdf
    best = optimize.differential_evolution(
        lambda t: -logpdf(y, t[0], t[1], 1, *t[2:]).sum(),
        [(0, 6), (0.01, 2), (-2, 2), (0.3, 3)],
        seed=0,
        tol=1e-8,
    )
    assert model.log_likelihood_ == pytest.approx(-best.fun, abs=1e-4)


@pytest.mark.slow
def test_selection_is_not_held_at_a_lower_maximum_of_the_same_columns():
    # The variance here follows the offset, which this model's dispersion cannot.
    (X, y), model = saved_models.claims(6000), saved_models.models()["shape"]
    selected = model.fit(X, y).log_likelihood_
    assert selected == pytest.approx(
        model.set_params(penalty=None).fit(X, y).log_likelihood_, abs=1
    )


@pytest.mark.parametrize("penalty", [None, "scad"])
@pytest.mark.parametrize("is_smooth", [False, True])
def test_the_shape_does_not_follow_the_spread_of_a_steep_curve(penalty, is_smooth):
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 18, 2000)
    log_median = np.log(4 + 5 * np.sqrt(age) + 38 / (1 + np.exp((12 - age) / 2)))
    y = np.exp(log_median + 0.1 * rng.standard_t(12, 2000))
    terms = [Spline(0) if is_smooth else 1]
    model = Joint("box_cox_t", penalty=penalty, mean_features=terms, dispersion_features=terms)
    at = model.fit(X := np.c_[age, log_median], y).predict_parameters(X)
    assert abs(at["power"][0]) < 0.4
    assert 7 < at["df"][0] < 25


@pytest.mark.slow
@pytest.mark.parametrize("family", ["zero_inflated_poisson", StudentT(None)])
def test_every_fit_that_ends_at_a_limit_says_so(family, recwarn):
    n_at_limit = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(300, 1))
        y = (rng.poisson if isinstance(family, str) else rng.normal)(np.exp(0.3 * X[:, 0]))
        (intercept,) = Joint(family, penalty=None).fit(X, y).shape_intercept_.values()
        n_at_limit += abs(intercept) > 13
        assert len(recwarn) == n_at_limit
    assert n_at_limit > 3


def test_a_box_cox_t_without_moments_has_a_usable_crps_and_spread():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 1))
    y = np.exp(X[:, 0] / 3 + 0.3 * rng.standard_t(3, 400))
    model, simple = (Joint(f, penalty=None).fit(X, y) for f in (BoxCoxT(power=0), "lognormal"))
    assert metrics.crps_scorer(model, X, y) == pytest.approx(
        metrics.crps_scorer(simple, X, y), rel=0.05
    )
    assert np.median(model.predict(X, return_std=True)[1]) < 2 * y.std()


def test_a_beta_binomial_of_very_many_trials_is_the_beta():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(300, 1)), rng.binomial(10**7, rng.beta(1, 1.5, 300)) / 1e7
    model = Joint("beta_binomial", penalty=None, var_weights=1e7).fit(X, y)
    assert_allclose(
        model.predict_dispersion(X),
        Joint("beta", penalty=None).fit(X, y).predict_dispersion(X),
        rtol=1e-3,
    )


@pytest.mark.parametrize("name", ["sinh_arcsinh", "free_tweedie"])
def test_reml_widens_the_distribution_without_running_along_a_ridge(name):
    X, y = simulate_shape(name, 200, p=15, slope=0)
    plain, restricted = (
        Joint(family_of(name), penalty=None, dispersion_features=[], reml=reml).fit(X, y)
        for reml in (False, True)
    )
    ratio = (
        restricted.predict_distribution(X).var().mean() / plain.predict_distribution(X).var().mean()
    )
    assert ratio == pytest.approx(200 / 184, abs=0.06)
