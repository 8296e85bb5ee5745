"""A fitted model: all that is needed after ``fit``, and no training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dispreg._caching import cached_property
from dispreg._checks import check_option
from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._inference.effects import FittedEffects
from dispreg._linalg.effects import ConditionalDesign
from dispreg._linalg.joint import DISPERSION, MEAN, JointDesign
from dispreg._linalg.matrix import DesignMatrix, check_size
from dispreg._objective.censored import CensoredLikelihood
from dispreg._objective.likelihood import Likelihood, Response
from dispreg._objective.mixed import Effects, with_effects
from dispreg._objective.rows import Rows
from dispreg._selection.solution import CoefficientPath
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Problem, SmoothingPenalty
from dispreg._terms.encoding import PartEncoding, RowRoles
from dispreg._typing import Floats, Indices, PerRow
from dispreg.terms import Covariates


def make_likelihood(
    response: Response, roles: RowRoles, data: Observations, weight_type: str
) -> Likelihood:
    table, y, weights, _, bounds = data.counted_as(weight_type)
    given = response, y, weights, roles.offset(table), roles.var_weights(table)
    if bounds is None:
        return Likelihood(*given, is_sampled=weight_type == "sampling")
    return CensoredLikelihood(*given, is_sampled=weight_type == "sampling", bounds=bounds)


class Estimates(NamedTuple):
    """One part's intercept and then its ``coef_``, in X's units."""

    value: Floats
    std_error: Floats


class _TooLargeError(ValueError, AttributeError):
    """An AttributeError too, so that ``dir`` and a notebook's display pass over the attribute."""


class TrainingRange(NamedTuple):
    """The least and the largest y, offset and fitted dispersion of the training rows."""

    y: tuple[float, float]
    offset: tuple[float, float]
    phi: tuple[float, float]

    @classmethod
    def at(cls, iterate: Iterate) -> "TrainingRange":
        rows = iterate.evaluation.rows
        response = rows.likelihood.response
        zeta = iterate.evaluation.predictor(DISPERSION) + response.dispersion_offset
        phi = response.dispersion_link.inverse(np.array([zeta.min(), zeta.max()]))
        values = rows.likelihood.y, rows.likelihood.offset, phi
        return cls(*((float(np.min(each)), float(np.max(each))) for each in values))


