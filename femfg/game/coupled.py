"""The whole game: the `System` of each population, coupled through their densities.

A field of the game has the nodes of each population side by side, along its last axis. With one
population, it is that population's own.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from femfg.arrays import Array, Mask
from femfg.case.data import Data
from femfg.case.game import sees_density, unknowns, variables
from femfg.case.parameters import Values
from femfg.case.populations import EVERYBODY
from femfg.data.problem import Problem
from femfg.errors import named
from femfg.fem.calculus import Calculus
from femfg.fem.given import OverStages
from femfg.fem.gradient import NodalGradient
from femfg.fem.linear.step_loop import Work
from femfg.fem.time_grid import TimeGrid, Trajectory
from femfg.game.aggregates.table import Aggregates
from femfg.game.coefficients import Point
from femfg.game.fields import Fields, MeanField
from femfg.game.obstacle import Obstacle
from femfg.game.sweeps import Impulses, Policy, step_blocks
from femfg.game.system import System
from femfg.runtime import parallel
from femfg.runtime.helpers import Helpers, Recipe

if TYPE_CHECKING:
    from femfg.game.steppers import Steppers

_SMALL = 0.02


@dataclass(frozen=True, eq=False)
class Group:
    """Populations that exchange agents, or one that exchanges none."""

    lead: System
    nodes: Mask
    mass: float


@dataclass(frozen=True)
class Start:
    """Stages from which the iteration begins."""

    value: Array | None
    density: Array | None
    aggregates: Mapping[str, Array] = field(default_factory=dict)
    #: Whether they are the solution of some game.
    solved: bool = False


class CoupledSystem:
    """An *iterate* is a policy as one array. It has the stages of w; then those of the crowd, if
    the generator depends on a density; and then the aggregates that are kept. All have the unit of
    w.
    """

    def __init__(self, problem: Problem, calculus: Calculus, grid: TimeGrid) -> None:
        game, stated = problem.case.game, problem.populations()
        self.planning = any(own.case.game.final_density is not None for own in stated.values())
        if (
            game.aggregates or game.cooperative or self.planning
        ):  # The last stage of m is then m(T).
            grid = replace(grid, theta=np.r_[grid.theta[:-1], 1.0])
        if variables(game, "initial_density") & unknowns(game).keys():  # It loads one step alone.
            grid = replace(grid, theta=np.r_[1.0, grid.theta[1:]])
        self.calculus, self.space, self.grid = calculus, calculus.space, grid
        self.comm, self.game, self.work = calculus.comm, game, Work()
        self.populations: list[System] = []
        for name, part in stated.items():
            with named(name and f"populations.{name}"):
                self.populations.append(System(part, calculus, grid, self.work))
        each, size = self.populations, self.space.size
        #: The nodes of each population, and the blocks of steps that are worked on at once.
        self.parts = [slice(p * size, (p + 1) * size) for p in range(len(each))]
        self.blocks, self.weights = (
            step_blocks(self.space, grid),
            np.tile(calculus.weights, len(each)),
        )
        self._numbers = {f"m_{own.game.name}": p for p, own in enumerate(each)}
        #: The parameters, which all have in common.
        self.coefficients = each[0].coefficients
        self.congested, self.switching = (
            any(own.congested for own in each),
            any(own.switches for own in each),
        )
        self.crowded_rates = any(sees_density(own.game, "switch") for own in each)
        #: Whether an iterate has the crowd.
        self.holds_crowd = self.congested or self.crowded_rates
        self.groups = [
            Group(
                lead, np.repeat([own.game.name in lead.game.group for own in each], size),
                sum(own.initial.mass for own in each if own.game.name in lead.game.group),
            )
            for lead in each
            if lead.game.name == lead.game.group[0]
        ]  # fmt: skip
        self.scales = replace(
            each[0].scales, mass=sum(own.scales.mass for own in each if own.is_peopled) or 1.0
        )
        self._initial = self.join([own.initial.field for own in each])
        #: Whether any population feels another.
        self.interacting = any(own.others.densities() for own in each)
        self.aggregates = Aggregates(each, self.parts, self.seen, self.meant_by, problem.watched)
        for own in each:
            with named(own.game.name and f"populations.{own.game.name}"):
                own.check()
        #: Gives the case's start, if it has one.
        self.start: Callable[[], Start] | None = None
        #: The ranks that take tasks on it, and how they build its `Equations`.
        self.helpers = Helpers()
        self.recipe: Recipe
        #: Those of policy iteration, once it has made them.
        self.steppers: Steppers | None = None

    def __iter__(self) -> Iterator[tuple[System, slice]]:
        return zip(self.populations, self.parts, strict=True)

    def begin_at(self, start: Callable[[], Start]) -> None:
        """It is read when it is first needed."""
        self.start = cache(start)
        for own, part in (pair for pair in self if pair[0].forms.hamiltonian.one_sided):
            value = self.start().value
            assert value is not None
            own.forms.hamiltonian.keep_inside(NodalGradient(self.space)(value[:1, part]))

    def diffusion(self, parameters: Values) -> float:
        """The least."""
        return min(system.coefficients.at(parameters).diffusion for system in self.populations)

    @property
    def viscosity(self) -> float:
        """An ε that is small beside the one that upwinding adds by itself, |q|h/2; or without
        upwinding, beside the mean of an ε that vanishes somewhere.
        """
        speed = max(system.speed for system in self.populations)
        if self.calculus.lumped:
            return _SMALL * speed * self.calculus.spacing
        return max(
            _SMALL * min(own.diffusion for own in self.populations) - self.diffusion({}), 0.0
        )

    @property
    def diffusions(self) -> list[float | str]:
        """As the case states them."""
        return [system.game.diffusion for system in self.populations]

    @property
    def one_sided(self) -> bool:
        return any(own.forms.hamiltonian.one_sided for own in self.populations)

    @property
    def has_markets(self) -> bool:
        return any(own.implicit for own in self.aggregates.felt)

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

    @property
    def initial_stages(self) -> Array:
        """Those of a crowd that stays as it starts."""
        return np.broadcast_to(self._initial, (len(self.grid), len(self._initial)))

    def zeros(self) -> Array:
        return np.zeros(len(self._initial))

    def blank(self) -> Array:
        """Stage values, all zero."""
        return np.zeros((len(self.grid), len(self._initial)))

    def trajectory(self, stages: Array, start: Array, backward: bool) -> Trajectory:
        return self.populations[0].trajectory(stages, start, backward)

    def points(self, fields: Fields) -> list[Point]:
        return list(map(System.point, self.populations, self.split(fields)))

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
        summed = any(EVERYBODY in system.others.densities() for system in self.populations)
        total = self.apart(density).sum(axis=-2) if summed else 0.0
        return [
            {
                name: total - density[..., part]
                if name == EVERYBODY
                else density[..., self.parts[self._numbers[name]]]
                for name in system.others.densities()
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

    def others(self, density: MeanField) -> list[dict[str, OverStages]]:
        """`seen` over time, with the aggregates."""
        return [
            {n: OverStages(replace(density, stages=stages[n], start=start[n])) for n in stages}
            | density.readers
            for stages, start in zip(
                self.seen(density.stages), self.seen(density.start), strict=True
            )
        ]

    # Switching.

    def switched(self, m: Array, crowd: Array, points: Sequence[Point], times: Array) -> Array:
        """Those who join each population less those who leave it, at the rates of a `crowd`."""
        net = np.zeros(m.shape)
        for (own, part), point in zip(self, points, strict=True):
            for switch in own.switches:
                flow = switch.load.kernel.vector(
                    m[:, part], crowd[:, part], given=point, times=times
                )
                net[:, part] -= flow
                net[:, self.parts[switch.target]] += flow
        return net

    def prospects(self, u: Array, m: Array, points: Sequence[Point], times: Array) -> Array:
        """Σ rate (u of the other population − u)."""
        total = np.zeros(u.shape)
        for (own, part), point in zip(self, points, strict=True):
            for switch in own.switches:
                gain = u[:, self.parts[switch.target]] - u[:, part]
                total[:, part] += switch.load.kernel.vector(
                    gain, m[:, part], given=point, times=times
                )
        return total

    # Policies.

    def at_rest(self) -> Array:
        """The iterate of q = 0."""
        return self.iterate(self.blank(), self.initial_stages)

    def is_moving(self, iterate: Array) -> bool:
        """Whether it is any other than that."""
        return parallel.anywhere(self.comm, self.policy(iterate).w)

    def admissible(self, density: Array) -> Array:
        """A guess, without the negative values that an upwinded solution cannot have."""
        return density.clip(0) if self.calculus.lumped else density

    def iterate(
        self, value: Array, density: Array, aggregates: Mapping[str, Array] | None = None
    ) -> Array:
        """The best response to stages of u and m.

        An aggregate that is left out is the usual one.
        """
        table, unit, count = self.aggregates, self.scales.value, len(self.parts)
        rows = [unit / self.scales.density * density] if self.holds_crowd else []
        for key in (own.key for own in table.kept):
            rows.append(np.tile(unit / table.sizes[key] * table.rows(key, aggregates or {}), count))
        return np.vstack([value, *rows]) if rows else value

    def response(self, value: Trajectory, density: MeanField) -> Array:
        return self.iterate(value.stages, density.stages, density.aggregates)

    def policy(self, iterate: Array) -> Policy:
        (w, *rest), table, unit = self._blocks_of(iterate), self.aggregates, self.scales.value
        crowd = self.scales.density / unit * rest.pop(0) if self.holds_crowd else w
        pairs = zip((own.key for own in table.kept), rest, strict=True)
        return Policy(
            w, crowd, {key: table.sizes[key] / unit * x[:, self.parts[0]] for key, x in pairs}
        )

    def policy_distance(self, one: Array, other: Array, parameters: Values) -> float:
        """The maximum over t of ‖q − q′‖ in L², for two iterates.

        What else they freeze counts by its relative change, as a rate of switching shows in no q.
        """
        first, second, local = self.policy(one), self.policy(other), np.zeros(len(self.grid))
        seen = (
            self.others(self.density(policy.crowd, policy.aggregates)) for policy in (first, second)
        )
        for (system, part), now, earlier in zip(self, *seen, strict=True):
            point = system.coefficients.at(parameters, others=now, earlier=earlier)
            local += system.policy_distances(first.of(part), second.of(part), point)
        squares, shares = (
            np.max(parallel.total(self.comm, local)),
            np.tile(self.calculus.nodal_volumes, len(self.parts)),
        )
        pairs = list(zip(*map(self._blocks_of, (one, other)), strict=True))
        for a, b in pairs[1 + (self.holds_crowd and not self.crowded_rates) :]:
            size = max(self.scales.value, parallel.largest(self.comm, np.abs(b)))
            squares += (self.scales.speed / size) ** 2 * parallel.total(
                self.comm, (a - b) ** 2 @ shares
            ).max()
        return float(np.sqrt(squares))

    def policy_size(self, iterate: Array, parameters: Values) -> float:
        """Its distance from that of a flat w; or where H has no such policy, of a steeper one."""
        policy = self.policy(iterate)
        other = 2 * policy.w if self.one_sided else np.broadcast_to(0.0, policy.w.shape)
        return self.policy_distance(
            iterate, self.iterate(other, policy.crowd, policy.aggregates), parameters
        )

    def _blocks_of(self, iterate: Array) -> list[Array]:
        steps, kept = len(self.grid), self.aggregates.kept
        counts = [steps] * (1 + self.holds_crowd) + [1 if own.final else steps for own in kept]
        return np.split(iterate, np.cumsum(counts)[:-1])

    # Fields and sources.

    def initial(self, parameters: Values) -> Array:
        if not any(own.initial.unknowns for own in self.populations):
            return self._initial
        return self.join([own.initial.at(parameters) for own in self.populations])

    def density(
        self, stages: Array, aggregates: Mapping[str, Array] | None = None,
        parameters: Values | None = None,
    ) -> MeanField:  # fmt: skip
        start = stages[0] if self.grid.stationary else self.initial(parameters or {})
        return MeanField(self.grid, stages, start, False, aggregates or {})

    def mean_field(self, u: Array, m: Array, parameters: Values, policy: Policy) -> MeanField:
        """The aggregates of a crowd that follows a frozen policy. No market moves meanwhile."""
        held = {own.key: policy.aggregates[own.key] for own in self.aggregates.kept if own.implicit}
        frozen = policy.crowd, policy.aggregates
        return self.density(m, self.aggregates.complete(u, m, held, parameters, frozen), parameters)

    def fields(
        self, obstacle: Obstacle, parameters: Values, u: Array, m: Array,
        aggregates: Mapping[str, Array], raised: float | None = None,
    ) -> Fields:  # fmt: skip
        """From any stages, which get their values on the exits, their mass and their mean in place.

        Of the `aggregates`, those that are free are taken as they are.
        """
        for own, part in (pair for pair in self if pair[0].doors.fixed is not None):
            m[:, part][:, own.doors.fixed] = own.exit_density(parameters)
        for group in (group for group in self.groups if group.lead.closed):
            weights = group.nodes * self.weights
            mass, level, volume = parallel.total(
                self.comm, [m[0] @ weights, u[0] @ weights, weights.sum()]
            )
            m[:, group.nodes] *= group.mass / mass
            u[:, group.nodes] -= level / volume * group.lead.ergodic
        free = {
            own.key: aggregates[own.key] for own in self.aggregates.free if own.key in aggregates
        }
        density, ends = (
            self.density(m, self.aggregates.complete(u, m, free, parameters), parameters),
            [],
        )
        for (own, part), others in zip(self, self.others(density), strict=True):
            ends.append(
                own.terminal_value(
                    density.of(part), own.coefficients.at(parameters, raised, others)
                )
            )
            if own.doors.fixed is not None:
                u[:, part][:, own.doors.fixed] = own.exit_costs(
                    ends[-1], density.aggregates, parameters
                )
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
