"""Arrays from NumPy and MATLAB files. Sizes are checked before loading; nothing is unpickled."""

import math
import struct
import zlib
from collections.abc import Callable
from io import BytesIO
from pathlib import Path
from typing import IO
from zipfile import ZipFile

import numpy as np

from femfg.data.tables import limits
from femfg.data.tables.request import Request

type Shape = tuple[int, ...]
type Variables = dict[str, np.ndarray]
#: Given the shapes of a file's numeric arrays, names those to load.
type Selector = Callable[[dict[str, Shape]], list[str]]

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{8 << k}" for u in ("", "u") for k in range(4)
}
#: The codes of the types of numbers in a MAT-file, and of UTF-8 for a name.
_MAT_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16}


def load_npy(path: Path, request: Request) -> np.ndarray:
    with limits.parsing(request.source, "a .npy array"), path.open("rb") as file:
        shape, dtype = _npy_header(file)
        if dtype.hasobject:
            raise request.error("the array holds pickled objects. Save an array of numbers.")
        _selected({"": shape}, list, request)
        size = math.prod(shape) * dtype.itemsize
        limits.check_size(request.source, size, limits.MAX_BYTES, "unpacked bytes")
        if size > path.stat().st_size:
            raise ValueError("it is shorter than its header says")
        file.seek(0)
        return np.load(file, allow_pickle=False)


def load_npz(path: Path, select: Selector, request: Request) -> Variables:
    with limits.parsing(request.source, "an .npz archive"), ZipFile(path) as archive:
        limits.check_archive(request.source, archive)
        members = (member for member in archive.namelist() if member.endswith(".npy"))
        headers = {member[:-4]: _npy_header(archive.open(member)) for member in members}
        kinds = "biufcUS" if request.kind == "tracks" else "biufc"  # Ids may be text.
        shapes = {name: shape for name, (shape, dtype) in headers.items() if dtype.kind in kinds}
        return {
            name: np.lib.format.read_array(archive.open(f"{name}.npy"), allow_pickle=False)
            for name in _selected(shapes, select, request)
        }


def load_mat(path: Path, select: Selector, request: Request) -> Variables:
    """A MAT-file up to version 7."""
    from scipy.io import loadmat
    from scipy.io.matlab import matfile_version

    # In memory, a damaged count of bytes cannot make a read allocate more than the file holds.
    with limits.parsing(request.source, "a MATLAB file"), BytesIO(path.read_bytes()) as file:
        # Taken apart, a variable that SciPy cannot list does not hide the others.
        parts = _mat5_variables(file.getvalue()) if matfile_version(file)[0] else [file]
        found = {name: (shape, part) for part in parts for name, shape in _numeric_arrays(part)}
        names = _selected({name: shape for name, (shape, _) in found.items()}, select, request)
        return {n: np.asarray(loadmat(found[n][1], variable_names=[n])[n]) for n in names}


def _mat5_variables(data: bytes) -> list[BytesIO]:
    """A file of its own for each array of numbers. SciPy trusts the sizes and types in them."""
    order, start, parts = "<" if data[126:128] == b"IM" else ">", 128, []
    while start + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}2I", data, start)
        element = data[start : start + 8 + size]
        if len(element) < 8 + size:
            raise ValueError("it is cut short")
        start += len(element)
        head = zlib.decompressobj().decompress(element[8:], 4096) if kind == 15 else element[:4096]
        _, room, _, _, flags = struct.unpack_from(f"{order}5I", head)
        if not 6 <= flags & 0xFF <= 15:  # Text, a cell, a struct, a handle or an object.
            continue
        position = 8
        for _ in ("flags", "shape", "name", "values"):
            word, length = struct.unpack_from(f"{order}2I", head, position)
            length *= not word >> 16  # Up to four bytes are packed into the tag.
            position += 8 + length + -length % 8
            if word & 0xFFFF not in _MAT_TYPES or length > min(room, 1100 * size):
                raise ValueError("an array has an impossible size or type")
        parts.append(BytesIO(data[:128] + element))
    return parts


def _numeric_arrays(file: IO[bytes]) -> list[tuple[str, Shape]]:
    from scipy.io import whosmat

    listed = whosmat(file)
    # MATLAB stores the contents of objects and function handles as a hidden array of bytes.
    return [(n, shape) for n, shape, kind in listed if kind in _NUMERIC and not n.startswith("__")]


def load_mat73(path: Path, select: Selector, request: Request) -> Variables:
    """A MAT-file of version 7.3: HDF5, with the axes of every array reversed."""
    import h5py

    with (
        limits.parsing(request.source, "a MATLAB file"),
        h5py.File(path, "r", locking=False) as file,
    ):
        shapes = {}
        # Links, and virtual or external storage, would read other files.
        for name in (n for n in file if isinstance(file.get(n, getlink=True), h5py.HardLink)):
            item = file[name]
            if not isinstance(item, h5py.Dataset) or item.is_virtual or item.external:
                continue
            kind = np.asarray(item.attrs.get("MATLAB_class", "double")).astype(str).item()
            numeric = item.dtype.kind in "biufc" or item.dtype.names == ("real", "imag")
            if numeric and kind in _NUMERIC and item.shape and "MATLAB_empty" not in item.attrs:
                shapes[name] = item.shape[::-1]
                # HDF5 unpacks a whole chunk to read any part of it.
                chunk = math.prod(item.chunks or ()) * item.dtype.itemsize
                limits.check_size(request.source, chunk, limits.MAX_BYTES, "unpacked bytes")
        arrays = {name: file[name][()].T for name in _selected(shapes, select, request)}
        return {n: a["real"] + 1j * a["imag"] if a.dtype.names else a for n, a in arrays.items()}


def _npy_header(file: IO[bytes]) -> tuple[Shape, np.dtype]:
    npy = np.lib.format
    read = npy.read_array_header_1_0 if npy.read_magic(file)[0] == 1 else npy.read_array_header_2_0
    shape, _, dtype = read(BytesIO(file.read(2**17)))  # Whatever length it claims to have.
    return shape, dtype


def _selected(shapes: dict[str, Shape], select: Selector, request: Request) -> list[str]:
    names = select(shapes)
    sizes = [math.prod(shapes[name]) for name in names]
    limits.check_size(request.source, sum(sizes), limits.MAX_NUMBERS, "numbers")
    for name, size in zip(names, sizes, strict=True):
        # An array that may be a long table has a reading in each row only.
        is_long = len(shapes[name]) == 2 and shapes[name][1] <= 2 * request.dimension + 2
        readings = shapes[name][0] if is_long else size
        limits.check_size(request.source, readings, request.most_rows, "readings")
    return names
