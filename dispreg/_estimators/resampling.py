"""Repeating a whole fit on reweighted rows, and averaging the results."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.diagnosis import diagnose, one_cluster_note
from dispreg._estimators.sample import Sample
from dispreg._estimators.solution import Inference, fitted_model, smoothed_encodings
from dispreg._inference.clusters import lone_cluster_products
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.rare_levels import unseen_score_variance
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Fit, Status
from dispreg._typing import Floats, Indices

_MOST_STEPS = 30
# In information units for one row. Fisher's scoring overshoots where some residuals are large.
_LONGEST_STEP = 0.5
_SETTLED = 1e-4


class Plan(NamedTuple):
    """What every resample shares. ``clusters`` number the ``groups`` from 0."""

    estimator: DispersionRegressor
    sample: Sample
    groups: Any
    clusters: Indices | None

    @property
    def n_units(self) -> float:
        """How many independent things are resampled."""
        if self.clusters is not None:
            return float(self.clusters.max() + 1)
        return self.sample.likelihood.n

    def weights(self, seed: int) -> Floats:
        """Rubin's Bayesian bootstrap. No row is left out, and so no level is."""
        rng, given = np.random.default_rng(seed), self.sample.likelihood.weights
        if self.clusters is not None:
            drawn = given * rng.exponential(size=int(self.n_units))[self.clusters]
        elif self.sample.likelihood.is_sampled:
            drawn = given * rng.exponential(size=given.size)
        else:  # the sum of an exponential for each repetition
            drawn = np.maximum(rng.gamma(given), 1e-10 * given)
        return drawn * (given.sum() / drawn.sum())


class Member(NamedTuple):
    """One fit, on all of the sample's columns.

    ``calibrated`` is ``coef`` with the dispersion's slopes times ``shrinkage``, and its intercept
    refitted. ``strength`` is NaN where no smoothing was chosen.
    """

    coef: Floats
    calibrated: Floats
    shrinkage: float
    edf: Floats
    strength: Floats
    status: Status
    notes: list[Warning]


def _calibrated(solution: Solution, weights: Floats, edf: float) -> tuple[Floats, float]:
    """The coefficients with the dispersion's level and scale refitted under the true weights.

    Reweighting doubles a fit's overfitting. With 16 coefficients on 100 rows, the dispersion's
    slopes came out 15% too steep, and their 95% intervals covered 91%; after this, 94%. The scale
    may fall by no more than overfitting explains, or a weak effect would be shrunk for being weak.
    """
    iterate = solution.iterate
    coef, own = iterate.coef.copy(), iterate.layout.parts[DISPERSION]
    if own.start == own.stop or iterate.status is not Status.CONVERGED:
        return coef, 1.0
    rows = iterate.evaluation.rows.with_likelihood(weights=weights, adjustment=None)
    level = np.eye(1, own.stop - own.start)[0]
    axes = np.array([level, coef[own] * (1 - level)])
    place, least = np.array([coef[own.start], 1.0]), max(1 - 2 * edf / rows.n, 0)
    found = iterate.coef, 1.0
    for _ in range(_MOST_STEPS):
        coef[own] = place @ axes
        if (evaluation := rows.at(coef)) is None:
            break
        found = coef.copy(), float(place[1])
        score = axes @ evaluation.gradient()[own]
        information = axes @ evaluation.part_information(DISPERSION) @ axes.T
        wanted = place[1] + np.linalg.lstsq(information, score, rcond=None)[0][1]
        change = np.clip(wanted, least, 1) - place[1]
        step = np.array([(score[0] - information[0, 1] * change) / information[0, 0], change])
        if not (length := np.sqrt(step @ information @ step)) > _SETTLED:
            break
        place += step * min(1, _LONGEST_STEP / length)
    return found


def fit_member(plan: Plan, seed: int) -> Member:
    sample = plan.sample
    used, solution = plan.estimator._solved(sample.reweighted(plan.weights(seed)), plan.groups)
    iterate, layout = solution.iterate, sample.problem.layout
    own_edf = iterate.edf(solution.shrinkage(iterate).ridge() if solution.shrinkage else None)
    calibrated, shrinkage = _calibrated(solution, sample.likelihood.weights, own_edf.sum())
    pair, edf = np.zeros((layout.size, 2)), np.zeros(layout.size)
    smoothing = sample.problem.smoothing
    strength = np.full((len(smoothing.strength) if smoothing else 0, layout.size), np.nan)
    for part, kept in enumerate(smoothed_encodings(used, iterate)):
        whole, ours, theirs = sample.encodings[part], layout.parts[part], iterate.layout.parts[part]
        pair[ours] = whole.embedded(kept, np.c_[iterate.coef, calibrated][theirs])
        term = whole.term_of + 1
        by_term = np.bincount(kept.term_of + 1, own_edf[theirs], whole.n_terms + 1)
        edf[ours] = by_term[term] / np.bincount(term)[term]
        for each in kept.terms:
            columns = ours.start + np.flatnonzero(whole.term_of == each.index)
            strength[: each.smoothing.size, columns] = each.smoothing[:, None]
    if layout.part_size(DISPERSION) and not iterate.layout.part_size(DISPERSION):
        held = np.exp(used.likelihood.response.dispersion_offset)  # by a robust fit's fallback
        pair[layout.parts[DISPERSION].start] = sample.likelihood.response.dispersion_link(held)
    notes = diagnose(replace(used, notes=[]), solution, has_covariance=True)
    return Member(pair[:, 0], pair[:, 1], shrinkage, edf, strength, iterate.status, notes)


