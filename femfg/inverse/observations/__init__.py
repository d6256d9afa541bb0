"""What can be observed of a game. A new kind is one file here, and one line in `KINDS`."""

from femfg.case.data import Data
from femfg.game.coupled import CoupledSystem
from femfg.inverse.observations.base import Observation
from femfg.inverse.observations.density import Density
from femfg.inverse.observations.populations import Kind, OfPopulations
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


def observation(system: CoupledSystem, data: Data, kind: Kind | None = None) -> Observation:
    """By default, of the kind that the block names."""
    kind = kind or KINDS[data.kind]
    if system.populations[1:]:
        return OfPopulations(system, data, kind)
    return kind(system.populations[0], data)
