"""A model saved by any release opens whole."""

import inspect
import io
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import saved_catalogue
import saved_features
import saved_models
import skops.io
from numpy.testing import assert_allclose
from saved_models import claims_for, outputs
from sklearn.base import clone

import dispreg
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, families, metrics, plotting
from dispreg._persistence import versioned

SAVED = sorted(saved_models.FOLDER.glob("*.pickle"))
CATALOGUE = saved_catalogue.models()
FEATURES = sorted(saved_features.FOLDER.glob("*.pickle"))
LOADER = "dispreg._estimators.persistence.restore"


def read(name):
    return (saved_catalogue.FOLDER / name).read_bytes()


@pytest.fixture(scope="module", params=range(1, versioned.FORMAT + 1))
def number(request):
    return request.param


@pytest.fixture(scope="module")
def released(number):
    """The catalogue's models as a format's release saved them, and what it said of them."""
    return pickle.loads(read(f"models-{number}.pickle")), json.loads(
        read(f"expected-{number}.json")
    )


def in_one_layout(words):
    """A summary's words, the same whether whole terms are tested in sentences or in a table.

    The releases that wrote sentences did not name the reference level.
    """
    text = " ".join(words).replace(" Reference levels group north", "")
    text = re.sub(
        "effective degrees of freedom smoothing( value)?|term df( value)? smoothing", "SMOOTH", text
    )
    text = text.replace("group coefficients value", "group").replace("term df value group", "group")
    return text.split()


def assert_behaves(model, name, expected, number):
    found = saved_catalogue.behaviour(model, CATALOGUE[name][1])
    assert found.keys() == expected[name].keys()
    words = in_one_layout(found.pop("words"))
    before = in_one_layout(expected[name]["words"])
    assert words[: len(before)] == before
    # The note on selection has gained a sentence in each release.
    assert words[len(before) :][:1] in ([], ["ModelAverage"], ["So"])
    if "p_value" in found and number == 1:
        # That release tested a term of several coefficients by a ratio that rejects too often.
        tests = model.drop_terms(*saved_catalogue.data(CATALOGUE[name][1]))
        is_single = [len(each) == 0 for each in model.terms_["strengths"][model.terms_["kept"]]]
        is_single &= np.isclose(tests["df"], 1)
        found["p_value"] = np.where(is_single, found["p_value"], expected[name]["p_value"])
    for key, values in found.items():
        assert_allclose(values, expected[name][key], rtol=1e-5, atol=1e-6, err_msg=key)


@pytest.mark.parametrize("name", CATALOGUE)
def test_every_kind_of_model_opens_whole_and_can_be_saved_again(released, name, number):
    model, (X, y) = released[0][name], saved_catalogue.data(CATALOGUE[name][1])
    assert_behaves(model, name, released[1], number)
    assert_behaves(pickle.loads(pickle.dumps(model)), name, released[1], number)
    assert model.get_params(deep=False).keys() == type(model)().get_params().keys()
    assert plotting.CoefficientDisplay.from_estimator(model).figure_.axes
    assert plotting.PredictionBandDisplay.from_estimator(model, X, y).interval.shape == (150, 2)
    if getattr(model, "penalty", "smooth") is not None:
        assert plotting.CoefficientPathDisplay.from_estimator(model).traces


def test_an_unfitted_model_and_a_skops_file_open(released, number):
    defaults = {}
    if number < 3:
        defaults = {"criterion": "ebic", "cov_type": "expected", "smoothing": "reml"}
    assert released[0]["unfitted"].get_params() == Joint(tol=1e-3, **defaults).get_params()
    data = read(f"models-{number}.skops")
    models = skops.io.loads(data, trusted=skops.io.get_untrusted_types(data=data))
    assert len(models) == 2
    for name, model in models.items():
        assert_behaves(model, name, released[1], number)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_a_search_opens_with_its_scorer(released, number):
    search, (X, y) = pickle.loads(read(f"search-{number}.pickle")), saved_catalogue.data("gamma")
    model = search.best_estimator_[-1]
    assert_allclose(model.predict_interval(X[:3]), released[1]["search"])
    assert search.scorer_(model, X, y) == pytest.approx(model.log_likelihood_ / 150)


