"""Meshes from any source. All become the `MeshFile` of a Gmsh file, and pass the same checks."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from femfg.case.foreign import is_instance
from femfg.case.triangulation import Triangulation
from femfg.errors import InputError
from femfg.files.isolated import isolated
from femfg.files.optional import require
from femfg.files.text import read_bytes
from femfg.mesh import gmsh
from femfg.mesh.formats.cell_blocks import block_contents
from femfg.mesh.formats.from_dolfinx import dolfinx_contents
from femfg.mesh.formats.xdmf import read_grids
from femfg.mesh.gmsh.contents import MeshFile

__all__ = ["load_mesh"]

#: Of the formats that meshio reads. Those of Gmsh have their own reader.
_SUFFIXES = {
    ".avs", ".bdf", ".cgns", ".dat", ".dato", ".e", ".ele", ".ex2", ".exo", ".f3grid", ".fem",
    ".gz", ".h5m", ".hmf", ".inp", ".mdpa", ".med", ".mesh", ".meshb", ".nas", ".node", ".obj",
    ".off", ".ply", ".post", ".stl", ".su2", ".tec", ".ugrid", ".vol", ".vtk", ".vtu", ".wkt",
    ".xdmf", ".xmf", ".xml",
}  # fmt: skip


def load_mesh(source: Any, periodic: tuple[bool, ...] | None) -> Triangulation:
    """From a file, a mesh of meshio, or one of DOLFINx with or without its facet tags."""
    if not isinstance(source, Path):
        convert = block_contents if is_instance(source, "meshio", "Mesh") else dolfinx_contents
        with _blaming("space.mesh"):
            return gmsh.triangulate(convert(source), periodic)
    is_other = source.suffix.lower() in _SUFFIXES
    if not is_other or b"$MeshFormat" in read_bytes(source, gmsh.MAX_BYTES, 4096):
        return gmsh.read_mesh(source, periodic)
    require("meshio", source, "a mesh in this format")
    contents = isolated(_read, source)
    with _blaming(source):
        return gmsh.triangulate(contents, periodic)


def _read(path: Path) -> MeshFile:
    import meshio

    known = meshio.extension_to_filetypes
    name = (known.get("".join(path.suffixes[-2:]).lower()) or known[path.suffix.lower()])[0]
    with _blaming(path):
        several = name == "xdmf" and read_grids(path)
        return several or block_contents(getattr(meshio, name.removesuffix("-xml")).read(str(path)))


@contextmanager
def _blaming(source: Path | str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
