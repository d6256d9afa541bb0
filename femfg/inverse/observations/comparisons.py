"""Ways to measure how far a prediction is from its data."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.calculus import Calculus
from femfg.fem.linear.algebra import Operator
from femfg.fem.scatter import between
from femfg.fem.space import NodalSpace
from femfg.runtime import parallel

if TYPE_CHECKING:
    from femfg.inverse.observations.base import Response


class Comparison(ABC):
    #: The nodes of the time grid at which it needs the prediction.
    nodes: list[int]
    #: The RMS of the data, and of the data less their mean.
    rms: float
    variation: float

    def at(self, parameters: Values) -> Self:
        """With the noise that these parameters imply, if it depends on any."""
        return self

    def near(self, prediction: Array) -> Self:
        """With the curvature that it has there, if it is not quadratic."""
        return self

    @abstractmethod
    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        """The misfit and its derivative."""

    @abstractmethod
    def curvature(self, change: Array) -> Array:
        """The second derivative, applied to a change of the prediction."""

    @abstractmethod
    def relative_residual(self, prediction: Array) -> float:
        """The RMS of prediction − data, as a fraction of the RMS of the data."""

    @property
    def matrix(self) -> PETSc.Mat:
        """The second derivative of the plain misfit, for a scalar at one time."""
        raise NotImplementedError


class FieldComparison(Comparison):
    """½‖field − data‖² in L², for data that are complete."""

    def __init__(self, calculus: Calculus, node: int, data: Array) -> None:
        self._calculus, self.nodes, self.data = calculus, [node], data
        self.rms = calculus.rms(data) or 1.0
        self.variation = calculus.rms(data - calculus.mean(data))

    def evaluate(self, prediction: Array) -> tuple[float, Array]:
        residual = prediction - self.data
        derivative = self.curvature(residual)
        return 0.5 * parallel.dot(self._calculus.comm, derivative, residual), derivative

    def curvature(self, change: Array) -> Array:
        return self._calculus.mass(change[0, 0])[None, None]

    def relative_residual(self, prediction: Array) -> float:
        return self._calculus.rms(prediction[0, 0] - self.data) / self.rms

    @property
    def matrix(self) -> PETSc.Mat:
        return self._calculus.mass.matrix


class WhitenedComparison(FieldComparison):
    """½‖P(field − data)‖², where P nearly maps a change of the field to the change of b behind it.

    For exact data the minimiser is the same, but the Hessian is close to the identity on every
    mesh. P amplifies noise, so it suits exact data only.
    """

    def whiten(self, response: "Response") -> None:
        self._scale = response.scale
        self._operator = response.operator and Operator(response.operator)

    def curvature(self, change: Array) -> Array:
        inverse_mass, weights = self._calculus.inverse_mass, self._calculus.nodal_volumes
        field = change[0, 0] / self._scale
        if self._operator is None:
            return (weights * field / self._scale)[None, None]
        obstacle = inverse_mass(self._operator(field))
        dual = self._operator(inverse_mass(weights * obstacle), transpose=True)
        return (dual / self._scale)[None, None]


class Likelihood(Comparison):
    """The negative logarithm of the probability of the data. Most have Gaussian noise."""

    space: NodalSpace
    #: How many numbers were measured.
    count: int
    #: The standard deviation of the noise that the misfit is taken with.
    sigma: float
    #: The one that the case states, if any.
    stated: float | None
    #: Whether the data may choose `sigma`.
    adjustable = False
    #: ε Δt, if the readings are the ends of Brownian steps. A shorter wave is mixed within a step.
    mixing = 0.0
    #: For each of the `nodes`, the local matrix of the misfit's curvature, times σ².
    normals: list[csr_array]

    @abstractmethod
    def squares(self, prediction: Array) -> float:
        """The sum of the squared residuals."""

    @abstractmethod
    def change_of_readings(self, change: Array) -> float:
        """The RMS of what a change of the prediction does to the readings."""

    def relative_residual(self, prediction: Array) -> float:
        return float(np.sqrt(self.squares(prediction) / self.count)) / self.rms

    def batches(self, prediction: Array) -> Array | None:
        """This rank's share of the misfit's derivative for independent parts of the data.

        None says that the readings are independent, so that the curvature gives its scatter.
        """
        return None

    def scores(self, prediction: Array, changes: Array) -> Array | None:
        """For each of those parts, the slope of its misfit along each of these changes."""
        if (batches := self.batches(prediction)) is None:
            return None
        local = np.tensordot(batches, self.space.with_ghosts(changes), ([1, 2, 3], [1, 2, 3]))
        return parallel.total(self.space.comm, local)

    def diffusion_terms(self, prediction: Array) -> tuple[float, float]:
        """The derivative and the curvature of the misfit in ε, if the noise depends on it."""
        return 0.0, 0.0

    def hessian(self, layers: Sequence[int], left: Array, right: Array) -> Array:
        """This rank's share of the curvature between changes that are the same at these nodes.

        The changes have the shape (count, components, nodes and ghosts).
        """
        normal = sum((self.normals[i] for i in layers[1:]), self.normals[layers[0]])
        seen = np.flatnonzero(np.diff(normal.indptr))
        if 2 * len(seen) < normal.shape[0]:
            normal, left, right = normal[seen][:, seen], left[..., seen], right[..., seen]
        pairs = zip(left.swapaxes(0, 1), right.swapaxes(0, 1), strict=True)
        return np.sum([between(a.T, normal, b.T) for a, b in pairs], axis=0) / self.sigma**2
