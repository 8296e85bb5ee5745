"""Fitting terms whose coefficients obey inequalities, such as monotone splines.

This is an active-set method. The constraints that bind are held as equalities, which leaves a
smaller basis for an ordinary fit, with selection and smoothing. A quadratic programme at that fit
says which constraints should bind next.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import nnls

from dispreg._checks import listed
from dispreg._fitting.report import Report
from dispreg._fitting.sample import Sample
from dispreg._linalg.cholesky import cholesky
from dispreg._selection.solution import Solution
from dispreg._solver.aliases import without_aliases
from dispreg._solver.iterate import Iterate
from dispreg._terms.encoding import EncodedTerm
from dispreg._typing import Floats, Mask
from dispreg.exceptions import ModelWarning

# The smoothing changes with the active set, so the set may wander for ever. After this many rounds
# constraints are only added, which must end.
_FREE_ROUNDS = 8


def check_constrained_terms(sample: Sample) -> None:
    """Refuse a constrained term that shares a direction with another term of its part."""
    problem = sample.problem
    for span, encoding in zip(problem.layout.parts, sample.encodings, strict=True):
        # With about as many free columns as rows, every column is a combination of the others.
        if 2 * np.sum(problem.ridge[span] == 0) > problem.n:
            continue
        columns = np.arange(span.start, span.stop)
        for encoded in encoding.terms:
            if encoded.constraints() is None:
                continue
            is_in_term = encoding.term_of == encoded.index
            is_intercept = encoding.term_of < 0
            rank = without_aliases(problem, columns).size
            term_rank = without_aliases(problem, columns[is_in_term | is_intercept]).size
            others_rank = without_aliases(problem, columns[~is_in_term]).size
            if rank < term_rank + others_rank - encoding.has_intercept:
                raise ValueError(
                    f"The monotone term {encoded.term.label} overlaps another term of its part, "
                    "such as one on the same column, which could undo its trend. Leave that out."
                )


class ActiveSet:
    """The constraints of a sample's terms, and which of them are held as equalities."""

    def __init__(self, sample: Sample) -> None:
        self._sample = sample
        # Both dicts are by part and by the index of the term in it.
        self._terms: dict[tuple[int, int], EncodedTerm] = {}
        self._constraints: dict[tuple[int, int], Floats] = {}
        for part, encoding in enumerate(sample.encodings):
            for encoded in encoding.terms:
                if (constraints := encoded.constraints()) is not None:
                    self._terms[part, encoded.index] = encoded
                    self._constraints[part, encoded.index] = constraints
        self._is_held = np.zeros(sum(map(len, self._constraints.values())), dtype=bool)
        self._sets_tried: set[bytes] = set()
        self._only_grows = False

    def tied_sample(self) -> Sample:
        """The sample in the smaller bases that obey the held constraints."""
        if not self._terms:
            return self._sample
        tied_terms = {}
        start = 0
        for key, constraints in self._constraints.items():
            is_held = self._is_held[start : start + len(constraints)]
            tied_terms[key] = self._terms[key].tied(constraints[is_held])
            start += len(constraints)
        return self._sample.with_terms(tied_terms)

    def update(self, sample: Sample, solution: Solution) -> bool:
        """Review the set after a fit to ``tied_sample``. True if it must be fitted again."""
        if not self._terms:
            return False
        is_broken, is_binding = self._review(sample, solution)
        self._sets_tried.add(self._is_held.tobytes())
        if is_binding.tobytes() in self._sets_tried or len(self._sets_tried) >= _FREE_ROUNDS:
            self._only_grows = True
        if not self._only_grows:
            self._is_held = is_binding
        elif is_broken.any():
            self._is_held = self._is_held | is_binding | is_broken
        else:
            return False
        return True

    def report(self, sample: Sample, iterate: Iterate) -> Report:
        """A warning for each monotone term whose column also acts through a free term."""
        if not self._terms:
            return Report()
        warnings = []
        encodings = sample.encodings_of(iterate.columns)
        for (part, _), monotone in self._terms.items():
            column = monotone.term.columns[0]
            free_labels = encodings[part].unconstrained_terms_on(column)
            if column in encodings[part].linear:
                free_labels.append(sample.table.label(column))
            if free_labels:
                message = (
                    f"The term {monotone.term.label} is monotone, but the predictions need not be: "
                    f"{sample.table.describe(column)} also acts through {listed(free_labels)}, "
                    "without that constraint. For a monotone curve in each level of a category, "
                    "use one Spline with both by and monotone."
                )
                warnings.append(ModelWarning(message))
        return Report.of_warnings(*warnings)

    def _untie(self, sample: Sample, tied: Iterate) -> tuple[Sample, Floats, Iterate | None]:
        """The kept terms in their whole bases, the fit's coefficients there, and their iterate."""
        kept = sample.take(tied.columns)
        untied = kept.with_terms(self._terms)
        parts = zip(untied.encodings, kept.encodings, tied.layout.parts, strict=True)
        coef = np.concatenate(
            [whole.embedded(small, tied.coef[span]) for whole, small, span in parts]
        )
        smoothing = untied.problem.smoothing
        if smoothing and (chosen := tied.problem.smoothing):
            pairs = zip(untied.problem.layout.groups, tied.layout.groups, strict=True)
            for whole_group, tied_group in pairs:
                strength = chosen.strength[
                    : len(smoothing.strength), tied.columns[tied_group.start]
                ]
                smoothing.strength[:, whole_group] = strength[:, None]
        rows = replace(tied.problem.rows, designs=untied.problem.rows.designs)
        problem = replace(untied.problem, rows=rows)
        return untied, coef, Iterate.at(problem, np.arange(problem.size), coef)

    def _constraints_on(self, untied: Sample) -> Floats:
        """A row for each constraint, on the sample's columns. A dropped term's are zero."""
        matrix = np.zeros((self._is_held.size, untied.problem.size))
        start = 0
        for (part, index), constraints in self._constraints.items():
            places = np.flatnonzero(untied.encodings[part].term_of == index)
            columns = untied.problem.layout.parts[part].start + places
            matrix[start : start + len(constraints), columns] = constraints[:, : columns.size]
            start += len(constraints)
        return matrix

    def _review(self, sample: Sample, solution: Solution) -> tuple[Mask, Mask]:
        """The constraints that the fit breaks, and those that bind in its quadratic model."""
        untied, coef, iterate = self._untie(sample, solution.iterate)
        constraints = self._constraints_on(untied)
        is_broken = (constraints @ coef < 0) & ~self._is_held
        is_kept = constraints.any(axis=1)
        root = None if iterate is None else cholesky(iterate.information("expected"))
        if iterate is None or root is None or not is_kept.any():
            return is_broken, self._is_held | is_broken
        # Under a penalty that shrinks, the score is not zero even where no constraint binds.
        score = iterate.gradient * constraints.any(axis=0) * (solution.shrinkage is None)
        target = root.T @ coef + solve_triangular(root, score, lower=True)
        normals = solve_triangular(root, constraints[is_kept].T, lower=True)
        normals /= np.linalg.norm(normals, axis=0)
        multipliers = nnls(normals, -target, maxiter=100 * len(constraints))[0]
        is_binding = self._is_held.copy()
        is_binding[is_kept] = multipliers > 0
        if solution.shrinkage:
            is_binding |= self._is_held
        return is_broken, is_binding
