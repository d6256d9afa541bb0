"""Choosing the prior and the noise that make the data most probable.

With a quadratic misfit and a Gaussian prior of precision P, the negative logarithm of that
marginal likelihood is

    min (misfit + ½ ξ·P ξ) + ½ log det (G + P) − ½ log det P + Σ N log σ.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy  # It loads each of its parts at the first use.

from femfg.arrays import Array, Mask
from femfg.errors import BreakdownError, Stop
from femfg.inverse.priors.hyperparameters import Hyperparameters, Hyperprior
from femfg.inverse.priors.matern import ORDERS, Matern
from femfg.inverse.priors.smoothness import Smoothness
from femfg.inverse.unknowns.subspace import Subspace

#: Before the data, ℓ√order is thought to be this fraction of the domain, give or take this factor.
_LENGTH, _FACTOR = 0.1, 4.0
#: Likewise a curve bends by this fraction of its size, and b changes in time by as much.
_BEND, _BEND_RANGE = 0.3, np.array([1e-4, 10.0]) / 0.3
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

    def __add__(self, other: "Quadratic") -> "Quadratic":
        return Quadratic(
            self.value + other.value, self.gradient + other.gradient, self.hessian + other.hessian
        )

    def at(self, step: Array) -> float:
        return float(self.value + step @ (self.gradient + self.hessian @ step / 2))

    def times(self, weight: float) -> "Quadratic":
        return Quadratic(weight * self.value, weight * self.gradient, weight * self.hessian)

    def along(self, axes: Array) -> "Quadratic":
        """In the coordinates that have these columns as their basis."""
        return Quadratic(self.value, self.gradient @ axes, axes.T @ self.hessian @ axes)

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
    #: Whether nothing is known of it. Its prior is then uniform in √σ: one that is uniform in log σ
    #: would let a few readings be fitted exactly.
    unknown: bool

    @property
    def exponent(self) -> float:
        """That of 1/σ in the marginal likelihood."""
        return self.count - self.unknown / 2


@dataclass(frozen=True)
class GaussianPosterior:
    """A prior and a noise, and the Gaussian posterior that they lead to."""

    prior: Hyperparameters
    factors: Array
    #: The negative logarithm of the marginal likelihood, up to a constant.
    cost: float
    precision: Array
    hessian: Array
    #: From the current coordinates to the posterior's mean.
    step: Array
    covariance: Array
    #: For each row of x, the prior variance of the modes beyond the subspace.
    tails: Array


@dataclass(frozen=True)
class MarginalLikelihood:
    subspace: Subspace
    blocks: Sequence[Block]
    #: The current coordinates, less the prior's centre.
    offset: Array
    hyperpriors: Sequence[Hyperprior]
    smoothness: Smoothness
    dimension: int
    extent: float
    #: Whether ℓ is held at what is usual for its order.
    usual_length: bool = False
    #: Whether each free number is held within about its size of where it is.
    local: bool = False

    def best(self, starts: Sequence[Hyperparameters] = ()) -> list[GaussianPosterior]:
        """The best posterior of each order, the best of them first."""
        known = {start.order: start for start in starts}
        orders = ORDERS if self.hyperpriors else (0,)
        found = [self.improve(self.completed(known.get(order), order)) for order in orders]
        return sorted(found, key=lambda posterior: posterior.cost)

    @property
    def near(self) -> "MarginalLikelihood":
        """The linearisation says nothing of far other parameters."""
        return replace(self, local=True)

    def completed(self, start: Hyperparameters | None, order: int) -> Hyperparameters:
        """With the usual values for whatever it lacks."""
        usual = tuple(Matern(h.sigma, self._usual(order), order) for h in self.hyperpriors)
        start = start or Hyperparameters(usual)
        return replace(start, smoothing=(*start.smoothing, *self._bends[len(start.smoothing) :]))

    def improve(self, start: Hyperparameters) -> GaussianPosterior:
        limits = np.log(
            [
                pair
                for h in self.hyperpriors
                for pair in ((1e-6 * h.sigma, h.largest), self._lengths(start.order))
            ]
            + [usual * _BEND_RANGE for usual in self._bends]
            + [(block.least, block.most) for block in self.blocks]
        )
        first = np.clip(np.log([*start.numbers, *[1] * len(self.blocks)]), *limits.T)
        # A level of noise is known far better than σ or ℓ, and is scaled to match.
        counts = [0] * len(start.numbers) + [block.count for block in self.blocks]
        search = _Search(self, start, scale := np.sqrt(np.maximum(1, np.array(counts) / 20)))
        scipy.optimize.minimize(
            search, first * scale, jac=True, bounds=limits * scale[:, None], method="L-BFGS-B",
            options={"ftol": 0, "gtol": 0.03, "maxfun": 60},
        )  # fmt: skip
        assert search.best is not None
        return search.best

    def on_lattice(self, start: Hyperparameters, factors: Array, unit: float) -> GaussianPosterior:
        """The best prior nearby whose σ/`unit` and ℓ/extent are whole powers of a fixed ratio.

        Beyond the first field, it is the nearest such.
        """
        units = np.r_[
            np.tile([unit, self.extent], len(start.materns)), np.ones(len(start.smoothing))
        ]
        powers = (np.log(start.numbers / units) / np.log(_LATTICE)).round().astype(int)
        best, centre = tuple(powers[:2].tolist()), None
        tried = dict[tuple[int, ...], GaussianPosterior]()
        for _ in range(_LATTICE_STEPS):
            if best == centre:
                break
            centre = best
            for point in itertools.product(*(range(c - 1, c + 2) for c in centre)):
                numbers = units * _LATTICE ** np.r_[point, powers[2:]]
                if point not in tried and numbers[0] <= self.hyperpriors[0].largest * _LATTICE:
                    tried[point] = self.posterior(start.with_numbers(numbers), factors)
            best = min(tried, key=lambda point: tried[point].cost)
        return tried[best]

    def posterior(
        self, prior: Hyperparameters, factors: Array, looseness: float = 1.0
    ) -> GaussianPosterior:
        """With `looseness` times the prior's variance for the fields and the smoothing."""
        space = self.subspace
        modes, tails = np.empty((space.rows, space.count)), np.empty(space.rows)
        for matern, known in zip(prior.materns, self.hyperpriors, strict=True):
            variances, tail = matern.variances(space, self.dimension)
            modes[known.rows] = np.r_[space.volume * known.mean**2, variances]
            tails[known.rows] = tail
            if (tides := space.unknowns.tides[known.rows]).any():
                change, knots = prior.smoothing[-1] ** 2, len(tides) / np.sum(tides == 0)
                modes[known.rows, 1:] *= np.where(tides, change * tides, knots)[:, None]
                tails[known.rows] *= 1 + change
                if known.level_is_seen:
                    levels = space.volume * matern.sigma**2 * change * tides
                    modes[known.rows, 0] = np.where(tides, levels, knots * modes[known.rows, 0])
        numbers = self.smoothness.variances(np.sqrt(looseness) * np.array(prior.smoothing))
        if self.local:
            numbers = np.where(self.smoothness.free, self.smoothness.sizes**2, numbers)
        precision = 1 / np.r_[looseness * modes.ravel(), space.volume * numbers]
        weighted = list(zip(factors**-2.0, (block.misfit for block in self.blocks), strict=True))
        hessian = np.sum([weight * misfit.hessian for weight, misfit in weighted], axis=0)
        slope = precision * self.offset + sum(weight * q.gradient for weight, q in weighted)
        covariance, log_determinant = invert(hessian, precision)
        step = -covariance @ slope
        # Taken at the mean itself: its fall from here would lose all digits under a stiff prior.
        cost = sum(weight * misfit.at(step) for weight, misfit in weighted)
        cost += precision @ (self.offset + step) ** 2 / 2
        cost += (log_determinant - np.log(precision).sum()) / 2
        cost += np.log(factors) @ [block.exponent for block in self.blocks]
        for matern, known in zip(prior.materns, self.hyperpriors, strict=True):
            cost += self._surprise(matern) ** 2 / 2 + known.cost(matern.sigma)[0]
        cost += np.sum(self._bend_surprises(prior) ** 2) / 2
        return GaussianPosterior(
            prior, factors, float(cost), precision, hessian, step, covariance, tails
        )

    def slopes(self, posterior: GaussianPosterior) -> Array:
        """Of the cost, by the logarithms of the prior's numbers and of the factors."""
        space, step, found = self.subspace, posterior.step, list[float]()
        moments = (self.offset + step) ** 2 + np.diag(posterior.covariance)
        by_variance = (1 - posterior.precision * moments) / 2
        by_rows, tides = (
            by_variance[: space.field_size].reshape(space.rows, space.count),
            self._tides,
        )
        seen = (h.rows for h in self.hyperpriors if h.level_is_seen)
        by_levels = sum(float(by_rows[rows, 0] @ tides[rows]) for rows in seen)
        for matern, known in zip(posterior.prior.materns, self.hyperpriors, strict=True):
            by_mode = by_rows[known.rows, 1:].sum(axis=0)
            longer, now = (
                replace(matern, length=matern.length * factor).variances(space, self.dimension)[0]
                for factor in (np.exp(1e-6), 1.0)
            )
            by_length = by_mode @ np.log(longer / now) / 1e-6
            by_sigma = 2 * (by_mode.sum() + by_levels * tides[known.rows].any())
            found.append(by_sigma + known.cost(matern.sigma)[1])
            found.append(by_length + self._surprise(matern) / np.log(_FACTOR))
        by_bends = [by_variance[space.field_size :][bent].sum() for bent in self.smoothness.bent]
        by_bends += [by_rows[tides, 1:].sum() + by_levels] * bool(tides.any())
        found += list(
            2 * np.array(by_bends) + self._bend_surprises(posterior.prior) / np.log(_FACTOR)
        )
        by_noise = [
            block.exponent - (2 * q.at(step) + np.vdot(q.hessian, posterior.covariance)) / factor**2
            for block, factor in zip(self.blocks, posterior.factors, strict=True)
            for q in [block.misfit]
        ]  # fmt: skip
        return np.array(found + by_noise)

    @property
    def _tides(self) -> Mask:
        """The rows of the coordinates along which b changes in time."""
        return self.subspace.unknowns.tides > 0

    @property
    def _bends(self) -> list[float]:
        """The usual smoothing parameters."""
        return [_BEND * size for size in self.smoothness.growth + [1.0] * bool(self._tides.any())]

    def _bend_surprises(self, prior: Hyperparameters) -> Array:
        return np.log(np.divide(prior.smoothing, self._bends)) / np.log(_FACTOR)

    def _lengths(self, order: int) -> tuple[float, float]:
        if self.usual_length:
            return self._usual(order), self._usual(order)
        return 0.3 / np.sqrt(self.subspace.eigenvalues[-1] * order), 2 * self.extent

    def _usual(self, order: int) -> float:
        return float(_LENGTH * self.extent / np.sqrt(order))

    def _surprise(self, matern: Matern) -> float:
        return float(np.log(matern.length / self._usual(matern.order)) / np.log(_FACTOR))


@dataclass
class _Search:
    """The cost as SciPy wants it. Keeps the best posterior that it has met."""

    evidence: MarginalLikelihood
    start: Hyperparameters
    scale: Array
    best: GaussianPosterior | None = None

    def __call__(self, scaled: Array) -> tuple[float, Array]:
        numbers, factors = np.split(np.exp(scaled / self.scale), [len(self.start.numbers)])
        posterior = self.evidence.posterior(self.start.with_numbers(numbers), factors)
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
