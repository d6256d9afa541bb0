"""Interpolation from one mesh of a domain to another."""

from collections.abc import Callable
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.fem.crowd import STRAY
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace


class MeshTransfer:
    """It acts along the last axis. Nodes that the source does not cover get NaN."""

    def __init__(self, source: NodalSpace, target: NodalSpace) -> None:
        self._source, self._target, self._sampler = source, target, None
        if source is not target:
            points = target.comm.allgather(target.points)
            first = sum(map(len, points[: target.comm.rank]))
            self._own = slice(first, first + target.size)
            self._sampler = Sampler.at(source, np.concatenate(points), STRAY)

    def __call__(self, fields: Array) -> Array:
        if (sampler := self._sampler) is None:
            return fields
        return _each(lambda row: sampler.collect(sampler(row))[self._own], fields, self._target)

    def transpose(self, duals: Array) -> Array:
        if (sampler := self._sampler) is None:
            return duals

        def spread(dual: Array) -> Array:
            return sampler.spread(np.concatenate(self._target.comm.allgather(dual))[sampler.mine])

        return _each(spread, duals, self._source)

    def values(self, values: dict[str, Any]) -> dict[str, Any]:
        """Numbers stay as they are."""
        return {name: self(value) if np.ndim(value) else value for name, value in values.items()}


def _each(function: Callable[[Array], Array], fields: Array, into: NodalSpace) -> Array:
    results = np.empty((*fields.shape[:-1], into.size))
    for index in np.ndindex(fields.shape[:-1]):
        results[index] = function(fields[index])
    return results
