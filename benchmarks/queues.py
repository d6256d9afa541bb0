"""Queues at a gate under the usual speed laws, with default solver settings.

With H = f(m)² p²/2 and b = ½, people walk at the speed f(m). The steady flow through a gate is then
its width times the law's capacity, the largest m f(m).
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import femfg
from benchmarks.games import Rows, example


@dataclass(frozen=True)
class Law:
    formula: str
    speed: Callable[[np.ndarray], np.ndarray]

    @property
    def capacity(self) -> float:
        m = np.linspace(0.01, 8, 800)
        return float((m * self.speed(m)).max())


LAWS = {
    "Greenshields": Law("max(1.2*(1 - m/8), 0.02)", lambda m: 1.2 * (1 - m / 8)),
    "Weidmann": Law(
        "max(1.34*(1 - exp(-1.913*(1/max(m, 0.01) - 1/5.4))), 0.02)",
        lambda m: 1.34 * (1 - np.exp(-1.913 * (1 / m - 1 / 5.4))),
    ),
    "exponential": Law(
        "1.2*exp(-(m/4.5)^2) + 0.02", lambda m: 1.2 * np.exp(-((m / 4.5) ** 2)) + 0.02
    ),
}


@dataclass(frozen=True)
class Gate:
    space: femfg.Space
    width: float
    #: The y of the exit.
    end: float
    people: int
    start: str

    def empty(self, law: Law, steps: int = 60, **solver: object) -> femfg.Solution:
        game = femfg.Game(
            diffusion=0.02, hamiltonian=f"({law.formula})^2 * p^2/2", coupling=0, obstacle=0.5,
            initial_density=self.start, mass=self.people,
            terminal_cost=f"0.5*sqrt(x^2 + (y - {self.end})^2)",
            boundary=[femfg.Boundary(kind="exit", where=f"y < {self.end + 0.01}")],
        )  # fmt: skip
        horizon = 1.2 * self.people / (self.width * law.capacity) + 10
        time = femfg.Time(horizon=round(horizon), steps=steps, scheme="euler")
        return femfg.solve(game, self.space, time, solver=femfg.Solver(**solver))

    def flow_over_capacity(self, law: Law, solved: femfg.Solution) -> float:
        """While the middle two fifths of the crowd leave."""
        left = 1 - np.array(solved.summary["population"]) / self.people
        first, last = np.interp([0.3, 0.7], left, solved.times)
        return 0.4 * self.people / (last - first) / (self.width * law.capacity)


def gates() -> dict[str, Gate]:
    narrow = example("bottleneck").space
    finer = narrow.replace(cell_size="min(0.07 + 0.1*sqrt(x^2 + max(y, 0)^2), 0.35)")
    wide = narrow.replace(
        polygon="POLYGON ((-0.7 -4, 0.7 -4, 0.7 0, 3.5 0, 3.5 12, -3.5 12, -3.5 0, -0.7 0, "
        "-0.7 -4))",
        cell_size="min(0.2 + 0.08*sqrt(x^2 + max(y, 0)^2), 0.6)",
    )
    return {
        "1.4 m wide, 4 m long": Gate(wide, 1.4, -4.0, 176, "y > 2"),
        "the bottleneck's, 0.5 m by 1 m": Gate(narrow, 0.5, -1.1, 75, "1 < y < 6"),
        "the same, with cells of 7 cm": Gate(finer, 0.5, -1.1, 75, "1 < y < 6"),
    }


def queues(folder: Path) -> Rows:
    """ε = 0.02, upwinding, 60 steps."""
    for name, gate in gates().items():
        for label, law in LAWS.items():
            solved = gate.empty(law)
            yield {
                "gate": name,
                "law": label,
                **{key: solved.summary[key] for key in ("dofs", "iterations", "seconds")},
                "flow over capacity": gate.flow_over_capacity(law, solved),
            }


BENCHMARKS = (queues,)
