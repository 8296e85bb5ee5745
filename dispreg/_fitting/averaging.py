"""Repeating a whole fit on reweighted rows, and averaging the results."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from dispreg._data.observations import read_groups
from dispreg._data.partitions import is_dask
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.combinations import Feature
from dispreg._fitting.fit import FitResult
from dispreg._fitting.group_bootstrap import independent_groups
from dispreg._fitting.inference import Inference, one_cluster_warning
from dispreg._fitting.model import build_model
from dispreg._fitting.reading import read_sample
from dispreg._fitting.report import Report
from dispreg._fitting.resampling import Member, Resampling, fit_member
from dispreg._fitting.sample import Sample
from dispreg._fitting.solving import solve_sample
from dispreg._fitting.spec import ModelSpec
from dispreg._inference.clusters import lone_cluster_products
from dispreg._inference.corrections import ErrorRule
from dispreg._inference.rare_levels import unseen_score_variance
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.mixed import MixedRows, with_effects
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats, Indices
from dispreg._workers import Workers


def fit_average(
    spec: ModelSpec,
    X: Any,
    y: Any,
    sample_weight: Any,
    groups: Any,
    *,
    n_resamples: int,
    random_state: Any,
    workers: Workers,
) -> FitResult:
    """Read the data once, solve each reweighted sample, and average."""
    spec = replace(spec, workers=Workers()).using({Feature.AVERAGE: "ModelAverage"})
    if is_dask(X):
        spec = spec.using({Feature.DASK: "Dask"})
    with workers.engaged():
        sample = read_sample(spec, X, y, sample_weight, groups)
        clusters = None if groups is None else read_groups(groups, sample.data)
        if isinstance(sample.problem.rows, MixedRows):
            clusters = independent_groups(sample.problem.rows, clusters)
        resampling = Resampling(spec, sample, clusters)
        seeds = check_random_state(random_state).randint(2**31, size=n_resamples)
        workers = workers.for_sample(sample.problem.rows.n_cells, spec)
        members = workers.map("resamples", fit_member, resampling, [(seed,) for seed in seeds])
        return _average(resampling, members)


def _shared_report(members: Sequence[Member]) -> Report:
    """One warning of each kind that most fits gave, and one failure for all those that failed."""
    warnings = [warning for member in members for warning in member.report.warnings]
    kinds = [(type(warning), *str(warning).split()[:3]) for warning in warnings]
    common_kinds = [kind for kind, count in Counter(kinds).items() if 2 * count > len(members)]
    report = Report.of_warnings(*(warnings[kinds.index(kind)] for kind in common_kinds))
    failures = [" ".join(member.report.failures) for member in members if member.report.failures]
    if not failures:
        return report
    n_lost = sum(not member.status.usable for member in members)
    return report + Report.of_failure(
        f"{len(failures)} of the {len(members)} reweighted fits failed, and {n_lost} of those "
        f"gave no model to average. The commonest cause: {Counter(failures).most_common(1)[0][0]}"
    )


def _with_typical_smoothing(problem: Problem, members: Sequence[Member]) -> Problem:
    """Each strength is its geometric mean over the fits that kept its term."""
    if problem.smoothing is None:
        return problem
    logs = np.ma.masked_invalid(np.log([member.strength for member in members]))
    typical = np.exp(logs.mean(axis=0).filled(-np.inf))
    return replace(problem, smoothing=problem.smoothing._replace(strength=typical))


def _with_fitted_variances(
    spec: ModelSpec, sample: Sample, members: Sequence[Member]
) -> tuple[Sample, Report]:
    """The sample with the random effects that any fit kept, at their variances in the true rows."""
    kept = {key for member in members for key in member.effect_keys}
    sample = sample.without_effects(set(sample.problem.rows.effect_keys) - kept)
    if not kept:
        return sample, Report()
    # An effect whose penalty factor is zero is never dropped for being idle.
    attempt = solve_sample(spec, replace(sample, effect_factors=dict.fromkeys(kept, 0.0)))
    fitted = attempt.iterate.evaluation.rows
    # A fit that fell back on a simpler model may still have lost some effects.
    sample = sample.without_effects(kept - set(fitted.effect_keys))
    rows = with_effects(
        sample.problem.rows, fitted.effects if isinstance(fitted, MixedRows) else ()
    )
    report = Report.of_failure(" ".join(attempt.report.failures) or None)
    return replace(sample, problem=replace(sample.problem, rows=rows)), report


def _resampled_covariance(
    resampling: Resampling, members: Sequence[Member], columns: Indices
) -> Floats:
    """From the coefficients before calibration, which hides the spread of what it refits."""
    layout = resampling.sample.problem.layout
    draws = np.array([member.coef[columns] for member in members])
    shrinkage = np.mean([member.shrinkage for member in members])
    # The dispersion's slopes were shrunk by that factor. Overfitted dispersions also scatter the
    # mean, by about its root: without this the mean's intervals were 9% wider, and covered 96%.
    power = np.select(
        [layout.part_of == MEAN, layout.part_of == DISPERSION], [0.5, ~layout.is_intercept]
    )
    draws = (draws - draws.mean(axis=0)) * shrinkage ** power[columns]
    factor = 1 / (len(members) - 1)
    if resampling.clusters is not None:
        # Clusters may be few. This factor makes the variance of a mean of them all unbiased.
        factor *= (resampling.n_units + 1) / (resampling.n_units - 1)
    return factor * draws.T @ draws


def _infer(resampling: Resampling, members: Sequence[Member], average: Iterate) -> Inference:
    """The fits' covariance, with what reweighting cannot show where few rows decide."""
    covariance = _resampled_covariance(resampling, members, average.columns)
    report = Report()
    if resampling.clusters is None:
        missed = unseen_score_variance(average)
    else:
        missed, places = lone_cluster_products(average, resampling.clusters)
        report = Report.of_warnings(one_cluster_warning(resampling.sample, average, places))
    inverse = solve_definite(average.information("expected"), np.eye(average.columns.size))
    if inverse is not None:
        # A coefficient that some fits drop has the missed variance only in the share that keep it.
        inclusion = np.mean([member.edf[average.columns] != 0 for member in members], axis=0)
        inverse *= np.sqrt(inclusion)[:, None]
        covariance += inverse @ missed @ inverse.T / average.problem.n
    no_tests: list[dict[int, float]] = [{} for _ in resampling.sample.encodings]
    rule = ErrorRule("resampling")
    return Inference(covariance, None, rule, resampling.n_units - 1, no_tests, report)


