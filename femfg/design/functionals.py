"""What a design may minimise, with its partial derivatives by the fields of the game."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import replace
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.time_grid import TimeGrid
from femfg.game.costs import head_counts
from femfg.game.coupled import CoupledSystem
from femfg.game.endpoints import ARRIVAL, FINAL_TOLL
from femfg.game.fields import Fields, Sensitivity
from femfg.game.linearization import Linearization
from femfg.game.parameters import derivative
from femfg.game.surroundings import own_key
from femfg.game.system import TOLL
from femfg.inverse.misfit import Misfit
from femfg.runtime import parallel


class Functional(ABC):
    @abstractmethod
    def __call__(self, fields: Fields) -> float: ...

    @abstractmethod
    def sensitivity(self, linear: Linearization) -> Sensitivity: ...


class NegativeLogLikelihood(Functional):
    """Up to a constant that no unknown changes."""

    def __init__(self, misfit: Misfit) -> None:
        self._misfit = misfit

    def __call__(self, fields: Fields) -> float:
        return float(self._misfit.at(fields).value)

    def sensitivity(self, linear: Linearization) -> Sensitivity:
        return self._misfit.at(linear.fields).sensitivity(coupled=True)


class Total(Functional):
    """An aggregate, integrated over time."""

    def __init__(self, system: CoupledSystem, name: str) -> None:
        self._system, self._name = system, name
        self._weights = np.outer(system.grid.dt, system.space.zeros() + 1 / system.space.dofs)

    def __call__(self, fields: Fields) -> float:
        return parallel.dot(self._system.comm, self._weights, fields.density.aggregates[self._name])

    def sensitivity(self, linear: Linearization) -> Sensitivity:
        found = Sensitivity(np.zeros_like(linear.fields.obstacle.rows), complete=True)
        found.aggregates[self._name] = self._weights
        return found


class MeanCost(Functional):
    """That of `costs.py`: u over those who start and who come in, or λ.

    The planner's tolls and the cost that enforces a final density are a part of u but no cost, so
    what the crowd pays for them is taken off.
    """

    def __init__(self, system: CoupledSystem) -> None:
        self._system = system

    def __call__(self, fields: Fields) -> float:
        return (self._paid(fields) + self._ergodic(fields)) / self._agents(fields)

    def sensitivity(self, linear: Linearization) -> Sensitivity:
        system, fields, grid = self._system, linear.fields, self._system.grid
        mean, agents, m = self(fields), self._agents(fields), fields.density
        found = Sensitivity(np.zeros_like(fields.obstacle.rows), complete=True)
        inflow, shares = self._inflow(fields.parameters), self._shares(fields) / agents
        found.value = _at_nodes(grid, inflow / agents, backward=True)
        found.value[0] += shares * self._mass(m.start)
        of_stages = system.blank()
        for key, part, weights in self._charges(fields):
            steps = slice(-len(weights), None)
            found.aggregates[key] -= weights * self._mass(m.stages[steps, part]) / agents
            of_stages[steps, part] -= weights * self._mass(m.aggregates[key]) / agents
        found.density = _at_nodes(grid, of_stages, backward=False)
        found.density[0] += shares * self._mass(fields.value[0]) - mean / agents * system.weights
        if any(ergodic := [own.ergodic for own in system.populations]):
            found.ergodic = np.repeat(ergodic, system.space.size) * m.stages / agents
        of_inflow = grid.dt[:, None] * (fields.value.stages - mean * (not grid.stationary)) / agents
        for name in system.coefficients.fields:
            found.parameters[name] += linear.newcomers(name).transpose(0.0, of_inflow)

        def excess(parameters: Values) -> Array:
            moved = replace(fields, parameters=parameters)
            return np.array(self._paid(moved) - mean * self._agents(moved)) / agents

        for name in system.coefficients.entries:
            found.parameters[name] += derivative(system, fields.parameters, name, excess)
        return found

    def _paid(self, fields: Fields) -> float:
        u, m = fields.value, fields.density
        local = float(self._shares(fields) * self._mass(m.start) @ u[0])
        local += float(np.vdot(self._inflow(fields.parameters), u.stages))
        for key, part, weights in self._charges(fields):
            paying = m.stages[-len(weights) :, part]
            local -= float(np.vdot(weights * paying, self._mass(m.aggregates[key])))
        return float(parallel.total(self._system.comm, local))

    def _ergodic(self, fields: Fields) -> float:
        each = zip(self._system.populations, self._system.split(fields), strict=True)
        return sum(own.ergodic_cost(at) for own, at in each if own.ergodic)

    def _agents(self, fields: Fields) -> float:
        return float(head_counts(self._system, fields.density, fields.parameters).sum())

    def _shares(self, fields: Fields) -> Array:
        """Of u(·, 0), at each node. In a stationary game, ρu is paid in each unit of time."""
        system = self._system
        rates = [
            point.discount if system.grid.stationary else 1.0 for point in system.points(fields)
        ]
        return np.repeat(rates, system.space.size)

    def _inflow(self, parameters: Values) -> Array:
        """Those who come in during each step."""
        rows = self._system.blank()
        for own, part in self._system:
            if inflow := own.inflow(parameters):
                rows[:, part] = own.grid.dt[:, None] * inflow(slice(None))
        return rows

    def _charges(self, fields: Fields) -> list[tuple[str, slice, Array]]:
        """Each aggregate that is no cost, who pays it, and the discounted weights of its rows."""
        system, grid, found = self._system, self._system.grid, []
        for (own, part), point in zip(system, system.points(fields), strict=True):
            rate = point.discount * (not grid.stationary)
            left = np.cumprod(np.r_[1, 1 - rate * grid.dt / (1 + rate * grid.tau)])
            running = grid.dt * left[:-1] / (1 + rate * grid.tau)
            for kind, weights in ((TOLL, running), (FINAL_TOLL, left[-1:]), (ARRIVAL, left[-1:])):
                if (key := own_key(kind, own.game)) in system.aggregates.definitions:
                    found.append((key, part, weights[:, None]))
        return found

    def _mass(self, fields: Array) -> Array:
        """M times each population's part of them."""
        space, matrix = self._system.space, self._system.calculus.local_mass
        count = self._system.comm.allreduce(fields.shape[-1]) // space.dofs
        return np.concatenate([space.product(matrix, x) for x in np.split(fields, count, -1)], -1)


def _at_nodes(grid: TimeGrid, duals: Array, backward: bool) -> dict[int, Any]:
    """Those of stages. A stage lies a share θ of the way through its step."""
    found: dict[int, Any] = defaultdict(float)
    for step, (dual, theta) in enumerate(zip(duals, grid.theta, strict=True)):
        start, end = (step + 1, step) if backward else (step, step + 1)
        found[0 if grid.stationary else end] += theta * dual
        found[0 if grid.stationary else start] += (1 - theta) * dual
    return found
