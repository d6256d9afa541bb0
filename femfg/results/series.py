"""The folder of a joint fit: a result folder for each experiment, and a summary of what they share.

The summary is removed before the first of the others is replaced, and written after the last. So a
folder that has one holds a single fit.
"""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from femfg.errors import InputError
from femfg.results import folder as result_folder
from femfg.results.checkpoints import FOLDER as CHECKPOINT
from femfg.results.contents import Contents, check_version
from femfg.results.files import read_json, write_json
from femfg.results.folder import DATA, SUMMARY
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
        if (folder / DATA).exists() or ((folder / SUMMARY).exists() and stored(folder) is None):
            raise InputError(
                f"{folder}: it has a {SUMMARY} that no joint fit wrote. "
                "Move it, or choose another folder."
            )

    with ExitStack() as exits:
        exits.enter_context(writing(folder, comm))
        on_root(comm, check)
        for name in names:
            if name in (SUMMARY, DATA, CHECKPOINT) or re.match(r"\.|.*\.(png|html)$", name):
                raise InputError(
                    f"{name}: an experiment's folder cannot have this name. Rename its case file."
                )
            exits.enter_context(result_folder.reserved(folder / name, comm))
        yield


def withdraw(folder: Path, comm: Comm) -> None:
    """Before the experiments' folders are replaced."""
    on_root(comm, lambda: (folder / SUMMARY).unlink(missing_ok=True))


def commit(folder: Path, summary: Summary, comm: Comm) -> None:
    on_root(comm, lambda: write_json(folder / SUMMARY, summary))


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
    if (summary := on_root(comm, lambda: stored(folder))) is None:
        return result_folder.load(folder, comm)
    check_version(summary, folder)
    lead = result_folder.load(folder / summary["series"]["lead"], comm)
    return replace(lead, summary=lead.summary | summary, of_series=True)
