"""Finding what went wrong with a fit: the words for it, and the simpler models that stand in."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from dispreg._checks import listed
from dispreg._estimators.sample import Sample
from dispreg._inference.extrapolation import far_means
from dispreg._inference.fitted_model import TrainingRange
from dispreg._linalg.cholesky import solve_definite
from dispreg._linalg.joint import DISPERSION, MEAN, SHAPE
from dispreg._objective.likelihood import Likelihood
from dispreg._selection.solution import Solution
from dispreg._solver.iterate import Iterate
from dispreg._solver.problem import Status
from dispreg._typing import Mask
from dispreg._warn import warn_caller
from dispreg.exceptions import DataWarning, ModelWarning
from dispreg.families import Family

# An estimator's method, which takes a sample.
Solve = Callable[..., Solution]
# A term is to blame once it moves some rows' information by this many powers of e.
_RUNAWAY = 8.0
# A fit that stopped with a row this many times as precise as the median was about to collapse.
_NEAR_COLLAPSE = 1e6
# A barrier holds a predictor if the next step without it would move some row this far.
_HELD = 0.05
_NARROW_RANGE = (
    "The fit did not converge: mu was stopped at an end of y's range, though the family's "
    "likelihood goes on beyond it. If mu has another range than y, give the family's class the "
    "attribute mu_range."
)


class Simpler(NamedTuple):
    """A sample with fewer terms, and the words that end "The model returned ..."."""

    sample: Sample
    description: str


def _culprits(iterate: Iterate, in_mean: bool) -> list[int]:
    """The first column of each term without which the rows' information would differ vastly."""
    layout, weight, found = iterate.layout, iterate.evaluation.row_information[MEAN], []
    slopes = ~layout.is_intercept & ((layout.part_of == MEAN) == in_mean)
    sizes = np.bincount(layout.group_of, iterate.coef**2 * slopes)
    for group in np.argsort(-sizes)[: min(np.count_nonzero(sizes), 20)]:
        if without := iterate.moved(iterate.coef * (layout.group_of != group)):
            change = np.nan_to_num(np.log(weight / without.evaluation.row_information[MEAN]))
            if np.ptp(change) > _RUNAWAY:
                found.append((np.ptp(change), int(iterate.columns[group])))
    return [column for _, column in sorted(found, reverse=True)]


def _failure_message(status: Status, returned: str) -> str:
    return f"The fit did not converge: {status.cause} {returned}".rstrip()


def _ran_away(solution: Solution) -> bool:
    """Whether a fit did not converge, and is no model even of its own rows."""
    if (status := solution.fit.status).usable:
        return False
    iterate, rows = solution.iterate, solution.problem.rows
    edf = solution.problem.count(iterate.columns, iterate.edf())
    if edf[DISPERSION] and edf[MEAN] > rows.n_distinct[1] - 1:  # the mean interpolates y
        return True
    family, mu, phi, _ = rows.likelihood.parameters(*iterate.evaluation.predictors())
    ratio = min(np.median(phi) / phi.min(), iterate.evaluation.information_ratio())
    if status is Status.COLLAPSED or ratio > _NEAR_COLLAPSE:
        return True
    allowed = rows.likelihood.response.mean_range
    return bool(far_means(family.mean(mu, phi), TrainingRange.at(iterate), allowed).any())


def _in_terms(sample: Sample, columns: list[int]) -> Mask:
    """The columns of these terms, and of the interactions that need them."""
    group_of, hierarchy = sample.problem.layout.group_of, sample.problem.hierarchy
    found = np.isin(group_of, group_of[columns])
    for term, parents in hierarchy.parents.items() if hierarchy else ():
        if hierarchy and np.isin(hierarchy.term_of[columns], parents).any():
            found |= hierarchy.term_of == term
    return found


def _without(sample: Sample, columns: list[int]) -> Simpler:
    kept = np.flatnonzero(~_in_terms(sample, columns))
    return Simpler(sample.take(kept), f"leaves out {listed(list(map(sample.describe, columns)))}")


def simpler_dispersions(sample: Sample, iterate: Iterate) -> Iterator[Simpler]:
    """The sample without the dispersion's terms that are to blame, and then without any."""
    slopes = sample.problem.layout.is_dispersion_slope
    if blamed := _culprits(iterate, in_mean=False):
        yield _without(sample, blamed)
    effects = sample.effects_in(range(DISPERSION, len(sample.encodings)))
    if effects or (slopes & ~_in_terms(sample, blamed)).any():
        constant = sample.take(np.flatnonzero(~slopes)).without_effects(effects)
        yield Simpler(
            constant, "has a constant dispersion" + " and shape" * (len(sample.encodings) > SHAPE)
        )


