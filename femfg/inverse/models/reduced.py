"""Where a field is unknown, the model has the Jacobian of the game on the lowest eigenmodes."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from femfg.arrays import Array
from femfg.case.parameters import Values
from femfg.fem.modes import Modes
from femfg.game.fields import Change, Fields
from femfg.game.obstacle import Obstacle
from femfg.inverse.experiment import Experiment, LinearizedExperiment
from femfg.inverse.misfit import Term
from femfg.inverse.models.base import ExperimentModel
from femfg.inverse.models.tangent import ReducedTangent
from femfg.inverse.priors.marginal_likelihood import Quadratic, round_off
from femfg.inverse.unknowns.subspace import Subspace
from femfg.runtime import parallel

#: The dispersion of the lowest modes is averaged over about so many, in 1D, 2D and 3D.
_POOLED = (2, 12, 25)
#: Modes with far more dispersion are mixed many times within a step. What the tracks seem to say
#: of them is the error of the likelihood, so they count for next to nothing.
_HOPELESS = 8.0


class ReducedModel(ExperimentModel):
    def __init__(
        self, experiment: Experiment, subspace: Subspace, directions: tuple[Obstacle, Values],
        modes: Sequence[Modes], fields: Fields, coupled: bool,
    ) -> None:  # fmt: skip
        """Unless it is `coupled`, it is the model of step (ii), in which the crowd stands still."""
        self._system, self.terms = experiment.system, experiment.misfit.terms
        self.fields, self.subspace, self.coupled = fields, subspace, coupled
        here = LinearizedExperiment(experiment, fields)
        moments = [node for term in self.terms for node in term.comparison.nodes]
        directions = experiment.share.change(fields, *directions)
        self._tangent = ReducedTangent(self._system, here.game, directions, modes, moments)
        self._misfit, self._steps = here.misfit, directions[1]

    def quadratic(self, terms: Sequence[Term], at_optimum: bool = True) -> tuple[Quadratic, Array]:
        """It counts for so many times less as its gradient scatters more than it should.

        The gradient is the model's own. The exact one would have parts that the Hessian does not
        answer for, and a wide prior would seem to gain without end from those.
        """
        comm, size, nodes = self._system.comm, self.subspace.size, self._system.space.size
        squares, gradient, hessian = 0.0, np.zeros(size), np.zeros((size, size))
        variances: list[Array] = []
        for term in terms:
            likelihood, prediction = self._misfit.likelihood(term), self._misfit.predictions[term]
            squares += self._misfit.squares(term)
            dual, batches = likelihood.evaluate(prediction)[1], likelihood.batches(prediction)
            of_batches = np.zeros((0 if batches is None else len(batches), size))
            for layers, jacobian in self._jacobians(term, self._change):
                gradient += np.tensordot(jacobian[..., :nodes], dual[layers].sum(axis=0))
                hessian += likelihood.hessian(layers, jacobian, jacobian)
                if batches is not None:
                    of_batches += np.tensordot(
                        batches[:, layers].sum(1), jacobian, ([1, 2], [1, 2])
                    )
            if batches is not None:
                variances.append(len(batches) * parallel.total(comm, of_batches).var(0, ddof=1))
        gradient, hessian = parallel.total(comm, gradient), parallel.total(comm, hessian)
        for term in (term for term in terms if term.diffusion in self._steps):
            step, (slope, curvature) = self._steps[term.diffusion], self._misfit.by_diffusion[term]
            gradient += slope * step
            hessian += curvature * np.outer(step, step)
        dispersion = np.ones(size)
        if not at_optimum:  # The gradient scatters because the unknowns are wrong.
            dispersion = self._least_dispersion(terms)
        elif len(variances) == len(terms):
            dispersion = self._dispersion(np.sum(variances, axis=0), hessian)
        return Quadratic(squares / 2, gradient, hessian), dispersion

    def _least_dispersion(self, terms: Sequence[Term]) -> Array:
        """That of Brownian steps without a drift: x coth x for a mode with x = ε λ Δt/2."""
        x = (
            min(self._misfit.likelihood(term).mixing for term in terms)
            * self.subspace.eigenvalues
            / 2
        )
        if not x.any():
            return np.ones(self.subspace.size)
        return self.subspace.spread(_discounted(x.clip(1e-8) / np.tanh(x.clip(1e-8))), 1.0)

    def against_coupled(self) -> Array:
        total, coupled = np.zeros((self.subspace.size,) * 2), self._tangent.coupled()
        for term in self.terms:
            both = self._jacobians(term, self._change), self._jacobians(term, coupled)
            for (layers, own), (_, true) in zip(*both, strict=True):
                total += self._misfit.likelihood(term).hessian(layers, own, true)
        return parallel.total(self._system.comm, total)

    def pull_back(self, term: Term, change: Array) -> Array:
        local, nodes = np.zeros(self.subspace.size), self._system.space.size
        dual = self._misfit.comparison(term).curvature(change)
        for layers, jacobian in self._jacobians(term, self._change):
            local += np.tensordot(jacobian[..., :nodes], dual[layers].sum(axis=0))
        return parallel.total(self._system.comm, local)

    @cached_property
    def _change(self) -> Change:
        return self._tangent.coupled() if self.coupled else self._tangent.frozen()

    def _dispersion(self, variance: Array, hessian: Array) -> Array:
        """It is measured for each coordinate, and averaged over modes of about the same length."""
        space = self.subspace
        ratios = variance / np.maximum(np.diag(hessian), round_off(hessian))
        modes = ratios[: space.field_size].reshape(space.rows, -1).mean(axis=0)
        rank = np.log(_POOLED[self._system.space.domain.dimension - 1] + np.arange(space.count))
        kernel = np.exp(-8 * (rank[:, None] - rank) ** 2)[:, 1:]
        # A high mode that one agent alone informs fits that agent, and shows too little scatter.
        pooled = np.maximum.accumulate(kernel @ modes[1:] / kernel.sum(axis=1))
        return np.maximum(1.0, space.spread(_discounted(pooled), ratios[space.field_size :]))

    def _jacobians(self, term: Term, change: Change) -> Iterator[tuple[list[int], Array]]:
        """The term's time nodes that are nearest to one of the tangent, and the Jacobian there.

        It has the shape (coordinates, components, nodes and ghosts).
        """
        nodes, groups = term.comparison.nodes, defaultdict(list)
        distances = np.abs(np.array(nodes)[:, None] - self._tangent.nodes)
        for layer, kept in enumerate(distances.argmin(axis=1)):
            groups[kept].append(layer)
        for kept, layers in groups.items():
            nearest = layers[distances[layers, kept].argmin()]
            jacobian = term.observation.tangent(self.fields, nodes[nearest], change)
            for name, slope in self._misfit.slopes[term].items():
                if (steps := self._steps[name]).ndim > 1:
                    jacobian += steps[:, None] * slope[nearest]
                else:
                    jacobian[steps != 0] += np.multiply.outer(steps[steps != 0], slope[nearest])
            yield layers, self._system.space.with_ghosts(jacobian)


def _discounted(dispersion: Array) -> Array:
    return dispersion * (1 + (dispersion / _HOPELESS) ** 4)
