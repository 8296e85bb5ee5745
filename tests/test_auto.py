import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse, special
from sklearn.ensemble import RandomForestRegressor
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from dispreg import AutoDispersionRegressor as Auto
from dispreg import DataWarning, families, metrics, plotting, predict_interval
from dispreg._automatic import search
from dispreg._automatic.columns import read_columns
from dispreg._automatic.trials import Trial, TrialSpec
from dispreg._data.observations import read_observations
from dispreg._data.table import Table
from dispreg._parallel import fitting_context
from dispreg._smoothing import pooled
from dispreg._solver.iterate import Iterate
from dispreg._solver.newton import maximise
from dispreg._solver.problem import Limits


def signal(n=800, p=3, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, p))
    return rng, X, np.sin(2 * X[:, 0]) + X[:, 1] / 2


DRAWS = {
    "normal": lambda rng, eta: rng.normal(eta, 0.5),
    "student_t": lambda rng, eta: eta + rng.standard_t(2.5, eta.size) / 3,
    "sinh_arcsinh": lambda rng, eta: eta + rng.gumbel(size=eta.size) / 2,
    "gamma": lambda rng, eta: rng.gamma(4, np.exp(eta)),
    "lognormal": lambda rng, eta: np.rint(rng.lognormal(10 + eta, 0.6)),  # a price in whole dollars
    "poisson": lambda rng, eta: rng.poisson(np.exp(1 + eta)),
    "negative_binomial": lambda rng, eta: rng.poisson(rng.gamma(2, np.exp(eta))),
    "zero_inflated_poisson": lambda rng, eta: (
        rng.poisson(np.exp(2 + eta)) * (rng.random(eta.size) < 0.7)
    ),
    "zero_adjusted_gamma": lambda rng, eta: (
        rng.gamma(5, np.exp(eta)) * (rng.random(eta.size) < 0.7)
    ),
    "binomial": lambda rng, eta: rng.logistic(eta) > 0,
    "beta": lambda rng, eta: rng.beta(8 * special.expit(eta), 8 * special.expit(-eta)),
}


@pytest.mark.parametrize("name", DRAWS)
def test_it_finds_the_family_and_the_curve(name):
    rng, X, eta = signal()
    model = Auto().fit(X, y := DRAWS[name](rng, eta))
    assert model.family_ == name
    scores = model.family_scores_
    assert scores["family"][scores["chosen"]].tolist() == [name]
    assert np.corrcoef(model.predict_terms(X).sum(axis=1), eta)[0, 1] > 0.97
    _, new, eta = signal(3000, seed=1)
    assert metrics.interval_coverage(model, new, DRAWS[name](rng, eta), 0.9) > 0.87
    assert model.log_likelihood_ == pytest.approx(model.predict_distribution(X).logpdf(y).sum())


def shop(n=1500, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "area": rng.lognormal(4, 1, n),
            "age": rng.uniform(0, 50, n),
            "kind": rng.choice(["flat", "house", "barn"], n),
            "street": pd.Categorical(rng.integers(0, 80, n)),
            "noise": rng.normal(size=n),
            "lift": rng.random(n) < 0.3,
        }
    )
    streets = np.random.default_rng(9).normal(0, 0.3, 80)[X.street.astype(int)]
    is_missing = rng.random(n) < 0.1
    eta = np.log(X.area) / 2 + streets + (X.kind == "barn") * X.age / 50 + is_missing / 2
    y = rng.lognormal(eta, 0.15 * np.exp(X.age / 50))
    return X.assign(noise=X.noise.mask(is_missing)), y, eta


@pytest.fixture(scope="module")
def model():
    return Auto().fit(*shop()[:2])


def test_a_frame_as_it_comes_beats_a_forest(model):
    (X, y, _), (new, _, eta) = shop(), shop(seed=1)
    assert model.terms_["label"][model.terms_["part"] == "mean"].tolist()[6:] == ["age:kind"]
    errors = np.log(model.predict_quantiles(new, 0.5)[:, 0]) - eta
    forest = RandomForestRegressor(30, random_state=0).fit(pd.get_dummies(X), np.log(y))
    assert errors.std() < min(0.09, np.std(forest.predict(pd.get_dummies(new)) - eta) / 2)
    assert np.corrcoef(np.log(model.predict_dispersion(new)), new.age)[0, 1] > 0.95


