"""Which terms get a panel, when a model has too many for one page."""

import difflib
from collections.abc import Sequence

import numpy as np

from dispreg._checks import check_integer, listed
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.strongest import term_strengths


def _strengths(model: FittedModel) -> dict[tuple[str, str], float]:
    """Return the strength of each term that is not random, by its part's name and its label."""
    strengths = {}
    for part, name in enumerate(model.response.part_names):
        for index, strength in term_strengths(model, part).items():
            strengths[name, model.encodings[part].label(index, model.labels)] = strength
    return strengths


def _named_panels(labels: Sequence[str], terms: str | Sequence[str]) -> list[int]:
    panels = []
    for term in [terms] if isinstance(terms, str) else terms:
        matches = [place for place, label in enumerate(labels) if label in (term, f"s({term})")]
        if not matches:
            nearest = difflib.get_close_matches(str(term), labels, n=1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"It has {listed(labels)}."
            raise ValueError(f"terms has {term!r}, which this display cannot draw. {hint}")
        panels += matches
    if not panels:
        raise ValueError("terms must name at least one term, or be None.")
    return list(dict.fromkeys(panels))


def choose_panels(
    model: FittedModel,
    keys: Sequence[tuple[str, str]],
    terms: str | Sequence[str] | None,
    max_terms: int | None,
) -> list[int] | None:
    """Return the panels to draw, or None for all. ``keys`` has each one's part and label.

    They are those of the named ``terms``, or else the strongest, listed by part. Random terms and
    each part's strongest term are taken before the others.
    """
    if max_terms is not None:
        max_terms = check_integer("max_terms", max_terms, 1)
    if terms is not None:
        return _named_panels([label for _, label in keys], terms)
    if max_terms is None or len(keys) <= max_terms:
        return None
    strengths = _strengths(model)
    ranked = sorted(range(len(keys)), key=lambda panel: -strengths.get(keys[panel], np.inf))
    leaders: dict[str, int] = {}
    for panel in ranked:
        leaders.setdefault(keys[panel][0], panel)
    chosen = list(dict.fromkeys([*leaders.values(), *ranked]))[:max_terms]
    return sorted(chosen, key=lambda panel: model.part_index(keys[panel][0]))


def choice_caption(n_shown: int, n_terms: int) -> str | None:
    if n_shown == n_terms:
        return None
    return f"{n_shown} of {n_terms} terms. terms=[...] chooses others; max_terms=None draws all."
