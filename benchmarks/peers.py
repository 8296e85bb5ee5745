"""dispreg beside other packages: time, memory and the quality of the answer.

Each pair of workload and package runs on one thread in its own process. A package that is not
installed is skipped. Peak memory needs Linux.
"""

import argparse
import importlib.util
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from pathlib import Path

import numpy as np
from contestants import IN_PYTHON, IN_R, LABELS
from processes import ONE_THREAD, in_new_process, memory
from workloads import WORKLOADS

R_SCRIPT = """
train <- read.csv('train.csv'); new <- read.csv('new.csv')
cold <- system.time({{library({package}); {fit}}})[[3]]
warm <- system.time({{{fit}}})[[3]]
peak <- gsub('[^0-9]', '', grep('VmHWM', readLines('/proc/self/status'), value=TRUE))
write.csv({{{predict}}}, 'predicted.csv', row.names=FALSE); cat(cold, warm, peak)
"""


def load(workload):
    return WORKLOADS[workload][0](np.random.default_rng(0))


def run_here(workload, package):
    data = load(workload)
    start = time.perf_counter()
    predict = IN_PYTHON[package](data)
    cold = time.perf_counter() - start
    warm = min(
        timeit.repeat(lambda: IN_PYTHON[package](data), number=1, repeat=3 if cold < 4 else 1)
    )
    peak = memory("VmHWM") / 1024
    mu, phi, kept = predict(data.new_X)
    kept = None if kept is None else np.array(kept).tolist()
    print(json.dumps([cold, warm, peak, mu.tolist(), phi.tolist(), kept]))


def run_in_r(data, package):
    import pandas as pd

    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(data.X).add_prefix("x").assign(y=data.y).to_csv(
            f"{folder}/train.csv", index=False
        )
        pd.DataFrame(data.new_X).add_prefix("x").to_csv(f"{folder}/new.csv", index=False)
        script = R_SCRIPT.format(package=package, fit=IN_R[package][0], predict=IN_R[package][1])
        Path(folder, "fit.R").write_text(script)
        figures = subprocess.check_output(
            ["Rscript", "fit.R"], cwd=folder, env=os.environ | ONE_THREAD
        )
        return [
            *map(float, figures.split()),
            *pd.read_csv(f"{folder}/predicted.csv").to_numpy().T,
            None,
        ]


def is_installed(package):
    if package in IN_PYTHON:
        return importlib.util.find_spec(package) is not None
    command = ["Rscript", "-e", f"library({package})"]
    return shutil.which("Rscript") and not subprocess.run(command, capture_output=True).returncode


def measure(workload, data, package):
    if package in IN_R:
        return run_in_r(data, package)
    return in_new_process(__file__, "--one", workload, package)


def quality(data, mu, phi, kept):
    from dispreg import families

    law = families.BY_NAME[data.family]().distribution(
        np.array(mu), np.array(phi), np.ones(len(mu))
    )
    low, high = law.interval(0.9)
    return {
        "log-likelihood": f"{law.logpdf(data.new_y).mean():.3f}",
        "CRPS": f"{law.crps(data.new_y).mean():.4g}",
        "90% coverage": f"{np.mean((low <= data.new_y) & (data.new_y <= high)):.3f}",
        "wrong choices": "" if kept is None or data.truth is None else np.sum(kept != data.truth),
    }


def gram_seconds(X):
    from threadpoolctl import threadpool_limits

    weight = np.linspace(1, 2, len(X))
    with threadpool_limits(1):
        return min(timeit.repeat(lambda: X.T * weight @ X, number=1, repeat=20))


def draw(costs):
    from common import DOCS
    from matplotlib.figure import Figure

    ours = {row["workload"]: row for row in costs if row["package"] == "dispreg"}
    peers = [row for row in costs if row["package"] != "dispreg"]
    figure = Figure(figsize=(10.5, 5), layout="constrained")
    axes = figure.subplots(1, 2, sharey=True, width_ratios=[3, 2])
    panels = {"time": "time over dispreg's", "peak memory": "peak MB"}
    for ax, (name, key) in zip(axes, panels.items(), strict=True):
        ratio = np.array([float(row[key]) / float(ours[row["workload"]][key]) for row in peers])
        labels = [f"{row['workload']}: {row['package']}" for row in peers]
        bars = ax.barh(labels, ratio - 1, left=1, color=np.where(ratio < 1, "C1", "C0"))
        ax.bar_label(bars, [f"{each:.1f}" for each in ratio], padding=2, fontsize="small")
        ax.set(xscale="log", xlim=(ratio.min() ** 1.3 / 2, ratio.max() ** 1.3 * 1.2), xticks=[])
        ax.set_xlabel(f"{name} over dispreg's (log scale)")
        ax.minorticks_off()
        ax.axvline(1, color="0.3", linewidth=0.8)
    axes[0].invert_yaxis()
    figure.savefig(DOCS / "figures" / "peers.png", dpi=90)


def compare_workloads():
    from common import publish

    costs, answers = [], []
    for workload, (_, peers) in WORKLOADS.items():
        data, ours = load(workload), None
        gram = gram_seconds(data.X)
        for package in ["dispreg", *peers]:
            if not is_installed(package):
                print(f"{package} is not installed, and is skipped.")
                continue
            cold, warm, peak, *predicted = measure(workload, data, package)
            print(f"{workload}: {package}, {warm:.3g} s", flush=True)
            ours = ours or warm
            who = {"workload": workload, "package": LABELS.get(package, package)}
            costs.append(
                who
                | {
                    "time over dispreg's": f"{warm / ours:.1f}",
                    "seconds": f"{warm:.3g}",
                    "with import and first call": f"{cold:.2g}",
                    "Gram passes": f"{warm / gram:.0f}" if len(data.y) >= 10_000 else "",
                    "peak MB": f"{peak / 1024:.0f}",
                }
            )
            answers.append(who | quality(data, *predicted))
    publish("peer_costs", costs)
    publish("peer_answers", answers)
    draw(costs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "part", nargs="?", choices=["workloads", "cv", "tariff"], help="run only it"
    )
    parser.add_argument("--sizes", nargs="+", help="of X in cross-validation, such as 200x20")
    parser.add_argument(
        "--superglm-python", default=sys.executable, help="an interpreter that has superglm"
    )
    parser.add_argument("--one", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.one:
        run_here(*options.one)
        return
    # These modules are imported only here, so that they add nothing to a measured peak of memory.
    import cross_validation
    import tariffs

    sizes = options.sizes or list(cross_validation.SIZES)
    if not set(sizes) <= set(cross_validation.SIZES):
        parser.error(f"--sizes must be among {', '.join(cross_validation.SIZES)}")
    if options.part in (None, "workloads"):
        compare_workloads()
    if options.part in (None, "cv"):
        cross_validation.main(sizes)
    if options.part in (None, "tariff"):
        tariffs.main(options.superglm_python)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