def test_unseen_levels_and_far_values_are_safe(model):
    X = shop(4)[0].assign(kind="tent", street=999, area=[1e-9, 50, 1e5, 1e12], age=20.0)
    with pytest.warns(UserWarning, match="keeps its value at the edge"):
        terms = model.predict_terms(X)
    assert_array_equal(terms[:, [2, 3, 6]], 0)
    assert terms[2, 0] == terms[3, 0]
    with pytest.warns(UserWarning, match="keeps its value at the edge"):
        assert (model.predict_interval(X) < 3 * shop()[1].max()).all()


def test_effects_do_not_multiply_far_beyond_the_training_rows():
    rng = np.random.default_rng(0)
    X = np.eye(6)[rng.integers(0, 6, 600)] * (rng.random((600, 1)) < 0.7)
    model = Auto("gamma").fit(X, rng.gamma(30, np.exp(2 * X.sum(axis=1))))
    assert model.predict(np.ones((1, 6))) < 1.2 * model.predict(X).max()


def test_the_summary_and_the_displays_say_what_was_chosen(model):
    text, (X, y, _) = str(model.summary()), shop()
    assert all(name in text for name in model.family_scores_["family"])
    assert "(chosen)" in text
    assert "Terms of the mean, by standard deviation: area 0.5" in text
    display = plotting.TermsDisplay.from_estimator(make_pipeline(model), X)
    assert len(display.effects) == model.terms_["label"].size
    (product,) = (each for each in display.effects if each.label == "age:kind")
    slopes = product.value[-1] - product.value[0]
    assert slopes[0] - slopes[1] == pytest.approx(1, abs=0.15)
    assert abs(plotting.WormDisplay.from_estimator(model, X, y).residuals[""].std() - 1) < 0.05
    assert model.feature_importances_.argmax() == 0


def test_a_pickle_predicts_the_same_and_holds_no_private_class(model):
    X, saved = shop(50, seed=2)[0], pickle.dumps(model)
    assert_array_equal(predict_interval(pickle.loads(saved), X), model.predict_interval(X))
    assert b"_shrunk" not in saved


@pytest.mark.slow
def test_the_result_does_not_depend_on_the_workers_or_on_the_kind_of_table(monkeypatch, capsys):
    monkeypatch.setattr(search, "_FAMILY_ROWS", 200)
    monkeypatch.setattr(search, "_PRODUCT_ROWS", 300)
    X, y, _ = shop(500)
    X = X.drop(columns="street")
    first = Auto(random_state=0).fit(X, y)
    assert not capsys.readouterr().out
    other = Auto(random_state=0, n_jobs=2, verbose=1).fit(pl.from_pandas(X), y)
    assert_array_equal(other.coef_, first.coef_)
    assert "families: 1/" in capsys.readouterr().out
    assert "n = 500," in str(first.summary())


@pytest.mark.parametrize("seed", range(3))
def test_noise_gets_no_interaction_and_little_freedom(seed):
    rng = np.random.default_rng(seed)
    model = Auto("normal").fit(rng.normal(size=(500, 12)), rng.normal(size=500))
    assert model.terms_["label"].size == 24
    assert model.terms_["edf"].sum() < 20


def test_interactions_can_be_turned_off_and_a_list_of_families_given():
    X, y, _ = shop(500)
    model = Auto(["beta", "normal", families.Gamma()], interactions=False).fit(X, y)
    assert model.family_scores_["family"].tolist() == ["normal", "Gamma()"]
    assert isinstance(model.family_, families.Gamma)
    assert model.terms_["label"].size == 12


@pytest.mark.slow
def test_exposures_and_trials():
    rng, X, eta = signal()
    exposure, trials = rng.uniform(0.2, 5, 800), rng.integers(1, 30, 800)
    counts = rng.poisson(exposure * np.exp(eta))
    by_offset = Auto(offset=3).fit(np.c_[X, np.log(exposure)], counts)
    by_weights = Auto(var_weights=3).fit(np.c_[X, exposure], counts / exposure)
    assert by_offset.family_ == by_weights.family_ == "poisson"
    assert_allclose(
        by_offset.predict(np.c_[X, 0 * eta]), by_weights.predict(np.c_[X, exposure]), rtol=0.02
    )
    chance = rng.beta(5 * special.expit(eta), 5 * special.expit(-eta))
    assert (
        Auto(var_weights=3).fit(np.c_[X, trials], rng.binomial(trials, chance) / trials).family_
        == "beta_binomial"
    )


def weighted_shop():
    """A table, whole weights for its rows, and the rows' positions repeated by those weights."""
    X, y, _ = shop(300)
    weights = np.random.default_rng(0).integers(0, 4, 300)
    return X, y, weights, np.repeat(np.arange(300), weights)


