"""The record of a search, as ``tuning_results_`` shows it."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._solver.problem import DISPERSION, MEAN, Problem, Status
from dispreg._tuning.grid import Pair
from dispreg._tuning.paths import Trial
from dispreg._typing import Floats


def tabulate(
    problem: Problem,
    lambdas: Sequence[Pair],
    trials: Sequence[Trial],
    criterion: Sequence[float],
    chosen: int,
) -> dict[str, Any]:
    fits = [trial.reported.fit for trial in trials]
    slopes = np.array([problem.count(f.columns[~problem.is_intercept[f.columns]]) for f in fits])
    return {
        "lambda_mean": np.array(lambdas)[:, MEAN],
        "lambda_dispersion": np.array(lambdas)[:, DISPERSION],
        "criterion": np.where([fit.status.usable for fit in fits], criterion, np.nan),
        "log_likelihood": np.array([problem.likelihood.total(fit.objective) for fit in fits]),
        "df": np.array([trial.reported.degrees for trial in trials], dtype=float),
        "surcharge": np.array([trial.reported.surcharge for trial in trials]),
        "n_mean": slopes[:, MEAN].astype(int),
        "n_dispersion": slopes[:, DISPERSION].astype(int),
        "converged": np.array([fit.status is Status.CONVERGED for fit in fits]),
        "status": np.array([fit.status.value for fit in fits]),
        "start": np.array([trial.start for trial in trials]),
        "chosen": np.arange(len(trials)) == chosen,
    }


def with_split_scores(results: dict[str, Any], scores: Floats) -> dict[str, Any]:
    """``scores`` has a row for each pair and a column for each split."""
    return results | {
        "converged": results["converged"] & ~np.isnan(scores).any(axis=1),
        "mean_test_score": scores.mean(axis=1),
        "std_test_score": scores.std(axis=1),
        **{f"split{index}_test_score": column for index, column in enumerate(scores.T)},
    }
