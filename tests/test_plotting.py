import numpy as np
import pandas as pd
import pytest
from laws import beta_binomial, simulate
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import metrics, plotting

array, y = simulate("gamma", p=4)
X = pd.DataFrame(array, columns=["$a_^$", "_b", "c", "d"])


@pytest.fixture(scope="module")
def model():
    return Joint("gamma", refit=False).fit(X, y)


def drawn(display):
    display.figure_.canvas.draw()
    return display


def test_tuning_plane_is_lowest_under_the_star(model):
    display = drawn(plotting.TuningDisplay.from_estimator(make_pipeline(model)))
    column, row = display.ax_.collections[-1].get_offsets()[0].astype(int)
    assert display.image_.get_array()[row, column] == 0


def test_paths_pass_through_the_fit(model):
    mean, _ = drawn(plotting.CoefficientPathDisplay.from_estimator(model)).traces
    at_choice = mean.coef[mean.values == model.lambda_mean_][0]
    assert_allclose(at_choice[:2], (model.coef_ * array.std(axis=0))[:2])
    with pytest.raises(ValueError, match="no path"):
        plotting.CoefficientPathDisplay.from_estimator(Joint(penalty=None).fit(X, y))


def test_coefficients_are_drawn_on_given_axes(model):
    _, axes = pyplot.subplots(2)
    drawn(plotting.CoefficientDisplay.from_estimator(model, ax=axes))
    assert_allclose(axes[0].lines[-1].get_xdata(), model.coef_[model.mean_support_])
    with pytest.raises(ValueError, match="ax must hold 2 axes"):
        plotting.CoefficientDisplay.from_estimator(model, ax=axes[0])


def test_residual_panel(model):
    display = drawn(plotting.ResidualDisplay.from_estimator(model, X, y))
    assert_allclose(
        display.ax_[0].collections[-1].get_offsets()[:, 1], np.sort(model.residuals(X, y))
    )


def test_coverage(model):
    display = drawn(plotting.CoverageDisplay.from_estimator(model, X, y))
    assert display.ax_.lines[-1].get_ydata().mean() == pytest.approx(
        metrics.interval_coverage(model, X, y)
    )


def test_prediction_band(model):
    display = drawn(plotting.PredictionBandDisplay.from_estimator(model, X, y, feature="$a_^$"))
    assert_allclose(display.ax_.lines[0].get_ydata(), model.predict(X)[np.argsort(array[:, 0])])


def test_centiles_are_the_quantiles_and_hold_their_share(model):
    display = drawn(
        plotting.CentileDisplay.from_estimator(model, X, y, feature="c", centiles=[10, 50])
    )
    quantiles = model.predict_quantiles(X, [0.1, 0.5], parameter_uncertainty=False)
    assert_allclose(display.ax_.lines[1].get_ydata(), quantiles[np.argsort(array[:, 2]), 0])
    assert display.ax_.lines[1].get_label() == f"10 ({np.mean(y <= quantiles[:, 0]):.1%} below)"
    with pytest.raises(ValueError, match="Each of centiles must be a number in"):
        plotting.CentileDisplay.from_estimator(model, X, centiles=[100])


def test_a_worm_for_each_range(model):
    display = drawn(plotting.WormDisplay.from_estimator(model, X, y, feature="$a_^$", n_bins=3))
    lowest = model.residuals(X, y)[np.argsort(array[:, 0])[:100]]
    assert_allclose(display.ax_[0].collections[-1].get_offsets().sum(axis=1), np.sort(lowest))


def test_rootogram_of_successes():
    X, y = simulate("beta_binomial")
    fitted = Joint("beta_binomial", var_weights=30.0).fit(X, y)
    display = drawn(plotting.RootogramDisplay.from_estimator(fitted, X, y, max_count=30))
    law = beta_binomial(fitted.predict(X), fitted.predict_dispersion(X), 30)
    assert_allclose(display.expected, law.pmf(np.arange(31)[:, None]).sum(axis=1))
    assert_allclose(display.observed, np.bincount(np.rint(30 * y).astype(int), minlength=31))
    with pytest.raises(ValueError, match="needs a family for counts"):
        plotting.RootogramDisplay.from_estimator(Joint().fit(X, y), X, y)


@pytest.mark.parametrize("display", [plotting.CentileDisplay, plotting.PredictionBandDisplay])
def test_the_vertical_axis_has_the_name_of_y(model, display):
    assert display.from_estimator(model, X, pd.Series(y, name="cost")).ax_.get_ylabel() == "cost"
    assert display.from_estimator(model, X, y).ax_.get_ylabel() == "y"
