"""Whether experiments agree: each is fitted alone, and predicted from the others.

All of this is done on the linearised games. The *tension* is what χ² gains when the experiments
share their unknowns, over the degrees of freedom that they lose. It is about 1 if they agree.
A joint fit puts a conflict down to noise, so here each has the noise that it shows when alone.

With N ≥ 3, let eᵢ be the unknowns that experiment i asks for, less those that the others ask for.
At a tension T > 1, a forecast adds (1 − 1/T) Σ eᵢeᵢᵀ/N to its covariance. The first factor takes
out what noise alone would explain.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from femfg.arrays import Array
from femfg.inverse.misfit import Term
from femfg.inverse.priors.marginal_likelihood import Quadratic, invert
from femfg.inverse.priors.noise import Noise

#: A tension counts if it is above this, and so many standard deviations above 1.
_TENSE, _SURE = 4.0, 4.0
#: An experiment is to blame if dropping it leaves so many times less tension than any other.
_STANDS_OUT = 4.0
#: The weight that one side keeps in the other's fit, for what the other says nothing of.
_TRACE = 0.02
#: No noise counts as less than so many discretisation errors; if unstated, this share of the RMS.
_ERRORS, _FINEST = 3.0, 1e-3


@dataclass(frozen=True)
class Agreement:
    tension: float
    #: Whether chance cannot account for it.
    tense: bool
    #: The experiment that disagrees with the rest.
    outlier: int | None
    #: For each of three or more: how far the others miss what it asks for, beyond chance, over √N.
    misses: Array


def agreement(
    experiments: Sequence[Sequence[tuple[Noise, Quadratic]]], precision: Array, offset: Array,
    errors: Mapping[Term, Array] | None,
) -> Agreement:  # fmt: skip
    """The prior has this diagonal `precision`, and the coordinates lie `offset` from its centre."""
    prior, count = _Prior(precision, offset), len(experiments)
    misfits = [_under_own_noise(blocks, prior, errors) for blocks in experiments]
    alone, whole = np.array([prior.fit(misfit)[1:] for misfit in misfits]), _sum(misfits)

    def tension(misfit: Quadratic, parts: Array) -> tuple[float, bool]:
        gain, freedom = np.subtract(prior.fit(misfit)[1:], parts.sum(axis=0)) * [1, -1]
        ratio = float(max(gain, 0) / (freedom := max(freedom, 1)))
        return ratio, bool(ratio > max(_TENSE, 1 + _SURE * np.sqrt(2 / freedom)))

    ratio, tense = tension(whole, alone)
    if count < 3:
        return Agreement(ratio, tense, None, np.empty((0, len(offset))))
    without, misses = [], []
    for number, misfit in enumerate(misfits):
        rest = _sum([whole, misfit], [1, -1])
        without.append(max(tension(rest, np.delete(alone, number, axis=0))[0], 1))
        own, others = (prior.fit(_sum([misfit, rest], w))[0] for w in ([1, _TRACE], [_TRACE, 1]))
        misses.append(own - others)
    least, second = np.sort(without)[:2]
    outlier = int(np.argmin(without)) if tense and second > _STANDS_OUT * least else None
    beyond_chance = 1 - 1 / max(ratio, 1)
    return Agreement(ratio, tense, outlier, np.sqrt(beyond_chance / count) * np.array(misses))


@dataclass(frozen=True)
class _Prior:
    precision: Array
    offset: Array

    def fit(self, misfit: Quadratic) -> tuple[Array, float, float]:
        """The step to the optimum, χ² there, and the degrees of freedom that it uses."""
        covariance, _ = invert(misfit.hessian, self.precision)
        step = -covariance @ (misfit.gradient + self.precision * self.offset)
        return step, 2 * misfit.at(step), float(np.sum(1 - self.precision * np.diag(covariance)))


def _under_own_noise(
    blocks: Sequence[tuple[Noise, Quadratic]], prior: _Prior, errors: Mapping[Term, Array] | None
) -> Quadratic:
    noises, misfits = zip(*blocks, strict=True)
    counts, free = np.array([n.count for n in noises]), np.array([n.free for n in noises])
    least = np.array([_least_level(n, errors) / n.level if n.free else 1.0 for n in noises])
    factors = np.maximum(least, 1.0)
    for _ in range(4):
        step, _, used = prior.fit(_sum(misfits, factors**-2))
        left = np.maximum(counts * (1 - used / counts.sum()), 1)
        squares = np.array([max(2 * misfit.at(step), 0) for misfit in misfits])
        factors = np.where(free, np.maximum(np.sqrt(squares / left), least), 1.0)
    return _sum(misfits, factors**-2)


def _least_level(noise: Noise, errors: Mapping[Term, Array] | None) -> float:
    of_grids = _ERRORS * noise.level_of(errors) if errors and noise.floored else 0.0
    return float(np.hypot(1.0 if noise.stated else _FINEST, of_grids))


def _sum(misfits: Sequence[Quadratic], weights: Array | Sequence[float] | None = None) -> Quadratic:
    weights = np.ones(len(misfits)) if weights is None else weights
    return reduce(add, (misfit.times(w) for w, misfit in zip(weights, misfits, strict=True)))
