"""A whole case, and the checks that span its tables."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from femfg.case.boundary import FORMULAS
from femfg.case.data import Data
from femfg.case.formula import Formula
from femfg.case.game import (
    ARGUMENTS,
    AXES,
    MOMENTA,
    Game,
    Population,
    aggregates,
    constants,
    definitions,
    door_formula,
    door_variables,
    functions,
    has_exit,
    has_obstacle,
    has_speed,
    is_constrained,
    known_fields,
    populations,
    stated_as,
    unknowns,
    used_aggregates,
    variables,
    walks,
    with_their_parts,
    with_unit_obstacle,
)
from femfg.case.jumps import jumping_unknowns
from femfg.case.lines import line_faults
from femfg.case.populations import OWN_KEYS, density_names, relabelled
from femfg.case.settings import Inverse, Output, Solver, Time
from femfg.case.space import Space
from femfg.case.wider_faults import (
    aggregate_faults,
    clashes_in_results,
    crowd_faults,
    misplaced_functions,
    series_name_faults,
    solver_faults,
)
from femfg.errors import InputError

_FIXED = {
    "boundary.where": ", as a door moves by whole facets",
    "game.final_density": "",
    "game.initial_density": ", while the terminal cost uses m0 or the final density takes its mass",
}


@dataclass(frozen=True)
class Case:
    """Everything that a case file states."""

    game: Game
    space: Space
    time: Time
    data: tuple[Data, ...] = ()
    inverse: Inverse = field(default_factory=Inverse)
    solver: Solver = field(default_factory=Solver)
    output: Output = field(default_factory=Output)

    def __post_init__(self) -> None:
        kinds = zip((self.game, self.space, self.time), (Game, Space, Time), strict=True)
        if all(isinstance(*pair) for pair in kinds):
            for name, table in zip(
                ("space", "time"), upwinded(self.game, self.space, self.time), strict=True
            ):
                object.__setattr__(self, name, table)


def upwinded(game: Game, space: Space, time: Time) -> tuple[Space, Time]:
    """With the defaults that a speed law brings: degree 1, upwinding and Euler's scheme."""
    if not has_speed(game):
        return space, time
    return space.by_default(degree=1, stabilization="upwind"), time.by_default(scheme="euler")


def case_faults(case: Case, dimension: int, inverting: bool | None) -> Iterator[str]:
    """For an inversion, a forward solve, or with None a forecast."""
    yield from game_faults(case.game, dimension)
    yield from population_faults(case.game, case.data)
    yield from placing_faults(case.game, case.data, dimension)
    yield from scheme_faults(case.game, case.space, case.time)
    yield from time_faults(case.game, case.time, case.data)
    yield from data_faults(case.data, case.time)
    yield from series_name_faults(case.game, case.data)
    yield from knot_faults(case.inverse, case.time)
    yield from solver_faults(case.game, case.solver, dimension)
    yield from task_faults(case.game, case.data, case.inverse, inverting)


def population_faults(game: Game, data: Sequence[Data]) -> Iterator[str]:
    stated = [(f"boundary[{n}]", door.population or ()) for n, door in enumerate(game.boundary, 1)]
    stated += [(f"data[{n}]", (b.population,)) for n, b in enumerate(data, 1) if b.population]
    known = f"The populations are {', '.join(game.populations)}"
    for place, names in stated:
        for name in (name for name in names if name not in game.populations):
            hint = known if game.populations else f"Add a table [populations.{name:.40}]"
            yield f'{place}.population: there is none named "{name:.40}". {hint}.'
    for number, block in enumerate(data, 1):
        if len(game.populations) > 1 and not (
            block.population or block.kind in ("density", "tracks", "positions", "aggregate")
        ):
            yield f"data[{number}].population: say whose {block.kind} it is. {known}."


def _of_each(game: Game, faults: Callable[[Population], Iterator[str]]) -> Iterator[str]:
    stated = [key for key in OWN_KEYS if getattr(game, key) is not None]
    yield from dict.fromkeys(
        relabelled(fault, own.name, game.populations.get(own.name, ()), stated)
        for own in populations(game)
        for fault in faults(own)
    )


