"""The folder of a joint fit: a result folder for each experiment, and a summary of what they share.

As with a single result, all is written to a staging folder, whose renaming commits it. Whoever
opens the folder or one of its parts next finishes a move that was cut short.
"""

import re
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from femfg.activity import announce
from femfg.errors import InputError
from femfg.results import folder as result_folder
from femfg.results.checkpoints import FOLDER as CHECKPOINT
from femfg.results.contents import Contents, check_version
from femfg.results.files import read_json, write_json
from femfg.results.folder import COMMITTED, DATA, JOINT_COMMITTED, REPORT, STAGING, SUMMARY
from femfg.results.lock import writing
from femfg.runtime.parallel import Comm, on_root

type Summary = dict[str, Any]

#: What the experiments have in common, as far as the first has it.
_SHARED = (
    *(
        "format_version",
        "converged",
        "stop",
        "iterations",
        "seconds",
        "ranks",
        "method",
        "obstacle",
    ),
    *("synthetic_data", "parameters", "prior", "regularization", "regularization_criterion"),
    *("statistical_error", "discretization_error", "stated_error", "obstacle_error", "bad_fit"),
    *("checkpoint_seconds", "versions", "history"),
)


def lead_of[T](results: Mapping[str, T], summary: Summary) -> T:
    """The result that holds all unknowns, from the summary of any."""
    return results[summary["series"]["lead"]]


def joint_summary(summaries: Mapping[str, Summary]) -> Summary:
    """A remark that not all experiments have gets the name of its own."""
    lead = lead_of(summaries, next(iter(summaries.values())))
    joint = {key: lead[key] for key in _SHARED if key in lead}
    joint["series"] = {key: value for key, value in lead["series"].items() if key != "name"}
    joint["experiments"] = {
        name: {key: summary.get(key) for key in ("misfit", "data")}
        for name, summary in summaries.items()
    }
    for key in ("warnings", "notes"):
        common = [
            text for text in lead[key] if all(text in each[key] for each in summaries.values())
        ]
        joint[key] = common + [
            f"{name}: {text}"
            for name, each in summaries.items()
            for text in each[key]
            if text not in common
        ]
    return joint


@contextmanager
def reserved(folder: Path, names: Iterable[str], comm: Comm) -> Iterator[None]:
    """Have the folder and those within it. Only a joint fit may be replaced."""

    def check() -> None:
        _finish(folder)
        if (folder / DATA).exists() or ((folder / SUMMARY).exists() and stored(folder) is None):
            raise InputError(
                f"{folder}: it has a {SUMMARY} that no joint fit wrote. "
                "Move it, or choose another folder."
            )

    on_root(comm, lambda: result_folder.refuse_inside(folder))
    with ExitStack() as exits:
        exits.enter_context(writing(folder, comm))
        on_root(comm, check)
        for name in names:
            if name in (SUMMARY, DATA, CHECKPOINT) or re.match(r"\.|.*\.(png|html)$", name):
                raise InputError(
                    f"{name}: an experiment's folder cannot have this name. Rename its case file."
                )
            exits.enter_context(result_folder.reserved(folder / name, comm, joint=folder))
        yield


def save(parts: Mapping[str, Contents], summary: Summary, folder: Path, comm: Comm) -> None:
    """Replace an earlier fit whole, with those of its experiments that this one lacks."""
    staging = folder / STAGING

    def describe() -> None:
        for name, belongs in _experiments_in(folder, parts).items():
            if belongs:
                result_folder.stage_removal(staging / name)
        write_json(staging / SUMMARY, summary)

    with result_folder.transaction(staging, folder / JOINT_COMMITTED, comm):
        for name, contents in parts.items():
            announce(f"Writing the result: {name}")
            result_folder.stage(contents, staging / name, folder / name)
        on_root(comm, describe)
    on_root(comm, lambda: _finish(folder))


def _finish(folder: Path) -> None:
    """Move a committed fit into place. Doing it twice does no harm."""
    if not (committed := folder / JOINT_COMMITTED).exists():
        return
    if (committed / SUMMARY).exists():
        (folder / SUMMARY).unlink(missing_ok=True)
        result_folder.place_for(folder, REPORT).unlink(missing_ok=True)
        for staged in [entry for entry in committed.iterdir() if entry.is_dir()]:
            (folder / staged.name).mkdir(exist_ok=True)
            staged.rename(folder / staged.name / COMMITTED)
        for part in [path.parent for path in folder.glob(f"*/{COMMITTED}")]:
            result_folder.finish(part)
            with suppress(OSError):  # Unless it is empty now.
                part.rmdir()
        (committed / SUMMARY).rename(folder / SUMMARY)
    committed.rmdir()


def _experiments_in(folder: Path, skipped: Container[str] = ()) -> dict[str, bool]:
    """Those that have a result, and whether that comes from the fit that the summary describes."""
    if (joint := stored(folder)) is None:
        return {}
    summaries = {
        entry.name: read_json(entry / SUMMARY)
        for entry in folder.iterdir()
        if entry.name in joint["experiments"]
        and entry.name not in skipped
        and (entry / SUMMARY).is_file()
    }
    return {
        name: own.get("series", {}).get("name") == name and own.get("history") == joint["history"]
        for name, own in summaries.items()
    }


def _opened(folder: Path) -> Summary | None:
    for place in (folder, folder.resolve().parent):
        if (place / JOINT_COMMITTED).exists():
            with writing(place, MPI.COMM_SELF):
                _finish(place)
    if (summary := stored(folder)) is not None:
        check_version(summary, folder)
    if strays := sorted(name for name, belongs in _experiments_in(folder).items() if not belongs):
        raise InputError(
            f"{folder}: its part {strays[0]} comes from another run than this joint fit. Put the "
            "fit's own back, or fit again."
        )
    return summary


def stored(folder: Path) -> Summary | None:
    """The summary, if this is the folder of a joint fit."""
    if (folder / DATA).exists() or not (folder / SUMMARY).is_file():
        return None
    try:
        summary = read_json(folder / SUMMARY)
    except InputError:
        return None
    return summary if {"series", "experiments", "format_version"} <= summary.keys() else None


def load(folder: Path, comm: Comm) -> Contents:
    """Any result folder. For that of a joint fit, the leading experiment stands in."""
    if (summary := on_root(comm, lambda: _opened(folder))) is None:
        return result_folder.load(folder, comm)
    lead = result_folder.load(folder / summary["series"]["lead"], comm)
    return replace(lead, summary=lead.summary | summary, of_series=True)
