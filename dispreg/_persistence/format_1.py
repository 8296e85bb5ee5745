"""Reading format 1, which named the private classes of its release.

Each of those names now leads to a record that only holds the saved fields, and ``migrate`` turns
the records into the tree of format 2. Nothing here follows changes to the rest of the package.
"""

import pkgutil
import sys
from collections import namedtuple
from types import ModuleType
from typing import Any

import numpy as np

from dispreg._warn import warn_caller
from dispreg.exceptions import ModelWarning
from dispreg.families import NegativeBinomial

Tree = dict[str, Any]


class _Record:
    """An object of format 1. Unpickling fills its attributes."""


# By module of format 1: its classes that were saved by their attributes,
_RECORDS = {
    "_design.basis": "Basis",
    "_design.encoding": "PartEncoding RowRoles",
    "_design.levels": "Levels",
    "_inference.model": "FittedModel",
    "_inference.report": "FitReport",
    "_links": "ComplementaryLogLog Identity Inverse Log Logit Probit Sqrt TanHalf",
    "_robust.leverage": "Cloud Leverage",
    "_solver.likelihood": "Response",
}
# its named tuples with their fields,
_TUPLES = {
    "_inference.report": ("Trace", "parameter values chosen names coef"),
    "_robust.moments": ("Psi", "redescends constants"),
    "_solver.problem": ("Smoothing", "roughness strength automatic degrees"),
}
# and the names that live on, with their present paths.
_MOVED = {
    "_checks": ["families:Range"],
    "_design.spline": [":Spline"],
    "_estimators.joint": [":JointMeanDispersionRegressor"],
    "_estimators.persistence": ["_persistence.versioned:restore"],
    "_estimators.robust": [":RobustDERegressor"],
    "_estimators.smooth_ic": [":SmoothICRegressor"],
    "families._circular": ["families:VonMises"],
    "families._counts": ["families:DoubleBinomial", "families:DoublePoisson"],
    "families._negative_binomial": ["families:NegativeBinomial"],
    "families._positive": [
        f"families:{name}" for name in ("Gamma", "InverseGaussian", "LogNormal", "LogNormalMean")
    ],
    "families._proportions": ["families:Beta", "families:Simplex"],
    "families._real": ["families:Normal", "families:StudentT"],
    "families._tweedie": ["families:Tweedie"],
}


def _provide(path: str, name: str, value: object) -> None:
    """Make ``dispreg.<path>.<name>`` importable, with empty modules where the old ones are gone."""
    parent = sys.modules["dispreg"]
    for step in path.split("."):
        full = f"{parent.__name__}.{step}"
        parent = sys.modules.setdefault(full, ModuleType(full))
    if vars(parent).setdefault(name, value) is not value:
        raise RuntimeError(f"{parent.__name__}.{name} is reserved for models saved in format 1.")


def provide_names() -> None:
    """Call this once the whole package is imported."""
    for path, names in _RECORDS.items():
        for name in names.split():
            _provide(path, name, type(name, (_Record,), {}))
    for path, (name, fields) in _TUPLES.items():
        _provide(path, name, namedtuple(name, fields))
    for path, targets in _MOVED.items():
        for target in targets:
            module, name = target.split(":")
            _provide(path, name, pkgutil.resolve_name(f"dispreg.{module}".rstrip(".") + f":{name}"))
    _provide("metrics", "_Scorer", pkgutil.resolve_name("dispreg.metrics:Scorer"))


def _fields(record: Any, **renamed: str) -> Tree:
    """A record's fields under their keys in format 2. That ignores keys which it does not know."""
    fields = dict(vars(record))
    return fields | {key: fields[name] for key, name in renamed.items()}


def _term(record: Any, label: str, strength: float) -> Tree:
    term = _fields(record) | {"label": label, "columns": (record.position,)}
    common = {"index": record.position, "gaps": (), "parents": (), "shifts": None}
    if hasattr(record, "knots"):
        return common | {
            "term": term | {"kind": "spline", "is_linear_beyond": False, "direction": 0},
            "to_user": record.to_user,
            "roughness": record.roughness[None],
            "smoothing": np.array([strength]),
        }
    rows, n_rows = record.coded - record.first, len(record.levels) - record.first
    return common | {
        "term": term | {"kind": "categorical", "commonest": 0},
        "to_user": {"rows": rows, "values": 1 / record.spread, "n_rows": n_rows},
        "roughness": np.empty((0, rows.size)),
        "smoothing": np.empty(0),
    }


