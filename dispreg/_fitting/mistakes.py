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

# Whole-number weights are doubted as counts of repetitions if all are at least this large and yet
# no two rows share their y. Real data that repeated so often would have ties.
_IMPLAUSIBLE_REPETITIONS = 100
# The absence of ties in y counts against frequency weights only on more than this many rows, since
# a short frequency table lists each value once.
_LONGEST_FREQUENCY_TABLE = 20
# An offset is reported as lacking its logarithm if Vuong's z statistic exceeds this. A normal
# variable does so about once in 700 times, so correct offsets seldom get the warning.
_OFFSET_Z_THRESHOLD = 3.0
# A row of totals may differ from the exact sum by this share, since tables are printed rounded.
_TOTAL_TOLERANCE = 1e-4
# A value counts as a total only if it sums at least this many values other than zero. Among fewer,
# one value often equals the sum of the others by chance.
_LEAST_SUMMANDS = 5
# Spreadsheets and pivot tables label a row of totals with one of these words.
_TOTAL_LABEL = re.compile(r"\W*((grand )?totals?|sum|all|overall)\b", re.IGNORECASE)
# A column is reported as a copy of y only if it is known on at least this many rows. On fewer, a
# column of small counts can equal y by chance.
_LEAST_COPIED_ROWS = 10


def index_note(table: Table, **vectors: Any) -> DataWarning | None:
    """A warning if a pandas vector has the index of X in another order."""
    if not hasattr(table.source, "iloc"):
        return None
    index = table.source.index
    for name, vector in vectors.items():
        if not hasattr(vector, "iloc") or is_dask(vector):
            continue
        labels = vector.index
        if not labels.equals(index) and labels.isin(index).all() and index.isin(labels).all():
            return DataWarning(
                f"{name} has the index of X in another order, but rows are matched by position. "
                f"Pass {name}.loc[X.index] to match them by label, or {name}.to_numpy() if the "
                "order is right."
            )
    return None


def labels_note(table: Table) -> DataWarning | None:
    """A warning if an integer is the position of one column of X and the label of another."""
    if not table.ambiguous:
        return None
    assert table.other_labels is not None
    number = table.ambiguous[0]
    return DataWarning(
        f"Column {number} was taken as the one at position {number}, labelled "
        f"{table.other_labels[number]}, though another has the label {number}. {POSITIONS_ADVICE}"
    )


def weights_note(
    data: Observations, table_totals: tuple[int, float] | None = None
) -> WeightWarning | None:
    """A warning if frequency weights do not look like counts of repetitions.

    If ``data`` is a subsample, ``table_totals`` has the whole table's row count and total weight.
    """
    weights = data.weights
    n_rows, total = table_totals or (weights.size, weights.sum())
    if weights.min() == weights.max() == round(weights[0]):
        return None
    if not np.allclose(weights, np.rint(weights), rtol=1e-6, atol=0):
        reason = "are not whole numbers"
    elif (
        weights.min() >= _IMPLAUSIBLE_REPETITIONS
        and weights.size > _LONGEST_FREQUENCY_TABLE
        and np.unique(data.y).size == weights.size
    ):
        reason = f"are all at least {weights.min():g}, though no two y are equal"
    else:
        return None
    return WeightWarning(
        f"sample_weight counts repetitions of a row, so selection and standard errors take these "
        f"{n_rows} rows for {total:.6g}. But the weights {reason}. For survey or "
        "importance weights set weight_type='sampling'. For exposures, trials or precisions use "
        "var_weights."
    )


def _poisson_quasi_likelihood(y: Floats, weights: Floats, offset: Floats) -> Floats:
    """Each row's y * eta - exp(eta), where eta is the offset plus the best intercept."""
    eta = offset + np.log(weights @ y / (weights @ np.exp(offset)))
    return y * eta - np.exp(eta)


def offset_note(table: Table, roles: RowRoles, likelihood: Likelihood) -> DataWarning | None:
    """A warning if, under a log link, y is proportional to the offset and not to its exponential.

    The two Poisson quasi-likelihoods are compared by Vuong's test.
    """
    if roles.offset_column is None or not isinstance(likelihood.response.mean_link, Log):
        return None
    if min(likelihood.offset.min(), likelihood.y.min()) < 0:
        return None
    is_positive = likelihood.offset > 0
    y = likelihood.y[is_positive]
    weights = likelihood.weights[is_positive]
    offset = likelihood.offset[is_positive]
    if not y.any() or np.ptp(offset) == 0:
        return None
    with_logarithm = _poisson_quasi_likelihood(y, weights, np.log(offset))
    without_logarithm = _poisson_quasi_likelihood(y, weights, offset - offset.max())
    gain = with_logarithm - without_logarithm
    if not weights @ gain > _OFFSET_Z_THRESHOLD * np.sqrt(weights @ gain**2):
        return None
    return DataWarning(
        f"The offset ({table.describe(roles.offset_column)}) is added to log(mu), but y grows "
        "like the offset itself and not like its exponential. If it is an exposure, pass its "
        "logarithm."
    )


