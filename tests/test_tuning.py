import itertools
import re

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, settings, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GroupKFold, ShuffleSplit

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import penalties
from dispreg.families import Weibull

GRID = {"lambda_mean": [0.02, 0.9, 0.12], "lambda_dispersion": [0.9, 0.15]}


@pytest.mark.parametrize("family", LAWS)
def test_default_finds_the_true_columns(family):
    model = Joint(**settings(family)).fit(*simulate(family, n=800))
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [2]


@pytest.mark.parametrize("penalty", sorted(set(penalties.BY_NAME) - {"ridge"}))
def test_every_selecting_penalty_finds_the_true_columns(penalty):
    model = Joint(penalty=penalty).fit(*simulate("normal", n=500, p=30))
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 1]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [2]


@pytest.mark.parametrize("seed", range(5))
def test_a_mean_hidden_by_heteroscedasticity_is_found(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 80))
    y = rng.normal(2 * X[:, :6].sum(axis=1), np.exp(1 + 0.8 * X[:, 3:10].sum(axis=1)))
    model = Joint().fit(X, y)
    assert_allclose(model.coef_, np.where(np.arange(80) < 6, 2, 0), atol=0.25)
    assert model.dispersion_support_[3:10].all()


@pytest.mark.parametrize(
    ("params", "cost"),
    [
        ({"criterion": "aic"}, 2),
        ({"criterion": "bic"}, np.log(100)),
        ({"criterion": "ebic"}, 2 * np.log(12)),
        ({"criterion": "ebic", "ebic_gamma": 1}, np.log(100) + 2 * np.log(12)),
    ],
)
def test_the_lowest_criterion_wins(params, cost):
    model = Joint(**params).fit(*simulate("normal", n=100))
    table = pd.DataFrame(model.tuning_results_)
    good = table[table.converged]
    assert_allclose(good.criterion, -2 * good.log_likelihood + cost * good.df + good.surcharge)
    assert_array_equal(good.df, good.n_mean + good.n_dispersion + 2)
    (_, winner), *others = table[table.chosen].iterrows()
    assert not others
    assert winner.criterion == good.criterion.min()
    assert winner.log_likelihood == model.log_likelihood_
    assert winner.lambda_mean == model.lambda_mean_
    assert winner.lambda_dispersion == model.lambda_dispersion_


def test_a_given_grid_is_tried_whole_and_each_pair_fits_alike_alone():
    X, y = simulate("gamma")
    table = pd.DataFrame(Joint("gamma", **GRID).fit(X, y).tuning_results_)
    pairs = list(zip(table.lambda_mean, table.lambda_dispersion, strict=True))
    assert sorted(pairs) == sorted(itertools.product(*GRID.values()))
    alone = [Joint("gamma", lambda_mean=a, lambda_dispersion=b).fit(X, y) for a, b in pairs]
    assert_allclose([model.log_likelihood_ for model in alone], table.log_likelihood)


@pytest.mark.parametrize("refit", [True, False])
def test_the_chosen_lambdas_reproduce_the_fit(refit):
    X, y = simulate("normal", p=25)
    tuned = Joint(refit=refit).fit(X, y)
    pair = {"lambda_mean": tuned.lambda_mean_, "lambda_dispersion": tuned.lambda_dispersion_}
    assert_allclose(coefficients(Joint(refit=refit, **pair).fit(X, y)), coefficients(tuned), 1e-5)


@pytest.mark.parametrize("fixed", [0.0, 0.1, 50.0])
def test_one_lambda_fixed_and_the_other_tuned(fixed):
    model = Joint(lambda_mean=fixed).fit(*simulate("normal"))
    assert set(model.tuning_results_["lambda_mean"]) == {fixed}
    assert model.mean_support_.sum() == {0.0: 6, 0.1: 2, 50.0: 0}[fixed]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [2]


def test_failed_points_are_recorded_and_never_win():
    X, y = simulate("normal", n=25, p=30)
    model = Joint(lambda_mean=[1, 1e-3], lambda_dispersion=[1, 1e-3]).fit(X, y)
    table = pd.DataFrame(model.tuning_results_)
    assert table.converged.tolist() == [True, False, False, False]
    assert table.criterion[1:].isna().all()
    assert table.chosen[0]


def test_a_pair_that_collapses_falls_back_with_a_warning():
    X, y = simulate("normal", n=25, p=30)
    with pytest.warns(ConvergenceWarning, match="nearest sound one"):
        model = Joint(lambda_mean=1e-3, lambda_dispersion=1e-3).fit(X, y)
    assert not model.converged_
    assert model.lambda_mean_ > 1e-3


@pytest.mark.slow
def test_small_samples_do_not_end_near_a_collapse():
    smallest = []
    for seed in range(15):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(40, 60))
        smallest.append(Joint().fit(X, rng.normal(2 * X[:, 0])).predict_dispersion(X).min())
    assert min(smallest) > 1e-2


