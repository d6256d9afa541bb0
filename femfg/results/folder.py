"""Result folders. A new result replaces the old one whole, or not at all.

Everything is written to a staging folder, whose renaming commits it. Its entries then move into
place. If that is cut short, whoever opens the folder next finishes it.
"""

import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from femfg.case.case_file import write_case
from femfg.case.domain import Domain
from femfg.case.triangulation import Triangulation
from femfg.data.records import CurveFit, Door, Fit, ParameterPosterior, Speeds, TrackFit
from femfg.errors import InputError
from femfg.fem.mesh import build_mesh
from femfg.fem.space import NodalSpace
from femfg.results import paraview
from femfg.results.contents import (
    FORMAT_VERSION,
    Contents,
    Rows,
    check_version,
)
from femfg.results.files import durable, read_json, write_json
from femfg.results.lock import writing
from femfg.results.shards import Shards, write_shards
from femfg.runtime.parallel import Comm, on_root, together

SUMMARY, CASE, DATA = "summary.json", "case-as-run.toml", "solution-data"
STAGING, COMMITTED, _ENTRIES = ".femfg-writing", ".femfg-written", "entries.json"
JOINT_COMMITTED = ".femfg-joint-written"
PICTURES = (
    *("obstacle.png", "convergence.png", "fit.png", "regularization.png"),
    *("solution.png", "iterates.png", "crowd.gif"),
)
REPORT = "report.html"
#: A user's file of such a name is no obstacle: femfg's then takes a prefix.
_YIELDING = (
    *(REPORT, "room.png", "obstacle.gif", "forecast.png"),
    *("speeds.png", "functions.png", "populations.png", "aggregates.png", "design.png"),
)
_PREFIX = "femfg-"
#: All that femfg may replace or remove. The summary is the first to go and the last to come.
_OWNED = (SUMMARY, CASE, DATA, *paraview.ENTRIES, *PICTURES)


@contextmanager
def reserved(folder: Path, comm: Comm, *, joint: Path | None = None) -> Iterator[None]:
    """Have the folder to ourselves, and make sure that a result would replace only a result.

    It may be a part of the `joint` fit that is being written.
    """

    def check() -> None:
        finish(folder)
        if _holds_a_joint_fit(folder):
            raise InputError(f"{folder}: this folder holds a joint fit. Choose another folder.")
        if foreign := [name for name in _OWNED if not _replaceable(folder / name)]:
            raise InputError(
                f"{folder}: a result would replace {foreign[0]}, which femfg did not write. "
                "Move it, or choose another folder."
            )

    if joint is None:
        on_root(comm, lambda: refuse_inside(folder))
    with writing(folder, comm):
        on_root(comm, check)
        yield


def refuse_inside(folder: Path) -> None:
    """Every folder in that of a joint fit counts as its part. Other results own some names."""
    place = folder.resolve()
    for entry, above in pairwise((place, *place.parents)):
        with suppress(OSError):  # A folder above may be closed to this user.
            owned = entry.name in _OWNED and (above / DATA / "layout.json").exists()
            if owned or _holds_a_joint_fit(above):
                raise InputError(
                    f"{folder}: this lies inside the result {above}, of which it could replace a "
                    "part. Choose a folder outside it."
                )


def _holds_a_joint_fit(folder: Path) -> bool:
    summary = _summary_of(folder)
    named = all(key in summary for key in (b'"experiments"', b'"series"', b'"format_version"'))
    return (named and not (folder / DATA).exists()) or (folder / JOINT_COMMITTED).exists()


def save(contents: Contents, folder: Path) -> None:
    comm = contents.space.comm
    with reserved(folder, comm):
        with transaction(folder / STAGING, folder / COMMITTED, comm):
            stage(contents, folder / STAGING, folder)
        on_root(comm, lambda: finish(folder))


@contextmanager
def transaction(staging: Path, committed: Path, comm: Comm) -> Iterator[None]:
    """An empty folder to write in, which is renamed if all goes well."""

    def begin() -> None:
        shutil.rmtree(staging, ignore_errors=True)
        staging.mkdir()

    on_root(comm, begin)
    try:
        yield
    except OSError:
        on_root(comm, lambda: shutil.rmtree(staging, ignore_errors=True))
        raise
    on_root(comm, lambda: staging.rename(committed))


