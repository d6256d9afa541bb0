"""One population's Fokker–Planck and HJB equations, for a frozen policy and given others."""

from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from femfg.arrays import Array
from femfg.case.game import (
    constants,
    door_variables,
    functions,
    is_uniform,
    known_fields,
    populations,
    sees_density,
    unknowns,
    walks,
)
from femfg.case.parameters import Values
from femfg.case.scales import Scales
from femfg.case.start import has_value
from femfg.case.tracks import Tracks
from femfg.data.problem import Problem
from femfg.errors import InputError
from femfg.fem.assembly import Kernel
from femfg.fem.calculus import Calculus
from femfg.fem.evaluator import Evaluator
from femfg.fem.linear.algebra import LinearSolver, Operator, combine, hold
from femfg.fem.linear.step_loop import Work
from femfg.fem.linear.step_pattern import StepPattern
from femfg.fem.stars import stars_of
from femfg.fem.time_grid import TimeGrid, Trajectory
from femfg.game.coefficients import Coefficients, Point, field_guess
from femfg.game.crossings import Crossings
from femfg.game.diffusion import check_not_negative, diffusion_formulas, nodal_diffusion
from femfg.game.doors import Doors
from femfg.game.endpoints import InitialDensity, TerminalCost, final_density
from femfg.game.fields import Fields
from femfg.game.forms import Forms
from femfg.game.hamiltonian import Hamiltonian
from femfg.game.keys import packed, unpacked
from femfg.game.obstacle import Obstacle
from femfg.game.schemes.base import Scheme
from femfg.game.schemes.galerkin import Galerkin
from femfg.game.schemes.monotone import MonotoneHamiltonian
from femfg.game.schemes.upwind import Upwind
from femfg.game.schemes.walkers import Walkers
from femfg.game.surroundings import own_key
from femfg.game.sweeps import Policy, Source, Stepper, step_blocks
from femfg.game.switching import Switch
from femfg.game.transfer import Transfer
from femfg.game.velocity import NodalVelocity
from femfg.runtime import parallel

