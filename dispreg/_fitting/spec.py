"""An estimator's parameters, checked and frozen. Every step of a fit reads them from here."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dispreg import families
from dispreg._checks import (
    POSITIVE,
    check_flag,
    check_integer,
    check_number,
    check_option,
    listed,
    resolve,
)
from dispreg._data.observations import WEIGHT_TYPES
from dispreg._distributions.links import POSITIVE_LINKS
from dispreg._fitting.combinations import REFUSALS, Feature, Features, check_combination
from dispreg._fitting.iterators import rereadable
from dispreg._fitting.scores import Scores
from dispreg._fitting.selection import Selection
from dispreg._inference.covariance import COV_TYPES
from dispreg._smoothing.smoother import Smoother
from dispreg._solver.problem import Limits, Problem
from dispreg._workers import Workers
from dispreg.families import Family


class PartSpec(NamedTuple):
    """One linear predictor. Its candidates and factors are in any of the forms that a user gives.

    They may be names, a mask or a callable, and so are resolved once X is known.
    """

    name: str
    candidates: Any
    penalty_factors: Any
    has_intercept: bool


@dataclass(frozen=True)
class ModelSpec:
    """The model to fit, and the way to fit it."""

    # These fields give the distribution of y. ``fixed_phi`` is None if the dispersion is estimated.
    family: Family
    mean_link: str
    dispersion_link: str
    fixed_phi: float | None
    parts: tuple[PartSpec, ...]
    # These fields say how the data are read.
    categorical_features: Any
    offset: Any
    var_weights: Any
    allows_missing: bool
    unseen_is_reference: bool
    weight_type: str
    censored: bool
    # These fields say how the model is fitted.
    selection: Selection
    scores: Scores
    smoother: Smoother
    reml: bool
    cov_type: str
    workers: Workers
    # These fields are for refusals and messages.
    features: Features
    estimator_name: str
    estimator_parameters: Collection[str]

    @property
    def limits(self) -> Limits:
        return self.smoother.limits

    @property
    def could_use_small_sample(self) -> bool:
        """Whether the user relies on the information, and could ask for its correction instead."""
        features = {*self.features, Feature.SMALL_SAMPLE}
        return (
            self.cov_type in ("auto", "expected", "observed")
            and "cov_type" in self.estimator_parameters
            and not any({refusal.first, refusal.second} <= features for refusal in REFUSALS)
        )

    def using(self, features: Features) -> "ModelSpec":
        """The same model with further features, unless they cannot be combined with it."""
        combined = {**self.features, **features}
        check_combination(combined)
        return replace(self, features=combined)

    def allowing_for(self, tail_factors: Mapping[int, float], problem: Problem) -> "ModelSpec":
        """The model for a y whose tail is not the family's, or itself if that is no matter."""
        selection = self.selection.allowing_for(tail_factors)
        smoother = self.smoother.allowing_for(tail_factors, problem)
        if selection is self.selection and smoother is self.smoother:
            return self
        return replace(self, selection=selection, smoother=smoother)

    def with_family(self, family: Family, candidates: Mapping[str, Any]) -> "ModelSpec":
        """Another family under its usual link. ``candidates`` are by the name of each part."""
        if self.censored:
            check_combination(_censoring_features(family))
        parts = [PartSpec("mean", candidates.get("mean", []), None, True)]
        parts.append(_dispersion_part(family.fixed_phi, candidates.get("dispersion", []), None))
        for parameter in family.shape_parameters:
            parts.append(PartSpec(parameter.name, candidates.get(parameter.name, []), None, True))
        return replace(
            self,
            family=family,
            mean_link=family.links[0],
            fixed_phi=family.fixed_phi,
            parts=tuple(parts),
        )


def _censoring_features(family: Family) -> dict[Feature, str]:
    features = {Feature.CENSORING: "censored=True"}
    if not family.typical_distribution().is_continuous:
        features[Feature.FAMILY_WITH_ATOMS] = repr(family)
    return features


def check_family(family: Any) -> Family:
    """A private copy of a family that is given by its name or as an instance."""
    checked: Family = resolve("family", family, Family, families.BY_NAME)
    checked.check_parameters()
    return checked


def check_limits(max_iter: Any, tol: Any) -> Limits:
    return Limits(check_integer("max_iter", max_iter, 1), check_number("tol", tol, POSITIVE))


def _check_shape_dict(name: str, by_shape: Any) -> Mapping[str, Any]:
    if by_shape is not None and not isinstance(by_shape, Mapping):
        raise ValueError(
            f"{name} must be None or a dict whose keys are the names of shape parameters, such as "
            f"'df'; got {by_shape!r}."
        )
    return by_shape or {}


