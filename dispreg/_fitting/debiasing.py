"""Intervals that allow for selection, by double selection (Belloni, Chernozhukov and Hansen, 2014).

Leaving a column out biases a coefficient by the product of two slopes: that of y on the column,
and that of the column on the coefficient's own. The model's selection keeps the columns for which
the first is large, and a second search adds those for which the second is.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._checks import listed
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.diagnosis import diagnose
from dispreg._fitting.fit import fitting
from dispreg._fitting.inference import infer
from dispreg._fitting.model import build_model
from dispreg._fitting.reading import read_sample
from dispreg._fitting.report import Report
from dispreg._fitting.robust_fallback import RobustFallback
from dispreg._fitting.sample import Sample
from dispreg._fitting.scores import Scores
from dispreg._fitting.selection import PenalisedSelection
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.comparison import maximum_likelihood
from dispreg._inference.effect_table import EffectTable
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.summary import coefficient_rows
from dispreg._inference.summary_layout import CoefficientRow
from dispreg._linalg.joint import DISPERSION
from dispreg._selection.confounders import ConfounderSearch
from dispreg._selection.solution import Solution
from dispreg._solver.aliases import informative_columns, without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._solver.restricted import fit_restricted
from dispreg._typing import Indices, Mask
from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning

# A refit stops at a step shorter than this many standard errors, which no interval would show.
_ACCURACY = 1e-3
# A warning names at most this many coefficients, so that it takes only a few lines.
_MOST_LISTED = 12
_STATISTICS = ("estimate", "std_error", "ci_lower", "ci_upper", "p_value")
_NOTE = (
    "Each term was refitted without a penalty, beside the terms that the model kept and the "
    "candidates that predict it. Each interval and p-value holds for its own row, and does not "
    "allow for the number of rows."
)


class _Target(NamedTuple):
    """A term that gets intervals. It has no columns in the problem if it was set aside."""

    part: int
    term: int
    columns: Indices
    coefficient_names: list[str]


class _Results:
    """The refits' rows by part and coefficient's name, and what the user must be told of them."""

    def __init__(self) -> None:
        self.rows: dict[tuple[int, str], CoefficientRow] = {}
        # A coefficient whose refit failed has the message of that failure here.
        self.failures: dict[tuple[int, str], str] = {}
        # Many refits may raise the same warning, so the warnings are stored by their text.
        self.warnings: dict[str, Warning] = {}

    def add_failure(self, targets: list[_Target], message: str) -> None:
        for target in targets:
            self.failures |= {(target.part, name): message for name in target.coefficient_names}

    def add_refit(self, targets: list[_Target], attempt: Attempt, coverage: float) -> None:
        """Record the targets' rows as the refit's own summary would have them."""
        diagnosis = diagnose(attempt)
        if failure := _failure_of(attempt, diagnosis):
            self.add_failure(targets, failure)
            return
        inference = infer(attempt)
        for warning in diagnosis.warnings + inference.report.warnings:
            self.warnings[str(warning)] = warning
        model = build_model(attempt, inference, attempt.iterate.edf(), (), ())
        estimates = model.estimates()
        for part in {target.part for target in targets}:
            names = {
                name
                for target in targets
                if target.part == part
                for name in target.coefficient_names
            }
            for row in coefficient_rows(model, part, estimates[part], coverage):
                if row.term in names:
                    self.rows[part, row.term] = row


def _failure_of(attempt: Attempt, diagnosis: Report) -> str | None:
    """Say why a refit's estimates must not be reported, or return None if they may be."""
    status = attempt.solution.fit.status
    if status is not Status.CONVERGED:
        return f"The fit did not converge: {status.cause}"
    if diagnosis.failures:
        return diagnosis.failures[0]
    reason = RobustFallback().rejection_reason(attempt)
    return reason and f"{reason}."


