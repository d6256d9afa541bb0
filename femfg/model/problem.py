"""A case with its files read: all that the solvers get to see."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from femfg.model.case import Case
from femfg.model.domain import Domain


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

    def blind(self) -> "Problem":
        """The problem without its true obstacle."""
        fields = {name: source for name, source in self.fields.items() if name != "obstacle"}
        case = replace(self.case, game=self.case.game.replace(obstacle=None))
        return replace(self, case=case, fields=fields)
