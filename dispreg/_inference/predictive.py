"""Quantiles and intervals at new rows, with or without the uncertainty of the estimates."""

from typing import NamedTuple

import numpy as np
from scipy import special

from dispreg._caching import cached_property
from dispreg._checks import POSITIVE
from dispreg._data.table import Table
from dispreg._distributions.base import Distribution, as_generator
from dispreg._inference.extrapolation import located, parameters
from dispreg._inference.fitted_model import FittedModel
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._typing import Floats, PerRow
from dispreg.exceptions import ExtrapolationWarning, ModelWarning, _warn
from dispreg.families._links import Slopes

RESIDUAL_KINDS = ("quantile", "pearson", "deviance", "response")
# Of a fitted mean's standard error to the standard deviation of y. Of 648 folds of real tables,
# each of the 8 that passed it unwarned lost over 0.5 a row in held-out log-density.
_OVERCONFIDENT = 2.0


class _Triple(NamedTuple):
    mean: Floats
    mixed: Floats
    dispersion: Floats

    def along(self, a: PerRow, b: PerRow) -> Floats:
        """The quadratic form."""
        return np.maximum(a * a * self.mean + b * (2 * a * self.mixed + b * self.dispersion), 0)


def _first(slopes: Slopes) -> PerRow:
    return 1.0 if slopes is None else slopes[0]


