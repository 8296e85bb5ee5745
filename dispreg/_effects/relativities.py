"""Relativities: the factors by which the levels of each column multiply a base value."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from dispreg._checks import REAL, check_number, check_option
from dispreg._distributions.links import Log, Logit
from dispreg._effects.columns import Column, ModelInputs
from dispreg._effects.editing import take_rows
from dispreg._effects.estimates import DerivedEstimates, ratio_columns
from dispreg._effects.labels import model_notes, value_label, value_text
from dispreg._effects.marginal import FEW_VALUES
from dispreg._inference.bands import equal_weight_bands
from dispreg._inference.effect_table import EffectTable
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._terms.levels import MOST_LEVELS, level_name, weights_by_code
from dispreg._typing import Floats, Indices
from dispreg.terms import Covariates

# A term on k columns of X needs 2^k - 1 tables. One on more columns than this, such as a principal
# component, would make a tariff that nobody could read.
_MOST_COLUMNS = 4


class _RatingFactor(NamedTuple):
    """A column as a list of levels, each of which is evaluated at one of ``values``.

    ``codes`` has each row's level, or -1 for one that the model does not know.
    """

    column: Column
    labels: list[Any]
    values: list[Any]
    codes: Indices
    base: int = 0


def _in_bands(column: Column, weights: Floats, n_bands: int) -> _RatingFactor:
    """Cut an ordered column into bands of equal weight. The base is the band of its median."""
    is_known = column.codes >= 0
    value_weights = weights_by_code(column.codes, weights, len(column.values))
    band_of_value = np.arange(value_weights.size)
    if value_weights.size > max(n_bands, FEW_VALUES):
        band_of_value = equal_weight_bands(band_of_value, value_weights, n_bands)
    starts = np.flatnonzero(np.diff(band_of_value, prepend=-1))
    stops = np.append(starts[1:], value_weights.size)
    labels = []
    medians = []
    for start, stop in zip(starts.tolist(), stops.tolist(), strict=True):
        totals = np.cumsum(value_weights[start:stop])
        medians.append(column.values[int(start + np.searchsorted(totals, totals[-1] / 2))])
        lowest = column.values[start]
        if stop - start == 1:
            labels.append(value_label(lowest))
        else:
            labels.append(f"{value_text(lowest)} to {value_text(column.values[stop - 1])}")
    codes = np.where(is_known, band_of_value[column.codes], len(labels))
    if not is_known.all():
        labels.append(value_label(None))
        medians.append(None)
    base = int(band_of_value[column.quantile_codes(0.5, weights)])
    return _RatingFactor(column, labels, medians, codes, base)


def _with_named_base(factor: _RatingFactor, value: Any) -> _RatingFactor:
    """Make a level the base. For a number, that is the band with the nearest value in X."""
    column = factor.column
    if column.is_categorical:
        return factor._replace(base=factor.values.index(column.level("base", value)))
    if value in factor.labels:
        return factor._replace(base=factor.labels.index(value))
    number = check_number(f"The base of {column.name}", value, REAL, "a band's label or ")
    nearest = np.argmin(np.abs(np.asarray(column.values) - number))
    return factor._replace(base=int(factor.codes[np.argmax(column.codes == nearest)]))


class _Tariff:
    """The relativities of one part's terms. ``inputs`` has every random effect at zero."""

    def __init__(
        self, inputs: ModelInputs, weights: Floats, part: int, base: Any, n_bands: int
    ) -> None:
        self._inputs = inputs
        self._weights = weights
        self._part = part
        self.notes: list[str] = []
        self.terms = self._column_sets()
        self.factors = {}
        for (position,) in (columns for columns in self.terms if len(columns) == 1):
            column = inputs.column(position)
            if column.is_categorical:
                labels = list(map(value_label, column.values))
                factor = _RatingFactor(column, labels, list(column.values), column.codes)
            else:
                factor = _in_bands(column, weights, n_bands)
            self.factors[position] = factor
        self._choose_bases(base)
        self._base_row = take_rows(inputs.X, np.zeros(1, dtype=np.intp))
        for factor in self.factors.values():
            self._base_row = self._with_levels(self._base_row, factor, np.array([factor.base]))

    def _column_sets(self) -> list[tuple[int, ...]]:
        """Return the sets of X's columns that meet in a term, with all their subsets."""
        inputs = self._inputs
        encoding = inputs.model.encodings[self._part]
        moved = [inputs.moved_inputs(position) for position in range(inputs.table.n_columns)]
        term_inputs: list[tuple[int, ...]] = [(int(place),) for place in encoding.linear]
        term_inputs += [encoded.term.columns for encoded in encoding.terms]
        column_sets: set[tuple[int, ...]] = set()
        for places in term_inputs:
            positions = [p for p, reached in enumerate(moved) if not reached.isdisjoint(places)]
            if len(positions) > _MOST_COLUMNS:
                raise ValueError(
                    f"A term of the model depends on {len(positions)} columns of X at once, which "
                    "makes too many tables of relativities. Use marginal_effects instead."
                )
            for size in range(1, len(positions) + 1):
                column_sets.update(combinations(positions, size))
        return sorted(column_sets, key=lambda positions: (len(positions), positions))

    def _choose_bases(self, base: Any) -> None:
        if isinstance(base, Mapping):
            for name, value in base.items():
                position = self._inputs.find("base", name).position
                # A column that the part does not use has no relativities, and so needs no base.
                if position in self.factors:
                    self.factors[position] = _with_named_base(self.factors[position], value)
        elif check_option("base", base, ("reference", "largest"), "a dict or ") == "largest":
            for position, factor in self.factors.items():
                weights = weights_by_code(factor.codes, self._weights, len(factor.labels))
                largest = int(np.argmax(weights.round(9)))
                self.factors[position] = factor._replace(base=largest)

    def _with_levels(self, rows: Any, factor: _RatingFactor, codes: Indices) -> Any:
        return self._inputs.with_values(rows, factor.column, factor.values, codes)

    def _design(self, rows: Any) -> Floats:
        encoding = self._inputs.model.encodings[self._part]
        return encoding.transform(self._inputs.read(rows)).dense(slice(None)).T

    def _estimates(self, design: Floats, constant: float = 0.0) -> DerivedEstimates:
        model = self._inputs.model
        gradients = np.zeros((len(design), model.coef.size))
        gradients[:, model.span(self._part)] = design
        # As in the summary, the degrees of freedom are those of the coefficients alone.
        no_dispersion = np.zeros_like(gradients[:, model.span(DISPERSION)])
        return DerivedEstimates(model, gradients @ model.coef + constant, gradients, no_dispersion)

    def base_value(self) -> DerivedEstimates:
        response = self._inputs.model.response
        constant = response.dispersion_offset if self._part == DISPERSION else 0.0
        return self._estimates(self._design(self._base_row), constant)

    def cells(self, factors: Sequence[_RatingFactor]) -> tuple[Indices, Floats]:
        """Return the combinations of levels, by factor and cell, and the weight of each."""
        shape = [len(factor.labels) for factor in factors]
        codes = np.array([factor.codes for factor in factors])
        is_known = (codes >= 0).all(axis=0)
        row_cells = np.ravel_multi_index(tuple(codes[:, is_known]), shape)
        is_complete = len(factors) == 1 or math.prod(shape) <= MOST_LEVELS
        cells = np.arange(math.prod(shape)) if is_complete else np.unique(row_cells)
        weights = weights_by_code(
            np.searchsorted(cells, row_cells), self._weights[is_known], cells.size
        )
        if not is_complete:
            name = ":".join(factor.column.name for factor in factors)
            self.notes.append(f"{name} lists only the combinations of levels that occur in X.")
        return np.array(np.unravel_index(cells, shape)), weights

    def log_relativities(
        self, factors: Sequence[_RatingFactor], cells: Indices
    ) -> DerivedEstimates:
        """Return what is left of each cell's predictor after the terms on fewer of its columns.

        For two columns with the bases a0 and b0 that is f(a, b) - f(a, b0) - f(a0, b) + f(a0, b0).
        """
        base_rows = take_rows(self._base_row, np.zeros(cells.shape[1], dtype=np.intp))
        total: Any = 0.0
        for size in range(len(factors) + 1):
            for chosen in combinations(range(len(factors)), size):
                rows = base_rows
                for k in chosen:
                    rows = self._with_levels(rows, factors[k], cells[k])
                total = total + (-1) ** (len(factors) - size) * self._design(rows)
        # A cell at a base level has a relativity of exactly 1, which rounding would blur.
        bases = np.array([factor.base for factor in factors])
        total[(cells == bases[:, None]).any(axis=0)] = 0
        return self._estimates(total)

    def blocks(self, coverage: float) -> Iterator[dict[str, Any]]:
        """Yield the table's columns for the base value, and then for each term."""
        base = self.base_value()
        yield {
            "term": ["base"],
            "level": ["all"],
            **base.exponentiated_columns(base.critical_values(coverage)),
            "p_value": [np.nan],
            "weight": [self._weights.sum()],
            "at": [np.nan],
        }
        for positions in self.terms:
            factors = [self.factors[position] for position in positions]
            cells, weights = self.cells(factors)
            estimates = self.log_relativities(factors, cells)
            labels = factors[0].labels
            at = np.full(weights.size, np.nan)
            if len(factors) > 1:
                labels = [
                    ":".join(value_text(f.labels[c]) for f, c in zip(factors, cell, strict=True))
                    for cell in cells.T
                ]
            elif factors[0].column.is_numeric:
                at = np.array(factors[0].values, dtype=float)
            yield {
                "term": [":".join(factor.column.name for factor in factors)] * weights.size,
                "level": labels,
                **estimates.exponentiated_columns(estimates.critical_values(coverage)),
                "p_value": estimates.p_values,
                "weight": weights,
                "at": at,
            }


