"""Formulas that jump as an unknown passes some value. No gradient leads to that value."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from femfg.arrays import Array
from femfg.case.formula import Formula
from femfg.case.game import ARGUMENTS, Game, constants, formulas, populations, unknowns
from femfg.case.parameters import curve_names

#: The variables take so many random values, and the unknown so many.
_POINTS, _VALUES = 500, 300


def jumping_unknowns(game: Game, terms: set[str]) -> Iterator[str]:
    """A fault for each of them in these terms."""
    for own in populations(game):
        for term in (term for term in ARGUMENTS if term in terms):
            for parsed in formulas(own, term):
                for name in unknowns(game).keys() - curve_names(game.parameters):
                    if _jumps(parsed, name, game):
                        yield (
                            f"game.{term}: it jumps where a condition on the unknown {name} "
                            f"switches, so no fit can find {name}. Use a smooth switch: for "
                            f"x < {name}, write (1 - tanh((x - {name})/w))/2, with w about a cell."
                        )


def _jumps(parsed: Formula, name: str, game: Game) -> bool:
    """Unless it is continuous wherever a condition is found to switch, as |x − a| is."""
    random, known = np.random.default_rng(0), constants(game)
    values: dict[str, Any] = {
        variable: random.choice([-1, 1, 1], _POINTS) * 10 ** random.uniform(-2, 2, _POINTS)
        for variable in sorted(parsed.variables)
    }
    values |= known | dict.fromkeys(curve_names(game.parameters), np.cos)
    tried = (abs(known.get(name, 1.0)) or 1.0) * np.sinh(np.linspace(-7, 7, _VALUES))[:, None]
    for condition in parsed.conditions():
        if name in condition.variables and not condition.variables <= known.keys():
            low, high = _bracket(condition, values, name, tried)
            before, after = (parsed(values | {name: side}) for side in (low, high))
            size = np.abs(parsed(values | {name: 1.01 * high}) - before) + np.abs(before)
            if (
                np.isnan(low).all()
                or ((np.abs(after - before) > 1e-6 * size) & (low <= high)).any()
            ):
                return True
    return False


def _bracket(condition: Formula, values: dict, name: str, tried: Array) -> tuple[Array, Array]:
    """At each point, two values of the unknown just either side of a switch, or NaN."""
    sides = np.broadcast_to(condition(values | {name: tried}) > 0, (len(tried), _POINTS))
    switches = sides[1:] != sides[:-1]
    first = np.where(switches, np.abs(tried[1:]), np.inf).argmin(axis=0)
    low, high = np.where(switches.any(axis=0), tried[[first, first + 1], 0], np.nan)
    side = sides[first, np.arange(_POINTS)]
    for _ in range(40):
        past = (condition(values | {name: (middle := (low + high) / 2)}) > 0) != side
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return low, high