def _is_total(x: Floats) -> Mask:
    """Whether each value is the sum of all the others, and so half the sum of all."""
    x = np.nan_to_num(x)
    if np.count_nonzero(x) <= _LEAST_SUMMANDS:
        return np.zeros(x.size, dtype=bool)
    half = x.sum() / 2
    is_half = np.abs(x - half) <= _TOTAL_TOLERANCE * abs(half)
    is_total = is_half & (x != 0)
    if x.min() < 0 < x.max():
        # Values of both signs often add up to one of themselves by chance. A total among them must
        # therefore be in the first or the last row, and be the only match.
        is_total[1:-1] = False
        is_total &= np.count_nonzero(is_half) == 1
    return is_total


def _is_labelled_total(table: Table, row: int) -> bool:
    """Whether the row has a label such as "Total", which no other row shares."""
    for position in range(table.n_columns):
        if table.kind(position) in ("text", "category"):
            values, codes = table.factorised(position)
            if np.sum(codes == codes[row]) == 1 and _TOTAL_LABEL.match(str(values[codes[row]])):
                return True
    return False


def _known_numbers(table: Table, position: int) -> Floats:
    """A numeric column with NaN for its missing values, even if those have been filled."""
    return np.where(table.is_missing([position]), np.nan, table.numbers([position])[0])


def totals_note(table: Table, y: Floats, numeric: Sequence[int]) -> str | None:
    """A note if one row seems to hold the totals of the others.

    Two pieces of evidence are needed, each being a sum in a column or a label such as "Total". A
    sum in a y of one sign is enough alone, since that row then holds exactly half of all y.
    """
    is_total_by_name = {"y": _is_total(y)}
    for position in numeric:
        is_total = _is_total(_known_numbers(table, position))
        if is_total.any():
            is_total_by_name[table.describe(position)] = is_total
    evidence = np.sum(list(is_total_by_name.values()), axis=0)
    if y.min() >= 0 or y.max() <= 0:
        evidence += is_total_by_name["y"]
    row = int(evidence.argmax())
    if evidence[row] == 0 or (evidence[row] == 1 and not _is_labelled_total(table, row)):
        return None
    names = [name for name, is_total in is_total_by_name.items() if is_total[row]]
    return (
        f"Row {table.row_number(row)} looks like a row of totals: in {listed(names)} it holds the "
        "sum of the other rows. It was fitted like any other. Drop it if it is not an "
        "observation."
    )


def _is_rescaled_copy(x: Floats, y: Floats) -> bool:
    """Whether x is a linear function of y, where x is known. It must be known in half the rows."""
    is_known = ~np.isnan(x)
    if is_known.sum() < max(_LEAST_COPIED_ROWS, y.size / 2):
        return False
    x = x[is_known]
    y = y[is_known]
    if np.ptp(x) == 0 or np.ptp(y) == 0:
        return False
    # Any two values are a rescaling of any other two, so a binary y is copied only by an equal x.
    if np.unique(y).size == 2 and (x != y).any():
        return False
    unit_x = (x - x.min()) / np.ptp(x)
    unit_y = (y - y.min()) / np.ptp(y)
    rising_error = np.abs(unit_x - unit_y).max()
    falling_error = np.abs(unit_x + unit_y - 1).max()
    return bool(min(rising_error, falling_error) < 1e-9)


def copy_note(table: Table, y: Floats, numeric: Sequence[int]) -> str | None:
    """A note if y holds whole numbers and a column of X is a copy of it, in any unit.

    A copy of a continuous y leaves no residual noise, and the fit itself warns of that.
    """
    if (y != np.rint(y)).any():
        return None
    for position in numeric:
        if _is_rescaled_copy(_known_numbers(table, position), y):
            return (
                f"X's {table.describe(position)} is a copy of y, or of y on another scale, so the "
                "model reads y from it. Drop it, unless it is known before y is."
            )
    return None


def single_levels_note(encoder: Encoder) -> DataWarning | None:
    """A warning if some levels of a categorical column occur in only one row."""
    names = []
    for position, levels in sorted(encoder.single_levels.items()):
        for level in levels:
            level_name = "a missing value" if level is None else repr(level)
            names.append(f"{level_name} in {encoder.table.describe(position)}")
    if not names:
        return None
    return DataWarning(
        f"Some levels have one row: {listed(names)}. If the column is kept, that row's y alone "
        "sets the level's effect. Correct them if they are mistyped, or pool rare levels."
    )
