"""The words of a table of effects: how values are named, and what the reader must know."""

from typing import Any

import numpy as np

from dispreg._data.gaps import INEXACT
from dispreg._inference.fitted_model import FittedModel

_SELECTION_NOTE = (
    "These intervals and p-values follow selection: they treat the model's terms as chosen in "
    "advance, so they overstate the evidence. Those of a ModelAverage allow for the selection."
)


def value_label(value: Any) -> Any:
    """Return a column's value as the user would type it, to label a row."""
    if value is None:
        return "missing"
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        is_whole = value.is_integer() and abs(value) < INEXACT
        return int(value) if is_whole else value
    return value


def value_text(value: Any) -> str:
    label = value_label(value)
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def model_notes(model: FittedModel) -> list[str]:
    """Repeat the fit's own warnings, and say whether its errors follow a selection."""
    return [*model.notes, _SELECTION_NOTE] if model.selected else list(model.notes)
