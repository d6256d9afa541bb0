"""A whole case, and the checks that span its tables."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from femfg.model.data import Data
from femfg.model.game import ARGUMENTS, AXES, MOMENTA, Game, variables
from femfg.model.settings import Inverse, Output, Solver, Time
from femfg.model.space import Space


@dataclass(frozen=True)
class Case:
    """Everything that a case file states."""

    game: Game
    space: Space
    time: Time
    data: tuple[Data, ...] = ()
    inverse: Inverse = field(default_factory=Inverse)
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)


def game_faults(game: Game, dimension: int) -> Iterator[str]:
    absent = {*AXES[dimension:], *MOMENTA[dimension:]}
    for term in ARGUMENTS:
        for name in sorted(variables(game, term) & absent):
            yield f"game.{term}: {name} does not exist in {dimension}D."
    if "ms" in variables(game, "coupling") and game.smoothing is None:
        yield "game.coupling: ms needs its length; set game.smoothing."


def scheme_faults(space: Space, time: Time) -> Iterator[str]:
    if space.stabilization == "upwind" and (space.degree != 1 or time.scheme != "euler"):
        yield 'space.stabilization: "upwind" needs space.degree = 1 and time.scheme = "euler".'


def data_faults(data: Sequence[Data], time: Time) -> Iterator[str]:
    horizon = time.horizon
    for number, block in enumerate(data, 1):
        place, moment = f"data[{number}]", block.moment(horizon)
        if block.kind == "value" and moment >= horizon * (1 - 1e-9):
            yield f"{place}.time: u says nothing of b at or after the horizon, {horizon:g}."
        if block.kind == "density" and moment > horizon:
            yield f"{place}.time: {moment:g} lies after the horizon, {horizon:g}."
        if block.kind == "terminal_rate" and block.time not in (None, horizon):
            yield f"{place}.time: a terminal rate is taken at the horizon, {horizon:g}."
        if block.interval is not None and not 1e-9 * horizon < block.interval <= horizon:
            yield f"{place}.interval: must lie between 0 and the horizon, {horizon:g}."
    needed = len({block.moment(horizon) for block in data} - {0.0, horizon}) + 1
    if time.steps < needed:
        yield f"time.steps: hitting every time of the data takes at least {needed} steps."


def task_faults(
    game: Game, data: Sequence[Data], inverse: Inverse, inverting: bool
) -> Iterator[str]:
    """What the case lacks for a forward solve, or for an inversion."""
    if not inverting:
        if game.obstacle is None:
            yield "game.obstacle: solving the game needs it. To recover it from data, use invert."
        return
    if not data:
        yield "data: an inversion needs at least one [[data]] block."
    for number, block in enumerate(data, 1):
        if block.synthetic and game.obstacle is None:
            yield f"data[{number}].file: give a file, or set game.obstacle to make synthetic data."
        if block.kind == "density" and inverse.method == "policy":
            yield (
                f'data[{number}].kind: inverse.method = "policy" cannot use a density. '
                'Leave the method out, or set "direct".'
            )
