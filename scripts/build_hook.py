"""Stops a `pip install` that would put the DOLFINx wheel on top of another FEniCSx.

The wheel brings its own MPI and PETSc, under the same file names. pip builds a clone or a git URL
before it installs anything, so a failure here leaves the environment as it was.
"""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from itertools import pairwise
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
        for words, environment, folder in _ancestors():
            names = {Path(word).name.rstrip("0123456789.") for word in words[:4]}
            if names & {"pip", "uv"}:
                if "install" in words and not _skips_dependencies(names, words, environment):
                    target = _uv_target(words, environment, folder) if "uv" in names else None
                    # pip builds with the Python that it installs into, and uv with its own.
                    _refuse_a_stack(target or sys.executable, environment)
                return


def _ancestors() -> Iterator[tuple[list[str], dict[str, str], Path]]:
    """The words, environment and folder of the nearest few. The wheel is for Linux alone."""
    pid = os.getppid()
    for _ in range(3):
        try:
            words, settings, status = (
                Path(f"/proc/{pid}/{name}").read_text(errors="surrogateescape")
                for name in ("cmdline", "environ", "stat")
            )
            folder = Path(f"/proc/{pid}/cwd").readlink()
        except OSError:
            return
        pairs = (entry.partition("=") for entry in settings.split("\0") if entry)
        yield words.split("\0"), {key: value for key, _, value in pairs if key}, folder
        pid = int(status.rpartition(")")[2].split()[1])


def _skips_dependencies(names: set[str], words: list[str], environment: dict[str, str]) -> bool:
    """pip takes any clear abbreviation of an option, and each option as a variable too."""
    variables = () if "uv" in names else ("PIP_NO_DEPS", "PIP_NO_DEPENDENCIES")
    return any(
        word == "--no-deps"
        or (word.startswith("--no-depe") and "--no-dependencies".startswith(word))
        for word in words
    ) or any(
        environment.get(key, "").lower() in ("1", "y", "yes", "on", "true") for key in variables
    )


def _uv_target(words: list[str], environment: dict[str, str], folder: Path) -> str | None:
    """The Python that uv installs into. It is named by its file, its environment or its command."""
    request = environment.get("UV_PYTHON")
    for word, following in pairwise(words):
        if word == "--python" or re.fullmatch("-[qvUn]*p", word):
            request = following
        elif joined := re.fullmatch("(?:--python=|-[qvUn]*p=?)(.+)", word):
            request = joined[1]
    places = [request] if request else []
    if "--system" not in words and not environment.get("UV_SYSTEM_PYTHON"):
        places += filter(None, map(environment.get, ("VIRTUAL_ENV", "CONDA_PREFIX")))
        places += [str(above / ".venv") for above in (folder, *folder.parents)]
    for place in (*places, "python3"):
        for python in (folder / place / "bin" / "python", folder / place, place):
            if found := shutil.which(python, path=environment.get("PATH")):
                return found
    return None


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
