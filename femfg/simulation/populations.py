"""Agents of all the populations of a result, in proportion to their numbers."""

import numpy as np

from femfg.case.switching import group_of
from femfg.case.tracks import Tracks
from femfg.results.contents import Contents, rate_key
from femfg.simulation.crowd import simulate


def simulate_all(
    contents: Contents, agents: int, interval: float, seed: int, population: str | None = None
) -> tuple[Tracks, np.ndarray | None] | None:
    """On rank 0: the tracks, and the population of each position if there are several.

    With a `population`, there are only its positions. Its agents may have been others before.
    """
    contents.of(population)  # It refuses a name that is unknown.
    each = {name: contents.of(name) for name in contents.populations} or {"": contents}
    targets = {
        name: [other for other in each if rate_key(other) in own.fields]
        for name, own in each.items()
    }
    chosen = [population] if population and contents.populations else list(each)
    groups = [
        {name: each[name] for name in names}
        for names in dict.fromkeys(group_of(targets, n) for n in chosen)
    ]
    if not groups[1:]:
        firsts, seeds = np.array([0, agents]), [seed]
    else:
        sizes = np.cumsum([0, *(sum(map(_size, group.values())) for group in groups)])
        firsts = (agents * sizes / sizes[-1]).round().astype(int)
        seeds = np.random.SeedSequence(seed).generate_state(len(groups)).tolist()
    columns = [
        (found[0].ids + first, found[0].times, found[0].points, found[1])
        for group, first, count, own in zip(groups, firsts, np.diff(firsts), seeds, strict=False)
        if count and (found := simulate(group, int(count), interval, own))
    ]
    if not columns:
        return None
    ids, times, points, labels = map(np.concatenate, zip(*columns, strict=True))
    if len(chosen) > 1:
        return Tracks(ids, times, points), labels
    kept = labels == chosen[0]
    return Tracks(ids[kept], times[kept], points[kept]), None


def _size(own: Contents) -> float:
    """Of all who are ever inside; in a stationary game, of those who are there at once."""
    left = [] if own.stationary else own.summary.get("outflow", [])
    return float(max(own.summary["population"][-1] + sum(each[-1] for each in left), 0))
