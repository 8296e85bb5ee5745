"""From a fitted additive model to the same model with trees, and what it reports of them."""

from dataclasses import replace

import numpy as np

from dispreg._boosting.folds import make_folds
from dispreg._boosting.inputs import choose_inputs
from dispreg._boosting.learner import Learner
from dispreg._boosting.refits import is_alone_in_its_level, refit_without_folds
from dispreg._boosting.stages import Boosted, boost_parts
from dispreg._fitting.attempt import Attempt
from dispreg._fitting.fit import FitResult
from dispreg._fitting.model import feature_importances
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.trees import BoostedParts, Correction, TreeInputs
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.likelihood import Likelihood
from dispreg._solver.problem import Status
from dispreg._typing import Floats, Indices

# Trees are tried on at least this many distinct rows, which gives each fold ten to judge them by.
_LEAST_ROWS = 40
# With groups, the standard error of the trees' gain needs at least this many.
_LEAST_GROUPS = 8
# A row that is ignored keeps this share of its weight, since weights must be positive.
_IGNORED_SHARE = 1e-9


def boost(result: FitResult, attempt: Attempt, groups: Indices | None, seed: int) -> FitResult:
    """Add trees to the additive model of an attempt, in the parts where held-out rows gain.

    ``groups`` has a code for each row of the sample, and the rows of a group stay in one fold.
    """
    if attempt.iterate.status is not Status.CONVERGED:
        return _without_trees(result, "none were tried, because the additive fit did not converge")
    model = result.model
    sample = attempt.sample
    inputs = choose_inputs(model, sample.table, sample.likelihood.weights)
    matrix = inputs.read(sample.table)
    folds = make_folds(matrix, sample.likelihood, groups, np.random.default_rng(seed))
    if not matrix.size or folds.rows.size < _LEAST_ROWS or folds.repetitions.size < _LEAST_GROUPS:
        return _without_trees(result, "none were tried, for want of rows, groups or columns")
    start = refit_without_folds(attempt.iterate, folds, model.bounds)
    if start is None:
        return _without_trees(result, "none were tried, because a fit without one fold failed")
    learner = Learner(matrix[folds.rows], len(inputs.numbers), attempt.spec.workers.n_threads, seed)
    likelihood = replace(sample.likelihood.take_rows(folds.rows), weights=folds.weights)
    free = [part for part, encoding in enumerate(model.encodings) if encoding.term_of.size]
    # A row that is alone in its level has that level's unknown effect in its held-out residual.
    is_alone = is_alone_in_its_level(attempt.iterate)[folds.rows]
    folds = folds._replace(weights=np.where(is_alone, _IGNORED_SHARE, 1) * folds.weights)
    judged = replace(likelihood, weights=folds.weights)
    boosted = boost_parts(learner, folds, judged, start, free) if learner.can_split else None
    if boosted is None:
        return _without_trees(result, "none were kept, because held-out rows showed no clear gain")

    parts = range(len(model.encodings))
    additive = np.array(
        [model.additive_predictor(part, sample.table)[folds.rows] for part in parts]
    )
    additive += boosted.levels[:, None] + boosted.slopes[:, None] * additive
    fitted = additive.copy()
    squares = np.zeros(len(model.labels))
    for part, growth in boosted.growths.items():
        fitted[part] += growth.fitted
        np.add.at(squares, inputs.positions, growth.squares)
    family, mu, phi, _ = likelihood.parameters(*fitted)
    mu = model.response.mu_range.clip_inside(mu)
    distribution = family.row_distribution(mu, phi, likelihood.var_weights)
    log_likelihoods = distribution.log_likelihood(likelihood.y, getattr(likelihood, "bounds", None))

    assert model.seen is not None
    unit_phi = phi * likelihood.var_weights
    model = replace(
        model,
        boosted=_boosted_parts(model, inputs, boosted, likelihood.n),
        seen=model.seen._replace(phi=(float(unit_phi.min()), float(unit_phi.max()))),
        facts=[*_facts(boosted, additive, likelihood), *model.facts],
    )
    attributes = {
        "log_likelihood_": float(likelihood.weights @ log_likelihoods),
        # The criteria need a count of parameters, which trees do not have.
        "aic_": np.nan,
        "bic_": np.nan,
        "feature_importances_": feature_importances(model, attempt.iterate, squares),
    }
    return replace(result, model=model, attributes=result.attributes | attributes)


def _without_trees(result: FitResult, reason: str) -> FitResult:
    facts = [*result.model.facts, f"Boosted trees: {reason}"]
    return replace(result, model=replace(result.model, facts=facts))


def _boosted_parts(
    model: FittedModel, inputs: TreeInputs, boosted: Boosted, n: float
) -> BoostedParts:
    corrections = {}
    for part in sorted({*boosted.growths, *boosted.recalibrated}):
        trees = boosted.growths[part].trees if part in boosted.growths else None
        level = float(boosted.levels[part])
        corrections[part] = Correction(level, float(boosted.slopes[part]), trees)
    # The variance of a fitted mean over that of y averages edf / n. A dispersion that is fixed, as
    # the Poisson's is, cannot have taken it up.
    mean_edf = model.encodings[MEAN].has_intercept + float(model.term_edf(MEAN).sum())
    error_ratio = mean_edf / n if DISPERSION in boosted.recalibrated else 0.0
    return BoostedParts(inputs, corrections, error_ratio)


def _facts(boosted: Boosted, additive: Floats, likelihood: Likelihood) -> list[str]:
    """Return the summary's first lines, which say how much of each part the trees explain."""
    weights = likelihood.case_weights

    def variance(values: Floats) -> float:
        return float(weights @ (values - weights @ values) ** 2)

    lines = []
    for part, name in enumerate(likelihood.response.part_names):
        if growth := boosted.growths.get(part):
            share = variance(growth.fitted) / (variance(growth.fitted) + variance(additive[part]))
            lines.append(f"Boosted trees explain {100 * share:.3g}% of the variation in the {name}")
    return [
        *lines,
        f"Boosting raises the held-out log-likelihood by {boosted.gain:.3f} a row",
        "All that follows describes the additive model, before boosting",
    ]
