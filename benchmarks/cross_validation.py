"""Five-fold cross-validation beside scikit-learn's and glum's. `peers.py cv` runs it.

All packages get the same folds, and each searches its own default grid.
"""

import json
import statistics
import sys
import time
import warnings

import numpy as np
from processes import can_import, in_new_process
from sklearn.model_selection import KFold

SIZES = {"200x20": (200, 20), "2000x50": (2000, 50), "10000x200": (10_000, 200)}
N_TRUE_COLUMNS = 8
N_HELD_OUT = 20_000
N_TIMED_FITS = 3
FOLDS = KFold(5, shuffle=True, random_state=0)


def dispreg_lasso():
    from dispreg import JointMeanDispersionRegressor

    return JointMeanDispersionRegressor(
        penalty="lasso", refit=False, criterion="cv", cv=FOLDS, dispersion_features=[]
    )


def dispreg_both_parts():
    from dispreg import JointMeanDispersionRegressor

    return JointMeanDispersionRegressor(criterion="cv", cv=FOLDS)


def sklearn_lasso():
    from sklearn.linear_model import LassoCV

    return LassoCV(cv=FOLDS)


def glum_lasso():
    from glum import GeneralizedLinearRegressorCV

    return GeneralizedLinearRegressorCV(l1_ratio=1, cv=FOLDS)


# Each estimator has the package that it needs and a function that makes it. The first is the unit
# of time.
ESTIMATORS = {
    "dispreg, lasso of the mean": ("dispreg", dispreg_lasso),
    "dispreg, both parts": ("dispreg", dispreg_both_parts),
    "scikit-learn's LassoCV": ("sklearn", sklearn_lasso),
    "glum's GeneralizedLinearRegressorCV": ("glum", glum_lasso),
}


def run_here(size, name):
    """Print the median CPU time after a first fit, and the held-out mean squared error."""
    n_rows, n_columns = SIZES[size]
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows + N_HELD_OUT, n_columns))
    mean = X[:, :N_TRUE_COLUMNS] @ np.linspace(1, 0.1, N_TRUE_COLUMNS)
    y = rng.normal(mean, np.exp(0.3 * X[:, 0] - 0.3 * X[:, -1]))
    _, make = ESTIMATORS[name]
    seconds = []
    for _ in range(1 + N_TIMED_FITS):
        model = make()
        start = time.process_time()
        model.fit(X[:n_rows], y[:n_rows])
        seconds.append(time.process_time() - start)
    error = np.mean((y[n_rows:] - model.predict(X[n_rows:])) ** 2)
    print(json.dumps([statistics.median(seconds[1:]), error]))


def main(sizes):
    from common import publish

    names = []
    for name, (package, _) in ESTIMATORS.items():
        if can_import(package):
            names.append(name)
        else:
            print(f"{package} is not installed, and is skipped.")
    rows = []
    for size in sizes:
        results = {name: in_new_process(__file__, size, name) for name in names}
        unit, _ = results[names[0]]
        for name, (seconds, error) in results.items():
            rows.append(
                {
                    "X": "{:,} x {:,}".format(*SIZES[size]),
                    "estimator": name,
                    "time over dispreg's lasso": f"{seconds / unit:.2f}",
                    "seconds": f"{seconds:.3g}",
                    "held-out squared error": f"{error:.4f}",
                }
            )
    publish("cross_validation", rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_here(*sys.argv[1:])