class Prediction:
    """A model at the rows of a table. ``phi`` is each row's, divided by its ``var_weights``."""

    def __init__(self, model: FittedModel, table: Table) -> None:
        self._model, self._table, self._units = model, table, model.roles.var_weights(table)
        self.family = model.response.family._averaging(self._units)
        self.mu, phi, self.mean, self._was_warned_of = parameters(model, table, (MEAN, DISPERSION))
        self.phi = phi / self._units

    @cached_property
    def distribution(self) -> Distribution:
        return self.family._distribution(self.mu, self.phi, self._units)

    def warn_if_overconfident(self) -> None:
        """The distribution takes the estimates as exact, which for some rows may be far from so."""
        covariance, encoding = self._model.covariance, self._model.encodings[MEAN]
        if covariance is None or self._was_warned_of:
            return
        design = encoding.transform(self._table)
        variance = design.row_products(covariance[: design.size, : design.size], design)
        with np.errstate(all="ignore"):
            information = self.family.likelihood_terms(self.mu, self.mu, self.phi).expected[MEAN]
            unsure = variance * information * self._slopes[MEAN] ** 2 > _OVERCONFIDENT**2
        if unsure.any():
            message = (
                f"The distribution is far too narrow {located(unsure, self._table)}: it leaves out "
                "the error of the fitted mean, which there is much larger than the predicted "
                "spread. predict_interval and predict_quantiles allow for that error."
            )
            _warn(ExtrapolationWarning(message))

    @cached_property
    def _predictors(self) -> tuple[Floats, Floats]:
        eta, zeta = (self._model.predictor(part, self._table) for part in (MEAN, DISPERSION))
        return eta, zeta

    @cached_property
    def _slopes(self) -> tuple[PerRow, PerRow]:
        """Of mu and of log(phi), each along its predictor."""
        response, (eta, zeta) = self._model.response, self._predictors
        of_phi = response.dispersion_link.log_slopes(zeta, self.phi * self._units)
        return _first(response.mean_link.slopes(eta, self.mu)), _first(of_phi)

    @cached_property
    def _covariance(self) -> _Triple:
        """Of each row's two predictors."""
        covariance, (mean, dispersion) = self._model.covariance, self._model.designs(self._table)
        if covariance is None:
            message = "The fit has no finite standard errors, so their uncertainty is left out."
            _warn(ModelWarning(message))
            covariance = np.zeros((mean.size + dispersion.size,) * 2)
        cut = mean.size
        return _Triple(
            np.maximum(mean.row_products(covariance[:cut, :cut], mean), 0),
            mean.row_products(covariance[:cut, cut:], dispersion),
            np.maximum(dispersion.row_products(covariance[cut:, cut:], dispersion), 0),
        )

    @cached_property
    def _information(self) -> _Triple:
        """What one new y would say about its row's two predictors."""
        mean, mixed, dispersion = self.family._information(self.mu, self.phi)
        a, b = self._slopes
        return _Triple(np.maximum(mean * a * a, 1e-300), mixed * a * b, dispersion * b * b)

    def _t_scores(self, q: Floats) -> Floats:
        """Student's quantiles, on the degrees of freedom that the dispersion's estimate has."""
        mean, mixed, dispersion = self._information
        relative = self._covariance.dispersion * (dispersion - mixed**2 / mean)
        return special.stdtrit(1 / np.clip(np.nan_to_num(relative), 1e-14, 1), q)

    def _mu_at(self, eta: Floats) -> Floats:
        response = self._model.response
        # Past a pole of the link lies no mean: stop at the end of the range on that side.
        rising = np.sign(self._slopes[MEAN] * (eta - self._predictors[MEAN]))
        mu = response.mean_link.inverse(eta)
        wrong_side = rising * (mu - self.mu) < -1e-9 * np.abs(self.mu)
        return response.mean_range._clip(np.where(wrong_side, rising * np.inf, mu))

    def quantiles(self, q: Floats, with_uncertainty: bool) -> Floats:
        """Shape (n_rows, len(q))."""
        if not with_uncertainty:
            return self.distribution.ppf(q[:, None]).T
        with np.errstate(all="ignore"):
            information, covariance = self._information, self._covariance
            variance = covariance.along(1.0, information.mixed / information.mean)
            ratio = variance * information.mean
            # Each score is shared between an error in the mean and the noise in y.
            scores = self._t_scores(q[:, None]) / np.sqrt(1 + ratio)
            shifts = scores * np.sqrt(ratio * variance) * np.sign(self._slopes[MEAN])
            mus = self._mu_at(self._predictors[MEAN] + shifts)
            values = [
                self.family._distribution(mu, self.phi, self._units)._at_normal_score(score[None])
                for mu, score in zip(mus, scores, strict=True)
            ]
            result, order = np.clip(np.vstack(values), *self.distribution._support), np.argsort(q)
        # Far from the training data the parameters overflow, and nothing is known.
        unknown = np.where(q[:, None] < 0.5, -np.inf, np.inf)
        result = np.where(np.isnan(result), self._model.response.mean_range._clip(unknown), result)
        result[order] = np.maximum.accumulate(result[order], axis=0)
        return np.nan_to_num(result.T)

    def mean_interval(self, tails: Floats) -> Floats:
        """By the delta method on the scale of the mean's link."""
        link, covariance = self._model.response.mean_link, self._covariance
        mean, mu, phi = self.family.mean, self.mu, self.phi
        with np.errstate(all="ignore"):
            centre, step = mean(mu, phi), 1e-5 * np.abs(mu) + 1e-100
            eta = np.where(centre == mu, self._predictors[MEAN], link(centre))
            stretch = _first(link.slopes(eta, centre))
            along_mu = (mean(mu + step, phi) - mean(mu - step, phi)) / ((mu + step) - (mu - step))
            along_phi = (mean(mu, phi * np.exp(1e-5)) - mean(mu, phi * np.exp(-1e-5))) / 2e-5
            a = np.where(centre == mu, 1, along_mu * self._slopes[MEAN] / stretch)
            b = np.where(centre == mu, 0, along_phi * self._slopes[DISPERSION] / stretch)
            reach = self._t_scores(tails[:, None]) * np.sqrt(covariance.along(a, b))
            return np.sort(self._mu_at(eta + reach), axis=0).T

    def dispersion_interval(self, tails: Floats) -> Floats:
        link, zeta = self._model.response.dispersion_link, self._predictors[DISPERSION]
        reach = special.ndtri(tails[:, None]) * np.sqrt(self._covariance.dispersion)
        with np.errstate(all="ignore"):
            ends = link.inverse(zeta + reach * np.sign(self._slopes[DISPERSION]))
        ends[1, ends[1] < 0] = np.inf  # past the pole of an inverse link
        return POSITIVE._clip(ends).T

    def residuals(self, y: Floats, kind: str, random_state: object) -> Floats:
        family, mu, phi = self.family, self.mu, self.phi
        with np.errstate(all="ignore"):
            if kind == "deviance":
                return family._deviance_residuals(y, mu, phi)
            if kind == "pearson":
                return family._pearson_residuals(y, mu, phi, self._units)
            if kind == "response":
                return self.distribution._unwrap(y) - self.mean
            return self.distribution._normal_scores(y, as_generator(random_state))
