"""The entities of MSH 4.1, which carry the physical groups and the partitions."""

from typing import NamedTuple

from femfg.errors import InputError
from femfg.mesh.gmsh.contents import PART_OF_A_MESH
from femfg.mesh.gmsh.section import Section


class Entity(NamedTuple):
    groups: tuple[int, ...]
    partitions: tuple[int, ...] = ()


#: By dimension and tag.
type Entities = dict[tuple[int, int], Entity]


def whole(section: Section) -> Entities:
    """$Entities."""
    entities = {}
    for dimension, count in enumerate(section.integers(4).tolist()):
        for _ in range(count):
            tag = int(section.integers(1, "int")[0])
            entities[dimension, tag] = Entity(_groups(section, dimension))
    return entities


def partitioned(section: Section) -> Entities:
    """$PartitionedEntities."""
    section.count()  # The partitions, of which some may be empty.
    section.integers(2 * section.count(), "int")  # The ghost entities.
    entities = {}
    for dimension, count in enumerate(section.integers(4).tolist()):
        for _ in range(count):
            tag, parent_dimension, _ = section.integers(3, "int").tolist()
            partitions = tuple(section.integers(section.count(), "int").tolist())
            groups = _groups(section, dimension)
            # A cut between partitions inherits the groups of the cells that it runs through.
            entities[dimension, tag] = Entity(groups * (parent_dimension == dimension), partitions)
    return entities


def check_whole(entities: Entities, saved: set[tuple[int, int]]) -> None:
    """Raise unless the file has the cells of every partition."""
    top = max((dimension for dimension, _ in saved), default=0)
    solids = {key: entity for key, entity in entities.items() if key[0] == top}
    # Once there are physical groups, Gmsh saves nothing else.
    wanted = [entity for entity in solids.values() if entity.groups] or list(solids.values())
    present = {part for key in saved & solids.keys() for part in solids[key].partitions}
    if {part for entity in wanted for part in entity.partitions} - present:
        raise InputError(PART_OF_A_MESH)


def _groups(section: Section, dimension: int) -> tuple[int, ...]:
    section.reals(6 if dimension else 3)  # The bounding box.
    groups = section.integers(section.count(), "int")
    if dimension:
        section.integers(section.count(), "int")  # The entities that bound it.
    return tuple(abs(groups).tolist())  # The sign is the orientation.