def _part(model: Any, report: Any, index: int) -> Tree:
    response, encoding = model.response, model.encodings[index]
    labels = {
        position: f"s({label})" if position in encoding.smooth else label
        for position, label in enumerate(report.labels)
    }
    terms, column = [], index * model.coef[0].size + encoding.has_intercept + encoding.linear.size
    for record in encoding.bases:
        terms.append(_term(record, labels[record.position], model.smoothing.strength[column]))
        column += terms[-1]["roughness"].shape[1]
    link = (response.mean_link, response.dispersion_link)[index]
    return _fields(encoding, scale="spread") | {
        "n_features": model.n_features,
        "link": report.link_names[index],
        "link_origin": getattr(link, "origin", None),
        "constant": (0.0, response.dispersion_offset)[index],
        "terms": terms,
        "random_terms": [],
        "effects": None,
        "candidates": report.candidates[index],
        "names": [
            {
                "index": j,
                "label": labels[j],
                "coefficients": names,
                "is_smooth": j in encoding.smooth,
            }
            for j, names in encoding.expansions.items()
        ],
    }


def _importances(model: Any) -> np.ndarray:
    """The information was not saved, so z-scores stand for coefficients in information units."""
    columns = []
    for encoding in model.encodings:
        columns += [model.n_features] * encoding.has_intercept + encoding.linear.tolist()
        for term in encoding.bases:
            columns += [term.position] * len(
                term.roughness if hasattr(term, "knots") else term.coded
            )
    variances = 1.0 if model.covariance is None else model.covariance.diagonal()
    squares = np.concatenate(model.coef) ** 2 / variances
    sizes = np.sqrt(np.bincount(np.array(columns, dtype=int), squares, model.n_features + 1)[:-1])
    return sizes / (sizes.sum() or 1)


def migrate(state: Tree) -> Tree:
    """An estimator's state in format 2."""
    state = state | {"weight_type": "frequency", "missing": "error", "censored": False}
    state["shape_features"] = None
    if "psi" not in state:  # not a robust estimator
        state |= {"shape_penalty_factor": None} | (
            {"lambda_shape": "auto"} if "cv" in state else {}
        )
    if (model := state.pop("_model", None)) is None:
        return state
    report, smoothing, family = state.pop("_report"), model.smoothing, model.response.family
    fitted: Tree = (
        _fields(model)
        | _fields(report)
        | {
            "family": family,
            "parts": [_part(model, report, index) for index in range(2)],
            "roles": _fields(model.roles),
            "coef": np.concatenate(model.coef),
            "precision": smoothing.strength * smoothing.roughness,
            "edf": smoothing.degrees,
            "paths": [trace._asdict() for trace in report.traces],
            "seen": None,
            "fills": None,
            "bounds": {},
            "cov_df": np.inf,
            "p_values": [{}, {}],
            "gaps": [],
            "weight_type": "frequency",
            "other_labels": None,
        }
    )
    if (leverage := state.pop("_leverage", None)) is not None:
        scatters = [_fields(each, columns="positions", scale="spread") for each in leverage.clouds]
        rest = {"source": leverage.source, "fences": None, "scatters": scatters}
        fitted["robust"] = state.pop("_psi")._asdict() | rest
        if report.cov_type != "sandwich":  # they were a sandwich all the same
            observed = report.cov_type == "observed"
            fitted["cov_type"] = "observed sandwich" if observed else "sandwich"
    if any(type(label) is not str for label in report.labels):  # NumPy strings went unrecorded
        state["feature_names_in_"] = np.array(list(map(str, report.labels)), dtype=object)
    is_weighted = model.roles.var_weights_column is not None or model.roles.var_weights_value != 1
    if is_weighted and isinstance(family, NegativeBinomial):
        message = (
            "This negative binomial model was fitted by a dispreg that gave var_weights the wrong "
            "variance. Its means are as they were; refit it for right dispersions and intervals."
        )
        warn_caller(ModelWarning(message))
    return state | {"_fitted": fitted, "feature_importances_": _importances(model)}
