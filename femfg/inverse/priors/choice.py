"""What the data say about the prior and the noise, as far as the current iterate shows it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.inverse.misfit import Term
from femfg.inverse.models.base import QuadraticModel
from femfg.inverse.models.basis import Eigenmodes, Numbers
from femfg.inverse.priors.floors import harmless_floors
from femfg.inverse.priors.hyperparameters import Hyperparameters, Hyperprior
from femfg.inverse.priors.marginal_likelihood import (
    GaussianPosterior,
    MarginalLikelihood,
)
from femfg.inverse.priors.noise import noise_levels
from femfg.inverse.priors.smoothness import Smoothness
from femfg.inverse.series import Series
from femfg.inverse.unknowns.subspace import Subspace
from femfg.runtime.parallel import on_root
from femfg.solvers.state import State

#: Priors whose cost is this close to the best one count for the error bar,
_CONTENTION = 5.0
#: and so do those with these factors on their σ and ℓ.
_AROUND = ((2, 1), (1, 0.5))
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
#: Relative to its size, another field has a first σ, and a largest one.
_FIELD_SPREADS = 0.3, 3.0
#: Likewise the standard deviation of a mean that is a convention.
_ANCHORED = 1e-4


class PriorChoice:
    #: The best posterior of each order, the best of all first.
    candidates: list[GaussianPosterior]
    evidence: MarginalLikelihood
    model: QuadraticModel
    #: The prior's mean, and by how much the gradient scatters more than it should, by coordinate.
    centre: Array
    dispersion: Array

    def __init__(
        self, series: Series, coupled: bool, stored: dict[str, Any] | None = None,
        rough: bool = False,
    ) -> None:  # fmt: skip
        """`stored` is what `to_store` gave in a run that this one resumes."""
        # A calibration of format 3 stored its smoothing alone.
        stored = {"priors": [{"materns": [], **stored}], **stored} if stored else {}
        self._series, self._unknowns, self._comm = series, series.unknowns, series.system.comm
        self.coupled, self.basis = (
            coupled,
            (
                Eigenmodes(series, coupled, rough, stored.get("waves", 0))
                if series.unknowns.shape[0]
                else Numbers(series)
            ),
        )
        self.noises = [n for each in series.experiments for n in noise_levels(each.misfit.terms)]
        self._starts = list(map(Hyperparameters.stored, stored.get("priors", ())))
        self._last_step: Array | None = None
        self._relaxation = 1.0
        for noise, level in zip(self.noises, stored.get("levels", ()), strict=False):
            noise.level = level

    @property
    def best(self) -> GaussianPosterior:
        return self.candidates[0]

    @property
    def subspace(self) -> Subspace:
        return self.basis.subspace

    def to_store(self) -> dict[str, Any]:
        return {
            "priors": [start.keys for start in self._starts],
            "levels": [noise.level for noise in self.noises],
            "waves": self.subspace.count,
        }

    def revise(self, state: State, errors: Mapping[Term, Array] | None = None) -> float:
        """Choose the prior and the noise anew. Return how far that moves b, in standard deviations.

        `errors` are the discretisation errors of the predictions, if they are known.
        """
        # A linearisation in log b says nothing of a far larger σ, which has to be earned.
        sigma = sum(matern.sigma for start in self._starts[:1] for matern in start.materns[:1])
        self._most_spread = min(1.5 * sigma, _LOG_SPREAD)
        # The first linearisation is far from the solution, and would ask for modes in vain.
        before, grown = self._starts[:1], False
        while True:
            if count := self.subspace.count:
                announce(f"Choosing the prior: {count} eigenmodes")
            # At a flat b and guessed parameters, a nonlinear game says nothing of ℓ.
            informed = bool(before) or self._unknowns.linear
            self._linearize(state, informed)
            self.evidence = replace(self.evidence, usual_length=not informed)
            before = [self.evidence.completed(prior, prior.order) for prior in before]
            if errors and before:
                self._set_floors(errors, *before)
            self.candidates = on_root(self._comm, self._choose)
            if before:
                self.candidates = on_root(
                    self._comm, partial(self._relaxed, before[0], self._share(*before))
                )
            self._starts = [posterior.prior for posterior in self.candidates]
            if not (before and self._wants_more_modes() and isinstance(self.basis, Eigenmodes)):
                break
            self.basis.resize(2 * count)
            grown = True
        moved = np.inf
        if before and not grown:
            moved = on_root(self._comm, partial(self._distance, *before))
        for noise, factor in zip(self.noises, self.best.factors, strict=True):
            noise.level *= factor
        return moved

    def contrast(self, state: State) -> float:
        """How much the data ask a flat positive b to vary, beside what is usual for its level."""
        self._most_spread = _MEAN_SPREAD
        self._linearize(state)
        return on_root(self._comm, self._choose)[0].prior.materns[0].sigma / _CONTRAST

    def move_to(self, state: State) -> None:
        """Keep the choice, but take its posteriors about another state."""
        self._linearize(state)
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
        search = partial(self.evidence.near.on_lattice, best.prior, factors, unknowns.scale)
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
            own = self.evidence.posterior(posterior.prior, posterior.factors).cost
            for factors in _AROUND if posterior.prior.materns else ():
                other = self.evidence.posterior(posterior.prior.scaled(*factors), posterior.factors)
                others.append(replace(other, cost=posterior.cost + max(other.cost - own, 0.0)))
        return self.candidates + others

    def _linearize(self, state: State, at_optimum: bool = True) -> None:
        self.model, space, unknowns = self.basis.model(state), self.subspace, self._unknowns
        each = (self.model.of[n.terms[0]].quadratic(n.terms, at_optimum) for n in self.noises)
        misfits, scatter = zip(*each, strict=True)
        weights = np.array([np.diag(misfit.hessian) for misfit in misfits]) + np.finfo(float).tiny
        self.dispersion = np.average(scatter, 0, weights)
        blocks = [
            noise.block(misfit.dispersed(self.dispersion))
            for noise, misfit in zip(self.noises, misfits, strict=True)
        ]
        x, domain = self._series.vector(state), self._series.system.space.domain
        self.smoothness = Smoothness(unknowns, self._series.levels.pinned, x)
        # The means of the fields are free, as the numbers are. That of b is if it is a convention.
        self.centre, means = np.zeros(space.size), space.constants
        self.centre[means] = space.coordinates(x)[means]
        if not self._series.levels.held:
            means = means[unknowns.of_obstacle]
            self.centre[means] = space.coordinates(unknowns.flat())[means]
        self.centre[space.field_size :] = np.sqrt(space.volume) * self.smoothness.centre
        hyperpriors = [self._of_obstacle(x)] if unknowns.of_obstacle.stop else []
        for name, row in ((name, field.row) for name, field in unknowns.fields.items()):
            size = max(unknowns.row_scale, self._series.system.calculus.rms(unknowns.rows(x)[row]))
            first, most = size * np.array(_FIELD_SPREADS)
            if anchored := name in self._series.levels.anchored:
                mean = space.constants[row]
                self.centre[mean] = space.coordinates(unknowns.flat())[mean]
            spread = _ANCHORED * size if anchored else most
            hyperpriors.append(Hyperprior(slice(row, row + 1), spread, first, most))
        self.evidence = MarginalLikelihood(
            space, blocks, space.coordinates(x) - self.centre, hyperpriors, self.smoothness,
            domain.dimension, domain.size.max(),
        )  # fmt: skip

    def _of_obstacle(self, x: Array) -> Hyperprior:
        unknowns, levels, rows = self._unknowns, self._series.levels, self._unknowns.of_obstacle
        if not unknowns.transform.linear:
            mean, most = (
                _HELD if levels.held else _LOG_SPREAD,
                max(self._most_spread, _FIRST_LOG_SPREAD),
            )
            return Hyperprior(rows, mean, _FIRST_LOG_SPREAD, most, not levels.held, not levels.held)
        amplitude = max(self._series.amplitude, 1e-3 * unknowns.rms(x))
        mean = _MEAN_SPREAD * amplitude
        if levels.free:  # It means nothing, but bounds must be able to move it.
            limits = np.abs(unknowns.field_limits)
            mean = amplitude + limits.max() if len(limits) else 1e-6 * amplitude
        return Hyperprior(rows, mean, amplitude, _MEAN_SPREAD * amplitude, False, not levels.free)

    def _set_floors(self, errors: Mapping[Term, Array], prior: Hyperparameters) -> None:
        """Add the noise that stands for the discretisation error."""
        own = [{term: errors[term] for term in noise.terms} for noise in self.noises]
        pulls = np.array([self.model.pull_back(part) / self.dispersion for part in own])
        levels = np.array([noise.level_of(errors) for noise in self.noises])
        search = partial(harmless_floors, self.evidence, prior, self.noises, levels, pulls)
        for noise, floor in zip(self.noises, on_root(self._comm, search), strict=True):
            noise.floor = floor
        pairs = zip(self.noises, self.evidence.blocks, strict=True)
        self.evidence = replace(self.evidence, blocks=[n.block(old.misfit) for n, old in pairs])

    def _choose(self) -> list[GaussianPosterior]:
        """A stated noise is kept, unless the data plainly have more."""
        near = self.evidence.near
        best, *others = near.best(self._starts)
        blocks = [
            replace(block, most=block.least)
            if noise.stated and block.least < factor < noise.margin * block.least
            else block
            for noise, block, factor in zip(self.noises, near.blocks, best.factors, strict=True)
        ]
        if any(new is not old for new, old in zip(blocks, near.blocks, strict=True)):
            best = replace(replace(near, blocks=blocks).improve(best.prior), cost=best.cost)
        return [
            self._like(posterior) if self._unknowns.names else posterior
            for posterior in (best, *others)
        ]

    def _like(self, posterior: GaussianPosterior, chosen: Array | float = 1.0) -> GaussianPosterior:
        """With the same prior, noise and cost, but under the present marginal likelihood."""
        factors = posterior.factors / chosen
        return replace(self.evidence.posterior(posterior.prior, factors), cost=posterior.cost)

    def _share(self, before: Hyperparameters) -> float:
        """Kesten's rule: take half as much of a revision whenever it undoes the last one."""
        step, last = self.best.prior.logarithms - before.logarithms, self._last_step
        self._last_step = step
        self._relaxation /= 2 if last is not None and step @ last < -0.5 * last @ last else 1
        return self._relaxation

    def _relaxed(self, before: Hyperparameters, share: float) -> list[GaussianPosterior]:
        """The candidates, with the best one only this share of the way from `before`."""
        (same,) = (old for old in self.candidates if old.prior.order == before.order)
        if share == 1 or same.cost > self.best.cost + _CONTENTION:
            return self.candidates
        between = self.evidence.posterior(before.towards(same.prior, share), same.factors)
        others = [other for other in self.candidates if other is not same]
        return [replace(between, cost=self.best.cost), *others]

    def _wants_more_modes(self) -> bool:
        space, best = self.subspace, self.best
        if not self.basis.can_grow:
            return False
        variances, shortest = np.diag(best.covariance), space.shortest(1 / 3)
        for matern, known in zip(best.prior.materns, self.evidence.hyperpriors, strict=True):
            own, tails = space.of_rows(known.rows), best.tails[known.rows]
            learnt = (1 / best.precision - variances)[
                shortest[(own.start <= shortest) & (shortest < own.stop)]
            ].sum()
            finest = len(tails) * space.volume * (_FINEST * matern.sigma) ** 2
            if learnt > max(_WORTHWHILE * (variances[own].sum() + tails.sum()), finest):
                return True
        return False

    def _distance(self, before: Hyperparameters) -> float:
        best, fields = self.best, slice(self.subspace.field_size)
        earlier = self.evidence.posterior(before, np.ones(len(self.noises)))
        squares, variances = (best.step - earlier.step) ** 2, np.diag(best.covariance)
        moved = np.max(squares / variances)
        if fields.stop:
            moved = squares[fields].sum() / (variances[fields].sum() + best.tails.mean())
        return float(max(np.sqrt(moved), np.abs(np.log(best.factors)).max()))
