"""Recognising input that is allowed, but is probably not what the user meant."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from dispreg._checks import listed
from dispreg._data.observations import Observations
from dispreg._data.partitions import is_dask
from dispreg._data.table import POSITIONS_ADVICE, Table
from dispreg._distributions.links import Log
from dispreg._objective.likelihood import Likelihood
from dispreg._terms.encoder import Encoder
from dispreg._terms.encoding import RowRoles
from dispreg._typing import Floats, Mask
from dispreg.exceptions import DataWarning, WeightWarning

# Whole weights are doubted if every row repeats this often and yet no two rows share their y.
_VAST_COUNT = 100
_CLEAR_Z = 3.0
# A total may be off by this share, through rounding, and needs so many terms that are not zero.
_TOTAL_ROUNDING, _LEAST_TERMS = 1e-4, 5
_TOTAL_LABEL = re.compile(r"\W*((grand )?totals?|sum|all|overall)\b", re.IGNORECASE)
# On fewer rows a column of small counts can equal y by chance.
_LEAST_COPIED = 10


def index_note(table: Table, **vectors: Any) -> DataWarning | None:
    """For a pandas vector with the rows of X in another order."""
    if not hasattr(table.source, "iloc"):
        return None
    index = table.source.index
    for name, vector in vectors.items():
        other = vector.index if hasattr(vector, "iloc") and not is_dask(vector) else index
        if not other.equals(index) and other.isin(index).all() and index.isin(other).all():
            return DataWarning(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"Pass {name}.loc[X.index] to match them by label, or {name}.to_numpy() if the "
                "order is right."
            )
    return None


def labels_note(table: Table) -> DataWarning | None:
    if not table.ambiguous:
        return None
    assert table.other_labels is not None
    given = table.ambiguous[0]
    return DataWarning(
        f"Column {given} was taken as the one at position {given}, labelled "
        f"{table.other_labels[given]}, though another has the label {given}. {POSITIONS_ADVICE}"
    )


def weights_note(
    data: Observations, whole: tuple[int, float] | None = None
) -> WeightWarning | None:
    """For frequency weights. ``whole`` has the rows and weight of a larger table, if any."""
    weights = data.weights
    n_rows, total = whole or (weights.size, weights.sum())
    if weights.min() == weights.max() == round(weights[0]):
        return None
    if not np.allclose(weights, np.rint(weights), rtol=1e-6, atol=0):
        reason = "are not whole numbers"
    elif weights.min() >= _VAST_COUNT and np.unique(data.y).size == weights.size > _VAST_COUNT / 5:
        reason = f"are all at least {weights.min():g}, though no two y are equal"
    else:
        return None
    return WeightWarning(
        f"sample_weight counts repetitions of a row, so selection and standard errors take these "
        f"{n_rows} rows for {total:.6g}. But the weights {reason}. For survey or "
        "importance weights set weight_type='sampling'. For exposures, trials or precisions use "
        "var_weights."
    )


def offset_note(table: Table, roles: RowRoles, likelihood: Likelihood) -> DataWarning | None:
    """Under a log link: whether y is proportional to the offset rather than to its exponential.

    The two Poisson quasi-likelihoods are compared by Vuong's test.
    """
    offset, is_log = likelihood.offset, isinstance(likelihood.response.mean_link, Log)
    if roles.offset_column is None or not is_log or min(offset.min(), likelihood.y.min()) < 0:
        return None
    rows = offset > 0
    y, weights, offset = likelihood.y[rows], likelihood.weights[rows], offset[rows]
    if not y.any() or np.ptp(offset) == 0:
        return None
    gain = np.zeros(y.size)
    for sign, eta in ((1, np.log(offset)), (-1, offset - offset.max())):
        eta = eta + np.log(weights @ y / (weights @ np.exp(eta)))
        gain += sign * (y * eta - np.exp(eta))
    if not weights @ gain > _CLEAR_Z * np.sqrt(weights @ gain**2):
        return None
    return DataWarning(
        f"The offset ({table.describe(roles.offset_column)}) is added to log(mu), but y grows "
        "like the offset itself and not like its exponential. If it is an exposure, pass its "
        "logarithm."
    )


def _is_total(x: Floats) -> Mask:
    """The rows that hold the sum of all the others."""
    x = np.nan_to_num(x)
    if np.count_nonzero(x) <= _LEAST_TERMS:
        return np.zeros(x.size, dtype=bool)
    half = x.sum() / 2
    is_total = (np.abs(x - half) <= _TOTAL_ROUNDING * abs(half)) & (x != 0)
    if x.min() < 0 < x.max():  # terms that cancel often add up to one of them by chance
        is_total[1:-1] = False
        is_total &= np.count_nonzero(np.abs(x - half) <= _TOTAL_ROUNDING * abs(half)) == 1
    return is_total


def _is_labelled_total(table: Table, row: int) -> bool:
    for position in range(table.n_columns):
        if table.kind(position) in ("text", "category"):
            values, codes = table.factorised(position)
            if np.sum(codes == codes[row]) == 1 and _TOTAL_LABEL.match(str(values[codes[row]])):
                return True
    return False


def _known_numbers(table: Table, position: int) -> Floats:
    return np.where(table.is_missing([position]), np.nan, table.numbers([position])[0])


def totals_note(table: Table, y: Floats, numeric: Sequence[int]) -> str | None:
    """For a row that sums the others.

    It takes two signs of that: a sum in a column, or a label such as "Total". A sum in a y of one
    sign is enough, since that row alone then holds exactly half of all y.
    """
    sums = {"y": _is_total(y)}
    for position in numeric:
        if (is_total := _is_total(_known_numbers(table, position))).any():
            sums[table.describe(position)] = is_total
    n_signs = np.sum(list(sums.values()), axis=0)
    if y.min() >= 0 or y.max() <= 0:
        n_signs += sums["y"]
    row = int(n_signs.argmax())
    if n_signs[row] == 0 or (n_signs[row] == 1 and not _is_labelled_total(table, row)):
        return None
    names = [name for name, is_total in sums.items() if is_total[row]]
    return (
        f"Row {table.row_number(row)} looks like a row of totals: in {listed(names)} it holds the "
        "sum of the other rows. It was fitted like any other. Drop it if it is no observation."
    )


def copy_note(table: Table, y: Floats, numeric: Sequence[int]) -> str | None:
    """For a column that holds a y of whole numbers, in any unit.

    A copy of any other y leaves no noise, of which the fit itself warns.
    """
    if (y != np.rint(y)).any():
        return None
    for position in numeric:
        x = _known_numbers(table, position)
        pair = np.array([x, y])[:, ~np.isnan(x)]
        if pair.shape[1] < max(_LEAST_COPIED, y.size / 2) or not np.ptp(pair, axis=1).all():
            continue
        # Any two values are a rescaling of any other two, so there only equality shows a copy.
        if np.unique(pair[1]).size == 2 and (pair[0] != pair[1]).any():
            continue
        column, response = (pair - pair.min(axis=1)[:, None]) / np.ptp(pair, axis=1)[:, None]
        if min(np.abs(column - response).max(), np.abs(column + response - 1).max()) < 1e-9:
            return (
                f"X's {table.describe(position)} is a copy of y, or of y on another scale, so the "
                "model reads y from it. Drop it, unless it is known before y is."
            )
    return None


def single_levels_note(encoder: Encoder) -> DataWarning | None:
    names = [
        f"{'a missing value' if level is None else repr(level)} "
        f"in {encoder.table.describe(position)}"
        for position, levels in sorted(encoder.single_levels.items())
        for level in levels
    ]
    if not names:
        return None
    return DataWarning(
        f"Some levels have one row: {listed(names)}. If the column is kept, that row's y alone "
        "sets the level's effect. Correct them if they are mistyped, or pool rare levels."
    )
