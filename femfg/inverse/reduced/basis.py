"""The eigenmodes on which the unknowns, and the game's response to them, are represented."""

from femfg.fem.modes import Modes, Spectrum
from femfg.inverse.experiment import Experiment
from femfg.inverse.unknowns.subspace import Subspace

#: The modes to start with, and the most to take, in 1D, 2D and 3D.
FIRST_MODES, _MOST = (48, 160, 250), (400, 800, 1000)
#: All knots together have this many modes at most.
_MOST_IN_ALL = 2000


class Basis:
    subspace: Subspace
    #: For the changes of u and m, which vanish on the exits.
    states: Modes

    def __init__(self, experiment: Experiment, rough: bool = False) -> None:
        """A `rough` one starts with half as many modes."""
        self._unknowns, system = experiment.unknowns, experiment.system
        self._spectrum = Spectrum(system.calculus)
        self._of_states = system.doors.exits and Spectrum(system.calculus, system.doors.fixed)
        index, knots = system.space.domain.dimension - 1, self._unknowns.shape[0]
        readings = sum(term.likelihood.count for term in experiment.misfit.terms)
        useful = min(max(FIRST_MODES[index], 2 * readings), max(_MOST_IN_ALL // knots, 16))
        # The highest modes of a larger space are its own artefacts.
        size = self._spectrum.size
        self._most = min(_MOST[index], useful, max(min(size, FIRST_MODES[index]), int(0.6 * size)))
        self.resize(FIRST_MODES[index] // (1 + rough))

    def can_grow(self) -> bool:
        return self._asked < self._most

    def resize(self, count: int) -> None:
        self._asked = self._most if count > 0.8 * self._most else count
        modes = self._spectrum.lowest(self._asked)
        self.states = self._of_states.lowest(self._asked) if self._of_states else modes
        self.subspace = Subspace(self._unknowns, modes)
