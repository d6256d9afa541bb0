"""The exact Jacobian of the predictions by a few parameters: one tangent for each."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from femfg.arrays import Array
from femfg.inverse.experiment import LinearizedExperiment
from femfg.inverse.misfit import Term
from femfg.inverse.unknowns.vector import Unknowns
from femfg.runtime import parallel


class Jacobian:
    """With the gradient and the Gauss–Newton Hessian of the misfit, by the entries of x."""

    def __init__(self, here: LinearizedExperiment, unknowns: Unknowns) -> None:
        self._comm, self._misfit, count = unknowns.comm, here.misfit, len(unknowns.names)
        units = [unknowns.join(np.empty(0), unit) for unit in np.eye(count)]
        self.changes = [here.tangent(unit) for unit in units]
        columns = [here.misfit.increments(change) for change in self.changes]
        self._columns = {
            term: np.array([column[term] for column in columns]) for term in columns[0]
        }
        by_diffusion = np.array([here.misfit.diffusion_of(change) for change in self.changes])
        self.gradient, self._hessians = np.zeros(count), dict[Term, Array]()
        for term, own in self._columns.items():
            slope, curvature = here.misfit.by_diffusion[term]
            self.gradient += self._pair(term, here.misfit.duals[term]) + slope * by_diffusion
            products = [self._pair(term, term.comparison.curvature(column)) for column in own]
            self._hessians[term] = products + curvature * np.outer(by_diffusion, by_diffusion)
        self._by_diffusion, self.hessian = by_diffusion, np.sum(list(self._hessians.values()), 0)

    def pull_back(self, changes: Mapping[Term, Array]) -> Array:
        """The gradient that these changes of the predictions would add."""
        return np.sum([self._pair(t, t.comparison.curvature(c)) for t, c in changes.items()], 0)

    def scatter(self) -> Array:
        """The covariance of the gradient between draws of the data.

        For independent readings it is the Hessian. For tracks it is measured between batches of
        agents, which counts all that one agent's steps and positions have in common.
        """
        total, blocks = np.zeros_like(self.hessian), defaultdict(list)
        for term, columns in self._columns.items():
            scores = term.likelihood.scores(self._misfit.predictions[term], columns)
            if scores is None:
                total += self._hessians[term]
            else:
                blocks[id(term.observation.data)].append(scores)
                curvature = self._misfit.by_diffusion[term][1]
                total += curvature * np.outer(self._by_diffusion, self._by_diffusion)
        for scores in (np.sum(parts, axis=0) for parts in blocks.values()):
            total += len(scores) * np.atleast_2d(np.cov(scores.T))
        return total

    def _pair(self, term: Term, dual: Array) -> Array:
        return parallel.total(self._comm, np.tensordot(self._columns[term], dual, 3))
