import json
import os
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
import saved_models
import skops.io
from distributed import Client, LocalCluster
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal
from saved_models import NEW, claims, outputs

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, families, plotting
from dispreg._estimators import persistence

SAVED = sorted(saved_models.FOLDER.glob("*.pickle"))


@pytest.fixture(scope="module", params=saved_models.models())
def fitted(request):
    model = saved_models.models()[request.param]
    if request.param == "joint":
        model.set_params(lambda_mean=[0.1, 0.2], lambda_dispersion=0.1)
    return model.fit(*claims())


def test_every_format_has_its_fixtures():
    formats = range(1, persistence.FORMAT + 1)
    assert {path.stem for path in SAVED} == {
        f"{n}-{f}" for n in saved_models.models() for f in formats
    }


@pytest.mark.parametrize("path", SAVED, ids=lambda path: path.stem)
def test_saved_models_keep_opening(path):
    model = pickle.loads(path.read_bytes())
    assert_allclose(outputs(model), json.loads(path.with_suffix(".json").read_text()), 1e-8, 1e-12)
    assert model.feature_importances_.sum() == pytest.approx(1)
    assert "region[süd]" in str(model.summary())
    assert model.get_params().keys() == type(model)().get_params().keys()
    assert plotting.SplineDisplay.from_estimator(model).ax_.size == 2
    assert np.isfinite(model.drop_terms(*claims())["bic_change"]).all()


def test_a_pickle_does_not_grow_with_the_sample(fitted):
    size = len(pickle.dumps(fitted))
    larger = type(fitted)(**fitted.get_params(deep=False)).fit(*claims(n=6000))
    assert len(pickle.dumps(larger)) < 1.2 * size < 100_000


def test_a_fresh_process_predicts_and_summarises(fitted, tmp_path):
    joblib.dump((fitted, NEW), tmp_path / "model")
    script = "import joblib; m, X = joblib.load('model'); print(m.predict_interval(X), m.summary())"
    printed = subprocess.check_output(
        [sys.executable, "-X", "utf8", "-c", script], cwd=tmp_path, encoding="utf8"
    )
    assert printed == f"{fitted.predict_interval(NEW)} {fitted.summary()}\n"


def test_skops_round_trip(fitted):
    data = skops.io.dumps(fitted)
    types = skops.io.get_untrusted_types(data=data)
    assert all(name.startswith("dispreg.") for name in types)
    assert_array_equal(outputs(skops.io.loads(data, trusted=types)), outputs(fitted))


def test_an_older_format_is_migrated_and_a_newer_one_refused(monkeypatch):
    older = pickle.dumps(Joint(tol=1e-3))
    with monkeypatch.context() as patch:
        patch.setitem(
            persistence.MIGRATIONS, persistence.FORMAT, lambda state: state | {"added": 1}
        )
        patch.setattr(persistence, "FORMAT", persistence.FORMAT + 1)
        migrated = pickle.loads(older)
        assert (migrated.added, migrated.tol) == (1, 1e-3)
        newer = pickle.dumps(Joint(families.Gamma()), protocol=2).replace(b"Gamma", b"Novel")
    with pytest.raises(ValueError, match="Upgrade dispreg"):
        pickle.loads(newer)


def test_threads_may_predict_at_once(fitted):
    X, _ = claims(n=40, seed=1)
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: fitted.predict(X.iloc[[row]]), range(40)))
    assert_allclose(np.concatenate(rows), fitted.predict(X), rtol=1e-13)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(("n_jobs", "backend"), [(1, None), (2, None), (2, "threading")])
def test_an_interrupted_fit_stops_its_workers_and_keeps_the_old_model(n_jobs, backend, request):
    if backend:
        request.addfinalizer(joblib.parallel_config(backend).unregister)
    # A test run that was started in the background inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls, main, process = [], threading.get_ident(), os.getpid()

    class Interrupting(families.Normal):
        def likelihood_terms(self, y, mu, phi):
            calls.append(None)
            if len(calls) == 600 and os.getpid() == process:
                signal.pthread_kill(main, signal.SIGINT)
            return super().likelihood_terms(y, mu, phi)

    X, y = simulate("normal", p=30)
    model = Joint().fit(X, y)
    before, threads = model.predict(X), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        model.set_params(family=Interrupting(), criterion="cv", n_jobs=n_jobs).fit(X[:, :25], 2 * y)
    at_interrupt = len(calls)
    for thread in set(threading.enumerate()) - threads:
        thread.join(30)
    assert len(calls) < at_interrupt + 50
    assert_array_equal(model.predict(X), before)


@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_local_result_and_gets_the_data_once():
    X, y = simulate("gamma")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        sent, scatter = [], client.scatter

        def counting(data, **options):
            sent.append(options.get("broadcast"))
            return scatter(data, **options)

        client.scatter = counting
        for params in ({}, {"criterion": "cv", "cv": 2}):
            sent.clear()
            with joblib.parallel_config("dask"):
                remote = Joint("gamma", n_jobs=-1, **params).fit(X, y)
            local = Joint("gamma", **params).fit(X, y)
            assert_array_equal(coefficients(remote), coefficients(local))
            np.testing.assert_equal(remote.tuning_results_, local.tuning_results_)
            assert sent.count(True) == 1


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
