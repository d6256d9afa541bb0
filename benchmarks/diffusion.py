"""ε from Brownian tracks in a walled box, at intervals over two decades.

Each game has a value u that does not change in time, with b = |∇u|²/2 − εΔu and no coupling. So its
agents are simulated from a formula, by code that shares nothing with femfg.
"""

from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import Rows

EPS, _HORIZON, _SIZE, _DT = 0.2, 2.0, np.array([2.0, 1.0]), 1e-3
_STEPS = 8000


def _velocity(x: np.ndarray, has_exit: bool) -> np.ndarray:
    if has_exit:
        return np.pi / 4 * np.sin(np.pi * x / 4) * [1, 0]
    return 0.15 * np.pi * np.sin(np.pi * x) * np.cos(np.pi * x[:, ::-1])


def tracks(has_exit: bool, interval: float, noise: float, seed: int) -> femfg.Tracks:
    """Of as many agents as take about 8,000 steps, if none leaves."""
    random, count = np.random.default_rng(seed), round(_STEPS * interval / _HORIZON)
    ids, x, rows = np.arange(count), _SIZE * random.random((count, 2)), []
    for n in range(round(_HORIZON / _DT) + 1):
        if n % round(interval / _DT) == 0:
            seen = x + noise * random.normal(size=x.shape)
            rows.append(np.c_[ids, np.full(len(ids), n * _DT), seen])
        new = (
            x + _DT * _velocity(x, has_exit) + np.sqrt(2 * EPS * _DT) * random.normal(size=x.shape)
        )
        touched = np.exp(-(2 - x[:, 0]) * (2 - new[:, 0]).clip(0) / (EPS * _DT))
        stays = random.random(len(x)) >= has_exit * touched
        x, ids = (_SIZE - np.abs(_SIZE - np.abs(new)))[stays], ids[stays]
    table = np.concatenate(rows)
    return femfg.Tracks(table[:, 0], table[:, 1], table[:, 2:])


def fit(has_exit: bool, interval: float, noise: float = 0.0, seed: int = 0) -> femfg.Solution:
    """Of b and ε, which is guessed twice too large."""
    game = femfg.Game(
        parameters={"eps": femfg.Parameter(guess=2 * EPS)}, diffusion="eps", coupling=0,
        initial_density=1, mass=1,
        terminal_cost="cos(pi*x/4)" if has_exit else "0.15*cos(pi*x)*cos(pi*y)",
        boundary=[femfg.Boundary(kind="exit", where="x > 1.999")] * has_exit,
    )  # fmt: skip
    space = femfg.Space(cells=(12, 6), size=tuple(_SIZE), periodic=False, degree=2)
    data = femfg.Data(kind="tracks", values=tracks(has_exit, interval, noise, seed))
    return femfg.invert(game, space, femfg.Time(horizon=_HORIZON, steps=16), data)


def diffusion(_: Path, draws: int = 5) -> Rows:
    """ε = 0.2 from tracks in a box of 2 by 1. A miss is over 3 std and over 3 %."""
    for has_exit in (False, True):
        for interval, noise in (
            (0.005, 0),
            (0.05, 0),
            (0.2, 0),
            (0.5, 0),
            (0.005, 0.05),
            (0.05, 0.05),
        ):
            found = [fit(has_exit, interval, noise, seed).summary for seed in range(draws)]
            values, stds = np.transpose([list(s["parameters"]["eps"].values()) for s in found])
            blocks = [s["data"][0] for s in found]
            yield {
                "Room": "with an exit" if has_exit else "closed",
                "Interval": interval,
                "Noise": noise,
                "Mean ε": values.mean(),
                "Scatter": values.std(ddof=1),
                "Stated std": stds.mean(),
                "Misses": int((np.abs(values - EPS) > np.maximum(3 * stds, 0.03 * EPS)).sum()),
                "Noise found": np.mean([block["position_noise"] or 0.0 for block in blocks]),
                "Brownian": sum(block["likelihood"] == "brownian" for block in blocks),
                "Warnings about the tracks": sum(
                    "tracks" in w for s in found for w in s["warnings"]
                ),
            }


BENCHMARKS = [diffusion]
