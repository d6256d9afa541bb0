"""The aggregates that a case states, and the smoothed densities."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import dolfinx

from femfg.case.aggregates import Aggregate, velocity_names
from femfg.case.game import Population, aggregates, functions
from femfg.case.parameters import spline
from femfg.case.populations import EVERYBODY, density_names
from femfg.game.aggregates.convolution import Convolution
from femfg.game.aggregates.definition import Definition, Part
from femfg.game.aggregates.maps import Integral, Smoothing
from femfg.game.surroundings import own_key
from femfg.game.system import System


def smoothed_densities(populations: Sequence[System]) -> Iterator[Definition]:
    for number, own in enumerate(populations):
        if (key := own_key("ms", own.game)) in own.others.names:
            part = Part(number, own.scheme.load(lambda u, m, velocity: m))
            yield Definition(key, [part], Smoothing(own.calculus, own.game.smoothing or 0.0))


def stated_aggregates(populations: Sequence[System], names: Sequence[str]) -> Iterator[Definition]:
    """Each is a load of the population whose velocity it uses, or else of the first.

    The velocities of any others reach it as aggregates of their own. For a planner, all do.
    """
    game, made = populations[0].game, set[str]()
    moving = {
        n: at for n, at in velocity_names(game.populations).items() if n not in game.parameters
    }
    for name, aggregate in ((name, aggregates(game)[name]) for name in names):
        velocities = {n: moving[n] for n in sorted(aggregate.variables & moving.keys())}
        host = min(velocities.values(), default=(0,))[0]
        own, axes = (
            populations[host],
            {n: a for n, (p, a) in velocities.items() if p == host and not game.cooperative},
        )
        for key in (key for key in velocities if key not in axes and key not in made):
            made.add(key)
            yield _velocity(populations, key, *velocities[key])
        seen = {*game.aggregates, *density_names(game.populations), *velocities}
        used = aggregate.variables | ({EVERYBODY} if "m" in aggregate.variables else set())
        for key in sorted(used & seen - {*axes, f"m_{own.game.name}"}):
            own.others.symbol("aggregates", key)
        integrand = partial(_integrand, own, name, aggregate, axes)
        part = Part(host, own.scheme.load(integrand), integrand=integrand)
        if aggregate.kernel:
            curves = {key: spline(curve) for key, curve in functions(game, "r").items()}
            yield Definition(name, [part], Convolution(own.space, name, aggregate.kernel, curves))
        else:
            yield Definition(
                name, [part], Integral(own.comm), bool(aggregate.equals), aggregate.guess
            )


def line_flows(populations: Sequence[System], watched: set[str]) -> Iterator[Definition]:
    """For each population, the part of its flow across a line that the generator carries."""
    for number, own in enumerate(populations):
        for line, name in enumerate(own.game.lines):
            if own.crossings and name in watched:
                load = own.scheme.flow_across(
                    partial(own.crossings.signs, line), own.crossings.ways_out(line)
                )
                yield Definition(line_key(name, own.game), [Part(number, load)], Integral(own.comm))


def line_key(name: str, game: Population) -> str:
    return own_key(f"line {name}", game)


def _integrand(
    own: System,
    name: str,
    aggregate: Aggregate,
    axes: dict[str, int],
    u: Any,
    m: Any,
    velocity: Any,
) -> Any:
    """An aggregate belongs to no population, so its m is that of all."""
    names = {key: velocity[axis] for key, axis in axes.items()}
    integrand = own.coefficients.of_aggregate(name, "of", m, names)
    if aggregate.equals:
        volume = dolfinx.fem.Constant(own.space.mesh.dolfinx, own.calculus.volume)
        integrand -= own.coefficients.of_aggregate(name, "equals", m, names) / volume
    return integrand


def _velocity(populations: Sequence[System], key: str, number: int, axis: int) -> Definition:
    own = populations[number]
    part = Part(number, own.scheme.load(lambda u, m, velocity: velocity[axis]))
    return Definition(key, [part], Smoothing(own.calculus, 0.0), axis=axis)
