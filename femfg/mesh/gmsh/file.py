"""A mesh file as a header and named sections."""

import codecs
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any

from femfg.arrays import Indices
from femfg.errors import InputError
from femfg.files.text import decode
from femfg.mesh.gmsh import entities, msh2, msh4
from femfg.mesh.gmsh.contents import MeshFile
from femfg.mesh.gmsh.section import BinarySection, TextSection

#: Some twenty million tetrahedra. The whole file is held in memory, several times over.
MAX_BYTES = 2**30

_OPENING = re.compile(rb"\$(\w+)[ \t]*(?:\r*\n|\r)")
_HEADER = re.compile(rb"\s*(\d+(?:\.\d*)?)\s+([01])\s+([48])\s*(.*)", re.DOTALL)
_NAME = re.compile(rb'(\d)[ \t]+-?(\d{1,18})[ \t]+"([^"\r\n]*)"')
_BYTE_ORDERS = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_EXPORT = "Write it with: gmsh -2 -format msh41 FILE.geo (-3 for a volume)."


def parse(path: Path, links: bool = True) -> MeshFile:
    """The nodes, elements and groups of an MSH file, and if wanted its periodic `links`."""
    bodies = _split(_load(path))
    if "MeshFormat" not in bodies:
        raise InputError(f"not a Gmsh mesh of version 2.2 or 4.1: no $MeshFormat. {_EXPORT}")
    version, order, width = _header(bodies["MeshFormat"])
    if "ParametricNodes" in bodies:
        raise InputError("parametric nodes need MSH 4.1. Or save with Mesh.SaveParametric = 0.")

    def section(name: str) -> TextSection | BinarySection:
        if name not in bodies:
            raise InputError(f"there is no ${name} section: truncated, or not meshed. {_EXPORT}")
        if order is None:
            return TextSection(name, bodies[name])
        return BinarySection(name, bodies[name], order, width)

    def read[T](name: str, reader: Callable[[Any], T]) -> T:
        numbers = section(name)
        result = reader(numbers)
        numbers.finish()
        return result

    def periodic_links() -> list[Indices]:
        if version is msh4:
            with suppress(InputError):
                return read("Periodic", msh4.links)
        # On converting to MSH 4.1, Gmsh copies this section in the layout of 2.2.
        numbers = msh2.periodic_section(bodies["Periodic"])
        pairs = msh2.links(numbers)
        numbers.finish()
        return pairs

    tags, points = read("Nodes", version.nodes)
    if version is msh2:
        blocks = read("Elements", lambda numbers: msh2.elements(numbers, path.stem))
    else:
        known: entities.Entities = {}
        with suppress(InputError):  # Only groups need it, and some programs write it loosely.
            known |= read("Entities", entities.whole)
        if "PartitionedEntities" in bodies:
            known |= read("PartitionedEntities", entities.partitioned)
        blocks = read("Elements", lambda numbers: msh4.elements(numbers, known))
    pairs = periodic_links() if links and "Periodic" in bodies else []
    names = _names(bodies.get("PhysicalNames", b""))
    return MeshFile(tags, points, blocks, [part.reshape(-1, 2) for part in pairs], names)


def _names(body: bytes) -> dict[tuple[int, int | str], str]:
    """$PhysicalNames is text even in a binary file."""
    found = _NAME.findall(body)
    return {(int(dimension), int(number)): decode(name) for dimension, number, name in found}


def _load(path: Path) -> bytes:
    try:
        if not path.is_file():
            problem = "not a file" if path.exists() else "no such file"
            raise InputError(f"{problem}. Give the path of a Gmsh .msh file.")
        if (size := path.stat().st_size) > MAX_BYTES:
            raise InputError(
                f"the file has {size / 2**30:.2f} GiB and the limit is {MAX_BYTES / 2**30:g} GiB. "
                "Use a coarser mesh with a higher space.degree."
            )
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}.") from None
    # Windows editors and PowerShell's redirection save text as UTF-16.
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace").encode()
    return data


def _split(data: bytes) -> dict[str, bytes]:
    """What stands between each $Name and its $EndName."""
    bodies: dict[str, bytes] = {}
    position = 0
    while opening := _OPENING.search(data, position):
        name = opening[1].decode()
        end = data.find(b"$End" + opening[1], opening.end())
        if end < 0:
            if not bodies and name != "MeshFormat":
                break  # Some other kind of file.
            raise InputError(f"the file is truncated: ${name} never ends. Export the mesh again.")
        if name in bodies and name in ("Nodes", "Elements", "Periodic"):
            raise InputError(f"there are two ${name} sections. Save one mesh to a file.")
        bodies[name] = data[opening.end() : end]
        position = end + len("$End" + name)
    # A cut through the word $Periodic must not turn a torus into a room.
    if bodies and data[position:].lstrip().startswith(b"$"):
        raise InputError("the file is truncated at the start of a section. Export the mesh again.")
    return bodies


def _header(body: bytes) -> tuple[ModuleType, str | None, int]:
    """The module that reads this version, the byte order (None for text) and size_t's width."""
    header = _HEADER.match(body)
    if not header or (header[2] == b"1" and header[4][:4] not in _BYTE_ORDERS):
        raise InputError("the $MeshFormat section is corrupt. Export the mesh again.")
    number = float(header[1])
    # Other meshers still label the layout of 2.2 as 2.0 or 2.1.
    if number not in (2.0, 2.1, 2.2, 4.1):
        raise InputError(f"MSH version {number} is not supported, only 2.2 and 4.1. {_EXPORT}")
    order = _BYTE_ORDERS[header[4][:4]] if header[2] == b"1" else None
    return msh4 if number == 4.1 else msh2, order, int(header[3])
