"""Nested tests, term dropping and scorers."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from laws import simulate
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import dispreg
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import families, metrics, nested_test

X, y = simulate("double_poisson", p=4)


def fitted(**params):
    defaults = {"family": "double_poisson", "mean_features": [0, 1], "dispersion_features": [2, 3]}
    return Joint(**{"penalty": None} | defaults | params).fit(X, y)


# The wrong offset inflates the dispersion.
@pytest.mark.filterwarnings("ignore:The counts are small beside the dispersion")
@pytest.mark.parametrize(
    ("params", "df"),
    [
        ({"dispersion_features": [2]}, 1),
        ({"dispersion_features": [], "dispersion_link": "sqrt"}, 2),
        ({"fixed_dispersion": 1.0}, 3),
        ({"mean_features": [0], "offset": 1, "dispersion_features": [2]}, 2),
    ],
)
def test_likelihood_ratio(params, df):
    exact = {"family": families.DoublePoisson(normalised=True)}
    statistic = 2 * (fitted(**exact).log_likelihood_ - fitted(**exact, **params).log_likelihood_)
    for family in ({}, exact):
        result = nested_test(fitted(**family, **params), fitted(), X, y)
        assert_allclose(result, [statistic, df, stats.chi2.sf(statistic, df)])


def test_reml_and_shrinkage_do_not_enter_the_test():
    wanted = nested_test(fitted(mean_features=[0]), fitted(), X, y)
    shrunk = fitted(penalty="ridge", lambda_mean=1, lambda_dispersion=1)
    assert_allclose(nested_test(fitted(mean_features=[0], reml=True), shrunk, X, y), wanted)


@pytest.mark.filterwarnings("ignore:The counts are small beside the dispersion")
@pytest.mark.parametrize(
    ("reduced", "full", "reason"),
    [
        ({"mean_features": [3]}, {}, "mean has a term"),
        ({}, {"dispersion_features": [2]}, "dispersion has a term"),
        ({"mean_features": []}, {"fixed_dispersion": 1.0}, "dispersion has a term"),
        ({"fixed_dispersion": 2.0, "mean_features": []}, {"fixed_dispersion": 1.0}, "fixed disp"),
        ({"family": "normal", "mean_features": []}, {}, "families differ"),
        ({"family": families.Tweedie(1.2)}, {"family": "tweedie"}, "families differ"),
        ({"mean_link": "sqrt", "mean_features": [0]}, {}, "mean links differ"),
        ({"offset": 3, "mean_features": [0]}, {}, "offsets differ"),
        ({"var_weights": 2.0, "mean_features": [0]}, {}, "var_weights differ"),
        ({}, {}, "adds nothing"),
    ],
)
def test_models_that_are_not_nested_are_refused(reduced, full, reason):
    with pytest.raises(ValueError, match=f"not nested: .*{reason}"):
        nested_test(fitted(**reduced), fitted(**full), X, y)


def test_drop_terms_equals_refitting_by_hand():
    full = fitted()
    table = pd.DataFrame(full.drop_terms(X, y))
    assert table.part.tolist() == ["mean", "mean", "dispersion", "dispersion"]
    assert table.term.tolist() == ["x0", "x1", "x2", "x3"]
    smaller = [fitted(mean_features=[1 - j]) for j in (0, 1)]
    smaller += [fitted(dispersion_features=[5 - j]) for j in (2, 3)]
    assert_allclose(table.bic_change, [model.bic_ - full.bic_ for model in smaller])


def test_grid_search_finds_the_true_dispersion_model():
    X, y = simulate("gamma", n=1000, p=4)
    grid = {"dispersion_features": [[], [0], [1], [2], [3], [0, 1, 3]]}
    model = Joint("gamma", penalty=None, mean_features=[0, 1])
    for scorer in (metrics.log_likelihood_scorer, metrics.crps_scorer):
        search = GridSearchCV(model, grid, scoring=scorer, cv=3).fit(X, y)
        assert search.best_params_ == {"dispersion_features": [2]}


def test_functions_and_scorers_see_through_pipelines_and_searches():
    inner = GridSearchCV(make_pipeline(StandardScaler(), Joint(penalty=None)), {}, cv=2)
    nested, direct = make_pipeline(StandardScaler(), inner).fit(X, y), Joint(penalty=None).fit(X, y)
    law = stats.norm(direct.predict(X), direct.predict_dispersion(X) ** 0.5)
    assert_allclose(dispreg.predict_distribution(nested, X).cdf(y), law.cdf(y))
    assert_allclose(dispreg.predict_interval(nested, X, 0.8), direct.predict_interval(X, 0.8))
    assert metrics.log_likelihood_scorer(nested, X, y) == pytest.approx(law.logpdf(y).mean())
    assert metrics.crps_scorer(nested, X, y) == pytest.approx(metrics.crps_scorer(direct, X, y))
    with pytest.raises(ValueError, match="got LinearRegression"):
        dispreg.predict_interval(make_pipeline(LinearRegression()).fit(X, y), X)


def test_weights_are_routed_to_the_scorers():
    weights, scorers = (
        np.arange(len(y)) % 4,
        {"ll": metrics.log_likelihood_scorer, "crps": metrics.crps_scorer},
    )
    with sklearn.config_context(enable_metadata_routing=True):
        model = Joint(penalty=None).set_fit_request(sample_weight=True)
        scores = cross_validate(
            model, X, y, cv=2, scoring=scorers, params={"sample_weight": weights}
        )
        search = GridSearchCV(model, {}, cv=2, scoring=scorers["ll"]).fit(
            X, y, sample_weight=weights
        )
    train, test = (rows.repeat(weights[rows]) for rows in next(KFold(2).split(X)))
    model.fit(X[train], y[train])
    for name, scorer in scorers.items():
        assert scores[f"test_{name}"][0] == pytest.approx(scorer(model, X[test], y[test]))
    assert search.cv_results_["split0_test_score"] == pytest.approx(scores["test_ll"][0])


def test_coverage_by_spread_by_hand():
    model = fitted()
    low, high = model.predict_interval(X, 0.8).T
    spread = model.predict(X, return_std=True)[1]
    thirds = np.argsort(spread).reshape(3, -1)
    groups = metrics.coverage_by_spread(model, X, y, 0.8)
    assert_allclose(groups["coverage"], ((low <= y) & (y <= high))[thirds].mean(axis=1))
    assert_allclose(groups["std"], spread[thirds].mean(axis=1))
