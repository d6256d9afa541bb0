"""Integrals of inputs that the nodes and the steps do not resolve.

An input that they do resolve is sampled, which is of the scheme's order and costs far less.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import cache

import basix
import numpy as np

from femfg.arrays import Array, Indices
from femfg.fem.calculus import Calculus
from femfg.fem.time_grid import TimeGrid
from femfg.runtime import parallel

#: Gives its values in some cells, at points of the reference cell: (cells, points).
type InCells = Callable[[Indices, Array], Array]

#: An input is rough if polynomials of two degrees more than the space's miss this share of its
#: variation, or if the middles of the steps miss that one.
_ROUGH_IN_SPACE, _ROUGH_IN_TIME = 1e-3, 1e-2
#: The points at which the whole mesh is probed, in 1D, 2D and 3D; the most that one cell gets; and
#: those that are evaluated at once.
_PROBES, _MOST, _CHUNK = (20_000, 60_000, 60_000), 8192, 200_000
#: The times at which the whole horizon is probed, and those that its means may take.
_INSTANTS, _TAKEN = 8192, 1000


class CellQuadrature:
    """Equal weights at points that cover a cell evenly. No order of its corners is preferred."""

    def __init__(self, calculus: Calculus) -> None:
        self._calculus, self._space = calculus, (space := calculus.space)
        self._dimension, self._cells = space.domain.dimension, np.arange(len(space.cell_nodes))
        self._volumes = 1 / np.abs(np.linalg.det(space.mesh.to_reference))
        self._volumes /= math.factorial(self._dimension)
        self._probes = self._points(_PROBES[self._dimension - 1] / space.domain.simplices)

    def is_rough(self, f: InCells) -> bool:
        misses, variation = self._misses(f)
        missed = parallel.total(self._space.comm, self._volumes @ misses)
        return bool(missed > _ROUGH_IN_SPACE * variation)

    def hidden_feature(self, f: InCells) -> Array | None:
        """A place where f leaves the range that the nodes about it have, by half of all it does."""
        space, gaps, ranges = self._space, np.zeros(len(self._cells)), [-np.inf, -np.inf]
        for cells in self._chunks(self._cells, len(self._probes)):
            within, nodal = f(cells, self._probes), f(cells, space.element.points)
            gaps[cells] = np.maximum(within.max(1) - nodal.max(1), nodal.min(1) - within.min(1))
            both = np.hstack([within, nodal])
            ranges = np.maximum(ranges, [both.max(), -both.min()]).tolist()
        highest, lowest = (parallel.largest(space.comm, np.array(x)) for x in ranges)
        hidden = gaps > max((highest + lowest) / 2, 1e-9 * abs(highest))
        places = space.mesh.corners[hidden, :, : self._dimension].mean(axis=1).tolist()
        found = min(filter(None, space.comm.allgather(min(places, default=None))), default=None)
        return None if found is None else np.array(found)

    def project(self, f: InCells, nodal: Array, effort: float, monotone: bool) -> Array:
        """The field with the same integrals against the basis, from about `effort` values of f.

        If it is to be `monotone`, the mass is lumped. If not, only what f has beyond its `nodal`
        values is integrated, so its smooth part keeps the order of the space.
        """
        space, (misses, variation) = self._space, self._misses(f)
        rough = misses > _ROUGH_IN_SPACE * variation / self._calculus.volume
        finer = self._points(effort / max(space.comm.allreduce(int(rough.sum())), 1))
        sums, known = np.zeros((2, *space.cell_nodes.shape)), space.with_ghosts(nodal)
        for chosen, points in ((rough, finer), (~rough, self._probes)):
            basis = space.element.tabulate(0, points)[0, :, :, 0]
            for cells in self._chunks(self._cells[chosen], len(points)):
                sampled = 0.0 if monotone else known[space.cell_nodes[cells]] @ basis.T
                sums[0, cells] = (f(cells, points) - sampled) @ basis / len(points)
                sums[1, cells] = basis.mean(axis=0)
        load, weights = (
            space.accumulate(
                np.bincount(space.cell_nodes.ravel(), x.ravel(), space.local_size) * 1.0
            )
            for x in sums * self._volumes[:, None]
        )
        return load / weights if monotone else nodal + self._calculus.inverse_mass(load)

    def _misses(self, f: InCells) -> tuple[Array, float]:
        """The mean of what a richer polynomial misses in each cell, and ∫|f − its mean|."""
        space, probes = self._space, self._probes
        rich = _element(space.element.cell_type, space.degree + 2)
        basis = rich.tabulate(0, probes)[0, :, :, 0]
        misses, means, spreads = np.zeros((3, len(self._cells)))
        for cells in self._chunks(self._cells, len(probes) + rich.dim):
            values = f(cells, probes)
            misses[cells] = np.abs(values - f(cells, rich.points) @ basis.T).mean(axis=1)
            means[cells] = values.mean(axis=1)
            spreads[cells] = np.abs(values - means[cells, None]).mean(axis=1)
        mean = parallel.total(space.comm, self._volumes @ means) / self._calculus.volume
        spreads = np.maximum(spreads, np.abs(means - mean)) + 1e-9 * abs(mean)
        return misses, float(parallel.total(space.comm, self._volumes @ spreads))

    def _points(self, count: float) -> Array:
        copies = math.factorial(self._dimension + 1)
        return _even_points(self._dimension, math.ceil(min(count, _MOST) / copies))

    @staticmethod
    def _chunks(cells: Indices, points: int) -> Iterator[Indices]:
        size = max(_CHUNK // points, 1)
        return (cells[first : first + size] for first in range(0, len(cells), size))


def step_means(grid: TimeGrid, f: Callable[[Array], Array]) -> list[Array] | None:
    """For each step, the times whose mean gives that of f; or None if one sample will do.

    f takes times, and gives a row for each. It must be the same on all ranks.
    """
    if grid.stationary:
        return None
    counts = 2 ** np.arange(1 + int(np.log2(np.clip(_INSTANTS / len(grid), 8, 512))))
    rules = [instants(grid, int(count)) for count in counts]
    means = np.array(
        [np.nan_to_num(f(t.ravel())).reshape(*t.shape, -1).mean(axis=1) for t in rules]
    )
    misses = grid.dt * np.abs(means - means[-1]).sum(axis=2)
    overall = grid.dt @ means[-1] / grid.horizon
    variation = grid.dt @ (np.abs(means[-1] - overall) + 1e-9 * np.abs(overall)).sum(axis=1)
    if misses[0].sum() <= _ROUGH_IN_TIME * variation:
        return None
    misses, allowed = np.maximum.accumulate(misses[::-1])[::-1], 1e-3 * variation / len(grid)
    while counts[levels := (misses <= allowed).argmax(axis=0)].sum() > _TAKEN + 2 * len(grid):
        allowed *= 2
    return [rules[level][step] for step, level in enumerate(levels)]


def instants(grid: TimeGrid, count: int) -> Array:
    """The middles of so many equal parts of each step: (steps, count)."""
    return grid.times[:-1, None] + grid.dt[:, None] * (np.arange(count) + 0.5) / count


def even_in_a_cube(dimension: int, count: int) -> Array:
    """Hammersley's points, with Kronecker's sequence along the axes after the first."""
    steps = np.array([1 / count, (5**0.5 - 1) / 2, 2**0.5 - 1])[:dimension]
    return (np.arange(count)[:, None] + 0.5) * steps % 1


@cache
def _even_points(dimension: int, count: int) -> Array:
    """So many in a simplex, each in all orders of its barycentric coordinates."""
    cuts = np.sort(even_in_a_cube(dimension, count)) / (2 if dimension == 1 else 1)
    barycentric = np.diff(cuts, prepend=0, append=1)
    orders = itertools.permutations(range(dimension + 1))
    return np.ascontiguousarray(np.concatenate([barycentric[:, order[1:]] for order in orders]))


@cache
def _element(cell: basix.CellType, degree: int) -> basix.finite_element.FiniteElement:
    variant = basix.LagrangeVariant.gll_warped
    return basix.create_element(basix.ElementFamily.P, cell, degree, variant)
