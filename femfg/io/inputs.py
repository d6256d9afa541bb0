"""Reading the files that a case names."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from femfg.errors import InputError
from femfg.io.tables import grid_samples, read_samples
from femfg.model import case as rules
from femfg.model.case import Case
from femfg.model.data import Data, File
from femfg.model.domain import Domain
from femfg.model.game import FIELDS, Game
from femfg.model.problem import Problem
from femfg.model.readings import Readings, tidy
from femfg.model.samples import Samples
from femfg.model.space import Space


def load_problem(case: Case, inverting: bool) -> Problem:
    """Check the case and read its files. All faults are reported together."""
    domain = _domain(case.space, case.game)
    faults = list(rules.case_faults(case, domain.dimension, inverting))

    def attempt(load: Callable[[str, Any, Domain], Any], name: str, source: Any) -> Any:
        try:
            return load(name, source, domain)
        except InputError as error:
            faults.append(str(error))
            return None

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        fields = {name: attempt(_field, name, getattr(case.game, name)) for name in FIELDS}
        data = [attempt(_data, f"data[{i}]", block) for i, block in enumerate(case.data, 1)]
    if faults:
        raise InputError("\n".join(dict.fromkeys(faults)))
    remarks = tuple(str(w.message) for w in caught or () if w.category is UserWarning)
    given = {name: source for name, source in fields.items() if source is not None}
    return Problem(case, domain, given, tuple(data), remarks)


def _domain(space: Space, game: Game) -> Domain:
    if space.polygon is not None and space.cell_size is not None:
        from femfg.io.polygon import mesh_polygon

        return Domain.meshed(mesh_polygon(space.polygon, space.cell_size))
    if space.mesh is None:
        return Domain.box(space)
    from femfg.io.gmsh import read_mesh

    return Domain.meshed(read_mesh(space.mesh, space.periodic))


def _load(name: str, source: Any, domain: Domain, centered: bool = False) -> Any:
    """Turn files, arrays and samples into `Readings`, and leave anything else as it is."""
    if isinstance(source, File | Data):
        assert source.file is not None
        source = read_samples(
            source.file, domain.dimension,
            axes=source.axes, variable=source.variable, centered=source.centered,
        )  # fmt: skip
    elif isinstance(source, np.ndarray):
        source = grid_samples(source, centered=centered, source=name)
    return tidy(source, domain) if isinstance(source, Samples) else source


def _field(name: str, source: Any, domain: Domain) -> Any:
    field = _load(f"game.{name}", source, domain)
    if isinstance(field, Readings):
        samples = field.samples
        # On a mesh, a grid has gaps where the mesh has holes.
        if field.missing and isinstance(domain.cells, tuple):
            raise InputError(
                f"{samples.source}: {field.missing} value(s) are empty or NaN, but game.{name} "
                "must be known everywhere. Fill them in."
            )
        if name == "initial_density" and samples.values.min() < -1e-10 * samples.values.max():
            lowest = int(samples.values.argmin())
            raise InputError(
                f"{samples.source}, {field.place(lowest)}: game.initial_density cannot be "
                f"negative, but is {samples.values[lowest]:.3g}."
            )
    return field


def _data(name: str, block: Data, domain: Domain) -> Any:
    data = _load(name, block if block.file else block.values, domain, block.centered)
    if isinstance(data, Readings) and block.kind == "density":
        values = data.samples.values
        # Noise may take a small density below zero, but not by much.
        slack = max(6 * (block.noise or 0.0), 0.3) * np.sqrt(np.mean(values**2))
        if values.min() < -slack:
            raise InputError(
                f"{data.samples.source}, {data.place(int(values.argmin()))}: a density "
                f"cannot be negative, but is {values.min():.3g}. If that is noise, state it."
            )
    return data