def stage(contents: Contents, staging: Path, folder: Path) -> None:
    """Write what `finish` will move into the folder."""
    comm = contents.space.comm
    on_root(comm, lambda: (staging / DATA).mkdir(parents=True))
    velocities = [_write_part(part, place) for part, place in _parts(contents, staging / DATA)]
    paraview.write_series(staging, contents, velocities)
    on_root(comm, lambda: _describe(contents, staging, folder))


def stage_removal(staging: Path) -> None:
    staging.mkdir()
    write_json(staging / _ENTRIES, {"entries": []})


def _parts(contents: Contents, data: Path) -> list[tuple[Contents, Path]]:
    """The whole, and each of several populations, with their folders."""
    own = enumerate(contents.populations.values())
    return [(contents, data), *((part, data / f"population-{number}") for number, part in own)]


def _write_part(contents: Contents, data: Path) -> np.ndarray:
    """Return its velocity, of shape (times, components, nodes)."""
    comm = contents.space.comm
    on_root(comm, lambda: data.mkdir(exist_ok=True))
    velocity = np.array([contents.velocity(i) for i in range(len(contents.times))], np.float32)
    fields = contents.fields | dict(zip(_VELOCITY, velocity.swapaxes(0, 1), strict=False))
    write_shards(data, contents.space, fields)
    on_root(comm, lambda: _write_layout(contents, list(fields), data))
    return velocity


def place_for(folder: Path, name: str) -> Path:
    """Where a picture or the report goes."""
    path = folder / name
    taken = name in _YIELDING and path.exists() and not _signed(path)
    return folder / f"{_PREFIX}{name}" if taken else path


def load(folder: Path, comm: Comm) -> Contents:
    def read() -> tuple[Any, ...]:
        if (folder / COMMITTED).exists():
            with writing(folder, MPI.COMM_SELF):
                finish(folder)
        if not (folder / SUMMARY).is_file():
            raise InputError(f"{folder}: this is not a result folder; it has no {SUMMARY}.")
        summary = read_json(folder / SUMMARY)
        check_version(summary, folder)
        return summary, (folder / CASE).read_text("utf-8") if (folder / CASE).exists() else ""

    summary, case = on_root(comm, read)
    return replace(_load_part(folder / DATA, comm, summary), case=case)


