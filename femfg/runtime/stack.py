"""Starting the FEniCSx stack, and diagnosing one that cannot work."""

import importlib
import importlib.metadata
import importlib.util
import os
import platform
import re
import sys
import tempfile
import time
from pathlib import Path
from types import TracebackType
from typing import NamedTuple

from femfg.errors import FemfgError

#: The first with `Mat.setLMVMJ0KSP`. DOLFINx 0.11 itself accepts older ones.
LEAST_PETSC4PY = (3, 23, 5)
_MIXED = (
    "This environment has two builds of DOLFINx on top of each other: its own, and the wheel "
    "dolfinx-solver-real that pip has added. Neither is whole. Create the environment anew, and "
    "then install femfg with: python scripts/install_into_fenicsx.py"
)


class Task(NamedTuple):
    """One of several tasks that srun started without joining them through MPI."""

    step: str
    number: str
    total: int


def start() -> None:
    """Import MPI, PETSc and DOLFINx in a working order, and check that they fit femfg."""
    _ensure_home()
    if is_mixed():
        raise FemfgError(_MIXED)
    try:
        # The binary wheel must load MPI before its compiled modules. A site's stack needs nothing.
        if importlib.util.find_spec("dolfinx_solver"):
            importlib.import_module("dolfinx_solver")
        from mpi4py import MPI

        _check_launcher(MPI.COMM_WORLD.size, MPI.get_vendor()[0])
        import dolfinx
        import petsc4py
        from petsc4py import PETSc
    except ImportError as error:
        raise FemfgError(
            f"femfg needs DOLFINx 0.11 with petsc4py, which failed to load ({error}); run it in "
            "a conda, Spack or Docker FEniCSx, or install dolfinx-solver-real on Linux x86-64."
        ) from error
    check_build(dolfinx.__version__, PETSc.ScalarType.__name__, petsc4py.__version__)
    # Between nodes, MPICH can lose a nonblocking receive from any source, and then waits for ever.
    # PETSc uses those to find a rank's neighbours, unless it is told to probe instead.
    several = MPI.COMM_WORLD.size > 1
    if several and MPI.get_vendor()[0] == "MPICH" and "build_twosided" not in PETSc.Options():
        PETSc.Options()["build_twosided"] = "ibarrier"
        # PETSc warns at exit of options that were never read, as when each rank has its own game.
        PETSc.Options().getString("build_twosided")
    if several and sys.excepthook is sys.__excepthook__:
        sys.excepthook = _abort


def is_mixed() -> bool:
    """Whether pip has put the wheel into the same folders as another DOLFINx."""
    if not (wheel := importlib.util.find_spec("dolfinx_solver")) or not wheel.origin:
        return False
    conda = any(Path(sys.prefix, "conda-meta").glob("fenics-dolfinx-*.json"))
    return conda or any(Path(wheel.origin).parents[1].glob("fenics_dolfinx-*.dist-info"))


def srun_plugin(vendor: str) -> str:
    """Open MPI speaks PMIx alone. MPICH and its kin, as they are usually built, speak PMI-2."""
    return "pmix" if vendor == "Open MPI" else "pmi2"


def srun_remedy() -> str:
    from mpi4py import MPI

    vendor = MPI.get_vendor()[0]
    return (
        f"To run them as one job, name the plugin for {vendor}: srun --mpi={srun_plugin(vendor)} "
        "(srun --mpi=list shows the site's). For independent tasks, give each its own folder."
    )


def _ensure_home() -> None:
    """A container may give its user no home, without which DOLFINx cannot even be imported."""
    try:
        Path.home()
    except RuntimeError:
        os.environ["HOME"] = str(private_scratch() or tempfile.mkdtemp(prefix="femfg-"))


def private_scratch() -> Path | None:
    """This user's folder among the temporary files, unless another user has taken its name."""
    try:
        folder = Path(tempfile.gettempdir(), f"femfg-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        return folder if folder.lstat().st_uid == os.getuid() else None
    except OSError:
        return None


def _abort(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    """End the job on an uncaught exception; the other ranks would wait for this one for ever."""
    from mpi4py import MPI

    sys.__excepthook__(kind, error, trace)
    sys.stderr.flush()
    time.sleep(0.1)  # Lets mpirun pass the traceback on.
    MPI.COMM_WORLD.Abort(1)


def check_build(dolfinx_version: str, scalar_type: str, petsc4py_version: str) -> None:
    if dolfinx_version.split(".")[:2] != ["0", "11"]:
        raise FemfgError(f"femfg needs DOLFINx 0.11, but this environment has {dolfinx_version}.")
    if scalar_type != "float64":
        raise FemfgError(
            f"femfg needs a PETSc with real double-precision scalars, but this one has "
            f"{scalar_type}; switch to the real build (in Docker: source dolfinx-real-mode)."
        )
    if tuple(map(int, re.findall(r"\d+", petsc4py_version)[:3])) < LEAST_PETSC4PY:
        raise FemfgError(
            f"femfg needs petsc4py {'.'.join(map(str, LEAST_PETSC4PY))} or later, but this "
            f"environment has {petsc4py_version}."
        )


def separate_task() -> Task | None:
    """Such tasks may be a farm of independent runs, or one run that lacks Slurm's MPI plugin."""
    from mpi4py import MPI

    count = os.environ.get("SLURM_STEP_NUM_TASKS", "")
    if MPI.COMM_WORLD.size > 1 or not count.isdigit() or int(count) < 2:
        return None
    # A job that is queued again keeps its number.
    step = (os.environ.get(f"SLURM_{key}", "0") for key in ("JOB_ID", "RESTART_COUNT", "STEP_ID"))
    return Task(".".join(step), os.environ.get("SLURM_PROCID", "0"), int(count))


def _check_launcher(size: int, vendor: str) -> None:
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"):
        launched = os.environ.get(name, "")
        # Slurm may also start independent tasks on purpose, which it marks with no PMI at all.
        # Those are stopped only if they would write the same folder.
        if name.startswith("SLURM") and os.environ.get("SLURM_MPI_TYPE", "none") == "none":
            continue
        if size == 1 and launched.isdigit() and int(launched) > 1:
            raise FemfgError(
                f"The launcher started {launched} separate copies of rank 0 because it belongs to "
                f"another MPI than femfg's {vendor}; use the mpirun installed beside femfg"
                + f", or srun --mpi={srun_plugin(vendor)}" * ("SLURM_JOB_ID" in os.environ)
                + "."
            )


def versions() -> dict[str, str]:
    """The versions that decide a result."""
    import dolfinx
    import numpy
    import ufl
    from mpi4py import MPI
    from petsc4py import PETSc

    vendor, release = MPI.get_vendor()
    return {
        "femfg": importlib.metadata.version("femfg"),
        "dolfinx": dolfinx.__version__,
        "ufl": ufl.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "numpy": numpy.__version__,
        "python": platform.python_version(),
    }
