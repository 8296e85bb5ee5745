"""The estimator that chooses its own family and terms."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from dispreg._checks import is_auto, listed
from dispreg._data.observations import read_observations
from dispreg._data.table import Table
from dispreg._distributions.links import Log
from dispreg._estimators.automatic.candidates import candidates
from dispreg._estimators.automatic.columns import read_columns
from dispreg._estimators.automatic.search import Choice, Search
from dispreg._estimators.automatic.trials import Plan, Trial
from dispreg._estimators.base import DispersionRegressor
from dispreg._estimators.diagnosis import without_runaway
from dispreg._estimators.docstrings import with_shared_docs
from dispreg._estimators.reading import categorical_columns
from dispreg._estimators.sample import Sample
from dispreg._selection.solution import Solution
from dispreg._solver.problem import Problem, Status
from dispreg._workers import Workers
from dispreg.families import Normal

_MOST_NAMED_TERMS = 8
# A new row's predictor may pass those of the training rows by this share of their range. Without
# such a bound, one held-out row tripled the CRPS of a table of trip counts.
_MARGIN = 0.05
_PRODUCTS = "The products were chosen from all pairs, so their p-values overstate the evidence"


def _solution(trial: Trial) -> Solution:
    return Solution(trial.iterate.problem, trial.iterate.fit, forced=np.arange(0))


def _bounds(solution: Solution) -> dict[int, tuple[float, float]]:
    """For the parts with a log link, under which bounded effects still multiply without bound."""
    evaluation, found = solution.iterate.evaluation, {}
    for part, link in enumerate(evaluation.rows.likelihood.response.links):
        if isinstance(link, Log):
            margin = _MARGIN * np.ptp(fitted := evaluation.predictor(part))
            found[part] = float(fitted.min() - margin), float(fitted.max() + margin)
    return found


def _stand_in_message(choice: Choice, solution: Solution) -> str:
    message = (
        "The fit did not converge in any of the families tried. The model returned is a stand-in "
        f"of the family {choice.winner.label}, with a constant dispersion. Look for a value that "
        "many y share, such as a ceiling, and for a column that was computed from y."
    )
    if solution.failure:
        return f"{message} {solution.failure}"
    if solution.fit.status is not Status.CONVERGED:
        return f"{message} The stand-in did not converge either: {solution.fit.status.cause}"
    return message


def _family_facts(choice: Choice) -> list[str]:
    scores = choice.scores
    if scores["family"].size == 1:
        return []
    width = max(map(len, scores["family"]))
    lines = [
        f"  {scores['family'][k]:<{width}}  "
        + ("did not converge" if np.isnan(scores["crps"][k]) else f"{scores['crps'][k]:.4g}")
        + "  (chosen)" * int(scores["chosen"][k])
        for k in np.argsort(scores["crps"], kind="stable")
    ]
    return ["Families tried, by their leave-one-out CRPS (lower is better):", *lines]


def _term_facts(sample: Sample, solution: Solution) -> list[str]:
    """Each part's largest terms."""
    iterate, found = solution.iterate, []
    weights, designs = sample.likelihood.case_weights, iterate.evaluation.rows.designs
    names = sample.likelihood.response.part_names
    for name, design, own in zip(names, designs, iterate.layout.parts, strict=True):
        sizes = {}
        for band, span in zip(design.bands, design.spans, strict=True):
            effect = band.predict(iterate.coef[own][span])
            label = sample.label(iterate.columns[own][span.start])
            sizes[label] = np.sqrt(weights @ (effect - weights @ effect) ** 2)
        if sizes:
            largest = [f"{k} {sizes[k]:.2g}" for k in sorted(sizes, key=lambda k: -sizes[k])]
            found.append(
                f"Terms of the {name}, by standard deviation: {listed(largest, _MOST_NAMED_TERMS)}"
            )
    return found


