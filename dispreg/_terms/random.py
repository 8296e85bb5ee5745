"""A random effect gives each level of a column normally distributed effects.

A term has one or more components: an intercept, slopes, or the levels of a category. The solver
knows only independent effects. So a correlated term gives it combinations of the components, the
columns of the term's ``basis``, which the fit turns until their effects are uncorrelated.
"""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from dispreg._checks import check_flag
from dispreg._data.spelling import near_twins_note
from dispreg._linalg.band import Band
from dispreg._terms.grouping import CombinedLevels, fit_grouping
from dispreg._terms.levels import Levels, fit_levels
from dispreg._terms.term import BandedTerm, Covariates, FittedTerm, Term
from dispreg._typing import Floats

# A term may have this many components. Their covariance then has 210 parameters, and each round of
# its estimation makes a pass over the levels for every pair of components.
MOST_COMPONENTS = 20
# A component counts as a combination of the earlier ones if they leave only this share of its root
# mean square, which is near the accuracy of a fitted covariance.
_COLLINEAR = 1e-8
# A slope's zero is far from its values if its mean is this many standard deviations from zero. The
# slope's column is then 98% correlated with an intercept's, about zero.
_FAR_ORIGIN = 5.0


@dataclass
class FittedRandomEffect(BandedTerm):
    """This term has one component: an intercept, or the slope of its last column.

    ``key`` is the term's name in the fitted attributes.
    """

    label: str
    columns: tuple[int, ...]
    factor: Levels | CombinedLevels
    key: str | int

    @property
    def slope_columns(self) -> tuple[int, ...]:
        return self.columns[len(self.factor.columns) :]

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        return self.slope_columns

    @property
    def component_keys(self) -> list[str | int]:
        return [self.key]

    @property
    def is_correlated(self) -> bool:
        return False

    def components_of(self, values: Floats) -> Floats:
        """Convert effects on the solver's bands to the components', along the first axis."""
        return values

    def multipliers(self, table: Covariates) -> Floats:
        """Return what a level's effects multiply in each row, with one row for each band."""
        return table._table.numbers(self.slope_columns).prod(axis=0, keepdims=True)

    def _extrapolation_note(self, table: Covariates) -> str | None:
        return self.factor._extrapolation_note(table)

    def bands(self, table: Covariates) -> list[Band]:
        codes = self.factor.codes(table)
        start = np.maximum(codes, 0).astype(np.intc)
        values = self.multipliers(table) * (codes >= 0)
        return [Band(start, band_values[:, None], self.factor._mixing) for band_values in values]

    def _band(self, table: Covariates) -> Band:
        (band,) = self.bands(table)
        return band


@dataclass
class FittedRandomSlopes(FittedRandomEffect):
    """This term has several components. ``factors`` are those of its slopes that are categories."""

    factors: list[Levels]
    has_intercept: bool
    keys: list[str | int]
    correlated: bool
    basis: Floats

    @property
    def _numeric_columns(self) -> tuple[int, ...]:
        categories = {factor.columns[0] for factor in self.factors}
        return tuple(position for position in self.slope_columns if position not in categories)

    @property
    def component_keys(self) -> list[str | int]:
        return self.keys

    @property
    def is_correlated(self) -> bool:
        return self.correlated

    def components_of(self, values: Floats) -> Floats:
        return self.basis @ values

    def multipliers(self, table: Covariates) -> Floats:
        category_at = {factor.columns[0]: factor for factor in self.factors}
        components = [np.ones((int(self.has_intercept), table._table.n_rows))]
        for position in self.slope_columns:
            if position in category_at:
                components.append(category_at[position]._band(table).dense)
            else:
                components.append(table._table.numbers([position]))
        return self.basis.T @ np.vstack(components)


def _whitening_basis(label: str, components: Floats, weights: Floats) -> Floats:
    """Return the basis in which the components are orthogonal, with a mean square of 1.

    The fit starts with equal variances in it, so the origins and units of the slopes do not matter.
    """
    weighted = (components * np.sqrt(weights / weights.sum())).T
    triangle = np.asarray(np.linalg.qr(weighted, mode="r"))
    sizes = np.linalg.norm(triangle, axis=0)
    if len(triangle) < sizes.size or (np.abs(triangle.diagonal()) <= _COLLINEAR * sizes).any():
        raise ValueError(
            f"The term {label} has a slope that is constant, or a combination of its other "
            "slopes. Leave that slope out."
        )
    return np.linalg.inv(triangle * np.sign(triangle.diagonal())[:, None])


def check_distinct_components(effects: Iterable[FittedRandomEffect]) -> None:
    """Refuse two terms of a part that share an intercept or a slope for the same groups."""
    label_of: dict[str | int, str] = {}
    for effect in effects:
        for key in effect.component_keys:
            if label_of.setdefault(key, effect.label) != effect.label:
                raise ValueError(
                    f"The terms {label_of[key]} and {effect.label} both have the effect {key!r}, "
                    "so their variances cannot be told apart. Keep it in one of them."
                )


