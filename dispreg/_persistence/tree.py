"""The current format: a fitted estimator's private state as dicts, lists, arrays and strings.

The keys below are the format. Of dispreg's classes the tree holds only public ones, so the others
may move or change as long as this module still reads the same keys.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from dispreg._data.computed import ComputedColumn
from dispreg._distributions.affine import Scale, ScaledLink
from dispreg._distributions.links import LINKS, Link, TanHalf
from dispreg._inference.effects import FittedEffects
from dispreg._inference.fitted_model import FittedModel, TrainingRange
from dispreg._inference.trees import BoostedParts, Correction, TreeInputs, Trees
from dispreg._inference.variance_components import TermErrors
from dispreg._linalg.band import SelectionMatrix
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._objective.leverage import Leverage, Scatter
from dispreg._objective.likelihood import Response
from dispreg._objective.robust_psi import Psi
from dispreg._persistence.inverses import read_inverse, write_inverse
from dispreg._persistence.levels import read_level, write_level
from dispreg._selection.solution import CoefficientPath
from dispreg._terms.basis import FittedSpline
from dispreg._terms.by import CurvesByLevel, VaryingCoefficient
from dispreg._terms.encoding import EncodedTerm, PartEncoding, RowRoles, TermNames
from dispreg._terms.grouping import CombinedLevels
from dispreg._terms.interaction import FittedInteraction
from dispreg._terms.levels import Levels
from dispreg._terms.missing import MissingIndicator, NumberWithGaps
from dispreg._terms.poly import FittedPolynomial
from dispreg._terms.random import FittedRandomEffect, FittedRandomSlopes
from dispreg._terms.shrunk import FittedProduct, ShrunkLevels
from dispreg._terms.surface import FittedSurface
from dispreg._terms.training_levels import HashedLevels

Tree = dict[str, Any]


class _Layout:
    """A class's saved keys, each with the attribute that holds it today."""

    def __init__(self, cls: type, same: str, **renamed: str) -> None:
        self.cls = cls
        self._attributes = {key: key for key in same.split()} | renamed

    def write(self, value: object) -> Tree:
        return {key: getattr(value, name) for key, name in self._attributes.items()}

    def read(self, tree: Tree, **others: Any) -> Any:
        return self.cls(**{name: tree[key] for key, name in self._attributes.items()}, **others)


_LEVEL_KEYS = "label columns levels first unseen_is_reference commonest"
_TERMS = {
    "spline": _Layout(
        FittedSpline,
        "label columns bounds cyclic knots degree to_splines is_linear_beyond direction",
    ),
    "categorical": _Layout(Levels, _LEVEL_KEYS),
    "number with gaps": _Layout(NumberWithGaps, "label columns centre"),
    "missing indicator": _Layout(MissingIndicator, "label columns"),
    "interaction": _Layout(
        FittedInteraction, "label columns factors numbers centres cells is_coded"
    ),
    "curves by level": _Layout(CurvesByLevel, "label columns spline factor coded"),
    "varying coefficient": _Layout(VaryingCoefficient, "label columns spline is_centred"),
    "random effect": _Layout(FittedRandomEffect, "label columns factor key"),
    "random slopes": _Layout(
        FittedRandomSlopes, "label columns factor key factors has_intercept keys correlated basis"
    ),
    "combined levels": _Layout(CombinedLevels, "label columns factors cells"),
    "hashed levels": _Layout(HashedLevels, _LEVEL_KEYS),
    "shrunk levels": _Layout(ShrunkLevels, _LEVEL_KEYS),
    "product": _Layout(FittedProduct, "label columns margins"),
    "polynomial": _Layout(FittedPolynomial, "label columns centres norms"),
    "surface": _Layout(FittedSurface, "label columns margins interaction_only"),
}
# The keys of a term that hold another term, or a list of them.
_INNER_TERMS = {"spline", "factor", "factors", "margins"}
_SELECTION = _Layout(SelectionMatrix, "rows values n_rows")
_ENCODED = _Layout(EncodedTerm, "index roughness smoothing gaps parents shifts")
_NAMES = _Layout(TermNames, "label coefficients is_smooth")
_ENCODING = _Layout(PartEncoding, "n_features has_intercept linear centre scale candidates")
_EFFECTS = _Layout(FittedEffects, "precision edf values variances loadings n")
_ROLES = _Layout(RowRoles, "offset_column var_weights_column var_weights_value")
_SEEN = _Layout(TrainingRange, "y offset phi")
_MODEL = _Layout(
    FittedModel,
    "coef covariance precision edf labels other_labels inputs fills gaps weight_type "
    "title facts cov_type cov_df p_values selected notes bounds "
    "cov_correction coefficient_df error_notes",
)
_COMPUTED = _Layout(ComputedColumn, "label expression is_category")
_PATH = _Layout(CoefficientPath, "parameter values chosen names coef")
_PSI = _Layout(Psi, "constants", psi="name")
_LEVERAGE = _Layout(Leverage, "source fences")
_SCATTER = _Layout(Scatter, "centre scale root", columns="positions")
_BOOSTED = _Layout(BoostedParts, "included_error_ratio")
_TREE_INPUTS = _Layout(TreeInputs, "numbers gaps")
_CORRECTION = _Layout(Correction, "level slope")
_TREES = _Layout(Trees, "starts feature threshold missing_goes_left children leaves level_sets")


