"""Functions of a model's coefficients, with their errors by the delta method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from dispreg._caching import cached_property
from dispreg._checks import Range
from dispreg._distributions.links import Identity, Link, Log, Logit
from dispreg._inference import delta
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.predictors import first_derivative
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._typing import Floats, Indices, PerRow


def gradient_spans(model: FittedModel) -> dict[int, slice]:
    """Return where each part's random effects stand in a gradient, after all the coefficients."""
    spans = {}
    stop = model.coef.size
    for part, effects in model.effects.items():
        spans[part] = slice(stop, stop + effects.values.size)
        stop = spans[part].stop
    return spans


def gradient_size(model: FittedModel) -> int:
    return model.coef.size + sum(effects.values.size for effects in model.effects.values())


def _link_onto_the_line(allowed: Range) -> Link:
    if allowed.low != 0:
        return Identity()
    return Logit() if allowed.high == 1 else Log()


def _interval_columns(values: Floats, errors: Floats, critical_values: PerRow) -> dict[str, Floats]:
    return {
        "estimate": values,
        "std_error": errors,
        "ci_lower": values - critical_values * errors,
        "ci_upper": values + critical_values * errors,
    }


def ratio_columns(logarithms: Floats, errors: Floats, critical_values: PerRow) -> dict[str, Floats]:
    """Return the columns of a table of ratios, from their logarithms and the errors of those."""
    on_log_scale = _interval_columns(logarithms, errors, critical_values)
    with np.errstate(over="ignore"):
        ratios = {heading: np.exp(values) for heading, values in on_log_scale.items()}
    return ratios | {"std_error": ratios["estimate"] * errors}


