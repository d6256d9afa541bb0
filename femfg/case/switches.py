"""The times at which a condition in the formulas of a game switches."""

from collections.abc import Callable, Iterator

import numpy as np

from femfg.arrays import Array
from femfg.case.formula import Formula
from femfg.case.game import (
    RUNNING,
    Game,
    aggregates,
    constants,
    door_formula,
    formulas,
    populations,
    stated_as,
    used_aggregates,
)

#: A condition is tried at so many times, and a bracket of a root or an extremum is halved so often.
_TRIED, _HALVINGS = 4097, 55


def switches(game: Game, horizon: float) -> list[float]:
    """Those of conditions in t alone, strictly between 0 and the horizon."""
    numbers, found = constants(game), set[float]()
    for condition in (each for own in _formulas(game) for each in own.conditions()):
        if "t" in condition.variables and condition.variables <= {"t", *numbers}:
            roots = _roots(lambda t, f=condition: f(numbers | {"t": t}), horizon)  # type: ignore[misc]
            found |= {float(f"{root:.14g}") for root in roots}
    return sorted(time for time in found if 1e-9 < time / horizon < 1 - 1e-9)


def _formulas(game: Game) -> Iterator[Formula]:
    for own in populations(game):
        for key in (stated_as(own, term) for term in (*RUNNING, "obstacle", "switch")):
            yield from formulas(own, key)
    for name in used_aggregates(game):
        yield from aggregates(game)[name].formulas
    for door in game.boundary:
        for key in ("cost", "density", "flux"):
            if text := getattr(door, key):
                yield door_formula(key, text, game)


def _roots(function: Callable[[Array], Array], horizon: float) -> Array:
    """Extrema are tried too, as a short pulse has both of its ends beside one."""
    times = np.linspace(0, horizon, _TRIED)
    slopes = np.sign(np.diff(function(times)))
    turns = np.flatnonzero(slopes[1:] != slopes[:-1])

    def is_past_the_turn(t: Array) -> np.ndarray:
        return (function(t + 1e-13 * horizon) - function(t)) * slopes[turns] <= 0

    times = np.union1d(times, _bisect(is_past_the_turn, times[turns], times[turns + 2]))
    above = function(times) > 0
    first = np.flatnonzero(above[1:] != above[:-1])
    return _bisect(lambda t: (function(t) > 0) != above[first], times[first], times[first + 1])


def _bisect(is_past: Callable[[Array], np.ndarray], low: Array, high: Array) -> Array:
    for _ in range(_HALVINGS * bool(len(low))):
        past = is_past(middle := (low + high) / 2)
        low, high = np.where(past, low, middle), np.where(past, middle, high)
    return high
