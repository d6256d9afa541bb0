"""Case files: TOML in, a checked `Case` out, and back."""

import os
import re
import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import tomli_w

from femfg.case import case as rules
from femfg.case.boundary import Boundary
from femfg.case.case import Case
from femfg.case.data import Data, File
from femfg.case.description import Description, unknown_key
from femfg.case.game import FIELDS, Game, populations
from femfg.case.parameters import Parameter
from femfg.case.settings import Inverse, Output, Solver, Time
from femfg.case.space import Space
from femfg.case.wider_faults import solver_faults
from femfg.errors import InputError
from femfg.files.text import read_text

MAX_BYTES = 1_000_000

_TABLES: dict[str, type[Description]] = {
    "space": Space, "time": Time, "game": Game,
    "inverse": Inverse, "solver": Solver, "output": Output,
}  # fmt: skip
#: Tables that may be repeated.
_BLOCKS: dict[str, type[Description]] = {"data": Data, "boundary": Boundary}
_KEYS = {name: tuple(kind.model_fields) for name, kind in (_TABLES | _BLOCKS).items()}
_NAMES = (*_KEYS, "parameters", "populations", "aggregates", "lines", "petsc")
#: The keys that a key stands in for, which `--set` removes.
_REPLACES = {
    "mesh": ("cells", "size", "origin", "polygon", "cell_size"),
    "polygon": ("cells", "size", "origin", "mesh"),
    "cells": ("mesh", "polygon", "cell_size"),
    "stationary": ("horizon", "steps"),
    "speed": ("hamiltonian",),
    "hamiltonian": ("speed",),
    "final_density": ("terminal_cost",),
    "terminal_cost": ("final_density",),
    "noise": ("sigma",),
    "sigma": ("noise",),
}

type Document = dict[str, Any]


def read_case(path: str | os.PathLike[str], overrides: Iterable[str] = ()) -> Case:
    """Read a case file. Each override is a string TABLE.KEY=VALUE, as for `--set`."""
    return read_task(Path(path), overrides, inverting=None)


def read_task(path: Path, overrides: Iterable[str], inverting: bool | None) -> Case:
    """Read a case for a forward solve, for an inversion, or for either. Report all its faults."""
    document, faults = _parse(path), []
    for override in overrides:
        try:
            _override(document, override)
        except InputError as error:
            faults.append(f"--set {override:.80}: {error}")
    if inverting is False:
        document.pop("data", None)
    for name in sorted(document.keys() - set(_NAMES)):
        homes = [table for table, keys in _KEYS.items() if name in keys]
        hint = f"belongs under [{homes[0]}]." if homes else unknown_key(name, _NAMES)
        faults.append(f"{name}: {hint}")

    def build(kind: type[Description], name: str, table: Any, **extra: Any) -> Any:
        if not isinstance(table, dict):
            faults.append(f"{name}: should be a table.")
            return None
        faults.extend(_resolve_paths(name, table, path.parent))
        try:
            return kind(**table | extra)
        except InputError as error:
            lines = (re.sub(r"^(?!populations)\w+", name, x) for x in str(error).splitlines())
            faults.extend(
                re.sub(r"game\.(parameters|populations|aggregates|lines)", r"\1", x) for x in lines
            )
            return None

    data, doors = (
        [build(kind, f"{name}[{i}]", block) for i, block in enumerate(_blocks(document, name), 1)]
        for name, kind in _BLOCKS.items()
    )
    extras: dict[str, Document] = {
        home: {key: document[key]} if key in document else {}
        for home, key in (("solver", "petsc"), ("game", "parameters"))
    }
    if isinstance(listed := document.get("populations"), dict):
        for name, table in ((n, t) for n, t in listed.items() if isinstance(t, dict)):
            faults.extend(_resolve_paths(f"populations.{name}", table, path.parent))
    if listed is not None:
        extras["game"]["populations"] = listed
    extras["game"] |= {key: document[key] for key in ("aggregates", "lines") if key in document}
    for name, entry in document["parameters"].items() if _has_table(document, "parameters") else ():
        if isinstance(entry, dict):
            faults.extend(_resolve_paths(f"parameters.{name}", entry, path.parent))
    if doors and all(doors):
        extras["game"]["boundary"] = doors
    tables = {
        name: build(kind, name, document.get(name, {}), **extras.get(name, {}))
        for name, kind in _TABLES.items()
    }

    game, space, time = tables["game"], tables["space"], tables["time"]
    if game and space and space.cells:
        faults.extend(rules.game_faults(game, len(space.cells)))
        if tables["solver"]:
            faults.extend(solver_faults(game, tables["solver"], len(space.cells)))
    if game and all(data):
        faults.extend(rules.population_faults(game, data))
    if space and time:
        faults.extend(rules.scheme_faults(game, space, time))
    if time and all(data):
        faults.extend(rules.data_faults(data, time))
    if game and time and all(data) and all(doors):
        faults.extend(rules.time_faults(game, time, data))
    if time and tables["inverse"]:
        faults.extend(rules.knot_faults(tables["inverse"], time))
    if game and all(data) and inverting is not None:
        faults.extend(rules.task_faults(game, data, tables["inverse"] or Inverse(), inverting))
    if faults:
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults))
    return Case(data=tuple(data), **tables)