#: The kinds of aggregates that the planner adds to the running cost.
TOLL, REBATE = "toll", "rebate"
_OF_DOORS = ("cost", "density", "flux")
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
        fields = {n: field_guess(space, n, field) for n, field in functions(game, "space").items()}
        self._guesses = {name: numbers[name] for name in unknowns(game) if name in numbers} | fields
        #: The unknowns in the formulas of its doors.
        self.in_doors = sorted(door_variables(game, *_OF_DOORS) & self._guesses.keys())
        given = numbers | {name: self._guesses[name] for name in self.in_doors}
        #: At the guesses.
        self.doors = Doors(calculus, blocks, given, grid, tracks, empty, game.speed is None)
        self._doors_at = lru_cache(3)(lambda values: self.doors.moved(unpacked(values)))
        known = {name: problem.fields[f"parameters.{name}"] for name in known_fields(game)}
        known |= {"distance": self.doors.walking_distance()} if walks(game) else {}
        self.transfer = Transfer(calculus, numbers, known)
        self.initial = InitialDensity(
            problem, calculus, self.transfer, len(game.group) > 1, self._guesses
        )
        if tracked := self.initial.crowd:  # The case may say that only some were tracked.
            for arrivals in self.doors.arrivals.values():
                arrivals.scale(self.initial.mass / tracked.agents)
        self.final_density = final_density(problem, calculus, self.transfer, self.initial.mass)
        nodal = nodal_diffusion(
            space, diffusion_formulas(game), self.transfer.known(space) | numbers | fields
        )
        check_not_negative(space, "game.diffusion", nodal.nodal)
        #: The mean ε as the case states it, with the guesses of any unknowns.
        self.diffusion = (
            numbers.get(game.diffusion, game.diffusion) if is_uniform(game) else nodal.mean
        )
        self.discounted = bool(numbers.get(str(game.discount), game.discount))
        #: Whether the game is stationary, and no exit is open to its agents, whatever they become.
        self.closed = grid.stationary and all(door.kind != "exit" for door in game.group_doors)
        self.scales = self._scales()
        self.coefficients = coefficients = Coefficients(
            space, game, self.scales.density, self.transfer.known(space)
        )
        self.others = coefficients.others
        hamiltonian = Hamiltonian(
            space, game, coefficients, self.scales, has_value(problem.case.solver.start)
        )
        kinds = [TOLL] * game.cooperative + [REBATE] * bool(self.others.pushes)
        toll = sum(self.others.symbol("coupling", own_key(kind, game)) for kind in kinds)
        self.forms = forms = Forms(calculus, coefficients, hamiltonian, toll)
        #: The speed law with its exits, if the game has one.
        self.walkers: Walkers | None = None
        self.scheme: Scheme
        if calculus.lumped:
            self.scheme = self._upwind(nodal.nodal == 0)
        else:
            self.scheme = Galerkin(calculus, forms, self.congested)
        self.switches = [
            Switch(list(game.populations).index(name), self.scheme.load(partial(self._rated, name)))
            for name in game.switch or {}
        ]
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

    def check(self) -> None:
        """What needs the usual aggregates."""
        self.forms.hamiltonian.check()
        if self.walkers:
            self.walkers.check(self.scales.density)

    @property
    def is_peopled(self) -> bool:
        """Whether it has agents of its own. If not, all that it has come by switching."""
        return bool(self.initial.mass or self.doors.doors) or not self.game.group[1:]

    @property
    def ergodic(self) -> bool:
        """Whether it is closed and has no discount, and so has a constant λ."""
        return self.closed and not self.discounted

    @cached_property
    def velocity(self) -> NodalVelocity:
        return NodalVelocity(self.space, self.forms.hamiltonian, self.coefficients)

    def spreading(self, parameters: Values) -> float:
        """For rough models of the game: ε, or without any, about what upwinding adds."""
        return (
            self.coefficients.at(parameters).mean_diffusion
            or self.speed * self.calculus.spacing / 2
        )

    @property
    def speed(self) -> float:
        """That of the case's scales, or of its walkers if they are faster."""
        return max(self.scales.speed, self.walkers.fastest if self.walkers else 0.0)

    def point(self, fields: Fields) -> Point:
        """That of this population's fields. If it is the only one, they may be the game's."""
        seen = fields.others or fields.density.readers
        return self.coefficients.at(fields.parameters, fields.raised, seen)

    def doors_at(self, parameters: Values) -> Doors:
        if not parameters.keys() & self.in_doors:
            return self.doors
        return self._doors_at(packed(self._guesses | parameters, self.in_doors))

    def velocity_at(self, fields: Fields, node: int) -> Array:
        point = self.point(fields).at(self.grid.times[node])
        return self.velocity(fields.value[node], fields.density[node], point)

    def make_stepper(self, generator: Kernel) -> Stepper:
        return Stepper(
            self.calculus, self.grid, generator, self.doors.fixed, self.budget, self.work
        )

    def operator(self, w: Array, crowd: Array, point: Point, shift: float = 0.0) -> PETSc.Mat:
        """A(w) + (ρ + shift) M, in a matrix that the next assembly overwrites."""
        return self._pattern.matrix([w, crowd], point, point.discount + shift)

    def running_cost(
        self,
        policy: Policy,
        point: Point,
        density: Array,
        load: Callable[[slice], Array],
        steps: slice,
    ) -> Array:
        """L(q) + F(m) and the `load` of b at some steps: the source of the HJB equation."""
        total = self.step_source(policy, point, steps, density)
        total += load(steps)
        return total

    def rates(self, m: Array, point: Point) -> dict[str, Array]:
        """Those of switching at the nodes, by the population that agents join."""
        crowd, evaluators = self._rates
        self.space.assign(crowd, m)
        return {name: self.space.average(rate(point)[..., 0]) for name, rate in evaluators.items()}

    def typical_value(self) -> Array:
        """A u whose slopes are of the case's scale, and lie where H is defined."""
        domain, sides = self.space.domain, np.sign(self.forms.hamiltonian.inside)
        angles = 2 * np.pi * (self.space.points - domain.lower) / domain.size
        shapes = np.where(domain.periodic, np.sin(angles), angles) * domain.size / (2 * np.pi)
        return self.scales.speed * shapes @ sides

    def terminal_value(self, density: Trajectory, point: Point) -> Array:
        """u(·, T). A stationary game has none."""
        return self.terminal_cost(density, point) if self.terminal_cost else self.space.zeros()

    def free_value(self, parameters: Values) -> Array:
        """A guess of u that needs no crowd."""
        point, m0 = self.coefficients.at(parameters), self.initial.at(parameters)
        if self.walkers and self.doors.exits and self.grid.stationary:
            return self.walkers.free_walking_time(0.0, *point.entries.items())
        return self.terminal_value(
            self.trajectory(np.tile(m0, (len(self.grid), 1)), m0, False), point
        )

    def exit_costs(
        self, terminal: Array, aggregates: Mapping[str, Array], parameters: Values
    ) -> Array | None:
        """The stages of u on the nodes that the exits fix."""
        if self.others.terms["exits"]:
            return self.doors_at(parameters).costs(self.grid, aggregates)
        return self.doors_at(parameters).stages("cost", self.grid, terminal, backward=True)

    def exit_density(self, parameters: Values) -> Array | None:
        """Those of m."""
        m0 = self.initial.at(parameters)
        return self.doors_at(parameters).stages("density", self.grid, m0, backward=False)

    def trajectory(self, stages: Array, start: Array, backward: bool) -> Trajectory:
        """A stationary field starts where it stays."""
        return Trajectory(self.grid, stages, stages[0] if self.grid.stationary else start, backward)

    def obstacle_source(self, obstacle: Obstacle) -> Callable[[slice], Array]:
        """M b at some steps, or one row for all of them."""
        load = obstacle.like(np.array([self.calculus.mass(row) for row in obstacle.rows]))
        return lambda steps: load.over(self.grid.stage_times[steps])

    def inflow(self, parameters: Values) -> Source:
        """What the entrances add at each step."""
        numbers, doors = range(len(self.grid)), self.doors_at(parameters)
        if not self.doors.entrances:
            return None
        return lambda steps: np.array([doors.inflow(n) for n in numbers[steps]])

    def source(self, w: Array, crowd: Array, m: Array, point: Point) -> Array:
        """L(q) + F(m), as a dual vector."""
        return self.scheme.source.vector(w, crowd, m, given=point)

    def step_source(self, policy: Policy, point: Point, steps: slice, stages: Array) -> Array:
        """The same for some steps of a policy, and of the density's stages."""
        m, times = stages[steps], self.grid.stage_times[steps]
        fields = policy.w[steps], policy.crowd[steps], m
        return self.scheme.source.vector(*fields, given=point, times=times)

    def ergodic_cost(self, fields: Fields) -> float:
        """What all its agents pay in a unit of time, in a stationary game."""
        (u,), (m,) = fields.value.stages, fields.density.stages
        cost = self.source(u, m, m, self.point(fields).at(self.grid.stage_times[0]))
        return parallel.dot(self.comm, m, cost + self.calculus.mass(fields.obstacle.at(0.0)))

    def terminal_rate(self, obstacle: Array, u: Array, m: Array, point: Point) -> Array:
        """∂u/∂t(T) = ρu − εΔu + H(∇u) − b − F(m) for the fields at T, with Δ taken weakly."""
        doors, mass, horizon = self.doors_at(point.unknowns), self.calculus.mass, self.grid.horizon
        point = point.at(horizon)
        weak = Operator(self.operator(u, m, point))(u) - self.source(u, m, m, point)
        if doors.fixed is None:
            return self.calculus.inverse_mass(weak) - obstacle
        lift, instant = self.space.zeros(), 1e-7 * horizon
        felt = {name: point.read(symbol) for name, symbol in self.others.terms["exits"].items()}
        before, now = (doors.values("cost", time, felt) for time in (horizon - instant, horizon))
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
        for steps in step_blocks(self.space, self.grid):
            fields = (stages[steps] for stages in (first.w, first.crowd, second.w, second.crowd))
            local.append(kernel.local_integral(*fields, given=point, times=times[steps]))
        return np.concatenate(local)

    @cached_property
    def _held_mass(self) -> LinearSolver:
        assert self.doors.fixed is not None
        hold(matrix := combine((1.0, self.calculus.mass.matrix)), self.doors.fixed)
        return self.calculus.inverse(matrix, "mass_")

    @cached_property
    def _pattern(self) -> StepPattern:
        return StepPattern(self.calculus, self.scheme.A)

    @cached_property
    def _rates(self) -> tuple[Any, dict[str, Evaluator]]:
        m, names = self.space.function(), self.game.switch or {}
        return m, {name: Evaluator(self.space, self._rated(name, 1.0, m, None)) for name in names}

    def _rated(self, target: str, u: Any, m: Any, velocity: Any) -> Any:
        return self.coefficients.term("switch", target, m=m) * u

    def _upwind(self, still: np.ndarray) -> Upwind:
        """`still` marks the nodes without diffusion, for each axis or for all."""
        calculus, stars, coefficients = self.calculus, stars_of(self.calculus), self.coefficients
        if self.game.speed is not None:
            self.walkers = Walkers(
                stars,
                calculus,
                coefficients,
                self.doors,
                self.scales.density,
                self.grid.stage_times,
            )
        held = (
            [float(not self.diffusion)]
            if is_uniform(self.game)
            else [stars.column(1.0 * x) for x in still]
        )
        held *= self.space.domain.dimension // len(held)
        monotone = self.walkers or MonotoneHamiltonian(
            stars, self.forms.hamiltonian, self.scales.speed, held
        )
        if self.closed and not self.diffusion and monotone.isotropic and not self.game.group[1:]:
            raise InputError(_AT_REST)
        return Upwind(stars, self.forms, coefficients, self.congested, monotone)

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
        mass = 0.0 if grid.stationary and not self.closed else self.initial.mass
        if (inflow := self.inflow({})) is not None:
            entering = grid.dt @ [inflow(slice(n, n + 1)).sum() for n in range(len(grid))]
            mass += float(parallel.total(self.comm, entering)) * time / grid.horizon
        if not mass and doors.fixed is not None:
            densities = [doors.values("density", moment) for moment in grid.times]
            mass = volume * parallel.largest(self.comm, np.array(densities))
        return Scales(length, time, volume, mass or 1.0)
