"""The steady flow of walkers through a door, against the capacity of their law."""

from pathlib import Path

import numpy as np
import shapely
from shapely import affinity

import femfg
from benchmarks.games import Rows
from benchmarks.random_rooms import WEIDMANN, door


def through_a_door(angle: float, cell: float, inner: bool) -> dict[str, float]:
    """Of 1 m, in a room that is turned by `angle`. An `inner` one leads through a wall of 0.3 m."""

    def turned(shape: shapely.Geometry) -> shapely.Geometry:
        return affinity.rotate(shape, angle, (0, 0))

    floor, way_out = shapely.box(0, 0, 7, 6), shapely.LineString([(7, 2.3), (7, 3.3)])
    if inner:
        floor |= shapely.box(7, 2.3, 7.3, 3.3) | shapely.box(7.3, 0, 10, 6)
        way_out = shapely.LineString([(10, 0), (10, 6)])
    cosine, sine = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    game = femfg.Game(
        speed=WEIDMANN.formula, initial_density=f"x*{cosine} + y*{sine} < 6.9", mass=80,
        boundary=door("exit", shapely.get_coordinates(turned(way_out))),
    )  # fmt: skip
    space = femfg.Space(polygon=turned(floor), cell_size=cell)
    solution = femfg.solve(game, space, femfg.Time(horizon=48, steps=12))
    (left,), times = solution.summary["outflow"], solution.times
    points = np.random.default_rng(0).uniform(-12, 12, (20_000, 2))
    points = points[shapely.contains_xy(turned(floor), *points.T)]
    speeds = [np.linalg.norm(solution.sample("velocity", points, t), axis=1).max() for t in times]
    return {
        "flow over capacity": (left[-1] - left[6]) / (times[-1] - times[6]) / WEIDMANN.capacity,
        "density over jam": solution.summary["max_density"]["value"] / WEIDMANN.jam,
        "speed over free": float(max(speeds) / WEIDMANN.speed(np.zeros(1))[0]),
    }


def doors(folder: Path) -> Rows:
    """The range over the angles 0°, 17°, 30°, 45° and 71°."""
    for inner in (False, True):
        for cell in (1.5, 1.0, 0.5, 0.25):
            runs = [through_a_door(angle, cell, inner) for angle in (0, 17, 30, 45, 71)]
            columns = {key: [run[key] for run in runs] for key in runs[0]}
            ranges = {key: f"{min(x):.3f} to {max(x):.3f}" for key, x in columns.items()}
            yield {"door": "in an inner wall" if inner else "an exit", "cell m": cell} | ranges


BENCHMARKS = (doors,)
