"""The lowest eigenmodes of a domain's Laplacian."""

import itertools
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import scipy.linalg
from scipy.sparse import csr_array

from femfg.activity import announce
from femfg.arrays import Array, Mask
from femfg.fem.calculus import Calculus
from femfg.fem.linear import algebra
from femfg.fem.scatter import between
from femfg.runtime import parallel

#: Up to this many unknowns, every rank may solve the whole eigenproblem.
_DENSE = 1_500
_ITERATIONS = 6
#: Eigenvalues that are closer than this fraction belong together, and are not told apart.
_CLUSTER = 1e-6


@dataclass(frozen=True, eq=False)
class Modes:
    #: A field in each row. They are orthonormal in L².
    fields: Array
    #: The squared wavenumbers, in increasing order.
    eigenvalues: Array
    #: Whether they span the space.
    complete: bool


class Spectrum:
    """Of −Δ with reflecting walls, for fields that vanish at the `fixed` nodes."""

    def __init__(self, calculus: Calculus, fixed: Mask | None = None) -> None:
        self._calculus, self._space, self._comm = calculus, calculus.space, calculus.comm
        self._free = np.ones(self._space.size, bool) if fixed is None else ~fixed
        self._is_box = fixed is None and isinstance(self._space.domain.cells, tuple)
        self.size: int = self._comm.allreduce(int(self._free.sum()))

    def lowest(self, count: int) -> Modes:
        """About so many. They do not depend on the ranks, but for their signs."""
        if self._is_box and len((waves := self._waves(count))[1]) >= count:
            return Modes(orthonormal(waves[0], self._gram(waves[0])), waves[1], False)
        if self._space.dofs <= max(_DENSE, 2 * count):
            fields, eigenvalues = self._all
        else:
            fields, eigenvalues = self._iterate(count)
        count = _whole_clusters(eigenvalues, count)
        fields = self._aligned(fields[:count], eigenvalues[:count])
        return Modes(fields, eigenvalues[:count].clip(0), count == self.size)

    def _aligned(self, fields: Array, eigenvalues: Array) -> Array:
        """Round-off decides how a cluster comes rotated, so turn each towards fixed fields."""
        gaps = np.flatnonzero(np.diff(eigenvalues) > _CLUSTER * np.abs(eigenvalues[:-1]))
        clusters, aligned = np.split(np.arange(len(fields)), gaps + 1), fields.copy()
        overlaps = parallel.total(self._comm, fields @ self._noise(max(map(len, clusters))).T)
        for members in clusters:
            if len(members) > 1:
                rotation = np.linalg.qr(overlaps[members, : len(members)]).Q
                aligned[members] = rotation.T @ fields[members]
        return aligned

    def _noise(self, count: int) -> Array:
        """Fields that look random, and are the same on any ranks."""
        return np.sin(np.outer(np.sqrt(2.0 + np.arange(count)), 1e3 * np.sqrt(self._space.keys)))

    def _gram(self, fields: Array, matrix: csr_array | None = None) -> Array:
        local = self._space.with_ghosts(fields)
        matrix = self._calculus.local_mass if matrix is None else matrix
        return parallel.total(self._comm, between(local.T, matrix, local.T))

    def _waves(self, count: int, resolved: bool = True) -> tuple[Array, Array]:
        """Those of the bounding box; only such as its cells resolve well, if `resolved`."""
        space, domain = self._space, self._space.domain
        # Weyl's law, with room to spare.
        reach = 2 * np.pi * (2 * count / domain.size.prod()) ** (1 / domain.dimension)
        reach = max(
            reach, np.pi * count / domain.size.max() * (domain.size.min() * reach < 8 * np.pi)
        )
        numbers, phases = [], []
        for axis, length in enumerate(domain.size):
            most = min(count, int(reach * length / np.pi) + 2)
            if resolved and isinstance(domain.cells, tuple):
                most = min(most, int(0.7 * domain.cells[axis] * space.degree))
            index = np.arange(most + 1 - (domain.periodic[axis] and most % 2))
            halves = index + index % 2 if domain.periodic[axis] else index
            numbers.append(np.pi * halves / length)
            phases.append(np.pi / 2 * (halves - index))
        squares = np.array(sum(np.ix_(*(k**2 for k in numbers))), dtype=float)
        order = np.argsort(squares, axis=None, kind="stable")
        eigenvalues = np.ravel(squares)[order]
        count = _whole_clusters(eigenvalues, count)
        fields = np.ones((count, space.size))
        chosen = np.unravel_index(order[:count], np.shape(squares))
        for x, k, phase, index in zip(
            (space.points - domain.lower).T, numbers, phases, chosen, strict=True
        ):
            used = slice(index.max() + 1)
            fields *= np.cos(np.outer(k[used], x) - phase[used, None])[index]
        return fields, eigenvalues[:count]

    @cached_property
    def _all(self) -> tuple[Array, Array]:
        space, calculus = self._space, self._calculus
        keys = np.sort(np.concatenate(self._comm.allgather(space.keys[self._free])))
        # Fixed nodes go to a last row and column, which are dropped.
        places = np.where(self._free, np.searchsorted(keys, space.keys), len(keys))
        local = space.with_ghosts(places.astype(float)).astype(int)
        gather = csr_array(
            (np.ones(len(local)), (np.arange(len(local)), local)), (len(local), len(keys) + 1)
        )
        stiffness, mass = (
            parallel.total(self._comm, (gather.T @ matrix @ gather).toarray())[:-1, :-1]
            for matrix in (calculus.local_stiffness, calculus.local_mass)
        )
        eigenvalues, vectors = parallel.on_root(
            self._comm, lambda: scipy.linalg.eigh(stiffness, mass)
        )
        return np.pad(vectors, ((0, 1), (0, 0)))[places].T.copy(), eigenvalues

    def _iterate(self, count: int) -> tuple[Array, Array]:
        """Preconditioned inverse iteration, from the waves of the bounding box."""
        calculus = self._calculus
        fields, squares = self._waves(int(1.2 * count) + 10, resolved=False)
        # On a part of the box, its waves are all but dependent, and this noise tells them apart.
        fields = self._free * (fields + 0.05 * self._noise(len(fields)))
        matrix = algebra.combine(
            (1.0, calculus.stiffness.matrix), (squares[-1] / 20, calculus.mass.matrix)
        )
        algebra.hold(matrix, ~self._free)
        solve = algebra.LinearSolver(
            calculus.preconditioned(matrix, "modes_", {"ksp_type": "preonly"})
        )
        for iteration in itertools.count():
            grams = self._gram(fields, calculus.local_stiffness), self._gram(fields)
            eigenvalues, rotation = parallel.on_root(self._comm, partial(scipy.linalg.eigh, *grams))
            fields = rotation.T @ fields
            if iteration == _ITERATIONS:
                break
            announce(
                f"Finding the {count} lowest eigenmodes: step {iteration + 1} of {_ITERATIONS}"
            )
            for field, value in zip(fields, eigenvalues, strict=True):
                field -= solve(
                    self._free * (calculus.stiffness(field) - value * calculus.mass(field))
                )
        return fields, eigenvalues


def orthonormal(fields: Array, gram: Array) -> Array:
    """By Gram–Schmidt, so that no field takes on anything of a later one."""
    return np.ascontiguousarray(np.linalg.inv(np.linalg.cholesky(gram)) @ fields)


def _whole_clusters(eigenvalues: Array, count: int) -> int:
    if count >= len(eigenvalues):
        return len(eigenvalues)
    return int(np.searchsorted(eigenvalues, eigenvalues[count - 1] * (1 + _CLUSTER)))
