"""The density, m(·, t). On short scales it follows the value: δm ≈ −m H_pp δu/ε."""

import numpy as np

from femfg.arrays import Array
from femfg.fem.linear.algebra import SAME_PATTERN, vector
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.inverse.observations.base import Observation, Response, Tabulated

#: The model of the response takes the density to be at least this fraction of its mean,
_LEAST_DENSITY = 0.05
#: and H_pp, which is 1 for a quadratic H, to lie in this range.
_MOBILITY = 1e-2, 1e3


class Density(Observation):
    symbol, sees_level = "m", False

    def field(self, at: Tabulated, node: int) -> Array:
        return at.density[node][None]

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.density is not None
        return change.density[node][..., None, :]

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        into.density[node] += dual[0]

    def response(self, fields: Fields) -> Response:
        system, point = self.system, self.system.point(fields).at(self.time)
        calculus, linear = system.calculus, system.scheme
        m = np.maximum(fields.density[self.node], _LEAST_DENSITY * self._mean_density)
        mobility = np.minimum(linear.mobility(fields.value[self.node], m, point), _MOBILITY[1])
        least = 0.5 * calculus.mean(mobility) + _MOBILITY[0]
        follows = m * np.maximum(mobility, least) / system.spreading(fields.parameters)
        operator = self._operator(fields, self.time / 2)
        crowding = calculus.mass.matrix.duplicate(copy=True)
        slope = linear.coupling_slopes(m, point)[1].clip(0)
        crowding.diagonalScale(R=vector(crowding, follows * slope))
        operator.axpy(1.0, crowding, SAME_PATTERN)
        # Near T the value has had little time to respond, which halves the effect.
        share = 0.5 if self.remaining == 0 else 1.0
        return Response(operator, -share * follows, "density")

    def transfer_function(self, wavenumber: float) -> float:
        eps, time = self.system.spreading({}), self.time or self.system.scales.time
        return self._mean_density / (eps * (eps * wavenumber**2 + 2 / time))

    @property
    def _mean_density(self) -> float:
        return self.system.scales.mass / self.system.calculus.volume
