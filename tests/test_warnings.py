"""Each mistake brings one warning, of a public class and with its cure. Ordinary input is quiet."""

import warnings

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, settings, simulate
from sklearn.model_selection import cross_val_score

from dispreg import (
    DataWarning,
    ExtrapolationWarning,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    WeightWarning,
    metrics,
)
from dispreg import JointMeanDispersionRegressor as Joint

every_estimator = pytest.mark.parametrize(
    "estimator", [Joint, SmoothICRegressor, RobustDERegressor]
)


def once(category, pattern, call, *args):
    with pytest.warns(category, match=pattern) as caught:
        result = call(*args)
    assert [(each.category, each.filename) for each in caught] == [(category, __file__)]
    return result


@every_estimator
@pytest.mark.parametrize("scale", [0.05, 3000.0])
def test_weights_that_cannot_be_counts(estimator, scale):
    X, y = simulate("normal", n=600, p=3)
    weights = scale * np.random.default_rng(0).uniform(1, 2, y.size)
    weights = weights.round() if scale > 1 else weights
    once(WeightWarning, "weight_type='sampling'.*var_weights", estimator().fit, X, y, weights)
    assert estimator(weight_type="sampling").fit(X, y, weights).mean_support_[:2].all()


@every_estimator
@pytest.mark.parametrize("exposures", [(0.1, 1), (1, 10)])
def test_an_offset_without_its_logarithm(estimator, exposures):
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=1000), rng.uniform(*exposures, 1000)]
    y = rng.gamma(9, X[:, 1] * np.exp(X[:, 0] / 3))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot be estimated robustly")
        with pytest.warns(DataWarning, match="offset \\(column 1\\).*pass its logarithm"):
            estimator("gamma", offset=1).fit(X, y)
    # Logarithms that are all positive are not mistaken for exposures.
    X[:, 1] = np.log(1000 * X[:, 1])
    assert estimator("gamma", offset=1).fit(X, y).coef_[0] == pytest.approx(1 / 3, abs=0.05)


def test_proportions_that_the_trials_cannot_give():
    X, y = simulate("double_binomial", p=3)
    once(DataWarning, "trials cannot give", Joint("double_binomial", var_weights=20.0).fit, X, y)
    for rounded in (y, y.round(2), y.astype(np.float32)):
        assert Joint("double_binomial", var_weights=30.0).fit(X, rounded).converged_


