"""More workers change nothing but the time."""

import os
import subprocess
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
import pytest
from laws import coefficients, simulate
from numpy.testing import assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import families
from dispreg._estimators.sample import read_sample
from dispreg._threads import Team, spread
from dispreg._tuning.workers import Workers


def assert_same_fit(first, second):
    assert_array_equal(coefficients(first), coefficients(second))
    assert_array_equal(first.coef_se_, second.coef_se_)
    np.testing.assert_equal(first.tuning_results_, second.tuning_results_)


@pytest.mark.parametrize("backend", ["threading", "loky"])
@pytest.mark.parametrize("params", [{}, {"refit": False}, {"criterion": "cv", "cv": 2}], ids=str)
def test_n_jobs_changes_nothing(params, backend):
    X, y = simulate("gamma", p=10)
    serial = Joint("gamma", **params).fit(X, y)
    with joblib.parallel_config(backend):
        parallel = Joint("gamma", n_jobs=2, **params).fit(X, y)
    assert_same_fit(parallel, serial)


def test_workers_use_one_blas_thread_and_the_setting_is_restored():
    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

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


@pytest.mark.parametrize(
    ("family", "n", "p", "params"),
    [
        ("normal", 140_000, 4, {}),
        ("normal", 300, 15_000, {}),
        ("tweedie", 9000, 4, {}),
        ("gamma", 500, 10, {"criterion": "cv", "cv": 3}),
    ],
    ids=["long", "wide", "costly", "folds"],
)
def test_n_jobs_changes_nothing_without_a_backend(family, n, p, params):
    X, y = simulate(family, n=n, p=p)
    serial = Joint(family, **params).fit(X, y)
    for n_jobs in (2, 3):
        assert_same_fit(Joint(family, n_jobs=n_jobs, **params).fit(X, y), serial)


def test_threads_share_a_batch_and_pass_on_its_errors():
    both = threading.Barrier(2, timeout=60)

    def meet(item):
        both.wait()
        return 1 / item

    with Team(1) as team, team.joined():
        assert spread(meet, [1, 2, 4, 8]) == [1, 0.5, 0.25, 0.125]
        with pytest.raises(ZeroDivisionError):
            spread(meet, [1, 0])


@dataclass
class Errand:
    """Jobs that last until another process has taken one."""

    caller: int
    marker: Path
    fault: str
    problem: object

    def run(self, index):
        if os.getpid() != self.caller:
            self.marker.touch()
            if self.fault == "dies":
                os._exit(1)
            if self.fault == "raises":
                raise MemoryError
        elif not self.marker.exists():
            time.sleep(0.2)
        return index, os.getpid()


def run_errands(marker, fault):
    problem, workers = read_sample(Joint(), *simulate("normal"), None).problem, Workers(2)
    errand = Errand(os.getpid(), marker, fault, problem)
    with workers.engaged():
        return workers.map("errands", Errand.run, errand, [(index,) for index in range(400)])


@pytest.mark.parametrize("fault", ["none", "dies", "raises"])
def test_a_helper_process_takes_jobs_and_its_failures_lose_none(fault, tmp_path):
    indices, processes = zip(*run_errands(tmp_path / "helped", fault), strict=True)
    assert (tmp_path / "helped").exists()
    assert indices == tuple(range(400))
    assert len(set(processes)) == (2 if fault == "none" else 1)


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
import multiprocessing, os, sys
from pathlib import Path
from test_workers import Joint, run_errands, simulate

def fit():
    Joint(criterion="cv", n_jobs=2).fit(*simulate("normal"))

if __name__ == "__main__" and sys.argv[1] == "child":
    child = multiprocessing.get_context("spawn").Process(target=fit)
    child.start()
    child.join()
    print(child.exitcode)
elif __name__ == "__main__":
    print(len({process for _, process in run_errands(Path("helped"), "none")}), flush=True)
    os._exit(0)
"""


@pytest.mark.skipif(os.name != "posix", reason="a helper watches its parent only there")
@pytest.mark.parametrize(("ending", "printed"), [("child", b"0"), ("abrupt", b"2")])
def test_no_helper_holds_up_or_outlives_its_caller(ending, printed, tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent)}
    # The output ends only when every process that inherited it has.
    command = [sys.executable, "script.py", ending]
    output = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=120)
    assert output.strip() == printed
