"""Where all unknowns are numbers, the model has the exact Jacobian: one tangent for each."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from femfg.arrays import Array
from femfg.game.fields import Change, Fields
from femfg.game.tasks import share
from femfg.inverse.experiment import Experiment, LinearizedExperiment
from femfg.inverse.misfit import Term
from femfg.inverse.models.base import ExperimentModel
from femfg.inverse.priors.marginal_likelihood import Quadratic
from femfg.inverse.series import LinearizedSeries, Series, stages_of
from femfg.inverse.unknowns.subspace import Subspace
from femfg.runtime import parallel
from femfg.solvers.state import State

#: The least factor on the Hessian.
_SMALLEST = 0.03


class Jacobian:
    """It has a column for each number that the experiment has, whatever the noise."""

    def __init__(self, here: LinearizedExperiment, weights: Array, changes: list[Change]) -> None:
        #: Where it was taken, and the matrix that takes the coordinates to its numbers.
        self.parameters, self.weights = here.fields.parameters, weights
        increments = list(map(here.misfit.increments, changes))
        self.stages = np.array(list(map(stages_of, changes)))
        self.columns = {t: np.array([each[t] for each in increments]) for t in increments[0]}
        #: How the ε of each term changes with the coordinates.
        self.diffusions = {
            term: np.array([here.misfit.diffusion_of(term, c) for c in changes]) @ self.weights
            for term in self.columns
        }


def jacobians(series: Series, subspace: Subspace, state: State) -> list[Jacobian]:
    """That of each experiment. Where the ranks outnumber those, they share the columns."""
    unknowns, pairs = subspace.unknowns, zip(series.experiments, state.each, strict=True)
    each = [LinearizedExperiment(experiment, own.fields) for experiment, own in pairs]
    rows = np.eye(len(unknowns.names))
    own = [rows[list(map(unknowns.names.index, here.share.numbers))] for here in each]
    groups, tasks = min(max(series.system.helpers.size // len(each), 1), max(map(len, own))), []
    for group in range(groups):
        for here, units in zip(each, own, strict=True):
            xs = (unknowns.join(np.empty(0), row) for row in np.array_split(units, groups)[group])
            tasks.append(here.tangents([unknowns.change(here.fields.obstacle, x) for x in xs]))
    changes = share(tasks)
    return [
        Jacobian(here, units @ subspace.to_numbers, reduce(add, changes[number :: len(each)]))
        for number, (here, units) in enumerate(zip(each, own, strict=True))
    ]


class ExactModel(ExperimentModel):
    def __init__(self, experiment: Experiment, jacobian: Jacobian, fields: Fields) -> None:
        self.terms, self.jacobian = experiment.misfit.terms, jacobian
        self._comm, self._misfit = experiment.system.comm, experiment.misfit.at(fields)
        self._quadratics = {term: self._quadratic(term) for term in self.terms}

    def quadratic(self, terms: Sequence[Term], at_optimum: bool = True) -> tuple[Quadratic, Array]:
        misfit = reduce(add, map(self._quadratics.__getitem__, terms))
        return misfit, np.ones(len(misfit.gradient))

    def pull_back(self, term: Term, change: Array) -> Array:
        return self._pair(term, self._misfit.comparison(term).curvature(change))

    def scatter(self) -> Array:
        """For tracks it is measured between batches of agents.

        That counts all that one agent's steps and positions have in common.
        """
        misfit, weights, blocks = self._misfit, self.jacobian.weights, defaultdict(list)
        total = np.zeros((weights.shape[1],) * 2)
        for term, columns in self.jacobian.columns.items():
            scores = misfit.likelihood(term).scores(misfit.predictions[term], columns)
            if scores is None:
                total += self._quadratics[term].hessian
            else:
                blocks[id(term.observation.data)].append(scores @ weights)
                step = self.jacobian.diffusions[term]
                total += misfit.by_diffusion[term][1] * np.outer(step, step)
        for scores in (np.sum(parts, axis=0) for parts in blocks.values()):
            total += len(scores) * np.atleast_2d(np.cov(scores.T))
        return total

    def _quadratic(self, term: Term) -> Quadratic:
        jacobian, misfit = self.jacobian, self._misfit
        (slope, curvature), step = misfit.by_diffusion[term], jacobian.diffusions[term]
        products = [self.pull_back(term, column) for column in jacobian.columns[term]]
        return Quadratic(
            misfit.squares(term) / 2,
            self._pair(term, misfit.duals[term]) + slope * step,
            jacobian.weights.T @ products + curvature * np.outer(step, step),
        )

    def _pair(self, term: Term, dual: Array) -> Array:
        local = np.tensordot(self.jacobian.columns[term], dual, 3)
        return parallel.total(self._comm, local) @ self.jacobian.weights


class ExactSeries(LinearizedSeries):
    """Its products take no solve."""

    def __init__(
        self, series: Series, state: State, subspace: Subspace, models: Sequence[ExactModel]
    ) -> None:
        super().__init__(series, state)
        self._space, self._jacobians = subspace, [model.jacobian for model in models]
        self.model = reduce(add, (model.quadratic(model.terms)[0] for model in models))

    def gradient(self) -> Array:
        return self._unknowns.volumes * self._space.expand(self.model.gradient)

    def hessian(self, step: Array, coupled: bool = True) -> tuple[float, Array]:
        product = self.model.hessian @ (moved := self._space.coordinates(step))
        return float(moved @ product / 2), self._unknowns.volumes * self._space.expand(product)

    def along(self, step: Array, coupled: bool = True) -> tuple[list[Array], float]:
        moved = self._space.coordinates(step)
        stages = [np.tensordot(each.weights @ moved, each.stages, 1) for each in self._jacobians]
        return stages, self.hessian(step)[0]


class Sizing:
    """Scales the Hessian to the curvature that the last step showed.

    The tail of a queue is a front. The tangent there is steep but holds for a short way only, so
    the Hessian is too large, and plain steps would crawl.
    """

    def __init__(self) -> None:
        self._last: tuple[Array, Array] | None = None
        self._size = 1.0

    def __call__(self, coordinates: Array, model: Quadratic) -> Quadratic:
        last, self._last = self._last, (coordinates, model.gradient)
        if last and (bend := (step := coordinates - last[0]) @ model.hessian @ step) > 0:
            secant = step @ (model.gradient - last[1]) / bend
            self._size = float(np.clip(secant, max(self._size / 3, _SMALLEST), 1.0))
        return replace(model, hessian=self._size * model.hessian)
