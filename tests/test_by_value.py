"""Terms with few distinct values are summed by value, and give the dense products."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, make_interp_spline

from dispreg import JointMeanDispersionRegressor, Spline
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._linalg.dense import DenseColumns
from dispreg._linalg.matrix import DesignMatrix
from dispreg.families import _tweedie

# This is no multiple of the kernels' block of rows.
N_ROWS = 2003


def spline_basis(x, degree=3):
    knots = np.arange(-degree, 6 + degree) / 5
    return BSpline.design_matrix(x, knots, degree)


def design_and_columns(rng):
    """Return a design with every kind of band, and its columns as SciPy and NumPy give them."""
    single = np.vstack([np.ones(N_ROWS), rng.normal(size=(2, N_ROWS))])
    columns = [single.T]
    bands = []
    for n_values, degree in [(30, 3), (7, 1), (N_ROWS, 3), (N_ROWS, 2)]:
        basis = spline_basis(rng.choice(rng.uniform(size=n_values), N_ROWS), degree)
        mixing = rng.normal(size=(basis.shape[1], 4))
        bands.append(Band.of(basis.tocoo()).mixed(mixing))
        columns.append(basis @ mixing)
    for entries in (np.ones((N_ROWS, 1)), rng.normal(size=(N_ROWS, 1))):
        codes = rng.integers(0, 6, N_ROWS).astype(np.intc)
        scale = rng.uniform(1, 2, 5)
        bands.append(Band(codes, entries, SelectionMatrix(np.arange(1, 6), scale, 6)))
        columns.append(np.eye(6)[codes, 1:] * scale * entries)
    return DesignMatrix(DenseColumns(single), True, tuple(bands)).by_value(), np.hstack(columns)


@pytest.mark.parametrize("subset", ["all", "rows", "columns", "pickled"])
def test_products_are_the_dense_ones(subset):
    rng = np.random.default_rng(0)
    design, dense = design_and_columns(rng)
    right, dense_right = design_and_columns(rng)
    assert [band.is_by_value for band in design.bands] == [True, True, False, False, True, False]
    if subset == "rows":
        rows = rng.choice(N_ROWS, 1501)
        design = design.take_rows(rows)
        dense = dense[rows]
        right = right.take_rows(rows)
        dense_right = dense_right[rows]
    elif subset == "columns":
        chosen = np.r_[0, 2, 4:7, 11:15, 20:26]
        design = design.take(chosen)
        dense = dense[:, chosen]
    elif subset == "pickled":
        design = pickle.loads(pickle.dumps(design))
    score, weight = rng.normal(size=(2, len(dense)))
    coef = rng.normal(size=design.size)
    gram = dense.T * weight @ dense

    assert_allclose(design.dense(slice(None)), dense.T, atol=1e-12)
    assert_allclose(design.predict(coef), dense @ coef, atol=1e-12)
    assert_allclose(design.cross(design, weight), gram, atol=1e-10)
    assert_allclose(design.cross(right, weight), dense.T * weight @ dense_right, atol=1e-10)
    table, *band_grams = design.sums(score[None], weight[None])[0]
    assert_allclose(table, [score @ dense, weight @ dense, gram.diagonal()], atol=1e-10)
    for span, band_gram in zip(design.spans, band_grams, strict=True):
        matrix = np.diag(band_gram) if band_gram.ndim == 1 else band_gram
        assert_allclose(matrix, gram[span, span], atol=1e-10)


def test_values_that_differ_in_the_last_bit_stay_apart():
    x = np.resize([0.3, np.nextafter(0.3, 1), 0.7], N_ROWS)

    def powers(values):
        return Band.of(np.column_stack([values, values**2]))

    band = Band.evaluated(powers, x).by_value()
    assert len(band.mixing) == 3
    assert_array_equal(band.dense, [x, x**2])


def fit_tariff(n_rows, **params):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"age": rng.integers(18, 70, n_rows) * 1.0, "x": rng.uniform(size=n_rows)})
    X["region"] = pd.Categorical(rng.integers(0, 8, n_rows))
    X["exposure"] = rng.uniform(0.5, 1, n_rows)
    phi = np.exp(X.age / 50 - 2) / X.exposure
    y = rng.gamma(1 / phi, phi * np.exp(np.sin(X.age / 10) + X.x**2 + X.region.cat.codes / 10))
    X.loc[::50, "age"] = np.nan
    model = JointMeanDispersionRegressor(
        "gamma",
        penalty=None,
        missing="indicator",
        var_weights="exposure",
        mean_features=[Spline("age", 8), Spline("x", 6), "region"],
        dispersion_features=[Spline("age", 6)],
        **params,
    ).fit(X, y, sample_weight=rng.integers(1, 3, n_rows))
    return np.array([model.predict(X), model.predict_dispersion(X)])


def test_a_fit_is_the_same_as_by_row(monkeypatch):
    by_value = fit_tariff(3000)
    monkeypatch.setattr(Band, "by_value", lambda band: band)
    assert_allclose(by_value, fit_tariff(3000), rtol=1e-8)


def test_threads_change_no_digit():
    assert_array_equal(fit_tariff(70_000, n_jobs=2), fit_tariff(70_000, n_jobs=1))


def test_the_tweedie_information_is_its_spline():
    rates = np.exp(_tweedie._LOG_RATES)
    scaled = [_tweedie._dispersion_information(rate, 1.0) * (1 + 1 / rate) for rate in rates]
    spline = make_interp_spline(np.log(rates), np.log(scaled), k=5)
    rate = np.geomspace(1e-9, 1e9, 500)
    expected = np.exp(spline(np.log(np.clip(rate, rates[0], rates[-1])))) * rate / (1 + rate)
    assert_allclose(_tweedie._interpolated_information(rate, 1.0), expected, rtol=1e-11)
