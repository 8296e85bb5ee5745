"""A whole fit, from the user's data to the model that an estimator keeps."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from sklearn.exceptions import ConvergenceWarning

from dispreg._data.partitions import is_dask
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.diagnosis import diagnose
from dispreg._fitting.distributed.reading import read_partitions
from dispreg._fitting.inference import infer
from dispreg._fitting.model import build_model, feature_importances, information_criteria
from dispreg._fitting.reading import read_sample
from dispreg._fitting.report import without_foreign_advice
from dispreg._fitting.solving import solve_sample
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.fitted_model import FittedModel


@dataclass(frozen=True)
class FitResult:
    """What an estimator keeps, and the warnings that it must raise first.

    ``attributes`` are the fitted attributes that do not follow from the model alone. ``X`` is the
    table whose column names the estimator records.
    """

    model: FittedModel
    attributes: dict[str, Any]
    warnings: list[Warning]
    X: Any


def fit_model(spec: ModelSpec, X: Any, y: Any, sample_weight: Any, groups: Any) -> FitResult:
    """Read the data, solve with fallbacks, infer, and report."""
    with fitting(spec):
        if is_dask(X):
            sample = read_partitions(spec, X, y, sample_weight)
        else:
            sample = read_sample(spec, X, y, sample_weight, groups)
        attempt = solve_sample(spec, sample)
        return infer_and_report(attempt)


def infer_and_report(attempt: Attempt) -> FitResult:
    """The steps that follow the solving. The automatic model shares them."""
    inference = infer(attempt)
    criteria = information_criteria(attempt)
    report = (
        attempt.sample.report
        + criteria.report
        + attempt.report
        + diagnose(attempt)
        + inference.report
    )
    warnings = report.worded_warnings(attempt.spec.estimator_parameters)
    model = build_model(attempt, inference, criteria.edf, report.facts, warnings)
    attributes = {
        "log_likelihood_": criteria.log_likelihood,
        "aic_": criteria.aic,
        "bic_": criteria.bic,
        "feature_importances_": feature_importances(model, attempt.iterate),
        "converged_": not any(isinstance(warning, ConvergenceWarning) for warning in warnings),
        "n_iter_": max(attempt.solution.fit.n_iter, 1),
        **attempt.solution.attributes,
        **attempt.spec.scores.attributes(
            attempt.sample, attempt.solution, model, inference.given_smoothing
        ),
    }
    return FitResult(model, attributes, warnings, attempt.sample.table.source)


@contextmanager
def fitting(spec: ModelSpec) -> Iterator[None]:
    """The span of a fit: its threads, and errors that advise only the estimator's parameters."""
    try:
        with spec.workers.engaged():
            yield
    except ValueError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (without_foreign_advice(error.args[0], spec.estimator_parameters),)
        raise
