"""The blocks B, C and G of one population at a point, as products for some steps at once."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.linear.step_products import StepProducts
from femfg.game.fields import Fields
from femfg.game.sweeps import Policy, Stepper, Sweeps
from femfg.game.system import System

_HJB, _FOKKER_PLANCK = range(2)


@dataclass(frozen=True)
class Damping:
    """What is added to E alone, so that the density changes less: viscosity K + rate M."""

    viscosity: float = 0.0
    #: For a stationary game, which has no M/τ of its own.
    rate: float = 0.0


class Blocks:
    def __init__(self, system: System, fields: Fields) -> None:
        self._system, self._fields, self._scheme = system, fields, system.scheme
        self._point = system.point(fields)
        self._products: dict[Kernel, StepProducts] = {}
        #: The densities of others that slow the flow.
        self._slowing = list(system.others.terms["hamiltonian"])

    def sweeps(self, first: Stepper, second: Stepper, damping: Damping) -> tuple[Sweeps, Sweeps]:
        """Those with A, and those with Eᵀ. They are one if their steppers are."""
        policy = Policy(self._fields.value.stages, self._fields.density.stages)
        backward = Sweeps(first, policy, self._point)
        if second is first:
            return backward, backward
        viscous = replace(self._fields, raised=self._point.diffusion + damping.viscosity)
        return backward, Sweeps(second, policy, self._system.point(viscous), damping.rate)

    def cost(
        self, z: Array, others: Mapping[str, Array], load: Array | None, steps: slice
    ) -> Array:
        """B z + load."""
        smooth, result = self._system.smooth, self._of(self._scheme.B)(steps, z[steps])
        if smooth.active:
            result += self._of(self._scheme.B_smooth)(steps, smooth(z[steps]))
        for name in self._system.others.running:
            result += self._of_field(name, _HJB)(steps, others[name][steps])
        return result if load is None else result + load[steps]

    def flow(
        self, y: Array, others: Mapping[str, Array], load: Array | None, steps: slice
    ) -> Array:
        """G z − C y + load."""
        result = -self._of(self._scheme.C)(steps, y[steps])
        for name in self._slowing:
            result += self._of_field(name, _FOKKER_PLANCK)(steps, others[name][steps])
        return result if load is None else result + load[steps]

    def cost_transposed(self, lam: Array, load: Array | None, steps: slice) -> Array:
        """Bᵀ λ + load, by its own density."""
        smooth, result = self._system.smooth, self._of(self._scheme.B)(steps, lam[steps], True)
        if smooth.active:
            result += smooth.transpose(self._of(self._scheme.B_smooth)(steps, lam[steps], True))
        return result if load is None else result + load[steps]

    def flow_transposed(self, mu: Array, steps: slice) -> Array:
        """−Cᵀ μ."""
        return -self._of(self._scheme.C)(steps, mu[steps], True)

    def others_transposed(self, lam: Array, mu: Array) -> dict[str, Array]:
        """Bᵀ λ + Gᵀ μ, by the density of the others."""
        duals = {n: self.by_field(n, _HJB, lam, True) for n in self._system.others.running}
        for name in self._slowing:
            duals[name] += self.by_field(name, _FOKKER_PLANCK, mu, True)
        return duals

    def by_field(self, name: str, equation: int, x: Array, transpose: bool) -> Array:
        """The product of all stages with `Scheme.by_field`."""
        product = self._of_field(name, equation)
        return np.concatenate([product(n, x[n], transpose) for n in self._system.stepper.blocks()])

    @cached_property
    def terminal(self) -> dict[str, csr_array]:
        """∂(M u_T)/∂m(T), for each density that the terminal cost depends on."""
        cost = self._system.terminal_cost
        return cost.slopes(self._fields.density, self._point) if cost else {}

    def _of_field(self, name: str, equation: int) -> StepProducts:
        return self._of(self._scheme.by_field(name)[equation])

    def _of(self, kernel: Kernel) -> StepProducts:
        if kernel not in self._products:
            system, times = self._system, self._system.grid.stage_times
            self._products[kernel] = StepProducts(
                system.space, kernel, self._inputs, self._point, times, system.budget
            )
        return self._products[kernel]

    @cached_property
    def _inputs(self) -> tuple[Array, ...]:
        u, m = self._fields.value.stages, self._fields.density.stages
        return u, m, self._system.smooth(m)
