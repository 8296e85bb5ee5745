"""Surfaces, curves by level and random effects, beside R's mgcv and glmmTMB on one thread."""

import os
import pickle
import subprocess
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from common import publish
from scipy import special
from threadpoolctl import threadpool_limits

from dispreg import JointMeanDispersionRegressor, RandomEffect, Spline, Surface


def table(n, n_groups=5, n_others=5):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["a", "b"])
    g, h = rng.integers(0, n_groups, n), rng.integers(0, n_others, n)
    X = X.assign(g=np.char.add("g", g.astype(str)), h=np.char.add("h", h.astype(str)))
    return X, rng.normal(0, 0.6, n_groups)[g], rng.normal(0, 0.3, n_others)[h], rng


def surface():
    X, _, _, rng = table(10_000)
    y = rng.normal(np.sin(3 * X.a) * X.b, np.exp(X.b / 2))
    terms = {"mean_features": [Surface("a", "b")], "dispersion_features": [Spline("b", 10)]}
    formulas = 'list(y ~ te(a, b, k = c(8, 8), bs = "ps"), ~ s(b, bs = "ps"))'
    return X, y, terms, f'gam({formulas}, gaulss(), d, optimizer = "efs")'


def curves():
    X, effect, _, rng = table(10_000)
    terms = {"mean_features": ["g", Spline("a", by="g")]}
    call = 'gam(y ~ g + s(a, by = g, k = 20, bs = "ps"), data = d, method = "REML")'
    return X, rng.normal(np.sin(6 * effect * X.a)), terms, call


def normal():
    X, effect, _, rng = table(100_000, 5000)
    terms = {"mean_features": ["a", RandomEffect("g")], "dispersion_features": ["b"]}
    call = "glmmTMB(y ~ a + (1 | g), d, dispformula = ~ b, REML = TRUE)"
    return X, rng.normal(X.a + effect, np.exp(X.b / 2)), terms, call


def poisson():
    X, effect, other, rng = table(30_000, 3000, 100)
    terms = {"family": "double_poisson", "fixed_dispersion": 1}
    terms["mean_features"] = ["a", RandomEffect("g"), RandomEffect("h")]
    call = "glmmTMB(y ~ a + (1 | g) + (1 | h), d, poisson)"
    return X, rng.poisson(np.exp(X.a / 2 + effect + other)), terms, call


def binomial():
    X, effect, _, rng = table(30_000, 3000)
    terms = {"family": "double_binomial", "fixed_dispersion": 1}
    terms["mean_features"] = ["a", RandomEffect("g")]
    call = "glmmTMB(y ~ a + (1 | g), d, binomial)"
    return X, rng.binomial(1, special.expit(X.a + 2 * effect - 1)), terms, call


CASES = {
    "surface, and a curve in the dispersion": surface,
    "a curve for each of 5 levels": curves,
    "normal, 5,000 levels, dispersion slope": normal,
    "Poisson, 3,000 by 100 levels": poisson,
    "binary, 3,000 levels": binomial,
}


def fitted(X, y, params):
    model = JointMeanDispersionRegressor(penalty=None, **{"dispersion_features": []} | params)
    with threadpool_limits(1):
        start = time.process_time()
        model.fit(X, y)
        return model, time.process_time() - start


def in_r(X, y, call):
    with tempfile.TemporaryDirectory() as folder:
        X.assign(y=y).to_csv(path := Path(folder) / "data.csv", index=False)
        command = ["Rscript", Path(__file__).with_suffix(".R"), path, call]
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        output = subprocess.run(
            command, env=one_thread, stdout=subprocess.PIPE, text=True, check=True
        )
    return [np.array(line.split(), dtype=float) for line in output.stdout.splitlines()]


def compare(name, case):
    X, y, params, call = case()
    model, seconds = fitted(X, y, params)
    (theirs,), sds, means = in_r(X, y, call)
    std_error = np.diff(model.predict_mean_interval(X))[:, 0] / 3.92
    gaps = (model.predict(X) - means) / std_error
    ours = model.random_effect_sd_["mean"].values()
    return {
        "model": name,
        "rows": f"{len(X):,}",
        "seconds": f"{seconds:.2f}",
        "peer": "glmmTMB" if sds.size else "mgcv",
        "times faster": f"{theirs / seconds:.0f}",
        "gap in the means": f"{np.sqrt(np.mean(gaps**2)):.3f}",
        "sd, ours and theirs": "; ".join(map("{:.4f}, {:.4f}".format, ours, sds)),
    }


def many_levels(n_levels):
    X, effect, _, rng = table(10 * n_levels, n_levels)
    y, params = rng.normal(X.a + effect, np.exp(X.b / 2)), normal()[2]
    seconds = fitted(X, y, params)[1]
    tracemalloc.start()
    model = fitted(X, y, params)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "levels": f"{n_levels:,}",
        "rows": f"{len(X):,}",
        "seconds": f"{seconds:.1f}",
        "peak MB of the fit": f"{peak / 1e6:.0f}",
        "pickle MB": f"{len(pickle.dumps(model)) / 1e6:.1f}",
    }


if __name__ == "__main__":
    publish("terms", [compare(*case) for case in CASES.items()])
    publish("many_levels", [many_levels(size) for size in (10_000, 100_000)])
