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
    """A record stands in for an object of format 1, and unpickling fills its attributes."""


# Format 1 pickled these classes by their attributes. They are listed by the module that held them.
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
# Format 1 pickled these named tuples by position, so their fields must keep this order.
_TUPLES = {
    "_inference.report": ("Trace", "parameter values chosen names coef"),
    "_robust.moments": ("Psi", "redescends constants"),
    "_solver.problem": ("Smoothing", "roughness strength automatic degrees"),
}
# These classes and functions of format 1 still exist, but have moved. Each old module is listed
# with their present locations, as "module:name" within dispreg.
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
        module_name = f"{parent.__name__}.{step}"
        parent = sys.modules.setdefault(module_name, ModuleType(module_name))
    if vars(parent).setdefault(name, value) is not value:
        raise RuntimeError(f"{parent.__name__}.{name} is reserved for models saved in format 1.")


def provide_names() -> None:
    """Make the names of format 1 importable. The whole package must have been imported first."""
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
    """A record's fields under their keys in format 2, whose reader ignores any extra keys."""
    fields = dict(vars(record))
    return fields | {key: fields[name] for key, name in renamed.items()}


def _term(record: Any, label: str, strength: float) -> Tree:
    """The tree in format 2 of a spline or a categorical term."""
    term = _fields(record) | {"label": label, "columns": (record.position,)}
    encoding_fields = {"index": record.position, "gaps": (), "parents": (), "shifts": None}
    if hasattr(record, "knots"):
        return encoding_fields | {
            "term": term | {"kind": "spline", "is_linear_beyond": False, "direction": 0},
            "to_user": record.to_user,
            "roughness": record.roughness[None],
            "smoothing": np.array([strength]),
        }
    rows, n_rows = record.coded - record.first, len(record.levels) - record.first
    return encoding_fields | {
        "term": term | {"kind": "categorical", "commonest": 0},
        "to_user": {"rows": rows, "values": 1 / record.spread, "n_rows": n_rows},
        "roughness": np.empty((0, rows.size)),
        "smoothing": np.empty(0),
    }


def _part(model: Any, report: Any, index: int) -> Tree:
    """The tree in format 2 of the mean (index 0) or the dispersion (index 1)."""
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
                "index": position,
                "label": labels[position],
                "coefficients": names,
                "is_smooth": position in encoding.smooth,
            }
            for position, names in encoding.expansions.items()
        ],
    }


def _importances(model: Any) -> np.ndarray:
    """Feature importances come from z-scores, because format 1 did not save the information."""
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
    """Convert an estimator's state from format 1 to format 2."""
    state = state | {"weight_type": "frequency", "missing": "error", "censored": False}
    state["shape_features"] = None
    # Only the robust estimator has the parameter psi, and it has no penalty on shape parameters.
    if "psi" not in state:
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
        scatters = [
            _fields(cloud, columns="positions", scale="spread") for cloud in leverage.clouds
        ]
        leverage_fields = {"source": leverage.source, "fences": None, "scatters": scatters}
        fitted["robust"] = state.pop("_psi")._asdict() | leverage_fields
        # A robust fit in format 1 had a sandwich covariance, whatever its cov_type said.
        if report.cov_type != "sandwich":
            is_observed = report.cov_type == "observed"
            fitted["cov_type"] = "observed sandwich" if is_observed else "sandwich"
    # Format 1 did not set feature_names_in_ if the column names were NumPy strings.
    if any(type(label) is not str for label in report.labels):
        state["feature_names_in_"] = np.array(list(map(str, report.labels)), dtype=object)
    is_weighted = model.roles.var_weights_column is not None or model.roles.var_weights_value != 1
    if is_weighted and isinstance(family, NegativeBinomial):
        message = (
            "This negative binomial model was fitted by a dispreg that gave var_weights the wrong "
            "variance. Its means are as they were; refit it for right dispersions and intervals."
        )
        warn_caller(ModelWarning(message))
    return state | {"_fitted": fitted, "feature_importances_": _importances(model)}