def failures(members: Sequence[Member]) -> list[str]:
    return [str(n) for each in members for n in each.notes if isinstance(n, ConvergenceWarning)]


def shared_notes(members: Sequence[Member]) -> list[Warning]:
    """One of each kind of note that most fits gave, and then one for all the failures."""
    notes = [n for each in members for n in each.notes if not isinstance(n, ConvergenceWarning)]
    kinds = [(type(note), *str(note).split()[:3]) for note in notes]
    found = [notes[kinds.index(k)] for k, n in Counter(kinds).items() if 2 * n > len(members)]
    if failed := failures(members):
        n_lost = sum(not each.status.usable for each in members)
        message = (
            f"{len(failed)} of the {len(members)} reweighted fits failed, and {n_lost} of those "
            f"gave no model to average. The commonest cause: {Counter(failed).most_common(1)[0][0]}"
        )
        found.append(ConvergenceWarning(message))
    return found


class Ensemble(NamedTuple):
    """The average, each fit's coefficients as a row, and how often each term of a part is kept."""

    model: FittedModel
    coef: Floats
    inclusion: list[Floats]
    notes: list[Warning]


def averaged(plan: Plan, members: Sequence[Member], notes: list[Warning], title: str) -> Ensemble:
    sample, problem, layout = plan.sample, plan.sample.problem, plan.sample.problem.layout
    edf = np.array([each.edf for each in members])
    columns = np.flatnonzero(edf.any(axis=0) | layout.is_intercept)
    coef = np.array([each.calibrated[columns] for each in members])
    # Calibration hides the spread of the level and the scale, so the errors are from before it.
    shrinkage = np.mean([each.shrinkage for each in members])
    draws = np.array([each.coef[columns] for each in members])
    # Overfitted weights also scatter the mean, by about the root of that: without this its
    # intervals were 9% wider, and covered 96% and not 95%.
    power = np.select(
        [layout.part_of == MEAN, layout.part_of == DISPERSION], [0.5, ~layout.is_intercept]
    )
    draws = (draws - draws.mean(axis=0)) * shrinkage ** power[columns]
    factor = 1 / (len(members) - 1)
    if plan.clusters is not None:  # which may be few; this is unbiased for the mean of them all
        factor *= (plan.n_units + 1) / (plan.n_units - 1)
    if smoothing := problem.smoothing:
        logs = np.ma.masked_invalid(np.log([each.strength for each in members]))
        typical = np.exp(logs.mean(axis=0).filled(-np.inf))
        problem = replace(problem, smoothing=smoothing._replace(strength=typical))
    # The likelihood is finite at the average under any link that keeps a parameter in its range.
    centre = Iterate.at(problem, columns, coef.mean(axis=0))
    if centre is None:
        raise ValueError("The average of the fits gives some training row no likelihood.")
    solution = Solution(problem, Fit(columns, centre.coef, 0.0, Status.CONVERGED, 0), columns)
    df = plan.n_units - 1
    tests: list[dict[int, float]] = [{} for _ in sample.encodings]
    covariance = factor * draws.T @ draws
    if plan.clusters is None:
        missed = unseen_score_variance(centre)
    else:
        missed, places = lone_cluster_products(centre, plan.clusters)
        notes = [one_cluster_note(sample, centre, places), *notes] if places else notes
    inverse = solve_definite(centre.information("expected"), np.eye(columns.size))
    if inverse is not None:
        # A coefficient that some fits drop has this variance only in the share that keep it.
        inverse *= np.sqrt(np.mean(edf[:, columns] != 0, axis=0))[:, None]
        covariance += inverse @ missed @ inverse.T / problem.n
    inference = Inference(covariance, None, "resampling", df, tests)
    model, _ = fitted_model(sample, solution, inference, notes, title)
    units = "rows" if plan.clusters is None else f"{plan.n_units:.0f} groups"
    facts = [f"n = {problem.n:.10g}, the average of {len(members)} fits to reweighted {units}"]
    inclusion = [
        np.mean([encoding.by_term(each[own]) != 0 for each in edf], axis=0)
        for encoding, own in zip(sample.encodings, layout.parts, strict=True)
    ]
    model = replace(model, edf=edf.mean(axis=0)[columns], facts=facts)
    return Ensemble(model, coef, inclusion, notes)
