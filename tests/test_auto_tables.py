"""The automatic model with floors and ceilings, many levels, fine curves, groups and censoring."""

import pickle
import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from dispreg import AutoDispersionRegressor as Auto
from dispreg import DataWarning, effects, export, metrics
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg.families import Gamma, InflatedBeta, LogNormal, Poisson, Rescaled, ZeroInflated


def in_sqlite(model, X):
    with closing(sqlite3.connect(":memory:")) as database:
        X.to_sql("t", database)
        return pd.read_sql(export.to_sql(model, "t", "sqlite"), database).prediction


@pytest.mark.parametrize(
    ("base", "zero_at", "one_at"),
    [(InflatedBeta(), -0.1, 0.3), (ZeroInflated(LogNormal()), 7.0, 5.0), (Gamma(), 100.0, 103.0)],
)
def test_a_rescaled_family_is_its_base_on_another_scale(base, zero_at, one_at):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "w": rng.uniform(1, 3, 300)})
    mu = special.expit(X.x / 2)
    z = rng.beta(5 * mu, 5 - 5 * mu)
    for end in range(len(base.chance_parameters)):
        z[rng.uniform(size=300) < 0.2] = end
    unit = one_at - zero_at
    y = np.where(z == 1, one_at, zero_at + unit * z)
    params = {"penalty": None, "var_weights": "w"}
    plain = Joint(base, **params).fit(X, z)
    model = Joint(Rescaled(base, zero_at, one_at), **params).fit(X, y)
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.coef_, np.sign(unit) * plain.coef_, 1e-5)
    assert_allclose(model.coef_se_, plain.coef_se_, 1e-5)
    log_jacobian = np.sum((z > 0) & (z != 1)) * np.log(abs(unit))
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_ - log_jacobian)
    score = metrics.log_likelihood_scorer(model, X, y)
    assert 300 * score == pytest.approx(model.log_likelihood_)
    assert_allclose(model.predict(X), zero_at + unit * plain.predict(X), 1e-5, 1e-7)
    assert_allclose(in_sqlite(model, X), model.predict(X), 1e-10)
    ends = np.sort(zero_at + unit * plain.predict_interval(X, 0.5), axis=1)
    assert_allclose(model.predict_interval(X, 0.5), ends, 1e-4, 1e-6)
    law = model.predict_distribution(X)
    assert_allclose(law.cdf(y) + law.sf(y), 1)
    assert_allclose(law.cdf(max(zero_at, one_at) + 1e9), 1)
    assert_allclose(law.crps(y), abs(unit) * plain.predict_distribution(X).crps(z), 1e-4)
    low, high = model.predict_mean_interval(X).T
    assert np.all((low < model.predict(X)) & (model.predict(X) < high))


def test_counts_cannot_be_rescaled():
    with pytest.raises(ValueError, match="family of counts"):
        Joint(Rescaled(Poisson(), 1, 2)).fit(np.eye(3), [1, 2, 3])


@pytest.mark.parametrize(("floor", "ceiling"), [(-0.3, None), (None, 0.7), (-0.3, 0.7)])
def test_a_floor_or_a_ceiling_gets_its_share_of_the_rows(floor, ceiling):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (600, 1))
    y = np.clip(rng.normal(X[:, 0], 0.7), floor, ceiling)
    law = Auto(random_state=0).fit(X, y).predict_distribution(X)
    for end, side in ((floor, -1), (ceiling, 1)):
        if end is not None:
            true_chance = stats.norm.cdf(side * (X[:, 0] - end) / 0.7)
            assert np.abs(law.pmf(end) - true_chance).mean() < 0.04
            assert np.all(law.ppf((1 + side) / 2) == end)


def test_a_rounded_y_gets_no_ceiling():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 1))
    tried = Auto().fit(X, 5 * rng.integers(-3, 4, 400)).family_scores_["family"]
    assert not any("Rescaled" in name for name in tried)


def test_two_crossed_categories_of_many_levels_match_their_best_linear_predictor():
    rng = np.random.default_rng(0)
    codes = rng.integers([700, 150], size=(2500, 2))
    y = rng.normal(0, 2, 700)[codes[:, 0]] + rng.normal(0, 1, 150)[codes[:, 1]]
    y += rng.normal(size=2500)
    X = pd.DataFrame(codes, columns=["pupil", "school"]).astype(str).radd("n")
    model = Auto("normal").fit(X, y)
    indicators = np.hstack([np.eye(700)[codes[:, 0]], np.eye(150)[codes[:, 1]]])
    prior = np.diag(np.repeat([1 / 4, 1], [700, 150]))
    best = indicators @ np.linalg.solve(indicators.T @ indicators + prior, indicators.T @ y)
    assert np.std(model.predict(X) - best) < 0.1
    unseen = X.head(1).assign(pupil="new")
    assert model.predict_distribution(unseen).std() == pytest.approx(np.sqrt(5), rel=0.1)
    assert_allclose(in_sqlite(model, X.head(20)), model.predict(X.head(20)), 1e-9)