def _shape_parts(family: Family, shape_features: Any, shape_penalty_factor: Any) -> list[PartSpec]:
    names = [parameter.name for parameter in family.shape_parameters]
    candidates = _check_shape_dict("shape_features", shape_features)
    factors = _check_shape_dict("shape_penalty_factor", shape_penalty_factor)
    for argument, by_shape in (("shape_features", candidates), ("shape_penalty_factor", factors)):
        if unknown := [name for name in by_shape if name not in names]:
            estimated = listed(list(map(repr, names))) or "none"
            raise ValueError(
                f"{argument} has {unknown[0]!r}, which is no shape parameter of the family: "
                f"{family!r} estimates {estimated}."
            )
    return [
        PartSpec(
            name, rereadable("shape_features", candidates.get(name, [])), factors.get(name), True
        )
        for name in names
    ]


def _dispersion_part(fixed_phi: float | None, candidates: Any, factors: Any) -> PartSpec:
    if fixed_phi is not None:
        return PartSpec("dispersion", [], None, False)
    return PartSpec("dispersion", rereadable("dispersion_features", candidates), factors, True)


def _check_fixed_phi(family: Family, fixed_dispersion: Any) -> float | None:
    if fixed_dispersion is None:
        return family.fixed_phi
    phi = check_number("fixed_dispersion", fixed_dispersion, POSITIVE, "None or ")
    if family.fixed_phi not in (None, phi):
        raise ValueError(
            f"{family!r} has no dispersion, so fixed_dispersion cannot be {phi:g}. Use "
            "'double_poisson' or 'double_binomial'."
        )
    return phi


def _check_mean_link(family: Family, mean_link: Any) -> str:
    parameter = f"mean_link of the {type(family).__name__} family"
    name = check_option(parameter, mean_link, ("auto", *family.links))
    return family.links[0] if name == "auto" else name


def specify_model(
    *,
    estimator_name: str,
    estimator_parameters: Collection[str],
    selection: Selection,
    scores: Scores,
    family: Any = "normal",
    mean_link: Any = "auto",
    dispersion_link: Any = "log",
    fixed_dispersion: Any = None,
    fit_intercept: Any = True,
    mean_features: Any = None,
    dispersion_features: Any = None,
    shape_features: Any = None,
    mean_penalty_factor: Any = None,
    dispersion_penalty_factor: Any = None,
    shape_penalty_factor: Any = None,
    categorical_features: Any = None,
    offset: Any = None,
    var_weights: Any = None,
    missing: Any = "error",
    unseen_level: Any = "error",
    weight_type: Any = "frequency",
    censored: Any = False,
    smoothing: Any = "reml",
    reml: Any = False,
    cov_type: Any = "expected",
    max_iter: Any = 200,
    tol: Any = 1e-7,
    n_jobs: Any = 1,
    verbose: Any = 0,
) -> ModelSpec:
    """Check the parameters that the estimators share. Each has the meaning that it has there."""
    family = check_family(family).estimating(_check_shape_dict("shape_features", shape_features))
    features = {**selection.features, **scores.features(family)}
    if shape_features:
        features[Feature.SHAPE_FEATURES] = f"shape_features={shape_features!r}"
    if check_flag("reml", reml):
        features[Feature.REML] = "reml=True"
    if check_option("cov_type", cov_type, COV_TYPES) == "cluster":
        features[Feature.CLUSTERS] = "cov_type='cluster'"
    if cov_type == "small_sample":
        features[Feature.SMALL_SAMPLE] = "cov_type='small_sample'"
    if check_option("weight_type", weight_type, WEIGHT_TYPES) == "sampling":
        features[Feature.SAMPLING_WEIGHTS] = "weight_type='sampling'"
    if check_flag("censored", censored):
        features |= _censoring_features(family)
    check_combination(features)

    fixed_phi = _check_fixed_phi(family, fixed_dispersion)
    has_intercept = check_flag("fit_intercept", fit_intercept)
    mean_candidates = rereadable("mean_features", mean_features)
    return ModelSpec(
        family=family,
        mean_link=_check_mean_link(family, mean_link),
        dispersion_link=check_option("dispersion_link", dispersion_link, POSITIVE_LINKS),
        fixed_phi=fixed_phi,
        parts=(
            PartSpec("mean", mean_candidates, mean_penalty_factor, has_intercept),
            _dispersion_part(fixed_phi, dispersion_features, dispersion_penalty_factor),
            *_shape_parts(family, shape_features, shape_penalty_factor),
        ),
        categorical_features=rereadable("categorical_features", categorical_features),
        offset=offset,
        var_weights=var_weights,
        allows_missing=check_option("missing", missing, ("error", "indicator")) == "indicator",
        unseen_is_reference=(
            check_option("unseen_level", unseen_level, ("error", "reference")) == "reference"
        ),
        weight_type=weight_type,
        censored=bool(censored),
        selection=selection,
        scores=scores,
        smoother=Smoother(smoothing, check_limits(max_iter, tol)),
        reml=bool(reml) or cov_type == "small_sample",
        cov_type=cov_type,
        workers=Workers.checked(n_jobs, verbose),
        features=features,
        estimator_name=estimator_name,
        estimator_parameters=estimator_parameters,
    )


# These are the estimators' parameters that ``specify_model`` takes, which are those with a default.
MODEL_PARAMETERS = tuple(specify_model.__kwdefaults__ or ())
