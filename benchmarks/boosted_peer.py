"""A well-made distribution from LightGBM, as a peer of the automatic model.

One model predicts y, and a second predicts the size of the first one's out-of-fold errors. The
quantiles are those of the out-of-fold errors over their predicted size.
"""

import lightgbm
import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

N_FOLDS = 5
SETTINGS = {"learning_rate": 0.05, "num_leaves": 31, "num_threads": 1, "verbose": -1, "seed": 0}


def with_dates_as_numbers(X):
    """Give each date as a number, an hour, a weekday and a month."""
    X = X.copy()
    for name in X.select_dtypes(["datetime", "datetimetz"]):
        dates = X.pop(name)
        X[name] = (dates - pd.Timestamp("2000-01-01", tz=dates.dt.tz)).dt.total_seconds()
        for part in ("hour", "weekday", "month"):
            X[f"{name} {part}"] = getattr(dates.dt, part)
    return X


def boost_by_folds(X, y, objective, categorical):
    """Return the average of the folds' models, each stopped on its fold, and their predictions."""
    boosters = []
    out_of_fold = np.empty(y.size)
    for train, test in KFold(N_FOLDS, shuffle=True, random_state=0).split(X):
        data = lightgbm.Dataset(X[train], y[train], categorical_feature=categorical)
        booster = lightgbm.train(
            SETTINGS | {"objective": objective, "min_data_in_leaf": 20 if y.size > 1000 else 5},
            data,
            num_boost_round=2000,
            valid_sets=[data.create_valid(X[test], y[test])],
            callbacks=[lightgbm.early_stopping(30, verbose=False)],
        )
        out_of_fold[test] = booster.predict(X[test])
        boosters.append(booster)
    return lambda new: np.mean([booster.predict(new) for booster in boosters], axis=0), out_of_fold


def fit_quantiles(X, y, levels):
    """Return a function that gives the quantiles of y for new rows of a data frame."""
    training = with_dates_as_numbers(X)
    text = training.select_dtypes(exclude=["number", "bool"])
    categories = {name: pd.Index(text[name].dropna().unique()) for name in text}
    categorical = [training.columns.get_loc(name) for name in text]

    def as_numbers(table):
        table = with_dates_as_numbers(table)
        codes = {name: known.get_indexer(table[name]) for name, known in categories.items()}
        return table.assign(**codes).to_numpy(float, na_value=np.nan)

    numbers = as_numbers(X)
    mean, held_out_mean = boost_by_folds(numbers, y, "regression", categorical)
    errors = y - held_out_mean
    sizes = np.abs(errors) + 1e-3 * np.abs(errors).mean()
    # The gamma's objective has a log link, so the predicted size is positive.
    with_mean = np.column_stack([numbers, held_out_mean])
    size, held_out_size = boost_by_folds(with_mean, sizes, "gamma", categorical)
    standard_quantiles = np.quantile(errors / held_out_size, levels)

    def predict(new):
        numbers = as_numbers(new)
        centre = mean(numbers)
        return centre[:, None] + np.outer(
            size(np.column_stack([numbers, centre])), standard_quantiles
        )

    return predict
