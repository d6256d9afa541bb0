"""The whole game: the `System` of each population, coupled through their densities.

A field of the game has the nodes of each population side by side, along its last axis. With one
population, it is that population's own.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.parameters import Values
from femfg.case.populations import EVERYBODY
from femfg.data.problem import Problem
from femfg.errors import named
from femfg.fem.calculus import Calculus
from femfg.fem.given import OverStages
from femfg.fem.linear.step_loop import Work
from femfg.fem.time_grid import TimeGrid, Trajectory
from femfg.game.fields import Fields
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import Impulses, Policy
from femfg.game.system import System
from femfg.runtime import parallel

_SMALL = 0.02


class CoupledSystem:
    """An *iterate* is a policy as one array: the stages of w, and below them, if some H depends on
    a density, those of the crowd in the unit of w.
    """

    def __init__(self, problem: Problem, calculus: Calculus, grid: TimeGrid) -> None:
        self.calculus, self.space, self.grid = calculus, calculus.space, grid
        self.comm, self.game, self.work = calculus.comm, problem.case.game, Work()
        self.populations: list[System] = []
        for name, own in problem.populations().items():
            with named(name and f"populations.{name}"):
                self.populations.append(System(own, calculus, grid, self.work))
        first, size = self.populations[0], self.space.size
        #: The nodes of each population.
        self.parts = [slice(p * size, (p + 1) * size) for p in range(len(self.populations))]
        self._numbers = {f"m_{own.game.name}": p for p, own in enumerate(self.populations)}
        #: The parameters, which all have in common.
        self.coefficients = first.coefficients
        self.congested = any(system.congested for system in self.populations)
        self.scales = replace(
            first.scales, mass=sum(system.scales.mass for system in self.populations)
        )
        self._initial = self.join([system.initial.field for system in self.populations])
        #: Whether any population feels another.
        self.interacting = any(system.others.names for system in self.populations)

    def __iter__(self) -> Iterator[tuple[System, slice]]:
        return zip(self.populations, self.parts, strict=True)

    def diffusion(self, parameters: Values) -> float:
        """The least."""
        return min(system.coefficients.at(parameters).diffusion for system in self.populations)

    @property
    def viscosity(self) -> float:
        """An ε that is small beside the one that upwinding adds by itself, |q|h/2."""
        speed = max(system.speed for system in self.populations)
        return _SMALL * speed * self.calculus.spacing if self.calculus.lumped else 0.0

    @property
    def diffusions(self) -> list[float | str]:
        """As the case states them."""
        return [system.game.diffusion for system in self.populations]

    @property
    def has_exit(self) -> bool:
        return any(system.doors.exits for system in self.populations)

    def owner(self, block: Data) -> int:
        """The number of the population that a block of data is about; the first if of all."""
        return self._numbers.get(f"m_{block.population}", 0)

    @staticmethod
    def join(parts: Sequence[Array]) -> Array:
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)

    def apart(self, field: Array) -> Array:
        """With an axis for the populations before that of the nodes."""
        return field.reshape(*field.shape[:-1], len(self.parts), self.space.size)

    def zeros(self) -> Array:
        return np.zeros(len(self._initial))

    def blank(self) -> Array:
        """Stage values, all zero."""
        return np.zeros((len(self.grid), len(self._initial)))

    def trajectory(self, stages: Array, start: Array, backward: bool) -> Trajectory:
        return self.populations[0].trajectory(stages, start, backward)

    def split(self, fields: Fields) -> list[Fields]:
        """Those of each population. They share their memory with the whole."""
        return [
            Fields(
                fields.obstacle.of(number), fields.value.of(part), fields.density.of(part),
                fields.parameters, fields.raised, others,
            )
            for number, (part, others) in enumerate(
                zip(self.parts, self.others(fields.density), strict=True)
            )
        ]  # fmt: skip

    # What each population sees of the others.

    def seen(self, density: Array) -> list[dict[str, Array]]:
        """For each population, the densities of the others that it feels."""
        summed = any(EVERYBODY in system.others.names for system in self.populations)
        total = self.apart(density).sum(axis=-2) if summed else 0.0
        return [
            {
                name: total - density[..., part]
                if name == EVERYBODY
                else density[..., self.parts[self._numbers[name]]]
                for name in system.others.names
            }
            for system, part in self
        ]

    def unseen(self, duals: Sequence[Mapping[str, Array]], shape: tuple[int, ...]) -> Array:
        """The transpose of `seen`, in an array of this shape."""
        result, everybody = np.zeros(shape), np.zeros((*shape[:-1], self.space.size))
        for part, own in zip(self.parts, duals, strict=True):
            for name, dual in own.items():
                if name == EVERYBODY:
                    everybody += dual
                    result[..., part] -= dual
                else:
                    result[..., self.parts[self._numbers[name]]] += dual
        self.apart(result)[...] += everybody[..., None, :]
        return result

    def meant_by(self, name: str, number: int) -> list[int]:
        """The populations whose densities a population knows by this name."""
        if name == EVERYBODY:
            return [other for other in range(len(self.parts)) if other != number]
        return [number if name == "m" else self._numbers[name]]

    def others(self, density: Trajectory) -> list[dict[str, OverStages]]:
        """`seen`, over time."""
        return [
            {n: OverStages(replace(density, stages=stages[n], start=start[n])) for n in stages}
            for stages, start in zip(
                self.seen(density.stages), self.seen(density.start), strict=True
            )
        ]

    # Policies.

    def at_rest(self) -> Array:
        """The iterate of q = 0."""
        return self.iterate(blank := self.blank(), np.broadcast_to(self._initial, blank.shape))

    def is_moving(self, iterate: Array) -> bool:
        """Whether it is any other than that."""
        return parallel.anywhere(self.comm, self.policy(iterate).w)

    def admissible(self, density: Array) -> Array:
        """A guess, without the negative values that an upwinded solution cannot have."""
        return density.clip(0) if self.calculus.lumped else density

    def iterate(self, value: Array, density: Array) -> Array:
        """The best response to stages of u and m."""
        if not self.congested:
            return value
        return np.vstack([value, self.scales.value / self.scales.density * density])

    def policy(self, iterate: Array) -> Policy:
        if not self.congested:
            return Policy(iterate, iterate)
        w, crowd = np.split(iterate, 2)
        return Policy(w, self.scales.density / self.scales.value * crowd)

    def policy_distance(self, one: Array, other: Array, parameters: Values) -> float:
        """The maximum over t of ‖q − q′‖ in L², for two iterates."""
        first, second, local = self.policy(one), self.policy(other), np.zeros(len(self.grid))
        seen = (self.others(self.density(policy.crowd)) for policy in (first, second))
        for (system, part), now, earlier in zip(self, *seen, strict=True):
            point = system.coefficients.at(parameters, others=now, earlier=earlier)
            local += system.policy_distances(first.of(part), second.of(part), point)
        return float(np.sqrt(np.max(parallel.total(self.comm, local))))

    # Fields and sources.

    def density(self, stages: Array) -> Trajectory:
        return self.trajectory(stages, self._initial, backward=False)

    def fields(
        self, obstacle: Obstacle, parameters: Values, u: Array, m: Array,
        raised: float | None = None,
    ) -> Fields:  # fmt: skip
        """From any stages, which are given their values on the exits in place."""
        for system, part in self:
            system.constrain_density(m[:, part])
        density = self.density(m)
        ends = [
            system.constrain_value(
                u[:, part], density.of(part), system.coefficients.at(parameters, raised, others)
            )
            for (system, part), others in zip(self, self.others(density), strict=True)
        ]
        value = self.trajectory(u, self.join(ends), backward=True)
        return Fields(obstacle, value, density, parameters, raised)

    def load(self, obstacle: Obstacle) -> Array:
        """M b at each step, or one row for all of them."""
        return self.join(
            [
                system.obstacle_source(obstacle.of(number))(slice(None))
                for number, system in enumerate(self.populations)
            ]
        )

    def load_transposed(self, obstacle: Obstacle, multiplier: Array) -> Array:
        """M ∫ λ dt for each row of b: the gradient from a multiplier λ of the HJB equation."""
        weights = obstacle.shares(self.grid.stage_times).T * self.grid.dt
        own = self.apart(weights @ multiplier).swapaxes(0, 1)
        rows = np.concatenate(own) if obstacle.count > 1 else own.sum(axis=0)
        return np.array([self.calculus.mass(row) for row in rows])


def of_part(impulses: Impulses, part: slice) -> Impulses:
    return {node: dual[part] for node, dual in impulses.items()}