def _read_training_sample(
    spec: ModelSpec, model: FittedModel, X: Any, y: Any, sample_weight: Any, groups: Any
) -> Sample:
    """Read the data again, since a fitted model has no encoding of the terms that it dropped."""
    if isinstance(spec.selection, PenalisedSelection):
        # Nothing is tuned again, so no folds are drawn and their groups are not needed.
        spec = replace(spec, selection=replace(spec.selection, cross_validates=False))
    sample = read_sample(spec, X, y, sample_weight, groups)
    if sample.table.n_columns != len(model.labels):
        raise ValueError("debiased needs every column that X had in fit, even those of no term.")
    response = sample.likelihood.response
    is_same_model = (
        repr(response.family) == repr(model.response.family)
        and response.mean_link.name == model.response.mean_link.name
        and sample.roles == model.roles
        and len(sample.encodings) == len(model.encodings)
        and all(
            np.isin(fitted.kept, offered.candidates).all()
            for fitted, offered in zip(model.encodings, sample.encodings, strict=True)
        )
    )
    if not is_same_model:
        raise ValueError(
            "The estimator's parameters and X no longer describe the model that was fitted. Pass "
            "the training data, and fit again after any set_params."
        )
    return sample


def _mark_kept(sample: Sample, model: FittedModel) -> Mask:
    """Mark the sample's intercepts, and its columns whose terms the model kept."""
    pairs = zip(sample.encodings, model.encodings, strict=True)
    is_in_kept_term = [np.isin(offered.term_of, fitted.kept) for offered, fitted in pairs]
    return np.concatenate(is_in_kept_term) | sample.problem.layout.is_intercept


def _without_aliased_candidates(sample: Sample, is_kept: Mask) -> Sample:
    """Leave out the columns that are combinations of others, preferring those that were kept."""
    problem = sample.problem
    chooses_among_aliases = [False for _ in sample.encodings]
    is_informative, has_no_aliases = informative_columns(
        problem, np.where(is_kept, 0.0, 1.0), chooses_among_aliases, problem.rows.designs.is_shared
    )
    sample = replace(sample, problem=replace(problem, has_no_aliases=has_no_aliases), set_aside=[])
    return sample if is_informative.all() else sample.take(np.flatnonzero(is_informative))


def _list_targets(sample: Sample, labels: list[str]) -> Iterator[_Target]:
    """Yield every candidate of every part, except the smooth terms and the random effects."""
    for part, encoding in enumerate(sample.encodings):
        start = sample.problem.layout.parts[part].start
        for term in encoding.candidates:
            names = encoding.names.get(term)
            if names is None or not names.is_smooth:
                columns = start + np.flatnonzero(encoding.term_of == term)
                yield _Target(part, term, columns, names.coefficients if names else [labels[term]])


def _mark_possible_controls(sample: Sample, target: _Target) -> Mask:
    """Mark all columns but those of the terms that contain the target, such as its interactions.

    Adding one of those would change what the target's coefficient means.
    """
    encoding = sample.encodings[target.part]
    inputs_by_term = {encoded.index: set(encoded.term.columns) for encoded in encoding.terms}
    target_inputs = inputs_by_term.get(target.term, {target.term})
    containing = [term for term, inputs in inputs_by_term.items() if inputs >= target_inputs]
    is_possible = np.ones(sample.problem.size, dtype=bool)
    is_possible[sample.problem.layout.parts[target.part]] = ~np.isin(encoding.term_of, containing)
    return is_possible


def _group_by_refit(kept_fit: Attempt, targets: list[_Target]) -> dict[tuple, list[_Target]]:
    """Map each set of columns to refit to the targets that share it. Aliased targets get none."""
    sample = kept_fit.sample
    problem = sample.problem
    parts = {target.part for target in targets}
    searches = {part: ConfounderSearch(kept_fit.iterate, part) for part in parts}
    targets_by_columns = defaultdict(list)
    for target in targets:
        columns = np.union1d(kept_fit.iterate.columns, target.columns)
        columns = np.union1d(columns, problem.missing_parents(columns))
        is_possible = _mark_possible_controls(sample, target)
        confounders = searches[target.part].find(target.columns, columns, is_possible)
        columns = np.union1d(columns, confounders)
        columns = np.union1d(columns, problem.missing_parents(columns))
        columns = without_aliases(problem, columns, last=np.isin(columns, target.columns))
        if np.isin(target.columns, columns).all():
            targets_by_columns[tuple(columns.tolist())].append(target)
    return targets_by_columns


def _finish(spec: ModelSpec, sample: Sample, iterate: Iterate) -> Attempt:
    """Make an attempt of a fit, after renewing its smoothing and refitting it by any REML."""
    solution = spec.smoother.finish(Solution(iterate.problem, iterate.fit, iterate.columns))
    if spec.reml and solution.fit.status is Status.CONVERGED:
        fit, problem = fit_restricted(solution.problem, solution.fit, None, spec.limits)
        solution = replace(solution, problem=problem, fit=fit)
    return Attempt(spec, sample, solution, Report())


