"""Minimising one objective from several guesses of the parameters, to find its other optima."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from femfg.case.game import unknowns
from femfg.case.parameters import Parameter
from femfg.errors import Stop
from femfg.game.parameters import unit
from femfg.game.system import System
from femfg.solvers.state import State

#: The other guesses are this many times smaller and larger.
_FACTOR = 4.0
#: Two optima differ if a parameter differs by so many standard deviations, and by this fraction.
_APART, _FRACTION = 4.0, 0.2
#: The case's own guess gives way to one that lowers the objective by this much.
_BETTER = 2.0
#: An optimum whose objective is higher by this much is no rival.
DECISIVE = 20.0


@dataclass(frozen=True)
class Optimum:
    state: State
    #: The negative log-posterior, and the standard deviation of each parameter.
    objective: float
    stds: dict[str, float]
    stop: Stop

    def is_at(self, parameters: dict[str, float]) -> bool:
        pairs = ((name, own, parameters[name]) for name, own in self.state.parameters.items())
        return all(
            abs(a - b) <= max(_APART * self.stds[name], _FRACTION * max(abs(a), abs(b)))
            for name, a, b in pairs
        )


def attracted(known: list[Optimum], state: State, objective: float) -> bool:
    """Whether a fit that has come so far need not go on, as it would end at a known optimum."""
    return any(
        optimum.is_at(state.parameters) and 0 < objective - optimum.objective < DECISIVE
        for optimum in known
    )


def other_guesses(system: System, names: list[str]) -> Iterator[dict[str, float]]:
    """All parameters low, and all high."""
    given = unknowns(system.game)
    ranges = {name: _low_and_high(given[name], unit(system, name)) for name in names}
    for side in (0, 1):
        yield {name: both[side] for name, both in ranges.items()}


def distinct(optima: list[Optimum]) -> list[Optimum]:
    """The one to go on from, then the others. The first of `optima` is from the case's guess."""
    best = min(optima, key=lambda optimum: optimum.objective - _BETTER * (optimum is optima[0]))
    kept = [best]
    for other in sorted(optima, key=lambda optimum: optimum.objective):
        if other.stop is Stop.CONVERGED and not any(
            one.is_at(other.state.parameters) for one in kept
        ):
            kept.append(other)
    return kept


def _low_and_high(parameter: Parameter, size: float) -> list[float]:
    """Bounds on both sides of zero leave the sign open, so the guesses lie towards each."""
    lower = -np.inf if parameter.lower is None else parameter.lower
    upper = np.inf if parameter.upper is None else parameter.upper
    if -np.inf < lower < 0 < upper < np.inf:
        return [lower / 2, upper / 2]
    guess = parameter.guess or np.copysign(size / _FACTOR, upper)
    inside = [
        limit + (guess - limit) / _FACTOR if np.isfinite(limit) else limit
        for limit in (lower, upper)
    ]
    return np.clip([guess / _FACTOR, guess * _FACTOR], inside[0], inside[1]).tolist()
