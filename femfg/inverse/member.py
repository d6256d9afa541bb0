"""An experiment as it is handed to a fit."""

from dataclasses import dataclass

from femfg.data.problem import Problem
from femfg.game.coupled import CoupledSystem


@dataclass(frozen=True)
class Member:
    #: A single experiment has none.
    name: str
    problem: Problem
    system: CoupledSystem
