"""One population's Fokker–Planck and HJB equations, for a frozen policy and given others."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.case.game import constants, populations, sees_density, walks
from femfg.case.parameters import Values
from femfg.case.scales import Scales
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.errors import InputError
from femfg.fem.assembly import Kernel
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import LinearSolver, Operator, combine, hold
from femfg.fem.linear.step_loop import Work
from femfg.fem.stars import stars_of
from femfg.fem.time_grid import TimeGrid, Trajectory
from femfg.game.coefficients import Coefficients, Point
from femfg.game.crossings import Crossings
from femfg.game.doors import Doors
from femfg.game.endpoints import InitialDensity, TerminalCost
from femfg.game.fields import Fields
from femfg.game.forms import Forms
from femfg.game.hamiltonian import Hamiltonian
from femfg.game.obstacle import Obstacle
from femfg.game.schemes.base import Scheme
from femfg.game.schemes.galerkin import Galerkin
from femfg.game.schemes.monotone import MonotoneHamiltonian
from femfg.game.schemes.upwind import Upwind
from femfg.game.schemes.walkers import Walkers
from femfg.game.smoothing import Smoothing
from femfg.game.stationary import StationaryStepper
from femfg.game.sweeps import Policy, Source, Stepper, Sweeps
from femfg.game.transfer import Transfer
from femfg.game.velocity import NodalVelocity
from femfg.runtime import parallel

_AT_REST = (
    "game.diffusion: without it, and without an exit or a drift, a stationary crowd comes to rest, "
    "and nothing then ties its density to u. Give it a small diffusion, or solve a long horizon."
)


class System:
    """Everything but the obstacle, which is an argument of `hjb`."""

    def __init__(self, problem: Problem, calculus: Calculus, grid: TimeGrid, work: Work) -> None:
        (game,), space = populations(problem.case.game), calculus.space
        self.calculus, self.space, self.grid, self.comm = calculus, space, grid, space.comm
        self.game, self.congested = game, sees_density(game, "hamiltonian")
        tracks = [data for data in problem.data if isinstance(data, Tracks)]
        empty = isinstance(game.initial_density, str) and game.initial_density in ("0", "0.0")
        blocks, numbers = dict(zip(game.door_numbers, game.boundary, strict=True)), constants(game)
        #: As the case states it; if it is unknown, its guess.
        self.diffusion = numbers[d] if isinstance(d := game.diffusion, str) else d
        self.doors = Doors(calculus, blocks, numbers, grid, tracks, empty, game.speed is None)
        walking = self.doors.walking_distance() if walks(game) else None
        self.transfer = Transfer(calculus, numbers, walking)
        distance = self.transfer.distance(space) if walking else None
        self.initial = InitialDensity(problem, calculus, self.transfer)
        if tracked := self.initial.crowd:  # The case may say that only some were tracked.
            for arrivals in self.doors.arrivals.values():
                arrivals.scale(self.initial.mass / tracked.agents)
        self.scales = self._scales()
        self.coefficients = coefficients = Coefficients(space, game, self.scales.density, distance)
        self.others = coefficients.others
        hamiltonian = Hamiltonian(space, game, coefficients, self.scales)
        self.forms = forms = Forms(calculus, coefficients, hamiltonian)
        self.smooth = Smoothing(calculus, game)
        #: The speed law with its exits, if the game has one.
        self.walkers: Walkers | None = None
        self.scheme: Scheme
        if calculus.lumped:
            stars, held = stars_of(calculus), not self.diffusion
            if game.speed is not None:
                self.walkers = Walkers(
                    stars, calculus, coefficients, self.doors, self.scales.density, grid.stage_times
                )
            monotone = self.walkers or MonotoneHamiltonian(
                stars, hamiltonian, self.scales.speed, held
            )
            if self.ergodic and held and monotone.isotropic:
                raise InputError(_AT_REST)
            self.scheme = Upwind(stars, forms, coefficients, self.smooth, self.congested, monotone)
        else:
            self.scheme = Galerkin(space, forms, self.smooth, self.congested)
        self.terminal_cost = (
            None
            if grid.stationary
            else TerminalCost(
                problem, calculus, self.transfer, forms, self.initial, self.others, self.walkers
            )
        )
        self.crossings = (
            Crossings(calculus, self.doors, game.lines, self.scheme.A.sparsity)
            if game.lines
            else None
        )
        #: The bytes that one matrix for each time step may take on this rank.
        self.budget = 1e9 * problem.case.solver.matrix_memory / (len(game.populations) or 1)
        self.work = work
        #: That of policy iteration.
        self.stepper = self.make_stepper(self.scheme.A)

    @property
    def ergodic(self) -> bool:
        """Whether the game is stationary in a closed domain, and so has a constant λ."""
        return self.grid.stationary and not self.doors.exits

    @cached_property
    def velocity(self) -> NodalVelocity:
        return NodalVelocity(self.space, self.forms.hamiltonian, self.coefficients)

    def spreading(self, parameters: Values) -> float:
        """For rough models of the game: ε, or without any, about what upwinding adds."""
        return self.coefficients.at(parameters).diffusion or self.speed * self.calculus.spacing / 2

    @property
    def speed(self) -> float:
        """That of the case's scales, or of its walkers if they are faster."""
        return max(self.scales.speed, self.walkers.fastest if self.walkers else 0.0)

    def point(self, fields: Fields) -> Point:
        """That of this population's fields."""
        return self.coefficients.at(fields.parameters, fields.raised, fields.others)

    def velocity_at(self, fields: Fields, node: int) -> Array:
        point = self.point(fields).at(self.grid.times[node])
        return self.velocity(fields.value[node], fields.density[node], point)

    def make_stepper(self, generator: Kernel) -> Stepper:
        parts = self.calculus, self.grid, generator, self.doors.fixed, self.budget, self.work
        return (
            StationaryStepper(*parts, closed=self.ergodic)
            if self.grid.stationary
            else Stepper(*parts)
        )

    def fokker_planck(self, sweeps: Sweeps, stages: Array, reduction: float) -> None:
        """∂m/∂t − εΔm − div(m q) = 0, solved in place of the guess `stages`."""
        grid, stepper, m0 = self.grid, sweeps.stepper, self.initial.field
        if isinstance(stepper, StationaryStepper) and self.ergodic:
            stages[0] = self.initial.mass * stepper.holding(sweeps).invariant
        else:
            start = {} if grid.stationary else {0: self.calculus.mass(m0)}
            sweeps.forward(start, self.inflow(), stages, reduction, self._exit_density)

    def hjb(
        self, sweeps: Sweeps, point: Point, obstacle: Obstacle, density: Trajectory, stages: Array,
        reduction: float,
    ) -> Array:  # fmt: skip
        """−∂u/∂t − εΔu + q·∇u − L(q) = b + F(m), likewise. Return u(·, T)."""
        grid, load = self.grid, self.obstacle_source(obstacle)
        terminal = self.terminal_value(density, point)

        def source(steps: slice) -> Array:
            total = self.step_source(sweeps.policy, point, steps, density.stages)
            total += load(steps)
            return total

        sweeps.backward(
            {len(grid): self.calculus.mass(terminal)},
            source,
            stages,
            reduction,
            self.doors.stages("cost", grid, terminal, backward=True),
        )
        return terminal

    def terminal_value(self, density: Trajectory, point: Point) -> Array:
        """u(·, T). A stationary game has none."""
        return self.terminal_cost(density, point) if self.terminal_cost else self.space.zeros()

    def free_value(self, parameters: Values) -> Array:
        """A guess of u that needs no crowd."""
        point, m0 = self.coefficients.at(parameters), self.initial.field
        if self.walkers and self.doors.exits and self.grid.stationary:
            return self.walkers.free_walking_time(0.0, *point.entries.items())
        return self.terminal_value(
            self.trajectory(np.tile(m0, (len(self.grid), 1)), m0, False), point
        )

    def constrain_density(self, m: Array) -> None:
        """Give any stages their values on the exits, or their mass, in place."""
        if self.doors.fixed is not None:
            m[:, self.doors.fixed] = self._exit_density
        elif self.ergodic:
            m *= self.initial.mass / self.calculus.integral(m[0])

    def constrain_value(self, u: Array, density: Trajectory, point: Point) -> Array:
        """The same for u, whose mean may be fixed instead. Return u(·, T)."""
        terminal = self.terminal_value(density, point)
        if self.doors.fixed is not None:
            u[:, self.doors.fixed] = self.doors.stages("cost", self.grid, terminal, backward=True)
        elif self.ergodic:
            u -= self.calculus.mean(u[0])
        return terminal

    def trajectory(self, stages: Array, start: Array, backward: bool) -> Trajectory:
        """A stationary field starts where it stays."""
        return Trajectory(self.grid, stages, stages[0] if self.grid.stationary else start, backward)

    def obstacle_source(self, obstacle: Obstacle) -> Callable[[slice], Array]:
        """M b at some steps, or one row for all of them."""
        load = obstacle.like(np.array([self.calculus.mass(row) for row in obstacle.rows]))
        return lambda steps: load.over(self.grid.stage_times[steps])

    def inflow(self) -> Source:
        """What the entrances add at each step."""
        numbers = range(len(self.grid))
        if not self.doors.entrances:
            return None
        return lambda steps: np.array([self.doors.inflow(n) for n in numbers[steps]])

    def source(self, w: Array, crowd: Array, m: Array, point: Point) -> Array:
        """L(q) + F(m), as a dual vector."""
        return self.scheme.source.vector(w, crowd, m, self.smooth(m), given=point)

    def step_source(self, policy: Policy, point: Point, steps: slice, stages: Array) -> Array:
        """The same for some steps of a policy, and of the density's stages."""
        m, times = stages[steps], self.grid.stage_times[steps]
        fields = policy.w[steps], policy.crowd[steps], m, self.smooth(m)
        return self.scheme.source.vector(*fields, given=point, times=times)

    def terminal_rate(self, obstacle: Array, u: Array, m: Array, point: Point) -> Array:
        """∂u/∂t(T) = −εΔu + H(∇u) − b − F(m) for the fields at T, with Δ taken weakly."""
        doors, mass, horizon = self.doors, self.calculus.mass, self.grid.horizon
        point = point.at(horizon)
        weak = Operator(self.stepper.operator(u, m, point))(u) - self.source(u, m, m, point)
        if doors.fixed is None:
            return self.calculus.inverse_mass(weak) - obstacle
        lift, instant = self.space.zeros(), 1e-7 * horizon
        before, now = (doors.values("cost", time) for time in (horizon - instant, horizon))
        lift[doors.fixed] = (now - before) / instant
        return lift + self.free_inverse_mass(weak - mass(obstacle + lift))

    def free_inverse_mass(self, dual: Array) -> Array:
        """M⁻¹ on the nodes that no exit fixes, and zero on the others."""
        if self.doors.fixed is None:
            return self.calculus.inverse_mass(dual)
        return self._held_mass(np.where(self.doors.fixed, 0.0, dual))

    def policy_distances(self, first: Policy, second: Policy, point: Point) -> Array:
        """This rank's share of ‖q − q′‖² in L², at each step."""
        local, times, kernel = [], self.grid.stage_times, self.scheme.policy_distance
        for steps in self.stepper.blocks():
            fields = (stages[steps] for stages in (first.w, first.crowd, second.w, second.crowd))
            local.append(kernel.local_integral(*fields, given=point, times=times[steps]))
        return np.concatenate(local)

    @cached_property
    def _exit_density(self) -> Array | None:
        return self.doors.stages("density", self.grid, self.initial.field, backward=False)

    @cached_property
    def _held_mass(self) -> LinearSolver:
        assert self.doors.fixed is not None
        hold(matrix := combine((1.0, self.calculus.mass.matrix)), self.doors.fixed)
        return self.calculus.inverse(matrix, "mass_")

    def _scales(self) -> Scales:
        """A stationary game has the time of diffusion, or else that of unit speed.

        The mass counts those who come in.
        """
        size, grid, doors = self.space.domain.size, self.grid, self.doors
        length, volume = float(size.max()), float(size.prod())
        diffusive = self.diffusion and self.game.speed is None
        time = (
            (length**2 / self.diffusion if diffusive else length)
            if grid.stationary
            else grid.horizon
        )
        mass = 0.0 if grid.stationary and doors.exits else self.initial.mass
        if (inflow := self.inflow()) is not None:
            entering = grid.dt @ [inflow(slice(n, n + 1)).sum() for n in range(len(grid))]
            mass += float(parallel.total(self.comm, entering)) * time / grid.horizon
        if not mass and doors.fixed is not None:
            densities = [doors.values("density", moment) for moment in grid.times]
            mass = volume * parallel.largest(self.comm, np.array(densities))
        return Scales(length, time, volume, mass or 1.0)
