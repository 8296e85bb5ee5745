"""Counts whose mass is summed, and so normalised: the double families and the beta-binomial.

A row's likely counts are cut into at most 256 cells. A three-point Gauss rule for sums adds up
each: exactly if it holds three counts or fewer, and to rounding where the mass is smooth.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dispreg._caching import cached_property
from dispreg._distributions.counts import CountLaw
from dispreg._typing import Floats, Indices, PerRow

# A row's likely counts are cut into at most this many cells, which bounds its cost however large
# they are. The binary search needs a power of two.
_MOST_CELLS = 256
# Rows are tabulated in groups of about this many cells, which keeps each array under a megabyte.
_CHUNK = 1 << 15
# Counts whose log-mass is this far below the peak are left out, since exp(-45) is lost to rounding.
_DEPTH = 45


class Lattice(NamedTuple):
    """A lattice holds the counts' variance-stabilising map, its inverse, and the largest y.

    Half the unit deviance is at least the squared change of ``stabilise`` from mu to y.
    """

    stabilise: Callable[[Floats], Floats]
    restore: Callable[[Floats], Floats]
    largest: float


def _gauss_rule(start: Floats, stop: Floats) -> tuple[Floats, Floats]:
    """Return nodes and weights, on a new first axis, to sum over the counts start to stop - 1."""
    width = stop - start
    # Cells of up to three counts use the counts themselves as nodes, which is quicker.
    if width.max(initial=0) <= 3:
        steps = np.arange(3.0).reshape(3, *[1] * width.ndim)
        return start + steps, (steps < width).astype(float)
    half_width = np.sqrt(np.where(width > 2, (3 * width**2 - 7) / 20, 0.25))
    outer = np.maximum(width * (width**2 - 1), 0) / (24 * half_width**2)
    centre = start + np.maximum(width - 1, 0) / 2
    half_width = half_width * (width > 1)
    nodes = np.stack([centre - half_width, centre, centre + half_width])
    return nodes, np.stack([outer, width - 2 * outer, outer])


@dataclass(frozen=True)
class _Table:
    """A table holds the cells of some rows. Every array has the rows on its last axis."""

    log_mass: Callable[[Floats], Floats]
    edges: Floats

    @cached_property
    def _nodes(self) -> tuple[Floats, Floats, Floats]:
        nodes, weights = _gauss_rule(self.edges[:-1], self.edges[1:])
        log_mass = np.where(weights > 0, self.log_mass(nodes), -np.inf)
        peak = log_mass.max(axis=(0, 1))
        return nodes, weights * np.exp(log_mass - peak), peak

    @cached_property
    def _cumulative(self) -> Floats:
        return np.cumsum(np.vstack([np.zeros(self.edges.shape[1]), self._nodes[1].sum(0)]), axis=0)

    def summarise(self) -> Floats:
        """Return the log normaliser, the mean and the variance of the count."""
        nodes, mass, peak = self._nodes
        total = self._cumulative[-1]

        def average(values: Floats) -> Floats:
            # Unlike sum, cumsum adds in one order, so a row's result is the same in any batch.
            return np.cumsum((mass * values).sum(axis=0), axis=0)[-1] / total

        mean = average(nodes)
        return np.array([peak + np.log(total), mean, average((nodes - mean) ** 2)])

    def _cdf_in_cell(self, count: Floats, cell: Indices) -> Floats:
        nodes, weights = _gauss_rule(np.take_along_axis(self.edges, cell, 0), count + 1)
        log_mass = np.where(weights > 0, self.log_mass(nodes), -np.inf)
        inside = (weights * np.exp(log_mass - self._nodes[2])).sum(axis=0)
        return (np.take_along_axis(self._cumulative, cell, 0) + inside) / self._cumulative[-1]

    def cdf(self, count: Floats) -> Floats:
        clipped = np.clip(count, self.edges[0], self.edges[-1] - 1)
        cell = _search(self.edges[:-1], clipped + 0.5)
        value = self._cdf_in_cell(clipped, cell)
        return np.where(count >= self.edges[-1] - 1, 1.0, value * (count >= self.edges[0]))

    def ppf(self, q: Floats) -> Floats:
        # The level is lowered slightly, so that rounding cannot turn the quantile at cdf(k) into k
        # + 1.
        q = q * (1 - 1e-13)
        cell = _search(self._cumulative[:-1] / self._cumulative[-1], q)
        low, high = (np.take_along_axis(self.edges, cell + side, 0) - side for side in (0, 1))
        for _ in range(int(np.log2(1 + np.nanmax(high - low, initial=0))) + 1):
            is_open = low < high
            middle = np.floor((low + high) / 2)
            enough = self._cdf_in_cell(middle, cell) >= q
            low = np.where(is_open & ~enough, middle + 1, low)
            high = np.where(enough, middle, high)
        return low


def _search(rising: Floats, values: Floats) -> Indices:
    """Find the last position below each value, in columns whose length is a power of two."""
    position = np.zeros(values.shape, dtype=np.intp)
    step = len(rising)
    while step := step // 2:
        position += step * (np.take_along_axis(rising, position + step, 0) < values)
    return position


class TabulatedLaw(CountLaw):
    """This distribution of counts is normalised by summing its mass.

    The log-mass must fall at least as fast as deviance / (2 (phi + ``added_dispersion``)).
    """

    _least_tail = 1e-12

    def __init__(
        self,
        log_mass: Callable[[Floats, Floats, Floats, Floats], Floats],
        lattice: Lattice,
        mu: Floats,
        phi: Floats,
        var_weights: Floats,
        added_dispersion: PerRow = 0.0,
    ) -> None:
        self._widest = phi + added_dispersion
        self._log_mass = log_mass
        self._lattice = lattice
        self._n_rows = mu.size
        self._mu = mu
        self._phi = phi
        self._var_weights = var_weights
        self._top = np.floor(lattice.largest * var_weights + 1e-6)
        self._support = (0.0, self._top / var_weights)

    def _window(self) -> tuple[Floats, Floats]:
        """Return the first likely count, and one past the last."""
        stabilise, restore, largest = self._lattice
        centre = stabilise(self._mu)
        half_width = np.sqrt(_DEPTH * self._widest)
        low = restore(np.maximum(centre - half_width, 0))
        high = restore(np.minimum(centre + half_width, stabilise(np.array(largest))))
        first = np.clip(np.floor(low * self._var_weights) - 1, 0, self._top)
        return first, np.minimum(np.ceil(high * self._var_weights) + 1, self._top) + 1

    def _edges(self, rows: Indices, first: Floats, stop: Floats, n_cells: int) -> Floats:
        index = np.arange(n_cells + 1.0)[:, None]
        exact = np.minimum(first + 3 * index, stop)
        if n_cells < _MOST_CELLS:
            return exact
        stabilise, restore, _ = self._lattice
        var_weights = self._var_weights[rows]
        low = stabilise(first / var_weights)
        high = stabilise((stop - 1) / var_weights)
        edges = np.rint(restore(low + (high - low) * index / n_cells) * var_weights)
        # The mass is not smooth at an end of its range, so cells there start small.
        ramp = np.rint(3 * index + 1.3**index / 30)
        edges = np.clip(edges, exact, stop - 3 * index[::-1])
        edges = np.where(first == 0, np.minimum(edges, ramp), edges)
        edges = np.where(stop > self._top[rows], np.maximum(edges, stop - ramp[::-1]), edges)
        edges[0] = first
        edges[-1] = stop
        return np.where(stop - first <= 3 * n_cells, exact, edges)

    def _tables(self, n_values: int = 1) -> Iterator[tuple[Indices, _Table]]:
        """Yield groups of rows with their table. A row's cells depend on that row alone."""
        first, stop = self._window()
        sizes = np.minimum(2 ** np.ceil(np.log2(np.fmax((stop - first) / 3, 1))), _MOST_CELLS)
        for size in np.unique(sizes).astype(int):
            alike = np.flatnonzero(sizes == size)
            step = max(_CHUNK // max(size, n_values), 1)
            for rows in np.split(alike, np.arange(step, alike.size, step)):

                def log_mass(count: Floats, rows: Indices = rows) -> Floats:
                    count = np.minimum(count, self._top[rows])
                    return self._log_mass(
                        count, self._mu[rows], self._phi[rows], self._var_weights[rows]
                    )

                yield rows, _Table(log_mass, self._edges(rows, first[rows], stop[rows], size))

    @cached_property
    def _summary(self) -> Floats:
        result = np.empty((3, self._n_rows))
        with np.errstate(all="ignore"):
            for rows, table in self._tables():
                result[:, rows] = table.summarise()
        return result

    def _moments(self) -> tuple[Floats, Floats]:
        return self._summary[1] / self._var_weights, self._summary[2] / self._var_weights**2

    def _log_score(self, y: Floats) -> Floats:
        count = np.clip(y, 0, self._lattice.largest) * self._var_weights
        return self._log_mass(count, self._mu, self._phi, self._var_weights) - self._summary[0]

    def _logpdf(self, y: Floats) -> Floats:
        count = self._count(y)
        possible = self._on_lattice(y) & (count >= 0) & (count <= self._top) & np.isfinite(count)
        return np.where(
            possible, self._log_score(np.where(possible, count, 0) / self._var_weights), -np.inf
        )

    def _by_table(self, method: Callable[[_Table, Floats], Floats], values: Floats) -> Floats:
        result = np.empty(values.shape)
        for rows, table in self._tables(len(values)):
            result[:, rows] = method(table, values[:, rows])
        return result

    def _cdf(self, y: Floats) -> Floats:
        return self._by_table(_Table.cdf, self._count(y))

    def _ppf(self, q: Floats) -> Floats:
        return self._by_table(_Table.ppf, q) / self._var_weights
