"""Large problems, each in its own process, and the gain from a second worker. Needs Linux."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
from common import publish
from scipy import sparse

from dispreg import JointMeanDispersionRegressor

# Rows, columns, the share of entries that are stored, and the penalty.
CASES = {
    "1,000,000 x 20, no penalty": (10**6, 20, 1, None),
    "10,000,000 x 20, no penalty": (10**7, 20, 1, None),
    "100,000 x 100": (10**5, 100, 1, "scad"),
    "1,000,000 x 100": (10**6, 100, 1, "scad"),
    "500 x 20,000": (500, 20_000, 1, "scad"),
    "200,000 x 5,000, 0.2% stored": (200_000, 5000, 0.002, "scad"),
}
# Rows, columns and the criterion.
JOBS = [(200, 20, "ebic"), (500, 20_000, "ebic"), (200_000, 100, "ebic"), (20_000, 50, "cv")]


def sample(n, p, density=1):
    """The first five columns make the mean, and the next three the dispersion."""
    rng = np.random.default_rng(0)
    if density == 1:
        X = rng.standard_normal((n, p))
    else:
        X = sparse.random_array(
            (n, p), density=density, format="csc", rng=rng, data_sampler=rng.standard_normal
        )
    mean, dispersion = (
        X[:, :5] @ np.array([2, -2, 1.5, -1, 1]),
        X[:, 5:8] @ np.array([0.8, -0.8, 0.6]),
    )
    return X, rng.normal(mean, np.exp(dispersion / 2))


def memory(field):
    return 1024 * int(Path("/proc/self/status").read_text().split(f"{field}:")[1].split()[0])


def timed(X, y, **params):
    start = time.perf_counter()
    model = JointMeanDispersionRegressor(**params).fit(X, y)
    return time.perf_counter() - start, model


def run_here(name):
    n, p, density, penalty = CASES[name]
    X, y = sample(n, p, density)
    size = X.nbytes if density == 1 else X.data.nbytes + X.indices.nbytes
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = memory("VmRSS")
    seconds, model = timed(X, y, penalty=penalty)
    truth = np.isin(np.arange(p), range(5)), np.isin(np.arange(p), range(5, 8))
    wrong = np.sum(np.array([model.mean_support_, model.dispersion_support_]) != truth)
    row = {
        "problem": name,
        "seconds": f"{seconds:.2g}",
        "extra memory, in copies of X": f"{(memory('VmHWM') - before) / size:.1f}",
        "wrong choices": str(wrong) if penalty else "",
    }
    print(json.dumps(row))


def main():
    rows = []
    for n, p, criterion in JOBS:
        X, y = sample(n, p)
        one, two = (
            min(timed(X, y, criterion=criterion, n_jobs=n_jobs)[0] for _ in range(2))
            for n_jobs in (1, 2)
        )
        rows.append(
            {
                "problem": f"{n:,} x {p:,}, {criterion}",
                "seconds": f"{one:.2g}",
                "speed-up": f"{one / two:.2f}",
            }
        )
    publish("workers", rows)
    outputs = (subprocess.check_output([sys.executable, __file__, name]) for name in CASES)
    publish("scale", [json.loads(output) for output in outputs])


if __name__ == "__main__":
    run_here(sys.argv[1]) if sys.argv[1:] else main()