@dataclass(frozen=True)
class FittedModel:
    """A fitted model. Its arrays cover the encodings' columns, part after part, in their units."""

    response: Response
    roles: RowRoles
    encodings: Sequence[PartEncoding]
    coef: Floats
    covariance: Floats | None
    precision: Floats  # of the smoothing penalty
    edf: Floats
    effects: dict[int, FittedEffects]  # by part
    # The columns of X: their labels, those that a data frame gave if they were not text, and the
    # numeric ones that were candidates or have a role. All of the last must be finite in new data.
    labels: list[str]
    other_labels: list[Any] | None
    inputs: Indices
    # What a missing number counts as, if any is allowed, and the columns that had one.
    fills: Floats | None
    gaps: list[int]
    seen: TrainingRange | None  # None for a model saved in format 1
    weight_type: str
    # The circumstances of the fit, frozen so that ``set_params`` cannot alter the summary.
    title: str
    facts: list[str]
    cov_type: str
    # The degrees of freedom of the covariance; infinite unless it is from clusters or resamples.
    cov_df: float
    p_values: list[dict[int, float]]  # of whole terms, by part
    selected: bool
    notes: list[str]
    paths: list[CoefficientPath]
    # By part, the least and the largest that its terms may add up to in new rows.
    bounds: dict[int, tuple[float, float]]
    # By part and term, the variance of the effect of an unseen level in a term of shrunken levels.
    level_variances: dict[tuple[int, int], float] = field(default_factory=dict)

    def span(self, part: int) -> slice:
        start = sum(encoding.term_of.size for encoding in self.encodings[:part])
        return slice(start, start + self.encodings[part].term_of.size)

    def critical_value(self, coverage: float) -> float:
        """The standard errors on either side of a confidence interval."""
        return float(stats.t.ppf((1 + coverage) / 2, self.cov_df))

    @cached_property
    def _columns_by_part(self) -> list[set[int]]:
        by_part = []
        for encoding in self.encodings:
            columns = {index for index in encoding.candidates if index < encoding.n_features}
            columns.update(encoding.columns, *(term.columns for term in encoding.effects.values()))
            by_part.append(columns)
        return by_part

    def part_columns(self, part: int) -> set[int]:
        """The columns of X that a part reads, or that it was offered and dropped."""
        return self._columns_by_part[part]

    def designs(self, table: Table) -> JointDesign:
        return JointDesign(encoding.transform(table) for encoding in self.encodings)

    def problem(self, data: Observations) -> Problem:
        """The model's own columns on a sample."""
        table = data.table
        likelihood = make_likelihood(self.response, self.roles, data, self.weight_type)
        smoothing = (
            SmoothingPenalty.fixed(self.precision, self.edf) if self.precision.any() else None
        )
        effects = []
        for part, each in self.effects.items():
            encoding = self.encodings[part]
            labels = [term.label for term in encoding.effects.values()]
            effects.append(
                Effects(part, encoding.effects_design(table), labels, each.precision, each.values)
            )
        return Problem(with_effects(Rows(self.designs(table), likelihood), effects), smoothing)

    def predictor(self, part: int, table: Table) -> Floats:
        offset = self.roles.offset(table) if part == MEAN else self._constant(part)
        if effects := self.effects.get(part):
            offset = offset + self.encodings[part].effects_design(table).predict(effects.values)
        terms = self.encodings[part].transform(table).predict(self.coef[self.span(part)])
        return (np.clip(terms, *self.bounds[part]) if part in self.bounds else terms) + offset

    def error_terms(self, part: int, table: Table) -> tuple[DesignMatrix, PerRow]:
        """A design X and variances v, such that the predictor's variance is x' covariance x + v.

        That is the error of the estimates. It leaves out the effects of unseen levels.
        """
        encoding = self.encodings[part]
        design = encoding.transform(table)
        if (effects := self.effects.get(part)) is None:
            return design, 0.0
        of_effects = encoding.effects_design(table)
        variances = effects.row_variances(of_effects)
        return ConditionalDesign.of(design, of_effects, effects.loadings), variances

    def covariance_of(self, columns: Indices) -> Floats | None:
        """Return the covariance of some coefficients, or None if the fit has no finite one."""
        return None if self.covariance is None else self.covariance[np.ix_(columns, columns)]

    def new_level_variances(self, part: int, table: Table) -> Floats:
        """For each row, the variance of the part's effects for levels that the fit never saw."""
        encoding = self.encodings[part]
        covariates = Covariates(table)
        variances = np.zeros(table.n_rows)
        if effects := self.effects.get(part):
            for term, precision in zip(encoding.effects.values(), effects.precision, strict=True):
                is_new = term.factor.codes(covariates) < 0
                variances += is_new * term.multipliers(covariates) ** 2 / precision
        for encoded in encoding.terms:
            if variance := self.level_variances.get((part, encoded.index)):
                is_new = np.count_nonzero(encoded.user_band(table).values, axis=1) == 0
                variances += is_new * variance
        return variances

    @property
    def has_level_variances(self) -> bool:
        return bool(self.effects or self.level_variances)

    def effect_tables(self, part: int) -> dict[str | int, dict[str, Any]]:
        if (effects := self.effects.get(part)) is None:
            return {}
        own, found, start = self.span(part), {}, 0
        std_errors = effects.std_errors(
            None if self.covariance is None else self.covariance[own, own]
        )
        for term, precision in zip(
            self.encodings[part].effects.values(), effects.precision, strict=True
        ):
            levels = slice(start, start := start + len(term.factor.levels))
            found[term.key] = {
                "level": np.fromiter(term.factor.levels, object),
                "effect": effects.values[levels].copy(),
                "std_error": std_errors[levels],
                "sd": float(precision**-0.5),
            }
        return found

    def contributions(self, part: int, table: Table) -> Floats:
        """A column for each of the part's candidates."""
        encoding = self.encodings[part]
        found = encoding.contributions(self.coef[self.span(part)], table)
        if effects := self.effects.get(part):
            found[list(encoding.effects)] = encoding.effects_design(table).contributions(
                effects.values
            )
        return found[encoding.candidates].T

    def _constant(self, part: int) -> float:
        return self.response.dispersion_offset if part == DISPERSION else 0.0

    def user_covariance(self, matrix: Floats | None) -> Floats:
        """A covariance in X's units, on each part's ``coef_indices``. None stands for infinite."""

        def converted(values: Floats) -> Floats:
            parts = enumerate(self.encodings)
            return np.concatenate([each.to_user(values[self.span(part)]) for part, each in parts])

        if matrix is None:
            is_estimated = converted(2 + np.cos(np.arange(self.coef.size))) != 0
            return np.diag(np.where(is_estimated, np.inf, 0.0))
        return converted(converted(matrix).T)

    def estimates(self) -> list[Estimates]:
        variances, found = self.user_covariance(self.covariance).diagonal(), []
        for part, encoding in enumerate(self.encodings):
            value = encoding.expanded(self.coef[self.span(part)])
            value[0] += self._constant(part)
            own, variances = np.split(variances, [encoding.coef_indices.size])
            std_error = np.zeros(value.size)
            std_error[encoding.coef_indices] = np.sqrt(np.abs(own))
            found.append(Estimates(value, std_error))
        return found

    def full_covariance(self) -> Floats:
        ends = np.cumsum([0, *(encoding.n_coefficients for encoding in self.encodings)])
        check_size(ends[-1], _TooLargeError)
        pairs = zip(self.encodings, ends, strict=False)
        indices = np.concatenate([encoding.coef_indices + start for encoding, start in pairs])
        full = np.zeros((ends[-1], ends[-1]))
        full[np.ix_(indices, indices)] = self.user_covariance(self.covariance)
        return full

    def term_edf(self, part: int) -> Floats:
        found = self.encodings[part].by_term(self.edf[self.span(part)])
        if effects := self.effects.get(part):
            found[list(self.encodings[part].effects)] = effects.edf
        return found

    def feature_edf(self, part: int) -> Floats:
        return self.encodings[part].by_feature(self.term_edf(part))

    def shares_by_feature(
        self, squares: Floats, effect_squares: Mapping[int, Sequence[float]] | None = None
    ) -> Floats:
        """Each column's share of the sizes, from the squared sizes of coefficients and effects."""
        totals = np.zeros(len(self.labels))
        for part, encoding in enumerate(self.encodings):
            by_term = encoding.by_term(squares[self.span(part)])
            if effect_squares and part in effect_squares:
                by_term[list(encoding.effects)] = effect_squares[part]
            totals += encoding.by_feature(by_term)
        sizes = np.sqrt(totals)
        return sizes / (sizes.sum() or 1)

    def strengths(self, part: int) -> dict[int, tuple[float, ...]]:
        """By term, those of its penalties. A random effect's is 1 / variance."""
        encoding = self.encodings[part]
        found = {each.index: tuple(each.smoothing.tolist()) for each in encoding.terms}
        if effects := self.effects.get(part):
            found |= {
                j: (p,) for j, p in zip(encoding.effects, effects.precision.tolist(), strict=True)
            }
        return found

    def part_index(self, name: object) -> int:
        names = self.response.part_names
        return names.index(check_option("part", name, names))

    def coef_names(self, part: int) -> np.ndarray:
        return np.array(self.encodings[part].coef_names(self.labels), dtype=object)

    def support(self, part: int) -> Any:
        encoding = self.encodings[part]
        return (
            encoding.by_feature(np.isin(np.arange(encoding.n_terms), encoding.kept).astype(float))
            > 0
        )

    def spline_smoothing(self, part: int) -> Floats:
        """For each column of X."""
        found = np.zeros(len(self.labels))
        for each in self.encodings[part].terms:
            if each.index < found.size and each.smoothing.size:
                found[each.index] = each.smoothing[0]
        return found
