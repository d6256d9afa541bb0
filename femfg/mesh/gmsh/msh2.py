"""The sections of MSH 2.2."""

import re

import numpy as np

from femfg.arrays import Array, Indices
from femfg.errors import InputError
from femfg.mesh.gmsh.contents import PART_OF_A_MESH, CellBlock, labelled, shape_of
from femfg.mesh.gmsh.section import BinarySection, Section, TextSection


def nodes(section: TextSection | BinarySection) -> tuple[Indices, Array]:
    """The tags of the nodes, and their x, y and z."""
    if isinstance(section, TextSection):
        rows = section.reals(4 * section.count()).reshape(-1, 4)
        return section.whole(rows[:, 0]), rows[:, 1:]
    node = np.dtype([("tag", section.types["int"]), ("point", section.types["double"], 3)])
    records = section.records(section.count_in_text(), node)
    return records["tag"].astype(np.int64), records["point"].astype(np.float64)


def elements(section: TextSection | BinarySection, name: str) -> list[CellBlock]:
    """One block for each run of records with the same layout.

    A text record is: tag, type, number of labels, labels, nodes. A binary record is: type,
    number of elements, number of labels, and then tag, labels, nodes for each element.
    The labels are the physical group, the entity, and perhaps partitions. `name` is the file's.
    """
    text = isinstance(section, TextSection)
    expected = section.count() if isinstance(section, TextSection) else section.count_in_text()
    numbers, blocks = section.rest(), []
    grouped: list[CellBlock] = []
    owners: set[int] = set()
    while len(numbers):
        if len(numbers) < 4:
            raise section.corrupt()
        first, second, labels, fourth = numbers[:4].tolist()
        if text:
            shape, count = shape_of(second, element=first), 1
            header, start, width = slice(1, 3), 0, 3 + labels + shape.nodes
        else:
            shape, count = shape_of(first, element=fourth), second
            header, start, width = slice(0, 3), 3, 1 + labels + shape.nodes
        if labels < 0 or count < 1 or start + count * width > len(numbers):
            raise section.corrupt()
        records = _leading_run(numbers, start + count * width, header)
        rows = records[:, start:].reshape(-1, width)
        block = CellBlock(shape, rows[:, 0], rows[:, -shape.nodes :])
        marks = rows[:, -shape.nodes - labels : -shape.nodes]
        blocks.append(block)
        if labels and shape.dimension in (1, 2):  # These may be facets. Group 0 is none.
            grouped += [part for part in labelled(block, abs(marks[:, 0])) if part.groups != (0,)]
        if shape.dimension > 1:
            owners.update(np.unique(marks[:, 3]).tolist() if labels > 3 else [0])
        numbers = numbers[records.size :]
    if sum(len(block.tags) for block in blocks) != expected:
        raise section.corrupt()
    # Gmsh ends the name of each part's file with its number.
    if len(owners) == 1 and (part := owners.pop()) and (part > 1 or name.endswith(f"_{part}")):
        raise InputError(PART_OF_A_MESH)
    top = max((block.shape.dimension for block in blocks), default=0)
    return blocks + [block for block in grouped if block.shape.dimension < top]


def _leading_run(numbers: Indices, length: int, header: slice) -> Indices:
    """The records of this `length` that open `numbers` and agree in their `header` columns."""
    records = numbers[: len(numbers) // length * length].reshape(-1, length)
    window = 16  # Grown as needed, so that many short runs do not cost quadratic time.
    while True:
        differs = (records[:window, header] != records[0, header]).any(axis=1)
        if differs.any():
            return records[: differs.argmax()]
        if window >= len(records):
            return records
        window *= 4


def periodic_section(body: bytes) -> TextSection:
    """$Periodic is text even in a binary file. Its optional affine maps are dropped."""
    return TextSection("Periodic", re.sub(rb"Affine(\s+\S+){16}", b"", body))


def links(section: Section) -> list[Indices]:
    """For each periodic entity, the tags of its nodes alternating with their masters'."""
    pairs = []
    for _ in range(section.count()):
        section.integers(3)  # The two entities.
        pairs.append(section.integers(2 * section.count()))
    return pairs
