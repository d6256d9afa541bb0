"""The data term of the objective: each observation, compared in the way that suits its data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.case.parameters import Values, owner
from femfg.case.tracks import Tracks
from femfg.game.coupled import CoupledSystem
from femfg.game.fields import Change, Fields, Sensitivity
from femfg.game.parameters import derivative
from femfg.inverse.observations import observation
from femfg.inverse.observations.base import MisfitNorm, Observation
from femfg.inverse.observations.comparisons import Comparison, Likelihood
from femfg.inverse.observations.counts import CountLikelihood, Sum
from femfg.inverse.observations.density import Density
from femfg.inverse.observations.flow import Flow
from femfg.inverse.observations.law import LawAtMeasuredDensity, has_unknown_law
from femfg.inverse.observations.populations import Kind
from femfg.inverse.observations.readings import PointComparison
from femfg.inverse.observations.tracks import StepLikelihood
from femfg.inverse.observations.view import View
from femfg.runtime import parallel

#: Until more is known, data that state no noise are taken to have this fraction of their RMS.
_ASSUMED_NOISE = 1e-2


@dataclass(frozen=True, eq=False)
class Term:
    observation: Observation
    comparison: Comparison

    @property
    def likelihood(self) -> Likelihood:
        assert isinstance(self.comparison, Likelihood)
        return self.comparison

    @property
    def diffusion(self) -> str:
        """The name of the ε of those whom it observes, if that has one."""
        return str(self.observation.system.game.diffusion)

    def predict(self, fields: Fields) -> Array:
        return self.observation.predict(fields, self.comparison.nodes)


def make_terms(
    system: CoupledSystem, blocks: Sequence[Data], sources: Sequence[Any], norm: MisfitNorm
) -> list[Term]:
    """One for each block, and then those of each view.

    A block of unknown noise is taken to be as accurate as the best of the others.
    """
    # Batches and samples of agents go by their order.
    terms, sources = [], [s.renumbered() if isinstance(s, Tracks) else s for s in sources]
    for number, (data, source) in enumerate(zip(blocks, sources, strict=True), 1):
        observed = observation(system, data)
        terms.append(Term(observed, observed.compare(f"data[{number}]", source, norm)))
    for number, (data, source) in enumerate(zip(blocks, sources, strict=True), 1):
        if data.view and data.kind == "tracks":
            steps = terms[number - 1].comparison
            assert isinstance(steps, StepLikelihood)
            own = system.populations[system.owner(data)]
            view = View(own, f"data[{number}]", data.view, source, steps)
            sums: dict[Sum, Kind] = {"zones": Density, "heads": Density}
            # Brownian agents also move down the slope of m, so their flow is not m v.
            if not steps.sampling.brownian:
                sums["flow"] = Flow
                if has_unknown_law(own) and view.orderly:
                    sums["speeds"] = partial(LawAtMeasuredDensity, view)
            terms += [
                Term(observation(system, data, kind), CountLikelihood(view, s))
                for s, kind in sums.items()
            ]
    readings = [term.comparison for term in terms if isinstance(term.comparison, PointComparison)]
    best = min((c.stated / c.rms for c in readings if c.stated), default=_ASSUMED_NOISE)
    for comparison in readings:
        comparison.sigma = comparison.stated or best * comparison.rms
    return terms


class Misfit:
    def __init__(
        self, system: CoupledSystem, terms: Sequence[Term], parameters: Sequence[str]
    ) -> None:
        """`parameters` are the unknown entries and fields."""
        self.system, self.terms, self.parameters = system, list(terms), parameters

    def normalization(self, parameters: Values) -> float:
        """The factor that makes the heaviest block count as its L² norm. γ is relative to that."""
        blocks = [t.comparison for t in self.terms if isinstance(t.comparison, Likelihood)]
        heaviest = max((c.count / c.at(parameters).sigma ** 2 for c in blocks), default=None)
        return self.system.calculus.volume / heaviest if heaviest else 1.0

    def at(self, fields: Fields) -> "LocalMisfit":
        return LocalMisfit(self, fields)


class LocalMisfit:
    """The misfit at some fields, with its derivatives by them. The noise must stay as it is."""

    def __init__(self, misfit: Misfit, fields: Fields) -> None:
        self._system, self._terms, self._unknown = misfit.system, misfit.terms, misfit.parameters
        self.fields = fields
        self.predictions = {term: term.predict(fields) for term in self._terms}
        self._local = {
            term: term.comparison.at(fields.parameters).near(prediction)
            for term, prediction in self.predictions.items()
        }
        self.duals, self.value = dict[Term, Array](), 0.0
        #: The slope and the curvature in an unknown ε, where the noise depends on it.
        self.by_diffusion = dict.fromkeys(self._terms, (0.0, 0.0))
        for term, prediction in self.predictions.items():
            value, self.duals[term] = self.comparison(term).evaluate(prediction)
            self.value += value
            if term.diffusion in self._unknown:
                self.by_diffusion[term] = self.likelihood(term).diffusion_terms(prediction)

    def comparison(self, term: Term) -> Comparison:
        """That of a term, with the noise that it has here."""
        return self._local[term]

    def likelihood(self, term: Term) -> Likelihood:
        local = self._local[term]
        assert isinstance(local, Likelihood)
        return local

    def squares(self, term: Term) -> float:
        """The sum of its squared residuals, in units of its noise."""
        return term.likelihood.squares(self.predictions[term]) / self.likelihood(term).sigma ** 2

    @cached_property
    def variance(self) -> float:
        """The unit of the misfit: what noise of the residual's size gives for two readings."""
        if not isinstance(self._terms[0].comparison, Likelihood):
            return 2 * self.value / self._system.space.dofs or 1.0
        count = sum(term.likelihood.count for term in self._terms)
        return min(1.0, sum(map(self.squares, self._terms)) / count) or 1.0

    @cached_property
    def slopes(self) -> dict[Term, dict[str, Array]]:
        """How each term's prediction changes with a parameter itself; for a field, by node."""

        def predict(term: Term, parameters: Values) -> Array:
            return term.predict(replace(self.fields, parameters=parameters))

        return {
            term: {
                name: derivative(self._system, self.fields.parameters, name, partial(predict, term))
                for name in self._unknown
                if owner(name) in term.observation.parameters
            }
            for term in self._terms
        }

    def sensitivity(self, coupled: bool) -> Sensitivity:
        """Its derivatives; unless `coupled`, at a fixed density."""
        slopes = {term: slope for term, (slope, _) in self.by_diffusion.items()}
        return self._pull_back(self.duals, slopes, coupled)

    def curvature(self, change: Change, coupled: bool) -> tuple[float, Sensitivity]:
        """The Gauss–Newton part of what a change does to it, and the derivatives of that part."""
        moved = {term: self.diffusion_of(term, change) for term in self._terms}
        by_diffusion = {term: moved[term] * self.by_diffusion[term][1] for term in moved}
        total, duals = sum(by_diffusion[term] * moved[term] for term in moved), {}
        for term, increment in self.increments(change).items():
            duals[term] = self.comparison(term).curvature(increment)
            total += parallel.dot(self._system.comm, duals[term], increment)
        return total / 2, self._pull_back(duals, by_diffusion, coupled)

    def increments(self, change: Change) -> dict[Term, Array]:
        """What a change does to each term's prediction."""
        found = {}
        for term in self._terms:
            found[term] = term.observation.increment(self.fields, term.comparison.nodes, change)
            for name, slope in self.slopes[term].items():
                found[term] += change.parameters[name] * slope
        return found

    def diffusion_of(self, term: Term, change: Change) -> float:
        return change.parameters[term.diffusion] if term.diffusion in self._unknown else 0.0

    def residuals(self) -> list[float]:
        """For each observation, the RMS of its residual over that of its data."""
        return [term.comparison.relative_residual(p) for term, p in self.predictions.items()]

    def _pull_back(
        self, duals: dict[Term, Array], by_diffusion: dict[Term, float], coupled: bool
    ) -> Sensitivity:
        result = Sensitivity(np.zeros_like(self.fields.obstacle.rows), coupled)
        for term, dual in duals.items():
            term.observation.pull_back_all(self.fields, term.comparison.nodes, dual, result)
            for name, slope in self.slopes[term].items():
                if name in self._system.coefficients.entries:
                    result.parameters[name] += parallel.dot(self._system.comm, dual, slope)
                else:
                    result.parameters[name] += (dual * slope).sum(axis=(0, 1))
            if term.diffusion in self._unknown:
                result.parameters[term.diffusion] += by_diffusion[term]
        return result
