"""The subspace on which a fit has its quadratic model."""

from itertools import chain

import numpy as np

from femfg.fem.calculus import Calculus
from femfg.fem.modes import Modes, Spectrum
from femfg.inverse.models.base import QuadraticModel
from femfg.inverse.models.exact import ExactModel, Jacobian, jacobians
from femfg.inverse.models.reduced import ReducedModel
from femfg.inverse.series import Series
from femfg.inverse.unknowns.subspace import Subspace
from femfg.solvers.state import State

#: The modes to start with, and the most to take, in 1D, 2D and 3D.
FIRST_MODES, _MOST = (48, 160, 250), (400, 800, 1000)
#: All rows of x together have this many modes at most.
_MOST_IN_ALL = 2000


class Numbers:
    """Unknowns that need no modes."""

    can_grow = False

    def __init__(self, series: Series) -> None:
        self._series, self._jacobians = series, list[Jacobian]()
        none = Modes(np.empty((0, series.system.space.size)), np.empty(0), complete=True)
        self.subspace = Subspace(series.unknowns, none)

    def model(self, state: State) -> QuadraticModel:
        return QuadraticModel(self.parts(state))

    def parts(self, state: State) -> list[ExactModel]:
        """A stage begins where the last one ended, and a rejected step too."""
        each = list(zip(self._series.experiments, (own.fields for own in state.each), strict=True))
        if not (self._jacobians and self._is_at(state)):
            self._jacobians = jacobians(self._series, self.subspace, state)
        pairs = zip(each, self._jacobians, strict=True)
        return [ExactModel(experiment, jacobian, at) for (experiment, at), jacobian in pairs]

    def _is_at(self, state: State) -> bool:
        then = self._jacobians[0].parameters
        return np.allclose([state.parameters[name] for name in then], [*then.values()], 1e-12, 0)


class Eigenmodes:
    """They hold the fields among the unknowns, and the game's response to them."""

    subspace: Subspace
    #: For the changes of u and m in each experiment's populations, which vanish on their exits.
    _states: list[list[Modes]]

    def __init__(self, series: Series, coupled: bool, rough: bool, least: int) -> None:
        """A `rough` one starts with half as many modes, and any one with the `least` number."""
        self._series, self._coupled, system = series, coupled, series.system
        closed: dict[Calculus, Spectrum] = {system.calculus: Spectrum(system.calculus)}
        self._spectrum = closed[system.calculus]
        self._of_states = [
            [
                Spectrum(own.calculus, own.doors.fixed)
                if own.doors.exits
                else closed.setdefault(own.calculus, Spectrum(own.calculus))
                for own in experiment.system.populations
            ]
            for experiment in series.experiments
        ]
        index, knots = system.space.domain.dimension - 1, series.unknowns.shape[0]
        readings = sum(term.likelihood.count for term in series.terms)
        useful = min(max(FIRST_MODES[index], 2 * readings), max(_MOST_IN_ALL // knots, 16))
        # The highest modes of a larger space are its own artefacts.
        size = self._spectrum.size
        self._most = min(_MOST[index], useful, max(min(size, FIRST_MODES[index]), int(0.6 * size)))
        self.resize(FIRST_MODES[index] // (1 + rough))
        if least > self.subspace.count:
            self.resize(least)

    @property
    def can_grow(self) -> bool:
        return self._asked < self._most

    def resize(self, count: int) -> None:
        self._asked = self._most if count > 0.8 * self._most else count
        spectra = dict.fromkeys([self._spectrum, *chain(*self._of_states)])
        modes = {spectrum: spectrum.lowest(self._asked) for spectrum in spectra}
        self._states = [[modes[spectrum] for spectrum in own] for own in self._of_states]
        self.subspace = Subspace(self._series.unknowns, modes[self._spectrum])

    def model(self, state: State) -> QuadraticModel:
        space, directions = self.subspace, self.subspace.directions(state.obstacle)
        each = zip(self._series.experiments, self._states, state.each, strict=True)
        return QuadraticModel([
            ReducedModel(experiment, space, directions, modes, own.fields, self._coupled)
            for experiment, modes, own in each
        ])  # fmt: skip
