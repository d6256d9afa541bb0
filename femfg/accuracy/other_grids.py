"""Other discretisations of a problem: for Richardson's rule, and for rough fits."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from femfg.arrays import Mask
from femfg.case.case import Case, data_faults
from femfg.case.domain import Domain
from femfg.case.game import constants, has_speed, sees_density
from femfg.case.remarks import unheard
from femfg.case.triangulation import Triangulation
from femfg.data.problem import Problem
from femfg.fem.time_grid import SCHEMES

_FEWEST_STEPS = 20
#: An axis with fewer cells is doubled, as half of them would resolve nothing.
_FEWEST_CELLS = 8
#: A line with so many unknowns in space and time is solved on a finer grid in an instant.
_SMALL = 200_000
#: The order with a singularity. It tends to 1, but the smooth part of the error falls faster.
_SINGULAR = 1.3
#: The details of a polygon keep their cells. Its mesh counts as coarser by the first of these
#: factors at least, unless it is so by less than the second.
_COARSER, _HARDLY_COARSER = 1.25, 1.05


@dataclass(frozen=True)
class Other:
    #: What it changes beside the one before it: "space" or "time".
    part: str
    problem: Problem
    #: The change of the error, over the problem's own error in that part.
    factor: float


def other_grids(problem: Problem, finer: bool = False, singular: bool = False) -> list[Other]:
    """Each changes the one before it in one way, and together they change every axis and the steps.

    If the order is lower than the scheme's, a coarser grid understates the error many times, and a
    `finer` one twice at most. A `singular` solution has a low order in space.
    """
    order = min(space_order(problem.case), _SINGULAR if singular else np.inf)
    changes = [partial(change, order=order) for change in _in_space(problem, finer)]
    if not problem.case.time.stationary:  # A finer space is costly, so it gets the other steps.
        first = not finer and changes[0](problem).factor < 0
        changes.insert(0 if first else 1, partial(_other_steps, finer=finer))
    others: list[Other] = []
    for change in changes:
        others.append(change(others[-1].problem if others else problem))
    return others


def is_small(problem: Problem) -> bool:
    case, domain = problem.case, problem.domain
    unknowns = domain.dofs(case.space.degree) * (case.time.steps or 1)
    unknowns *= 20 if sees_density(case.game, "hamiltonian") else 1  # Newton's method costs more.
    return domain.dimension == 1 and isinstance(domain.cells, tuple) and unknowns < _SMALL


def space_order(case: Case) -> int:
    """Coarse meshes are seldom in the asymptotic range, so count on third order at most."""
    return 1 if case.space.stabilization == "upwind" else min(case.space.degree + 1, 3)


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


def coarser_mesh(problem: Problem) -> Problem | None:
    """With cells of twice the size, unless that leaves more than half of them."""
    case, domain = problem.case, problem.domain
    if isinstance(domain.cells, tuple):
        cells = tuple(count // 2 if count >= _FEWEST_CELLS else count for count in domain.cells)
        domain = replace(domain, cells=cells)
    elif case.space.polygon is not None:
        domain = _coarser_polygon(case, passages=has_speed(case.game))
        case = replace(case, space=case.space.replace(cell_size=f"2*({case.space.cell_size})"))
    if 2 * domain.simplices > problem.domain.simplices:
        return None
    return replace(problem, case=case, domain=domain)


def _in_space(problem: Problem, finer: bool) -> list[Callable[..., Other]]:
    """A box has half the cells. If an axis has too few for that, it has a lower degree; or at
    degree 1, it then has twice as many along those axes.
    """
    case, domain = problem.case, problem.domain
    if isinstance(domain.cells, tuple):
        halved = (np.array(domain.cells) >= _FEWEST_CELLS) & (not finer)
        if case.space.degree > 1 and not (finer or halved.all()):
            return [_other_degree]
        groups = ((halved, 0.5), (~halved, 2.0))
        return [partial(_other_box, axes=axes, scale=s) for axes, s in groups if axes.any()]
    if case.space.polygon is not None:
        for passages in (True, False)[not has_speed(case.game) :]:
            coarse = _coarser_polygon(case, passages)
            if (ratio := float(np.sqrt(domain.simplices / coarse.simplices))) > _COARSER:
                break
        if ratio > _HARDLY_COARSER:
            return [partial(_on, domain=coarse, ratio=max(ratio, _COARSER))]
    if case.space.stabilization == "upwind" and domain.dimension == 2:
        return [partial(_on, domain=replace(domain, cells=_refined(domain.cells)), ratio=0.5)]
    return [_other_degree]


def _on(problem: Problem, order: float, domain: Domain, ratio: float) -> Other:
    """Whose cells are larger by this ratio."""
    return Other("space", replace(problem, domain=domain), ratio**order - 1)


def _other_box(problem: Problem, order: float, axes: Mask, scale: float) -> Other:
    cells = np.array(problem.domain.cells)
    other = np.where(axes, (scale * cells).astype(int), cells)
    domain = replace(problem.domain, cells=tuple(other.tolist()))
    return _on(problem, order, domain, float((cells / other)[axes].mean()))


def _other_degree(problem: Problem, order: float) -> Other:
    """The factors are those of a smooth solution, whose error falls 5 or 6 times with a degree."""
    case, degree = problem.case, problem.case.space.degree
    other, factor = (2, -0.8) if degree == 1 else (degree - 1, 5.0 if order > _SINGULAR else 1.5)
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


def _other_steps(problem: Problem, finer: bool) -> Other:
    case, time = problem.case, problem.case.time
    steps = time.steps or 1
    other = max(steps // 2, 1)
    # With few steps the error of b is far from its asymptotic rate, so go finer instead.
    few = other < (_FEWEST_STEPS if problem.inverting else _FEWEST_STEPS / 4)
    if finer or few or any(data_faults(case.data, time.replace(steps=other))):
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
