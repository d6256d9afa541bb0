"""Which unknowns the data could tell apart at best, by counting the fields that they show."""

from collections.abc import Sequence

import numpy as np

from femfg.case.game import populations, unknowns
from femfg.case.series import is_spatial
from femfg.data.problem import Problem
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings
from femfg.inverse.unknowns.vector import obstacle_rows


def separable(problems: Sequence[Problem]) -> tuple[tuple[str, ...], list[str]]:
    """The parameters to fit, and a warning for each of the others.

    b and each field can reproduce one field of data. Numbers and curves need one more.
    """
    cases = [problem.case for problem in problems]
    stated = {name: entry for case in cases for name, entry in unknowns(case.game).items()}
    spare = sum(_shown(problem) for problem in problems if is_spatial(problem.case))
    rivals = ["b"] if cases[0].inverse.recovers else []
    spare -= obstacle_rows(cases[0].inverse, len(cases[0].game.populations) or 1)
    fields = [name for name, entry in stated.items() if entry.of == "space"][: max(spare, 0)]
    fitted = set(fields)
    for case in cases:
        if spare > len(fields) or not is_spatial(case):
            fitted |= {name for name, entry in unknowns(case.game).items() if entry.of != "space"}
        tracked = {block.population or "" for block in case.data if block.kind == "tracks"}
        # Their scatter tells it.
        fitted |= {str(own.diffusion) for own in populations(case.game) if own.name in tracked}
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


def _shown(problem: Problem) -> int:
    shown, time = set(), problem.case.time
    for block, source in zip(problem.case.data, problem.data, strict=True):
        times = [0.0 if block.kind == "terminal_rate" else block.time or 0.0]
        if block.kind == "tracks":
            times = list(np.linspace(0, time.horizon or 0, (time.steps or 0) + 1))
        elif isinstance(source, Readings) and source.samples.times is not None:
            times = list(np.unique(source.samples.times))
        elif isinstance(source, Sightings):
            times = list(source.frames)
        kind = block.name or {"tracks": "velocity", "positions": "density"}.get(
            block.kind, block.kind
        )
        times = times[: 1 if block.name else None]  # A whole series is worth one field at most.
        shown |= {(kind, block.population, not time.stationary and t) for t in times}
    return len(shown)
