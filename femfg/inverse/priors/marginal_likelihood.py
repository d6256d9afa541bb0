"""Choosing the prior and the noise that make the data most probable.

With a quadratic misfit and a Gaussian prior of precision P, the negative logarithm of that
marginal likelihood is

    min (misfit + ½ ξ·P ξ) + ½ log det (G + P) − ½ log det P + Σ N log σ.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg
import scipy.optimize

from femfg.arrays import Array
from femfg.errors import BreakdownError, Stop
from femfg.inverse.priors.matern import ORDERS, Matern
from femfg.inverse.unknowns.subspace import Subspace

#: Before the data, ℓ√order is thought to be this fraction of the domain, give or take this factor.
_LENGTH, _LENGTH_FACTOR = 0.1, 4.0
#: For log b, σ is a pure number, whose logarithm is thought to be known this well.
_LOG_SIGMA_SPREAD = 0.3
#: G is a sum of products, and so is positive only up to this fraction of its diagonal.
_RIDGE = 1e-13
#: A direction counts as unseen if its curvature is below this fraction of the diagonal.
_UNSEEN = 1e-3
#: σ and ℓ end on a lattice with this ratio, so that round-off cannot change the choice.
_LATTICE, _LATTICE_STEPS = 1.2, 3


@dataclass(frozen=True)
class Quadratic:
    """value + gradient·δ + ½ δ·hessian δ, for a change δ of the coordinates."""

    value: float
    gradient: Array
    hessian: Array

    def dispersed(self, dispersion: Array) -> "Quadratic":
        """What it is worth if its gradient scatters so many times more than `hessian` says."""
        if (dispersion == 1).all():
            return self
        hessian = self.hessian / np.sqrt(np.outer(dispersion, dispersion))
        # Dividing moves a little of the gradient into directions that the data do not see.
        ridge = _UNSEEN * np.diag(hessian) + round_off(hessian)
        gradient = hessian @ (invert(hessian, ridge)[0] @ (self.gradient / dispersion))
        return Quadratic(self.value, gradient, hessian)


@dataclass(frozen=True)
class Block:
    """Data that share a level of noise."""

    misfit: Quadratic
    count: int
    #: The range of the factor by which that level may change.
    least: float
    most: float


@dataclass(frozen=True)
class GaussianPosterior:
    """A prior and a noise, and the Gaussian posterior that they lead to."""

    matern: Matern
    factors: Array
    #: The negative logarithm of the marginal likelihood, up to a constant.
    cost: float
    precision: Array
    hessian: Array
    #: From the current coordinates to the posterior's mean.
    step: Array
    covariance: Array
    #: The prior variance of the modes beyond the subspace.
    tail: float


@dataclass(frozen=True)
class MarginalLikelihood:
    subspace: Subspace
    blocks: Sequence[Block]
    #: The current coordinates, less the prior's centre.
    offset: Array
    #: The prior variance of the constant mode, and of a parameter's coordinate.
    free: tuple[float, Array | float]
    #: A size of the field that σ may lie far from, and the largest σ.
    sigmas: tuple[float, float]
    dimension: int
    extent: float
    #: Whether ℓ is held at what is usual for its order.
    usual_length: bool = False
    #: Whether σ is thought to be near the first of `sigmas`.
    usual_sigma: bool = False

    def best(self, starts: Sequence[Matern] = ()) -> list[GaussianPosterior]:
        """The best posterior of each order, the best of them first."""
        known = {start.order: start for start in starts}
        found = [
            self.improve(known.get(order) or Matern(self.sigmas[0], self._usual(order), order))
            for order in ORDERS
        ]
        return sorted(found, key=lambda posterior: posterior.cost)

    def near(self, sizes: Array) -> "MarginalLikelihood":
        """With each parameter within about this size of where it is."""
        space = self.subspace
        free = self.free[0], space.volume * sizes**2
        return replace(self, offset=space.spread(1.0, 0.0) * self.offset, free=free)

    def improve(self, start: Matern) -> GaussianPosterior:
        shortest = 0.3 / np.sqrt(self.subspace.eigenvalues[-1] * start.order)
        lengths = (shortest, 2 * self.extent)
        if self.usual_length:
            lengths = (self._usual(start.order),) * 2
        limits = np.log(
            [(1e-6 * self.sigmas[0], self.sigmas[1]), lengths]
            + [(block.least, block.most) for block in self.blocks]
        )
        first = np.clip(np.log([start.sigma, start.length, *[1] * len(self.blocks)]), *limits.T)
        # A level of noise is known far better than σ or ℓ, and is scaled to match.
        scale = np.r_[1, 1, [np.sqrt(max(1, block.count / 20)) for block in self.blocks]]
        search = _Search(self, start.order, scale)
        scipy.optimize.minimize(
            search, first * scale, jac=True, bounds=limits * scale[:, None], method="L-BFGS-B",
            options={"ftol": 0, "gtol": 0.03, "maxfun": 60},
        )  # fmt: skip
        assert search.best is not None
        return search.best

    def on_lattice(self, start: Matern, factors: Array, unit: float) -> GaussianPosterior:
        """The best prior nearby whose σ/`unit` and ℓ/extent are whole powers of a fixed ratio."""
        units, tried = np.array([unit, self.extent]), dict[tuple[int, ...], GaussianPosterior]()
        nearest = np.log([start.sigma, start.length] / units) / np.log(_LATTICE)
        best, centre = tuple(nearest.round().astype(int).tolist()), None
        for _ in range(_LATTICE_STEPS):
            if best == centre:
                break
            centre = best
            for point in itertools.product(*(range(c - 1, c + 2) for c in centre)):
                sigma, length = (units * _LATTICE ** np.array(point)).tolist()
                if point not in tried and sigma <= self.sigmas[1] * _LATTICE:
                    tried[point] = self.posterior(Matern(sigma, length, start.order), factors)
            best = min(tried, key=lambda point: tried[point].cost)
        return tried[best]

    def posterior(
        self, matern: Matern, factors: Array, looseness: float = 1.0
    ) -> GaussianPosterior:
        """With `looseness` times the prior's variance for the field."""
        variances, tail = matern.variances(self.subspace, self.dimension)
        precision = 1 / self.subspace.spread(
            looseness * np.r_[self.free[0], variances], self.free[1]
        )
        weighted = list(zip(factors**-2.0, (block.misfit for block in self.blocks), strict=True))
        hessian = np.sum([weight * misfit.hessian for weight, misfit in weighted], axis=0)
        slope = precision * self.offset + sum(weight * q.gradient for weight, q in weighted)
        covariance, log_determinant = invert(hessian, precision)
        step = -covariance @ slope
        cost = sum(weight * misfit.value for weight, misfit in weighted)
        cost += (precision @ self.offset**2 + slope @ step) / 2
        cost += (log_determinant - np.log(precision).sum()) / 2
        cost += np.log(factors) @ [block.count for block in self.blocks]
        cost += self._surprise(matern) ** 2 / 2 + self._cost_of(matern.sigma)[0]
        return GaussianPosterior(
            matern, factors, float(cost), precision, hessian, step, covariance, tail
        )

    def slopes(self, posterior: GaussianPosterior) -> Array:
        """Of the cost, by the logarithms of σ, ℓ and the factors."""
        space, matern, step = self.subspace, posterior.matern, posterior.step
        moments = (self.offset + step) ** 2 + np.diag(posterior.covariance)
        by_variance = (1 - posterior.precision * moments)[: space.field_size] / 2
        by_variance = by_variance.reshape(space.knots, -1).sum(axis=0)[1:]
        longer, now = (
            replace(matern, length=matern.length * factor).variances(space, self.dimension)[0]
            for factor in (np.exp(1e-6), 1.0)
        )
        by_length = by_variance @ np.log(longer / now) / 1e-6
        by_noise = [
            block.count - (2 * q.value + step @ (2 * q.gradient + q.hessian @ step)
                           + np.vdot(q.hessian, posterior.covariance)) / factor**2
            for block, factor in zip(self.blocks, posterior.factors, strict=True)
            for q in [block.misfit]
        ]  # fmt: skip
        prior_slope = self._surprise(matern) / np.log(_LENGTH_FACTOR)
        return np.array(
            [
                2 * by_variance.sum() + self._cost_of(matern.sigma)[1],
                by_length + prior_slope,
                *by_noise,
            ]
        )

    def _cost_of(self, sigma: float) -> tuple[float, float]:
        """Of σ before the data, and its slope in log σ."""
        if not self.usual_sigma:
            # Uniform, so that where the data show nothing, σ is as large as they allow.
            return -float(np.log(sigma)), -1.0
        surprise = float(np.log(sigma / self.sigmas[0]) / _LOG_SIGMA_SPREAD)
        return surprise**2 / 2, surprise / _LOG_SIGMA_SPREAD

    def _usual(self, order: int) -> float:
        return float(_LENGTH * self.extent / np.sqrt(order))

    def _surprise(self, matern: Matern) -> float:
        return float(np.log(matern.length / self._usual(matern.order)) / np.log(_LENGTH_FACTOR))


