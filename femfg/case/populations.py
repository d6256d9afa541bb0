"""The tables of [populations], and the names by which formulas know their densities."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from femfg.case.description import unknown_key

MOST_POPULATIONS = 16
#: The keys of [game] in which populations may differ.
OWN_KEYS = (
    *("diffusion", "hamiltonian", "speed", "coupling", "smoothing", "max_speed"),
    *("initial_density", "mass", "terminal_cost", "obstacle"),
    *("discount", "final_density", "switch"),
)
#: The terms that may depend on densities and on aggregates.
CROWDED = ("hamiltonian", "coupling", "terminal_cost", "switch")
EVERYBODY = "m_all"


def density_names(populations: Collection[str], term: str = "coupling") -> list[str]:
    """m_NAME for each population, and m_all for their sum, if the term may use them."""
    if not populations or term not in (*CROWDED, "speed"):
        return []
    return [*(f"m_{name}" for name in populations), EVERYBODY]


def checked_populations(tables: Any, parameters: Collection[str]) -> dict[str, dict[str, Any]]:
    if not isinstance(tables, Mapping) or not all(isinstance(t, Mapping) for t in tables.values()):
        raise ValueError("should be a table for each population, such as [populations.east]")
    if len(tables) > MOST_POPULATIONS:
        raise ValueError(f"{len(tables)} populations are over the limit of {MOST_POPULATIONS}")
    for name, table in tables.items():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9_]{1,40}", name):
            raise ValueError(f"{name!r:.60} is no name. Use up to 40 letters a to z, digits and _")
        if name in ("all", "std") or name.startswith("std_"):
            raise ValueError(f"the name {name} already has a meaning. Choose another")
        for key in sorted(table.keys() - {*OWN_KEYS}):
            raise ValueError(f"{name}.{key}: {unknown_key(str(key), OWN_KEYS)}")
    for name in (name for name in density_names(tables) if name in parameters):
        raise ValueError(f"{name} is a density, so no parameter can have that name")
    return {name: dict(table) for name, table in tables.items()}


def relabelled(fault: str, name: str, table: Collection[str], stated: Collection[str]) -> str:
    """A fault of "game.KEY" is the population's, unless [game] has `stated` that key for it."""
    key = re.match(r"game\.(\w+)", fault)
    if name and key and (key[1] in table or key[1] not in stated):
        return f"populations.{name}{fault.removeprefix('game')}"
    return (
        f"populations.{name}: {fault}" if name and re.match(r"(game|boundary):", fault) else fault
    )