def _fit_kept_terms(spec: ModelSpec, sample: Sample, columns: Indices) -> Attempt:
    """Fit the kept columns, in a problem that also has a smoothing for each dropped curve."""
    problem = spec.smoother.prepare(spec.scores.problem_to_solve(sample))
    return _finish(spec, sample, spec.smoother.fit(problem, columns))


def _refit(kept_fit: Attempt, columns: Indices) -> Attempt:
    """Fit these columns, starting from the fit of the kept terms."""
    solution = kept_fit.solution
    start = np.zeros(solution.problem.size)
    start[solution.fit.columns] = solution.fit.coef
    iterate = maximum_likelihood(solution.problem, columns, start[columns], kept_fit.spec.limits)
    return _finish(kept_fit.spec, kept_fit.sample, iterate)


def _refit_targets(
    spec: ModelSpec, sample: Sample, kept: Indices, targets: list[_Target], coverage: float
) -> _Results:
    results = _Results()
    kept_fit = _fit_kept_terms(spec, sample, kept)
    if failure := _failure_of(kept_fit, diagnose(kept_fit)):
        results.add_failure(targets, failure)
        return results
    for columns, sharing in _group_by_refit(kept_fit, targets).items():
        results.add_refit(sharing, _refit(kept_fit, np.array(columns)), coverage)
    return results


def _refitting_spec(spec: ModelSpec, scores: Scores, sample: Sample) -> ModelSpec:
    """Return the specification with the fit's own scores, and with REML wherever it applies."""
    problem = scores.problem_to_solve(sample)
    allows_reml = problem.rows.is_gradient and problem.layout.part_size(DISPERSION) > 0
    limits = spec.limits.no_tighter_than(_ACCURACY / np.sqrt(problem.n))
    smoother = replace(spec.smoother, limits=limits)
    return replace(spec, scores=scores, reml=allows_reml, smoother=smoother)


def _report(results: _Results, keys: list[tuple[int, str]], model: FittedModel) -> Report:
    """Word the refits' warnings, and say why any coefficient has no interval."""
    names_by_failure = defaultdict(list)
    for part, name in keys:
        if (part, name) not in results.rows:
            description = f"{name!r} of the {model.response.part_names[part]}"
            names_by_failure[results.failures.get((part, name))].append(description)
    warnings = list(results.warnings.values())
    for failure, names in names_by_failure.items():
        opening = f"There is no interval for {listed(names, _MOST_LISTED)}"
        if failure is None:
            message = (
                f"{opening}: each is constant, or collinear with other columns. The intervals of "
                "those other columns hold for the model without it."
            )
            warnings.append(DataWarning(message))
        else:
            warnings.append(ConvergenceWarning(f"{opening}, whose refit failed. {failure}"))
    return Report.of_warnings(*warnings)


def debias(
    spec: ModelSpec,
    model: FittedModel,
    scores: Scores,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    coverage: float,
) -> EffectTable:
    """Make the table of ``effects.debiased``. The model was fitted by ``spec`` and ``scores``."""
    with fitting(spec):
        whole_sample = _read_training_sample(spec, model, X, y, sample_weight, groups)
        sample = _without_aliased_candidates(whole_sample, _mark_kept(whole_sample, model))
        targets = list(_list_targets(sample, model.labels))
        results = _refit_targets(
            _refitting_spec(spec, scores, sample),
            sample,
            np.flatnonzero(_mark_kept(sample, model)),
            [target for target in targets if target.columns.size],
            coverage,
        )
    keys = [(target.part, name) for target in targets for name in target.coefficient_names]
    warnings = _report(results, keys, model).worded_warnings(spec.estimator_parameters)
    for warning in warnings:
        warn_caller(warning)
    columns: dict[str, list[Any]] = {
        statistic: [getattr(results.rows.get(key), statistic, np.nan) for key in keys]
        for statistic in _STATISTICS
    }
    columns["kept"] = [
        target.term in model.encodings[target.part].kept
        for target in targets
        for _ in target.coefficient_names
    ]
    index = {
        "part": [model.response.part_names[part] for part, _ in keys],
        "term": [name for _, name in keys],
    }
    title = f"Debiased coefficients, with {100 * coverage:g}% intervals that allow for selection"
    return EffectTable(title, index, columns, [*map(str, warnings), _NOTE])
