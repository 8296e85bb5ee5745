"""The solver's state: coefficients on an active set of columns, and the sums there."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from dispreg._caching import cached_property
from dispreg._linalg.cholesky import DenseRoot, IndicatorRoot, solve_definite
from dispreg._linalg.matrix import check_size, indicator_root
from dispreg._objective.rows import Evaluation
from dispreg._solver.problem import Fit, Problem, Status
from dispreg._typing import Floats, Indices, Mask

T = TypeVar("T")


class Whitening:
    """In whitened coordinates, a group's size in information units is its Euclidean norm.

    The coordinates are ``scale * mix(coef)``. Within a group, ``scale`` is 1 and ``mix`` multiplies
    by the square root of the group's information matrix. For a single column, ``mix`` is the
    identity and ``scale`` is the square root of its information.
    """

    def __init__(self, evaluation: Evaluation, ridge: Floats | None) -> None:
        layout = evaluation.rows.layout
        sums = [evaluation.column_sums(part) for part in range(len(layout.parts))]
        self.group_of = layout.group_of
        self.centre = np.concatenate([part_sums.centre for part_sums in sums])
        self.scale = np.concatenate([part_sums.scale for part_sums in sums])
        self._roots: list[tuple[Any, DenseRoot | IndicatorRoot]] = []
        if not layout.groups:
            return
        indicators = []
        is_indicator = np.zeros(layout.size, dtype=bool)
        sums_by_group = [group_sums for part_sums in sums for group_sums in part_sums.groups]
        for group, group_sums in zip(layout.groups, sums_by_group, strict=True):
            self.scale[group] = 1
            if group_sums.gram.ndim == 1:
                is_indicator[group] = True
                indicators.append(group_sums)
            else:
                self._roots.append((group, group_sums.root(0.0 if ridge is None else ridge[group])))
        if indicators:
            indicator_columns = np.flatnonzero(is_indicator)
            root = indicator_root(indicators, 0.0 if ridge is None else ridge[indicator_columns])
            self._roots.append((indicator_columns, root))

    def _apply(self, values: Floats, inverse: bool, transposed: bool) -> Floats:
        result = values.copy() if self._roots else values
        for group, root in self._roots:
            operation = root.solve if inverse else root.times
            result[group] = operation(values[group], transposed)
        return result

    def mix(self, coef: Floats) -> Floats:
        return self._apply(coef, inverse=False, transposed=False)

    def unmix(self, mixed: Floats) -> Floats:
        return self._apply(mixed, inverse=True, transposed=False)

    def mix_gradient(self, gradient: Floats) -> Floats:
        return self._apply(gradient, inverse=True, transposed=True)

    def mix_curvature(self, matrix: Floats) -> Floats:
        return self.mix_gradient(self.mix_gradient(matrix).T) if self._roots else matrix

    def unmix_curvature(self, diagonal: Floats) -> Floats:
        """Convert a diagonal curvature in information units to a matrix on the coefficients."""
        half = self._apply(np.diag(diagonal * self.scale**2), inverse=False, transposed=True)
        return self._apply(half.T, inverse=False, transposed=True)

    def whiten(self, coef: Floats) -> Floats:
        return (self.mix(coef).T * self.scale).T

    def unwhiten(self, values: Floats) -> Floats:
        return self.unmix(values / self.scale)

    def whiten_model(self, curvature: Floats, gradient: Floats) -> tuple[Floats, Floats]:
        matrix = self.mix_curvature(curvature) / np.outer(self.scale, self.scale)
        return matrix, self.mix_gradient(gradient) / self.scale

    def norms(self, values: Floats) -> Floats:
        """Return each group's norm, repeated on each of its columns."""
        if not self._roots:
            return np.abs(values)
        return np.sqrt(np.bincount(self.group_of, values**2))[self.group_of]


