"""The models behind tests/saved. Run this once, when a new format is released, to add its files."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from dispreg import (
    AutoDispersionRegressor,
    JointMeanDispersionRegressor,
    ModelAverage,
    RandomEffect,
    RobustDERegressor,
    SmoothICRegressor,
    Spline,
    Surface,
)
from dispreg._persistence.versioned import FORMAT

FOLDER = Path(__file__).parent / "saved"
TERMS = {
    "mean_features": [Spline("age", 8), "region", "dose"],
    "dispersion_features": [Spline("hour", 6, kind="cyclic", bounds=(0, 24)), "region"],
    "offset": "log_exposure",
}
NEW = pd.DataFrame(
    {
        "age": [18.0, 44.5, 95.0],
        "hour": [0, 13, 23],
        "region": ["north", "süd", "東"],
        "dose": [0.1, -1.0, 2.0],
        "log_exposure": [0.0, -0.5, 0.3],
    }
)


def claims(n=600, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.uniform(18, 80, n),
            "hour": rng.integers(0, 24, n),
            "region": rng.choice(NEW.region.tolist(), n),
            "dose": rng.normal(size=n),
            "log_exposure": rng.uniform(-1, 0, n),
        }
    )
    mu = np.exp(3 + np.sin(X.age / 12) + 0.5 * (X.region == "süd") + 0.2 * X.dose + X.log_exposure)
    phi = 0.1 * np.exp(np.cos(np.pi * X.hour / 12) + (X.region == "東"))
    return X, rng.gamma(1 / phi, mu * phi)


def claims_for(model):
    X, y = claims()
    return X.assign(dose=X.dose.where(X.index % 9 > 0)) if getattr(
        model, "missing", None
    ) == "indicator" else X, y


# The first format that could hold a model, if that is not 1.
SINCE = {"terms": 2, "shape": 2, "auto": 2, "average": 2}


def every_term():
    curves = [
        Spline("age", 8, monotone="decreasing", extrapolation="linear"),
        Spline("hour", 5, by="region"),
    ]
    effects = [
        RandomEffect("hour"),
        RandomEffect("hour", slope="dose"),
        RandomEffect("region", slope="log_exposure"),
    ]
    surface = Surface("age", "dose", 4, interaction_only=True)
    return {
        "mean_features": [*curves, "region", "dose", "region:dose", surface, *effects],
        "dispersion_features": [*TERMS["dispersion_features"], Spline("age", 4, by="dose")],
    }


def models():
    return {
        "joint": JointMeanDispersionRegressor("tweedie", **TERMS),
        "smooth_ic": SmoothICRegressor("gamma", reml=True, **TERMS),
        "robust": RobustDERegressor("gamma", leverage_weights="mcd", **TERMS),
        "auto": AutoDispersionRegressor(offset="log_exposure"),
        "average": ModelAverage(SmoothICRegressor("gamma", **TERMS), 5, random_state=0),
        "shape": JointMeanDispersionRegressor(
            "sinh_arcsinh",
            mean_link="log",
            shape_features={"skew": [Spline("age", 5)], "tail": ["dose"]},
            **TERMS,
        ),
        "terms": JointMeanDispersionRegressor(
            "gamma", penalty=None, missing="indicator", **TERMS | every_term()
        ),
    }


def outputs(model):
    values = [model.predict(NEW), model.predict_dispersion(NEW), model.predict_interval(NEW)]
    values += [model.coef_, model.covariance_.diagonal(), model.spline_curve("age").value]
    return np.concatenate([np.ravel(each) for each in values])


if __name__ == "__main__":
    for name, model in models().items():
        path = FOLDER / f"{name}-{FORMAT}.pickle"
        with path.open("xb") as file:
            pickle.dump(model.fit(*claims_for(model)), file, protocol=4)
        path.with_suffix(".json").write_text(json.dumps(outputs(model).tolist()))
