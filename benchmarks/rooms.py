"""A congested crowd in a room, by code that shares nothing with femfg; and forecasts beside it.

The game has H = v²|p|²/(2(1 + k m)) and b = ½. It is solved by central finite volumes on a square
grid, with explicit steps. Its agents follow the Euler–Maruyama method.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates

import femfg
from benchmarks.fourier import fixed_point
from benchmarks.games import Rows

TRUTH, PEOPLE = {"v": 1.2, "k": 0.4}, 30
_EPS, _HORIZON, _SIZE, _H, _STEPS = 0.15, 14.0, np.array([4.0, 3.0]), 0.1, 1750
_START = "exp(-((x - 1)^2 + (y - 1.5)^2)/1.5)"


@dataclass(frozen=True)
class Room:
    #: The ranges of y of the doors in the wall x = 4.
    doors: tuple[tuple[float, float], ...]
    #: x from, x to, y from and y to.
    pillar: tuple[float, float, float, float] | None = None

    def case(self) -> tuple[femfg.Game, femfg.Space, femfg.Time]:
        """With wrong guesses."""
        ends = "".join(f"4 {y}, " for door in self.doors for y in door)
        hole = ", ({0} {2}, {1} {2}, {1} {3}, {0} {3}, {0} {2})".format(*self.pillar or (0,) * 4)
        near = ", ".join(f"sqrt((x - 4)^2 + (y - {y})^2)" for door in self.doors for y in door)
        space = femfg.Space(
            polygon=f"POLYGON ((0 0, 4 0, {ends}4 3, 0 3, 0 0){hole * bool(self.pillar)})",
            cell_size=f"min(0.08 + 0.4*min({near}), 0.45)",
            degree=2,
        )
        game = femfg.Game(
            parameters={
                "v": femfg.Parameter(guess=0.8, lower=0.2),
                "k": femfg.Parameter(guess=0.8, lower=0),
            },
            diffusion=_EPS, hamiltonian="v^2*p^2/(2*(1 + k*abs(m)))", coupling=0, obstacle=0.5,
            initial_density=_START, mass=PEOPLE, terminal_cost=0,
            boundary=[
                femfg.Boundary(kind="exit", where=f"x > 3.999 and {a} < y < {b}")
                for a, b in self.doors
            ],
        )  # fmt: skip
        return game, space, femfg.Time(horizon=_HORIZON, steps=40)


FIRST = Room(((0.5, 1.3),))
CHANGED = Room(((0.5, 1.3), (2.0, 2.6)), (2.6, 3.0, 1.2, 1.8))


class Crowd:
    def __init__(self, room: Room) -> None:
        self._room, self._dt = room, _HORIZON / _STEPS
        x, y = (np.indices((_SIZE / _H).round().astype(int)) + 0.5) * _H
        self._floor = ~self._in_pillar(x, y)
        self._open = self._at_door(y[0])
        start = self._floor * np.exp(-((x - 1) ** 2 + (y - 1.5) ** 2) / 1.5)
        self._start = start * PEOPLE / (start.sum() * _H**2)
        self._density = fixed_point(self._respond, np.zeros((_STEPS + 1, *x.shape)), 1e-5, 200)

    @property
    def egress(self) -> float:
        """The time by which 90 % have left."""
        left = 1 - self._density.sum(axis=(1, 2)) * _H**2 / PEOPLE
        return float(np.interp(0.9, left, self._dt * np.arange(_STEPS + 1)))

    def tracks(self, count: int, stride: int, seed: int) -> femfg.Tracks:
        random, value, rows = np.random.default_rng(seed), self._value(self._density), []
        cells = random.choice(self._start.size, count, p=self._start.ravel() / self._start.sum())
        x = (
            np.transpose(np.unravel_index(cells, self._start.shape)) + random.random((count, 2))
        ) * _H
        ids = np.arange(count)
        nearest = tuple(distance_transform_edt(~self._floor, return_indices=True)[1])
        for n in range(_STEPS):
            if n % stride == 0:
                rows.append(np.c_[ids, np.full(len(ids), n * self._dt), x])
            ease = map_coordinates(
                self._ease(self._density[n])[nearest], x.T / _H - 0.5, order=1, mode="nearest"
            )
            slopes = [
                map_coordinates(slope, (x / _H - shift).T, order=1, mode="nearest")
                for slope, shift in zip(self._slopes(value[n]), ([0, 0.5], [0.5, 0]), strict=True)
            ]
            kick = np.sqrt(2 * _EPS * self._dt) * random.normal(size=x.shape)
            new = x - self._dt * np.transpose(ease * slopes) + kick
            # A Brownian bridge may touch the door between two positions.
            touched = np.exp(-(4 - x[:, 0]) * (4 - new[:, 0]).clip(0) / (_EPS * self._dt))
            stays = ~(self._at_door(new[:, 1]) & (random.random(len(x)) < touched))
            new = _SIZE - np.abs(_SIZE - np.abs(new))
            x, ids = np.where(self._in_pillar(*new.T)[:, None], x, new)[stays], ids[stays]
        table = np.concatenate(rows)
        return femfg.Tracks(table[:, 0], table[:, 1], table[:, 2:])

    def _at_door(self, y: np.ndarray) -> np.ndarray:
        return np.any([(a < y) & (y < b) for a, b in self._room.doors], axis=0)

    def _in_pillar(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        a, b, c, d = self._room.pillar or (0,) * 4
        return (a < x) & (x < b) & (c < y) & (y < d)

    def _ease(self, m: np.ndarray) -> np.ndarray:
        return TRUTH["v"] ** 2 / (1 + TRUTH["k"] * np.abs(m))

    def _slopes(self, f: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the faces. They vanish on walls, and f itself on the doors."""
        across, along = np.zeros(np.add(f.shape, (1, 0))), np.zeros(np.add(f.shape, (0, 1)))
        across[1:-1] = np.diff(f, axis=0) * self._floor[1:] * self._floor[:-1] / _H
        along[:, 1:-1] = np.diff(f, axis=1) * self._floor[:, 1:] * self._floor[:, :-1] / _H
        across[-1] = -2 * f[-1] * self._open / _H
        return across, along

    def _value(self, density: np.ndarray) -> np.ndarray:
        u = np.zeros_like(density)
        for n in reversed(range(_STEPS)):
            a, b = self._slopes(u[n + 1])
            square = (a[1:] ** 2 + a[:-1] ** 2 + b[:, 1:] ** 2 + b[:, :-1] ** 2) / 2
            rate = 0.5 + _EPS * _divergence(a, b) - self._ease(density[n + 1]) * square / 2
            u[n] = u[n + 1] + self._dt * rate * self._floor
        return u

    def _respond(self, density: np.ndarray) -> np.ndarray:
        u, m = self._value(density), np.tile(self._start, (_STEPS + 1, 1, 1))
        for n in range(_STEPS):
            (a, b), (c, d), carried = (
                self._slopes(u[n]),
                self._slopes(m[n]),
                m[n] * self._ease(m[n]),
            )
            c, d = _EPS * c, _EPS * d
            c[1:-1] += a[1:-1] * (carried[1:] + carried[:-1]) / 2
            d[:, 1:-1] += b[:, 1:-1] * (carried[:, 1:] + carried[:, :-1]) / 2
            c[-1] += a[-1] * carried[-1] / 2  # The mean between the last centre and the door.
            m[n + 1] = m[n] + self._dt * _divergence(c, d)
        return m


