"""People as discs at a gate, by code that shares nothing with femfg; and forecasts beside them.

It is the collision-free speed model of Tordeux, Chraibi and Seyfried. Each walks towards the gate,
is turned aside by those who are near, and keeps a time gap to the one in front.
`python -m benchmarks.bodies FILE` writes the tracks of the example `gates`.
"""

import sys
from pathlib import Path

import numpy as np
import shapely

import femfg
from benchmarks.games import Rows, example, invert

_PEOPLE, _DIAMETER, _FREE, _GAP = 176, 0.3, 1.1, 0.7
#: The strength and the range of the turn away from a person, and from a wall.
_AVOID, _WALLS = (5.0, 0.1), (5.0, 0.02)
_DT, _FRAME = 0.05, 10


def _floor(half: float) -> shapely.Polygon:
    return shapely.box(-3.5, -14, 3.5, 0) | shapely.box(-half, 0, half, 6)


def simulate(width: float, seed: int = 0) -> femfg.Tracks:
    """Until each is 4 m into the gate. Points are complex numbers."""
    random, half = np.random.default_rng(seed), width / 2
    rows, columns = np.divmod(np.arange(_PEOPLE), 11)
    z = (columns + 0.5) * 7 / 11 - 3.5 - 1j * (4 + (rows + 0.5) * 9.67 / 16)
    z += 0.12 * random.uniform(-1, 1, (_PEOPLE, 2)) @ [1, 1j]
    ids, walls, seen = np.arange(1, _PEOPLE + 1), _floor(half).exterior, []
    for step in range(round(300 / _DT)):
        if step % _FRAME == 0:
            seen.append(np.c_[ids, np.full(len(ids), step * _DT), z.real, z.imag])
        aim = z.real.clip(0.2 - half, half - 0.2) + 1j * np.maximum(z.imag + 0.2, 0.2) - z
        apart = z[:, None] - z + 100 * np.eye(len(z))
        lines = shapely.shortest_line(shapely.points(z.real, z.imag), walls)
        off = -np.diff(shapely.get_coordinates(lines).reshape(-1, 2, 2) @ [1, 1j])[:, 0]
        way = aim / abs(aim) + _push(apart, _DIAMETER, *_AVOID).sum(axis=1)
        way += _push(off, _DIAMETER / 2, *_WALLS)
        way /= abs(way)
        others = -apart / way[:, None]
        ahead = np.where((others.real > 0) & (abs(others.imag) < _DIAMETER), abs(others), np.inf)
        z = z + _DT * way * ((ahead.min(axis=1) - _DIAMETER) / _GAP).clip(0, _FREE)
        if not len(z := z[inside := z.imag < 4]):
            break
        ids = ids[inside]
    table = np.concatenate(seen)
    table = table[np.argsort(table[:, 0], kind="stable")]
    return femfg.Tracks(table[:, 0].astype(int), table[:, 1], table[:, 2:])


def _push(apart: np.ndarray, contact: float, strength: float, reach: float) -> np.ndarray:
    return strength * np.exp((contact - abs(apart)) / reach) * apart / abs(apart)


def time_to_leave(tracks: femfg.Tracks) -> float:
    """For nine in ten."""
    last = tracks.times[np.r_[np.diff(tracks.ids) != 0, True]]
    return float(np.quantile(last, 0.9)) + _FRAME * _DT / 2


def simulated_gates(folder: Path) -> Rows:
    """The time for 90 % to leave, after the fit of the example to the gate of 1.4 m."""
    found, case = invert(example("gates")), example("gates")
    for width in (1.0, 1.4, 1.8, 2.2):
        space = case.space.replace(polygon=case.space.polygon.replace("0.7 ", f"{width / 2} "))
        time = case.time.replace(horizon=140 / width)
        solved = femfg.forecast(found, case.game, space, time, solver=case.solver, draws=0)
        yield {
            "width m": width,
            "discs s": time_to_leave(simulate(width)),
            "forecast s": solved.summary["egress"]["90"]["value"],
        }


BENCHMARKS = (simulated_gates,)

if __name__ == "__main__":
    tracks = simulate(1.4)
    filmed = (abs(tracks.points[:, 0]) < 2.4) & (tracks.points[:, 1] > -2.6)
    np.savetxt(
        sys.argv[1], np.c_[tracks.ids, tracks.times, tracks.points][filmed], "%d,%g,%.3f,%.3f",
        header="# Simulated as discs with a time gap, and not measured.\nid,t,x,y", comments="",
    )  # fmt: skip
