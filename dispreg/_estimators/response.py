"""From an estimator's parameters to its family and links."""

import math
from collections.abc import Mapping
from typing import Any

from dispreg import families
from dispreg._checks import POSITIVE, check_number, check_option, listed, resolve
from dispreg._data.observations import Observations
from dispreg._distributions.links import LINKS, POSITIVE_LINKS
from dispreg._objective.likelihood import Response
from dispreg.families import Family


def _by_shape(parameter: str, given: Any) -> Mapping[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise ValueError(
            f"{parameter} must be None or a dict whose keys are the names of shape parameters, "
            f"such as 'df'; got {given!r}."
        )
    return given or {}


def for_each_shape(parameter: str, given: Any, family: Family, default: Any) -> list[Any]:
    names, entries = [each.name for each in family.shape_parameters], _by_shape(parameter, given)
    if unknown := [name for name in entries if name not in names]:
        known = f"estimates {listed(list(map(repr, names)))}" if names else "estimates none"
        raise ValueError(
            f"{parameter} has {unknown[0]!r}, which is no shape parameter of the family: "
            f"{family!r} {known}."
        )
    return [entries.get(name, default) for name in names]


def read_family(params: Any) -> Family:
    family: Family = resolve("family", params.family, Family, families.BY_NAME)
    family.check_parameters()
    return family.estimating(_by_shape("shape_features", params.shape_features))


def check_continuous(family: Family) -> None:
    if not family.typical_distribution().is_continuous:
        raise ValueError(
            "censored=True needs a family with a density on the line, and no value with a "
            f"probability of its own; {family!r} is not one."
        )


def read_response(params: Any, data: Observations) -> Response:
    family = read_family(params)
    family.check_response(data.y, data.table.rows)
    for end in (family.response_range.low, family.response_range.high):
        if (data.y == end).all():
            raise ValueError(f"y is {end:g} in every row, so the mean has no finite estimate.")
    mean_link = family.make_link(family.link_name(params.mean_link), data.y, data.weights)
    name = check_option("dispersion_link", params.dispersion_link, POSITIVE_LINKS)
    phi = family.fixed_phi
    if params.fixed_dispersion is not None:
        phi = check_number("fixed_dispersion", params.fixed_dispersion, POSITIVE, "None or ")
    if phi is None:
        return Response(family, mean_link, LINKS[name])
    if family.fixed_phi not in (None, phi):
        raise ValueError(
            f"{family!r} has no dispersion, so fixed_dispersion cannot be {phi:g}. Use "
            "'double_poisson' or 'double_binomial'."
        )
    return Response(family, mean_link, LINKS["log"], math.log(phi))
