"""Interactions, surfaces, curves by a column, and monotone curves."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, optimize

from dispreg import (
    DataWarning,
    ExtrapolationWarning,
    Interaction,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    Surface,
    nested_test,
    plotting,
)
from dispreg import JointMeanDispersionRegressor as Joint

PENALTIES = ["scad", "lasso", "adaptive_lasso", "elastic_net", "mcp", "hard"]
SELECTORS = [
    *(Joint(penalty=name) for name in PENALTIES),
    Joint(penalty="mcp", refit=False),
    SmoothICRegressor(),
    SmoothICRegressor(refine=False),
    RobustDERegressor(penalty="scad"),
]


def table(n=800, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.uniform(size=(n, 4)), columns=[*"abcd"])
    return X.assign(g=rng.choice([*"pqr"], n), h=rng.choice([*"uv"], n)), rng


def plain(mean, dispersion=(), **params):
    return Joint(penalty=None, mean_features=mean, dispersion_features=list(dispersion), **params)


def kept(model, part="mean"):
    terms = model.terms_
    return terms["label"][terms["kept"] & (terms["part"] == part)].tolist()


def by_hand(X, name):
    """The column that a coefficient such as g[q]:a names."""
    pieces = [piece.rstrip("]").split("[") for piece in name.split(":")]
    return np.prod([X[p[0]] if len(p) == 1 else X[p[0]] == p[1] for p in pieces], axis=0)


@pytest.mark.parametrize(
    ("terms", "products"),
    [
        (["a", "b", "a:b"], "a:b"),
        (["a:b"], "a:b"),
        (["a", "a:b"], "a:b"),
        (["g", "a", "g:a"], "g[q]:a g[r]:a"),
        (["g", "g:a"], "g[p]:a g[q]:a g[r]:a"),
        (["g", "h", Interaction("g", 5)], "g[q]:h[v] g[r]:h[v]"),
        (["h", "g:h"], "g[q]:h[u] g[q]:h[v] g[r]:h[u] g[r]:h[v]"),
        (["g:h"], "g[p]:h[v] g[q]:h[u] g[q]:h[v] g[r]:h[u] g[r]:h[v]"),
        ([*"abh", "a:b:h", "a:b", "a:h", "b:h"], "a:b:h[v] a:b a:h[v] b:h[v]"),
        ([*"abh", "a:b:h", "a:h", "b:h"], "a:b:h[u] a:b:h[v] a:h[v] b:h[v]"),
    ],
)
def test_interactions_equal_hand_made_products(terms, products):
    X, rng = table()
    X["a"] += 20
    y = rng.gamma(5, np.exp(X.a * X.b / 20 + (X.g == "q") * X.b))
    model = plain(terms, terms, family="gamma").fit(X, y)
    model, used = pickle.loads(pickle.dumps(model)), model.coef_ != 0
    assert model.coef_names_[-len(products.split()) :].tolist() == products.split()
    wide = np.column_stack([by_hand(X, name) for name in model.coef_names_[used]])
    other = Joint("gamma", penalty=None).fit(wide, y)
    assert model.aic_ == pytest.approx(other.aic_)
    for name in ("coef_", "coef_se_", "dispersion_coef_"):
        assert_allclose(getattr(model, name)[used], getattr(other, name), rtol=1e-4, atol=1e-5)
    assert model.intercept_se_ == pytest.approx(other.intercept_se_, rel=1e-5)
    assert_allclose(model.predict_interval(X), other.predict_interval(wide), rtol=1e-5)
    assert_allclose(model.predict_terms(X).sum(axis=1), wide @ other.coef_, atol=1e-4)


def test_a_column_whose_name_has_a_colon_is_no_interaction():
    X, rng = table()
    model = plain(["a:b"]).fit(X.rename(columns={"c": "a:b"}), rng.normal(X.c))
    assert np.flatnonzero(model.mean_support_).tolist() == [2]


@pytest.mark.parametrize("model", SELECTORS, ids=repr)
def test_an_interaction_is_kept_only_with_its_main_effects(model):
    X, rng = table()
    y = rng.normal(12 * (X.a - 0.5) * (X.b - 0.5), np.exp(X.c * (X.h == "v")))
    X = X.assign(a=X.a + 2000)  # whose raw product is almost b itself
    terms = [*"abcdgh", "a:b", "c:d", "g:h", "c:h"]
    model.set_params(mean_features=terms, dispersion_features=terms).fit(X, y)
    assert kept(model) == ["a", "b", "a:b"]
    assert kept(model, "dispersion") == ["c", "h", "c:h"]


def test_a_forced_interaction_keeps_its_main_effects():
    X, rng = table()
    model = Joint(mean_features=[*"abc", "a:b"], mean_penalty_factor={"a:b": 0})
    assert kept(model.fit(X, rng.normal(size=800))) == ["a", "b", "a:b"]


@pytest.mark.parametrize("penalty", [None, "scad"])
@pytest.mark.parametrize("empty", [("q", "v"), ("p", "u")])
def test_an_empty_cell_is_named_at_fit_and_when_it_is_asked_for(empty, penalty):
    X, rng = table()
    is_empty = (X.g == empty[0]) & (X.h == empty[1])
    cell = X.g + X.h
    y = rng.normal(3 * cell.isin(["rv", "qu"]))
    with pytest.warns(DataWarning) as caught:
        model = plain(["g", "h", "g:h"]).set_params(penalty=penalty).fit(X[~is_empty], y[~is_empty])
    assert "g:h has no rows in 1 of its cells" in str(caught[0].message)
    assert "g[{}]:h[{}]".format(*empty) in str(caught[0].message)
    assert_allclose(
        model.predict(X[~is_empty]), pd.Series(y).groupby(cell).transform("mean")[~is_empty]
    )
    with pytest.warns(ExtrapolationWarning, match="g:h saw no row"):
        model.predict(X)


def test_curves_by_level_equal_separate_fits():
    X, rng = table()
    y = rng.normal(np.sin(6 * X.a) * (X.g == "q") + X.a * (X.g == "r"), 0.3)
    settings = {"n_basis": 10, "bounds": (0, 1), "knots": "uniform"}
    model = plain(["g", Spline("a", by="g", **settings)], fixed_dispersion=0.09).fit(X, y)
    strengths = model.terms_["strengths"][1]
    assert np.argmin(strengths) == 1
    for level in "pqr":
        rows = X.g == level
        alone = plain([Spline("a", **settings)], fixed_dispersion=0.09).fit(X[rows], y[rows])
        assert_allclose(model.predict_interval(X[rows]), alone.predict_interval(X[rows]), atol=3e-3)
        assert model.predict_terms(X[rows])[:, 1].mean() == pytest.approx(0, abs=1e-12)


def test_a_level_with_too_few_rows_has_no_curve():
    X, rng = table()
    X.loc[:1, "g"] = "rare"
    with pytest.warns(DataWarning, match=r"s\(a\):g is zero for g\[rare\]"):
        model = plain(["g", Spline("a", 6, by="g")]).fit(X, y := rng.normal(X.a))
    assert_allclose(model.predict(X[:2]), y[:2].mean())


def basis(x, size):
    """Cubic B-splines with equally spaced knots across x, and their second differences."""
    knots = x.min() + np.ptp(x) * np.arange(-3, size + 1) / (size - 3)
    matrix = interpolate.BSpline.design_matrix(np.asarray(x), knots, 3, True).toarray()
    return matrix, np.diff(np.eye(size), 2, axis=0)


def smoothed(design, root, y):
    """The fitted values of penalised least squares."""
    target = np.append(y, np.zeros(len(root)))
    return design @ np.linalg.lstsq(np.vstack([design, root]), target, rcond=1e-10)[0]


@pytest.mark.parametrize("main", [[], ["b"]])
def test_a_varying_coefficient_is_penalised_least_squares(main):
    X, rng = table()
    y = rng.normal(np.sin(5 * X.a) * X.b)
    model = plain([*main, Spline("a", 8, smoothing=2.0, by="b")], fixed_dispersion=1).fit(X, y)
    matrix, root = basis(X.a.to_numpy(), 8)
    design = np.column_stack([np.ones(800), matrix * X.b.to_numpy()[:, None]])
    assert_allclose(
        model.predict(X), smoothed(design, np.pad(root, ((0, 0), (1, 0))) * 2**0.5, y), atol=1e-7
    )


def test_a_surface_is_penalised_least_squares():
    X, rng = table()
    y = rng.normal(np.sin(5 * X.a * X.b))
    model = plain([Surface("a", "b", (5, 7), smoothing=(3.0, 0.2))], fixed_dispersion=1).fit(X, y)
    (first, along_first), (second, along_second) = (
        basis(X.a.to_numpy(), 5),
        basis(X.b.to_numpy(), 7),
    )
    design = (first[:, :, None] * second[:, None]).reshape(800, -1)
    root = np.vstack(
        [3**0.5 * np.kron(along_first, np.eye(7)), 0.2**0.5 * np.kron(np.eye(5), along_second)]
    )
    assert_allclose(model.predict(X), smoothed(design, root, y), atol=1e-7)
    assert_allclose(model.intercept_ + design @ model.coef_[-35:], model.predict(X))


def test_a_surface_is_smoothed_per_direction_in_any_units():
    X, rng = table()
    y = rng.normal(np.sin(7 * X.a) * X.b, 0.2 * np.exp(X.a * X.b))
    model = plain([Surface("a", "b")], [Surface("a", "b", 5)])
    intervals = model.fit(X, y).predict_interval(X)
    along_a, along_b = model.terms_["strengths"][0]
    assert along_b > 100 * along_a
    moved = X.assign(a=1e6 * X.a - 3e6, b=1e-4 * X.b)
    assert_allclose(model.fit(moved, y).predict_interval(moved), intervals, atol=1e-5)


@pytest.mark.parametrize("model", SELECTORS, ids=repr)
def test_smooth_terms_are_selected_whole(model):
    X, rng = table()
    y = rng.normal(4 * np.sin(4 * X.a - 2) * (X.b - 0.5) + np.sin(6 * X.c) * (X.h == "v"), 0.5)
    surfaces = [Surface(*pair, 5, interaction_only=True) for pair in ("ab", "bd")]
    terms = [*"abd", *surfaces, Spline("c", 7, by="h"), Spline("d", 7, by="g")]
    model.set_params(mean_features=terms, dispersion_features=[]).fit(X, y)
    assert kept(model) == ["a", "b", "s(a:b)", "s(c):h"]
    assert model.drop_terms(X, y)["term"].tolist() == kept(model)
    assert_allclose(
        model.intercept_ + model.predict_terms(X).sum(axis=1), model.predict(X), atol=1e-9
    )
    assert "Left out: d, s(b:d), s(d):g" in str(model.summary())


def test_a_surface_without_main_effects_tests_for_an_interaction():
    X, rng = table()
    additive = [Spline("a", 6), Spline("b", 6)]
    for size, is_found in ((0, False), (4, True)):
        y = rng.normal(np.sin(5 * X.a) + X.b**2 + size * X.a * X.b)
        full = plain([*additive, Surface("a", "b", 5, interaction_only=True)]).fit(X, y)
        assert (nested_test(plain(additive).fit(X, y), full, X, y).p_value < 0.01) == is_found


@pytest.mark.parametrize("kind", ["pspline", "natural"])
def test_linear_extrapolation_carries_on_the_slope_and_widens(kind):
    X, rng = table()
    model = plain([Spline("a", 8, kind=kind, bounds=(0, 1), extrapolation="linear")])
    model.fit(X, rng.normal(np.exp(2 * X.a), 0.2))
    curve = model.spline_curve("a", x=[-2, 0, 1e-7, 1 - 1e-7, 1, 3])
    slopes = np.diff(curve.value) / np.diff(curve.x)
    assert_allclose(slopes[[0, 4]], slopes[[1, 3]], rtol=1e-5)
    assert curve.std_error[-1] > 5 * curve.std_error[-2]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("monotone", ["increasing", "decreasing"])
def test_a_monotone_curve_is_the_constrained_maximum(monotone, seed):
    X, rng = table(300, seed)
    sign = 1 if monotone == "increasing" else -1
    y = rng.poisson(np.exp(1.5 + sign * (X.a + 0.4 * np.sin(12 * X.a)) + 0.3 * X.b))
    terms = ["b", Spline("a", 12, smoothing=0.5, monotone=monotone)]
    model = plain(terms, family="double_poisson", fixed_dispersion=1).fit(X, y)
    matrix, root = basis(X.a.to_numpy(), 12)
    steps = sign * np.tri(12)  # the coefficients, from the first and their differences
    design, root = np.column_stack([matrix @ steps, X.b]), np.pad(root @ steps, ((0, 0), (0, 1)))

    def loss(t):
        mu = np.exp(design @ t)
        value = mu.sum() - y @ design @ t + 0.25 * np.sum((root @ t) ** 2)
        return value, (mu - y) @ design + 0.5 * root.T @ root @ t

    bounds = [(None, None), *[(0, None)] * 11, (None, None)]
    options = {"ftol": 1e-15, "gtol": 1e-9}
    best = optimize.minimize(loss, np.zeros(13), jac=True, bounds=bounds, options=options).x
    assert (best[1:-1] == 0).any()
    assert_allclose(model.predict(X), np.exp(design @ best), rtol=1e-4)


@pytest.mark.parametrize("kind", ["pspline", "natural"])
@pytest.mark.parametrize(
    "model", [Joint(penalty=None, reml=True), Joint(penalty="ridge"), *SELECTORS[5:]], ids=repr
)
def test_monotone_curves_hold_between_and_beyond_the_data(model, kind):
    X, rng = table(400)
    y = rng.normal(
        3 * (X.a > 0.5) + 0.5 * np.sin(20 * X.a), np.exp(-2 * X.b + 0.3 * np.sin(15 * X.b))
    )
    rising = Spline("a", kind=kind, monotone="increasing", extrapolation="linear")
    falling = Spline("b", kind=kind, monotone="decreasing")
    model.set_params(mean_features=[rising, "c"], dispersion_features=[falling]).fit(X, y)
    grid = np.linspace(-1, 2, 3001)
    assert np.diff(model.spline_curve("a", x=grid).value).min() > -1e-12
    assert np.diff(model.spline_curve("b", "dispersion", grid).value).max() < 1e-12
    assert np.mean((model.predict(X) - 3 * (X.a > 0.5)) ** 2) < 0.2


def test_a_monotone_curve_against_the_data_is_left_out_level_by_level():
    X, rng = table()
    y = rng.normal(np.where(X.h == "u", 3, -3) * X.a - 3 * X.b, 0.3)
    terms = [
        "h",
        Spline("b", 6, monotone="increasing"),
        Spline("a", 6, by="h", monotone="increasing"),
    ]
    model = plain(terms).fit(X, y)
    assert kept(model) == ["h", "s(a):h"]
    curves = model.predict_terms(X)[:, 2]
    assert np.ptp(curves[X.h == "v"]) < 1e-9
    assert np.ptp(curves[X.h == "u"]) == pytest.approx(3, abs=0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: [Interaction("a")], "at least 2 columns"),
        (lambda: ["a:a"], "more than once"),
        (lambda: ["a:b", "b:a"], "more than once"),
        (lambda: ["a:z"], "column 'z', which is not in X"),
        (lambda: [Surface("a", "a")], "two different columns"),
        (lambda: [Surface("a", "g")], "column 'g', where numbers are needed"),
        (lambda: [Surface("a", "b", 50)], "2500 coefficients, and the limit is 2000"),
        (lambda: [Surface("a", "b", 3)], r"Surface\('a', 'b'\).*n_basis"),
        (lambda: [Spline("a", 700, by="g")], r"s\(a\):g needs 2100 coefficients"),
        (lambda: ["a", "g", Spline("a", by="g", monotone="increasing")], "overlaps another term"),
        (lambda: [Spline("a", by="a")], "same column"),
        (lambda: [Spline("a", monotone="up")], "monotone must be None or one of"),
        (lambda: [Spline("a", kind="cyclic", bounds=(0, 1), monotone="increasing")], "cyclic"),
    ],
)
def test_a_term_that_cannot_be_fitted_is_named(make, message):
    X, rng = table()
    with pytest.raises(ValueError, match=message):
        plain(make()).fit(X, rng.normal(size=800))


@pytest.mark.parametrize("with_rows", [False, True])
def test_the_display_draws_what_the_terms_predict(with_rows):
    X, rng = table()
    X["k"] = rng.integers(0, 40, 800)
    y = rng.normal(np.sin(5 * X.a * X.b) + X.c + rng.normal(size=40)[X.k])
    mean = ["g", "h", "g:h", Surface("a", "b", 5), Spline("c", 6, by="h"), RandomEffect("k")]
    model = plain(mean, ["d", "g", "d:g", Spline("a", 6)]).fit(X, y)
    display = plotting.TermsDisplay.from_estimator(model, X if with_rows else None)
    assert [each.label for each in display.effects] == model.terms_["label"].tolist()
    effects = {each.label: each for each in display.effects[:6]}
    surface, curves = effects["s(a,b)"], effects["s(c):h"]
    row = X[:1].assign(a=surface.axes[0][20], b=surface.axes[1][70], c=curves.axes[0][9], h="v")
    assert_allclose(model.predict_terms(row)[0, 3:5], [surface.value[20, 70], curves.value[9, 1]])
    assert_allclose(effects["g"].margin[1:], 1.959964 * model.coef_se_[4:6])
    assert display.ax_[3].collections[0].filled
    assert len(display.ax_[4].collections) == 2 + with_rows  # the bands, and the rug
