"""The automatic model's fit: read, search, fall back if need be, infer and report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from dispreg._automatic.candidates import candidate_families
from dispreg._automatic.random_effects import without_training_levels
from dispreg._automatic.reading import Inputs, read_inputs
from dispreg._automatic.search import Choice, Search
from dispreg._boosting.fit import boost
from dispreg._checks import is_auto, listed
from dispreg._data.censoring import within_range
from dispreg._data.partitions import is_dask
from dispreg._distributions.affine import ScaledLink
from dispreg._distributions.links import Log
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.combinations import Feature
from dispreg._fitting.fallbacks import fall_back_if_rejected
from dispreg._fitting.fit import FitResult, fitting, infer_and_report
from dispreg._fitting.reading import make_sample
from dispreg._fitting.report import Report
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import MEAN
from dispreg._objective.mixed import MixedEvaluation
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status

# The summary names this many of each part's largest terms, because they fill about two lines.
_MOST_NAMED_TERMS = 8
# A new row's linear predictor may lie outside the range of the training rows' predictors by this
# share of that range. Without such a bound, one held-out row tripled the CRPS of a table of trip
# counts.
_PREDICTOR_MARGIN = 0.05


@dataclass(frozen=True)
class AutomaticSpec:
    """The automatic model's settings.

    ``bare_model`` has the normal family and no terms. The search gives it other families and terms.
    """

    bare_model: ModelSpec
    family: Any
    seeks_products: bool
    random_state: Any
    boosts: bool = False


def fit_automatic(
    automatic: AutomaticSpec, X: Any, y: Any, sample_weight: Any, groups: Any
) -> FitResult:
    """Choose a family and its terms, and report on the model with them."""
    spec = automatic.bare_model.using({Feature.AUTOMATIC: "AutoDispersionRegressor"})
    if is_dask(X):
        spec = spec.using({Feature.DASK: "Dask"})
    with fitting(spec):
        inputs = read_inputs(spec, X, y, sample_weight, groups)
        candidates = candidate_families(
            automatic.family,
            inputs.data.counted_as(spec.weight_type),
            inputs.bare.likelihood.var_weights,
            has_offset=spec.offset is not None,
        )
        workers = spec.workers.for_sample(0, *(candidate.family for candidate in candidates))
        rng = check_random_state(automatic.random_state)
        search = Search(
            inputs.data,
            inputs.columns,
            spec,
            automatic.seeks_products,
            rng,
            workers,
            inputs.groups,
            inputs.effects,
        )
        choice = search.run(candidates)

        spec = spec.with_family(choice.winner.family, {})
        attempt = Attempt(spec, choice.trial.sample, choice.trial.solution(), Report())
        attempt = fall_back_if_rejected(attempt)
        result = _report(attempt, choice, inputs, chose_family=is_auto(automatic.family))
        if not automatic.boosts:
            return result
        codes = None if inputs.groups is None else inputs.groups.of(attempt.sample.table)
        return boost(result, attempt, codes, seed=int(rng.randint(2**31 - 1)))


def _report(attempt: Attempt, choice: Choice, inputs: Inputs, chose_family: bool) -> FitResult:
    """Build the additive model, with the warnings about the input and the search's findings."""
    spec = attempt.spec
    # A warning that y does not suit the family is dropped if the search chose that family, because
    # the user could not act on it.
    bare_winner = make_sample(spec, within_range(inputs.bare.data, spec.family.response_range))
    bare = inputs.bare if chose_family and bare_winner.y_is_doubted else bare_winner
    sample = replace(
        attempt.sample,
        report=inputs.report + bare.report,
        y_is_doubted=attempt.sample.y_is_doubted or chose_family,
    )
    report = _search_report(choice, attempt) + attempt.report
    result = infer_and_report(replace(attempt, sample=sample, report=report))
    model = without_training_levels(result.model)
    family_attributes = {"family_": choice.winner.argument, "family_scores_": choice.scores}
    return replace(
        result,
        model=replace(model, bounds=_predictor_bounds(attempt.iterate)),
        attributes=result.attributes | family_attributes,
    )


