"""Each case gives the right answer, or one warning or error that says where the trouble is."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from laws import LAWS, simulate
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

from dispreg import (
    DispregWarning,
    ExtrapolationWarning,
    RobustDERegressor,
    SmoothICRegressor,
    metrics,
)
from dispreg import JointMeanDispersionRegressor as Joint

MODELS = [Joint(), Joint(penalty=None), SmoothICRegressor(), RobustDERegressor()]
every_model = pytest.mark.parametrize("model", MODELS, ids=repr)
PROPERTY = settings(
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def fit_noting(model, X, y, **params):
    """The fit, and its warnings, of which none may be NumPy's."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = clone(model).set_params(**params).fit(X, y)
        assert np.isfinite(model.predict(X)).all()
        assert np.isfinite(model.predict_dispersion(X)).all()
        assert not np.isnan(np.r_[model.coef_se_, model.dispersion_coef_se_, model.bic_]).any()
        assert str(model.summary())
    assert all(issubclass(each.category, DispregWarning | ConvergenceWarning) for each in caught)
    return model, [str(each.message) for each in caught]


def groups(n=240):
    rng = np.random.default_rng(0)
    return rng, pd.DataFrame({"x": rng.normal(size=n), "group": np.resize(list("abc"), n)})


@every_model
def test_redundant_columns_are_set_aside_with_one_warning(model):
    X, y = simulate("normal", p=3)
    X = pd.DataFrame(X, columns=list("abc"))
    wide = X.assign(one=7.0, twin=X.a, total=X.a - 2 * X.c, only="level")
    fitted, (message,) = fit_noting(model, wide, y)
    assert all(f"column '{name}'" in message for name in ("one", "twin", "only"))
    # A selection may choose the total, and here does not.
    assert ("column 'total'" in message) == (getattr(model, "penalty", "smooth") is None)
    assert_allclose(fitted.predict_interval(wide), clone(model).fit(X, y).predict_interval(X))


@every_model
@pytest.mark.parametrize("size", [1, 12])
def test_a_level_with_one_row_or_equal_y(model, size):
    rng, X = groups()
    X.loc[: size - 1, ["group", "x"]] = "rare", 0.0
    y = np.where(X.group == "rare", 0.5, rng.normal(X.x))
    fitted, messages = fit_noting(model, X, y)
    assert fitted.coef_[0] == pytest.approx(1, abs=0.25)
    assert fitted.predict_dispersion(X).min() > 0.3
    if size == 1:
        assert "one row" in messages[0]
        assert "'rare' in column 'group'" in messages.pop(0)
    # A selection passes the column over; a fit that must have it leaves it out, and says so.
    assert len(messages) == (getattr(model, "penalty", "smooth") is None)
    assert all("leaves out column 'group' of the dispersion" in message for message in messages)


@every_model
def test_an_all_zero_count_group(model):
    rng, X = groups()
    y = rng.poisson(np.exp(2 + 0.3 * X.x + (X.group == "b"))) * (X.group != "c")
    fitted, (message,) = fit_noting(model, X, y, family="double_poisson", dispersion_features=[])
    assert "column 'group' of the mean" in message
    assert_allclose(fitted.coef_[:2], [0.3, 1], atol=0.1)
    assert fitted.predict(X)[X.group == "c"].max() < 1e-3


@every_model
def test_separation(model):
    _, X = groups()
    params = {"family": "double_binomial", "var_weights": 10.0, "fixed_dispersion": 1.0}
    fitted, (message,) = fit_noting(model, X, 1.0 * (X.x > 0), **params)
    assert "column 'x' of the mean" in message
    assert not fitted.converged_


@every_model
@pytest.mark.parametrize("family", ["normal", "gamma", "double_poisson"])
def test_constant_y(model, family):
    _, X = groups()
    fitted, (message,) = fit_noting(model, X, np.full(len(X), 3.0), family=family)
    assert "reproduces y exactly" in message
    assert_allclose(fitted.predict(X), 3)


def test_responses_of_the_wrong_kind():
    rng, X = groups()
    successes = rng.binomial(10, 0.2, len(X))
    with pytest.raises(ValueError, match="Divide the successes by the trials"):
        Joint("double_binomial", var_weights=10.0).fit(X, successes)
    with pytest.warns(UserWarning, match="var_weights gives no trials"):
        Joint("double_binomial").fit(X, successes / 10)
    for family in ("simplex", "beta"):
        with pytest.raises(ValueError, match=r"y must lie in \(0, 1\).*double_binomial"):
            Joint(family).fit(X, successes / 10)


