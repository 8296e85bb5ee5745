import numpy as np
import pandas as pd
import pytest
from laws import LAWS, coefficients, numerical_gradient, simulate, standard_errors
from numpy.testing import assert_allclose
from scipy import linalg, stats

from dispreg import JointMeanDispersionRegressor as Joint


def test_expected_information_in_closed_form():
    X, y = simulate("normal", p=3)
    model = Joint(penalty=None).fit(X, y)
    design = np.c_[np.ones(len(y)), X]
    blocks = design.T / model.predict_dispersion(X) @ design, design.T @ design / 2
    assert_allclose(model.covariance_, np.linalg.inv(linalg.block_diag(*blocks)), atol=1e-12)
    assert_allclose(standard_errors(model), np.sqrt(model.covariance_.diagonal()))


@pytest.mark.parametrize("cov_type", ["observed", "sandwich"])
@pytest.mark.parametrize("lam", [0.0, 0.04])
def test_sandwich_and_shrunken_errors_from_numerical_derivatives(lam, cov_type):
    X, y = simulate("normal", p=3)
    params = {"lambda_mean": lam, "lambda_dispersion": lam, "refit": False, "cov_type": cov_type}
    model = Joint(penalty="lasso", mean_features=[0, 1], dispersion_features=[2], **params)
    kept = [0, 1, 2, 4, 7]
    theta = coefficients(model.fit(X, y))[kept]

    def rows(t):
        return LAWS["normal"].logpdf(y, t[0] + X[:, :2] @ t[1:3], np.exp(t[3] + t[4] * X[:, 2]), 1)

    scores = numerical_gradient(rows, theta)
    hessian = -numerical_gradient(lambda t: numerical_gradient(rows, t, 1e-4).sum(1), theta, 1e-4)
    precision = 1 / model.predict_dispersion(X)
    spread = np.sqrt(precision @ (X - np.average(X, 0, precision)) ** 2 / len(y))
    slopes = lam * np.array([0, *spread[:2], 0, X[:, 2].std() / np.sqrt(2)])
    bread = np.linalg.inv(hessian + len(y) * np.diag(slopes / np.abs(theta)))
    meat = scores @ scores.T if cov_type == "sandwich" else hessian
    assert_allclose(model.covariance_[np.ix_(kept, kept)], bread @ meat @ bread, atol=1e-8)
    assert np.count_nonzero(standard_errors(model)) == 5


@pytest.fixture
def named():
    X, y = simulate("normal", p=4)
    return pd.DataFrame(X, columns=["age", "<b>dose</b>", "batch", "noise"]), y


def test_summary_as_a_frame(named):
    model = Joint().fit(*named)
    table = model.summary(coverage=0.9).to_frame()
    assert table.loc["mean"].index.tolist() == ["intercept", "age", "<b>dose</b>"]
    row = table.loc["dispersion", "batch"]
    estimate = model.dispersion_coef_[2]
    error = model.dispersion_coef_se_[2]
    assert_allclose(row[["estimate", "std_error", "z"]], [estimate, error, estimate / error])
    assert_allclose(row.p_value, 2 * stats.norm.sf(abs(estimate / error)))
    assert_allclose(row[["ci_lower", "ci_upper"]], stats.norm.interval(0.9, estimate, error))


def test_summary_says_when_p_values_follow_selection(named):
    text = str(Joint().fit(*named).summary())
    assert "follow selection" in text
    assert "Left out: batch, noise" in text
    assert max(map(len, text.splitlines())) <= 88
    for penalty in (None, "ridge"):
        assert "follow selection" not in str(Joint(penalty=penalty).fit(*named).summary())


def test_summary_html_escapes_names(named):
    html = Joint(fixed_dispersion=0.5).fit(*named).summary()._repr_html_()
    assert "&lt;b&gt;dose&lt;/b&gt;" in html
    assert "<b>" not in html
    assert "fixed at 0.5" in html
