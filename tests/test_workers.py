"""More workers change nothing but the time."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest
from distributed import Client
from laws import coefficients, simulate
from numpy.testing import assert_array_equal
from sklearn.base import clone
from threadpoolctl import threadpool_info, threadpool_limits

from dispreg import AutoDispersionRegressor, ModelAverage, RobustDERegressor, _workers, families
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._parallel import map_pieces, row_threads

LAMBDAS = ("lambda_mean", "lambda_dispersion")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def assert_same_fit(first, second):
    assert_array_equal(coefficients(first), coefficients(second))
    assert_array_equal(first.coef_se_, second.coef_se_)
    np.testing.assert_equal(first.tuning_results_, second.tuning_results_)


# This grid has several branches to share out, at a fraction of the cost of the default one.
SHORT_GRID = dict.fromkeys(LAMBDAS, (0.4, 0.15, 0.05))


@pytest.fixture(
    scope="module",
    params=[{}, {"refit": False}, {"criterion": "cv", "cv": 2, **SHORT_GRID}],
    ids=["default", "no refit", "folds"],
)
def serial(request):
    return Joint("gamma", **request.param).fit(*simulate("gamma", p=10))


# From Python 3.12 on, forking beside other threads is warned of.
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["threading", "loky", "multiprocessing", "sequential"])
def test_n_jobs_changes_nothing(serial, backend):
    with joblib.parallel_config(backend):
        parallel = clone(serial).set_params(n_jobs=2).fit(*simulate("gamma", p=10))
    assert_same_fit(parallel, serial)


@pytest.mark.parametrize(
    "model",
    [
        ModelAverage(Joint(), 4, random_state=0),
        ModelAverage(Joint(criterion="cv", cv=2, n_jobs=-1, **SHORT_GRID), 3, random_state=0),
        ModelAverage(RobustDERegressor("normal", penalty="scad"), 3, random_state=0),
        Joint(criterion="cv", cv=2),
        AutoDispersionRegressor(random_state=0),
    ],
    ids=["average", "average of folds", "average of robust fits", "folds", "automatic"],
)
def test_a_dask_cluster_is_sent_the_rows_once(model, monkeypatch):
    X, y = simulate("normal", n=200, p=3)
    wanted = clone(model).fit(X, y).predict(X)
    broadcasts = []
    scatter = Client.scatter

    def recorded_scatter(self, data, **options):
        if options.get("broadcast"):
            broadcasts.append(type(data[0]))
        return scatter(self, data, **options)

    monkeypatch.setattr(Client, "scatter", recorded_scatter)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        Client(processes=False, n_workers=2, threads_per_worker=1, **options),
        joblib.parallel_config("dask"),
    ):
        assert_array_equal(clone(model).set_params(n_jobs=-1).fit(X, y).predict(X), wanted)
    assert len(broadcasts) == 1


def test_workers_use_one_blas_thread_and_the_setting_is_restored():
    seen = []

    class Spy(families.Normal):
        def likelihood_terms(self, y, mu, phi):
            seen.append(blas_threads())
            return super().likelihood_terms(y, mu, phi)

    with threadpool_limits(2):
        before = blas_threads()
        Joint(Spy(), penalty=None, n_jobs=2).fit(*simulate("normal", n=140_000))
        assert blas_threads() == before
    assert set().union(*seen) == {1}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "n", "p", "params"),
    [
        ("normal", 140_000, 4, {}),
        ("normal", 300, 15_000, {}),
        ("tweedie", 9000, 4, {}),
        ("gamma", 300, 4, {"criterion": "cv", "cv": 2}),
    ],
    ids=["long", "wide", "costly", "folds"],
)
def test_n_jobs_changes_nothing_without_a_backend(family, n, p, params):
    X, y = simulate(family, n=n, p=p)
    serial = Joint(family, **params).fit(X, y)
    for n_jobs in (2, 3):
        assert_same_fit(Joint(family, n_jobs=n_jobs, **params).fit(X, y), serial)


def test_threads_share_the_rows_and_pass_on_their_errors():
    both = threading.Barrier(2, timeout=60)

    def meet(item):
        both.wait()
        return 1 / item

    with row_threads(2):
        assert map_pieces(meet, [1, 2, 4, 8]) == [1, 0.5, 0.25, 0.125]
        with pytest.raises(ZeroDivisionError):
            map_pieces(meet, [1, 0])


class Witness(families.Normal):
    """Leaves a file for each process other than the caller's that uses it, and may fail there."""

    def __init__(self, folder=None, caller=None, fails=False):
        self.folder, self.caller, self.fails = folder, caller, fails

    def likelihood_terms(self, y, mu, phi):
        if os.getpid() != self.caller:
            (self.folder / f"{os.getpid()} {max(blas_threads())}").touch()
            if self.fails:
                raise MemoryError("in a worker")
        return super().likelihood_terms(y, mu, phi)


