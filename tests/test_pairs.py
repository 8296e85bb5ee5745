"""Every pair of estimator, family, term, weights and store is either refused or fitted soundly."""

import pickle
from itertools import combinations, product
from typing import NamedTuple

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from laws import LAWS
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse
from sklearn.base import clone

from dispreg import (
    AutoDispersionRegressor,
    Interaction,
    JointMeanDispersionRegressor,
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    Surface,
)

N_ROWS = 500
# Terms name the columns by position, which every store has.
COLUMNS = ["x", "z", "u", "v", "level", "group", "offset", "units"]
X_, Z, U, V, LEVEL, GROUP, OFFSET, UNITS = range(len(COLUMNS))
GROUP_EFFECTS = np.linspace(-0.5, 0.5, 12)[[3, 11, 0, 7, 5, 9, 1, 10, 4, 8, 2, 6]]

# What each adds to the mean's features, and its true effect on the mean's predictor.
TERMS = {
    "linear": ([U], lambda X: 0.5 * X.u),
    "category": ([LEVEL], lambda X: np.array([0, 0.4, -0.4])[X.level.astype(int)]),
    "spline": ([Spline(U, 8)], lambda X: 0.45 * np.sin(3 * X.u)),
    "monotone": ([Spline(U, 8, monotone="increasing")], lambda X: 0.35 * np.tanh(3 * X.u)),
    "interaction": ([U, V, Interaction(U, V)], lambda X: 0.3 * (X.u + X.v) + 0.8 * X.u * X.v),
    "surface": ([Surface(U, V)], lambda X: 0.7 * np.sin(2 * X.u) * X.v + 0.2 * X.v),
    "random": ([RandomEffect(GROUP)], lambda X: GROUP_EFFECTS[X.group.astype(int)]),
}
STORES = {
    "numpy": lambda X: X.to_numpy(),
    "pandas": lambda X: X,
    "polars": pl.from_pandas,
    "sparse": lambda X: sparse.csr_array(X.to_numpy()),
    "dask": lambda X: dd.from_pandas(X, npartitions=2),
}
FACTORS = {
    "estimator": ["joint", "smooth_ic", "robust", "automatic", "average"],
    "family": ["normal", "gamma", "lognormal", "student_t", "beta", "negative_binomial"],
    "term": list(TERMS),
    "weights": ["none", "frequency", "sampling", "var_weights", "offset"],
    "store": list(STORES),
}
# The pairs that the manual rules out, with a part of the message.
REFUSED = {
    ("robust", "student_t"): "family",
    ("robust", "beta"): "family",
    ("robust", "negative_binomial"): "family",
    ("robust", "dask"): "X is in Dask",
    ("automatic", "dask"): "X is in Dask",
    ("average", "dask"): "X is in Dask",
    ("monotone", "dask"): "monotone Spline needs the rows in memory",
    ("random", "dask"): "RandomEffect needs the rows in memory",
}


class Case(NamedTuple):
    estimator: str
    family: str
    term: str
    weights: str
    store: str

    @property
    def pairs(self):
        return set(combinations(self, 2))


def covering_design():
    """Cases that hold every pair which is not refused, and one case for each pair which is."""
    everything = [Case(*values) for values in product(*FACTORS.values())]
    order = np.random.default_rng(0).permutation(len(everything))
    pairs_of = {everything[k]: everything[k].pairs for k in order}
    allowed = [case for case, pairs in pairs_of.items() if pairs.isdisjoint(REFUSED)]
    uncovered = set().union(*(pairs_of[case] for case in allowed))
    fitted = []
    while uncovered:
        fitted.append(max(allowed, key=lambda case: len(pairs_of[case] & uncovered)))
        uncovered -= pairs_of[fitted[-1]]
    refused = [
        next(case for case, pairs in pairs_of.items() if pairs.intersection(REFUSED) == {pair})
        for pair in REFUSED
    ]
    return fitted, refused


FITTED_CASES, REFUSED_CASES = covering_design()


class Data(NamedTuple):
    X: pd.DataFrame
    y: pd.Series
    weights: pd.Series | None
    mu: np.ndarray
    phi: np.ndarray


def draw(case):
    law = LAWS[case.family]
    seed = [FACTORS[name].index(value) for name, value in case._asdict().items()]
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(-1, 1, (N_ROWS, 4)), columns=COLUMNS[:4])
    X["level"] = rng.integers(3, size=N_ROWS).astype(float)
    X["group"] = rng.integers(GROUP_EFFECTS.size, size=N_ROWS).astype(float)
    X["offset"] = rng.uniform(-0.5, 0.5, N_ROWS) if case.weights == "offset" else 0.0
    X["units"] = rng.choice([1.0, 4.0], N_ROWS) if case.weights == "var_weights" else 1.0
    intercept = optimize.brentq(lambda eta: law.inverse_link(eta) - law.mu, -20, 20)
    mu = law.inverse_link(intercept + 0.5 * X.x + X.offset + TERMS[case.term][1](X)).to_numpy()
    phi = law.phi / 2 * np.exp(X.z.to_numpy())
    weights = None
    if case.weights == "frequency":
        weights = pd.Series(rng.choice([1, 2, 3], N_ROWS, p=[0.9, 0.07, 0.03]))
    if case.weights == "sampling":
        weights = pd.Series(rng.uniform(40, 120, N_ROWS))
    return Data(X, pd.Series(law.draw(rng, mu, phi, X.units.to_numpy())), weights, mu, phi)