def _divergence(across: np.ndarray, along: np.ndarray) -> np.ndarray:
    return (np.diff(across, axis=0) + np.diff(along, axis=1)) / _H


def changed_room(folder: Path, draws: int = 20) -> Rows:
    """Fit 200 agents with a view of one room, and forecast it with a second door and a pillar."""
    crowd, true, scores = Crowd(FIRST), Crowd(CHANGED).egress, []
    for seed in range(draws):
        data = femfg.Data(kind="tracks", values=crowd.tracks(200, 10, seed), view=True)
        found = femfg.invert(
            *FIRST.case(), data, inverse=femfg.Inverse(obstacle="given"),
            solver=femfg.Solver(tolerance=1e-5),
        )  # fmt: skip
        egress = femfg.forecast(found, *CHANGED.case(), seed=seed).summary["egress"]["90"]
        entries = [*((found.summary["parameters"][n], v) for n, v in TRUTH.items()), (egress, true)]
        scores.append([(entry["value"] - value, entry["std"]) for entry, value in entries])
    names = {**TRUTH, "time for 90 % to leave": true}
    for (name, value), (errors, stds) in zip(
        names.items(), np.transpose(scores, (1, 2, 0)), strict=True
    ):
        yield {
            "of": name,
            "true": value,
            "mean error": float(errors.mean()),
            "scatter": float(errors.std()),
            "stated std": float(stds.mean()),
            f"of {draws}, within 1.96 std": int((np.abs(errors) <= 1.96 * stds).sum()),
        }


BENCHMARKS = (changed_room,)