@with_shared_docs
class AutoDispersionRegressor(DispersionRegressor):
    """An additive model of the whole distribution of y, which needs no tuning.

    It chooses the family, gives every column a curve or shrunken effects in the mean and in the
    dispersion, and adds the interactions that earn their place. It takes missing values and unseen
    levels.

    Parameters
    ----------
    family : "auto", str, Family or list of these, default="auto"
        The families to choose from. "auto" is those that suit the values of y. One given by name
        has its shape parameters estimated.
    interactions : "auto" or False, default="auto"
        Whether to look for products of two columns.
    n_jobs : int, default=None
        The number of workers, counted as in joblib. They share the families, and the rows of a
        large sample. The result does not depend on it.
    random_state : int, RandomState or None, default=None
        Draws the rows on which a sample of more than 3,000 makes its choices.
    verbose : int, default=0
        Print progress, with the time left.
    offset : str or int, default=None
        A column of X to add to the mean's linear predictor. That is log(mu), unless y has negative
        values or is a proportion.
    var_weights : str, int or float, default=None
        How many units each y averages, such as trials or exposure. A name or an integer is a
        column of X; a float holds for every row.
    categorical_features : column selection, default=None
        Columns to treat as categories whatever they hold. Text and categorical types need no entry.
    weight_type : {"frequency", "sampling"}, default="frequency"
        What ``sample_weight`` means: how many times each row occurs, or a survey weight.

    Attributes
    ----------
    family_ : str or Family
        The chosen family: its name, or an instance if it has none.
    family_scores_ : dict of ndarray
        For each ``family`` tried, its leave-one-out ``crps`` and ``log_likelihood`` per row, and
        whether it was ``chosen``. They are NaN for a fit that failed.
    {attributes}

    Examples
    --------
    >>> import numpy as np
    >>> from dispreg import AutoDispersionRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-1, 1, (1000, 3))
    >>> y = rng.poisson(np.exp(1 + np.sin(3 * X[:, 0]) + X[:, 1] * X[:, 2]))
    >>> model = AutoDispersionRegressor().fit(X, y)
    >>> model.family_
    'poisson'
    >>> model.terms_["label"][model.terms_["part"] == "mean"].tolist()
    ['s(x0)', 's(x1)', 's(x2)', 'x1:x2']
    """

    # What the shared steps read of the other estimators' parameters.
    cov_type, missing, censored, max_iter, tol = "expected", "indicator", False, 200, 1e-7

    # Its strengths have a prior of their own, which already keeps them from the extremes.
    _integrates_smoothing = False

    def __init__(
        self,
        family: Any = "auto",
        interactions: str | bool = "auto",
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
        *,
        offset: str | int | None = None,
        var_weights: str | float | None = None,
        categorical_features: Any = None,
        weight_type: str = "frequency",
    ) -> None:
        self.family = family
        self.interactions = interactions
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose
        self.offset = offset
        self.var_weights = var_weights
        self.categorical_features = categorical_features
        self.weight_type = weight_type

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Choose the family and the terms, and estimate every part.

        Parameters
        ----------
        X : array-like or data frame of shape (n_samples, n_features)
            The columns, and any ``offset`` and ``var_weights``.
        y : array-like of shape (n_samples,)
            The response.
        sample_weight : array-like of shape (n_samples,), default=None
            How many times each row occurs.

        Returns
        -------
        self
            The fitted estimator.
        """
        return self._fit(X, y, sample_weight)

    def _workers(self) -> Workers:
        return Workers.checked(self.n_jobs, self.verbose)

    def _seeks_products(self) -> bool:
        given = self.interactions
        if not (is_auto(given) or given is None or isinstance(given, bool | np.bool_)):
            raise ValueError(f"interactions must be 'auto' or False; got {given!r}.")
        return bool(given)

    def _covariance_kind(self, problem: Problem) -> str:
        # The strengths were chosen under the expected information, or the family's guess at it.
        return "sandwich" if self.weight_type == "sampling" else "expected"

    def _find(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> tuple[Sample, Solution]:
        names = "offset", "var_weights", "categorical_features", "weight_type"
        settings = {name: getattr(self, name) for name in names}
        data = read_observations(Table(X), y, sample_weight)
        # The model without terms checks the settings, and has the notes on them.
        plain = Plan(Normal(), {}, settings).sample(data)
        data = plain.data.counted_as(self.weight_type)
        declared = categorical_columns(self.categorical_features, data.table)
        columns, notes = read_columns(data, declared, plain.roles.positions)
        options = candidates(
            self.family, data, plain.likelihood.var_weights, self.offset is not None
        )
        workers = self._workers().for_sample(0, *(each.family for each in options))
        rng = check_random_state(self.random_state)
        choice = Search(plain.data, columns, settings, self._seeks_products(), rng, workers).run(
            options
        )
        sample, solution = without_runaway(
            choice.trial.sample,
            _solution(choice.trial),
            lambda simpler: _solution(Trial.of(simpler)),
        )
        if choice.is_stand_in and solution.fit.status is not Status.EXACT:
            solution = replace(solution, failure=_stand_in_message(choice, solution))
        chosen = Plan(choice.winner.family, {}, settings).sample(plain.data)
        notes += plain.notes if chosen.y_is_doubted and is_auto(self.family) else chosen.notes
        has_products = sample.encodings[0].n_terms > sample.table.n_columns
        # A parameter at its limit, in a family that was not the user's choice, is nothing to mend.
        return replace(
            sample, notes=notes, y_is_doubted=sample.y_is_doubted or is_auto(self.family)
        ), replace(
            solution,
            bounds=_bounds(solution),
            facts=[
                *_family_facts(choice),
                *_term_facts(sample, solution),
                *[_PRODUCTS] * has_products,
            ],
            attributes={"family_": choice.winner.given, "family_scores_": choice.scores},
        )
