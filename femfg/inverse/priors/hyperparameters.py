"""What the marginal likelihood chooses, and what is thought of it before the data."""

from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from femfg.arrays import Array
from femfg.inverse.priors.matern import Matern

#: For log b, σ is a pure number, whose logarithm is thought to be known this well.
_LOG_SIGMA_SPREAD = 0.3


@dataclass(frozen=True)
class Hyperparameters:
    #: For b, if it is unknown, and then for each field. They are of one order.
    materns: tuple[Matern, ...]
    #: For each curve; and last, if b has knots, how much it changes in time beside its σ.
    smoothing: tuple[float, ...] = ()

    @classmethod
    def stored(cls, keys: dict[str, Any]) -> Self:
        """Format 2 has the prior of b alone."""
        materns = tuple(Matern(**each) for each in keys.get("materns", [keys]))
        return cls(materns, tuple(keys.get("bends", ())))

    @property
    def keys(self) -> dict[str, Any]:
        """What is `stored`."""
        return {"materns": list(map(asdict, self.materns)), "bends": self.smoothing}

    @property
    def order(self) -> int:
        return self.materns[0].order if self.materns else 0

    @property
    def numbers(self) -> Array:
        """σ and ℓ of each field in turn, and then the smoothing."""
        return np.r_[np.ravel([(each.sigma, each.length) for each in self.materns]), self.smoothing]

    def with_numbers(self, numbers: Array) -> Self:
        pairs = numbers[: 2 * len(self.materns)].reshape(-1, 2).tolist()
        materns = tuple(Matern(sigma, length, self.order) for sigma, length in pairs)
        return replace(self, materns=materns, smoothing=tuple(numbers[2 * len(pairs) :].tolist()))

    @property
    def logarithms(self) -> Array:
        """In a form that all orders share."""
        return np.r_[np.ravel([each.logarithms for each in self.materns]), np.log(self.smoothing)]

    def towards(self, other: Self, share: float) -> Self:
        return self.with_numbers(self.numbers * (other.numbers / self.numbers) ** share)

    def scaled(self, sigma: float, length: float) -> Self:
        """With each σ and each ℓ so many times as large."""
        materns = (Matern(sigma * m.sigma, length * m.length, m.order) for m in self.materns)
        return replace(self, materns=tuple(materns))


@dataclass(frozen=True)
class Hyperprior:
    """For b, or for a field."""

    #: Those of x.
    rows: slice
    #: The prior standard deviation of its mean.
    mean: float
    #: A size that σ may lie far from, and the largest σ.
    sigma: float
    largest: float
    #: Whether σ is thought to be near that size.
    usual: bool = False
    #: Whether the data see how its mean changes in time. If not, each knot's has that deviation.
    level_is_seen: bool = True

    def cost(self, sigma: float) -> tuple[float, float]:
        """Of σ before the data, and its slope in log σ."""
        if not self.usual:
            # Uniform, so that where the data show nothing, σ is as large as they allow.
            return -float(np.log(sigma)), -1.0
        surprise = float(np.log(sigma / self.sigma) / _LOG_SIGMA_SPREAD)
        return surprise**2 / 2, surprise / _LOG_SIGMA_SPREAD
