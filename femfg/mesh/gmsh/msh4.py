"""The sections of MSH 4.1, where text and binary files share one layout."""

import numpy as np

from femfg.arrays import Array, Indices
from femfg.mesh.gmsh.contents import CellBlock, shape_of
from femfg.mesh.gmsh.entities import Entities, Entity, check_whole
from femfg.mesh.gmsh.section import Section


def nodes(section: Section) -> tuple[Indices, Array]:
    """The tags of the nodes, and their x, y and z."""
    tags: list[Indices] = [np.empty(0, np.int64)]
    points = [np.empty((0, 3))]
    for _ in range(section.integers(4)[0]):
        dimension, _, parametric = section.integers(3, "int").tolist()
        if not 0 <= dimension <= 3:
            raise section.corrupt()
        count, columns = section.count(), 3 + (dimension if parametric else 0)
        tags.append(section.integers(count))
        points.append(section.reals(count * columns).reshape(count, columns)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def elements(section: Section, entities: Entities) -> list[CellBlock]:
    """One block for each entity and shape."""
    blocks, saved = [], set()
    for _ in range(section.integers(4)[0]):
        dimension, entity, number = section.integers(3, "int").tolist()
        if count := section.count():
            start = section.position
            shape = shape_of(number, element=section.count())
            section.position = start
            rows = section.integers(count * (1 + shape.nodes)).reshape(count, -1)
            groups = entities.get((dimension, entity), Entity(())).groups
            blocks.append(CellBlock(shape, rows[:, 0], rows[:, 1:], groups))
            saved.add((dimension, entity))
    check_whole(entities, saved)
    return blocks


def links(section: Section) -> list[Indices]:
    """For each periodic entity, the tags of its nodes alternating with their masters'."""
    pairs = []
    for _ in range(section.count()):
        section.integers(3, "int")  # The two entities.
        section.reals(section.count())  # The affine map, which the pairs imply.
        pairs.append(section.integers(2 * section.count()))
    return pairs
