"""The game linearised at a point, with its exact tangent and adjoint.

With the blocks of `Scheme`, the changes y of u and z of m solve

    −M y′ + A y − B z = f,        M z′ + E z + C y − G z = g.

A and E hold the discount and the switching. B and G, which is how others slow the flow, also act
through the aggregates. For a given z in those terms, either equation is one sweep through time.
That leaves a fixed point for z, whose product costs what a policy iteration does, and which GMRES
finds. The aggregates that are `free` are part of it. The adjoint takes the sweeps the other way.
"""

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.errors import BreakdownError
from femfg.fem.given import AtStages
from femfg.fem.linear.krylov import gmres
from femfg.fem.time_grid import Trajectory
from femfg.game.closures import Closures, Damping
from femfg.game.coupled import CoupledSystem
from femfg.game.ends import ExitSlopes, TerminalSlopes
from femfg.game.fields import Change, Fields, MeanField, Sensitivity
from femfg.game.links import ALL, Blocks, Key, Link, Stages, all_links
from femfg.game.newcomers import Newcomers
from femfg.game.obstacle import Obstacle
from femfg.game.residual import Residual, Sources
from femfg.game.schur import SchurComplement
from femfg.game.steppers import Steppers
from femfg.game.sweeps import GameSweeps, Policy
from femfg.runtime import parallel
from femfg.runtime.helpers import Recipe

#: The sweeps inside GMRES are this much more accurate than its own tolerance.
_INNER = 0.1
#: With more products than this for each digit, multigrid on the Schur complement is cheaper.
_PER_DIGIT = 15
#: The unknowns of the fixed point: the stages of z or its multiplier, and those of the aggregates.
type Lagged = tuple[Array, dict[str, Array]]


@dataclass(frozen=True)
class Multipliers:
    """A functional changes by Σ Δt (multiplier·source) + terminal·δu_T with the `Sources`."""

    hjb: Array
    fokker_planck: Array
    terminal: Array
    #: For each aggregate, the derivative by its value. `Closures.multiplier` gives that by a
    #: source.
    aggregates: Mapping[str, Array] = field(default_factory=dict)


class Equations:
    """The residual of a game, and the room for the matrices of its linearisations."""

    def __init__(self, system: CoupledSystem) -> None:
        self.system, self.residual = system, Residual(system)
        #: Whether sweeps alone have once been a poor preconditioner.
        self.stiff = False

    @property
    def recipe(self) -> Recipe:
        return self.system.recipe

    def linearize(self, fields: Fields, damping: Damping | None = None) -> "Linearization":
        return Linearization(self, fields, damping or Damping())

    @cached_property
    def steppers(self) -> Steppers:
        return Steppers(self.system, linearized=True)

    @cached_property
    def links(self) -> list[Link]:
        return list(all_links(self.system))