@dataclass(frozen=True)
class DerivedEstimates:
    """Some functions of the fit. Each array has a row for each of them.

    ``gradients`` are along the coefficients, and then along the random effects. The precision of a
    fitted mean depends on the dispersion in the rows that it averages. ``dispersion_gradients`` are
    those of that average log dispersion, scaled by the root of the information in one row.
    """

    model: FittedModel
    values: Floats
    gradients: Floats
    dispersion_gradients: Floats
    # An estimate for named groups has the error of their effects. Any other is for the population
    # of groups, and has the error of having sampled these.
    is_for_named_groups: bool = False

    @classmethod
    def joined(cls, estimates: Sequence["DerivedEstimates"]) -> "DerivedEstimates":
        return replace(
            estimates[0],
            values=np.concatenate([block.values for block in estimates]),
            gradients=np.vstack([block.gradients for block in estimates]),
            dispersion_gradients=np.vstack([block.dispersion_gradients for block in estimates]),
        )

    def take(self, chosen: Indices) -> "DerivedEstimates":
        return replace(
            self,
            values=self.values[chosen],
            gradients=self.gradients[chosen],
            dispersion_gradients=self.dispersion_gradients[chosen],
        )

    def minus(self, subtracted: "DerivedEstimates") -> "DerivedEstimates":
        """Subtract estimates. Each side's dispersion counts by its variance, as in Welch's test."""
        with np.errstate(invalid="ignore"):
            share = self.variances / (self.variances + subtracted.variances)
        share = np.nan_to_num(share, nan=0.5)[:, None]
        return replace(
            self,
            values=self.values - subtracted.values,
            gradients=self.gradients - subtracted.gradients,
            dispersion_gradients=(
                share * self.dispersion_gradients + (1 - share) * subtracted.dispersion_gradients
            ),
        )

    def linked(self, link: Link) -> "DerivedEstimates":
        values = np.asarray(link(self.values))
        slopes = np.reshape(first_derivative(link.derivatives(values, self.values)), (-1, 1))
        return replace(self, values=values, gradients=self.gradients / slopes)

    @cached_property
    def variances(self) -> Floats:
        """The variances, for gradients g along the coefficients and h along the effects.

        The coefficients have the covariance C. Given them, the effects have the covariance V and
        fall by the loadings L as they rise. An estimate for named groups then has the variance
        (g - L'h)' C (g - L'h) + h' V h. One for the population has g' C g plus the variance of the
        fitted effects, h' (G - V - L C L') h, where G is their prior covariance.
        """
        model = self.model
        along_coefficients = self.gradients[:, : model.coef.size].copy()
        of_effects = np.zeros(self.values.size)
        for part, span in gradient_spans(model).items():
            effects = model.effects[part]
            h = self.gradients[:, span]
            given_coefficients = np.sum(h * effects.inverse.solve(h.T.copy()).T, axis=1) / effects.n
            through_loadings = h @ effects.loadings
            if self.is_for_named_groups:
                along_coefficients[:, model.span(part)] -= through_loadings
                of_effects += given_coefficients
                continue
            covariance = model.covariance_of(np.arange(model.coef.size)[model.span(part)])
            error = given_coefficients + delta.linear_variance(through_loadings, covariance)
            of_effects += np.maximum(h**2 @ model.prior_variances(part) - error, 0)
        return delta.linear_variance(along_coefficients, model.covariance) + of_effects

    @property
    def std_errors(self) -> Floats:
        return np.sqrt(self.variances)

    def _inverse_df_of_part(self, part: int, covariance: Floats) -> Floats | float:
        """Return 1 / df for the variance that comes from one part's coefficients."""
        model = self.model
        if part in model.coefficient_df:
            # Each coefficient's degrees of freedom count by its share of the variance.
            to_user = model.encodings[part].expanded(np.eye(len(covariance)))
            errors = np.sqrt(delta.linear_variance(to_user, covariance))
            standardised = to_user / np.where(errors > 0, errors, np.inf)[:, None]
            gradients = self.gradients[:, model.span(part)]
            squares = np.linalg.lstsq(standardised.T, gradients.T, rcond=None)[0] ** 2
            return np.nan_to_num((1 / model.coefficient_df[part]) @ squares / squares.sum(axis=0))
        if part == MEAN and np.isinf(model.cov_df):
            # Satterthwaite's df is 2 / Var(log phi) for the normal, whose information is 1 / 2.
            columns = np.arange(model.coef.size)[model.span(DISPERSION)]
            variance = delta.linear_variance(
                self.dispersion_gradients, model.covariance_of(columns)
            )
            return np.minimum(variance, 1)
        return 1 / model.cov_df

    @cached_property
    def df(self) -> Floats:
        """Student's degrees of freedom. Those of the parts count by their share of the variance."""
        model = self.model
        if model.covariance is None or (np.isfinite(model.cov_df) and not model.coefficient_df):
            return np.full(self.values.size, model.cov_df)
        total = np.zeros(self.values.size)
        weighted = np.zeros(self.values.size)
        with np.errstate(divide="ignore", invalid="ignore"):
            for part in range(len(model.encodings)):
                span = model.span(part)
                if span.start == span.stop:
                    continue
                covariance = model.covariance[span, span]
                variance = delta.linear_variance(self.gradients[:, span], covariance)
                total += variance
                weighted += variance * self._inverse_df_of_part(part, covariance)
            return np.where(total > 0, total / weighted, model.cov_df)

    @property
    def statistics(self) -> Floats:
        """Each estimate over its standard error, or NaN if the model holds it constant."""
        return self.values / np.where(self.std_errors > 0, self.std_errors, np.nan)

    @property
    def p_values(self) -> Floats:
        return 2 * special.stdtr(self.df, -np.abs(self.statistics))

    def critical_values(self, coverage: float) -> Floats:
        return stats.t.ppf((1 + coverage) / 2, self.df)

    def columns(self, critical_values: Floats) -> dict[str, Floats]:
        """Return the columns of a table, with intervals that are symmetric."""
        return _interval_columns(self.values, self.std_errors, critical_values)

    def exponentiated_columns(self, critical_values: Floats) -> dict[str, Floats]:
        """Return the columns of a table of ratios, whose logarithms these estimates are."""
        return ratio_columns(self.values, self.std_errors, critical_values)

    def columns_within(self, allowed: Range, coverage: float) -> dict[str, Floats]:
        """Return the columns of a table, with intervals that stay in a positive or a unit range."""
        link = _link_onto_the_line(allowed)
        critical_values = self.critical_values(coverage)
        columns = self.columns(critical_values)
        with np.errstate(all="ignore"):
            linked = self.linked(link).columns(critical_values)
            for end in ("ci_lower", "ci_upper"):
                # An estimate at an end of its range, such as a quantile of 0, has no linked value.
                is_inside = allowed.contains(self.values)
                columns[end] = np.where(is_inside, link.inverse(linked[end]), columns[end])
        return columns
