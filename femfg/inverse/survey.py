"""The misfit near the current iterate, as a quadratic function on a `Subspace`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from femfg.discretization.modes import Modes, Spectrum
from femfg.inverse.adjoint import CoupledAdjoint
from femfg.inverse.fields import Change, Fields, Sensitivity
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.misfit import Term
from femfg.inverse.setting import Setting
from femfg.inverse.subspace import Subspace
from femfg.inverse.tangent import Tangent
from femfg.model.arrays import Array
from femfg.runtime import parallel

#: The waves to start with, and the most to take, in 1D, 2D and 3D.
_FIRST, _MOST = (48, 160, 250), (400, 800, 1000)
#: All knots together have this many waves at most.
_MOST_IN_ALL = 2000
#: The adjoint reduces its residual by this factor.
_ACCURACY = 1e-4
#: The dispersion of the longest waves is averaged over about so many.
_POOLED = 20


class Survey:
    """Linearises the method's own model of the data: for the policy method, the frozen one."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._system, system = setting, setting.system, setting.system
        self._spectrum = Spectrum(system.calculus)
        self._of_states = system.doors.exits and Spectrum(system.calculus, system.doors.fixed)
        index, knots = system.space.domain.dimension - 1, setting.unknowns.shape[0]
        self._most = min(_MOST[index], max(_MOST_IN_ALL // knots, 16), self._spectrum.size)
        self._resize(_FIRST[index])

    def can_grow(self) -> bool:
        return self.subspace.count < self._most

    def grow(self, count: int = 0) -> None:
        self._resize(count or 2 * self.subspace.count)

    def move_to(self, fields: Fields) -> None:
        """The sweeps must hold the policy of these fields."""
        setting = self._setting
        self._fields, self._frozen = fields, FrozenMap(self._system, setting.unknowns, fields)
        self._changes: dict[bool, Change] = {}
        self._tangent: Tangent | None = None

    def misfit(self, terms: Sequence[Term]) -> tuple[float, Array]:
        """Half the weighted squares of these terms, and their exact gradient."""
        misfit, fields = self._setting.misfit, self._fields
        part = misfit.part(terms)
        _, sensitivity = part.evaluate(fields, self._coupled)
        misfit.slopes |= part.slopes
        squares = sum(
            t.likelihood.squares(t.predict(fields)) / t.likelihood.sigma**2 for t in terms
        )
        return squares / 2, self._gradient(sensitivity)

    def pull_back(self, changes: Mapping[Term, Array]) -> Array:
        """The gradient that these changes of some terms' data would take away."""
        misfit = self._setting.misfit
        sensitivity = misfit.blank(self._fields, self._coupled)
        for term, change in changes.items():
            misfit.pull_back(term, self._fields, term.comparison.curvature(change), sensitivity)
        return self._gradient(sensitivity)

    def gram(self, terms: Sequence[Term], against_truth: bool = False) -> Array:
        """Jᵀ W J. With `against_truth`, the second J is that of the coupled game."""
        left, right = self._change(self._coupled), self._change(self._coupled or against_truth)
        total = np.zeros((self.subspace.size,) * 2)
        for term in terms:
            for layer, layers in self._groups(term):
                first = self._jacobian(term, layer, left)
                second = first if right is left else self._jacobian(term, layer, right)
                total += term.likelihood.gram(layers, first, second)
        total = parallel.total(self._system.comm, total)
        if step := self.subspace.parameter_steps().get(str(self._system.game.diffusion)):
            parts = (t.likelihood.diffusion_terms(t.predict(self._fields))[1] for t in terms)
            total[step[0], step[0]] += step[1] ** 2 * sum(parts)
        return total

    def dispersion(self, terms: Sequence[Term], gram: Array) -> Array:
        """By how much the gradient of these terms scatters more than their `gram` says.

        It is measured for each coordinate, and averaged over waves of about the same length.
        """
        space, change, variance = self.subspace, self._change(self._coupled), 0.0
        for term in terms:
            if (duals := term.likelihood.batches(term.predict(self._fields))) is None:
                return np.ones(space.size)
            local = sum(
                np.tensordot(
                    duals[:, layers].sum(1), self._jacobian(term, layer, change), ([1, 2], [1, 2])
                )
                for layer, layers in self._groups(term)
            )
            variance += len(duals) * parallel.total(self._system.comm, local).var(axis=0, ddof=1)
        ratios = variance / np.maximum(np.diag(gram), np.finfo(float).tiny)
        waves = ratios[: space.field_size].reshape(space.knots, -1).mean(axis=0)
        rank = np.log(_POOLED + np.arange(space.count))
        kernel = np.exp(-8 * (rank[:, None] - rank) ** 2)[:, 1:]
        # A short wave that one agent alone informs fits that agent, and so shows too little scatter.
        pooled = np.maximum.accumulate(kernel @ waves[1:] / kernel.sum(axis=1))
        return np.maximum(1.0, space.spread(pooled, ratios[space.field_size :]))

    def _groups(self, term: Term) -> list[tuple[int, list[int]]]:
        """The term's time nodes, by the node of the tangent that is nearest, and the nearest."""
        assert self._tangent is not None
        distances = np.abs(np.array(term.comparison.nodes)[:, None] - self._tangent.nodes)
        groups = defaultdict(list)
        for layer, kept in enumerate(distances.argmin(axis=1)):
            groups[kept].append(layer)
        return [
            (layers[distances[layers, kept].argmin()], layers) for kept, layers in groups.items()
        ]

    @property
    def _coupled(self) -> bool:
        return self._setting.method == "direct"

    def _gradient(self, sensitivity: Sensitivity) -> Array:
        if self._coupled:
            return CoupledAdjoint(self._system).gradient(self._frozen, sensitivity, _ACCURACY)
        return self._frozen.transpose(sensitivity, self._system.blank(), _ACCURACY)

    def _change(self, coupled: bool) -> Change:
        if self._tangent is None:
            moments = [n for term in self._setting.misfit.terms for n in term.comparison.nodes]
            self._tangent = Tangent(
                self._system, self._frozen, self.subspace, self._states, moments
            )
        if coupled not in self._changes:
            self._changes[coupled] = self._tangent.coupled() if coupled else self._tangent.frozen()
        return self._changes[coupled]

    def _jacobian(self, term: Term, layer: int, change: Change) -> Array:
        """Of one time node's prediction: (coordinates, components, nodes and ghosts)."""
        jacobian = term.observation.tangent(self._fields, term.comparison.nodes[layer], change)
        for name, slope in self._setting.misfit.slopes[term].items():
            column, unit = self.subspace.parameter_steps()[name]
            jacobian[column] += unit * slope[layer]
        return self._system.space.with_ghosts(jacobian)

    def _resize(self, count: int) -> None:
        count = self._most if count > 0.8 * self._most else count
        modes = self._spectrum.lowest(count)
        self._states: Modes = self._of_states.lowest(count) if self._of_states else modes
        self.subspace = Subspace(self._setting.unknowns, modes)
        self._changes, self._tangent = {}, None