def make_model(case):
    options = {
        "categorical_features": [LEVEL, GROUP],
        "offset": OFFSET if case.weights == "offset" else None,
        "var_weights": UNITS if case.weights == "var_weights" else None,
        "weight_type": "sampling" if case.weights == "sampling" else "frequency",
    }
    if case.estimator == "automatic":
        return AutoDispersionRegressor(case.family, random_state=0, **options)
    options["mean_features"] = [X_, Z, *TERMS[case.term][0]]
    options["dispersion_features"] = [X_, Z]
    if case.estimator == "smooth_ic":
        return SmoothICRegressor(case.family, **options)
    if case.estimator == "robust":
        return RobustDERegressor(case.family, **options)
    if case.estimator == "joint":
        return JointMeanDispersionRegressor(case.family, **options)
    # One pair of lambdas selects in a fraction of the time that tuning them takes.
    member = JointMeanDispersionRegressor(
        case.family, lambda_mean=0.05, lambda_dispersion=0.05, **options
    )
    return ModelAverage(member, 2, random_state=0)


def fit(model, store, X, y, weights):
    as_vector = STORES["dask"] if store == "dask" else np.asarray
    with dask.config.set(scheduler="synchronous"):
        weights = None if weights is None else as_vector(weights)
        return clone(model).fit(STORES[store](X), as_vector(y), weights)


def parameters(model, store, X):
    """The predicted mu and phi, as two rows."""
    predicted = model.predict_parameters(STORES[store](X))
    return np.array([predicted["mu"], predicted["phi"]])


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_methods_agree(model, X, is_discrete):
    levels = np.array([0.1, 0.5, 0.9])
    quantiles = model.predict_quantiles(X, levels, parameter_uncertainty=False).T
    distribution = model.predict_distribution(X)
    if is_discrete:
        assert np.all(distribution.cdf(quantiles + 1e-6) >= levels[:, None])
        assert np.all(distribution.cdf(quantiles - 1e-3) < levels[:, None])
    else:
        assert_allclose(distribution.cdf(quantiles) - levels[:, None], 0, atol=1e-6)
    interval = model.predict_interval(X, 0.8)
    assert_allclose(interval, model.predict_quantiles(X, [0.1, 0.9]))
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict_interval(X, 0.8), interval)


def test_the_design_holds_every_pair():
    covered = set().union(*(case.pairs for case in FITTED_CASES))
    for first, second in combinations(FACTORS.values(), 2):
        assert set(product(first, second)) - covered <= set(REFUSED)


@pytest.mark.parametrize("case", REFUSED_CASES, ids="-".join)
def test_a_pair_that_is_ruled_out_is_refused(case):
    (pair,) = case.pairs.intersection(REFUSED)
    with pytest.raises((ValueError, TypeError), match=REFUSED[pair]):
        fit(make_model(case), case.store, *draw(case)[:3])


@pytest.mark.parametrize("case", FITTED_CASES, ids="-".join)
def test_any_other_pair_is_fitted_soundly(case):
    X, y, weights, mu, phi = draw(case)
    model = fit(make_model(case), case.store, X, y, weights)
    assert model.converged_
    fitted = parameters(model, case.store, X)
    assert rms(fitted[0] - mu) < 0.3 * mu.std()
    assert rms(np.log(fitted[1] / phi)) < 0.4

    in_memory = "pandas" if case.store == "dask" else case.store
    assert_methods_agree(model, STORES[in_memory](X[:20]), LAWS[case.family].discrete)

    # The second fit has another store, and repeated rows in place of any frequency weights. A
    # resample draws one random weight for each row, so for an average the rows stay as they are.
    second_store = "numpy" if case.store == "pandas" else "pandas"
    arguments = [X, y, weights]
    if case.weights == "frequency" and case.estimator != "average":
        rows = X.index.repeat(weights)
        arguments = [X.loc[rows], y.loc[rows], None]
    second = fit(model, second_store, *arguments)
    # On Dask the smoothing is chosen on a quadratic expansion of the likelihood.
    is_approximate = case.store == "dask" and case.term in ("spline", "surface")
    assert_allclose(parameters(second, second_store, X), fitted, 1e-3 if is_approximate else 1e-6)
