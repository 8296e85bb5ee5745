"""The second search of double selection, which finds the candidates that predict a column."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dispreg._linalg.cholesky import COLLINEAR
from dispreg._linalg.matrix import check_size
from dispreg._solver.iterate import Iterate
from dispreg._typing import Floats, Indices, Mask


@dataclass(frozen=True)
class _Residuals:
    """The columns of a Gram matrix, less their regressions on some of them.

    The Gram matrix of the residuals is ``gram - factor.T @ factor``. It is never formed whole.
    """

    gram: Floats
    factor: Floats

    def squares(self) -> Floats:
        """Return each column's residual sum of squares."""
        return self.gram.diagonal() - np.sum(self.factor**2, axis=0)

    def products(self, columns: Indices) -> Floats:
        """Return the products of these columns' residuals with those of every column."""
        return self.gram[columns] - self.factor[:, columns].T @ self.factor

    def orthonormal_map(self, columns: Indices) -> Floats:
        """Return the matrix whose rows combine these columns' residuals into orthonormal ones."""
        explained = self.factor[:, columns]
        block = self.gram[np.ix_(columns, columns)] - explained.T @ explained
        sizes, directions = np.linalg.eigh(block)
        is_new = sizes > COLLINEAR
        return (directions[:, is_new] / np.sqrt(sizes[is_new])).T

    def regressed_on(self, columns: Indices) -> "_Residuals":
        new_rows = self.orthonormal_map(columns) @ self.products(columns)
        return replace(self, factor=np.vstack([self.factor, new_rows]))


class ConfounderSearch:
    """A forward search among one part's candidates, by least squares under a fit's working weights.

    Random effects are integrated out of the Gram matrix, and a smooth term has its penalty added.
    All columns are numbered as in the fit's problem.
    """

    def __init__(self, iterate: Iterate, part: int) -> None:
        problem = iterate.problem
        self._span = problem.layout.parts[part]
        size = problem.layout.part_size(part)
        check_size(size)
        gram = iterate.candidates.part_information(part) + np.diag(problem.ridge[self._span])
        # The columns are scaled to unit length, so that one threshold of collinearity serves all.
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1))
        self._gram = gram / np.outer(lengths, lengths)
        self._n = problem.n
        self._group_of = problem.layout.group_of[self._span] - self._span.start
        firsts, sizes = np.unique(self._group_of, return_counts=True)
        self._groups = [np.flatnonzero(self._group_of == first) for first in firsts[sizes > 1]]
        self._is_single = np.isin(self._group_of, firsts[sizes == 1])
        # A coefficient costs log n, as in the BIC, or 2 log p if that is more. The best of p
        # useless candidates gains about 2 log p, so a lower cost would not stop a wide search.
        coefficient_cost = max(math.log(problem.n), 2 * math.log(firsts.size))
        self._costs = coefficient_cost * np.maximum(problem.group_edf[self._span], 1)

    def find(self, targets: Indices, included: Indices, is_allowed: Mask) -> Indices:
        """Return the allowed columns that predict any target, given the included columns.

        The targets are among the included columns, and each is regressed on all the rest of those.
        """
        start = self._span.start
        in_part = included[(start <= included) & (included < self._span.stop)] - start
        is_confounder = np.zeros(len(self._gram), dtype=bool)
        for target in targets - start:
            is_confounder |= self._search(target, in_part, is_allowed[self._span])
        return start + np.flatnonzero(is_confounder)

    def _search(self, target: int, included: Indices, is_allowed: Mask) -> Mask:
        """Add the best term for as long as it lowers the criterion, and mark the columns added."""
        residuals = _Residuals(self._gram, self._gram[:0])
        residuals = residuals.regressed_on(included[included != target])
        is_added = np.zeros(is_allowed.size, dtype=bool)
        is_candidate = is_allowed.copy()
        is_candidate[included] = False
        while True:
            net_gains = self._gains(residuals, target, is_candidate) - self._costs
            best = net_gains.argmax()
            if not net_gains[best] > 0:
                return is_added
            entering = np.flatnonzero(self._group_of == self._group_of[best])
            is_added[entering] = True
            is_candidate[entering] = False
            residuals = residuals.regressed_on(entering)

    def _gains(self, residuals: _Residuals, target: int, is_candidate: Mask) -> Floats:
        """Return, on each candidate's columns, how far it lowers the deviance of the target.

        That is -m log(1 - R^2), for the partial R^2 and m residual degrees of freedom.
        """
        squares = residuals.squares()
        explained = np.zeros(squares.size)
        if squares[target] <= COLLINEAR:
            return explained
        products = residuals.products(np.array([target]))[0]
        singles = is_candidate & self._is_single & (squares > COLLINEAR)
        explained[singles] = products[singles] ** 2 / squares[singles]
        for group in self._groups:
            if is_candidate[group[0]]:
                explained[group] = np.sum((residuals.orthonormal_map(group) @ products[group]) ** 2)
        unexplained_share = np.maximum(1 - explained / squares[target], COLLINEAR)
        residual_df = max(self._n - len(residuals.factor), 0)
        return -residual_df * np.log(unexplained_share)
