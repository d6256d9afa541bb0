"""The value function, u(·, t)."""

import numpy as np

from femfg.arrays import Array
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.inverse.observations.base import Observation, Response, Tabulated


class Value(Observation):
    symbol = "u"

    def field(self, at: Tabulated, node: int) -> Array:
        return at.value[node][None]

    def tangent(self, fields: Fields, node: int, change: Change) -> Array:
        assert change.value is not None
        return change.value[node][..., None, :]

    def pull_back(self, fields: Fields, node: int, dual: Array, into: Sensitivity) -> None:
        into.value[node] += dual[0]

    def response(self, fields: Fields) -> Response:
        family = round(np.log(self.remaining / self.system.grid.horizon) / np.log(4))
        return Response(self._operator(fields, self.remaining), 1.0, family)

    def transfer_function(self, wavenumber: float) -> float:
        return 1 / (self.system.spreading({}) * wavenumber**2 + 1 / self.remaining)
