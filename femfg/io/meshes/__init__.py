"""Meshes from any source. All become the `Contents` of a Gmsh file, and pass the same checks."""

from pathlib import Path
from typing import Any

from femfg.errors import InputError
from femfg.io import gmsh
from femfg.io.gmsh.contents import Contents
from femfg.io.meshes.cell_blocks import block_contents
from femfg.io.meshes.from_dolfinx import dolfinx_contents
from femfg.io.meshes.isolated import SUFFIXES, read_with_meshio
from femfg.io.meshes.xdmf import read_grids
from femfg.io.text import read_bytes
from femfg.model.foreign import is_instance
from femfg.model.triangulation import Triangulation

__all__ = ["load_mesh"]


def load_mesh(source: Any, periodic: tuple[bool, ...] | None) -> Triangulation:
    """From a file, a mesh of meshio, or one of DOLFINx with or without its facet tags."""
    if isinstance(source, Path):
        is_other = source.suffix.lower() in SUFFIXES
        if not is_other or b"$MeshFormat" in read_bytes(source, gmsh.MAX_BYTES, 4096):
            return gmsh.read_mesh(source, periodic)
    try:
        return gmsh.triangulate(_contents(source), periodic)
    except InputError as error:
        raise InputError(
            f"{source if isinstance(source, Path) else 'space.mesh'}: {error}"
        ) from None


def _contents(source: Any) -> Contents:
    if isinstance(source, Path):
        several = source.suffix.lower() in (".xdmf", ".xmf") and read_grids(source)
        return several or block_contents(read_with_meshio(source))
    if is_instance(source, "meshio", "Mesh"):
        return block_contents(source)
    return dolfinx_contents(source)
