"""The other populations, as one of them sees them: coefficients of its forms that change in time.

H has its own copy of them, because policy iteration freezes what the policy depends on.
"""

from collections.abc import Mapping
from functools import cached_property

import dolfinx
import numpy as np

from femfg.arrays import Array
from femfg.case.game import RUNNING, Population, variables
from femfg.case.populations import CROWDED, EVERYBODY, density_names
from femfg.fem.assembly import Staged
from femfg.fem.space import NodalSpace
from femfg.fem.time_grid import Trajectory


class _Course:
    """A density over time, at the stages and at the nodes."""

    def __init__(self, density: Trajectory) -> None:
        self._density, self._grid = density, density.grid

    def over(self, times: Array) -> Array:
        first = self._step(times[0])
        return self._density.stages[first : first + len(times)]

    def at(self, time: float, node: bool) -> Array:
        if time >= self._grid.horizon:
            return self._density[-1]
        if node:
            return self._at_nodes[self._grid.node_at(time)]
        return self._density.stages[self._step(time)]

    def _step(self, time: float) -> int:
        return int(np.abs(self._grid.stage_times - time).argmin())

    @cached_property
    def _at_nodes(self) -> Array:
        return self._density.at_nodes(range(len(self._grid) + 1))


class Company:
    """Under the name m_all, it holds the sum of the others. Formulas add their own m to that."""

    def __init__(self, space: NodalSpace, game: Population) -> None:
        self._space, self._own = space, f"m_{game.name}"
        others = [name for name in density_names(game.populations) if name != self._own]
        #: For each term, the densities that it uses.
        self.terms = {
            term: {name: Staged(space.V) for name in others if name in variables(game, term)}
            for term in CROWDED
        }
        #: Those of H once more, for an earlier policy.
        self.earlier = {name: Staged(space.V) for name in self.terms["hamiltonian"]}
        self.names = [name for name in others if any(name in own for own in self.terms.values())]
        #: Those of them that H or F uses.
        self.running = [name for name in self.names if self.functions(name, *RUNNING)]

    def meet(self, current: Mapping[str, Trajectory], frozen: Mapping[str, Trajectory]) -> None:
        for term, functions in self.terms.items():
            _follow(functions, frozen if term == "hamiltonian" else current)

    def remember(self, frozen: Mapping[str, Trajectory]) -> None:
        _follow(self.earlier, frozen)

    def set_time(self, time: float, node: bool) -> None:
        """For what is evaluated at one time: that of a node, or else of a stage."""
        for functions in self.terms.values():
            for function in functions.values():
                if course := function.course:
                    self._space.assign(function, course.at(time, node))

    def arguments(self, term: str, m: object) -> dict[str, object]:
        """The densities by their names, in a term whose own density is m."""
        others: dict[str, object] = dict(self.terms[term])
        if EVERYBODY in others:
            others[EVERYBODY] = m + self.terms[term][EVERYBODY]
        return others | ({self._own: m} if self._own != "m_" else {})

    def functions(self, name: str, *terms: str) -> list[dolfinx.fem.Function]:
        """Those that stand for one density in these terms."""
        return [self.terms[term][name] for term in terms if name in self.terms[term]]


def _follow(functions: Mapping[str, Staged], densities: Mapping[str, Trajectory]) -> None:
    for name, function in functions.items():
        function.course = _Course(densities[name])
