"""The games that the benchmarks measure."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import femfg

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "tests" / "data" / "reference"

#: What a benchmark yields: the rows of its table.
type Rows = Iterator[dict[str, Any]]


def example(name: str, *overrides: str) -> femfg.Case:
    return femfg.read_case(Path(femfg.__file__).parent / "examples" / name / "case.toml", overrides)


def reference(name: str, *overrides: str) -> femfg.Case:
    """A case with independent data, as its file stands, and the true obstacle for scoring."""
    truth = f"game.obstacle={example(name).game.obstacle}"
    return femfg.read_case(REFERENCE / name / "case.toml", [truth, *overrides])


def table(name: str, field: str) -> tuple[np.ndarray, np.ndarray]:
    rows = np.loadtxt(REFERENCE / name / f"{field}.csv", delimiter=",", skiprows=1)
    return rows[:, :-1], rows[:, -1]


def noisy(
    points: np.ndarray, values: np.ndarray, level: float, seed: int = 0, **keys: object
) -> femfg.Data:
    """Readings of u with Gaussian noise, which they state unless `keys` say otherwise."""
    draws = np.random.default_rng(seed).standard_normal(len(values))
    samples = femfg.Samples(points, values + level * np.sqrt(np.mean(values**2)) * draws)
    return femfg.Data(**{"kind": "value", "noise": level} | keys, values=samples)


def solve(case: femfg.Case) -> femfg.Solution:
    return femfg.solve(case.game, case.space, case.time, solver=case.solver, output=case.output)


def invert(case: femfg.Case, data: object = None, **inverse: object) -> femfg.Solution:
    return femfg.invert(
        case.game, case.space, case.time, data or case.data,
        inverse=case.inverse.replace(**inverse), solver=case.solver, output=case.output,
    )  # fmt: skip


def random_game(seed: int) -> tuple[femfg.Game, femfg.Space, femfg.Time]:
    """A smooth monotone game in 1D, with ε from 0.02 to 1 and T from 0.1 to 10."""
    random = np.random.default_rng(seed)
    diffusion, horizon = 0.02 * 50 ** random.random(), 0.1 * 100 ** random.random()

    def waves(size: float) -> str:
        return " + ".join(
            f"{size * random.normal() / k:.3f}*sin({2 * k}*pi*x + {random.uniform(0, 6.28):.3f})"
            for k in (1, 2, 3)
        )

    game = femfg.Game(
        diffusion=diffusion,
        coupling=str(random.choice(["m", "m^2", "0.5*m^2+m", "2*m", "m^3/3"])),
        initial_density=f"exp({waves(0.7)})",
        terminal_cost=waves(0.5),
        obstacle=waves(1.0),
    )
    return game, femfg.Space(cells=50), femfg.Time(horizon=horizon, steps=60)


def measured_file(folder: Path, name: str) -> Path:
    """A file of the archive, anywhere below this folder."""
    if (file := next(folder.rglob(name), None)) is None:
        raise SystemExit(f"{folder} has no file {name}.")
    return file
