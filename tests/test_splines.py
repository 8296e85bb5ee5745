import pickle

import numpy as np
import pandas as pd
import pytest
from laws import LAWS, numerical_gradient, settings, simulate
from numpy.testing import assert_allclose, assert_array_equal
from scipy import interpolate, optimize, special
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import cross_val_score

from dispreg import (
    ExtrapolationWarning,
    SmoothICRegressor,
    Spline,
    metrics,
    nested_test,
    penalties,
    plotting,
)
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._fitting.reading import read_sample


def wave(n=300, p=1, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(0, 1, (n, p))
    return X, rng.normal(np.sin(6 * X[:, 0]), np.exp(np.cos(5 * X[:, min(1, p - 1)]) - 1.2))


def additive(mean, dispersion=(), **params):
    return Joint(penalty=None, mean_features=mean, dispersion_features=list(dispersion), **params)


def b_splines(x, size, degree=3):
    knots = x.min() + np.ptp(x) * np.arange(-degree, size + 1) / (size - degree)
    return interpolate.BSpline(knots, np.eye(size), degree)(x)


def roughness(size, order=2):
    differences = np.diff(np.eye(size), order, axis=0)
    return differences.T @ differences


@pytest.mark.parametrize(("degree", "order"), [(3, 2), (1, 1), (2, 3), (5, 2)])
def test_fixed_smoothing_is_penalised_least_squares(degree, order):
    X, y = wave()
    basis = b_splines(X[:, 0], 15, degree)
    hat = basis @ np.linalg.solve(basis.T @ basis + 3 * roughness(15, order), basis.T)
    model = additive([Spline(0, 15, degree, order, 3.0)], fixed_dispersion=1.0).fit(X, y)
    assert_allclose(model.predict(X), hat @ y, atol=1e-9)
    assert_allclose(model.intercept_ + basis @ model.coef_, hat @ y, atol=1e-9)
    assert model.mean_edf_[0] == pytest.approx(hat.trace() - 1)
    assert model.aic_ == pytest.approx(2 * hat.trace() - 2 * model.log_likelihood_)
    low, high = model.predict_mean_interval(X).T
    assert_allclose((high - low) / 2, special.ndtri(0.975) * np.sqrt(hat.diagonal()), rtol=1e-6)


def test_both_parts_maximise_the_penalised_likelihood():
    X, y = wave()
    model = additive([Spline(0, 12, smoothing=2.0)], [Spline(0, 8, smoothing=5.0)]).fit(X, y)
    first, second = b_splines(X[:, 0], 12), b_splines(X[:, 0], 8)

    def objective(theta):
        a, b = theta[:12], theta[12:]
        fit = LAWS["normal"].logpdf(y, first @ a, np.exp(second @ b), 1).sum()
        return fit - a @ roughness(12) @ a - 2.5 * b @ roughness(8) @ b

    theta = np.r_[
        model.intercept_ + model.coef_, model.dispersion_intercept_ + model.dispersion_coef_
    ]
    assert_allclose(numerical_gradient(objective, theta), 0, atol=1e-5)


def test_natural_spline_with_a_knot_at_every_point_is_scipys_smoothing_spline():
    X, y = wave(n=40)
    x, order = 7 * X[:, 0], np.argsort(X[:, 0])
    model = additive([Spline(0, 40, smoothing=0.3, kind="natural")], fixed_dispersion=1.0)
    wanted = interpolate.make_smoothing_spline(x[order], y[order], lam=0.3)(x)
    assert_allclose(model.fit(x[:, None], y).predict(x[:, None]), wanted, atol=1e-6)


def test_cyclic_spline_closes_smoothly():
    rng = np.random.default_rng(0)
    hours = rng.integers(0, 24, (600, 1))
    y = rng.normal(np.sin(np.pi * hours[:, 0] / 12), 0.2)
    model = additive([Spline(0, 12, kind="cyclic", bounds=(0, 24))]).fit(hours, y)
    new = np.array([-0.01, 0, 0.01, 6, 23.99, 24, 24.01, 54])[:, None]
    before, after = np.split(model.predict(new), 2)
    assert_allclose(before, after, atol=1e-10)
    assert abs(before[0] - 2 * before[1] + before[2]) < 1e-5
    assert_allclose(model.predict(hours), np.sin(np.pi * hours[:, 0] / 12), atol=0.07)


@pytest.mark.parametrize("method", ["reml", "gcv", "bic"])
def test_automatic_smoothing_minimises_its_criterion(method):
    X, y = wave()
    basis, penalty = b_splines(X[:, 0], 20), roughness(20)

    def criterion(log_strength):
        matrix = basis.T @ basis / 0.2 + np.exp(log_strength) * penalty
        coef = np.linalg.solve(matrix, basis.T @ y / 0.2)
        deviance = np.sum((y - basis @ coef) ** 2) / 0.2
        edf = np.linalg.solve(matrix, basis.T @ basis / 0.2).trace()
        restricted = np.exp(log_strength) * coef @ penalty @ coef + np.linalg.slogdet(matrix)[1]
        return {
            "reml": deviance + restricted - 18 * log_strength,
            "gcv": deviance / (300 - edf) ** 2,
            "bic": deviance + np.log(300) * edf,
        }[method]

    best = optimize.minimize_scalar(criterion, bounds=(-2, 10)).x
    model = additive([Spline(0)], fixed_dispersion=0.2, smoothing=method).fit(X, y)
    assert np.log(model.mean_smoothing_[0]) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("method", ["reml", "gcv", "bic"])
@pytest.mark.parametrize("family", LAWS)
def test_every_family_recovers_curves_in_both_parts(family, method):
    X, y = simulate(family, n=800, p=3)
    truth = Joint(**settings(family), penalty=None).fit(X, y)
    bent = np.c_[np.arcsin(0.95 * X[:, 0]), X[:, 1], np.sinh(2 * X[:, 2])]
    model = additive([Spline(0, 8), 1], [Spline(2, 8)], smoothing=method, **settings(family))
    model.fit(bent, y)
    assert np.corrcoef(model.predict(bent), truth.predict(X))[0, 1] > 0.97
    assert np.std(np.log(model.predict_dispersion(bent) / truth.predict_dispersion(X))) < 0.3


def test_gcv_survives_a_zero_deviance_and_sees_under_and_overdispersion():
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 400)
    y = LAWS["double_poisson"].draw(rng, np.full(400, 20.0), np.exp(4 * x - 2.5), 1.0)
    excess = y.sum() - 20 * 400  # taken off, so that every y of 20 has a deviance of zero
    y[-int(abs(excess)) :] -= np.sign(excess)
    model = additive([], [Spline(0)], family="double_poisson", smoothing="gcv")
    low, high = model.fit(x[:, None], y).predict_dispersion([[0.2], [0.95]])
    assert low < 0.6 < 2 < high


