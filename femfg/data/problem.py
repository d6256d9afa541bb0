"""A case with its files read: all that the solvers get to see."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from femfg.case.case import Case
from femfg.case.data import Data
from femfg.case.domain import Domain
from femfg.case.game import populations, unknowns, without_obstacle
from femfg.case.parameters import with_size
from femfg.case.switches import switches
from femfg.case.tracks import Tracks
from femfg.data.readings import Readings
from femfg.data.sightings import Sightings

#: If the times of frames would take more than this share of the steps, they are interpolated.
_CROWDED = 1 / 3


@dataclass(frozen=True)
class Problem:
    case: Case
    domain: Domain
    #: For each field of the game, or of its first population: a formula, a callable, a
    #: Function or `Readings`. Known fields and starts are here too, by their full keys.
    fields: Mapping[str, Any]
    #: For each data block: `Readings`, `Tracks`, `Sightings`, a Function, or None if it is
    #: synthetic.
    data: tuple[Any, ...]
    #: What reading the files gave cause to warn of.
    warnings: tuple[str, ...] = ()
    #: What the readers decided, such as where they placed a bare array.
    notes: tuple[str, ...] = ()
    #: The `fields` of each population that the game lists.
    own_fields: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: The data as the case stated them, before tracks were sorted by their populations.
    stated_data: tuple[Data, ...] | None = None
    inverting: bool = False
    #: What a design minimises.
    objective: str | None = None

    def populations(self) -> dict[str, "Problem"]:
        """That of each by its name, with the data that are its alone."""
        found, pairs = {}, list(zip(self.case.data, self.data, strict=True))
        for game in (each := populations(self.case.game)):
            own = [pair for pair in pairs if len(each) == 1 or pair[0].population == game.name]
            case = replace(self.case, game=game, data=tuple(block for block, _ in own))
            fields = self.own_fields.get(game.name, self.fields)
            found[game.name] = Problem(case, self.domain, fields, tuple(data for _, data in own))
        return found

    def first_seen(self) -> list[Tracks]:
        """The data from which an initial density can be smoothed."""
        tracks = [data for data in self.data if isinstance(data, Tracks)]
        return tracks or [data.first() for data in self.data if isinstance(data, Sightings)]

    @property
    def watched(self) -> set[str]:
        """The aggregates and the lines whose derivatives a fit or a design needs."""
        return {name for name in (self.objective, *(b.name for b in self.case.data)) if name}

    def moments(self) -> list[float]:
        """The times that the steps must hit: those of the data, unless there are very many."""
        time = self.case.time
        if time.horizon is None or time.steps is None:
            return []
        stated = {block.moment(time.horizon) for block in self.case.data}
        series = [data.samples.times for data in self.data if isinstance(data, Readings)]
        series += [data.snapshots for data in self.data if isinstance(data, Sightings)]
        frames = {float(t) for times in series if times is not None for t in np.unique(times)}
        wanted = stated | frames | set(self.case.inverse.knots or ())
        return sorted(wanted if len(wanted) <= _CROWDED * time.steps else stated)

    @cached_property
    def switches(self) -> list[float]:
        """The times at which its formulas jump. Those of a b that is to be found are its secret."""
        case = self.case
        secret = self.inverting and case.inverse.recovers
        game = without_obstacle(case.game) if secret else case.game
        return switches(game, case.time.horizon) if case.time.horizon else []

    def guessing(self, guesses: Mapping[str, float]) -> "Problem":
        """With other guesses for some of the unknowns."""
        game = self.case.game
        new = {n: with_size(old, guesses[n]) for n, old in unknowns(game).items() if n in guesses}
        game = game.replace(parameters=game.parameters | new) if new else game
        return replace(self, case=replace(self.case, game=game))

    def blind(self) -> "Problem":
        """The problem without its true obstacle. One that is given is no secret."""
        return self if self.case.inverse.obstacle == "given" else self.without_obstacle()

    def without_obstacle(self) -> "Problem":
        fields, *own = (
            {name: source for name, source in given.items() if name != "obstacle"}
            for given in (self.fields, *self.own_fields.values())
        )
        case = replace(self.case, game=without_obstacle(self.case.game))
        own_fields = dict(zip(self.own_fields, own, strict=True))
        return replace(self, case=case, fields=fields, own_fields=own_fields)
