"""What the data say about the prior and the noise, as far as the current iterate shows it."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.game.fields import Fields
from femfg.inverse.experiment import Experiment
from femfg.inverse.misfit import Term
from femfg.inverse.priors.floors import harmless_floors
from femfg.inverse.priors.marginal_likelihood import (
    Block,
    GaussianPosterior,
    MarginalLikelihood,
)
from femfg.inverse.priors.matern import Matern
from femfg.inverse.priors.noise import noise_levels
from femfg.inverse.reduced.basis import Basis
from femfg.inverse.reduced.model import ReducedModel
from femfg.inverse.unknowns.subspace import Subspace
from femfg.inverse.unknowns.vector import PARAMETER_SPREAD
from femfg.runtime.parallel import on_root

#: Priors whose cost is this close to the best one count for the error bar,
_CONTENTION = 5.0
#: and so do those with these factors on their σ and ℓ.
_AROUND = ((1.0, 0.5), (1.0, 1.6))
#: A choice that lowers the cost by less than this is no better than the last one.
_TIE = 1.0
#: An estimated noise ends as a power of this, so that round-off cannot change it.
_NOISE_LATTICE = 1.1
#: More modes are taken while the highest third lowers the posterior variance by this share,
_WORTHWHILE = 0.04
#: and by more than the square of this fraction of the field.
_FINEST = 2e-4
#: The prior standard deviation of the mean of log b, and the largest of log b about that mean.
_LOG_SPREAD, _FIRST_LOG_SPREAD = 3.0, 0.7
#: If the data do not see the level of b, it is set to give log b the first of these spreads. Each
#: stage then holds the mean of log b within the second, or it would rise without end: a higher
#: level makes the same shape more probable.
_CONTRAST, _HELD = 0.4, 0.01
#: The prior standard deviation of the mean of b, in units of the amplitude that the data suggest.
_MEAN_SPREAD = 1e3


class PriorChoice:
    #: The best posterior of each order, the best of all first.
    candidates: list[GaussianPosterior]
    evidence: MarginalLikelihood
    reduced: ReducedModel
    #: The prior's mean, and by how much the gradient scatters more than it should, by coordinate.
    centre: Array
    dispersion: Array

    def __init__(
        self, experiment: Experiment, coupled: bool, stored: dict[str, Any] | None = None,
        rough: bool = False,
    ) -> None:  # fmt: skip
        """`stored` is what `to_store` gave in a run that this one resumes."""
        self._experiment, self._coupled, self._basis = experiment, coupled, Basis(experiment, rough)
        self._unknowns, self._comm = experiment.unknowns, experiment.system.comm
        self.noises = noise_levels(experiment.misfit.terms)
        self._starts = [Matern(**keys) for keys in stored["priors"]] if stored else []
        self._last_step, self._relaxation = np.zeros(2), 1.0
        if stored:
            if stored["waves"] > self.subspace.count:
                self._basis.resize(stored["waves"])
            for noise, level in zip(self.noises, stored["levels"], strict=True):
                noise.level = level

    @property
    def best(self) -> GaussianPosterior:
        return self.candidates[0]

    @property
    def subspace(self) -> Subspace:
        return self._basis.subspace

    def reduce(self, fields: Fields) -> ReducedModel:
        return ReducedModel(self._experiment, self._basis, fields, self._coupled)

    def to_store(self) -> dict[str, Any]:
        return {
            "priors": [asdict(start) for start in self._starts],
            "levels": [noise.level for noise in self.noises],
            "waves": self.subspace.count,
        }

    def revise(self, fields: Fields, errors: Mapping[Term, Array] | None = None) -> float:
        """Choose the prior and the noise anew. Return how far that moves b, in standard deviations.

        `errors` are the discretisation errors of the predictions, if they are known.
        """
        # A linearisation in log b says nothing of a far larger σ, which has to be earned.
        self._most_spread = min(1.5 * self._starts[0].sigma, _LOG_SPREAD) if self._starts else 0.0
        # The first linearisation is far from the solution, and would ask for modes in vain.
        before, grown = self._starts[:1], False
        while True:
            announce(f"Choosing the prior: {self.subspace.count} eigenmodes")
            # At a flat b and guessed parameters, a nonlinear game says nothing of ℓ, and the
            # gradient scatters because they are wrong.
            informed = bool(before) or self._unknowns.linear
            self._linearize(fields, dispersed=informed)
            self.evidence = replace(self.evidence, usual_length=not informed)
            if errors and self._starts:
                self._set_floors(errors)
            self.candidates = on_root(self._comm, self._choose)
            if before:
                self.candidates = on_root(
                    self._comm, partial(self._relaxed, before[0], self._share(*before))
                )
            self._starts = [posterior.matern for posterior in self.candidates]
            if not (before and self._basis.can_grow() and self._wants_more_modes()):
                break
            self._basis.resize(2 * self.subspace.count)
            grown = True
        moved = np.inf
        if before and not grown:
            moved = on_root(self._comm, partial(self._distance, *before))
        for noise, factor in zip(self.noises, self.best.factors, strict=True):
            noise.level *= factor
        return moved

    def contrast(self, fields: Fields) -> float:
        """How much the data ask a flat positive b to vary, beside what is usual for its level."""
        self._most_spread = _MEAN_SPREAD
        self._linearize(fields)
        return on_root(self._comm, self._choose)[0].matern.sigma / _CONTRAST

    def move_to(self, fields: Fields) -> None:
        """Keep the choice, but take its posteriors about other fields."""
        self._linearize(fields)
        self.candidates = [self._like(old, self.best.factors) for old in self.candidates]

    def round_off(self) -> None:
        """Put the choice on a lattice, so that it does not depend on the way that led to it.

        A resumed run, or one on other ranks, then as a rule ends at the same b.
        """
        best, unknowns, factors = self.best, self._unknowns, self.best.factors.copy()
        for i, noise in enumerate(self.noises):
            level = _NOISE_LATTICE ** round(np.log(noise.level) / np.log(_NOISE_LATTICE))
            factors[i] *= level / noise.level if noise.free else 1.0
            noise.level = level
        search = partial(
            self.evidence.near(self._sizes).on_lattice, best.matern, factors, unknowns.scale
        )
        found = on_root(unknowns.comm, lambda: self._like(search()))
        self.candidates[0] = replace(found, cost=best.cost)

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

    def _linearize(self, fields: Fields, dispersed: bool = True) -> None:
        self.reduced, space, unknowns = self.reduce(fields), self.subspace, self._unknowns
        misfits, scatter = zip(*(self.reduced.quadratic(n.terms) for n in self.noises), strict=True)
        weights = np.array([np.diag(misfit.hessian) for misfit in misfits]) + np.finfo(float).tiny
        self.dispersion = np.average(scatter, 0, weights) ** dispersed
        blocks = [
            Block(misfit.dispersed(self.dispersion), noise.count, *noise.limits(misfit.value))
            for noise, misfit in zip(self.noises, misfits, strict=True)
        ]
        x = unknowns.vector(fields.obstacle, fields.parameters)
        self.centre, self._sizes = space.coordinates(unknowns.flat()), unknowns.sizes(x)
        (mean, sigmas), held = self._spreads(x), self._experiment.level_is_held
        if held:
            self.centre[space.constants] = space.coordinates(x)[space.constants]
        free = space.volume * mean**2, space.volume * (PARAMETER_SPREAD * unknowns.scale) ** 2
        domain, offset = self._experiment.system.space.domain, space.coordinates(x) - self.centre
        self.evidence = MarginalLikelihood(
            space, blocks, offset, free, sigmas, domain.dimension, domain.size.max(),
            usual_sigma=not (unknowns.transform.linear or held),
        )  # fmt: skip

    def _spreads(self, x: Array) -> tuple[float, tuple[float, float]]:
        """The prior standard deviation of the field's mean; a first σ, and the largest."""
        unknowns = self._unknowns
        if not unknowns.transform.linear:
            mean = _HELD if self._experiment.level_is_held else _LOG_SPREAD
            return mean, (_FIRST_LOG_SPREAD, max(self._most_spread, _FIRST_LOG_SPREAD))
        amplitude = max(self._experiment.amplitude, 1e-3 * unknowns.rms(x))
        mean = _MEAN_SPREAD * amplitude
        if self._experiment.level_is_free:  # It means nothing, but bounds must be able to move it.
            limits = np.abs(unknowns.field_limits)
            mean = amplitude + limits.max() if len(limits) else 1e-6 * amplitude
        return mean, (amplitude, _MEAN_SPREAD * amplitude)

    def _set_floors(self, errors: Mapping[Term, Array]) -> None:
        """Add the noise that stands for the discretisation error."""
        own = [{term: errors[term] for term in noise.terms} for noise in self.noises]
        pulls = np.array([self.reduced.pull_back(part) / self.dispersion for part in own])
        levels = np.array([noise.level_of(errors) for noise in self.noises])
        search = partial(
            harmless_floors, self.evidence, self._starts[0], self.noises, levels, pulls
        )
        for noise, floor in zip(self.noises, on_root(self._comm, search), strict=True):
            noise.floor = floor
        blocks = [
            Block(block.misfit, block.count, *noise.limits(block.misfit.value))
            for noise, block in zip(self.noises, self.evidence.blocks, strict=True)
        ]
        self.evidence = replace(self.evidence, blocks=blocks)

    def _choose(self) -> list[GaussianPosterior]:
        """A stated noise is kept, unless the data plainly have more.

        The linearisation says nothing of far other parameters, which must not explain b away.
        """
        near = self.evidence.near(self._sizes)
        best, *others = near.best(self._starts)
        blocks = [
            replace(block, most=block.least)
            if noise.stated and block.least < factor < noise.margin * block.least
            else block
            for noise, block, factor in zip(self.noises, near.blocks, best.factors, strict=True)
        ]
        if any(new is not old for new, old in zip(blocks, near.blocks, strict=True)):
            best = replace(replace(near, blocks=blocks).improve(best.matern), cost=best.cost)
        return [
            self._like(posterior) if len(self._sizes) else posterior
            for posterior in (best, *others)
        ]

    def _like(self, posterior: GaussianPosterior, chosen: Array | float = 1.0) -> GaussianPosterior:
        """With the same prior, noise and cost, but under the present marginal likelihood."""
        factors = posterior.factors / chosen
        return replace(self.evidence.posterior(posterior.matern, factors), cost=posterior.cost)

    def _share(self, before: Matern) -> float:
        """Kesten's rule: take half as much of a revision whenever it undoes the last one."""
        step, last = self.best.matern.logarithms - before.logarithms, self._last_step
        self._last_step = step
        self._relaxation /= 2 if step @ last < -0.5 * last @ last else 1
        return self._relaxation

    def _relaxed(self, before: Matern, share: float) -> list[GaussianPosterior]:
        """The candidates, with the best one only this share of the way from `before`."""
        (same,) = (old for old in self.candidates if old.matern.order == before.order)
        if share == 1 or same.cost > self.best.cost + _CONTENTION:
            return self.candidates
        between = self.evidence.posterior(before.towards(same.matern, share), same.factors)
        others = [other for other in self.candidates if other is not same]
        return [replace(between, cost=self.best.cost), *others]

    def _wants_more_modes(self) -> bool:
        space, best = self.subspace, self.best
        variances, shortest = np.diag(best.covariance), space.shortest(1 / 3)
        learnt = (1 / best.precision - variances)[shortest].sum()
        left = variances[: space.field_size].sum() + space.knots * best.tail
        finest = space.knots * space.volume * (_FINEST * best.matern.sigma) ** 2
        return bool(learnt > max(_WORTHWHILE * left, finest))

    def _distance(self, before: Matern) -> float:
        best, fields = self.best, slice(self.subspace.field_size)
        earlier = self.evidence.posterior(before, np.ones(len(self.noises)))
        spread = np.diag(best.covariance)[fields].sum() + best.tail
        near = self.evidence.near(self._sizes)
        if near.posterior(before, earlier.factors).cost < best.cost + _TIE:
            return 0.0
        moved = np.linalg.norm((best.step - earlier.step)[fields]) / np.sqrt(spread)
        return float(max(moved, np.abs(np.log(best.factors)).max()))
