"""Solve mean field games, and recover their obstacle from data.

Names are imported on first use, so that the command can read its arguments and check a case
without starting MPI, PETSc and DOLFINx.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from femfg.api import forecast, invert, invert_jointly, optimize, solve, taylor_test
    from femfg.case.boundary import Boundary
    from femfg.case.case import Case
    from femfg.case.case_file import read_case
    from femfg.case.data import Data, File
    from femfg.case.game import Game
    from femfg.case.parameters import Parameter
    from femfg.case.samples import Samples
    from femfg.case.settings import Inverse, Output, Solver, Time
    from femfg.case.space import Space
    from femfg.case.tracks import Tracks
    from femfg.design.objective import Objective
    from femfg.errors import FemfgError, InputError, NotConvergedError
    from femfg.solution import Solution, load

__all__ = [
    "Boundary",
    "Case",
    "Data",
    "FemfgError",
    "File",
    "Game",
    "InputError",
    "Inverse",
    "NotConvergedError",
    "Objective",
    "Output",
    "Parameter",
    "Samples",
    "Solution",
    "Solver",
    "Space",
    "Time",
    "Tracks",
    "forecast",
    "invert",
    "invert_jointly",
    "load",
    "optimize",
    "read_case",
    "solve",
    "taylor_test",
]

_HOMES = {
    "errors": ("FemfgError", "InputError", "NotConvergedError"),
    "case.case_file": ("read_case",),
    "case.boundary": ("Boundary",),
    "case.parameters": ("Parameter",),
    "case.case": ("Case",),
    "case.data": ("Data", "File"),
    "case.game": ("Game",),
    "case.samples": ("Samples",),
    "case.settings": ("Inverse", "Output", "Solver", "Time"),
    "case.space": ("Space",),
    "case.tracks": ("Tracks",),
    "api": ("forecast", "invert", "invert_jointly", "optimize", "solve", "taylor_test"),
    "design.objective": ("Objective",),
    "solution": ("Solution", "load"),
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version("femfg")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"femfg.{module}"), name)
    raise AttributeError(f"module 'femfg' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
