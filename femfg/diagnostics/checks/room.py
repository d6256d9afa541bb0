"""Tracks against the room and its doors, and doors against the mesh."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from femfg.arrays import Array, Indices
from femfg.case.data import Data
from femfg.case.game import AXES
from femfg.case.spelling import spell
from femfg.case.tracks import Tracks
from femfg.diagnostics.checks.visits import Visits
from femfg.game.system import System

#: A door may be this much longer or shorter on the mesh than its condition says.
_DOOR = 0.12
#: A fault counts if it concerns this share of the agents.
_MANY = 0.15
#: Mirror images are judged on so many positions.
_JUDGED = 20_000


def door_warnings(system: System) -> Iterator[str]:
    for door in system.doors.doors:
        length, asked = system.doors.length(door), system.doors.asked_length(door)
        if abs(length - asked) > _DOOR * asked:
            yield (
                f"{door.name}: this {door.block.kind} has the size {length:.3g} on the mesh, but "
                f"its condition describes {asked:.3g}, so the flow through it will be off. Give "
                "the mesh vertices at its ends, or refine it."
            )


def room_warnings(system: System, block: Data, tracks: Tracks, visits: Visits) -> Iterator[str]:
    if mirror := _mirror(system, block, tracks, visits):
        yield mirror
        return
    came, went, many = visits.arrivals, visits.departures, _MANY * visits.agents
    if went.excess > many:
        yield (
            f"{_some(visits, went.rows[went.at_wall])} end at a wall that has no exit, "
            f"{_typical(system, visits, went.rows[went.at_wall])}. Nobody leaves there in the "
            'game. Add a [[boundary]] of kind "exit", or check scale and offset.'
        )
    if len(rows := came.rows[came.at_wall] if came.excess > many else _newcomers(system, visits)):
        yield (
            f"{_some(visits, rows)} begin late where there is no entrance, "
            f"{_typical(system, visits, rows)}. The game lacks these agents. Add a [[boundary]] of "
            'kind "entrance" there; without a flux, they come in as the tracks do.'
        )


def _newcomers(system: System, visits: Visits) -> Indices:
    """Those who appear within a room whose crowd the tracks define, and replace no lost track."""
    came, went, times = visits.arrivals, visits.departures, visits.tracks.times
    rows = came.rows[~came.at_door]
    if not system.initial.crowd or system.doors.entrances:
        return rows[:0]
    lost = np.sort(times[went.rows[~went.at_door]])
    surplus = np.arange(1, len(rows) + 1) - np.searchsorted(lost, np.sort(times[rows]))
    usual = 3 * np.sqrt(len(lost) + 1)
    return rows if surplus.max(initial=0) > max(usual, 2 * _MANY * visits.initial) else rows[:0]


def _some(visits: Visits, rows: Indices) -> str:
    return f"{visits.tracks.source}: {len(rows) / visits.agents:.0%} of the tracks"


def _typical(system: System, visits: Visits, rows: Indices) -> str:
    points = system.space.domain.wrap(visits.path[rows])
    middle = np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()
    return f"such as {visits.tracks.example(rows[middle])} at {spell(points[middle])}"


def _passing(visits: Visits) -> float:
    """The share of the agents who pass through walls."""
    return (visits.arrivals.excess + visits.departures.excess) / max(visits.agents, 1)


def _fit(visits: Visits) -> float:
    """The share of the positions that are in the room, plus that of the agents who use doors."""
    at_doors = visits.arrivals.at_door.sum() + visits.departures.at_door.sum()
    return float(visits.inside.mean() + at_doors / max(visits.agents, 1))


def _mirror(system: System, block: Data, tracks: Tracks, visits: Visits) -> str | None:
    """Tracks may run on beyond the doors, so positions outside count only if a mirror has fewer."""
    if max(_passing(visits), 1 - visits.inside.mean()) < _MANY:
        return None
    moves = list(_mirrors(system, tracks))
    images = (Visits(system, tracks, _JUDGED, move) for move in moves)
    fits = np.array([_fit(image) * (_passing(image) < _MANY) for image in images])
    if fits.max() < _fit(visits) + _MANY:
        return None
    # Of those that fit alike, the first is the plainest.
    matrix, shift = moves[np.argmax(fits > fits.max() - _MANY / 3)]
    fault = "pass through walls" if _passing(visits) > _MANY else "lie outside the room"
    fact = f"{tracks.source}: many tracks {fault}, but not if they are mirrored"
    if not np.diag(matrix).all():
        return f"{fact} so that x and y change places. Check their order, or state it in columns."
    signs = np.diag(matrix)
    scale = signs * (tracks.unit if block.scale is None else np.array(block.scale))
    offset = signs * np.array(block.offset or 0.0) + shift
    axes = " and ".join(axis for axis, sign in zip(AXES, signs, strict=False) if sign < 0)
    return (
        f"{fact} in {axes}{', as if y pointed down in an image' * (axes == 'y')}. If that is "
        f"right, set scale = {_listed(scale)} and offset = {_listed(offset)}."
    )


def _mirrors(system: System, tracks: Tracks) -> Iterator[tuple[Array, Array]]:
    """Maps x ↦ Ax + c: about the middle of the room, about 0, and about that of the tracks."""
    domain, points = system.space.domain, tracks.points
    flips = sorted(product([False, True], repeat=domain.dimension), key=sum)[1:]
    for twice in (2 * domain.lower + domain.size, 0.0, points.min(axis=0) + points.max(axis=0)):
        for flip in np.array(flips):
            yield np.diag(np.where(flip, -1.0, 1.0)), flip * twice
    if domain.dimension == 2:
        yield np.eye(2)[::-1], np.zeros(2)


def _listed(numbers: Array) -> str:
    return f"[{', '.join(f'{number + 0.0:.10g}' for number in numbers)}]"
