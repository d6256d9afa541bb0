"""The terminal rate ∂u/∂t(·, T), exactly or as a difference quotient."""

import numpy as np
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.game import functions
from femfg.fem.assembly import Kernel
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.system import System
from femfg.inverse.observations.base import Observation, Response, Tabulated
from femfg.inverse.observations.value import Value


def terminal_rate(system: System, data: Data) -> Observation:
    return (ExactRate if data.interval is None else RateQuotient)(system, data)


class _Rate(Observation):
    symbol = "∂u/∂t"

    @property
    def time(self) -> float:
        return self.system.grid.horizon

    def predict_at(self, fields: Fields, times: Array) -> Array:
        return self.predict(fields, [self.node])


class RateQuotient(_Rate, Value):
    """(u(T) − u(T − interval))/interval."""

    def field(self, at: Tabulated, node: int) -> Array:
        return (at.value[-1] - at.value[node])[None] / self.remaining

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.value is not None
        return (change.value[-1] - change.value[node])[..., None, :] / self.remaining

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        into.value[node] -= dual[0] / self.remaining
        if into.complete:
            into.value[len(self.system.grid)] += dual[0] / self.remaining

    def response(self, fields: Fields) -> Response:
        model = super().response(fields)
        return Response(model.operator, -1 / self.remaining, model.family)

    def transfer_function(self, wavenumber: float) -> float:
        return super().transfer_function(wavenumber) / self.remaining


class ExactRate(_Rate):
    """The HJB equation, evaluated at T."""

    projection = "L2"

    @property
    def parameters(self) -> set[str]:
        return self.system.game.parameters.keys() - self.system.coefficients.fields.keys()

    def field(self, at: Tabulated, node: int) -> Array:
        return self.system.terminal_rate(at.obstacle, at.value[-1], at.density[-1], at.point)[None]

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        system, space, b = self.system, self.system.space, change.obstacle.at(self.time)
        moves = change.density is not None or bool(change.parameters) or b.ndim > 1
        if not moves and system.doors.fixed is None:
            return -b[None]
        weak, (A, B) = -space.product(system.calculus.local_mass, b), self._blocks(fields)
        if change.value is not None:
            weak += space.product(A, change.value[-1])
        if change.density is not None:
            weak -= space.product(B, change.density[-1])
        for name in filter(change.parameters.__contains__, functions(system.game, "space")):
            weak -= space.product(self._by_field(fields, name), change.parameters[name])
        for name in filter(change.others.__contains__, system.others.running):
            weak -= space.product(self._by_field(fields, name), change.others[name][node])
        return np.apply_along_axis(system.free_inverse_mass, -1, weak)[..., None, :]

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        system, space, direct = self.system, self.system.space, dual[0]
        if into.complete or system.doors.fixed is not None:
            weight = system.free_inverse_mass(direct)
            direct = system.calculus.mass(weight)
        for row, share in fields.obstacle.weights(self.time).items():
            into.obstacle[row] -= share * direct
        if into.complete:
            A, B = self._blocks(fields)
            into.value[node] += space.product(A.T, weight)
            into.density[node] -= space.product(B.T, weight)
            for name in functions(system.game, "space"):
                into.parameters[name] -= space.product(self._by_field(fields, name).T, weight)
            for name in system.others.running:
                into.others[name, node] -= space.product(self._by_field(fields, name).T, weight)

    def _by_field(self, fields: Fields, name: str) -> csr_array:
        return self._at_the_end(self.system.scheme.by_field(name)[0], fields)

    def _blocks(self, fields: Fields) -> tuple[csr_array, csr_array]:
        """A with the discount, and B."""
        system = self.system
        A, B = (self._at_the_end(kernel, fields) for kernel in (system.scheme.A, system.scheme.B))
        return A + system.point(fields).discount * system.calculus.local_mass, B

    def _at_the_end(self, kernel: Kernel, fields: Fields) -> csr_array:
        point = self.system.point(fields).at(self.time)
        return kernel.local_matrix(fields.value.start, fields.density[-1], given=point)

    def response(self, fields: Fields) -> Response:
        return Response(None, -1.0)

    def transfer_function(self, wavenumber: float) -> float:
        return 1.0
