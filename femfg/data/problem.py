"""A case with its files read: all that the solvers get to see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from femfg.case.case import Case
from femfg.case.domain import Domain
from femfg.data.readings import Readings

#: If the times of frames would take more than this share of the steps, they are interpolated.
_CROWDED = 1 / 3


@dataclass(frozen=True)
class Problem:
    case: Case
    domain: Domain
    #: For each field of the game: a formula, a callable, a Function or `Readings`.
    fields: Mapping[str, Any]
    #: For each data block: `Readings`, a Function, or None if it is synthetic.
    data: tuple[Any, ...]
    #: What reading the files gave cause to warn of.
    warnings: tuple[str, ...] = ()
    #: What the readers decided, such as where they placed a bare array.
    notes: tuple[str, ...] = ()

    def moments(self) -> list[float]:
        """The times that the steps must hit: those of the data, unless there are very many."""
        time = self.case.time
        if time.horizon is None or time.steps is None:
            return []
        stated = {block.moment(time.horizon) for block in self.case.data}
        series = [data.samples.times for data in self.data if isinstance(data, Readings)]
        frames = {float(t) for times in series if times is not None for t in np.unique(times)}
        wanted = stated | frames | set(self.case.inverse.knots or ())
        return sorted(wanted if len(wanted) <= _CROWDED * time.steps else stated)

    def blind(self) -> "Problem":
        """The problem without its true obstacle. One that is given is no secret."""
        if self.case.inverse.obstacle == "given":
            return self
        fields = {name: source for name, source in self.fields.items() if name != "obstacle"}
        case = replace(self.case, game=self.case.game.replace(obstacle=None))
        return replace(self, case=case, fields=fields)
