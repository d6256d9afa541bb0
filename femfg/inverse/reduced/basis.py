"""The eigenmodes on which the unknowns, and the game's response to them, are represented."""

from itertools import chain

from femfg.fem.calculus import Calculus
from femfg.fem.modes import Modes, Spectrum
from femfg.inverse.series import Series
from femfg.inverse.unknowns.subspace import Subspace

#: The modes to start with, and the most to take, in 1D, 2D and 3D.
FIRST_MODES, _MOST = (48, 160, 250), (400, 800, 1000)
#: All rows of x together have this many modes at most.
_MOST_IN_ALL = 2000


class Basis:
    subspace: Subspace
    #: For the changes of u and m in each experiment's populations, which vanish on their exits.
    states: list[list[Modes]]

    def __init__(self, series: Series, rough: bool = False) -> None:
        """A `rough` one starts with half as many modes."""
        self._unknowns, system = series.unknowns, series.system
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
        index, knots = system.space.domain.dimension - 1, self._unknowns.shape[0]
        readings = sum(term.likelihood.count for term in series.terms)
        useful = min(max(FIRST_MODES[index], 2 * readings), max(_MOST_IN_ALL // knots, 16))
        # The highest modes of a larger space are its own artefacts.
        size = self._spectrum.size
        self._most = min(_MOST[index], useful, max(min(size, FIRST_MODES[index]), int(0.6 * size)))
        self.resize(FIRST_MODES[index] // (1 + rough))

    def can_grow(self) -> bool:
        return self._asked < self._most

    def resize(self, count: int) -> None:
        self._asked = self._most if count > 0.8 * self._most else count
        spectra = dict.fromkeys([self._spectrum, *chain(*self._of_states)])
        modes = {spectrum: spectrum.lowest(self._asked) for spectrum in spectra}
        self.states = [[modes[spectrum] for spectrum in own] for own in self._of_states]
        self.subspace = Subspace(self._unknowns, modes[self._spectrum])