SELECTORS = [
    Joint(),
    Joint(penalty="lasso"),
    Joint(penalty="mcp", refit=False),
    Joint(penalty="adaptive_lasso"),
    SmoothICRegressor(),
    SmoothICRegressor(refine=False),
]


@pytest.mark.parametrize("model", SELECTORS, ids=repr)
def test_splines_are_kept_or_dropped_whole_in_each_part(model):
    X, y = wave(n=600, p=5)
    terms = [*(Spline(j, 10) for j in range(4)), 4]
    model.set_params(mean_features=terms, dispersion_features=terms).fit(X, y + X[:, 4])
    assert np.flatnonzero(model.mean_support_).tolist() == [0, 4]
    assert np.flatnonzero(model.dispersion_support_).tolist() == [1]
    assert_array_equal(model.coef_ != 0, np.repeat([1, 0, 0, 0, 1], [10, 10, 10, 10, 1]))
    assert 3 < model.dispersion_edf_[1] < 9


@pytest.mark.parametrize("penalty", [penalties.Lasso(), penalties.SCAD(), penalties.MCP()])
def test_group_solutions_meet_their_optimality_conditions(penalty):
    X, y = wave(p=3)
    X[:, 2] += X[:, 0]
    terms = [Spline(j, 6, smoothing=0.0) for j in range(3)]
    params = {"fixed_dispersion": 1.0, "refit": False, "lambda_mean": 0.12}
    model = Joint(penalty=penalty, mean_features=terms, **params).fit(X, y)
    residual = y - model.predict(X)
    assert model.mean_support_.tolist() == [True, False, False]
    for j, coef in enumerate(np.split(model.coef_, 3)):
        basis = b_splines(X[:, j], 6)
        centred = basis - basis.mean(axis=0)
        pull, curve = centred @ np.linalg.lstsq(centred, residual, rcond=1e-10)[0], centred @ coef
        slope = penalty.derivative(np.array([curve.std()]), 0.12 * np.sqrt([5.0]))[0]
        if coef.any():
            assert_allclose(pull, slope * curve / curve.std(), atol=1e-6)
        else:
            assert pull.std() <= slope


