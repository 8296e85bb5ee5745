"""The automatic model's fit: read, search, fall back if need be, infer and report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from dispreg._automatic.candidates import candidate_families
from dispreg._automatic.columns import read_columns
from dispreg._automatic.search import Choice, Search
from dispreg._boosting.fit import boost
from dispreg._checks import is_auto, listed
from dispreg._data.partitions import is_dask
from dispreg._distributions.links import Log
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.columns import categorical_columns, reference_levels
from dispreg._fitting.combinations import Feature
from dispreg._fitting.fallbacks import fall_back_if_rejected
from dispreg._fitting.fit import FitResult, fitting, infer_and_report
from dispreg._fitting.mistakes import index_note
from dispreg._fitting.reading import make_sample, read_data
from dispreg._fitting.report import Report
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import MEAN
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


def fit_automatic(automatic: AutomaticSpec, X: Any, y: Any, sample_weight: Any) -> FitResult:
    """Choose a family and its terms, and report on the model with them."""
    spec = automatic.bare_model.using({Feature.AUTOMATIC: "AutoDispersionRegressor"})
    if is_dask(X):
        spec = spec.using({Feature.DASK: "Dask"})
    with fitting(spec):
        # Making a sample without terms checks the offset and the weights, and gives their warnings.
        bare = make_sample(spec, read_data(spec, X, y, sample_weight))
        data = bare.data.counted_as(spec.weight_type)
        categorical = categorical_columns(spec, data.table)
        references = reference_levels(spec, data.table)
        columns, column_warnings = read_columns(data, categorical, references, bare.roles.positions)

        has_offset = spec.offset is not None
        var_weights = bare.likelihood.var_weights
        candidates = candidate_families(automatic.family, data, var_weights, has_offset)
        workers = spec.workers.for_sample(0, *(candidate.family for candidate in candidates))
        rng = check_random_state(automatic.random_state)
        search = Search(bare.data, columns, spec, automatic.seeks_products, rng, workers)
        choice = search.run(candidates)

        spec = spec.with_family(choice.winner.family, {})
        attempt = Attempt(spec, choice.trial.sample, choice.trial.solution(), Report())
        attempt = fall_back_if_rejected(attempt)

        # A warning that y does not suit the family is dropped if the search chose that family,
        # because the user could not act on it.
        chose_family = is_auto(automatic.family)
        bare_winner = make_sample(spec, bare.data)
        if chose_family and bare_winner.y_is_doubted:
            input_report = bare.report
        else:
            input_report = bare_winner.report
        index_warning = index_note(data.table, y=y, sample_weight=sample_weight)
        sample = replace(
            attempt.sample,
            report=Report.of_warnings(index_warning, *column_warnings) + input_report,
            y_is_doubted=attempt.sample.y_is_doubted or chose_family,
        )
        report = _search_report(choice, attempt) + attempt.report
        result = infer_and_report(replace(attempt, sample=sample, report=report))
        model = replace(result.model, bounds=_predictor_bounds(attempt.iterate))
        family_attributes = {"family_": choice.winner.argument, "family_scores_": choice.scores}
        result = replace(result, model=model, attributes=result.attributes | family_attributes)
        if not automatic.boosts:
            return result
        return boost(result, attempt, groups=None, seed=int(rng.randint(2**31 - 1)))


def _predictor_bounds(iterate: Iterate) -> dict[int, tuple[float, float]]:
    """Limits on the linear predictor of new rows, for each part with a log link.

    Under that link effects multiply, so a new combination of ordinary values can be far off.
    """
    evaluation = iterate.evaluation
    bounds = {}
    for part, link in enumerate(evaluation.rows.likelihood.response.links):
        if isinstance(link, Log):
            eta = evaluation.predictor(part)
            margin = _PREDICTOR_MARGIN * np.ptp(eta)
            bounds[part] = float(eta.min() - margin), float(eta.max() + margin)
    return bounds


def _search_report(choice: Choice, attempt: Attempt) -> Report:
    facts = [*_family_facts(choice.scores), *_term_facts(attempt)]
    if attempt.sample.encodings[MEAN].n_terms > attempt.sample.table.n_columns:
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
    lines = ["Families tried, by their leave-one-out CRPS (lower is better):"]
    for index in np.argsort(scores["crps"], kind="stable"):
        crps = (
            "did not converge"
            if np.isnan(scores["crps"][index])
            else f"{scores['crps'][index]:.4g}"
        )
        mark = "  (chosen)" if scores["chosen"][index] else ""
        lines.append(f"  {scores['family'][index]:<{width}}  {crps}{mark}")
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
        if sd_by_label:
            labels = sorted(sd_by_label, key=lambda label: -sd_by_label[label])
            entries = [f"{label} {sd_by_label[label]:.2g}" for label in labels]
            terms = listed(entries, _MOST_NAMED_TERMS)
            lines.append(f"Terms of the {name}, by standard deviation: {terms}")
    return lines
