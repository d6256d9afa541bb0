"""Where and when simulated agents start: in the room at t = 0, or later at an entrance."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.random import Generator

from femfg.arrays import Array, Indices
from femfg.data.records import Door
from femfg.errors import InputError
from femfg.fem.floor import Floor

#: Between its nodes, a polynomial is taken to exceed its nodal values by this factor at most.
_OVERSHOOT = 1.25

type Starts = tuple[Indices, Array, Array]


def arrive(
    floor: Floor, populations: Sequence[tuple[Array, Sequence[Door]]], times: Array, count: int,
    random: Generator,
) -> tuple[Indices, Indices, Array, Array]:  # fmt: skip
    """The population, the cell, the position and the time of each agent.

    Each population has a density and doors, and each source gets its true share.
    """
    spans = np.diff(times, prepend=times[0]) / 2 + np.diff(times, append=times[-1]) / 2
    sources = list[tuple[int, float, Callable[[int, Generator], Starts]]]()
    for kind, (density, doors) in enumerate(populations):
        sources.append((kind, max(floor.integral(density), 0), partial(_inside, floor, density)))
        for door in doors:
            if door.inflow is not None:
                flow = spans[:, None] * door.inflow.clip(min=0)
                sources.append((kind, flow.sum(), partial(_entering, floor, door, flow, times)))
    kinds, masses, draws = zip(*sources, strict=True)
    if not 0 < sum(masses) < np.inf:
        raise InputError("This result has no crowd from which agents could be drawn.")
    counts = random.multinomial(count, np.array(masses) / np.sum(masses))
    groups = [draw(number, random) for draw, number in zip(draws, counts, strict=True) if number]
    cells, points, arrivals = map(np.concatenate, zip(*groups, strict=True))
    return np.repeat(kinds, counts), cells, points, arrivals


def _inside(floor: Floor, density: Array, count: int, random: Generator) -> Starts:
    """By rejection, under a bound that is constant on each cell."""
    bounds = _OVERSHOOT * density[floor.space.cell_nodes].max(axis=1).clip(min=0)
    chances = bounds * floor.volumes / (bounds @ floor.volumes)
    cells, points = np.empty(0, int), floor.corners[:0, 0]
    while len(cells) < count:
        tried = random.choice(len(chances), count, p=chances)
        places = _uniform(floor.corners[tried], random)
        kept = random.random(count) * bounds[tried] < floor.evaluate(density, tried, places)
        cells, points = np.r_[cells, tried[kept]], np.r_[points, places[kept]]
    return cells[:count], points[:count], np.zeros(count)


def _entering(
    floor: Floor, door: Door, flow: Array, times: Array, count: int, random: Generator
) -> Starts:
    """The inflow is a sum of hat functions in time, and `flow` has their integrals by facet."""
    chosen = random.choice(flow.size, count, p=flow.ravel() / flow.sum())
    steps, facets = np.unravel_index(chosen, flow.shape)
    padded = np.pad(times, 1, mode="edge")
    arrivals = random.triangular(padded[steps], padded[steps + 1], padded[steps + 2])
    return floor.find(door.facets)[0][facets], _uniform(door.facets[facets], random), arrivals


def _uniform(simplices: Array, random: Generator) -> Array:
    weights = random.dirichlet(np.ones(simplices.shape[1]), len(simplices))
    return np.einsum("pi,pij->pj", weights, simplices)