@pytest.mark.parametrize("cv", [GroupKFold(3), ShuffleSplit(3, random_state=0), 3])
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_cross_validation_scores_the_held_out_likelihood(cv):
    X, y = simulate("normal")
    groups = np.arange(len(y)) % 7
    model = Joint(criterion="cv", cv=cv, **GRID).fit(X, y, groups=groups)
    table = pd.DataFrame(model.tuning_results_)
    pair = {"lambda_mean": model.lambda_mean_, "lambda_dispersion": model.lambda_dispersion_}
    splitter = GroupKFold(3) if cv == 3 else cv
    for index, (train, test) in enumerate(splitter.split(X, y, groups)):
        fold = Joint(**pair).fit(X[train], y[train])
        law = stats.norm(fold.predict(X[test]), np.sqrt(fold.predict_dispersion(X[test])))
        score = table[table.chosen][f"split{index}_test_score"].item()
        assert score == pytest.approx(law.logpdf(y[test]).mean())
    assert table.criterion[table.chosen].item() == table.criterion.min()
    assert_allclose(coefficients(model), coefficients(Joint(**pair).fit(X, y)), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_cross_validation_sees_through_strong_heteroscedasticity(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 60))
    y = rng.normal(2 * X[:, :8].sum(axis=1), np.exp(2 + X[:, 8:16] @ np.tile([0.7, -0.7], 4)))
    model = Joint(criterion="cv").fit(X, y)
    assert model.mean_support_[:8].all()
    assert model.dispersion_support_[8:16].all()


@pytest.mark.slow
def test_branches_from_high_lambdas_are_skipped_at_no_loss():
    X, y = simulate("normal", n=2000)
    model, y = Joint(penalty="lasso", refit=False), y + 5 * X[:, 3]
    tuned = model.fit(X, y).tuning_results_
    axes = {name: np.unique(tuned[name]) for name in GRID}
    whole = model.set_params(**axes).fit(X, y).tuning_results_
    highest = whole["lambda_mean"].max()
    assert np.sum(tuned["lambda_mean"] == highest) == 1 < np.sum(whole["lambda_mean"] == highest)
    assert np.nanmin(tuned["criterion"]) < np.nanmin(whole["criterion"]) + 0.1


def test_cross_validation_scores_few_pairs_and_finds_as_good_a_one_as_the_whole_plane():
    X, y = simulate("normal")
    searched = pd.DataFrame(Joint(criterion="cv", cv=3).fit(X, y).tuning_results_)
    axis = np.geomspace(0.6, 0.02, 9)
    whole = Joint(criterion="cv", cv=3, lambda_mean=axis, lambda_dispersion=axis).fit(X, y)
    assert len(searched) < 45
    assert searched.criterion.min() < np.nanmin(whole.tuning_results_["criterion"]) + 1


def test_the_folds_score_the_fit_that_the_chosen_pair_gives_alone():
    """Raising a lambda from a fit with large coefficients would keep them all under SCAD."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 5))
    y = rng.normal(3 * X[:, 0] + 3 * X[:, 1], np.exp(X[:, 2] + X[:, 3] / 2))
    model = Joint(criterion="cv", cv=3).fit(X, y)
    pair = {"lambda_mean": model.lambda_mean_, "lambda_dispersion": model.lambda_dispersion_}
    alone = Joint(criterion="cv", cv=3, **pair).fit(X, y)
    assert_allclose(coefficients(model), coefficients(alone), atol=1e-7)
    assert np.nanmin(model.tuning_results_["criterion"]) == pytest.approx(
        alone.tuning_results_["criterion"][0], abs=0.5
    )


def test_a_large_grid_reports_every_pair_and_its_winner_is_exact():
    X, y = simulate("gamma")
    axis = np.geomspace(0.5, 0.02, 8)
    model = Joint("gamma", lambda_mean=axis, lambda_dispersion=axis, criterion="bic").fit(X, y)
    table = pd.DataFrame(model.tuning_results_)
    assert len(table) == 64
    assert table.criterion.notna().all()
    pair = {"lambda_mean": model.lambda_mean_, "lambda_dispersion": model.lambda_dispersion_}
    assert_allclose(coefficients(model), coefficients(Joint("gamma", **pair).fit(X, y)), atol=1e-7)


def test_a_collapsing_trial_is_given_up_early():
    class Counting(Weibull):
        n_calls = 0

        def likelihood_terms(self, *arguments):
            Counting.n_calls += 1
            return super().likelihood_terms(*arguments)

    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 4))
    y = rng.weibull(1.5, 40)
    bounds = np.column_stack([np.minimum(y, 0.5), np.where(y < 0.5, y, np.inf)])
    calls = []
    for max_iter in (200, 2000):
        Counting.n_calls = 0
        grid = {"lambda_mean": [1, 0.02], "lambda_dispersion": [1, 0.02]}
        model = Joint(Counting(), censored=True, max_iter=max_iter, **grid).fit(X, bounds)
        calls.append(Counting.n_calls)
    assert "collapsed" in model.tuning_results_["status"]
    assert calls[0] == calls[1]


def test_verbose_shows_time_left(capsys):
    Joint().fit(*simulate("normal"))
    assert capsys.readouterr().out == ""
    Joint(verbose=1).fit(*simulate("normal"))
    assert re.search(r"paths: (\d+)/\1, [\d.]+ s elapsed, 0.0 s left", capsys.readouterr().out)
