"""A table of marginal means, which can compare its rows."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dispreg._checks import check_flag, check_option
from dispreg._distributions.links import Log
from dispreg._effects.estimates import DerivedEstimates
from dispreg._effects.labels import value_label, value_text
from dispreg._effects.quantities import Quantity
from dispreg._effects.tukey import tukey_critical_values, tukey_p_values
from dispreg._inference.effect_table import EffectTable
from dispreg._typing import Floats


def _repeated(labels: Mapping[str, Sequence[Any]], count: int) -> dict[str, list[Any]]:
    """Repeat each group's labels for each of its rows."""
    return {
        name: [label for label in by_group for _ in range(count)]
        for name, by_group in labels.items()
    }


@dataclass(frozen=True, repr=False, kw_only=True)
class MarginalMeans(EffectTable):
    """A table of marginal means, whose rows :meth:`contrasts` compares."""

    # The estimates go through the column's values within each group of rows.
    _estimates: DerivedEstimates
    _quantity_name: str
    _column_name: str
    _values: Sequence[Any]
    _group_labels: Mapping[str, Sequence[Any]]
    _coverage: float
    # These notes hold for the contrasts as well as for the means.
    _shared_notes: Sequence[str]

    def contrasts(self, kind: str = "pairwise", *, ratio: bool = False) -> EffectTable:
        """Compare the means, within each group of ``by``.

        Parameters
        ----------
        kind : {"pairwise", "reference"}, default="pairwise"
            "pairwise" compares every pair, with Tukey's adjustment of the p-values and intervals.
            "reference" compares each mean with the first, with no adjustment.
        ratio : bool, default=False
            Divide the means in place of subtracting them. The test is then of a ratio of 1.

        Returns
        -------
        EffectTable
            A row for each ``contrast``, with ``estimate``, ``std_error``, ``ci_lower``,
            ``ci_upper`` and ``p_value``.
        """
        is_pairwise = check_option("kind", kind, ("pairwise", "reference")) == "pairwise"
        estimates = self._on_log_scale() if check_flag("ratio", ratio) else self._estimates
        n_means = len(self._values)
        if n_means < 2:
            raise ValueError("A contrast needs the means at two or more values, but there is one.")
        baselines = range(n_means - 1 if is_pairwise else 1)
        table: dict[str, list[float]] = defaultdict(list)
        for start in range(0, estimates.values.size, n_means):
            for baseline in baselines:
                compared = estimates.take(start + np.arange(baseline + 1, n_means))
                differences = compared.minus(estimates.take(np.array([start + baseline])))
                for heading, values in self._tested(differences, is_pairwise, ratio).items():
                    table[heading] += values.tolist()
        names = list(map(value_text, self._values))
        sign = "/" if ratio else "-"
        pairs = [f"{name} {sign} {names[k]}" for k in baselines for name in names[k + 1 :]]
        n_groups = estimates.values.size // n_means
        index = _repeated(self._group_labels, len(pairs)) | {"contrast": pairs * n_groups}
        title = (
            f"{'Ratios of' if ratio else 'Differences in'} the average {self._quantity_name} by "
            f"{self._column_name}, with {100 * self._coverage:g}% intervals"
        )
        return EffectTable(title, index, dict(table), self._contrast_notes(is_pairwise))

    def _on_log_scale(self) -> DerivedEstimates:
        least = self._estimates.values.min()
        if least <= 0:
            raise ValueError(f"A ratio needs positive means, but one of them is {least:.4g}.")
        return self._estimates.linked(Log())

    def _tested(
        self, differences: DerivedEstimates, is_pairwise: bool, are_logarithms: bool
    ) -> dict[str, Floats]:
        n_means = len(self._values)
        if is_pairwise and n_means > 2:
            critical_values = tukey_critical_values(self._coverage, n_means, differences.df)
            p_values = tukey_p_values(differences.statistics, n_means, differences.df)
        else:
            critical_values = differences.critical_values(self._coverage)
            p_values = differences.p_values
        tabulate = differences.exponentiated_columns if are_logarithms else differences.columns
        return tabulate(critical_values) | {"p_value": p_values}

    def _contrast_notes(self, is_pairwise: bool) -> list[str]:
        n_means = len(self._values)
        if n_means == 2:
            return list(self._shared_notes)
        if is_pairwise:
            note = f"The intervals and p-values have Tukey's adjustment for {n_means} means."
        else:
            note = "The intervals and p-values are not adjusted for the number of comparisons."
        return [note, *self._shared_notes]


def tabulate_means(
    estimates: DerivedEstimates,
    quantity: Quantity,
    column_name: str,
    values: Sequence[Any],
    group_labels: Mapping[str, Sequence[Any]],
    coverage: float,
    notes: Sequence[str],
) -> MarginalMeans:
    n_groups = estimates.values.size // len(values)
    labels = list(map(value_label, values))
    return MarginalMeans(
        f"Average {quantity.name} by {column_name}, with {100 * coverage:g}% intervals",
        _repeated(group_labels, len(values)) | {column_name: labels * n_groups},
        estimates.columns_within(quantity.allowed, coverage),
        notes,
        _estimates=estimates,
        _quantity_name=quantity.name,
        _column_name=column_name,
        _values=values,
        _group_labels=group_labels,
        _coverage=coverage,
        _shared_notes=notes,
    )