def _predictor_bounds(iterate: Iterate) -> dict[int, tuple[float, float]]:
    """Limits on the linear predictor of new rows, for each part with a log link.

    Under that link effects multiply, so a new combination of ordinary values can be far off.
    """
    evaluation = iterate.evaluation
    bounds = {}
    for part, link in enumerate(evaluation.rows.likelihood.response.links):
        if isinstance(link.inner if isinstance(link, ScaledLink) else link, Log):
            eta = evaluation.rows.designs[part].predict(iterate.coef[iterate.layout.parts[part]])
            margin = _PREDICTOR_MARGIN * np.ptp(eta)
            bounds[part] = float(eta.min() - margin), float(eta.max() + margin)
    return bounds


def _search_report(choice: Choice, attempt: Attempt) -> Report:
    facts = [*_family_facts(choice.scores), *_term_facts(attempt)]
    if any(len(encoded.term.columns) > 1 for encoded in attempt.sample.encodings[MEAN].terms):
        facts.append(
            "The products were chosen from all pairs, so their p-values overstate the evidence"
        )
    failure = None
    # An exact fit of y also fails in every family, but it is reported by a warning of its own.
    if choice.is_stand_in and attempt.solution.fit.status is not Status.EXACT:
        failure = (
            "The fit did not converge in any of the families tried. The model returned is a "
            f"stand-in of the family {choice.winner.label}, with a constant dispersion. Look for a "
            "value that many y share, such as a ceiling, and for a column that was computed from y."
        )
    elif choice.has_constant_dispersion and not choice.is_stand_in:
        failure = (
            "The fit did not converge in any family while the dispersion depended on X. So the "
            "dispersion could not be modelled, and the families were compared with a constant one. "
            "Look for repeated rows, for a value that many y share, such as a ceiling, and for a "
            "column that was computed from y."
        )
    return Report(tuple(facts)) + Report.of_failure(failure)


def _family_facts(scores: dict[str, Any]) -> list[str]:
    """The summary's lines that rank the families, if more than one was tried."""
    if scores["family"].size == 1:
        return []
    width = max(map(len, scores["family"]))
    # A censored y has no CRPS.
    has_crps = not np.isnan(scores["crps"]).all() or np.isnan(scores["log_likelihood"]).all()
    if has_crps:
        lines = ["Families tried, by their held-out CRPS (lower is better):"]
        values = scores["crps"]
    else:
        lines = ["Families tried, by their held-out log-likelihood (higher is better):"]
        values = scores["log_likelihood"]
    for index in np.argsort(values if has_crps else -values, kind="stable"):
        value = "did not converge" if np.isnan(values[index]) else f"{values[index]:.4g}"
        mark = "  (chosen)" if scores["chosen"][index] else ""
        lines.append(f"  {scores['family'][index]:<{width}}  {value}{mark}")
    return lines


def _term_facts(attempt: Attempt) -> list[str]:
    """The summary's lines that name the largest terms of each part."""
    sample = attempt.sample
    iterate = attempt.iterate
    weights = sample.likelihood.case_weights
    lines = []
    for part, name in enumerate(sample.likelihood.response.part_names):
        design = iterate.evaluation.rows.designs[part]
        coef = iterate.coef[iterate.layout.parts[part]]
        columns = iterate.columns[iterate.layout.parts[part]]
        sd_by_label = {}
        for band, span in zip(design.bands, design.spans, strict=True):
            effect = band.predict(coef[span])
            sd = np.sqrt(weights @ (effect - weights @ effect) ** 2)
            sd_by_label[sample.label(columns[span.start])] = sd
        if isinstance(iterate.evaluation, MixedEvaluation) and part in iterate.evaluation.modes:
            effects = iterate.evaluation.modes[part].effects
            sd_by_label |= dict(zip(effects.labels, effects.precision**-0.5, strict=True))
        if sd_by_label:
            labels = sorted(sd_by_label, key=lambda label: -sd_by_label[label])
            entries = [f"{label} {sd_by_label[label]:.2g}" for label in labels]
            terms = listed(entries, _MOST_NAMED_TERMS)
            lines.append(f"Terms of the {name}, by standard deviation: {terms}")
    return lines