def game_faults(game: Game, dimension: int) -> Iterator[str]:
    yield from _of_each(game, lambda own: _term_faults(own, dimension))
    yield from line_faults(game.lines, dimension)
    yield from aggregate_faults(game, dimension)
    yield from clashes_in_results(game)


def _term_faults(game: Population, dimension: int) -> Iterator[str]:
    absent = {*AXES[dimension:], *MOMENTA[dimension:]}
    for place, names in _names_used(game):
        if isinstance(names, InputError):
            yield f"{place}: {names}."
        else:
            yield from (
                f"{place}: {n} does not exist in {dimension}D." for n in sorted(names & absent)
            )
            faults = misplaced_functions(game, names, place.rpartition(".")[2])
            yield from (f"{place}: {fault}" for fault in faults)
            if place.startswith("boundary"):
                fields = [name for name, each in aggregates(game).items() if each.kernel]
                yield from (
                    f"{place}: {name} is a field, but a door takes numbers only."
                    for name in sorted(
                        names & {*known_fields(game), *fields * ("cost" not in place)}
                    )
                )
    if isinstance(game.diffusion, tuple) and len(game.diffusion) != dimension:
        yield f"game.diffusion: a list needs an entry for each of the {dimension} axes."
    for name, entry in functions(game, "space").items():
        for axis in sorted(Formula(str(entry.guess), AXES).variables & absent):
            yield f"parameters.{name}: {axis} does not exist in {dimension}D."
    for term in ("coupling", "switch"):
        if "ms" in variables(game, term) and game.smoothing is None:
            yield f"game.{term}: ms needs its length; set game.smoothing."
    if walks(game) and not has_exit(game):
        yield "game: distance is the way to the nearest exit, but there is none. Add one."
    changing = variables(game, "hamiltonian") & {
        *("m", "t", *unknowns(game), *density_names(game.populations), *game.aggregates)
    }
    if game.speed is not None:
        yield from _walking_faults(game)
    elif game.max_speed is not None and changing:
        yield (
            f"game.max_speed: the bound needs an H that does not change with {min(changing)}. "
            "Build the bound into H, by letting it grow linearly in p."
        )


def _walking_faults(game: Population) -> Iterator[str]:
    if game.max_speed is not None:
        yield "game.max_speed: game.speed is a bound itself. Write it there, with min."
    for number, door in zip(game.door_numbers, game.boundary, strict=True):
        if door.density is not None:
            yield (
                f"boundary[{number}].density: with game.speed, an exit lets through what its "
                "length can carry, and has no density. Remove it."
            )


def placing_faults(game: Game, data: Sequence[Data], dimension: int) -> Iterator[str]:
    for number, block in enumerate(data, 1):
        for key in ("scale", "offset"):
            if isinstance(given := getattr(block, key), tuple) and len(given) != dimension:
                yield f"data[{number}].{key}: give a number for each of the {dimension} axes."
        if isinstance(block.view, str):
            try:
                Formula(block.view, [*AXES[:dimension], *constants(game)])
            except InputError as error:
                yield f"data[{number}].view: {error}."


def scheme_faults(game: Game | None, space: Space, time: Time) -> Iterator[str]:
    if game is not None:
        space, time = upwinded(game, space, time)
        yield from _of_each(game, lambda own: _first_order_faults(own, space))
    damped = time.scheme == "euler" or time.stationary
    if space.stabilization == "upwind" and (space.degree != 1 or not damped):
        yield 'space.stabilization: "upwind" needs space.degree = 1 and time.scheme = "euler".'


def _first_order_faults(game: Population, space: Space) -> Iterator[str]:
    if space.stabilization == "upwind":
        return
    remedy = 'Set space.stabilization = "upwind", with space.degree = 1 and time.scheme = "euler"'
    if game.speed is not None:
        yield "game.speed: it needs upwinding. Leave space.stabilization out."
    elif not any(constants(game).get(x, x) for x in definitions(game, "diffusion")):
        yield f"game.diffusion: it may be 0 with upwinding only. {remedy}, or give it a value."


def time_faults(game: Game, time: Time, data: Sequence[Data]) -> Iterator[str]:
    """What a game needs, and what it cannot have, with and without time."""
    yield from _of_each(game, lambda own: _time_faults(own, time, data))
    yield from crowd_faults(game, time, data)