class Iterate:
    """An iterate has coefficients on the active ``columns`` of a problem.

    ``layout`` is that of the active columns. The objective, its gradient and the information
    include the smoothing penalty, and the ``evaluation`` does not. ``status`` and ``n_iter`` say
    how a solver ended here, if one did.
    """

    status = Status.MAX_ITER
    n_iter = 0

    def __init__(self, problem: Problem, columns: Indices, evaluation: Evaluation) -> None:
        self.problem = problem
        self.columns = columns
        self.evaluation = evaluation
        self.coef = evaluation.coef
        self.layout = evaluation.rows.layout
        self.ridge = None if problem.smoothing is None else problem.ridge[columns]
        self._cache: dict[str, Any] = {}

    @classmethod
    def at(cls, problem: Problem, columns: Indices, coef: Floats) -> "Iterate | None":
        """Evaluate the problem at these coefficients, or return None if it is not finite there."""
        check_size(columns.size)
        evaluation = problem.rows.take(columns).at(coef)
        return None if evaluation is None else cls(problem, columns, evaluation)

    @classmethod
    def resume(cls, problem: Problem, fit: Fit) -> "Iterate":
        """Return the iterate at which a fit to the problem ended."""
        iterate = cls.at(problem, fit.columns, fit.coef)
        assert iterate is not None
        iterate.status = fit.status
        iterate.n_iter = fit.n_iter
        return iterate

    @property
    def fit(self) -> Fit:
        return Fit(
            self.columns, self.coef, self.evaluation.plain_objective, self.status, self.n_iter
        )

    def ended(self, status: Status, n_iter: int) -> "Iterate":
        """Return a copy that records how the solver ended."""
        copy = object.__new__(Iterate)
        vars(copy).update(vars(self), status=status, n_iter=n_iter)
        return copy

    def moved(self, coef: Floats) -> "Iterate | None":
        """Return the iterate at other coefficients, or None if the objective is not finite."""
        evaluation = self.evaluation.moved(coef)
        return None if evaluation is None else Iterate(self.problem, self.columns, evaluation)

    def _on_columns(self, columns: Indices, coef: Floats) -> "Iterate":
        check_size(columns.size)
        return Iterate(
            self.problem, columns, self.evaluation.on(self.problem.rows.take(columns), coef)
        )

    def extended(self, entering: Indices) -> "Iterate":
        """Return the same point with more active columns, whose coefficients are zero."""
        if not entering.size:
            return self
        columns = np.concatenate([self.columns, entering])
        coef = np.concatenate([self.coef, np.zeros(entering.size)])
        order = self.problem.layout.order(columns)
        return self._on_columns(columns[order], coef[order])

    def restricted(self, keep: Mask) -> "Iterate":
        """Return the same point without some columns whose coefficients are zero."""
        if keep.all():
            return self
        return self._on_columns(self.columns[keep], self.coef[keep]).ended(self.status, self.n_iter)

    def under(self, problem: Problem) -> "Iterate":
        """Return the same point in a problem that differs only in its smoothing."""
        iterate = Iterate(problem, self.columns, self.evaluation)
        iterate.inherit_information(self)
        return iterate

    def remember(self, name: str, compute: Callable[["Iterate"], T]) -> T:
        """Compute a function of this iterate once, and cache it under a name."""
        if name not in self._cache:
            self._cache[name] = compute(self)
        return self._cache[name]

    @property
    def objective(self) -> float:
        penalty = 0 if self.ridge is None else float(self.ridge @ self.coef**2) / 2
        return self.evaluation.objective - penalty

    @cached_property
    def gradient(self) -> Floats:
        gradient = self.evaluation.gradient()
        return gradient if self.ridge is None else gradient - self.ridge * self.coef

    @cached_property
    def whitening(self) -> Whitening:
        return Whitening(self.evaluation, self.ridge)

    def unsmoothed_information(self, kind: str) -> Floats:
        kind = kind if self.problem.rows.is_gradient else "expected"
        if kind not in self._cache:
            self._cache[kind] = self.evaluation.information(kind)
        return self._cache[kind]

    def information(self, kind: str) -> Floats:
        """Return the "observed" or the "expected" information per row."""
        matrix = self.unsmoothed_information(kind)
        return matrix if self.ridge is None else matrix + np.diag(self.ridge)

    def inherit_information(self, neighbour: "Iterate") -> None:
        """Reuse the information matrices of a point so near that they give equally good steps."""
        for kind in {"observed", "expected"} & neighbour._cache.keys():
            self._cache[kind] = neighbour._cache[kind]

    def edf(self, penalty: Floats | None = None) -> Floats:
        """Return each column's effective degrees of freedom, diag((I + P)^-1 I).

        I is the expected information, and P is the curvature of the smoothing plus any ``penalty``.
        """
        if self.ridge is None and penalty is None:
            return np.ones(self.coef.size)
        further_curvature = np.zeros((self.coef.size,) * 2) if penalty is None else penalty
        total_curvature = (
            further_curvature if self.ridge is None else further_curvature + np.diag(self.ridge)
        )
        shrinkage = solve_definite(
            self.information("expected") + further_curvature, total_curvature
        )
        return np.ones(self.coef.size) if shrinkage is None else 1 - shrinkage.diagonal()

    def nonzero_groups(self) -> Mask:
        if not self.layout.groups:
            return self.coef != 0
        return np.isin(self.layout.group_of, self.layout.group_of[self.coef != 0])

    @cached_property
    def candidates(self) -> Evaluation:
        """Return the evaluation at the same point, on every column of the problem."""
        coef = np.zeros(self.problem.size)
        coef[self.columns] = self.coef
        return self.evaluation.on(self.problem.rows, coef)

    @cached_property
    def candidate_scores(self) -> Floats:
        """Return the norm of each group's score in information units, on each of its columns."""
        layout = self.problem.layout
        whitening = Whitening(self.candidates, self.problem.ridge)
        gradient = self.candidates.gradient()
        for span, has_intercept in zip(layout.parts, layout.intercepts, strict=True):
            if has_intercept:
                gradient[span] -= whitening.centre[span] * gradient[span.start]
        scale = np.where(whitening.scale > 0, whitening.scale, np.inf)
        return whitening.norms(whitening.mix_gradient(gradient) / scale)
