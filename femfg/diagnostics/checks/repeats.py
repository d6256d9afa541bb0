"""Data that a fit would count twice, which would shrink its error bars for nothing."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from femfg.case.tracks import Tracks
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings
from femfg.inverse.member import Member

#: Rounded data repeat by chance, but not so large a share of them.
_MANY = 0.2
_HARM = "They count twice, so the error bars are too narrow. Remove the copy."


def repeated_data(members: Sequence[Member]) -> Iterator[str]:
    kinds = defaultdict[str, dict[str, np.ndarray]](dict)
    for member in members:
        problem, of = member.problem, f" of {member.name}" * bool(member.name)
        for number, pair in enumerate(zip(problem.case.data, problem.data, strict=True), 1):
            if len(keys := _keys(pair[1])):
                name = f"data[{number}]{of}"
                kinds[pair[0].kind][name] = distinct = np.unique(keys)
                if (share := 1 - len(distinct) / len(keys)) > _MANY:
                    yield f"{name}: {share:.0%} of it repeats other rows exactly. {_HARM}"
    for blocks in kinds.values():
        for (first, a), (second, b) in combinations(blocks.items(), 2):
            share = len(np.intersect1d(a, b, assume_unique=True)) / min(len(a), len(b))
            if share > _MANY:
                yield f"{second} repeats {first}: {share:.0%} of their rows are the same. {_HARM}"


def _keys(source: Any) -> np.ndarray:
    """A number for each reading but the commonest, such as 0; and for each two steps of a track."""
    if isinstance(source, Tracks):
        rows, points = np.flatnonzero(source.ids[2:] == source.ids[:-2]), source.points
        columns = [source.times[rows], *(x[rows + k] for k in range(3) for x in points.T)]
    elif isinstance(source, Sightings):  # Many agents may share a place, such as a wall.
        table = np.unique(np.column_stack([source.times, source.points]), axis=0)
        rows, columns = np.arange(len(table)), list(table.T.copy())
    elif isinstance(source, Readings):
        samples = source.samples
        values = samples.values.reshape(len(samples.values), -1)
        sizes, counts = np.unique(values[:, 0], return_counts=True)
        rows = np.flatnonzero(values[:, 0] != sizes[counts.argmax()])
        times = [] if samples.times is None else [samples.times[rows]]
        columns = [*samples.points[rows].T, *values[rows].T, *times]
    else:
        return np.empty(0)
    keys = np.zeros(len(rows), np.uint64)
    for column in columns:
        keys = (keys ^ (keys >> 31)) * np.uint64(0x9E3779B97F4A7C15) + column.view(np.uint64)
    return keys
