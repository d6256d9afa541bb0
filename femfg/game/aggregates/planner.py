"""The planner's optimum, as the equilibrium under Pigou's toll.

The toll on a density is what one more agent there adds to the costs of all. With c the cost that
the crowd causes, it is the derivative of Σ mᵀc by that density, with the first m held. What acts
through an aggregate a = L ℓ is carried back by a multiplier ν = Lᵀ ∂/∂a (Σ mᵀc + Σ νᵀℓ).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from femfg.game.aggregates.definition import Definition, Part
from femfg.game.aggregates.maps import Smoothing, Transposed
from femfg.game.endpoints import FINAL_TOLL
from femfg.game.surroundings import own_key
from femfg.game.system import TOLL, System

#: Gives the populations whose densities one of them knows by a name.
type Meaning = Callable[[str, int], list[int]]


def tolls(
    populations: Sequence[System], felt: Sequence[Definition], meant_by: Meaning
) -> Iterator[Definition]:
    """With their multipliers, for a game whose agents feel these aggregates."""
    running, final = list[Part](), list[Part]()
    for number, own in enumerate(populations):
        running.append(Part(number, own.scheme.crowd_cost))
        running += [Part(number, each.load, each.target, -1.0) for each in own.switches]
        if own.terminal_cost and own.terminal_cost.load:
            final.append(Part(number, own.terminal_cost.load))
    yield from _tolls(populations, felt, meant_by, running, TOLL)
    if populations[0].terminal_cost:
        yield from _tolls(populations, felt, meant_by, final, FINAL_TOLL)


def _tolls(
    populations: Sequence[System], felt: Sequence[Definition], meant_by: Meaning, costs: list[Part],
    kind: str,
) -> Iterator[Definition]:  # fmt: skip
    final, weighted = kind == FINAL_TOLL, [(part, "m") for part in costs]
    # A market may act on any aggregate, and its multiplier is an unknown like itself.
    for market in (each for each in felt if each.implicit and not final):
        weighted += _weighted(populations, market, kind)
    for aggregate in sorted(felt, key=lambda each: not each.implicit)[::-1]:
        parts = [own for part, weight in weighted for own in _gradient(part, aggregate.key, weight)]
        if parts and not (aggregate.implicit and final):
            key, turned = f"{kind} by {aggregate.key}", Transposed(aggregate.map)
            yield Definition(key, parts, turned, aggregate.implicit, final=final)
            weighted += [] if aggregate.implicit else _weighted(populations, aggregate, kind)
    for number, own in enumerate(populations):
        parts = [
            gradient
            for part, weight in weighted
            for name in ("m", *populations[part.population].others.densities())
            if number in meant_by(name, part.population)
            for gradient in _gradient(part, name, weight)
        ]
        yield Definition(own_key(kind, own.game), parts, Smoothing(own.calculus, 0.0), final=final)


def _weighted(
    populations: Sequence[System], aggregate: Definition, kind: str
) -> list[tuple[Part, str]]:
    """Its parts, with the name of their multiplier."""
    key = f"{kind} by {aggregate.key}"
    for part in aggregate.parts:
        populations[part.population].others.symbol("aggregates", key)
    return [(part, key) for part in aggregate.parts]


def _gradient(part: Part, variable: str, weight: str) -> list[Part]:
    load = part.load.gradient(variable, weight)
    return [replace(part, load=load)] if load else []
