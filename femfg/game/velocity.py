"""The velocity of the agents, −H_p(∇u, m), as fields of the space."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import ufl

from femfg.arrays import Array, Indices
from femfg.fem.evaluator import Evaluator
from femfg.fem.gradient import NodalGradient
from femfg.fem.space import NodalSpace
from femfg.game.coefficients import Coefficients, Point
from femfg.game.hamiltonian import Hamiltonian


@dataclass(frozen=True)
class VelocityTangent:
    """δv = −H_pp ∇δu − H_pm δm at the nodes. Without `stiffness`, H_pp is the identity."""

    gradient: NodalGradient
    stiffness: Array | None = None
    congestion: Array | None = None
    #: ∂v/∂m for each density of other populations that H uses.
    by_others: dict[str, Array] = field(default_factory=dict)

    def __call__(self, value: Array, density: Array | None) -> Array:
        """From changes of shape (..., nodes) to one of shape (..., dimension, nodes)."""
        change = -self.gradient(value)
        if self.stiffness is not None:
            change = np.einsum("abn,...bn->...an", self.stiffness, change)
        if self.congestion is not None and density is not None:
            change -= self.congestion * density[..., None, :]
        return change

    def transpose(self, dual: Array) -> tuple[Array, Array | float]:
        """The duals of δu and δm."""
        stiffness, congestion = self.stiffness, self.congestion
        slopes = dual if stiffness is None else np.einsum("abn,an->bn", stiffness, dual)
        crowd = 0.0 if congestion is None else -(congestion * dual).sum(axis=0)
        return -self.gradient.transpose(slopes), crowd


class NodalVelocity:
    """H_p is applied at each node to the `NodalGradient` of u."""

    def __init__(
        self, space: NodalSpace, hamiltonian: Hamiltonian, coefficients: Coefficients
    ) -> None:
        self._space, self._hamiltonian, self._coefficients = space, hamiltonian, coefficients
        self._dimension, self._gradient = space.domain.dimension, NodalGradient(space)
        self._inputs = [space.function() for _ in range(self._dimension + 1)]
        #: The velocity itself, if it is linear in u.
        self.linear = VelocityTangent(self._gradient) if hamiltonian.quadratic else None

    def __call__(self, value: Array, density: Array, point: Point) -> Array:
        """Of shape (dimension, nodes), at the time of the `point`, which is a node's."""
        if self.linear is not None:
            return self.linear(value, None)
        return -self._at_nodes(self._policy, value, density, point)

    def tangent(self, value: Array, density: Array, point: Point) -> VelocityTangent:
        slopes = self._at_nodes(self._slopes, value, density, point)
        slopes = slopes.reshape(self._dimension, self._dimension + 1, -1)
        others = {n: -self._at_nodes(s, value, density, point) for n, s in self._by_others.items()}
        return VelocityTangent(self._gradient, slopes[:, :-1], slopes[:, -1], others)

    def _at_nodes(self, evaluate: Evaluator, value: Array, density: Array, point: Point) -> Array:
        space = self._space
        for function, values in zip(self._inputs, [*self._gradient(value), density], strict=True):
            space.assign(function, values)
        at_cells = np.moveaxis(evaluate(point.at(point.time, node=True), self._cover), -1, 0)
        nodal = np.empty((len(at_cells), space.local_size))
        nodal[:, space.cell_nodes[self._cover]] = at_cells
        return nodal[:, : space.size]

    @cached_property
    def _cover(self) -> Indices:
        """Some cells that have all owned nodes."""
        nodes, last = self._space.cell_nodes, np.zeros(self._space.local_size, int)
        last[nodes] = np.arange(len(nodes))[:, None]
        return np.unique(last[: self._space.size])

    @cached_property
    def _policy(self) -> Evaluator:
        return Evaluator(self._space, self._policy_of(self._inputs))

    @cached_property
    def _slopes(self) -> Evaluator:
        inputs = ufl.variable(ufl.as_vector(self._inputs))
        return Evaluator(self._space, ufl.diff(self._policy_of(list(inputs)), inputs))

    @cached_property
    def _by_others(self) -> dict[str, Evaluator]:
        return {
            name: Evaluator(self._space, ufl.diff(self._policy_of(self._inputs), other))
            for name, other in self._coefficients.others.terms["hamiltonian"].items()
        }

    def _policy_of(self, inputs: list[Any]) -> Any:
        return self._hamiltonian.legendre(ufl.as_vector(inputs[:-1]), inputs[-1])[0]
