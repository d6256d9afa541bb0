"""Minimising one objective from several guesses of the parameters, to find its other optima."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from femfg.case.parameters import Parameter, Values, bounds, size
from femfg.errors import Stop
from femfg.inverse.unknowns.vector import Unknowns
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
    #: The negative log-posterior, and what integrating over the fields adds to it. Without that, a
    #: vanishing ε would win, as it lets a vanishing b explain the data.
    objective: float
    occam: float
    #: The standard deviation of each parameter that is a number.
    stds: dict[str, float]
    stop: Stop

    @property
    def cost(self) -> float:
        return self.objective + self.occam

    def is_at(self, parameters: Values) -> bool:
        pairs = ((name, self.state.parameters[name], parameters[name]) for name in self.stds)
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


def other_guesses(unknowns: Unknowns, raised: Collection[str]) -> Iterator[dict[str, float]]:
    """All parameters that are numbers low, and all high.

    A guess that had to be `raised` says little, so its others lie further off.
    """
    numbers = {name: entry for name, entry in unknowns.parameters.items() if not entry.of}
    ranges = {name: _low_and_high(entry, name in raised) for name, entry in numbers.items()}
    for side in (0, 1) if ranges else ():
        yield {name: both[side] for name, both in ranges.items()}


def distinct(optima: list[Optimum]) -> list[Optimum]:
    """The one to go on from, then the others. The first of `optima` is from the case's guess."""
    best = min(optima, key=lambda optimum: optimum.cost - _BETTER * (optimum is optima[0]))
    kept = [best]
    for other in sorted(optima, key=lambda optimum: optimum.cost):
        if other.stop is Stop.CONVERGED and not any(
            one.is_at(other.state.parameters) for one in kept
        ):
            kept.append(other)
    return kept


def _low_and_high(parameter: Parameter, raised: bool) -> list[float]:
    """Bounds on both sides of zero leave the sign open, so the guesses lie towards each."""
    lower, upper = bounds(parameter)
    if -np.inf < lower < 0 < upper < np.inf:
        return [lower / 2, upper / 2]
    guess = parameter.guess or np.copysign(size(parameter, 0.0) / _FACTOR, upper)
    inside = [
        limit + (guess - limit) / _FACTOR if np.isfinite(limit) else limit
        for limit in (lower, upper)
    ]
    return np.clip(
        guess * _FACTOR ** np.array([-2, 2.5] if raised else [-1, 1]), inside[0], inside[1]
    ).tolist()
