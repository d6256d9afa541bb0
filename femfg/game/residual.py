"""The residual R(u, m) of the discrete game, which vanishes at an equilibrium.

Its unknowns are the stages of u and m. With U and M the values at the time nodes that the stages
imply, and h and g the terms of the `Scheme`, step n has the two rows

    M (uₙ − Uₙ₊₁)/τ + h(uₙ, mₙ) − M b,        M (mₙ − Mₙ)/τ + g(uₙ, mₙ) − inflow.

The nodes of the exits have no equations. A stationary game has no difference in time.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values, owner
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
        self._system, self._each = system, list(map(_OwnResidual, system.populations))

    def __call__(self, fields: Fields) -> Array:
        pairs = zip(self._each, self._system.split(fields), strict=True)
        return self._system.join([residual(own) for residual, own in pairs])

    def by_parameter(self, fields: Fields, name: str) -> Sources:
        """−∂R/∂c for a parameter c, and what c adds to u(·, T)."""
        system, rows, terminal = self._system, [], self._system.zeros()
        slope = partial(derivative, system, fields.parameters, name)
        for residual, (own, part), at in zip(self._each, system, system.split(fields), strict=True):
            rows.append(-slope(partial(residual.in_space, at)))
            if own.terminal_cost and owner(name) in own.terminal_cost.variables:
                terminal[part] = slope(partial(residual.terminal, at))
        hjb, fokker_planck = system.join(rows)
        return Sources(hjb, fokker_planck, terminal)


class _OwnResidual:
    """That of one population."""

    def __init__(self, system: System) -> None:
        self._system = system

    def __call__(self, fields: Fields) -> Array:
        system = self._system
        rows = self.in_space(fields, fields.parameters)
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

    def in_space(self, fields: Fields, parameters: Values) -> Array:
        system, u, m = self._system, fields.value.stages, fields.density.stages
        point, times = system.point(replace(fields, parameters=parameters)), system.grid.stage_times
        inputs, kernels = (u, m, system.smooth(m)), (system.scheme.hjb, system.scheme.fokker_planck)
        return np.array([kernel.vector(*inputs, given=point, times=times) for kernel in kernels])

    def terminal(self, fields: Fields, parameters: Values) -> Array:
        point = self._system.point(replace(fields, parameters=parameters))
        return self._system.terminal_value(fields.density, point)

    def _in_time(self, field: Trajectory) -> Array:
        grid, calculus = field.grid, self._system.calculus
        before = field.at_nodes(range(field.backward, len(grid) + field.backward))
        rates = (field.stages - before) / grid.tau[:, None]
        return calculus.space.product(calculus.local_mass, rates)

    @cached_property
    def _inflow(self) -> Array | float:
        inflow = self._system.inflow()
        return inflow(slice(None)) if inflow else 0.0