def _inclusion(resampling: Resampling, members: Sequence[Member]) -> dict[str, Floats]:
    """By part, the share of the fits that kept each candidate term."""
    sample = resampling.sample
    shares = {}
    for part, encoding in enumerate(sample.encodings):
        span = sample.problem.layout.parts[part]
        is_kept = [encoding.by_term(member.edf[span]) != 0 for member in members]
        by_term = np.mean(is_kept, axis=0)
        for index, effect in encoding.effects.items():
            by_term[index] = np.mean([(part, effect.label) in fit.effect_keys for fit in members])
        shares[resampling.spec.parts[part].name] = by_term[encoding.candidates]
    return shares


def _average(resampling: Resampling, all_members: Sequence[Member]) -> FitResult:
    spec, sample, clusters = resampling
    report = sample.report + _shared_report(all_members)
    members = [member for member in all_members if member.status.usable]
    if len(members) < 2:
        raise ValueError(f"There is nothing to average. {report.failures[-1]}")
    edf = np.mean([member.edf for member in members], axis=0)
    is_ever_kept = np.any([member.edf for member in members], axis=0)
    columns = np.flatnonzero(is_ever_kept | sample.problem.layout.is_intercept)
    coef = np.array([member.calibrated[columns] for member in members])
    sample, of_variances = _with_fitted_variances(spec, sample, members)
    report += of_variances
    problem = _with_typical_smoothing(sample.problem, members)
    # The likelihood is finite at the average under any link that keeps a parameter in its range.
    if (average := Iterate.at(problem, columns, coef.mean(axis=0))) is None:
        raise ValueError(
            "The average of the fits gives some training row no likelihood. Use the family's "
            "default links, which keep every parameter in its range."
        )
    inference = _infer(resampling, members, average)
    warnings = (report + inference.report).worded_warnings(spec.estimator_parameters)

    units = "rows" if clusters is None else f"{resampling.n_units:.0f} groups"
    headline = f"n = {problem.n:.10g}, the average of {len(members)} fits to reweighted {units}"
    solution = Solution(problem, Fit(columns, average.coef, 0.0, Status.CONVERGED, 0), columns)
    spec = replace(spec, estimator_name=f"ModelAverage of {spec.estimator_name}")
    attempt = Attempt(spec, sample, solution, report)
    model = build_model(attempt, inference, edf[columns], [headline], warnings)
    n_failed = sum(bool(member.report.failures) for member in all_members)
    attributes = {
        "_members": coef,
        "inclusion_": _inclusion(resampling, members),
        "n_resamples_": len(members),
        "n_failed_": n_failed,
        "converged_": n_failed == 0 and not of_variances.failures,
    }
    return FitResult(model, attributes, warnings, sample.table.source)