def test_identifiers_take_their_variance_with_them_and_are_not_saved():
    rng = np.random.default_rng(0)
    customer = np.concatenate([np.repeat(np.arange(150), 4), 150 + np.arange(900)])
    X = pd.DataFrame({"customer": [f"secret{k:04}x" for k in customer]})
    y = rng.normal(0, 3, 1050)[customer] + rng.normal(size=customer.size)
    with pytest.warns(DataWarning, match="left out of the saved model"):
        model = Auto("normal").fit(X, y)
    saved = pickle.dumps(model)
    assert b"secret0149x" in saved
    assert not any(name.encode() in saved for name in X.customer[600:])
    assert model.predict_dispersion(X.head(600)).mean() == pytest.approx(1, rel=0.2)
    assert model.predict_distribution(X.tail(1)).var() == pytest.approx(10, rel=0.25)


def test_levels_seen_once_are_known_again_by_their_hashes():
    rng = np.random.default_rng(0)
    college = np.concatenate([np.repeat(np.arange(200), 2), 200 + np.arange(400)])
    X = pd.DataFrame({"college": [f"College {k:03} of Arts" for k in college]})
    y = rng.normal(0, 3, 600)[college] + rng.normal(size=college.size)
    saved = pickle.dumps(Auto("normal").fit(X, y))
    assert not any(name.encode() in saved for name in X.college[400:])
    model = pickle.loads(saved)
    # One row is shrunk by the share 9 / (9 + 1) of the variance that lies between the colleges.
    slope = np.polyfit(y[400:], model.predict(X[400:].map(str.upper)), 1)[0]
    assert slope == pytest.approx(0.9, abs=0.04)
    with pytest.raises(ValueError, match="only their hashes"):
        export.to_sql(model, "t")


def test_a_curve_with_many_turns_gets_more_knots():
    rng = np.random.default_rng(0)
    X = rng.uniform(size=(3000, 1))
    mean = np.sin(40 * X[:, 0])
    model = Auto("normal").fit(X, rng.normal(mean, 0.3))
    assert np.std(model.predict(X) - mean) < 0.06


def grouped_rows(rng, n_groups, size, noise):
    """Only x matters. The other columns are constant within groups, and so can tell them apart."""
    groups = np.repeat(np.arange(n_groups), size)
    X = pd.DataFrame(rng.normal(size=(n_groups, 4))[groups], columns=list("abcx"))
    return X, X.x + rng.normal(size=n_groups)[groups] + noise * rng.normal(size=len(X)), groups


@pytest.mark.parametrize("noise", [0.3, 0.0])
def test_with_groups_the_intervals_hold_in_new_groups(noise):
    rng = np.random.default_rng(0)
    X, y, groups = grouped_rows(rng, 60, 15, noise)
    new_X, new_y, _ = grouped_rows(rng, 1000, 1, noise)
    new_X = new_X.clip(X.min(), X.max(), axis=1)
    model = pickle.loads(pickle.dumps(Auto(["normal"]).fit(X, y, groups=groups)))
    assert metrics.interval_coverage(model, new_X, new_y, 0.9) == pytest.approx(0.9, abs=0.06)
    assert np.std(model.predict(new_X) - new_X.x) < 0.45
    assert_allclose(in_sqlite(model, new_X.head()), model.predict(new_X.head()), 1e-9)
    assert effects.marginal_effects(model, X, "x").to_frame().std_error.iloc[0] > 0.08


def test_what_groups_and_censoring_rule_out_is_refused():
    X, y, groups = grouped_rows(np.random.default_rng(0), 20, 5, 0.3)
    with pytest.raises(ValueError, match="fitted with groups cannot be refitted"):
        Auto("normal").fit(X, y, groups=groups).drop_terms(X, y)
    with pytest.raises(ValueError, match="censored=True needs a family with a density"):
        Auto("poisson", censored=True).fit(X, np.column_stack([y**2, y**2 + 1]))


def test_boosting_with_groups_counts_their_variance_once():
    rng = np.random.default_rng(0)

    def rows(n_groups, size):
        groups = np.repeat(np.arange(n_groups), size)
        X = rng.uniform(-1, 1, (groups.size, 3))
        noise = rng.normal(size=n_groups)[groups] + rng.normal(0, 0.5, groups.size)
        return X, 9 * X.prod(axis=1) + noise, groups

    X, y, groups = rows(60, 12)
    model = Auto("normal", False, random_state=0, boosting=True).fit(X, y, groups=groups)
    assert "Boosted trees explain" in str(model.summary())
    new_X, new_y, _ = rows(500, 1)
    assert model.residuals(new_X, new_y).std() == pytest.approx(1, abs=0.15)


def test_the_families_are_scored_on_groups_that_were_left_out():
    X, y, groups = grouped_rows(np.random.default_rng(0), 40, 15, 0.1)
    crps = [
        Auto(["normal", "student_t"]).fit(X, y, groups=given).family_scores_["crps"][0]
        for given in (None, groups)
    ]
    # The true distribution of a new group's y has a CRPS of 0.56.
    assert crps[0] < 0.3
    assert crps[1] > 0.5


def test_a_censored_y_gets_its_family_and_its_quantiles():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (800, 2))
    scale = np.exp(X[:, 0])
    time = scale * rng.weibull(3, 800)
    end = rng.uniform(0.2, 3, 800)
    y = np.column_stack([np.minimum(time, end), np.where(time < end, time, np.inf)])
    y[time < 0.3] = 0, 0.3
    model = Auto(censored=True).fit(X, y)
    assert model.family_ == "weibull"
    median = model.predict_quantiles(X, 0.5)[:, 0]
    assert np.abs(np.log(median / (scale * np.log(2) ** (1 / 3)))).mean() < 0.04
    assert "held-out log-likelihood" in str(model.summary())
