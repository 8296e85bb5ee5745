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
    """Coordinates in which a group's size, in information units, is a Euclidean norm.

    They are ``scale * mix(coef)``. Within a group ``scale`` is 1 and ``mix`` is the root of the
    group's information; elsewhere ``mix`` is the identity.
    """

    def __init__(self, evaluation: Evaluation, ridge: Floats | None) -> None:
        layout = evaluation.rows.layout
        sums = [evaluation.column_sums(part) for part in range(len(layout.parts))]
        self.group_of = layout.group_of
        self.centre = np.concatenate([each.centre for each in sums])
        self.scale = np.concatenate([each.scale for each in sums])
        self._roots: list[tuple[Any, DenseRoot | IndicatorRoot]] = []
        indicators, is_indicator = [], np.zeros(layout.size, dtype=bool)
        for group, own in zip(layout.groups, [g for s in sums for g in s.groups], strict=True):
            self.scale[group] = 1
            if own.gram.ndim == 1:
                is_indicator[group] = True
                indicators.append(own)
            else:
                self._roots.append((group, own.root(0.0 if ridge is None else ridge[group])))
        if indicators:
            places = np.flatnonzero(is_indicator)
            self._roots.append(
                (places, indicator_root(indicators, 0.0 if ridge is None else ridge[places]))
            )

    def _apply(self, values: Floats, inverse: bool, transposed: bool) -> Floats:
        result = values.copy() if self._roots else values
        for group, root in self._roots:
            result[group] = (root.solve if inverse else root.times)(values[group], transposed)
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
        """The matrix in the coefficients, from a diagonal one in information units."""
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
        """Each group's norm, on each of its columns."""
        if not self._roots:
            return np.abs(values)
        return np.sqrt(np.bincount(self.group_of, values**2))[self.group_of]


class Iterate:
    """Coefficients on the active ``columns`` of a problem; ``layout`` is that of those columns.

    The objective, its gradient and the information include the smoothing penalty, and the
    ``evaluation`` does not. ``status`` and ``n_iter`` say how a solver ended here, if one did.
    """

    status = Status.MAX_ITER
    n_iter = 0

    def __init__(self, problem: Problem, columns: Indices, evaluation: Evaluation) -> None:
        self.problem, self.columns, self.evaluation = problem, columns, evaluation
        self.coef = evaluation.coef
        self.layout = evaluation.rows.layout
        self.ridge = None if problem.smoothing is None else problem.ridge[columns]
        self._cache: dict[str, Any] = {}

    @classmethod
    def at(cls, problem: Problem, columns: Indices, coef: Floats) -> "Iterate | None":
        """None where the objective is not finite."""
        check_size(columns.size)
        evaluation = problem.rows.take(columns).at(coef)
        return None if evaluation is None else cls(problem, columns, evaluation)

    @classmethod
    def resume(cls, problem: Problem, fit: Fit) -> "Iterate":
        """Where a fit to the problem ended."""
        iterate = cls.at(problem, fit.columns, fit.coef)
        assert iterate is not None
        iterate.status, iterate.n_iter = fit.status, fit.n_iter
        return iterate

    @property
    def fit(self) -> Fit:
        return Fit(
            self.columns, self.coef, self.evaluation.plain_objective, self.status, self.n_iter
        )

    def ended(self, status: Status, n_iter: int) -> "Iterate":
        copy = object.__new__(Iterate)
        vars(copy).update(vars(self), status=status, n_iter=n_iter)
        return copy

    def moved(self, coef: Floats) -> "Iterate | None":
        evaluation = self.evaluation.moved(coef)
        return None if evaluation is None else Iterate(self.problem, self.columns, evaluation)

    def _on(self, columns: Indices, coef: Floats) -> "Iterate":
        check_size(columns.size)
        return Iterate(
            self.problem, columns, self.evaluation.on(self.problem.rows.take(columns), coef)
        )

    def extended(self, entering: Indices) -> "Iterate":
        """The same point, with more active columns."""
        if not entering.size:
            return self
        columns = np.concatenate([self.columns, entering])
        coef = np.concatenate([self.coef, np.zeros(entering.size)])
        order = self.problem.layout.order(columns)
        return self._on(columns[order], coef[order])

    def restricted(self, keep: Mask) -> "Iterate":
        """The same point, without some columns whose coefficient is zero."""
        if keep.all():
            return self
        return self._on(self.columns[keep], self.coef[keep]).ended(self.status, self.n_iter)

    def under(self, problem: Problem) -> "Iterate":
        """The same point in a problem that differs only in its smoothing."""
        moved = Iterate(problem, self.columns, self.evaluation)
        moved.inherit_information(self)
        return moved

    def remember(self, name: str, compute: Callable[["Iterate"], T]) -> T:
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
        """The "observed" or the "expected" information per row."""
        matrix = self.unsmoothed_information(kind)
        return matrix if self.ridge is None else matrix + np.diag(self.ridge)

    def inherit_information(self, other: "Iterate") -> None:
        """Borrow the matrices of a point so near that they steer just as well."""
        for kind in {"observed", "expected"} & other._cache.keys():
            self._cache[kind] = other._cache[kind]

    def edf(self, penalty: Floats | None = None) -> Floats:
        """diag((I + P)^-1 I), where P is the smoothing's curvature and any further penalty's."""
        if self.ridge is None and penalty is None:
            return np.ones(self.coef.size)
        extra = np.zeros((self.coef.size,) * 2) if penalty is None else penalty
        ridge = extra if self.ridge is None else extra + np.diag(self.ridge)
        lost = solve_definite(self.information("expected") + extra, ridge)
        return np.ones(self.coef.size) if lost is None else 1 - lost.diagonal()

    def nonzero_groups(self) -> Mask:
        if not self.layout.groups:
            return self.coef != 0
        return np.isin(self.layout.group_of, self.layout.group_of[self.coef != 0])

    @cached_property
    def candidates(self) -> Evaluation:
        """The same point on every column of the problem."""
        coef = np.zeros(self.problem.size)
        coef[self.columns] = self.coef
        return self.evaluation.on(self.problem.rows, coef)

    @cached_property
    def candidate_scores(self) -> Floats:
        """The size of every group's score in information units, on each of its columns."""
        layout = self.problem.layout
        whitening = Whitening(self.candidates, self.problem.ridge)
        gradient = self.candidates.gradient()
        for own, has_intercept in zip(layout.parts, layout.intercepts, strict=True):
            if has_intercept:
                gradient[own] -= whitening.centre[own] * gradient[own.start]
        scale = np.where(whitening.scale > 0, whitening.scale, np.inf)
        return whitening.norms(whitening.mix_gradient(gradient) / scale)