def _time_faults(game: Population, time: Time, data: Sequence[Data]) -> Iterator[str]:
    kinds = {block.kind for block in data if block.population in (None, game.name)}
    tracked = "tracks" in kinds
    for number, door in zip(game.door_numbers, game.boundary, strict=True):
        if door.tracked and not tracked:
            yield (
                f"boundary[{number}]: an entrance needs flux, the rate at which agents come in, "
                "unless a fit or a forecast has tracks."
            )
    if not time.stationary:
        if game.initial_density is None and not (tracked or "positions" in kinds):
            yield "game.initial_density: this key is required, unless an inversion has tracks."
        endless = game.terminal_cost is None and game.final_density is None
        if endless and game.speed is None:
            yield "game.terminal_cost: this key is required."
        elif endless and not has_exit(game):
            yield "game.terminal_cost: walkers need an exit to go to, or else this key."
        return
    for place, names in _names_used(game):
        if isinstance(names, set) and "t" in names:
            yield f"{place}: a stationary game cannot depend on t."
    for name in sorted(variables(game, "initial_density") & unknowns(game).keys()):
        yield f"game.initial_density: a stationary game has none, so {name} cannot stand in it."
    if isinstance(game.obstacle, dict):
        yield "game.obstacle: a stationary game cannot depend on t."
    fed = any(block.feeds for block in game.group_doors)
    left = any(block.kind == "exit" for block in game.group_doors)
    if left and game.mass is not None:
        yield "game.mass: in a stationary game with an exit, the boundaries set the mass."
    if left and not fed:
        yield "boundary: a stationary room with an exit is empty, unless it has an entrance."
    if fed and not left:
        yield "boundary: a stationary game with an entrance needs an exit."
    if game.mass == "as given" and game.initial_density is None:
        yield 'game.mass: "as given" needs game.initial_density. Give a number.'


def data_faults(data: Sequence[Data], time: Time) -> Iterator[str]:
    horizon = time.horizon
    for number, block in enumerate(data, 1):
        place = f"data[{number}]"
        if horizon is None:
            if block.kind == "terminal_rate":
                yield f"{place}.kind: a stationary game has no terminal rate."
            if block.time is not None:
                yield f"{place}.time: a stationary game has no time."
            continue
        moment = block.moment(horizon)
        if block.kind in ("value", "velocity") and moment >= horizon * (1 - 1e-9):
            yield f"{place}.time: u says nothing of b at or after the horizon, {horizon:g}."
        if block.kind in ("density", "positions", "aggregate") and moment > horizon:
            yield f"{place}.time: {moment:g} lies after the horizon, {horizon:g}."
        if block.kind == "density" and block.synthetic and block.time is None:
            yield f"{place}: a density needs a time after 0: m(·, 0) does not depend on b."
        if block.kind == "terminal_rate" and block.time not in (None, horizon):
            yield f"{place}.time: a terminal rate is taken at the horizon, {horizon:g}."
        if block.interval is not None and not 1e-9 * horizon < block.interval <= horizon:
            yield f"{place}.interval: must lie between 0 and the horizon, {horizon:g}."
    if horizon is not None and time.steps is not None:
        needed = len({block.moment(horizon) for block in data} - {0.0, horizon}) + 1
        if time.steps < needed:
            yield f"time.steps: hitting every time of the data takes at least {needed} steps."


def knot_faults(inverse: Inverse, time: Time) -> Iterator[str]:
    if inverse.knots is None:
        return
    if time.horizon is None:
        yield "inverse.knots: in a stationary game, b cannot depend on time."
    elif inverse.knots[0] < 0 or inverse.knots[-1] > time.horizon:
        yield f"inverse.knots: they must lie between 0 and the horizon, {time.horizon:g}."


def with_known_obstacle(
    game: Game, data: Sequence[Data], inverse: Inverse, inverting: bool | None
) -> Game:
    """With the b of walkers who state none, unless b is to be recovered from real data."""
    sought = inverting and inverse.recovers and not any(block.synthetic for block in data)
    return game if sought else with_unit_obstacle(game)