@pytest.mark.parametrize("family", ["double_poisson", "negative_binomial"])
def test_rates_without_their_exposure(family):
    X, y = simulate(family, p=3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The fit did not converge")
        once(DataWarning, "give its exposure as var_weights", Joint(family).fit, X, y / 7)
    assert Joint(family, var_weights=7.0).fit(X, y / 7).converged_


@every_estimator
def test_a_level_with_one_row(estimator):
    X, y = simulate("normal", p=3)
    frame = pd.DataFrame({"x": X[:, 0], "town": ["Yrok", *np.resize(["Hull", "York"], 299)]})
    model = estimator(dispersion_features=[])
    once(DataWarning, "'Yrok' in column 'town'.*pool", model.fit, frame, y)
    assert model.fit(frame, y, sample_weight=np.full(300, 2)).converged_


@every_estimator
def test_an_index_in_another_order(estimator):
    X, y = simulate("normal", p=3)
    frame, y = pd.DataFrame(X, index=np.arange(300)[::-1]), pd.Series(y)
    model = once(DataWarning, r"y\.loc\[X\.index\]", estimator().fit, frame, y)
    once(DataWarning, "another order", metrics.crps_scorer, model, frame, y)
    once(DataWarning, "sample_weight has", model.fit, frame, y.to_numpy(), pd.Series(np.ones(300)))
    assert model.fit(frame.set_axis(frame.index + 1000), y).converged_


def test_integer_labels_that_could_be_positions():
    X, y = simulate("normal", p=3)
    frame = pd.DataFrame(X, columns=[1, 2, 3])
    once(DataWarning, "position 1, labelled 2.*astype", Joint(mean_features=[1]).fit, frame, y)
    with pytest.raises(ValueError, match="always a position"):
        Joint(mean_features=[3]).fit(frame, y)
    model = Joint().fit(frame, y)
    with pytest.raises(ValueError, match="in another order"):
        model.predict(frame[[3, 2, 1]])
    assert Joint(mean_features=[1]).fit(pd.DataFrame(X), y).mean_support_[1]


@every_estimator
def test_predictions_far_from_every_y(estimator):
    X, y = simulate("gamma", p=3)
    model = estimator("gamma").fit(X, y)
    for far in (12, -40):
        new = np.array([[0, 0, 0], [far, 0, 0]])
        for method in (model.predict, model.predict_interval, lambda X: model.predict(X, True)):
            once(ExtrapolationWarning, "outside the y.*first at row 1", method, new)
    once(ExtrapolationWarning, "dispersion lies far", model.predict_interval, [[0, 0, -9]])
    assert model.predict([[0, 0, -9]]) > 0


def test_an_absurd_spread_is_reported_though_a_training_row_has_it_too():
    rng = np.random.default_rng(0)
    x = np.r_[25, rng.normal(size=999)]
    y = np.r_[0, rng.normal(size=999) * np.exp(x[1:] / 2)]
    model = Joint(penalty=None, mean_features=[]).fit(x[:, None], y)
    new = [[2], [15]]
    found = once(ExtrapolationWarning, "far wider.*first at row 1", model.predict_interval, new)
    assert found[1, 1] > 20 * np.ptp(y)
    assert model.predict_interval(new[:1]) == pytest.approx(found[:1])


def test_a_large_exposure_is_no_extrapolation():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=300), rng.uniform(0, 5, 300)]
    model = Joint("gamma", offset=1).fit(X, rng.gamma(50, np.exp(X[:, 1]) / 50))
    assert model.predict([[0, 8]]) == pytest.approx(np.exp(8), rel=0.05)
    once(ExtrapolationWarning, "outside the y", model.predict, [[0, 100]])


def test_a_spline_far_beyond_its_data():
    t = np.arange(100.0)[:, None]
    y = t[:, 0] + np.random.default_rng(0).normal(size=100)
    model = Joint(mean_features=[Spline(0)], dispersion_features=[]).fit(t, y)
    once(ExtrapolationWarning, "covers 0 to 99.*such as 170.*='linear'", model.predict, [[170]])
    assert np.isfinite(cross_val_score(model, t, y, error_score="raise")).all()


@pytest.mark.parametrize("family", LAWS)
def test_cross_validation_on_ordinary_input_is_quiet(family):
    X, y = simulate(family, p=4)
    frame = pd.DataFrame(X[:, :3], columns=list("abc")).assign(
        skewed=np.random.default_rng(0).lognormal(size=300), group=np.resize(list("uvw"), 300)
    )
    terms = ["a", "b", "c", Spline("skewed", 8), "group"]
    model = Joint(**settings(family), penalty=None, mean_features=terms, dispersion_features=["c"])
    scoring = metrics.log_likelihood_scorer
    scores = cross_val_score(model, frame, pd.Series(y), scoring=scoring, error_score="raise")
    assert np.isfinite(scores).all()


def test_a_distribution_that_is_narrower_than_the_error_of_its_mean():
    X, y = simulate("normal", n=40, p=3)
    model = Joint(penalty=None, dispersion_features=[]).fit(X, y)
    design = np.c_[np.ones(40), X]
    # The ratio of the two variances is the row's leverage, which grows along an idle column.
    inverse = np.linalg.inv(design.T @ design)
    near, far = ([[0, 0, np.sqrt(leverage / inverse[3, 3])]] for leverage in (3, 5))
    assert model.predict_distribution(near).std() > 0
    once(ExtrapolationWarning, "too narrow.*predict_interval", model.predict_distribution, far)
