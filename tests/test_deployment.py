import os
import pickle
import pkgutil
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import joblib
import numpy as np
import pytest
import saved_models
import skops.io
from distributed import Client, LocalCluster
from laws import coefficients, simulate
from numpy.testing import assert_allclose, assert_array_equal
from saved_models import NEW, claims, outputs

import dispreg
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import ModelWarning, families


@pytest.fixture(scope="module", params=saved_models.models())
def fitted(request):
    model = saved_models.models()[request.param]
    if request.param == "joint":
        model.set_params(lambda_mean=[0.1, 0.2], lambda_dispersion=0.1)
    if request.param != "terms":
        return model.fit(*claims())
    with pytest.warns(ModelWarning, match=r"s\(age\) is monotone"):
        return model.fit(*claims())


@pytest.mark.slow
@pytest.mark.filterwarnings(r"ignore:The term s\(age\) is monotone")
def test_a_pickle_does_not_grow_with_the_sample(fitted):
    size = len(pickle.dumps(fitted))
    larger = type(fitted)(**fitted.get_params(deep=False)).fit(*claims(n=6000))
    assert len(pickle.dumps(larger)) < 1.2 * size < 100_000


@pytest.mark.slow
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
    # skops names a class by the module that defines it.
    for cls in map(pkgutil.resolve_name, types):
        module = families if cls.__name__ in families.__all__ else dispreg
        assert cls.__name__ in module.__all__
        assert getattr(module, cls.__name__) is cls
    assert_array_equal(outputs(skops.io.loads(data, trusted=types)), outputs(fitted))


def test_threads_may_predict_at_once(fitted):
    X, _ = claims(n=40, seed=1)
    with ThreadPoolExecutor(4) as pool:
        rows = list(pool.map(lambda row: fitted.predict(X.iloc[[row]]), range(40)))
    assert_allclose(np.concatenate(rows), fitted.predict(X), rtol=1e-13)


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
@pytest.mark.parametrize(("n_jobs", "backend"), [(1, None), (2, None), (2, "threading")])
def test_an_interrupted_fit_stops_its_workers_and_keeps_the_old_model(
    n_jobs, backend, request, tmp_path
):
    if backend:
        request.addfinalizer(joblib.parallel_config(backend).unregister)
    # A test run that was started in the background inherits a SIGINT that is ignored.
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    calls, main, process = [], threading.get_ident(), os.getpid()
    (unsent := tmp_path / "unsent").touch()

    def interrupt_once():
        with suppress(FileNotFoundError):
            unsent.unlink()
            if os.getpid() == process:
                signal.pthread_kill(main, signal.SIGINT)
            else:
                os.kill(process, signal.SIGINT)

    class Interrupting(families.Normal):
        def likelihood_terms(self, y, mu, phi):
            calls.append(None)
            # On a slow machine, the jobs move to other processes before the 600th call.
            if len(calls) == 600 or os.getpid() != process:
                interrupt_once()
            return super().likelihood_terms(y, mu, phi)

    X, y = simulate("normal", p=30)
    model = Joint().fit(X, y)
    before, threads = model.predict(X), set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        model.set_params(family=Interrupting(), criterion="cv", n_jobs=n_jobs).fit(X[:, :25], 2 * y)
    at_interrupt = len(calls)
    for thread in set(threading.enumerate()) - threads:
        if not thread.name.startswith(("ExecutorManager", "QueueFeeder")):  # loky keeps these
            thread.join(30)
    assert len(calls) < at_interrupt + 50
    assert_array_equal(model.predict(X), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_dask_cluster_gives_the_local_result_and_gets_the_data_once():
    X, y = simulate("gamma")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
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