class Linearization:
    """Its results depend on its point alone, whatever else was linearised or solved meanwhile.

    Each solve reduces the error of its guess, which is zero by default, by the factor `rtol`.
    """

    def __init__(self, equations: Equations, fields: Fields, damping: Damping) -> None:
        self._equations, self._system, self.fields = equations, equations.system, fields
        self._damping, self._sources = damping, dict[str, Sources]()
        self.blocks = Blocks(self._system, equations.links, fields)
        self._newcomers: dict[str, Newcomers] = {}

    def by_parameter(self, name: str) -> Sources:
        if name not in self._sources:
            self._sources[name] = self._equations.residual.by_parameter(self.fields, name)
        return self._sources[name]

    def respond(
        self, obstacle: Obstacle, parameters: Values, rtol: float, coupled: bool = True
    ) -> Change:
        """The `tangent` for these changes of b and the parameters."""
        value, density = self.tangent(self._sources_of(obstacle, parameters), rtol, coupled)
        return Change(obstacle, value, density, parameters, density.readers)

    def crowd_response(self, obstacle: Obstacle, parameters: Values, rtol: float) -> Trajectory:
        """Its change of m alone, which takes one sweep less."""
        system, sources = self._system, self._sources_of(obstacle, parameters)
        z, _ = self._lagged(sources, rtol)
        return self._lifted(sources, system.blank(), system.zeros(), z)[1]

    def newcomers(self, name: str) -> Newcomers:
        if name not in self._newcomers:
            self._newcomers[name] = Newcomers(self._system, self.fields.parameters, name)
        return self._newcomers[name]

    def slope(self, name: str, sensitivity: Sensitivity, multipliers: Multipliers) -> Array | float:
        """That of a functional by an unknown, through u and m: the transpose of `respond`."""
        system, dt = self._system, self._system.grid.dt
        if name not in system.coefficients.entries:
            return self._field_slope(name, sensitivity, multipliers)
        part = self.by_parameter(name)
        pairs = [(multipliers.hjb, part.hjb), (multipliers.fokker_planck, part.fokker_planck)]
        for key, dual in multipliers.aggregates.items():
            pairs.append((self.closures.multiplier(key, dual), part.aggregates[key]))
        local = sum(dt[-len(a) :] @ np.einsum("ij,ij->i", a, b) for a, b in pairs)
        if part.lifts:
            lifted = self._lifted(part, system.blank(), system.zeros(), system.blank())
            for lift, duals in zip(lifted, (sensitivity.value, sensitivity.density), strict=True):
                local += sum(np.sum(dual * lift[node]) for node, dual in duals.items())
        return float(parallel.total(system.comm, local + multipliers.terminal @ part.terminal))

    def tangent(
        self, sources: Sources, rtol: float, coupled: bool = True
    ) -> tuple[Trajectory, MeanField]:
        """y, and z with the changes of the aggregates.

        Unless they are `coupled`, those are zero.
        """
        system, inner = self._system, _INNER * rtol
        z, free, changes = system.blank(), dict[str, Array](), _unknown(sources)
        if coupled:
            z, free = self._lagged(sources, rtol)
            changes = self._changes((z, free), sources)
        found = {str(key): rows for (kind, key), rows in changes.items() if kind == "aggregate"}
        value = self._value(z, changes, sources, inner)
        value, density = self._lifted(sources, value.stages, value.start, z)
        return value, MeanField(**vars(density), aggregates=found)

    def value_change(self, lagged: Lagged, sources: Sources, rtol: float) -> Trajectory:
        """y for a given z and free aggregates."""
        return self._value(lagged[0], self._changes(lagged, sources), sources, rtol)

    def adjoint(
        self, sensitivity: Sensitivity, rtol: float, guess: Multipliers | None = None,
        coupled: bool = True,
    ) -> Multipliers:  # fmt: skip
        """The transpose of `tangent`: the discrete form of the paper's appendices B.2 and B.3."""
        system, inner = self._system, _INNER * rtol
        lam, mu, free = system.blank(), system.blank(), dict[str, Array]()
        if guess is not None:
            lam, mu = guess.hjb.copy(), guess.fokker_planck
        if coupled:
            keys = [own.key for own in system.aggregates.free]
            free = (
                {key: guess.aggregates[key] for key in keys} if guess and guess.aggregates else {}
            )
            once = partial(self._backward, rtol=inner)
            stages, duals = once((mu, free), sensitivity, lam)
            rhs = stages - mu, {key: dual - free.get(key, 0.0) for key, dual in duals.items()}
            stages, duals = self._fixed_point(
                once, rhs, self.closures.dual_weights, rtol, "backward"
            )
            mu, free = mu + stages, {key: dual + free.get(key, 0.0) for key, dual in duals.items()}
        each, at_end = self._hjb_multiplier((mu, free), sensitivity, lam, inner)
        duals = (
            self._duals(each, free, sensitivity, self.terminal.transpose(at_end)[1])
            if coupled
            else {}
        )
        if sensitivity.ergodic is not None:
            lam = lam + sensitivity.ergodic
        return Multipliers(lam, mu, at_end, duals | free)

    @cached_property
    def terminal(self) -> TerminalSlopes:
        return TerminalSlopes(self._system, self.fields)

    @cached_property
    def exits(self) -> ExitSlopes:
        return ExitSlopes(self._system, self.fields)

    @cached_property
    def closures(self) -> Closures:
        # A cycle would keep the matrices of many past steps, until Python next collects garbage.
        response = partial(Linearization._response, weakref.proxy(self))
        return Closures(self._system, self.fields, self.blocks, self._damping, response)

    def _sources_of(self, obstacle: Obstacle, parameters: Values) -> Sources:
        system = self._system
        sources = Sources(system.load(obstacle), system.blank(), system.zeros())
        for name, step in parameters.items():
            if name not in system.coefficients.entries:
                newcomers = self.newcomers(name)
                flow, lifts = newcomers.sources(step), {"m0": newcomers.start(step)}
                sources = sources.plus(
                    1.0, Sources(0 * flow, flow, system.zeros(), {}, {name: step[None]}, lifts)
                )
            elif step:
                sources = sources.plus(step, self.by_parameter(name))
        return sources

    def _lagged(self, sources: Sources, rtol: float) -> Lagged:
        once = partial(self._forward, rtol=_INNER * rtol)
        first = once((self._system.blank(), {}), sources)
        return self._fixed_point(once, first, self.closures.weights, rtol, "forward")

    def _lifted(
        self, sources: Sources, y: Array, end: Array, z: Array
    ) -> tuple[Trajectory, Trajectory]:
        """With the changes of what is prescribed, which go into the stages in place."""
        system, lifts = self._system, sources.lifts
        if "u" in lifts:
            y += lifts["u"]
            z += lifts["m"]
        start = lifts.get("m0", system.zeros())
        return system.trajectory(y, end, backward=True), system.trajectory(z, start, backward=False)

    def _field_slope(self, name: str, sensitivity: Sensitivity, multipliers: Multipliers) -> Array:
        key, newcomers = ("unknown", name), self.newcomers(name)
        each = self._multipliers(multipliers.hjb, multipliers.fokker_planck, multipliers.aggregates)
        on_exits = self.exits.transpose(self.blocks, each, sensitivity.value).get(key, 0.0)
        of_start, of_inflow = newcomers.through_sources(multipliers.fokker_planck)
        return (
            self._system.grid.dt @ (self.blocks.all_duals(key, each) + on_exits)
            + self.terminal.transpose(multipliers.terminal)[1].get(key, 0.0)
            + newcomers.transpose(of_start + sensitivity.density.get(0, 0.0), of_inflow)
        )

    def _changes(self, lagged: Lagged, sources: Sources | None) -> Stages:
        """With the aggregates that follow from these."""
        changes = _unknown(sources)
        changes.update({("aggregate", key): rows for key, rows in lagged[1].items()})
        changes.of_populations(self._system, "m", lagged[0])
        for key, own in self._system.aggregates.definitions.items():
            if not own.free:
                changes["aggregate", key] = self.closures.update(key, changes, sources)
        return changes

    def _value(self, z: Array, changes: Stages, sources: Sources | None, rtol: float) -> Trajectory:
        system, y = self._system, self._system.blank()
        end = self.terminal(z, changes) + (sources.terminal if sources else 0.0)
        impulses = {
            len(system.grid): system.join([system.calculus.mass(x) for x in system.apart(end)])
        }
        loads = self._each(
            self.blocks.load,
            "u",
            changes,
            np.broadcast_to(sources.hjb, z.shape) if sources else None,
        )
        self._sweeps[0].backward(impulses, loads, y, rtol, self.exits(changes))
        return system.trajectory(y, end, backward=True)

    def _swept(self, lagged: Lagged, sources: Sources | None, rtol: float) -> tuple[Array, Stages]:
        """The next z, and all changes with it."""
        system, changes, z = self._system, self._changes(lagged, sources), self._system.blank()
        changes.of_populations(system, "u", self._value(lagged[0], changes, sources, rtol).stages)
        loads = self._each(
            self.blocks.load, "m", changes, sources.fokker_planck if sources else None
        )
        self._sweeps[1].forward({}, loads, z, rtol)
        return z, changes.of_populations(system, "m", z)

    def _forward(self, lagged: Lagged, sources: Sources | None = None, *, rtol: float) -> Lagged:
        (z, changes), aggregates = self._swept(lagged, sources, rtol), self._system.aggregates
        for key in aggregates.definitions if aggregates.free else ():
            changes["aggregate", key] = self.closures.update(key, changes, sources)
        return z, {own.key: changes["aggregate", own.key] for own in aggregates.free}

    def _response(self, key: str, change: Array) -> Stages:
        """All changes after one pair of sweeps, from that of one aggregate."""
        _, changes = self._swept((self._system.blank(), {key: change}), None, 1e-2)
        for other, own in self._system.aggregates.definitions.items():
            if not own.implicit:
                changes["aggregate", other] = self.closures.update(other, changes, None)
        return changes

    def _backward(
        self, lagged: Lagged, sensitivity: Sensitivity | None = None, lam: Array | None = None,
        *, rtol: float,
    ) -> Lagged:  # fmt: skip
        """With a `sensitivity`, the functional counts, and both sweeps start from guesses."""
        system, last = self._system, len(self._system.grid)
        mu, lam = (system.blank(), system.blank()) if lam is None else (lagged[0].copy(), lam)
        each, at_end = self._hjb_multiplier(lagged, sensitivity, lam, rtol)
        impulses, ends = dict(sensitivity.density) if sensitivity else {}, dict[Key, Array]()
        if self.terminal.matrices:
            of_density, ends = self.terminal.transpose(at_end)
            impulses[last] = impulses.get(last, 0.0) + of_density
        duals = self._duals(each, lagged[1], sensitivity, ends)
        of_all = (
            np.tile(self.blocks.all_duals(ALL, each), len(system.parts))
            if self.blocks.acts(ALL)
            else None
        )
        self._sweeps[1].backward(
            impulses, self._each(self.blocks.dual, "m", each, of_all), mu, rtol
        )
        return mu, {own.key: duals[own.key] for own in system.aggregates.free}

    def _hjb_multiplier(
        self, lagged: Lagged, sensitivity: Sensitivity | None, lam: Array, rtol: float
    ) -> tuple[Stages, Array]:
        """Solve for λ in place. Return all multipliers so far, and the dual of u(·, T)."""
        each, impulses = self._multipliers(lam, *lagged), sensitivity.value if sensitivity else {}
        sources = self._each(self.blocks.dual, "u", each, None)
        at_end = self._sweeps[0].forward(impulses, sources, lam, rtol)
        if sensitivity and sensitivity.ergodic is not None:
            each.of_populations(self._system, "u", lam + sensitivity.ergodic)
        return each, at_end

    def _duals(
        self, each: Stages, free: Mapping[str, Array], sensitivity: Sensitivity | None,
        ends: Mapping[Key, Array],
    ) -> dict[str, Array]:  # fmt: skip
        """Those of the aggregates, from the last to the first.

        `each` receives their multipliers.
        """
        grid, duals = self._system.grid, {}
        on_exits = self.exits.transpose(self.blocks, each, sensitivity.value if sensitivity else {})
        for key, own in reversed(self._system.aggregates.definitions.items()):
            dual = self.blocks.all_duals(row := ("aggregate", key), each, own.final)
            dual += on_exits.get(row, 0.0)
            dual[-1] += ends.get(row, 0.0) / grid.dt[-1]
            if sensitivity and key in sensitivity.aggregates:
                dual += sensitivity.aggregates[key] / grid.dt[-len(dual) :, None]
            for (name, node), seen in sensitivity.others.items() if sensitivity else ():
                for step, weight in (
                    AtStages(grid, dual).weights(node).items() if name == key else ()
                ):
                    dual[step] += weight / grid.dt[-len(dual) :][step] * seen
            duals[key] = self.closures.dual_update(key, dual, free.get(key))
            each[row] = self.closures.of_load(key, duals[key])
        return duals

    def _multipliers(self, lam: Array, mu: Array, duals: Mapping[str, Array]) -> Stages:
        each = Stages(
            {("aggregate", key): self.closures.of_load(key, x) for key, x in duals.items()}
        )
        return each.of_populations(self._system, "u", lam).of_populations(self._system, "m", mu)

    def _each(
        self, product: Callable[..., Array], kind: str, stages: Stages, more: Array | None
    ) -> list[Callable[[slice], Array]]:
        """The source of each population's sweep."""
        return [
            partial(product, (kind, number), stages, None if more is None else more[:, part])
            for number, part in enumerate(self._system.parts)
        ]

    def _fixed_point(
        self,
        once: Callable[[Lagged], Lagged],
        rhs: Lagged,
        weights: Mapping[str, Array],
        rtol: float,
        way: Literal["forward", "backward"],
    ) -> Lagged:
        """x = once(x) + rhs. The `weights` give the aggregates the unit of the first part."""
        shapes = [rhs[0].shape, *(rows.shape for rows in rhs[1].values())]
        cuts = np.cumsum([np.prod(shape) for shape in shapes])[:-1]

        def pack(x: Lagged) -> Array:
            parts = [x[0].ravel(), *((weights[key] * x[1][key]).ravel() for key in rhs[1])]
            return np.concatenate(parts) if parts[1:] else parts[0]

        def unpack(vector: Array) -> Lagged:
            first, *rest = map(np.reshape, np.split(vector, cuts), shapes)
            return first, {key: rows / weights[key] for key, rows in zip(rhs[1], rest, strict=True)}

        comm, equations = self._system.comm, self._equations
        solve = partial(
            gmres, comm, lambda x: x - pack(once(unpack(x))), pack(rhs), rtol, "newton_"
        )
        if self._schur and not equations.stiff:
            with suppress(BreakdownError):
                return unpack(solve(products=round(_PER_DIGIT * max(-np.log10(rtol), 1))))
            equations.stiff = True
        return unpack(solve(getattr(self._schur, way) if self._schur else None))

    @cached_property
    def _schur(self) -> SchurComplement | None:
        if self._damping.viscosity:
            return None
        return SchurComplement.of(self._system, self.fields, self.terminal)

    @cached_property
    def _sweeps(self) -> tuple[GameSweeps, GameSweeps]:
        """Those with A, and those with Eᵀ."""
        system, fields, viscous = self._system, self.fields, None
        if viscosity := self._damping.viscosity:
            each = zip(system.populations, system.split(fields), self.blocks.points, strict=True)
            viscous = [
                own.point(replace(at, raised=point.diffusion + viscosity))
                if own.congested
                else point
                for own, at, point in each
            ]
        policy = Policy(fields.value.stages, fields.density.stages)
        return self._equations.steppers.sweeps(
            policy, self.blocks.points, viscous, self._damping.rate
        )


def _unknown(sources: Sources | None) -> Stages:
    return Stages({("unknown", name): x for name, x in (sources.fields if sources else {}).items()})
