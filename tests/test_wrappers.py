"""Intervals and scorers through scikit-learn's wrappers."""

import numpy as np
import pytest
from laws import simulate
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PowerTransformer, QuantileTransformer, StandardScaler

import dispreg
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import metrics, nested_test, plotting

X, y = simulate("lognormal", p=3)
SCORES = [metrics.log_likelihood_scorer, metrics.crps_scorer, metrics.interval_coverage]


def transformed(func, inverse_func, **params):
    model = Joint(penalty=None, **params)
    return TransformedTargetRegressor(model, func=func, inverse_func=inverse_func).fit(X, y)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_normal_model_of_log_y_is_the_lognormal(sign):
    model = transformed(lambda y: sign * np.log(y), lambda z: np.exp(sign * z))
    direct = Joint("lognormal", penalty=None).fit(X, y)
    assert_allclose(dispreg.predict_interval(model, X), direct.predict_interval(X), rtol=1e-6)
    ours, theirs = dispreg.predict_distribution(model, X), direct.predict_distribution(X)
    for method, at in [("pdf", y), ("cdf", y), ("sf", y), ("ppf", 0.2), ("isf", 0.2), ("cdf", -1)]:
        assert_allclose(getattr(ours, method)(at), getattr(theirs, method)(at), rtol=1e-5)
    assert_allclose([ours.mean(), ours.std()], [theirs.mean(), theirs.std()], rtol=1e-5)
    assert stats.kstest(theirs.cdf(ours.rvs(random_state=0)), "uniform").pvalue > 0.01
    for score in SCORES:
        assert score(model, X, y) == pytest.approx(score(direct, X, y), rel=1e-5)
    band = plotting.PredictionBandDisplay.from_estimator(model, X, y)
    assert_allclose([band.y, band.prediction], [y, model.predict(X)])


def test_a_transformer_inside_a_pipeline():
    inner = TransformedTargetRegressor(Joint(penalty=None), transformer=PowerTransformer("box-cox"))
    model = make_pipeline(StandardScaler(), inner).fit(X, y)
    low, high = dispreg.predict_interval(model, X, 0.8).T
    assert np.mean((low < y) & (y < high)) == metrics.interval_coverage(model, X, y, 0.8)
    assert metrics.interval_coverage(model, X, y, 0.8) == pytest.approx(0.8, abs=0.05)


def test_an_interval_stops_where_the_inverse_turns():
    model = transformed(np.sqrt, np.square)
    ends = model.regressor_.predict_interval(X, 1 - 1e-6)
    assert ends.min() < -0.1
    wanted = np.maximum(ends, 0) ** 2
    assert_allclose(dispreg.predict_interval(model, X, 1 - 1e-6), wanted, atol=1e-12)


def test_nested_tests_need_the_same_transformation():
    full, reduced = transformed(np.log, np.exp), transformed(np.log, np.exp, dispersion_features=[])
    wanted = nested_test(reduced.regressor_, full.regressor_, X, np.log(y))
    assert nested_test(reduced, full, X, y) == wanted
    with pytest.raises(ValueError, match="transform y differently"):
        nested_test(reduced, transformed(np.sqrt, np.square), X, y)


def test_a_pipeline_with_stateless_and_skipped_steps():
    class Shift(TransformerMixin, BaseEstimator):
        def fit(self, X, y=None):
            return self

        def transform(self, X):
            return X + 1

    piped = make_pipeline("passthrough", Shift(), Joint(penalty=None)).fit(X, y)
    for score in SCORES:
        assert score(piped, X, y) == pytest.approx(score(Joint(penalty=None).fit(X, y), X, y))


def test_a_search_with_weights_takes_several_scorers():
    scoring = {"likelihood": metrics.log_likelihood_scorer, "r2": "r2"}
    search = GridSearchCV(Joint(penalty=None), {}, scoring=scoring, refit="likelihood", cv=2)
    assert np.isfinite(search.fit(X, y, sample_weight=1 + np.arange(300) % 2).best_score_)


def test_a_zero_under_a_square_root_is_scored_by_its_probability():
    counts = np.random.default_rng(0).poisson(np.exp(X[:, 0]))
    model = TransformedTargetRegressor(Joint(), func=np.sqrt, inverse_func=np.square).fit(X, counts)
    law, inner = dispreg.predict_distribution(model, X), model.regressor_.predict_distribution(X)
    assert_allclose([law.pdf(0), law.pmf(0), law.cdf(0)], [inner.cdf(0)] * 3, rtol=1e-6)
    assert_allclose(law.pdf(4), inner.pdf(2) / 4, rtol=1e-6)
    assert (law.support()[0] == 0).all()


def test_an_inverse_with_a_pole():
    skewed = np.random.default_rng(0).gamma(3, np.exp(X[:, 0]) / 3)
    model = TransformedTargetRegressor(Joint(penalty=None), transformer=PowerTransformer())
    assert model.fit(X, skewed).transformer_.lambdas_ < 0
    assert np.isinf(dispreg.predict_interval(model, X, 1 - 1e-12)[:, 1]).any()
    true = Joint("gamma", penalty=None).fit(X, skewed)
    wanted = metrics.crps_scorer(true, X, skewed)
    assert metrics.crps_scorer(model, X, skewed) == pytest.approx(wanted, rel=0.05)
    mean = dispreg.predict_distribution(model, X).mean()
    assert mean.mean() == pytest.approx(skewed.mean(), rel=0.1)


def test_a_transformer_that_saturates_covers_nothing_beyond_its_range():
    model = TransformedTargetRegressor(Joint(), transformer=QuantileTransformer(n_quantiles=50))
    assert metrics.interval_coverage(model.fit(X, y), X, np.full(300, 1e6)) == 0
    assert np.isneginf(dispreg.predict_distribution(model, X).logpdf(1e6)).all()
