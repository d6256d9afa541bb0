"""What one experiment sees of the unknowns: those that its game names, on its own mesh."""

from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.game import variables
from femfg.case.parameters import Values, owner
from femfg.data.problem import Problem
from femfg.fem.mesh_transfer import MeshTransfer
from femfg.fem.space import NodalSpace
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Fields
from femfg.game.given_obstacle import given_obstacle, given_slope
from femfg.game.obstacle import Obstacle
from femfg.runtime import parallel


class Share:
    def __init__(
        self, system: CoupledSystem, problem: Problem, parameters: tuple[str, ...], home: NodalSpace
    ) -> None:
        """Of all cases, these `parameters` are fitted. b and the fields live in `home`."""
        self._system, self._problem, self._leads = system, problem, system.space is home
        self._slope, known = partial(given_slope, problem, system), system.coefficients
        #: Whether its b is unknown.
        self.recovers = problem.case.inverse.recovers
        #: Its entries, and its fields.
        self.numbers = [name for name in known.entries if owner(name) in parameters]
        self.fields = [name for name in known.fields if name in parameters]
        self._in_obstacle = sorted(
            {*self.numbers, *self.fields} & variables(system.game, "obstacle")
        )
        self.transfer = MeshTransfer(
            home if self.recovers or self.fields else system.space, system.space
        )

    def values(self, obstacle: Obstacle, parameters: Values) -> tuple[Obstacle, Values]:
        """Its own b and parameters. In the space `home`, it keeps those of the others too."""
        if not self._leads:
            parameters = self.transfer.values(
                {n: parameters[n] for n in self.numbers + self.fields}
            )
        if self.recovers:
            return obstacle.like(self.transfer(obstacle.rows)), parameters
        return given_obstacle(self._problem, self._system, parameters), parameters

    def change(self, at: Fields, obstacle: Obstacle, steps: Values) -> tuple[Obstacle, Values]:
        """The same for a change of the unknowns, or for many along a leading axis."""
        own = {name: steps[name] for name in self.numbers}
        own |= {name: self.transfer(steps[name]) for name in self.fields}
        if self.recovers:
            return obstacle.like(self.transfer(obstacle.rows)), own
        moving = [n for n in self._in_obstacle if n in self.fields or np.any(own[n])]
        if not moving:
            return Obstacle(np.zeros((*obstacle.rows.shape[:-2], 1, self._system.space.size))), own
        parts = [
            (
                own[name][..., None, :]
                if name in self.fields
                else np.asarray(own[name])[..., None, None]
            )
            * self._slope(at.parameters, name)
            for name in moving
        ]
        return at.obstacle.like(np.sum(parts, axis=0)), own

    def pull_back(self, at: Fields, rows: Array, slopes: Values) -> tuple[Array | float, Values]:
        """The transpose of `change`."""
        own = {name: slopes[name] for name in self.numbers}
        own |= {name: self.transfer.transpose(slopes[name]) for name in self.fields}
        if self.recovers:
            return self.transfer.transpose(rows), own
        for name in self._in_obstacle:
            slope = self._slope(at.parameters, name)
            if name in self.fields:
                own[name] = own[name] + self.transfer.transpose((rows * slope).sum(axis=0))
            else:
                own[name] += parallel.dot(self._system.comm, rows, slope)
        return 0.0, own
