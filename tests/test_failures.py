"""A fit that fails returns a sound model, and says which."""

import warnings

import numpy as np
import pandas as pd
import pytest
from laws import coefficients, simulate
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import SmoothICRegressor, Spline


@pytest.mark.parametrize(
    "model",
    [
        Joint(),
        Joint(penalty="lasso", refit=False),
        Joint(criterion="cv", cv=3),
        Joint(penalty="ridge"),
        SmoothICRegressor(),
    ],
    ids=repr,
)
def test_a_search_cut_short_is_right_or_says_so(model):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(400, 4))
    y = rng.normal(X[:, 0] - 3 * X[:, 1], np.exp(X[:, 2] / 2))
    endings = set()
    for max_iter in (1, 2, 3, 4, 5, 6, 30):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fitted = clone(model).set_params(max_iter=max_iter).fit(X, y)
        assert [each.category for each in caught] == [ConvergenceWarning] * (not fitted.converged_)
        if fitted.converged_:
            assert_allclose(fitted.coef_[:2], [1, -3], atol=0.2)
        else:
            assert "The model returned" in str(caught[0].message)
        endings.add(fitted.converged_)
    assert endings == {False, True}


def test_a_collapse_costs_only_the_term_to_blame():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=300), "first": np.arange(300) == 0})
    y = rng.normal(X.x, np.exp(X.x / 2))
    with pytest.warns(ConvergenceWarning, match="collapsed.*leaves out column 'first' of the disp"):
        model = Joint(penalty=None).fit(X, y)
    assert not model.converged_
    wanted = Joint(penalty=None, dispersion_features=["x"]).fit(X, y)
    assert_allclose(coefficients(model), coefficients(wanted))
    assert_allclose(model.predict_interval(X), wanted.predict_interval(X))


@pytest.mark.filterwarnings("ignore:Set aside")
def test_a_mean_that_interpolates_gives_way_to_the_intercepts():
    X, y = simulate("normal", n=10, p=15)
    with pytest.warns(ConvergenceWarning, match="has its intercepts alone"):
        model = Joint(penalty=None).fit(X, y)
    assert_allclose(model.predict(X), y.mean())
    assert_allclose(model.predict_dispersion(X), y.var())


def test_a_mean_that_runs_away_is_not_returned():
    """The inverse Gaussian likelihood is flat as mu grows, so a fit may stop far out."""
    n_failed = 0
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = rng.uniform(-1, 1, (40, 6))
        y = rng.wald(np.exp(3 + 2 * X[:, 0]), 0.3)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            model = Joint(
                "inverse_gaussian", penalty=None, dispersion_features=[], max_iter=12
            ).fit(X, y)
        if not model.converged_:
            n_failed += "no model even of its own rows" in " ".join(str(model.summary()).split())
            assert model.predict(X).max() < 10 * y.max()
    assert n_failed


def test_reml_that_fails_leaves_the_maximum_likelihood_fit():
    X, y = simulate("gamma", n=60)
    plain = Joint("gamma", penalty=None).fit(X, y)
    with pytest.warns(ConvergenceWarning, match="under REML.*by maximum likelihood"):
        model = clone(plain).set_params(reml=True, max_iter=plain.n_iter_ + 1).fit(X, y)
    assert_allclose(coefficients(model), coefficients(plain))


def test_splines_that_interpolate_are_not_returned():
    rng = np.random.default_rng(1)
    X = rng.normal(size=(24, 12))
    y, terms = rng.normal(X[:, 0]), [Spline(column, 8) for column in range(12)]
    with pytest.warns(ConvergenceWarning, match="The model returned (leaves out|has its)"):
        model = Joint(penalty=None, mean_features=terms, dispersion_features=[]).fit(X, y)
    assert model.predict_dispersion(X).min() > 1e-3
