"""The game linearised at a point, with its exact tangent and adjoint.

With the blocks of `Scheme`, the changes y of u and z of m solve

    −M y′ + A y − B z = f,        M z′ + E z + C y − G z = g.

A, C and E act on each population alone. B also holds what the others add to its cost, and G how
they slow its flow. For a given z in the terms of B and G, either equation is one sweep through time
for each population. That leaves a fixed point for z, whose product costs what a policy iteration
does, and which GMRES finds. The adjoint is its transpose, and takes the sweeps the other way.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.linear.krylov import gmres
from femfg.fem.time_grid import Trajectory
from femfg.game.blocks import Blocks, Damping
from femfg.game.coupled import CoupledSystem, of_part
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.obstacle import Obstacle
from femfg.game.residual import Residual, Sources
from femfg.game.sweeps import Stepper, Sweeps
from femfg.runtime import parallel

#: The sweeps inside GMRES are this much more accurate than its own tolerance.
_INNER = 0.1


@dataclass(frozen=True)
class Multipliers:
    """A functional changes by Σ Δt (hjb·f + fokker_planck·g) + terminal·δu_T with the `Sources`."""

    hjb: Array
    fokker_planck: Array
    terminal: Array


class Equations:
    """The residual of a game, and the room for the matrices of its linearisations."""

    def __init__(self, system: CoupledSystem) -> None:
        self.system, self.residual = system, Residual(system)

    def linearize(self, fields: Fields, damping: Damping | None = None) -> "Linearization":
        return Linearization(self, fields, damping or Damping())

    @cached_property
    def steppers(self) -> list[tuple[Stepper, Stepper]]:
        """For each population, that with A and that with Eᵀ."""
        pairs = []
        for system in self.system.populations:
            first, scheme = system.make_stepper(system.scheme.A), system.scheme
            second = system.make_stepper(scheme.E_transposed) if scheme.congested else first
            pairs.append((first, second))
        return pairs


class Linearization:
    """Its results depend on its point alone, whatever else was linearised or solved meanwhile.

    Each solve reduces the error of its guess, which is zero by default, by the factor `rtol`.
    """

    def __init__(self, equations: Equations, fields: Fields, damping: Damping) -> None:
        self._equations, self._system, self.fields = equations, equations.system, fields
        self._damping, self._sources = damping, dict[str, Sources]()
        self._blocks = list(map(Blocks, self._system.populations, self._system.split(fields)))

    def by_parameter(self, name: str) -> Sources:
        if name not in self._sources:
            self._sources[name] = self._equations.residual.by_parameter(self.fields, name)
        return self._sources[name]

    def respond(
        self, obstacle: Obstacle, parameters: Values, rtol: float, coupled: bool = True
    ) -> Change:
        """The `tangent` for these changes of b and the parameters."""
        system = self._system
        hjb, fokker_planck, terminal = system.load(obstacle), system.blank(), system.zeros()
        for name, step in parameters.items():
            if name not in system.coefficients.entries:
                everywhere = np.tile(step, (len(system.grid), len(system.parts)))
                of_hjb, of_flow = self._by_field(name, [everywhere] * 2)
                hjb, fokker_planck = hjb + of_hjb, fokker_planck + of_flow
            elif step:
                part = self.by_parameter(name)
                hjb = hjb + step * part.hjb
                fokker_planck += step * part.fokker_planck
                terminal += step * part.terminal
        value, density = self.tangent(Sources(hjb, fokker_planck, terminal), rtol, coupled)
        return Change(obstacle, value, density, parameters)

    def slope(self, name: str, multipliers: Multipliers) -> Array | float:
        """That of the multipliers' functional by an unknown: the transpose of `respond`."""
        system, both = self._system, [multipliers.hjb, multipliers.fokker_planck]
        if name not in system.coefficients.entries:
            each = system.grid.dt @ np.add(*self._by_field(name, both, transpose=True))
            return system.apart(each).sum(axis=0)
        part = self.by_parameter(name)
        steps = np.einsum("ij,ij->i", both[0], part.hjb)
        steps += np.einsum("ij,ij->i", both[1], part.fokker_planck)
        local = system.grid.dt @ steps + multipliers.terminal @ part.terminal
        return float(parallel.total(system.comm, local))

    def tangent(
        self, sources: Sources, rtol: float, coupled: bool = True
    ) -> tuple[Trajectory, Trajectory]:
        """y and z. Unless they are `coupled`, z is zero."""
        system, inner = self._system, _INNER * rtol
        each = list(zip(self._blocks, system.parts, self._sweeps, strict=True))

        def density(z: Array, loaded: Sources | None = None) -> Array:
            y, result = self.value_change(z, loaded, inner).stages, system.blank()
            for (blocks, part, (_, sweeps)), others in zip(each, system.seen(z), strict=True):
                load = loaded.fokker_planck[:, part] if loaded else None
                sweeps.forward(
                    {}, partial(blocks.flow, y[:, part], others, load), result[:, part], inner
                )
            return result

        z = system.blank()
        if coupled:
            z = self._fixed_point(density, density(z, sources), rtol)
        return self.value_change(z, sources, inner), system.trajectory(z, system.zeros(), False)

    def value_change(self, z: Array, sources: Sources | None, rtol: float) -> Trajectory:
        """y for a given z."""
        system, last = self._system, len(self._system.grid)
        y, end = system.blank(), self._terminal(z) + (sources.terminal if sources else 0.0)
        each = zip(self._blocks, system.parts, self._sweeps, system.seen(z), strict=True)
        for blocks, part, (sweeps, _), others in each:
            load = np.broadcast_to(sources.hjb, z.shape)[:, part] if sources else None
            source = partial(blocks.cost, z[:, part], others, load)
            sweeps.backward({last: system.calculus.mass(end[part])}, source, y[:, part], rtol)
        return system.trajectory(y, end, backward=True)

    def adjoint(
        self, sensitivity: Sensitivity, rtol: float, guess: Multipliers | None = None,
        coupled: bool = True,
    ) -> Multipliers:  # fmt: skip
        """The transpose of `tangent`: the discrete form of the paper's appendices B.2 and B.3."""
        system, last, inner = self._system, len(self._system.grid), _INNER * rtol
        each = list(zip(self._blocks, system.parts, self._sweeps, strict=True))

        def hjb(mu: Array, lam: Array, loaded: bool) -> Array:
            impulses = sensitivity.value if loaded else {}
            return system.join([
                sweeps.forward(
                    of_part(impulses, part), partial(blocks.flow_transposed, mu[:, part]),
                    lam[:, part], inner,
                )
                for blocks, part, (sweeps, _) in each
            ])  # fmt: skip

        def fokker_planck(mu: Array, lam: Array | None = None) -> Array:
            """With a guess `lam`, the functional counts, and both sweeps start from guesses."""
            loaded = lam is not None
            impulses = dict(sensitivity.density) if loaded else {}
            result, stages = (system.blank(), system.blank()) if lam is None else (mu.copy(), lam)
            at_end = hjb(mu, stages, loaded)
            if any(blocks.terminal for blocks in self._blocks):
                impulses[last] = impulses.get(last, 0.0) + self._terminal_transposed(at_end)
            of_others = self._through_others(stages, mu)
            for blocks, part, (_, sweeps) in each:
                load = None if of_others is None else of_others[:, part]
                source = partial(blocks.cost_transposed, stages[:, part], load)
                sweeps.backward(of_part(impulses, part), source, result[:, part], inner)
            return result

        lam, mu = system.blank(), system.blank()
        if guess is not None:
            lam, mu = guess.hjb.copy(), guess.fokker_planck
        if coupled:
            mu = mu + self._fixed_point(fokker_planck, fokker_planck(mu, lam) - mu, rtol)
        return Multipliers(lam, mu, hjb(mu, lam, loaded=True))

    def _through_others(self, lam: Array, mu: Array) -> Array | None:
        """Bᵀ λ + Gᵀ μ, for the parts of them that couple the populations."""
        system = self._system
        if not any(own.others.running for own in system.populations):
            return None
        duals = [
            blocks.others_transposed(lam[:, part], mu[:, part])
            for blocks, part in zip(self._blocks, system.parts, strict=True)
        ]
        return system.unseen(duals, lam.shape)

    def _terminal(self, z: Array) -> Array:
        """The change of u(·, T) with the densities."""
        system, end = self._system, self._system.zeros()
        if any(blocks.terminal for blocks in self._blocks):
            final = system.trajectory(z, system.zeros(), backward=False)[-1]
            for blocks, part, seen in zip(
                self._blocks, system.parts, system.seen(final), strict=True
            ):
                for name, slope in blocks.terminal.items():
                    dual = system.space.product(slope, seen.get(name, final[part]))
                    end[part] += system.calculus.inverse_mass(dual)
        return end

    def _terminal_transposed(self, dual: Array) -> Array:
        system, duals = self._system, []
        for blocks, part in zip(self._blocks, system.parts, strict=True):
            weight = system.calculus.inverse_mass(dual[part])
            duals.append({n: system.space.product(s, weight) for n, s in blocks.terminal.items()})
        own = system.join([each.pop("m", system.space.zeros()) for each in duals])
        return own + system.unseen(duals, own.shape)

    def _by_field(self, name: str, stages: list[Array], transpose: bool = False) -> list[Array]:
        """For each equation, the product of some stages with `Scheme.by_field`."""
        system = self._system
        return [
            system.join([
                blocks.by_field(name, equation, x[:, part], transpose)
                for blocks, part in zip(self._blocks, system.parts, strict=True)
            ])
            for equation, x in enumerate(stages)
        ]  # fmt: skip

    def _fixed_point(self, sweeps: Callable[[Array], Array], rhs: Array, rtol: float) -> Array:
        """x = sweeps(x) + rhs."""
        return gmres(self._system.comm, lambda x: x - sweeps(x), rhs, rtol, "newton_")

    @cached_property
    def _sweeps(self) -> list[tuple[Sweeps, Sweeps]]:
        pairs = zip(self._blocks, self._equations.steppers, strict=True)
        return [blocks.sweeps(*steppers, self._damping) for blocks, steppers in pairs]
