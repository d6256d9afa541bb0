"""meshio, run in a process of its own.

On a damaged file, its readers may loop for ever, allocate whatever a header declares, or end the
interpreter. So this file is also the script of a child that is limited in time and memory.
"""

import contextlib
import os
import pickle
import resource
import subprocess
import sys
from pathlib import Path
from typing import Any

from femfg.errors import InputError
from femfg.io.optional import require

#: Of the formats that meshio reads. Those of Gmsh have their own reader.
SUFFIXES = {
    ".avs", ".bdf", ".cgns", ".dat", ".dato", ".e", ".ele", ".ex2", ".exo", ".f3grid", ".fem",
    ".gz", ".h5m", ".hmf", ".inp", ".mdpa", ".med", ".mesh", ".meshb", ".nas", ".node", ".obj",
    ".off", ".ply", ".post", ".stl", ".su2", ".tec", ".ugrid", ".vol", ".vtk", ".vtu", ".wkt",
    ".xdmf", ".xmf", ".xml",
}  # fmt: skip
#: Seconds of processor time, to which each 200 kB of the file add one.
_SECONDS = 4


def read_with_meshio(path: Path) -> Any:
    """The file's `meshio.Mesh`."""
    require("meshio", path.suffix, "this format")
    # Some formats keep their arrays in a second file.
    files = [
        other for other in path.parent.iterdir() if other.stem == path.stem and other.is_file()
    ]
    size = sum(other.stat().st_size for other in files)
    limits = [str(_SECONDS + size // 200_000), str(3 * 2**30 + 100 * size)]
    settings = {
        "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
        "OPENBLAS_NUM_THREADS": "1",
        "HDF5_USE_FILE_LOCKING": "FALSE",
    }
    child = subprocess.run(
        [sys.executable, "-P", __file__, str(path), *limits],
        stdin=subprocess.DEVNULL, capture_output=True, env=os.environ | settings, check=False,
    )  # fmt: skip
    if child.returncode:
        last = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        reason = last if child.returncode > 0 else "it did not come to an end"
        raise InputError(
            f"the file is damaged, or meshio cannot read it ({reason:.160}). "
            "Export the mesh again, as VTU, XDMF or MSH."
        )
    return pickle.loads(child.stdout)


def _child(path: Path, seconds: int, memory: int) -> None:
    for kind, limit in (resource.RLIMIT_CPU, seconds), (resource.RLIMIT_AS, memory):
        with contextlib.suppress(ValueError, OSError):  # A stricter limit may be set already.
            resource.setrlimit(kind, (limit, limit))
    import meshio

    known = meshio.extension_to_filetypes
    formats = known.get("".join(path.suffixes[-2:]).lower()) or known[path.suffix.lower()]
    with contextlib.redirect_stdout(sys.stderr):
        mesh = getattr(meshio, formats[0].removesuffix("-xml")).read(str(path))
    mesh.point_data = {}
    sys.stdout.buffer.write(pickle.dumps(mesh))


if __name__ == "__main__":
    _child(Path(sys.argv[1]), *map(int, sys.argv[2:]))
