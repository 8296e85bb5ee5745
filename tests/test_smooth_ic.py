import itertools
import pickle

import numpy as np
import pytest
from laws import LAWS, coefficients, numerical_gradient, settings, simulate
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import SmoothICRegressor as Smooth
from dispreg import nested_test, plotting


def supports(model):
    return [np.flatnonzero(s).tolist() for s in (model.mean_support_, model.dispersion_support_)]


@pytest.mark.parametrize("family", LAWS)
def test_the_telescope_alone_finds_the_true_columns_in_every_family(family):
    X, y = simulate(family, n=1000)
    model = Smooth(**settings(family), criterion=12.0, refine=False).fit(X, y)
    assert supports(model) == [[0, 1], [2]]
    plain = Joint(
        **settings(family),
        penalty=None,
        mean_features=[0, 1],
        dispersion_features=[2],
        cov_type="observed",
    ).fit(X, y)
    assert_allclose(coefficients(model), coefficients(plain), atol=1e-7)
    assert_allclose(model.predict_interval(X[:5]), plain.predict_interval(X[:5]), rtol=1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_refinement_reaches_the_best_of_all_subsets(seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(70, 3)) + 1.2 * rng.normal(size=(70, 1))
    y = rng.normal(X @ rng.normal(0, 0.3, 3), np.exp(X @ rng.normal(0, 0.2, 3)))
    masks = list(itertools.product([False, True], repeat=3))
    best = min(
        Joint(penalty=None, mean_features=mean, dispersion_features=dispersion).fit(X, y).bic_
        for mean, dispersion in itertools.product(masks, masks)
    )
    assert Smooth().fit(X, y).bic_ == pytest.approx(best)


@pytest.mark.slow
def test_the_path_maximises_the_smooth_criterion():
    X, y = simulate("normal", n=400, p=4)
    path = Smooth(refine=False).fit(X, y).path_
    assert_allclose(path["epsilon"], np.geomspace(10, 1e-5, 100))
    residual = np.linalg.lstsq(np.c_[np.ones(400), X], y, rcond=None)[1][0] / 400
    scale = np.r_[0, X.std(axis=0) / np.sqrt(residual), 0, X.std(axis=0) / np.sqrt(2)]
    keys = ("intercept", "coef", "dispersion_intercept", "dispersion_coef")
    for step in (0, 25, 40, 60):

        def objective(theta, epsilon=path["epsilon"][step]):
            fit = LAWS["normal"].logpdf(
                y, theta[0] + X @ theta[1:5], np.exp(theta[5] + X @ theta[6:]), 1
            )
            squared = (theta * scale) ** 2
            return fit.sum() - np.log(400) / 2 * np.sum(squared / (squared + epsilon**2))

        theta = np.hstack([path[key][step] for key in keys])
        gradient = numerical_gradient(objective, theta)
        hessian = numerical_gradient(lambda t: numerical_gradient(objective, t), theta, 1e-5)
        assert np.linalg.eigvalsh(hessian).max() < 0
        assert -gradient @ np.linalg.solve(hessian, gradient) < 0.05
    assert np.abs(path["coef"][-1, 2:]).max() < 1e-8


@pytest.mark.parametrize("refine", [False, True])
def test_units_do_not_matter(refine):
    X, y = simulate("normal", n=120)
    moved = X * [1e-3, 1e5, 1, -7, 1e-8, 1e8] + 3
    model, other = Smooth(refine=refine).fit(X, y), Smooth(refine=refine).fit(moved, 1e-6 * y)
    assert supports(model) == supports(other)
    assert_allclose(other.predict(moved), 1e-6 * model.predict(X), rtol=1e-7)


def test_a_higher_cost_keeps_fewer_columns():
    X, y = simulate("normal", n=200, p=15)
    sizes = [
        sum(map(len, supports(Smooth(criterion=c).fit(X, y)))) for c in (1e-3, "aic", "ebic", 1e4)
    ]
    assert sizes[0] > sizes[1] > sizes[2] > sizes[3] == 0


def test_the_mean_alone_and_forced_columns():
    X, y = simulate("normal")
    model = Smooth(dispersion_features=[], mean_penalty_factor={4: 0}, reml=True).fit(X, y)
    assert supports(model) == [[0, 1, 4], []]
    assert_allclose(model.predict_dispersion(X), np.sum((y - model.predict(X)) ** 2) / 296, 1e-6)


def test_collinear_columns_give_a_sparse_fit():
    X, y = simulate("normal")
    wide = np.c_[X, X[:, :3], X[:, 3] + X[:, 4], np.ones(len(y))]
    with pytest.warns(UserWarning, match="Set aside"):
        model = Smooth().fit(wide, y)
    assert_allclose(model.predict(wide), Smooth().fit(X, y).predict(X))
    assert list(map(len, supports(model))) == [2, 1]


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_more_columns_than_rows(seed, refine):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(60, 200))
    model = Smooth(refine=refine).fit(X, rng.normal(2 * X[:, 0] - 2 * X[:, 1]))
    assert model.mean_support_[:2].all()
    assert model.mean_support_.sum() <= 5
    assert 0.3 < np.median(model.predict_dispersion(X)) < 2
    assert "screened" in str(model.summary())


def test_the_shared_base():
    X, y = simulate("gamma")
    X, counts = np.c_[X, X[:, 3] / 9], np.arange(len(y)) % 3
    model = Smooth("gamma", offset=6).fit(X, y, sample_weight=counts)
    repeated = Smooth("gamma", offset=6).fit(X.repeat(counts, axis=0), y.repeat(counts))
    assert_allclose(coefficients(model), coefficients(repeated), atol=1e-8)
    assert (model.drop_terms(X, y, counts)["bic_change"] > 0).all()
    constant = Smooth("gamma", offset=6, mean_features=[0], dispersion_features=[]).fit(X, y)
    assert nested_test(constant, model, X, y).p_value < 1e-6
    assert_array_equal(pickle.loads(pickle.dumps(model)).predict(X), model.predict(X))
    assert plotting.CoefficientPathDisplay.from_estimator(model).traces[0].coef.shape == (100, 6)


def test_failure_and_progress_are_reported(capsys):
    with pytest.warns(ConvergenceWarning):
        assert not Smooth("gamma", max_iter=1).fit(*simulate("gamma")).converged_
    Smooth(verbose=1).fit(*simulate("normal"))
    assert "telescope: 100/100" in capsys.readouterr().out


@pytest.mark.parametrize(
    "params",
    [{"criterion": "cv"}, {"criterion": -1}, {"epsilon_end": 20}, {"n_steps": 1}, {"refine": 2}],
)
def test_bad_parameters_are_named(params):
    with pytest.raises(ValueError, match=f"{next(iter(params))} must be"):
        Smooth(**params).fit(*simulate("normal"))
