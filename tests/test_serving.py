"""Predictions do no needless work, keep their caches to themselves, and stay right."""

import pickle
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline

from dispreg import JointMeanDispersionRegressor, ModelAverage, RandomEffect, Spline
from dispreg._data.frames import Frame
from dispreg._distributions import inversion
from dispreg._distributions.mixture import MixtureLaw
from dispreg._terms.polynomials import LocalBasis

LEVELS = np.array([1e-6, 0.05, 0.3, 0.5, 0.9, 0.999])[:, None]


@pytest.fixture(scope="module")
def served():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.uniform(size=200), "z": rng.normal(size=200)})
    X["kind"] = rng.choice(["a", "b"], 200)
    X["group"] = rng.choice(list("pqrstuvw"), 200)
    y = rng.gamma(4, np.exp(np.sin(3 * X.x) + (X.group < "t")))
    model = JointMeanDispersionRegressor(
        "gamma",
        penalty=None,
        mean_features=["z", "kind", Spline("x", by="kind"), RandomEffect("group")],
        dispersion_features=["x", "z", "kind"],
    )
    return pickle.dumps(model.fit(X, y)), X


def test_an_interval_reads_each_column_once(served, monkeypatch):
    saved, X = served
    reads = Counter()

    def counted(read):
        def read_and_count(frame, position):
            reads[position] += 1
            return read(frame, position)

        return read_and_count

    monkeypatch.setattr(Frame, "numbers", counted(Frame.numbers))
    monkeypatch.setattr(Frame, "values", counted(Frame.values))
    pickle.loads(saved).predict_interval(X.head(1))
    assert reads == dict.fromkeys(range(4), 1)


def test_predicting_adds_nothing_to_the_pickle_and_remembers_no_row(served):
    saved, X = served
    model = pickle.loads(saved)
    before = pickle.dumps(model)
    one_by_one = np.vstack([model.predict_interval(X.iloc[[row]]) for row in range(3)])
    assert pickle.dumps(model) == before
    assert_allclose(one_by_one, pickle.loads(saved).predict_interval(X.head(3)), rtol=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3, 5])
@pytest.mark.parametrize("inner", [[0, 0.1, 0.15, 0.7, 1], [0, 1e-200, 3e-200, 1], [0, 1]])
def test_the_local_basis_is_scipys(degree, inner):
    beyond = np.arange(1, degree + 1)
    knots = np.concatenate([-inner[1] * beyond[::-1], inner, 1 + beyond / 2])
    x = np.concatenate([inner, np.random.default_rng(0).uniform(size=20), [inner[1] / 3]])
    expected = BSpline.design_matrix(x, knots, degree)
    start, values = LocalBasis(knots, degree).at(x)
    assert_array_equal(start, expected.indices[:: degree + 1])
    assert_allclose(values.ravel(), expected.data, rtol=0, atol=1e-14)
    assert_array_equal(values[len(inner) - 1, 0], 0)


def averaged_law(family):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(80, 1))
    amounts = rng.gamma(2, np.exp(X[:, 0] / 2))
    is_kept = rng.random(80) < 0.7
    responses = {
        "normal": np.log(amounts),
        "gamma": amounts,
        "tweedie": amounts * is_kept,
        "inflated_beta": np.where(rng.random(80) < 0.2, 1, amounts / (1 + amounts) * is_kept),
        "zero_inflated_poisson": rng.poisson(30 * np.exp(X[:, 0])) * is_kept,
        "weibull": np.column_stack(
            [np.minimum(amounts, 3), np.where(amounts > 3, np.inf, amounts)]
        ),
    }
    estimator = JointMeanDispersionRegressor(family, penalty=None, censored=family == "weibull")
    model = ModelAverage(estimator, 6, random_state=0).fit(X, responses[family])
    return model.predict_distribution(np.linspace(-2, 2, 5)[:, None])


def by_bisection(is_reached):
    """Find the least y at which a rising condition holds, to 1e-12 of itself or 1e-27."""
    low = np.full((LEVELS.size, 5), -50.0)
    high = -low
    for _ in range(55):
        middle = (low + high) / 2
        holds = is_reached(1e-15 * np.sinh(middle))
        low = np.where(holds, low, middle)
        high = np.where(holds, middle, high)
    return 1e-15 * np.sinh(high)


@pytest.mark.parametrize(
    "family", ["normal", "gamma", "tweedie", "inflated_beta", "zero_inflated_poisson", "weibull"]
)
def test_the_quantiles_of_an_average_are_those_of_bisection(family, monkeypatch):
    law = averaged_law(family)
    lower = by_bisection(lambda y: law.cdf(y) >= LEVELS)
    upper = by_bisection(lambda y: law.sf(y) <= LEVELS)
    if law.is_count:
        lower = np.rint(lower)
        upper = np.rint(upper)
    assert_allclose(law.ppf(LEVELS), lower, rtol=1e-10, atol=1e-25)
    assert_allclose(law.isf(LEVELS), upper, rtol=1e-8, atol=1e-25)
    # With too few quick steps, the bracketing search must finish the quantiles that remain.
    monkeypatch.setattr(inversion, "_MOST_STEPS", 2)
    monkeypatch.setattr(inversion, "_MOST_PROBES", 2)
    assert_allclose(law.ppf(LEVELS[1:]), lower[1:], rtol=1e-10, atol=1e-25)


@pytest.mark.parametrize("family", ["gamma", "inflated_beta", "zero_inflated_poisson"])
def test_ordinary_quantiles_need_no_bracket(family, monkeypatch):
    law = averaged_law(family)
    monkeypatch.delattr(MixtureLaw, "_bracket")
    assert (law.cdf(law.ppf(LEVELS[1:])) >= LEVELS[1:] - 1e-11).all()
