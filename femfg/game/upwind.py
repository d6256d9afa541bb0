"""A monotone discretisation of H(∇u) for degree 1: upwinding along the edges of the mesh.

On a cell, the identity is Σ wᵢⱼ eᵢⱼ eᵢⱼᵀ over its edges eᵢⱼ = xᵢ − xⱼ, with the weights
wᵢⱼ = −∇φᵢ·∇φⱼ of the stiffness matrix. So q·∇u = Σ aᵢⱼ (uᵢ − uⱼ), with the rates aᵢⱼ = wᵢⱼ q·eᵢⱼ at
which agents move from i to j. Each term goes to the vertex that they leave. With a lumped mass and
implicit Euler, every step is then an M-matrix, on meshes where the stiffness matrix is one.

The cost of moving is shared out in the same way. For H = |p|²/2, vertex i is left with
Σ wᵢⱼ max(uᵢ − uⱼ, 0)²/2, which is smooth and monotone, so Newton's method cannot meet a fold in it.
On a box, this is the paper's Engquist–Osher flux.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import dolfinx
import ufl

_TINY = 1e-100


class Upwind:
    def __init__(self, mesh: dolfinx.mesh.Mesh, dx: ufl.Measure) -> None:
        self._dx, dimension = dx, mesh.geometry.dim
        J, inverse = ufl.Jacobian(mesh), ufl.JacobianInverse(mesh)
        centre = ufl.as_vector([1 / (dimension + 1)] * dimension)
        corners = [0 * J[:, 0], *(J[:, i] for i in range(dimension))]
        #: From the centre, which is the one point of `dx`, to each vertex.
        self._offsets = [corner - J * centre for corner in corners]
        hats = [inverse[i, :] for i in range(dimension)]
        #: The gradient of each vertex's basis function.
        self._hats = [-sum(hats[1:], hats[0]), *hats]

    def transport(self, q: Any, u: Any, v: Any) -> ufl.Form:
        """Σ aᵢⱼ (uᵢ − uⱼ) v, with v at the vertex that the agents leave."""
        shares = (
            rate * ufl.dot(edge, ufl.grad(u)) * (v + ufl.dot(offset, ufl.grad(v)))
            for rate, edge, offset in self._edges(q)
        )
        return sum(shares) * self._dx

    def shift(self, q: Any, drift: Any, cost: Any, v: Any) -> ufl.Form:
        """Moves the running cost from the centre to those vertices, by each edge's share of |q|².

        With a `drift` H_p(0), standing still has a cost too, which stays at the centre.
        """
        shares = (
            rate * ufl.dot(q, edge) * ufl.dot(offset, ufl.grad(v))
            for rate, edge, offset in self._edges(q)
        )
        square = ufl.dot(q, q) + 0.01 * ufl.dot(drift, drift) + _TINY
        return cost / square * sum(shares) * self._dx

    def _edges(self, q: Any) -> Iterator[tuple[Any, Any, Any]]:
        """For each edge: aᵢⱼ, eᵢⱼ, and the offset of the vertex that the agents leave."""
        vertices = zip(self._offsets, self._hats, strict=True)
        for (first, hat), (second, other) in itertools.combinations(vertices, 2):
            rate = -ufl.dot(hat, other) * ufl.dot(q, edge := first - second)
            yield rate, edge, second + ufl.conditional(rate > 0, 1.0, 0.0) * edge
