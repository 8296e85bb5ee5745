"""What a summary says about a fit."""

from dataclasses import dataclass
from typing import NamedTuple

from dispreg._inference.model import FittedModel
from dispreg._inference.summary import Row, Section, Summary, listing
from dispreg._solver.problem import DISPERSION, PART_NAMES
from dispreg._typing import Floats

_SELECTION_NOTE = (
    "The p-values and intervals follow selection: they treat the columns as chosen in advance, "
    "so they overstate the evidence for them."
)
_COVARIANCE_NOTES = {
    "expected": "Standard errors use the expected information.",
    "observed": "Standard errors use the observed information.",
    "sandwich": "Standard errors are sandwich estimates.",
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
        kept = encoding.positions.tolist()
        terms = {0: "intercept"} if encoding.has_intercept else {}
        terms |= {1 + position: self.labels[position] for position in kept}
        rows = [
            Row.wald(t, float(value[i]), float(std_error[i]), coverage) for i, t in terms.items()
        ]
        dropped = [self.labels[p] for p in sorted(set(self.candidates[part]).difference(kept))]
        return Section(name, f"{name.title()} ({link} link)", rows, listing("Left out", dropped))

    def summary(self, model: FittedModel, coverage: float) -> Summary:
        sections = [self._section(model, part, coverage) for part in range(2)]
        notes = [*self.notes, _COVARIANCE_NOTES[self.cov_type], *[_SELECTION_NOTE] * self.selected]
        return Summary(self.title, self.facts, sections, notes, coverage)
