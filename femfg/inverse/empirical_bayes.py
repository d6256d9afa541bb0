"""What the data say about the prior and the noise, as far as the current iterate shows it."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.inverse.fields import Fields
from femfg.inverse.misfit import Term
from femfg.inverse.noise import noise_levels
from femfg.inverse.priors.marginal_likelihood import (
    Block,
    GaussianPosterior,
    MarginalLikelihood,
    Quadratic,
)
from femfg.inverse.priors.matern import Matern
from femfg.inverse.reduced_model import ReducedModel
from femfg.inverse.setting import Setting
from femfg.inverse.unknowns import PARAMETER_SPREAD
from femfg.runtime.parallel import on_root
from femfg.solvers.state import State

#: The noise that stands for the discretisation error is one of these multiples of its RMS.
_MULTIPLES = 10 * 0.4 ** np.arange(9)
#: In choosing it, the shift of b by that error counts so many times, as its estimate is rough,
_BIAS = 2.0
#: and less noise must lower the squared error of b by this factor.
_GAIN = 0.9
#: Priors whose cost is this close to the best one count for the error bar,
_CONTENTION = 5.0
#: and so do those with these factors on their σ and ℓ.
_AROUND = ((1.0, 0.5), (1.0, 1.6))
#: While parameters are far off, no block is fitted to less than this share of the worst misfit.
_BALANCE = 0.5
#: Parameters have arrived once so many stages have moved them by less than this share of a step.
_RESTS, _RESTING = 2, 0.05
#: An estimated noise ends as a power of this, so that round-off cannot change it.
_NOISE_LATTICE = 1.1
#: More modes are taken while the shortest third lowers the posterior variance by this share,
_WORTHWHILE = 0.04
#: and by more than the square of this fraction of the field.
_FINEST = 2e-4
#: The prior standard deviation of the mean of log b, and the largest of log b about that mean.
_LOG_SPREAD, _FIRST_LOG_SPREAD = 3.0, 0.7
#: That of the mean of b, in units of the amplitude that the data suggest.
_MEAN_SPREAD = 1e3


class EmpiricalBayes:
    #: The best posterior of each order, the best of all first.
    candidates: list[GaussianPosterior]
    evidence: MarginalLikelihood
    #: The prior's mean, and by how much the gradient scatters more than it should, by coordinate.
    centre: Array
    dispersion: Array

    def __init__(self, setting: Setting, stored: dict[str, Any] | None = None) -> None:
        """`stored` is what `to_store` gave in a run that this one resumes."""
        self._setting, self.reduced = setting, ReducedModel(setting)
        self.noises, self._amplitude = noise_levels(setting.misfit.terms), setting.amplitude
        spread = PARAMETER_SPREAD * setting.unknowns.scale
        self._parameter_variance = self.reduced.subspace.volume * spread**2
        self._starts = [Matern(**keys) for keys in stored["priors"]] if stored else []
        #: The unknowns at the last revision, and for how many the parameters have rested.
        self._last: Array | None = None
        self._rested = 0
        if stored:
            self.reduced.grow(stored["waves"])
            for noise, level in zip(self.noises, stored["levels"], strict=True):
                noise.level = level

    @property
    def best(self) -> GaussianPosterior:
        return self.candidates[0]

    def to_store(self) -> dict[str, Any]:
        return {
            "priors": [asdict(start) for start in self._starts],
            "levels": [noise.level for noise in self.noises],
            "waves": self.reduced.subspace.count,
        }

    def revise(
        self, state: State, errors: Mapping[Term, Array] | None = None, final: bool = False
    ) -> float:
        """Choose the prior and the noise anew. Return how far that moves b, in standard deviations.

        The sweeps must hold the policy of `state`. `errors` are the discretisation errors of the
        predictions, if they are known. Unless this is `final`, parameters that are still far from
        their best values are held: a linearisation would misjudge what they can explain.
        """
        reduced, comm = self.reduced, self._setting.system.comm
        reduced.move_to(Fields(state.obstacle, *state.fields()))
        x = self._setting.unknowns.vector(state.obstacle, state.parameters)
        # A linearisation in log b says nothing of a far larger σ, which has to be earned.
        self._most_spread = min(1.5 * self._starts[0].sigma, _LOG_SPREAD) if self._starts else 0.0
        self._follow_parameters(x)
        # The first linearisation is far from the solution, and would ask for modes in vain.
        before, grown = self._starts[:1], False
        while True:
            announce(f"Choosing the prior: {reduced.subspace.count} waves")
            self.evidence = self._evidence(x)
            if errors and self._starts:
                self._set_floors(errors)
            free, held = self.evidence, False
            if self._setting.unknowns.names and not final:
                self.evidence = replace(free, blocks=self._balanced(free)).holding_parameters()
                self.candidates = on_root(comm, self._choose)
                step = on_root(
                    comm, partial(free.posterior, self.best.matern, self.best.factors)
                ).step
                held = not before or (self._rested < _RESTS and self._is_far(x, step))
            if not held:
                self.evidence = free
                self.candidates = on_root(comm, self._choose)
            self._starts = [posterior.matern for posterior in self.candidates]
            if not (before and reduced.can_grow() and self._wants_more_modes()):
                break
            reduced.grow()
            grown = True
        moved = (
            on_root(comm, partial(self._distance, *before))
            if before and not (grown or held)
            else np.inf
        )
        for noise, factor in zip(self.noises, self.best.factors, strict=True):
            noise.level *= factor
        return moved

    def round_off(self) -> None:
        """Put the choice on a lattice, so that it does not depend on the way that led to it.

        A resumed run, or one on other ranks, then as a rule ends at the same b.
        """
        best, unknowns, factors = self.best, self._setting.unknowns, self.best.factors.copy()
        for i, noise in enumerate(self.noises):
            level = _NOISE_LATTICE ** round(np.log(noise.level) / np.log(_NOISE_LATTICE))
            factors[i] *= level / noise.level if noise.free else 1.0
            noise.level = level
        search = partial(self.evidence.on_lattice, best.matern, factors, unknowns.scale)
        self.candidates[0] = replace(on_root(unknowns.comm, search), cost=best.cost)

    def precision(self) -> Array:
        """Of the best prior, with the parameters free."""
        space = self.reduced.subspace
        return np.r_[
            self.best.precision[: space.field_size],
            [1 / self._parameter_variance] * len(space.unknowns.names),
        ]

    def _balanced(self, evidence: MarginalLikelihood) -> list[Block]:
        """Blocks whose noise is at least a common share of their variation.

        Wrong parameters keep the blocks from agreeing. Were one fitted exactly at the others'
        cost, the way to better parameters would be a valley too narrow to follow.
        """
        pairs = list(zip(self.noises, evidence.blocks, strict=True))
        residuals = [
            np.sqrt(2 * b.misfit.value / b.count) / n.variation for n, b in pairs if n.free
        ]
        share = _BALANCE * min(max(residuals, default=0.0), _BALANCE)
        floors = [max(b.least, share * n.variation * n.free) for n, b in pairs]
        return [
            replace(block, least=floor, most=max(floor, block.most))
            for floor, block in zip(floors, evidence.blocks, strict=True)
        ]

    def _follow_parameters(self, x: Array) -> None:
        """Parameters that the method leaves alone have arrived, whatever the tangent says."""
        unknowns, last = self._setting.unknowns, self._last
        if last is not None:
            step = unknowns.join(np.zeros(unknowns.shape), unknowns.numbers(x - last))
            self._rested = self._rested + 1 if unknowns.strain(last, step) < _RESTING else 0
        self._last = x

    def _is_far(self, x: Array, step: Array) -> bool:
        space, unknowns = self.reduced.subspace, self._setting.unknowns
        step = space.expand(step * space.spread(0.0, 1.0))
        return unknowns.strain(x, unknowns.bounds.clip(x + step) - x) > 0.5

    def alternatives(self) -> list[GaussianPosterior]:
        """The candidates, and priors around those that are in contention."""
        near = [
            posterior
            for posterior in self.candidates
            if posterior.cost < self.best.cost + _CONTENTION
        ]
        others = []
        for posterior in near:
            own = self.evidence.posterior(posterior.matern, posterior.factors).cost
            for sigma, length in _AROUND:
                matern = Matern(
                    sigma * posterior.matern.sigma,
                    length * posterior.matern.length,
                    posterior.matern.order,
                )
                other = self.evidence.posterior(matern, posterior.factors)
                others.append(replace(other, cost=posterior.cost + max(other.cost - own, 0.0)))
        return self.candidates + others

    def _evidence(self, x: Array) -> MarginalLikelihood:
        setting, space, unknowns = self._setting, self.reduced.subspace, self._setting.unknowns
        hessians = [self.reduced.hessian(noise.terms) for noise in self.noises]
        scatter = [
            self.reduced.dispersion(n.terms, g) for n, g in zip(self.noises, hessians, strict=True)
        ]
        weights = np.array([np.diag(hessian) for hessian in hessians]) + np.finfo(float).tiny
        self.dispersion = np.average(scatter, 0, weights)
        blocks = []
        for noise, hessian in zip(self.noises, hessians, strict=True):
            misfit = Quadratic(*self.reduced.misfit(noise.terms), hessian).dispersed(
                self.dispersion
            )
            blocks.append(Block(misfit, noise.count, *noise.limits(misfit.value)))
        level = np.log(self._amplitude) if unknowns.positive else 0.0
        self.centre = space.coordinates(
            unknowns.join(np.full(unknowns.shape, level), unknowns.guesses)
        )
        if unknowns.positive:
            mean, sigmas = (
                _LOG_SPREAD,
                (_FIRST_LOG_SPREAD, max(self._most_spread, _FIRST_LOG_SPREAD)),
            )
        else:
            amplitude = max(self._amplitude, 1e-3 * unknowns.rms(x))
            mean, sigmas = _MEAN_SPREAD * amplitude, (amplitude, _MEAN_SPREAD * amplitude)
            if (
                setting.level_is_free
            ):  # The level means nothing, but bounds must be able to move it.
                limits = np.abs(unknowns.field_limits)
                mean = amplitude + limits.max() if len(limits) else 1e-6 * amplitude
        free = space.volume * mean**2, self._parameter_variance
        domain = setting.system.space.domain
        offset = space.coordinates(x) - self.centre
        return MarginalLikelihood(
            space, blocks, offset, free, sigmas, domain.dimension, domain.size.max()
        )

    def _set_floors(self, errors: Mapping[Term, Array]) -> None:
        """Add the noise with which the discretisation error and the prior do b the least harm.

        The size of that error alone would not do: most of it is often an offset, which is harmless.
        """
        space, evidence = self.reduced.subspace, self.evidence
        own = [{term: errors[term] for term in noise.terms} for noise in self.noises]
        pulls = np.array([self.reduced.pull_back(part) / self.dispersion for part in own])
        levels = np.array([noise.level_of(errors) for noise in self.noises])
        search = partial(self._harmless, levels, pulls)
        for noise, floor in zip(self.noises, on_root(space.unknowns.comm, search), strict=True):
            noise.floor = floor
        blocks = [
            Block(block.misfit, block.count, *noise.limits(block.misfit.value))
            for noise, block in zip(self.noises, evidence.blocks, strict=True)
        ]
        self.evidence = replace(evidence, blocks=blocks)

    def _harmless(self, levels: Array, pulls: Array) -> list[float]:
        fields, totals = slice(self.reduced.subspace.field_size), list[float]()
        last = np.ones(len(levels))
        for multiple in _MULTIPLES:
            trials = [
                replace(n, floor=multiple * e) for n, e in zip(self.noises, levels, strict=True)
            ]
            factors = np.array([n.expected / n.level if n.free else 1.0 for n in trials])
            if not totals or np.abs(np.log(factors / last)).max() > 0.05:
                posterior, last = self.evidence.posterior(self._starts[0], factors), factors
            shift = _BIAS * (posterior.covariance @ (last**-2 @ pulls))[fields]
            totals.append(
                float(shift @ shift) + np.diag(posterior.covariance)[fields].sum() + posterior.tail
            )
        best = _MULTIPLES[np.flatnonzero(_GAIN * np.array(totals) <= min(totals))[0]]
        return list((best * levels).tolist())

    def _choose(self) -> list[GaussianPosterior]:
        """A stated noise is kept, unless the data plainly have more."""
        best, *others = self.evidence.best(self._starts)
        blocks = [
            replace(block, most=block.least)
            if noise.stated and block.least < factor < noise.margin * block.least
            else block
            for noise, block, factor in zip(
                self.noises, self.evidence.blocks, best.factors, strict=True
            )
        ]
        if any(new is not old for new, old in zip(blocks, self.evidence.blocks, strict=True)):
            best = replace(
                replace(self.evidence, blocks=blocks).improve(best.matern), cost=best.cost
            )
        return [best, *others]

    def _wants_more_modes(self) -> bool:
        space, best = self.reduced.subspace, self.best
        variances, shortest = np.diag(best.covariance), space.shortest(1 / 3)
        learnt = (1 / best.precision - variances)[shortest].sum()
        left = variances[: space.field_size].sum() + space.knots * best.tail
        finest = space.knots * space.volume * (_FINEST * best.matern.sigma) ** 2
        return bool(learnt > max(_WORTHWHILE * left, finest))

    def _distance(self, before: Matern) -> float:
        best, fields = self.best, slice(self.reduced.subspace.field_size)
        earlier = self.evidence.posterior(before, np.ones(len(self.noises)))
        spread = np.diag(best.covariance)[fields].sum() + best.tail
        moved = np.linalg.norm((best.step - earlier.step)[fields]) / np.sqrt(spread)
        return float(max(moved, np.abs(np.log(best.factors)).max()))
