"""Combinations of aggregates, switching, planning and starts that have no meaning."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

from femfg.case.aggregates import OFFSETS, velocity_names
from femfg.case.data import Data
from femfg.case.game import (
    AXES,
    RUNNING,
    Game,
    Population,
    aggregates,
    constants,
    exit_variables,
    formula,
    is_constrained,
    is_uniform,
    populations,
    steered_axes,
    unknowns,
    used_aggregates,
    variables,
    with_their_parts,
)
from femfg.case.settings import Solver, Time
from femfg.case.start import start_fields
from femfg.case.switching import reachable
from femfg.errors import InputError

#: The name under which data give the head count.
POPULATION = "population"


def aggregate_faults(game: Game, dimension: int) -> Iterator[str]:
    moving = velocity_names(game.populations)
    absent = {*AXES[dimension:], *OFFSETS[dimension:]}
    absent |= {name for name, (_, axis) in moving.items() if axis >= dimension}
    used = used_aggregates(game)
    for name, aggregate in aggregates(game).items():
        names = aggregate.variables - game.parameters.keys() - game.aggregates.keys()
        yield from (
            f"aggregates.{name}: {n} does not exist in {dimension}D." for n in names & absent
        )
        for part in aggregate.formulas:
            place = "kernel" if part is aggregate.kernel else "aggregate"
            yield from (
                f"aggregates.{name}: {x}" for x in misplaced_functions(game, part.variables, place)
            )
        if aggregate.equals and name not in used:
            yield (
                f"aggregates.{name}: no term of the game uses it, so this market cannot clear. "
                f"Put {name} into H or F."
            )
    yield from planner_faults(game) if game.cooperative and game.aggregates else ()


def clashes_in_results(game: Game) -> Iterator[str]:
    """ParaView and xarray show all fields side by side, those of a population with its name."""
    own = ["obstacle", "obstacle_std", "true_obstacle", "value", "density", "density_std"]
    own += ["density_at_guess", "velocity"]
    taken = {*own, "axis"}
    named = {f"populations.{name}": [f"{x}_{name}" for x in own] for name in game.populations}
    fields = {"parameters": [n for n in unknowns(game) if game.parameters[n].of == "space"]}
    fields["aggregates"] = [name for name, each in aggregates(game).items() if each.kernel]
    for table, names in fields.items():
        named |= {f"{table}.{name}": [name] for name in names}
    for key, names in named.items():
        for name in sorted(taken.intersection(names)):
            yield f"{key}: results would have two things named {name}. Choose another name."
        taken.update(names)


def misplaced_functions(game: Game, names: set[str], place: str) -> Iterator[str]:
    """For the curves and the unknown fields among the names that a term, a key of a door, an
    aggregate or a kernel uses.
    """
    for name in sorted(names & unknowns(game).keys()):
        match game.parameters[name].of:
            case "m" if place not in (*RUNNING, "speed"):
                yield f"{name} is a function of the density, so it may stand only in H and in F."
            case "r" if place != "kernel":
                yield f"{name} is a function of the distance, so it may stand only in a kernel."
            case "space" if place in ("final_density", "where", "density"):
                yield f"{name} is an unknown field, which cannot stand here."


def planner_faults(game: Game) -> Iterator[str]:
    """What it would have to weigh, and cannot."""
    each, moving = (
        aggregates(game),
        velocity_names(game.populations).keys() - game.parameters.keys(),
    )
    cannot = "game.cooperative: the planner cannot weigh"
    for own in (own for own in populations(game) if steered_axes(own)):
        if own.speed is not None or own.max_speed is not None:
            yield (
                f"{cannot} an aggregate of the velocity beside speed or max_speed. Write it into H."
            )
    for name in (
        name
        for name in with_their_parts(game, variables(game, "terminal_cost"))
        if each[name].equals or each[name].variables & moving
    ):
        yield (
            f"{cannot} {name} at the horizon, as it has a market or a velocity. Take it out of the "
            "terminal cost."
        )
    for own in (own for own in populations(game) if own.speed is None):
        with suppress(InputError):  # Such a door has a fault of its own.
            yield from (
                f"{cannot} {name} in the cost of an exit."
                for name in exit_variables(own) & each.keys()
            )


def crowd_faults(game: Game, time: Time, data: Sequence[Data]) -> Iterator[str]:
    each = {own.name: own for own in populations(game)}
    if game.cooperative and len({own.discount or 0.0 for own in each.values()}) > 1:
        yield "game.cooperative: one planner has one discount, but the populations differ in it."
    for name, aggregate in aggregates(game).items():
        if time.stationary and "t" in aggregate.variables:
            yield f"aggregates.{name}: a stationary game cannot depend on t."
    for own in each.values():
        place = f"populations.{own.name}" if own.name else "game"
        if own.final_density is not None:
            yield from (f"{place}.final_density: {x}" for x in _arrival_faults(own, time))
        if time.stationary and own.group[1:] and own.name == own.group[0]:
            yield from _steady_faults([each[name] for name in own.group])
        for number, block in enumerate(data, 1):
            if block.population in (None, own.name):
                yield from (f"data[{number}].{fault}" for fault in _data_faults(own, block))


def series_name_faults(game: Game, data: Sequence[Data]) -> Iterator[str]:
    numbers = number_names(game)
    for number, block in ((n, block) for n, block in enumerate(data, 1) if block.name is not None):
        place = f"data[{number}]"
        if block.name in game.aggregates and block.name in game.lines:
            yield f"{place}.name: {block.name} is both an aggregate and a line. Rename one."
        elif block.name not in (known := [*numbers, *game.lines, POPULATION]):
            why = "is the field of a kernel" if block.name in game.aggregates else "is no series"
            yield f'{place}.name: "{block.name:.40}" {why}. Choose from {", ".join(known)}.'
        elif block.name in numbers and block.population:
            yield f"{place}.population: an aggregate belongs to none. Use m_NAME in its formula."


def number_names(game: Game) -> list[str]:
    """Those of the aggregates that are no fields."""
    return [name for name, each in aggregates(game).items() if not each.kernel]


def solver_faults(game: Game, solver: Solver, dimension: int) -> Iterator[str]:
    if is_constrained(game) and solver.method != "newton":
        why = "a number that clears a market, or a final density, needs Newton's method"
        if solver.method == "policy":
            yield f"solver.method: {why}. Leave the key out."
        elif solver.acceleration == "none":
            yield f"solver.acceleration: {why}. Leave the key out."
    for key, entry in solver.start.items() if isinstance(solver.start, dict) else ():
        for name in entry.keys() - game.populations.keys() if isinstance(entry, dict) else ():
            yield f'solver.start: {key} names "{name:.40}", which is no population.'
    for own in populations(game):
        for key, text in start_fields(solver.start, own.name):
            try:
                names = formula("obstacle", text, own).variables if isinstance(text, str) else set()
            except InputError as error:
                yield f"solver.start: {key}: {error}."
                continue
            for axis in sorted(names & {*AXES[dimension:]}):
                yield f"solver.start: {key}: {axis} does not exist in {dimension}D."


def _arrival_faults(game: Population, time: Time) -> Iterator[str]:
    if time.stationary:
        yield "a stationary game has no end. Remove it."
    if game.terminal_cost is not None:
        yield "it stands in place of terminal_cost. Give one of them."
    if game.boundary or game.group[1:]:
        cause = "doors" if game.boundary else "switching"
        yield f"it has the initial mass, which {cause} would change. Use a terminal_cost."


def _steady_faults(group: list[Population]) -> Iterator[str]:
    """Everybody must get out in the end; or without exits, all must end up in one class."""
    targets, names = {own.name: own.switch or {} for own in group}, ", ".join(group[0].group)
    ends = {own.name: reachable(targets, own.name) for own in group}
    leaving = {own.name for own in group if any(door.kind == "exit" for door in own.boundary)}
    if trapped := [name for name, end in ends.items() if leaving and not end & leaving]:
        yield (
            f"populations.{trapped[0]}: nobody of it ever leaves, so the game cannot be stationary."
        )
    if not leaving and not set.intersection(*ends.values()):
        yield (
            f"populations: of {names}, some never become one another, so their shares depend on "
            "where they start. Solve a long horizon."
        )
    if len({bool(constants(own).get(str(own.discount), own.discount)) for own in group}) > 1:
        yield f"populations: in a stationary game, all of {names} need a discount, or none."


def _data_faults(game: Population, block: Data) -> Iterator[str]:
    if block.kind == "tracks" and block.likelihood != "smooth" and not is_uniform(game):
        yield (
            "likelihood: that of Brownian steps takes one ε for all axes and places. "
            'Set likelihood = "smooth".'
        )
    if block.kind == "terminal_rate" and block.interval is None and game.switch:
        yield "interval: with switching, a terminal rate must be a quotient. Give its interval."
