"""What the summary and the warnings say of how far the standard errors can be trusted."""

from dispreg._fitting.attempt import Attempt
from dispreg._inference.corrections import ErrorRule, parts_with_few_levels
from dispreg._inference.tails import factors_text, tail_factors
from dispreg._linalg.joint import DISPERSION, MEAN
from dispreg._solver.iterate import Iterate
from dispreg.exceptions import ModelWarning

# Data are plainly overdispersed once they vary this many times as much as their family allows.
# A test at the 5% level then rejects 11% of the columns that have no effect.
_PLAIN_OVERDISPERSION = 1.5
# With fewer rows than this for each coefficient, the summary points to the small-sample errors. At
# 10 rows for each, the usual 95% intervals covered 91%.
_FEW_ROWS_PER_COEFFICIENT = 20


def _overdispersion(attempt: Attempt, rule: ErrorRule) -> float:
    """Pearson's dispersion in a family that has none, if the errors take the family at its word."""
    if rule.kind not in ("expected", "observed") or attempt.spec.family.fixed_phi is None:
        return 1.0
    return tail_factors(attempt.iterate).of_statistics.get(MEAN, 1.0)


def _overdispersion_text(attempt: Attempt, factor: float) -> str:
    return (
        f"The data are overdispersed: y varies {factor:.2g} times as much as "
        f"{attempt.spec.family!r} allows, by Pearson's statistic. So the standard errors are too "
        "small, and columns with no effect look significant. Use a family that estimates the "
        "dispersion: 'negative_binomial' or 'double_poisson' for counts, and 'beta_binomial' or "
        "'double_binomial' for proportions. To keep the family, set cov_type='sandwich'."
    )


def overdispersion_warning(attempt: Attempt, rule: ErrorRule) -> Warning | None:
    """Return the warning of plain overdispersion, if there is cause for one.

    A user who set ``cov_type`` to "expected" or "observed" gets only a note in the summary.
    """
    factor = _overdispersion(attempt, rule)
    if factor < _PLAIN_OVERDISPERSION or rule.correction == "none":
        return None
    return ModelWarning(_overdispersion_text(attempt, factor))


def _has_few_rows(iterate: Iterate) -> bool:
    if not iterate.layout.part_size(DISPERSION):
        return False
    edf = iterate.remember("edf", Iterate.edf).sum()
    return bool(iterate.problem.n < _FEW_ROWS_PER_COEFFICIENT * edf)


def _tail_note(attempt: Attempt, rule: ErrorRule) -> str | None:
    """Say what was done about a tail that is not the family's, or what the user could do."""
    if attempt.spec.fixed_phi is not None:
        overdispersion = _overdispersion(attempt, rule)
        if overdispersion <= 1 or overdispersion_warning(attempt, rule):
            return None
        return _overdispersion_text(attempt, overdispersion)
    if rule.kind not in ("expected", "observed"):
        return None
    factors = tail_factors(attempt.iterate).of_variances(rule.kind)
    if not factors:
        return None
    by_part = factors_text(factors, attempt.sample.likelihood.response.part_names)
    if rule.correction == "none":
        return (
            "The tail of y is not the family's, so they cannot be trusted. With cov_type='auto', "
            f"the variances of the coefficients would be multiplied by {by_part}."
        )
    return (
        "The tail of y is not the family's, so the variances of the coefficients are "
        f"multiplied by {by_part}, as by Pearson's dispersion in a GLM."
    )


def error_notes(attempt: Attempt, rule: ErrorRule) -> list[str]:
    """The sentences that follow the summary's statement of the kind of covariance."""
    iterate = attempt.iterate
    on_the_tail = _tail_note(attempt, rule)
    notes = [on_the_tail] if on_the_tail else []
    has_few_levels = bool(parts_with_few_levels(iterate))
    if rule.correction == "small_sample":
        notes.append(
            "They have Kenward and Roger's correction for a small sample, and z is referred to "
            "Student's t on each coefficient's own degrees of freedom."
        )
        return notes
    if rule.correction == "auto" and has_few_levels:
        notes.append(
            "A random effect has few levels, so z is referred to Student's t on each coefficient's "
            "own degrees of freedom."
        )
    if attempt.spec.could_use_small_sample and (has_few_levels or _has_few_rows(iterate)):
        few = "groups" if has_few_levels else "rows"
        notes.append(
            f"With so few {few} the errors may be too small; cov_type='small_sample' corrects them."
        )
    return notes
