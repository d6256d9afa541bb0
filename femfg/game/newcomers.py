"""How the agents who start and who come in change with an unknown field."""

from functools import partial

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.game.coupled import CoupledSystem
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.runtime import parallel


class Newcomers:
    """The slopes of m(·, 0) and of the inflows by one field."""

    def __init__(self, system: CoupledSystem, parameters: Values, name: str) -> None:
        self._system, slope = system, partial(derivative, system, parameters, name)
        #: By the population: m₀ = c f changes by c f′ δg, less that share of itself if it is
        #: scaled.
        self._starts: dict[int, tuple[Array, Array]] = {}
        #: By the population: the local matrix of each step, which is symmetric.
        self.inflows: dict[int, list[csr_array]] = {}
        for number, own in enumerate(system.populations):
            if name in own.initial.unknowns:
                m0, integral = own.initial.at(parameters), own.calculus.integral
                factor = integral(m0) / integral(own.initial.unscaled(parameters))
                shape = own.initial.is_scaled * m0 / integral(m0)
                self._starts[number] = factor * slope(own.initial.unscaled), shape
            if name in own.in_doors and own.doors.entrances:
                fluxes = slope(partial(_fluxes, own))
                self.inflows[number] = list(map(own.doors.facets.local_matrix, fluxes))

    def start(self, change: Array) -> Array:
        """That of m(·, 0), for a change of the field or for many along a leading axis."""
        system = self._system
        total = np.zeros((*change.shape[:-1], len(system.weights)))
        for number, (slope, shape) in self._starts.items():
            gained = parallel.total(system.comm, (slope * change) @ system.calculus.weights)
            total[..., system.parts[number]] = slope * change - np.multiply.outer(gained, shape)
        return total

    def sources(self, change: Array) -> Array:
        """Those of the Fokker–Planck equation. Its first step is Euler's."""
        system, rows = self._system, self._system.blank()
        rows[0] = self._mass(self.start(change)) / system.grid.dt[0]
        for number, matrices in self.inflows.items():
            rows[:, system.parts[number]] += [system.space.product(x, change) for x in matrices]
        return rows

    def transpose(self, of_start: Array | float, of_inflow: Array) -> Array:
        """From the derivatives of a functional by m(·, 0), and by each step's inflow."""
        system, total = self._system, self._system.space.zeros()
        for number, (slope, shape) in self._starts.items():
            dual = (of_start + system.zeros())[system.parts[number]]
            total += slope * (
                dual - parallel.dot(system.comm, dual, shape) * system.calculus.weights
            )
        for number, matrices in self.inflows.items():
            total += sum(map(system.space.product, matrices, of_inflow[:, system.parts[number]]))
        return total

    def through_sources(self, multiplier: Array) -> tuple[Array, Array]:
        """Those two, from the multiplier of the Fokker–Planck equation."""
        return self._mass(multiplier[0]), self._system.grid.dt[:, None] * multiplier

    def _mass(self, field: Array) -> Array:
        return self._system.join(list(map(self._system.calculus.mass, self._system.apart(field))))


def _fluxes(system: System, parameters: Values) -> Array:
    return np.array(list(map(system.doors_at(parameters).fluxes, range(len(system.grid)))))
