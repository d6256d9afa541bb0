"""The fields of a result as the objects of other libraries."""

import math
from collections.abc import Sequence
from typing import Any

import basix.ufl
import dolfinx
import numpy as np

from femfg.arrays import Array
from femfg.errors import InputError
from femfg.fem.sampling import Sampler
from femfg.fem.space import NodalSpace
from femfg.files.optional import require
from femfg.results.contents import Contents

#: For each field of a dataset.
MAX_VALUES = 100_000_000


def as_function(space: NodalSpace, values: Array, name: str) -> dolfinx.fem.Function:
    """`values` is a field, or has a row for each component of one."""
    if values.ndim == 1:
        return space.function(values, name=name)
    element = basix.ufl.blocked_element(space.V.ufl_element(), shape=(len(values),))
    vectors = dolfinx.fem.functionspace(space.mesh.dolfinx, element)
    function = dolfinx.fem.Function(vectors, name=name)
    nodes = vectors.dofmap.list.reshape(space.cell_nodes.shape)
    for axis, component in enumerate(values):
        function.x.array[len(values) * nodes + axis] = space.with_ghosts(component)[
            space.cell_nodes
        ]
    function.x.scatter_forward()
    return function


def as_dataset(contents: Contents, shape: int | Sequence[int]) -> Any:
    xarray = require("xarray", "to_xarray", "a dataset")
    space, domain, times = contents.space, contents.space.domain, contents.times
    counts, axes = _counts(shape, domain.dimension, len(times)), list("xyz"[: domain.dimension])
    sampler = Sampler.at(space, domain.grid(counts))

    def on_grid(field: Array) -> Array:
        if field.ndim == 2:
            return np.stack([on_grid(component) for component in field], axis=-1)
        return sampler.collect(sampler(field)).reshape(counts)

    def variable(own: Contents, name: str) -> tuple[list[str], Array]:
        dimensions = axes + ["axis"] * (name == "velocity")
        if not own.moves(name):
            return dimensions, on_grid(own.at(name))
        return ["t", *dimensions], np.array([on_grid(own.at(name, t)) for t in times])

    variables = dict[str, tuple[list[str], Array]]()
    for end, own in contents.named_parts():
        names = own.exported(contents) + ["velocity"] * (not own.populations)
        names += ["obstacle_std"] * (
            "obstacle" in names and own.summary.get("statistical_error") == 0
        )
        variables |= {name + end: variable(own, name) for name in names}
    coordinates: dict[str, Any] = {
        axis: domain.lower[i] + domain.size[i] * np.arange(counts[i]) / counts[i]
        for i, axis in enumerate(axes)
    }
    coordinates |= {"axis": axes} | ({} if contents.stationary else {"t": times.copy()})
    return xarray.Dataset(variables, coordinates)


def _counts(shape: int | Sequence[int], dimension: int, times: int) -> tuple[int, ...]:
    given = np.atleast_1d(shape)
    if given.shape not in ((1,), (dimension,)) or given.dtype.kind not in "iu" or given.min() < 1:
        raise InputError(f"The shape must be 1 or {dimension} positive whole numbers, not {shape}.")
    counts = tuple(map(int, np.broadcast_to(given, dimension)))
    if math.prod(counts) * times > MAX_VALUES:
        raise InputError(
            f"The shape {counts} at {times} times exceeds the limit of {MAX_VALUES:,} values for "
            "a field. Take a smaller one, or use sample."
        )
    return counts
