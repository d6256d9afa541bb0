"""The unknowns of a calibration: parameters alone, with a b that the case gives."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.data.problem import Problem
from femfg.game.given_obstacle import given_obstacle, given_slope
from femfg.game.obstacle import Obstacle
from femfg.game.system import System
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel


class ParametersAlone(Unknowns):
    def __init__(self, system: System, problem: Problem, names: Sequence[str]) -> None:
        super().__init__(system, problem.case.inverse, names, system.scales.cost)
        self._system, self._problem = system, problem
        self._slope = partial(given_slope, problem, system)
        self._in_obstacle = [name for name in names if name in variables(system.game, "obstacle")]

    def vector(self, obstacle: Obstacle, parameters: dict[str, float]) -> Array:
        return super().vector(Obstacle(np.empty(self.shape)), parameters)

    def split(self, x: Array) -> tuple[Obstacle, dict[str, float]]:
        self._system.assign(parameters := super().split(x)[1])
        return given_obstacle(self._problem, self._system), parameters

    def change(self, obstacle: Obstacle, step: Array) -> tuple[Obstacle, dict[str, float]]:
        """At the parameters that the system has."""
        _, numbers = super().change(Obstacle(np.empty(self.shape)), step)
        parts = [numbers[name] * self._slope(name) for name in self._in_obstacle if numbers[name]]
        return obstacle.like(sum(parts, np.zeros_like(obstacle.rows))), numbers

    def gradient(self, obstacle: Obstacle, rows: Array, parameters: dict[str, float]) -> Array:
        for name in self._in_obstacle:
            parameters[name] += parallel.dot(self.comm, rows, self._slope(name))
        return super().gradient(obstacle, np.empty(self.shape), parameters)

    def rms(self, x: Array) -> float:
        return float(np.linalg.norm(self.numbers(x)))

    def size(self, obstacle: Obstacle) -> float:
        return self.scale
