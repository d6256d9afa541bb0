"""Integrals over the parts of a room."""

from collections.abc import Callable

import basix
import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array, Indices, Mask
from femfg.case.formula import Formula
from femfg.case.game import AXES, Game, constants
from femfg.fem.space import NodalSpace


def in_view(game: Game, condition: str | bool, points: Array) -> Mask:
    """Without a condition, the view is the whole room."""
    if isinstance(condition, bool):
        return np.ones(points.shape[:-1], bool)
    numbers, place = constants(game), dict(zip(AXES, np.moveaxis(points, -1, 0), strict=False))
    values = Formula(condition, [*place, *numbers])(numbers | place)
    return np.broadcast_to(np.asarray(values) > 0, points.shape[:-1])


def zone_integrals(
    space: NodalSpace, holds: Callable[[Array], Mask], keys_of: Callable[[Array], Indices]
) -> tuple[Indices, csr_array]:
    """The keys of the zones, and the matrix that integrates a local field over this rank's part of
    each. Only the points at which a condition `holds` count.
    """
    dimension = space.domain.dimension
    reference, weights = basix.make_quadrature(space.element.cell_type, (40, 14, 6)[dimension - 1])
    corners = space.mesh.corners[..., :dimension]
    edges = corners[:, 1:] - corners[:, :1]
    points = corners[:, :1] + reference @ edges
    cells, which = np.nonzero(holds(points))
    keys = keys_of(points[cells, which])
    zones = np.unique(np.concatenate(space.comm.allgather(np.unique(keys))))
    basis = space.element.tabulate(0, reference)[0, :, :, 0]
    entries = (np.abs(np.linalg.det(edges))[cells] * weights[which])[:, None] * basis[which]
    rows = np.repeat(np.searchsorted(zones, keys), space.element.dim)
    places = rows, space.cell_nodes[cells].ravel()
    return zones, csr_array((entries.ravel(), places), (len(zones), space.local_size))