@dataclass
class _Search:
    """The cost as SciPy wants it. Keeps the best posterior that it has met."""

    evidence: MarginalLikelihood
    order: int
    scale: Array
    best: GaussianPosterior | None = None

    def __call__(self, scaled: Array) -> tuple[float, Array]:
        sigma, length, *factors = np.exp(scaled / self.scale).tolist()
        posterior = self.evidence.posterior(Matern(sigma, length, self.order), np.array(factors))
        if self.best is None or posterior.cost < self.best.cost:
            self.best = posterior
        return posterior.cost, self.evidence.slopes(posterior) / self.scale


def round_off(hessian: Array) -> float:
    """A curvature below this is round-off, as for a constant in b, which no track sees."""
    return float(1e-18 * np.diag(hessian).max() + np.finfo(float).tiny)


def invert(hessian: Array, precision: Array) -> tuple[Array, float]:
    """(G + P)⁻¹ for a diagonal P, and log det (G + P)."""
    diagonal, ridge = np.diag(hessian) + precision, _RIDGE
    scale = diagonal**-0.5
    while True:
        scaled = hessian * np.outer(scale, scale)
        np.fill_diagonal(scaled, 1 + ridge)
        factor, failed = scipy.linalg.lapack.dpotrf(scaled.T, lower=True, overwrite_a=True)
        if not failed:
            break
        if (ridge := 100 * ridge) > 1:
            raise BreakdownError(Stop.NOT_FINITE, "the linearised game is not finite")
    log_determinant = 2 * np.log(np.diag(factor)).sum() + np.log(diagonal).sum()
    half, _ = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)
    inverse = half + half.T
    np.fill_diagonal(inverse, np.diag(half))
    inverse *= np.outer(scale, scale)
    return inverse, float(log_determinant)
