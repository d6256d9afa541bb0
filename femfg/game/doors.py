"""Exits and entrances in the finite element space.

An exit fixes u and m at its nodes, so the Fokker–Planck operator stays the transpose of the HJB
operator on the others. Under a speed law it is an edge of the scheme instead, and fixes nothing. An
entrance is a source of the Fokker–Planck equation.
"""

from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.boundary import FORMULAS, Boundary
from femfg.case.formula import Formula
from femfg.case.game import AXES
from femfg.case.parameters import Values
from femfg.case.spelling import spell
from femfg.case.tracks import Tracks
from femfg.case.triangulation import Triangulation
from femfg.errors import InputError, rejected_trial
from femfg.fem.calculus import Calculus
from femfg.fem.distance import WalkingDistance
from femfg.fem.facets import Facets
from femfg.fem.quadrature import even_in_a_cube, instants, step_means
from femfg.fem.time_grid import TimeGrid
from femfg.game.arrivals import Arrivals, at_doors
from femfg.runtime import parallel

#: The cosine between the normals of two facets of one wall.
_PARALLEL = 0.85
#: A flux is probed in time at about so many places.
_PLACES = 32
_NONE: Mapping[str, Array] = {}


@dataclass(frozen=True, eq=False)
class Opening:
    name: str
    block: Boundary
    #: Which of this rank's boundary facets, and which of its nodes, the block claims.
    facets: Mask
    nodes: Mask


