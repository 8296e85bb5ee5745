"""Models with what format 3 brought in, behind tests/saved/features.

Run this once, when a new format is released, to add its files.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from dispreg import AutoDispersionRegressor as Auto
from dispreg import JointMeanDispersionRegressor as Joint
from dispreg._persistence.versioned import FORMAT

FOLDER = Path(__file__).parent / "saved" / "features"
# The last row has a shop and a region that no fit sees, and a date after all the others.
NEW = pd.DataFrame(
    {
        "a": [-0.5, 0.2, 0.9],
        "b": [0.3, -0.8, 0.1],
        "shop": ["s1", "s77", "new"],
        "region": ["r1", "r5", "new"],
        "sold": pd.to_datetime(["2020-02-03 08:00", "2021-07-04 17:30", "2030-01-01 00:00"]),
    }
)


def sales(n=600):
    rng = np.random.default_rng(0)
    shop = np.arange(n) % 120
    X = pd.DataFrame(
        {
            "a": rng.uniform(-1, 1, n),
            "b": rng.uniform(-1, 1, n),
            "shop": [f"s{k}" for k in shop],
            "region": [f"r{k % 12}" for k in shop],
            "sold": pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(17000, size=n), "h"),
        }
    )
    of_shop = rng.normal(size=120)[shop] + X.a * rng.normal(size=12)[shop % 12]
    return X, X.a**2 + of_shop + (X.sold.dt.day_of_week > 4) + rng.normal(0, 0.5, n)


def fitted_models():
    X, y = sales()
    formula = "poly(a, 2) + log(b + 2) + (a | region) + (1 | region:shop)"
    numbers = X[["a", "b"]]
    wave = np.sin(7 * X.a * X.b) + np.random.default_rng(1).normal(0, 0.3, len(X))
    # The later rows get shops that occur once, one of which the new rows have.
    with_singles = X.shop.mask(X.index >= 390, "single " + X.index.astype(str))
    with_singles[599] = "new"
    return {
        "formula": Joint(penalty=None, mean_features=formula, dispersion_features="b").fit(X, y),
        "dates and levels": Auto("normal", interactions=False).fit(X[["shop", "sold"]], y),
        "hashed levels": Auto("normal").fit(X[["shop"]].assign(shop=with_singles), y),
        "ceiling": Auto().fit(numbers, np.clip(y, -1, 1.5)),
        "groups": Auto("normal").fit(numbers, y, groups=X.region),
        "trees": Auto("normal", False, random_state=0, boosting=True).fit(
            numbers[:150], wave[:150]
        ),
    }


def outputs(model):
    rows = NEW[model.feature_names_in_]
    values = [model.predict(rows), model.predict_dispersion(rows), model.predict_interval(rows)]
    return np.concatenate([np.ravel(value) for value in [*values, model.coef_]])


if __name__ == "__main__":
    warnings.simplefilter("error")
    FOLDER.mkdir(exist_ok=True)
    models = fitted_models()
    with (FOLDER / f"models-{FORMAT}.pickle").open("xb") as file:
        pickle.dump(models, file, protocol=4)
    expected = {name: outputs(model).tolist() for name, model in models.items()}
    (FOLDER / f"models-{FORMAT}.json").write_text(json.dumps(expected))
