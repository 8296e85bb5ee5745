"""From what an estimator's method found to the model, the report and the attributes it keeps."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dispreg._caching import cached_property
from dispreg._estimators.diagnosis import CAUSES, alias_message, barrier_message, failure_message
from dispreg._estimators.sample import Sample
from dispreg._inference.fit_report import FitReport, Trace
from dispreg._inference.fitted_model import FittedModel, Seen
from dispreg._linalg.joint import DISPERSION, MEAN, PART_NAMES
from dispreg._selection.criteria import coefficient_cost
from dispreg._selection.results import CoefficientPath
from dispreg._solver.convergence import family_note
from dispreg._solver.fit import Fit, Status
from dispreg._solver.newton import Limits
from dispreg._solver.point import Point
from dispreg._solver.problem import Problem, SmoothingPenalty
from dispreg._solver.restricted import fit_restricted
from dispreg._solver.steps import PenalisedStep
from dispreg._solver.whitening import Whitening
from dispreg._typing import Floats, Indices
from dispreg.exceptions import DataWarning, ModelWarning

PREFIXES = ("", "dispersion_")
Covariance = Callable[[Point, Floats | None], Floats | None]


@dataclass
class Solution:
    """What an estimator's own method hands to the shared base."""

    problem: Problem
    fit: Fit
    # The columns that no penalty or criterion could drop.
    forced: Indices
    selected: bool = False
    shrinkage: PenalisedStep | None = None
    facts: list[str] = field(default_factory=list)
    failure: str | None = None
    notes: list[Warning] = field(default_factory=list, init=False)
    # Each part's path, by the name of the parameter that it follows.
    paths: list[tuple[str, CoefficientPath]] = field(default_factory=list)
    attributes: dict[str, Any] = field(default_factory=dict)

    @cached_property
    def point(self) -> Point:
        """The fit on its rows, with its columns in order and the exact expected information."""
        return self.problem.with_likelihood(exact_information=True).resume(self.fit.sorted())

    def restrict(self, limits: Limits) -> None:
        """Refit by REML, if there is a sound fit and a dispersion to refit."""
        if self.fit.status is not Status.CONVERGED or not self.problem.designs[DISPERSION].size:
            return
        fit, problem = fit_restricted(self.problem, self.fit, self.shrinkage, limits)
        if fit.status is Status.CONVERGED:
            self.fit, self.problem = fit, problem
            vars(self).pop("point", None)
            self.facts.append("Dispersion fitted by REML")
            return
        failure = (
            f"The fit did not converge under REML: {CAUSES[fit.status]} The model returned is the "
            "one by maximum likelihood."
        )
        self.failure = f"{self.failure} {failure}" if self.failure else failure

    def model(self, sample: Sample, covariance: Covariance) -> FittedModel:
        """The model to keep. What the user should know of it joins ``notes`` and ``failure``."""
        problem, fit, point = self.problem, self.fit.sorted(), self.point
        local = self.shrinkage(point) if self.shrinkage else None
        edf = point.edf(local.ridge() if local else None)
        matrix = covariance(point, local.quadratic_form() if local else None)
        self._diagnose(sample, point, has_covariance=matrix is not None)
        zeros = np.zeros(fit.coef.size)
        smoothing = SmoothingPenalty(zeros, zeros, zeros > 0, edf, zeros)
        if problem.smoothing is not None:
            kept = problem.smoothing.take(fit.columns)
            smoothing = kept._replace(automatic=smoothing.automatic, edf=edf)
        cut = point.block.designs[MEAN].size
        model = FittedModel(
            response=problem.likelihood.response,
            roles=sample.roles,
            encodings=sample.encodings_of(fit.columns),
            coef=(fit.coef[:cut], fit.coef[cut:]),
            covariance=matrix,
            n_features=sample.table.n_columns,
            inputs=sample.inputs,
            smoothing=smoothing,
            seen=Seen.at(point),
            weight_type="sampling" if problem.likelihood.is_sampled else "frequency",
            other_labels=sample.table.other_labels,
        )
        standardised = np.nan_to_num(Whitening(point).whiten(fit.coef))
        self.attributes["feature_importances_"] = model.importances(standardised)
        return model

    def _diagnose(self, sample: Sample, point: Point, has_covariance: bool) -> None:
        status = self.fit.status
        barrier = None if status is Status.EXACT else barrier_message(sample, point)
        if not (self.failure or barrier or status is Status.CONVERGED):
            returned = "" if status is Status.EXACT else "The model returned is its last step."
            self.failure = failure_message(status, returned)
        self.failure = " ".join(filter(None, [self.failure, barrier])) or None
        self.notes = [*sample.notes, *self.notes]
        if aliases := alias_message(sample, self.forced, self.fit):
            self.notes.append(DataWarning(aliases))
        # A failure, or what the family has said of y, already explains any oddity of the fit.
        if status.usable and not sample.y_is_doubted and (unsuited := family_note(point)):
            self.notes.append(ModelWarning(unsuited))
        if not has_covariance and not self.failure:
            infinite = "The information is not positive definite: standard errors are infinite."
            self.notes.append(ModelWarning(infinite))

    def _criteria(self, sample: Sample, model: FittedModel) -> dict[str, float]:
        """By the ordinary likelihood, whatever the fit was made by."""
        likelihood, objective = sample.problem.likelihood, self.fit.objective
        if self.problem.likelihood is not likelihood:
            objective = sample.problem.resume(self.fit).plain_objective
        total, edf = likelihood.total(objective), float(model.smoothing.edf.sum())
        costs = {f"{name}_": coefficient_cost(name, likelihood.n) for name in ("aic", "bic")}
        return {"log_likelihood_": total} | {k: c * edf - 2 * total for k, c in costs.items()}

    def state(self, sample: Sample, model: FittedModel, name: str, cov_type: str) -> dict[str, Any]:
        """Every fitted attribute of the estimator of that name."""
        likelihood, criteria = sample.problem.likelihood, self._criteria(sample, model)
        labels = [sample.table.label(position) for position in range(model.n_features)]
        headline = "n = {:.10g}, log-likelihood = {:.2f}, AIC = {:.2f}, BIC = {:.2f}"
        mean, dispersion = (encoding.positions.tolist() for encoding in sample.candidates)
        report = FitReport(
            title=f"{name}, family {likelihood.response.family!r}",
            facts=[headline.format(likelihood.n, *criteria.values()), *self.facts],
            link_names=sample.link_names,
            labels=labels,
            candidates=(mean, dispersion),
            cov_type=cov_type,
            selected=self.selected,
            notes=[str(note) for note in (self.failure, *self.notes) if note],
            traces=[
                Trace(along, values, chosen, [labels[sample.position(c)] for c in columns], coef)
                for along, (values, chosen, columns, coef) in self.paths
            ],
        )
        ending = {"converged_": not self.failure, "n_iter_": max(self.fit.n_iter, 1)}
        public = criteria | _coefficients(model, labels) | self.attributes | ending
        return public | {"_model": model, "_report": report}


def _coefficients(model: FittedModel, labels: list[str]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for part, (value, std_error) in enumerate(model.estimates()):
        name, prefix, encoding = PART_NAMES[part], PREFIXES[part], model.encodings[part]
        found |= {
            f"{prefix}intercept_": float(value[0]),
            f"{prefix}intercept_se_": float(std_error[0]),
            f"{prefix}coef_": value[1:],
            f"{prefix}coef_se_": std_error[1:],
            f"{prefix}coef_names_": np.array(encoding.names(labels), dtype=object),
            f"{name}_support_": np.isin(np.arange(model.n_features), encoding.positions),
            f"{name}_edf_": model.edf(part),
            f"{name}_smoothing_": model.smoothing_strength(part),
        }
    return found