def test_a_pickle_names_one_loader_and_public_classes(released):
    names = set()

    class Recorder(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    search = saved_catalogue.search().fit(*saved_catalogue.data("gamma"))
    newest = [pickle.loads(path.read_bytes()) for path in SAVED + FEATURES]
    Recorder(io.BytesIO(pickle.dumps([released[0], search, *newest]))).load()
    modules = dispreg, families, metrics, dispreg.penalties
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert {name for name in names if name.startswith("dispreg")} - public == {LOADER}


def test_every_format_has_its_fixtures():
    since, last = saved_models.SINCE, versioned.FORMAT
    assert {path.stem for path in SAVED} == {
        f"{n}-{f}" for n in saved_models.models() for f in range(since.get(n, 1), last + 1)
    }


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_a_model_predicts_from_unaligned_memory_as_dask_may_deliver_it(path):
    model, buffers = pickle.loads(path.read_bytes()), []
    data = pickle.dumps(model, protocol=5, buffer_callback=buffers.append)
    shifted = [memoryview(b"\0" + bytes(each.raw()))[1:] for each in buffers]
    assert_allclose(outputs(pickle.loads(data, buffers=shifted)), outputs(model))


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_saved_models_keep_opening(path):
    model = pickle.loads(path.read_bytes())
    assert_allclose(outputs(model), json.loads(path.with_suffix(".json").read_text()), 1e-8, 1e-12)
    assert "region[süd]" in model.coef_names_
    # The automatic model sums a category up in one line, and has three curves in each part.
    line, n_curves = ("\n  region  ", 6) if path.stem.startswith("auto") else ("region[süd]", 2)
    assert line in str(model.summary())
    assert model.get_params().keys() == clone(model).get_params().keys()
    assert plotting.SplineDisplay.from_estimator(model).ax_.size == n_curves
    if isinstance(model, dispreg.ModelAverage):
        assert model.terms_["inclusion"].max() == 1
    else:
        assert model.feature_importances_.sum() == pytest.approx(1)
        assert np.isfinite(model.drop_terms(*claims_for(model))["bic_change"]).all()
    assert len(plotting.TermsDisplay.from_estimator(model).effects) == model.terms_["kept"].sum()
    data = skops.io.dumps(model)
    again = skops.io.loads(data, trusted=skops.io.get_untrusted_types(data=data))
    assert_allclose(outputs(again), outputs(model))


@pytest.mark.parametrize("path", FEATURES, ids=lambda path: path.stem)
def test_formulas_dates_ceilings_groups_and_trees_keep_opening(path):
    models = pickle.loads(path.read_bytes())
    data = skops.io.dumps(models)
    again = skops.io.loads(data, trusted=skops.io.get_untrusted_types(data=data))
    for name, expected in json.loads(path.with_suffix(".json").read_text()).items():
        assert_allclose(saved_features.outputs(models[name]), expected, 1e-7, 1e-10)
        assert_allclose(saved_features.outputs(again[name]), expected, 1e-7, 1e-10)
    assert "Boosted trees explain" in str(models["trees"].summary())
    assert isinstance(models["ceiling"].family_, families.Rescaled)


def test_an_older_format_is_migrated_and_a_newer_one_refused(monkeypatch):
    older = pickle.dumps(Joint(tol=1e-3))
    with monkeypatch.context() as patch:
        patch.setitem(versioned.MIGRATIONS, versioned.FORMAT, lambda state: state | {"added": 1})
        patch.setattr(versioned, "FORMAT", versioned.FORMAT + 1)
        migrated = pickle.loads(older)
        assert (migrated.added, migrated.tol) == (1, 1e-3)
        newer = pickle.dumps(Joint(families.Gamma()), protocol=2).replace(b"Gamma", b"Novel")
    with pytest.raises(ValueError, match="Upgrade dispreg"):
        pickle.loads(newer)


def test_models_that_format_1_got_wrong_are_mended_or_say_so():
    """Both were saved by release 58acd88, after fitting 300 rows of the columns a, b and w."""
    folder, new = (
        saved_models.FOLDER / "corrected",
        pd.DataFrame([[0.5, -0.5, 2]], columns=[*"abw"]),
    )
    named = pickle.loads((folder / "numpy_names-1.pickle").read_bytes())
    assert_allclose(named.predict(new), named.intercept_ + new.to_numpy() @ named.coef_)
    with pytest.raises(ValueError, match="same order"):
        named.predict(new.iloc[:, ::-1])
    with pytest.warns(ModelWarning, match="var_weights the wrong variance"):
        counts = pickle.loads((folder / "weighted_counts-1.pickle").read_bytes())
    assert_allclose(np.log(counts.predict(new)), counts.intercept_ + new.to_numpy() @ counts.coef_)


@pytest.mark.parametrize(
    ("saved", "parameter"),
    [
        (Joint(tol=1e-3), "tol"),
        (families.StudentT(7), "df"),
        (dispreg.penalties.SCAD(5), "a"),
        (metrics.Scorer("crps", parameter_uncertainty=True), "parameter_uncertainty"),
        (dispreg.Spline("x", 7), "n_basis"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_parameter_that_is_newer_than_the_pickle_gets_its_default(saved, parameter):
    del vars(saved)[parameter]
    default = inspect.signature(type(saved)).parameters[parameter].default
    assert getattr(pickle.loads(pickle.dumps(saved)), parameter) == default