def _simpler_means(sample: Sample, iterate: Iterate) -> Iterator[Simpler]:
    """The sample without the mean's terms that are to blame, and then with no term at all."""
    if blamed := _culprits(iterate, in_mean=True):
        yield _without(sample, blamed)
    is_intercept, effects = sample.problem.layout.is_intercept, sample.problem.rows.effect_keys
    if effects or not is_intercept.all():
        null = sample.take(np.flatnonzero(is_intercept)).without_effects(effects)
        yield Simpler(null, "has its intercepts alone")


def without_runaway(sample: Sample, solution: Solution, solve: Solve) -> tuple[Sample, Solution]:
    """The solution, or if it ran away that of the first simpler model that does not."""
    if _ran_away(solution):
        iterate = solution.iterate
        for simpler in chain(simpler_dispersions(sample, iterate), _simpler_means(sample, iterate)):
            other = solve(simpler.sample)
            if not _ran_away(other):
                returned = f"The model returned {simpler.description}."
                if solution.fit.status.was_cut_short:
                    returned = f"Its last step is no model even of its own rows. {returned}"
                failure = _failure_message(solution.fit.status, returned)
                notes = [*solution.notes, *other.notes]
                return simpler.sample, replace(other, failure=failure, notes=notes)
    return sample, solution


def rests_on_the_barrier(iterate: Iterate) -> bool:
    """Whether only the barrier keeps some rows' mean from the end of its range."""
    mean = iterate.layout.parts[MEAN]
    if not mean.stop or (gradient := iterate.evaluation.barrier_sums()) is None:
        return False
    step = solve_definite(iterate.information("expected")[mean, mean], gradient)
    return step is None or np.abs(iterate.evaluation.rows.designs[MEAN].predict(step)).max() > _HELD


def _barrier_message(sample: Sample, iterate: Iterate) -> str:
    blamed = _culprits(iterate, in_mean=True)
    rows = (
        "whose y are all at an end of its range (zero counts, or separation). Their mean is taken "
        "as almost that end"
        if sample.data.bounds is None
        else "that are all censored on one side. Their mean is taken as far beyond their bounds"
    )
    return (
        "The fit did not converge: the mean has no finite estimate, because the columns single "
        f"out rows {rows}, and the coefficients behind it are arbitrary."
    ) + (f" See {sample.describe(blamed[0])}." if blamed else "")


def _is_held_short_of_its_range(iterate: Iterate) -> bool:
    """Whether mu rests at an end of y's range, in a family whose mu can go beyond that end.

    If mu is the mean of y, then as mu nears an end every other y becomes impossible. Its
    log-likelihood falls by log(10^4) = 9 or more when mu comes 10^4 times nearer.
    """
    likelihood = iterate.problem.rows.likelihood
    if likelihood.family.mu_range is not None or not likelihood.family.response_range.closed:
        return False
    family, mu, phi, _ = likelihood.parameters(*iterate.evaluation.predictors())
    allowed = likelihood.response.mu_range
    is_inside = allowed.contains(likelihood.y) & ~family.says_nothing_of_mu(likelihood.y)
    for end in (allowed.low, allowed.high):
        distances = np.where(is_inside, likelihood.y, mu) - end
        if not is_inside.any() or not np.abs(mu - end).min() < 1e-4 * np.abs(distances).max():
            continue
        near, nearer = (
            family.likelihood_terms(likelihood.y, end + share * distances, phi).value
            for share in (1e-4, 1e-8)
        )
        if np.abs(near - nearer)[is_inside].max() < 0.1:
            return True
    return False


def _uninformed_columns(iterate: Iterate) -> list[int]:
    """In the mean and the dispersion, a column that only rows without information could decide.

    The indicator of those rows is regressed on the columns, weighted by each row's information.
    The fitted value is near 1 where no other row has a say, and near 0 elsewhere.
    """
    evaluation = iterate.evaluation
    likelihood = evaluation.rows.likelihood
    says_nothing = likelihood.family.says_nothing_of_mu(likelihood.y)
    columns = []
    for part in (MEAN, DISPERSION) if says_nothing.any() else ():
        span = iterate.layout.parts[part]
        design = evaluation.rows.designs[part]
        if iterate.layout.is_intercept[span].all():
            continue
        information = evaluation.row_information[part]
        gram = design.cross(design, information)
        gram += np.diag(iterate.problem.ridge[iterate.columns[span]])
        totals = design.column_sums(information * says_nothing, information).score
        coef = np.linalg.lstsq(gram, totals, rcond=1e-14)[0].astype(float)
        if design.predict(coef).max() > 0.5:
            largest = np.argmax(np.abs(coef) * ~iterate.layout.is_intercept[span])
            columns.append(int(iterate.columns[span][largest]))
    return columns


