"""The data term of the objective: each observation, compared in the way that suits its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.data import Data
from femfg.game.parameters import derivative
from femfg.game.system import System
from femfg.inverse.fields import Change, Fields, Sensitivity
from femfg.inverse.observations import observation
from femfg.inverse.observations.base import MisfitNorm, Observation
from femfg.inverse.observations.comparisons import Comparison, Likelihood
from femfg.inverse.observations.readings import PointComparison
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

    def predict(self, fields: Fields) -> Array:
        return self.observation.predict(fields, self.comparison.nodes)


def make_terms(
    system: System, blocks: Sequence[Data], sources: Sequence[Any], norm: MisfitNorm
) -> list[Term]:
    """A block of unknown noise is taken to be as accurate as the best of the others."""
    terms = []
    for number, (data, source) in enumerate(zip(blocks, sources, strict=True), 1):
        observed = observation(system, data)
        terms.append(Term(observed, observed.compare(f"data[{number}]", source, norm)))
    readings = [term.comparison for term in terms if isinstance(term.comparison, PointComparison)]
    best = min((c.stated / c.rms for c in readings if c.stated), default=_ASSUMED_NOISE)
    for comparison in readings:
        comparison.sigma = comparison.stated or best * comparison.rms
    return terms


class Misfit:
    def __init__(self, system: System, terms: Sequence[Term], parameters: Sequence[str]) -> None:
        """`parameters` are the unknown ones."""
        self._system, self.terms, self._parameters = system, list(terms), parameters
        #: At the fields last evaluated, how each term's prediction changes with a parameter itself.
        self.slopes: dict[Term, dict[str, Array]] = {}
        #: The curvature in ε of a likelihood whose noise depends on it.
        self.diffusion_curvature = 0.0

    def normalization(self) -> float:
        """The factor that makes the heaviest block count as its L² norm. γ is relative to that."""
        blocks = [t.comparison for t in self.terms if isinstance(t.comparison, Likelihood)]
        heaviest = max((c.count / c.sigma**2 for c in blocks), default=None)
        return self._system.calculus.volume / heaviest if heaviest else 1.0

    def evaluate(self, fields: Fields, coupled: bool) -> tuple[float, Sensitivity]:
        """The misfit and its derivatives; unless `coupled`, at a fixed density."""
        system, total, sensitivity = self._system, 0.0, self._blank(fields, coupled)
        self.diffusion_curvature = 0.0
        self.find_slopes(fields)
        for term in self.terms:
            misfit, dual = term.comparison.evaluate(prediction := term.predict(fields))
            self._pull_back(term, fields, dual, sensitivity)
            total += misfit
            if system.game.diffusion in self._parameters:
                slope, curvature = term.likelihood.diffusion_terms(prediction)
                sensitivity.parameters[str(system.game.diffusion)] += slope
                self.diffusion_curvature += curvature
        return total, sensitivity

    def find_slopes(self, fields: Fields) -> None:
        for term in self.terms:
            self.slopes[term] = {
                name: derivative(self._system, name, partial(term.predict, fields))
                for name in self._parameters
                if name in term.observation.parameters
            }

    def curvature(self, fields: Fields, change: Change) -> tuple[float, Sensitivity]:
        """The Gauss–Newton part of the misfit, and its derivatives, at a fixed density."""
        total, sensitivity = 0.0, self._blank(fields, coupled=False)
        for term in self.terms:
            increment = term.observation.increment(fields, term.comparison.nodes, change)
            for name, slope in self.slopes[term].items():
                increment += change.parameters[name] * slope
            dual = term.comparison.curvature(increment)
            self._pull_back(term, fields, dual, sensitivity)
            total += 0.5 * parallel.dot(self._system.comm, dual, increment)
        if self.diffusion_curvature:
            name = str(self._system.game.diffusion)
            sensitivity.parameters[name] += self.diffusion_curvature * change.parameters[name]
            total += 0.5 * self.diffusion_curvature * change.parameters[name] ** 2
        return total, sensitivity

    def _blank(self, fields: Fields, coupled: bool) -> Sensitivity:
        return Sensitivity(np.zeros_like(fields.obstacle.rows), coupled or bool(self._parameters))

    def _pull_back(self, term: Term, fields: Fields, dual: Array, into: Sensitivity) -> None:
        term.observation.pull_back_all(fields, term.comparison.nodes, dual, into)
        for name, slope in self.slopes[term].items():
            into.parameters[name] += parallel.dot(self._system.comm, dual, slope)

    def residuals(self, fields: Fields) -> list[float]:
        """For each observation, the RMS of its residual over that of its data."""
        return [term.comparison.relative_residual(term.predict(fields)) for term in self.terms]
