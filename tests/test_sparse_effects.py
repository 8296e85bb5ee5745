"""The sparse factor of random effects, against dense NumPy and closed forms."""

import pickle
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RandomEffect
from dispreg._linalg import effects
from dispreg._linalg.band import Band, SelectionMatrix
from dispreg._linalg.effects import BlockInverse, EffectsDesign, SparseInverse


def design_of(codes, sizes, rng):
    """An intercept and a slope for each grouping column. A third of the slopes' values are 0."""
    bands = []
    for levels, size in zip(codes, sizes, strict=True):
        slope = rng.normal(size=levels.size) * (rng.uniform(size=levels.size) > 1 / 3)
        for values in (np.ones(levels.size), slope):
            mixing = SelectionMatrix.identity(size)
            bands.append(Band(levels.astype(np.intc), values[:, None], mixing))
    return EffectsDesign(tuple(bands), tuple(np.repeat(range(len(codes)), 2).tolist()))


ROWS = np.arange(600)
LAYOUTS = {
    "nested": [ROWS // 3, ROWS // 12, ROWS // 60],
    "thinly crossed": [ROWS // 3, np.random.default_rng(0).integers(0, 120, 600)],
    "nested, and crossed with two levels": [ROWS // 3, ROWS // 12, ROWS % 2],
}


@pytest.mark.parametrize("codes", LAYOUTS.values(), ids=LAYOUTS)
def test_the_sparse_inverse_is_numpys(codes, monkeypatch):
    monkeypatch.setattr(effects, "MOST_DENSE_EFFECTS", 0)
    rng = np.random.default_rng(1)
    # The last level of each column has no rows.
    sizes = [levels.max() + 2 for levels in codes]
    design = design_of(codes, sizes, rng)
    weight = rng.exponential(size=600) * (ROWS % 7 > 0)
    precision = rng.uniform(0.1, 2, len(design.bands))
    Z = design.matrix.toarray()
    information = Z.T * weight @ Z + np.diag(precision[design.term_of])
    expected = np.linalg.inv(information)

    inverse = design.inverse(weight, precision)
    assert isinstance(inverse, SparseInverse)
    assert inverse.log_determinant == pytest.approx(np.linalg.slogdet(information)[1], 1e-12)
    for shape in [(), (0,), (3,)]:
        right = rng.normal(size=(len(expected), *shape))
        assert_allclose(inverse.solve(right), expected @ right, atol=1e-10)
    # The second design joins levels that no training row joins.
    for rows in [design, design_of([rng.integers(0, size, 80) for size in sizes], sizes, rng)]:
        diagonal, variances = inverse.variances(rows)
        dense = rows.matrix.toarray()
        assert_allclose(diagonal, expected.diagonal(), rtol=1e-10)
        assert_allclose(variances, np.sum(dense @ expected * dense, axis=1), rtol=1e-10)
    assert design.inverse(np.where(ROWS == 5, np.nan, weight), precision) is None


def test_an_indefinite_matrix_with_a_positive_diagonal_has_no_inverse():
    design = design_of([ROWS // 2, ROWS // 6], [300, 100], np.random.default_rng(0))
    design = design.take([True, False, True, False])
    design = replace(design, bands=(*design.bands, design.bands[1]), groups=(0, 1, 1))
    assert isinstance(design.inverse(np.ones(600), np.full(3, 0.1)), SparseInverse)
    assert design.inverse(np.ones(600), np.full(3, -0.1)) is None


def test_a_pattern_is_shared_only_by_designs_with_the_same_levels():
    rng = np.random.default_rng(0)
    codes = [ROWS // 2, ROWS // 6]
    design = design_of(codes, [300, 100], rng)
    assert design.factor_pattern is not None
    same_levels = replace(design, bands=design_of(codes, [300, 100], rng).bands)
    assert same_levels.factor_pattern is design.factor_pattern
    shifted = replace(design, bands=design_of([codes[0], 99 - codes[1]], [300, 100], rng).bands)
    assert shifted.factor_pattern is not design.factor_pattern


def test_a_widely_crossed_design_stays_dense_or_is_refused(monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.integers(0, 300, 3000), "b": rng.integers(0, 200, 3000)})
    design = design_of(X.to_numpy().T, [300, 200], rng)
    assert isinstance(design.inverse(np.ones(3000), np.ones(4)), BlockInverse)
    monkeypatch.setattr(effects, "MOST_DENSE_EFFECTS", 150)
    monkeypatch.setattr(effects, "MOST_FILL", 5000)
    model = Joint(mean_features=[RandomEffect("a"), RandomEffect("b")])
    with pytest.raises(ValueError, match=r"re\(a\), re\(b\) have 200 levels beside.*crossed"):
        model.fit(X, rng.normal(size=3000))


def nested(n_schools):
    """Each school has 3 classes of 2 pupils, who have 2 rows each."""
    rng = np.random.default_rng(0)
    pupil = np.arange(12 * n_schools) // 2
    X = pd.DataFrame({"pupil": pupil, "class": pupil // 2, "school": pupil // 6})
    y = rng.normal(size=pupil.size) + sum(rng.normal(size=pupil.size)[X[name]] for name in X)
    terms = list(map(RandomEffect, X))
    return X, y, Joint(penalty=None, mean_features=terms, dispersion_features=[])


def test_a_sparse_fit_and_its_pickle_predict_as_the_dense_fit(monkeypatch):
    X, y, model = nested(60)
    saved = pickle.loads(pickle.dumps(model.fit(X, y)))
    assert isinstance(saved._model.effects[0].inverse, SparseInverse)
    monkeypatch.setattr(effects, "_FEW_TRAILING_EFFECTS", 1000)
    assert isinstance(model.fit(X, y)._model.effects[0].inverse, BlockInverse)
    moved = X.assign(school=X.school[::-1].to_numpy())
    for rows in (X, moved):
        assert_allclose(
            saved.predict_mean_interval(rows), model.predict_mean_interval(rows), atol=1e-6
        )


@pytest.mark.slow
def test_many_nested_levels_give_the_analysis_of_variance_in_linear_memory():
    sizes = []
    for n_schools in (350, 1400):
        X, y, model = nested(n_schools)
        tracemalloc.start()
        model.fit(X, y).predict_mean_interval(X)
        sizes.append((tracemalloc.get_traced_memory()[1], len(pickle.dumps(model))))
        tracemalloc.stop()
    assert (np.divide(*sizes[::-1]) < 4.5).all()
    layers = y.reshape(-1, 3, 2, 2)
    mean_squares = [
        layers.var(axis=3, ddof=1).mean(),
        2 * layers.mean(axis=3).var(axis=2, ddof=1).mean(),
        4 * layers.mean(axis=(2, 3)).var(axis=1, ddof=1).mean(),
        12 * layers.mean(axis=(1, 2, 3)).var(ddof=1),
    ]
    deviations = [model.random_effect_sd_["mean"][name] for name in X]
    assert_allclose(deviations, np.sqrt(np.diff(mean_squares) / [2, 4, 12]), rtol=1e-3)
