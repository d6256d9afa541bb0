"""PVD series of VTU files, one piece for each rank. Written by hand, so no rank has to load VTK."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from femfg.activity import announce
from femfg.arrays import Array
from femfg.results.contents import Contents
from femfg.results.files import durable
from femfg.results.unwrapped import Unwrapped
from femfg.runtime.parallel import Comm, on_root, together

_PIECES = "solution-vtu"
ENTRIES = ("solution.pvd", "iterates.pvd", _PIECES)
_TYPES = {"f8": "Float64", "f4": "Float32", "i4": "Int32", "u1": "UInt8"}

type Frame = tuple[float, dict[str, Array]]
type Sections = dict[str, dict[str, np.ndarray]]


def write_series(folder: Path, contents: Contents, velocities: list[np.ndarray]) -> None:
    """Each of the `named_parts` has its velocity, of shape (times, components, nodes)."""
    comm, fields, grid = contents.space.comm, contents.fields, Unwrapped(contents.space)
    on_root(comm, (folder / _PIECES).mkdir)
    parts = contents.named_parts()
    sources = {name + end: (own, name) for end, own in parts for name in own.exported(contents)}
    still = {
        key: grid.scalar(own.at(name))
        for key, (own, name) in sources.items()
        if not own.moves(name)
    }

    def frame(index: int, time: float) -> Frame:
        announce(f"Writing the result: step {index + 1} of {len(contents.times)} for ParaView")
        arrays = {
            key: still[key] if key in still else grid.scalar(own.at(name, time))
            for key, (own, name) in sources.items()
        }
        for (end, _), velocity in zip(parts, velocities, strict=True):
            if velocity.shape[1]:
                arrays[f"velocity{end}"] = grid.vector(list(velocity[index])).astype(np.float32)
        return time, arrays

    frames = itertools.starmap(frame, enumerate(contents.times.tolist()))
    _write_frames(folder, "solution", comm, grid, frames)
    if (rows := fields.get("iterates")) is not None:
        iterates = ((i + 1.0, {"obstacle": grid.scalar(rows[i])}) for i in range(len(rows)))
        _write_frames(folder, "iterates", comm, grid, iterates)


def _write_frames(
    folder: Path, name: str, comm: Comm, grid: Unwrapped, frames: Iterable[Frame]
) -> None:
    occupied = [rank for rank, cells in enumerate(comm.allgather(len(grid.cells))) if cells]
    entries, geometry = [], _geometry(grid)

    def write(stem: str, arrays: dict[str, Array]) -> None:
        pieces = [f"{stem}_{rank}.vtu" for rank in occupied]
        if comm.rank in occupied:
            own = f"{stem}_{comm.rank}.vtu" if comm.size > 1 else f"{stem}.vtu"
            _write_piece(folder / _PIECES / own, geometry, arrays)
        if comm.rank == 0 and comm.size > 1:
            _write_xml(
                folder / _PIECES / f"{stem}.pvtu", "PUnstructuredGrid", _index(arrays, pieces)
            )

    for number, (time, arrays) in enumerate(frames):
        stem = f"{name}_{number:05d}"
        together(comm, functools.partial(write, stem, arrays))
        suffix = "pvtu" if comm.size > 1 else "vtu"
        entries.append(f'<DataSet timestep="{time!r}" part="0" file="{_PIECES}/{stem}.{suffix}"/>')
    on_root(comm, lambda: _write_xml(folder / f"{name}.pvd", "Collection", "\n".join(entries)))


def _geometry(grid: Unwrapped) -> Sections:
    """The same for all steps, but the format wants it in every file."""
    count, width = grid.cells.shape
    return {
        "Points": {"Points": grid.points},
        "Cells": {
            "connectivity": grid.cells.ravel().astype(np.int32),
            "offsets": width * np.arange(1, count + 1, dtype=np.int32),
            "types": np.full(count, grid.cell_type, np.uint8),
        },
    }


def _write_piece(path: Path, geometry: Sections, arrays: dict[str, Array]) -> None:
    points, cells = len(geometry["Points"]["Points"]), len(geometry["Cells"]["types"])
    lines, offset = [f'<Piece NumberOfPoints="{points}" NumberOfCells="{cells}">'], 0
    blocks: list[Any] = []
    for section, members in (geometry | {"PointData": arrays}).items():
        lines.append(f"<{section}{_roles(arrays) if members is arrays else ''}>")
        for name, array in members.items():
            lines.append(
                f'<DataArray {_declare(name, array)} format="appended" offset="{offset}"/>'
            )
            little = np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
            blocks += [array.nbytes.to_bytes(8, "little"), little.data]
            offset += 8 + array.nbytes
        lines.append(f"</{section}>")
    _write_xml(path, "UnstructuredGrid", "\n".join([*lines, "</Piece>"]), blocks)


def _index(arrays: dict[str, Array], pieces: list[str]) -> str:
    return "\n".join(
        [
            f"<PPoints><PDataArray {_declare('Points', np.empty((0, 3)))}/></PPoints>",
            f"<PPointData{_roles(arrays)}>",
            *(f"<PDataArray {_declare(name, array)}/>" for name, array in arrays.items()),
            "</PPointData>",
            *(f'<Piece Source="{piece}"/>' for piece in pieces),
        ]
    )


def _declare(name: str, array: np.ndarray) -> str:
    components = array.shape[1] if array.ndim == 2 else 1
    return f'type="{_TYPES[array.dtype.str[1:]]}" Name="{name}" NumberOfComponents="{components}"'


def _roles(arrays: dict[str, Array]) -> str:
    vectors = ' Vectors="velocity"' if "velocity" in arrays else ""
    return f' Scalars="{next(iter(arrays))}"{vectors}'


def _write_xml(path: Path, kind: str, body: str, appended: Sequence[Any] = ()) -> None:
    with durable(path) as file:
        file.write(
            f'<?xml version="1.0"?>\n<VTKFile type="{kind}" version="2.2" '
            f'byte_order="LittleEndian" header_type="UInt64">\n'
            f"<{kind}>\n{body}\n</{kind}>\n".encode()
        )
        if appended:
            file.writelines(
                [b'<AppendedData encoding="raw">\n_', *appended, b"\n</AppendedData>\n"]
            )
        file.write(b"</VTKFile>\n")
