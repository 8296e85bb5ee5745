"""The comparison of models, and the lift chart."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import metrics
from dispreg.plotting import LiftDisplay

rng = np.random.default_rng(0)
X = rng.normal(size=(200, 2))
y = rng.lognormal(X[:, 0], np.exp(X[:, 1] / 3) / 2)
counts = rng.poisson(np.exp(X[:, 0] / 2))


def fitted(family, response=y, **options):
    return Joint(family, penalty=None, **options).fit(X, response)


def test_differences_are_paired_and_respect_weights_and_groups():
    models = {"constant": fitted("lognormal", dispersion_features=[]), "joint": fitted("lognormal")}
    laws = [model.predict_distribution(X) for model in models.values()]
    difference = laws[0].logpdf(y) - laws[1].logpdf(y)
    frame = metrics.compare(models, X, y, coverage=0.8).to_frame()
    assert frame.index.tolist() == ["joint", "constant"]
    assert_allclose(frame.log_lik_diff, [0, difference.mean()])
    assert_allclose(frame.log_lik_se, [0, stats.sem(difference)])
    assert_allclose(frame.crps_se, [0, stats.sem(laws[0].crps(y) - laws[1].crps(y))])
    assert frame.coverage["joint"] == metrics.interval_coverage(models["joint"], X, y, 0.8)

    weights = np.arange(200) % 3
    rows = np.repeat(np.arange(200), weights)
    weighted = metrics.compare(models, X, y, sample_weight=weights).to_frame()
    assert_allclose(weighted, metrics.compare(models, X[rows], y[rows]).to_frame())
    grouped = metrics.compare(models, X, y, groups=np.arange(200) // 10).to_frame()
    assert_allclose(grouped.log_lik_se["constant"], stats.sem(difference.reshape(20, 10).mean(1)))
    models["joint"] = fitted("lognormal", weight_type="sampling")
    surveyed = metrics.compare(models, X, y, sample_weight=np.full(200, 50)).to_frame()
    assert_allclose(surveyed.log_lik_se, frame.log_lik_se, rtol=1e-5)


def test_a_wrapped_model_is_scored_on_the_scale_of_y():
    search = GridSearchCV(make_pipeline(Joint(penalty=None)), {}, cv=2)
    logged = TransformedTargetRegressor(search, func=np.log, inverse_func=np.exp).fit(X, y)
    frame = metrics.compare({"logged": logged, "direct": fitted("lognormal")}, X, y).to_frame()
    assert_allclose(frame[["log_lik_diff", "crps_diff"]], 0, atol=1e-4)


@pytest.mark.parametrize(
    ("families", "response", "is_comparable"),
    [
        (["normal", "poisson"], counts, False),
        (["normal", "tweedie"], y * (counts > 0), False),
        (["zero_adjusted_gamma", "tweedie"], y * (counts > 0), True),
        (["double_poisson", "poisson"], counts, True),
    ],
)
def test_a_probability_is_not_ranked_against_a_density(families, response, is_comparable):
    table = metrics.compare({family: fitted(family, response) for family in families}, X, response)
    frame = table.to_frame()
    assert ("not comparable" not in str(table)) == is_comparable
    assert frame.log_lik_diff.notna().all() == is_comparable
    assert (-frame.log_likelihood if is_comparable else frame.crps).is_monotonic_increasing


def test_an_impossible_y_and_a_censored_one():
    logged = TransformedTargetRegressor(Joint(penalty=None), func=np.log, inverse_func=np.exp)
    models = {"logged": logged.fit(X, y), "normal": fitted("normal", dispersion_features=[])}
    with_negative = np.r_[-1, y[1:]]
    table = metrics.compare(models, X, with_negative)
    assert table.to_frame().log_lik_diff.to_dict() == {"normal": 0, "logged": -np.inf}
    assert "'logged' is not finite in 1 of 200 rows" in str(table)
    with pytest.raises(ValueError, match="the model 'gamma'"):
        metrics.compare({"gamma": fitted("gamma")}, X, with_negative)

    bounds = np.column_stack([np.minimum(y, 8), np.where(y > 8, np.inf, y)])
    models = {family: fitted(family, bounds, censored=True) for family in ("weibull", "lognormal")}
    frame = metrics.compare(models, X, bounds).to_frame()
    assert frame.columns.tolist() == ["log_likelihood", "log_lik_diff", "log_lik_se"]
    assert_allclose(frame.log_likelihood["weibull"], models["weibull"].score(X, bounds))


def policies():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"zone": rng.integers(1, 5, 300), "years": rng.uniform(0.1, 1, 300)})
    return table, rng.poisson(table.years * table.zone)


def test_lift_keeps_ties_together_and_has_the_gini_index_of_all_pairs():
    table, claims = policies()
    options = {"mean_features": ["zone"], "penalty": None}
    with_offset = table.assign(years=np.log(table.years))
    by_offset = Joint("poisson", offset="years", **options).fit(with_offset, claims)
    by_weights = Joint("poisson", var_weights="years", **options).fit(table, claims / table.years)
    expected = by_offset.predict(with_offset)
    zone = table.zone.to_numpy()
    gini = table.years @ np.sign(zone - zone[:, None]) @ claims / table.years.sum() / claims.sum()
    totals = table.assign(claims=claims, expected=expected).groupby("zone").sum()
    for display in (
        LiftDisplay.from_estimator(by_offset, with_offset, claims),
        LiftDisplay.from_estimator(by_weights, table, claims / table.years),
        LiftDisplay.from_estimator(by_weights, table, claims / table.years, exposure="years"),
        LiftDisplay.from_predictions(claims, expected, exposure=table.years),
        LiftDisplay.from_predictions(
            claims / table.years, expected / table.years, sample_weight=table.years
        ),
    ):
        assert_allclose(display.gini, gini)
        assert_allclose(display.exposure, totals.years)
        assert_allclose(display.actual, totals.claims / totals.years)
        assert_allclose(display.predicted, totals.expected / totals.years, rtol=1e-6)


def test_lift_by_a_column():
    table, claims = policies()

    def lift(feature, exposure=table.years, **options):
        return LiftDisplay.from_predictions(
            claims, table.years, feature=feature, exposure=exposure, **options
        )

    age = np.where(np.arange(300) < 20, np.nan, np.arange(300))
    display = lift(age, n_bins=4)
    assert display.labels[-1] == "missing"
    assert_allclose(display.exposure[-1], table.years[:20].sum())
    assert_allclose(display.exposure[:-1], table.years[20:].sum() / 4, atol=1)
    assert display.gini == pytest.approx(0, abs=1e-12)
    ordered = table.zone.astype(pd.CategoricalDtype([4, 3, 2, 1]))
    assert lift(ordered, sample_weight=table.zone != 3).labels == ["4", "2", "1"]
    assert lift([f"p{row % 50}" for row in range(300)]).labels[-1] == "21 others"
    with pytest.raises(ValueError, match="exposure must"):
        lift(None, exposure=np.r_[0, table.years[1:]])
    with pytest.raises(ValueError, match="one value for each of the 300 rows"):
        lift(age[1:])
