"""Fitting terms whose coefficients obey inequalities, such as monotone splines.

This is an active-set method. The constraints that bind are held as equalities, which leaves a
smaller basis for an ordinary fit, with selection and smoothing. A quadratic programme at that fit
says which constraints should bind next.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, solve_triangular
from scipy.optimize import nnls

from dispreg._checks import listed
from dispreg._estimators.sample import Sample
from dispreg._linalg.cholesky import cholesky
from dispreg._selection.solution import Solution
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._terms.encoding import EncodedTerm
from dispreg._typing import Floats, Mask
from dispreg.exceptions import ModelWarning

Key = tuple[int, int]  # a part, and the index of a term in it
# The smoothing moves with the active set, which can then wander. From this round on it only grows.
_FREE_ROUNDS = 8


def check_constrained_terms(sample: Sample) -> None:
    """A constraint means nothing if another term can take over what it forbids."""
    problem = sample.problem
    for own, encoding in zip(problem.layout.parts, sample.encodings, strict=True):
        for each in encoding.terms:
            if each.constraints() is None or 2 * np.sum(problem.ridge[own] == 0) > problem.n:
                continue
            columns, in_term = np.arange(own.start, own.stop), encoding.term_of == each.index
            both, alone, others = (
                without_aliases(problem, columns[chosen]).size
                for chosen in (slice(None), in_term | (encoding.term_of < 0), ~in_term)
            )
            if both < alone + others - encoding.has_intercept:
                raise ValueError(
                    f"The monotone term {each.term.label} overlaps another term of its part, "
                    "such as one on the same column, which could undo its trend. Leave that out."
                )


def _undone_trend_notes(
    sample: Sample, iterate: Iterate, constrained: dict[Key, EncodedTerm]
) -> list[Warning]:
    """A warning for each monotone term whose column also acts through a free term of its part."""
    notes: list[Warning] = []
    encodings = sample.encodings_of(iterate.columns)
    for (part, _), monotone in constrained.items():
        encoding = encodings[part]
        column = monotone.term.columns[0]
        free_labels = encoding.unconstrained_terms_on(column)
        if column in encoding.linear:
            free_labels.append(sample.table.label(column))
        if free_labels:
            message = (
                f"The term {monotone.term.label} is monotone, but the predictions need not be: "
                f"{sample.table.describe(column)} also acts through {listed(free_labels)}, "
                "without that constraint. For a monotone curve in each level of a category, use "
                "one Spline with both by and monotone."
            )
            notes.append(ModelWarning(message))
    return notes


def _untied(
    sample: Sample, solution: Solution, terms: dict[Key, EncodedTerm]
) -> tuple[Sample, Floats, Iterate | None]:
    """The kept terms in their whole bases, the fit's coefficients there, and their iterate."""
    iterate = solution.iterate
    kept = sample.take(iterate.columns)
    free = kept.with_terms(terms)
    parts = zip(free.encodings, kept.encodings, iterate.layout.parts, strict=True)
    coef = [whole.embedded(tied, iterate.coef[own]) for whole, tied, own in parts]
    smoothing, chosen = free.problem.smoothing, iterate.problem.smoothing
    if smoothing and chosen:
        for ours, theirs in zip(free.problem.layout.groups, iterate.layout.groups, strict=True):
            strength = chosen.strength[: len(smoothing.strength), iterate.columns[theirs.start]]
            smoothing.strength[:, ours] = strength[:, None]
    problem = replace(
        free.problem, rows=replace(iterate.problem.rows, designs=free.problem.rows.designs)
    )
    joined = np.concatenate(coef)
    return free, joined, Iterate.at(problem, np.arange(problem.size), joined)


def _review(
    sample: Sample, solution: Solution, terms: dict[Key, EncodedTerm], matrix: Floats, held: Mask
) -> tuple[Mask, Mask]:
    """The constraints that the fit breaks, and those that bind its quadratic model's maximum.

    ``matrix`` has every constraint as a row, on the terms' coefficients side by side.
    """
    free, coef, iterate = _untied(sample, solution, terms)
    constraints, start = np.zeros((len(matrix), coef.size)), 0
    for (part, index), term in terms.items():
        own = free.problem.layout.parts[part].start + np.flatnonzero(
            free.encodings[part].term_of == index
        )
        constraints[:, own] = matrix[:, start : start + own.size]
        start += term.size
    broken, is_kept = (constraints @ coef < 0) & ~held, constraints.any(axis=1)
    root = None if iterate is None else cholesky(iterate.information("expected"))
    if iterate is None or root is None or not is_kept.any():
        return broken, held | broken
    # Under a penalty that shrinks, the score is not zero even where nothing binds.
    score = iterate.gradient * constraints.any(axis=0) * (solution.shrinkage is None)
    target = root.T @ coef + solve_triangular(root, score, lower=True)
    normals = solve_triangular(root, constraints[is_kept].T, lower=True)
    normals /= np.linalg.norm(normals, axis=0)
    binding = held.copy()
    binding[is_kept] = nnls(normals, -target, maxiter=100 * len(matrix))[0] > 0
    return broken, binding | (held & bool(solution.shrinkage))


def with_constraints(
    sample: Sample, fit: Callable[[Sample], tuple[Sample, Solution]]
) -> tuple[Sample, Solution]:
    """What ``fit`` gives once the terms obey their constraints."""
    terms, blocks = {}, []
    for part, encoding in enumerate(sample.encodings):
        for each in encoding.terms:
            if (block := each.constraints()) is not None:
                terms[part, each.index] = each
                blocks.append(block)
    if not terms:
        return fit(sample)
    matrix, cuts = block_diag(*blocks), np.cumsum([len(block) for block in blocks])[:-1]
    held, tried, only_grows = np.zeros(len(matrix), dtype=bool), set(), False
    while True:
        rows = zip(terms.items(), blocks, np.split(held, cuts), strict=True)
        used, solution = fit(sample.with_terms({key: t.tied(b[own]) for (key, t), b, own in rows}))
        broken, binding = _review(used, solution, terms, matrix, held)
        tried.add(held.tobytes())
        only_grows |= binding.tobytes() in tried or len(tried) >= _FREE_ROUNDS
        if only_grows and not broken.any():
            notes = [*solution.notes, *_undone_trend_notes(used, solution.iterate, terms)]
            return used, replace(solution, notes=notes)
        held = held | binding | broken if only_grows else binding