def _uninformed_note(sample: Sample, iterate: Iterate) -> str | None:
    if not (columns := _uninformed_columns(iterate)):
        return None
    return (
        f"A coefficient of {listed(list(map(sample.describe, columns)))} is arbitrary: it belongs "
        "to rows whose y are all at an end of its range, such as a level with only zeros, and "
        "they say nothing of mu. Predictions for those rows are right only if the chance of that "
        "end has the same term. Otherwise pool the level with another."
    )


def _family_note(iterate: Iterate) -> str | None:
    """What the family says of the fitted parameters."""
    rows = iterate.problem.rows.likelihood
    if type(rows.family).fit_warning is Family.fit_warning:
        return None
    plain = Likelihood(rows.response, rows.y, rows.weights, rows.offset, rows.var_weights)
    family, mu, phi, _ = plain.parameters(*iterate.evaluation.predictors())
    return family.fit_warning(rows.y, mu, phi, rows.weights)


def _limit_note(iterate: Iterate) -> str | None:
    """Of the shape parameters that only a barrier keeps from running further."""
    evaluation, found = iterate.evaluation, []
    for part, limit, _, sums in evaluation.limit_sums():
        own, design = iterate.layout.parts[part], evaluation.rows.designs[part]
        # For each row, about the share of its predictor's precision that the barrier gives.
        step = solve_definite(iterate.information("expected")[own, own], sums)
        if limit.is_firm or step is None or np.abs(design.predict(step)).max() > _HELD:
            name = evaluation.rows.likelihood.response.part_names[part]
            beyond = limit.depth(evaluation.predictor(part)) > 0
            rows = "" if beyond.all() else f" in {beyond.sum()} of {beyond.size} rows"
            found.append(f"The parameter {name} is at its limit{rows}: {limit.meaning}.")
    ending = "The model is the limiting one, and the coefficients at a limit mean little."
    return " ".join([*found, ending]) if found else None


def diagnose(sample: Sample, solution: Solution, has_covariance: bool) -> list[Warning]:
    """All that the user is to be warned of. A ``ConvergenceWarning`` comes last."""
    status, iterate, failure = solution.fit.status, solution.iterate, solution.failure
    if _is_held_short_of_its_range(iterate):
        failure = f"{failure or ''} {_NARROW_RANGE}".lstrip()
    elif status is not Status.EXACT and rests_on_the_barrier(iterate):
        failure = f"{failure or ''} {_barrier_message(sample, iterate)}".lstrip()
    elif not failure and status is not Status.CONVERGED:
        returned = "" if status is Status.EXACT else "The model returned is its last step."
        failure = _failure_message(status, returned)
    notes, set_aside = [*sample.notes, *solution.notes], sample.set_aside
    if status not in (Status.EXACT, Status.COLLAPSED):
        lost = np.setdiff1d(solution.forced, iterate.columns)
        set_aside = [*set_aside, *sample.describe_lost(lost, iterate.columns)]
    if names := listed(list(dict.fromkeys(set_aside))):
        notes.append(
            DataWarning(f"Set aside as constant or collinear with other columns: {names}.")
        )
    if status.usable and (uninformed := _uninformed_note(sample, iterate)):
        notes.append(ModelWarning(uninformed))
    # A failure, or what the family has said of y, already explains any oddity of the fit.
    if status.usable and not sample.y_is_doubted:
        unsuited = " ".join(filter(None, [_family_note(iterate), _limit_note(iterate)]))
        notes += [ModelWarning(unsuited)] if unsuited else []
    if failure:
        notes.append(ConvergenceWarning(failure))
    elif not has_covariance:
        infinite = "The information is not positive definite: standard errors are infinite."
        notes.append(ModelWarning(infinite))
    return notes


def _described(sample: Sample, iterate: Iterate, places: Sequence[int]) -> str:
    """The terms behind some places among a fit's coefficients."""
    slopes = [iterate.columns[place] for place in places if not iterate.layout.is_intercept[place]]
    return listed(list(dict.fromkeys(map(sample.describe, slopes)))) or "an intercept"


def undetermined_note(sample: Sample, iterate: Iterate, places: Sequence[int]) -> Warning:
    return ModelWarning(
        f"The data do not determine a coefficient of {_described(sample, iterate, places)}, so "
        "its standard error is vast. The other standard errors hold. Pool rare levels, or leave "
        "that term out."
    )


def one_cluster_note(sample: Sample, iterate: Iterate, places: Sequence[int]) -> Warning:
    return ModelWarning(
        f"One of the groups alone decides a coefficient of {_described(sample, iterate, places)}, "
        "so the groups cannot show how that coefficient varies. Its standard error assumes that "
        "this group varies as the others do, and its test is only a rough guide."
    )


def warn_of_failures(statuses: Sequence[Status]) -> None:
    if failed := [status for status in statuses if status is not Status.CONVERGED]:
        message = f"A fit behind this comparison did not converge: {failed[0].cause}"
        warn_caller(ConvergenceWarning(message))
