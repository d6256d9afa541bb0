"""The values of some unknowns as the key of a cache."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values

type Packed = tuple[tuple[str, Hashable], ...]


@dataclass(frozen=True)
class Nodal:
    """A field counts by its identity, on which all ranks agree. So it must not be changed."""

    values: Array

    def __hash__(self) -> int:
        return id(self.values)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Nodal) and other.values is self.values


def packed(values: Values, names: Iterable[str]) -> Packed:
    return tuple((n, Nodal(values[n]) if np.ndim(values[n]) else values[n]) for n in names)


def unpacked(items: Packed) -> Values:
    return {name: value.values if isinstance(value, Nodal) else value for name, value in items}