@pytest.mark.slow
def test_weights_repeat_rows():
    """Copies of a row that are alone in their street make every family's dispersion collapse."""
    X, y, weights, rows = weighted_shop()
    # A fit that collapses is slow, so only two families are compared.
    candidates = ["normal", "lognormal"]
    with pytest.warns(ConvergenceWarning, match="dispersion could not be modelled"):
        weighted = Auto(candidates).fit(X, y, weights)
    with pytest.warns(ConvergenceWarning, match="dispersion could not be modelled"):
        repeated = Auto(candidates).fit(X.iloc[rows], y[rows])
    assert_allclose(weighted.coef_, repeated.coef_, atol=1e-6)
    assert np.ptp(weighted.predict_dispersion(X)) == 0
    assert weighted.family_ == "lognormal"
    assert np.isfinite(weighted.family_scores_["crps"]).all()


@pytest.mark.slow
def test_weights_repeat_rows_without_a_warning_if_no_level_is_rare():
    X, y, weights, rows = weighted_shop()
    X = X.drop(columns="street")
    weighted = Auto().fit(X, y, weights)
    assert_allclose(weighted.coef_, Auto().fit(X.iloc[rows], y[rows]).coef_, atol=1e-6)
    assert np.ptp(weighted.predict_dispersion(X)) > 0


@pytest.mark.slow
def test_the_scale_of_sampling_weights_does_not_matter():
    X, y, weights, _ = weighted_shop()
    scaled = [Auto(weight_type="sampling").fit(X, y, k * weights).coef_ for k in (1, 0.013)]
    assert_allclose(*scaled, atol=1e-6)


def hard_table(case):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(20, 4)), rng.normal(size=20)
    return {
        "more columns than rows": lambda: (rng.normal(size=(20, 55)), y),
        "constant columns": lambda: (np.ones((20, 3)), y),
        "copies": lambda: (np.c_[X, X, X[:, 0] + X[:, 1]], np.exp(y)),
        "vast and tiny": lambda: (X * [1e30, 1e-30, 1, 1] + [0, 0, 1e15, 0], 1e20 * y),
        "a wrong entry": lambda: (np.vstack([X[1:], [1e12] * 4]), np.r_[np.exp(y[1:]), 1e9]),
        "mostly missing": lambda: (np.c_[np.where(X > 1, X, np.nan), np.nan * y], y),
        "one positive": lambda: (X, 3.5 * (y == y.max())),
        "one success": lambda: (X, y == y.max()),
        "separated": lambda: (X, X[:, 0] > 0),
        "two values": lambda: (X, 1 + (y > 0)),
        "sparse": lambda: (sparse.csr_array(X * (X > 1)), np.rint(np.exp(y))),
        "ones without zeros": lambda: (X, np.minimum(np.exp(y), 1)),
    }[case]()


@pytest.mark.parametrize(
    "case",
    [
        *("more columns than rows", "constant columns", "copies", "vast and tiny", "a wrong entry"),
        *("mostly missing", "one positive", "one success", "separated", "two values", "sparse"),
        "ones without zeros",
    ],
)
def test_a_hard_table_gives_a_sound_model(case):
    X, y = hard_table(case)
    model = Auto().fit(X, y)
    assert model.converged_
    assert (
        y.min() - np.ptp(1.0 * y) <= model.predict(X).min() <= model.predict(X).max() <= 2 * y.max()
    )
    assert metrics.interval_coverage(model, X, y) >= 0.85


@pytest.mark.slow
def test_a_strong_column_stands_out_among_more_columns_than_rows():
    (rng, X, eta), (_, new, truth) = signal(80, 150), signal(1000, 150, seed=1)
    model = Auto().fit(X, rng.normal(3 * eta, 0.5))
    assert model.score(new, 3 * truth) > 0.9
    assert metrics.interval_coverage(model, new, rng.normal(3 * truth, 0.5), 0.9) > 0.85


@pytest.mark.parametrize("slope", [0, 3])
@pytest.mark.parametrize("level", [0, 7])
def test_a_y_without_noise_is_reproduced(slope, level, recwarn):
    _, X, _ = signal(100)
    y = level + slope * X[:, 0]
    model = Auto().fit(X, y)
    assert_allclose(model.predict(X), y, atol=0.01)
    assert model.converged_ == (ConvergenceWarning not in [each.category for each in recwarn])


@pytest.mark.slow
def test_thousands_of_columns_are_screened_with_a_warning():
    rng, X, eta = signal(80, 1500)
    with pytest.warns(DataWarning, match="only the 8 that say most"):
        model = Auto("normal").fit(X, rng.normal(3 * eta, 0.5))
    _, new, eta = signal(500, 1500, seed=1)
    assert model.score(new, 3 * eta) > 0.8