def _random_effect_blocks(
    inputs: ModelInputs, weights: Floats, part: int, coverage: float
) -> Iterator[dict[str, Any]]:
    """Yield the table's columns for each random component, whose base is an effect of zero."""
    model = inputs.model
    tables = model.effect_tables(part)
    for term in model.encodings[part].effects.values():
        codes = term.factor.codes(Covariates(inputs.inner_table))
        level_weights = weights_by_code(codes, weights, len(term.factor.levels))
        # The ``groups`` of an automatic model are in no column of X, and are no part of a tariff.
        if term.factor.columns[0] >= model.n_inputs and not level_weights.any():
            continue
        for key in term.component_keys:
            name = key if isinstance(key, str) else term.factor.label
            if not model.encodings[part].columns.isdisjoint(term.factor.columns):
                # The column's ordinary terms have rows under its plain name.
                name = f"re({name})"
            effects = tables[key]["effect"]
            errors = tables[key]["std_error"]
            yield {
                "term": [name] * effects.size,
                "level": [
                    level_name(level) if isinstance(level, tuple) else value_label(level)
                    for level in term.factor.levels
                ],
                **ratio_columns(effects, errors, model.critical_value(coverage)),
                "p_value": np.full(effects.size, np.nan),
                "weight": level_weights,
                "at": np.full(effects.size, np.nan),
            }