def _with_inner(tree: Tree, convert: Callable[[Any], Any]) -> Tree:
    return tree | {
        key: list(map(convert, tree[key])) if isinstance(tree[key], list) else convert(tree[key])
        for key in sorted(_INNER_TERMS & tree.keys())
    }


def _with_levels(tree: Tree, convert: Callable[[Any], Any]) -> Tree:
    return tree | {"levels": list(map(convert, tree["levels"]))} if "levels" in tree else tree


def _write_term(term: Any) -> Tree:
    for kind, layout in _TERMS.items():
        if type(term) is layout.cls:
            tree = _with_levels(layout.write(term), write_level)
            return {"kind": kind} | _with_inner(tree, _write_term)
    return {"kind": "user", "object": term}


def _read_term(tree: Tree) -> Any:
    if tree["kind"] == "user":
        return tree["object"]
    return _TERMS[tree["kind"]].read(_with_inner(_with_levels(tree, read_level), _read_term))


def _write_encoded(encoded: EncodedTerm) -> Tree:
    matrix = encoded.to_user
    to_user = matrix if isinstance(matrix, np.ndarray) else _SELECTION.write(matrix)
    return _ENCODED.write(encoded) | {"term": _write_term(encoded.term), "to_user": to_user}


def _read_encoded(tree: Tree) -> EncodedTerm:
    matrix = tree["to_user"]
    to_user = matrix if isinstance(matrix, np.ndarray) else _SELECTION.read(matrix)
    return _ENCODED.read(tree, term=_read_term(tree["term"]), to_user=to_user)


def _write_effects(effects: FittedEffects) -> Tree:
    return _EFFECTS.write(effects) | write_inverse(effects.inverse)


def _read_effects(tree: Tree) -> FittedEffects:
    return _EFFECTS.read(tree, inverse=read_inverse(tree))


def _write_boosted(boosted: BoostedParts) -> Tree:
    factors = list(map(_write_term, boosted.inputs.factors))
    corrections = [
        _CORRECTION.write(correction)
        | {"part": part, "trees": correction.trees and _TREES.write(correction.trees)}
        for part, correction in boosted.corrections.items()
    ]
    inputs = _TREE_INPUTS.write(boosted.inputs) | {"factors": factors}
    return _BOOSTED.write(boosted) | {"inputs": inputs, "corrections": corrections}


def _read_boosted(tree: Tree) -> BoostedParts:
    factors = list(map(_read_term, tree["inputs"]["factors"]))
    corrections = {
        saved["part"]: _CORRECTION.read(saved, trees=saved["trees"] and _TREES.read(saved["trees"]))
        for saved in tree["corrections"]
    }
    inputs = _TREE_INPUTS.read(tree["inputs"], factors=factors)
    return _BOOSTED.read(tree, inputs=inputs, corrections=corrections)


def _write_link(link: Link, part: int) -> Tree:
    """Save a built-in link by its name, and a user's link of the mean as the object itself."""
    if type(link) is ScaledLink:
        inner = _write_link(link.inner, part)
        ends = (link.scale.zero_at, link.scale.one_at)
        return inner | {"link_scales": [ends, *inner.get("link_scales", [])]}
    if type(link) is TanHalf:
        return {"link": link.name, "link_origin": link.origin}
    tree: Tree = {"link": link.name, "link_origin": None}
    if part == MEAN and type(link) is not type(LINKS.get(link.name)):
        tree["link_object"] = link
    return tree


