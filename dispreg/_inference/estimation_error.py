"""The error of the estimates at new rows, and how it compares with the noise in y."""

from dataclasses import dataclass

import numpy as np

from dispreg._caching import cached_property
from dispreg._data.table import Table
from dispreg._inference import delta
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.predictors import Predictors
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._typing import Floats
from dispreg._warn import warn_caller
from dispreg.exceptions import ModelWarning

# A family with shape parameters gets at least this many degrees of freedom, since its heavy tails
# magnify a far score. On 40 rows, a Box-Cox t interval was 1e29 times too wide without this floor.
_LEAST_DF_WITH_SHAPE = 5
# With this many degrees of freedom, Student's distribution is the normal to rounding.
MOST_DF = 1e14


@dataclass(frozen=True)
class EstimationError:
    """The error of some rows' linear predictors. It leaves out the effects of unseen levels."""

    model: FittedModel
    table: Table
    predictors: Predictors

    def _covariance_of_first(self, n_parts: int, of_coefficients: Floats) -> Floats:
        terms = [self.model.error_terms(part, self.table) for part in range(n_parts)]
        designs, variances = zip(*terms, strict=True)
        return delta.predictor_covariance(designs, variances, of_coefficients)

    @cached_property
    def covariance(self) -> Floats:
        """The covariance of each row's predictors, by part, part and row."""
        of_coefficients = self.model.covariance
        if of_coefficients is None:
            message = "The fit has no finite standard errors, so their uncertainty is left out."
            warn_caller(ModelWarning(message))
            of_coefficients = np.zeros((self.model.coef.size, self.model.coef.size))
        return self._covariance_of_first(len(self.model.encodings), of_coefficients)

    @cached_property
    def location_variance(self) -> Floats:
        """The variance of an error in the mean's predictor that moves y as all the errors do.

        An error in part k's predictor moves y like I[mean, k] / I[mean, mean] times that error in
        the mean's predictor, where I is the information. A boosted model's dispersion already holds
        the error of a typical row, so only the excess over that is returned.
        """
        information = self.predictors.information
        variance = delta.row_variance(information[MEAN] / information[MEAN, MEAN], self.covariance)
        if self.model.boosted is None:
            return variance
        included = self.model.boosted.included_error_ratio / information[MEAN, MEAN]
        return np.maximum(variance - included, 0)

    @cached_property
    def df(self) -> Floats:
        """Student's degrees of freedom, from the error in the parts other than the mean.

        They are 1 / trace(C J), where C is the covariance of those parts' predictors, and J is the
        information on them that remains when the mean is unknown.
        """
        information = self.predictors.information
        with_mean = information[MEAN, DISPERSION:]
        others = np.s_[DISPERSION:, DISPERSION:]
        remaining = information[others] - with_mean[:, None] * with_mean / information[MEAN, MEAN]
        trace = np.sum(self.covariance[others] * remaining, axis=(0, 1))
        least_df = _LEAST_DF_WITH_SHAPE if self.predictors.shape else 1
        return 1 / np.clip(np.nan_to_num(trace), 1 / MOST_DF, 1 / least_df)

    def mean_variance_ratio(self) -> Floats:
        """Return the variance of the fitted mean over that of y. The fit must have a covariance."""
        predictors = self.predictors
        if predictors.shape:
            # An error in a shape parameter may make up for one in mu, so all parts count.
            return self.location_variance * predictors.mean_information
        assert self.model.covariance is not None
        variance = self._covariance_of_first(1, self.model.covariance)[MEAN, MEAN]
        terms = predictors.family.likelihood_terms(predictors.mu, predictors.mu, predictors.phi)
        return variance * (terms.expected or terms.observed)[MEAN] * predictors.slopes[MEAN] ** 2
