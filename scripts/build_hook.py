"""Stops a `pip install` that would put the DOLFINx wheel on top of another FEniCSx.

The wheel brings its own MPI and PETSc, under the same file names. pip builds a clone or a git URL
before it installs anything, so a failure here leaves the environment as it was.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_PROBE = """
from importlib.util import find_spec as has
print(bool((has("dolfinx") or has("petsc4py")) and not has("dolfinx_solver")))
"""
_REFUSAL = """
This environment has a FEniCSx of its own, which "pip install" would overwrite with a second
DOLFINx, PETSc and MPI. Nothing has been changed. In a clone of femfg, run instead:

    python scripts/install_into_fenicsx.py
"""


class StackGuard(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        for words, environment in _ancestors():
            names = {Path(word).name.rstrip("0123456789.") for word in words[:4]}
            if names & {"pip", "uv"}:
                if "install" in words and "--no-deps" not in words:
                    _refuse_a_stack(_target(names, words, environment), environment)
                return


def _ancestors() -> Iterator[tuple[list[str], dict[str, str]]]:
    """The command line and the environment of the nearest few. The wheel is for Linux alone."""
    pid = os.getppid()
    for _ in range(3):
        try:
            words, settings, status = (
                Path(f"/proc/{pid}/{name}").read_text(errors="surrogateescape")
                for name in ("cmdline", "environ", "stat")
            )
        except OSError:
            return
        pairs = (entry.partition("=") for entry in settings.split("\0") if entry)
        yield words.split("\0"), {key: value for key, _, value in pairs if key}
        pid = int(status.rpartition(")")[2].split()[1])


def _target(names: set[str], words: list[str], environment: dict[str, str]) -> str:
    """The Python that is installed into. pip builds with it, and uv with one of its own."""
    if "uv" not in names:
        return sys.executable
    if "--python" in words[:-1]:
        return words[words.index("--python") + 1]
    prefix = environment.get("VIRTUAL_ENV") or environment.get("CONDA_PREFIX") or sys.prefix
    return str(Path(prefix, "bin", "python"))


def _refuse_a_stack(python: str, environment: dict[str, str]) -> None:
    """The installer's own environment shows the packages that an isolated build hides."""
    try:
        found = subprocess.run(
            [python, "-P", "-c", _PROBE], env=environment, capture_output=True, text=True
        )
    except OSError:
        return
    if found.stdout.strip() == "True":
        sys.exit(f"error: {_REFUSAL}")
