"""A fitted model: all that is needed after ``fit``, and no training rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from dispreg._caching import cached_property
from dispreg._checks import check_option
from dispreg._data.computed import ComputedColumn
from dispreg._data.observations import Observations
from dispreg._data.table import Table
from dispreg._distributions.links import Log
from dispreg._inference import delta
from dispreg._inference.effects import FittedEffects
from dispreg._inference.trees import BoostedParts, Correction
from dispreg._inference.variance_components import (
    Component,
    TermErrors,
    components,
    covariance_matrix,
)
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
    offset = roles.offset(table)
    var_weights = roles.var_weights(table)
    is_sampled = weight_type == "sampling"
    if bounds is None:
        return Likelihood(response, y, weights, offset, var_weights, is_sampled=is_sampled)
    return CensoredLikelihood(
        response, y, weights, offset, var_weights, is_sampled=is_sampled, bounds=bounds
    )


def generic_coefficients(size: int) -> Floats:
    """Return coefficients with no zeros or exact relations, which no linear map cancels by chance.

    Mapped to the user's coefficients, they are zero only where the fit estimated nothing.
    """
    return 2 + np.cos(np.arange(size))


class Estimates(NamedTuple):
    """One part's intercept and then its ``coef_``, in X's units."""

    value: Floats
    std_error: Floats


class _TooLargeError(ValueError, AttributeError):
    """A covariance matrix is too large to build.

    This is an AttributeError too, so that ``dir`` and a notebook's display skip the attribute.
    """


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
        samples = [rows.likelihood.y, rows.likelihood.offset, phi]
        return cls(*((float(np.min(values)), float(np.max(values))) for values in samples))


@dataclass(frozen=True)
class FittedModel:
    """A fitted model. Its arrays cover the encodings' columns, part after part, in their units."""

    response: Response
    roles: RowRoles
    encodings: Sequence[PartEncoding]
    coef: Floats
    covariance: Floats | None
    # The smoothing penalty has this precision on each coefficient.
    precision: Floats
    edf: Floats
    # Each part that has random effects maps to them.
    effects: dict[int, FittedEffects]
    # Every column of X has a label in text, and so has every computed column after them.
    labels: list[str]
    # A data frame's own column labels are kept here if they were not text.
    other_labels: list[Any] | None
    # These numeric columns of X were candidates or have a role, and must be finite in new data.
    inputs: Indices
    # A missing number counts as its column's entry here. None means that none is allowed.
    fills: Floats | None
    # These columns of X had a missing value in the training data.
    gaps: list[int]
    # A model that was saved in format 1 has no training range.
    seen: TrainingRange | None
    weight_type: str
    # The summary's title and facts are fixed at the fit, so that ``set_params`` cannot alter them.
    title: str
    facts: list[str]
    cov_type: str
    # The covariance's degrees of freedom are infinite, unless it is from clusters or resamples, or
    # is corrected for a small sample.
    cov_df: float
    # The tests of whole terms have their p-values here, by part and term.
    p_values: list[dict[int, float]]
    selected: bool
    notes: list[str]
    paths: list[CoefficientPath]
    # In new rows, the sum of a part's terms is clipped to the part's bounds, if it has any.
    bounds: dict[int, tuple[float, float]]
    # A term of shrunken levels gives an unseen level's effect this variance, by part and term.
    level_variances: dict[tuple[int, int], float] = field(default_factory=dict)
    # The covariance of the kind ``cov_type`` has this correction, as an ``ErrorRule`` names it.
    cov_correction: str = "none"
    # In each part listed, the intercept and each ``coef_`` have their own degrees of freedom.
    coefficient_df: dict[int, Floats] = field(default_factory=dict)
    # These sentences follow the summary's statement of the kind of covariance.
    error_notes: list[str] = field(default_factory=list)
    # Each random term has its errors here, by part and term, unless it was saved in format 1 or 2.
    effect_errors: dict[tuple[int, int], TermErrors] = field(default_factory=dict)
    # The formulas compute these columns from X. The encodings count them as its last columns.
    computed: tuple[ComputedColumn, ...] = ()
    # Boosting adds this to the predictors, if it kept any trees. The other fields do not cover it.
    boosted: BoostedParts | None = None

    def correction(self, part: int) -> Correction | None:
        """Return what boosting adds to a part, if anything."""
        return None if self.boosted is None else self.boosted.corrections.get(part)

    def refuse_trees(self, action: str, reason: str) -> None:
        """Raise an error if the model has trees, for an action that needs an additive model."""
        if self.boosted is not None:
            raise ValueError(
                f"{action} is not available for a model with boosted trees, because {reason}. "
                "Fit it with boosting=False."
            )

    @property
    def n_inputs(self) -> int:
        """Count the columns of X itself."""
        return len(self.labels) - len(self.computed)

    def _by_input(self, by_column: Floats) -> Floats:
        """Share each computed column's value equally among the columns of X behind it."""
        totals = by_column[: self.n_inputs].copy()
        for column, value in zip(self.computed, by_column[self.n_inputs :], strict=True):
            totals[column.sources] += value / max(len(column.sources), 1)
        return totals

    def span(self, part: int) -> slice:
        start = sum(encoding.term_of.size for encoding in self.encodings[:part])
        return slice(start, start + self.encodings[part].term_of.size)

    def critical_value(self, coverage: float) -> float:
        """Return how many standard errors a confidence interval reaches to either side."""
        return float(stats.t.ppf((1 + coverage) / 2, self.cov_df))

    @cached_property
    def _columns_by_part(self) -> list[set[int]]:
        by_part = []
        for part, encoding in enumerate(self.encodings):
            columns = {index for index in encoding.candidates if index < encoding.n_features}
            columns.update(encoding.columns, *(term.columns for term in encoding.effects.values()))
            if self.boosted is not None:
                columns |= self.boosted.needed_columns(part)
            by_part.append(columns)
        return by_part

    def part_columns(self, part: int) -> set[int]:
        """Return the columns of X that a part reads, or that it was offered and dropped."""
        return self._columns_by_part[part]

    def designs(self, table: Table) -> JointDesign:
        return JointDesign(encoding.transform(table) for encoding in self.encodings)

    def problem(self, data: Observations) -> Problem:
        """Return the problem of fitting this model's columns, with its smoothing, to a sample."""
        table = data.table
        likelihood = make_likelihood(self.response, self.roles, data, self.weight_type)
        smoothing = (
            SmoothingPenalty.fixed(self.precision, self.edf) if self.precision.any() else None
        )
        effects = []
        for part, fitted in self.effects.items():
            encoding = self.encodings[part]
            labels = encoding.effect_labels
            rotations = encoding.effect_rotations
            design = encoding.effects_design(table)
            effects.append(
                Effects(part, design, labels, fitted.precision, fitted.values, rotations)
            )
        return Problem(with_effects(Rows(self.designs(table), likelihood), effects), smoothing)

    @cached_property
    def _split_coef(self) -> list[list[Floats]]:
        parts = enumerate(self.encodings)
        return [encoding.split_coef(self.coef[self.span(part)]) for part, encoding in parts]

    def additive_predictor(self, part: int, table: Table) -> Floats:
        """Return the sum of a part's terms and random effects, without any offset or trees."""
        terms = self.encodings[part].predict(self._split_coef[part], table)
        if part in self.bounds:
            terms = np.clip(terms, *self.bounds[part])
        if effects := self.effects.get(part):
            terms = terms + self.encodings[part].effects_design(table).predict(effects.values)
        return terms

    def predictor(self, part: int, table: Table) -> Floats:
        offset = self.roles.offset(table) if part == MEAN else self._constant(part)
        predictor = self.additive_predictor(part, table)
        if self.boosted is not None and self.correction(part):
            predictor = predictor + self.boosted.change(part, predictor, table)
        return predictor + offset

    def error_terms(self, part: int, table: Table) -> tuple[DesignMatrix, PerRow]:
        """Return a design and variances v that give a row's predictor the variance x' C x + v.

        C is the coefficients' covariance. The variance leaves out the effects of unseen levels.
        """
        encoding = self.encodings[part]
        design = encoding.transform(table)
        effects = self.effects.get(part)
        if effects is None:
            return design, 0.0
        effects_design = encoding.effects_design(table)
        variances = effects.row_variances(effects_design)
        return ConditionalDesign.of(design, effects_design, effects.loadings), variances

    def covariance_of(self, columns: Indices) -> Floats | None:
        """Return the covariance of some coefficients, or None if the fit has no finite one."""
        return None if self.covariance is None else self.covariance[np.ix_(columns, columns)]

    def new_level_variances(self, part: int, table: Table) -> Floats:
        """Return each row's variance of the part's effects for levels that the fit never saw."""
        encoding = self.encodings[part]
        covariates = Covariates(table)
        variances = np.zeros(table.n_rows)
        if effects := self.effects.get(part):
            for index, term in encoding.effects.items():
                is_new = term.factor.codes(covariates) < 0
                band_variances = 1 / effects.precision[encoding.effect_spans[index]]
                variances += np.where(is_new, band_variances @ term.multipliers(covariates) ** 2, 0)
        for encoded in encoding.terms:
            variance = self.level_variances.get((part, encoded.index))
            if variance and (is_unseen := encoded.unseen_rows(table)) is not None:
                variances[is_unseen] += variance
        return variances

    def prior_variances(self, part: int) -> Floats:
        """Return the variance of each of a part's random effects among the groups."""
        terms = self.encodings[part].effects.values()
        sizes = [len(term.factor.levels) for term in terms for _ in term.component_keys]
        return np.repeat(1 / self.effects[part].precision, sizes)

    def exposures(self, table: Table) -> PerRow:
        """Return each row's exposure: its ``var_weights``, times exp(offset) under a log link."""
        exposures = self.roles.var_weights(table)
        if isinstance(self.response.mean_link, Log):
            exposures = exposures * np.exp(self.roles.offset(table))
        return exposures

    @property
    def grouping_columns(self) -> set[int]:
        """Return the columns whose levels are the groups of a random effect, in any part."""
        terms = [term for encoding in self.encodings for term in encoding.effects.values()]
        return {column for term in terms for column in term.factor.columns}

    @property
    def has_level_variances(self) -> bool:
        return bool(self.effects or self.level_variances)

    @cached_property
    def population(self) -> "FittedModel":
        """Return the model whose random effects are all zero. It reads no grouping column."""
        encodings = [replace(encoding, effects={}) for encoding in self.encodings]
        boosted = self.boosted
        if boosted is not None:
            inputs = boosted.inputs.without_levels_of(self.grouping_columns)
            boosted = replace(boosted, inputs=inputs)
        return replace(self, encodings=encodings, effects={}, effect_errors={}, boosted=boosted)

    def effect_covariance(self, part: int, index: int) -> Floats:
        """Return the covariance of a random term's components."""
        encoding = self.encodings[part]
        precision = self.effects[part].precision[encoding.effect_spans[index]]
        return covariance_matrix(encoding.effects[index], precision)

    def variance_components(self, part: int, index: int, coverage: float) -> list[Component]:
        """Return a random term's standard deviations and correlations, with their intervals."""
        encoding = self.encodings[part]
        precision = self.effects[part].precision[encoding.effect_spans[index]]
        errors = self.effect_errors.get((part, index))
        return list(components(encoding.effects[index], precision, errors, coverage))

    def effect_tables(self, part: int) -> dict[str | int, dict[str, Any]]:
        """Return the levels, effects, errors and standard deviation of each random component."""
        effects = self.effects.get(part)
        if effects is None:
            return {}
        covariance = self.covariance_of(np.arange(self.coef.size)[self.span(part)])
        tables = {}
        stop = 0
        for index, term in self.encodings[part].effects.items():
            n_bands = len(term.component_keys)
            span = slice(stop, stop + n_bands * len(term.factor.levels))
            stop = span.stop
            basis = term.components_of(np.eye(n_bands))
            values = basis @ effects.values[span].reshape(n_bands, -1)
            variances = basis**2 @ effects.variances[span].reshape(n_bands, -1)
            for pair, (j, k) in enumerate(combinations(range(n_bands), 2)):
                between = self.effect_errors[part, index].between_bands[pair]
                variances += 2 * np.outer(basis[:, j] * basis[:, k], between)
            band_loadings = effects.loadings[span].reshape(n_bands, len(term.factor.levels), -1)
            loadings = np.tensordot(basis, band_loadings, 1)
            deviations = np.sqrt(self.effect_covariance(part, index).diagonal())
            for k, key in enumerate(term.component_keys):
                variance = variances[k] + delta.linear_variance(loadings[k], covariance)
                tables[key] = {
                    "level": np.fromiter(term.factor.levels, object),
                    "effect": values[k],
                    "std_error": np.sqrt(np.abs(variance)),
                    "sd": float(deviations[k]),
                }
        return tables

    def contributions(self, part: int, table: Table) -> Floats:
        """Return what each of the part's candidate terms adds to its predictor, as columns.

        What boosting adds to the part, if anything, is one more column.
        """
        encoding = self.encodings[part]
        by_term = encoding.contributions(self.coef[self.span(part)], table)
        if effects := self.effects.get(part):
            effects_design = encoding.effects_design(table)
            by_band = effects_design.contributions(effects.values)
            by_term[list(encoding.effects)] = encoding.by_effect(by_band)
        by_candidate = by_term[encoding.candidates].T
        if self.boosted is None or not self.correction(part):
            return by_candidate
        change = self.boosted.change(part, self.additive_predictor(part, table), table)
        return np.column_stack([by_candidate, change])

    def _constant(self, part: int) -> float:
        return self.response.dispersion_offset if part == DISPERSION else 0.0

    def user_covariance(self, matrix: Floats | None) -> Floats:
        """Convert a covariance to X's units, on each part's ``coef_indices``.

        None stands for an infinite variance of every coefficient that was estimated.
        """

        def to_user(values: Floats) -> Floats:
            parts = enumerate(self.encodings)
            return np.concatenate(
                [encoding.to_user(values[self.span(part)]) for part, encoding in parts]
            )

        if matrix is None:
            is_estimated = to_user(generic_coefficients(self.coef.size)) != 0
            return np.diag(np.where(is_estimated, np.inf, 0.0))
        return to_user(to_user(matrix).T)

    def estimates(self) -> list[Estimates]:
        """Return each part's coefficients and their standard errors, in X's units."""
        remaining_variances = self.user_covariance(self.covariance).diagonal()
        by_part = []
        for part, encoding in enumerate(self.encodings):
            value = encoding.expanded(self.coef[self.span(part)])
            value[0] += self._constant(part)
            n_estimated = encoding.coef_indices.size
            variances, remaining_variances = np.split(remaining_variances, [n_estimated])
            std_error = np.zeros(value.size)
            std_error[encoding.coef_indices] = np.sqrt(np.abs(variances))
            by_part.append(Estimates(value, std_error))
        return by_part

    def full_covariance(self) -> Floats:
        """Return the covariance in X's units, with zeros for the coefficients left out."""
        ends = np.cumsum([0, *(encoding.n_coefficients for encoding in self.encodings)])
        check_size(ends[-1], _TooLargeError)
        pairs = zip(self.encodings, ends, strict=False)
        indices = np.concatenate([encoding.coef_indices + start for encoding, start in pairs])
        full = np.zeros((ends[-1], ends[-1]))
        full[np.ix_(indices, indices)] = self.user_covariance(self.covariance)
        return full

    def term_edf(self, part: int) -> Floats:
        edf = self.encodings[part].by_term(self.edf[self.span(part)])
        if effects := self.effects.get(part):
            edf[list(self.encodings[part].effects)] = self.encodings[part].by_effect(effects.edf)
        return edf

    def feature_edf(self, part: int) -> Floats:
        return self._by_input(self.encodings[part].by_feature(self.term_edf(part)))

    def shares_by_feature(
        self,
        squares: Floats,
        effect_squares: Mapping[int, Sequence[float]] | None = None,
        tree_squares: Floats | float = 0.0,
    ) -> Floats:
        """Return each column's share of the total size of the coefficients, effects and trees.

        A column's size is the root of the sum of the squared sizes that belong to it.
        """
        totals = np.zeros(len(self.labels)) + tree_squares
        for part, encoding in enumerate(self.encodings):
            by_term = encoding.by_term(squares[self.span(part)])
            if effect_squares and part in effect_squares:
                by_term[list(encoding.effects)] = encoding.by_effect(effect_squares[part])
            totals += encoding.by_feature(by_term)
        sizes = np.sqrt(self._by_input(totals))
        return sizes / (sizes.sum() or 1)

    def strengths(self, part: int) -> dict[int, tuple[float, ...]]:
        """Return the strengths of each term's penalties. A random effect's is 1 / variance."""
        encoding = self.encodings[part]
        by_term = {encoded.index: tuple(encoded.smoothing.tolist()) for encoded in encoding.terms}
        for index in encoding.effects:
            by_term[index] = tuple((1 / self.effect_covariance(part, index).diagonal()).tolist())
        return by_term

    def part_index(self, name: object) -> int:
        names = self.response.part_names
        return names.index(check_option("part", name, names))

    def coef_names(self, part: int) -> np.ndarray:
        return np.array(self.encodings[part].coef_names(self.labels), dtype=object)

    def support(self, part: int) -> Any:
        """Mark the columns of X that belong to a term that the part kept, or to its trees."""
        encoding = self.encodings[part]
        is_kept = np.isin(np.arange(encoding.n_terms), encoding.kept)
        by_column = encoding.by_feature(is_kept.astype(float))
        if self.boosted is not None:
            by_column[self.boosted.split_columns(part)] = 1
        return self._by_input(by_column) > 0

    def spline_smoothing(self, part: int) -> Floats:
        """Return the smoothing strength of each column of X, which is zero if it has none."""
        strengths = np.zeros(len(self.labels))
        for encoded in self.encodings[part].terms:
            if encoded.index < strengths.size and encoded.smoothing.size:
                strengths[encoded.index] = encoded.smoothing[0]
        # A spline on a function of one column counts as that column's, unless it has its own.
        for column, strength in zip(self.computed, strengths[self.n_inputs :], strict=True):
            if len(column.sources) == 1 and not strengths[column.sources[0]]:
                strengths[column.sources[0]] = strength
        return strengths[: self.n_inputs]