def write_case(case: Case, folder: Path) -> str:
    """The case as TOML, with every default filled in and paths relative to `folder`."""
    omitted = []

    def plain(name: str, description: Iterable[tuple[str, Any]]) -> Document:
        table: Document = {}
        for key, value in description:
            if key in _NAMES and name in _TABLES:  # It is a table of its own.
                continue
            if isinstance(value, Path):
                table[key] = os.path.relpath(value.resolve(), folder.resolve())
            elif isinstance(value, File):
                table[key] = plain(name, value)
            elif isinstance(value, dict) and all(isinstance(inner, str) for inner in value):
                table |= {key: inner} if (inner := plain(f"{name}.{key}", value.items())) else {}
            elif isinstance(value, str | int | float | tuple):
                table[key] = value
            elif value is not None:
                omitted.append(f"# {name}.{key} was a Python object, and is left out.\n")
        return table

    document: Document = {name: plain(name, getattr(case, name)) for name in _TABLES}
    if case.game.speed is not None:
        del document["game"]["hamiltonian"]
    document |= {key: x for key in ("aggregates", "lines") if (x := getattr(case.game, key))}
    if case.game.parameters:
        entries = case.game.parameters.items()
        tables = ((name, dict(x) if isinstance(x, Parameter) else x) for name, x in entries)
        document["parameters"] = plain("parameters", tables)
    if case.game.populations:
        document["populations"] = {
            own.name: plain(
                f"populations.{own.name}",
                ((key, getattr(own, key)) for key in case.game.populations[own.name]),
            )
            for own in populations(case.game)
        }
    for name, blocks in (("boundary", case.game.boundary), ("data", case.data)):
        if blocks:
            document[name] = [plain(name, block) for block in blocks]
    text = tomli_w.dumps(document | {"petsc": case.solver.petsc})
    return "".join(omitted) + text


def _parse(path: Path) -> Document:
    try:
        return tomllib.loads(read_text(path, MAX_BYTES))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        hint = (
            " Write paths with /, or in 'single quotes'."
            if re.search(r"\\|hex", str(error))
            else ""
        )
        raise InputError(f"{path}: this is not valid TOML: {error}.{hint}") from None


def _has_table(document: Document, name: str) -> bool:
    return isinstance(document.get(name), dict)


def _blocks(document: Document, name: str) -> list[Any]:
    """The blocks [[name]]. A single table [name] is taken for one."""
    blocks = document.get(name, [])
    return blocks if isinstance(blocks, list) else [blocks]


def _override(document: Document, override: str) -> None:
    match = re.fullmatch(r"\s*(\w+)(?:\[(\d+)\])?\.([\w.-]+)\s*=(.*)", override, re.DOTALL)
    if not match:
        raise InputError("write it as TABLE.KEY=VALUE, such as time.steps=200.")
    name, number, keys, text = match.groups()
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text.strip()
    if name in _BLOCKS:
        tables = _blocks(document, name) or document.setdefault(name, [{}])
        if number and not 1 <= int(number) <= len(tables):
            raise InputError(f"the [[{name}]] blocks are numbered from 1 to {len(tables)}.")
        tables = [tables[int(number) - 1]] if number else tables
    else:
        tables = [document.setdefault(name, {})]
    key, _, inner = keys.partition(".")
    for table in (table for table in tables if isinstance(table, dict)):
        if inner:
            table[key] = (table[key] if isinstance(table.get(key), dict) else {}) | {inner: value}
        else:
            table[key] = value
        if name not in ("parameters", "aggregates", "lines") and value is not False:
            for replaced in _REPLACES.get(key, ()):
                table.pop(replaced, None)


def _resolve_paths(name: str, table: Document, folder: Path) -> list[str]:
    """Make the table's paths relative to the case file, and list those that lead nowhere."""
    faults = []
    for key, value in table.items():
        if isinstance(value, dict) and (key in (*FIELDS, "polygon", "start") or ".start" in name):
            faults += _resolve_paths(f"{name}.{key}", value, folder)
        elif isinstance(value, str) and (
            key in ("file", "mesh") or f"{name}.{key}" == "solver.start"
        ):
            # os.path, unlike pathlib, answers rather than raises for impossible names.
            spellings = [folder / os.path.expanduser(v) for v in (value, value.replace("\\", "/"))]  # noqa: PTH111
            table[key] = next(filter(os.path.exists, spellings), spellings[0])
            if not os.path.exists(table[key]):  # noqa: PTH110
                faults.append(
                    f"{name}.{key}: there is no file {table[key]}. "
                    "Paths are relative to the case file."
                )
    return faults