def test_banded_products_equal_dense_ones():
    X, y = wave(n=1700, p=3)
    terms = [Spline(0, 7), 1, Spline(2, 5, 2, kind="cyclic", bounds=(0, 1))]
    first, second = read_sample(
        additive(terms, [Spline(1, 6, 1), 0])._specification(), X, y, None
    ).problem.rows.designs
    a, b = (np.array([d.predict(e) for e in np.eye(d.size)]) for d in (first, second))
    weight = np.exp(y)
    assert_allclose(first.cross(second, weight), a * weight @ b.T, atol=1e-9)
    assert_allclose(first.cross(first, weight), a * weight @ a.T, atol=1e-9)
    matrix = np.arange(a.shape[0] * b.shape[0]).reshape(len(a), len(b))
    assert_allclose(first.row_products(1.0 * matrix, second), np.sum(matrix @ b * a, 0), atol=1e-9)
    assert_allclose(a[2:].mean(axis=1), 0, atol=1e-12)


def test_units_do_not_matter_and_weights_repeat_rows():
    X, y = wave()
    counts = np.arange(300) % 3
    model = additive([Spline(0)], [Spline(0, 9, kind="natural")])
    weighted = model.fit(X, y, sample_weight=counts).predict_interval(X)
    model.fit(1e6 * X.repeat(counts, axis=0) - 5, 1e-4 * y.repeat(counts))
    assert_allclose(1e4 * model.predict_interval(1e6 * X - 5), weighted, atol=1e-6)


def test_new_values_keep_the_value_at_the_edge():
    X, y = wave()
    model = additive([Spline(0)], [Spline(0)]).fit(X, y)
    with pytest.warns(ExtrapolationWarning, match="Spline on column 0.*in 2 of 2 rows"):
        far = model.predict_interval([[-1e300], [7]])
    assert_allclose(far, model.predict_interval([X.min(0), X.max(0)]))
    order = np.argsort(X[:, 0])
    assert np.isfinite(
        cross_val_score(model, X[order], y[order], scoring=metrics.crps_scorer)
    ).all()


@pytest.mark.parametrize("kind", ["pspline", "natural"])
@pytest.mark.parametrize("n_values", [2, 3, 5])
def test_few_distinct_values_get_a_smaller_basis(n_values, kind):
    X, y = wave()
    X = np.floor(X * n_values)
    model = additive([Spline(0, kind=kind, smoothing=0.0)]).fit(X, y)
    assert model.coef_.size == n_values
    assert_allclose(model.predict(X), pd.Series(y).groupby(X[:, 0]).transform("mean"), atol=1e-8)
    assert additive([Spline(0, kind=kind)], [Spline(0, kind=kind)]).fit(X, y).converged_


