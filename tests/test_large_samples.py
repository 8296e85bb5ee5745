"""Samples that are worked through in pieces, or read without a copy."""

import numpy as np
import pytest
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import Spline
from dispreg._data.table import Table
from dispreg._fitting.reading import read_sample
from dispreg._kernels import products
from dispreg._linalg.dense import DenseColumns, SourceColumns
from dispreg._objective import rows
from dispreg._terms.encoder import standardise


@pytest.mark.parametrize("vectors", sorted({False, products.HAS_VECTORS}))
@pytest.mark.parametrize(
    ("n", "p", "q"), [(1, 2, 1), (1031, 7, 5), (70_003, 4, 11), (517, 300, 130), (203, 5, 6000)]
)
def test_dense_products_equal_numpy(n, p, q, vectors, monkeypatch):
    monkeypatch.setattr(products, "HAS_VECTORS", vectors)
    rng = np.random.default_rng(0)
    array, weights = rng.normal(size=(p + q, n)), rng.uniform(size=(2, n))
    chosen, weight = np.split(rng.permutation(p + q), [p]), weights[0]
    (left, right), (a, b) = map(DenseColumns(array).take, chosen), (array[c] for c in chosen)
    assert_allclose(left.cross(left, weight), a * weight @ a.T, atol=1e-9)
    assert_allclose(left.cross(right, weight), a * weight @ b.T, atol=1e-9)
    assert_allclose(right.cross(left, weight), b * weight @ a.T, atol=1e-9)
    assert_allclose(right.predict(b[:, 0]), b[:, 0] @ b, atol=1e-9)
    sums = np.stack([array[:2] @ b.T, weights @ b.T, weights @ b.T**2], axis=1)
    assert_allclose(right.sums(array[:2], weights), sums, atol=1e-9)


LAYOUTS = {
    "by row": np.ascontiguousarray,
    "by column": np.asfortranarray,
    "reversed": lambda X: X[::-1, ::-1],
    "float32": lambda X: X.astype(np.float32),
    "integer": lambda X: X.astype(np.int32),
    "big-endian": lambda X: X.astype(">f8"),
}


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_columns_are_standardised_as_they_are_read(layout, has_intercept):
    rng, n = np.random.default_rng(0), 140_001
    X = LAYOUTS[layout](rng.normal(size=(n, 4)) * 9 + np.linspace(0, 99, n)[:, None])
    share = rng.dirichlet(np.ones(n))
    columns, centre, spread = standardise(Table(X), [3, 1], share, has_intercept)
    raw = X[:, [3, 1]].astype(float)
    assert_allclose(centre, has_intercept * share @ raw)
    assert_allclose(spread, np.sqrt(share @ (raw - centre) ** 2))
    expected = np.vstack([np.ones((int(has_intercept), n)), ((raw - centre) / spread).T])
    assert_allclose(columns.copied().dense(slice(None)), expected, atol=1e-12)
    assert_allclose(columns.cross(columns, share), expected * share @ expected.T, atol=1e-12)


@pytest.mark.slow
def test_a_plain_fit_reads_x_in_place_and_solves_the_likelihood_equations():
    X, y = simulate("normal", n=600_000, p=14)
    X.flags.writeable = False
    model = Joint(penalty=None).fit(X, y)
    assert isinstance(
        read_sample(model._specification(), X, y, None).problem.rows.designs[0].columns,
        SourceColumns,
    )
    design = np.column_stack([np.ones(len(y)), X])
    mean, dispersion = np.split(coefficients(model), 2)
    residual, precision = y - design @ mean, np.exp(-design @ dispersion)
    assert_allclose(model.predict(X), design @ mean, atol=1e-12)
    assert_allclose(residual * precision @ design / len(y), 0, atol=1e-8)
    assert_allclose((residual**2 * precision - 1) @ design / len(y), 0, atol=1e-8)
    variances = np.linalg.inv(design.T * precision @ design).diagonal()
    assert_allclose(model.coef_se_**2, variances[1:])
    X = X.copy()
    X[400_000, 9] = np.inf
    with pytest.raises(ValueError, match="infinity in column 9, first at row 400000"):
        model.fit(X, y)


@pytest.mark.parametrize(
    "params",
    [
        {"family": "gamma", "mean_features": [Spline(0, 6), 1], "dispersion_features": [2]},
        {"family": "normal", "reml": True, "cov_type": "sandwich"},
        {"family": "negative_binomial", "fit_intercept": False},
    ],
    ids=lambda params: params["family"],
)
def test_repeated_rows_in_pieces_equal_weights_in_one(params):
    X, y = simulate(params["family"], n=1000, p=3)
    weighted = Joint(penalty=None, **params).fit(X, y, sample_weight=np.full(1000, 135))
    repeated = Joint(penalty=None, **params).fit(X.repeat(135, axis=0), y.repeat(135))
    assert_allclose(coefficients(repeated), coefficients(weighted), atol=1e-6)
    assert_allclose(repeated.coef_se_, weighted.coef_se_, rtol=1e-5)


def test_letting_rows_go_changes_nothing(monkeypatch):
    X, y = simulate("inverse_gaussian", n=60, dispersion_slope=3)
    kept = Joint("inverse_gaussian").fit(X, y)
    monkeypatch.setattr(rows, "_MANY_ROWS", 0)
    model = Joint("inverse_gaussian").fit(X, y)
    assert_array_equal(coefficients(model), coefficients(kept))
    np.testing.assert_equal(model.tuning_results_, kept.tuning_results_)