@pytest.mark.slow
@pytest.mark.parametrize(
    "params",
    [{"criterion": "cv", "cv": 2}, dict.fromkeys(LAMBDAS, np.geomspace(0.5, 0.02, 25))],
    ids=["folds", "grid"],
)
def test_jobs_run_in_worker_processes_whose_errors_are_raised(params, tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "_SHORT_SECONDS", 1e-3)
    X, y = simulate("normal", n=100, p=3)
    with pytest.raises(MemoryError, match="in a worker"):
        Joint(Witness(tmp_path, os.getpid(), True), n_jobs=2, **params).fit(X, y)
    assert {path.name.split()[1] for path in tmp_path.iterdir()} == {"1"}


def test_a_small_fit_starts_no_worker(tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "_SHORT_SECONDS", 60)
    Joint(Witness(tmp_path, os.getpid()), n_jobs=2).fit(*simulate("normal"))
    assert not list(tmp_path.iterdir())


def test_overlapping_fits_give_the_blas_threads_back():
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def fit(arrived, proceed):
        class Paced(families.Normal):
            def likelihood_terms(self, y, mu, phi):
                arrived.set()
                assert proceed.wait(60)
                return super().likelihood_terms(y, mu, phi)

        Joint(Paced(), penalty=None).fit(*simulate("normal"))

    def limit():
        with threadpool_limits(3, "blas"):
            return blas_threads()

    def in_a_passing_thread(call, *args):
        """It ends, and so does not keep control of the limits."""
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(call, *args).result()

    before = max(blas_threads())
    in_a_passing_thread(threadpool_limits, 2, "blas")
    try:
        with ThreadPoolExecutor(2) as pool:
            first = pool.submit(fit, first_in, second_in)
            assert first_in.wait(60)
            second = pool.submit(fit, second_in, first_out)
            first.result()
            first_out.set()
            second.result()
            assert blas_threads() == {2}
            assert in_a_passing_thread(limit) == {3}
    finally:
        in_a_passing_thread(threadpool_limits, before, "blas")


@pytest.mark.slow
def test_a_family_that_cannot_be_pickled_is_fitted_by_the_caller():
    lock = threading.Lock()

    class Locked(families.Normal):
        def likelihood_terms(self, y, mu, phi):
            with lock:
                return super().likelihood_terms(y, mu, phi)

    X, y = simulate("normal")
    params = {"criterion": "cv", "cv": 2}
    assert_same_fit(Joint(Locked(), n_jobs=2, **params).fit(X, y), Joint(**params).fit(X, y))


SCRIPT = """
import multiprocessing
from laws import simulate
from dispreg import JointMeanDispersionRegressor

def fit():
    JointMeanDispersionRegressor(criterion="cv", cv=2, n_jobs=2).fit(*simulate("normal"))

if __name__ == "__main__":
    child = multiprocessing.get_context("spawn").Process(target=fit)
    child.start()
    child.join()
    print(child.exitcode)
"""


@pytest.mark.slow
def test_no_worker_holds_up_a_child_process(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "script.py"]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=120)
    assert output.strip() == b"0"