@pytest.mark.slow
def test_bands_cover_the_true_curve():
    pointwise, simultaneous = [], []
    for seed in range(40):
        X, y = wave(n=200, seed=seed)
        model = additive([Spline(0, 12)], [Spline(0, 8)]).fit(X, y)
        curve = model.spline_curve(0, coverage=0.9)
        truth = np.sin(6 * curve.x) - model.intercept_
        pointwise.append(np.mean((curve.pointwise[:, 0] < truth) & (truth < curve.pointwise[:, 1])))
        simultaneous.append(
            np.all((curve.simultaneous[:, 0] < truth) & (truth < curve.simultaneous[:, 1]))
        )
    assert 0.86 < np.mean(pointwise) < 0.98
    assert np.mean(simultaneous) >= 0.8


def test_reporting():
    X, y = wave(p=3)
    frame = pd.DataFrame(X, columns=["age", "hour", "dose"])
    model = additive([Spline("age", 6), "dose"], [Spline("hour")]).fit(frame, y)
    model = pickle.loads(pickle.dumps(model))
    assert model.coef_names_.tolist() == [*(f"s(age)[{k}]" for k in range(6)), "hour", "dose"]
    table = model.summary().to_frame()
    assert table.loc["dispersion", "s(hour)"].edf == model.dispersion_edf_[1]
    assert table.loc["mean", "dose"].estimate == model.coef_[-1]
    assert f"s(age) {model.mean_edf_[0]:.2f} " in " ".join(str(model.summary()).split())
    curve = model.spline_curve("hour", "dispersion", frame.hour)
    assert_allclose(
        np.exp(model.dispersion_intercept_ + curve.value), model.predict_dispersion(frame)
    )
    assert plotting.SplineDisplay.from_estimator(model).ax_.size == 2
    assert model.drop_terms(frame, y)["term"].tolist() == ["s(age)", "dose", "s(hour)"]
    linear = additive(["age", "dose"], [Spline("hour")]).fit(frame, y)
    assert nested_test(linear, model, frame, y).p_value < 1e-9
    with pytest.raises(ValueError, match="no spline on column 'dose'"):
        model.spline_curve("dose")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_basis": 3}, "n_basis must be an integer of at least 4"),
        ({"n_basis": 10**6}, "at most 1000"),
        ({"smoothing": -1}, "smoothing must be 'auto'"),
        ({"kind": "cyclic"}, r"bounds must be \(low, high\)"),
        ({"kind": "natural", "degree": 2}, "must be 3 and 2"),
        ({"kind": "thin_plate"}, "kind must be one of"),
        ({"knots": 5}, "knots must be one of"),
    ],
)
def test_a_bad_spline_is_named(params, message):
    with pytest.raises(ValueError, match=message):
        Spline("age", **params)


def test_bad_uses_of_a_spline():
    X, y = wave()
    with pytest.raises(ValueError, match="column 0 needs at least 2 distinct"):
        additive([Spline(0)]).fit(0 * X, y)
    with pytest.raises(ValueError, match="more than once"):
        additive([0, Spline(0)]).fit(X, y)
    with pytest.raises(ValueError, match="fit_intercept=True"):
        additive([Spline(0)], fit_intercept=False).fit(X, y)


def skewed(seed, n=250):
    """The variance is at least 1 everywhere."""
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 1.5, (n, 2))
    return X, rng.normal(np.log1p(X[:, 0]), np.exp(np.log1p(X) @ [0.3, 0.2]))


@pytest.mark.parametrize("model", [Joint(penalty=None), Joint(), SmoothICRegressor()], ids=repr)
@pytest.mark.parametrize("n_basis", [8, 20])
def test_the_dispersion_does_not_collapse_on_skewed_columns(model, n_basis):
    terms = [Spline(0, n_basis), Spline(1, n_basis)]
    for seed in range(100, 106):
        X, y = skewed(seed)
        model.set_params(mean_features=terms, dispersion_features=terms).fit(X, y)
        assert model.predict_dispersion(X).min() > 0.2


