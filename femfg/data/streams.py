"""Which population each track belongs to: by a column, by the block's key, or by its doors."""

from dataclasses import replace

import numpy as np

from femfg.arrays import Array, Indices
from femfg.case.boundary import Boundary
from femfg.case.data import Data
from femfg.case.domain import Domain
from femfg.case.formula import Formula
from femfg.case.game import AXES, Game, constants, populations
from femfg.case.remarks import note
from femfg.case.tracks import Tracks
from femfg.data.geometry import contains
from femfg.errors import InputError

#: A track uses a door if it begins or ends within this share of the room from it.
_NEAR = 0.1
_REMEDY = 'Add a column "population", or give each a [[data]] block with the key population.'


def by_population(
    tracks: Tracks, members: dict[str, Indices], block: Data, game: Game, domain: Domain
) -> dict[str, Tracks]:
    """`members` are the ids that a column gives each. Populations without a track are left out."""
    if not members and (block.population or len(game.populations) == 1):
        return {block.population or next(iter(game.populations)): tracks}
    if strangers := members.keys() - game.populations.keys():
        raise InputError(
            f'{tracks.source}: the column population has "{min(strangers):.40}", but the '
            f"populations are {', '.join(game.populations)}."
        )
    members = members or _by_doors(tracks, game, domain)
    chosen = {
        name: np.isin(tracks.ids, members.get(name, ()))
        for name in game.populations
        if block.population in (None, name)
    }
    found = {name: tracks.take(rows) for name, rows in chosen.items() if rows.any()}
    if not found:
        raise InputError(f"{tracks.source}: no track is of the population {block.population}.")
    # What was dropped before the tracks were sorted counts once.
    return {
        name: replace(own, source=f"{own.source} ({name})")
        if number == 0
        else replace(own, source=f"{own.source} ({name})", missing=0, set_aside={})
        for number, (name, own) in enumerate(found.items())
    }


def _by_doors(tracks: Tracks, game: Game, domain: Domain) -> dict[str, Indices]:
    """A track is of those whose exits it nears and whose entrances it leaves behind.

    An end that lies at a door counts twice, which tells a near exit from a far one.
    """
    from scipy.spatial import KDTree

    ids, first, counts = np.unique(tracks.ids, return_index=True, return_counts=True)
    ends = domain.wrap(tracks.points[first]), domain.wrap(tracks.points[first + counts - 1])
    each, walls = populations(game), _boundary(domain)
    costs = np.zeros((len(each), len(ids)))
    for kind, (there, other) in (("entrance", ends), ("exit", ends[::-1])):
        doors = [
            [_points(door, game, domain, walls) for door in own.boundary if door.kind == kind]
            for own in each
        ]
        if all(sum(map(len, own)) for own in doors):
            trees = [KDTree(np.concatenate(own)) for own in doors]
            near, far = (np.array([tree.query(x)[0] for tree in trees]) for x in (there, other))
            used = (near.min(axis=0) < _NEAR * domain.size.max()) | ~contains(domain, there)
            costs += (1 + used) * near - far
    best, second = np.sort(costs, axis=0)[:2]
    if (second - best < 1e-9 * domain.size.max()).mean() > 0.1:
        raise InputError(f"{tracks.source}: the doors do not tell the populations apart. {_REMEDY}")
    members = {own.name: ids[costs.argmin(axis=0) == number] for number, own in enumerate(each)}
    counted = ", ".join(f"{len(own):,} {name}" for name, own in members.items())
    note(f"{tracks.source}: by the doors that they use, the tracks are {counted}.")
    return members


def _points(door: Boundary, game: Game, domain: Domain, walls: Array) -> Array:
    """The midpoints of the facets that a door claims."""
    if door.where is None:
        mesh = domain.cells
        if isinstance(mesh, tuple) or door.name not in mesh.groups:
            return walls[:0]
        return mesh.points[mesh.groups[door.name]].mean(axis=1)
    values = constants(game) | dict(zip(AXES, walls.T, strict=False))
    holds = np.asarray(Formula(door.where, [*AXES, *constants(game)])(values)) > 0
    return walls[np.broadcast_to(holds, len(walls))]


def _boundary(domain: Domain) -> Array:
    """The midpoints of its facets; for a box, of the faces of its cubes."""
    mesh, dimension = domain.cells, domain.dimension
    if not isinstance(mesh, tuple):
        facets = np.concatenate([np.delete(mesh.cells, k, axis=1) for k in range(dimension + 1)])
        names = np.sort(mesh.vertices[facets], axis=1)
        _, first, counts = np.unique(names, axis=0, return_index=True, return_counts=True)
        return mesh.points[facets[first[counts == 1]]].mean(axis=1)
    faces = [np.empty((0, dimension))]
    for axis in np.flatnonzero(~np.array(domain.periodic)):
        ticks = [[0, 1] if a == axis else (np.arange(n) + 0.5) / n for a, n in enumerate(mesh)]
        faces.append(np.reshape(np.meshgrid(*ticks), (dimension, -1)).T)
    return domain.lower + domain.size * np.concatenate(faces)
