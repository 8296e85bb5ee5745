"""One member of an average: the fit to one set of random weights."""

from typing import NamedTuple

import numpy as np

from dispreg._fitting.diagnosis import diagnose
from dispreg._fitting.group_bootstrap import draw_groups
from dispreg._fitting.model import coefficient_edf, smoothed_encodings
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._fitting.solving import solve_sample
from dispreg._fitting.spec import ModelSpec
from dispreg._linalg.joint import DISPERSION
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._typing import Floats, Indices

# The calibration of a dispersion has two parameters, and settles in far fewer steps than this.
_MOST_CALIBRATION_STEPS = 30
# Its steps are cut to this length, in information units for one row, because Fisher's scoring
# overshoots where some residuals are large.
_LONGEST_STEP = 0.5
# It stops at a step of this length, which is far below the scatter between the fits.
_SETTLED_STEP = 1e-4
# A gamma draw for a tiny weight can round to zero, so each weight keeps this share of its size.
_LEAST_WEIGHT_SHARE = 1e-10


class Resampling(NamedTuple):
    """What all the members share. The rows of one of the ``clusters`` are reweighted together."""

    spec: ModelSpec
    sample: Sample
    clusters: Indices | None

    @property
    def n_units(self) -> float:
        """How many independent rows or clusters are reweighted."""
        if self.clusters is not None:
            return float(self.clusters.max() + 1)
        return self.sample.likelihood.n

    def draw_weights(self, seed: int) -> Floats:
        """Rubin's Bayesian bootstrap, which leaves out no row and therefore no level."""
        rng = np.random.default_rng(seed)
        weights = self.sample.likelihood.weights
        if self.clusters is not None:
            drawn = weights * rng.exponential(size=int(self.n_units))[self.clusters]
        elif self.sample.likelihood.is_sampled:
            drawn = weights * rng.exponential(size=weights.size)
        else:
            # A row that is repeated k times gets the sum of k exponentials, which is a gamma draw.
            drawn = np.maximum(rng.gamma(weights), _LEAST_WEIGHT_SHARE * weights)
        return drawn * (weights.sum() / drawn.sum())

    def draw(self, seed: int) -> tuple[Sample, Floats]:
        """Return one member's sample, and the true weights of its rows."""
        if self.sample.problem.rows.effect_keys:
            assert self.clusters is not None
            return draw_groups(self.sample, self.clusters, seed)
        return self.sample.reweighted(self.draw_weights(seed)), self.sample.likelihood.weights


class Member(NamedTuple):
    """One fit, laid out on all of the sample's columns, with zeros for those that it dropped.

    ``calibrated`` is ``coef`` with the dispersion's slopes times ``shrinkage``, and its intercept
    refitted. ``strength`` is the smoothing, and NaN where none was chosen. ``effect_keys`` has
    the part and the label of each random effect that was kept.
    """

    coef: Floats
    calibrated: Floats
    shrinkage: float
    edf: Floats
    strength: Floats
    status: Status
    report: Report
    effect_keys: list[tuple[int, str]]


def _calibrate(iterate: Iterate, true_weights: Floats, edf: float) -> tuple[Floats, float]:
    """The coefficients with the dispersion's intercept and one factor on its slopes refitted.

    Reweighting doubles a fit's overfitting. With 16 coefficients on 100 rows, the dispersion's
    slopes came out 15% too steep, and their 95% intervals covered 91%; after this, 94%. The factor
    may fall by no more than overfitting explains, or a weak effect would be shrunk for being weak.
    """
    span = iterate.layout.parts[DISPERSION]
    if span.start == span.stop or iterate.status is not Status.CONVERGED:
        return iterate.coef, 1.0
    rows = iterate.evaluation.rows.with_likelihood(weights=true_weights, adjustment=None)
    intercept_axis = np.eye(1, span.stop - span.start)[0]
    axes = np.array([intercept_axis, iterate.coef[span] * (1 - intercept_axis)])
    least_factor = max(1 - 2 * edf / rows.n, 0)
    # The two parameters are the dispersion's intercept and the factor on its slopes.
    parameters = np.array([iterate.coef[span.start], 1.0])
    last_sound = iterate.coef, 1.0
    for _ in range(_MOST_CALIBRATION_STEPS):
        coef = iterate.coef.copy()
        coef[span] = parameters @ axes
        if (evaluation := rows.at(coef)) is None:
            break
        factor = parameters[1]
        last_sound = coef, float(factor)
        score = axes @ evaluation.gradient()[span]
        information = axes @ evaluation.part_information(DISPERSION) @ axes.T
        free_factor = factor + np.linalg.lstsq(information, score, rcond=None)[0][1]
        factor_step = np.clip(free_factor, least_factor, 1) - factor
        intercept_step = (score[0] - information[0, 1] * factor_step) / information[0, 0]
        step = np.array([intercept_step, factor_step])
        length = np.sqrt(step @ information @ step)
        if not length > _SETTLED_STEP:
            break
        parameters += step * min(1, _LONGEST_STEP / length)
    return last_sound


def fit_member(resampling: Resampling, seed: int) -> Member:
    sample = resampling.sample
    layout = sample.problem.layout
    drawn, true_weights = resampling.draw(seed)
    attempt = solve_sample(resampling.spec, drawn)
    iterate = attempt.iterate
    kept_edf = coefficient_edf(attempt.solution)
    calibrated, shrinkage = _calibrate(iterate, true_weights, kept_edf.sum())

    # The two columns are the coefficients before and after calibration.
    coef = np.zeros((layout.size, 2))
    edf = np.zeros(layout.size)
    smoothing = sample.problem.smoothing
    strength = np.full((len(smoothing.strength) if smoothing else 0, layout.size), np.nan)
    for part, kept in enumerate(smoothed_encodings(attempt.sample, iterate)):
        whole = sample.encodings[part]
        whole_span = layout.parts[part]
        kept_span = iterate.layout.parts[part]
        coef[whole_span] = whole.embedded(kept, np.c_[iterate.coef, calibrated][kept_span])
        # A term's degrees of freedom are shared equally among its columns.
        term_of = whole.term_of + 1
        edf_by_term = np.bincount(kept.term_of + 1, kept_edf[kept_span], whole.n_terms + 1)
        edf[whole_span] = edf_by_term[term_of] / np.bincount(term_of)[term_of]
        for term in kept.terms:
            columns = whole_span.start + np.flatnonzero(whole.term_of == term.index)
            strength[: term.smoothing.size, columns] = term.smoothing[:, None]
    if layout.part_size(DISPERSION) and not iterate.layout.part_size(DISPERSION):
        # A robust fit fell back on holding its dispersion, which stands in for the intercept.
        held_phi = np.exp(attempt.sample.likelihood.response.dispersion_offset)
        coef[layout.parts[DISPERSION].start] = sample.likelihood.response.dispersion_link(held_phi)
    report = attempt.report + diagnose(attempt)
    return Member(
        coef[:, 0],
        coef[:, 1],
        shrinkage,
        edf,
        strength,
        iterate.status,
        report,
        iterate.problem.rows.effect_keys,
    )