def _read_link(tree: Tree) -> Link:
    if scales := tree.get("link_scales"):
        return ScaledLink(_read_link(tree | {"link_scales": scales[1:]}), Scale(*scales[0]))
    if "link_object" in tree:
        return tree["link_object"]
    return LINKS[tree["link"]] if tree["link_origin"] is None else TanHalf(tree["link_origin"])


def _read_psi(tree: Tree) -> Psi:
    """Read the robustness weights. A tree that does not name them says whether they are Tukey's."""
    if "psi" not in tree:
        tree = tree | {"psi": "tukey" if tree["redescends"] else "huber"}
    return _PSI.read(tree)


def _write_part(model: FittedModel, part: int) -> Tree:
    encoding = model.encodings[part]
    return _ENCODING.write(encoding) | {
        **_write_link(model.response.links[part], part),
        "constant": model.response.dispersion_offset if part == DISPERSION else 0.0,
        "random_terms": [{"index": j} | _write_term(t) for j, t in encoding.effects.items()],
        "effects": _write_effects(model.effects[part]) if part in model.effects else None,
        "terms": list(map(_write_encoded, encoding.terms)),
        "names": [_NAMES.write(each) | {"index": index} for index, each in encoding.names.items()],
    }


def _read_part(tree: Tree) -> PartEncoding:
    names = {each["index"]: _NAMES.read(each) for each in tree["names"]}
    effects = {each["index"]: _read_term(each) for each in tree["random_terms"]}
    return _ENCODING.read(
        tree, terms=tuple(map(_read_encoded, tree["terms"])), names=names, effects=effects
    )


def write(state: Tree) -> Tree:
    """An estimator's attributes, with its private objects put under the key ``_fitted``."""
    if (model := state.pop("_model", None)) is None:
        return state
    fitted = _MODEL.write(model) | {
        "family": model.response.family,
        "parts": [_write_part(model, part) for part in range(len(model.encodings))],
        "roles": _ROLES.write(model.roles),
        "seen": model.seen and _SEEN.write(model.seen),
        "computed": list(map(_COMPUTED.write, model.computed)),
        "paths": list(map(_PATH.write, model.paths)),
        "level_variances": [[*key, variance] for key, variance in model.level_variances.items()],
        "effect_errors": [[*key, *errors] for key, errors in model.effect_errors.items()],
    }
    if model.boosted is not None:
        fitted["boosted"] = _write_boosted(model.boosted)
    if (leverage := state.pop("_leverage", None)) is not None:
        scatters = {"scatters": list(map(_SCATTER.write, leverage.scatters))}
        fitted["robust"] = _PSI.write(state.pop("_psi")) | _LEVERAGE.write(leverage) | scatters
    return state | {"_fitted": fitted}


def read(state: Tree) -> Tree:
    """The reverse of ``write``."""
    if (fitted := state.pop("_fitted", None)) is None:
        return state
    parts = fitted["parts"]
    mean_link, dispersion_link = map(_read_link, parts[:2])
    state["_model"] = _MODEL.read(
        fitted,
        response=Response(
            fitted["family"], mean_link, dispersion_link, parts[DISPERSION]["constant"]
        ),
        roles=_ROLES.read(fitted["roles"]),
        encodings=list(map(_read_part, parts)),
        effects={
            k: _read_effects(part["effects"]) for k, part in enumerate(parts) if part["effects"]
        },
        seen=fitted["seen"] and _SEEN.read(fitted["seen"]),
        computed=tuple(map(_COMPUTED.read, fitted.get("computed", ()))),
        boosted=_read_boosted(fitted["boosted"]) if "boosted" in fitted else None,
        paths=list(map(_PATH.read, fitted["paths"])),
        level_variances={(part, term): value for part, term, value in fitted["level_variances"]},
        effect_errors={
            (part, term): TermErrors(*errors)
            for part, term, *errors in fitted.get("effect_errors", [])
        },
    )
    if robust := fitted.get("robust"):
        state["_psi"] = _read_psi(robust)
        scatters = tuple(map(_SCATTER.read, robust["scatters"]))
        state["_leverage"] = _LEVERAGE.read(robust, scatters=scatters)
    return state
