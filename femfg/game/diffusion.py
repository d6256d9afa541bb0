"""ε at the nodes, where it depends on the axis or the place."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.formula import Formula
from femfg.case.game import AXES, Population, definitions, formula
from femfg.case.spelling import spell
from femfg.errors import InputError
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel


@dataclass(frozen=True)
class Diffusion:
    #: A row for each axis, or one for all of them. It is empty if ε is one number.
    nodal: Array
    least: float
    mean: float
    #: Whether it lies below zero anywhere, by more than round-off.
    negative: bool = False


def diffusion_formulas(game: Population) -> list[Formula]:
    return [formula("diffusion", str(each), game) for each in definitions(game, "diffusion")]


def nodal_diffusion(
    space: NodalSpace, formulas: list[Formula], names: Mapping[str, Any]
) -> Diffusion:
    known = {**names, **dict(zip(AXES, space.points.T, strict=False))}
    nodal = np.array([np.broadcast_to(each(known), space.size) for each in formulas], float)
    for row, each in zip(nodal, formulas, strict=True):
        if each.conditions():  # A polynomial through a jump would overshoot.
            corners = space.with_ghosts(row)[space.cell_nodes[:, : space.domain.dimension + 1]]
            points = space.element.points
            row[:] = space.average(corners @ np.column_stack([1 - points.sum(axis=1), points]).T)
    mean = float(parallel.total(space.comm, nodal.sum())) / (len(nodal) * space.dofs)
    least = -parallel.largest(space.comm, -nodal)
    return Diffusion(nodal, max(least, 0.0), mean, least < -1e-9 * abs(mean))


def check_not_negative(space: NodalSpace, place: str, values: Array) -> None:
    """For fields along the last axis."""
    noise = 1e-12 * parallel.largest(space.comm, np.abs(np.nan_to_num(values, posinf=0, neginf=0)))
    bad = ~(np.isfinite(values) & (values >= -noise))
    found = [(spell(space.points[index[-1]]), values[*index]) for index in np.argwhere(bad)[:1]]
    for point, value in sorted(pair for own in space.comm.allgather(found) for pair in own):
        raise InputError(
            f"{place}: it is {value:.3g} at {point}, but must be finite and 0 or more."
        )