def far_origin_note(
    effects: Sequence[FittedRandomEffect], table: Covariates, weights: Floats
) -> str | None:
    """Warn of a slope that is independent of its intercept at an origin far outside the data."""
    with_intercept = {effect.factor.columns for effect in effects if not effect.slope_columns}
    for effect in effects:
        if effect.is_correlated or effect.factor.columns not in with_intercept:
            continue
        for position in effect._numeric_columns:
            x = table.numbers(position)
            mean = np.average(x, weights=weights)
            if mean**2 > _FAR_ORIGIN**2 * np.average((x - mean) ** 2, weights=weights):
                name = table.label(position)
                return (
                    f"The term {effect.label} is independent of the random intercept at {name} = "
                    f"0, which is far from the data (mean {mean:.4g}). That can make standard "
                    "errors far too small. Use one RandomEffect with correlated=True, or centre "
                    "the column."
                )
    return None


def _as_list(columns: str | int | Sequence[str | int] | None) -> list[str | int]:
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple) else [columns]  # type: ignore[list-item]


@dataclass(frozen=True)
class RandomEffect(Term):
    """An effect for each level of a column, drawn from a normal whose variance is estimated.

    It goes in ``mean_features`` or ``dispersion_features``. Levels with few rows are shrunk towards
    zero. For a level that the fit never saw, predictions are averaged over the unknown effect.

    Parameters
    ----------
    column : str, int or tuple of them
        The column of X with the levels. It may have any type, and any number of them. A tuple
        groups by the combination of its columns, as for classes whose labels repeat across schools.
    slope : str, int or list of them, default=None
        Columns that the effects multiply. A category gives an effect for each of its levels.
    correlated : bool, default=False
        If true, the term is an intercept and the slopes, with a full covariance. If false, a term
        with slopes has no intercept, and each slope is independent of every other effect. The
        column's zero then matters, so centre it.
    intercept : bool, default=True
        Whether a correlated term has an intercept.
    """

    column: str | int | tuple[str | int, ...]
    _: KW_ONLY
    slope: str | int | Sequence[str | int] | None = None
    correlated: bool = False
    intercept: bool = True

    @property
    def _grouping_columns(self) -> list[str | int]:
        return _as_list(self.column)

    def fit(self, table: Covariates, weights: Floats) -> FittedTerm:
        groups = list(map(table.position, self._grouping_columns))
        slopes = list(map(table.position, _as_list(self.slope)))
        check_flag("correlated", self.correlated)
        if not groups or not (slopes or check_flag("intercept", self.intercept)):
            raise ValueError(f"{self!r} needs a grouping column, and an intercept or a slope.")
        factor = fit_grouping(table, groups)
        has_intercept = not slopes or (self.correlated and self.intercept)
        label = self._label(factor.label, list(map(table.label, slopes)))
        if len({*groups, *slopes}) < len(groups) + len(slopes):
            raise ValueError(
                f"The term {label} names a column twice. A slope must be another column than "
                "those that make the groups."
            )
        if len(factor.levels) < 2:
            raise ValueError(f"The term {label} needs at least 2 levels, but it has 1.")
        columns = (*groups, *slopes)
        categories, keys = self._components(table, has_intercept, weights)
        if len(keys) == 1 and not categories:
            term = FittedRandomEffect(label, columns, factor, keys[0])
        elif not 0 < len(keys) <= MOST_COMPONENTS:
            raise ValueError(
                f"The term {label} has {len(keys)} effects for each level, and the limit is "
                f"{MOST_COMPONENTS}. For a category of many levels, group by both columns instead."
            )
        else:
            is_correlated = self.correlated and len(keys) > 1
            term = FittedRandomSlopes(
                label,
                columns,
                factor,
                self._key,
                categories,
                has_intercept,
                keys,
                is_correlated,
                np.eye(len(keys)),
            )
        components = term.multipliers(table)
        if not components.any(axis=1).all():
            raise ValueError(f"A slope of the term {label} is zero in every row.")
        if isinstance(term, FittedRandomSlopes) and term.is_correlated:
            term.basis = _whitening_basis(label, components, weights)
        notes = (
            near_twins_note(table._table.describe(levels.columns[0]), levels.levels)
            for levels in (factor.factors if isinstance(factor, CombinedLevels) else [factor])
        )
        term._note = next(filter(None, notes), None)
        return term

    @property
    def _key(self) -> str | int:
        first, *others = self._grouping_columns
        return ":".join(map(str, [first, *others])) if others else first

    def _label(self, groups: str, slopes: list[str]) -> str:
        if not slopes:
            return f"re({groups})"
        if self.correlated:
            return f"re({' + '.join(['1' if self.intercept else '0', *slopes])} | {groups})"
        return (
            f"re({groups}):{slopes[0]}"
            if len(slopes) == 1
            else f"re({groups}):({' + '.join(slopes)})"
        )

    def _components(
        self, table: Covariates, has_intercept: bool, weights: Floats
    ) -> tuple[list[Levels], list[str | int]]:
        """Return the slopes that are categories, and the key of each component.

        Without an intercept, the first category has a component for every one of its levels.
        """
        categories: list[Levels] = []
        keys = [self._key] if has_intercept else []
        for slope in _as_list(self.slope):
            position = table.position(slope)
            if not table._is_categorical(position):
                keys.append(f"{self._key}:{slope}")
                continue
            levels = fit_levels(table, position, has_intercept or bool(categories), weights)
            categories.append(levels)
            codes = range(levels.first, len(levels.levels))
            keys += [f"{self._key}:{levels.name(code)}" for code in codes]
        return categories, keys
