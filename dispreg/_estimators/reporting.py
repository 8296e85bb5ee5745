"""The attributes and methods that describe a fitted model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from sklearn.utils.validation import check_is_fitted

from dispreg._checks import OPEN_UNIT, check_number
from dispreg._data.observations import read_vector
from dispreg._inference.curves import Curve, spline_curve
from dispreg._inference.fitted_model import FittedModel
from dispreg._inference.summary import summarise, term_table
from dispreg._inference.summary_layout import Summary
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._terms.basis import FittedSpline
from dispreg._typing import Floats


class ReportingMixin:
    _model: FittedModel

    @staticmethod
    def _coefficient_attributes(model: FittedModel) -> dict[str, Any]:
        """The fitted attributes of the mean and of the dispersion, such as ``coef_``."""
        estimates = model.estimates()
        attributes: dict[str, Any] = {}
        for part, name, prefix in ((MEAN, "mean", ""), (DISPERSION, "dispersion", "dispersion_")):
            value, std_error = estimates[part]
            attributes |= {
                f"{prefix}intercept_": float(value[0]),
                f"{prefix}coef_": value[1:],
                f"{prefix}intercept_se_": float(std_error[0]),
                f"{prefix}coef_se_": std_error[1:],
                f"{prefix}coef_names_": model.coef_names(part),
                f"{name}_support_": model.support(part),
                f"{name}_edf_": model.feature_edf(part),
                f"{name}_smoothing_": model.spline_smoothing(part),
            }
        return attributes

    def _by_shape(self, value: Callable[[FittedModel, int], Any]) -> dict[str, Any]:
        check_is_fitted(self)
        names = self._model.response.part_names[SHAPE:]
        return {name: value(self._model, part) for part, name in enumerate(names, SHAPE)}

    @property
    def shape_intercept_(self) -> dict[str, float]:
        return self._by_shape(lambda model, part: float(model.estimates()[part].value[0]))

    @property
    def shape_coef_(self) -> dict[str, Floats]:
        return self._by_shape(lambda model, part: model.estimates()[part].value[1:])

    @property
    def shape_intercept_se_(self) -> dict[str, float]:
        return self._by_shape(lambda model, part: float(model.estimates()[part].std_error[0]))

    @property
    def shape_coef_se_(self) -> dict[str, Floats]:
        return self._by_shape(lambda model, part: model.estimates()[part].std_error[1:])

    @property
    def shape_coef_names_(self) -> dict[str, np.ndarray]:
        return self._by_shape(FittedModel.coef_names)

    @property
    def shape_support_(self) -> dict[str, np.ndarray]:
        return self._by_shape(FittedModel.support)

    @property
    def covariance_(self) -> Floats:
        """The covariance of each part's intercept and coefficients: mean, dispersion, shapes."""
        check_is_fitted(self)
        return self._model.full_covariance()

    @property
    def terms_(self) -> dict[str, Any]:
        """Arrays with an entry for each candidate term, ready for ``pandas.DataFrame``.

        They are ``part``, ``label``, ``kept``, ``edf`` and ``smoothing``. The last is the geometric
        mean of the term's ``strengths``, of which it has one for each penalty, or 0 without any.
        ``p_value`` is that of a smooth, categorical or random term as a whole, and otherwise NaN.
        With clusters every term has one. A term is tested without the interactions that contain it.
        """
        check_is_fitted(self)
        return term_table(self._model)

    @property
    def random_effect_sd_(self) -> dict[str, dict[str | int, float]]:
        """The standard deviation of each random effect, by part and then by its column as given.

        A slope's key is "column:slope", and a category's "column:slope[level]". Several grouping
        columns are joined by ":". An effect that selection dropped has none.
        """
        return {
            part: {key: table["sd"] for key, table in tables.items()}
            for part, tables in self.random_effects_.items()
        }

    @property
    def random_effects_(self) -> dict[str, dict[str | int, dict[str, Any]]]:
        """By the same keys: ``sd``, and the arrays ``level``, ``effect`` and ``std_error``."""
        check_is_fitted(self)
        return {
            name: self._model.effect_tables(k)
            for k, name in enumerate(self._model.response.part_names)
        }

    @property
    def random_effect_correlation_(self) -> dict[str, dict[str | int, Floats]]:
        """The correlation matrix of a correlated term's effects, by part and then by its column.

        Its rows are in the order of the keys of ``random_effect_sd_``. Several correlated terms of
        one column give one block-diagonal matrix.
        """
        check_is_fitted(self)
        model = self._model
        by_part: dict[str, dict[str | int, Floats]] = {}
        for part, name in enumerate(model.response.part_names):
            matrices = by_part.setdefault(name, {})
            for index, term in model.encodings[part].effects.items():
                if term.is_correlated:
                    covariance = model.effect_covariance(part, index)
                    variances = covariance.diagonal()
                    matrix = np.clip(covariance / np.sqrt(np.outer(variances, variances)), -1, 1)
                    earlier = matrices.get(term.key, np.empty((0, 0)))
                    matrices[term.key] = block_diag(earlier, matrix)
        return by_part

    def variance_components(self, coverage: float = 0.95) -> dict[str, Any]:
        """Give the random effects' standard deviations and correlations, with intervals.

        Parameters
        ----------
        coverage : float, default=0.95
            The confidence level.

        Returns
        -------
        dict of ndarray
            The columns ``part``, ``effect``, ``correlated_with``, ``estimate``, ``ci_lower`` and
            ``ci_upper``. A standard deviation has None for ``correlated_with``. The effects are
            named as in ``random_effect_sd_``.
        """
        check_is_fitted(self)
        model = self._model
        coverage = check_number("coverage", coverage, OPEN_UNIT)
        rows = [
            (name, *component)
            for part, name in enumerate(model.response.part_names)
            for index in model.encodings[part].effects
            for component in model.variance_components(part, index, coverage)
        ]
        dtypes: dict[str, type] = dict.fromkeys(["part", "effect", "correlated_with"], object)
        dtypes |= dict.fromkeys(["estimate", "ci_lower", "ci_upper"], float)
        return {
            key: np.array([row[place] for row in rows], dtype)
            for place, (key, dtype) in enumerate(dtypes.items())
        }

    def spline_curve(
        self, column: str | int, part: str = "mean", x: Any = None, coverage: float = 0.95
    ) -> Curve:
        """Evaluate a spline term on its part's link scale, with confidence bands.

        The bands allow for the error in the predictor's overall level too, so that they do not
        pinch to nothing where the curve crosses zero. They do not depend on any reference level.

        Parameters
        ----------
        column : str or int
            The column of X that has the spline, or a computed one as written, such as "log(x)".
        part : str, default="mean"
            "mean", "dispersion", or the name of a shape parameter.
        x : array-like of shape (n_points,), default=None
            Where to evaluate it. None gives 200 points across its bounds.
        coverage : float, default=0.95
            The confidence level.

        Returns
        -------
        Curve
            A named tuple of ``x``, ``value``, ``std_error``, ``pointwise`` and ``simultaneous``.
        """
        check_is_fitted(self)
        model = self._model
        index = model.part_index(part)
        terms = model.encodings[index].terms
        splines = [encoded for encoded in terms if isinstance(encoded.term, FittedSpline)]
        for spline in splines:
            position = spline.index
            from_end = position - model.n_inputs if position < model.n_inputs else position
            if column in (model.labels[position], position, from_end):
                points = None if x is None else read_vector("x", np.ravel(x), np.size(x))
                level = check_number("coverage", coverage, OPEN_UNIT)
                return spline_curve(model, index, spline, points, level)
        kept = [model.labels[spline.index] for spline in splines]
        raise ValueError(
            f"The {part} has no spline on column {column!r}; it has them on {kept}. For a spline "
            "by another column, use predict_terms or plotting.TermsDisplay."
        )

    def summary(self, coverage: float = 0.95, *, max_lines: int | None = 70) -> Summary:
        """Tabulate the coefficients of every part, with Wald tests and intervals.

        Parameters
        ----------
        coverage : float, default=0.95
            The confidence level of the intervals.
        max_lines : int or None, default=70
            A summary that would print more lines shows only its strongest terms, the strongest
            first. Warnings, random terms and a few rows of each part always stay. None prints
            every row, in the model's order. ``to_frame`` has every row in either case.

        Returns
        -------
        Summary
            Prints as text, shows as HTML in a notebook, and has a ``to_frame`` method.
        """
        check_is_fitted(self)
        return summarise(self._model, check_number("coverage", coverage, OPEN_UNIT), max_lines)