def test_automatic_dispersion_curves_maximise_the_posterior():
    X, y = wave(p=2)
    model = additive([], [Spline(0, 7), Spline(1, 7)]).fit(X, y)
    bases = [b_splines(x, 7) for x in X.T]

    def objective(theta):
        curves = np.split(theta, 2)
        zeta = model.dispersion_intercept_ + bases[0] @ curves[0] + bases[1] @ curves[1]
        cost = sum(
            strength * b @ roughness(7) @ b + 2 * b.var()  # a precision of 2, for two curves
            for strength, b in zip(model.dispersion_smoothing_, curves, strict=True)
        )
        return LAWS["normal"].logpdf(y, model.intercept_, np.exp(zeta), 1).sum() - cost / 2

    assert_allclose(numerical_gradient(objective, model.dispersion_coef_), 0, atol=1e-3)


@pytest.mark.parametrize("kind", ["pspline", "natural"])
def test_one_far_x_leaves_the_curve_alone(kind):
    X, y = wave(n=500)
    truth = np.sin(6 * X[1:, 0])
    X[0] = 500
    fitted = additive([Spline(0, kind=kind)]).fit(X, y).predict(X[1:])
    assert np.sqrt(np.mean((fitted - truth) ** 2)) < 0.1


def test_quantile_knots_are_at_the_quantiles():
    X, y = skewed(0, n=241)
    X = X[:, :1]
    knots = np.quantile(X[:, 0], np.linspace(0, 1, 7))
    basis = interpolate.make_interp_spline(knots, np.eye(7), k=1)(X[:, 0])
    wanted = basis @ np.linalg.solve(basis.T @ basis + 3 * roughness(7), basis.T @ y)
    for rule in ("quantile", "auto"):
        model = additive([Spline(0, 7, 1, 2, 3.0, knots=rule)], fixed_dispersion=1.0)
        assert_allclose(model.fit(X, y).predict(X), wanted, atol=1e-9)
    even = np.linspace(X[:, 0].min(), X[:, 0].max(), 7)
    basis = interpolate.make_interp_spline(even, np.eye(7), k=1)(X[:, 0])
    model = additive([Spline(0, 7, 1, 2, 3.0, knots="uniform")], fixed_dispersion=1.0).fit(X, y)
    assert_allclose(model.predict(X), model.intercept_ + basis @ model.coef_, atol=1e-9)


def test_knots_on_ties_and_around_a_circle():
    rng = np.random.default_rng(0)
    x = np.where(rng.random(600) < 0.7, 0, rng.exponential(2, 600)) % 24
    y = rng.normal(np.sin(np.pi * x / 12), 0.1)
    for params in ({}, {"kind": "cyclic", "bounds": (0, 24)}):
        model = additive([Spline(0, 10, knots="quantile", **params)]).fit(x[:, None], y)
        assert np.std(model.predict(x[:, None]) - np.sin(np.pi * x / 12)) < 0.03
    before, at, after = model.predict([[24 - 1e-5], [0], [1e-5]])
    assert after - at == pytest.approx(at - before, rel=0.01)


@pytest.mark.parametrize("max_iter", [5, 20])
def test_max_iter_bounds_smoothing_and_reml_together(max_iter):
    terms = [Spline(0), Spline(1)]
    with pytest.warns(ConvergenceWarning, match="max_iter.*The model returned"):
        model = additive(terms, terms, reml=True, max_iter=max_iter).fit(*skewed(0))
    assert model.n_iter_ <= max_iter


def test_values_that_differ_by_rounding_share_a_knot():
    x = np.resize([0.3, 0.1 + 0.2, 1, 2, 3, 4, 100], (280, 1))
    y = np.random.default_rng(0).normal(np.log(x[:, 0]), 0.1)
    model = additive([Spline(0, kind="natural")]).fit(x, y)
    assert_allclose(model.predict(x), np.log(x[:, 0]), atol=0.05)
