"""Large problems, and the gain from a second worker. Each case has a process of its own."""

import json
import sys
import time

import numpy as np
from common import publish
from joblib import Parallel, delayed
from processes import forget_peak_memory, in_new_process, memory
from scipy import sparse

from dispreg import JointMeanDispersionRegressor

GRID = np.geomspace(0.5, 0.02, 20)
# The shape of X, with the share of it that is stored if it is sparse, and the parameters.
LARGE = {
    "100,000 x 20, no penalty": ((10**5, 20), {"penalty": None}),
    "1,000,000 x 20, no penalty": ((10**6, 20), {"penalty": None}),
    "10,000,000 x 20, no penalty": ((10**7, 20), {"penalty": None}),
    "100,000 x 100": ((10**5, 100), {}),
    "1,000,000 x 100": ((10**6, 100), {}),
    "500 x 20,000": ((500, 20_000), {}),
    "200,000 x 5,000, 0.2% stored": ((200_000, 5000, 0.002), {}),
}
JOBS = {
    "200 x 20": ((200, 20), {}),
    "200 x 20, no penalty": ((200, 20), {"penalty": None}),
    "2,000 x 50, cross-validation": ((2000, 50), {"criterion": "cv"}),
    "3,000 x 100, a 20 x 20 grid": ((3000, 100), {"lambda_mean": GRID, "lambda_dispersion": GRID}),
    "20,000 x 2,000": ((20_000, 2000), {}),
    "250,000 x 100": ((250_000, 100), {}),
    "500 x 50,000": ((500, 50_000), {}),
}
LEAST_ROUNDS, LEAST_SECONDS = 5, 5


def sample(n, p, density=None):
    """The first five columns make the mean, and the next three the dispersion."""
    rng = np.random.default_rng(0)
    if density is None:
        X = rng.standard_normal((n, p))
    else:
        options = {"format": "csc", "rng": rng, "data_sampler": rng.standard_normal}
        X = sparse.random_array((n, p), density=density, **options)
    mean, log_variance = X[:, :5] @ [2, -2, 1.5, -1, 1], X[:, 5:8] @ [0.8, -0.8, 0.6]
    return X, rng.normal(mean, np.exp(log_variance / 2))


def seconds(model, X, y):
    start = time.perf_counter()
    model.fit(X, y)
    return time.perf_counter() - start


def measure_large(shape, params):
    (X, y), model = sample(*shape), JointMeanDispersionRegressor(**params)
    size = X.data.nbytes + X.indices.nbytes if sparse.issparse(X) else X.nbytes
    forget_peak_memory()
    before, times = memory("VmRSS"), [seconds(model, X, y)]
    extra = memory("VmHWM") - before
    while len(times) < 3 or sum(times) < 2 * LEAST_SECONDS:
        times.append(seconds(model, X, y))
    truth = [np.isin(np.arange(shape[1]), own) for own in (range(5), range(5, 8))]
    wrong = np.sum(np.not_equal([model.mean_support_, model.dispersion_support_], truth))
    assert model.converged_
    return {
        "seconds": f"{np.median(times):.3g}",
        "extra MB": f"{extra / 2**20:.0f}",
        "in copies of X": f"{extra / size:.2f}",
        "wrong choices": "" if model.penalty is None else str(wrong),
    }


def measure_workers(shape, params):
    data = sample(*shape)
    one, two = (JointMeanDispersionRegressor(n_jobs=n_jobs, **params) for n_jobs in (1, 2))
    times, start = [], time.monotonic()
    seconds(one, *data)
    first = seconds(two, *data)
    while len(times) < LEAST_ROUNDS or time.monotonic() - start < LEAST_SECONDS:
        times.append([seconds(model, *data) for model in (one, two)])
    alone = np.median(np.array(times)[:, 0])
    row = {
        "seconds with one": f"{alone:.2g}",
        "speed-up": f"{np.median([a / b for a, b in times]):.2f}",
        "at the first call": f"{alone / first:.2f}",
        "two separate fits": "",
    }
    if alone > 1:
        side_by_side = Parallel(2, max_nbytes=None)(delayed(fit_often)(shape, params) for _ in "ab")
        row["two separate fits"] = f"{2 * alone / np.median(side_by_side):.2f}"
    return row


def fit_often(shape, params):
    data = sample(*shape)
    return [seconds(JointMeanDispersionRegressor(**params), *data) for _ in range(3)]


TABLES = {"scale": (measure_large, LARGE), "workers": (measure_workers, JOBS)}

if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure, cases = TABLES[sys.argv[1]]
        print(json.dumps(measure(*cases[sys.argv[2]])))
    else:
        for table in sys.argv[1:] or TABLES:
            names = TABLES[table][1]
            publish(table, [{"X": name} | in_new_process(__file__, table, name) for name in names])
