"""Actual against predicted values, by band of the prediction or of a column."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from dispreg._checks import POSITIVE, check_integer, check_rows, is_integer
from dispreg._data.observations import read_observations, read_vector
from dispreg._data.table import Table, find_column
from dispreg._estimators.wrappers import Unwrapped, unwrap
from dispreg._fitting.mistakes import index_note
from dispreg._inference.bands import dense_ranks, equal_weight_bands, gini_index
from dispreg._terms.levels import level_name, sorted_levels
from dispreg._typing import Floats, Indices
from dispreg._warn import warn_caller
from dispreg.plotting._base import PANEL_HEIGHT, PANEL_WIDTH, Display
from dispreg.plotting._labels import name_columns, names_width, number_text, short_names, wrap_title
from dispreg.terms import Covariates

# A category gets at most this many bands, whose names fit across a page. Its levels with the least
# exposure share the last one.
_MOST_LEVELS = 30
# A new figure has this many inches for each band.
_BAND_WIDTH = 0.3
# The tallest bar of exposure takes this share of the panel's height, to stay below the curves.
_BAR_SHARE = 0.25


class _Bands(NamedTuple):
    of_row: Indices
    labels: list[str]
    name: str
    is_ordered: bool


class _Column(NamedTuple):
    """A column that the user chose. Its table has only the rows with weight, and may have gaps."""

    table: Table
    position: int
    name: str


def _read_column(parameter: str, choice: Any, X: Any, scored: Table, n_rows: int) -> _Column:
    """Read a column of X by name or position, or an array, at the rows that ``scored`` kept."""
    if isinstance(choice, str) or is_integer(choice):
        if X is None:
            raise ValueError(f"{parameter} must hold a value for each row; got {choice!r}.")
        table = Table(X)
        position = find_column(parameter, choice, table)
        name = table.label(position)
    else:
        if np.ndim(choice) != 1 or len(choice) != n_rows:
            raise ValueError(
                f"{parameter} must have one value for each of the {n_rows} rows; its shape is "
                f"{np.shape(choice)}."
            )
        if note := index_note(scored, **{parameter: choice}):
            warn_caller(note)
        # A series becomes a frame, which keeps its categorical type and the order of its levels.
        is_series = hasattr(choice, "to_frame")
        table = Table(choice.to_frame() if is_series else np.array(choice, dtype=object)[:, None])
        position = 0
        name = table.names[0] if table.names and table.names[0] else parameter
    if scored.rows is not None:
        table = table.take_rows(scored.rows)
    return _Column(table.allowing_gaps(), position, name)


def _read_exposure(choice: Any, X: Any, scored: Table, n_rows: int) -> Floats:
    column = _read_column("exposure", choice, X, scored, n_rows)
    exposure = column.table.unchecked_numbers([column.position])[0]
    advice = "Drop such rows, or give them a sample_weight of 0."
    check_rows("exposure", exposure, POSITIVE, advice=advice, rows=scored.rows)
    return exposure


def _range_labels(values: Floats, band_of_row: Indices) -> list[str]:
    """Name each band by its range, with as many digits as it takes to tell the bands apart."""
    members = [values[band_of_row == band] for band in range(band_of_row.max() + 1)]
    ranges = [(band.min(), band.max()) for band in members]
    # Seventeen digits tell any two floats apart.
    for digits in range(3, 18):
        ends = [dict.fromkeys(number_text(end, digits) for end in pair) for pair in ranges]
        labels = [" to ".join(texts) for texts in ends]
        if len(set(labels)) == len(labels):
            break
    return labels


def _equal_bands(values: Floats, exposure: Floats, n_bins: int) -> Indices:
    return equal_weight_bands(dense_ranks(values), exposure, n_bins)


def _bands_of_numbers(column: _Column, exposure: Floats, n_bins: int) -> _Bands:
    """Band a numeric column. A few distinct values get a band each, and gaps get the last."""
    values = column.table.unchecked_numbers([column.position])[0]
    if np.isinf(values).any():
        raise ValueError(f"feature is infinite {column.table.located(np.isinf(values))}.")
    is_known = ~np.isnan(values)
    band_of_row = np.zeros(values.size, dtype=np.intp)
    labels = []
    if is_known.any():
        known_bands = dense_ranks(values[is_known])
        if known_bands.max() >= n_bins:
            known_bands = _equal_bands(values[is_known], exposure[is_known], n_bins)
        band_of_row[is_known] = known_bands
        labels = _range_labels(values[is_known], known_bands)
    if not is_known.all():
        band_of_row[~is_known] = len(labels)
        labels.append(level_name(None))
    return _Bands(band_of_row, labels, column.name, is_ordered=True)


def _bands_of_levels(column: _Column, exposure: Floats) -> _Bands:
    levels = sorted_levels(Covariates(column.table), column.position)
    values, codes = column.table.factorised(column.position)
    place_of = {level: place for place, level in enumerate(levels)}
    level_of_row = np.array([place_of[value] for value in values])[codes]
    labels = list(map(level_name, levels))
    if len(levels) <= _MOST_LEVELS:
        return _Bands(level_of_row, labels, column.name, is_ordered=False)
    by_exposure = np.argsort(-np.bincount(level_of_row, exposure), kind="stable")
    largest = np.sort(by_exposure[: _MOST_LEVELS - 1])
    band_of_level = np.full(len(levels), largest.size)
    band_of_level[largest] = np.arange(largest.size)
    labels = [*(labels[level] for level in largest), f"{len(levels) - largest.size} others"]
    return _Bands(band_of_level[level_of_row], labels, column.name, is_ordered=False)


def _categorical_labels(inner: Unwrapped) -> set[str]:
    """Return the names of the columns that the model takes as categories."""
    encodings = inner.model.encodings
    return {factor.label for encoding in encodings for factor in encoding.factors.values()}


def _limits_above_bars(rates: Floats) -> tuple[float, float]:
    """Return the ends of an axis on which the rates lie above the bars of exposure."""
    # Rates that are equal but for rounding get a range of a hundredth of their size.
    span = max(np.ptp(rates), np.abs(rates).max() / 100) or 1.0
    margin = span / 10
    return rates.min() - margin - span * _BAR_SHARE / (1 - _BAR_SHARE), rates.max() + margin


@dataclass(eq=False)
class LiftDisplay(Display):
    """Actual against predicted rates, by band of the prediction or of a column, with the exposure.

    A band's rate is its total over its exposure. The title has the Gini index of the ordered Lorenz
    curve, which is 0 if the predicted rates rank the rows no better than chance. It is not divided
    by that of a perfect ranking.

    Parameters
    ----------
    labels : list of str
        Each band's range or level.
    actual, predicted : ndarray of shape (n_bands,)
        The rates, per unit of exposure.
    exposure : ndarray of shape (n_bands,)
        The bands' total exposures.
    gini : float
        The Gini index, or NaN if y has a negative value or is always 0.
    name : str, default="predicted rate"
        The horizontal axis's label.
    is_ordered : bool, default=True
        Whether the bands are ranges of a number, which lines may join.

    Examples
    --------
    >>> from dispreg.plotting import LiftDisplay
    >>> claims = [0, 1, 0, 3]
    >>> expected = [0.2, 0.8, 1.0, 2.0]
    >>> display = LiftDisplay.from_predictions(claims, expected, exposure=[1, 2, 1, 2], n_bins=2)
    >>> display.actual.round(2)
    array([0.33, 1.  ])
    >>> round(display.gini, 2)
    0.29
    """

    labels: list[str]
    actual: Floats
    predicted: Floats
    exposure: Floats
    gini: float
    name: str = "predicted rate"
    is_ordered: bool = True

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        feature: Any = None,
        exposure: Any = None,
        n_bins: int = 10,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot a fitted estimator's predictions against y.

        Parameters
        ----------
        estimator : estimator
            A fitted model.
        X, y : array-like
            The data, best held out from the fit. As in the fit, y is a row's total, or with
            ``var_weights`` its average over that many units.
        feature : str, int or array-like of shape (n_samples,), default=None
            The column of X, or the values, to band by. None takes the predicted rate. A category
            has a band for each level, up to 30, and missing values have a band of their own.
        exposure : str, int or array-like of shape (n_samples,), default=None
            The column of X, or the values, by which the totals are divided. None takes the model's
            ``var_weights`` times the exponential of its offset under a log link, or else 1.
        n_bins : int, default=10
            The number of bands of equal exposure. Ties stay together, so there may be fewer. A
            numeric ``feature`` with no more values than this has a band for each.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        LiftDisplay
            The display.
        """
        inner = unwrap(estimator, X)
        data = inner.observations(y, sample_weight, not inner.transformers)
        table = data.table
        n_rows = len(data.all_y)
        prediction = inner.prediction(table)
        if prediction.distribution.is_circular:
            raise ValueError("LiftDisplay adds up y, which means nothing for angles.")
        units = prediction.var_weights * np.ones(table.n_rows)
        if exposure is not None:
            row_exposure = _read_exposure(exposure, X, table, n_rows)
        elif inner.transformers:
            row_exposure = units
        else:
            row_exposure = inner.model.exposures(table) * np.ones(table.n_rows)
        column = None if feature is None else _read_column("feature", feature, X, table, n_rows)
        return cls._from_totals(
            data.weights * units * data.exact_y,
            data.weights * units * inner.outer_y(prediction.mean),
            data.weights * row_exposure,
            column,
            n_bins,
            is_category=column is not None and column.name in _categorical_labels(inner),
        ).plot(ax)

    @classmethod
    def from_predictions(
        cls,
        y: Any,
        predicted: Any,
        *,
        feature: Any = None,
        exposure: Any = None,
        n_bins: int = 10,
        sample_weight: Any = None,
        ax: Any = None,
    ) -> Self:
        """Plot any predictions against y, such as a frequency times a severity.

        Parameters
        ----------
        y, predicted : array-like of shape (n_samples,)
            Each row's actual and predicted total. If they are already rates per unit of exposure,
            pass the exposure as ``sample_weight`` instead of as ``exposure``.
        feature : array-like of shape (n_samples,), default=None
            Numbers or levels to band by. None takes the predicted rate.
        exposure : array-like of shape (n_samples,), default=None
            The positive values by which the totals are divided. None is 1 in every row.
        n_bins : int, default=10
            The number of bands of equal exposure. Ties stay together, so there may be fewer.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.
        ax : Axes, default=None
            Where to draw.

        Returns
        -------
        LiftDisplay
            The display.
        """
        n_rows = len(y)
        if len(predicted) != n_rows:
            raise ValueError(f"y has {n_rows} rows, but predicted has {len(predicted)}.")
        # The rows are read as a table of y, so that the indexes of the others are checked by y's.
        rows = Table(y.to_frame() if hasattr(y, "to_frame") else np.zeros((n_rows, 1)))
        data = read_observations(rows, y, sample_weight)
        table = data.table
        if note := index_note(table, predicted=predicted, sample_weight=sample_weight):
            warn_caller(note)
        totals = read_vector("predicted", predicted, n_rows)
        if table.rows is not None:
            totals = totals[table.rows]
        row_exposure = 1.0 if exposure is None else _read_exposure(exposure, None, table, n_rows)
        column = None if feature is None else _read_column("feature", feature, None, table, n_rows)
        weights = data.weights
        return cls._from_totals(
            weights * data.y, weights * totals, weights * row_exposure, column, n_bins
        ).plot(ax)

    @classmethod
    def _from_totals(
        cls,
        actual: Floats,
        predicted: Floats,
        exposure: Floats,
        column: _Column | None,
        n_bins: int,
        is_category: bool = False,
    ) -> Self:
        n_bins = check_integer("n_bins", n_bins, 1)
        rates = read_vector("The predicted rate", predicted / exposure, exposure.size)
        if column is None:
            band_of_row = _equal_bands(rates, exposure, n_bins)
            bands = _Bands(band_of_row, _range_labels(rates, band_of_row), "predicted rate", True)
        elif (
            is_category
            or column.table.kind(column.position) != "number"
            or column.table.is_boolean(column.position)
        ):
            bands = _bands_of_levels(column, exposure)
        else:
            bands = _bands_of_numbers(column, exposure, n_bins)
        band_exposure = np.bincount(bands.of_row, exposure).astype(float)
        return cls(
            bands.labels,
            np.bincount(bands.of_row, actual) / band_exposure,
            np.bincount(bands.of_row, predicted) / band_exposure,
            band_exposure,
            gini_index(dense_ranks(rates), actual, exposure),
            bands.name,
            bands.is_ordered,
        )

    def _panel_size(self, panel: int) -> tuple[float, float]:
        # The names are slanted, so that they take height from the panel.
        width = PANEL_WIDTH + _BAND_WIDTH * len(self.labels)
        return width, PANEL_HEIGHT + names_width(self.labels)

    def _draw(self, *axes: Any) -> None:
        (ax,) = axes
        places = np.arange(len(self.labels))
        self.exposure_ax_ = ax.twinx()
        bars = self.exposure_ax_.bar(places, self.exposure, color="0.87", label="exposure")
        self.exposure_ax_.set(ylabel="exposure", ylim=(0, self.exposure.max() / _BAR_SHARE))
        ticks = self.exposure_ax_.get_yticks()
        self.exposure_ax_.set_yticks(ticks[ticks <= 2 * self.exposure.max()])
        # The rates are drawn in front of the bars, through a transparent background.
        ax.set_zorder(self.exposure_ax_.get_zorder() + 1)
        ax.patch.set_visible(False)
        n_joined = 0
        if self.is_ordered:
            n_joined = places.size - (self.labels[-1] == level_name(None))
        points = []
        curves = [(self.actual, "actual", "C0", "o"), (self.predicted, "predicted", "C1", "x")]
        for rates, label, color, marker in curves:
            ax.plot(places[:n_joined], rates[:n_joined], color=color)
            points += ax.plot(places, rates, marker, color=color, fillstyle="none", label=label)
        ax.set_ylim(_limits_above_bars(np.concatenate([self.actual, self.predicted])))
        if min(self.actual.min(), self.predicted.min()) >= 0:
            # The room that is left for the bars would otherwise be marked with negative rates.
            ticks = ax.get_yticks()
            ax.set_yticks(ticks[(ticks >= max(ax.get_ylim()[0], 0)) & (ticks <= ax.get_ylim()[1])])
        name_columns(ax, short_names(self.labels))
        ax.set(xlabel=wrap_title(self.name), ylabel="y per unit of exposure")
        ax.legend(handles=[*points, bars], fontsize="small")
        if not np.isnan(self.gini):
            ax.set_title(f"Gini index {self.gini:.3f}")
