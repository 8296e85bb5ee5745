"""Small models of every kind, for the fixtures of a saved format.

Run this once under the release that brings in a format, with the format's number as its argument.
"""

import json
import pickle
import re
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import skops.io
from laws import LAWS, settings, simulate
from scipy import stats
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import dispreg
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg import RobustDERegressor as Robust
from dispreg import SmoothICRegressor, Spline, families, metrics, penalties

FOLDER = Path(__file__).parent / "saved" / "catalogue"
# Families that format 1 could not hold. saved_models.py has a model with shape parameters.
LATER = ("weibull", "beta_binomial")


class OwnNormal(families.Family):
    """A user's family, with a parameter and a range of its own."""

    def __init__(self, limit=50.0):
        self.limit, self.response_range = limit, families.Range(-limit, limit)

    def likelihood_terms(self, y, mu, phi):
        half, score = (y - mu) ** 2 / (2 * phi), (y - mu) / phi
        return families.LikelihoodTerms(
            -half - np.log(2 * np.pi * phi) / 2,
            (score, half - 0.5),
            (1 / phi, score, half),
            (1 / phi, 0.0, 0.5),
        )

    def distribution(self, mu, phi, var_weights):
        return stats.norm(mu, np.sqrt(phi))


class OwnPenalty(penalties.Penalty):
    def derivative(self, size, strength):
        return strength / (1 + size / strength)


def models():
    """By name, a model and the family of its data."""
    plain, few = {"penalty": None}, {"lambda_mean": [0.1, 0.3], "lambda_dispersion": 0.15}
    found = {name: (Joint(**settings(name), **plain), name) for name in LAWS if name not in LATER}
    for link in ("identity", "inverse", "sqrt"):
        linked = Joint("gamma", mean_link=link, dispersion_link=link, dispersion_features=["c"])
        found[link] = linked.set_params(**plain), "gamma"
    for link in ("probit", "cloglog"):
        found[link] = Joint("beta", mean_link=link, **plain), "beta"
    for name in ("scad", "lasso", "adaptive_lasso", "elastic_net", "ridge", "mcp", "hard"):
        found[name] = Joint(penalty=name, refit=False, **few), "normal"
    for name in ("SCAD", "Lasso", "ElasticNet", "Ridge", "MCP", "Hard"):
        found[name] = Joint(penalty=getattr(penalties, name)(), **few), "normal"
    for kind, bounds in (("pspline", None), ("natural", None), ("cyclic", (-1, 1))):
        terms = [Spline("a", 6, kind=kind, bounds=bounds), "b", "group"]
        spread = [Spline("c", 5, smoothing=2.0)]
        found[kind] = Joint(mean_features=terms, dispersion_features=spread, **plain), "normal"
    for source in (None, "mcd", "mcd_hard", "trust"):
        found[f"leverage {source}"] = Robust("gamma", leverage_weights=source), "gamma"
    roles = {"offset": "b", "var_weights": "trust", "unseen_level": "reference"}
    return found | {
        "huber": (Robust("double_poisson", psi="huber", fixed_dispersion=1.5), "double_poisson"),
        "smooth": (SmoothICRegressor("gamma", reml=True, n_steps=10), "gamma"),
        "roles": (Joint("gamma", fit_intercept=False, cov_type="sandwich", **roles), "gamma"),
        "folds": (Joint(criterion="cv", cv=2, **few), "normal"),
        "power": (Joint(families.Tweedie(1.3), **plain), "tweedie"),
        "own family": (Joint(OwnNormal(), **few), "normal"),
        "own penalty": (Joint(penalty=OwnPenalty(), **few), "normal"),
    }


def data(family):
    X, y = simulate(family, n=150, p=3)
    rows = np.arange(150)
    frame = pd.DataFrame(X, columns=list("abc"))
    return frame.assign(group=np.resize(["süd", "東", "north"], 150), trust=1 + rows % 2 / 4), y


def search():
    pipeline = make_pipeline(Joint("gamma", penalty=None))
    grid = {"jointmeandispersionregressor__dispersion_features": [[], ["c"]]}
    return GridSearchCV(pipeline, grid, scoring=metrics.log_likelihood_scorer, cv=2)


def behaviour(model, family):
    """What a model says of some rows, of itself, and of its terms."""
    X, y = data(family)
    new, tests = X[:3], model.drop_terms(X, y)
    found = {
        "mean": model.predict(new, return_std=True),
        "dispersion": model.predict_dispersion_interval(new),
        "interval": [model.predict_interval(new), model.predict_mean_interval(new)],
        "residuals": model.residuals(new, y[:3]),
        "covariance": model.covariance_.diagonal(),
        "table": model.summary().to_frame().fillna(0),
        "bic_change": tests["bic_change"],
    }
    # Format 1's release tested the double families by a biased likelihood.
    if isinstance(model, Robust) or not family.startswith("double"):
        found["p_value"] = tests["p_value"]
    if isinstance(model, Robust):
        found["weights"] = [model.covariate_weights(X), model.robustness_weights(X, y)]
    words = re.findall(r"[^\W\d]{2,}", str(model.summary()))
    return {key: np.ravel(value).tolist() for key, value in found.items()} | {"words": words}


def save(number):
    FOLDER.mkdir(exist_ok=True)
    fitted = {name: model.fit(*data(family)) for name, (model, family) in models().items()}
    expected = {name: behaviour(fitted[name], family) for name, (_, family) in models().items()}
    tuned = search().fit(*data("gamma"))
    expected["search"] = dispreg.predict_interval(tuned, data("gamma")[0][:3]).tolist()
    files = {
        f"models-{number}.pickle": pickle.dumps(fitted | {"unfitted": Joint(tol=1e-3)}, protocol=4),
        f"search-{number}.pickle": pickle.dumps(tuned, protocol=4),
        f"models-{number}.skops": skops.io.dumps(
            {name: fitted[name] for name in ("natural", "leverage mcd")}, compression=8
        ),
        f"expected-{number}.json": json.dumps(expected).encode(),
    }
    for name, contents in files.items():
        with (FOLDER / name).open("xb") as file:
            file.write(contents)


if __name__ == "__main__":
    # Imported anew, so that the pickles find this file's classes under its name.
    import saved_catalogue

    warnings.simplefilter("error")
    saved_catalogue.save(int(sys.argv[1]))
