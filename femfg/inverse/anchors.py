"""Unknown fields whose mean no data can fix.

The initial density is scaled to its mass, so a factor in it changes nothing. A constant in the
terminal cost, in F or in a given b changes u alone, unless the room has an exit.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from femfg.arrays import Array
from femfg.case.game import ARGUMENTS, aggregates, variables
from femfg.game.given_obstacle import given_obstacle
from femfg.game.system import System
from femfg.inverse.experiment import Experiment
from femfg.runtime import parallel

_COSTS = {"terminal_cost", "coupling", "obstacle"}


def is_anchored(experiments: Sequence[Experiment], name: str) -> bool:
    """Whether adding a constant to the field, or scaling it, changes no experiment's data."""
    using = [each for each in experiments if name in each.share.fields]
    return any(all(_is_blind(each, name, scaled) for each in using) for scaled in (False, True))


def _is_blind(experiment: Experiment, name: str, scaled: bool) -> bool:
    system, game = experiment.system, experiment.system.game
    terms = {term for term in ARGUMENTS if name in variables(game, term)}
    terms -= {"obstacle"} if experiment.share.recovers else set()
    if (
        terms - {"initial_density", *(_COSTS if experiment.level_is_free else ())}
        or any(name in each.variables for each in aggregates(game).values())
        or any(name in own.in_doors for own in system.populations)
    ):
        return False
    guess = system.coefficients.values({})[name]
    size = system.calculus.rms(guess) or 1.0
    field = guess + size * (2 + np.sin(system.space.keys)) / 100
    pair = field, 1.01 * field if scaled else field + size / 100
    changes = []
    for own in system.populations:
        before, after = map(partial(_effects, own, name), pair)
        changes += [(after[0] - before[0], before[0])]
        changes += [(_uneven(own, b - a), a) for a, b in zip(before[1:], after[1:], strict=True)]
    if "obstacle" in terms:
        before, after = (given_obstacle(experiment.problem, system, {name: x}).rows for x in pair)
        changes += [(_uneven(system.populations[0], row), before) for row in after - before]
    largest = partial(parallel.largest, system.comm)
    return all(largest(np.abs(change)) <= 1e-8 * largest(np.abs(of)) for change, of in changes)


def _effects(system: System, name: str, field: Array) -> Array:
    """m₀; and the terminal cost and F, for a crowd that has no symmetry."""
    m = system.scales.density * (1 + np.cos(system.space.keys) / 2)
    point = system.coefficients.at({name: field}).at(system.grid.horizon / 2)
    crowd = system.trajectory(np.tile(m, (len(system.grid), 1)), m, backward=False)
    running = system.calculus.inverse_mass(system.source(system.space.zeros(), m, m, point))
    return np.array(
        [system.initial.at({name: field}), system.terminal_value(crowd, point), running]
    )


def _uneven(system: System, field: Array) -> Array:
    return field - system.calculus.mean(field)
