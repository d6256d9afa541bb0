"""The planner's optimum, as the equilibrium under Pigou's toll.

The toll on a density is what one more agent there adds to the costs of all. With c the cost that
the crowd causes, it is the derivative of Σ mᵀc by that density, with the first m held. What acts
through an aggregate a = L ℓ is carried back by a multiplier ν = Lᵀ ∂/∂a (Σ mᵀc + Σ νᵀℓ).

Where ℓ uses a velocity v, the planner weighs that too. Agents then choose v for p = ∇u + s, with a
*push* s. That charges them v·s, which a rebate takes back, as the toll already counts it.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import dolfinx
import ufl

from femfg.game.aggregates.definition import Definition, Part
from femfg.game.aggregates.maps import Smoothing, Transposed
from femfg.game.endpoints import FINAL_TOLL
from femfg.game.schemes.base import Integrand
from femfg.game.surroundings import own_key, push_key
from femfg.game.system import REBATE, TOLL, System

#: A density below this share of its scale counts as that.
_EMPTY = 1e-9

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
    ordered = sorted(
        (each for each in felt if each.axis is None), key=lambda each: not each.implicit
    )
    for aggregate in ordered[::-1]:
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
        if own.others.pushes and not final:
            velocities = [
                each
                for each in felt
                if each.axis is not None and each.parts[0].population == number
            ]
            yield from _pushes(populations, number, velocities, weighted)


def _pushes(
    populations: Sequence[System],
    number: int,
    velocities: list[Definition],
    weighted: list[tuple[Part, str]],
) -> Iterator[Definition]:
    """s = ∂(Σ νℓ)/∂v over m, along each axis; and the rebate −v·s."""
    own, projection = populations[number], Smoothing(populations[number].calculus, 0.0)
    for axis in own.others.pushes:
        parts = [
            Part(
                part.population,
                host.scheme.load(partial(_push, host, own, part.integrand, weight, each.key)),
            )
            for each in velocities
            for part, weight in weighted
            if each.axis == axis and part.integrand and part.load.slope(each.key)
            for host in [populations[part.population]]
        ]
        yield Definition(push_key(axis, own.game), parts, projection)
    rebate = own.scheme.load(
        lambda u, m, v: -sum(v[axis] * s for axis, s in own.others.pushes.items())
    )
    yield Definition(own_key(REBATE, own.game), [Part(number, rebate)], projection)


def _push(
    host: System,
    own: System,
    integrand: Integrand,
    weight: str,
    velocity: str,
    u: Any,
    m: Any,
    v: Any,
) -> Any:
    """Where the floor is empty, it has its limit."""
    symbol = partial(host.others.symbol, "aggregates")
    density = m if own is host else symbol(f"m_{own.game.name}")
    slope = ufl.algorithms.expand_derivatives(ufl.diff(integrand(u, m, v), symbol(velocity)))
    floor = dolfinx.fem.Constant(own.space.mesh.dolfinx, _EMPTY * own.scales.density)
    floored = {x: ufl.max_value(x, floor) for x in (m, *host.others.density_symbols("aggregates"))}
    return symbol(weight) * ufl.replace(slope / density, floored)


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
