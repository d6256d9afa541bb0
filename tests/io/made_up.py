"""Results whose fields are formulas, so that what is derived from them is known exactly."""

import numpy as np

from femfg import Space
from femfg.discretization.mesh import build_mesh
from femfg.discretization.space import NodalSpace
from femfg.io.results.contents import Contents
from femfg.model.domain import Domain
from femfg.runtime.parallel import WORLD


def box(cells, degree=1, periodic=True):
    space = Space(cells=cells, periodic=(periodic,) * np.size(cells))
    return NodalSpace(build_mesh(Domain.box(space), WORLD), degree)


def made_up(space, times=(0.0, 1.0), velocity=None, fields=None, summary=None, **members):
    """`velocity(x, t)` gives a list of components, where x has a row for each axis."""
    x, times, ones = space.points.T, np.array(times), np.ones(space.size)
    rows = np.tile(ones, (len(times), 1))
    figures = {
        "converged": True, "iterations": 1, "seconds": 1.0, "steps": len(times) - 1, "dofs": 1,
        "ranks": 1, "diffusion": 0.1, "stationary": len(times) == 1, "warnings": [], "notes": [],
        "history": [{"iteration": 1, "change": 1e-9, "seconds": 1.0}], "versions": {},
    }  # fmt: skip
    return Contents(
        space, figures | (summary or {}), times, 1,
        {"obstacle": ones[None], "value": rows, "density": rows} | (fields or {}),
        lambda i: [ones * part for part in (velocity(x, times[i]) if velocity else 0 * x)],
        **members,
    )  # fmt: skip