def _check_link(inputs: ModelInputs, part: int) -> str:
    """Refuse a part whose terms do not multiply, and name what the relativities are ratios of."""
    response = inputs.model.response
    name = response.part_names[part]
    link = response.links[part]
    if inputs.inner.transformers:
        raise ValueError(
            "The terms of this model act on a transformed y, so they are no relativities of y. "
            "Use marginal_means(...).contrasts(ratio=True) instead."
        )
    if not isinstance(link, Log | Logit):
        raise ValueError(
            f"Relativities need a log or a logit link, under which terms multiply, but the {name} "
            f"has the {link.name} link. Use marginal_effects, or marginal_means(...).contrasts"
            "(ratio=True)."
        )
    if part == MEAN and not response.family.mean_is_mu:
        name = "parameter mu"
    return f"the {name}" if link.name == "log" else f"the odds of the {name}"


def tabulate_relativities(
    inputs: ModelInputs,
    weights: Floats,
    part_name: object,
    base: Any,
    n_bands: int,
    coverage: float,
) -> EffectTable:
    model = inputs.model
    part = model.part_index(part_name)
    subject = _check_link(inputs, part)
    exposures = model.exposures(inputs.inner_table)
    weights = weights * exposures
    population = inputs.without_random_effects() if model.effects else inputs
    tariff = _Tariff(population, weights, part, base, n_bands)
    table: dict[str, list[Any]] = defaultdict(list)
    for block in [
        *tariff.blocks(coverage),
        *_random_effect_blocks(inputs, weights, part, coverage),
    ]:
        for heading, values in block.items():
            table[heading] += values.tolist() if isinstance(values, np.ndarray) else values
    index = {heading: table.pop(heading) for heading in ("term", "level")}
    notes = ["A row's value is the base times one relativity from each term."]
    if np.any(exposures != 1):
        notes.append("The weight is the exposure, and the base is for one unit of it.")
    if np.isnan(table["at"]).all():
        del table["at"]
    else:
        notes.append("A band of numbers is evaluated at its median, in the column 'at'.")
    if part in model.effects:
        notes.append("A random effect is relative to a typical group, and a slope's is per unit.")
    if part in model.bounds:
        notes.append("The model holds that product near the range that it had in the fit.")
    notes = [" ".join(notes), *tariff.notes]
    if part == MEAN and not model.response.family.mean_is_mu:
        notes.append(
            "The mean of y also depends on the other parameters. For ratios of that mean, use "
            "marginal_means(...).contrasts(ratio=True)."
        )
    title = f"Relativities of {subject}, with {100 * coverage:g}% intervals"
    return EffectTable(title, index, dict(table), [*notes, *model_notes(model)])
