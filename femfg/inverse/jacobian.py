"""The exact Jacobian of an experiment's predictions by a few numbers: one tangent for each."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.inverse.experiment import LinearizedExperiment
from femfg.inverse.misfit import Term
from femfg.inverse.priors.marginal_likelihood import Quadratic
from femfg.inverse.trust_region import stages_of
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel


class Jacobian:
    """With the Gauss–Newton model of the `misfit`, in the numbers of x."""

    def __init__(self, here: LinearizedExperiment, unknowns: Unknowns) -> None:
        self._comm, self._misfit = unknowns.comm, here.misfit
        #: A row for each number that this experiment has.
        self._own = np.eye(len(unknowns.names))[list(map(unknowns.names.index, here.share.numbers))]
        steps = (unknowns.join(np.empty(0), row) for row in self._own)
        changes = [here.tangent(*unknowns.change(here.fields.obstacle, step)) for step in steps]
        self._stages = np.array(list(map(stages_of, changes)))
        columns = [here.misfit.increments(change) for change in changes]
        self._columns = {
            term: np.array([column[term] for column in columns]) for term in columns[0]
        }
        self._by_diffusion = {
            term: np.array([here.misfit.diffusion_of(term, c) for c in changes]) @ self._own
            for term in self._columns
        }
        self._gradients, self._hessians = dict[Term, Array](), dict[Term, Array]()
        for term, own in self._columns.items():
            (slope, curvature), by_diffusion = (
                here.misfit.by_diffusion[term],
                self._by_diffusion[term],
            )
            self._gradients[term] = self._pair(term, here.misfit.duals[term]) + slope * by_diffusion
            products = [self._pair(term, here.misfit.comparison(term).curvature(c)) for c in own]
            self._hessians[term] = self._own.T @ products + curvature * np.outer(
                by_diffusion, by_diffusion
            )
        self.misfit = self.quadratic(list(self._columns))

    def quadratic(self, terms: Sequence[Term]) -> Quadratic:
        """The misfit of some terms."""
        squares = sum(map(self._misfit.squares, terms))
        gradient, hessian = (
            np.sum([parts[term] for term in terms], 0)
            for parts in (self._gradients, self._hessians)
        )
        return Quadratic(squares / 2, gradient, hessian)

    def stages(self, step: Array) -> Array:
        """What a step does to those of u and m."""
        return np.tensordot(self._own @ step, self._stages, 1)

    def pull_back(self, changes: Mapping[Term, Array]) -> Array:
        """The gradient that these changes of the predictions would add."""
        duals = {
            term: self._misfit.comparison(term).curvature(changes[term]) for term in self._columns
        }
        return np.sum([self._pair(*pair) for pair in duals.items()], axis=0)

    def scatter(self) -> Array:
        """The covariance of the gradient between draws of the data.

        For independent readings it is the Hessian. For tracks it is measured between batches of
        agents, which counts all that one agent's steps and positions have in common.
        """
        total, blocks = np.zeros_like(self.misfit.hessian), defaultdict(list)
        for term, columns in self._columns.items():
            scores = self._misfit.likelihood(term).scores(self._misfit.predictions[term], columns)
            if scores is None:
                total += self._hessians[term]
            else:
                blocks[id(term.observation.data)].append(scores @ self._own)
                curvature = self._misfit.by_diffusion[term][1]
                total += curvature * np.outer(self._by_diffusion[term], self._by_diffusion[term])
        for scores in (np.sum(parts, axis=0) for parts in blocks.values()):
            total += len(scores) * np.atleast_2d(np.cov(scores.T))
        return total

    def _pair(self, term: Term, dual: Array) -> Array:
        return parallel.total(self._comm, np.tensordot(self._columns[term], dual, 3)) @ self._own
