"""Reading the parameters that describe a search over the two lambdas."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from sklearn.model_selection import GroupKFold, check_cv

from dispreg._checks import (
    NON_NEGATIVE,
    check_integer,
    check_number,
    check_option,
    is_auto,
    is_integer,
)
from dispreg._estimators.sample import Sample
from dispreg._selection.criteria import INFORMATION_CRITERIA, CriterionChoice
from dispreg._selection.cross_validation import Split


def read_lambdas(name: str, value: Any) -> list[float] | None:
    """The distinct values, falling, or None for "auto"."""
    if is_auto(value):
        return None
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    alternatives = "'auto', a non-empty sequence of numbers or "
    numbers = {check_number(name, each, NON_NEGATIVE, alternatives) for each in values or [value]}
    return sorted(numbers, reverse=True)


def read_criterion(criterion: Any, ebic_gamma: Any) -> CriterionChoice:
    """The information criterion. Under "cv" it only compares two starts within one sample."""
    name = check_option("criterion", criterion, (*INFORMATION_CRITERIA, "cv"))
    gamma = None
    if not is_auto(ebic_gamma):
        gamma = check_number("ebic_gamma", ebic_gamma, NON_NEGATIVE, "'auto' or ")
    return CriterionChoice("ebic" if name == "cv" else name, gamma)


def read_splits(cv: Any, sample: Sample, groups: Any) -> list[Split]:
    """The splitter's splits of the user's rows, as positions among the rows with weight."""
    if cv is None or is_integer(cv):
        cv = 5 if cv is None else check_integer("cv", cv, 2)
        cv = cv if groups is None else GroupKFold(cv)
    position, rows = np.full(sample.data.all_y.size, -1), sample.table.rows
    position[slice(None) if rows is None else rows] = np.arange(sample.table.n_rows)
    weights, splits = sample.problem.likelihood.weights, []
    for split in check_cv(cv).split(sample.table.source, sample.data.all_y, groups):
        train, test = (kept[kept >= 0] for kept in (position[each] for each in split))
        if weights[train].sum() <= 1:
            raise ValueError("cv leaves a training fold with no more than 1 sample.")
        if test.size:
            splits.append(Split(train, test))
    if not splits:
        raise ValueError("cv gives no split with a test row of positive weight.")
    return splits
