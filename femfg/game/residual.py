"""The residual R(u, m) of the discrete game, which vanishes at an equilibrium.

Its unknowns are the stages of u and m. With U and M the values at the time nodes that the stages
imply, and h and g the terms of `Forms.hjb` and `Forms.fokker_planck`, step n has the two rows

    M (uₙ − Uₙ₊₁)/τ + εK uₙ + h(uₙ, mₙ) − M b,        M (mₙ − Mₙ)/τ + εK mₙ + g(uₙ, mₙ) − inflow.

The nodes of the exits have no equations. A stationary game has no difference in time.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl

from femfg.arrays import Array
from femfg.fem.assembly import Kernel
from femfg.fem.time_grid import Trajectory
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.runtime import parallel


@dataclass(frozen=True)
class Sources:
    """The right-hand sides of the linearised game, and the change of u(·, T)."""

    hjb: Array
    fokker_planck: Array
    terminal: Array


class Residual:
    """Its rows have the shape (2, steps, nodes)."""

    def __init__(self, system: CoupledSystem) -> None:
        self._system = system

    @cached_property
    def _each(self) -> list["_OwnResidual"]:
        """Policy iteration never asks for them."""
        return list(map(_OwnResidual, self._system.populations))

    def __call__(self, fields: Fields, raised: float | None = None) -> Array:
        """With `raised`, no ε is below that."""
        self._system.place(fields)
        pairs = zip(self._each, self._system.split(fields), strict=True)
        return self._system.join([residual(own, raised) for residual, own in pairs])

    def by_parameter(self, fields: Fields, name: str) -> Sources:
        """−∂R/∂c for a parameter c, and what c adds to u(·, T)."""
        system = self._system
        system.place(fields)
        each = list(zip(self._each, system.populations, system.split(fields), strict=True))
        rows = -derivative(
            system, name, lambda: system.join([r.in_space(at, s.diffusion) for r, s, at in each])
        )
        terminal = system.zeros()
        for (_, own, at), part in zip(each, system.parts, strict=True):
            if own.terminal_cost and name in own.terminal_cost.variables:
                terminal[part] = derivative(system, name, partial(own.terminal_cost, at.density))
        return Sources(rows[0], rows[1], terminal)


class _OwnResidual:
    """That of one population."""

    def __init__(self, system: System) -> None:
        self._system, space, forms = system, system.space, system.forms
        u, m, ms = inputs = [space.function() for _ in range(3)]
        v = ufl.TestFunction(space.V)
        self._hjb = Kernel(space, forms.hjb(u, m, ms, v), inputs)
        self._fokker_planck = Kernel(space, forms.fokker_planck(u, m, v), inputs)

    def __call__(self, fields: Fields, raised: float | None) -> Array:
        system = self._system
        rows = self.in_space(fields, max(raised or 0.0, system.diffusion))
        rows[0] += self._in_time(fields.value)
        rows[0] -= system.obstacle_source(fields.obstacle)(slice(None))
        rows[1] += self._in_time(fields.density) - self._inflow
        if system.doors.fixed is not None:
            rows[..., system.doors.fixed] = 0.0
        elif system.ergodic:  # The constant λ takes up the mean.
            calculus = system.calculus
            mean = parallel.total(system.comm, rows[0].sum()) / calculus.volume
            rows[0] -= mean * calculus.weights
        return rows

    def in_space(self, fields: Fields, diffusion: float) -> Array:
        system, space = self._system, self._system.space
        u, m, times = fields.value.stages, fields.density.stages, system.grid.stage_times
        inputs = u, m, system.smooth(m)
        return np.array(
            [
                kernel.vector(*inputs, times=times)
                + diffusion * space.product(system.calculus.local_stiffness, x)
                for kernel, x in ((self._hjb, u), (self._fokker_planck, m))
            ]
        )

    def _in_time(self, field: Trajectory) -> Array:
        grid, calculus = field.grid, self._system.calculus
        before = field.at_nodes(range(field.backward, len(grid) + field.backward))
        rates = (field.stages - before) / grid.tau[:, None]
        return calculus.space.product(calculus.local_mass, rates)

    @cached_property
    def _inflow(self) -> Array | float:
        inflow = self._system.inflow()
        return inflow(slice(None)) if inflow else 0.0
