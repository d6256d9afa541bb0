"""The game linearised at a point, with its exact tangent and adjoint.

With the blocks of `Derivatives`, the changes y of u and z of m solve

    −M y′ + A y − B z = f,        M z′ + E z + C y = g.

Either equation alone is one sweep through time. Eliminating y leaves (1 + E⁻¹ C A⁻¹ B) z on the
left, so a product costs a sweep each way, as a policy iteration does. GMRES solves that system.
The adjoint is its transpose, and takes the same sweeps in the other direction.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.assembly import Kernel
from femfg.fem.krylov import gmres
from femfg.fem.step_products import StepProducts
from femfg.fem.time_grid import Trajectory
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.obstacle import Obstacle
from femfg.game.residual import Residual, Sources
from femfg.game.sweeps import Policy, Sweeps
from femfg.game.system import System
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
    """The residual of a `System`, and the room for the matrices of its linearisations."""

    def __init__(self, system: System) -> None:
        self.system, self.residual = system, Residual(system)
        self._holder: object = None

    def linearize(self, fields: Fields, raised: float | None = None) -> "Linearization":
        return Linearization(self, fields, raised)

    def sweeps_at(self, key: object, fields: Fields, raised: float | None) -> tuple[Sweeps, Sweeps]:
        """Those with A and with Eᵀ. They are assembled anew unless `key` asked last."""
        self.system.assign(fields.parameters)
        if self._holder is not key:
            self._holder, policy = None, Policy(fields.value.stages, fields.density.stages)
            for sweeps in dict.fromkeys(self._sweeps):
                sweeps.freeze(policy, raised)
            self._holder = key
        return self._sweeps

    @cached_property
    def _sweeps(self) -> tuple[Sweeps, Sweeps]:
        system, blocks = self.system, self.system.derivatives
        first = system.make_sweeps(blocks.A)
        return first, first if blocks.adjoint_pair else system.make_sweeps(blocks.E_transposed)


class Linearization:
    """Its results depend on its point alone, whatever else was linearised or solved meanwhile.

    Each solve reduces the error of its guess, which is zero by default, by the factor `rtol`.
    """

    def __init__(self, equations: Equations, fields: Fields, raised: float | None) -> None:
        self._equations, self._system, self.fields = equations, equations.system, fields
        self._raised, self._key, self._sources = raised, object(), dict[str, Sources]()
        self._of_fields: dict[str, list[StepProducts]] = {}

    def by_parameter(self, name: str) -> Sources:
        if name not in self._sources:
            self._sources[name] = self._equations.residual.by_parameter(self.fields, name)
        return self._sources[name]

    def respond(
        self, obstacle: Obstacle, parameters: Values, rtol: float, coupled: bool = True
    ) -> Change:
        """The `tangent` for these changes of b and the parameters."""
        system = self._system
        hjb = system.load(obstacle).over(system.grid.stage_times)
        fokker_planck, terminal = system.blank(), system.space.zeros()
        for name, step in parameters.items():
            if name not in system.coefficients.entries:
                of_hjb, of_flow = self._by_field(name, [np.tile(step, (len(system.grid), 1))] * 2)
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
            return system.grid.dt @ np.add(*self._by_field(name, both, transpose=True))
        part = self.by_parameter(name)
        steps = np.einsum("ij,ij->i", both[0], part.hjb)
        steps += np.einsum("ij,ij->i", both[1], part.fokker_planck)
        local = system.grid.dt @ steps + multipliers.terminal @ part.terminal
        return float(parallel.total(system.comm, local))

    def tangent(
        self, sources: Sources, rtol: float, coupled: bool = True
    ) -> tuple[Trajectory, Trajectory]:
        """y and z. Unless they are `coupled`, z is zero."""
        system, (backward, forward) = self._system, self._sweeps()
        zero, last, inner = system.space.zeros(), len(system.grid), _INNER * rtol
        f, g = np.broadcast_to(sources.hjb, (last, len(zero))), sources.fokker_planck

        def value(z: Array, loaded: bool) -> Trajectory:
            end = sources.terminal if loaded else zero
            if self._terminal is not None:
                end = end + system.calculus.inverse_mass(self._terminal(self._final(z)))
            y = system.blank()
            backward.backward(
                {last: system.calculus.mass(end)},
                lambda n: self._cost(n, z[n]) + (f[n] if loaded else 0.0), y, inner,
            )  # fmt: skip
            return system.trajectory(y, end, backward=True)

        def density(z: Array, loaded: bool = False) -> Array:
            y, result = value(z, loaded).stages, system.blank()
            forward.forward(
                {}, lambda n: (g[n] if loaded else 0.0) - self._C(n, y[n]), result, inner
            )
            return result

        z = system.blank()
        if coupled:
            z = self._fixed_point(density, density(z, loaded=True), rtol)
        return value(z, loaded=True), system.trajectory(z, zero, backward=False)

    def adjoint(
        self, sensitivity: Sensitivity, rtol: float, guess: Multipliers | None = None,
        coupled: bool = True,
    ) -> Multipliers:  # fmt: skip
        """The transpose of `tangent`: the discrete form of the paper's appendices B.2 and B.3."""
        system, (of_value, of_density), inner = self._system, self._sweeps(), _INNER * rtol
        last = len(system.grid)

        def hjb(mu: Array, lam: Array, loaded: bool) -> Array:
            impulses = sensitivity.value if loaded else {}
            return of_value.forward(impulses, lambda n: -self._C(n, mu[n], True), lam, inner)

        def fokker_planck(mu: Array, lam: Array | None = None) -> Array:
            """With a guess `lam`, the functional counts, and both sweeps start from guesses."""
            loaded = lam is not None
            impulses = dict(sensitivity.density) if loaded else {}
            result, stages = (system.blank(), system.blank()) if lam is None else (mu.copy(), lam)
            at_end = hjb(mu, stages, loaded)
            if self._terminal is not None:
                through_cost = self._terminal(system.calculus.inverse_mass(at_end))
                impulses[last] = impulses.get(last, 0.0) + through_cost
            of_density.backward(impulses, lambda n: self._cost(n, stages[n], True), result, inner)
            return result

        lam, mu = system.blank(), system.blank()
        if guess is not None:
            lam, mu = guess.hjb.copy(), guess.fokker_planck
        if coupled:
            mu = mu + self._fixed_point(fokker_planck, fokker_planck(mu, lam) - mu, rtol)
        return Multipliers(lam, mu, hjb(mu, lam, loaded=True))

    def _by_field(self, name: str, stages: list[Array], transpose: bool = False) -> list[Array]:
        """For each equation, the product of some stages with `Derivatives.by_field`."""
        system = self._system
        system.assign(self.fields.parameters)
        if name not in self._of_fields:
            self._of_fields[name] = list(map(self._products, system.derivatives.by_field(name)))
        return [
            np.concatenate([product(n, x[n], transpose) for n in system.sweeps.blocks()])
            for product, x in zip(self._of_fields[name], stages, strict=True)
        ]

    def _fixed_point(self, sweeps: Callable[[Array], Array], rhs: Array, rtol: float) -> Array:
        """x = sweeps(x) + rhs."""
        return gmres(self._system.comm, lambda x: x - sweeps(x), rhs, rtol, "newton_")

    def _sweeps(self) -> tuple[Sweeps, Sweeps]:
        return self._equations.sweeps_at(self._key, self.fields, self._raised)

    def _final(self, z: Array) -> Array:
        return self._system.trajectory(z, self._system.space.zeros(), backward=False)[-1]

    def _cost(self, steps: slice, x: Array, transpose: bool = False) -> Array:
        """B x, or Bᵀ x."""
        result, smooth = self._B(steps, x, transpose), self._system.smooth
        if smooth.active and transpose:
            result += smooth.transpose(self._B_smooth(steps, x, True))
        elif smooth.active:
            result += self._B_smooth(steps, smooth(x))
        return result

    def _products(self, kernel: Kernel) -> StepProducts:
        system, times = self._system, self._system.grid.stage_times
        return StepProducts(system.space, kernel, self._inputs, times, system.budget)

    @cached_property
    def _inputs(self) -> tuple[Array, ...]:
        u, m = self.fields.value.stages, self.fields.density.stages
        return u, m, self._system.smooth(m)

    @cached_property
    def _B(self) -> StepProducts:
        return self._products(self._system.derivatives.B)

    @cached_property
    def _B_smooth(self) -> StepProducts:
        return self._products(self._system.derivatives.B_smooth)

    @cached_property
    def _C(self) -> StepProducts:
        return self._products(self._system.derivatives.C)

    @cached_property
    def _terminal(self) -> Callable[[Array], Array] | None:
        """∂(M u_T)/∂m(T), which is symmetric, if the terminal cost depends on the density."""
        cost, space = self._system.terminal_cost, self._system.space
        slope = cost.slope(self.fields.density) if cost else None
        return None if slope is None else lambda x: space.product(slope, x)
