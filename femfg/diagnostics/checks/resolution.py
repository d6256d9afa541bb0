"""What a formula holds between the nodes or the steps, where the game cannot see it.

b, the initial density and the fluxes are integrated. The other terms depend on the solution or are
not linear, so they are taken at points, and no grid that misses a feature can tell of it.
"""

from collections.abc import Iterator

import numpy as np

from femfg.case.game import AXES, MOMENTA, RUNNING, formula, stated_as
from femfg.case.spelling import spell
from femfg.fem.quadrature import even_in_a_cube, instants
from femfg.game.system import System

#: The places and the times in each step at which a formula is tried.
_PLACES, _INSTANTS = 32, 4096


def hidden_features(system: System) -> Iterator[str]:
    game, grid, scales, domain = system.game, system.grid, system.scales, system.space.domain
    if any(getattr(entry, "of", None) for entry in game.parameters.values()):
        return
    for key in (stated_as(game, term) for term in (*RUNNING, "terminal_cost")):
        if not isinstance(text := getattr(game, key), str):
            continue
        term = formula(key, text, game)
        typical = dict.fromkeys(term.variables, scales.density) | {"t": grid.horizon / 2}
        typical |= dict.fromkeys(("p", *MOMENTA), scales.speed) | system.coefficients.numbers({})
        if term.variables & {*AXES}:
            transfer = system.transfer
            place = transfer.quadrature.hidden_feature(transfer.in_cells(key, term, typical))
            if place is not None:
                yield (
                    f"game.{key} changes between the nodes near {spell(place)}, and the mesh does "
                    "not see that. Make the cells there smaller than that feature."
                )
        if "t" in term.variables and not grid.stationary:
            places = domain.lower + domain.size * even_in_a_cube(domain.dimension, _PLACES)
            known = typical | dict(zip(AXES, places.T, strict=False))
            ends = np.column_stack([grid.within(grid.times[:-1]), grid.within(grid.times[1:])])
            within, seen = (
                np.nan_to_num(term(known | {"t": times[..., None]}) + 0 * times[..., None])
                for times in (instants(grid, max(_INSTANTS // len(grid), 4)), ends)
            )
            gaps = np.maximum(within.max(1) - seen.max(1), seen.min(1) - within.min(1))
            if (hidden := gaps > np.ptp(np.hstack([within, seen])) / 2).any():
                yield (
                    f"game.{key} changes within the step after t = "
                    f"{grid.times[hidden.any(axis=1).argmax()]:.3g}, and the steps do not see "
                    "that. Raise time.steps until they are shorter than that change."
                )
