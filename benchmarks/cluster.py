"""A fit to Parquet files that hold several times a Dask cluster's memory. Memory needs Linux."""

import contextlib
import io
import re
import tempfile
import time
from pathlib import Path

import dask.dataframe as dd
import numpy as np
import pandas as pd
from common import publish
from distributed import Client, LocalCluster
from processes import forget_peak_memory, memory

from dispreg import JointMeanDispersionRegressor, SmoothICRegressor, Spline

N_FILES, FILE_ROWS, N_NUMBERS = 160, 125_000, 20
N_WORKERS, WORKER_BYTES = 2, 800 * 10**6
NUMBERS = [f"x{j}" for j in range(N_NUMBERS)]
MODELS = {
    "no penalty": JointMeanDispersionRegressor("gamma", penalty=None),
    "selection by SCAD": JointMeanDispersionRegressor("gamma"),
    "smooth BIC, with a spline": SmoothICRegressor(
        "gamma", mean_features=[Spline("x0"), *NUMBERS[1:], "region"]
    ),
}


def write(path, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.standard_normal((FILE_ROWS, N_NUMBERS)), columns=NUMBERS)
    region = rng.integers(0, 8, FILE_ROWS)
    table["region"] = pd.Categorical.from_codes(region, list("abcdefgh"))
    phi = 0.3 * np.exp(table.x1 / 2)
    table["y"] = rng.gamma(1 / phi, phi * np.exp(table.x0 / 2 + table.x2 / 4 + region / 10))
    table.to_parquet(path, compression=None, use_dictionary=["region"])


def measure(client, folder, model):
    table, log = dd.read_parquet(folder, split_row_groups=False), io.StringIO()
    forget_peak_memory()
    before, start = memory("VmRSS"), time.perf_counter()
    with contextlib.redirect_stdout(log):
        model.set_params(verbose=1).fit(table.drop(columns="y"), table.y)
    seconds = time.perf_counter() - start
    passes = int(re.findall(r"partitions: (\d+)", log.getvalue())[-1])
    millions = N_FILES * FILE_ROWS / 1e6
    assert model.converged_
    peaks = client.run(
        lambda: re.search(r"VmHWM:\s+(\d+)", Path("/proc/self/status").read_text())[1]
    )
    return {
        "seconds": f"{seconds:.0f}",
        "passes": passes,
        "worker-seconds a pass, per million rows": f"{seconds * N_WORKERS / passes / millions:.2f}",
        "a worker's peak MB": f"{max(map(int, peaks.values())) / 1024:.0f}",
        "the caller's extra MB": f"{(memory('VmHWM') - before) / 2**20:.0f}",
    }


if __name__ == "__main__":
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=N_WORKERS, memory_limit=WORKER_BYTES, **options) as cluster,
        Client(cluster) as client,
    ):
        paths = [Path(folder) / f"part-{index:03}.parquet" for index in range(N_FILES)]
        for seed, path in enumerate(paths):
            write(path, seed)
        size = sum(path.stat().st_size for path in paths)
        print(f"{size / 1e9:.1f} GB, {size / (N_WORKERS * WORKER_BYTES):.1f} times the memory")
        publish(
            "cluster",
            [{"fit": name} | measure(client, folder, model) for name, model in MODELS.items()],
        )
