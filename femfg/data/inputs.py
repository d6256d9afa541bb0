"""Reading the files that a case names."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.case import case as rules
from femfg.case.case import Case
from femfg.case.data import OF_AGENTS, Data
from femfg.case.domain import Domain
from femfg.case.game import (
    FIELDS,
    Game,
    constants,
    has_exit,
    has_obstacle,
    has_speed,
    known_fields,
    populations,
)
from femfg.case.objective import objective_faults
from femfg.case.remarks import Note
from femfg.case.space import Space
from femfg.case.start import start_fields
from femfg.data.fields import load_field, load_obstacle
from femfg.data.mass import check_mass, game_mass
from femfg.data.observations import load_observations, stated_noise
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.errors import InputError

#: A file of so many bytes takes seconds to read.
_LARGE = 5e6


@np.errstate(all="ignore")  # Absurd numbers overflow on their way to being refused.
def load_problem(case: Case, inverting: bool | None, objective: str | None = None) -> Problem:
    """Check the case and read its files; with None, for a forecast. All faults come together.

    A design is a forward solve that has an `objective`.
    """
    faults: list[str] = []
    case = replace(
        case, game=rules.with_known_obstacle(case.game, case.data, case.inverse, inverting)
    )

    def attempt(step: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return step(*arguments, domain)
        except InputError as error:
            faults.append(str(error))
            return None

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        _announce_file(case.space.mesh)
        domain = domain_of(case.space, case.game)
        faults += rules.case_faults(case, domain.dimension, inverting)
        faults += () if objective is None else objective_faults(case.game, objective)
        known = {f"parameters.{name}": source for name, source in known_fields(case.game).items()}
        known = {name: attempt(load_field, name, source) for name, source in known.items()}
        fields = {}
        for own in populations(case.game):
            sources = {f"game.{term}": getattr(own, term) for term in FIELDS if term != "obstacle"}
            sources |= {
                f"solver.start.{key}": x for key, x in start_fields(case.solver.start, own.name)
            }
            fields[own.name] = known | {
                name.removeprefix("game."): attempt(load_field, name, x)
                for name, x in sources.items()
            }
            fields[own.name]["obstacle"] = attempt(load_obstacle, own.obstacle, case.time.horizon)
        pairs: list[tuple[Data, Any]] = []
        for number, block in enumerate(case.data, 1):
            _announce_file(block.file)
            pairs += attempt(load_observations, f"data[{number}]", block, case) or []
        secret = () if has_obstacle(case.game) else ("obstacle",)
        given = {
            name: {term: x for term, x in own.items() if x is not None and term not in secret}
            for name, own in fields.items()
        }
        problem = Problem(
            replace(case, data=tuple(block for block, _ in pairs)), domain,
            next(iter(given.values())), tuple(source for _, source in pairs),
            own_fields=given if case.game.populations else {}, stated_data=case.data,
            inverting=bool(inverting), objective=objective,
        )  # fmt: skip
        if not faults:
            faults += rules.time_faults(case.game, case.time, problem.case.data)
        for each in problem.populations().values() if not faults else ():
            attempt(_check_masses, each.case, each.fields.get("initial_density"), each.data)
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))

    def said(category: type) -> tuple[str, ...]:
        return tuple(dict.fromkeys(str(w.message) for w in caught or () if w.category is category))

    return replace(problem, warnings=said(UserWarning), notes=said(Note))


def _announce_file(source: object) -> None:
    with suppress(OSError, ValueError):  # Its reader says what is wrong with it.
        if isinstance(source, Path) and (size := source.stat().st_size) > _LARGE:
            announce(f"Reading {source.name}, of {size / 1e6:,.0f} MB")


def domain_of(space: Space, game: Game) -> Domain:
    if space.polygon is not None and space.cell_size is not None:
        from femfg.mesh.polygon import mesh_polygon

        mesh = mesh_polygon(
            space.polygon, space.cell_size, constants(game), game.boundary, has_speed(game)
        )
        return Domain.meshed(mesh)
    if space.mesh is None:
        return Domain.box(space)
    from femfg.mesh.formats import load_mesh

    return Domain.meshed(load_mesh(space.mesh, space.periodic))


def _check_masses(case: Case, initial: Any, data: tuple[Any, ...], domain: Domain) -> None:
    (game,) = populations(case.game)
    densities = [
        (block, readings)
        for block, readings in zip(case.data, data, strict=True)
        if block.kind == "density" and isinstance(readings, Readings)
    ]
    # The doors of a stationary game set its mass, and tracks count the crowd only roughly.
    from_tracks = initial is None and any(block.kind in OF_AGENTS for block in case.data)
    if case.time.stationary:
        unknown = has_exit(game)
    else:
        unknown = from_tracks and not isinstance(game.mass, float)
    if (
        densities
        and not unknown
        and not game.group[1:]
        and (mass := game_mass(game, initial, domain))
    ):
        for block, readings in densities:
            check_mass(readings, stated_noise(block, readings.samples), mass, game, domain)
