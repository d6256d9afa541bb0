"""What a design minimises, and what its case must have."""

from collections.abc import Iterator

from femfg.case.case import unknown_faults
from femfg.case.game import Game, unknowns
from femfg.case.wider_faults import number_names

MEAN_COST = "mean_cost"


def objective_faults(game: Game, name: str) -> Iterator[str]:
    if name not in (known := [*number_names(game), MEAN_COST]):
        why = "is the field of a kernel" if name in game.aggregates else "is no aggregate"
        yield f'The objective "{name:.40}" {why}. Choose from {", ".join(known)}.'
    elif name not in game.aggregates and any(door.density for door in game.boundary):
        yield (
            "There is no mean_cost where an exit has a density, as those who come in by it cannot "
            "be told from those who leave. Minimise an aggregate."
        )
    if not unknowns(game):
        yield "parameters: a design needs an unknown, such as toll = { guess = 0 }."
    faults = unknown_faults(game, True, {name})
    yield from (fault.replace("recovered", "varied") for fault in faults)