def test_columns_that_cannot_be_used_as_they_are_get_a_warning():
    rng, X, eta = signal(60)
    frame = pd.DataFrame(
        {"x": X[:, 0], "span": pd.interval_range(0, 60), "id": [f"n{k}" for k in range(60)]}
    )
    with pytest.warns(DataWarning) as heard:
        model = Auto().fit(frame, rng.normal(eta))
    assert [
        "'span' holds neither" in str(heard[0].message),
        "'id' looks like" in str(heard[1].message),
    ] == [True] * 2
    assert model.mean_support_.tolist() == [True, False, False]
    assert np.isfinite(model.predict(frame)).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"family": "gamma"}, "y must lie in"),
        ({"family": []}, "family must be"),
        ({"family": ["normal", "gauss"]}, "got 'gauss'"),
        ({"interactions": 3}, "interactions must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"offset": 7}, "offset refers to column 7"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ValueError, match=words):
        Auto(**settings).fit(*signal(30)[1:])


class UnitNormal(families.Normal):
    fixed_phi = 1.0


def fit_trial(family, X, y):
    data = read_observations(Table(X), y, None)
    terms = read_columns(data, (), {}, ())[0].terms(5, 5)
    spec = TrialSpec(family, {"mean": terms}, Auto()._specification())
    with fitting_context():
        return Trial.fit(spec.sample(data), most_rounds=200)


def test_the_pooled_variances_are_the_mode_of_the_marginal_likelihood_times_their_prior(
    monkeypatch,
):
    monkeypatch.setattr(pooled, "_SETTLED", 1e-5)
    rng, X, eta = signal(80)
    y = rng.normal(eta)
    trial = fit_trial(UnitNormal(), X, y)
    design, roughness = (
        trial.sample.problem.rows.designs[0].dense(slice(None))[1:],
        trial.sample.problem.smoothing.roughness[:, 1:],
    )
    penalty = 2 * np.repeat(np.arange(3), 4) + roughness.argmax(axis=0)
    expected = np.log(np.array([0.3, 0.03]) / 3)

    def loss(logs):
        variances, levels = np.exp(logs[penalty]) / roughness.sum(axis=0), logs[6:]
        covariance = np.eye(80) + 1e6 + design.T * variances @ design
        prior = np.sum((logs[:6] - np.tile(levels, 3)) ** 2) + np.sum((levels - expected) ** 2)
        return np.linalg.slogdet(covariance)[1] + y @ np.linalg.solve(covariance, y) + prior

    best = optimize.minimize(loss, np.tile(expected, 4), method="Powell", tol=1e-9).x
    assert_allclose(pooled.log_variances(trial.iterate.problem)[1:], best[penalty], atol=0.01)


def test_the_leave_one_out_losses_are_near_those_of_refits():
    rng, X, eta = signal(60)
    trial = fit_trial(families.Normal(), X, rng.normal(eta, 0.5))
    problem, everything, exact = trial.iterate.problem, trial.iterate.columns, []
    problem = type(problem)(trial.sample.problem.rows, problem.smoothing)
    for row in range(60):
        start = Iterate.at(
            problem.take_rows(np.delete(np.arange(60), row)), everything, trial.iterate.coef
        )
        coef = np.r_[maximise(start, Limits(50, 1e-8)).coef[:-1], trial.iterate.coef[-1]]
        alone = problem.rows.take_rows(np.array([row]))
        exact.append(alone.log_likelihood(alone.at(coef).objective))
    found = trial.losses(None).log_likelihood
    assert np.corrcoef(found, exact)[0, 1] > 0.995
    assert found.mean() == pytest.approx(np.mean(exact), abs=0.03)


@pytest.mark.parametrize("slope", [0, 1])
def test_the_shape_varies_only_if_it_must(slope):
    rng, X, eta = signal(2000)
    y = eta + np.sinh(np.arcsinh(rng.normal(size=2000)) + 0.3 + slope * X[:, 2])
    model = Auto("sinh_arcsinh").fit(X, y)
    assert model.shape_support_["skew"].any() == slope
    assert_allclose(model.predict_parameters(X)["skew"], 0.3 + slope * X[:, 2], atol=0.3)


@pytest.mark.slow
def test_a_strong_interaction_is_not_taken_for_a_wider_family():
    rng = np.random.default_rng(1)
    X = rng.uniform(-1, 1, (1000, 3))
    mu = np.exp(1 + np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2])
    assert Auto().fit(X, rng.negative_binomial(3, 3 / (3 + mu))).family_ == "negative_binomial"