def _read_layout(data: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    layout = read_json(data / "layout.json")
    try:
        with np.load(data / "arrays.npz", allow_pickle=False) as stored:
            return layout, dict(stored)
    except Exception as error:
        raise InputError(f"{data}: arrays.npz is missing or damaged ({error}).") from None


def _space(layout: dict[str, Any], arrays: dict[str, np.ndarray], comm: Comm) -> NodalSpace:
    periodic = tuple(layout["periodic"])
    if layout["cells"] is None:
        mesh = Triangulation(arrays["points"], arrays["cells"], arrays["vertices"], periodic)
        domain = Domain.meshed(mesh)
    else:
        domain = Domain(arrays["lower"], arrays["size"], periodic, tuple(layout["cells"]))
    return NodalSpace(build_mesh(domain, comm), layout["degree"])


def _load_part(
    data: Path, comm: Comm, summary: dict[str, Any], space: NodalSpace | None = None
) -> Contents:
    layout, arrays = on_root(comm, lambda: _read_layout(data))
    space = space or _space(layout, arrays, comm)
    shards = Shards(data, space, layout["shards"])
    fields: dict[str, Rows] = together(comm, lambda: {n: shards.rows(n) for n in layout["fields"]})
    velocity = [fields.pop(name) for name in _VELOCITY if name in fields]
    fits = [Fit(label, **_unpack(arrays, "", i)) for i, label in enumerate(layout["fits"])]
    # Format 1 has no doors, tracks or knots, and is otherwise the same.
    doors = [
        Door(kind, **_unpack(arrays, "door_", i)) for i, kind in enumerate(layout.get("doors", []))
    ]
    tracks = [TrackFit(**_unpack(arrays, "track_", i)) for i in range(layout.get("tracks", 0))]
    # Format 2 has no posterior of the parameters, and no speeds.
    speeds = [Speeds(**_unpack(arrays, "speed_", i)) for i in range(layout.get("speeds", 0))]
    posterior, law = _unpack(arrays, "parameter_", 0), _unpack(arrays, "law_", 0)
    return Contents(
        space, summary, arrays["times"], layout["order"], fields,
        lambda index: [rows[index] for rows in velocity], fits,
        obstacle_times=arrays.get("obstacle_times"), doors=doors, tracks=tracks, speeds=speeds,
        parameters=ParameterPosterior(**posterior) if posterior else None,
        law=Speeds(**law) if law else None, obstacle_count=layout.get("obstacle_count", 1),
        populations={
            name: _load_part(data / f"population-{number}", comm, {}, space)
            for number, name in enumerate(layout.get("populations", []))
        },
        curves={
            name: CurveFit(**_unpack(arrays, "curve_", number))
            for number, name in enumerate(layout.get("curves", []))
        },
    )  # fmt: skip


_VELOCITY = ("velocity_x", "velocity_y", "velocity_z")


def _pack(records: Sequence[object], prefix: str) -> dict[str, np.ndarray]:
    """The arrays of some records, named by the prefix, the member and the record's number."""
    return {
        f"{prefix}{member}{number}": np.asarray(array)
        for number, record in enumerate(records)
        for member, array in vars(record).items()
        if not isinstance(array, str | None)
    }


def _unpack(arrays: dict[str, np.ndarray], prefix: str, number: int) -> dict[str, Any]:
    pattern = re.compile(f"{prefix}(?!door_|track_|speed_|law_|parameter_|curve_)([a-z_]+){number}")
    return {found[1]: array for name, array in arrays.items() if (found := pattern.fullmatch(name))}


def _write_layout(contents: Contents, fields: list[str], data: Path) -> None:
    """And all that is not distributed."""
    space, domain = contents.space, contents.space.domain
    arrays = {"times": contents.times, "lower": domain.lower, "size": domain.size}
    if isinstance(domain.cells, Triangulation):
        arrays |= {name: getattr(domain.cells, name) for name in ("points", "cells", "vertices")}
    if contents.obstacle_times is not None:
        arrays["obstacle_times"] = contents.obstacle_times
    for prefix, records in (
        ("", contents.fits),
        ("door_", contents.doors),
        ("track_", contents.tracks),
        ("speed_", contents.speeds),
        ("curve_", list(contents.curves.values())),
        ("law_", [contents.law] if contents.law else []),
        ("parameter_", [contents.parameters] if contents.parameters else []),
    ):
        arrays |= _pack(records, prefix)
    with durable(data / "arrays.npz") as file:
        np.savez(file, **arrays)  # type: ignore[arg-type]
    layout = {
        "cells": domain.cells if isinstance(domain.cells, tuple) else None,
        "periodic": [bool(flag) for flag in domain.periodic],
        "degree": space.degree,
        "order": contents.order,
        "shards": space.comm.size,
        "fields": fields,
        "fits": [fit.label for fit in contents.fits],
        "doors": [door.kind for door in contents.doors],
        "tracks": len(contents.tracks),
        "speeds": len(contents.speeds),
        "curves": list(contents.curves),
        "populations": list(contents.populations),
        "obstacle_count": contents.obstacle_count,
    }
    write_json(data / "layout.json", layout)


def _describe(contents: Contents, staging: Path, folder: Path) -> None:
    case = contents.case
    with durable(staging / CASE) as file:
        file.write((case if isinstance(case, str) else write_case(case, folder)).encode())
    write_json(staging / SUMMARY, contents.summary | {"format_version": FORMAT_VERSION})
    write_json(staging / _ENTRIES, {"entries": [path.name for path in staging.iterdir()]})


def _replaceable(path: Path) -> bool:
    if not path.exists():
        return True
    if path.name in PICTURES:
        return _signed(path)
    return (path.parent / DATA / "layout.json").exists() or b"pde_solves" in _summary_of(
        path.parent
    )


def _signed(path: Path) -> bool:
    """Pictures and reports name femfg in their metadata."""
    signature = b'"generator" content="femfg"' if path.suffix == ".html" else b"femfg"
    return path.is_file() and signature in path.read_bytes()[:4096]


def _summary_of(folder: Path) -> bytes:
    return (folder / SUMMARY).read_bytes() if (folder / SUMMARY).is_file() else b""


def finish(folder: Path) -> None:
    """Move a committed result into place. Doing it twice does no harm."""
    committed = folder / COMMITTED
    if (committed / _ENTRIES).exists():
        entries = read_json(committed / _ENTRIES)["entries"]
        for name in _YIELDING:
            _remove(place_for(folder, name))
        for name in _OWNED:
            if name not in entries or (committed / name).exists():
                _remove(folder / name)
        for name in reversed(_OWNED):
            if (committed / name).exists():
                (committed / name).rename(folder / name)
    _remove(committed)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    elif path.is_symlink() or path.exists():
        path.unlink()