@pytest.mark.parametrize(
    "model", [Joint(), SmoothICRegressor(), RobustDERegressor(penalty="scad")], ids=repr
)
def test_seventy_rows_by_eight_hundred_columns(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1070, 800))
    y = rng.normal(X[:, :3] @ [2, -2, 1.5])
    fitted, messages = fit_noting(model, X[:70], y[:70])
    assert not messages
    assert metrics.interval_coverage(fitted, X[70:], y[70:]) > 0.85
    assert np.median(np.diff(fitted.predict_interval(X[70:]))) < 6


@every_model
def test_columns_near_a_billion(model):
    X, y = simulate("normal", p=3)
    X = X.round(3)
    fitted, messages = fit_noting(model, X + 1e9, y)
    assert not messages
    assert_allclose(
        fitted.predict_interval(X + 1e9), clone(model).fit(X, y).predict_interval(X), 1e-5
    )


@pytest.mark.parametrize("family", LAWS)
def test_rows_far_outside_the_training_data(family):
    X, y = simulate(family, p=3)
    model = Joint(family, var_weights=LAWS[family].units, penalty=None).fit(X, y)
    far = np.r_[1e4 * X[:6], 1e150 * X[:4]]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=ExtrapolationWarning)
        results = [model.predict(far), model.predict_dispersion(far), model.predict_interval(far)]
    assert all(np.isfinite(each).all() for each in results)


@pytest.mark.slow
@every_model
@PROPERTY
@given(seed=st.integers(0, 999), exponents=arrays(int, 4, elements=st.integers(-8, 8)))
def test_units_and_orders_do_not_matter(model, seed, exponents):
    X, y = simulate("normal", n=80, p=3, seed=seed)
    rng, units = np.random.default_rng(seed), 10.0**exponents
    rows, columns = rng.permutation(80), rng.permutation(3)
    moved = ((X + 5) * units[:3])[:, columns]
    wanted = clone(model).fit(X, y).predict_interval(X) * units[3]
    assert_allclose(
        clone(model).fit(moved[rows], y[rows] * units[3]).predict_interval(moved), wanted, 1e-4
    )


@pytest.mark.slow
@every_model
@PROPERTY
@given(seed=st.integers(0, 999))
def test_weights_are_repetition(model, seed):
    X, y = simulate("normal", n=100, p=3, seed=seed)
    counts = np.random.default_rng(seed).integers(0, 4, 100)
    wanted = clone(model).fit(X.repeat(counts, axis=0), y.repeat(counts)).predict_interval(X)
    assert_allclose(clone(model).fit(X, y, sample_weight=counts).predict_interval(X), wanted, 1e-5)


CELLS = st.sampled_from([0.0, 1.0, 1.0, 2.0, 0.5, -1.0, 3.0, 1e-9, 1e9]) | st.floats(
    -10, 10, width=16
)


@pytest.mark.slow
@every_model
@settings(PROPERTY, max_examples=60)
@given(
    table=arrays(float, st.tuples(st.integers(1, 14), st.integers(2, 5)), elements=CELLS),
    family=st.sampled_from(["normal", "normal", "gamma", "double_poisson", "tweedie"]),
)
def test_any_small_table_gives_finite_output_or_a_clear_error(model, table, family):
    try:
        fit_noting(model, table[:, 1:], np.abs(table[:, 0]), family=family)
    except ValueError as error:
        message = str(error)
        assert message.startswith(
            ("y must lie in", "y is 0 in every row", "A fit needs more", "family must be")
        )


@every_model
def test_counts_that_are_all_zero_are_refused(model):
    X = np.random.default_rng(0).normal(size=(30, 2))
    with pytest.raises(ValueError, match="y is 0 in every row"):
        clone(model).set_params(family="double_poisson").fit(X, np.zeros(30))


def test_counts_of_zero_and_one_say_nothing_of_the_dispersion():
    X = np.random.default_rng(0).normal(size=(100, 2))
    model, y = Joint("double_poisson", penalty=None), np.arange(100) % 2
    with pytest.warns(UserWarning, match="exceed 1 in 0 of 100 rows"):
        model.fit(X, y)
    assert model.set_params(fixed_dispersion=1.0).fit(X, y).converged_


def test_text_y_and_mixed_column_names_are_named():
    X = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)))
    with pytest.raises(ValueError, match=r"y must hold one number for each row.*'low'"):
        Joint().fit(X, ["low", "high"] * 15)
    with pytest.raises(ValueError, match=r"mixes column names.*such as 1"):
        Joint().fit(X.rename(columns={0: "age"}), X[0])
