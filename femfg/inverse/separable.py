"""Which unknowns the data could tell apart at best, by counting the fields that they show."""

from collections.abc import Sequence

import numpy as np

from femfg.case.game import unknowns
from femfg.case.series import is_spatial
from femfg.case.tracks import Tracks
from femfg.data.readings import Readings
from femfg.inverse.member import Member
from femfg.inverse.observations import observation
from femfg.inverse.unknowns.vector import obstacle_rows


def separable(members: Sequence[Member]) -> tuple[tuple[str, ...], list[str]]:
    """The parameters to fit, and a warning for each of the others.

    b and each field can reproduce one field of data. Numbers and curves need one more.
    """
    lead = members[0].problem.case
    stated = {name: entry for m in members for name, entry in unknowns(m.system.game).items()}
    spare = sum(_shown(member) for member in members if is_spatial(member.problem.case))
    rivals = ["b"] if lead.inverse.recovers else []
    spare -= obstacle_rows(lead.inverse, members[0].system)
    fields = [name for name, entry in stated.items() if entry.of == "space"][: max(spare, 0)]
    fitted = set(fields)
    for member in members:
        game = member.system.game
        if spare > len(fields) or not is_spatial(member.problem.case):
            fitted |= {name for name, entry in unknowns(game).items() if entry.of != "space"}
        for block in (b for b in member.problem.case.data if b.kind == "tracks"):  # By the scatter.
            fitted.add(str(member.system.diffusions[member.system.owner(block)]))
    others = " and ".join(rivals + fields)
    warnings = [
        f"These data cannot tell {name} from {others}, as they show too few fields to separate "
        f"them. It is held at its guess{'' if entry.of else f', {entry.guess:g}'}, and the rest is "
        "what it would be for that. Add another experiment, or data at another time or of another "
        "kind."
        for name, entry in stated.items()
        if name not in fitted
    ]
    return tuple(name for name in stated if name in fitted), warnings


def _shown(member: Member) -> int:
    shown, grid = set(), member.system.grid
    for block, source in zip(member.problem.case.data, member.problem.data, strict=True):
        observed = observation(member.system, block)
        times = [observed.time]
        if isinstance(source, Tracks):
            times = list(grid.times)
        elif isinstance(source, Readings) and source.samples.times is not None:
            times = list(np.unique(source.samples.times))
        shown |= {(observed.symbol, not grid.stationary and t) for t in times}
    return len(shown)