def task_faults(
    game: Game, data: Sequence[Data], inverse: Inverse, inverting: bool | None
) -> Iterator[str]:
    """What the case lacks for an inversion, a forward solve, or with None a forecast."""
    game = with_known_obstacle(game, data, inverse, inverting)
    if inverting is None:
        for number in (number for number, block in enumerate(data, 1) if block.synthetic):
            yield f"data[{number}].file: a forecast is scored on data from a file. Give one."
        for name in sorted(built_in(game) & functions(game, "space").keys()):
            yield (
                f"parameters.{name}: a field cannot stand in an initial density that other terms "
                "use."
            )
        return
    if not inverting:
        if not has_obstacle(game):
            yield "game.obstacle: solving the game needs it. To recover it from data, use invert."
        return
    if not data:
        yield "data: an inversion needs at least one [[data]] block."
    for number, block in enumerate(data, 1):
        if block.synthetic and block.kind == "tracks":
            yield f"data[{number}].file: give a file of tracks. femfg sample can simulate one."
        elif block.synthetic and not has_obstacle(game):
            yield f"data[{number}].file: give a file, or set game.obstacle to make synthetic data."
        if block.sees_crowd and inverse.method == "policy":
            key = "view" if block.view else "kind"
            yield (
                f'data[{number}].{key}: inverse.method = "policy" cannot use a density. '
                "Leave the method out."
            )
    if inverse.method == "policy" and is_constrained(game):
        yield (
            'inverse.method: "policy" cannot clear a market or reach a final density. Leave it out.'
        )
    if given := inverse.obstacle == "given":
        if not has_obstacle(game):
            yield 'game.obstacle: inverse.obstacle = "given" needs it.'
        if not unknowns(game):
            yield 'parameters: with inverse.obstacle = "given", one must be { guess = ... }.'
    observed = {block.name for block in data if block.name}
    yield from unknown_faults(game, given, observed)


def built_in(game: Game) -> set[str]:
    """The names that a discrete game takes at their guesses, so that no fit can move them."""
    return {name for _, names in _fixed_places(game) for name in names}


def unknown_faults(game: Game, given: bool, observed: set[str]) -> Iterator[str]:
    """For a fit or a design, whose b may be `given`, and which reads some aggregates."""
    each, used = populations(game), defaultdict[str, set[str]](set)
    for place, names in (entry for own in each for entry in _names_used(own)):
        used[place] |= names if isinstance(names, set) else set()
    read = with_their_parts(game, {*used_aggregates(game), *observed})
    for name in unknowns(game):
        for place in (place for place, names in _fixed_places(game) if name in names):
            yield (
                f"{place}: the unknown {name} cannot be recovered here{_FIXED[place]}. Make it a "
                "constant."
            )
        felt = any(name in aggregates(game)[key].variables for key in read)
        felt |= any(name == own.discount for own in each)
        places = {place for place, names in used.items() if name in names}
        if not felt and not places - {None if given else "game.obstacle"}:
            yield f"parameters.{name}: no term of the game uses it, so it cannot be recovered."
    yield from jumping_unknowns(game, {*ARGUMENTS} - {None if given else "obstacle"})


def _fixed_places(game: Game) -> Iterator[tuple[str, set[str]]]:
    """The keys of `_FIXED` that apply, with their names."""
    for own in populations(game):
        with suppress(InputError):  # Such a door has a fault of its own.
            yield "boundary.where", door_variables(own, "where")
        yield "game.final_density", variables(own, "final_density")
        planned = own.final_density is not None and own.mass == "as given"
        if planned or "m0" in variables(own, "terminal_cost"):
            yield "game.initial_density", variables(own, "initial_density")


def _names_used(game: Population) -> Iterator[tuple[str, set[str] | InputError]]:
    """The variables of every term and boundary formula, or why it cannot be read."""
    for term in (term for term in ARGUMENTS if stated_as(game, term) == term):
        yield f"game.{term}", variables(game, term)
    for number, block in zip(game.door_numbers, game.boundary, strict=True):
        for key in FORMULAS:
            if (text := getattr(block, key)) is not None:
                place = f"boundary[{number}].{key}"
                try:
                    yield place, door_formula(key, text, game).variables
                except InputError as error:
                    yield place, error
