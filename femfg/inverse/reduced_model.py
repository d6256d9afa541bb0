"""The misfit near the current iterate, as a quadratic function on a `Subspace`."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from femfg.arrays import Array
from femfg.fem.modes import Modes, Spectrum
from femfg.inverse.fields import Change, Fields
from femfg.inverse.frozen import FrozenMap
from femfg.inverse.misfit import Term
from femfg.inverse.priors.marginal_likelihood import round_off
from femfg.inverse.reduced_tangent import ReducedTangent
from femfg.inverse.setting import Setting
from femfg.inverse.subspace import Subspace
from femfg.runtime import parallel

#: The modes to start with, and the most to take, in 1D, 2D and 3D.
FIRST_MODES, _MOST = (48, 160, 250), (400, 800, 1000)
#: All knots together have this many modes at most.
_MOST_IN_ALL = 2000
#: The dispersion of the longest modes is averaged over about so many, in 1D, 2D and 3D.
_POOLED = (2, 12, 25)
#: Waves with far more dispersion are mixed many times within a step. What the tracks seem to say
#: of them is the error of the likelihood, so they count for next to nothing.
_HOPELESS = 8.0


class ReducedModel:
    """Linearises the method's own model of the data: for the policy method, the frozen one."""

    def __init__(self, setting: Setting) -> None:
        self._setting, self._system, system = setting, setting.system, setting.system
        self._spectrum = Spectrum(system.calculus)
        self._of_states = system.doors.exits and Spectrum(system.calculus, system.doors.fixed)
        index, knots = system.space.domain.dimension - 1, setting.unknowns.shape[0]
        readings = sum(term.likelihood.count for term in setting.misfit.terms)
        useful = min(max(FIRST_MODES[index], 2 * readings), max(_MOST_IN_ALL // knots, 16))
        # The shortest modes of a larger space are its own artefacts.
        size = self._spectrum.size
        self._most = min(_MOST[index], useful, max(min(size, FIRST_MODES[index]), int(0.6 * size)))
        self._resize(FIRST_MODES[index])

    def can_grow(self) -> bool:
        return self._asked < self._most

    def grow(self, count: int = 0) -> None:
        self._resize(count or 2 * self.subspace.count)

    def move_to(self, fields: Fields) -> None:
        """The sweeps must hold the policy of these fields."""
        setting = self._setting
        self._fields, self._frozen = fields, FrozenMap(self._system, setting.unknowns, fields)
        setting.misfit.find_slopes(fields)
        self._changes: dict[bool, Change] = {}
        self._tangent: ReducedTangent | None = None

    def misfit(self, terms: Sequence[Term]) -> tuple[float, Array]:
        """Half the weighted squares of these terms, and the gradient of their misfit.

        It is the tangent's own gradient. The exact one would have parts that its `hessian`
        does not answer for, and a wide prior would seem to gain without end from those.
        """
        squares, duals, by_diffusion = 0.0, {}, 0.0
        for term in terms:
            prediction, likelihood = term.predict(self._fields), term.likelihood
            squares += likelihood.squares(prediction) / likelihood.sigma**2
            duals[term] = likelihood.evaluate(prediction)[1]
            by_diffusion += likelihood.diffusion_terms(prediction)[0]
        gradient = self._transpose(duals)
        if step := self.subspace.parameter_steps().get(str(self._system.game.diffusion)):
            gradient[step[0]] += step[1] * by_diffusion
        return squares / 2, gradient

    def pull_back(self, changes: Mapping[Term, Array]) -> Array:
        """The gradient that these changes of some terms' data would take away."""
        return self._transpose({t: t.comparison.curvature(change) for t, change in changes.items()})

    def hessian(self, terms: Sequence[Term], against_truth: bool = False) -> Array:
        """Jᵀ W J. With `against_truth`, the second J is that of the coupled game."""
        left, right = self._change(self._coupled), self._change(self._coupled or against_truth)
        total = np.zeros((self.subspace.size,) * 2)
        for term in terms:
            for layer, layers in self._groups(term):
                first = self._jacobian(term, layer, left)
                second = first if right is left else self._jacobian(term, layer, right)
                total += term.likelihood.hessian(layers, first, second)
        total = parallel.total(self._system.comm, total)
        if step := self.subspace.parameter_steps().get(str(self._system.game.diffusion)):
            parts = (t.likelihood.diffusion_terms(t.predict(self._fields))[1] for t in terms)
            total[step[0], step[0]] += step[1] ** 2 * sum(parts)
        return total

    def dispersion(self, terms: Sequence[Term], hessian: Array) -> Array:
        """By how much the gradient of these terms scatters more than their `hessian` says.

        It is measured for each coordinate, and averaged over modes of about the same length.
        """
        space, change, variance = self.subspace, self._change(self._coupled), np.zeros(len(hessian))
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
        ratios = variance / np.maximum(np.diag(hessian), round_off(hessian))
        modes = ratios[: space.field_size].reshape(space.knots, -1).mean(axis=0)
        rank = np.log(_POOLED[self._system.space.domain.dimension - 1] + np.arange(space.count))
        kernel = np.exp(-8 * (rank[:, None] - rank) ** 2)[:, 1:]
        # A short wave that one agent alone informs fits that agent, and shows too little scatter.
        pooled = np.maximum.accumulate(kernel @ modes[1:] / kernel.sum(axis=1))
        pooled *= 1 + (pooled / _HOPELESS) ** 4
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

    def _transpose(self, duals: Mapping[Term, Array]) -> Array:
        change, size = self._change(self._coupled), self._system.space.size
        local = [
            np.tensordot(self._jacobian(term, layer, change)[..., :size], dual[layers].sum(axis=0))
            for term, dual in duals.items()
            for layer, layers in self._groups(term)
        ]
        return parallel.total(self._system.comm, np.sum(local, axis=0))

    def _change(self, coupled: bool) -> Change:
        if self._tangent is None:
            moments = [n for term in self._setting.misfit.terms for n in term.comparison.nodes]
            self._tangent = ReducedTangent(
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
        self._asked = count
        modes = self._spectrum.lowest(count)
        self._states: Modes = self._of_states.lowest(count) if self._of_states else modes
        self.subspace = Subspace(self._setting.unknowns, modes)
        self._changes, self._tangent = {}, None
