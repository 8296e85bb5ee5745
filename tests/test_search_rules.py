"""For each rule of the searches that changes answers, a sample that goes wrong without it."""

import numpy as np
import pytest

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import SmoothICRegressor, Spline


def sparse(seed, n, p, strength):
    """The mean has columns 0 to 3 and the log variance 3 to 5. Neighbours are correlated."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p + 1))
    X = 0.8 * X[:, 1:] + 0.6 * X[:, :-1]
    return X, rng.normal(X[:, :4] @ [1, -1, 1, 1], np.exp(strength * X[:, 3:6] @ [1, -1, 1] / 2))


def is_true(model):
    found = model.mean_support_, model.dispersion_support_
    return [np.flatnonzero(each).tolist() for each in found] == [[0, 1, 2, 3], [3, 4, 5]]


def curves(seed, n, p):
    """Curves in the first two columns, and the standard deviation that goes with them."""
    rng = np.random.default_rng(seed)
    X = rng.uniform(size=(n, p))
    mean, sd = 3 * np.sin(9 * X[:, 0]), 0.3 * np.exp(X[:, 1])
    return X, rng.normal(mean, sd), sd


def error_in_log_sd(seed, n, p):
    X, y, sd = curves(seed, n, p)
    terms = [Spline(column, 10) for column in range(p)]
    model = Joint(penalty=None, mean_features=terms, dispersion_features=terms).fit(X, y)
    return np.sqrt(np.mean(np.log(np.sqrt(model.predict_dispersion(X)) / sd) ** 2))


@pytest.mark.parametrize(
    "sample",
    [
        pytest.param((0, 100, 40, 3), id="second start, surcharge"),
        pytest.param((3, 60, 30, 2), id="pass by ranks, patience, bar on a weak part"),
        pytest.param((24, 80, 20, 1.5), id="pruning the last fit too"),
        pytest.param((33, 50, 12, 3), id="limit on size"),
    ],
)
def test_the_default_finds_the_true_model(sample):
    assert is_true(Joint().fit(*sparse(*sample)))


@pytest.mark.parametrize(
    "sample",
    [
        pytest.param((8, 60, 10, 3), id="margin and doubt of the moves"),
        pytest.param((1, 60, 10, 3), id="stepwise seed"),
    ],
)
def test_the_smooth_criterion_finds_the_true_model(sample):
    assert is_true(SmoothICRegressor().fit(*sparse(*sample)))


@pytest.mark.parametrize(
    "sample",
    [pytest.param((16, 30, 4), id="merit"), pytest.param((7, 50, 5), id="stiff start")],
)
def test_curves_on_few_rows_do_not_collapse(sample):
    assert error_in_log_sd(*sample) < 1


def test_a_constant_dispersion_lifts_the_limit_on_size():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 25))
    model = Joint(dispersion_features=[]).fit(X, rng.normal(X @ 1.3 ** np.arange(25), 0.1))
    assert model.mean_support_.all()


def test_a_sharp_peak_in_the_mean_is_not_taken_for_dispersion():
    rng = np.random.default_rng(8)
    X = rng.uniform(size=(100, 1))
    x, sd = X[:, 0], 0.3 * np.exp(X[:, 0])
    y = rng.normal(100 * np.sin(9 * x) * np.exp(-8 * x), sd)
    model = Joint(penalty=None, mean_features=[Spline(0)], dispersion_features=[Spline(0)]).fit(
        X, y
    )
    assert np.sqrt(np.mean(np.log(np.sqrt(model.predict_dispersion(X)) / sd) ** 2)) < 0.35


def test_the_stepwise_model_is_kept_where_no_lambdas_come_near_it():
    """Each of 60 columns echoes the sum of the true ones, so a lasso admits many of them."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 66))
    signal = X[:, :6].sum(axis=1)
    X[:, 6:] += 0.25 * signal[:, None]
    model = Joint(penalty="lasso", dispersion_features=[]).fit(X, rng.normal(signal, 0.1))
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1, 2, 3, 4, 5]
    assert model.tuning_results_["start"][model.tuning_results_["chosen"]] == "subset"
    assert "stepwise search's" in " ".join(str(model.summary()).split())
