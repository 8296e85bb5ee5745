"""Summaries and figures of large models, and the names of levels."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose

from dispreg import AutoDispersionRegressor, ModelAverage, effects, plotting
from dispreg import JointMeanDispersionRegressor as Joint

JOBS = [f"Professional and technical work of class {k}, not elsewhere classified" for k in range(3)]


@pytest.fixture(scope="module")
def wide():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(3000, 70))).add_prefix("x")
    X["area"] = rng.choice([f"a{k:03}" for k in range(120)], 3000)
    X["job"] = rng.choice(JOBS, 3000)
    log_mean = 1 + 0.4 * X.x69 + 0.2 * X.x5 + (X.area == "a077") + 0.2 * (X.job == JOBS[1])
    y = rng.poisson(np.exp(log_mean))
    return Joint("poisson", penalty=None).fit(X, y), X, y


def test_a_long_summary_shows_the_strongest_terms_and_keeps_the_rest(wide):
    model = wide[0]
    summary = model.summary()
    lines = str(summary).splitlines()
    assert 60 < len(lines) <= 70
    assert max(map(len, lines)) <= 110
    names = [line.split()[0] for line in lines if line.startswith("  ")]
    assert names[1:5] == ["intercept", "x69", "x5", "area[a077]"]
    is_area = np.char.startswith(model.coef_names_.astype(str), "area")
    coef = model.coef_[is_area]
    covariance = model.covariance_[1:, 1:][np.ix_(*[np.flatnonzero(is_area)] * 2)]
    strength = coef @ np.linalg.solve(covariance, coef) - 119
    assert f"area 119 {strength:.1f} <1e-16 3 of 119" in " ".join(str(summary).split())
    for text in (str(summary), summary._repr_html_()):
        assert "max_lines=None" in text
        assert text.count("area[") == 4
    everything = model.summary(max_lines=None)
    assert str(everything).count("area[") == 120
    assert summary.to_frame().loc["mean"].index.tolist() == ["intercept", *model.coef_names_]
    with pytest.raises(ValueError, match="max_lines must be an integer"):
        model.summary(max_lines="all")


def test_an_average_is_cut_though_its_covariance_is_singular(wide):
    _, X, y = wide
    model = ModelAverage(Joint("poisson", penalty=None), 3, random_state=0)
    summary = model.fit(X[["area", "x69"]], y).summary(max_lines=30)
    assert len(str(summary).splitlines()) <= 30
    assert "x69" in str(summary)
    assert summary.to_frame().inclusion.tolist() == [1] * 121


@pytest.mark.parametrize(
    ("features", "references"),
    [
        (["g", "h"], "g[3], h[u]"),
        (["g:h"], "g[3]:h[u]"),
        (["x", "g:x"], "g[3]"),
        ("~ 0 + g + h", "h[u]"),
        ("~ factor(h, reference='v')", "factor(h, reference='v')[v]"),
    ],
)
def test_the_summary_names_the_reference_levels(features, references):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"g": rng.choice([1, 2.5, 3, np.nan], 200), "h": rng.choice(["u", "v"], 200)})
    X["x"] = rng.normal(size=200)
    model = Joint(penalty=None, categorical_features={"g": 3}, missing="indicator")
    model.set_params(mean_features=features, dispersion_features=[]).fit(X, rng.normal(size=200))
    assert f"Reference levels: {references}\n" in str(model.summary())
    assert not any(".0" in name for name in model.coef_names_)


def test_whole_levels_of_an_array_print_whole():
    rng = np.random.default_rng(0)
    X = rng.choice([1, 2, 2.5], (90, 1))
    y = rng.normal(size=90)
    for reference in (2, "2", "2.0"):
        model = Joint(penalty=None, categorical_features={0: reference}).fit(X, y)
        assert model.coef_names_.tolist() == ["x0[1]", "x0[2.5]"]
    assert plotting.TermsDisplay.from_estimator(model).effects[0].axes == [["2", "1", "2.5"]]
    automatic = AutoDispersionRegressor("normal", categorical_features={0: 2}).fit(X, y)
    contrasts = effects.marginal_effects(automatic, X).to_frame().loc["x0"].index
    assert contrasts.tolist() == ["1 - 2", "2.5 - 2"]


def assert_legible(figure):
    figure.canvas.draw()
    assert figure.get_size_inches().max() <= 16
    for ax in figure.axes:
        assert ax.has_data()
        for axis in (ax.xaxis, ax.yaxis):
            labels = [label for label in axis.get_ticklabels() if label.get_text()]
            boxes = [label.get_window_extent() for label in labels]
            assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_the_terms_of_a_wide_model_fit_a_page(wide):
    model, X, _ = wide
    display = plotting.TermsDisplay.from_estimator(model, X, max_terms=4)
    assert [ax.get_title() for ax in display.ax_] == [
        f"Mean: {label}" for label in ("x69", "x5", "area", "job")
    ]
    assert len(display.effects) == 72
    assert "a077" in [label.get_text() for label in display.ax_[2].get_yticklabels()]
    assert "class 2" in display.ax_[3].get_yticklabels()[2].get_text()
    assert_legible(display.figure_)
    whole = plotting.TermsDisplay.from_estimator(model, terms="area", max_levels=None)
    assert len(whole.ax_[0].get_yticks()) == 120
    with pytest.raises(ValueError, match="Did you mean 'area'"):
        plotting.TermsDisplay.from_estimator(model, terms=["aera"])


def test_coefficients_are_legible_and_a_poisson_has_one_panel(wide):
    model = wide[0]
    display = plotting.CoefficientDisplay.from_estimator(model)
    (ax,) = display.figure_.axes
    strongest = np.argsort(-np.abs(model.coef_ / model.coef_se_))[:60]
    assert_allclose(ax.lines[-1].get_xdata(), model.coef_[strongest])
    assert_legible(display.figure_)
    figure, axes = pyplot.subplots(2)
    display.plot(axes)
    assert not axes[1].axison
    axes[1].remove()
    assert_legible(figure)
