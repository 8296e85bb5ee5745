"""The table that ranks models by their scores on the same rows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from dispreg._checks import listed
from dispreg._inference.effect_table import EffectTable
from dispreg._typing import Floats, Indices, Mask


class RowScores(NamedTuple):
    """One model's scores in each row. A censored y has no ``crps`` and no ``covered``."""

    log_likelihood: Floats
    # A row's likelihood is a probability, or is interpolated between those of two counts, or else
    # is a density.
    is_probability: Mask
    is_interpolated: Mask
    crps: Floats | None
    covered: Floats | None
    is_circular: bool


class Sampling(NamedTuple):
    """How the rows were drawn, which decides the standard error of a mean over them."""

    weights: Floats
    clusters: Indices | None
    has_sampling_weights: bool

    def mean(self, values: Floats) -> float:
        # Infinite values of both signs have no mean, and give NaN.
        with np.errstate(invalid="ignore"):
            return float(np.average(values, weights=self.weights))

    @property
    def n_units(self) -> float:
        """Count the independent draws."""
        if self.clusters is not None:
            return float(self.clusters.max() + 1)
        return float(self.weights.size if self.has_sampling_weights else self.weights.sum())

    def std_error(self, values: Floats) -> float:
        """Return the standard error of the mean, or NaN if there is none.

        It is sqrt(n / (n - 1) * S) / sum(w). S sums the squares of the n units' total deviations.
        """
        if self.n_units < 2 or not np.isfinite(values).all():
            return np.nan
        deviations = values - self.mean(values)
        if self.clusters is not None:
            squares = float(np.sum(np.bincount(self.clusters, self.weights * deviations) ** 2))
        elif self.has_sampling_weights:
            squares = float(np.sum((self.weights * deviations) ** 2))
        else:
            squares = float(self.weights @ deviations**2)
        return float(np.sqrt(self.n_units / (self.n_units - 1) * squares) / self.weights.sum())

    def note(self) -> str:
        if self.n_units < 2:
            return (
                "There are no standard errors, since the rows count as fewer than 2. A "
                "sample_weight is the number of times that a row occurs."
            )
        if self.clusters is not None:
            return f"Standard errors allow for dependence within {self.n_units:.0f} groups."
        return f"Standard errors take the {self.n_units:.10g} rows as independent."


def _quoted(names: list[Any]) -> str:
    return listed(list(map(repr, names)))


def _why_likelihoods_differ_in_kind(scores: Mapping[Any, RowScores]) -> str | None:
    """Explain why the log-likelihoods cannot be compared, or return None if they can."""
    if names := [name for name, rows in scores.items() if rows.is_interpolated.any()]:
        return f"y is not always a whole count, so {_quoted(names)} can give it no probability"
    # A likelihood of zero is the same as a probability and as a density, so it is neither here.
    is_density = {
        name: ~rows.is_probability & (rows.log_likelihood > -np.inf)
        for name, rows in scores.items()
    }
    is_mixed = np.any([rows.is_probability for rows in scores.values()], axis=0)
    is_mixed &= np.any(list(is_density.values()), axis=0)
    if not is_mixed.any():
        return None
    row = is_mixed.argmax()
    discrete = [name for name, rows in scores.items() if rows.is_probability[row]]
    continuous = [name for name in scores if is_density[name][row]]
    return (
        f"some y have a probability under {_quoted(discrete)}, but a density, which depends on "
        f"the units of y, under {_quoted(continuous)}"
    )


def _infinite_score_notes(title: str, values: Mapping[Any, Floats]) -> list[str]:
    notes = []
    for name, by_row in values.items():
        if count := int(np.sum(~np.isfinite(by_row))):
            notes.append(
                f"The {title} of {name!r} is not finite in {count} of {by_row.size} rows, so a "
                "difference from it has no standard error."
            )
    return notes


def _ranking(losses: Mapping[Any, float]) -> list[Any] | None:
    """Order the names by rising loss, with NaN last. Return None unless the best loss is finite."""
    names = sorted(losses, key=lambda name: np.inf if np.isnan(losses[name]) else losses[name])
    return names if np.isfinite(losses[names[0]]) else None


def _difference_columns(
    prefix: str, values: list[Floats], sampling: Sampling, is_comparable: bool
) -> dict[str, list[float]]:
    """Return each model's mean difference from the first model, and its standard error."""
    with np.errstate(invalid="ignore"):
        differences = [by_row - values[0] for by_row in values]
    if not is_comparable:
        differences = [np.full(by_row.size, np.nan) for by_row in values]
    return {
        f"{prefix}_diff": list(map(sampling.mean, differences)),
        f"{prefix}_se": list(map(sampling.std_error, differences)),
    }


def score_table(
    scores: Mapping[Any, RowScores], sampling: Sampling, coverage: float
) -> EffectTable:
    """Rank models by log-likelihood if that can compare them, and otherwise by CRPS."""
    circular = [name for name, rows in scores.items() if rows.is_circular]
    if 0 < len(circular) < len(scores):
        raise ValueError(
            f"y is an angle under {_quoted(circular)} and a number on a line under the other "
            "models, so their scores measure different things. Compare each kind on its own."
        )
    log_likelihoods = {name: rows.log_likelihood for name, rows in scores.items()}
    crps = {name: rows.crps for name, rows in scores.items() if rows.crps is not None}
    covered = {name: rows.covered for name, rows in scores.items() if rows.covered is not None}

    notes = []
    ranking = None
    criterion = "log-likelihood (higher is better)"
    if reason := _why_likelihoods_differ_in_kind(scores):
        notes.append(f"The log-likelihoods are not comparable: {reason}.")
    else:
        ranking = _ranking({name: -sampling.mean(rows) for name, rows in log_likelihoods.items()})
    if ranking is None and crps:
        ranking = _ranking({name: sampling.mean(rows) for name, rows in crps.items()})
        criterion = "CRPS (lower is better)"
    names = ranking or list(scores)
    title = f"Models ranked by {criterion}" if ranking else "Models as given: no score ranks them"

    ordered = [log_likelihoods[name] for name in names]
    columns = {"log_likelihood": list(map(sampling.mean, ordered))}
    columns |= _difference_columns("log_lik", ordered, sampling, reason is None)
    notes += _infinite_score_notes("log-likelihood", log_likelihoods)
    legend = "Scores are means over the rows, and differences are from the first model."
    if crps:
        ordered = [crps[name] for name in names]
        columns["crps"] = list(map(sampling.mean, ordered))
        columns |= _difference_columns("crps", ordered, sampling, True)
        columns["coverage"] = [sampling.mean(covered[name]) for name in names]
        notes += _infinite_score_notes("CRPS", crps)
        legend += f" The coverage is that of {100 * coverage:g}% intervals."
    else:
        notes.append("Some y are censored, so there is no CRPS and no coverage.")
    return EffectTable(title, {"model": names}, columns, [*notes, f"{legend} {sampling.note()}"])
