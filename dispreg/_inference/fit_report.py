"""What a summary says about a fit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.summary import Row, Section, Smooth, Summary, listed
from dispreg._linalg.joint import DISPERSION, PART_NAMES
from dispreg._typing import Floats

_MOST_LISTED = 12
_SELECTION_NOTE = (
    "The p-values and intervals follow selection: they treat the columns as chosen in advance, "
    "so they overstate the evidence for them."
)
_COVARIANCE_NOTES = {
    "expected": "Standard errors use the expected information.",
    "observed": "Standard errors use the observed information.",
    "sandwich": "Standard errors are sandwich estimates.",
    "observed sandwich": "Standard errors are sandwich estimates, from the observed scores.",
}


class Trace(NamedTuple):
    """A part's standardised coefficients along a tuning parameter, a row for each value."""

    parameter: str
    values: Floats
    chosen: float
    names: list[str]
    coef: Floats


@dataclass(frozen=True)
class FitReport:
    """The circumstances of a fit, in words, frozen so that ``set_params`` cannot alter them."""

    title: str
    facts: list[str]
    link_names: tuple[str, str]
    labels: list[str]
    candidates: tuple[list[int], list[int]]
    cov_type: str
    selected: bool
    notes: list[str]
    traces: list[Trace]

    def _section(self, model: FittedModel, part: int, coverage: float) -> Section:
        encoding, (value, std_error) = model.encodings[part], model.estimates()[part]
        name, link = PART_NAMES[part], self.link_names[part]
        if part == DISPERSION and not encoding.has_intercept:
            phi = model.response.dispersion_link.inverse(value[:1])[0]
            return Section(name, f"Dispersion: fixed at {phi:g}", [], [])
        names, edf = ["intercept", *encoding.names(self.labels)], model.edf(part)
        used = np.sort(encoding.coef_indices()[encoding.to_user_units().any(axis=1)])
        hidden = {name for p in encoding.smooth for name in encoding.expansions[p]}
        coef_indices = [slot for slot in used if names[slot] not in hidden]
        rows = [
            Row.wald(names[i], float(value[i]), float(std_error[i]), coverage) for i in coef_indices
        ]
        strength = model.smoothing_strength(part)
        smooths = [
            Smooth(
                encoding.term_name(b.position, self.labels), edf[b.position], strength[b.position]
            )
            for b in encoding.splines
        ]
        left_out = sorted(set(self.candidates[part]).difference(encoding.positions.tolist()))
        terms = [encoding.term_name(position, self.labels) for position in left_out]
        dropped = [f"Left out: {listed(terms, _MOST_LISTED)}"] if terms else []
        return Section(name, f"{name.title()} ({link} link)", rows, dropped, smooths)

    def summary(self, model: FittedModel, coverage: float) -> Summary:
        sections = [self._section(model, part, coverage) for part in range(2)]
        notes = [*self.notes, _COVARIANCE_NOTES[self.cov_type], *[_SELECTION_NOTE] * self.selected]
        return Summary(self.title, self.facts, sections, notes, coverage)
