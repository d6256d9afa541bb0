"""Agents of all the populations of a result, in proportion to their numbers."""

import numpy as np

from femfg.case.tracks import Tracks
from femfg.results.contents import Contents
from femfg.simulation.crowd import simulate


def simulate_all(
    contents: Contents, agents: int, interval: float, seed: int
) -> tuple[Tracks, np.ndarray | None] | None:
    """On rank 0: the tracks, and the population of each position if there are several."""
    if not contents.populations:
        return (tracks, None) if (tracks := simulate(contents, agents, interval, seed)) else None
    names = list(contents.populations)
    sizes = np.cumsum([0, *(_size(contents.of(name)) for name in names)])
    firsts = (agents * sizes / sizes[-1]).round().astype(int)
    seeds = np.random.SeedSequence(seed).generate_state(len(names)).tolist()
    found = [
        (name, first, simulate(contents.of(name), int(count), interval, own))
        for name, first, count, own in zip(names, firsts, np.diff(firsts), seeds, strict=False)
        if count
    ]
    columns = [
        (tracks.ids + first, tracks.times, tracks.points, np.full(len(tracks.ids), name))
        for name, first, tracks in found
        if tracks
    ]
    if not columns:
        return None
    ids, times, points, labels = map(np.concatenate, zip(*columns, strict=True))
    return Tracks(ids, times, points), labels


def _size(own: Contents) -> float:
    """Of all who are ever inside; in a stationary game, of those who are there at once."""
    left = [] if own.stationary else own.summary.get("outflow", [])
    return float(max(own.summary["population"][-1] + sum(each[-1] for each in left), 0))
