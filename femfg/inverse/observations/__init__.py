"""What can be observed of a game. A new kind is one file here, and one line in `KINDS`."""

from collections.abc import Callable

from femfg.case.data import Data
from femfg.game.system import System
from femfg.inverse.observations.base import Observation
from femfg.inverse.observations.density import Density
from femfg.inverse.observations.terminal_rate import terminal_rate
from femfg.inverse.observations.tracks import Displacements
from femfg.inverse.observations.value import Value
from femfg.inverse.observations.velocity import Velocity

KINDS: dict[str, Callable[[System, Data], Observation]] = {
    "value": Value,
    "terminal_rate": terminal_rate,
    "density": Density,
    "velocity": Velocity,
    "tracks": Displacements,
}


def observation(system: System, data: Data) -> Observation:
    return KINDS[data.kind](system, data)
