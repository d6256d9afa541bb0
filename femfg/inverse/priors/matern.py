"""The Matérn prior: a Gaussian field whose covariance is proportional to (1 − ℓ²Δ)^(−order).

It is diagonal in the modes of a `Subspace`. The shorter modes beyond those are held stiffly in the
fit, and their prior variance is added to the error bar.
"""

from dataclasses import dataclass

import numpy as np

from femfg.arrays import Array
from femfg.inverse.priors.base import Prior
from femfg.inverse.unknowns.subspace import Subspace
from femfg.runtime import parallel

ORDERS = (2, 4, 8)
#: No mode has less than this share of the variance, as round-off would leave it no meaning.
_LEAST = 1e-14
#: The modes beyond the subspace, in multiples of its size, and how many each stands for.
_EDGES = np.geomspace(1, 1e6, 121)
_BEYOND, _WIDTHS = np.sqrt(_EDGES[1:] * _EDGES[:-1]), np.diff(_EDGES)


@dataclass(frozen=True)
class Matern:
    #: The standard deviation of the field about its mean.
    sigma: float
    length: float
    order: int

    @property
    def logarithms(self) -> Array:
        """Of σ, and of the length in a form that all orders share."""
        return np.log([self.sigma, self.length * np.sqrt(self.order)])

    def variances(self, subspace: Subspace, dimension: int) -> tuple[Array, float]:
        """Of each mode but the constant one, and of all higher modes together, by Weyl's law."""
        eigenvalues = subspace.eigenvalues[1:]
        inside, beyond = (
            (1 + self.length**2 * squares) ** -float(self.order)
            for squares in (eigenvalues, eigenvalues[-1] * _BEYOND ** (2 / dimension))
        )
        rest = subspace.count * (_WIDTHS @ beyond)
        total, size = inside.sum() + rest, self.sigma**2 * subspace.volume
        return size * (inside / total + _LEAST), float(size * rest / total)


class SpectralPrior(Prior):
    """½ Σ precisionₖ (ξₖ − centreₖ)² + (tail/2) ‖the rest of x‖²."""

    quadratic = True
    subspace: Subspace
    centre: Array
    precision: Array
    tail: float

    def set(
        self, subspace: Subspace, centre: Array, precision: Array, tail: float, unit: float
    ) -> None:
        self.subspace, self.centre, self.precision, self.tail = subspace, centre, precision, tail
        self.mean, self._unit = subspace.expand(centre), unit

    def unit(self, variance: float) -> float:
        """The noise is chosen with the prior. Data that count for less multiply the objective."""
        return self._unit

    def change(self, x: Array, step: Array) -> float:
        space = self.subspace
        moved, rest = space.coordinates(step), space.remainder(step)
        inside = (self.precision * moved) @ (space.coordinates(x) - self.centre + moved / 2)
        weighted = space.unknowns.volumes * rest
        beyond = parallel.dot(space.unknowns.comm, weighted, space.remainder(x) + rest / 2)
        return float(inside + self.tail * beyond)

    def gradient(self, x: Array) -> Array:
        return self._product(x, self.centre)

    def curvature(self, step: Array) -> Array:
        return self._product(step, 0.0)

    def _product(self, x: Array, centre: Array | float) -> Array:
        space = self.subspace
        inside = space.expand(self.precision * (space.coordinates(x) - centre))
        return space.unknowns.volumes * (inside + self.tail * space.remainder(x))
