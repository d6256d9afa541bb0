"""Which points lie in a domain, told without a finite element mesh."""

from itertools import chain

import numpy as np

from femfg.arrays import Array, Indices, Mask
from femfg.case.domain import Domain
from femfg.case.triangulation import Triangulation

#: A barycentric coordinate above this is inside its cell.
_ON_A_FACET = -1e-10
_PAIRS_AT_ONCE = 500_000


def contains(domain: Domain, points: Array) -> Mask:
    """Periodic axes are not wrapped."""
    return nearest_inside(domain, points, 1e-12 * float(domain.size.max()))[0]


def nearest_inside(domain: Domain, points: Array, slack: float) -> tuple[Mask, Array]:
    """Which points are within `slack` of the domain, and the points with those moved into it."""
    moved = np.clip(points, domain.lower, domain.lower + domain.size)
    near = (np.abs(moved - points) <= slack).all(axis=1)
    if isinstance(domain.cells, Triangulation) and near.any():
        distinct, copies = distinct_rows(moved[near])
        offsets = _offsets(domain.cells, domain.lower, distinct - domain.lower, slack)[copies]
        moved[near] += np.nan_to_num(offsets)
        near[near] = ~np.isnan(offsets[:, 0])
    return near, moved


def probes(domain: Domain, count: int = 20_000) -> tuple[Array, float]:
    """About so many points of the bounding box, less those outside, and the domain's volume."""
    # Steps of irrational length spread points evenly, and never in step with a grid of readings.
    steps = np.sqrt([2.0, 3.0])[: domain.dimension - 1]
    index = np.arange(count)[:, None] + 0.5
    points = domain.lower + domain.size * np.column_stack([index / count, index * steps % 1])
    inside = contains(domain, points)
    return points[inside], float(domain.size.prod() * inside.mean())


def distinct_rows(rows: Array) -> tuple[Array, Indices]:
    """As `np.unique` along axis 0 with its inverse, which is many times slower."""
    order = np.lexsort(rows.T[::-1])
    first = np.r_[True, (np.diff(rows[order], axis=0) != 0).any(axis=1)]
    inverse = np.empty(len(rows), np.int64)
    inverse[order] = first.cumsum() - 1
    return rows[order[first]], inverse


def _offsets(mesh: Triangulation, origin: Array, points: Array, slack: float) -> Array:
    """The step that takes each point into the mesh: 0 inside it, and NaN beyond the slack."""
    from scipy.spatial import KDTree

    corners = (mesh.points - origin)[mesh.cells]
    centres = corners.mean(axis=1)
    radii = np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1) * (1 + 1e-9) + slack
    tree, best = KDTree(points), np.full(len(points), np.inf)
    offsets = np.full(points.shape, np.nan)
    batches = 1 + max(len(corners), 10 * len(points)) // _PAIRS_AT_ONCE
    for cells in np.array_split(np.arange(len(corners)), min(batches, len(corners))):
        found = tree.query_ball_point(centres[cells], radii[cells], return_sorted=False)
        owner = np.repeat(np.arange(len(cells)), list(map(len, found)))
        which = np.fromiter(chain.from_iterable(found), np.int64)
        steps = _into_cells(points[which], corners[cells], owner)
        lengths = np.linalg.norm(steps, axis=1)
        np.minimum.at(best, which, lengths)
        # The step is not along the normal, so it may be somewhat longer than the distance.
        nearest = (lengths == best[which]) & (lengths <= 2 * slack)
        offsets[which[nearest]] = steps[nearest]
    return offsets


def _into_cells(points: Array, corners: Array, owner: Indices) -> Array:
    """A short step from each point into its cell, by raising negative barycentric coordinates."""
    edges = corners[:, 1:] - corners[:, :1]
    relative = points - corners[owner, 0]
    local = np.einsum("pi,pij->pj", relative, np.linalg.inv(edges)[owner])
    weights = np.column_stack([1 - local.sum(axis=1), local])
    raised = weights.clip(min=1e-9)
    raised /= raised.sum(axis=1, keepdims=True)
    steps = np.einsum("pi,pij->pj", raised[:, 1:], edges[owner]) - relative
    return np.where(weights.min(axis=1, keepdims=True) > _ON_A_FACET, 0.0, steps)
