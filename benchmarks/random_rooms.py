"""Random rooms with walkers: their shapes, laws, doors, inflows and crowds, from a seed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import shapely
from shapely import affinity

import femfg
from benchmarks.games import Rows
from femfg.case.formula import Formula

_NO_ESTIMATE = femfg.Solver(estimate_error=False)


@dataclass(frozen=True)
class Law:
    formula: str
    jam: float

    def speed(self, m: np.ndarray) -> np.ndarray:
        return np.maximum(Formula(self.formula, ["m"])({"m": np.maximum(m, 1e-9)}), 0)

    @property
    def capacity(self) -> float:
        m = np.linspace(0, 10, 20_001)
        return float((m * self.speed(m)).max())


WEIDMANN = Law("1.34*(1 - exp(-1.913*(1/m - 1/5.4)))", 5.4)


def random_law(random: np.random.Generator) -> Law:
    free, jam = random.uniform(0.9, 1.6), random.uniform(4, 7)
    laws = [
        Law(f"{free}*(1 - exp(-{random.uniform(1.2, 2.5)}*(1/m - 1/{jam})))", jam),
        Law(f"{free}*(1 - m/{jam})", jam),
        Law(f"{free}*max(1 - m/{jam}, 0)^{random.uniform(1, 2)}", jam),
        Law(f"min({free}, {random.uniform(0.25, 0.5)}*({jam}/m - 1))", jam),
        Law(f"{free}*exp(-(m/{jam / 2})^{random.uniform(1.5, 3)})", np.inf),
    ]
    return laws[random.integers(len(laws))]


def door(kind: str, ends: np.ndarray, **keys: str) -> femfg.Boundary:
    """The stretch of a straight wall between two points."""
    (x, y), (dx, dy) = ends.mean(axis=0), (ends[1] - ends[0]) / 2
    along, across = f"(x - {x})*{dx} + (y - {y})*{dy}", f"(x - {x})*{dy} - (y - {y})*{dx}"
    square = dx**2 + dy**2
    where = f"abs({along}) < {square} and abs({across}) < {1e-4 * square}"
    return femfg.Boundary(kind=kind, where=where, **keys)


def random_floor(random: np.random.Generator) -> shapely.Polygon:
    """A hall, an L, two rooms with a passage, or a hall with a pillar."""
    width, depth = random.uniform(8, 20), random.uniform(6, 12)
    hall, passage = shapely.box(0, 0, width, depth), random.uniform(0.8, 2)
    x, y = random.uniform(0.35, 0.6, 2) * (width, depth)
    wall = shapely.box(x, 0, x + random.choice([0.3, 1, 2]), depth)
    cuts = [
        shapely.Polygon(),
        shapely.box(x, y, width, depth),
        wall - shapely.box(0, y - passage / 2, width, y + passage / 2),
        shapely.box(x - 1, y - 0.7, x + 1, y + 0.7),
    ]
    angle = random.choice([0, random.uniform(0, 90)])
    return affinity.rotate(hall - cuts[random.integers(len(cuts))], angle, (0, 0))


def random_room(seed: int) -> tuple[femfg.Case, Law]:
    random = np.random.default_rng(seed)
    law, floor = random_law(random), random_floor(random)
    ring = shapely.get_coordinates(floor.exterior)
    walls = [wall for wall in np.stack([ring[:-1], ring[1:]], 1) if np.ptp(wall, axis=0).max() > 3]
    exits, fed = random.integers(1, 4), random.random() < 0.4
    doors, flow, inflow = [], 0.0, 0.0
    for number, (start, end) in enumerate(random.permutation(walls)[: exits + fed]):
        length, width = np.linalg.norm(end - start), random.uniform(0.6, 2)
        first = random.uniform(0.4, length - width - 0.4)
        ends = start + np.outer([first, first + width], end - start) / length
        if fed and not number:
            flux, until = random.uniform(0.2, 0.9) * law.capacity, random.uniform(10, 40)
            doors.append(door("entrance", ends, flux=f"{flux}*(t < {until})"))
            inflow = flux * width * until
        else:
            doors.append(door("exit", ends))
            flow += width * law.capacity
    (x, y), reach = floor.representative_point().coords[0], random.uniform(3, 15)
    density = random.uniform(0.3, 3)
    people = density * floor.intersection(shapely.Point(x, y).buffer(reach)).area + inflow
    game = femfg.Game(
        speed=law.formula, initial_density=f"{density}*((x - {x})^2 + (y - {y})^2 < {reach**2})",
        mass="as given", boundary=doors,
    )  # fmt: skip
    time = femfg.Time(
        horizon=random.uniform(0.6, 1.8) * (people / flow + 20), steps=random.integers(20, 60)
    )
    return femfg.Case(game, femfg.Space(polygon=floor, cell_size=random.uniform(0.5, 1)), time), law


def flows_over_capacity(solution: femfg.Solution, law: Law) -> np.ndarray:
    """For each exit, in each step."""
    summary = solution.summary
    widths = np.array([door["length"] for door in summary["doors"] if door["kind"] == "exit"])
    return np.diff(summary["outflow"]) / np.diff(solution.times) / widths[:, None] / law.capacity


def random_rooms(folder: Path) -> Rows:
    """100 of them, with default solver settings."""
    iterations, flows, seconds, failures = [], [], [], []
    for seed in range(100):
        case, law = random_room(seed)
        try:
            solution = femfg.solve(case.game, case.space, case.time, solver=_NO_ESTIMATE)
        except femfg.NotConvergedError as error:
            failures.append(f"{seed}: {error}")
            continue
        iterations.append(solution.summary["iterations"])
        seconds.append(solution.summary["seconds"])
        flows.append(flows_over_capacity(solution, law).max())
    yield {
        "converged": len(flows),
        "median iterations": float(np.median(iterations)),
        "most iterations": max(iterations),
        "median seconds": float(np.median(seconds)),
        "largest flow over capacity": f"{max(flows):.5f}",
        "failures": "; ".join(failures),
    }


BENCHMARKS = (random_rooms,)
