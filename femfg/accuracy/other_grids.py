"""Other discretisations of a problem: for Richardson's rule, and for rough fits."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from femfg.case.case import Case, data_faults
from femfg.case.domain import Domain
from femfg.case.game import constants, has_speed
from femfg.case.remarks import unheard
from femfg.case.triangulation import Triangulation
from femfg.data.problem import Problem
from femfg.fem.time_grid import SCHEMES

_FEWEST_STEPS = 20


@dataclass(frozen=True)
class Other:
    #: What it changes beside the one before it: "space" or "time".
    part: str
    problem: Problem
    #: The change of the error, over the problem's own error in that part.
    factor: float


def other_grids(problem: Problem) -> list[Other]:
    """The second changes both space and steps, so the two errors can be told apart."""
    in_space = _other_space(problem)
    if problem.case.time.stationary:
        return [in_space]
    if in_space.factor < 0:  # A finer space is costly, so it gets the other steps alone.
        in_time = _other_steps(problem)
        return [in_time, _other_space(in_time.problem)]
    return [in_space, _other_steps(in_space.problem)]


def coarse_grids(problem: Problem) -> Iterator[Problem]:
    """Cheap stand-ins for a problem, the coarsest first. The last is the problem itself."""
    case, domain, time = problem.case, problem.domain, problem.case.time
    if time.steps and time.steps > _FEWEST_STEPS:
        time = time.replace(steps=max(time.steps // 3, _FEWEST_STEPS))
    if not any(data_faults(case.data, time)):
        case = replace(case, time=time)
    if isinstance(domain.cells, tuple):
        cells = tuple(count // 2 if count >= 12 else count for count in domain.cells)
        yield replace(problem, case=case, domain=replace(domain, cells=cells))
    elif case.space.polygon is not None:
        yield replace(problem, case=case, domain=_coarser_polygon(case, passages=False))
    elif case.space.degree > 2:
        yield replace(problem, case=replace(case, space=case.space.replace(degree=2)))
    yield replace(problem, case=case)
    yield problem


def _other_space(problem: Problem) -> Other:
    """Half the cells if that is possible; or twice as many, or another degree."""
    case, domain, degree = problem.case, problem.domain, problem.case.space.degree
    upwind = case.space.stabilization == "upwind"
    if isinstance(domain.cells, tuple) and max(domain.cells) >= 8:
        cells = tuple(count // 2 if count >= 6 else count for count in domain.cells)
        # Coarse meshes are seldom in the asymptotic range, so count on third order at most.
        order = 1 if upwind else min(degree + 1, 3)
        return Other("space", replace(problem, domain=replace(domain, cells=cells)), 2.0**order - 1)
    if has_speed(case.game) and case.space.polygon is not None:  # A finer queue is very costly.
        return Other("space", replace(problem, domain=_coarser_polygon(case, passages=True)), 1.0)
    if upwind and isinstance(domain.cells, Triangulation) and domain.dimension == 2:
        finer = replace(domain, cells=_refined(domain.cells))
        return Other("space", replace(problem, domain=finer), -0.5)
    other, factor = (2, -0.8) if degree == 1 else (degree - 1, 5.0)
    space = case.space.replace(degree=other, stabilization="none")
    return Other("space", replace(problem, case=replace(case, space=space)), factor)


def _coarser_polygon(case: Case, passages: bool) -> Domain:
    """With cells of twice the size; but with `passages`, those keep the cells that they need."""
    from femfg.mesh.polygon import mesh_polygon

    assert case.space.polygon is not None
    size, game = f"2*({case.space.cell_size})", case.game
    with unheard():
        mesh = mesh_polygon(case.space.polygon, size, constants(game), game.boundary, passages)
    return Domain.meshed(mesh)


def _other_steps(problem: Problem) -> Other:
    case, time = problem.case, problem.case.time
    steps = time.steps or 1
    other = max(steps // 2, 1)
    # Under 20 steps the error is far from its asymptotic rate, so go finer instead.
    if other < 20 or any(data_faults(case.data, time.replace(steps=other))):
        other = 2 * steps
    factor = (steps / other) ** SCHEMES[time.scheme].order - 1
    return Other(
        "time", replace(problem, case=replace(case, time=time.replace(steps=other))), factor
    )


def _refined(mesh: Triangulation) -> Triangulation:
    """Each triangle cut into four."""
    count = len(mesh.points)
    ends = np.sort(mesh.cells[:, [[1, 2], [2, 0], [0, 1]]].astype(np.int64), axis=2)
    edges, places = np.unique(ends @ [count, 1], return_inverse=True)
    pairs = np.column_stack(np.divmod(edges, count))
    (a, b, c), (x, y, z) = mesh.cells.T, count + places.reshape(-1, 3).T
    cells = np.concatenate(
        [np.column_stack(t) for t in ((a, z, y), (b, x, z), (c, y, x), (x, y, z))]
    )
    # An edge and its periodic image join the same vertices.
    _, shared = np.unique(np.sort(mesh.vertices[pairs], axis=1) @ [count, 1], return_inverse=True)
    groups = {}
    for name, facets in mesh.groups.items():
        middle = count + np.searchsorted(edges, np.sort(facets, axis=1) @ [count, 1]).clip(
            max=len(edges) - 1
        )
        groups[name] = np.concatenate([np.column_stack([end, middle]) for end in facets.T])
    return replace(
        mesh, points=np.r_[mesh.points, mesh.points[pairs].mean(axis=1)], cells=cells,
        vertices=np.r_[mesh.vertices, mesh.vertices.max() + 1 + shared], groups=groups,
    )  # fmt: skip
