"""Coverage after selection, the level of the tests of whole terms, and the diabetes data.

python benchmarks/honesty.py [selection] [levels] [clusters] [diabetes]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from common import publish, replicate
from sklearn.datasets import load_diabetes
from sklearn.model_selection import RepeatedKFold, cross_val_score

from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import (
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    families,
    metrics,
)

# family, inverse link, the mean's intercept, the typical phi, the scale of the mean's slopes
DESIGNS = {
    "normal": (families.Normal(), np.positive, 0.0, 1.0, 1.0),
    "gamma": (families.Gamma(), np.exp, 0.0, 0.1, 0.3),
    "negative_binomial": (families.NegativeBinomial(), np.exp, 4.0, 0.1, 0.3),
}
SELECTORS = {"SCAD": Joint, "smooth BIC": SmoothICRegressor}
MEAN, DISPERSION = np.array([[1, 0.5, 0.5, 0, 0, 0, 0, 0], [0.5, 1, 0, 0.5, 0, 0, 0, 0]])
WEAK = 7  # this column's slope in the mean is about two standard errors


def after_selection(rng, name, selector, n):
    family, inverse, intercept, phi, scale = DESIGNS[name]
    mean = scale * (MEAN + 1.5 / np.sqrt(n) * (np.arange(8) == WEAK))
    X = rng.normal(size=(n + 500, 8))
    law = family.distribution(
        inverse(intercept + X @ mean), phi * np.exp(X @ DISPERSION), np.ones(len(X))
    )
    y, estimator = law.rvs(random_state=rng), SELECTORS[selector](name)
    found = {}
    for key, model in enumerate([estimator, ModelAverage(estimator, 30, random_state=0)]):
        model.fit(X[:n], y[:n])
        factor = model._model.critical_value(0.95)
        in_mean = np.abs(model.coef_ - mean) <= factor * model.coef_se_
        in_others = (
            np.abs(model.dispersion_coef_ - DISPERSION) <= factor * model.dispersion_coef_se_
        )
        found |= {
            ("mean slopes", key): in_mean[MEAN != 0].mean(),
            ("dispersion slopes", key): in_others[DISPERSION != 0].mean(),
            ("a weak slope", key): in_mean[WEAK],
            ("new rows", key): metrics.interval_coverage(model, X[n:], y[n:]),
        }
    return found


def selection():
    rows = []
    for name in DESIGNS:
        for selector in SELECTORS:
            for n in (100, 500):
                means = replicate(50, after_selection, name, selector, n).mean()
                pairs = {key: f"{means[key, 0]:.2f}, {means[key, 1]:.2f}" for key, _ in means.index}
                rows.append({"family": name, "selection": selector, "n": n, **pairs})
    publish("after_selection", rows)


def useless_terms(rng, n):
    X = pd.DataFrame({"x": rng.uniform(size=n), "z": rng.normal(size=n), "g": np.arange(n) % 6})
    X["level"], noise = np.arange(n) // 5, rng.normal(size=n)
    y, shared = X.z + noise * np.exp(X.z / 4), rng.normal(size=n)[X.level]
    counts = rng.negative_binomial(3, 3 / (3 + np.exp(2 + X.z / 2)))
    cases = {
        "spline": (Joint(), Spline("x", 10), y),
        "spline, negative binomial": (Joint("negative_binomial"), Spline("x", 10), counts),
        "spline, robust fit": (RobustDERegressor(), Spline("x", 10), y),
        "monotone spline": (Joint(), Spline("x", 10, monotone="increasing"), y),
        "category of 6 levels": (Joint(), "g", y),
        "category, clusters of 5 rows": (Joint(cov_type="cluster"), "g", y + shared),
        "random effect, 5 rows a level": (Joint(), RandomEffect("level"), y),
    }
    found = {}
    for name, (model, term, response) in cases.items():
        for part in ("mean", "dispersion"):
            terms = {
                "mean_features": ["z"],
                "dispersion_features": ["z"],
                f"{part}_features": ["z", term],
            }
            model.set_params(penalty=None, categorical_features=["g"], **terms)
            table = model.fit(X, response, groups=X.level).terms_
            found[name, part] = (table["p_value"][(table["label"] != "z")] < 0.05).any()
    return found


def levels():
    shares = {n: replicate(400, useless_terms, n).mean() for n in (100, 500)}
    rows = {name: {"term": name} for name, _ in shares[100].index}
    for n, own in shares.items():
        for (name, part), share in own.items():
            rows[name][f"{part}, n = {n}"] = f"{share:.3f}"
    publish("term_levels", list(rows.values()))


def is_dispersion_term_significant(rng, n_clusters, column, effect):
    """Test a column that raises the log variance by `effect` for each standard deviation."""
    n = 5 * n_clusters
    cluster = np.arange(n) // 5
    z = rng.normal(size=n)
    x = {
        "number, within clusters": rng.normal(size=n),
        "number, between clusters": rng.normal(size=n_clusters)[cluster],
        "6 levels, within clusters": np.arange(n) % 6,
        "4 levels, between clusters": cluster % 4,
    }[column]
    is_category = "levels" in column
    signal = x == 1 if is_category else x
    noise = rng.normal(size=n) * np.exp(z / 4) + rng.normal(size=n_clusters)[cluster]
    y = z + noise * np.exp(effect * signal / signal.std() / 2)
    model = Joint(penalty=None, cov_type="cluster", mean_features=[0])
    model.set_params(categorical_features=[1] if is_category else None)
    return model.fit(np.c_[z, x], y, groups=cluster).terms_["p_value"][-1] < 0.05


def clusters():
    rows = []
    for column in (
        "number, within clusters",
        "number, between clusters",
        "6 levels, within clusters",
        "4 levels, between clusters",
    ):
        row = {"column": column}
        for name, effect, count in (("level", 0.0, 400), ("power", 0.5, 100)):
            for n_clusters in (15, 40):
                hits = replicate(count, is_dispersion_term_significant, n_clusters, column, effect)
                row[f"{name}, {n_clusters} clusters"] = f"{hits[0].mean():.3f}"
        rows.append(row)
    publish("cluster_levels", rows)


def diabetes():
    X, y = load_diabetes(return_X_y=True)
    models = {
        "constant variance": Joint(dispersion_features=[]),
        "the default": Joint(),
        "`ModelAverage` of the default": ModelAverage(Joint(), random_state=0),
    }
    folds = RepeatedKFold(n_splits=5, n_repeats=4, random_state=0)
    scorer = metrics.log_likelihood_scorer
    scores = {
        name: cross_val_score(m, X, y, cv=folds, scoring=scorer, n_jobs=-1)
        for name, m in models.items()
    }
    publish(
        "diabetes",
        [
            {"model": name, "log-likelihood per row": f"{s.mean():.4f}"}
            for name, s in scores.items()
        ],
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in (selection, levels, clusters, diabetes):
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            study()
