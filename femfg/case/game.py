"""The mean field game, as an immutable value."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo

from femfg.case.aggregates import Aggregate, checked_aggregates, parsed_aggregates, velocity_names
from femfg.case.boundary import FORMULAS, Boundary
from femfg.case.data import File, is_field_data, is_function
from femfg.case.description import Description, Flag, Positive
from femfg.case.formula import Formula
from femfg.case.lines import checked_lines
from femfg.case.parameters import Parameter, checked_parameters, curve_names
from femfg.case.populations import (
    CROWDED,
    EVERYBODY,
    OWN_KEYS,
    checked_populations,
    density_names,
    relabelled,
)
from femfg.case.switching import group_of
from femfg.errors import InputError

AXES = ("x", "y", "z")
MOMENTA = ("px", "py", "pz")

#: What each term of the game may depend on, beside the parameters. A callable takes these
#: arguments, by name or in this order. In a formula, x is spelled x, y, z, and p is |p| with
#: components px, py, pz. `distance` is the walking distance to the nearest exit, unless a
#: parameter has that name.
ARGUMENTS = {
    "hamiltonian": ("p", "x", "m", "t", "distance"),
    "speed": ("m", "x", "t", "distance"),
    "coupling": ("m", "x", "ms", "t", "distance"),
    "initial_density": ("x", "distance"),
    "terminal_cost": ("x", "m0", "m", "distance"),
    "obstacle": ("x", "t", "distance"),
    "final_density": ("x", "distance"),
    "diffusion": ("x", "distance"),
    "switch": ("m", "x", "ms", "t", "distance"),
}
#: The terms in which curves of the density may stand.
RUNNING = ("hamiltonian", "coupling")
#: What a game with a speed law has, unless it says otherwise.
WALKING = {"diffusion": 0.0, "coupling": "0.0"}
FIELDS = ("initial_density", "terminal_cost", "obstacle", "final_density")
_REQUIRED = ("diffusion", "coupling")


def formula(term: str, text: str, game: "Game | Mapping[str, Any]") -> Formula:
    """Parse the formula of one term of a game, or of one with these keys."""
    keys, spelled = dict(game), {"x": AXES, "p": ("p", *MOMENTA)}
    names = [letter for name in ARGUMENTS[term] for letter in spelled.get(name, (name,))]
    curves = tuple(curve_names(keys["parameters"]))
    return _parsed(text, (*names, *shared_names(term, keys)), curves)


def shared_names(term: str, game: "Game | Mapping[str, Any]") -> list[str]:
    """The densities, the parameters and the aggregates that a term may use."""
    keys = dict(game)
    felt = keys.get("aggregates", ()) if term in (*CROWDED, "speed") else ()
    return [*density_names(keys.get("populations", ()), term), *keys["parameters"], *felt]


def door_formula(key: str, text: str, game: "Game") -> Formula:
    felt = game.aggregates if key == "cost" else ()
    return _parsed(text, (*FORMULAS[key], *game.parameters, *felt), ())


#: Every copy of a game checks its formulas anew.
_parsed = functools.lru_cache(256)(Formula)


def arguments(
    term: str, function: Callable[..., Any], parameters: Collection[str] = ()
) -> tuple[str, ...]:
    """The arguments to pass to a callable, in order."""
    known, declared = ARGUMENTS[term], inspect.signature(function).parameters.values()
    names = tuple(
        p.name
        for p in declared
        if p.default is p.empty and p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)
    )
    if set(names) <= {*known, *parameters}:
        return names
    if len(names) > len(known) or set(names) & set(parameters):
        allowed = ", ".join([*known, *parameters])
        raise ValueError(f"a callable may take {allowed}, not {', '.join(names)}")
    if any(name in known and name != place for name, place in zip(names, known, strict=False)):
        raise ValueError(f"name the arguments {', '.join(names)} after {', '.join(known)}")
    return known[: len(names)]


def _term(value: Any, info: ValidationInfo) -> Any:
    term = str(info.field_name)
    if not {"parameters", "populations", "aggregates"} <= info.data.keys():  # They have a fault.
        return value
    if value is None and term == "coupling":
        return _left_out(info)
    if _is_number(value):
        value = repr(float(value))
    if isinstance(value, str):
        formula(term, value, info.data)
        return value
    if term == "obstacle" and isinstance(value, dict) and value and all(map(_is_number, value)):
        if not all(map(is_field_data, value.values())):
            raise ValueError("should have an array, samples or a Function for each time")
        return {float(time): value[time] for time in sorted(value)}
    if term in FIELDS:
        if isinstance(value, dict):
            return File(**value)
        if is_field_data(value):
            return value
    if callable(value) and not is_function(value):
        arguments(term, value, shared_names(term, info.data))
        return value
    also = ' or { file = "..." }' if term in FIELDS else ""
    raise ValueError(f"should be a formula{also}, but is {value!r:.80}")


def _left_out(info: ValidationInfo) -> Any:
    """Populations may each state a key that is required, and a speed law has defaults."""
    if not info.data.get("populations", True) and info.data.get("speed", "faulty") is None:
        raise ValueError("this key is required")


def _populations(value: Any, info: ValidationInfo) -> dict[str, dict[str, Any]]:
    return checked_populations(value, info.data.get("parameters", ()))


def _aggregates(value: Any, info: ValidationInfo) -> Any:
    if not {"parameters", "populations"} <= info.data.keys():
        raise ValueError("they cannot be read until the faults above are mended")
    return checked_aggregates(value, info.data["parameters"], info.data["populations"])


def _diffusion(value: Any, info: ValidationInfo) -> Any:
    if value is None:
        return _left_out(info)
    if isinstance(value, list | tuple | np.ndarray):
        if not 1 <= len(value) <= len(AXES) or not all(np.isscalar(each) for each in value):
            raise ValueError("a list should have a number or a formula for each axis")
        return tuple(_diffusion(each, info) for each in value)
    if not isinstance(value, str) or "parameters" not in info.data:
        return value if isinstance(value, str) else _rate(value, "a number, a formula or a list")
    if isinstance(info.data["parameters"].get(value), float | Parameter):
        return _number_or_name(value, info)
    formula("diffusion", value, info.data)
    return value


def _number_or_name(value: Any, info: ValidationInfo) -> float | str:
    wish = "a number or the name of a parameter"
    if not isinstance(value, str):
        return _rate(value, wish)
    if "parameters" in info.data:
        if not isinstance(entry := info.data["parameters"].get(value), float | Parameter):
            raise ValueError(f"should be {wish}, but is {value!r:.80}")
        if getattr(entry, "of", None):
            raise ValueError(f"should be a number, but {value} is a function")
        if entry != 0:  # An unknown is fitted by its logarithm.
            _positive(_start(entry), "a number")
    return value


def _switch(value: Any, info: ValidationInfo) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise ValueError('should be a table of populations and rates, such as { ill = "3*m_ill" }')
    known, rates = info.data.get("populations", value), {}
    for name, rate in value.items():
        if name not in known:
            hint = f"They are {', '.join(known)}" if known else "Add tables [populations.NAME]"
            raise ValueError(f"there is no population named {name!r:.40}. {hint}")
        try:
            rates[name] = _term(_rate(rate, "a formula") if _is_number(rate) else rate, info)
        except ValueError as error:
            raise ValueError(f"the rate of becoming {name}: {error}") from None
    return rates


def _rate(value: Any, wish: str) -> float:
    return 0.0 if _is_number(value) and value == 0 else _positive(value, wish, "0 or more")


def _mass(value: Any) -> float | str:
    if isinstance(value, str) and value == "as given":
        return value
    return _positive(value, 'a number or "as given"')


def _positive(value: Any, wish: str, least: str = "greater than 0") -> float:
    if not _is_number(value):
        raise ValueError(f"should be {wish}, but is {value!r:.80}")
    if not np.isfinite(value):
        raise ValueError(f"should be a finite number, but is {value}")
    if value <= 0:
        raise ValueError(f"should be {least}, but is {value}")
    return float(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)


def _blocks(value: Any) -> tuple[Boundary, ...]:
    blocks = value if isinstance(value, list | tuple) else [value]
    if not all(isinstance(block, Boundary | dict) for block in blocks):
        raise ValueError("should be a Boundary, or several")
    return tuple(Boundary(**block) if isinstance(block, dict) else block for block in blocks)


Term = Annotated[Any, PlainValidator(_term)]


class Game(Description):
    """The system

        −∂u/∂t + ρu − εΔu + H(∇u, m) = b + F(m),     u(·, T) = terminal_cost,
         ∂m/∂t − Δ(εm) − div(m H_p(∇u, m)) = 0,      m(·, 0) = initial_density.

    Each term is a formula, or a callable that returns a UFL expression. The two densities,
    the terminal cost and b may also be a `File`, `Samples`, a `dolfinx.fem.Function`, or
    an array on the grid i/N with axes in the order x, y, z.
    """

    _table = "game"

    #: Names for formulas: a number is a constant, and a `Parameter` an unknown. A `File`,
    #: `Samples`, an array or a Function is a known field.
    parameters: Annotated[dict[str, Any], PlainValidator(checked_parameters)] = Field(
        default_factory=dict
    )
    #: For each population's name, the keys in which it differs from the rest of this game. Its m is
    #: its own density, m_NAME that of another, and m_all the sum.
    populations: Annotated[dict[str, dict[str, Any]], PlainValidator(_populations)] = Field(
        default_factory=dict
    )
    #: For each name: a formula, for its integral; `{"kernel": ..., "of": ...}`, for a convolution;
    #: or `{"such_that": ..., "equals": ..., "guess": ...}`, for a number that clears a market.
    aggregates: Annotated[dict[str, Any], PlainValidator(_aggregates)] = Field(default_factory=dict)
    #: f(m), in place of H: agents choose their way, and walk no faster than this. Exits then have
    #: its capacity. It brings the defaults ε = 0, F = 0, b = 1, and the free walking time as u_T.
    speed: Term | None = None
    #: ε, which is σ²/2: a number, a formula, or a list of them by axis. It may be 0 with upwinding.
    #: Without a speed law it is required, as is the coupling.
    diffusion: Annotated[Any, PlainValidator(_diffusion)] = Field(
        default=None, validate_default=True
    )
    #: ρ, or the name of a parameter.
    discount: Annotated[float | str, PlainValidator(_number_or_name)] | None = None
    #: H, convex in p.
    hamiltonian: Term = "p^2/2"
    #: F, of the density m and of ms = (1 − ℓ²Δ)⁻¹ m.
    coupling: Term = Field(default=None, validate_default=True)
    #: ℓ.
    smoothing: Positive | None = None
    #: The bound R on the policy.
    max_speed: Positive | None = None
    #: Scaled to `mass`. Tracks can stand in for it, and a stationary game has none.
    initial_density: Term | None = None
    #: By default 1, or the number of agents if the initial density comes from tracks.
    mass: Annotated[float | Literal["as given"], PlainValidator(_mass)] | None = None
    #: May use m0, the scaled initial density, and m, the final density.
    terminal_cost: Term | None = None
    #: In place of the terminal cost, the density at which the crowd must arrive. It is scaled to
    #: the initial mass.
    final_density: Term | None = None
    #: b; or a dictionary of times and fields, between which it is linear. Unless `inverse.obstacle`
    #: is "given", an inversion uses it only to report its error and to make synthetic data.
    obstacle: Term | None = None
    #: For each other population, the rate at which an agent becomes one of it.
    switch: Annotated[dict[str, Any], PlainValidator(_switch)] | None = None
    #: Whether to find the planner's optimum, in place of the equilibrium.
    cooperative: Flag = False
    #: For each name, a line whose crossings are counted: WKT, or in 1D a number.
    lines: Annotated[dict[str, Any], PlainValidator(checked_lines)] = Field(default_factory=dict)
    #: The exits and entrances.
    boundary: Annotated[tuple[Boundary, ...], PlainValidator(_blocks)] = ()

    def __init__(self, /, **keys: Any) -> None:
        super().__init__(**keys)
        if self.speed is not None and "hamiltonian" in keys:
            raise InputError("game.speed: it stands in place of hamiltonian. Give one of them.")
        if self.populations:
            populations(self)

    def __hash__(self) -> int:
        """As for any frozen description, which the tables would prevent."""
        return hash(tuple(value for _, value in self if not isinstance(value, dict)))


class Population(Game):
    """The game as one population plays it. It knows the others by their names alone."""

    #: It has none if the game lists no populations.
    name: str = ""
    #: Those of its doors among all.
    door_numbers: tuple[int, ...] = ()
    #: Those with which it exchanges agents, itself included, and the doors of all of them.
    group: tuple[str, ...] = ("",)
    group_doors: tuple[Boundary, ...] = ()
    #: The aggregates that any population feels.
    felt: tuple[str, ...] = ()


def populations(game: Game) -> list[Population]:
    """A game that lists none has one."""
    if isinstance(game, Population):
        return [game]
    common = {key: value for key, value in game if key in OWN_KEYS and value is not None}
    found, faults = [], []
    tables = game.populations or {"": {}}
    switches = {name: (common | table).get("switch") for name, table in tables.items()}
    targets = {name: own if isinstance(own, Mapping) else {} for name, own in switches.items()}
    for name, table in tables.items():
        group = group_of(targets, name)
        doors = {
            number: door
            for number, door in enumerate(game.boundary, 1)
            if name in (door.population or [name])
        }
        keys = common | table
        for key, other in (("final_density", "terminal_cost"), ("terminal_cost", "final_density")):
            if key in table and other not in table:
                keys.pop(other, None)
        if "hamiltonian" in table and "speed" not in table:
            keys.pop("speed", None)
        elif keys.get("speed") is not None:
            keys = WALKING | {k: v for k, v in keys.items() if k != "hamiltonian" or k in table}
        own = [f"game.{key}: this key is required." for key in _REQUIRED if keys.get(key) is None]
        own += [f"game.switch: one of {name} cannot become one of {name}."] * (
            name in targets[name]
        )
        try:
            found.append(
                Population(
                    **keys, parameters=game.parameters, boundary=tuple(doors.values()), name=name,
                    lines=game.lines, aggregates=game.aggregates, cooperative=game.cooperative,
                    group=group, group_doors=tuple(
                        door for door in game.boundary if {*group} & {*(door.population or group)}
                    ),
                    populations={other: {} for other in game.populations},
                    door_numbers=tuple(doors),
                )
            )  # fmt: skip
        except InputError as error:
            own += str(error).splitlines()
        faults += [relabelled(fault, name, table, common) for fault in own]
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    used = {name for own in found for name in used_aggregates(own)}
    felt = tuple(name for name in aggregates(game) if name in used)
    return [own.model_copy(update={"felt": felt}) for own in found]


def stated_as(game: Game, term: str) -> str:
    """The key that defines a term. A speed law stands in for H."""
    return "speed" if term == "hamiltonian" and game.speed is not None else term


def has_speed(game: Game) -> bool:
    return any(own.speed is not None for own in populations(game))


def with_unit_obstacle(game: Game) -> Game:
    """Walkers who state no b count their time, so it is 1."""
    if not (
        lacking := [p.name for p in populations(game) if p.speed is not None and p.obstacle is None]
    ):
        return game
    if not game.populations:
        return game.replace(obstacle=1)
    tables = {n: t | {"obstacle": 1} if n in lacking else t for n, t in game.populations.items()}
    return game.replace(populations=tables)


def definitions(game: Game, term: str) -> list[Any]:
    """That of a term; or those of its axes or its rates."""
    value = getattr(game, term)
    if term == "switch":
        return list((value or {}).values())
    return list(value) if isinstance(value, tuple) else [value]


def formulas(game: Game, term: str) -> Iterator[Formula]:
    return (formula(term, text, game) for text in definitions(game, term) if isinstance(text, str))


def variables(game: Game, term: str) -> set[str]:
    """The names that a term depends on, for any population. m_all counts as m too."""
    if game.populations and not isinstance(game, Population):
        return set().union(*(variables(own, term) for own in populations(game)))
    term = stated_as(game, term)
    names = {name for parsed in formulas(game, term) for name in parsed.variables}
    for value in definitions(game, term):
        if callable(value) and not is_function(value):
            names |= {*arguments(term, value, shared_names(term, game))}
    if isinstance(game, Population) and game.name and names & {EVERYBODY, f"m_{game.name}"}:
        return names | {"m"}
    return names


def exit_variables(game: Game) -> set[str]:
    """The names in the costs of its exits."""
    return door_variables(game, "cost")


def door_variables(game: Game, *keys: str) -> set[str]:
    """The names in these formulas of its doors."""
    texts = ((key, getattr(door, key)) for door in game.boundary for key in keys)
    return {name for key, text in texts if text for name in door_formula(key, text, game).variables}


def aggregates(game: Game) -> dict[str, Aggregate]:
    return parsed_aggregates(game.aggregates, game.parameters, game.populations)


def used_aggregates(game: Game) -> list[str]:
    """Those that the agents feel, or that such a one uses. The others are only reported."""
    if not game.aggregates:
        return []
    used = set().union(*(variables(game, term) for term in CROWDED))
    with suppress(InputError):  # Such a door has a fault of its own.
        used |= exit_variables(game)
    return with_their_parts(game, used)


def with_their_parts(game: Game, names: set[str]) -> list[str]:
    """The aggregates among these names, and those that they use."""
    for _ in (each := aggregates(game)):
        names = names.union(*(each[name].variables for name in names & each.keys()))
    return [name for name in each if name in names]


def steered_axes(game: Population) -> list[int]:
    """Those along which a planner must weigh its velocity, because some aggregate uses that."""
    each, own = aggregates(game), list(game.populations or [""]).index(game.name)
    names = {name for key in game.felt for name in each[key].variables} - game.parameters.keys()
    moving = velocity_names(game.populations).items()
    return sorted(
        {axis for name, (p, axis) in moving if game.cooperative and p == own and name in names}
    )


def has_market(game: Game) -> bool:
    return any(aggregate.equals for aggregate in aggregates(game).values())


def is_constrained(game: Game) -> bool:
    """Whether a market must clear, or a crowd arrive as given."""
    planned = any(own.final_density is not None for own in populations(game))
    return planned or has_market(game)


def is_uniform(game: Population) -> bool:
    """Whether its ε is one number, or the name of one."""
    return isinstance(game.diffusion, float) or game.diffusion in constants(game)


def sees_density(game: Game, term: str) -> bool:
    """Whether it depends on the density of any population."""
    return bool(variables(game, term) & {"m", *density_names(game.populations)})


def has_obstacle(game: Game) -> bool:
    return all(own.obstacle is not None for own in populations(game))


def without_obstacle(game: Game) -> Game:
    tables = {
        name: {key: value for key, value in table.items() if key != "obstacle"}
        for name, table in game.populations.items()
    }
    return game.replace(obstacle=None, populations=tables)


def walks(game: Game) -> bool:
    """Whether a term uses the walking distance."""
    used = any("distance" in variables(game, term) for term in ARGUMENTS)
    used |= any("distance" in aggregate.variables for aggregate in aggregates(game).values())
    return used and "distance" not in game.parameters


def constants(game: Game) -> dict[str, float]:
    """The value of each parameter that is a number; for an unknown one, its guess."""
    entries = game.parameters.items()
    numbers = ((n, entry) for n, entry in entries if isinstance(entry, float | Parameter))
    return {name: _start(entry) for name, entry in numbers if not getattr(entry, "of", None)}


def known_fields(game: Game) -> dict[str, Any]:
    return {n: x for n, x in game.parameters.items() if not isinstance(x, float | Parameter)}


def unknowns(game: Game) -> dict[str, Parameter]:
    return {name: entry for name, entry in game.parameters.items() if isinstance(entry, Parameter)}


def functions(game: Game, of: str) -> dict[str, Parameter]:
    """The curves, which are `of` "m" or "r", or the fields, which are of "space"."""
    return {name: entry for name, entry in unknowns(game).items() if entry.of == of}


def has_exit(game: Game) -> bool:
    return any(block.kind == "exit" for block in game.boundary)


def _start(entry: float | Parameter) -> float:
    return entry.guess if isinstance(entry, Parameter) else entry
