"""The time of one row's prediction beside scikit-learn's, and of an average's quantiles."""

import time

import numpy as np
import pandas as pd
import polars as pl
from common import publish
from sklearn.compose import make_column_transformer
from sklearn.linear_model import GammaRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from threadpoolctl import threadpool_limits

from dispreg import AutoDispersionRegressor, JointMeanDispersionRegressor, ModelAverage, Spline

N_NUMBERS = 6
N_CATEGORIES = 4
N_ROUNDS = 200
METHODS = ("predict", "predict_parameters", "predict_interval")
CONTAINERS = {"pandas": pd.DataFrame, "polars": pl.from_pandas, "NumPy": pd.DataFrame.to_numpy}
DECILES = np.arange(1, 10) / 10


def sample(rng, n_rows):
    """Draw a table whose numbers come first, and a gamma y that depends on a few columns."""
    X = pd.DataFrame(rng.normal(size=(n_rows, N_NUMBERS))).add_prefix("number")
    for index in range(N_CATEGORIES):
        X[f"category{index}"] = rng.choice(list("abcdefgh"), n_rows)
    mu = np.exp(1 + np.sin(X.number0) + X.number1 / 3 + (X.category0 < "d") / 2)
    phi = np.exp(X.number2 / 2 - 1)
    return X, rng.gamma(1 / phi, mu * phi)


def models():
    linear = JointMeanDispersionRegressor("gamma", penalty=None)
    terms = [Spline(0), Spline(1), Spline(2), *range(3, N_NUMBERS + N_CATEGORIES)]
    return {
        "linear": linear,
        "three splines": JointMeanDispersionRegressor("gamma", penalty=None, mean_features=terms),
        "automatic": AutoDispersionRegressor("gamma"),
        "average of 50": ModelAverage(linear, random_state=0),
    }


def median_seconds(calls, n_rounds):
    """Time the calls in turn, so that a change in the machine's speed affects them alike."""
    seconds = np.empty((n_rounds, len(calls)))
    for round_seconds in seconds:
        for index, (function, argument) in enumerate(calls):
            start = time.process_time()
            function(argument)
            round_seconds[index] = time.process_time() - start
    return np.median(seconds, axis=0)


def latencies():
    frame, y = sample(np.random.default_rng(0), 1000)
    for container, convert in CONTAINERS.items():
        X = convert(frame)
        row = convert(frame.head(1))
        scaler = (StandardScaler(), list(range(N_NUMBERS)))
        encoder = make_column_transformer(scaler, remainder=OneHotEncoder())
        pipeline = make_pipeline(encoder, GammaRegressor()).fit(X, y)
        for name, model in models().items():
            model.fit(X, y)
            functions = [pipeline.predict, *(getattr(model, method) for method in METHODS)]
            unit, *seconds = median_seconds([(function, row) for function in functions], N_ROUNDS)
            pairs = zip(METHODS, seconds, strict=True)
            ratios = {f"`{method}`": f"{spent / unit:.2f}" for method, spent in pairs}
            yield {"X": container, "Model": name, "scikit-learn, ms": f"{1e3 * unit:.1f}"} | ratios


def averaged_quantiles():
    rng = np.random.default_rng(1)
    X, amounts = sample(rng, 2500)
    responses = {
        "gamma": amounts,
        "zero_adjusted_gamma": amounts * (rng.random(amounts.size) < 0.7),
        "negative_binomial": rng.poisson(amounts),
    }
    for family, y in responses.items():
        model = ModelAverage(JointMeanDispersionRegressor(family, penalty=None), random_state=0)
        law = model.fit(X[:500], y[:500]).predict_distribution(X[500:])
        calls = [(law.ppf, DECILES[:, None]), (law.cdf, law.ppf(DECILES[:, None]))]
        of_quantiles, of_cdf = median_seconds(calls, 3)
        yield {
            "Family": f"`{family}`",
            "Seconds": f"{of_quantiles:.1f}",
            "Times the cdf": f"{of_quantiles / of_cdf:.1f}",
        }


if __name__ == "__main__":
    with threadpool_limits(1):
        publish("latency", list(latencies()))
        publish("averaged quantiles", list(averaged_quantiles()))
