"""Surfaces, curves by level and random effects, beside R's packages on one thread.

The arguments name the tables to make, from the keys of TABLES. Without any, all are made.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
from common import publish, replicate
from scipy import special
from threadpoolctl import threadpool_limits

from dispreg import JointMeanDispersionRegressor, ModelAverage, RandomEffect, Spline, Surface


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


def time_and_memory(X, y, params):
    seconds = fitted(X, y, params)[1]
    tracemalloc.start()
    model = fitted(X, y, params)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {
        "rows": f"{len(X):,}",
        "seconds": f"{seconds:.1f}",
        "peak MB of the fit": f"{peak / 1e6:.0f}",
        "pickle MB": f"{len(pickle.dumps(model)) / 1e6:.1f}",
    }


def many_levels(n_levels):
    X, effect, _, rng = table(10 * n_levels, n_levels)
    y = rng.normal(X.a + effect, np.exp(X.b / 2))
    return {"levels": f"{n_levels:,}"} | time_and_memory(X, y, normal()[2])


def correlated_slopes():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=100_000), "g": rng.integers(0, 5000, 100_000)})
    intercept, slope = rng.multivariate_normal([0, 0], [[0.64, 0.2], [0.2, 0.25]], 5000)[X.g].T
    terms = ["x", RandomEffect("g", slope="x", correlated=True)]
    y = rng.normal(intercept + (1 + slope) * X.x)
    return X, y, {"mean_features": terms}, "y ~ x + (1 + x | g)"


def schools(n_pupils=100_000, rows_per_pupil=1):
    """Classes have 10 pupils on average, and schools 10 classes. Each size varies at random."""
    rng = np.random.default_rng(0)

    def parents(n_children):
        return rng.permutation(
            np.r_[: n_children // 10, rng.integers(0, n_children // 10, n_children * 9 // 10)]
        )

    pupil = np.arange(n_pupils).repeat(rows_per_pupil)
    classroom = parents(n_pupils)[pupil]
    X = pd.DataFrame({"classroom": classroom, "school": parents(n_pupils // 10)[classroom]})
    if rows_per_pupil > 1:
        X.insert(0, "pupil", pupil)
    groups = list(X)
    effects = sum(rng.normal(0, 0.6, X[name].max() + 1)[X[name]] for name in groups)
    X["x"] = rng.normal(size=len(X))
    formula = "y ~ x + " + " + ".join(f"(1 | {name})" for name in groups)
    terms = ["x", *map(RandomEffect, groups)]
    return X, rng.normal(X.x + effects), {"mean_features": terms}, formula


GROUPED_CASES = {
    "correlated intercepts and slopes, 5,000 levels": correlated_slopes,
    "100,000 pupils in 10,000 classes in 1,000 schools": schools,
    "the same, with two rows and an effect for each pupil": lambda: schools(rows_per_pupil=2),
}


def compare_grouped(name, case):
    X, y, params, formula = case()
    model, seconds = fitted(X, y, params)
    std_error = np.diff(model.predict_mean_interval(X))[:, 0] / 3.92
    row = {"model": name, "rows": f"{len(X):,}", "seconds": f"{seconds:.2f}"}
    gaps = []
    for peer, function in [("lme4", "lmer"), ("glmmTMB", "glmmTMB")]:
        (peer_seconds,), _, means = in_r(X, y, f"{function}({formula}, d, REML = TRUE)")
        row[f"times faster than {peer}"] = f"{peer_seconds / seconds:.1f}"
        gaps.append(np.sqrt(np.mean(((model.predict(X) - means) / std_error) ** 2)))
    return row | {"gap in the means": f"{max(gaps):.4f}"}


def nested_levels(n_pupils):
    X, y, params, _ = schools(n_pupils, rows_per_pupil=2)
    levels = f"{n_pupils:,}; {n_pupils // 10:,}; {n_pupils // 100:,}"
    return {"pupils; classes; schools": levels} | time_and_memory(X, y, params)


def average_covers(rng, n_groups):
    """The first 5 rows of each group are fitted. The sixth, and as many new groups, are new."""
    g = np.r_[np.arange(n_groups).repeat(5), : 2 * n_groups]
    X = pd.DataFrame({"x": rng.normal(size=g.size), "z": rng.normal(size=2 * n_groups)[g], "g": g})
    mean = (X.x + X.z + rng.normal(size=2 * n_groups)[g]).to_numpy()
    y = rng.normal(mean)
    train, seen, unseen = np.split(np.arange(g.size), [5 * n_groups, 6 * n_groups])
    estimator = JointMeanDispersionRegressor(
        penalty=None, mean_features=["x", "z", RandomEffect("g")], dispersion_features=[]
    )
    model = ModelAverage(estimator, 20, random_state=rng.integers(2**31))
    model.fit(X.iloc[train], y[train])

    def covers(ends, truth):
        return np.mean((ends[..., 0] <= truth) & (truth <= ends[..., 1]))

    return {
        "slope within groups": covers(model.coef_interval()[0], 1),
        "slope between groups": covers(model.coef_interval()[1], 1),
        "mean, seen level": covers(model.predict_mean_interval(X.iloc[seen]), mean[seen]),
        "y, seen level": covers(model.predict_interval(X.iloc[seen]), y[seen]),
        "y, unseen level": covers(model.predict_interval(X.iloc[unseen]), y[unseen]),
    }


def averaged_effects(n_groups):
    coverage = replicate(40, average_covers, n_groups).mean()
    return {"groups": n_groups} | coverage.map("{:.2f}".format).to_dict()


TABLES = {
    "averaged_effects": lambda: [averaged_effects(30)],
    "terms": lambda: [compare(*case) for case in CASES.items()],
    "many_levels": lambda: [many_levels(size) for size in (10_000, 100_000)],
    "grouped": lambda: [compare_grouped(*case) for case in GROUPED_CASES.items()],
    "nested_levels": lambda: [nested_levels(size) for size in (25_000, 100_000)],
}

if __name__ == "__main__":
    for table_name in sys.argv[1:] or TABLES:
        publish(table_name, TABLES[table_name]())
