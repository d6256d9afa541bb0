"""What can be observed of a game. A new kind is one file here, and one line in `KINDS`."""

from femfg.case.data import Data
from femfg.game.coupled import CoupledSystem
from femfg.inverse.observations.base import Observation
from femfg.inverse.observations.density import Density
from femfg.inverse.observations.numbers import Number
from femfg.inverse.observations.populations import Kind, of_its_populations
from femfg.inverse.observations.positions import Positions
from femfg.inverse.observations.terminal_rate import terminal_rate
from femfg.inverse.observations.tracks import Displacements
from femfg.inverse.observations.value import Value
from femfg.inverse.observations.velocity import Velocity

KINDS: dict[str, Kind] = {
    "value": Value,
    "terminal_rate": terminal_rate,
    "density": Density,
    "velocity": Velocity,
    "tracks": Displacements,
}
#: Those that take the whole game, and not one population.
_OF_THE_GAME: dict[str, Kind] = {"aggregate": Number, "positions": Positions}


def observation(system: CoupledSystem, data: Data, kind: Kind | None = None) -> Observation:
    """By default, of the kind that the block names."""
    if data.kind in _OF_THE_GAME:
        return (kind or _OF_THE_GAME[data.kind])(system, data)
    return of_its_populations(system, data, kind or KINDS[data.kind])
