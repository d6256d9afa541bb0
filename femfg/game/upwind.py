"""A monotone discretisation of q·∇u for degree 1: the N scheme of residual distribution.

Each cell hands its integral of q·∇u to its upstream vertices, in a way that leaves the matrix no
positive entry off its diagonal. With a lumped mass and implicit Euler, every step is then an
M-matrix, on meshes where the stiffness matrix is one. In 1D it is the paper's Engquist–Osher flux.
"""

from typing import Any

import dolfinx
import ufl

_TINY = 1e-30


class Upwind:
    def __init__(self, mesh: dolfinx.mesh.Mesh, dx: ufl.Measure, diffusion: Any) -> None:
        self._dx, self._diffusion = dx, diffusion
        dimension = mesh.geometry.dim
        J, inverse = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
        centre = ufl.as_vector([1 / (dimension + 1)] * dimension)
        corners = [0 * J[:, 0], *(J[:, i] for i in range(dimension))]
        #: From the centre, which is the one point of `dx`, to each vertex.
        self._offsets = [corner - J * centre for corner in corners]
        hats = [inverse[i, :] for i in range(dimension)]
        #: The gradient of each vertex's basis function.
        self._hats = [-sum(hats[1:], hats[0]), *hats]

    def transport(self, q: Any, u: Any, v: Any) -> ufl.Form:
        """Σ kᵢ⁺ (uᵢ − u_in) vᵢ, where kᵢ = q·∇φᵢ and u_in is the k⁻-weighted mean of u."""
        outflow, inflow = self._parts(q), self._parts(-q)
        inlet = _blend(inflow, self._offsets) / (sum(inflow) + _TINY)
        shares = (
            k * ufl.dot(offset - inlet, ufl.grad(u)) * (v + ufl.dot(offset, ufl.grad(v)))
            for k, offset in zip(outflow, self._offsets, strict=True)
        )
        return sum(shares) * self._dx

    def shift(self, q: Any, cost: Any, v: Any) -> ufl.Form:
        """Moves the running cost to the same vertices, which keeps step (iii) a Newton step.

        It fades where diffusion outweighs transport, so it is continuous through q = 0.
        """
        floor = (
            0.1 * self._diffusion * sum(ufl.dot(hat, hat) for hat in self._hats) / len(self._hats)
        )
        outflow = self._parts(q)
        offset = _blend(outflow, self._offsets) / (sum(outflow) + floor)
        return cost * ufl.dot(offset, ufl.grad(v)) * self._dx

    def _parts(self, q: Any) -> list[Any]:
        return [ufl.max_value(ufl.dot(q, hat), 0.0) for hat in self._hats]


def _blend(weights: list[Any], vectors: list[Any]) -> Any:
    first, *rest = (weight * vector for weight, vector in zip(weights, vectors, strict=True))
    return sum(rest, first)