class Doors:
    def __init__(
        self, calculus: Calculus, blocks: Mapping[int, Boundary], parameters: Values,
        grid: TimeGrid, tracks: Sequence[Tracks], empty: bool, fixing: bool,
    ) -> None:  # fmt: skip
        """The `blocks` are by their numbers. `empty` says that no track is of the initial crowd."""
        self._space, self._calculus = calculus.space, calculus
        self._take(parameters)
        #: Whether they are those of a trial, and not the guesses.
        self._tried = False
        #: The aggregates that stand in wherever no others are given.
        self.usual: Mapping[str, Array] = {}
        self._formulas: dict[tuple[str, str], Formula] = {}
        self.doors: list[Opening] = []
        if blocks:
            self.facets = Facets(self._space, calculus.lumped)
        for number, block in blocks.items():
            self.doors.append(self._claim(f"boundary[{number}]", block))
        self.exits = [door for door in self.doors if door.block.kind == "exit"]
        self.entrances = [door for door in self.doors if door.block.kind == "entrance"]
        #: The nodes on exits, or None if there is no exit or they are not `fixing`.
        self.fixed: Mask | None = (
            np.any([door.nodes for door in self.exits], axis=0) if self.exits and fixing else None
        )
        #: Of the entrances that have no flux of their own.
        self.arrivals = self._from_tracks(grid, tracks, empty)
        self._instants = {door: self._instants_of(door, grid) for door in self.entrances}

    def moved(self, unknowns: Values) -> Self:
        """The same doors, with other values for some parameters."""
        other = copy(self)
        other._take(self.parameters | self._fields | unknowns)
        other._tried = True
        return other

    def walking_distance(self) -> WalkingDistance:
        exits = np.any([door.facets for door in self.exits], axis=0)
        gather, corners = self._space.comm.allgather, self.facets.corners
        return WalkingDistance(
            self._space.domain, *(np.concatenate(gather(c)) for c in (corners[exits], corners))
        )

    def length(self, door: Opening) -> float:
        return float(parallel.total(self._space.comm, self.facets.weights[door.facets].sum()))

    def shares(self, door: Opening) -> Array:
        """Each node's share of that."""
        return self.facets.load(np.broadcast_to(door.facets[:, None], self.facets.weights.shape))

    @cached_property
    def parts(self) -> dict[Opening, Array]:
        """Each exit's part of what leaves at each node. Exits that touch split it evenly."""
        counts = {door: self.facets.around(door.facets) for door in self.exits}
        whole = np.sum(list(counts.values()), axis=0).clip(1)
        return {door: count / whole for door, count in counts.items()}

    def asked_length(self, door: Opening) -> float:
        """That of the walls on which its condition holds, less any margin round a corner."""
        facets, comm = self.facets, self._space.comm
        if door.block.where is None or facets.corners.shape[1] == 1:
            return self.length(door)
        normals = facets.normals
        own = np.unique(np.concatenate(comm.allgather(normals[door.facets])).round(1), axis=0)
        alike = np.abs(normals @ own.T).max(axis=1, initial=0) > _PARALLEL
        points = _evenly(facets.corners.shape[1]) @ facets.corners[alike]
        shares = (self._formula(door.block, "where", points, 0.0) > 0).mean(axis=1)
        return float(parallel.total(comm, shares @ facets.weights[alike].sum(axis=1)))

    def values(self, key: str, time: float, aggregates: Mapping[str, Array] | None = None) -> Array:
        """The cost or the density at the `fixed` nodes."""
        field, points = self._space.zeros(), self._space.points
        for door in (door for door in self.exits if getattr(door.block, key) is not None):
            nodal = {**self.usual, **self._fields, **(aggregates or {})}
            felt = {name: x[door.nodes] for name, x in nodal.items()}
            field[door.nodes] = self._evaluate(door, key, points[door.nodes], time, felt)
        return field[self.fixed]

    def costs(self, grid: TimeGrid, aggregates: Mapping[str, Array]) -> Array:
        """A cost that uses aggregates is taken at the stages, where those are known."""
        felt = {name: rows for name, rows in aggregates.items() if len(rows) == len(grid)}
        return np.array([
            self.values("cost", time, {name: rows[n] for name, rows in felt.items()})
            for n, time in enumerate(grid.stage_times)
        ])  # fmt: skip

    def stages(self, key: str, grid: TimeGrid, start: Array, backward: bool) -> Array | None:
        """The stage values at the `fixed` nodes that take `start` through `values` at each node."""
        if self.fixed is None:
            return None
        if key not in self._over_time:
            ends = grid.within(grid.times[:-1] if backward else grid.times[1:])
            self._over_time[key] = [self.values(key, time) for time in ends]
        stages, current = np.empty((len(grid), self.fixed.sum())), start[self.fixed]
        for n in reversed(range(len(grid))) if backward else range(len(grid)):
            following = self._over_time[key][n]
            stages[n], current = current + grid.theta[n] * (following - current), following
        return stages

    def exit_points(self) -> Array:
        """Points all over the exits, the same on every rank."""
        return self.points_on(np.any([door.facets for door in self.exits], axis=0))

    def points_on(self, facets: Mask) -> Array:
        corners = self.facets.corners[facets]
        lattice = np.indices((4,) * corners.shape[1]).reshape(corners.shape[1], -1).T + 0.5
        points = (lattice / lattice.sum(axis=1, keepdims=True)) @ corners
        return np.concatenate(self._space.comm.allgather(points.reshape(-1, corners.shape[2])))

    def flux(self, door: Opening, time: float) -> Array:
        """At the quadrature points of an entrance's facets."""
        if door in self.arrivals:
            return self.arrivals[door](time)
        felt = {name: self.facets.at_points(x)[door.facets] for name, x in self._fields.items()}
        return self._evaluate(door, "flux", self.facets.points[door.facets], time, felt)

    def inflow(self, step: int, entrances: Sequence[Opening] = ()) -> Array:
        """∫ flux v over some entrances, or over all, in a step."""
        return self.facets.load(self.fluxes(step, entrances))

    def fluxes(self, step: int, entrances: Sequence[Opening] = ()) -> Array:
        """At the quadrature points of all facets."""
        flux = np.zeros(self.facets.weights.shape)
        for door in entrances or self.entrances:
            flux[door.facets] = self.mean_flux(door, step)
        return flux

    def mean_flux(self, door: Opening, step: int) -> Array:
        return np.mean([self.flux(door, time) for time in self._instants[door][step]], axis=0)

    def _take(self, parameters: Values) -> None:
        #: Where a formula is only probed, an unknown field counts by its mean.
        self.parameters = {
            name: self._calculus.mean(x) if np.ndim(x) else x for name, x in parameters.items()
        }
        self._fields = {name: x for name, x in parameters.items() if np.ndim(x)}
        self._over_time: dict[str, list[Array]] = {}

    def _instants_of(self, door: Opening, grid: TimeGrid) -> Sequence[Array]:
        """For each step, the times whose mean gives the flux. Tracks give that mean themselves."""
        if door in self.arrivals:
            return list((grid.times[:-1] + grid.tau)[:, None])
        places = np.unique(self.points_on(door.facets).round(9), axis=0)
        places = places[:: 1 + len(places) // _PLACES]

        def flux(times: Array) -> Array:
            points = np.broadcast_to(places, (len(times), *places.shape))
            return self._formula(door.block, "flux", points, times[:, None])

        return step_means(grid, flux) or list(instants(grid, 1) * (not grid.stationary))

    def _from_tracks(
        self, grid: TimeGrid, tracks: Sequence[Tracks], empty: bool
    ) -> dict[Opening, Arrivals]:
        if not any(door.block.tracked for door in self.entrances):
            return {}
        space, found = self._space, {}
        duration = float(np.ptp(np.concatenate([block.times for block in tracks]))) or 1.0
        arrivals = at_doors(
            space, [self.points_on(door.facets) for door in self.entrances], tracks, empty
        )
        for door, (times, places) in zip(self.entrances, arrivals, strict=True):
            if not door.block.tracked:
                continue
            if not (timely := grid.stationary | (times <= grid.horizon)).any():
                raise InputError(
                    f"{door.name}: no track comes in at this entrance. Check where it lies and the "
                    "start of the tracks, or give it a flux."
                )
            found[door] = Arrivals(
                space, self.facets, door.facets, grid, times[timely], places[timely], duration
            )
        return found

    def _evaluate(
        self, door: Opening, key: str, points: Array, time: float, felt: Mapping[str, Array] = _NONE
    ) -> Array:
        values = self._formula(door.block, key, points, time, felt)
        lowest = -1e-12 * np.abs(values).max(initial=0) if key != "cost" else -np.inf
        bad = ~(np.isfinite(values) & (values >= lowest))
        if parallel.anywhere(self._space.comm, bad):
            first = self._first(np.column_stack([points[bad], values[bad]]))
            with rejected_trial() if self._tried else nullcontext():
                raise InputError(
                    f"{door.name}.{key}: it is {first[-1]:.3g} at {spell(first[:-1])} and "
                    f"t = {time:g}, but must be finite{' and not negative' * (key != 'cost')}."
                )
        return values

    def _formula(
        self, block: Boundary, key: str, points: Array, time: float | Array,
        felt: Mapping[str, Array] = _NONE,
    ) -> Array:  # fmt: skip
        text = getattr(block, key)
        if (key, text) not in self._formulas:
            self._formulas[key, text] = Formula(text, [*FORMULAS[key], *self.parameters, *felt])
        formula = self._formulas[key, text]
        place = dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
        return np.broadcast_to(
            formula({**self.parameters, **place, **felt, "t": time}), points.shape[:-1]
        )

    def _claim(self, name: str, block: Boundary) -> Opening:
        comm, midpoints = self._space.comm, self.facets.corners.mean(axis=1)
        if block.name is None:
            facets = self._formula(block, "where", midpoints, 0.0) > 0
        else:
            facets = self._group(name, block.name, midpoints)
        if not parallel.anywhere(comm, facets):
            raise InputError(f"{name}: it claims no facet of the boundary. {self._hint(block)}")
        for other in self.doors:
            if parallel.anywhere(comm, both := facets & other.facets):
                raise InputError(
                    f"{name} and {other.name} both claim the facet at "
                    f"{spell(self._first(midpoints[both]))}. Narrow one of them."
                )
        return Opening(name, block, facets, self.facets.around(facets) > 0)

    def _group(self, name: str, group: str, midpoints: Array) -> Mask:
        from scipy.spatial import KDTree

        domain = self._space.domain
        groups = domain.cells.groups if isinstance(domain.cells, Triangulation) else {}
        if not isinstance(domain.cells, Triangulation) or group not in groups:
            known = f"Its groups are {', '.join(groups)}" if groups else "Use where in its place"
            raise InputError(f'{name}.name: the mesh has no boundary group "{group}". {known}.')
        distances, _ = KDTree(domain.cells.points[groups[group]].mean(axis=1)).query(midpoints)
        return np.asarray(distances < 1e-8 * domain.size.max())

    def _hint(self, block: Boundary) -> str:
        comm, midpoints = self._space.comm, self.facets.corners.mean(axis=1)
        if not parallel.anywhere(comm, len(midpoints)):
            return "The domain has none, as it is periodic: set space.periodic to false."
        if block.name is not None:
            return "The group lies inside the mesh, or on a periodic side."
        box = " × ".join(
            f"[{-parallel.largest(comm, -x):.10g}, {parallel.largest(comm, x):.10g}]"
            for x in midpoints.T
        )
        return (
            f"where is tested at the midpoints of the facets, which lie in {box}. Leave a margin, "
            "and make the mesh finer than the door."
        )

    def _first(self, rows: Array) -> Array:
        return np.concatenate(self._space.comm.allgather(rows[:1]))[0]


def _evenly(corners: int) -> Array:
    """The barycentric coordinates of points that cover a segment or a triangle evenly."""
    return np.diff(np.sort(even_in_a_cube(corners - 1, 64)), prepend=0, append=1)
