"""The current format: a fitted estimator's private state as dicts, lists, arrays and strings.

The keys below are the format. Of dispreg's classes the tree holds only the family, which is public,
so the others may move or change as long as this module still reads the same keys.
"""

from typing import Any

import numpy as np

from dispreg._inference.fit_report import FitReport, Trace
from dispreg._inference.fitted_model import FittedModel, Seen
from dispreg._linalg.joint import DISPERSION, MEAN, PART_NAMES
from dispreg._objective.leverage import Leverage, Scatter
from dispreg._objective.likelihood import Response
from dispreg._objective.robust_moments import Psi
from dispreg._solver.problem import SmoothingPenalty
from dispreg.families._links import LINKS, TanHalf
from dispreg.terms._basis import Basis
from dispreg.terms._encoding import PartEncoding, RowRoles
from dispreg.terms._levels import Levels

Tree = dict[str, Any]


class _Layout:
    """A class's saved keys, each with the attribute that holds it today."""

    def __init__(self, cls: type, *same: str, **renamed: str) -> None:
        self.cls, self._attributes = cls, dict(zip(same, same, strict=True)) | renamed

    def write(self, value: object) -> Tree:
        return {key: getattr(value, name) for key, name in self._attributes.items()}

    def read(self, tree: Tree, **others: Any) -> Any:
        return self.cls(**{name: tree[key] for key, name in self._attributes.items()}, **others)


_TERMS = {
    "spline": _Layout(
        Basis,
        *("bounds", "cyclic", "knots", "degree", "to_splines", "to_user", "roughness", "smoothing"),
        column="position",
    ),
    "categorical": _Layout(
        Levels, "levels", "first", "coded", "unseen_is_reference", column="position", scale="spread"
    ),
}
_ENCODING = _Layout(
    PartEncoding,
    "has_intercept",
    "centre",
    scale="spread",
    linear_columns="linear",
    spline_columns="smooth",
    coefficient_names="expansions",
)
_ROLES = _Layout(RowRoles, "offset_column", "var_weights_column", "var_weights_value")
_SMOOTHING = _Layout(SmoothingPenalty, "roughness", "strength", "prior", "edf")
_SEEN = _Layout(Seen, "y", "offset", "phi")
_MODEL = _Layout(FittedModel, "covariance", "n_features", "inputs", "weight_type", "other_labels")
_REPORT = _Layout(FitReport, "title", "facts", "labels", "cov_type", "selected", "notes")
_PATH = _Layout(Trace, "parameter", "values", "chosen", "names", "coef")
_PSI = _Layout(Psi, "redescends", "constants")
_LEVERAGE = _Layout(Leverage, "source", "fences")
_SCATTER = _Layout(Scatter, "centre", "root", columns="positions", scale="spread")


def _write_term(term: Basis | Levels) -> Tree:
    kind = next(kind for kind, layout in _TERMS.items() if isinstance(term, layout.cls))
    return {"kind": kind} | _TERMS[kind].write(term)


def _write_part(model: FittedModel, report: FitReport, part: int) -> Tree:
    link = (model.response.mean_link, model.response.dispersion_link)[part]
    return _ENCODING.write(model.encodings[part]) | {
        "name": PART_NAMES[part],
        "link": report.link_names[part],
        "link_origin": link.origin if isinstance(link, TanHalf) else None,
        "constant": model.response.dispersion_offset if part == DISPERSION else 0.0,
        "terms": list(map(_write_term, model.encodings[part].bases)),
        "coef": model.coef[part],
        "candidates": report.candidates[part],
    }


def write(state: Tree) -> Tree:
    """An estimator's attributes, with its private objects put under the key ``_fitted``."""
    if (model := state.pop("_model", None)) is None:
        return state
    report = state.pop("_report")
    fitted = _MODEL.write(model) | {
        "family": model.response.family,
        "parts": [_write_part(model, report, part) for part in (MEAN, DISPERSION)],
        "roles": _ROLES.write(model.roles),
        "smoothing": _SMOOTHING.write(model.smoothing),
        "seen": model.seen and _SEEN.write(model.seen),
        "report": _REPORT.write(report) | {"paths": list(map(_PATH.write, report.traces))},
    }
    if (leverage := state.pop("_leverage", None)) is not None:
        scatters = {"scatters": list(map(_SCATTER.write, leverage.scatters))}
        fitted["robust"] = _PSI.write(state.pop("_psi")) | _LEVERAGE.write(leverage) | scatters
    return state | {"_fitted": fitted}


def _read_model(fitted: Tree) -> FittedModel:
    parts, seen = fitted["parts"], fitted["seen"]
    mean_link, dispersion_link = (
        LINKS[part["link"]] if part["link_origin"] is None else TanHalf(part["link_origin"])
        for part in parts
    )
    fixed = np.zeros(fitted["smoothing"]["strength"].size, dtype=bool)
    return _MODEL.read(
        fitted,
        response=Response(
            fitted["family"], mean_link, dispersion_link, parts[DISPERSION]["constant"]
        ),
        roles=_ROLES.read(fitted["roles"]),
        encodings=tuple(
            _ENCODING.read(part, bases=tuple(_TERMS[t["kind"]].read(t) for t in part["terms"]))
            for part in parts
        ),
        coef=tuple(part["coef"] for part in parts),
        smoothing=_SMOOTHING.read(fitted["smoothing"], automatic=fixed),
        seen=seen and _SEEN.read(seen),
    )


def read(state: Tree) -> Tree:
    """The reverse of ``write``."""
    if (fitted := state.pop("_fitted", None)) is None:
        return state
    state["_model"] = _read_model(fitted)
    state["_report"] = _REPORT.read(
        fitted["report"],
        link_names=tuple(part["link"] for part in fitted["parts"]),
        candidates=tuple(part["candidates"] for part in fitted["parts"]),
        traces=list(map(_PATH.read, fitted["report"]["paths"])),
    )
    if robust := fitted.get("robust"):
        state["_psi"] = _PSI.read(robust)
        scatters = tuple(map(_SCATTER.read, robust["scatters"]))
        state["_leverage"] = _LEVERAGE.read(robust, scatters=scatters)
    return state
